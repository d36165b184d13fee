"""A model with the terms that judge it."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.arguments import check_flag, check_number
from .._base.modules import first_parameter
from .._base.precision import wide
from ..data._graph import Graph
from ..data._observations import Observations
from ..losses._base import EntryLoss, is_builtin, traits_of
from ..losses._robust import ASSUMED_NOISE
from ..losses._squared import WeightedLSLoss
from ..losses._squares import GraphSquares
from ..models._cp import CP
from ..models._parts import is_bounded
from ..models._plain import check_formula, core_of, domain
from .balance import move_means_to_offset, share_scales
from .block import Block
from .checks import (
    autograd_reason,
    check_problem,
    checked_graphs,
    per_mode,
    per_parameter,
    refuse_without_factors,
    trainable_in,
)
from .chosen_loss import chosen_loss
from .counts import CountTerm, check_counts
from .entries import Entries
from .penalty import Penalty
from .prior import RowPrior
from .rows import RowSystems
from .side import SideInformation
from .softmax import Cubes, Draws, SoftmaxTerm
from .terms import DataTerm, GraphTerm, PenaltyTerm, Sparsity, Term, WeightDecay, weight_matrices


class Problem:
    """The sum of a data term, priors and graph terms over one model. It takes the arguments of `Objective`.

    `loss` and `penalty` may be replaced at any time, and `variant` replaces any part in a copy.

    Attributes:
        row_priors: Priors beside the penalty, each on one mode.
        side: What else is known of the slices of some modes.
        regressed: Whether a sampler is to regress every mode's rows on `side`. The penalty is then only the
            nearest stand-in for what it learns.
        draws: The state of a loss that samples.
    """

    coupled = False
    model: CP  # unless there is an `autograd_reason`; then it is any module, and only its `core` has factors
    _softmax: SoftmaxTerm | None

    def __init__(
        self,
        model: Any,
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
        decay: Mapping[str, float] | None = None,
        distributed: bool = False,
    ) -> None:
        check_problem(model, data)
        self.model, self.data = model, data
        self.loss = chosen_loss(model, loss)
        by_mode = {"smooth": smooth, "bias_ridge": bias_ridge, "context": context, "l1": l1}
        refuse_without_factors(model, self.loss, graphs=graphs, ridge_power=ridge_power, **by_mode)
        model = self.core
        self.graphs = checked_graphs(model, graphs)
        self._graph_squares = {mode: GraphSquares(graph) for mode, graph in self.graphs.items()}
        self.penalty = Penalty(
            check_number(ridge, "ridge"),
            per_mode(bias_ridge, "bias_ridge", model),
            check_number(ridge_power, "ridge_power"),
            per_mode(smooth, "smooth", model),
            per_mode(context, "context", model),
            check_number(coupling, "coupling"),
            per_mode(l1, "l1", model),
            per_parameter(decay, self.model),
        )
        if any(self.penalty.smooth.values()) and not ridge:
            raise ValueError("smooth is a multiple of the ridge, which is 0; give a positive ridge too")
        self.row_priors: list[RowPrior] = []
        self.side: dict[int, SideInformation] = {}
        self.draws, self._softmax = Draws(), None
        self.regressed, self._distributed = False, check_flag(distributed, "distributed")
        self._prepare()
        if self.entries.count == 0:
            raise ValueError("the data has no known entries")
        self._check_loss()
        if self.traits.has_open_width:
            self.loss = self.traits.for_noise(ASSUMED_NOISE * self.entries.size)
        self.weigh_graphs()

    @property
    def core(self) -> Any:
        """The model's factors, as a `CP`; or None if it is a module of another kind."""
        return core_of(self.model)

    @property
    def parts(self) -> Sequence["Problem"]:
        """The problems of single tensors that this one adds up."""
        return [self]

    @property
    def traits(self) -> EntryLoss:
        return traits_of(self.loss)

    @property
    def autograd_reason(self) -> str | None:
        """What only autograd can honour, and so no sweep, start or finish of a plain model; or None."""
        return autograd_reason(self.model, self.loss) or ("a decay" if self.penalty.decay else None)

    @property
    def modules(self) -> nn.Module:
        """The model and the loss, as one module."""
        return nn.ModuleList([self.model, *([self.loss] if isinstance(self.loss, nn.Module) else [])])

    def loss_parameters(self) -> list[Tensor]:
        return trainable_in(self.loss)

    def trainable(self) -> list[Tensor]:
        return trainable_in(self.modules)

    @property
    def entries(self) -> Entries:
        """The entries, in the dtype and on the device that the model has now."""
        like, values = first_parameter(self.model), self._entries.squares.values
        if (values.device, values.dtype) != (like.device, like.dtype):
            self._prepare()
        return self._entries

    @property
    def data_term(self) -> DataTerm:
        kind = CountTerm if self.traits.absent_counts else DataTerm
        return self.softmax_term or kind(self.entries, self.loss)

    @property
    def softmax_term(self) -> SoftmaxTerm | None:
        if not self.traits.competing:
            return None
        term = self._softmax
        if term is None or term.entries is not self.entries or term.loss is not self.loss:
            labels = self.data.labels or domain(self.model)[1]
            term = self._softmax = SoftmaxTerm(self.entries, self.loss, labels, self.draws)
        return term

    @property
    def priors(self) -> list[PenaltyTerm | Sparsity]:
        sparse = [Sparsity(mode, l1, self.entries.counts) for mode, l1 in self.penalty.l1.items() if l1]
        return [self.ridge_term(), *sparse]

    @property
    def has_kinks(self) -> bool:
        """Whether an L1 penalty has a corner inside the bounds, at which gradient methods fail."""
        return any(l1 and not is_bounded(self.core, mode) for mode, l1 in self.penalty.l1.items())

    @property
    def regularisers(self) -> list[Term]:
        """Every term but the data's."""
        strengths = self.graph_strengths.items()
        graphs = [GraphTerm(mode, self.graph_squares(mode), mu) for mode, mu in strengths]
        decay = dict(self.penalty.decay)
        priors: list[Term] = []
        if self.traits.competing:
            priors += [Cubes(self.model, self.ridge, self.entries)] if self.ridge else []
        elif self.core is not None:
            priors += self.priors
        elif self.ridge:
            decay = dict.fromkeys(weight_matrices(self.model), self.ridge) | decay
        return [*priors, *self.row_priors, *graphs, *([WeightDecay(self.model, decay)] if decay else [])]

    @property
    def divisor(self) -> int:
        """What the sum of the terms is divided by: the number of entries, unless the loss is summed."""
        return 1 if getattr(self.loss, "reduction", "mean") == "sum" else self.entries.count

    def value(self) -> Tensor:
        """The objective in float64, differentiable."""
        total = self.data_term.value(self.model)
        for term in self.regularisers:
            total = total + term.value(self.core)
        return total / self.divisor

    def rows(self, mode: int) -> RowSystems:
        """The normal equations of one mode, from all terms but the graphs."""
        normal = [prior for prior in self.row_priors if prior.mode == mode]
        return RowSystems(Block(self.model, mode), self.data_term, [*self.priors, *normal])

    def sweep(self, update: Callable[[RowSystems], None]) -> None:
        """Have each trainable mode moved in turn, given its equations."""
        for mode in range(len(self.model.factors)):
            systems = self.rows(mode)
            if systems.block.trainable:
                update(systems)

    def project(self) -> None:
        """Bring the model to where a sweep may start from."""
        self.model.project_()

    def balance(self) -> None:
        """Use the freedoms that leave all predictions alone to lower the penalties as far as they go.

        Sweeps alone would take thousands of iterations over this.
        """
        share_scales(self.model, self.penalty, self.entries, self.graphs)
        move_means_to_offset(self.model)

    def variant(
        self,
        model: Any = None,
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
        if data is not None or traits_of(loss).background:  # whose weights are part of the entries
            variant.data = self.data if data is None else data
            variant._prepare()
        if loss is not None or data is not None:
            variant.weigh_graphs()
        return variant

    def scoring(self, data: Observations) -> "Problem":
        """A problem whose data term scores the model on other entries."""
        return self.variant(graphs=False).variant(data=data)

    def penalised(self, **changes: Any) -> Self:
        """A variant with other values for some fields of the penalty."""
        return self.variant(penalty=dataclasses.replace(self.penalty, **changes))

    @property
    def ridge(self) -> float:
        return self.penalty.ridge

    def settings(self) -> dict[str, Any]:
        """The penalties as plain data: keyword arguments that rebuild this problem."""
        return {
            name: copy.copy(each)
            for name, each in vars(self.penalty).items()
            if each or name not in ("l1", "decay")
        }

    def graph_squares(self, mode: int) -> GraphSquares:
        squares = self._graph_squares[mode].suited(self.graphs[mode], self._entries.squares.values)
        self._graph_squares[mode] = squares  # for all variants, which share this mapping
        return squares

    def graph_weights(self, mode: int) -> Tensor:
        return self.core.graph_weights[str(mode)]

    @property
    def graph_strengths(self) -> dict[int, float]:
        return {mode: self.penalty.coupling * scale for mode, scale in self._graph_scales.items()}

    def weigh_graphs(self) -> None:
        """Set each graph's strength for the present model, data and loss."""
        self._graph_scales = {mode: self._graph_scale(graph) for mode, graph in self.graphs.items()}

    def ridge_term(self) -> PenaltyTerm:
        return PenaltyTerm(self.penalty, self.entries.counts)

    @torch.inference_mode(False)  # what is prepared outlives a validation loop
    def _prepare(self) -> None:
        data = self.data
        if data.weights is not None:
            data = copy.copy(data)
            data.weights = self.traits.listed_weights(data.weights)
        self._entries = Entries(data, first_parameter(self.model), self.traits.background, self._distributed)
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
        if self.traits.background:
            if not is_builtin(self.loss):
                raise TypeError(
                    "absent entries are summed for ImplicitLoss itself only; use no subclass or hook"
                )
            check_formula(self.model, "ImplicitLoss", "list sampled absent entries, and use another loss")
        if self.traits.absent_counts:
            check_counts(self.model, self.loss, self.entries)
        self.traits.check_targets(self.entries.squares.values)
        if self.traits.competing and not self.entries.average() > 0:
            raise ValueError("SoftmaxLoss counts each entry as often as its value says, and all are 0; use 1")

    def _graph_scale(self, graph: Graph) -> float:
        """mu_n: if relative, such that missing a typical edge costs mu times missing a typical entry."""
        model, edges, entries = self.core, wide(graph.weights[graph.weights > 0]), self.entries
        if not model.relative or len(edges) == 0:
            return model.mu
        centre = entries.average() if model.bias or self.traits.takes_rates else 0.0  # what needs no graph
        loss = self.traits if self.traits is self.loss and is_builtin(self.loss) else WeightedLSLoss()
        missed = entries.average(lambda values: loss.costs(torch.full_like(values, centre), values))
        typical = 2 * missed * entries.weight / entries.count or 1.0
        return model.mu * typical / float(edges.square().mean())
