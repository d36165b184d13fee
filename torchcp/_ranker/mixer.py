"""The small network that turns an item's signals into its score."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .sized import SizedByFit

_WIDTH = 32


class Mixer(SizedByFit):
    """A rising function of the rough score, plus a correction that starts at zero."""

    def __init__(self) -> None:
        super().__init__()
        self.units, self.centres, self.spreads = (nn.Buffer(torch.zeros(0, 1)) for _ in range(3))
        self.first, self.second = nn.Parameter(torch.zeros(0, 0)), nn.Parameter(torch.zeros(0, 0))
        self.biases, self.last = nn.Parameter(torch.zeros(2, 0, 1)), nn.Parameter(torch.zeros(1, 0))
        self.direct = nn.Parameter(torch.zeros(1, 0))
        self.log_slope, self.unclicked = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def reset(self, signals: Tensor, random: torch.Generator) -> None:
        """Take the units from some (B, signals, C) examples, and draw new weights."""
        examples, count = signals.transpose(0, 1).flatten(1), signals.shape[1]
        sizes = examples.abs()
        self.store(units=(0.5 * sizes.sum(1) / (sizes > 0).sum(1)).nan_to_num(1)[:, None])
        spreads, centres = torch.std_mean(_compressed(examples / self.units), 1, correction=0, keepdim=True)
        self.store(centres=centres, spreads=spreads.clamp(min=0.05))

        def drawn(inputs: int) -> Tensor:
            return (
                torch.randn(_WIDTH, inputs, generator=random, dtype=torch.float32, device="cpu") / inputs**0.5
            )

        self.store(first=drawn(count), second=drawn(_WIDTH), biases=torch.zeros(2, _WIDTH, 1))
        self.store(last=torch.zeros(1, _WIDTH), direct=torch.zeros(1, count))
        self.store(log_slope=torch.zeros(()), unclicked=torch.tensor(-2.0))

    def standardised(self, signals: Tensor) -> Tensor:
        return (_compressed(signals / self.units) - self.centres) / self.spreads

    def forward(self, inputs: Tensor, clicked: Tensor) -> Tensor:
        """The (B, C) scores of standardised signals. Few clicks teach it about items that had none."""
        flat = inputs.transpose(0, 1).flatten(1)
        hidden = silu(torch.addmm(self.biases[0], self.first, flat))
        hidden = hidden + silu(torch.addmm(self.biases[1], self.second, hidden))
        correction = (self.last @ hidden + self.direct @ flat).view_as(clicked)
        return self.log_slope.exp() * inputs[:, 0] + correction.where(clicked, self.unclicked)


def _compressed(x: Tensor) -> Tensor:
    """Linear near zero and logarithmic beyond 1."""
    return x.abs().log1p() * x.sign()
