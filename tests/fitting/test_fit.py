import copy
import io
import sys

import numpy as np
import pytest
import torch

import torchcp
from torchcp import CGTF, CP, CPAL1, Objective, Observations, fit
from torchcp.functional import to_dense
from torchcp.losses import BernoulliLoss, CauchyLoss, ImplicitLoss, PoissonLoss
from torchcp.metrics import factor_match_score, nmse, rmse
from torchcp.optim import ADMM, StopReason
from torchcp.synthetic import coupled_problem, outlier_problem, random_problem

SHAPE = (15, 12, 10)
negative_noise = pytest.mark.filterwarnings("ignore:.*values are negative")
unfinished = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")


@pytest.fixture
def small():
    return random_problem(SHAPE, 2, missing=0.5, noise=0.05)


def with_values(data, values):
    return Observations(data.indices, values, data.shape)


@pytest.mark.parametrize(("seed", "scale"), [(1, 1.0), (2, 1e-6), (3, 1e6), (4, 1.0)])
def test_the_default_finds_the_factors_with_97_percent_missing(seed, scale):
    problem = random_problem((50, 40, 30), 5, missing=0.97, seed=seed)
    result = fit(model := CP((50, 40, 30), 5), with_values(problem.data, scale * problem.data.values))
    assert result.converged
    assert factor_match_score([scale * problem.factors[0], *problem.factors[1:]], model.factors) > 0.95


@pytest.mark.parametrize("solver", ["ncg", "lbfgs", "als", "mm", "admm"])
@pytest.mark.parametrize("init", ["nvecs", "random"])
def test_every_solver_and_start_recovers_a_plain_problem(small, solver, init):
    result = fit(model := CP(SHAPE, 2), small.data, solver=solver, init=init, ridge=0, starts=3)
    assert (result.converged, result.solver, result.ridge) == (True, solver, 0)
    assert factor_match_score(small.factors, model.factors) > 0.99
    assert result.value == result.history[-1] == min(result.start_values)
    assert max(result.agreement) > 0.99
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_torchs_own_optimizers_train_the_model(small, optimizer):
    torch.manual_seed(0)
    data = with_values(small.data, small.data.values / small.data.values.std())
    objective = Objective(CP(SHAPE, 3), data)
    if optimizer == "adam":
        solver, steps = torch.optim.Adam(objective.parameters(), lr=0.05), 300
    else:
        solver, steps = torch.optim.LBFGS(objective.parameters(), line_search_fn="strong_wolfe"), 10

    def closure():
        solver.zero_grad()
        (value := objective()).backward()
        return value

    for _ in range(steps):
        solver.step(closure)
    assert objective() < 0.05**2


@pytest.mark.parametrize("shape", [(12, 9, 8), (300, 5, 4)])
def test_the_singular_vector_start_is_the_dense_one(shape):
    data = random_problem(shape, 2, missing=0.3, dtype=torch.float64).data
    fit(model := CP(shape, 2, dtype=torch.float64), data, init="nvecs", ridge=0, max_iter=0)
    x = data.to_dense().nan_to_num().numpy()
    for mode, factor in enumerate(model.factors):
        vectors = np.linalg.svd(np.moveaxis(x, mode, 0).reshape(shape[mode], -1), full_matrices=False)[0][
            :, :2
        ]
        cosines = np.abs(vectors.T @ (factor / factor.norm(dim=0)).detach().numpy())
        np.testing.assert_allclose(np.sort(cosines, axis=None), [0, 0, 1, 1], atol=1e-5)


@pytest.mark.parametrize(("shape", "missing"), [((30, 25), 0.4), ((8, 7, 6, 5), 0.7)])
def test_noise_free_data_is_recovered_to_rounding(shape, missing):
    problem = random_problem(shape, 2, missing=missing, noise=0, dtype=torch.float64)
    assert fit(model := CP(shape, 2, dtype=torch.float64), problem.data).converged
    assert nmse(to_dense(problem.factors), model.to_dense()) < 1e-18


@pytest.mark.parametrize("kind", [CP, CPAL1])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_the_data_scales_the_result(small, kind, scale):
    plain, scaled = (kind(SHAPE, 2, dtype=torch.float64) for _ in range(2))
    first, second = (
        fit(plain, small.data),
        fit(scaled, with_values(small.data, scale * small.data.values.double())),
    )
    assert first.iterations == second.iterations
    torch.testing.assert_close(scaled.to_dense() / scale, plain.to_dense(), rtol=1e-6, atol=1e-9)


@negative_noise
@pytest.mark.parametrize(
    ("options", "nonnegative"),
    [
        ({}, False),
        ({}, True),
        ({"loss": CauchyLoss()}, False),
        ({"solver": "lbfgs"}, False),
        ({"solver": "ncg"}, True),
    ],
)
def test_a_robust_fit_ignores_outliers(options, nonnegative):
    problem = outlier_problem((20, 20, 20), 2, share=0.2, size=2.0, missing=0.5)
    fit(robust := CPAL1((20, 20, 20), 2, nonnegative=nonnegative), problem.data, **options)
    fit(plain := CP((20, 20, 20), 2), problem.data)
    assert (
        factor_match_score(problem.factors, robust.factors)
        > 0.95
        > factor_match_score(problem.factors, plain.factors)
    )


def test_one_enormous_outlier_does_no_harm(small):
    values = small.data.values.clone()
    values[::100] = 1e6
    fit(model := CPAL1(SHAPE, 2), with_values(small.data, values))
    assert factor_match_score(small.factors, model.factors) > 0.98


@unfinished
def test_the_papers_eps_and_mu_can_be_set(small):
    result = fit(CPAL1(SHAPE, 2, eps=1e-10, mu=1e-8), small.data, max_iter=3)
    assert (result.loss.eps, result.ridge, result.solver) == (1e-10, 1e-8, "mm")


@negative_noise
@pytest.mark.parametrize("options", [{}, {"init": "snmf", "ridge": 0}, {"solver": "lbfgs", "ridge": 0}])
def test_graphs_predict_absent_slabs(options):
    problem = coupled_problem((20, 20, 15), 3, snr=20, missing=0.5, missing_links=0.5, cold=3, seed=1)
    assert fit(
        model := CGTF((20, 20, 15), 3, graph_modes=(0, 1, 2)), problem.data, problem.graphs, **options
    ).converged
    assert nmse(to_dense(problem.factors)[:3], model.to_dense()[:3]) < 0.01
    assert min(float(parameter.detach().min()) for parameter in model.parameters()) >= 0


def test_a_noise_free_matrix_near_the_limit_is_not_left_shrunken():
    problem = random_problem((30, 25), 2, missing=0.6, noise=0, seed=3)
    fit(model := CP((30, 25), 2), problem.data)
    assert nmse(to_dense(problem.factors), model.to_dense()) < 1e-6


@unfinished
@pytest.mark.parametrize(("rank", "bias", "seed"), [(3, False, 0), (3, False, 1), (2, True, 7)])
def test_a_matrix_too_small_to_validate_is_not_shrunken(rank, bias, seed):
    problem = random_problem((10, 10), rank, missing=0.1, seed=seed)
    fit(model := CP((10, 10), rank, bias=bias), problem.data)
    assert nmse(to_dense(problem.factors), model.to_dense()) < 0.02  # the noise has 0.01


@negative_noise
def test_an_unrelated_graph_is_weakened():
    problem = random_problem((30, 12, 10), 2, missing=0.8, noise=0.3, nonnegative=True)
    groups = torch.arange(30) % 2
    graph = torchcp.Graph.from_dense((groups[:, None] == groups).float())
    result = fit(model := CGTF((30, 12, 10), 2, graph_modes=(0,)), problem.data, {0: graph})
    assert result.settings["coupling"] < 1
    assert nmse(to_dense(problem.factors), model.to_dense()) < 0.1


@negative_noise
@unfinished
def test_a_function_can_build_the_solver():
    problem = coupled_problem((8, 7, 6), 2, graph_modes=(0, 1))
    printed = {"solver": lambda objective: ADMM(objective, variant="printed"), "init": "snmf", "ridge": 0}
    result = fit(CGTF((8, 7, 6), 2), problem.data, problem.graphs, max_iter=30, **printed)
    assert result.iterations == 30
    assert result.history[-1] < result.history[0]


@pytest.mark.parametrize("loss", [PoissonLoss(), BernoulliLoss(), torch.nn.PoissonNLLLoss()])
def test_counts_and_clicks_recover_their_rates(loss):
    problem = random_problem((25, 20, 15), 2, missing=0.2, noise=0)
    natural = to_dense(problem.factors)
    natural = (natural / natural.std()).clamp(-4, 4)
    drawn = natural[problem.data.indices.unbind(1)]
    torch.manual_seed(0)
    values = drawn.sigmoid().bernoulli() if isinstance(loss, BernoulliLoss) else torch.poisson(drawn.exp())
    assert fit(model := CP((25, 20, 15), 2), with_values(problem.data, values), loss=loss).converged
    assert nmse(natural, model.to_dense()) < 0.25


def ratings(context=None):
    """Skewed users and items with biases and two tastes, and perhaps a mode that means nothing."""
    random = np.random.default_rng(0)
    seen = random.random((150, 120)) < np.outer(random.beta(1, 2, 150), random.beta(2, 2, 120)) * 2
    users, items = seen.nonzero()
    truth = 3 + random.normal(0, 0.5, (150, 1)) + random.normal(0, 0.5, 120)
    truth += random.normal(0, 0.6, (150, 2)) @ random.normal(0, 0.6, (2, 120))
    values = truth[seen] + random.normal(0, 0.5, len(users))
    columns = [users, items] + ([random.integers(context, size=len(users))] if context else [])
    return Observations(np.stack(columns, 1), values, (150, 120, context)[: len(columns)]).split(0.2)


def test_a_context_mode_without_signal_does_not_hurt_the_minimum():
    errors = []
    for train, test in (ratings(), ratings(context=12)):
        fit(model := CP(train.shape, 4, bias=True), train, solver="als")
        errors.append(rmse(test.values, model.predict(test.indices)))
    assert errors[0] < 0.6  # the noise is 0.5, and biases alone leave 0.71
    assert errors[1] < errors[0] + 0.015


def test_implicit_feedback_ranks_held_out_clicks_above_the_rest():
    random = np.random.default_rng(0)
    liked = random.integers(3, size=(80, 1)) == random.integers(3, size=60)
    train, _ = Observations.from_dense(
        np.ones(liked.shape), liked & (random.random(liked.shape) < 0.5)
    ).split(0.2)
    fit(model := CP(liked.shape, 3), train, loss=ImplicitLoss())
    scores, absent = model.to_dense().detach().numpy(), train.to_dense().isnan().numpy()
    assert np.quantile(scores[liked & absent], 0.05) > np.quantile(scores[~liked], 0.95)
    assert scores[liked].mean() > 0.01  # not the remains of factors that are shrinking to zero


@pytest.mark.parametrize("nonnegative", [False, True])
def test_smoothness_fills_missing_slices(nonnegative):
    torch.manual_seed(0)
    time = torch.linspace(0, 3, 40)[:, None]
    x = to_dense([torch.rand(8, 2), torch.rand(7, 2), torch.cat([2 + time.sin(), 2 + (2 * time).cos()], 1)])
    gappy = (x + 0.01 * torch.randn(x.shape)).abs()
    gappy[:, :, [10, 11, 25]] = torch.nan
    fit(model := CP(x.shape, 2, nonnegative=nonnegative), Observations.from_dense(gappy), smooth=[2])
    assert nmse(x[:, :, [10, 11, 25]], model.to_dense()[:, :, [10, 11, 25]]) < 2e-3


def test_validation_is_followed(small):
    train, validation = small.data.split(0.2)
    result = fit(model := CP(SHAPE, 2), train, validation=validation)
    assert len(result.validation_history) == result.iterations
    expected = rmse(validation.values, model.predict(validation.indices)) ** 2 / 2
    assert result.validation_history[-1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("solver", ["als", "lbfgs"])
def test_a_frozen_factor_pins_the_others(small, solver):
    model = CP.from_factors([small.factors[0], torch.ones(12, 2), torch.ones(10, 2)])
    model.factors[0].requires_grad_(False)
    fit(model, small.data, solver=solver)
    assert model.factors[0].equal(small.factors[0])
    assert factor_match_score(small.factors, model.factors) > 0.99


def test_keep_goes_on_from_the_model(small):
    model = CP.from_factors(small.factors)
    fit(model, small.data, init="keep", max_iter=0)
    assert all(ours.equal(true) for ours, true in zip(model.factors, small.factors))
    assert fit(model, small.data, init="keep").iterations < 10


@unfinished
def test_a_parametrised_factor_is_trained_by_lbfgs():
    problem = random_problem(SHAPE, 1, missing=0.5, noise=0.01, nonnegative=True)
    torch.manual_seed(0)
    model = CP(SHAPE, 1)
    torch.nn.utils.parametrize.register_parametrization(model.factors, "0", torch.nn.Softplus())
    assert fit(model, problem.data, max_iter=100).solver == "lbfgs"
    assert factor_match_score(problem.factors, model.factors) > 0.99


def test_stopping_early_warns_and_says_what_to_change(small):
    with pytest.warns(torchcp.ConvergenceWarning, match="max_iter") as caught:
        result = fit(CP(SHAPE, 2), small.data, init="random", max_iter=2)
    assert (result.converged, result.reason, result.iterations) == (False, StopReason.MAX_ITERATIONS, 2)
    assert caught[0].filename == __file__


@unfinished
def test_cancelling_components_are_reported():
    x = torch.zeros(4, 4, 4, dtype=torch.float64)
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1  # of rank 3, and a limit of tensors of rank 2
    with pytest.warns(torchcp.DegeneracyWarning, match="cancel"):
        fit(
            CP(x.shape, 2, dtype=torch.float64),
            Observations.from_dense(x),
            init="random",
            ridge=0,
            max_iter=200,
        )


def test_negative_data_under_a_non_negative_model_warns(small):
    with pytest.warns(torchcp.DataWarning, match="negative"):
        fit(CP(SHAPE, 2, nonnegative=True), small.data)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"), [(None, False, False), (None, True, True), (True, False, True)]
)
def test_progress_shows_where_someone_is_watching(small, monkeypatch, progress, terminal, shown):
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})())
    fit(CP(SHAPE, 2), small.data, progress=progress)
    assert ("fitting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes_change_nothing(small, context):
    plain, inside = CP(SHAPE, 2), CP(SHAPE, 2)
    fit(plain, small.data, solver="lbfgs")
    with context():
        fit(inside, small.data, solver="lbfgs")
    assert plain.to_dense().equal(inside.to_dense())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "sgd"}, "'lbfgs'"),
        ({"init": "svd"}, "'nvecs'"),
        ({"init": "snmf"}, "graphs"),
        ({"ridge": "high"}, "'auto'"),
        ({"ridge": -1.0}, "ridge"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"smooth": [3]}, "order"),
        ({"smooth": [0], "ridge": 0}, "positive ridge"),
        ({"loss": PoissonLoss()}, "counts"),
        ({"loss": CauchyLoss(), "solver": "als"}, "mm"),
        ({"distributed": True}, "init_process_group"),
    ],
)
def test_bad_options_are_named_and_leave_the_model_alone(small, options, message):
    before = copy.deepcopy(model := CP(SHAPE, 2))
    with pytest.raises((ValueError, RuntimeError), match=message):
        fit(model, small.data, **options)
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("scale", [1e-60, 1e-25, 1e25, 1e60])
def test_values_beyond_float32_are_refused(small, scale):
    with pytest.raises(ValueError, match="float64"):
        fit(CP(SHAPE, 2), with_values(small.data, scale * small.data.values.double()))


def test_a_start_that_is_not_finite_is_an_error(small):
    model = CP(SHAPE, 2)
    model.factors[0].detach().fill_(torch.nan)
    with pytest.raises(FloatingPointError, match="NaN"):
        fit(model, small.data, init="keep")


def test_a_costly_search_goes_on_while_it_finds_components(monkeypatch):
    monkeypatch.setattr("torchcp._factors.search._WORK", 0)
    monkeypatch.setattr("torchcp._factors.search._SWEEPS", (6, 400))
    problem = random_problem((60, 50, 40), 8, missing=0.9)
    fit(model := CP(problem.data.shape, 8), problem.data, ridge=1e-6, max_iter=0)
    assert factor_match_score(problem.factors, model.factors) > 0.9
