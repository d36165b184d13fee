"""The next steps of series that have gaps."""
