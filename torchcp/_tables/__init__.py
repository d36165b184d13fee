"""Tables, from files and frames alike: their columns' roles, their labels, and the way back into them."""
