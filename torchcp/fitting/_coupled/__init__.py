"""The steps around the solver of a coupled fit."""

from .finish import finish_coupled
from .prepare import prepare_coupled
from .start import draw_factors

__all__ = ["draw_factors", "finish_coupled", "prepare_coupled"]
