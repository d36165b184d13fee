import copy
import io

import numpy as np
import pytest
import scipy.stats
import torch

from torchcp import CGTF, CP, CPAL1, Objective, Observations, fit, fold_in
from torchcp._problem.block import Block, biased_rows
from torchcp._problem.prior import RowPrior
from torchcp._problem.problem import Problem
from torchcp.functional import to_dense
from torchcp.losses import ImplicitLoss, PoissonLoss
from torchcp.metrics import nmse
from torchcp.optim import Gibbs, StopReason
from torchcp.optim._sampling.chain import Chain, _draw_bounded
from torchcp.optim._sampling.streams import Streams
from torchcp.optim._sampling.wishart import WishartHyperprior
from torchcp.synthetic import coupled_problem, outlier_problem, random_problem

SHAPE, CPU = (20, 18, 16), torch.device("cpu")


@pytest.mark.parametrize("smooth", [0.0, 3.0])
@torch.no_grad()
def test_draws_follow_the_exact_posterior_of_a_conjugate_problem(smooth, monkeypatch):
    """With one factor free, the model is a Bayesian ridge regression whose variance has Jeffreys' prior."""
    monkeypatch.setattr("torchcp.optim._sampling.noise.Noise.draw_levels", lambda *_: None)
    random, ridge = np.random.default_rng(0), 0.7
    fixed, x, weights = random.normal(size=(9, 2)), random.normal(size=(3, 9)), random.uniform(0.5, 2, (3, 9))
    weights[random.random((3, 9)) < 0.3] = 0
    model = CP.from_factors([np.zeros((3, 2)), fixed])
    model.factors[1].requires_grad_(False)
    data = Observations.from_dense(x, weights=weights)
    chain = Chain(Problem(model, data, ridge=ridge, smooth={0: smooth}), 0, 20, copy.deepcopy(model))
    draws, variances = [], []
    for _ in range(2020):
        chain.advance()
        draws.append(model.factors[0].flatten().clone().numpy())
        variances.append(chain.noise.variance)

    design, steps = np.kron(np.eye(3), fixed), np.diff(np.eye(3), axis=0)
    prior = ridge * np.kron(np.eye(3) + smooth * steps.T @ steps, np.eye(2))
    precision = design.T @ (weights.ravel()[:, None] * design) + prior
    mean = np.linalg.solve(precision, design.T @ (weights * x).ravel())
    variance = ((weights * x**2).sum() - mean @ precision @ mean) / (np.count_nonzero(weights) - 2)
    covariance = variance * np.linalg.inv(precision)
    deviations = np.sqrt(np.diag(covariance))
    assert np.mean(variances[20:]) == pytest.approx(variance, rel=0.04)
    np.testing.assert_allclose((np.mean(draws[20:], 0) - mean) / deviations, 0, atol=0.1)
    np.testing.assert_allclose(
        (np.cov(np.transpose(draws[20:])) - covariance) / np.outer(deviations, deviations), 0, atol=0.12
    )


def test_the_row_prior_follows_the_normal_wishart_posterior():
    rows, prior, precisions, means = (
        np.random.default_rng(0).normal(1, 1, (4, 2)),
        WishartHyperprior(np.ones(2), np.ones(2)),
        [],
        [],
    )
    for sweep in range(2000):
        prior.draw(prior.moments(torch.from_numpy(rows)).numpy(), len(rows), Streams(0, sweep, 0, CPU))
        precisions.append(prior.precision)
        means.append(prior.mean)
    mean = rows.sum(0) / 5
    scale = np.linalg.inv(np.eye(2) + rows.T @ rows - 5 * np.outer(mean, mean))
    np.testing.assert_allclose(np.mean(precisions, 0), scipy.stats.wishart(7, scale).mean(), atol=0.15)
    np.testing.assert_allclose(np.mean(means, 0), mean, atol=0.03)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_row_prior_finds_the_correlation_of_neighbours(correlation):
    lags = abs(np.subtract.outer(*[np.arange(400)] * 2))
    rows = 2 + np.linalg.cholesky(correlation**lags) @ np.random.default_rng(0).normal(size=(400, 3))
    prior, found = WishartHyperprior(np.ones(3), np.ones(3)), []
    for sweep in range(60):
        prior.draw(prior.moments(torch.from_numpy(rows)).numpy(), len(rows), Streams(0, sweep, 0, CPU))
        found.append(prior.correlation)
    assert np.median(found[20:]) == correlation


@pytest.mark.parametrize("edge", [-3.0, 1.0, 12.0, 50.0])
def test_bounded_draws_are_truncated_normal(edge):
    ones, normal = (
        torch.ones(4000, 1).double(),
        torch.randn(4000, 1, generator=torch.Generator().manual_seed(0)),
    )
    steps = _draw_bounded(4 * ones[:, :, None], 2 * edge * ones, 0 * ones, 1.0, normal)[:, 0]
    assert scipy.stats.kstest(steps, scipy.stats.truncnorm(edge, np.inf, -edge / 2, 0.5).cdf).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:.*values are negative")
@pytest.mark.parametrize("options", [{}, {"bias": True}, {"nonnegative": True}], ids=str)
@pytest.mark.exhaustive
def test_spare_components_do_little_harm_and_nothing_is_tuned(options):
    problem = random_problem(SHAPE, 2, missing=0.7, noise=0.3, nonnegative=True)
    data = Observations(problem.data.indices, 1e6 * problem.data.values, SHAPE)
    model, best = CP(SHAPE, 5, **options), CP(SHAPE, 2)
    result, _ = fit(model, data, solver="gibbs"), fit(best, data)
    assert (result.solver, result.reason, result.iterations, result.ridge) == (
        "gibbs",
        StopReason.SAMPLED,
        200,
        0,
    )
    truth = to_dense(problem.factors) * 1e6
    assert nmse(truth, model.to_dense()) < 1.5 * nmse(truth, best.to_dense())
    assert not model.nonnegative or all(factor.min() >= 0 for factor in model.factors)


def test_heavy_tails_ignore_outliers_and_the_mean_can_be_folded_into():
    problem, model = outlier_problem(SHAPE, 2, share=0.1, size=3.0, missing=0.4), CPAL1(SHAPE, 2)
    fit(model, problem.data, solver="gibbs", max_iter=80)
    truth = to_dense(problem.factors)
    assert nmse(truth, model.to_dense()) < 0.003
    newcomer = torch.cat([torch.full_like(truth, torch.nan), truth[:1]])
    assert nmse(truth[0], fold_in(model, Observations.from_dense(newcomer)).to_dense()[-1]) < 0.003


@torch.no_grad()
def test_slices_get_their_own_noise_only_where_they_differ():
    truth = to_dense(random_problem(SHAPE, 2, missing=0).factors)
    deviations = 0.05 * truth.std() * 10 ** torch.linspace(0, 1, 18)
    noisy = truth + deviations[:, None] * torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    chain = Chain(Problem(CP(SHAPE, 4), Observations.from_dense(noisy)), 0, 60, CP(SHAPE, 4))
    for _ in range(90):
        chain.advance()
    assert chain.noise.levels[0] is None and chain.noise.levels[2] is None
    np.testing.assert_allclose((chain.noise.variance / chain.noise.levels[1]).sqrt(), deviations, rtol=0.2)


@pytest.mark.parametrize("cut", [3, 17])
def test_a_resumed_run_ends_on_the_same_bits(cut):
    data = random_problem(SHAPE, 2, missing=0.5).data
    data = Observations(data.indices, data.values * (1 + data.indices[:, 0]), SHAPE)  # slices differ in noise
    first, second = (Gibbs(Objective(CPAL1(SHAPE, 2, bias=True), data), sweeps=24) for _ in range(2))
    for _ in range(cut):
        first.step()
    torch.save([first.objective.state_dict(), first.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.objective.load_state_dict(weights)
    second.load_state_dict(state)
    for solver in (first, second):
        while solver.reason is None:
            solver.step()
    torch.testing.assert_close(first.objective.state_dict(), second.objective.state_dict(), rtol=0, atol=0)


def test_what_it_cannot_serve_is_refused_with_a_solver_that_can():
    coupled = coupled_problem((6, 5, 4), 2, snr=np.inf, graph_modes=(0, 1))
    model, data = CP((6, 5, 4), 2), coupled.data
    for objective, name in [
        (Objective(CGTF((6, 5, 4), 2), data, graphs=coupled.graphs), "admm"),
        (Objective(model, data, PoissonLoss()), "lbfgs"),
        (Objective(model, data, ImplicitLoss()), "als"),
    ]:
        with pytest.raises(ValueError, match=f'cannot serve.*solver="{name}"'):
            Gibbs(objective)
    with pytest.raises(ValueError, match="burn_in"):
        Gibbs(Objective(model, data), sweeps=5, burn_in=5)
    with pytest.raises(ValueError, match="no tolerance"):
        fit(model, data, solver="gibbs", tol=1e-3)


@pytest.mark.parametrize("smooth", [0.0, 0.7])
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_row_prior_is_its_dense_normal_distribution(diagonal, smooth):
    torch.manual_seed(0)
    model = CP((5, 4), 2, bias=True, dtype=torch.float64).requires_grad_()
    means, weights, root = (torch.rand(size).double() for size in ((5, 3), (5, 1), (3, 3)))
    precision = root[0].diag() if diagonal else root @ root.T
    prior = RowPrior(0, root[0] if diagonal else precision, means, weights, smooth)
    steps = torch.eye(5).double().diff(dim=0)
    hessian = torch.kron(weights[:, 0].diag() + smooth * steps.T @ steps, precision)
    centred = (biased_rows(model, 0) - means).detach().flatten()
    torch.testing.assert_close(prior.value(model), centred @ hessian @ centred / 2)

    share = prior.quadratic(Block(model, 0))
    gram, gradient = torch.zeros(5, 3, 3).double(), torch.zeros(5, 3).double()
    share.add_to(slice(None), gram, gradient)
    torch.testing.assert_close(gradient.flatten(), hessian @ centred)
    link = torch.zeros_like(precision) if share.link is None else share.link
    beside = torch.ones(4).double().diag(1) + torch.ones(4).double().diag(-1)
    torch.testing.assert_close(torch.block_diag(*gram) - torch.kron(beside, link), hessian)
