"""Tensor completion for PyTorch.

Names are imported on first use, so that the command line answers before PyTorch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "._warnings": ["ConvergenceWarning", "DataWarning", "DegeneracyWarning", "FitWarning"],
    ".data": ["Graph", "Labels", "Observations"],
    ".fitting": [
        "Completion",
        "FitResult",
        "RankSelection",
        "complete",
        "fit",
        "fit_completion",
        "select_rank",
    ],
    ".io": ["load", "read", "save"],
    ".models": ["CGTF", "CP", "CPAL1"],
    ".objective": ["Objective"],
    ".recommend": ["fold_in", "top_k"],
}
_SUBMODULES = [
    "data",
    "diagnostics",
    "functional",
    "io",
    "lightning",
    "losses",
    "metrics",
    "models",
    "optim",
    "plot",
    "recommend",
    "synthetic",
]
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(home, __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
