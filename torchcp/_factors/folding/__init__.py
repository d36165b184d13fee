"""Fold-in: rows for new slices of a fitted model."""
