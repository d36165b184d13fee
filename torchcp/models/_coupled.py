"""Several CP models that share factors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base import check_count, check_memory, check_number, check_shape
from ..data import Labels, Observations, aligned_tables, mode_number
from ..losses import WeightedLSLoss
from ._cgtf import CGTF
from ._constraints import Nonnegative, checked_nonnegative
from ._cp import CP
from ._parts import is_bounded


class CoupledCP(nn.Module):
    """A CP model for each of several tensors or matrices, in which modes of one name share a factor.

    A table's units, and how much of each component it has, live in its last mode that no other table has.
    A table without such a mode gets a vector of weights for that.

    Args:
        shape: For each table's name, the names and sizes of its modes, in the order of its indices.
        rank: The number of components of all tables together.
        nonnegative: Keep all factors, or those of the named modes, at or above zero.
        importance: For some tables, how many times their own noise alone would have them count in `fit`.
        graph_modes: The modes that have a graph, as in `CGTF`. `fit` adds those of the graphs it is given.
        mu: As in `CGTF`, relative to the first table that has the graph's mode.

    Attributes:
        modes: The names of all modes, in the order in which they first occur.
        factors: One (I, R) matrix for each of them, and then the (1, R) weights of tables that need them.
        labels: The labels of `modes` over all tables that the model was fitted to, or None.

    Example:
        >>> model = CoupledCP({"main": {"site": 5, "day": 4, "hour": 3}, "about": {"site": 5, "trait": 2}}, 2)
        >>> model["about"].shape, model["about"].factors[0] is model["main"].factors[0]
        ((5, 2), True)
    """

    fit_settings = _blend = _slice_priors = None  # which only a single table's model has
    sparse: tuple[int, ...] = ()

    def __init__(
        self,
        shape: Mapping[str, Mapping[str, int]],
        rank: int,
        *,
        nonnegative: Nonnegative = False,
        importance: Mapping[str, float] | None = None,
        graph_modes: Sequence[str] = (),
        mu: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape, sizes = _checked_shapes(shape)
        self.rank, self.mu, self.modes = check_count(rank, "rank"), check_number(mu, "mu"), tuple(sizes)
        self.nonnegative = checked_nonnegative(nonnegative, len(self.modes), self.modes)
        self.importance = {
            self._table(name): check_number(each, "importance", positive=True)
            for name, each in (importance or {}).items()
        }
        self.labels: Labels | None = None
        like, lengths = torch.empty(0, device=device, dtype=dtype), list(sizes.values())
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
        # For each table the numbers of its factors, and that of the one which carries its scale.
        self._members = {name: list(map(self.modes.index, modes)) for name, modes in self.shape.items()}
        self._carriers: dict[str, int] = {}
        for name, members in self._members.items():
            own = [n for n in members if sum(n in others for others in self._members.values()) == 1]
            self._carriers[name] = own[-1] if own else len(lengths)
            if not own:
                members.append(len(lengths))
                lengths.append(1)
        check_memory((sum(lengths), self.rank), like.itemsize, like.device, "lower the rank")
        self.factors = nn.ParameterList(like.new_empty(length, self.rank) for length in lengths)
        self.graph_weights = nn.ParameterDict()
        self._expect_graphs(graph_modes)
        if not like.is_meta:
            self.reset_parameters()

    @classmethod
    def for_data(cls, data: Mapping[str, Observations], rank: int, **options: Any) -> Self:
        """A model for tables whose modes have names, with a slice for each label that any of them has."""
        return cls(aligned_tables(data).shape, rank, **options)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw factors from torch's generator, so that entries are about 0.1 in size."""
        for mode, factor in enumerate(self.factors):
            factor.normal_(std=0.1 / self.rank**0.5 if mode in self._carriers.values() else 1.0)
            if is_bounded(self, mode):
                factor.abs_()
        for weights in self.graph_weights.values():
            weights.fill_(1)

    def __getitem__(self, table: str) -> CP:
        """The model of one table. It holds this model's own parameters, so training it trains these."""
        members, order = self._members[self._table(table)], len(self.shape[table])
        model = self._over(members[:order], {})
        if len(members) > order:
            model.factors = _WeightedFactors(model.factors, self.factors[members[-1]])
        if self.labels is not None:
            model.labels = Labels([self.labels[name] for name in self.shape[table]], self.shape[table])
        return model

    def forward(self, indices: Mapping[str, Any]) -> dict[str, Tensor]:
        """For some tables, the entries at zero-based coordinates: (..., N) -> (...)."""
        if not isinstance(indices, Mapping):
            raise TypeError(f"give indices by table, as in model({{{next(iter(self.shape))!r}: indices}})")
        return {name: self[name](each) for name, each in indices.items()}

    @torch.no_grad()
    def project_(self) -> Self:
        """Clip the parameters that must not be negative. Call it after each step of a PyTorch optimizer."""
        for parameter in self._bounded_parameters():
            if parameter.requires_grad:
                parameter.clamp_(min=0)
        return self

    def default_loss(self) -> nn.Module:
        """The loss that `Objective` and `fit` use for every table when they are given none."""
        return WeightedLSLoss()

    def describe(self) -> dict[str, Any]:
        """The model's kind and constructor arguments as plain data, for `from_description`."""
        bounded = self.nonnegative
        return {
            "kind": "CoupledCP",
            "shape": {name: dict(modes) for name, modes in self.shape.items()},
            "rank": self.rank,
            "nonnegative": list(bounded) if isinstance(bounded, tuple) else bounded,
            "importance": dict(self.importance),
            "graph_modes": [self.modes[mode] for mode in self._graph_modes],
            "mu": self.mu,
        }

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"

    def _table(self, name: str) -> str:
        if name not in self.shape:
            raise ValueError(f"there is no table {name!r}; the tables are {list(self.shape)}")
        return name

    def _mode(self, key: int | str) -> int:
        return mode_number(key, len(self.modes), self.modes)

    def _owner(self, mode: int) -> str:
        """The first table that has a mode, to which its graph belongs."""
        return next(name for name, members in self._members.items() if mode in members)

    @property
    def _graph_modes(self) -> list[int]:
        return sorted(map(int, self.graph_weights))

    def _expect_graphs(self, modes: Collection[int | str]) -> None:
        if missing := set(map(self._mode, modes)) - set(self._graph_modes):
            weights = {str(mode): self.factors[0].new_ones(self.rank) for mode in missing}
            self.graph_weights = nn.ParameterDict(weights | dict(self.graph_weights))  # which sorts them

    def _part(self, table: str) -> CP:
        """The model of a table as solvers see it: with its graphs, and any weights as a mode of size 1."""
        members = self._members[table]
        owned = [mode for mode in self._graph_modes if self._owner(mode) == table]
        return self._over(members, {members.index(mode): self.graph_weights[str(mode)] for mode in owned})

    def _over(self, members: list[int], graph_weights: dict[int, Tensor]) -> CP:
        shape = [len(self.factors[mode]) for mode in members]
        if graph_weights:
            model: CP = CGTF(shape, self.rank, graph_modes=list(graph_weights), mu=self.mu, device="meta")
            model.graph_weights = nn.ParameterDict({str(mode): d for mode, d in graph_weights.items()})
        else:
            model = CP(shape, self.rank, device="meta")
        model.factors = nn.ParameterList(self.factors[mode] for mode in members)
        bounded = [place for place, mode in enumerate(members) if is_bounded(self, mode)]
        model.nonnegative = checked_nonnegative(bounded, len(members))
        return model

    def _bounded_parameters(self) -> list[Tensor]:
        factors = [factor for mode, factor in enumerate(self.factors) if is_bounded(self, mode)]
        return [*factors, *self.graph_weights.values()]

    def _move_scale(self, mode: int, scales: Tensor) -> None:
        """Multiply the columns of a factor, and divide those that carry the scale of its tables."""
        self.factors[mode].detach().mul_(scales)
        if str(mode) in self.graph_weights:
            self.graph_weights[str(mode)].detach().div_(scales.square())
        for name, carrier in self._carriers.items():
            if mode in self._members[name]:
                self.factors[carrier].detach().div_(scales)
                if str(carrier) in self.graph_weights:
                    self.graph_weights[str(carrier)].detach().mul_(scales.square())

    def _zeroed(self, device: torch.device | str | None) -> Self:
        self._apply(lambda meta: torch.zeros(meta.shape, dtype=meta.dtype, device=device))
        return self


class _WeightedFactors(nn.ParameterList):
    """Factors of which the last is read with its columns weighted."""

    def __init__(self, factors: Iterable[Tensor], weights: Tensor) -> None:
        super().__init__(factors)
        self.weights = weights

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        factor = super().__getitem__(index)
        return factor * self.weights if index % len(self) == len(self) - 1 else factor


def _checked_shapes(shapes: Any) -> tuple[dict[str, dict[str, int]], dict[str, int]]:
    """The shapes as plain data, and the size of each mode."""
    tables = isinstance(shapes, Mapping) and all(isinstance(modes, Mapping) for modes in shapes.values())
    if not (tables and shapes and all(isinstance(key, str) for t in shapes for key in (t, *shapes[t]))):
        raise TypeError(
            "shape must give each table's modes by name, as in "
            f'{{"main": {{"site": 50, "day": 30}}, "about": {{"site": 50, "trait": 15}}}}, got {shapes!r}'
        )
    checked = {name: dict(zip(modes, check_shape(modes.values()))) for name, modes in shapes.items()}
    sizes: dict[str, int] = {}
    for name, modes in checked.items():
        for mode, size in modes.items():
            if sizes.setdefault(mode, size) != size:
                raise ValueError(
                    f"mode {mode!r} has size {size} in table {name!r} and {sizes[mode]} before; "
                    "give it one size, or two names"
                )
    return checked, sizes
