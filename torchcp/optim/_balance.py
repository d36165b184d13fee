"""Moves that lower the penalties and change no prediction."""

import math

import torch

from .._base.precision import widest
from .._problem.coupled import CoupledProblem
from .._problem.problem import Problem
from ..models._parts import rescale

_LEAST_SHARE = 1e-8


def balance(problem: Problem) -> None:
    """Use the freedoms that leave all predictions alone to lower the penalties as far as they go.

    Scale moves between a component's modes until each pays the same, and the biases' means move into
    the offset. Sweeps alone would take thousands of iterations over this.
    """
    if isinstance(problem, CoupledProblem):
        return _normalise(problem)
    model, penalty = problem.model, problem.penalty
    pinned = {
        *penalty.context,
        *(n for n in problem.graphs if not problem.graph_weights(n).requires_grad),
    }
    modes = [n for n, factor in enumerate(model.factors) if factor.requires_grad and n not in pinned]
    if len(modes) > 1:
        weights = [penalty.row_weights(mode, problem.entries.counts) for mode in modes]
        sizes = torch.stack([penalty.sizes(n, model.factors[n], w) for n, w in zip(modes, weights)]).log_()
        shared = sizes.mean(0)
        for mode, size in zip(modes, sizes):
            target = shared
            if mode in problem.graphs:
                # A component that only a graph uses would shrink for ever while its d grows to match.
                typical = 2 / len(modes) * math.log(problem.entries.size * math.sqrt(math.prod(model.shape)))
                target = shared.clamp(min=typical + math.log(_LEAST_SHARE))
            # A component that is zero in some mode has no scale to share.
            scales = ((target - size) / 2).exp().where(target.isfinite() & size.isfinite(), 1)
            rescale(model, mode, scales.to(model.factors[0].dtype))
    if model.biases is not None and model.offset is not None and model.offset.requires_grad:
        for bias in model.biases:
            if bias.requires_grad:
                mean = bias.mean()
                bias -= mean
                model.offset.add_(mean)


def _normalise(problem: CoupledProblem) -> None:
    """No penalty of coupled tables depends on where the scale is, so it goes to each table's own mode."""
    model, sharing = problem.model, problem.sharing
    if all(parameter.requires_grad for parameter in model.parameters()):
        for mode, factor in enumerate(model.factors):
            if mode not in sharing.carriers.values():
                scales = math.sqrt(len(factor)) / factor.norm(dim=0, dtype=widest(factor))
                scales = scales.to(factor.dtype)
                sharing.move_scale(mode, scales.where(scales.isfinite(), 1))
