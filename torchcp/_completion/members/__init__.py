"""The members of a completion."""
