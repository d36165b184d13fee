"""Model, data, loss and penalties as one differentiable number."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._base.modules import first_parameter
from ._problem.checks import check_model
from ._problem.chosen_loss import linked_loss
from ._problem.coupled import CoupledProblem, by_table, modes_of
from ._problem.problem import Problem
from .data._dense import as_observations
from .data._graph import Graph
from .data._matching import is_miscoded
from .data._observations import Observations
from .models._coupled import CoupledCP
from .models._cp import CP
from .models._plain import domain

__all__ = ["Objective"]


class Objective(nn.Module):
    """What a fit minimises: the loss summed over the known entries, plus penalties and graph losses.

        sum_q w_q loss(model(i_q), x_q) + ridge / 2 sum_n |A_n|^2 + sum_n mu_n GraphLoss_n(A_n, d_n)

    If the loss reduces by its mean, as it does by default, this whole sum is divided by the number of
    entries, so that `ridge` and `mu` mean the same under either reduction. With least squares, value
    and gradient take one fused pass over entries that are sorted once.

    Args:
        model: A `CP`, `CPAL1`, `CGTF` or `CoupledCP`, or any module that maps (B, N) indices to (B,) values.
            The data is cast to its dtype and device.
        data: The known entries, or an array with NaN in its gaps. For a `CoupledCP` the entries come by
            table, as the loss may be too.
        loss: A module called as `loss(prediction, target)`, with the weights as a third argument if
            the data has any. By default the model's own.
        ridge: The strength of the penalty on the factors. For a module that is no `CP` it is on all
            parameters with two or more dimensions.
        graphs: For a `CGTF`, a graph for each of its `graph_modes`.
        smooth: For ordered modes, the weight of the smoothness penalty, as a multiple of the ridge. It
            is on the differences of neighbouring rows.
        bias_ridge: For each mode, the strength of the penalty on its biases; by default `ridge`.
        ridge_power: Multiply a row's ridge by its number of entries, over the mode's mean, to this power.
        context: For modes that may carry no signal, the strength with which their factors are drawn
            towards 1, in place of the ridge's pull towards 0.
        coupling: A factor on the model's `mu`.
        l1: For modes whose factor A should have exact zeros, the strength of the penalty
            sum_r |A[:, r]|_1 prod_m |B_m[:, r]|_2, where the B_m are the other factors. Rows of A without
            entries are left out.
        decay: For parameters by name, the strength of a further penalty strength / 2 |p|^2.
        tables: For a `CoupledCP`, the options above for single tables, with modes numbered as in each, and
            the "weight" of each, by default 1. The objective is the weighted sum of the tables' own, over the
            number of all entries. A table's ridge is what it would be with the scale best shared out.
        distributed: `data` is this rank's shard, and sums run over the default process group.

    Examples:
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
        model: nn.Module,
        data: Observations | ArrayLike | Mapping[str, Observations],
        loss: nn.Module | Mapping[str, nn.Module] | None = None,
        ridge: float = 0.0,
        graphs: Mapping[Any, Graph] | None = None,
        *,
        smooth: Mapping[int, float] | None = None,
        bias_ridge: Mapping[int, float] | None = None,
        ridge_power: float = 0.0,
        context: Mapping[int, float] | None = None,
        coupling: float = 1.0,
        l1: Mapping[int, float] | None = None,
        decay: Mapping[str, float] | None = None,
        tables: Mapping[str, Mapping[str, Any]] | None = None,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        entries: Any = as_observations(data)
        check_model(model)
        if isinstance(entries, Observations) and is_miscoded(domain(model)[1], entries.labels):
            raise ValueError(
                "the data is coded with other labels than the model was fitted to; "
                "read it with labels=model.labels or those of the earlier data"
            )
        losses: Any = linked_loss(model, loss, going_on=True)
        shared: dict[str, Any] = {"ridge": ridge, "ridge_power": ridge_power, "coupling": coupling}
        by_mode: dict[str, Any] = {"smooth": smooth, "bias_ridge": bias_ridge, "context": context, "l1": l1}
        if isinstance(model, CoupledCP):
            if decay:
                raise ValueError("decay is not for a CoupledCP, whose tables have a ridge each; leave it out")
            settings = {
                name: shared | {key: modes_of(model, name, each) for key, each in by_mode.items()} | dict(own)
                for name, own in by_table(model, tables or {}, {}).items()
            }
            _attach(self, CoupledProblem(model, entries, losses, graphs, settings, distributed=distributed))
        elif tables is not None:
            raise ValueError(f"tables is for a CoupledCP, but the model is a {type(model).__name__}")
        else:
            _attach(
                self,
                Problem(
                    model,
                    entries,
                    losses,
                    graphs=graphs,
                    decay=decay,
                    distributed=distributed,
                    **shared,
                    **by_mode,
                ),
            )

    @property
    def ridge(self) -> float:
        return self._problem.ridge

    def settings(self) -> dict[str, Any]:
        """The penalties as plain data: keyword arguments that rebuild this objective."""
        return self._problem.settings()

    def forward(self, *, precise: bool = False) -> Tensor:
        """The objective in the model's dtype but at least float32, or if `precise` in float64."""
        total, like = problem_of(self).value(), first_parameter(self.model)
        return total if precise else total.to(torch.promote_types(like.dtype, torch.float32))


def problem_of(objective: Objective) -> Problem:
    """The problem behind an objective, with the model and loss that the objective has now."""
    problem = objective._problem  # noqa: SLF001 (this and `_attach` keep it out of the public names)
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
    objective._problem = problem  # noqa: SLF001
    objective.model, objective.loss = problem.model, problem.loss
    objective.data, objective.graphs = problem.data, problem.graphs
