"""The errors of a completion on its held-out entries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..data import Observations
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
    column_errors: dict[Any, float] = field(default_factory=dict)


def measure(setup: Setup, limits: Limits, folds: Sequence[Fold], codes: Sequence[Tensor]) -> Report:
    """The figures for the mixture's `codes` in each fold. Categories count only if there is nothing else."""
    held, kinds = joined(folds, coded=False)
    cells, survey = held.indices, setup.context.survey
    coding, bounds = limits.coding, limits.values

    def decoded(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([coding.decoded(fold.values.indices, part) for fold, part in zip(folds, parts)])

    def rmse(fills: Tensor, chosen: Tensor) -> float:
        errors = coding.misses(cells, fills, held.values.double())[chosen]
        unit = float(errors.abs().max()) or 1.0  # so that the squares are finite
        return unit * float((errors / unit).square().mean().sqrt())

    fills = decoded(codes) if bounds is None else bounds.clip(cells, decoded(codes))
    discrete, columns = coding.flags(lambda form: form.discrete), cells[:, coding.mode]
    counted = ~discrete[columns] | discrete[columns].all()
    tried = sorted(kinds[counted].unique().tolist(), key=lambda kind: -survey.kinds[kind].cells)
    errors = {survey.kinds[kind].name: rmse(fills, counted & (kinds == kind)) for kind in tried}
    main, baselines = counted & (kinds == tried[0]), dict[str, float]()
    for member in (member for member in folds[-1].members if member.baseline):
        error = rmse(decoded([fold.of(member.name) for fold in folds]), main)
        baselines[str(member.baseline)] = min(error, baselines.get(str(member.baseline), error))

    by_column = {}
    if setup.findings.separate:
        misses, size = coding.misses(cells, fills, held.values.double()), len(discrete)
        unit = float(misses.abs().max()) or 1.0
        squares = torch.bincount(columns, (misses / unit).square(), size) / torch.bincount(
            columns, minlength=size
        )
        figures = (unit * squares.sqrt()).pow(1 + discrete).tolist()
        by_column = {
            title: each for title, each in zip(setup.findings.titles(setup.data), figures) if each == each
        }
    predictions = fills[main].to(torch.promote_types(held.values.dtype, torch.float32))
    return Report(held[main], predictions, next(iter(errors.values())), errors, baselines, by_column)
