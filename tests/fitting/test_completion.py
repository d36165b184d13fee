import numpy as np
import pytest
import torch

import torchcp
from torchcp import CP, Observations, complete, fit_completion, select_rank
from torchcp._problem import Problem
from torchcp._shards import Shards
from torchcp.data._observations import fiber_keys
from torchcp.fitting._holdout import hold_out, missing_pattern
from torchcp.functional import to_dense
from torchcp.metrics import nmse, rmse
from torchcp.synthetic import coupled_problem, outlier_problem, random_problem

SHAPE = (20, 18, 16)
ALONE = Shards(False, torch.device("cpu"))


@pytest.mark.parametrize(
    ("rank", "fibers", "noise"), [(1, None, 0.1), (5, None, 0.1), (3, 2, 0.1), (2, None, 0.0)]
)
def test_the_true_rank_is_found(rank, fibers, noise):
    selection = select_rank(random_problem(SHAPE, rank, missing=0.5, fibers=fibers, noise=noise).data)
    assert (selection.rank, selection.fibers) == (rank, fibers)
    assert selection.errors[selection.ranks.index(rank)] < 1.05 * min(selection.errors) + 1e-6


def test_shrinkage_at_a_higher_rank_does_not_hide_the_true_one():
    data = random_problem((50, 40, 30), 5, missing=0.8, seed=8).data
    assert select_rank(data, max_rank=12).rank == 5


@pytest.mark.parametrize("fibers", [None, 0, 1, 2])
@pytest.mark.parametrize("missing", [0.1, 0.8])
def test_held_out_entries_are_missing_as_the_gaps_are(fibers, missing):
    data = random_problem(SHAPE, 1, missing=missing, fibers=fibers).data
    assert missing_pattern(data, ALONE).main == fibers
    train, held = hold_out(Problem(CP(SHAPE, 1), data), fibers, seed=0)
    assert len(train) + len(held) == len(data)
    assert 0.02 < len(held) / len(data) < 0.2
    if fibers is not None:
        assert not torch.isin(fiber_keys(held, fibers), fiber_keys(train, fibers)).any()


def test_sparse_ratings_are_not_mistaken_for_missing_fibers():
    assert missing_pattern(random_problem((200, 150, 2), 1, missing=0.97).data, ALONE).mode is None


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
    assert [each.selection.fibers for each in completion._ensembles] == [None, 2]
    lost = problem.data.to_dense().isnan().nonzero()
    for indices, ensemble in zip((single.indices, lost), completion._ensembles):
        assert completion.predict(indices).equal(ensemble.average.predict(indices))
        assert completion.interval(indices)[1].equal(ensemble.intervals(completion.predict(indices))[1])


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


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": "best"}, {"rank": 2.5}, {"bias": "yes"}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        complete(np.array([[1.0, 2], [3, np.nan]]), **options)
