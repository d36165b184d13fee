"""Tensor completion for PyTorch.

Names are imported on first use, so that the command line answers before PyTorch has loaded.
"""

import importlib
import importlib.util
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._base import ConvergenceWarning, DataWarning, DegeneracyWarning, FitWarning
    from ._completion import Completion, complete, fit_completion
    from ._imputer import Imputer as Imputer
    from .data import Graph, Labels, Observations
    from .fitting import FitResult, RankSelection, fit, select_rank
    from .io import load, read, save
    from .models import CGTF, CP, CPAL1, CompletionLayer, CoupledCP, Ranker
    from .objective import Objective
    from .recommend import fold_in, top_k

__version__ = "0.1.0"

__all__ = [
    "CGTF",
    "CP",
    "CPAL1",
    "Completion",
    "CompletionLayer",
    "ConvergenceWarning",
    "CoupledCP",
    "DataWarning",
    "DegeneracyWarning",
    "FitResult",
    "FitWarning",
    "Graph",
    "Labels",
    "Objective",
    "Observations",
    "RankSelection",
    "Ranker",
    "complete",
    "fit",
    "fit_completion",
    "fold_in",
    "load",
    "read",
    "save",
    "select_rank",
    "top_k",
]
if importlib.util.find_spec("sklearn"):  # without it, `from torchcp import *` must still work
    __all__ += ["Imputer"]

_HOMES = ("._base", ".data", ".models", ".objective", ".fitting", ".recommend", ".io")  # lightest first


def _submodules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def __getattr__(name: str) -> Any:
    if name == "Imputer":
        return importlib.import_module("._imputer", __name__).Imputer
    if name in __all__:
        homes = (importlib.import_module(home, __name__) for home in _HOMES)
        return globals().setdefault(name, next(getattr(home, name) for home in homes if hasattr(home, name)))
    if name in _submodules():
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_submodules()]
