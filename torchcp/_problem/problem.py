"""A model with the terms that judge it."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base import check_flag, check_mode, check_number, wide
from ..data import Graph, Observations
from ..losses import (
    ASSUMED_NOISE,
    EntryLoss,
    GraphSquares,
    ImplicitLoss,
    WeightedLSLoss,
    check_targets,
    entry_costs,
    for_noise,
    has_open_width,
    is_builtin,
    listed_weights,
)
from ..models import CGTF, CP, is_bounded, name_modes
from .block import Block
from .entries import Entries
from .penalty import Penalty
from .rows import RowSystems
from .side import SideInformation
from .terms import DataTerm, GraphTerm, NormalRows, PenaltyTerm, Sparsity, Term


class Problem:
    """The sum of a data term, priors and graph terms over one model. It takes the arguments of `Objective`.

    `loss` and `penalty` may be replaced at any time, and `variant` replaces any part in a copy.

    Attributes:
        normal_priors: Priors beside the penalty, each on one mode.
        side: What else is known of the slices of some modes.
        regressed: Whether a sampler is to regress every mode's rows on `side`. The penalty is then only the
            nearest stand-in for what it learns.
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
        l1: Mapping[int, float] | None = None,
        distributed: bool = False,
    ) -> None:
        check_problem(model, data)
        self.model, self.data = model, data
        self.loss = model.default_loss() if loss is None else loss
        self.graphs = checked_graphs(model, graphs)
        self._graph_squares = {mode: GraphSquares(graph) for mode, graph in self.graphs.items()}
        self.penalty = Penalty(
            check_number(ridge, "ridge"),
            _per_mode(bias_ridge, "bias_ridge", model),
            check_number(ridge_power, "ridge_power"),
            _per_mode(smooth, "smooth", model),
            _per_mode(context, "context", model),
            check_number(coupling, "coupling"),
            _per_mode(l1, "l1", model),
        )
        if any(self.penalty.smooth.values()) and not ridge:
            raise ValueError("smooth is a multiple of the ridge, which is 0; give a positive ridge too")
        self.normal_priors: list[NormalRows] = []
        self.side: dict[int, SideInformation] = {}
        self.regressed, self._distributed = False, check_flag(distributed, "distributed")
        self._prepare()
        if self.entries.count == 0:
            raise ValueError("the data has no known entries")
        self._check_loss()
        if has_open_width(self.loss):
            self.loss = for_noise(self.loss, ASSUMED_NOISE * self.entries.size)
        self.weigh_graphs()

    @property
    def entries(self) -> Entries:
        """The entries, in the dtype and on the device that the model has now."""
        like, values = next(self.model.parameters()), self._entries.squares.values
        if (values.device, values.dtype) != (like.device, like.dtype):
            self._prepare()
        return self._entries

    @property
    def data_term(self) -> DataTerm:
        return DataTerm(self.entries, self.loss)

    @property
    def priors(self) -> list[PenaltyTerm | Sparsity]:
        sparse = [Sparsity(mode, l1, self.entries.counts) for mode, l1 in self.penalty.l1.items() if l1]
        return [self._ridge_term(), *sparse]

    @property
    def has_kinks(self) -> bool:
        """Whether an L1 penalty has a corner inside the bounds, at which gradient methods fail."""
        return any(l1 and not is_bounded(self.model, mode) for mode, l1 in self.penalty.l1.items())

    @property
    def regularisers(self) -> list[Term]:
        """Every term but the data's."""
        strengths = self.graph_strengths.items()
        graphs = [GraphTerm(mode, self.graph_squares(mode), mu) for mode, mu in strengths]
        return [*self.priors, *self.normal_priors, *graphs]

    @property
    def divisor(self) -> int:
        """What the sum of the terms is divided by: the number of entries, unless the loss is summed."""
        return 1 if getattr(self.loss, "reduction", "mean") == "sum" else self.entries.count

    def value(self) -> Tensor:
        """The objective in float64, differentiable."""
        total = self.data_term.value(self.model)
        for term in self.regularisers:
            total = total + term.value(self.model)
        return total / self.divisor

    def rows(self, mode: int) -> RowSystems:
        """The normal equations of one mode, from all terms but the graphs."""
        normal = [prior for prior in self.normal_priors if prior.mode == mode]
        return RowSystems(Block(self.model, mode), self.data_term, [*self.priors, *normal])

    def variant(
        self,
        model: CP | None = None,
        *,
        data: Observations | None = None,
        loss: nn.Module | None = None,
        penalty: Penalty | None = None,
        graphs: bool = True,
    ) -> Self:
        """A problem with some parts replaced; unless given `data`, it shares this one's sorted entries."""
        variant: Self = copy.copy(self)
        variant.model = self.model if model is None else model
        variant.penalty = self.penalty if penalty is None else penalty
        if not graphs:
            variant.graphs, variant._graph_scales = {}, {}
        if loss is not None:
            variant.loss = loss
        if data is not None:
            variant.data = data
            variant._prepare()
        if loss is not None or data is not None:
            variant.weigh_graphs()
        return variant

    @property
    def ridge(self) -> float:
        return self.penalty.ridge

    def settings(self) -> dict[str, Any]:
        """The penalties as plain data: keyword arguments that rebuild this problem."""
        return {name: copy.copy(each) for name, each in vars(self.penalty).items() if each or name != "l1"}

    def graph_squares(self, mode: int) -> GraphSquares:
        squares = self._graph_squares[mode].suited(self.graphs[mode], self._entries.squares.values)
        self._graph_squares[mode] = squares  # for all variants, which share this mapping
        return squares

    def graph_weights(self, mode: int) -> Tensor:
        assert isinstance(self.model, CGTF)
        return self.model.graph_weights[str(mode)]

    @property
    def graph_strengths(self) -> dict[int, float]:
        return {mode: self.penalty.coupling * scale for mode, scale in self._graph_scales.items()}

    def weigh_graphs(self) -> None:
        """Set each graph's strength for the present model, data and loss."""
        self._graph_scales = {mode: self._graph_scale(graph) for mode, graph in self.graphs.items()}

    def _ridge_term(self) -> PenaltyTerm:
        return PenaltyTerm(self.penalty, self.entries.counts)

    @torch.inference_mode(False)  # what is prepared outlives a validation loop
    def _prepare(self) -> None:
        data, background = self.data, 0.0
        if isinstance(self.loss, ImplicitLoss):
            data, background = copy.copy(data), self.loss.absent_weight
            data.weights = listed_weights(self.loss, data.weights)
        self._entries = Entries(data, next(self.model.parameters()), background, self._distributed)
        for mode in self.graphs:
            self.graph_squares(mode)
        if self.penalty.ridge_power:  # a compiler cannot trace the counting
            for mode in range(len(self.data.shape)):
                self._entries.counts(mode)

    def _check_loss(self) -> None:
        if isinstance(self.loss, type) or not callable(self.loss):
            raise TypeError(f"loss must be a module, such as WeightedLSLoss(), got {self.loss!r}")
        if getattr(self.loss, "reduction", "mean") == "none":
            raise ValueError('an objective is one number: give the loss reduction="mean" or "sum"')
        if isinstance(self.loss, ImplicitLoss) and not is_builtin(self.loss):
            raise TypeError(
                "absent entries are summed for ImplicitLoss itself only; use it without a subclass"
            )
        check_targets(self.loss, self.entries.squares.values)

    def _graph_scale(self, graph: Graph) -> float:
        """mu_n: if relative, such that missing a typical edge costs mu times missing a typical entry."""
        assert isinstance(self.model, CGTF)
        edges, entries = wide(graph.weights[graph.weights > 0]), self.entries
        if not self.model.relative or len(edges) == 0:
            return self.model.mu
        centre = entries.average() if self.model.bias else 0.0  # the offset explains the mean
        loss = self.loss if isinstance(self.loss, EntryLoss) and is_builtin(self.loss) else WeightedLSLoss()
        missed = entries.average(lambda values: entry_costs(loss, torch.full_like(values, centre), values))
        typical = 2 * missed * entries.weight / entries.count or 1.0
        return self.model.mu * typical / float(edges.square().mean())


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
    name_modes(model, data.labels or model.labels)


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
            + (", or give them to fit" if model.bias else ", or fit a model with bias=True")
        )
    if isinstance(model, CGTF) and modes != model.graph_modes:
        raise ValueError(
            f"the model has graph_modes={model.graph_modes} but there are graphs for modes {modes}; "
            "pass graphs={mode: Graph} for exactly those modes, or change graph_modes"
        )
    for mode, graph in given.items():
        if isinstance(graph, Graph):
            check_graph_size(model, mode, graph)
    return {mode: given[mode] for mode in modes}


def check_graph_size(model: CP, mode: int, graph: Graph) -> None:
    if graph.size != model.shape[mode]:
        raise ValueError(
            f"the graph of mode {mode} has size {graph.size} but the mode has size {model.shape[mode]}; "
            f"build it with size={model.shape[mode]} and list nodes without data as unknown_nodes"
        )


def _per_mode(strengths: Mapping[int, float] | None, name: str, model: CP) -> dict[int, float]:
    if strengths is not None and not isinstance(strengths, Mapping):
        raise TypeError(f"{name} must map modes to strengths, as in {{2: 10.0}}, got {strengths!r}")
    return {
        check_mode(mode, len(model.shape), f"each mode in {name}"): check_number(strength, name)
        for mode, strength in (strengths or {}).items()
    }
