"""Moves that lower the penalties and change no prediction."""

import math
from collections.abc import Collection

import torch

from ..models._cp import CP
from ..models._parts import graph_weights, rescale
from .entries import Entries
from .penalty import Penalty

_LEAST_SHARE = 1e-8


def share_scales(model: CP, penalty: Penalty, entries: Entries, graph_modes: Collection[int]) -> None:
    """Move scale between a component's modes until each pays the same penalty."""
    frozen = (mode for mode in graph_modes if not graph_weights(model)[str(mode)].requires_grad)
    pinned = {*penalty.context, *frozen}
    modes = [n for n, factor in enumerate(model.factors) if factor.requires_grad and n not in pinned]
    if len(modes) < 2:
        return
    weights = [penalty.row_weights(mode, entries.counts) for mode in modes]
    sizes = torch.stack([penalty.sizes(n, model.factors[n], w) for n, w in zip(modes, weights)]).log_()
    shared = sizes.mean(0)
    for mode, size in zip(modes, sizes):
        target = shared
        if mode in graph_modes:
            # A component that only a graph uses would shrink for ever while its d grows to match.
            typical = 2 / len(modes) * math.log(entries.size * math.sqrt(math.prod(model.shape)))
            target = shared.clamp(min=typical + math.log(_LEAST_SHARE))
        # A component that is zero in some mode has no scale to share.
        scales = ((target - size) / 2).exp().where(target.isfinite() & size.isfinite(), 1)
        rescale(model, mode, scales.to(model.factors[0].dtype))


def move_means_to_offset(model: CP) -> None:
    if model.biases is None or model.offset is None or not model.offset.requires_grad:
        return
    for bias in model.biases:
        if bias.requires_grad:
            mean = bias.mean()
            bias -= mean
            model.offset.add_(mean)
