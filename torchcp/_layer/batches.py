"""The samples and the mask in a loader's batch, which may also hold labels."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arguments import as_tensor


def samples_of(batch: Any) -> tuple[Any, Tensor | None]:
    """The samples in a loader's batch, and its mask if it has one.

    A batch is the samples, a mapping with "x" and perhaps "mask", or a sequence that begins with the samples.
    The first further item that has the form of a mask is one if the samples bear that out, and is refused if
    they do not: labels of 0 and 1 have that form too. Anything else there is not used.
    """
    if isinstance(batch, Mapping):
        if "x" not in batch:
            raise ValueError(f'a batch that is a mapping needs the samples under "x", but has {list(batch)}')
        return batch["x"], batch.get("mask")
    if not isinstance(batch, list | tuple):
        return batch, None
    x, *others = batch
    for item in filter(_is_numbers, others if _is_numbers(x) else ()):
        flags = item if isinstance(item, Tensor) else as_tensor(item, "mask")
        if _has_the_form_of_a_mask(flags, tuple(x.shape)):
            _check_is_mask(flags, x)
            return x, flags
    return x, None


def start_of(batch: Any) -> Any:
    """The step at which each sample begins, which only a mapping can give."""
    return batch.get("start", 0) if isinstance(batch, Mapping) else 0


def _is_numbers(item: Any) -> bool:
    return isinstance(item, Tensor) or (isinstance(item, np.ndarray) and item.dtype.kind in "biuf")


def _has_the_form_of_a_mask(flags: Tensor, shape: tuple[int, ...]) -> bool:
    if flags.ndim != len(shape) or not all(own in (1, size) for own, size in zip(flags.shape, shape)):
        return False
    one_for_each_sample = flags.shape != shape and math.prod(flags.shape[1:]) == 1
    return not one_for_each_sample and bool(((flags == 0) | (flags == 1)).all())


def _check_is_mask(flags: Tensor, x: Any) -> None:
    """Raise unless the flags hide only filler, or are the only account of the gaps, cell by cell."""
    hidden = (flags == 0).expand(x.shape)
    samples = x if isinstance(x, Tensor) else as_tensor(np.asarray(x), "x")
    hidden = hidden.to(samples.device)
    under = samples[hidden & samples.isfinite()]
    if bool((under == under[:1]).all()):
        return
    # With a single channel, a label for each step has the samples' shape too. Labels are seldom booleans.
    cell_by_cell = flags.shape == samples.shape and (flags.dtype == torch.bool or 1 not in flags.shape[1:])
    if cell_by_cell and not bool((samples.isnan() & ~hidden).any()):
        return
    raise ValueError(
        f"the batch has an item of 0s and 1s with shape {tuple(flags.shape)}, which may be labels or a mask; "
        f"as a mask it would hide {len(under):,} values. Give a mask by name, as in "
        '{"x": x, "mask": mask}, and leave labels out or give them under another name'
    )
