"""Several CP models that share factors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.arguments import check_count, check_number, check_shape
from .._base.memory import check_memory
from .._base.records import Record
from ..data._coupling import aligned_tables
from ..data._labels import Labels
from ..data._observations import Observations
from ..losses._squared import WeightedLSLoss
from ._constraints import Nonnegative, checked_nonnegative
from ._cp import CP
from ._fitted_loss import loss_note, note_loss
from ._parts import clip_to_bounds, is_bounded
from ._plain import Factorised
from ._sharing import Sharing


class CoupledCP(Factorised):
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

    Examples:
        >>> model = CoupledCP({"main": {"site": 5, "day": 4, "hour": 3}, "about": {"site": 5, "trait": 2}}, 2)
        >>> model["about"].shape, model["about"].factors[0] is model["main"].factors[0]
        ((5, 2), True)
    """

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
        sharing = Sharing(self)
        self.importance = {
            sharing.table(name): check_number(each, "importance", positive=True)
            for name, each in (importance or {}).items()
        }
        self.labels: Labels | None = None
        like, lengths = torch.empty(0, device=device, dtype=dtype), list(sizes.values())
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
        lengths += [1 for carrier in sharing.carriers.values() if carrier >= len(self.modes)]
        check_memory((sum(lengths), self.rank), like.itemsize, like.device, "lower the rank")
        self.factors = nn.ParameterList(like.new_empty(length, self.rank) for length in lengths)
        self.graph_weights = nn.ParameterDict()
        sharing.expect_graphs(graph_modes)
        if not like.is_meta:
            self.reset_parameters()

    @classmethod
    def for_data(cls, data: Mapping[str, Observations], rank: int, **options: Any) -> Self:
        """A model for tables whose modes have names, with a slice for each label that any of them has."""
        return cls(aligned_tables(data).shape, rank, **options)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw factors from torch's generator, so that entries are about 0.1 in size."""
        carriers = Sharing(self).carriers.values()
        for mode, factor in enumerate(self.factors):
            factor.normal_(std=0.1 / self.rank**0.5 if mode in carriers else 1.0)
            if is_bounded(self, mode):
                factor.abs_()
        for weights in self.graph_weights.values():
            weights.fill_(1)

    def __getitem__(self, table: str) -> CP:
        """The model of one table. It holds this model's own parameters, so training it trains these."""
        sharing = Sharing(self)
        members, order = sharing.members[sharing.table(table)], len(self.shape[table])
        model = sharing.plain_part(table)
        if len(members) > order:
            model.factors = _WeightedFactors(model.factors, self.factors[members[-1]])
        if self.labels is not None:
            model.labels = Labels([self.labels[name] for name in self.shape[table]], self.shape[table])
        note = loss_note(self)
        if note is not None:
            loss = note["loss"]
            note_loss(model, loss["tables"][table] if loss and "tables" in loss else loss)
        return model

    def table_models(self) -> dict[str, CP]:
        return {name: self[name] for name in self.shape}

    def labelled_sizes(self) -> list[int]:
        return [len(factor) for factor in self.factors[: len(self.modes)]]

    def forward(self, indices: Mapping[str, Any]) -> dict[str, Tensor]:
        """For some tables, the entries at zero-based coordinates: (..., N) -> (...)."""
        if not isinstance(indices, Mapping):
            raise TypeError(f"give indices by table, as in model({{{next(iter(self.shape))!r}: indices}})")
        return {name: self[name](each) for name, each in indices.items()}

    def project_(self) -> Self:
        """Clip what must not be negative, as `CP.project_` does."""
        clip_to_bounds(self)
        return self

    def default_loss(self) -> nn.Module:
        """The loss that `Objective` and `fit` use for every table when they are given none."""
        return WeightedLSLoss()

    def describe(self) -> Record:
        """The model's kind and constructor arguments as plain data, for `from_description`."""
        bounded = self.nonnegative
        return {
            "kind": "CoupledCP",
            "shape": {name: dict(modes) for name, modes in self.shape.items()},
            "rank": self.rank,
            "nonnegative": list(bounded) if isinstance(bounded, tuple) else bounded,
            "importance": dict(self.importance),
            "graph_modes": [self.modes[mode] for mode in Sharing(self).graph_modes],
            "mu": self.mu,
        }

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"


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
