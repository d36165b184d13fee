"""Kinds of value: finding them, and the transforms that put each around the members."""
