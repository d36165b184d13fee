"""What solvers and starts work on: a list of terms over the shared factors of one model."""

from .block import Block, Quadratic, biased_rows, neighbour_sums, set_rows
from .entries import Entries
from .penalty import Counts, Penalty
from .problem import Problem, check_data, check_graph_size, check_problem, checked_graphs
from .rows import RowSystems, add_diagonal
from .side import SideInformation
from .terms import DataTerm, NormalRows

__all__ = [
    "Block",
    "Counts",
    "DataTerm",
    "Entries",
    "NormalRows",
    "Penalty",
    "Problem",
    "Quadratic",
    "RowSystems",
    "SideInformation",
    "add_diagonal",
    "biased_rows",
    "check_data",
    "check_graph_size",
    "check_problem",
    "checked_graphs",
    "neighbour_sums",
    "set_rows",
]
