"""The training of CP and its kin, and of any other module over indices: starts, penalties and the finish."""
