"""What solvers and starts work on: a list of terms over the shared factors of one model."""
