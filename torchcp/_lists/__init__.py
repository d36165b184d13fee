"""Top-k lists from any model, and their scores. Fits use them too; `recommend` makes them public."""
