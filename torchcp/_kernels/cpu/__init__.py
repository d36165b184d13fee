"""The primitives on a CPU, compiled by Numba."""
