"""What solvers and starts work on: a list of terms over the shared factors of one model."""

from .block import Block, Quadratic, neighbour_sums
from .entries import Entries
from .penalty import Counts, Penalty
from .problem import Problem, check_data, check_problem, checked_graphs
from .rows import RowSystems, add_diagonal
from .terms import DataTerm

__all__ = [
    "Block",
    "Counts",
    "DataTerm",
    "Entries",
    "Penalty",
    "Problem",
    "Quadratic",
    "RowSystems",
    "add_diagonal",
    "check_data",
    "check_problem",
    "checked_graphs",
    "neighbour_sums",
]
