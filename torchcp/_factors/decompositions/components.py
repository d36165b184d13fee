"""The principal components of the channels, over the steps of all trials."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.precision import wide

_MOST_ROUNDS, _SETTLED = 60, 1e-3  # of EM, and the change in the noise that ends them
_FIRST_NOISE, _LEAST_VARIANCE = 0.1, 1e-6  # over the data's variance


class Components(NamedTuple):
    """Trials are `scores @ loadings.T` and noise. The scores are uncorrelated, with a mean square of 1.

    Attributes:
        products: For each trial, the expected sum of the outer products of its steps' scores.
        noise: The variance of a step's error along any direction that the loadings span.
    """

    scores: Tensor
    products: Tensor
    loadings: Tensor
    noise: float

    @classmethod
    def of(cls, array: Tensor, weights: Tensor | None, within: Tensor, rank: int) -> "Components":
        """For trials of size about 1 with zeros in their gaps and beyond the steps that lie `within` them."""
        steps = array.flatten(0, 1)
        variances, axes = torch.linalg.eigh(wide(steps.T @ steps) / within.sum())
        lengths = variances[-rank:].clamp(min=_LEAST_VARIANCE).sqrt()
        loadings = axes[:, -rank:] * lengths
        if weights is not None:
            return _by_em(steps, wide(weights.flatten(0, 1)), within, loadings)
        scores = wide(array @ (axes[:, -rank:] / lengths).to(array.dtype))
        noise = float(variances[:-rank].mean().nan_to_num().clamp(min=_LEAST_VARIANCE))
        return cls(scores, scores.mT @ scores, loadings, noise)


def _by_em(steps: Tensor, weights: Tensor, within: Tensor, loadings: Tensor) -> Components:
    """Probabilistic PCA (Tipping and Bishop 1999). Whitening the scores in each round speeds it up."""
    weighted, known = weights * steps, int(weights.count_nonzero())
    eye = torch.eye(loadings.shape[1], dtype=loadings.dtype, device=loadings.device)
    energy, noise = (weighted * steps).sum(), _FIRST_NOISE
    for _ in range(_MOST_ROUNDS):
        grams = (weights @ (loadings[:, :, None] * loadings[:, None]).flatten(1)).view(-1, *eye.shape)
        inverses = (grams + noise * eye).inverse()
        scores = (inverses * (weighted @ loadings)[:, None]).sum(2)
        products = (scores[:, :, None] * scores[:, None] + noise * inverses) * within.reshape(-1, 1, 1)
        targets, systems = weighted.T @ scores, (weights.T @ products.flatten(1)).view(-1, *eye.shape)
        loadings = torch.linalg.solve(systems + _LEAST_VARIANCE * eye, targets)
        unexplained = float(energy - (loadings * targets).sum()) / known
        before, noise = noise, max(unexplained, _LEAST_VARIANCE)
        root = torch.linalg.cholesky(products.sum(0) / within.sum())
        loadings = loadings @ root
        if abs(noise - before) < _SETTLED * noise:
            break
    whitening = root.inverse()
    products = whitening @ products.unflatten(0, within.shape).sum(1) @ whitening.T
    seen = float(weights.sum() / (within.sum() * len(loadings)))
    return Components(scores.unflatten(0, within.shape) @ whitening.T, products, loadings, noise / seen)
