"""An objective estimated from a batch of its entries, and Adam in the units of the problem."""

import math

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer, SparseAdam

from .. import _kernels
from .._base import widest
from .._kernels import weighted_cost
from .._problem import Penalty, Problem
from ..fitting import data_size, sweepable
from ..functional import lookups
from ..losses import Squares, listed_weights
from ..models import bias_parameters, kernel_factors
from ._batches import Batch

_EPS = 1e-8  # Adam's usual one, for a loss and parameters of size 1


def summed_loss(loss: nn.Module, output: Tensor, values: Tensor, weights: Tensor | None) -> Tensor:
    """The loss summed over some entries, whichever way it reduces."""
    if len(output) == 0:
        return output.sum()
    total = loss(output, values, *(() if weights is None else (weights,))).reshape(())
    return total if getattr(loss, "reduction", "mean") == "sum" else total * len(output)


class _QuickPenalty(Penalty):
    """Sums a plain ridge in the model's dtype: in float64 it would cost more than the batch does."""

    def sizes(self, mode: int, columns: Tensor, row_weights: Tensor | None = None) -> Tensor:
        if row_weights is not None or mode in self.smooth:
            return super().sizes(mode, columns, row_weights)
        return columns.flatten().dot(columns.flatten())


def estimate(problem: Problem, batch: Batch, batches: int) -> Tensor:
    """A number whose mean, over `batches` batches that hold each entry once, is the objective."""
    model, squares = problem.model, problem.entries.squares
    listed = _listed(problem, batch)
    if model.sparse:
        total = batches * (listed + _shared_penalty(problem, batch))
    else:
        quick = problem.variant(penalty=_QuickPenalty(**problem.settings()))
        total = batches * listed + sum(term.value(model) for term in quick.regularisers)
    if squares.background:
        total = total + squares.background_cost(kernel_factors(model))
    return total / problem.divisor


def _listed(problem: Problem, batch: Batch) -> Tensor:
    """The loss summed over the batch, less the background of its cells."""
    model, squares = problem.model, problem.entries.squares
    assert batch.values is not None
    values = batch.values.to(squares.values.dtype)
    weights = None if batch.weights is None else batch.weights.to(values.dtype)
    weights = listed_weights(problem.loss, weights)
    plain = problem.data_term.is_least_squares and not (model.bias or model.sparse)
    if plain and values.is_cpu and sum(model.shape) <= len(values):
        # With so few rows, sorting by the shortest mode costs less than the pass that it saves.
        own = Squares(batch.indices, values, weights, model.shape, squares.shards, squares.background)
        return _kernels.cost(list(model.factors), own.layout(model.shape.index(min(model.shape))))
    output = model(batch.indices).to(values.dtype)
    if squares.background:
        return weighted_cost(output, values, weights, squares.background)
    return summed_loss(problem.loss, output, values, weights)


def check_sparse(problem: Problem) -> None:
    """Refuse what would make the gradients of a sparse model dense."""
    if problem.graphs or problem.penalty.smooth or problem.entries.squares.background:
        raise ValueError(
            "graphs, smooth and ImplicitLoss reach every row in every step, so gradients cannot be sparse; "
            "build the model with sparse=False"
        )


def _shared_penalty(problem: Problem, batch: Batch) -> Tensor | float:
    """The batch's part of the penalty, if the entries of a slice share that of its row evenly."""
    model, penalty = problem.model, problem.penalty
    modes = range(len(model.shape))
    if not any(penalty.strength(mode) or penalty.bias_strength(mode) for mode in modes):
        return 0.0
    factors = lookups(list(model.factors), batch.indices, model.sparse)
    biases = None if model.biases is None else lookups(list(model.biases), batch.indices, model.sparse)
    total: Tensor | float = 0.0
    for mode, rows in zip(modes, batch.indices.unbind(1)):
        centred = factors[mode] - 1 if mode in penalty.context else factors[mode]
        costs = penalty.strength(mode) * centred.square().sum(1)
        if (row_weights := penalty.row_weights(mode, problem.entries.counts)) is not None:
            costs = costs * row_weights[rows, 0]
        if biases is not None:
            costs = costs + penalty.bias_strength(mode) * biases[mode].square()
        shares = costs / problem.entries.counts(mode)[rows].clamp(min=1)
        total = total + (shares if batch.weights is None else shares * (batch.weights > 0)).sum() / 2
    return total


@torch.no_grad()
def relative_adam(problem: Problem, rate: float, *, sparse: bool, fused: bool) -> Optimizer:
    """Adam with steps of `rate` times each parameter's size, which the scale of the data cannot upset."""
    model, output_size = problem.model, data_size(sweepable(problem))
    biases = {id(bias) for bias in bias_parameters(model)}
    # The cost of a miss as large as the data sets the scale of the gradients.
    zero = problem.entries.squares.values.new_zeros(1)
    unit = abs(float(summed_loss(problem.loss, zero + output_size, zero, None)))
    unit = unit if 0 < unit < math.inf else 1.0
    unit *= problem.entries.count / problem.divisor
    groups = []
    for parameter in model.parameters():
        if parameter.requires_grad:
            size = float(parameter.norm(dtype=widest(parameter))) / parameter.numel() ** 0.5
            size = output_size if id(parameter) in biases else size or 1.0
            groups.append({"params": [parameter], "lr": rate * size, "eps": _EPS * unit / size, "size": size})
    if not sparse:
        return Adam(groups, fused=fused)
    if len(model.sparse) < len(model.shape):
        raise ValueError(
            'solver="adam" needs all gradients sparse or none; build the model with sparse=True, '
            "or pass an optimizer that takes both, such as torch.optim.Adagrad"
        )
    return SparseAdam(groups)
