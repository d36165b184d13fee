"""ALS at ranks where it takes steps of conjugate gradients, and the default fit of many clicks."""

import copy
import itertools

import pytest
import torch

from torchcp import CP, Objective, Observations, fit
from torchcp._factors import scales as _scales
from torchcp._problem import conjugate, rows
from torchcp.losses import ImplicitLoss
from torchcp.optim import ALS
from torchcp.recommend import evaluate
from torchcp.synthetic import random_problem


@pytest.mark.parametrize("loss", [None, ImplicitLoss(0.1)])
@pytest.mark.parametrize(("shape", "bias"), [((30, 20), False), ((12, 10, 8), True)])
@pytest.mark.parametrize("bounded", [False, True])
def test_inexact_sweeps_never_go_uphill_and_reach_the_exact_ones_value(
    shape, bias, bounded, loss, monkeypatch
):
    monkeypatch.setattr(conjugate, "_LEAST_SAVING", 0)
    monkeypatch.setattr(conjugate, "_LEAST_WORK", 0)
    data = random_problem(shape, 2, missing=0.4, nonnegative=bounded, dtype=torch.float64).data
    torch.manual_seed(0)
    model = CP(shape, 2, bias=bias, nonnegative=bounded, dtype=torch.float64)
    objective = Objective(model, data, loss=loss, ridge=0.01, ridge_power=0.5)
    exact = ALS(Objective(copy.deepcopy(model), data, loss=loss, ridge=0.01, ridge_power=0.5), tol=1e-9)
    solver, values = ALS(objective, tol=1e-9), [float(objective().detach())]
    with monkeypatch.context() as patch:
        patch.setattr(rows.RowSystems, "solve", None)
        while solver.reason is None:
            values.append(float(solver.step()))
    assert all(later <= earlier for earlier, later in itertools.pairwise(values))
    monkeypatch.setattr(conjugate, "_LEAST_WORK", 1e30)
    if bounded:  # which has local minima
        exact = ALS(objective, tol=1e-9)
    while exact.reason is None:
        exact.step()
    assert values[-1] == pytest.approx(exact.value, rel=1e-4)


@pytest.mark.parametrize("weight", [None, 0.2])
def test_many_clicks_are_fitted_by_their_lists(weight, monkeypatch):
    monkeypatch.setattr(_scales, "_MANY_CLICKS", 1000)
    random = torch.Generator().manual_seed(0)
    alike = torch.arange(200)[:, None] % 5 == torch.arange(150) % 5
    cells = (torch.rand(200, 150, generator=random) < 0.3 * alike + 0.005).nonzero()
    train, test = Observations(cells, torch.ones(len(cells)), (200, 150)).split(0.2)
    result = fit(model := CP(train.shape, 8), train, loss=ImplicitLoss(weight))
    truth = CP.from_factors([torch.eye(5).repeat(40, 1), torch.eye(5).repeat(30, 1)])
    ours, best = (evaluate(each, test, k=20, exclude=train).recall for each in (model, truth))
    assert ours > 0.9 * best and result.converged
    assert (result.loss.absent_weight == 0.2) == (weight is not None)
