"""`complete`: fill the gaps, with every choice made from the known entries."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .._arguments import as_indices, check_choice, check_count
from .._problem import Problem
from ..data import Graph, Observations
from ..data._checks import cell_keys
from ..data._containers import unpack
from ..data._observations import fiber_keys
from ..diagnostics import Intervals
from ..models import CP, from_description
from . import _advice
from ._auto import auto_start
from ._finish import finish
from ._gauge import sweeps_within
from ._holdout import hold_out, missing_pattern
from ._prepare import Smooth, generator, training_mode
from ._progress import Bar, progress_bar
from ._rank import MAX_RANK, Candidate, Family, RankSelection, choose
from ._solvers import polish
from ._tuning import predictable

_MINORITY = 0.1  # a kind of gap below this share of all gaps gets no fits of its own
_MOST_FOLDS, _FITS_PER_FOLD = 4, 2
_WORK = 1.7e9  # that one sweep of each fold may cost together


@dataclass(frozen=True)
class _Ensemble:
    """Fits for one kind of gap, and how they did on entries that were held out in the same way."""

    model: CP
    average: CP
    selection: RankSelection
    held_out: Observations | None
    predictions: Tensor | None
    intervals: Intervals | None


class Completion:
    """A predictor of missing entries with measured errors. `fit_completion` makes one.

    Where whole fibers and single entries are both missing, each kind gets its own rank, ridge and
    intervals, because a lost fiber is far harder to predict. The attributes describe the commoner kind.

    Attributes:
        model: One fit to all entries, whose factors can be looked at.
        average: The mean of several such fits as one model of a higher rank; it makes the predictions.
        rank: The rank of each fit.
        selection: The rank curve, or None if the rank was given.
        held_out: Entries that were hidden from the fits for a while, or None if the data is too small.
        held_out_predictions: What was predicted for them meanwhile.
        error: The root mean square error of those predictions.
        baseline_error: That of the other entries' mean.
    """

    def __init__(self, data: Observations, ensembles: Sequence[_Ensemble], chose_rank: bool) -> None:
        main = ensembles[0]
        self.model, self.average, self.rank = main.model, main.average, main.model.rank
        self.selection = main.selection if chose_rank else None
        self.held_out, self.held_out_predictions = main.held_out, main.predictions
        self.error: float | None = None
        self.baseline_error: float | None = None
        if main.held_out is not None and main.predictions is not None:
            truth = main.held_out.values.double()
            mean = (data.values.double().sum() - truth.sum()) / max(len(data) - len(truth), 1)
            self.error = math.sqrt((main.predictions - truth).square().mean())
            self.baseline_error = math.sqrt((mean - truth).square().mean())
        self._data, self._ensembles = (
            data,
            sorted(ensembles, key=lambda each: each.selection.fibers is not None),
        )

    def __repr__(self) -> str:
        return f"Completion(rank={self.rank}, error={self.error}, baseline_error={self.baseline_error})"

    def predict(self, indices: Any) -> Tensor:
        """The predicted entries at zero-based coordinates: (..., N) -> (...)."""
        return self._route(indices, [each.average.predict(indices) for each in self._ensembles])

    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds that hold a share `level` of new measurements, as calibrated on held-out entries."""
        bounds = []
        for each in self._ensembles:
            if each.intervals is None:
                raise ValueError("intervals need held-out entries, and the data has too few to hold any out")
            bounds.append(each.intervals(each.average.predict(indices), level))
        low, high = (self._route(indices, side) for side in zip(*bounds))
        return low, high

    def _route(self, indices: Any, answers: Sequence[Tensor]) -> Tensor:
        """The first answer where an entry's fiber has known entries, and the last where it has none."""
        if len(answers) == 1:
            return answers[0]
        data, mode = self._data, self._ensembles[1].selection.fibers
        assert mode is not None
        others = [other for other in range(len(data.shape)) if other != mode]
        asked = as_indices(indices, len(data.shape)).to(data.indices).reshape(-1, len(data.shape))
        keys = cell_keys(asked[:, others], [data.shape[other] for other in others])
        partly_known = torch.isin(keys, fiber_keys(data, mode)).reshape(answers[0].shape)
        return torch.where(partly_known, answers[0], answers[1])


def fit_completion(
    data: Observations,
    *,
    rank: int | Literal["auto"] = "auto",
    robust: bool = False,
    graphs: Mapping[int, Graph] | None = None,
    smooth: Smooth = None,
    bias: bool | Literal["auto"] = "auto",
    nonnegative: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Completion:
    """Build the best predictor of the missing entries that the known ones allow.

    Rank, ridge and biases are chosen on held-out entries. Unless one fit is clearly the answer,
    several are averaged. The arguments are those of `complete`.

    Example:
        >>> from torchcp import synthetic
        >>> completion = fit_completion(synthetic.random_problem((20, 20, 20), 2, missing=0.5).data)
        >>> completion.rank, completion.error < 0.2 * completion.baseline_error
        (2, True)
    """
    if isinstance(rank, str):
        check_choice(rank, "rank", ("auto",))
    given = None if rank == "auto" else check_count(rank, "rank")
    family = Family(data, robust, nonnegative, graphs, smooth)
    with training_mode(data.values.device), progress_bar(progress, "completing", unit="fit") as bar:
        pattern = missing_pattern(data, family.all.entries.shards)
        kinds = [pattern.main]
        if _MINORITY < pattern.share < 1 - _MINORITY:
            kinds.append(pattern.mode if pattern.main is None else None)
        chosen = [choose(family, fibers, given, MAX_RANK, bias, seed, bar) for fibers in kinds]
        _advice.before_fit(chosen[0][0].family.all.variant(chosen[0][0].problem.model))
        ensembles = [_ensemble(best, selection, _WORK / len(chosen), seed, bar) for best, selection in chosen]
    return Completion(data, ensembles, given is None)


def complete(
    x: Any,
    rank: int | Literal["auto"] = "auto",
    robust: bool = False,
    seed: int = 0,
    *,
    smooth: Smooth = None,
    graphs: Mapping[Any, Graph] | None = None,
    bias: bool | Literal["auto"] = "auto",
    nonnegative: bool = False,
    modes: Sequence[Hashable] | None = None,
    value: Hashable | None = None,
    progress: bool | None = None,
) -> Any:
    """A copy of `x` with its gaps filled: the same type and dtype, and the known entries untouched.

    Args:
        x: An array or tensor with NaN in its gaps, a masked array, an xarray DataArray, or a long
            DataFrame with empty values.
        rank: The number of components, or "auto" to choose it on held-out entries.
        robust: Use the Cauchy loss, so that outliers among the known entries do not spoil the rest.
        seed: The seed of every random draw.
        smooth: Ordered modes, such as time, as for `fit`. Wholly missing slices there are interpolated.
        graphs: A `Graph` for some modes, which makes the model a `CGTF`.
        bias: Whether to add an offset and a bias for each index, or "auto" to try both.
        nonnegative: Keep the factors at or above zero.
        modes, value: For a DataFrame, its columns of labels and of values; by default the last is the value.
        progress: Whether to show a bar; by default on a terminal or in a notebook.

    Example:
        >>> x = torch.outer(torch.arange(1.0, 5.0), torch.arange(1.0, 6.0))
        >>> x[2, 3] = torch.nan
        >>> round(complete(x)[2, 3].item(), 2)
        12.0
    """
    gaps = unpack(x, modes=modes, value=value)
    if isinstance(graphs, Mapping):
        graphs = {gaps.mode(mode): graph for mode, graph in graphs.items()}
    completion = fit_completion(
        gaps.data,
        rank=rank,
        robust=robust,
        graphs=graphs,
        smooth=smooth,
        bias=bias,
        nonnegative=nonnegative,
        seed=seed,
        progress=progress,
    )
    return gaps.fill(completion.predict)


def _ensemble(best: Candidate, selection: RankSelection, work: float, seed: int, bar: Bar) -> _Ensemble:
    """Fit afresh without each of a few new folds, score on them, and then let every fit see all entries.

    The fold that chose the rank flatters it, so it is used only if the fits are too costly to repeat.
    """
    family, tuned, rank, random = best.family, best.problem, best.problem.model.rank, generator(seed + 1)
    sweeps = sweeps_within(tuned, rank, 1e10, least=10, most=100)
    folds = sweeps_within(tuned, rank, work, least=0, most=_MOST_FOLDS) if best.tuner else 0
    clear = best.tuner is None or best.tuner.guess.found.clear
    fits: list[CP] = []
    scored: list[tuple[Observations, Tensor]] = []
    bar.set_description(f"fitting rank {rank}")

    def score(train: Problem, held: Observations, models: list[CP]) -> None:
        held = predictable(train, held)
        scored.append((held, _average(models).predict(held.indices)))

    for fold in range(2, 2 + folds):  # the parts before these chose the rank
        part, held = hold_out(family.all, selection.fibers, seed, range(fold, fold + 1))
        if not len(part):
            continue
        train, models = tuned.variant(data=part), []
        for _ in range(1 if clear else _FITS_PER_FOLD):
            member = train.variant(copy.deepcopy(tuned.model))
            if not clear:
                auto_start(member, member.loss, random, validate=True)
            polish(member, sweeps)
            models.append(member.model)
            bar.update()
        score(train, held, models)
        fits += [] if clear else models
    if best.tuner is not None and not any(len(held) for held, _ in scored):
        score(tuned, best.tuner.held.data, [tuned.model])

    values = []
    fits.append(tuned.model)
    for model in fits:
        member = family.all.variant(model, loss=tuned.loss, penalty=tuned.penalty)
        values.append(polish(member, sweeps, tol=1e-6) if clear else polish(member, sweeps // 3))
        finish(member)
        model.labels = family.data.labels
        model.to(torch.promote_types(family.dtype, family.data.values.dtype))
        bar.update()
    model = fits[values.index(min(values))]
    if not scored:
        return _Ensemble(model, _average(fits), selection, None, None, None)
    held_out = _joined([held for held, _ in scored])
    predictions = torch.cat([predicted for _, predicted in scored])
    intervals = Intervals(predictions, held_out.values)
    return _Ensemble(model, _average(fits), selection, held_out, predictions, intervals)


def _average(models: Sequence[CP]) -> CP:
    """One model that predicts the mean of several, by holding the components of all."""
    first, like = models[0], models[0].factors[0]
    if len(models) == 1:
        return first
    description = {**first.describe(), "rank": first.rank * len(models)}
    average = from_description(description, device=like.device, dtype=like.dtype)
    for (name, whole), *parts in zip(average.named_parameters(), *(model.parameters() for model in models)):
        if name.startswith("factors"):
            whole.copy_(torch.cat(parts, dim=1) / len(models) ** (1 / len(first.shape)))
        elif name.startswith("graph_weights"):
            whole.copy_(torch.cat(parts) * len(models) ** (2 / len(first.shape) - 1))
        else:
            whole.copy_(torch.stack(parts).mean(0))
    average.labels, average.fit_settings = first.labels, first.fit_settings
    return average


def _joined(parts: Sequence[Observations]) -> Observations:
    whole, weights = copy.copy(parts[0]), [part.weights for part in parts if part.weights is not None]
    whole.indices = torch.cat([part.indices for part in parts]).long()
    whole.values = torch.cat([part.values for part in parts])
    whole.weights = torch.cat(weights) if weights else None
    return whole
