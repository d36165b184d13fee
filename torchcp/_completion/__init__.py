"""`complete`: an ensemble of members, kinds of value around it, errors and intervals."""

from .api import Source as Source
from .api import complete as complete
from .api import fit_completion as fit_completion
from .blend import Blend as Blend
from .blend import CensoredBlend as CensoredBlend
from .blend import CodedBlend as CodedBlend
from .field import prior_fibers as prior_fibers
from .kinds import kinds_summary as kinds_summary
from .members import Known as Known
from .members import RowMember as RowMember
from .members import rows_of as rows_of
from .new_rows import RowFiller as RowFiller
from .result import Completion as Completion
from .saved import describe as describe
from .saved import rebuild as rebuild
from .scope import Scope as Scope
from .scope import warn_of_unobserved as warn_of_unobserved
