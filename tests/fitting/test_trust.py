"""The stability of components, the rank for factors, and intervals for factors."""

import copy

import numpy as np
import pytest
import torch

from torchcp import CGTF, CP, DataWarning, Observations, fit, select_rank, synthetic
from torchcp.diagnostics import core_consistency, factor_intervals, outlier_scores, stability
from torchcp.functional import to_dense
from torchcp.losses import HuberLoss, ImplicitLoss
from torchcp.metrics import align


def planted(seed=0, shape=(16, 14, 12), rank=2, noise=0.1, missing=0.3):
    random = np.random.default_rng(seed)
    factors = [random.normal(size=(size, rank)) for size in shape]
    x = to_dense(map(torch.tensor, factors)).numpy() + random.normal(0, noise, shape)
    return factors, np.where(random.random(shape) < missing, np.nan, x)


def fitted(x, rank=2, model=CP, **options):
    model = model(x.shape, rank)
    fit(model, x, **options)
    return model


def test_spare_components_are_unstable_and_the_model_is_left_alone():
    _, x = planted()
    model = fitted(x, 3)
    before = copy.deepcopy(model.state_dict())
    assert (stability(model, x) > 0.9).tolist() == [True, True, False]
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_flaw_of_one_sample_helps_to_predict_and_is_no_factor():
    _, x = planted(1, missing=0.0)
    x[3] += 3 * np.outer(np.hanning(14), np.hanning(12))
    selection = select_rank(x, purpose="factors", max_rank=3)
    assert (selection.rank, select_rank(x, max_rank=3).rank) == (2, 3)
    assert selection.stability[1] > 0.99 and selection.errors[2] < selection.errors[1]


def test_the_components_of_a_matrix_are_not_unique():
    _, x = planted(shape=(30, 20), rank=3)
    model = fitted(x, 3)
    assert stability(model, x).max() < 0.9
    with pytest.raises(ValueError, match="rotated"):
        factor_intervals(model, x)


def test_noise_has_no_rank_for_factors():
    with pytest.warns(DataWarning, match="no rank has stable components"):
        assert select_rank(np.random.default_rng(0).normal(size=(12, 10, 8)), purpose="factors").rank == 1


def test_intervals_have_the_width_of_linear_theory():
    factors, x = planted(2, (30, 28, 24), noise=0.2)
    model, data = fitted(x, ridge=0).double(), Observations.from_dense(x)
    sizes = [factor.numel() for factor in model.factors]

    def at_entries(numbers):
        return to_dense([part.view(-1, 2) for part in numbers.split(sizes)])[data.indices.unbind(1)]

    point = torch.cat([factor.detach().flatten() for factor in model.factors])
    jacobian = torch.stack(
        [at_entries(point + step) - at_entries(point) for step in torch.eye(len(point))], 1
    )
    errors = 0.2 * torch.linalg.pinv(jacobian.T @ jacobian, rtol=1e-9).diagonal().sqrt()
    low, high = factor_intervals(model, x, level=0.95, refits=24)
    widths = torch.cat([(b - a).flatten() for a, b in zip(low, high)])
    assert (widths / (2 * 1.96 * errors)).mean() == pytest.approx(1, abs=0.1)
    covered = [(a <= true) & (true <= b) for a, b, true in zip(low, high, align(model, factors))]
    assert torch.cat(covered).float().mean() > 0.85


def test_refits_keep_the_loss_and_the_bounds():
    factors, _ = planted(3)
    random = np.random.default_rng(0)
    x = to_dense([torch.tensor(each).relu() for each in factors]).numpy() + random.normal(
        0, 0.05, (16, 14, 12)
    )
    x[random.random(x.shape) < 0.05] += 20
    x[:, :, 0] = np.nan
    with pytest.warns(DataWarning):
        model = fitted(x, model=lambda *form: CP(*form, nonnegative=True), loss=HuberLoss())
    low, high = factor_intervals(model, x, refits=6)
    assert low[0].min() == 0 and (high[0] - low[0]).median() < 0.1
    assert high[2][0].isinf().all() and high[2][1:].isfinite().all()


@pytest.mark.exhaustive
def test_graphs_and_biases_are_refitted():
    linked = synthetic.coupled_problem((12, 10, 8), 1, snr=30, graph_modes=(0,))
    model = CGTF((12, 10, 8), 1, graph_modes=(0,), bias=True)
    fit(model, linked.data, linked.graphs, ridge=0.01, tol=1e-2)
    assert stability(model, linked.data, graphs=linked.graphs).shape == (1,)


def test_a_model_without_a_fit_gets_penalties():
    factors, x = planted()
    assert stability(CP.from_factors(factors), x).min() > 0.99


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_diagnostics_of_an_array_are_those_of_its_entries(missing):
    factors, x = planted(noise=2.0, missing=missing)
    model, data = CP.from_factors(factors), Observations.from_dense(x)
    assert core_consistency(model, x) == pytest.approx(core_consistency(model, data))
    expected = data.with_values(outlier_scores(model, data)).to_dense()
    torch.testing.assert_close(outlier_scores(model, x), expected, equal_nan=True)


@pytest.mark.parametrize(("rank", "other_rank"), [(3, 3), (2, 4), (4, 2)])
def test_align_undoes_order_signs_and_scales(rank, other_rank):
    random = np.random.default_rng(0)
    factors = [torch.tensor(random.normal(size=(size, 4))) for size in (6, 5, 4)]
    first, second = torch.tensor(random.normal(size=(2, 4)))
    order = random.permutation(other_rank)
    moved = [(a * scale)[:, order] for a, scale in zip(factors, (first, second, 1 / (first * second)))]
    found = align(CP.from_factors(factor[:, :rank] for factor in factors), moved)
    torch.testing.assert_close(to_dense(found), to_dense(moved))
    shared = min(rank, other_rank)
    torch.testing.assert_close([a[:, :shared] for a in found], [a[:, :shared] for a in factors])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: select_rank(x, purpose="fun"), "purpose"),
        (lambda x: select_rank(x, loss=HuberLoss()), 'purpose="factors"'),
        (lambda x: select_rank(x, purpose="factors", bias="auto"), "True or False"),
        (lambda x: factor_intervals(CP(x.shape, 2), x, level=90), "level"),
        (lambda x: factor_intervals(CP(x.shape, 2), x, loss=ImplicitLoss()), "noise"),
        (lambda x: stability(CP(x.shape, 2), x[1:]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(planted()[1])
