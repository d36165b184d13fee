"""A fit that has found nothing says so, and a module in a poor minimum is started again."""

import numpy as np
import pytest
import torch
from torch import nn

from torchcp import CP, DataWarning, Observations, fit, synthetic
from torchcp.losses import BernoulliLoss, HuberLoss, ImplicitLoss
from torchcp.optim import StopReason

SHAPE = (20, 15, 10)
PLANTED = synthetic.random_problem(SHAPE, rank=2, missing=0.5).data
NOISE = np.random.default_rng(0).normal(size=SHAPE)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (PLANTED, {"ridge": 1e6}),
        (PLANTED, {"ridge": 1e6, "loss": HuberLoss()}),
        (Observations(PLANTED.indices, torch.ones(1500), SHAPE), {"ridge": 1e6, "loss": ImplicitLoss()}),
        (Observations.from_dense(NOISE), {}),
        (Observations.from_dense(1e6 * (NOISE + 10)), {}),
        (Observations.from_dense(NOISE), {"ridge": 1.0, "tol": 1e-4}),  # which fits a part of the noise
        (Observations.from_dense(NOISE), {"solver": "gibbs", "max_iter": 40}),
        (Observations.from_dense(NOISE > 0), {"loss": BernoulliLoss()}),
    ],
)
def test_a_model_that_is_no_better_than_a_constant_has_not_converged(data, options):
    with pytest.warns(DataWarning, match="no better than a constant"):
        result = fit(CP(data.shape, 2), data, **options)
    assert result.reason is StopReason.NOTHING_FOUND and not result.converged


def test_large_data_is_judged_on_a_sample(monkeypatch):
    monkeypatch.setattr("torchcp._factors.verdict._MOST_ENTRIES", 300)
    assert fit(CP(SHAPE, 2), PLANTED).converged
    with pytest.warns(DataWarning, match="no better than a constant"):
        assert not fit(CP(SHAPE, 2), PLANTED, ridge=1e6).converged


def test_weak_signals_constants_and_gross_outliers_are_not_taken_for_nothing():
    weak = synthetic.random_problem((30, 30, 30), 2, missing=0.8, noise=2.0).data
    assert fit(CP(weak.shape, 2), weak).converged
    for value in (0.0, 3.0):
        assert fit(CP((9, 8), 1), Observations.from_dense(np.full((9, 8), value))).converged
    wild = Observations(PLANTED.indices, PLANTED.values + 1e4 * (torch.arange(1500) % 20 == 0), SHAPE)
    assert fit(CP(wild.shape, 2), wild, loss=HuberLoss()).converged


class Symmetric(nn.Module):
    """A CP model whose first two modes share a factor."""

    def __init__(self, shared, last):
        super().__init__()
        self.shared, self.last = nn.Parameter(shared), nn.Parameter(last)

    def forward(self, indices):
        first, second, third = indices.T
        return (self.shared[first] * self.shared[second] * self.last[third]).sum(1)


@pytest.mark.parametrize("ridge", ["auto", 1e-3])
def test_a_module_in_a_poor_minimum_is_started_again(ridge):
    torch.manual_seed(0)
    shared, last = torch.randn(12, 3), torch.randn(8, 3)
    data = Observations.from_dense(torch.einsum("ir,jr,kr->ijk", shared, shared, last))

    def error(init):
        # Two components that are alike get the same gradients, and so stay alike.
        model = Symmetric(shared[:, [0, 1, 1]].clone(), last[:, [0, 1, 1]].clone())
        fit(model, data, init=init, ridge=1e-3 if init == "keep" else ridge)
        return float((model(data.indices).detach() - data.values).norm() / data.values.norm())

    assert error("keep") > 0.1 and error("auto") < 0.01
