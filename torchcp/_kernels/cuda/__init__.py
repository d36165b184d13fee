"""The primitives on a GPU, compiled by Triton."""
