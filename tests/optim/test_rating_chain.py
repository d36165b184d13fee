"""The parts of the sampler for ratings, each against a dense formula."""

import numpy as np
import pytest
import scipy.stats
import torch

from torchcp import CP, Observations
from torchcp._factors.side.cold import cold_slopes
from torchcp._factors.side.covariates import pattern_recipes
from torchcp._kernels.cpu import primitives as cpu
from torchcp._problem.block import biased_rows, set_rows
from torchcp._problem.problem import Problem
from torchcp.optim._sampling.projection import move_towards
from torchcp.optim._sampling.regression import RegressionHyperprior
from torchcp.optim._sampling.streams import Streams


def model_of(shape, rank, seed, dtype=torch.float64):
    model, random = CP(shape, rank, bias=True, dtype=dtype).requires_grad_(False), np.random.default_rng(seed)
    for parameter in model.parameters():
        parameter.copy_(torch.tensor(random.normal(size=parameter.shape)))
    return model


@pytest.mark.parametrize(
    ("shape", "rank", "dtype", "weighted"),
    [((70, 300), 13, torch.float32, False), ((5, 40, 6), 3, torch.float64, True)],
)
def test_the_fused_kernel_solves_each_rows_normal_equations(shape, rank, dtype, weighted, monkeypatch):
    monkeypatch.setattr(cpu, "cuts", lambda count, *_, **__: [(0, count // 3), (count // 3, count)])
    model, random = model_of(shape, rank, 0, dtype), np.random.default_rng(1)
    known = random.random(shape) < 0.4
    known[1], known[:, 2] = False, False
    weights = random.random(shape) if weighted else None
    data = Observations.from_dense(random.normal(size=shape), known, weights=weights).to(dtype)
    root = torch.tensor(random.normal(size=(rank + 1, 30)), dtype=dtype)
    for mode, size in enumerate(shape):
        pulls, noise = torch.tensor(random.normal(size=(2, size, rank + 1)), dtype=dtype)
        layout = cpu.sort(data.indices, data.values, data.weights, shape, mode)
        parameters = list(model.factors), list(model.biases), model.offset.item()
        means, draws = cpu.draw_biased_rows(parameters, layout, root @ root.T, pulls, noise)

        others = [biased_rows(model, n)[data.indices[:, n]].double() for n in range(len(shape)) if n != mode]
        design, targets = torch.stack(others).prod(0), data.values - model.offset - sum(others)[:, -1]
        design[:, -1] = 1
        for row in range(size):
            own = design.T * (data.indices[:, mode] == row) * (data.weights if weighted else 1)
            gram = own @ design + root @ root.T
            mean = torch.linalg.solve(gram, own @ targets + pulls[row])
            draw = mean + torch.linalg.solve(torch.linalg.cholesky(gram).T, noise[row].double())
            expected = torch.stack([mean, draw]).to(dtype)
            torch.testing.assert_close(torch.stack([means[row], draws[row]]), expected, atol=1e-4, rtol=1e-4)


def test_the_regression_follows_the_matrix_normal_wishart_posterior():
    random, known = np.random.default_rng(0), torch.arange(12) != 4
    covariates, rows = torch.tensor(random.normal(size=(2, 12, 2)))
    prior = RegressionHyperprior([covariates], known.double(), np.zeros(2), np.ones(2))
    start, shrinkage, precisions, slopes = prior.state(), prior.shrinkage, [], []
    for sweep in range(1500):
        prior.restore(start)
        prior.draw(rows, Streams(0, sweep, 0, rows.device))
        precisions.append(prior.precision)
        slopes.append(prior.slopes.ravel())
    x, y = np.column_stack([np.ones(11), covariates[known]]), rows[known].numpy()
    spread = np.linalg.inv(x.T @ x + np.diag(shrinkage))
    scatter = np.eye(2) + y.T @ y - y.T @ x @ spread @ x.T @ y
    expected = scipy.stats.wishart(13, np.linalg.inv(scatter)).mean()
    np.testing.assert_allclose(np.mean(precisions, 0), expected, atol=0.05 * expected.max())
    np.testing.assert_allclose(np.mean(slopes, 0), (spread @ x.T @ y).ravel(), atol=0.03)
    variances = np.diag(np.kron(spread, scipy.stats.invwishart(13, scatter).mean()))
    np.testing.assert_allclose(np.var(slopes, 0), variances, rtol=0.15)


@pytest.mark.parametrize("shape", [(9, 8), (7, 6, 5)])
def test_the_mean_moves_by_weighted_least_squares(shape):
    mean, draw, mode = model_of(shape, 2, 0), model_of(shape, 2, 1), 1
    draw.offset.copy_(mean.offset)
    counts = [torch.arange(size).double() + 1 for size in shape]
    target = mean.to_dense().lerp(draw.to_dense(), 0.3)
    rows = [[biased_rows(model, n) for n in range(len(shape))] for model in (mean, draw)]
    move_towards(*rows, counts, mode, 0.3)
    weights = torch.stack(torch.meshgrid(counts, indexing="ij")).prod(0)

    def slope():
        cost = (weights * (mean.to_dense() - target).square()).sum()
        return torch.autograd.grad(cost, [mean.factors[mode], mean.biases[mode]])

    mean.requires_grad_()
    before = slope()
    with torch.no_grad():
        set_rows(mean, mode, rows[0][mode])
    assert all(after.norm() < 1e-3 * earlier.norm() for after, earlier in zip(slope(), before))


def test_the_pattern_basis_spans_the_leading_singular_vectors():
    random = np.random.default_rng(0)
    camps = random.integers(3, size=(200, 1)) == random.integers(3, size=90)
    known = random.random(camps.shape) < 0.02 + 0.5 * camps
    ignored = np.where(known, 1.0, 0.0)
    data = Observations.from_dense(np.ones(camps.shape), weights=ignored)
    entries = Problem(CP(data.shape, 1, dtype=torch.float64), data).entries
    recipes = pattern_recipes(entries, (0, 1), torch.Generator().manual_seed(0))
    left, _, right = np.linalg.svd(ignored)
    for mode, vectors in ((0, right[:3].T), (1, left[:, :3])):
        basis = recipes[mode]["basis"].numpy()
        np.testing.assert_allclose(basis @ basis.T @ vectors, vectors, atol=1e-3)


def test_the_cold_regression_keeps_what_predicts_and_drops_what_does_not():
    random = np.random.default_rng(0)
    covariates, counts = random.normal(size=(200, 6)), random.integers(0, 9, 200).astype(float)
    rows = np.column_stack([covariates @ np.arange(6.0) + 7, random.normal(size=200)])
    rows[counts == 0] = 1e3
    slopes = cold_slopes(*map(torch.tensor, (covariates, rows, counts)))
    np.testing.assert_allclose(slopes, np.column_stack([np.arange(6.0), np.zeros(6)]), atol=0.05)
