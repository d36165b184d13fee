"""Tables with several columns of values: which column is what, and their place in a tensor."""

from .clock import strays
from .roles import VALUE_NAMES, Roles, TableKind, find_roles, is_series
from .wide import WideTable

__all__ = ["VALUE_NAMES", "Roles", "TableKind", "WideTable", "find_roles", "is_series", "strays"]
