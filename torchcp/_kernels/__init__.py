"""The primitives that visit entries, behind one dispatch point. `reference` defines them."""

import importlib
from typing import Any

from .autograd import cost, predict
from .bounds import checked as checked
from .cpu.threads import run as run
from .dispatch import backend
from .dispatch import copied as copied
from .dispatch import predicting as predicting
from .dispatch import size_of as size_of
from .dispatch import traced as traced
from .layout import Layout
from .layout import SharedSystem as SharedSystem
from .links import strongest_links as strongest_links
from .reference import components as components
from .reference import damping as damping
from .reference import entry_slopes as entry_slopes
from .reference import weighted_cost as weighted_cost

__all__ = ["Layout", "backend", "cost", "predict"]


def __getattr__(name: str) -> Any:
    """What needs Numba is loaded on first use."""
    if name in ("Kernel", "inlined", "specialised"):
        return getattr(importlib.import_module(".cpu.compile", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
