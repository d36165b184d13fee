"""What solvers and starts work on: a list of terms over the shared factors of one model."""

from .block import Block, Quadratic, biased_rows, neighbour_sums, set_rows
from .coupled import (
    CoupledProblem,
    by_table,
    graphs_by_mode,
    losses_by_table,
    modes_of,
    with_shape,
)
from .entries import Entries
from .penalty import Counts, Penalty
from .problem import (
    Problem,
    check_data,
    check_graph_size,
    check_model,
    check_problem,
    checked_graphs,
    default_loss,
    openness,
    refuse_without_factors,
    weight_matrices,
)
from .rows import RowSystems, Systems, add_diagonal
from .side import SideInformation
from .terms import DataTerm, NormalRows

__all__ = [
    "Block",
    "Counts",
    "CoupledProblem",
    "DataTerm",
    "Entries",
    "NormalRows",
    "Penalty",
    "Problem",
    "Quadratic",
    "RowSystems",
    "SideInformation",
    "Systems",
    "add_diagonal",
    "biased_rows",
    "by_table",
    "check_data",
    "check_graph_size",
    "check_model",
    "check_problem",
    "checked_graphs",
    "default_loss",
    "graphs_by_mode",
    "losses_by_table",
    "modes_of",
    "neighbour_sums",
    "openness",
    "refuse_without_factors",
    "set_rows",
    "weight_matrices",
    "with_shape",
]
