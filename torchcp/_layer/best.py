"""The best weights so far of a layer's forecaster, or of all its other parts."""

from collections.abc import Callable, Iterable
from statistics import fmean

from torch import Tensor

from .layer import CompletionLayer

_PATIENCE = 8  # held-out errors, over which a part must gain the next share to go on
_LEAST_GAIN = 8e-4
_COMPARED = 4  # errors at each end of that span


class Best:
    """The two share no weights and overfit at different times, so each is judged by its own error."""

    def __init__(self, error: Callable[[CompletionLayer], float], *, forecasts: bool) -> None:
        self._error = error
        self._forecasts = forecasts
        self.errors: list[float] = []
        self.weights: list[Tensor] = []

    def judge(self, layer: CompletionLayer) -> None:
        self.errors.append(self._error(layer))
        if self.errors[-1] <= min(self.errors):
            self.weights = [parameter.detach().clone() for parameter in self._parameters(layer)]

    @property
    def stalled(self) -> bool:
        """By means, because one lucky error would end the run while its rate is still high."""
        earlier = self.errors[-_PATIENCE - _COMPARED : -_PATIENCE]
        return bool(earlier) and fmean(self.errors[-_COMPARED:]) >= (1 - _LEAST_GAIN) * fmean(earlier)

    def restore(self, layer: CompletionLayer) -> None:
        assign(self._parameters(layer), self.weights)

    def _parameters(self, layer: CompletionLayer) -> list[Tensor]:
        named = layer.named_parameters()
        return [parameter for name, parameter in named if name.startswith("forecaster.") == self._forecasts]


def assign(parameters: Iterable[Tensor], weights: Iterable[Tensor]) -> None:
    for parameter, each in zip(parameters, weights):
        parameter.detach().copy_(each.detach())
