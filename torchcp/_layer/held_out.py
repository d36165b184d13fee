"""Known values that a layer's training never sees, by which it stops and sets its scales."""

import math

import torch
from torch import Tensor

from .._base.capture import Graphs, can_capture
from .._base.deferred import deferred_checks
from .._base.modules import seeded, switched
from .filler import OCTAVES
from .hiding import hide
from .layer import WILD, CompletionLayer
from .samples import Samples
from .scales import log_stretch

_BATCHES = 8
_FEWEST_VALUES = 4
_FIRST_FAR_OCTAVE = 4  # a window of training holds few gaps that lie so far from all known values
_LONG_WINDOW, _LONG_WINDOWS, _LONG_CELLS = 768, 64, 1 << 20


class HeldOut:
    """It takes them out of some windows of the samples, at most half of those, for good."""

    def __init__(self, layer: CompletionLayer, samples: Samples, *, replayable: bool) -> None:
        self._samples = samples
        self._replayed = replayable and can_capture(samples.table.device)
        self._graphs: Graphs[Tensor] = Graphs()
        columns = samples.draw(max(min(_BATCHES * samples.batch_size, samples.windows // 2), 1))
        truth = samples.table[:, columns]
        centres, units = layer.centres_and_units(truth)
        known = (truth - centres).abs() < WILD * units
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
        given = samples.table[:, columns].where(known, torch.nan)

        outward = layer.form.outward
        timings = map(layer.timing, samples.starts(columns).split(samples.batch_size))
        self._given = list(zip(outward(given).split(samples.batch_size), timings))
        self._truth = outward(truth.where(known & given.isnan(), torch.nan))
        self._units = outward(units.expand_as(truth))

    @torch.no_grad()
    def error(self, layer: CompletionLayer) -> float:
        """The mean absolute error in the channels' units."""
        device = self._truth.device

        def filled() -> Tensor:
            with switched(layer, training=False), deferred_checks(device):
                return torch.cat([layer(given, **timing) for given, timing in self._given])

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
    def calibrate(self, layer: CompletionLayer, seed: int) -> None:
        """Stretch the scales until they cover the stated share, since errors in training run small."""
        if not layer.filler.head.bias.requires_grad:
            return
        with switched(layer, training=False), seeded(seed, self._truth.device):
            parts = (layer.distribution(given, **timing) for given, timing in self._given)
            means, scales = map(torch.cat, zip(*parts))
            layer.filler.stretch.add_(
                log_stretch(((means - self._truth) / scales)[~self._truth.isnan()]) or 0.0
            )
            if list(layer.form.lengths.values()) == [None]:
                self._calibrate_long_gaps(layer)

    def _calibrate_long_gaps(self, layer: CompletionLayer) -> None:
        """In windows that are longer than those of training. An octave that has no gaps follows the last."""
        samples, ratios, octaves = self._samples, [], []
        length = min(_LONG_WINDOW, samples.longest)
        if length <= samples.window[0]:
            return
        count = min(max(_LONG_CELLS // (length * layer.form.channels), 2), _LONG_WINDOWS)
        for columns in samples.draw(count, [length]).tensor_split(max(count // 4, 1)):
            x = layer.form.outward(samples.table[:, columns])
            truth, known, _, _ = layer.standardised(x.nan_to_num(), ~x.isnan())
            hidden = hide(known)
            fill = layer.fill(truth * ~hidden, known & ~hidden, samples.starts(columns))
            ratios.append(((fill.value - truth) / fill.log_scale.exp())[hidden])
            octaves.append(fill.octave.round()[hidden])
        more = 0.0
        for octave in range(_FIRST_FAR_OCTAVE, OCTAVES):
            more = max(log_stretch(torch.cat(ratios)[torch.cat(octaves) == octave]) or more, 0.0)
            layer.filler.stretch[octave] += more
