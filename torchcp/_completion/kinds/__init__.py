"""Kinds of value: finding them, and the transforms that put each around the members."""

from .coding import Coding, WideGapKinds
from .finding import Findings, Kinds, find_kinds, kinds_summary
from .forms import Angle, Category, Number, TwoValued, Whole, Zeros

__all__ = [
    "Angle",
    "Category",
    "Coding",
    "Findings",
    "Kinds",
    "Number",
    "TwoValued",
    "Whole",
    "WideGapKinds",
    "Zeros",
    "find_kinds",
    "kinds_summary",
]
