"""The simple fills that a completion is measured against."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

LONGEST, ROUNDS, SHRINKAGE = 400, 20, 1e-3  # of a mode that EM runs along; and a share of each variance


def simple_fills(given: np.ndarray) -> Iterator[np.ndarray]:
    """Along each mode: each slice's mean, linear interpolation, and EM for a normal distribution."""
    for mode, size in enumerate(given.shape):
        moved = np.moveaxis(given, mode, -1)
        rows = pd.DataFrame(moved.reshape(-1, size), dtype=float)
        means = rows.mean().fillna(np.nanmean(given))
        fills = [rows.fillna(means), rows.interpolate(axis=1, limit_direction="both").fillna(means)]
        if size <= min(LONGEST, len(rows)):
            fills.append(normal_em(torch.tensor(rows.to_numpy()), torch.tensor(fills[0].to_numpy())))
        yield from (np.moveaxis(np.asarray(each).reshape(moved.shape), -1, mode) for each in fills)


def normal_em(rows: torch.Tensor, filled: torch.Tensor) -> torch.Tensor:
    """Each row's gaps are their conditional mean. Only the precision among those gaps is inverted."""
    gaps, size = rows.isnan(), rows.shape[1]
    order = gaps.sum(1).argsort()
    unexplained = rows.new_zeros(size, size)
    for _ in range(ROUNDS):
        centred = filled - (mean := filled.mean(0))
        covariance = (centred.T @ centred + unexplained) / len(rows)
        precision = torch.linalg.inv(covariance + (SHRINKAGE * covariance.diagonal() + 1e-12).diag())
        pulls, unexplained = centred.masked_fill(gaps, 0) @ precision, torch.zeros_like(unexplained)
        for part in order.split(256):
            missing, places = gaps[part].double().topk(int(gaps[part].sum(1).max()))
            pairs, both = (places[:, :, None], places[:, None]), missing[:, :, None] * missing[:, None]
            inverse = torch.linalg.inv(precision[pairs] * both + (1 - missing).diag_embed()) * both
            guesses = mean[places] - (inverse @ pulls[part].gather(1, places)[:, :, None])[:, :, 0]
            filled[part] = rows[part].where(~gaps[part], filled[part].scatter(1, places, guesses))
            unexplained.view(-1).index_add_(0, (pairs[0] * size + pairs[1]).flatten(), inverse.flatten())
    return filled
