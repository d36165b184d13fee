"""The errors of kriging at each known place in turn, which calibrate the intervals of the lost ones."""

import torch

from .._space.kriging import spread_over
from .members.base import Known
from .members.fields import Kriged
from .places import has_entries
from .scores import Mixture
from .uncertainty import FoldErrors, Spread

_PLACES, _ENTRIES = 512, 50_000


def with_places_left_out(
    trials: list[FoldErrors], final: Known, mixture: Mixture, spread: Spread
) -> list[FoldErrors]:
    """A fold holds out only a few places, whose errors say little of the others'. So these replace them."""
    field = final.find(Kriged)
    if field is None or not trials:
        return trials
    data, units, places = final.data, final.context.units, field.model.setting.places
    shares = mixture.weights[:, 0, [member.name for member in mixture.members].index(Kriged.name)]
    for number, kind in enumerate(final.context.survey.kinds):
        if kind.modes not in [[mode] for mode in places.krigings] or shares[number] < 1 or not kind.cells:
            continue
        (mode,) = kind.modes
        known = has_entries(data, mode)
        judges, lost = spread_over(known.nonzero()[:, 0], _PLACES), (~known).nonzero()[:, 0]
        kriged = places.kriged(field.model.mean, mode, known, judges, units)
        entries = data[spread_over(torch.isin(data.indices[:, mode], judges).nonzero()[:, 0], _ENTRIES)]
        cells = entries.indices.long().clone()
        errors = entries.values - units.restored(cells, kriged[cells.unbind(1)])
        # Each stands for a cell of a lost place, and is measured by the spread there.
        cells[:, mode] = lost[torch.arange(len(cells), device=cells.device) % len(lost)]
        own = FoldErrors(spread, cells, torch.full_like(cells[:, 0], number), errors)
        trials = [*(trial.without(number) for trial in trials), own]
    return [trial for trial in trials if len(trial.errors)]
