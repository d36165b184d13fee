"""Known values that a layer's training never sees, by which it stops and sets its scales."""

import math

import torch
from torch import Tensor

from .._base.capture import Graphs, can_capture
from .._base.deferred import deferred_checks
from .._base.modules import switched
from .hiding import hide
from .layer import COVERAGE, DEVIATIONS, CompletionLayer
from .samples import Samples

_BATCHES = 8
_FEWEST_VALUES = 4


class HeldOut:
    """It takes them out of some windows of the samples, at most half of those, for good."""

    def __init__(self, layer: CompletionLayer, samples: Samples, *, replayable: bool) -> None:
        self._replayed = replayable and can_capture(samples.table.device)
        self._graphs: Graphs[Tensor] = Graphs()
        columns = samples.draw(max(min(_BATCHES * samples.batch_size, samples.windows // 2), 1))
        truth = samples.table[:, columns]
        known = ~truth.isnan()
        if known.sum() < _FEWEST_VALUES:
            raise ValueError(
                f"too few values are known to tell when training should stop: {int(known.sum())} in the "
                "samples that are held out; give more samples, or fill the array with torchcp.complete"
            )
        hidden = hide(known)
        while not hidden.any():
            hidden = hide(known)
        channels, *places = hidden.nonzero(as_tuple=True)
        samples.table[channels, columns[tuple(places)]] = torch.nan
        given = samples.table[:, columns]
        units = layer.units(truth)[1].expand_as(truth)

        def batches(part: Tensor) -> tuple[Tensor, ...]:
            return layer.form.outward(part).split(samples.batch_size)

        self._given = batches(given)
        self._truth = torch.cat(batches(truth.where(given.isnan(), torch.nan)))
        self._units = torch.cat(batches(units))

    @torch.no_grad()
    def error(self, layer: CompletionLayer) -> float:
        """The mean absolute error in the channels' units."""
        device = self._truth.device

        def filled() -> Tensor:
            with switched(layer, training=False), deferred_checks(device):
                return torch.cat([layer(given) for given in self._given])

        key = tuple(parameter.data_ptr() for parameter in layer.parameters())
        fills = self._graphs(key, filled, device) if self._replayed else filled()
        held = ~self._truth.isnan()
        error = float(((fills - self._truth).abs() / self._units).where(held, 0).sum() / held.sum())
        if not math.isfinite(error):
            raise FloatingPointError(
                "the layer's fills are NaN or infinite; check its parameters and forward"
            )
        return error

    @torch.no_grad()
    def calibrate(self, layer: CompletionLayer) -> None:
        """Stretch the scales until they cover the stated share, since errors in training run small."""
        with switched(layer, training=False):
            means, scales = map(torch.cat, zip(*map(layer.distribution, self._given)))
        ratios = ((means - self._truth).abs() / scales)[~self._truth.isnan()].sort().values
        # The rank of conformal prediction, which errs on the wide side where values are few.
        rank = math.ceil(COVERAGE * (len(ratios) + 1))
        if rank <= len(ratios) and ratios[rank - 1] > 0:
            layer.filler.widen((ratios[rank - 1] / DEVIATIONS).log())
