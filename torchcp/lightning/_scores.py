"""Scores of held-out entries, summed over batches and ranks."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torchmetrics import MeanAbsoluteError, MeanSquaredError, Metric, MetricCollection

from .._base.precision import wide, widest
from .._training.task import Score
from ._lists import Lists

Scorer = Callable[[object, int], Score]  # of a batch and its number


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
        self._prepare: Callable[[], tuple[Scorer, Lists | None]] | None = None
        self._score: Scorer | None = None
        self._lists: Lists | None = None
        self._loader: int | None = None  # which of several is being read
        self._earlier: dict[str, Tensor] = {}
        self.loss = MeanLoss()
        self._errors: dict[str, Metric] = {
            "rmse": MeanSquaredError(squared=False),
            "mae": MeanAbsoluteError(),
        }
        named = self._errors | {name: metric.clone() for name, metric in (metrics or {}).items()}
        self.metrics = MetricCollection(dict(named), prefix=prefix, compute_groups=False)

    def begin(self, prepare: Callable[[], tuple[Scorer, Lists | None]]) -> None:
        """Start an epoch. `prepare` waits for its first batch, since a hook may yet change the weights."""
        self._prepare = prepare
        self._score = None
        self._reset()

    def update(self, batch: object, number: int, loader: int | None) -> None:
        """Several loaders are scored apart, under the names that Lightning would give."""
        if self._prepare is None:  # a tuner's trial keeps no books
            return
        if self._score is None:
            self._score, self._lists = self._prepare()
        if loader != self._loader:
            earlier = self._collected()
            self._reset()
            self._loader = loader
            self._earlier = earlier
        score = self._score(batch, number)
        if self._lists is not None and score.relevant is not None:
            self._lists.add(score.relevant)
        if score.loss is not None:
            self.loss.update(score.loss, score.size)
        if score.predictions is not None and score.values is not None:
            self._compare(score.predictions, score.values)

    def end(self) -> dict[str, Tensor]:
        """The scores of the epoch, if it had any batches. All ranks must call it."""
        collected = self._collected()
        self._prepare = None
        self._score = None
        self._lists = None
        for metric in (self.loss, *self._errors.values()):  # the next device may lack float64
            metric.set_dtype(torch.float32)
        return collected

    def _compare(self, predictions: Tensor, values: Tensor) -> None:
        for name, metric in self.metrics.items(keep_base=True):
            if not _classifies(metric):
                metric.update(wide(predictions), wide(values))
            elif not values.equal(values.round()):
                raise ValueError(f"the metric {name!r} is for classes, and the values are not whole numbers")
            elif len(values):
                metric.update(predictions, values.long())

    def _collected(self) -> dict[str, Tensor]:
        scores = self.metrics.compute() if self._errors["mae"].update_called else {}
        if self.loss.update_called:
            scores = {f"{self.prefix}loss": self.loss.compute(), **scores}
        if self._lists is not None:
            scores |= {self.prefix + name: score for name, score in self._lists.collect().items()}
        suffix = "" if self._loader is None else f"/dataloader_idx_{self._loader}"
        return self._earlier | {name + suffix: score for name, score in scores.items()}

    def _reset(self) -> None:
        # In float32 a sum stalls after some millions of terms, and squares of large data overflow.
        for metric in (self.loss, *self._errors.values()):
            metric.set_dtype(widest(self.loss.total))
        self._loader = None
        self._earlier = {}
        self.loss.reset()
        self.metrics.reset()


def _classifies(metric: Metric) -> bool:
    """Whether it is one of the metrics that take their targets as integers."""
    return any(kind.__module__.startswith("torchmetrics.classification") for kind in type(metric).__mro__)
