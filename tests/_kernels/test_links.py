import numpy as np
import pytest
import torch

from torchcp._kernels import links
from torchcp._kernels.links import strongest_links


@pytest.mark.parametrize("few", [0, links._FEW])
@pytest.mark.parametrize("seed", range(6))
def test_links_are_the_largest_of_the_dense_sums(seed, few, monkeypatch):
    monkeypatch.setattr(links, "_FEW", few)
    random = np.random.default_rng(seed)
    size, width, decay = random.integers(1, 60), random.integers(1, 20), random.choice([1.0, 0.7])
    sequence, scales = random.integers(size, size=200), random.uniform(0.5, 2, size)
    rows = np.sort(random.integers(40, size=150))
    runs = (first := random.integers(190, size=150))[:, None] + np.outer(
        random.integers(10, size=150), [0, 1]
    )
    weights, dense = random.uniform(0.1, 1, 150), np.zeros((40, size + width))
    for row, start, stop, weight in zip(rows, first, runs[:, 1], weights):
        np.add.at(dense[row], sequence[start:stop], weight * decay ** np.arange(stop - start))
    dense[:, :size] *= scales
    given = map(torch.from_numpy, (np.searchsorted(rows, np.arange(41)), runs, weights, sequence, scales))
    items, sums = (each.numpy() for each in strongest_links(*given, decay, width))
    np.testing.assert_allclose(sums, -np.sort(-dense)[:, :width], rtol=1e-5)
    np.testing.assert_allclose(np.take_along_axis(dense, items, 1) * (sums > 0), sums, rtol=1e-5)
