"""Coupled tables: a weighted sum of ordinary problems, whose models share factors."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.arguments import check_number
from .._base.precision import widest
from ..data._coupling import aligned_tables
from ..data._graph import Graph
from ..data._observations import Observations
from ..losses._base import traits_of
from ..losses._by_table import TableLosses, tables_of
from ..losses._squares import GraphSquares
from ..models._coupled import CoupledCP
from ..models._plain import check_formula
from ..models._sharing import Sharing
from .checks import autograd_reason
from .entries import Entries
from .problem import Problem
from .rows import RowSystems
from .softmax import Draws
from .terms import BalancedPenalty


class TableProblem(Problem):
    """One table, whose ridge must not depend on the scales of the factors that it shares."""

    order: int  # without a mode that only holds the table's weights

    def ridge_term(self) -> BalancedPenalty:
        return BalancedPenalty(self.penalty, self.entries.counts, self.order)


class CoupledProblem(Problem):
    """What a solver needs of a `Problem`, for a `CoupledCP`. Its modes are numbered as the model's factors.

    Args:
        settings: For each table, the keyword arguments of its own `Problem`, and its "weight".

    Attributes:
        tables: Each table's problem.
        weights: What each one's sum of terms is multiplied by.
        labels: Those of the model's modes, over all tables.
    """

    coupled = True
    model: Any
    data: Any

    def __init__(
        self,
        model: CoupledCP,
        data: Mapping[str, Observations],
        loss: Any,
        graphs: Mapping[Any, Graph] | None,
        settings: Mapping[str, Mapping[str, Any]],
        *,
        distributed: bool = False,
    ) -> None:
        check_formula(model, "a coupled fit", "train it in a loop of your own")
        self.model, (self.data, _, self.labels) = model, aligned_tables(data, model.shape, model.labels)
        self.graphs = graphs_by_mode(model, graphs)
        self.tables: dict[str, TableProblem] = {}
        self.weights: dict[str, float] = {}
        for name, own_loss in losses_by_table(model, loss).items():
            if traits_of(own_loss).competing:
                raise ValueError("coupled tables cannot have a SoftmaxLoss; use ImplicitLoss for clicks")
            if traits_of(own_loss).absent_counts:
                raise ValueError('coupled tables cannot have absent="zero"; list the zeros of that table')
            part, options = self.sharing.part(name), dict(settings.get(name, {}))
            self.weights[name] = check_number(options.pop("weight", 1.0), "weight", positive=True)
            entries, own_graphs = (
                with_shape(self.data[name], part.shape),
                self.sharing.owned(name, self.graphs),
            )
            table = TableProblem(
                part, entries, own_loss, graphs=own_graphs, distributed=distributed, **options
            )
            if table.penalty.context:
                raise ValueError("context pins the scale of a mode, which coupled tables share; leave it out")
            self.tables[name], table.order = table, len(model.shape[name])
        self.loss = TableLosses({name: table.loss for name, table in self.tables.items()})
        self.side, self.regressed = {}, False
        self.draws = Draws()

    @property
    def sharing(self) -> Sharing:
        return Sharing(self.model)

    @property
    def parts(self) -> Sequence[Problem]:
        return list(self.tables.values())

    @property
    def entries(self) -> Entries:
        """The first table's, for the dtype, the device and the ranks that all have."""
        return next(iter(self.tables.values())).entries

    @property
    def ridge(self) -> float:
        return next(iter(self.tables.values())).ridge

    @property
    def autograd_reason(self) -> str | None:
        return autograd_reason(self.model, self.loss)

    @property
    def has_kinks(self) -> bool:
        return any(table.has_kinks for table in self.tables.values())

    @property
    def divisor(self) -> int:
        return sum(table.entries.count for table in self.tables.values())

    def value(self) -> Tensor:
        parts = [self.weights[name] * table.divisor * table.value() for name, table in self.tables.items()]
        return torch.stack(parts).sum() / self.divisor

    def rows(self, mode: int) -> RowSystems:
        """On the scale of the first table that has the mode, as its graph's strength is."""
        places = self.sharing.places(mode)
        systems, weights = (
            [self.tables[t].rows(n) for t, n in places.items()],
            [self.weights[t] for t in places],
        )
        return _SummedRows(mode, systems, [weight / weights[0] for weight in weights])

    def balance(self) -> None:
        """No penalty of coupled tables depends on where the scale is, so it goes to each table's own mode."""
        if not all(parameter.requires_grad for parameter in self.model.parameters()):
            return
        sharing = self.sharing
        for mode, factor in enumerate(self.model.factors):
            if mode not in sharing.carriers.values():
                scales = (math.sqrt(len(factor)) / factor.norm(dim=0, dtype=widest(factor))).to(factor.dtype)
                sharing.move_scale(mode, scales.where(scales.isfinite(), 1))

    def variant(self, model: Any = None, **parts: Any) -> "CoupledProblem":
        """The same problem, perhaps over a copy of the model."""
        assert not parts
        variant = copy.copy(self)
        variant.model, variant.weights = model or self.model, dict(self.weights)
        variant.tables = {
            name: table.variant(variant.sharing.part(name)) for name, table in self.tables.items()
        }
        return variant

    def settings(self) -> dict[str, Any]:
        tables = {
            name: {**each.settings(), "weight": self.weights[name]} for name, each in self.tables.items()
        }
        return {"ridge": self.ridge, "tables": tables}

    def graph_squares(self, mode: int) -> GraphSquares:
        name, place = self.sharing.owner(mode)
        return self.tables[name].graph_squares(place)

    def graph_weights(self, mode: int) -> Tensor:
        return self.model.graph_weights[str(mode)]

    @property
    def graph_strengths(self) -> dict[int, float]:
        owners = {mode: self.sharing.owner(mode) for mode in self.graphs}
        return {mode: self.tables[name].graph_strengths[place] for mode, (name, place) in owners.items()}


class _SummedRows(RowSystems):
    def __init__(self, mode: int, parts: Sequence[RowSystems], weights: Sequence[float]) -> None:
        self.block, self._parts, self._weights = copy.copy(parts[0].block), parts, weights
        self.block.mode, self.shards, self.kernels = mode, parts[0].shards, parts[0].kernels
        self._shares = []  # so that `improve` solves exactly
        self.link, self.kinks = (
            sum(terms[1:], terms[0]) if terms else None
            for terms in (
                [weight * part.link for part, weight in zip(parts, weights) if part.link is not None],
                [weight * part.kinks for part, weight in zip(parts, weights) if part.kinks is not None],
            )
        )

    def systems(self, *, scattered: bool) -> Iterator[tuple[slice, Tensor, Tensor]]:
        parts = (part.systems(scattered=scattered) for part in self._parts)
        for (rows, gram, gradient), *others in zip(*parts):  # one rank gives all the same ranges
            for (_, other_gram, other_gradient), weight in zip(others, self._weights[1:]):
                gram.add_(other_gram, alpha=weight)
                gradient.add_(other_gradient, alpha=weight)
            yield rows, gram, gradient


def by_table(model: CoupledCP, given: Any, default: Any) -> dict[str, Any]:
    """An option for each table, from one value for all or from a mapping for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(model.shape, given)
    named = {Sharing(model).table(name): each for name, each in given.items()}
    return dict.fromkeys(model.shape, default) | named


def losses_by_table(model: CoupledCP, loss: Any) -> dict[str, nn.Module]:
    losses = by_table(model, tables_of(loss) or loss, None)
    return {name: model.default_loss() if each is None else each for name, each in losses.items()}


def modes_of(model: CoupledCP, table: str, given: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """What is given for the modes that a table has, by their numbers in that table."""
    sharing = Sharing(model)
    members, numbered = sharing.members[table], {sharing.mode(k): each for k, each in (given or {}).items()}
    return {members.index(mode): each for mode, each in numbered.items() if mode in members}


def graphs_by_mode(model: CoupledCP, graphs: Mapping[Any, Graph] | None) -> dict[int, Graph]:
    """By number. The model gets the parameters that they need."""
    if graphs is not None and not isinstance(graphs, Mapping):
        raise TypeError(f"graphs must map modes to graphs, got {type(graphs).__name__}")
    sharing = Sharing(model)
    numbered = {sharing.mode(key): graph for key, graph in (graphs or {}).items()}
    if lacking := [model.modes[mode] for mode in sharing.graph_modes if mode not in numbered]:
        raise ValueError(f"the model has graphs for the modes {lacking}; pass them as graphs=")
    sharing.expect_graphs(numbered)
    return dict(sorted(numbered.items()))


def with_shape(data: Observations, shape: tuple[int, ...]) -> Observations:
    """The entries with an index of 0 in a last mode of size 1, if the shape has one more."""
    if len(shape) == len(data.shape):
        return data
    longer = copy.copy(data)
    longer.indices, longer.shape, longer.labels = torch.nn.functional.pad(data.indices, (0, 1)), shape, None
    return longer
