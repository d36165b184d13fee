"""The form in which a fitted model is handed back."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._base.precision import wide
from .._problem.problem import Problem
from ..losses._described import describe_loss
from ..models._parts import bias_parameters, is_bounded, reorder, rescale
from ..models._plain import own_code
from .advice import unknown_slices
from .scales import Scales, component_sizes
from .side.cold import centre_biases, centre_factors
from .side.learned import conclude
from .side.neighbours import neighbours_in
from .starts import mean_rows


@torch.no_grad()
def finish(problem: Problem, *, canonical: bool = True, draw: Mapping[str, Any] | None = None) -> None:
    """Note the settings, fill the slices that nothing informs, and put the components in canonical form.

    That form has the largest component first, equal penalties in all of a component's modes, and
    columns with a positive sum of cubes in every signed mode but the last. A sampled model comes with
    its chain's last `draw`. Without a ridge it has no penalties to note, and its priors have filled its
    empty slices. Under autograd only `forward` knows what the factors mean, so they stay as they are.
    """
    if (model := problem.core) is None:
        return
    learned = bool(problem.penalty.decay) or (draw is not None and not problem.ridge)
    model.fit_settings = None if learned else _settings(problem)
    model.slice_priors = None
    term = problem.softmax_term
    if term is not None and term.self_links is not None and model.fit_settings is not None:
        model.fit_settings["self_links"] = term.self_links
    if term is not None and not own_code(problem.model):
        for mode in set(range(len(model.shape))) - set(term.modes):  # a rival learns from every entry
            mean_rows(model, mode, unknown_slices(problem, mode))
    if problem.autograd_reason:
        return
    for mode in range(len(model.shape)):
        empty = unknown_slices(problem, mode)
        if problem.penalty.smooth.get(mode):
            for parameter in (model.factors[mode], *bias_parameters(model)[mode : mode + 1]):
                if parameter.requires_grad:
                    interpolate_rows(parameter, empty)
        elif problem.regressed or not (model.bias or learned):
            mean_rows(model, mode, empty)
    for mode, neighbours in neighbours_in(problem).items():
        neighbours.fill(problem)
        if model.fit_settings is not None and (averaging := neighbours.best_averaging()):
            model.fit_settings.setdefault("neighbours", {})[str(mode)] = averaging
    if problem.regressed and len(model.shape) == 2:
        centre_factors(problem)
    if canonical and all(parameter.requires_grad for parameter in model.parameters()):
        _make_canonical(problem)
    if problem.regressed:
        centre_biases(problem)
    if problem.side:
        model.slice_priors = conclude(problem, draw if problem.regressed else None)


def _make_canonical(problem: Problem) -> None:
    model = problem.model
    problem.balance()
    reorder(model, component_sizes(model).argsort(descending=True, stable=True))
    modes = [mode for mode in Scales(problem).modes if not is_bounded(model, mode)]
    for mode in modes[:-1]:
        signs = column_signs(model.factors[mode])
        rescale(model, mode, signs)
        rescale(model, modes[-1], signs)


def column_signs(factor: Tensor) -> Tensor:
    """For each column 1 or -1, whichever makes its sum of cubes positive."""
    return 1 - 2 * (wide(factor).pow(3).sum(0) < 0).to(factor.dtype)


def interpolate_rows(rows: Tensor, empty: Tensor) -> None:
    """Join the rows on either side of each gap by a straight line, which the ridge would let sag."""
    known, gaps = (~empty).nonzero()[:, 0], empty.nonzero()[:, 0]
    if len(known):
        place = torch.searchsorted(known, gaps)
        before, after = known[(place - 1).clamp(min=0)], known[place.clamp(max=len(known) - 1)]
        share = ((gaps - before) / (after - before).clamp(min=1)).to(rows.dtype)
        rows[gaps] = rows[before].lerp(rows[after], share.reshape(-1, *[1] * (rows.ndim - 1)))


def noted_settings(fit_settings: Mapping[str, Any]) -> dict[str, Any]:
    """The penalties that a fit has noted, as the keyword arguments of a `Problem`."""
    return {
        name: {int(mode): each for mode, each in value.items()} if isinstance(value, Mapping) else value
        for name, value in fit_settings["penalty"].items()
    }


def _settings(problem: Problem) -> dict[str, Any]:
    """What `fold_in` needs to treat new rows as the fit treated the old ones, as JSON data."""

    def plain(value: Any) -> Any:
        return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value

    modes = range(len(problem.data.shape))
    return {
        "penalty": {name: plain(value) for name, value in problem.settings().items()},
        "loss": describe_loss(problem.loss),
        "mean_counts": [float(problem.entries.counts(mode).clamp(min=1).mean()) for mode in modes],
        "graph_strengths": plain(problem.graph_strengths),
    }
