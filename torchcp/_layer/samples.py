"""The samples that a layer is fitted to, of any lengths, and random windows of them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader, Dataset

from .._base.precision import sent
from .._base.samples import known_values
from .._base.warnings import DataWarning, warn
from ..data._observations import Observations
from .batches import samples_of, start_of
from .form import Form
from .series import is_list_of_samples

_MOST_CELLS = 1 << 28  # to keep of a loader, which is more than a default fit visits
_WINDOW = (96, 32)  # the steps of a mode of any length that a batch takes: if it is the only one, and if not
_BATCH_POSITIONS, _BATCH_CELLS, _FEWEST_SAMPLES = 1536, 1 << 16, 4


class Samples:
    """A copy of the data on the layer's device, as one column for each position of each sample.

    Attributes:
        table: Shape (channels, positions), with NaN in the gaps. Its last column is all NaN, for padding.
        steps: For each column of a series, the step at which it lies.
        longest: The most positions of one sample.
        window: The sizes of the ordered modes in a batch.
        windows: About how many of those cover the data.
        batch_size: The number of windows in a batch.
    """

    def __init__(self, data: object, form: Form, name: str, device: torch.device) -> None:
        columns, sizes, starts, cells = [], [], [], 0
        for batch in _batches(data, form, name):
            if cells > _MOST_CELLS:
                warn(
                    f"fit keeps only the first {cells:,} cells of {name}; shuffle the loader, or train on "
                    "all of it with CompletionModule",
                    DataWarning,
                )
                break
            x, known = known_values(*samples_of(batch))
            form.check(x)
            x = x.detach().to("cpu", torch.promote_types(x.dtype, torch.float32))
            kept, lengths = _unpadded(form.inward(x.masked_fill(~known.cpu(), torch.nan)), form)
            starts.append(
                form.starts(start_of(batch), x)[known.reshape(len(x), -1).any(1).cpu()]
                if len(x)
                else lengths.new_zeros(0)
            )
            columns.append(kept)
            sizes.append(lengths)
            cells += kept.numel()
        if not cells:
            raise ValueError(f"{name} has no known values")
        self.table = sent(
            torch.cat([*columns, columns[0].new_full((form.channels, 1), torch.nan)], 1), device
        )
        lengths = torch.cat(sizes)
        self._sizes = lengths.to(device)
        self._ends = self._sizes.prod(1).cumsum(0)
        counts = lengths.prod(1)
        self.longest = int(counts.max())
        offsets = (torch.cat(starts) - counts.cumsum(0) + counts).repeat_interleave(counts)
        self.steps = pad(offsets + torch.arange(len(offsets), device="cpu"), (0, 1)).to(device)
        longest = _WINDOW[list(form.lengths.values()).count(None) > 1]
        self.window = [
            length or min(int(lengths[:, number].max()), longest)
            for number, length in enumerate(form.lengths.values())
        ]
        most = min(_BATCH_POSITIONS, _BATCH_CELLS // form.channels) // math.prod(self.window)
        self.windows = int((lengths / lengths.new_tensor(self.window)).ceil().prod(1).sum())
        self.batch_size = max(min(most, 2 * self.windows), _FEWEST_SAMPLES)

    def starts(self, columns: Tensor) -> Tensor:
        """The step at which each of some windows begins."""
        return self.steps[columns.view(len(columns), -1)[:, 0]]

    def bounds(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The first column of the sample that each column is of, and the first after that sample."""
        samples = torch.searchsorted(self._ends, columns, right=True)
        return self._ends[samples] - self._sizes[samples].prod(1), self._ends[samples]

    def draw(self, count: int, window: Sequence[int] | None = None) -> Tensor:
        """The columns of random windows, shape (count, *window), from torch's generator."""
        device, window = self.table.device, window or self.window
        positions = self.table.shape[1] - 1
        chosen = torch.searchsorted(self._ends, torch.randint(positions, (count,), device=device), right=True)
        sizes = self._sizes[chosen]
        columns = torch.zeros_like(chosen)
        inside = torch.ones_like(chosen, dtype=torch.bool)
        for number, length in enumerate(window):
            size = sizes[:, number].view(-1, *(1,) * (number + 1))
            # A window that would stick out is moved in, so that the ends are seen as often as the middle.
            start = (torch.rand(size.shape, device=device) * (size + length)).long() - length
            steps = start.minimum(size - length).clamp(min=0) + torch.arange(length, device=device)
            columns = columns[..., None] * size + steps
            inside = inside[..., None] & (steps < size)
        first = (self._ends[chosen] - sizes.prod(1)).view(-1, *(1,) * len(window))
        return (first + columns).where(inside, positions)


def _batches(data: Any, form: Form, name: str) -> Iterator[Any]:
    if isinstance(data, Observations):
        yield data.to_dense()
    elif is_list_of_samples(data, form):
        yield from (sample[None] for sample in data)
    elif hasattr(data, "__array__") or isinstance(data, Mapping | tuple):
        yield data
    elif isinstance(data, Dataset):
        yield from DataLoader(data)
    elif isinstance(data, Iterable) and not isinstance(data, str):
        yield from data
    else:
        raise TypeError(
            f"{name} must be a tensor, an array, a list of those or a DataLoader, got {type(data).__name__}"
        )


def _unpadded(batch: Tensor, form: Form) -> tuple[Tensor, Tensor]:
    """The columns of the samples that have any value, less their padding, and each one's sizes."""
    present = ~batch.isnan().all(0)
    kept = present.reshape(len(present), math.prod(present.shape[1:])).any(1)
    sizes = torch.tensor(present.shape[1:], dtype=torch.int64).repeat(len(present), 1)
    inside = kept.view(-1, *(1,) * len(form.lengths)).expand_as(present)
    for number in (number for number, length in enumerate(form.lengths.values()) if length is None):
        steps = torch.arange(present.shape[number + 1]).view(-1, *(1,) * (len(form.lengths) - 1 - number))
        sizes[:, number] = (present * (steps + 1)).flatten(1).amax(1)
        inside = inside & (steps < sizes[:, number].view(-1, *(1,) * len(form.lengths)))
    return batch[:, inside], sizes[kept]
