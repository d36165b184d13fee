"""Forecasts of long or many series, by a layer that learns them together."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.modules import seeded
from ..._layer.layer import CompletionLayer
from ..._layer.scales import for_the_future
from ..._layer.task import LayerTask
from ..._training.feed import Feed
from ..._training.options import FitOptions
from ..._training.progress import Bar
from ...diagnostics import Intervals
from .prospect import Prospect, Rolled, student_half_width


def trained_prospect(
    series: Tensor, horizon: int, periods: Sequence[int], options: FitOptions, bar: Bar
) -> Prospect:
    """For an array with time first. Only the layer's forecasts are trained."""
    series, shape = series.float(), (None, *series.shape[1:])
    with seeded(options.seed, series.device):
        layer = CompletionLayer(
            shape, [0], periods=periods, horizon=horizon, rank=1, width=2, device=series.device
        )
    layer.filler.requires_grad_(False)
    task = LayerTask(layer, options)
    task.start(Feed(train=series[None]))
    with task.running():
        task.finish(layer, task.train(bar).optimizer)
    assert task.lessons is not None and layer.forecaster is not None

    means, scales = (each[0].reshape(horizon, -1).double() for each in layer.eval().forecast(series[None]))
    outlook, truth, origins = task.lessons.held
    fills, log_scales = layer.forecaster(outlook)
    centres, units = (each[outlook.channels] for each in layer.centres_and_units(truth))
    rolled = Rolled(outlook.channels, origins, outlook.ahead, centres + units * fills)
    ratios = (fills - truth) / log_scales.exp()
    return Prospect(means, scales, functools.partial(_half_width, ratios), rolled)


def _half_width(ratios: Tensor, level: float) -> float:
    """In scales, from held-out errors in theirs: by their rank, or by Student's t where they are too few."""
    share = for_the_future(level)
    if len(ratios) / (len(ratios) + 1) <= share:
        return float(
            student_half_width(ratios.new_tensor(len(ratios)), share) * ratios.square().mean().sqrt()
        )
    return float(Intervals(torch.zeros_like(ratios), ratios)(torch.zeros(()), share)[1])
