"""The primitives that visit entries, behind one dispatch point. `_reference` defines them."""

from ._autograd import cost, predict
from ._dispatch import backend
from ._layout import Layout

__all__ = ["Layout", "backend", "cost", "predict"]
