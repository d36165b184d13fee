"""Starts, the choice of penalties and rank, and the loops that run a solver."""
