"""The learned part: a state for each position, and a head that mixes each cell's guesses."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .form import Form
from .neighbours import shifted

CONTEXT = 4  # numbers that a cell reads from the state of its position
_LAGS = ((1, 2), (4, 8))  # at which each block sees its neighbours
_FAINT = 1e-4  # of the weights that move a fill, so that a new layer draws the straight line
_HEAD = 16  # hidden units for each cell


class Block(nn.Module):
    """Mixes a state, shape (samples, *positions, width), across positions and then across features."""

    def __init__(self, form: Form, width: int, lags: tuple[int, ...]) -> None:
        super().__init__()
        self.taps = [
            (axis - 1, side * lag)
            for axis, length in form.lengths.items()
            for side in ((1,) if form.is_causal(axis) else (1, -1))
            for lag in lags
            if length is None or lag < length
        ]
        self.kernel = nn.Parameter(0.2 * torch.randn(len(self.taps), width)) if self.taps else None
        self.norm, self.up, self.down = nn.LayerNorm(width), nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, state: Tensor, inside: Tensor | None) -> Tensor:
        mixed = self.norm(state)
        if self.kernel is not None:
            sent = mixed if inside is None else mixed * inside
            for (axis, steps), weights in zip(self.taps, self.kernel.unbind()):
                mixed = mixed.addcmul(shifted(sent, axis, steps), weights)
        return state + self.down(silu(self.up(mixed)))


class Context(nn.Module):
    """From some numbers for each cell, `CONTEXT` that draw on other channels and nearby positions."""

    def __init__(self, form: Form, inputs: int, width: int) -> None:
        super().__init__()
        self.form = form
        self.embed = nn.Linear(inputs * form.channels, width)
        self.places = nn.ParameterList(
            torch.zeros(length, *(1,) * (max(form.lengths) - axis), width)
            for axis, length in form.lengths.items()
            if length is not None
        )
        self.blocks = nn.ModuleList(Block(form, width, lags) for lags in _LAGS)
        self.read = nn.Linear(width, CONTEXT * form.channels, bias=False)
        self.read.weight.detach()[: form.channels] *= _FAINT  # these are added to the fill

    def forward(self, inputs: list[Tensor], known: Tensor, dropout: float) -> list[Tensor]:
        state = self.embed(torch.cat(inputs).flatten(1).T.to(self.embed.weight.dtype))
        state = state.view(*known.shape[1:], self.embed.out_features)
        for place in self.places:
            state = state + place
        inside = self._inside(known)
        for block in self.blocks:
            state = block(state, inside)
        state = silu(state).flatten(0, -2)
        if dropout:  # PyTorch's own takes three times as long on a CPU
            state = state * (torch.rand_like(state) >= dropout) / (1 - dropout)
        return list((self.read.weight @ state.T).view(CONTEXT, *known.shape).unbind())

    def _inside(self, known: Tensor) -> Tensor | None:
        """The positions that are not padding: a known value lies at or before them, and one at or after."""
        free = [axis for axis, length in self.form.lengths.items() if length is None]
        if not free:
            return None
        present = known.any(0, keepdim=True)
        inside = torch.ones_like(present)
        for axis in free:
            across = [
                other for other in self.form.lengths if other != axis and not self.form.is_causal(other)
            ]
            counts = (present.sum(across, keepdim=True) if across else present.long()).cumsum(axis)
            inside = inside & (counts > 0)
            if not self.form.is_causal(axis):
                inside = inside & (shifted(counts, axis, 1) < counts.amax(axis, keepdim=True))
        return inside[0, ..., None]


class Head(nn.Module):
    """One hidden layer for each cell. A channel adds weights of its own to the shared first ones."""

    def __init__(self, channels: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.shared = nn.Linear(inputs, _HEAD, bias=False)
        self.own = nn.Parameter(torch.zeros(channels, _HEAD, inputs))
        self.shift = nn.Parameter(torch.zeros(channels, _HEAD, 1))
        self.last = nn.Parameter(_FAINT * torch.randn(outputs, _HEAD))
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, features: Tensor) -> Tensor:
        """(channels, inputs, cells) -> (channels, outputs, cells)."""
        hidden = silu(self.shift.baddbmm(self.shared.weight + self.own, features.to(self.own.dtype)))
        return self.bias.baddbmm(self.last.expand(len(self.own), -1, -1), hidden)
