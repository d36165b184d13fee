"""Files that hold an array or the entries of a tensor."""
