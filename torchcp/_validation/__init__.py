"""Finding the kinds of gap, holding entries out, and telling whether a gain on them is real.

`tenth` holds entries out of a fit by a hash, since each rank sees only its own shard. `shaped` holds them
out of a completion, which sees all entries and so can copy the runs and holes of its gaps.
"""

from .fibers import Fibers as Fibers
from .fibers import contains as contains
from .fibers import keys_of as keys_of
from .fibers import located as located
from .gaps import GapKinds as GapKinds
from .gaps import Survey as Survey
from .hashes import coordinate_hash as coordinate_hash
from .hashes import hashed_sample as hashed_sample
from .hashes import subset as subset
from .shaped import held_like_gaps as held_like_gaps
from .stacking import best_mixed as best_mixed
from .stacking import by_slice as by_slice
from .stacking import clearly_worse as clearly_worse
from .stacking import gain_of as gain_of
from .stacking import guarded as guarded
from .stacking import importance as importance
from .stacking import mixture as mixture
from .tenth import LEAST_ENTRIES as LEAST_ENTRIES
from .tenth import hold_out as hold_out
from .tenth import lost_fibers as lost_fibers
from .tenth import mean_loss as mean_loss
from .tenth import validation_split as validation_split
