"""The random numbers of one sweep."""

import functools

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
        self._seeds, self._process, self._device = self.host.integers(2**62, size=2).tolist(), process, device

    @functools.cached_property
    def rows(self) -> torch.Generator:
        return torch.Generator(self._device).manual_seed(self._seeds[0])

    @functools.cached_property
    def entries(self) -> torch.Generator:
        return torch.Generator(self._device).manual_seed(self._seeds[1] + 1_000_003 * self._process)

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.rows, dtype=like.dtype, device=like.device)

    def wishart_root(self, root: np.ndarray, degrees: float) -> np.ndarray:
        """A matrix F for which F F' has the Wishart distribution with the scale (root root')^-1."""
        width = len(root)
        bartlett = np.tril(self.host.standard_normal((width, width)), -1)
        np.fill_diagonal(bartlett, np.sqrt(self.host.chisquare(degrees - np.arange(width))))
        return np.linalg.inv(root).T @ bartlett

    def choice(self, log_odds: np.ndarray) -> int:
        """An index, drawn with these odds."""
        return int(np.argmax(log_odds + self.host.gumbel(size=len(log_odds))))
