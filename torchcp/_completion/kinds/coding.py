"""An array as its members see it: wider, where a value has more than one code."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._observations import Observations
from ..validation.gaps import GapKinds
from .forms import Number

_AT_ONCE = 2**14  # cells of a category, each of which has a probability for every level


@dataclass(frozen=True)
class Coding:
    """A value's first code stays in its cell. The others go to further slices at the end of `mode`.

    A list of codes has all the first ones in the order of their cells, and then the others form by form.

    Attributes:
        form_of: For each column, which is a slice of `mode`, the number of its form.
        firsts: For each column, the slice of its second code.
        variables: For each slice of the wider array, its column; or -1 for one that only informs the fills.
    """

    mode: int
    forms: list[Number]
    form_of: Tensor
    firsts: Tensor
    variables: Tensor

    @classmethod
    def of(cls, mode: int, forms: list[Number], form_of: Tensor, informing: int) -> "Coding":
        more = form_of.new_tensor([form.width - 1 for form in forms])[form_of]
        columns = torch.arange(len(form_of), device=form_of.device)
        variables = torch.cat([columns, columns.repeat_interleave(more), columns.new_full((informing,), -1)])
        return cls(mode, forms, form_of, len(form_of) + more.cumsum(0) - more, variables)

    @property
    def widens(self) -> bool:
        return len(self.variables) > len(self.form_of)

    @property
    def coded(self) -> Tensor:
        """For each slice of the wider array, whether it holds codes and not the values themselves."""
        return self.flags(lambda form: form.width > 1)[self.variables] | (self.variables < 0)

    def flags(self, test: Callable[[Number], bool]) -> Tensor:
        """For each column, whether its form passes a test."""
        return self.form_of.new_tensor(list(map(test, self.forms)), dtype=torch.bool)[self.form_of]

    def owners(self, cells: Tensor) -> Tensor:
        """For each code of some cells, the number of its cell."""
        more = (chosen.repeat_interleave(form.width - 1) for form, chosen in self._groups(cells))
        return torch.cat([torch.arange(len(cells), device=cells.device), *more])

    def expanded(self, cells: Tensor) -> Tensor:
        """For each code of some cells, its cell in the wider array."""
        parts = [cells]
        for form, chosen in self._groups(cells) if self.widens else ():
            further = torch.arange(form.width - 1, device=cells.device)
            parts.append(cells[chosen].repeat_interleave(len(further), 0))
            parts[-1][:, self.mode] = (self.firsts[cells[chosen, self.mode], None] + further).flatten()
        return torch.cat(parts) if self.widens else cells

    def encoded(self, data: Observations) -> Observations:
        """The entries' codes. A value that its form does not know gives NaN."""
        if not self.widens:
            return data
        wide, first, others = copy.copy(data), data.values.clone(), []
        for form, chosen in self._groups(data.indices):
            codes = form.encoded(data.values[chosen].double()).to(first.dtype)
            first[chosen] = codes[:, 0]
            others.append(codes[:, 1:].flatten())
        wide.shape = (*data.shape[: self.mode], len(self.variables), *data.shape[self.mode + 1 :])
        wide.indices, wide.values, wide.labels = (
            self.expanded(data.indices),
            torch.cat([first, *others]),
            None,
        )
        wide.weights = None if data.weights is None else data.weights[self.owners(data.indices)]
        return wide

    def decoded(self, cells: Tensor, codes: Tensor) -> Tensor:
        return self._mapped(cells, [codes], lambda form, _, columns, own: form.decoded(own, columns))

    def misses(self, cells: Tensor, fills: Tensor, truth: Tensor) -> Tensor:
        """The errors: the shorter way round for an angle, and for a category 1 if it is wrong."""
        return self._mapped(cells, [], lambda form, chosen, _: form.misses(fills[chosen], truth[chosen]))

    def nearest(self, cells: Tensor, values: Tensor) -> Tensor:
        """The nearest values that the cells' forms have."""
        return self._mapped(cells, [], lambda form, chosen, columns: form.nearest(values[chosen], columns))

    def ends(self, cells: Tensor, codes: Tensor, halves: Tensor, level: float) -> Tensor:
        return self._mapped(
            cells, [codes, halves], lambda form, _, columns, own, half: form.ends(own, columns, half, level)
        )

    def drawn(self, cells: Tensor, codes: Tensor, errors: Tensor, shares: Tensor) -> Tensor:
        def draw(form: Number, chosen: Tensor, columns: Tensor, own: Tensor, error: Tensor) -> Tensor:
            return form.drawn(own, columns, error, shares[:, chosen])

        return self._mapped(cells, [codes, errors], draw)

    def _groups(self, cells: Tensor) -> Iterator[tuple[Number, Tensor]]:
        forms = self.form_of[cells[:, self.mode]]
        return ((form, (forms == number).nonzero()[:, 0]) for number, form in enumerate(self.forms))

    def _mapped(self, cells: Tensor, lists: list[Tensor], function: Callable[..., Tensor]) -> Tensor:
        """Call a function with each form, its cells' numbers and columns, and its part of each list."""
        results, numbers, start = [], [], len(cells)
        for form, group in self._groups(cells):
            for chosen in group.split(_AT_ONCE):
                more, start = slice(start, end := start + len(chosen) * (form.width - 1)), end
                shape = len(chosen), form.width - 1
                parts = (
                    torch.cat([each[..., chosen, None], each[..., more].unflatten(-1, shape)], -1)
                    for each in lists
                )
                results.append(function(form, chosen, cells[chosen, self.mode], *parts))
                numbers.append(chosen)
        mapped = torch.cat(results, -1)
        return torch.empty_like(mapped).index_copy_(-1, torch.cat(numbers), mapped)


@dataclass(frozen=True)
class WideGapKinds(GapKinds):
    """Tells the kind of gap for the cells of a coding's wider array."""

    mode: int
    variables: Tensor

    def __call__(self, indices: Tensor) -> Tensor:
        narrow = indices.clone()
        narrow[:, self.mode] = self.variables[indices[:, self.mode]].clamp(min=0)
        return super().__call__(narrow)
