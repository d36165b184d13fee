"""All members. To add one, subclass `Member` in a file beside this one, and list it here."""

from .base import Member
from .baselines import Baseline
from .compact import Compact
from .corrected import Corrected
from .fields import Continued, Folded, Kriged, Logged, RealTime
from .rows import Similar
from .sampled import Sampled
from .tracked import Tracked

# In the order in which they are fitted. The first stands in for any that a fold lacks.
MEMBERS: tuple[type[Member], ...] = (
    Sampled,
    Compact,
    Kriged,
    Logged,
    RealTime,
    Folded,
    Tracked,
    Baseline,
    Continued,
    Corrected,
    Similar,
)
