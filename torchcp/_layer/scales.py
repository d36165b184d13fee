"""What a scale means, and how it is learned and calibrated."""

import math

from torch import Tensor

_COVERAGE, _DEVIATIONS = 0.9, 1.6449  # that share of errors should lie within that many scales


def pinball(errors: Tensor, log_scales: Tensor) -> Tensor:
    """A loss of the scales alone, which is lowest where they cover their share."""
    miss = (errors.detach().abs() / _DEVIATIONS + 1e-9).log() - log_scales
    return _COVERAGE * miss + (-miss).relu()


def log_stretch(ratios: Tensor) -> float | None:
    """For errors over their scales, the log of the factor that those lack; None if the errors are too few."""
    # The rank of conformal prediction, which errs on the wide side where values are few.
    rank = math.ceil(_COVERAGE * (len(ratios) + 1))
    if rank > len(ratios):
        return None
    ratio = float(ratios.abs().sort().values[rank - 1])
    return math.log(ratio / _DEVIATIONS) if 0 < ratio < math.inf else None
