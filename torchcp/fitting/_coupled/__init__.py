"""The steps around the solver of a coupled fit."""

from .finish import finish_coupled
from .prepare import held_by_table, prepare_coupled
from .start import draw_factors

__all__ = ["draw_factors", "finish_coupled", "held_by_table", "prepare_coupled"]
