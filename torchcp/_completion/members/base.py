"""What a member of a completion must offer, and what it is given."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Self, TypeVar

import torch
from torch import Tensor

from ..._training.hashes import subset
from ..._training.progress import Bar
from ...data._columns import Tracks
from ...data._observations import Observations
from ..field.timed import Timeline
from ..kinds.coding import Coding
from ..options import Options
from ..predictors import Predictor
from ..units import Units
from ..validation.gaps import Survey
from ..validation.shaped import held_like_gaps

M = TypeVar("M", bound="Member")


@dataclass(frozen=True)
class Context:
    """What all members of one completion share.

    Attributes:
        values, survey: The surveys of the user's array, and of the array of codes that members see.
        ordered: The modes that were named as ordered, or that the survey found to be so.
        time: Where the slices of an ordered mode lie in time, if its labels tell.
        tracks: The id of each row of a table, if it has some.
        strata: The mode whose slices differ so much that each should have its own weights, as columns do.
        measured: How many entries are measurements. The rest fill censored cells, and are never held out.
        samples: If the rows are arrays that were flattened, those arrays with a first fill.
    """

    options: Options
    values: Survey
    survey: Survey
    ordered: set[int]
    time: Timeline | None
    tracks: Tracks | None
    coding: Coding
    strata: int | None
    measured: int
    units: Units
    random: torch.Generator
    bar: Bar
    samples: Tensor | None = None

    def seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.random, device="cpu"))

    def hold_out(self, codes: Observations, seed: int, fold: int, first: int | None = None) -> Tensor:
        """For each entry, the kind of gap that it is held out as, or -1. The codes of a value go together."""
        coding, values = self.coding, codes
        if coding.widens:
            values = subset(codes, codes.indices[:, coding.mode] < len(coding.form_of))
            values.shape = tuple(self.values.shape)
        kinds = held_like_gaps(values, self.values, self.units.mode, seed, fold, first)
        kinds = kinds[coding.owners(values.indices)] if coding.widens else kinds
        return torch.nn.functional.pad(kinds, (0, len(codes) - len(kinds)), value=-1)


@dataclass
class Known:
    """The entries that members may see, and the members that have been fitted to them so far.

    Attributes:
        held: The entries that will judge the members. A member may use them to choose its size, but must
            not learn from them. None if there are none, as when the members are refitted to all entries.
        spared: The cells that any fold holds out. A learned member may read them, but not train on them.
        major: In a refit, the names of the members that count so much that they should be precise.
        earlier: In the last refit, the members of the other folds.
    """

    data: Observations
    held: Observations | None
    context: Context
    major: Collection[str] = ()
    earlier: Collection["Member"] = ()
    spared: Tensor | None = None
    members: list["Member"] = field(default_factory=list)

    @functools.cached_property
    def standard(self) -> Observations:
        return self.context.units.standardised(self.data)

    def find(self, kind: type[M]) -> M | None:
        return next((member for member in self.members if type(member) is kind), None)

    def get(self, kind: type[M]) -> M:
        """A member that is sure to be there."""
        return next(member for member in self.members if type(member) is kind)


class Member(ABC):
    """One way to predict the missing entries.

    Attributes:
        name: The same in every fold, and no other member's.
        needs: The members that it builds on. It is left out where they are, and they are refitted with it.
        local: Whether it looks at a cell's neighbours, so that its errors grow with their distance.
        baseline: For a simple method, what reports call it. The completion is never worse than those.
        learned: Whether it is trained. Then `fit` yields it again after each stage of training, and is
            resumed only while held-out entries gain. It is trained in one fold, and refitted to the others.
        replaces: The name of a member whose place it takes, unless it is clearly worse than that.
        leads: Whether its factors become the completion's model, which a blend takes as its first part.
    """

    name: str
    needs: ClassVar[tuple[type["Member"], ...]] = ()
    local: bool = True
    baseline: str | None = None
    learned: ClassVar[bool] = False
    replaces: str | None = None
    leads: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, known: Known) -> Iterator[Self]:
        """The members of this class for the known entries: mostly one, and none if it does not suit them."""

    @abstractmethod
    def refit(self, known: Known) -> Self:
        """A new member that has gone on from this one to other entries of the same array."""

    @abstractmethod
    def predictor(self, known: Known) -> Predictor:
        """What is asked for values, and saved."""

    def predict(self, known: Known, indices: Tensor) -> Tensor:
        """The predictor's values. Override it where a few of them cost much less than the predictor."""
        return self.predictor(known)(indices)
