"""Errors and warnings about a problem before it is fitted, and about the result after."""

import torch
from torch import Tensor

from .._base.matching import congruence
from .._base.precision import wide
from .._base.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, warn
from .._problem.problem import Problem
from ..data._observations import Observations
from ..optim._base import StopReason
from .scales import component_sizes, data_size, free_parameters
from .verdict import rates_are_floored

_CANCELLING = -0.85  # the congruence at which two components count as degenerate
_NAMED = 5


def check_trainable(problem: Problem) -> None:
    like = problem.entries.squares.values
    if like.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"fitting needs float32 or float64, and the model is {like.dtype}; call model.float()"
        )
    if not any(parameter.requires_grad for parameter in problem.modules.parameters()):
        raise ValueError("every parameter has requires_grad=False, which leaves nothing to fit; unfreeze one")
    limit, size = torch.finfo(like.dtype).max ** 0.4, data_size(problem)
    total = problem.entries.shards.total
    lost = not problem.entries.mean_square and total(problem.data.values.any()) and not total(like.any())
    if lost or not 1 / limit < size < limit:
        remedy = "rescale the data" + (" or use dtype=torch.float64" if like.dtype == torch.float32 else "")
        raise ValueError(
            f"the values are too {'large' if size > limit else 'small'} to square in {like.dtype}; {remedy}"
        )


def unknown_slices(problem: Problem, mode: int, *, absent_zeros: bool = True) -> Tensor:
    """The slices that nothing informs: no entry and no link, nor the `absent_zeros` of clicks and counts."""
    empty = problem.entries.counts(mode) == 0
    if absent_zeros and problem.traits.absent_weight:
        return torch.zeros_like(empty)
    if mode in problem.graphs:
        graph = problem.graphs[mode]
        empty[graph.edges[graph.weights > 0].flatten().to(empty.device)] = False
    return empty


def describe_slices(data: Observations, mode: int, empty: Tensor) -> str:
    """A sentence that names a mode and the first of its empty slices."""
    labels, places = data.labels, empty.nonzero()[:, 0].tolist()
    names = places[:_NAMED] if labels is None else labels.decode(mode, places[:_NAMED]).tolist()
    more = f" and {len(places) - _NAMED:,} more" if len(places) > _NAMED else ""
    title = f"mode {mode}" + (f" ({labels.names[mode]})" if labels is not None and labels.names else "")
    return f"{title} has empty slices, with no known entries, at index {', '.join(map(str, names))}{more}"


def of_empty_slices(problem: Problem, mode: int, remedy: str = "") -> None:
    empty = unknown_slices(problem, mode)
    if empty.any():
        described = describe_slices(problem.data, mode, empty)
        warn(f"{described}. They are predicted as the mode's average slice{remedy}", DataWarning)


def of_too_few_entries(problem: Problem, rank: object, parameters: int) -> None:
    if problem.entries.count < parameters:
        warn(
            f"too few entries for rank {rank}: {problem.entries.count:,} are known and the model "
            f"has {parameters:,} free parameters, so its factors are not determined; lower the rank",
            DataWarning,
        )


def before_fit(problem: Problem) -> None:
    model, shards = problem.model, problem.entries.shards
    for mode in range(len(model.shape)):
        # Biases, smoothness and side information have a sound answer of their own.
        if not (model.bias or problem.penalty.smooth.get(mode) or mode in problem.side):
            of_empty_slices(problem, mode, "; smooth=, bias=True, features= or a graph can do better")

    sizes = [size for size, factor in zip(model.shape, model.factors) if factor.requires_grad]
    parameters = free_parameters(sizes, model.rank)
    supported = model.bias or problem.graphs or problem.traits.absent_weight
    if not supported:
        of_too_few_entries(problem, model.rank, parameters)

    positive = model.nonnegative is True and not model.bias
    if positive and (negative := int(shards.total((problem.entries.squares.values < 0).count_nonzero()))):
        warn(
            f"{negative:,} of {problem.entries.count:,} values are negative, which a non-negative model "
            "cannot reach; unless that is noise, shift the data or use a model without the constraint",
            DataWarning,
        )


def after_fit(problem: Problem, reason: StopReason, history: list[float]) -> None:
    if not reason.converged and history:
        change = abs(history[-2] / history[-1] - 1) if len(history) > 1 and history[-1] else None
        warn(
            f"the fit did not converge: it stopped at {reason} after {len(history)} iterations"
            + ("" if change is None else f", with the objective still changing by {change:.1e} of itself")
            + '; raise max_iter or tol, or go on with init="keep"',
            ConvergenceWarning,
        )
    if rates_are_floored(problem):
        warn(
            "the model's output is never negative, so under the log link no rate is below 1, and many counts "
            'are; use PoissonLoss(link="identity"), or a model with bias=True',
            DataWarning,
        )
    degenerate = None if problem.autograd_reason else degenerate_pair(problem)
    if degenerate is not None:
        first, second, cosine = degenerate
        warn(
            f"components {first} and {second} are degenerate: they all but cancel (congruence "
            f"{cosine:.2f}), so do not interpret them; lower the rank, raise the ridge or use "
            "nonnegative=True",
            DegeneracyWarning,
        )


def degenerate_pair(problem: Problem) -> tuple[int, int, float] | None:
    """Two components that all but cancel, and their congruence."""
    model = problem.model
    if problem.core is None or len(model.shape) == 2:
        return None
    factors = [wide(factor.detach()) for factor in model.factors]
    large = component_sizes(model) > data_size(problem)  # to cancel, both must outgrow the data
    cosines = congruence(factors, factors) * (large & large[:, None])
    if not cosines.min() < _CANCELLING:
        return None
    first, second = sorted(divmod(int(cosines.argmin()), model.rank))
    return first, second, float(cosines.min())
