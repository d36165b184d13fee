"""The problem that a model was fitted to, and the same problem on a part of its data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..._problem.checks import autograd_reason
from ..._problem.problem import Problem
from ..._training.hashes import subset
from ...data._dense import DenseObservations
from ...data._graph import Graph
from ...data._observations import Observations
from ...models import from_description
from ...models._cp import CP
from ...models._parts import model_copy
from ..auto import scaled
from ..finish import noted_settings
from ..options import StartOptions, checked_choices
from ..prepare import prepare_plain

_KEPT = 0.8  # of the entries; with a half, the few that decide a row make its errors too large
SPREAD = math.sqrt((1 - _KEPT) / _KEPT)


def check_refittable(model: nn.Module, loss: nn.Module | None, user: str) -> None:
    cause = autograd_reason(model, loss)
    if cause or not isinstance(model, CP):
        raise TypeError(f"{user} refits a plain CP model, and cannot serve {cause or type(model).__name__}")


def fitted_problem(
    model: CP, data: Observations, loss: nn.Module, graphs: Mapping[int, Graph] | None
) -> Problem:
    """Over a copy of the model, with the loss and penalties of its fit. If it notes none, they are chosen."""
    trial, data = model_copy(model), data.to(model.factors[0].device)
    if model.fit_settings is not None:
        return Problem(trial, data, loss, graphs=graphs, **noted_settings(model.fit_settings))
    options = StartOptions(graphs=graphs, loss=loss, init="keep", advise=False)
    return prepare_plain(trial, data, checked_choices(trial, data, options))


def on_slices(problem: Problem, kept: Sequence[Tensor]) -> Problem:
    """The smaller problem of the slices that each mode's flags keep. Its model has their rows."""
    model, like = problem.model, problem.model.factors[0]
    shape = [int(flags.sum()) for flags in kept]
    part = from_description({**model.describe(), "shape": shape}, device=like.device, dtype=like.dtype)
    for (name, ours), theirs in zip(part.named_parameters(), model.parameters()):
        kind, _, mode = name.partition(".")
        ours.copy_(theirs[kept[int(mode)]] if kind in ("factors", "biases") else theirs)
        ours.requires_grad_(theirs.requires_grad)
    return problem.variant(part, data=_sliced(problem.data, kept, shape))


def resampled(problem: Problem, random: torch.Generator) -> Problem:
    """A copy without a random fifth of the entries, as in the delete-d jackknife.

    Its minimum differs from the whole's by the share `SPREAD` of how far that is from the truth.
    """
    data, penalty = problem.data, problem.penalty
    if problem.traits.absent_counts:  # whose zeros cannot be left out, so new counts are drawn
        counts = torch.poisson(data.values.to(random.device), random).to(data.values)
        return problem.variant(
            model_copy(problem.model), data=data.with_values(data.values.lerp(counts, SPREAD))
        )
    chosen = torch.rand(len(data), generator=random, device=random.device) < _KEPT
    l1 = {mode: _KEPT * strength for mode, strength in penalty.l1.items()}
    lowered = dataclasses.replace(scaled(penalty, _KEPT), l1=l1, coupling=_KEPT * penalty.coupling)
    chosen = chosen.to(data.values.device)
    if isinstance(data, DenseObservations) and chosen.any():
        part: Observations = data.with_values(data.values.where(chosen, math.nan))
    else:
        part = subset(data, chosen)
    return problem.variant(model_copy(problem.model), data=part, penalty=lowered)


def _sliced(data: Observations, kept: Sequence[Tensor], shape: Sequence[int]) -> Observations:
    if isinstance(data, DenseObservations):
        array = data.array
        for mode, flags in enumerate(kept):
            array = array.index_select(mode, flags.nonzero()[:, 0])
        if not array.isnan().all():
            return DenseObservations(array)
    columns = data.indices.unbind(1)
    part = subset(data, torch.stack([flags[column] for flags, column in zip(kept, columns)]).all(0))
    places = [flags.cumsum(0)[column] - 1 for flags, column in zip(kept, part.indices.unbind(1))]
    part.indices, part.shape, part.labels = torch.stack(places, 1), tuple(shape), None
    return part
