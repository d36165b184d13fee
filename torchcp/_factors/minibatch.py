"""An objective estimated from a batch of its entries, and Adam in the units of the problem."""

import functools
import math

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer

from .._base.precision import widest
from .._kernels import autograd
from .._kernels.bounds import checked
from .._kernels.reference import weighted_cost
from .._problem.counts import total_rate
from .._problem.penalty import Penalty
from .._problem.problem import Problem
from .._problem.softmax import Cubes, SoftmaxTerm, masses_of
from .._training.batches import Columns
from .._training.gradients import in_units
from ..functional import lookups
from ..losses._base import is_builtin, summed_loss
from ..losses._squares import Squares
from ..models._parts import bias_parameters, kernel_factors
from ..models._plain import as_entries, own_code
from ..optim._sparse_adam import SparseAdam
from .probe import Probe
from .scales import data_size, sweepable

_EPS = 1e-8  # Adam's usual one, for a loss and parameters of size 1


class _QuickPenalty(Penalty):
    """Sums a plain ridge in the model's dtype: in float64 it would cost more than the batch does."""

    def sizes(self, mode: int, columns: Tensor, row_weights: Tensor | None = None) -> Tensor:
        if row_weights is not None or mode in self.smooth:
            return super().sizes(mode, columns, row_weights)
        return columns.flatten().dot(columns.flatten())


def estimate(problem: Problem, batch: Columns, batches: float | None) -> Tensor:
    """A number whose mean, over `batches` batches that hold each entry once, is the objective.

    Without their number, the batch stands for all entries.
    """
    batches = batches or problem.entries.count / max(len(batch[0]), 1)
    model, squares = problem.core, problem.entries.squares
    if problem.softmax_term is not None:
        return _softmax_estimate(problem, problem.softmax_term, batch, batches) / problem.divisor
    if model is not None and model.sparse and not problem.penalty.decay:
        total = batches * _sparse_estimate(problem, batch)
    else:
        listed = _listed(problem, batch)
        quick = problem.variant(penalty=_QuickPenalty(**vars(problem.penalty)))
        total = batches * listed + sum(term.value(model) for term in quick.regularisers)
    if squares.background:
        total = total + squares.background_cost(kernel_factors(model))
    if problem.traits.absent_counts:
        total = total + total_rate(list(model.factors))
    return total / problem.divisor


def _softmax_estimate(problem: Problem, term: SoftmaxTerm, batch: Columns, batches: float) -> Tensor:
    indices, masses = batch[0].long(), masses_of(*batch[1:]).to(problem.entries.squares.values.dtype)
    total = (
        term.cost(problem.model, indices, masses, term.draws.next(), quick=True) * batches
        if len(masses)
        else _zero(problem)
    )
    for each in problem.regularisers:
        total = total + (
            batches * each.cost(indices, masses) if isinstance(each, Cubes) else each.value(problem.core)
        )
    return total


def _zero(problem: Problem) -> Tensor:
    """The loss of an empty batch, which not every network takes."""
    return torch.stack([0 * parameter.sum() for parameter in problem.trainable()]).sum()


def _listed(problem: Problem, batch: Columns, output: Tensor | None = None) -> Tensor:
    """The batch's summed loss, less what its cells cost as zeros. The model's output may be given."""
    model, squares = problem.model, problem.entries.squares
    indices, values, weights = batch
    values = values.to(squares.values.dtype)
    weights = problem.traits.listed_weights(None if weights is None else weights.to(values.dtype))
    if problem.autograd_reason and len(values) == 0:
        return _zero(problem)
    plain = (
        not problem.autograd_reason
        and problem.data_term.is_least_squares
        and not (model.bias or model.sparse)
    )
    if plain and values.is_cpu and sum(model.shape) <= len(values):
        # With so few rows, sorting by the shortest mode costs less than the pass that it saves.
        own = Squares(indices, values, weights, model.shape, squares.shards, squares.background)
        return autograd.cost(list(model.factors), own.layout(model.shape.index(min(model.shape))))
    output = as_entries(model(indices) if output is None else output, len(values)).to(values.dtype)
    if squares.background:
        return weighted_cost(output, values, weights, squares.background)
    total = summed_loss(problem.loss, output, values, weights)
    return total - output.sum() if problem.traits.absent_counts else total


def is_replayable(problem: Problem) -> bool:
    """Whether `estimate` runs none of the user's code, draws nothing, and adds no sparse gradients."""
    model = problem.model
    if own_code(model) or not is_builtin(problem.loss) or (model.sparse and problem.autograd_reason):
        return False
    return problem.softmax_term is None or not problem.softmax_term.is_sampled(model)


def check_sparse(problem: Problem) -> None:
    """Refuse what would make the gradients of a sparse model dense."""
    if problem.graphs or problem.penalty.smooth or problem.traits.absent_weight:
        raise ValueError(
            "graphs, smooth and absent zeros reach every row in every step, so gradients cannot be sparse; "
            "build the model with sparse=False"
        )


def _sparse_estimate(problem: Problem, batch: Columns) -> Tensor:
    """The batch's loss and its part of the penalty. A plain model's rows are looked up once for both."""
    model = problem.core
    indices = checked(batch[0], model.factors)
    factors = lookups(list(model.factors), indices, model.sparse)
    biases = None if model.biases is None else lookups(list(model.biases), indices, model.sparse)
    output = None
    if not problem.autograd_reason:
        output = functools.reduce(torch.mul, factors).sum(1)
        if biases is not None:
            output = output + sum(biases, model.step_offset())
    return _listed(problem, batch, output) + _shared_penalty(problem, batch, factors, biases)


def _shared_penalty(
    problem: Problem, batch: Columns, factors: list[Tensor], biases: list[Tensor] | None
) -> Tensor | float:
    """That of the batch's rows, if the entries of a slice share the penalty of its row evenly."""
    penalty = problem.penalty
    indices, _, weights = batch
    modes = range(len(factors))
    if not any(penalty.strength(mode) or penalty.bias_strength(mode) for mode in modes):
        return 0.0
    total: Tensor | float = 0.0
    for mode, rows in zip(modes, indices.unbind(1)):
        centred = factors[mode] - 1 if mode in penalty.context else factors[mode]
        costs = penalty.strength(mode) * centred.square().sum(1)
        if (row_weights := penalty.row_weights(mode, problem.entries.counts)) is not None:
            costs = costs * row_weights[rows, 0]
        if biases is not None:
            costs = costs + penalty.bias_strength(mode) * biases[mode].square()
        shares = costs / problem.entries.counts(mode)[rows].clamp(min=1)
        total = total + (shares if weights is None else shares * (weights > 0)).sum() / 2
    return total


@torch.no_grad()
def relative_adam(
    problem: Problem, rate: float, *, sparse: bool, fused: bool, memory: float = 0.999
) -> Optimizer:
    """Adam with steps of `rate` times each parameter's size, which the scale of the data cannot upset.

    Args:
        memory: The decay of the mean squared gradient.
    """
    if problem.autograd_reason:
        probe = Probe(problem)
        sizes, cost = probe.sizes(), probe.cost
    else:
        sizes, cost = _factor_sizes(problem)
    cost *= problem.entries.count / problem.divisor  # which sets the scale of the gradients
    groups = [
        {"params": [parameter], "lr": rate, "unit": size, "eps": _EPS * cost / size}
        for parameter, size in sizes.items()
    ]
    if not sparse:
        return in_units(Adam(groups, betas=(0.9, memory), fused=fused or None))
    if len(problem.model.sparse) < len(problem.model.shape):
        raise ValueError(
            'solver="adam" needs all gradients sparse or none; build the model with sparse=True, '
            "or pass an optimizer that takes both, such as torch.optim.Adagrad"
        )
    return in_units(SparseAdam(groups, betas=(0.9, memory)))


def _factor_sizes(problem: Problem) -> tuple[dict[Tensor, float], float]:
    """The size of each parameter of a plain model, and the cost of a miss as large as the data."""
    output_size = data_size(sweepable(problem))
    biases, sizes = set(bias_parameters(problem.model)), {}
    zero = problem.entries.squares.values.new_zeros(1)
    cost = abs(float(summed_loss(problem.loss, zero + output_size, zero, None)))
    for parameter in problem.trainable():
        size = float(parameter.norm(dtype=widest(parameter))) / parameter.numel() ** 0.5
        sizes[parameter] = output_size if parameter in biases else size or 1.0
    return sizes, cost if 0 < cost < math.inf else 1.0
