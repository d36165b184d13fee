"""`complete`: an ensemble of members, kinds of value around it, errors and intervals."""
