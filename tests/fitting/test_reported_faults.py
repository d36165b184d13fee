"""What users of other CP libraries report."""

import numpy as np
import pytest
import torch

import torchcp
from torchcp import CGTF, CP, CPAL1, Objective, Observations, complete, fit
from torchcp.functional import to_dense
from torchcp.losses import HuberLoss
from torchcp.metrics import factor_match_score, nmse
from torchcp.synthetic import coupled_problem, random_problem

SHAPE = (10, 9, 8)
STARTS = ["auto", "nvecs", "random"]


@pytest.fixture
def problem():
    return random_problem(SHAPE, 2, missing=0.4, noise=0.02)


def fitted(data, rank=2, **options):
    fit(model := CP(data.shape, rank), data, **options)
    return model


@pytest.mark.parametrize("filler", [0.0, 1e30, np.nan, np.inf])
def test_what_lies_under_the_mask_has_no_effect(problem, filler):
    x = problem.data.to_dense()
    masked = Observations.from_dense(x.masked_fill(x.isnan(), filler), ~x.isnan())
    assert fitted(masked).to_dense().equal(fitted(Observations.from_dense(x)).to_dense())


@pytest.mark.parametrize("init", STARTS)
def test_an_entry_of_weight_zero_has_no_effect(problem, init):
    data, weights = problem.data, (torch.arange(len(problem.data)) % 5 > 0).float()
    wild = data.values.masked_fill(weights == 0, 1e6)
    tame, wild = (
        fitted(Observations(data.indices, v, SHAPE, weights), init=init) for v in (data.values, wild)
    )
    assert tame.to_dense().equal(wild.to_dense())


@pytest.mark.parametrize("kind", [CP, CPAL1])
def test_the_reported_objective_can_be_recomputed(problem, kind):
    result = fit(model := kind(SHAPE, 2), problem.data)
    penalty = result.ridge / 2 * sum(factor.square().sum() for factor in model.factors) / len(problem.data)
    expected = result.loss(model(problem.data.indices), problem.data.values) + penalty
    assert result.value == pytest.approx(expected.item(), rel=1e-4)
    assert result.value == pytest.approx(
        Objective(model, problem.data, result.loss, **result.settings)().item(), rel=1e-4
    )


def test_the_singular_vector_start_serves_a_long_thin_tensor():
    problem = random_problem((512, 3, 3, 512), 2, missing=0.98, noise=0.01)
    assert factor_match_score(problem.factors, fitted(problem.data, init="nvecs", ridge=0).factors) > 0.99


@pytest.mark.parametrize("init", STARTS)
@pytest.mark.parametrize(("shape", "rank"), [(SHAPE, 2), ((30, 20, 2), 4)])
def test_a_rank_above_the_datas_or_a_modes_size_is_harmless(shape, rank, init):
    x = to_dense(random_problem(shape, 1, missing=0).factors)
    model = fitted(Observations.from_dense(x), rank, init=init, ridge=0)
    assert nmse(x, model.to_dense()) < 1e-8


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int64, np.float32, np.float64])
def test_integers_do_not_overflow_and_floats_keep_their_width(dtype):
    x = np.outer(np.arange(1, 16), np.arange(1, 17)).astype(dtype)
    hidden = np.random.default_rng(0).random(x.shape) < 0.2
    filled = complete(np.ma.masked_array(x, hidden), rank=1)
    assert filled.dtype == dtype
    np.testing.assert_allclose(np.asarray(filled), x, rtol=1e-10 if dtype == np.float64 else 1e-4)


@pytest.mark.filterwarnings("ignore::torchcp.FitWarning")
def test_no_tensor_is_made_on_the_default_device(problem):
    coupled = coupled_problem((5, 4, 4), 2, graph_modes=(0, 1), cold=1)
    models = [CP((10, 9), 2, bias=True), CPAL1(SHAPE, 2), CP(SHAPE, 2), CGTF((5, 4, 4), 2)]
    x = problem.data.to_dense()
    with torch.device("meta"):
        results = [
            fit(models[0], Observations.from_dense(x[:, :, 0]), smooth=[1], max_iter=2),
            fit(models[1], problem.data, starts=2, max_iter=2),
            fit(models[2], problem.data, init="nvecs", solver="ncg", max_iter=2),
            fit(models[3], coupled.data, coupled.graphs, max_iter=2),
        ]
        filled = complete(x, rank=2, bias=False)
    assert all(np.isfinite(result.value) for result in results)
    assert filled.isfinite().all()


@pytest.mark.parametrize("init", STARTS)
def test_one_seed_gives_the_same_bits_and_touches_no_global_state(problem, init):
    first, second = CP(SHAPE, 2), CP(SHAPE, 2)
    states, values = (torch.get_rng_state(), np.random.get_state()[1].copy()), problem.data.values.clone()
    for model in (first, second):
        fit(model, problem.data, init=init, starts=2, seed=7)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close((torch.get_rng_state(), np.random.get_state()[1]), states, rtol=0, atol=0)
    assert problem.data.values.equal(values)


def test_the_callers_start_is_not_overwritten(problem):
    start = [factor.clone() for factor in problem.factors]
    fit(CP.from_factors(start), problem.data, init="keep")
    torch.testing.assert_close(start, list(problem.factors), rtol=0, atol=0)


def test_order_and_sign_do_not_depend_on_the_seed(problem):
    first, *others = (fitted(problem.data, seed=seed) for seed in range(4))
    for other in others:
        torch.testing.assert_close(other.state_dict(), first.state_dict(), rtol=0, atol=2e-3)


@pytest.mark.parametrize("init", STARTS)
@pytest.mark.parametrize("kind", [CP, CPAL1])
def test_zero_columns_give_no_nan_and_stay_non_negative(kind, init):
    model = kind(SHAPE, 2, nonnegative=True)
    assert fit(model, Observations.from_dense(torch.zeros(SHAPE)), init=init).converged
    assert model.to_dense().abs().max() < 1e-6
    assert all((factor >= 0).all() for factor in model.factors)


def test_constraints_weights_graphs_and_gaps_work_together():
    problem = coupled_problem(
        (16, 14, 12), 2, snr=40, missing=0.4, missing_links=0.3, cold=2, graph_modes=(0,)
    )
    values, weights = problem.data.values.abs(), torch.ones(len(problem.data))
    values[::10] += 50  # outliers
    values[5::10], weights[5::10] = 0, 1e-4  # faults that the weights know of
    data = Observations(problem.data.indices, values, problem.data.shape, weights)
    fit(model := CGTF(data.shape, 2, graph_modes=(0,)), data, problem.graphs, HuberLoss())
    assert nmse(to_dense(problem.factors), model.to_dense()) < 1e-3


def test_an_empty_slice_is_named_and_predicted_as_the_average(problem):
    with pytest.warns(torchcp.DataWarning, match="mode 1 has empty slices.* index 4"):
        x = fitted(problem.data[problem.data.indices[:, 1] != 4]).to_dense()
    torch.testing.assert_close(x[:, 4], x[:, torch.arange(9) != 4].mean(1))


def test_observed_zeros_are_data():
    x = torch.outer(torch.tensor([0.0, 1, 2, 0, 3]), torch.arange(1.0, 7))
    gappy = x.clone()
    gappy[0, 2] = gappy[2, 2] = torch.nan
    torch.testing.assert_close(complete(gappy, rank=1), x, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")
def test_a_rank_too_high_for_the_data_warns_and_returns_no_filler():
    problem = random_problem(SHAPE, 1, missing=0.75, noise=0.02, nonnegative=True)
    with pytest.warns(torchcp.DataWarning, match="too few entries for rank 8"):
        model = fitted(problem.data, 8)
    assert nmse(to_dense(problem.factors), model.to_dense()) < 0.05
