"""A small network that predicts a field's errors from the surroundings of each gap."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .stage import Stage, chosen, uniform, weights
from .surroundings import Inputs

_WIDTH = 64
_DROPOUT = 0.1
_RATE = 0.01
_STEP = 0.04  # the share of the way to another guess for an output of 1
_DECAY = 200.0  # over the root of the number of examples
_EPOCHS = 3
_MANY = 2**17  # examples, which do not overfit in the next number of epochs
_EPOCHS_FOR_MANY = 5
_FEWEST_STEPS = 40
_BATCHES = (128, 1024)


class Correction(nn.Module):
    """A plain and a gated layer, which shift the field's value and choose a step towards each other guess.

    Args:
        example: Inputs from which the features' units are taken.
        embedded: The modes whose slices each learn an embedding.
    """

    def __init__(
        self, example: Inputs, shape: Sequence[int], embedded: list[int], random: torch.Generator
    ) -> None:
        super().__init__()
        self._embedded = embedded
        self._centres = example.features.mean(0)
        self._scales = example.features.std(0, correction=0) + 0.1
        self._firsts = example.cells.new_tensor([0, *(shape[mode] for mode in embedded)]).cumsum(0)
        inputs = example.features.shape[1]
        outputs = 1 + example.moves.shape[1]
        zeros = example.features.new_zeros
        self.first = weights((2 * uniform(random, inputs, _WIDTH) - 1) / math.sqrt(inputs))
        self.second = weights((2 * uniform(random, _WIDTH, _WIDTH) - 1) / math.sqrt(_WIDTH))
        self.last = weights(zeros(_WIDTH, outputs))
        self.biases = weights(zeros(2 * _WIDTH + outputs))
        self.slices = weights(zeros(sum(shape[mode] for mode in embedded), _WIDTH))

    def forward(self, inputs: Inputs, kept: Tensor | None = None) -> Tensor:
        """What to add to the field's values, in the inputs' units. Dropout leaves the `kept` hidden units."""
        first, second, last = self.biases.tensor_split([_WIDTH, 2 * _WIDTH])
        state = first.addmm((inputs.features - self._centres) / self._scales, self.first)
        for mode, start in zip(self._embedded, self._firsts):
            state = state + self.slices.index_select(0, inputs.cells[:, mode] + start)
        hidden = silu(state)
        if kept is not None:
            hidden = hidden * (kept / (1 - _DROPOUT))
        gates = silu(second.addmm(hidden, self.second))
        outputs = last.addmm(hidden.addcmul(state, gates), self.last)
        return outputs[:, 0] + _STEP * (outputs[:, 1:] * inputs.moves).sum(1)

    def trained(self, inputs: Inputs, errors: Tensor, random: torch.Generator) -> "Correction":
        """A copy that has learned from more examples: the truth minus the field, for each of the inputs."""
        count = len(errors)
        columns = errors / inputs.unit, inputs.unit / inputs.unit.mean(), *inputs
        size = min(max(round(4 * math.sqrt(count)), _BATCHES[0]), _BATCHES[1])

        def draw() -> tuple[Tensor, ...]:
            rows = chosen(random, count, size)
            return uniform(random, size, _WIDTH) >= _DROPOUT, *(
                each.index_select(0, rows) for each in columns
            )

        steps = max((_EPOCHS if count < _MANY else _EPOCHS_FOR_MANY) * count // size, _FEWEST_STEPS)
        decays = {name: _DECAY / math.sqrt(count) for name, _ in self.named_parameters()}
        return Stage(self, steps, draw, _cost, _RATE, decays, ("first", "second")).result()


def _cost(network: Correction, kept: Tensor, targets: Tensor, counts: Tensor, *inputs: Tensor) -> Tensor:
    return (network(Inputs(*inputs), kept) - targets).square() @ counts / (2 * len(targets))
