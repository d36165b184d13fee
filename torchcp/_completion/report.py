"""The errors of a completion on its held-out entries."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..data._observations import Observations
from .ensemble import Fold, joined
from .limits import Limits
from .preparation import Setup


@dataclass(frozen=True)
class Report:
    """The held-out figures of a `Completion`, which describes them."""

    held_out: Observations | None = None
    predictions: Tensor | None = None
    error: float | None = None
    errors: dict[str, float] = field(default_factory=dict)
    baselines: dict[str, float] = field(default_factory=dict)
    column_errors: dict[Hashable, float] = field(default_factory=dict)


def measure(setup: Setup, limits: Limits, folds: Sequence[Fold], fills: Tensor) -> Report:
    """The figures for the `fills` of all folds. Categories count only if there is nothing else.

    A kind has its own measure of error only if the user named it. That of a found kind could hide that the
    kind is wrong.
    """
    held, kinds = joined(folds, coded=False)
    cells, survey = held.indices, setup.context.survey
    coding, given = limits.coding, setup.findings.given
    columns = cells[:, coding.mode]
    truth = held.values.double()

    def decoded(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([coding.decoded(fold.values.indices, part) for fold, part in zip(folds, parts)])

    def misses(fills: Tensor) -> Tensor:
        return coding.misses(cells, fills, truth).where(given[columns], fills - truth)

    missed = misses(fills)
    discrete = coding.flags(lambda form: form.discrete) & given
    counted = ~discrete[columns] | discrete[columns].all()
    tried = sorted(kinds[counted].unique().tolist(), key=lambda kind: -survey.kinds[kind].cells)
    errors = {survey.kinds[kind].name: _rms(missed[counted & (kinds == kind)]) for kind in tried}
    main, baselines = counted & (kinds == tried[0]), dict[str, float]()
    for member in (member for member in folds[-1].members if member.baseline):
        error = _rms(misses(decoded([fold.of(member.name) for fold in folds]))[main])
        baselines[str(member.baseline)] = min(error, baselines.get(str(member.baseline), error))

    by_column = {}
    if setup.findings.separate:
        titles, (tested, counts) = setup.findings.titles(setup.data), columns.unique(return_counts=True)
        parts = missed[columns.argsort(stable=True)].split(counts.tolist())
        by_column = {
            titles[n]: _rms(part) ** (2 if discrete[n] else 1) for n, part in zip(tested.tolist(), parts)
        }
    predictions = fills[main].to(torch.promote_types(held.values.dtype, torch.float32))
    return Report(held[main], predictions, next(iter(errors.values())), errors, baselines, by_column)


def _rms(errors: Tensor) -> float:
    unit = float(errors.abs().max()) or 1.0  # so that the squares are finite
    return unit * float((errors / unit).square().mean().sqrt())
