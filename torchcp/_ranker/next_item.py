"""A network that predicts the next item from the latest clicks."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, layer_norm, linear, pad, silu

from .sized import SizedByFit

_MATRICES = ("rows", "inner", "outer", "last", "shifts", "kernels")


class NextItem(SizedByFit):
    """Residual blocks of gated causal convolutions over the items' rows, which also score the next item.

    A block adds `outer (convolved(u) * silu(g))`, where `(u, g) = inner x + shifts`. Groups of channels share
    a kernel that is as long as the window.

    Args:
        trainable: Whether its tensors are parameters. In a ranker they are fixed, like all other evidence.

    Attributes:
        inner, outer: Those of all blocks, one below the other.
        learned: Whether each item had clicks to learn its row from.
    """

    rows: Tensor
    inner: Tensor
    outer: Tensor
    last: Tensor
    shifts: Tensor
    kernels: Tensor

    def __init__(self, *, trainable: bool = False) -> None:
        super().__init__()
        kind = nn.Parameter if trainable else nn.Buffer
        for name in _MATRICES:
            setattr(self, name, kind(torch.zeros(0, 0)))
        self.biases = kind(torch.zeros(0))
        self.learned = nn.Buffer(torch.zeros(0, dtype=torch.bool))

    @property
    def exists(self) -> bool:
        return self.rows.numel() > 0

    @property
    def length(self) -> int:
        return self.kernels.shape[-1]

    def forward(self, windows: Tensor, kept: Tensor | None = None) -> Tensor:
        """The (L, B, width) states after each click of (L, B) padded items, with `kept` as dropout."""
        length, width, blocks = self.length, self.rows.shape[1], len(self.kernels)
        steps = torch.arange(length, device=windows.device)
        lags = steps[:, None] - steps
        present = (windows >= 0)[..., None].to(self.rows.dtype)
        states = layer_norm(embedding(windows.clamp(min=0), self.rows), [width])
        states = states if kept is None else states * kept
        for inner, shifts, kernels, outer in zip(
            self.inner.chunk(blocks), self.shifts, self.kernels, self.outer.chunk(blocks)
        ):
            values, gates = linear(layer_norm(states, [width]), inner, shifts).chunk(2, dim=2)
            groups = (values * present).unflatten(2, (len(kernels), -1)).permute(2, 0, 1, 3)
            mixed = (kernels[:, lags.clamp(min=0)] * (lags >= 0)) @ groups.flatten(2)
            mixed = mixed.view(groups.shape).permute(1, 2, 0, 3).flatten(2)
            states = states + linear(mixed * silu(gates), outer)
        return linear(layer_norm(states, [width]), self.last)

    def log_chances(self, histories: Tensor) -> Tensor:
        """(B, items), for the click after each of some histories that may be padded anywhere."""
        histories = pad(histories, (self.length, 0), value=-1)
        places = torch.arange(histories.shape[1], device=histories.device) * (histories >= 0)
        latest = histories.gather(1, places.topk(self.length).values.flip(1))
        return linear(self(latest.T)[-1], self.rows, self.biases).log_softmax(1)

    def place(self, items: Tensor, neighbours: Tensor, strengths: Tensor, counts: Tensor) -> None:
        """Give items that it has not learned the mean row of their neighbours, and their own popularity."""
        logs = (counts + 1).to(self.rows.dtype).log()
        more = len(counts) - len(self.rows)
        rows, learned = pad(self.rows, (0, 0, 0, more)), pad(self.learned, (0, more))
        biases = pad(self.biases, (0, more))
        new = ~learned[items]
        items, neighbours = items[new], neighbours[new]
        shares = nn.functional.normalize(strengths[new] * learned[neighbours], p=1)
        rows[items] = (shares[:, None] @ rows[neighbours])[:, 0]
        biases[items] = (shares * (biases - logs)[neighbours]).sum(1) + logs[items]
        self.store(rows=rows, biases=biases, learned=learned)
