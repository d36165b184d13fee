"""The members of a completion. To add one, subclass `Member` in a file here and list it below."""

from .base import Context as Context
from .base import Known as Known
from .base import Member as Member
from .baselines import Baseline
from .compact import Compact as Compact
from .compact import compact_fit as compact_fit
from .compact import exact_fit as exact_fit
from .compact import finished as finished
from .corrected import Corrected
from .fields import Continued, Folded, Logged, RealTime
from .fields import Kriged as Kriged
from .rows import RowMember as RowMember
from .rows import Similar as Similar
from .rows import rows_of as rows_of
from .sampled import Sampled as Sampled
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
