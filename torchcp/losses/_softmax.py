"""A loss for entries that were chosen from among others."""

import operator
from collections.abc import Iterable, Sequence

from torch import Tensor

from .._base.arguments import check_count
from .._base.precision import widened
from ._base import EntryLoss, Reduction


class SoftmaxLoss(EntryLoss):
    """For clicks, tags and facts: an entry competes with the rest of its fiber in each of the `modes`.

    An entry with weight w and value x, which counts how often it occurred, costs

        w x sum over the modes of (log sum_j exp(p_j) - p),

    where p is the model's output for it, and the p_j are those along its fiber. `fit`, `Objective` and
    `CompletionModule` ask the model for the fibers, and their `ridge` is then the strength of a cubic (N3)
    penalty. Called by itself, the loss takes scores of shape (B, C) and the (B,) columns that are right.

    Args:
        modes: One or more modes, by number or by their name in the data.
        samples: A mode with more slices than this is sampled so many times for each batch. By default 1024,
            and 128 for a model with its own `forward`.

    Examples:
        >>> import torch
        >>> SoftmaxLoss(modes=[1, 2])(torch.zeros(1, 4), torch.tensor([3])).exp()
        tensor(4.)
    """

    competing = True

    def __init__(
        self,
        modes: int | str | Sequence[int | str] = 1,
        reduction: Reduction = "mean",
        *,
        samples: int | None = None,
    ) -> None:
        super().__init__(reduction)
        listed = modes if isinstance(modes, Iterable) and not isinstance(modes, str) else [modes]
        try:
            self.modes = [str(mode) if isinstance(mode, str) else operator.index(mode) for mode in listed]
        except TypeError:
            raise TypeError(f"modes must be numbers or names of modes, as in [1, 2], got {modes!r}") from None
        if not self.modes:
            raise ValueError("modes is empty; name the modes in which entries compete, as in modes=[1]")
        self.samples = None if samples is None else check_count(samples, "samples")

    def forward(self, prediction: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The cross-entropy of each row of scores, times its weight."""
        if prediction.ndim != 2 or target.shape != prediction.shape[:1] or target.is_floating_point():
            raise ValueError(
                "SoftmaxLoss takes scores of shape (B, C) and integer columns of shape (B,), got "
                f"{tuple(prediction.shape)} and {target.dtype} {tuple(target.shape)}; to score a model's "
                "entries, use Objective(model, data, loss)"
            )
        costs = -widened(prediction).log_softmax(1).gather(1, target[:, None].long())[:, 0]
        return self._reduced(costs, weight)

    def check_targets(self, target: Tensor) -> None:
        if (target < 0).any():
            raise ValueError(
                f"SoftmaxLoss counts each entry as often as its value says, got {target.min():g}; "
                "keep only the entries that occurred, with a value of 1"
            )
