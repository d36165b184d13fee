"""What refits on parts of the data say about a model's components."""
