"""Non-negativity by mode and the L1 penalty, against their optimality conditions and SciPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torchcp
from torchcp import CGTF, CP, CPAL1, Graph, Objective, Observations, fit, fold_in, synthetic
from torchcp.losses import HuberLoss, PoissonLoss
from torchcp.models._parts import is_bounded
from torchcp.optim import ALS


def planted(shape, rank, *, zeros=0.0, missing=0.3, noise=0.1, seed=0, weighted=False):
    """The first factor is non-negative unless it has zeros, and the second is signed."""
    random = np.random.default_rng(seed)
    factors = [random.normal(size=(size, rank)) for size in shape]
    factors[0] = factors[0] * (random.random(factors[0].shape) > zeros) if zeros else abs(factors[0])
    x = np.einsum("ir,jr,kr->ijk", *factors)
    x = x + noise * x.std() * random.normal(size=shape)
    weights = random.uniform(0.5, 2, shape) if weighted else None
    return factors, Observations.from_dense(x, random.random(shape) > missing, weights=weights)


def smooth_gradients(model, data, result, graphs=None):
    """Of all but the L1 norm of mode 0, and that norm's weight for each column."""
    strength, others = result.settings.get("l1", {}).get(0, 0.0), list(model.factors)[1:]
    weights = strength * torch.stack([factor.norm(dim=0) for factor in others]).prod(0)
    plain = Objective(model, data, result.loss, graphs=graphs, **result.settings | {"l1": None})
    value = plain() * len(data) + (weights * model.factors[0].detach().abs().sum(0)).sum()
    return torch.autograd.grad(value, list(model.factors)), weights.detach()


def assert_optimal(model, data, result, graphs=None, atol=2e-3):
    gradients, weights = smooth_gradients(model, data, result, graphs)
    for mode, (factor, gradient) in enumerate(zip(model.factors, gradients)):
        factor, kink = factor.detach(), weights * (mode == 0)
        assert abs(gradient + kink * factor.sign())[factor != 0].max() < atol
        room = kink + gradient if is_bounded(model, mode) else kink - abs(gradient)
        assert (room[factor == 0] > -atol).all()
        assert factor.min() >= 0 or not is_bounded(model, mode)


@pytest.mark.parametrize("solver", ["als", "lbfgs"])
def test_just_the_named_modes_are_non_negative(solver):
    _, data = planted((8, 7, 6), 2)
    model = CP(data.shape, 2, nonnegative=[0, -1], dtype=torch.float64)
    assert_optimal(model, data, fit(model, data, solver=solver, ridge=0.1, tol=1e-13, max_iter=3000))
    assert model.factors[1].min() < 0 == model.factors[2].min()


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ({}, {}),
        ({"bias": True}, {"smooth": {0: 3.0}}),
        ({"nonnegative": [0]}, {"loss": HuberLoss(0.3)}),
        ({"nonnegative": [0]}, {"solver": "lbfgs"}),
    ],
)
def test_a_sparse_fit_is_optimal(form, options):
    _, data = planted((12, 7, 6), 2, zeros=0.5, weighted=True)
    model = CP(data.shape, 2, dtype=torch.float64, **form)
    result = fit(model, data, l1={0: 0.3}, ridge=0.1, tol=1e-13, max_iter=3000, **options)
    assert_optimal(model, data, result)
    assert (model.factors[0] == 0).sum() >= 4


def test_a_sparse_fit_with_a_graph_is_optimal():
    problem = synthetic.coupled_problem((10, 8, 7), 2, graph_modes=(0,), missing=0.3, snr=60)
    model = CGTF(problem.data.shape, 2, graph_modes=[0], dtype=torch.float64)
    result = fit(model, problem.data, problem.graphs, l1={0: 0.5}, ridge=0.1, tol=1e-7, max_iter=3000)
    assert_optimal(model, problem.data, result, problem.graphs, atol=0.02)


def test_scipy_finds_the_same_minimum():
    _, data = planted((6, 5, 4), 2, zeros=0.4)
    model = CP(data.shape, 2, nonnegative=[2], dtype=torch.float64)
    result = fit(model, data, l1={0: 0.2}, ridge=0.1, tol=1e-13, max_iter=3000)
    (i, j, k), values = data.indices.numpy().T, data.values.numpy()

    def objective(x):  # the first factor is the difference of two non-negative ones
        plus, minus, b, c = np.split(x.reshape(-1, 2), [6, 12, 17])
        residuals = ((plus - minus)[i] * b[j] * c[k]).sum(1) - values
        l1 = (plus + minus).sum(0) @ (np.linalg.norm(b, axis=0) * np.linalg.norm(c, axis=0))
        return residuals @ residuals / 2 + 0.05 * sum((f**2).sum() for f in (plus - minus, b, c)) + 0.2 * l1

    a, b, c = (factor.detach().numpy() for factor in model.factors)
    start = np.concatenate([a.clip(0), (-a).clip(0), b, c]).ravel() + 0.1
    bounds = [(0, None)] * 24 + [(None, None)] * 10 + [(0, None)] * 8
    found = scipy.optimize.minimize(objective, start, bounds=bounds, tol=1e-13)
    assert result.value * len(data) == pytest.approx(found.fun, rel=1e-6)


@pytest.mark.parametrize(("kind", "noise", "scale"), [(CP, 0.1, 1), (CP, 0.0, 1e6), (CPAL1, 0.1, 1e-6)])
def test_the_chosen_strength_finds_the_zeros(kind, noise, scale):
    factors, data = planted((80, 30, 20), 4, zeros=0.7, missing=0.8, noise=noise)
    data = Observations(data.indices, scale * data.values, data.shape)
    fit(model := kind(data.shape, 4), data, l1=[0])
    order = abs(np.corrcoef(factors[1].T, model.factors[1].detach().T)[:4, 4:]).argmax(1)
    assert ((model.factors[0][:, order] == 0).numpy() == (factors[0] == 0)).mean() > 0.94


def test_the_penalty_cannot_be_scaled_away():
    _, data = planted((6, 5, 4), 2)
    objective = Objective(model := CP(data.shape, 2, dtype=torch.float64), data, l1={0: 5.0})
    before = objective().item()
    model.factors[0].data /= 100
    model.factors[1].data *= 100
    assert objective().item() == pytest.approx(before)


def test_names_survive_saving_and_new_rows_are_sparse_too(tmp_path):
    _, data = planted((20, 9, 8), 2, zeros=0.5)
    frame = pd.DataFrame(data.indices.numpy(), columns=["site", "day", "hour"]).assign(
        value=data.values.numpy()
    )
    model = CP(data.shape, 2, nonnegative=["hour"], dtype=torch.float64)
    fit(model, Observations.from_frame(frame), l1="site", tol=1e-12)
    torchcp.save(model, tmp_path / "model")
    loaded = torchcp.load(tmp_path / "model")
    assert loaded.nonnegative == (2,)
    again = fold_in(loaded, mode="site", new_data=frame.assign(site=frame["site"] + 20)).factors[0].detach()
    torch.testing.assert_close(again[20:], again[:20], atol=1e-4, rtol=0)
    assert (again[20:] == 0).equal(again[:20] == 0)


def test_complete_takes_modes_too():
    factors, data = planted((12, 10, 8), 2, noise=0.01)
    filled = torchcp.complete(data.to_dense(), nonnegative=[0])
    assert abs(filled.numpy() - np.einsum("ir,jr,kr->ijk", *factors)).max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "lbfgs"}, 'use ALS \\(solver="als"\\)'),
        ({"solver": "gibbs"}, "cannot serve l1; use ALS"),
        ({"loss": PoissonLoss()}, "non-negative modes; make those so"),
    ],
)
def test_a_solver_that_cannot_serve_l1_names_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        fit(CP((3, 3), 1), Observations.from_dense(torch.ones(3, 3)), l1=[0], **options)


@pytest.mark.parametrize("value", ["yes", 2, 0.5, [3], [True, False], {0: True}])
def test_what_is_neither_a_bool_nor_modes_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="nonnegative"):
        CP((3, 3, 3), 1, nonnegative=value)


def test_a_bare_zero_or_one_stays_a_bool_with_a_warning():
    with pytest.warns(UserWarning, match=r"for mode 1 alone, pass \[1\]"):
        assert CP((3, 3), 1, nonnegative=1).nonnegative is True


@pytest.mark.parametrize("value", [[0], "no"])
def test_no_switch_takes_a_list_or_a_word_for_true(value):
    data = Observations.from_dense(x := torch.ones(3, 3))
    calls = {
        "bias": lambda **k: CP((3, 3), 1, **k),
        "relative": lambda **k: CGTF((3, 3), 1, **k),
        "robust": lambda **k: torchcp.complete(x, **k),
        "progress": lambda **k: fit(CP((3, 3), 1), data, **k),
        "distributed": lambda **k: Objective(CP((3, 3), 1), data, **k),
        "accelerate": lambda **k: ALS(Objective(CP((3, 3), 1), data), **k),
        "diagonal": lambda **k: Graph.from_dense(x, **k),
        "nonnegative": lambda **k: synthetic.random_problem((3, 3), 1, missing=0, **k),
    }
    for name, call in calls.items():
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            call(**{name: value})
