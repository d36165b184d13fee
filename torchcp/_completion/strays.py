"""Fills that run away in the gaps, though the same model is right on the entries that can be checked.

A series that is never seen at some hour leaves a point fit free to put anything there. No held-out entry
shows it, but the gaps do: there the model lies far beyond all that cautious predictors say.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data._checks import absent_indices
from ..data._observations import Observations
from ..models._cp import CP
from .claims.base import is_dense
from .ensemble import Fold, joined
from .members.base import Known, Member
from .units import FEWEST_FOR_A_SPREAD, slice_moments

_MOST_GAPS = 20_000  # that are looked at
_BOLDER = 2.0  # times as far from the slice's mean as any cautious predictor, and one deviation more
_UNWITNESSED = 1.5  # times the farthest that the member strayed on held-out entries
_NEGLIGIBLE = 0.01  # of a member's held-out squared error
_FAR = 4.0  # deviations from a slice's mean
_MOST_FAR = 100  # gaps whose gradients are taken
_UNDETERMINED = 1e-4  # the share of a cell's gradient that those of the known cells do not span


def stray_squares(folds: Sequence[Fold], final: Known, cautious: Sequence[Member]) -> dict[str, Tensor]:
    """For the final members that stray, the mean square of how far in each kind of gap, standardised.

    The first of the `cautious` members is a slice mean.
    """
    context, safe = final.context, [member.name for member in cautious]
    others = [member for member in final.members if member.name not in safe]
    if not (others and is_dense(final.data)) or not len(gaps := _some_gaps(final.data)):
        return {}

    def strayed(cells: Tensor, fills: list[Tensor]) -> Tensor:
        departures = (torch.stack(fills) - fills[0]).abs() / context.units.scales_at(cells)
        reach = _BOLDER * departures[: len(cautious)].amax(0) + 1
        return (departures[len(cautious) :] - reach).clamp(min=0).T

    members = [*cautious, *others]
    held, held_kinds = joined(folds)
    predictions = [torch.cat([fold.of(each.name) for fold in folds]) for each in members]
    shown = strayed(held.indices, predictions)
    errors = (torch.stack(predictions[len(cautious) :]) - held.values) / context.units.scales_at(held.indices)
    zeros = shown.new_zeros(len(context.survey.kinds), len(others))
    witnessed = zeros.scatter_reduce(0, held_kinds[:, None].expand_as(shown), shown, "amax")

    kinds = context.survey.kind_of(gaps)
    excess = strayed(gaps, [member.predict(final, gaps) for member in members])
    squares = zeros.index_add(0, kinds, excess.where(excess > _UNWITNESSED * witnessed[kinds], 0).square())
    squares /= torch.bincount(kinds, minlength=len(squares)).clamp(min=1)[:, None]
    matter = squares.amax(0) > _NEGLIGIBLE * errors.square().mean(1)
    return {member.name: own for member, own, counts in zip(others, squares.T, matter) if counts}


def strays_unchecked(model: CP, data: Observations) -> bool:
    """Whether a small model puts a gap far from its slice's values, though they leave that cell open.

    A cell is determined if its gradient by the parameters is a combination of the known cells' gradients.
    """
    gaps = _some_gaps(data)
    fills, far = model(gaps), torch.zeros_like(gaps[:, 0], dtype=torch.bool)
    for mode, slices in enumerate(gaps.T):
        counts, means, spreads = (each[slices] for each in slice_moments(data, mode))
        far |= (counts >= FEWEST_FOR_A_SPREAD) & ((fills - means).abs() > _FAR * spreads)
    if not far.any():
        return False
    cells = torch.cat([data.indices.long(), gaps[far][:_MOST_FAR]])
    parts = torch.func.jacrev(lambda each: torch.func.functional_call(model, each, cells))(
        dict(model.named_parameters())
    )
    gradients = torch.cat([part.reshape(len(cells), -1) for part in parts.values()], 1)
    known, asked = gradients.split([len(data), len(cells) - len(data)])
    unexplained = asked - asked @ torch.linalg.pinv(known, rtol=_UNDETERMINED**2) @ known
    return bool((unexplained.norm(dim=1) > _UNDETERMINED * asked.norm(dim=1)).any())


def _some_gaps(data: Observations) -> Tensor:
    """The gaps of a thinly known array may be too many to list, but nearly every cell of it is one."""
    random = torch.Generator().manual_seed(0)
    if is_dense(data):
        gaps = torch.from_numpy(absent_indices(data.indices.cpu().numpy(), data.shape, "use `fit`"))
        gaps = gaps[torch.randperm(len(gaps), generator=random, device="cpu")[:_MOST_GAPS]]
    else:
        places = [torch.randint(size, (_MOST_GAPS,), generator=random, device="cpu") for size in data.shape]
        gaps = torch.stack(places, 1)
    return gaps.to(data.indices.device)
