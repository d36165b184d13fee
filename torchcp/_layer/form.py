"""The shape of a layer's samples, and how they are laid out inside it."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_count, check_flag, check_mode


class Form:
    """The checked `shape`, `ordered`, `causal`, `periods` and `horizon` of a layer.

    Attributes:
        lengths: By their axis inside the layer, the sizes of the ordered modes; None where any will do.
        channel_modes, channel_shape, channels: The other modes, their sizes, and the product of those.
        periods: From the shortest.
        horizon: 0 if there is none.
    """

    periods: tuple[int, ...] = ()
    horizon = 0
    graph_modes: tuple[int, ...] = ()

    def __init__(
        self,
        shape: Sequence[int | None],
        ordered: Sequence[int],
        causal: bool,
        periods: Sequence[int] = (),
        horizon: int | None = None,
    ) -> None:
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
        self.periods = checked_periods(periods)
        self.horizon = 0 if horizon is None else check_count(horizon, "horizon")
        if (self.periods or self.horizon) and len(self.ordered) != 1:
            raise ValueError(
                f"{'a horizon needs' if self.horizon else 'periods need'} one ordered mode, the time, "
                f"as in ordered=[0]; got ordered={list(self.ordered)}"
            )
        others = {mode: size for mode, size in enumerate(self.shape) if mode not in self.ordered}
        for mode in (mode for mode, size in others.items() if size is None):
            raise ValueError(
                f"only an ordered mode may have any length; add {mode} to ordered, or give its size. "
                "The shape is that of one sample, without the batch"
            )
        self.lengths = {axis: self.shape[mode] for axis, mode in enumerate(self.ordered, start=2)}
        self.channel_modes = tuple(others)
        self.channel_shape = tuple(size for size in others.values() if size is not None)
        self.channels = math.prod(self.channel_shape)
        self._inward = (*(mode + 1 for mode in others), 0, *(mode + 1 for mode in self.ordered))
        self._outward = tuple(self._inward.index(axis) for axis in range(len(self._inward)))

    def with_graphs(self, graphs: Mapping[Any, Any] | None) -> dict[int, Any]:
        """Note the modes that have a graph, and return the graphs by number. In JSON those are text."""
        if not isinstance(graphs, Mapping | None):
            raise TypeError(
                f"graphs must map modes to graphs, as in {{1: links}}, got {type(graphs).__name__}"
            )
        numbered = {}
        for key, graph in (graphs or {}).items():
            number = int(key) if isinstance(key, str) and key.isdecimal() else key
            mode = check_mode(number, len(self.shape), "each key of graphs")
            if mode in self.ordered:
                raise ValueError(
                    f"mode {mode} is ordered, so it takes no graph; modes count without the batch"
                )
            numbered[mode] = graph
        self.graph_modes = tuple(sorted(numbered))
        return {mode: numbered[mode] for mode in self.graph_modes}

    def starts(self, start: Any, x: Tensor) -> Tensor:
        """The step at which each sample of a batch begins."""
        if isinstance(start, int):
            return torch.full((x.shape[0],), start, device=x.device)
        steps = torch.as_tensor(start, device=x.device)
        if (
            steps.is_floating_point()
            or steps.ndim > 1
            or (steps.ndim and steps.shape[0] not in (1, x.shape[0]))
        ):
            raise ValueError(
                f"start must be a whole number of steps, or one for each of the {x.shape[0]} samples, got "
                f"{steps.dtype} of shape {tuple(steps.shape)}"
            )
        return steps.long().expand(x.shape[0])

    def is_causal(self, axis: int) -> bool:
        return self.causal and axis == 2

    def check(self, x: Tensor) -> None:
        sizes = tuple(x.shape)
        if not self._suits(sizes[1:]):
            wanted = ", ".join("any" if size is None else str(size) for size in self.shape)
            hint = "; for one sample, give x[None]" if self._suits(sizes) else ""
            if self._suits(sizes[1:], free=self.ordered):
                hint = "; for samples of any length, give that mode the size None"
            raise ValueError(f"x must have shape (batch, {wanted}), got {sizes}{hint}")

    def inward(self, x: Tensor) -> Tensor:
        """(samples, *shape) -> (channels, samples, *positions)."""
        x = x.permute(self._inward)
        return x.reshape(self.channels, *x.shape[len(self.channel_shape) :]).contiguous()

    def outward(self, x: Tensor) -> Tensor:
        return x.reshape(*self.channel_shape, *x.shape[1:]).permute(self._outward).contiguous()

    def _suits(self, sizes: tuple[int, ...], free: Collection[int] = ()) -> bool:
        return len(sizes) == len(self.shape) and all(
            size > 0 if own is None or mode in free else size == own
            for mode, (own, size) in enumerate(zip(self.shape, sizes))
        )


def checked_periods(periods: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(periods, Iterable):
        raise TypeError(f"periods must list lengths in steps, as in periods=[24], got {periods!r}")
    return tuple(sorted({check_count(period, "each period", 2) for period in periods}))
