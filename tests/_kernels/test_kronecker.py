"""The products along each mode of a dense array, against the Kronecker product itself."""

import functools

import numpy as np
import pytest
import torch

from torchcp._kernels.cpu import kronecker, threads
from torchcp._kernels.cpu.kronecker import KroneckerBasis


@pytest.mark.parametrize("register", [32, 64])
@pytest.mark.parametrize("workers", ["one", "openmp", "pool"])
@pytest.mark.parametrize("shape", [(8, 8), (9, 33), (17, 1, 16), (3, 49, 3), (2, 3, 4, 5)], ids=str)
def test_products_are_those_of_the_dense_matrix(shape, workers, register, monkeypatch):
    monkeypatch.setattr(kronecker, "register_bytes", lambda: register)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 if workers == "one" else 3)
    if workers == "pool":
        monkeypatch.setattr(threads, "_openmp", None)
    random = torch.Generator().manual_seed(0)
    matrices = [torch.randn(size, size, generator=random) for size in shape]
    x, gains = (torch.randn(shape[::-1], generator=random).permute(*range(len(shape))[::-1]) for _ in "xg")
    basis, dense = KroneckerBasis(matrices), functools.reduce(np.kron, [m.double().numpy() for m in matrices])
    flat = x.flatten().numpy()
    for ours, expected in (
        (basis.analyse(x), dense.T @ flat),
        (basis.synthesise(x), dense @ flat),
        (basis.filtered(x, gains), dense @ (gains.flatten().numpy() * (dense.T @ flat))),
    ):
        np.testing.assert_allclose(ours, expected.reshape(shape), atol=1e-5 * abs(expected).max())


def test_a_mode_with_too_few_fibers_is_left_to_pytorch():
    assert KroneckerBasis.serves((500, 8), 0) and not KroneckerBasis.serves((500, 7), 0)
