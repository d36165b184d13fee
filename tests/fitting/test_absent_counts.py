"""Counts whose zeros are not listed."""

import numpy as np
import pytest
import pytorch_lightning as pl
import pyttb
import torch

import torchcp
from torchcp import CP, CoupledCP, Objective, Observations, diagnostics, fit
from torchcp._factors.minibatch import estimate
from torchcp.functional import to_dense
from torchcp.io import to_pyttb
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import PoissonLoss
from torchcp.metrics import align, factor_match_score
from torchcp.objective import problem_of
from torchcp.optim import MM

LOSS = PoissonLoss(absent="zero")


def planted(seed=0, shape=(15, 12, 10), rank=2, level=1.0):
    random = np.random.default_rng(seed)
    factors = [torch.tensor(random.gamma(0.7, level, (size, rank))) for size in shape]
    counts = torch.tensor(random.poisson(to_dense(factors)), dtype=torch.float64)
    return factors, counts, Observations.from_dense(counts, counts > 0)


def rates(shape, rank=2, **options):
    return CP(shape, rank, nonnegative=True, **options)


def deviance(model, counts, weights=1):
    cells = model.to_dense()
    return (weights * (cells - counts + torch.xlogy(counts, counts.clamp(min=1) / cells))).sum()


@pytest.mark.parametrize("weighted", [False, True])
def test_the_objective_and_its_batches_are_the_deviance_of_all_cells(weighted):
    torch.manual_seed(0)
    _, counts, data = planted()
    weights = (2 * torch.rand_like(counts)).round(decimals=1).where(counts > 0, 1) if weighted else 1
    data = Observations.from_dense(counts, counts > 0, weights=weights) if weighted else data
    model = rates(data.shape, dtype=torch.float64)
    objective = Objective(model, data, PoissonLoss("sum", absent="zero"))
    batches = [(part.indices, part.values, part.weights) for part in (data[::2], data[1::2])]
    estimated = sum(estimate(problem_of(objective), batch, 2) for batch in batches) / 2
    expected = deviance(model, counts, weights)
    slopes = torch.autograd.grad(expected, model.factors)
    for value in (objective(), estimated):
        torch.testing.assert_close((value, torch.autograd.grad(value, model.factors)), (expected, slopes))

    solver = MM(objective, tol=1e-12, accelerate=False)
    with torch.no_grad():
        for _ in range(3):  # no mode's step goes uphill, even without the safeguard
            for mode in range(3):
                before = deviance(model, counts, weights)
                solver._update(problem_of(objective).rows(mode))
                assert deviance(model, counts, weights) < before
    while solver.reason is None:
        solver.step()
    for factor, slope in zip(model.factors, torch.autograd.grad(objective(), model.factors)):
        assert slope.min() > -1e-3 and (factor * slope).abs().max() < 1e-3  # the conditions of a minimum


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
def test_a_fit_is_as_likely_as_that_of_cp_apr():
    factors, counts, data = planted(1)
    model = rates(data.shape)
    result = fit(model, data, loss=LOSS)
    theirs = pyttb.cp_apr(
        to_pyttb(data), 2, init=to_pyttb(CP.from_factors(factors)), maxiters=30, printitn=0
    )[0]
    assert (result.converged, result.solver, result.ridge) == (True, "mm", 0)
    assert deviance(model, counts) < deviance(torchcp.io.from_pyttb(theirs), counts) + 0.01


def test_a_tensor_of_a_trillion_cells_costs_what_its_entries_do():
    random, size = np.random.default_rng(0), 10_000
    shares = [random.dirichlet(np.full(size, 0.002), 3).T for _ in range(3)]
    events = [[random.choice(size, 2000, p=each[:, r]) for each in shares] for r in range(3)]
    log = Observations(np.concatenate(events, 1).T, np.ones(6000), (size,) * 3, duplicates="keep")
    model = rates(log.shape, 3)
    assert fit(model, log, loss=LOSS).converged
    assert factor_match_score([2000 * shares[0], *shares[1:]], model) > 0.95
    assert not model.factors[0][log.indices[:, 0].bincount(minlength=size) == 0].any()


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "lbfgs"},
        {"init": "random", "starts": 2},
        {"ridge": 0.01, "smooth": {1: 1.0}},
        {"l1": {0: 0.01}},
    ],
)
def test_other_options_reach_the_same_rates(options):
    _, counts, data = planted(2)
    usual, other = rates(data.shape), rates(data.shape)
    fit(usual, data, loss=LOSS)
    fit(other, data, loss=LOSS, **options)
    assert deviance(other, counts).item() == pytest.approx(deviance(usual, counts).item(), rel=1e-3)


def test_lightning_and_files_keep_the_loss(tmp_path):
    data = planted()[2]
    model, module = rates(data.shape), CompletionModule(rates(data.shape), loss=LOSS)
    fit(model, data, loss=LOSS)
    pl.Trainer(accelerator="cpu", max_epochs=99, barebones=True).fit(module, CompletionDataModule(data))
    assert module.model.to_dense().equal(model.to_dense())
    torchcp.save(model, tmp_path / "rates")
    assert fit(torchcp.load(tmp_path / "rates"), data, init="keep").loss.absent == "zero"


def test_a_slice_that_is_folded_in_gets_the_row_that_the_fit_gave_its_twin():
    data = planted(level=0.4)[2]
    model = rates(data.shape)
    fit(model, data, loss=LOSS, tol=1e-8)
    own = data[data.indices[:, 0] == data.indices[0, 0]]
    twin = Observations(own.indices.index_fill(1, torch.tensor(0), 15), own.values, (16, 12, 10))
    rows = torchcp.fold_in(model, twin).factors[0]
    torch.testing.assert_close(rows[15], rows[data.indices[0, 0]], rtol=0, atol=1e-3)


def test_the_rank_and_the_intervals_follow_the_loss():
    factors, _, data = planted(3, level=2.0)
    assert torchcp.select_rank(data, purpose="factors", loss=LOSS, nonnegative=True, max_rank=3).rank == 2
    model = rates(data.shape)
    fit(model, data, loss=LOSS)
    ends = zip(*diagnostics.factor_intervals(model, data, refits=12), align(model, factors))
    assert (
        0.75 < torch.cat([(low <= true) & (true <= high) for low, high, true in ends]).float().mean() < 0.98
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CP((15, 12, 10), 2), {}, "nonnegative=True"),
        (rates((15, 12, 10), bias=True), {}, "no biases"),
        (rates((15, 12, 10)), {"solver": "als"}, 'solver="mm"'),
        (rates((15, 12, 10)), {"solver": "admm"}, 'solver="mm"'),
        (rates((15, 12, 10)), {"solver": "gibbs"}, 'solver="mm"'),
        (rates((15, 12, 10)), {"smooth": [0]}, "strength"),
        (rates((15, 12, 10)), {"init": "nvecs"}, "rates of zero"),
    ],
)
def test_what_cannot_be_served_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        fit(model, planted()[2], loss=LOSS, **options)


def test_the_log_link_and_coupled_tables_are_refused():
    with pytest.raises(ValueError, match="identity"):
        PoissonLoss(link="log", absent="zero")
    with pytest.raises(ValueError, match="list the zeros"):
        fit(
            CoupledCP({"a": {"x": 15, "y": 12, "z": 10}}, 2, nonnegative=True), {"a": planted()[2]}, loss=LOSS
        )
