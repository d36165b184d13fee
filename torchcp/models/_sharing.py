"""Which tables of a coupled model share which factors."""

from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor, nn

from ..data._labels import mode_number
from ._cgtf import CGTF
from ._constraints import checked_nonnegative
from ._cp import CP
from ._parts import is_bounded, rescale


class Sharing:
    """A view of a `CoupledCP` as its tables' models. Modes are numbered as the model's factors.

    Attributes:
        members: For each table, the numbers of its factors. Its weights come last, if it has any.
        carriers: For each table, the number of the factor that carries its scale.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.carriers = model, dict[str, int]()
        self.members = {name: list(map(model.modes.index, modes)) for name, modes in model.shape.items()}
        factors = len(model.modes)
        for name, members in self.members.items():
            own = [mode for mode in members if len(self.places(mode)) == 1]
            self.carriers[name] = own[-1] if own else factors
            if not own:
                members.append(factors)
                factors += 1

    def table(self, name: str) -> str:
        """The name, checked."""
        if name not in self.members:
            raise ValueError(f"there is no table {name!r}; the tables are {list(self.members)}")
        return name

    def mode(self, key: int | str) -> int:
        return mode_number(key, len(self.model.modes), self.model.modes)

    def places(self, mode: int) -> dict[str, int]:
        """The tables that have a mode, and its number in each."""
        return {name: members.index(mode) for name, members in self.members.items() if mode in members}

    def owner(self, mode: int) -> tuple[str, int]:
        """The first of those places, to which the mode's graph belongs."""
        return next(iter(self.places(mode).items()))

    def owned(self, table: str, by_mode: Mapping[int, Any]) -> dict[int, Any]:
        """What is given for the modes that a table owns, by its own numbers for them."""
        owners = {self.owner(mode): each for mode, each in by_mode.items()}
        return {place: each for (name, place), each in owners.items() if name == table}

    @property
    def graph_modes(self) -> list[int]:
        return sorted(map(int, self.model.graph_weights))

    def expect_graphs(self, modes: Collection[int | str]) -> None:
        """Give the model the parameters that graphs over these modes need."""
        model = self.model
        if missing := set(map(self.mode, modes)) - set(self.graph_modes):
            weights = {str(mode): model.factors[0].new_ones(model.rank) for mode in missing}
            model.graph_weights = nn.ParameterDict(weights | dict(model.graph_weights))  # which sorts them

    def part(self, table: str) -> CP:
        """The model of a table as solvers see it: with its graphs, and any weights as a mode of size 1."""
        weights = {mode: self.model.graph_weights[str(mode)] for mode in self.graph_modes}
        return self._over(self.members[table], self.owned(table, weights))

    def plain_part(self, table: str) -> CP:
        """The model of a table without its graphs and weights."""
        return self._over(self.members[table][: len(self.model.shape[table])], {})

    def move_scale(self, mode: int, scales: Tensor) -> None:
        """Multiply the columns of a factor, and divide those that carry the scale of its tables."""
        rescale(self.model, mode, scales)
        for name in self.places(mode):
            rescale(self.model, self.carriers[name], 1 / scales)

    def _over(self, members: list[int], graph_weights: dict[int, Tensor]) -> CP:
        whole = self.model
        shape = [len(whole.factors[mode]) for mode in members]
        if graph_weights:
            model: CP = CGTF(shape, whole.rank, graph_modes=list(graph_weights), mu=whole.mu, device="meta")
            model.graph_weights = nn.ParameterDict({str(mode): d for mode, d in graph_weights.items()})
        else:
            model = CP(shape, whole.rank, device="meta")
        model.factors = nn.ParameterList(whole.factors[mode] for mode in members)
        bounded = [place for place, mode in enumerate(members) if is_bounded(whole, mode)]
        model.nonnegative = checked_nonnegative(bounded, len(members))
        return model
