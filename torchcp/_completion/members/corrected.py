"""The field, corrected by a network that has learned from the field's errors on known cells."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._layer.neighbours import neighbours
from ..field.field import Field
from ..learned.correction import Correction
from ..learned.surroundings import Inputs, Surroundings
from ..places import has_entries
from ..predictors import Table
from .base import Known, Member
from .fields import Kriged, table_of

_FEWEST_ENTRIES = 5000  # with fewer, a network learns nothing that the field does not know
_STAGES = (1, 3, 8, 20, 50)  # solves so far
_FEWEST_EXAMPLES = 12_000  # for a stage after the first solve
_LARGE = 2**17  # entries; a smaller array gets fewer solves, which each hide twice as much
_MOST_EXAMPLES = (40_000, 2**19)  # after which a small and a large array get no further stage
_FOLDS = 10
_LONGEST_EMBEDDED = 64  # of an ordered mode


class Corrected(Member):
    """Each stage hides more cells in the shapes of the gaps, and solves the field again without them.

    That field also learns its covariance anew. Under the old one, which has seen the hidden cells, the
    errors would be too small, and the network would learn to trust it too far.
    """

    name, needs, learned = "corrected field", (Kriged,), True

    def __init__(self, surroundings: Surroundings, correction: Correction) -> None:
        self._surroundings, self._correction = surroundings, correction

    @classmethod
    def fit(cls, known: Known) -> Iterator["Corrected"]:
        field, context, shape = known.get(Kriged).model, known.context, known.data.shape
        if not context.ordered or len(known.data) < _FEWEST_ENTRIES:
            return
        if not (surroundings := Surroundings(field)).ordered:
            return
        context.bar.set_description("learning to correct the field")
        embedded = [
            n for n, size in enumerate(shape) if n not in surroundings.ordered or size <= _LONGEST_EMBEDDED
        ]
        examples, correction, large = list[tuple[Inputs, Tensor]](), None, len(known.data) >= _LARGE
        care = context.options.effort.care
        most, last = _MOST_EXAMPLES[large] * care, _STAGES[2 + large + (care > 1)]
        for solves, parts in zip(range(1, last + 1), _examples(known, field, surroundings, large)):
            examples += parts
            count = sum(len(errors) for _, errors in examples)
            if count >= most or (solves in _STAGES and count >= (_FEWEST_EXAMPLES if solves == 1 else 2)):
                inputs = Inputs(*map(torch.cat, zip(*(inputs for inputs, _ in examples))))
                examples = [(inputs, errors := torch.cat([errors for _, errors in examples]))]
                correction = correction or Correction(inputs, shape, embedded, field.setting.random)
                correction = correction.trained(inputs, errors, field.setting.random)
                yield cls(surroundings, correction)
            if count >= most:
                return

    def refit(self, known: Known) -> "Corrected":
        return self

    def predictor(self, known: Known) -> Table:
        field = known.get(Kriged).model
        mean, gaps = field.mean, (~field.known).nonzero()
        return table_of(mean.index_put(gaps.unbind(1), self._values(field, gaps)), known)

    def predict(self, known: Known, indices: Tensor) -> Tensor:
        field = known.get(Kriged).model
        if not all(has_entries(known.data, mode).all() for mode in field.setting.places.krigings):
            return super().predict(known, indices)
        return known.context.units.restored(indices, self._values(field, indices.long()))

    def _values(self, field: Field, cells: Tensor) -> Tensor:
        changes = torch.cat(
            [part.unit * self._correction(part) for part in self._surroundings.inputs(field, cells)]
        )
        return field.mean[cells.unbind(1)] + changes.nan_to_num(0, 0, 0)


def _examples(
    known: Known, field: Field, surroundings: Surroundings, large: bool
) -> Iterator[list[tuple[Inputs, Tensor]]]:
    """For one hidden tenth after another, its inputs and the field's errors, in parts."""
    context, truth = known.context, field.mean
    usable = field.known.clone()
    assert known.spared is not None
    usable[known.spared.unbind(1)] = False
    tenths = 1 if large else 2
    start = context.seed()
    for number in itertools.count(0, tenths):
        seed, first = start + number // _FOLDS * 100, number % _FOLDS
        kinds = torch.stack([context.hold_out(known.data, seed, first + each) for each in range(tenths)])
        cells = known.data.indices[(kinds >= 0).any(0)].long()
        shown = field.known.index_put(cells.unbind(1), field.known.new_zeros(()))
        lines = [neighbours(truth * shown, shown, mode, False).line for mode in surroundings.ordered]
        blind = field.without(field.known & ~shown, torch.stack(lines).mean(0))
        errors, parts = truth - blind.mean, surroundings.inputs(blind, cells[usable[cells.unbind(1)]])
        context.bar.update()
        yield [(inputs, errors[inputs.cells.unbind(1)]) for inputs in parts]
