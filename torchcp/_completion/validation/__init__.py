"""The kinds of gap, held-out entries in their shapes, and whether a gain on those is real."""
