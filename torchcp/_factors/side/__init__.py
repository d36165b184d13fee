"""Side information: the pattern of the entries, features and graphs, and the priors that rest on them."""
