"""The steps around the solver of a coupled fit."""
