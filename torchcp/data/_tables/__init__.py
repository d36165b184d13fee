"""DataFrames, long and wide: the roles of their columns, their labels, and the way back into them."""

from .clock import strays
from .frame import choose_columns as choose_columns
from .frame import code_rows as code_rows
from .frame import numbers as numbers
from .gaps import has_padded as has_padded
from .gaps import with_numbers as with_numbers
from .ordering import natural_order as natural_order
from .roles import VALUE_NAMES, Roles, TableKind, find_roles, is_series
from .wide import WideTable

__all__ = ["VALUE_NAMES", "Roles", "TableKind", "WideTable", "find_roles", "is_series", "strays"]
