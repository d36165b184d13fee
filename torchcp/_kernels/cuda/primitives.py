"""The primitives of `reference` on a GPU."""

from collections.abc import Sequence

from torch import Tensor

from ..layout import Layout
from ..reference import entry_slopes, sort
from .conjugate import conjugate_rows
from .entries import predict, scatter
from .lists import best_products
from .rows import cost_and_gradients, cost_of, predict_sorted, row_gradients, row_systems
from .solve import WIDEST_SYSTEM, draw_rows, solve_rows

__all__ = [
    "WIDEST_SYSTEM",
    "best_products",
    "conjugate_rows",
    "cost_and_gradients",
    "draw_rows",
    "least_squares",
    "predict",
    "predict_sorted",
    "row_gradients",
    "row_systems",
    "scatter",
    "solve_rows",
    "sort",
]


def least_squares(factors: Sequence[Tensor], layout: Layout, gradient: bool) -> tuple[Tensor, list[Tensor]]:
    if not gradient:
        return cost_of(factors, layout), []
    predictions = factors[0].new_empty(len(layout))
    cost = cost_of(factors, layout, predictions=predictions)
    return cost, scatter(factors, layout.indices(), entry_slopes(predictions, layout))
