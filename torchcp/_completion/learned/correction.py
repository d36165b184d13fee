"""A small network that predicts a field's errors from the surroundings of each gap."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import silu

from .surroundings import Inputs
from .training import Weights, chosen, trained, uniform

_WIDTH, _DROPOUT = 64, 0.1
_RATE = 0.01
_STEP = 0.04  # the share of the way to another guess for an output of 1
_DECAY = 200.0  # over the root of the number of examples
_EPOCHS, _LATER_EPOCHS, _MANY = 3, 5, 2**17  # the second for so many examples, which do not overfit
_FEWEST_STEPS, _BATCHES = 40, (128, 1024)


class Correction:
    """A plain and a gated layer, which shift the field's value and choose a step towards each other guess.

    Args:
        example: Inputs from which the features' units are taken.
        embedded: The modes whose slices each learn an embedding.
    """

    def __init__(
        self, example: Inputs, shape: Sequence[int], embedded: list[int], random: torch.Generator
    ) -> None:
        self._random, self._embedded, inputs = random, embedded, example.features.shape[1]
        self._centres, self._scales = example.features.mean(0), example.features.std(0, correction=0) + 0.1
        self._firsts = example.cells.new_tensor([0, *(shape[mode] for mode in embedded)]).cumsum(0)
        zeros = example.features.new_zeros
        self._weights = {
            "first": (2 * uniform(random, inputs, _WIDTH) - 1) / math.sqrt(inputs),
            "second": (2 * uniform(random, _WIDTH, _WIDTH) - 1) / math.sqrt(_WIDTH),
            "last": zeros(_WIDTH, 1 + example.moves.shape[1]),
            "biases": zeros(2 * _WIDTH + 1 + example.moves.shape[1]),
            "slices": zeros(sum(shape[mode] for mode in embedded), _WIDTH),
        }

    def __call__(self, inputs: Inputs) -> Tensor:
        """What to add to the field's values."""
        return inputs.unit * self._forward(self._weights, inputs, 0.0)

    def trained(self, inputs: Inputs, errors: Tensor) -> "Correction":
        """A copy that has learned from more examples: the truth minus the field, for each of the inputs."""
        targets, counts = errors / inputs.unit, inputs.unit / inputs.unit.mean()
        batch = min(max(round(4 * math.sqrt(len(errors))), _BATCHES[0]), _BATCHES[1])

        def loss(weights: Weights) -> Tensor:
            rows = chosen(self._random, len(errors), batch)
            guesses = self._forward(
                weights, Inputs(*(part.index_select(0, rows) for part in inputs)), _DROPOUT
            )
            return (guesses - targets[rows]).square() @ counts[rows] / (2 * batch)

        steps = max((_EPOCHS if len(errors) < _MANY else _LATER_EPOCHS) * len(errors) // batch, _FEWEST_STEPS)
        decays = dict.fromkeys(self._weights, _DECAY / math.sqrt(len(errors)))
        correction: Correction = copy.copy(self)
        correction._weights = trained(self._weights, loss, steps, _RATE, decays, ("first", "second"))
        return correction

    def _forward(self, weights: Weights, inputs: Inputs, dropout: float) -> Tensor:
        first, second, last = weights["biases"].tensor_split([_WIDTH, 2 * _WIDTH])
        state = first.addmm((inputs.features - self._centres) / self._scales, weights["first"])
        for mode, start in zip(self._embedded, self._firsts):
            state = state + weights["slices"].index_select(0, inputs.cells[:, mode] + start)
        hidden = silu(state)
        if dropout:
            hidden = hidden * ((uniform(self._random, *hidden.shape) >= dropout) / (1 - dropout))
        gates = silu(second.addmm(hidden, weights["second"]))
        outputs = last.addmm(hidden.addcmul(state, gates), weights["last"])
        return outputs[:, 0] + _STEP * (outputs[:, 1:] * inputs.moves).sum(1)
