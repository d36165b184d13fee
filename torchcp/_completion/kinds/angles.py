"""Whether a series that spans a turn goes round, as each value shows when its neighbours predict it."""

import math

import torch
from torch import Tensor

from ..evidence import CLEAR, Witnesses, support

_SHORTEST_BEAT = 5  # steps
_LOPSIDED = 4.0  # a miss by a whole turn has four times the squared error of one by half a turn
_BENEFIT_OF_DOUBT = 1.0  # standard errors, for a series that crosses its seam both ways


def goes_round(columns: Tensor, triples: Tensor, hinted: Tensor) -> Tensor:
    """For each column, whether its values bear out that it is an angle.

    A line and a circle differ only between neighbours that are over half a turn apart. There the circle
    must be nearer to the value. It will sometimes be on the wrong side of the seam, but for an angle as
    often on one side as on the other. For a total that is set back, it is always on the same side.

    Args:
        columns: The column of each triple.
        triples: Shape (3, Q): a value's predecessor, itself and its successor, in turns from the seam.
        hinted: The columns whose name speaks of an angle. They are judged on the circle alone.
    """
    count = len(hinted)
    apart = (triples[2] - triples[0]).abs() > 0.5
    before, value, after = triples[:, apart]
    columns = columns[apart]
    line = (before + after) / 2
    circle = (line + 0.5) % 1
    gains = 2 * (_around(line - value) - _around(circle - value))
    on_the_circle = support(count, Witnesses(columns, gains))

    sides = (circle - value).round()
    usual_side = torch.bincount(columns, sides, count).sign()[columns]
    gains = gains.where(sides == 0, -_LOPSIDED * sides * usual_side)
    in_plain_units = support(count, Witnesses(columns, gains))
    upwards = torch.bincount(columns[after > before], minlength=count)
    downwards = torch.bincount(columns[after < before], minlength=count)
    both_ways = 3 * upwards.minimum(downwards) > upwards.maximum(downwards)
    return torch.where(hinted, on_the_circle > -2 * CLEAR, in_plain_units + _BENEFIT_OF_DOUBT * both_ways > 0)


def are_punctual(steps: Tensor) -> bool:
    """Whether jumps at these steps keep a beat. Then the clock explains them, and the circle need not."""
    intervals = steps.unique().diff().tolist()
    return len(intervals) > 1 and math.gcd(*intervals) >= max(min(intervals) / 2, _SHORTEST_BEAT)


def _around(differences: Tensor) -> Tensor:
    return (differences - differences.round()).abs()
