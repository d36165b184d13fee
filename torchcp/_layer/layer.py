"""The public layer."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_count
from .._base.modules import Described, rewiring
from .._base.precision import widened
from .._base.records import Record
from .._base.samples import known_values
from .filler import Filler
from .form import Form
from .hiding import hide
from .units import Units

COVERAGE, DEVIATIONS = 0.9, 1.6449  # that share of errors should lie within that many scales
_SIDE_LOSS = 0.1  # the weight of the scales and of each CP model's own guess, beside that of the fill
_DROPOUT = 0.2  # in the loss alone, so that a fill is never random


class CompletionLayer(Described):
    """Fills the gaps in a batch of samples, as a differentiable part of a network.

    For each gap it takes the guesses that have a closed form: the sample's CP row under learned factors, and
    the known neighbours along each ordered mode. A small network mixes and corrects them. Train it with
    `fit(layer, x)`, or by adding `layer.loss(x)` to your own loss.

    Each index of the modes that are not ordered is a channel with its own unit. The layer learns the units
    from the batches that it sees in training mode, as batch normalisation does, until `fit` settles them.

    Args:
        shape: The shape of one sample, without the batch. An ordered mode may be None, for any length.
            Padding such a mode with gaps changes no fill.
        ordered: The modes along which neighbours are alike, such as time or an image's rows and columns.
        causal: Use no later step of the first mode in `ordered`. A batch is then filled in the units of
            the batches before it.
        rank: The number of CP components.
        width: The size of the network's state at each position of the ordered modes.

    Examples:
        >>> layer = CompletionLayer((None, 2), ordered=[0])
        >>> x = torch.tensor([[[1.0, 10.0], [torch.nan, 20.0], [3.0, torch.nan]]])
        >>> filled = layer(x)
        >>> filled.isfinite().all().item(), filled[0, 0].tolist()
        (True, [1.0, 10.0])
    """

    inputs = "samples"
    _asking = False  # whether `loss` is calling `forward`, which may in turn call `loss`

    def __init__(
        self,
        shape: Sequence[int | None],
        ordered: Sequence[int] = (),
        *,
        causal: bool = False,
        rank: int = 16,
        width: int = 96,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._form = form = Form(shape, ordered, causal)
        self.shape, self.ordered, self.causal = form.shape, form.ordered, form.causal
        self.rank, self.width = check_count(rank, "rank"), check_count(width, "width", 2)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point type, such as torch.float32, got {dtype}")
        with torch.device(device or torch.get_default_device()):
            self._units, self._filler = Units(form.channels), Filler(form, self.rank, self.width)
        self.to(dtype=dtype)

    def forward(self, x: Any, mask: Any = None) -> Tensor:
        """The batch with its gaps filled. Known values come back exactly.

        Args:
            x: The samples, of shape (batch, *shape), with NaN in their gaps.
            mask: True or 1 where a value is known. Whatever lies elsewhere is a gap and is never read.
        """
        return self.distribution(x, mask)[0]

    def distribution(self, x: Any, mask: Any = None) -> tuple[Tensor, Tensor]:
        """The filled batch and the scale of each fill's error, which is 0 for known values.

        Read the scale as a standard deviation: `mean ± 1.645 scale` is trained to cover 90% of the values.
        """
        x, given = self._checked(x, mask)
        if not self.causal:
            self._learn_units(x, given)
        values, known, centre, unit = self._standardised(x, given)
        fill = self._filler(values, known)
        log_scale = fill.log_scale.where(self._informed(known), fill.log_scale.clamp(min=0))
        if self.causal:  # only now, or later steps would reach earlier fills through the units
            self._learn_units(x, given)
        mean, scale = (
            self._form.outward(each).to(x.dtype)
            for each in (centre + unit * fill.value, unit * log_scale.exp())
        )
        return x.where(given, mean), scale.masked_fill(given, 0)

    def loss(self, x: Any, mask: Any = None) -> Tensor:
        """Hide some known values at random, and score their fills and scales. Add it to your own loss.

        It is mostly the fills' mean absolute error in the channels' units, and 0 if nothing was hidden.
        The fills are those of `forward`, also where a subclass or a hook changes it.
        """
        x, given = self._checked(x, mask)
        self._learn_units(x, given)
        truth, known, centre, unit = self._standardised(x, given)
        hidden = hide(known)
        shown = known & ~hidden
        fill = self._filler(truth * shown, shown, _DROPOUT if self.training else 0.0)
        own = self._own_fills(x.where(self._form.outward(shown), torch.nan)) if self._is_altered() else None
        error = ((fill.value if own is None else (self._form.inward(own) - centre) / unit) - truth).abs()
        costs = sum((_SIDE_LOSS * (guess - truth).abs() for guess in fill.low_rank), error)
        # Cells that are hard to fill count less, or their noise would drown what the others teach.
        weights = hidden * (fill.log_scale.detach().exp() + 0.1) ** -0.5
        miss = (error.detach() / DEVIATIONS + 1e-6).log() - fill.log_scale
        pinball = COVERAGE * miss + (-miss).relu()  # lowest where that share of the misses is negative
        mean_cost = (weights * costs).sum() / weights.sum().clamp(min=1e-6)
        return mean_cost + _SIDE_LOSS * (hidden * pinball).sum() / hidden.sum().clamp(min=1)

    @property
    def form(self) -> Form:
        return self._form

    @property
    def units(self) -> Units:
        return self._units

    @property
    def filler(self) -> Filler:
        return self._filler

    def describe(self) -> Record:
        """The layer's kind and constructor arguments as plain data, for `from_description`."""
        form = {"shape": list(self.shape), "ordered": list(self.ordered), "causal": self.causal}
        return {"kind": "CompletionLayer", **form, "rank": self.rank, "width": self.width}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.describe().items() if name != "kind")

    def _is_altered(self) -> bool:
        kind, plain = type(self), (CompletionLayer.forward, CompletionLayer.distribution)
        return not self._asking and ((kind.forward, kind.distribution) != plain or rewiring(self) is not None)

    def _own_fills(self, x: Tensor) -> Tensor | None:
        """What a call returns, unless that is no batch: under DDP, a `forward` may return the loss."""
        self._asking = True
        try:
            output = self(x)
        finally:
            self._asking = False
        return output if isinstance(output, Tensor) and output.shape == x.shape else None

    def _checked(self, x: Any, mask: Any) -> tuple[Tensor, Tensor]:
        like = self._units.centre
        x, known = known_values(x, mask)
        self._form.check(x)
        if x.device != like.device:
            raise ValueError(
                f"x is on {x.device} and the layer on {like.device}; move one of them with .to()"
            )
        return x if x.is_floating_point() else x.to(widened(like).dtype), known

    def _learn_units(self, x: Tensor, known: Tensor) -> None:
        if self.training:
            self._units.learn(self._form.inward(widened(x)), self._form.inward(known))

    def _standardised(self, x: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values and known cells as the parts take them, and the channels' centres and units."""
        x, known = self._form.inward(widened(x)), self._form.inward(known)
        centre, unit = self._units(x)
        return ((x - centre).where(known, 0) / unit).to(unit.dtype), known, centre, unit

    def _informed(self, known: Tensor) -> Tensor:
        """Whether a cell's channel was seen in training, and its fill can draw on any value of its sample."""
        others = [axis for axis in self._form.lengths if not self._form.is_causal(axis)]
        counts = known.sum([0, *others], keepdim=True)
        seen = (self._units.count > 0).view(-1, *(1,) * (known.ndim - 1))
        return seen & ((counts.cumsum(2) if self.causal else counts) > 0)
