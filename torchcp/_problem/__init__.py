"""What solvers and starts work on: a list of terms over the shared factors of one model."""

from .block import Block, Quadratic, biased_rows, neighbour_sums, set_rows
from .checks import (
    check_data,
    check_graph,
    check_model,
    check_problem,
    checked_graphs,
    openness,
    refuse_without_factors,
)
from .chosen_loss import chosen_loss, linked_loss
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
from .prior import RowPrior
from .problem import Problem
from .rows import RowSystems, Systems, add_diagonal
from .side import SideInformation
from .softmax import Cubes, Draws, SoftmaxTerm, masses_of, softmax_modes
from .terms import DataTerm, weight_matrices

__all__ = [
    "Block",
    "Counts",
    "CoupledProblem",
    "Cubes",
    "DataTerm",
    "Draws",
    "Entries",
    "Penalty",
    "Problem",
    "Quadratic",
    "RowPrior",
    "RowSystems",
    "SideInformation",
    "SoftmaxTerm",
    "Systems",
    "add_diagonal",
    "biased_rows",
    "by_table",
    "check_data",
    "check_graph",
    "check_model",
    "check_problem",
    "checked_graphs",
    "chosen_loss",
    "graphs_by_mode",
    "linked_loss",
    "losses_by_table",
    "masses_of",
    "modes_of",
    "neighbour_sums",
    "openness",
    "refuse_without_factors",
    "set_rows",
    "softmax_modes",
    "weight_matrices",
    "with_shape",
]
