"""The residual model against dense linear algebra."""

import functools

import numpy as np
import pytest
import scipy.fft
import torch

from torchcp._completion.field.basis import Basis, FastCosines, MatrixBasis, cosines, product_basis
from torchcp._completion.field.conditional import Conditional
from torchcp._completion.field.field import Field, Setting, affordable

CPU = torch.device("cpu")
SHAPE = (14, 4, 9)


@pytest.fixture(scope="module")
def learned():
    """A field with scales, learned bases and an interaction, its values, and its covariance as a matrix."""
    random = np.random.default_rng(0)
    x = random.normal(size=SHAPE).cumsum(0) + random.normal(size=(14, 1, 9)) + random.normal(size=SHAPE)
    x = torch.tensor(np.where(random.random(SHAPE) < 0.4, np.nan, x * [[1], [2], [3], [4]])).float()
    field = Field(x, torch.zeros(SHAPE), Setting([0], torch.Generator().manual_seed(0)))
    covariance = field.covariance
    basis = functools.reduce(np.kron, [axis.basis.vectors.double().numpy() for axis in covariance.axes])
    return field, x, basis, (basis * covariance.spectrum.flatten().numpy()) @ basis.T


@pytest.mark.parametrize("size", [2, 9, 600, 601])
def test_both_cosine_transforms_are_scipys(size):
    x = torch.randn(size, 3, generator=torch.Generator().manual_seed(size))
    expected, fast = scipy.fft.dct(x.double().numpy(), axis=0, norm="ortho").T, FastCosines(size, CPU)
    np.testing.assert_allclose(x.double().T @ cosines(size, CPU), expected, atol=1e-10)
    np.testing.assert_allclose(fast.analyse(x), expected, atol=1e-4)
    np.testing.assert_allclose(fast.synthesise(fast.analyse(x).T).T, x, atol=1e-4)


@pytest.mark.parametrize("entries", [10, 10**6])
@pytest.mark.parametrize("kinds", ["mfm", "umf", "mmm"])
def test_any_mix_of_bases_filters_as_their_kronecker_product(kinds, entries):
    random, bases, matrices = torch.Generator().manual_seed(0), [], []
    for kind, size in zip(kinds, SHAPE):
        turn = torch.linalg.qr(torch.randn(size, size, generator=random)).Q
        bases.append({"m": MatrixBasis(turn), "f": FastCosines(size, CPU), "u": Basis()}[kind])
        matrices.append({"m": turn, "f": cosines(size, CPU), "u": torch.eye(size)}[kind].numpy())
    (x, gains), dense = torch.randn(2, *SHAPE, generator=random), functools.reduce(np.kron, matrices)
    filtered = product_basis(bases, SHAPE, x, entries).filtered(x, gains)
    expected = dense @ (gains.flatten().numpy() * (dense.T @ x.flatten().numpy()))
    np.testing.assert_allclose(filtered.flatten(), expected, atol=1e-4)


def test_conjugate_gradients_reach_the_dense_solution(learned):
    field, x, basis, matrix = learned
    gaps, values = x.isnan().flatten().numpy(), x.nan_to_num()
    conditional = Conditional(field.covariance, x.isnan().float())
    kriged = matrix[gaps][:, ~gaps] @ np.linalg.solve(
        matrix[~gaps][:, ~gaps], values.flatten().numpy()[~gaps]
    )
    solved = conditional.mean(values, steps=300, tol=1e-7)
    np.testing.assert_allclose(solved.flatten()[gaps], kriged, atol=2e-3)
    assert solved[~x.isnan()].equal(values[~x.isnan()])

    white = torch.randn(SHAPE, generator=torch.Generator().manual_seed(1))
    pull = basis @ (white / field.covariance.spectrum.sqrt()).flatten().numpy()
    expected = np.linalg.solve(np.linalg.inv(matrix)[gaps][:, gaps], pull[gaps])
    drawn = conditional.error(white, steps=300, tol=1e-7)
    np.testing.assert_allclose(drawn.flatten()[gaps], expected, atol=2e-3)


def test_variances_are_those_of_the_dense_posterior(learned):
    field, x, _, matrix = learned
    gaps, scales = x.isnan().flatten().numpy(), field.covariance.scales.flatten().numpy()
    exact = np.diag(np.linalg.inv(np.linalg.inv(matrix)[gaps][:, gaps])) * scales[gaps] ** 2
    ratios = field.variances(torch.Generator().manual_seed(0)).flatten().numpy()[gaps] / exact
    assert ratios.mean() == pytest.approx(1, abs=0.05) and ratios.std() < 0.25


def test_the_learned_field_comes_close_to_kriging_with_the_true_covariance():
    random, lags = np.random.default_rng(0), abs(np.subtract.outer(*[np.arange(150)] * 2))
    matrix = np.kron(0.9**lags, 0.7 + 0.3 * np.eye(6))
    truth = np.linalg.cholesky(matrix) @ random.normal(size=900)
    gaps = random.random(900) < 0.4
    best = matrix[gaps][:, ~gaps] @ np.linalg.solve(matrix[~gaps][:, ~gaps], truth[~gaps])
    x = torch.tensor(np.where(gaps, np.nan, truth)).float().view(150, 6)
    filled = (
        Field(x, torch.zeros_like(x), Setting([0], torch.Generator().manual_seed(0))).mean.flatten().numpy()
    )
    assert np.linalg.norm(filled[gaps] - truth[gaps]) < 1.1 * np.linalg.norm(best - truth[gaps])


def test_a_slice_of_zeros_stays_near_zero_from_a_poor_start():
    random = np.random.default_rng(0)
    truth = random.normal(size=(8, 9, 1)) + 0.1 * random.normal(size=(8, 9, 100)).cumsum(2)
    truth[:, 4] = 0
    truth -= truth.mean((1, 2), keepdims=True) * (np.arange(9) != 4)[:, None]
    x = torch.tensor(np.where(random.random(truth.shape) < 0.3, np.nan, truth)).float()
    start = torch.tensor(truth + 0.1 * random.normal(size=truth.shape)).float()
    assert Field(x, start, Setting([2], torch.Generator().manual_seed(0))).mean[:, 4].abs().max() < 0.05


def test_only_arrays_of_a_size_in_proportion_to_their_entries_get_a_field():
    assert affordable((100, 100, 100), 100_000, [])
    assert not affordable((1000, 1000, 1000), 5_000_000, [0])
    assert not affordable((5000, 800), 100_000, [])  # no mode could correlate
