"""A slice from the known slices around it, under the covariances that predict known slices best."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .spaces import Reach, Space

_GROUP = 32  # a node and its neighbours
_NUGGETS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # a slice's own variance, over the shared one
_JUDGES, _COLUMNS = 256, 512  # the most slices that are left out in turn, and the most numbers of each
_AVERAGED = 4
_SURE = 2.0  # standard errors
_AT_ONCE = 1024  # groups


class Choice(NamedTuple):
    space: Space
    reach: Reach
    nugget: float


class Stencil(NamedTuple):
    """For each of some nodes, the others that predict it, and their weights."""

    others: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Kriging:
    """Simple kriging around the mean of the known slices. Several choices are averaged, the best first.

    Attributes:
        informs: Whether it is clearly better than that mean.
    """

    choices: list[Choice]
    informs: bool

    @classmethod
    def chosen(
        cls, spaces: Sequence[Space], rows: Tensor, measured: Tensor, design: Tensor | None = None
    ) -> "Kriging":
        """By the mean absolute error of slices that are left out in turn.

        Args:
            rows: A row of numbers for each slice, without gaps.
            measured: Which of them are measurements, and so may judge. Slices without any are unknown.
            design: For the rows of a factor, what turns them into cells. Then `measured` has one column.
        """
        known = measured.any(1)
        judges = spread_over(known.nonzero()[:, 0], _JUDGES)
        counted = measured[judges]
        if design is None:
            columns = spread_over(torch.arange(rows.shape[1], device=rows.device), _COLUMNS)
            rows, counted = rows[:, columns], counted[:, columns]
        rows = (rows - rows[known].mean(0)).where(known[:, None], 0)
        unit = (rows[judges] if design is None else rows[judges] @ design).abs().max()

        def cells(nodes: Tensor) -> Tensor:
            return ((rows[nodes] if design is None else rows[nodes] @ design) / unit).nan_to_num().float()

        own, choices, errors = cells(judges), [], []
        for space in spaces:
            groups = space.around(judges, _GROUP, known)
            covariance, theirs = space.covariances(groups), cells(groups[:, 1:])
            for reach in space.reaches:
                weights = _weights(covariance(reach), groups, known, _NUGGETS)
                errors.append(((weights @ theirs - own[:, None]).abs() * counted[:, None]).sum(2))
                choices += [Choice(space, reach, nugget) for nugget in _NUGGETS]
        by_slice = torch.cat(errors, dim=1)
        best = by_slice.sum(0).argsort(stable=True)[:_AVERAGED]
        gains = (own.abs() * counted).sum(1) - by_slice[:, best[0]]
        informs = len(judges) > 2 and bool(gains.mean() > _SURE * gains.std() / len(gains) ** 0.5)
        return cls([choices[place] for place in best.tolist()], informs)

    def __call__(self, rows: Tensor, known: Tensor, nodes: Tensor) -> Tensor:
        """The rows of some nodes, each from the known rows but its own."""
        return weighted_rows(rows, known, self.stencils(known, nodes))

    def stencils(self, known: Tensor, nodes: Tensor) -> Iterator[Stencil]:
        """For some of the nodes at a time. They hold for any rows."""
        spaces = dict.fromkeys(choice.space for choice in self.choices)
        for part in nodes.split(_AT_ONCE):
            groups = {space: space.around(part, _GROUP, known) for space in spaces}
            weights = [self._summed_weights(s, s.covariances(own), own, known) for s, own in groups.items()]
            others = torch.cat([own[:, 1:] for own in groups.values()], dim=1)
            yield Stencil(others, torch.cat(weights, dim=1) / len(self.choices))

    def _summed_weights(
        self, space: Space, covariance: Callable[[Reach], Tensor], groups: Tensor, known: Tensor
    ) -> Tensor:
        own = [choice for choice in self.choices if choice.space is space]
        return torch.cat([_weights(covariance(c.reach), groups, known, [c.nugget]) for c in own], 1).sum(1)


def weighted_rows(rows: Tensor, known: Tensor, stencils: Iterable[Stencil]) -> Tensor:
    """The rows of the stencils' nodes."""
    mean = rows[known].mean(0)
    centred, parts = (rows - mean).where(known[:, None], 0), []
    for stencil in stencils:
        parts.append(mean.repeat(len(stencil.others), 1))
        for others, weight in zip(stencil.others.T, stencil.weights.to(centred).T):
            parts[-1].addcmul_(centred[others], weight[:, None])
    return torch.cat(parts)


def _weights(covariances: Tensor, groups: Tensor, known: Tensor, nuggets: Sequence[float]) -> Tensor:
    """The weights of the other places of each group for its first: (B, nuggets, K - 1)."""
    usable = known[groups[:, 1:]] & (groups[:, 1:] >= 0)
    among = covariances[:, 1:, 1:] * (usable[:, :, None] & usable[:, None])
    target = covariances[:, 1:, :1] * usable[:, :, None]
    identity = torch.eye(among.shape[1], dtype=among.dtype, device=among.device)
    roots = (torch.linalg.cholesky_ex(among + nugget * identity).L for nugget in nuggets)
    return torch.stack([target.cholesky_solve(root)[..., 0] for root in roots], dim=1)


def spread_over(numbers: Tensor, most: int) -> Tensor:
    """At most so many, by the golden ratio, which falls in with no period."""
    shares = (torch.arange(len(numbers), dtype=torch.float32, device=numbers.device) * 0.618034) % 1
    return numbers[shares.argsort(stable=True)[:most]]


def sampled_design(factors: Sequence[Tensor], mode: int) -> Tensor:
    """The (R, columns) matrix that turns a CP model's rows of one mode into some cells of their slices."""
    random = torch.Generator("cpu").manual_seed(0)
    rows = [
        factor[torch.randint(len(factor), (_COLUMNS,), generator=random, device="cpu").to(factor.device)]
        for other, factor in enumerate(factors)
        if other != mode
    ]
    return torch.stack(rows).prod(0).T
