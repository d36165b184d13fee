"""Scores of held-out entries, summed over batches and ranks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanAbsoluteError, MeanSquaredError, Metric, MetricCollection

from .._base.precision import wide, widened, widest
from .._problem.softmax import masses_of
from ..losses._base import summed_loss
from ..losses._described import in_data_units
from ..losses._softmax import SoftmaxLoss
from ..models._plain import predicted
from ._batches import as_batch
from ._lists import Lists, softmax_total


class MeanLoss(Metric):
    """Unlike `MeanMetric`, it takes empty batches and hides no NaN."""

    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, total: Tensor, count: int) -> None:
        self.total += total
        self.count += count

    def compute(self) -> Tensor:
        return self.total / self.count


class Scores(nn.Module):
    """The mean loss, and metrics of the predictions of the entries whose weight is not zero."""

    def __init__(self, prefix: str, metrics: Mapping[str, Metric] | None) -> None:
        super().__init__()
        if metrics is not None and not (
            hasattr(metrics, "items") and all(isinstance(metric, Metric) for _, metric in metrics.items())
        ):
            raise TypeError(
                f'metrics must map names to torchmetrics, as in {{"r2": R2Score()}}, got {metrics!r}'
            )
        self.prefix = prefix
        self._loader: int | None = None  # which of several is being read
        self._earlier: dict[str, Tensor] = {}
        self.loss = MeanLoss()
        self._errors: dict[str, Metric] = {
            "rmse": MeanSquaredError(squared=False),
            "mae": MeanAbsoluteError(),
        }
        named = self._errors | {name: metric.clone() for name, metric in (metrics or {}).items()}
        self.metrics = MetricCollection(dict(named), prefix=prefix, compute_groups=False)

    def update(self, model: nn.Module, loss: nn.Module | None, batch: Any, lists: Lists | None) -> None:
        indices, values, weights = as_batch(batch)
        assert values is not None
        if lists is not None:
            lists.add(indices[masses_of(values, weights) > 0])
        if isinstance(loss, SoftmaxLoss):
            self.loss.update(softmax_total(model, loss, indices, masses_of(values, weights)), len(values))
            return
        output = widened(predicted(model, indices))
        values = values.to(output.dtype)
        if loss is not None:
            total = summed_loss(loss, output, values, None if weights is None else weights.to(output.dtype))
            self.loss.update(total, len(values))
        predictions = in_data_units(loss, output)
        if weights is not None:
            predictions, values = predictions[weights > 0], values[weights > 0]
        self.compare(predictions, values)

    def compare(self, predictions: Tensor, values: Tensor) -> None:
        for name, metric in self.metrics.items(keep_base=True):
            if not _classifies(metric):
                metric.update(wide(predictions), wide(values))
            elif not values.equal(values.round()):
                raise ValueError(f"the metric {name!r} is for classes, and the values are not whole numbers")
            elif len(values):
                metric.update(predictions, values.long())

    def collect(self, lists: Lists | None) -> dict[str, Tensor]:
        """The scores of all that was seen since the last `reset`, if any was. All ranks must call it."""
        scores = self.metrics.compute() if self._errors["mae"].update_called else {}
        if self.loss.update_called:
            scores = {f"{self.prefix}loss": self.loss.compute(), **scores}
        if lists is not None:
            scores |= {self.prefix + name: score for name, score in lists.collect().items()}
        suffix = "" if self._loader is None else f"/dataloader_idx_{self._loader}"
        return self._earlier | {name + suffix: score for name, score in scores.items()}

    def turn_to(self, loader: int | None, lists: Lists | None) -> None:
        """Score each of several loaders by itself, under the names that Lightning would give."""
        if loader != self._loader:
            earlier = self.collect(lists)
            self.reset()
            self._loader, self._earlier = loader, earlier

    def reset(self) -> None:
        # In float32 a sum stalls after some millions of terms, and squares of large data overflow.
        for metric in (self.loss, *self._errors.values()):
            metric.set_dtype(widest(self.loss.total))
        self._loader, self._earlier = None, {}
        self.loss.reset()
        self.metrics.reset()

    def release(self) -> None:
        """Hold no float64, which the next device may lack."""
        for metric in (self.loss, *self._errors.values()):
            metric.set_dtype(torch.float32)


def _classifies(metric: Metric) -> bool:
    """Whether it is one of the metrics that take their targets as integers."""
    return any(kind.__module__.startswith("torchmetrics.classification") for kind in type(metric).__mro__)
