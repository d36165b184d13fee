"""The primitives that visit entries, behind one dispatch point. `reference` defines them."""

from .autograd import cost, predict
from .bounds import checked as checked
from .cpu.compile import Kernel as Kernel
from .cpu.compile import inlined as inlined
from .cpu.compile import specialised as specialised
from .cpu.links import strongest_links as strongest_links
from .cpu.threads import run as run
from .dispatch import backend
from .dispatch import copied as copied
from .dispatch import traced as traced
from .layout import Layout
from .reference import components as components
from .reference import damping as damping
from .reference import entry_slopes as entry_slopes
from .reference import weighted_cost as weighted_cost

__all__ = ["Layout", "backend", "cost", "predict"]
