"""A distribution of whole samples, from which the gaps of a new one are predicted."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._completion.field.axis import prior_fibers

LIKENESSES = (0.0, 0.6, 0.85)  # how far the prior follows the training samples: 0 is one normal distribution

_MOST_COMPONENTS, _MOST_CENTRES = 100, 500
_ROUNDS = 16
_DRAWN_ROWS = 2000  # a small table is drawn several times over, which steadies its covariance
_LEAST_NOISE = 1e-6
_NUMBERS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class SampleModel:
    """x = mean + loadings @ z + noise, where z is normal around a multiple of a training sample's own z.

    With the multiple 0 that is a normal distribution, whose fills are linear regressions. Near 1, the fills
    follow the most similar samples.

    Attributes:
        noise: Its variance for each feature.
        centres: The z of some training samples.
    """

    mean: Tensor
    loadings: Tensor
    noise: Tensor
    centres: Tensor

    @classmethod
    def of(cls, values: NDArray[np.float64], start: NDArray[np.float64], seed: int) -> "SampleModel":
        """Fit standardised samples with NaN in their gaps by stochastic EM, from a guess at those."""
        x, random = torch.from_numpy(values), torch.Generator().manual_seed(seed)
        copies = max(1, _DRAWN_ROWS // max(x.shape))
        known = float((~x.isnan()).sum()) / x.shape[1]
        drawn = torch.from_numpy(start)
        for _ in range(_ROUNDS if x.isnan().any() else 1):
            model = cls._of_complete(drawn, known)
            means, roots = model.posterior(x)
            white = torch.randn(*means.shape, copies, generator=random, dtype=x.dtype, device="cpu")
            latent = (means[..., None] + torch.linalg.solve_triangular(roots.mT, white, upper=True)).mT
            noise = torch.randn(len(x), copies, x.shape[1], generator=random, dtype=x.dtype, device="cpu")
            guesses = model.mean + latent @ model.loadings.T + noise * model.noise.sqrt()
            drawn = x[:, None].where(~x.isnan()[:, None], guesses).flatten(0, 1)
        chosen = torch.randperm(len(x), generator=random, device="cpu")[:_MOST_CENTRES]
        return cls(model.mean, model.loadings, model.noise, means[chosen])

    @classmethod
    def separable(cls, filled: NDArray[np.float64]) -> "SampleModel":
        """For standardised samples of a higher order: the leading products of each mode's principal axes.

        A few samples hold many fibers, so these axes are known far better than those of whole samples.
        """
        x = torch.from_numpy(filled)
        mean, axes = x.mean(0), []
        core = centred = x - mean
        for mode in range(1, x.ndim):
            fibers = centred.movedim(mode, 0).flatten(1)
            axes.append(
                torch.linalg.svd(fibers @ fibers.T if len(fibers) <= fibers.shape[1] else fibers, False).U
            )
            core = (core.movedim(mode, -1) @ axes[-1]).movedim(-1, mode)
        variances, places = core.square().mean(0).flatten().sort(descending=True)
        chosen = torch.unravel_index(places[: 2 * _MOST_COMPONENTS], core.shape[1:])
        loadings = variances[None, : 2 * _MOST_COMPONENTS].sqrt()
        for vectors, columns in zip(axes, chosen):
            loadings = (loadings[:, None] * vectors[:, columns]).flatten(0, 1)
        noise = variances[2 * _MOST_COMPONENTS :].sum() / len(loadings) + _LEAST_NOISE
        return cls(
            mean.flatten(), loadings, noise.expand(len(loadings)).clone(), torch.zeros_like(loadings[:1])
        )

    def fills(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The posterior mean of every cell under each of the `LIKENESSES`, along a new first axis."""
        x, rank = torch.from_numpy(values), self.loadings.shape[1]
        step = max(1, _NUMBERS_AT_ONCE // (rank * max(len(self.centres), x.shape[1])))
        parts = [
            torch.stack([self._latent(part, likeness) for likeness in LIKENESSES]) for part in x.split(step)
        ]
        return (self.mean + torch.cat(parts, dim=1) @ self.loadings.T).numpy()

    @classmethod
    def _of_complete(cls, x: Tensor, samples: float) -> "SampleModel":
        """Principal components, shrunk towards the identity as far as so many samples leave them in doubt."""
        mean, width = x.mean(0), x.shape[1]
        centred = (x - mean) / len(x) ** 0.5
        if width <= len(x):
            squares, axes = torch.linalg.eigh(centred.T @ centred)
            loadings = axes * squares.clamp(min=0).sqrt()
        else:
            squares, axes = torch.linalg.eigh(centred @ centred.T)
            loadings = centred.T @ axes
        prior = prior_fibers(
            torch.nn.functional.pad(squares, (width - len(squares), 0)).clamp(min=1e-7), samples
        )
        share, loadings = prior / (prior + samples), loadings[:, -_MOST_COMPONENTS:]
        rest = (centred.square().sum(0) - loadings.square().sum(1)).clamp(min=0)
        return cls(mean, loadings * (1 - share) ** 0.5, (1 - share) * rest + share + _LEAST_NOISE, mean[:0])

    def _evidence(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What each sample's known cells say about its z: a precision matrix, and that times a mean."""
        weights = ~x.isnan() / self.noise
        step = max(1, _NUMBERS_AT_ONCE // self.loadings.numel())
        grams = torch.cat([(self.loadings.T * part[:, None]) @ self.loadings for part in weights.split(step)])
        return grams, ((x - self.mean).nan_to_num() * weights) @ self.loadings

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of each z under a standard normal prior, and the Cholesky factor of its precision."""
        grams, pulls = self._evidence(x)
        grams.diagonal(dim1=1, dim2=2).add_(1)
        roots = torch.linalg.cholesky(grams)
        return torch.cholesky_solve(pulls[..., None], roots)[..., 0], roots

    def _latent(self, x: Tensor, likeness: float) -> Tensor:
        if not likeness:
            return self.posterior(x)[0]
        (grams, pulls), variance = self._evidence(x), 1 - likeness**2
        grams.diagonal(dim1=1, dim2=2).add_(1 / variance)
        roots, centres = torch.linalg.cholesky(grams), likeness * self.centres
        whitened = torch.linalg.solve_triangular(roots, pulls[..., None] + centres.T / variance, upper=False)
        shares = ((whitened.square().sum(1) - centres.square().sum(1) / variance) / 2).softmax(1)
        return torch.cholesky_solve((pulls + shares @ centres / variance)[..., None], roots)[..., 0]
