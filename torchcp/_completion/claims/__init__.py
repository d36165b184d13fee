"""What the known values suggest about the gaps, beyond what the members make of them."""

from .base import Claim, Fills, is_dense
from .cycles import zero_phases
from .floor import Floor
from .meters import Rising
from .pinned import Pinned
from .relations import Relations, find_relations

__all__ = [
    "Claim",
    "Fills",
    "Floor",
    "Pinned",
    "Relations",
    "Rising",
    "find_relations",
    "is_dense",
    "zero_phases",
]
