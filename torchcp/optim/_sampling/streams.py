"""The random numbers of one sweep."""

import numpy as np
import torch
from torch import Tensor


class Streams:
    """Generators that depend only on the seed and the sweep, so that a resumed chain needs no saved state.

    Attributes:
        host: For hyperparameters; the same on all ranks.
        rows: For factors, on their device; the same on all ranks.
        entries: For this rank's entries, whose number differs between ranks.
    """

    def __init__(self, seed: int, sweep: int, process: int, device: torch.device) -> None:
        self.host = np.random.default_rng([seed, sweep])
        rows, entries = self.host.integers(2**62, size=2).tolist()
        self.rows = torch.Generator(device).manual_seed(rows)
        self.entries = torch.Generator(device).manual_seed(entries + 1_000_003 * process)

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.rows, dtype=like.dtype, device=like.device)

    def choice(self, log_odds: np.ndarray) -> int:
        """An index, drawn with these odds."""
        return int(np.argmax(log_odds + self.host.gumbel(size=len(log_odds))))
