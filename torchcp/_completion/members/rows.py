"""The members that model a table's rows, and so can fill new ones too."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ..learned.similar import SimilarRows
from ..predictors import Table
from ..units import along
from .base import Known, Member
from .fields import trusted

_FEWEST_ROWS, _MOST_COLUMNS = 50, 300
_FIRST_STEPS = 20


class RowMember(Member):
    """A member that also fills rows which it has never seen."""

    @abstractmethod
    def fills(self, rows: Tensor) -> Tensor:
        """A value for every gap of some rows, in float64 and the data's units."""

    def predictor(self, known: Known) -> Table:
        return _as_table(self.fills(rows_of(known)), known)


class Similar(RowMember):
    """Each stage trains the attention over similar rows, and then fills those rows' own gaps better."""

    name, learned = "similar rows", True

    def __init__(self, model: SimilarRows) -> None:
        self._model = model

    @classmethod
    def fit(cls, known: Known) -> Iterator["Similar"]:
        context, shape = known.context, known.data.shape
        if len(shape) > 2 or context.strata != 1 or context.coding.mode != 1 or known.spared is None:
            return
        if shape[0] < _FEWEST_ROWS or not 1 < shape[1] <= _MOST_COLUMNS:
            return
        context.bar.set_description("learning which rows are alike")
        spared = torch.zeros(shape, dtype=torch.bool, device=known.spared.device)
        spared[known.spared.unbind(1)] = True
        random = torch.Generator(spared.device).manual_seed(context.seed())
        model = SimilarRows(rows_of(known), context.coding.variables)
        for stage in itertools.count():
            model = model.trained(_FIRST_STEPS * 2**stage, spared, random).refreshed()
            yield cls(model)

    def refit(self, known: Known) -> "Similar":
        return Similar(self._model.given(rows_of(known), afresh=known.held is not None).refreshed())

    def fills(self, rows: Tensor) -> Tensor:
        return self._model.fills(rows)

    def predictor(self, known: Known) -> Table:
        return _as_table(self._model.own_fills(rows_of(known)), known)


def rows_of(known: Known) -> Tensor:
    """A matrix in float64 and its own units, with NaN in its gaps."""
    centres, scales = _units(known)
    return centres + scales * trusted(known)


def _as_table(rows: Tensor, known: Known) -> Table:
    centres, scales = _units(known)
    return Table(((rows - centres) / scales).float(), known.context.units)


def _units(known: Known) -> list[Tensor]:
    units = known.context.units
    return [along(each, units.mode or 0, 2) for each in (units.centres, units.scales)]
