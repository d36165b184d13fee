"""The shape of a layer's samples, and how they are laid out inside it."""

import math
from collections.abc import Iterable, Sequence

from torch import Tensor

from .._base.arguments import check_count, check_flag, check_mode


class Form:
    """The checked `shape`, `ordered` and `causal` of a layer.

    Attributes:
        lengths: By their axis inside the layer, the sizes of the ordered modes; None where any will do.
        channel_shape, channels: The sizes of the other modes, and their product.
    """

    def __init__(self, shape: Sequence[int | None], ordered: Sequence[int], causal: bool) -> None:
        if not isinstance(shape, Iterable) or not (shape := tuple(shape)):
            raise TypeError(f"shape must list the sizes of one sample, such as (48, 35), got {shape!r}")
        if not isinstance(ordered, Iterable):
            raise TypeError(f"ordered must list modes, as in ordered=[0], got {ordered!r}")
        self.shape = tuple(
            size if size is None else check_count(size, "each size in shape") for size in shape
        )
        self.ordered = tuple(check_mode(mode, len(shape), "each mode in ordered") for mode in ordered)
        self.causal = check_flag(causal, "causal")
        if len(set(self.ordered)) < len(self.ordered):
            raise ValueError(f"ordered must name each mode once, got {list(self.ordered)}")
        if self.causal and not self.ordered:
            raise ValueError("causal=True needs to know which mode is time; name it, as in ordered=[0]")
        others = {mode: size for mode, size in enumerate(self.shape) if mode not in self.ordered}
        for mode in (mode for mode, size in others.items() if size is None):
            raise ValueError(
                f"only an ordered mode may have any length; add {mode} to ordered, or give its size. "
                "The shape is that of one sample, without the batch"
            )
        self.lengths = {axis: self.shape[mode] for axis, mode in enumerate(self.ordered, start=2)}
        self.channel_shape = tuple(size for size in others.values() if size is not None)
        self.channels = math.prod(self.channel_shape)
        self._inward = (*(mode + 1 for mode in others), 0, *(mode + 1 for mode in self.ordered))
        self._outward = tuple(self._inward.index(axis) for axis in range(len(self._inward)))

    def is_causal(self, axis: int) -> bool:
        return self.causal and axis == 2

    def check(self, x: Tensor) -> None:
        sizes = tuple(x.shape)
        if not self._suits(sizes[1:]):
            wanted = ", ".join("any" if size is None else str(size) for size in self.shape)
            hint = "; for one sample, give x[None]" if self._suits(sizes) else ""
            raise ValueError(f"x must have shape (batch, {wanted}), got {sizes}{hint}")

    def inward(self, x: Tensor) -> Tensor:
        """(samples, *shape) -> (channels, samples, *positions)."""
        x = x.permute(self._inward)
        return x.reshape(self.channels, *x.shape[len(self.channel_shape) :]).contiguous()

    def outward(self, x: Tensor) -> Tensor:
        return x.reshape(*self.channel_shape, *x.shape[1:]).permute(self._outward).contiguous()

    def _suits(self, sizes: tuple[int, ...]) -> bool:
        return len(sizes) == len(self.shape) and all(
            size > 0 if own is None else size == own for own, size in zip(self.shape, sizes)
        )
