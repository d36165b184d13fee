"""What the module does differently for a `CompletionLayer`, whose batches are samples and not entries."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from .._base.modules import seeded
from .._base.samples import known_values
from .._layer.batches import samples_of
from .._layer.hiding import hide
from .._layer.layer import LayerParts
from .._layer.train import layer_optimizer
from ._scores import Scores

_DEFAULT_RATE, _WARM_UP = 0.05, 30


def default_optimizer(module: nn.Module, rate: float) -> Optimizer:
    """That of `fit`, whose own learning rate stands for the module's default one."""
    optimizer = layer_optimizer(module)
    for group in optimizer.param_groups:
        group["size"] = group["lr"] / _DEFAULT_RATE
        group["lr"] = rate * group["size"]
    return optimizer


def default_schedule(optimizer: Optimizer, steps: float) -> dict[str, Any]:
    """A short warm-up, a level rate, and a fall to zero over the second half of the run if it has an end."""
    steps = steps if steps > 0 else math.inf

    def share(step: int) -> float:
        return max(min(1, (step + 1) / min(_WARM_UP, steps / 4), 2 * (1 - step / steps)), 0)

    return {"scheduler": LambdaLR(optimizer, share), "interval": "step"}


def score_fills(module: Any, layer: Any, scores: Scores, batch: Any, seed: int) -> None:
    """Score the fills of known values that are hidden, and are the same ones in each epoch."""
    values, known = known_values(*samples_of(batch))
    form = LayerParts(layer).form
    with seeded(seed, values.device):
        scores.loss.update(layer.loss(values, known) * len(values), len(values))
        hidden: Tensor = form.outward(hide(form.inward(known)))
    scores.compare(module(values.where(known & ~hidden, torch.nan))[hidden], values[hidden])


def with_gaps(batch: Any) -> Tensor:
    """The samples in a batch, with NaN in all of their gaps."""
    values, known = known_values(*samples_of(batch))
    return values.where(known, torch.nan)
