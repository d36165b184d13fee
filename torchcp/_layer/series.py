"""Lists of series of unequal lengths, as batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.precision import widened
from .._base.samples import known_values
from .form import Form


def is_list_of_samples(x: object, form: Form) -> bool:
    return (
        isinstance(x, list)
        and bool(x)
        and all(isinstance(each, Tensor | np.ndarray) and each.ndim == len(form.shape) for each in x)
    )


def padded(
    samples: Sequence[Any], masks: Sequence[Any] | None, form: Form, *, before: bool = False
) -> Tensor:
    """One batch, with gaps after each sample, or `before` it."""
    parts = []
    for sample, mask in zip(samples, [None] * len(samples) if masks is None else masks, strict=True):
        values, known = known_values(sample, mask)
        form.check(values[None])
        parts.append(
            (values if values.is_floating_point() else widened(values.float())).where(known, torch.nan)
        )
    sizes = [max(lengths) for lengths in zip(*(part.shape for part in parts))]

    def widths(part: Tensor) -> list[int]:
        lacking = [size - own for size, own in zip(sizes, part.shape)]
        return [end for more in reversed(lacking) for end in ((more, 0) if before else (0, more))]

    return torch.stack([pad(part, widths(part), value=torch.nan) for part in parts])


def unpadded(batch: Tensor, samples: Sequence[Any]) -> list[Tensor]:
    return [part[tuple(map(slice, sample.shape))] for part, sample in zip(batch, samples)]
