"""Tensor completion for PyTorch.

Names are imported on first use, so that the command line answers before PyTorch has loaded.
"""

import importlib
import importlib.util
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._base.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, FitWarning
    from ._completion.api import complete, fit_completion
    from ._completion.forecasts.api import fit_forecast, forecast
    from ._completion.forecasts.result import Forecast
    from ._completion.result import Completion
    from ._factors.folding.fold_in import fold_in
    from ._factors.rank import RankSelection, select_rank
    from ._fit import fit
    from ._imputer.estimator import Imputer as Imputer
    from ._layer.layer import CompletionLayer
    from ._lists.search import top_k
    from ._ranker.ranker import Ranker
    from ._training.result import FitResult
    from .data._graph import Graph
    from .data._labels import Labels
    from .data._observations import Observations
    from .io._read import read
    from .io._saved import load, save
    from .models._cgtf import CGTF
    from .models._coupled import CoupledCP
    from .models._cp import CP
    from .models._cpal1 import CPAL1
    from .models._parafac2 import PARAFAC2
    from .models._tucker import Tucker
    from .objective import Objective
    from .recommend._update import update

__version__ = "0.1.0"

__all__ = [
    "CGTF",
    "CP",
    "CPAL1",
    "PARAFAC2",
    "Completion",
    "CompletionLayer",
    "ConvergenceWarning",
    "CoupledCP",
    "DataWarning",
    "DegeneracyWarning",
    "FitResult",
    "FitWarning",
    "Forecast",
    "Graph",
    "Labels",
    "Objective",
    "Observations",
    "RankSelection",
    "Ranker",
    "Tucker",
    "complete",
    "fit",
    "fit_completion",
    "fit_forecast",
    "fold_in",
    "forecast",
    "load",
    "read",
    "save",
    "select_rank",
    "top_k",
    "update",
]
if importlib.util.find_spec("sklearn"):  # without it, `from torchcp import *` must still work
    __all__ += ["Imputer"]

_HOMES = {
    **dict.fromkeys(
        ["ConvergenceWarning", "DataWarning", "DegeneracyWarning", "FitWarning"], "._base.warnings"
    ),
    **dict.fromkeys(["Graph", "Labels", "Observations"], ".data"),
    **dict.fromkeys(["CGTF", "CP", "CPAL1", "CompletionLayer", "CoupledCP", "Ranker"], ".models"),
    **dict.fromkeys(["PARAFAC2", "Tucker"], ".models"),
    **dict.fromkeys(["RankSelection", "select_rank"], "._factors.rank"),
    **dict.fromkeys(["complete", "fit_completion"], "._completion.api"),
    **dict.fromkeys(["fit_forecast", "forecast"], "._completion.forecasts.api"),
    "Forecast": "._completion.forecasts.result",
    **dict.fromkeys(["fold_in", "top_k", "update"], ".recommend"),
    **dict.fromkeys(["load", "read", "save"], ".io"),
    "Completion": "._completion.result",
    "FitResult": "._training.result",
    "Imputer": "._imputer.estimator",
    "Objective": ".objective",
    "fit": "._fit",
}


def _submodules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(importlib.import_module(_HOMES[name], __name__), name))
    if name in _submodules():
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_submodules()]
