"""Training a layer until its error on held-out values stops falling."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._base.arguments import check_count
from .._base.modules import seeded, snapshot, switched
from .._base.precision import sent
from .._base.samples import without_autocast
from .._training.progress import progress_bar
from .._training.result import FitResult
from ..optim._base import StopReason
from ..optim._muon import Muon
from .hiding import hide
from .layer import COVERAGE, DEVIATIONS, CompletionLayer, LayerParts
from .samples import Samples

_RATE, _WEIGHT_DECAY = 0.015, 0.05
_STEPS = 2000
_AVERAGED, _CHECK_EVERY = 50, 50  # the steps that the average spans, and those between held-out errors
_PATIENCE, _LEAST_GAIN = 8, 2e-4  # a fit stops when so many errors have not gained this, in channels' units
_HELD_BATCHES, _FEWEST_VALUES = 8, 4


def layer_optimizer(layer: nn.Module) -> torch.optim.Optimizer:
    """The default optimizer for a layer, or for a module that holds layers."""
    layers = [each for each in layer.modules() if isinstance(each, CompletionLayer)]
    matrices = {id(matrix) for each in layers for matrix in LayerParts(each).filler.matrices()}
    trained = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    if not trained:
        raise ValueError("the layer has nothing to train; call requires_grad_() on it")
    groups = [
        {"params": members, "orthogonal": orthogonal}
        for orthogonal in (True, False)
        if (members := [each for each in trained if (id(each) in matrices) == orthogonal])
    ]
    return Muon(groups, _RATE, _WEIGHT_DECAY)


@torch.inference_mode(False)
def fit_layer(
    layer: CompletionLayer,
    data: Any,
    *,
    validation: Any = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> FitResult:
    """Train in place under a falling learning rate, until the held-out error stalls or the steps are made.

    That error is of a running average of the weights, which is far less noisy than the weights themselves.
    The layer is left with the best such average.
    """
    steps = _STEPS if max_iter is None else check_count(max_iter, "max_iter", 0)
    parts, optimizer = LayerParts(layer), layer_optimizer(layer)
    like, seed = parts.units.centre, check_count(seed, "seed", 0)
    with seeded(seed, like.device):  # a loader draws too, which must not move the draws of the training
        samples = Samples(data, parts.form, "data")
        others = None if validation is None else Samples(validation, parts.form, "validation")
    with _training(layer, like.device, seed), progress_bar(progress, "fitting", steps) as bar:
        for columns in samples.table.split(1 << 20, dim=1):
            parts.units.learn(sent(columns.nan_to_num(), like.device), ~columns.isnan().to(like.device))
        parts.units.settle()
        held, average = _HeldOut(layer, others or samples), copy.deepcopy(layer)

        history: list[Tensor] = []
        errors, reason = [held.error(average)], StopReason.MAX_ITERATIONS
        best = snapshot(average)
        for step in range(1, steps + 1):
            for group in optimizer.param_groups:
                group["lr"] = _RATE * (1 - (step - 1) / steps)
            batch = parts.form.outward(samples.table[:, samples.draw(samples.batch_size)])
            (loss := layer.loss(sent(batch, like.device))).backward()
            optimizer.step()
            optimizer.zero_grad()
            history.append(loss.detach())
            for mean, weights in zip(average.parameters(), layer.parameters()):
                mean.detach().lerp_(weights.detach(), max(1 / _AVERAGED, 10 / (step + 9)))
            bar.update()
            if step % _CHECK_EVERY and step < steps:
                continue
            errors.append(held.error(average))
            bar.set_postfix_str(f"held-out error {errors[-1]:.4g}", refresh=False)
            if errors[-1] <= min(errors):
                best = snapshot(average)
            if len(errors) > _PATIENCE and min(errors) > min(errors[:-_PATIENCE]) - _LEAST_GAIN:
                reason = StopReason.FUNCTION_TOLERANCE
                break
        layer.load_state_dict(best)
        held.calibrate(layer)
    losses = torch.stack(history).tolist() if history else []
    settings = {"ridge": 0.0}
    return FitResult(reason, losses, len(losses), "muon", nn.L1Loss(), settings, errors, [min(errors)], [])


@contextlib.contextmanager
def _training(layer: CompletionLayer, device: torch.device, seed: int) -> Iterator[None]:
    """Seeded and with gradients. An error leaves the layer as it was."""
    before = snapshot(layer)
    layer.zero_grad()
    with seeded(seed, device), switched(layer, training=True), torch.enable_grad(), without_autocast(device):
        try:
            yield
        except Exception:
            layer.load_state_dict(before)
            raise


class _HeldOut:
    """Known values that are taken out of some windows of the samples, at most half of them, for good."""

    def __init__(self, layer: CompletionLayer, samples: Samples) -> None:
        parts = LayerParts(layer)
        columns = samples.draw(max(min(_HELD_BATCHES * samples.batch_size, samples.windows // 2), 1))
        truth = samples.table[:, columns]
        if (known := ~truth.isnan()).sum() < _FEWEST_VALUES:
            raise ValueError(
                f"too few values are known to tell when training should stop: {int(known.sum())} in the "
                "samples that are held out; give more samples, or fill the array with torchcp.complete"
            )
        while not (hidden := hide(known)).any():
            pass
        channels, *places = hidden.nonzero(as_tuple=True)
        samples.table[channels, columns[tuple(places)]] = torch.nan
        given, unit = samples.table[:, columns], parts.units(truth)[1]
        self._given, self._truth, self._unit = (
            parts.form.outward(sent(each, unit.device)).split(samples.batch_size)
            for each in (given, truth.where(given.isnan(), torch.nan), unit.expand_as(truth))
        )

    @torch.no_grad()
    def error(self, layer: CompletionLayer) -> float:
        """The mean absolute error in the channels' units."""
        layer.eval()
        errors = torch.cat(
            [
                ((layer(given) - truth).abs() / unit)[~truth.isnan()]
                for given, truth, unit in zip(self._given, self._truth, self._unit)
            ]
        )
        if not math.isfinite(error := float(errors.mean())):
            raise FloatingPointError(
                "the layer's fills are NaN or infinite; check its parameters and forward"
            )
        return error

    @torch.no_grad()
    def calibrate(self, layer: CompletionLayer) -> None:
        """Stretch the scales until they cover the stated share, since errors in training run small."""
        ratios = []
        for given, truth in zip(self._given, self._truth):
            mean, scale = layer.eval().distribution(given)
            ratios.append(((mean - truth).abs() / scale)[~truth.isnan()])
        ordered = torch.cat(ratios).sort().values
        # The rank of conformal prediction, which errs on the wide side where values are few.
        if (rank := math.ceil(COVERAGE * (len(ordered) + 1))) <= len(ordered) and ordered[rank - 1] > 0:
            LayerParts(layer).filler.widen((ordered[rank - 1] / DEVIATIONS).log())
