"""Model, data, loss and penalties as one differentiable number."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._problem import Problem
from .data import Graph, Observations
from .models import CP

__all__ = ["Objective"]


class Objective(nn.Module):
    """What a fit minimises: the loss summed over the known entries, plus penalties and graph losses.

        sum_q w_q loss(model(i_q), x_q) + ridge / 2 sum_n |A_n|^2 + sum_n mu_n GraphLoss_n(A_n, d_n)

    If the loss reduces by its mean, as it does by default, this whole sum is divided by the number of
    entries, so that `ridge` and `mu` mean the same under either reduction. With least squares, value
    and gradient take one fused pass over entries that are sorted once.

    Args:
        model: A `CP`, `CPAL1` or `CGTF`. The data is cast to its dtype and device.
        data: The known entries.
        loss: A module called as `loss(prediction, target)`, with the weights as a third argument if
            the data has any. By default the model's own.
        ridge: The strength of the penalty on the factors.
        graphs: For a `CGTF`, a graph for each of its `graph_modes`.
        smooth: For ordered modes, how many times the ridge also weighs the differences of
            neighbouring rows.
        bias_ridge: For each mode, the strength of the penalty on its biases; by default `ridge`.
        ridge_power: Multiply a row's ridge by its number of entries, over the mode's mean, to this power.
        context: For modes that may carry no signal, the strength with which their factors are drawn
            towards 1, in place of the ridge's pull towards 0.
        coupling: A factor on the model's `mu`.
        distributed: `data` is this rank's shard, and sums run over the default process group.

    Example:
        >>> from torchcp.losses import WeightedLSLoss
        >>> data = Observations([[0, 0], [1, 1]], [1.0, 3.0], (2, 2))
        >>> model = CP.from_factors([torch.ones(2, 1), torch.ones(2, 1)])
        >>> Objective(model, data, WeightedLSLoss("sum"))().item()
        2.0
    """

    model: CP
    loss: nn.Module
    data: Observations
    graphs: dict[int, Graph]
    _problem: Problem

    def __init__(
        self,
        model: CP,
        data: Observations,
        loss: nn.Module | None = None,
        ridge: float = 0.0,
        graphs: Mapping[int, Graph] | None = None,
        *,
        smooth: Mapping[int, float] | None = None,
        bias_ridge: Mapping[int, float] | None = None,
        ridge_power: float = 0.0,
        context: Mapping[int, float] | None = None,
        coupling: float = 1.0,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        problem = Problem(
            model,
            data,
            loss,
            ridge,
            graphs,
            smooth=smooth,
            bias_ridge=bias_ridge,
            ridge_power=ridge_power,
            context=context,
            coupling=coupling,
            distributed=distributed,
        )
        _attach(self, problem)

    @property
    def ridge(self) -> float:
        return self._problem.ridge

    def settings(self) -> dict[str, Any]:
        """The penalties as plain data: keyword arguments that rebuild this objective."""
        return self._problem.settings()

    def forward(self, *, precise: bool = False) -> Tensor:
        """The objective in the model's dtype but at least float32, or if `precise` in float64."""
        total, like = problem_of(self).value(), next(self.model.parameters())
        return total if precise else total.to(torch.promote_types(like.dtype, torch.float32))


def problem_of(objective: Objective) -> Problem:
    """The problem behind an objective, with the model and loss that the objective has now."""
    problem = objective._problem
    if problem.model is not objective.model or problem.loss is not objective.loss:
        problem.model, problem.loss = objective.model, objective.loss
    return problem


def objective_of(problem: Problem) -> Objective:
    """An objective over a problem that exists, so that its entries are not sorted again."""
    objective = Objective.__new__(Objective)
    nn.Module.__init__(objective)
    _attach(objective, problem.variant())
    return objective


def _attach(objective: Objective, problem: Problem) -> None:
    objective._problem, objective.model, objective.loss = problem, problem.model, problem.loss
    objective.data, objective.graphs = problem.data, problem.graphs
