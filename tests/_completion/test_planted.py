"""Completion of data that a CP model made, and of degenerate data."""

import pickle

import numpy as np
import pytest
import torch

import torchcp
from torchcp import Observations, complete, fit_completion
from torchcp.functional import to_dense
from torchcp.metrics import factor_match_score, nmse, rmse
from torchcp.synthetic import coupled_problem, outlier_problem, random_problem

SHAPE = (20, 18, 16)


def test_known_entries_are_untouched_and_gaps_are_filled():
    problem = random_problem(SHAPE, 2, missing=0.7)
    x = problem.data.to_dense().numpy()
    before, known = x.copy(), ~np.isnan(x)
    filled = complete(x, bias=False)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_array_equal(filled[known], x[known])
    assert nmse(to_dense(problem.factors).numpy()[~known], filled[~known]) < 0.003
    np.testing.assert_allclose(complete(x * 1e-20, rank=2, bias=False) / 1e-20, filled, atol=1e-4)


def test_a_robust_completion_ignores_outliers():
    problem = outlier_problem(SHAPE, 2, share=0.1, size=3.0, missing=0.4)
    x, truth = problem.data.to_dense(), to_dense(problem.factors)
    assert nmse(truth[x.isnan()], complete(x, rank=2, robust=True, bias=False)[x.isnan()]) < 0.003


def test_intervals_cover_and_the_reported_error_is_honest():
    known, hidden = random_problem((30, 25, 20), 3, missing=0, noise=0.3).data.split(0.6)
    completion = fit_completion(known, rank=3, bias=False)
    for level in (0.5, 0.9):
        low, high = completion.interval(hidden.indices, level)
        assert ((low <= hidden.values) & (hidden.values <= high)).float().mean() == pytest.approx(
            level, abs=0.04
        )
    assert completion.error == pytest.approx(
        rmse(hidden.values, completion.predict(hidden.indices)), rel=0.08
    )
    assert completion.baseline_error == pytest.approx(float(hidden.values.std()), rel=0.15)


def test_each_kind_of_gap_gets_its_own_intervals():
    problem = random_problem(SHAPE, 2, missing=0.3, fibers=2, noise=0.05)
    torch.manual_seed(0)
    own = 0.02 * torch.randn(20, 18)[problem.data.indices[:, :2].unbind(1)]  # what other fibers cannot tell
    known, single = Observations(problem.data.indices, problem.data.values + own, SHAPE).split(0.3)
    completion = fit_completion(known, rank=2, bias=False)
    assert set(completion.errors) == {"entries", "fibers along mode 2"}
    lost = problem.data.to_dense().isnan().nonzero()
    torch.manual_seed(0)
    lost_values = problem.truth(lost) + 0.02 * torch.randn(20, 18)[lost[:, :2].unbind(1)]
    widths = []
    for indices, values in ((single.indices, single.values), (lost, lost_values)):
        low, high = completion.interval(indices)
        assert 0.8 < ((low <= values) & (values <= high)).float().mean() < 0.98
        widths.append((high - low).mean())
    assert widths[1] > 2 * widths[0]


def test_biases_are_chosen_for_ratings():
    random = np.random.default_rng(0)
    x = random.normal(0, 1, (200, 1)) + random.normal(0, 1, 150) + random.normal(0, 1, (200, 150))
    known, hidden = Observations.from_dense(x).split(0.93)
    completion = fit_completion(known)
    assert completion.model.bias
    assert rmse(hidden.values, completion.predict(hidden.indices)) < 1.13


@pytest.mark.filterwarnings("ignore:.*values are negative")
def test_graphs_fill_absent_slabs():
    problem = coupled_problem((14, 12, 10), 2, snr=20, missing=0.3, cold=2, graph_modes=(0,))
    filled = complete(problem.data.to_dense(), rank=2, graphs=problem.graphs, bias=False)
    assert nmse(to_dense(problem.factors)[:2], filled[:2]) < 0.01


def test_tiny_data_is_completed_but_has_no_intervals():
    problem = random_problem((6, 5, 5), 2, missing=0.2, noise=0.01)
    completion = fit_completion(problem.data)
    assert (completion.rank, completion.error) == (2, None)
    assert nmse(to_dense(problem.factors), completion.average.to_dense()) < 1e-3
    with pytest.raises(ValueError, match="too few"):
        completion.interval([0, 0, 0])


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_data_is_completed(value):
    x = np.where(np.random.default_rng(0).random((12, 10, 8)) < 0.3, np.nan, value)
    np.testing.assert_allclose(complete(x), value, atol=1e-5)


def test_one_known_entry_gives_a_finite_answer_and_warnings():
    with pytest.warns(torchcp.DataWarning):
        filled = complete(np.array([[2.0, np.nan], [np.nan, np.nan]]))
    assert np.isfinite(filled).all()


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 0},
        {"rank": "best"},
        {"rank": 2.5},
        {"bias": "yes"},
        {"bounds": 5},
        {"bounds": (2, 1)},
        {"bounds": (np.zeros(3), None)},
        {"bounds": (np.nan, 1)},
        {"device": "abacus"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        complete(np.array([[1.0, 2], [3, np.nan]]), **options)


def test_the_attributes_agree_with_each_other():
    problem = random_problem((12, 10, 8), 2, missing=0.4)
    completion = pickle.loads(pickle.dumps(fit_completion(problem.data)))
    assert completion.rank == completion.model.rank == completion.selection.rank == 2
    assert factor_match_score(problem.factors, completion.model.factors) > 0.98
    assert completion.error == pytest.approx(
        rmse(completion.held_out.values, completion.held_out_predictions)
    )
    assert completion.baseline_error == completion.baselines["mean"]


def test_the_rank_grows_beyond_the_first_components():
    problem = random_problem((60, 50), 17, missing=0.1, noise=0.01)
    completion = fit_completion(problem.data)
    assert completion.rank == 17
    assert nmse(to_dense(problem.factors), completion.average.to_dense()) < 1e-3


@pytest.mark.parametrize("seed", [100, 101, 102])
def test_small_exact_matrices_are_filled_exactly(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(1, 6, (6, 2)) @ random.uniform(1, 6, (2, 4))
    given = x.copy()
    given[[1, 4], [0, 3]] = np.nan
    np.testing.assert_allclose(complete(given, rank=2 if seed % 2 else "auto"), x, rtol=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e-30, 0), (1e30, 0), (1e200, 0), (1, 1e9)])
def test_extreme_scales_and_offsets_cost_no_accuracy(scale, offset):
    problem = random_problem((30, 1, 20), 2, missing=0.3, noise=0.01, dtype=torch.float64)
    filled = (complete(problem.data.to_dense() * scale + offset) - offset) / scale
    assert nmse(to_dense(problem.factors), filled) < 2e-4


def test_a_huge_sparse_array_is_never_made_dense():
    problem = random_problem((3000, 3000, 3000), 1, missing=1 - 2e-6, nonnegative=True)
    completion = fit_completion(problem.data, rank=1, bias=False)
    assert completion.error <= min(completion.baselines.values())
    assert completion.predict([[2999, 0, 17]]).isfinite().all()


def test_entries_without_weight_have_no_effect():
    data = random_problem((12, 10, 8), 1, missing=0.3).data
    weights = (torch.arange(len(data)) % 5 > 0).float()
    spoilt = Observations(data.indices, data.values.where(weights > 0, 1e6), data.shape, weights)
    clean = Observations(
        data.indices[weights > 0], data.values[weights > 0], data.shape, weights[weights > 0]
    )
    assert fit_completion(spoilt).predict(data.indices).equal(fit_completion(clean).predict(data.indices))


def test_a_lost_slice_of_a_tiny_array_is_interpolated_along_a_mode_named_as_ordered():
    x = np.outer([1.0, 2, 3, 4, 9], [1, 2, 4])
    np.testing.assert_allclose(
        complete(np.where([[0], [1], [0], [0], [0]], np.nan, x), smooth=[0]), x, rtol=1e-6
    )
