"""The sweeps, starts and tasks of the Tucker and PARAFAC2 models."""
