"""The line search of Moré and Thuente, on plain floats.

J. J. Moré and D. J. Thuente, "Line search algorithms with guaranteed sufficient decrease",
ACM Transactions on Mathematical Software 20 (1994).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

# Until a minimum is bracketed, each stride is between these multiples of the one before.
_SLOWEST_GROWTH, _FASTEST_GROWTH = 1.1, 4.0
# Two trials must shrink a bracket to this share of its width, or it is bisected.
_SHRINKAGE = 0.66
# The share of a stride that is kept when it ends on NaN or infinity.
_RETREAT = 0.25


class Trial(NamedTuple):
    """A point on the line: its step, the change in value from step zero, and the slope there."""

    step: float
    value: float
    slope: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.slope)

    def tilted(self, slope: float) -> "Trial":
        """The same trial, measured from the line through the origin with the given slope."""
        return Trial(self.step, self.value - slope * self.step, self.slope - slope)


def line_search(
    probe: Callable[[float], Trial],
    slope: float,
    step: float,
    *,
    flatness: float,
    decrease: float = 1e-4,
    max_trials: int = 30,
    resolution: float = 0.0,
    narrowest: float = 0.0,
) -> Trial | None:
    """Find a step ``t`` that meets the strong Wolfe conditions.

    These are ``f(t) - f(0) <= decrease * t * f'(0)`` and ``|f'(t)| <= flatness * |f'(0)|``.

    Args:
        probe: Evaluates a step. The result may be NaN or infinite.
        slope: ``f'(0)``, which is negative.
        step: The first step to try.
        flatness: The share of the slope that may remain.
        decrease: The share of the decrease promised by the slope that must be realised.
        max_trials: The most calls of ``probe``.
        resolution: Steps closer than this cannot be told apart.
        narrowest: Give up on a bracket narrower than this share of its upper end, as around a kink.

    Returns:
        The trial that meets the conditions, always the last one made, or ``None``.
    """
    best = far = Trial(0.0, 0.0, slope)
    bracketed = False
    sufficient_slope = decrease * slope
    tilt = sufficient_slope
    last_width = older_width = math.inf

    for _ in range(max_trials):
        trial = probe(step)
        if trial.finite:
            sufficient = trial.value <= sufficient_slope * step
            if sufficient and abs(trial.slope) <= -flatness * slope:
                return trial
            if sufficient and trial.slope > 0:
                tilt = 0.0
            # A trial that is lower, but not by enough, would draw the search to a minimum that fails
            # the first condition. The tilted function has no such minimum.
            lean = tilt if not sufficient and trial.value <= best.value else 0.0
            step, brackets = _next_step(best.tilted(lean), trial.tilted(lean), far.tilted(lean), bracketed)
            if trial.tilted(lean).value > best.tilted(lean).value:
                far = trial
            else:
                best, far = trial, (best if brackets else far)
        else:
            far, brackets = trial, True
            step = best.step + _RETREAT * (step - best.step)

        bracketed = bracketed or brackets
        if bracketed:
            low, high = sorted((best.step, far.step))
            width = high - low
            if width <= max(resolution, narrowest * high):
                break
            if width >= _SHRINKAGE * older_width or not low < step < high:
                step = low + width / 2
            last_width, older_width = width, last_width
    return None


def _next_step(best: Trial, trial: Trial, far: Trial, bracketed: bool) -> tuple[float, bool]:
    """Apply the paper's four cases; also say whether a minimum lies between ``best`` and ``trial``."""
    stride = trial.step - best.step
    cubic = _cubic_minimum(best, trial)

    def distance(step: float) -> float:
        return abs(step - trial.step)

    if trial.value > best.value:
        quadratic = _quadratic_minimum(best, trial)
        if abs(cubic - best.step) < abs(quadratic - best.step):
            return cubic, True
        return (cubic + quadratic) / 2, True

    if (trial.slope > 0) != (best.slope > 0):
        return max(_secant_root(best, trial), cubic, key=distance), True

    limit = far.step if bracketed else trial.step + _FASTEST_GROWTH * stride
    if abs(trial.slope) >= abs(best.slope):
        return (_cubic_minimum(trial, far) if bracketed else limit), False

    # The slope is flattening, so a minimum lies ahead. The cubic counts only if it agrees.
    if not (cubic - trial.step) * stride > 0:
        cubic = limit
    secant = _secant_root(best, trial)
    if bracketed:
        return min(secant, cubic, trial.step + _SHRINKAGE * (limit - trial.step), key=distance), False
    return min(limit, max(secant, cubic, trial.step + _SLOWEST_GROWTH * stride)), False


def _cubic_minimum(a: Trial, b: Trial) -> float:
    """The local minimum of the cubic through both values and slopes, or NaN if it has none."""
    stride = b.step - a.step
    bend = a.slope + b.slope - 3 * (b.value - a.value) / stride
    scale = max(abs(bend), abs(a.slope), abs(b.slope))
    if not 0 < scale < math.inf:
        return math.nan
    discriminant = (bend / scale) ** 2 - (a.slope / scale) * (b.slope / scale)
    if not discriminant > 0:
        return math.nan
    root = math.copysign(scale * math.sqrt(discriminant), stride)
    return a.step + stride * _ratio(root + bend - a.slope, 2 * root + b.slope - a.slope)


def _quadratic_minimum(a: Trial, b: Trial) -> float:
    """The minimum of the parabola through both values and the slope at ``a``."""
    stride = b.step - a.step
    return a.step + stride * _ratio(a.slope, a.slope - (b.value - a.value) / stride) / 2


def _secant_root(a: Trial, b: Trial) -> float:
    """Where the slope vanishes if it is linear."""
    return a.step + (b.step - a.step) * _ratio(a.slope, a.slope - b.slope)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
