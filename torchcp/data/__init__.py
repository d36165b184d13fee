"""Known entries of a tensor, graphs over its modes, and their labels.

The names in `__all__` are public. The others serve the layers above.
"""

from ._checks import DuplicateError as DuplicateError
from ._checks import Duplicates as Duplicates
from ._checks import absent_indices as absent_indices
from ._checks import cell_keys as cell_keys
from ._checks import count_distinct as count_distinct
from ._checks import positions as positions
from ._columns import Columns as Columns
from ._columns import Tracks as Tracks
from ._columns import listed as listed
from ._containers import CHUNK as CHUNK
from ._containers import ComplexGaps as ComplexGaps
from ._containers import Gaps as Gaps
from ._containers import checked_mask as checked_mask
from ._coupling import Aligned as Aligned
from ._coupling import aligned_tables as aligned_tables
from ._coupling import aligned_with as aligned_with
from ._encoding import Encoding as Encoding
from ._feature_table import by_label as by_label
from ._features import code_features as code_features
from ._features import read_features as read_features
from ._graph import Graph
from ._graph import Symmetrize as Symmetrize
from ._graph import unknown_parts as unknown_parts
from ._labels import Labels
from ._labels import mode_number as mode_number
from ._matching import by_mode as by_mode
from ._matching import index_maps as index_maps
from ._matching import is_miscoded as is_miscoded
from ._matching import looks_like_a_slip as looks_like_a_slip
from ._matching import match as match
from ._matching import matched as matched
from ._matching import mismatch as mismatch
from ._matching import same_named_modes as same_named_modes
from ._matching import spellings as spellings
from ._matching import warn_of_mismatch as warn_of_mismatch
from ._matching import with_new_labels as with_new_labels
from ._observations import Observations
from ._observations import fiber_keys as fiber_keys
from ._observations import known_cells as known_cells
from ._sentinels import MISSING_WORDS as MISSING_WORDS
from ._sentinels import Sentinel as Sentinel
from ._sentinels import find_sentinel as find_sentinel
from ._sentinels import is_missing as is_missing
from ._sentinels import without as without
from ._synthetic import Problem as Problem
from ._synthetic import coupled_problem as coupled_problem
from ._synthetic import outlier_problem as outlier_problem
from ._synthetic import random_problem as random_problem
from ._times import Times as Times
from ._times import grid_of as grid_of
from ._times import open_steps as open_steps
from ._times import time_mode as time_mode
from ._times import times_of as times_of
from ._times import year_mode as year_mode
from ._unpack import unpack as unpack

__all__ = ["Graph", "Labels", "Observations"]
