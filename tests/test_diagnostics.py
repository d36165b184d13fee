import numpy as np
import pytest
import torch

from torchcp import CP, CPAL1, Observations, fit
from torchcp.diagnostics import Intervals, core_consistency, outlier_scores
from torchcp.synthetic import outlier_problem, random_problem


def test_core_consistency_equals_a_dense_least_squares_core():
    problem = random_problem((7, 6, 5), 2, missing=0.3, noise=0.5, dtype=torch.float64)
    design = np.einsum("ip,jq,kr->ijkpqr", *problem.factors)[tuple(problem.data.indices.T.numpy())]
    core = np.linalg.lstsq(design.reshape(-1, 8), problem.data.values.numpy(), rcond=None)[0]
    expected = 100 * (1 - ((core - [1, 0, 0, 0, 0, 0, 0, 1]) ** 2).sum() / 2)
    assert core_consistency(CP.from_factors(problem.factors), problem.data) == pytest.approx(expected)


def test_core_consistency_falls_when_components_interact():
    torch.manual_seed(0)
    factors = [torch.linalg.qr(torch.randn(size, 2))[0] for size in (7, 6, 5)]
    x = torch.einsum("ip,jq,kr,pqr->ijk", *factors, torch.ones(2, 2, 2))
    assert core_consistency(CP.from_factors(factors), Observations.from_dense(x)) == pytest.approx(
        -200, abs=0.1
    )


def test_a_core_too_large_is_refused():
    with pytest.raises(ValueError, match="select_rank"):
        core_consistency(CP((2, 2, 2), 20), Observations.from_dense(torch.ones(2, 2, 2)))


def test_outlier_scores_find_the_planted_outliers():
    problem = outlier_problem((15, 15, 15), 2, share=0.05, size=2.0, noise=0.02)
    fit(model := CPAL1((15, 15, 15), 2), problem.data)
    planted = problem.data.values - problem.truth(problem.data.indices) > 1
    assert planted.any()
    assert (outlier_scores(model, problem.data) > 6).equal(planted)


def test_intervals_widen_with_the_errors_and_cover():
    random = np.random.default_rng(0)
    predictions = random.uniform(1, 10, (2, 5000))
    truth = predictions * (1 + 0.1 * random.standard_normal(predictions.shape))
    low, high = (bound.numpy() for bound in Intervals(predictions[0], truth[0])(predictions[1], 0.8))
    covered = (low <= truth[1]) & (truth[1] <= high)
    for part in (predictions[1] < 4, predictions[1] > 7):
        assert covered[part].mean() == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize(("level", "message"), [(90, "between 0 and 1"), (0.99, "lower it to 0.909")])
def test_a_level_that_cannot_be_met_is_refused(level, message):
    with pytest.raises(ValueError, match=message):
        Intervals(np.zeros(10), np.arange(10))([0.0], level)
