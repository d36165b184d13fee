"""For each kind of value, the way to the real numbers that members see, and back.

A value becomes `width` codes. The members predict each code's mean, so for a category they give
probabilities. All methods take Q cells at once: codes of shape (Q, width), and each cell's column.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

_MOST_CODES = 32


@dataclass(frozen=True)
class Number:
    """A real number, which is its own code."""

    discrete: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return 1

    def encoded(self, values: Tensor) -> Tensor:
        return values[:, None]

    def decoded(self, codes: Tensor, columns: Tensor) -> Tensor:
        return codes[..., 0]

    def misses(self, fills: Tensor, truth: Tensor) -> Tensor:
        return fills - truth

    def nearest(self, values: Tensor, columns: Tensor) -> Tensor:
        """The nearest values that a form of one code has."""
        return values

    def ends(self, codes: Tensor, columns: Tensor, halves: Tensor, level: float) -> Tensor:
        """An interval of shape (2, Q), given the half widths of the codes' own."""
        return self.decoded(torch.stack([codes - halves, codes + halves]), columns)

    def drawn(self, codes: Tensor, columns: Tensor, errors: Tensor, shares: Tensor) -> Tensor:
        """Draws of shape (draws, Q), given as many of the codes' errors and of uniform numbers."""
        return self.decoded(codes + errors, columns)


@dataclass(frozen=True)
class Whole(Number):
    def decoded(self, codes: Tensor, columns: Tensor) -> Tensor:
        return codes[..., 0].round()

    def nearest(self, values: Tensor, columns: Tensor) -> Tensor:
        return values.round()


@dataclass(frozen=True)
class Zeros(Number):
    """An amount that is often exactly 0, as it is taken to be up to its column's threshold."""

    thresholds: Tensor

    def decoded(self, codes: Tensor, columns: Tensor) -> Tensor:
        return codes[..., 0].where(codes[..., 0] > self.thresholds[columns], 0)


@dataclass(frozen=True)
class Angle(Number):
    """A direction from `origin` to one `turn` more. Its codes are its cosine and sine, each plus 1."""

    origin: float
    turn: float

    @property
    def width(self) -> int:
        return 2

    def encoded(self, values: Tensor) -> Tensor:
        radians = values * (2 * math.pi / self.turn)
        return 1 + torch.stack([radians.cos(), radians.sin()], 1)

    def decoded(self, codes: Tensor, columns: Tensor) -> Tensor:
        angles = torch.atan2(codes[..., 1] - 1, codes[..., 0] - 1) * (self.turn / (2 * math.pi))
        return (angles - self.origin) % self.turn + self.origin

    def misses(self, fills: Tensor, truth: Tensor) -> Tensor:
        return (fills - truth + self.turn / 2) % self.turn - self.turn / 2

    def ends(self, codes: Tensor, columns: Tensor, halves: Tensor, level: float) -> Tensor:
        """They are not wrapped, so that the lower end stays below the upper one."""
        half = (halves.norm(dim=1) / (codes - 1).norm(dim=1)).nan_to_num(math.inf).clamp(max=level * math.pi)
        half, centre = half * (self.turn / (2 * math.pi)), self.decoded(codes, columns)
        return torch.stack([centre - half, centre + half])


class _Discrete(Number):
    """One of some levels. Its fill is the likeliest, and its interval and draws follow the probabilities."""

    discrete: ClassVar[bool] = True

    def decoded(self, codes: Tensor, columns: Tensor) -> Tensor:
        levels, chances = self._distribution(codes, columns)
        return levels.gather(1, chances.argmax(1, keepdim=True))[:, 0]

    def misses(self, fills: Tensor, truth: Tensor) -> Tensor:
        return (fills != truth).to(fills.dtype)

    def ends(self, codes: Tensor, columns: Tensor, halves: Tensor, level: float) -> Tensor:
        shares = codes.new_tensor([[(1 - level) / 2], [(1 + level) / 2]]).expand(-1, len(codes))
        return self.drawn(codes, columns, halves, shares)

    def drawn(self, codes: Tensor, columns: Tensor, errors: Tensor, shares: Tensor) -> Tensor:
        levels, chances = self._distribution(codes, columns)
        places = torch.searchsorted(chances.cumsum(1), shares.T.contiguous(), right=True)
        return levels.gather(1, places.clamp(max=levels.shape[1] - 1)).T

    def _distribution(self, codes: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's levels in ascending order, and their probabilities."""
        raise NotImplementedError


@dataclass(frozen=True)
class TwoValued(_Discrete):
    """It is its own code. `levels` has the lower and the higher value of each column."""

    levels: Tensor

    def nearest(self, values: Tensor, columns: Tensor) -> Tensor:
        return self.decoded(values[:, None], columns)

    def _distribution(self, codes: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        levels = self.levels[columns]
        higher = ((codes - levels[:, :1]) / levels.diff(dim=1)).nan_to_num(0).clamp(0, 1)
        return levels, torch.cat([1 - higher, higher], 1)


@dataclass(frozen=True)
class Category(_Discrete):
    """Each of the ascending `levels` has a row of 0 and 1 in the `book`.

    Up to 32 levels each have a code of their own. More get random rows, so that the cost stays the same.
    """

    levels: Tensor
    book: Tensor

    @classmethod
    def of(cls, values: Tensor, most: int = _MOST_CODES) -> "Category":
        """With at most so many codes."""
        levels, most = values.double().unique(), min(most, _MOST_CODES)
        if len(levels) <= most:
            return cls(levels, torch.eye(len(levels), dtype=levels.dtype, device=levels.device))
        random = torch.Generator().manual_seed(0)
        draws = torch.rand(len(levels), most, generator=random, dtype=levels.dtype, device="cpu")
        return cls(levels, (draws.argsort(1) % 2).to(levels))

    @property
    def width(self) -> int:
        return self.book.shape[1]

    def encoded(self, values: Tensor) -> Tensor:
        """NaN for a value that is none of the levels."""
        places = torch.searchsorted(self.levels, values.contiguous()).clamp(max=len(self.levels) - 1)
        return self.book[places].where((self.levels[places] == values)[:, None], torch.nan)

    def _distribution(self, codes: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.levels) > self.width:  # a row that agrees half as well as the best may do so by chance
            codes = (codes - 0.5) @ (self.book - 0.5).T
            codes = codes - codes.amax(1, keepdim=True) / 2
        chances = codes.clamp(min=0) + 1e-12
        return self.levels.expand(len(codes), -1), chances / chances.sum(1, keepdim=True)
