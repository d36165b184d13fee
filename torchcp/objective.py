"""Model, data, loss and penalties as one differentiable number."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from . import _kernels
from ._arguments import check_mode, check_number
from ._penalty import Penalty
from ._scale import CHUNK, median_size
from ._shards import Shards
from ._squares import GraphSquares, Squares
from .data import Graph, Observations
from .losses import GraphLoss, ImplicitLoss, WeightedLSLoss
from .losses._base import EntryLoss, is_builtin
from .losses._robust import ASSUMED_NOISE, RobustLoss
from .models import CGTF, CP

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
        >>> data = Observations([[0, 0], [1, 1]], [1.0, 3.0], (2, 2))
        >>> model = CP.from_factors([torch.ones(2, 1), torch.ones(2, 1)])
        >>> Objective(model, data, WeightedLSLoss("sum"))().item()
        2.0
    """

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
        check_problem(model, data)
        self.model, self.data = model, data
        self.loss = model.default_loss() if loss is None else loss
        self.graphs = checked_graphs(model, graphs)
        self._graph_losses = {mode: GraphLoss(graph) for mode, graph in self.graphs.items()}
        self._penalty = Penalty(
            check_number(ridge, "ridge"),
            _per_mode(bias_ridge, "bias_ridge", model),
            check_number(ridge_power, "ridge_power"),
            _per_mode(smooth, "smooth", model),
            _per_mode(context, "context", model),
            check_number(coupling, "coupling"),
        )
        if any(self._penalty.smooth.values()) and not ridge:
            raise ValueError("smooth is a multiple of the ridge, which is 0; give a positive ridge too")
        self._distributed = distributed
        self._prepare()
        if self._count == 0:
            raise ValueError("the data has no known entries")
        self._check_loss()
        if isinstance(self.loss, RobustLoss) and self.loss._width is None:
            self.loss = self.loss._for_noise(ASSUMED_NOISE * self._size)
        self._weigh_graphs()

    @property
    def ridge(self) -> float:
        return self._penalty.ridge

    def settings(self) -> dict[str, Any]:
        """The penalties as plain data: keyword arguments that rebuild this objective."""
        return {name: copy.copy(value) for name, value in vars(self._penalty).items()}

    def forward(self, *, precise: bool = False) -> Tensor:
        """The objective in the model's dtype but at least float32, or if `precise` in float64."""
        total = self._data_term() + self._other_terms()
        if getattr(self.loss, "reduction", "mean") != "sum":
            total = total / self._count
        return total if precise else total.to(torch.promote_types(self._prepared.values.dtype, torch.float32))

    def _variant(
        self,
        model: CP | None = None,
        *,
        data: Observations | None = None,
        loss: nn.Module | None = None,
        penalty: Penalty | None = None,
        graphs: bool = True,
    ) -> "Objective":
        """An objective with some parts replaced; unless given `data`, it shares this one's sorted entries."""
        variant = copy.copy(self)
        variant._modules = dict(self._modules)
        variant.model = self.model if model is None else model
        variant._penalty = self._penalty if penalty is None else penalty
        if not graphs:
            variant.graphs, variant._graph_scales = {}, {}
        if loss is not None:
            variant.loss = loss
        if data is not None:
            variant.data = data
            variant._prepare()
        if loss is not None or data is not None:
            variant._weigh_graphs()
        return variant

    def _data_term(self) -> Tensor:
        squares = self._squares
        if self._is_least_squares:
            return squares(self.model._columns())
        return self._loss_at(_kernels.predict(self._shards.enter(self.model._columns()), squares.indices))

    def _loss_at(self, prediction: Tensor) -> Tensor:
        """The loss summed over all shards' entries, for given predictions of this one's."""
        squares, loss = self._squares, self.loss
        if is_builtin(loss):
            total = self._summed_costs(prediction)
        elif len(prediction) == 0:
            total = prediction.sum(dtype=torch.float64)
        else:
            weights = () if squares.weights is None else (squares.weights,)
            total = loss(prediction, squares.values, *weights).double()
            if total.numel() != 1:
                raise ValueError(
                    f"the loss must return one number, got shape {tuple(total.shape)}; reduce it"
                )
            total = total.reshape(()) * (
                1 if getattr(loss, "reduction", "mean") == "sum" else len(prediction)
            )
        return self._shards.leave(total)

    def _summed_costs(self, prediction: Tensor) -> Tensor:
        assert isinstance(self.loss, EntryLoss)
        squares, sums = self._squares, []
        for number, (part, target) in enumerate(zip(prediction.split(CHUNK), squares.values.split(CHUNK))):
            costs = self.loss._costs(part, target)
            if squares.weights is not None:
                costs = costs * squares.weights[number * CHUNK : (number + 1) * CHUNK]
            sums.append(costs.sum(dtype=torch.float64))
        return torch.stack(sums).sum()

    def _other_terms(self) -> Tensor | float:
        """The penalties and graph losses, on the scale of a loss that is summed."""
        total = self._penalty(self.model, self._counts)
        for mode, strength in self._graph_strengths.items():
            factor, weights = self.model.factors[mode], self._graph_weights(mode)
            total = total + strength * self._graph_squares(mode)([factor, factor, weights[None]])
        return total

    @property
    def _is_least_squares(self) -> bool:
        return type(self.loss) in (WeightedLSLoss, ImplicitLoss)

    @property
    def _squares(self) -> Squares:
        """The entries, in the dtype and on the device that the model has now."""
        like, values = next(self.model.parameters()), self._prepared.values
        if (values.device, values.dtype) != (like.device, like.dtype):
            self._prepare()
        return self._prepared

    def _graph_squares(self, mode: int) -> GraphSquares:
        return self._graph_losses[mode]._squares(self._prepared.values)

    def _graph_weights(self, mode: int) -> Tensor:
        assert isinstance(self.model, CGTF)
        return self.model.graph_weights[str(mode)]

    @torch.inference_mode(False)  # what is prepared outlives a validation loop
    def _prepare(self) -> None:
        like = next(self.model.parameters())
        data = self.data.to(like.device, like.dtype)
        background = self.loss.absent_weight if isinstance(self.loss, ImplicitLoss) else 0.0
        self._shards = Shards(self._distributed, like.device)
        self._prepared = Squares(
            data.indices, data.values, data.weights, data.shape, self._shards, background
        )
        self._count = int(self._shards.total(len(data)))
        self._weight = self._shards.total(
            len(data) if data.weights is None else data.weights.sum(dtype=torch.float64)
        )
        self._slice_counts: dict[int, Tensor] = {}
        for mode in self.graphs:
            self._graph_squares(mode)
        if self._penalty.ridge_power:  # a compiler cannot trace the counting
            for mode in range(len(data.shape)):
                self._counts(mode)

    def _counts(self, mode: int) -> Tensor:
        """The number of entries with a positive weight in each slice of a mode."""
        squares = self._squares
        if mode not in self._slice_counts:
            if squares.weights is None and mode in squares._layouts:
                counts = squares.layout(mode).starts.diff()
            else:
                rows = squares.indices[:, mode]
                rows = rows if squares.weights is None else rows[squares.weights > 0]
                parts = (torch.bincount(part, minlength=squares.shape[mode]) for part in rows.split(CHUNK))
                counts = functools.reduce(torch.add, parts)
            self._slice_counts[mode] = self._shards.sum(counts).to(squares.values.dtype)
        return self._slice_counts[mode]

    def _average(self, function: Callable[[Tensor], Tensor] = lambda values: values) -> float:
        """The weighted mean of a function of the values, over all shards and in float64."""
        squares, total = self._squares, 0.0
        for first in range(0, len(squares.values), CHUNK):
            numbers = function(squares.values[first : first + CHUNK].double())
            total += float(
                numbers.sum()
                if squares.weights is None
                else numbers @ squares.weights[first : first + CHUNK].double()
            )
        return self._shards.total(total) / (self._weight or 1.0)

    @functools.cached_property
    def _size(self) -> float:
        """The median magnitude of the values that are not zero, or 1 if all are."""
        return median_size(self._prepared.values, self._shards, self._prepared.weights) or 1.0

    def _check_loss(self) -> None:
        if isinstance(self.loss, type) or not callable(self.loss):
            raise TypeError(f"loss must be a module, such as WeightedLSLoss(), got {self.loss!r}")
        if getattr(self.loss, "reduction", "mean") == "none":
            raise ValueError('an objective is one number: give the loss reduction="mean" or "sum"')
        if isinstance(self.loss, ImplicitLoss) and not is_builtin(self.loss):
            raise TypeError(
                "absent entries are summed for ImplicitLoss itself only; use it without a subclass"
            )
        if isinstance(self.loss, EntryLoss):
            self.loss._check_targets(self._prepared.values)

    @property
    def _graph_strengths(self) -> dict[int, float]:
        return {mode: self._penalty.coupling * scale for mode, scale in self._graph_scales.items()}

    def _weigh_graphs(self) -> None:
        self._graph_scales = {mode: self._graph_scale(graph) for mode, graph in self.graphs.items()}

    def _graph_scale(self, graph: Graph) -> float:
        """mu_n: if relative, such that missing a typical edge costs mu times missing a typical entry."""
        assert isinstance(self.model, CGTF)
        edges = graph.weights[graph.weights > 0].double()
        if not self.model.relative or len(edges) == 0:
            return self.model.mu
        centre = self._average() if self.model.bias else 0.0  # the offset explains the mean
        loss = self.loss if isinstance(self.loss, EntryLoss) and is_builtin(self.loss) else WeightedLSLoss()
        missed = self._average(lambda values: loss._costs(torch.full_like(values, centre), values))
        return self.model.mu * (2 * missed * self._weight / self._count or 1.0) / float(edges.square().mean())


def check_data(data: Observations) -> None:
    if not isinstance(data, Observations):
        raise TypeError(
            f"data must be Observations, got {type(data).__name__}; for an array use Observations.from_dense"
        )


def check_problem(model: CP, data: Observations) -> None:
    if not isinstance(model, CP):
        raise TypeError(f"model must be a CP, CPAL1 or CGTF, got {type(model).__name__}")
    check_data(data)
    if model.shape != data.shape:
        raise ValueError(
            f"the model's shape {model.shape} differs from the data's {data.shape}; build it with data.shape"
        )


def checked_graphs(model: CP, graphs: Mapping[int, Graph] | None) -> dict[int, Graph]:
    if graphs is not None and not isinstance(graphs, Mapping):
        raise TypeError(f"graphs must map modes to graphs, as in {{0: graph}}, got {type(graphs).__name__}")
    given = {
        check_mode(mode, len(model.shape), "each key of graphs"): g for mode, g in (graphs or {}).items()
    }
    modes = tuple(sorted(given))
    if modes and not isinstance(model, CGTF):
        raise ValueError(
            f"{type(model).__name__} cannot use graphs; use CGTF(shape, rank, graph_modes={modes})"
        )
    if isinstance(model, CGTF) and modes != model.graph_modes:
        raise ValueError(
            f"the model has graph_modes={model.graph_modes} but there are graphs for modes {modes}; "
            "pass graphs={mode: Graph} for exactly those modes, or change graph_modes"
        )
    for mode, graph in given.items():
        if isinstance(graph, Graph) and graph.size != model.shape[mode]:
            raise ValueError(
                f"the graph of mode {mode} has size {graph.size} but the mode has size {model.shape[mode]}; "
                f"build it with size={model.shape[mode]} and list nodes without data as unknown_nodes"
            )
    return {mode: given[mode] for mode in modes}


def _per_mode(strengths: Mapping[int, float] | None, name: str, model: CP) -> dict[int, float]:
    if strengths is not None and not isinstance(strengths, Mapping):
        raise TypeError(f"{name} must map modes to strengths, as in {{2: 10.0}}, got {strengths!r}")
    return {
        check_mode(mode, len(model.shape), f"each mode in {name}"): check_number(strength, name)
        for mode, strength in (strengths or {}).items()
    }
