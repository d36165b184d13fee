"""The pattern's error beside extreme entries, which the held-out entries may have missed by chance.

The sampler takes an extreme slice for a noisy one, and passes it by. A few gaps there can hold most of the
squared error. If no entry like them is held out, the pattern gets a weight that it does not deserve.
"""

import torch
from torch import Tensor

from .members.base import Known
from .members.fields import Kriged
from .members.sampled import Sampled
from .predictors import Factors
from .validation.fibers import Fibers

_UNWITNESSED = 1.5  # times the pattern's largest held-out error


def unwitnessed_squares(known: Known, largest: float) -> Tensor:
    """For each kind of gap, the pattern's mean squared error from gaps where it errs beyond the `largest`.

    That error is a line through its residuals, in the gaps where the field leaves it on the same side.
    All errors are standardised.
    """
    standard, sampled, kriged = known.standard, known.get(Sampled), known.find(Kriged)
    survey = known.context.survey
    cells = known.context.units.scales.new_tensor([max(kind.cells, 1) for kind in survey.kinds])
    if kriged is None or not sampled.ordered:
        return torch.zeros_like(cells)
    pattern, limit = Factors(sampled.standard_pattern()), _UNWITNESSED * largest
    residuals = pattern(standard.indices) - standard.values
    if not residuals.abs().max() > limit:
        return torch.zeros_like(cells)
    gaps = (~kriged.model.known).nonzero()
    departures = pattern(gaps) - kriged.model.mean[gaps.unbind(1)]
    gaps = gaps[departures.abs() > largest]
    sides = departures[departures.abs() > largest].sign()
    fibers = (Fibers.of(standard.indices, residuals, standard.shape, mode) for mode in sampled.ordered)
    errors = torch.stack([sides * each.interpolated(gaps) for each in fibers]).nan_to_num().amax(0)
    errors *= errors > limit
    return torch.zeros_like(cells).index_add_(0, survey.kind_of(gaps), errors.square()) / cells
