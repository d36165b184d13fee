"""What the known values suggest about the gaps, beyond what the members make of them."""
