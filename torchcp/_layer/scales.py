"""What a scale means, and how it is learned and calibrated."""

import math

from torch import Tensor

_COVERAGE, _DEVIATIONS = 0.9, 1.6449  # that share of errors should lie within that many scales
_MARGIN = 0.75


def pinball(errors: Tensor, log_scales: Tensor) -> Tensor:
    """A loss of the scales alone, which is lowest where they cover their share."""
    miss = (errors.detach().abs() / _DEVIATIONS + 1e-9).log() - log_scales
    return _COVERAGE * miss + (-miss).relu()


def for_the_future(level: float = _COVERAGE) -> float:
    """The share of the latest errors that an interval must hold, since series drift."""
    return 1 - _MARGIN * (1 - level)


def log_stretch(ratios: Tensor, share: float = _COVERAGE) -> float | None:
    """For errors over their scales, the log of the factor that those lack; None if the errors are too few."""
    # The rank of conformal prediction, which errs on the wide side where values are few.
    rank = math.ceil(share * (len(ratios) + 1))
    if rank > len(ratios):
        return None
    ratio = float(ratios.abs().sort().values[rank - 1])
    return math.log(ratio / _DEVIATIONS) if 0 < ratio < math.inf else None
