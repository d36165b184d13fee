import copy
import io

import numpy as np
import pytest
import torch

from torchcp import CGTF, CP, CPAL1, Graph, Objective, Observations
from torchcp.losses import (
    BernoulliLoss,
    CauchyLoss,
    HuberLoss,
    ImplicitLoss,
    PoissonLoss,
    SmoothedL1Loss,
    WeightedLSLoss,
)
from torchcp.models._parts import bounded_parameters
from torchcp.optim import ADMM, ALS, MM, StopReason

SHAPE, RANK = (9, 8, 7), 2
DOUBLE = {"dtype": torch.float64}


def problem(seed=0, weighted=False, absent="missing"):
    """Dense values in (0, 1), their weights with zeros for gaps, the same as Observations, and two graphs."""
    torch.manual_seed(seed)
    factors = [torch.rand(size, RANK, **DOUBLE) for size in SHAPE]
    x = (torch.einsum("ir,jr,kr->ijk", *factors) / 2 + 0.05 * torch.rand(SHAPE)).clamp(max=1)
    known, weights = torch.rand(SHAPE) < 0.6, 0.5 + torch.rand_like(x) if weighted else None
    graphs = {}
    for mode in (0, 1):
        g, unknown = factors[mode] @ factors[mode].T, (torch.rand(SHAPE[mode], SHAPE[mode]) < 0.15).triu()
        g = g * (g > g.flatten().quantile(0.75)) if absent == "zero" else g
        g[unknown | unknown.T] = g[-1] = g[:, -1] = torch.nan
        graphs[mode] = Graph.from_dense(g)
        assert graphs[mode].absent == absent
    return (
        x,
        known * (weights if weighted else 1.0),
        Observations.from_dense(x, known, weights=weights),
        graphs,
    )


def run(solver, steps):
    values = [float(solver.objective(precise=True).detach())]
    while solver.reason is None and len(values) <= steps:
        values.append(float(solver.step()))
    return np.array(values)


def optimality_gap(objective):
    """The largest gradient that a bound does not excuse, by autograd."""
    model = objective.model
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]
    gaps = []
    for parameter, gradient in zip(free, torch.autograd.grad(objective(), free)):
        if any(parameter is bounded for bounded in bounded_parameters(model)):
            assert parameter.min() >= 0
            gradient = torch.minimum(gradient, parameter.detach())
        gaps.append(float(gradient.abs().max()))
    return max(gaps)


@pytest.mark.parametrize("robust", [False, True])
def test_a_sweep_solves_each_row_as_the_dense_formula_does(robust):
    x, weights, data, _ = problem(weighted=True)
    model = CP(SHAPE, RANK, **DOUBLE)
    factors = [factor.detach().numpy().copy() for factor in model.factors]
    loss = SmoothedL1Loss(0.01) if robust else WeightedLSLoss()
    solver = (MM if robust else ALS)(Objective(model, data, loss, 0.3), accelerate=False)
    for _ in range(3):
        solver.step()
        for mode in range(3):
            design = np.einsum("jr,kr->jkr", *(f for n, f in enumerate(factors) if n != mode)).reshape(
                -1, RANK
            )
            for row in range(SHAPE[mode]):
                y, w = (array.select(mode, row).flatten().numpy() for array in (x, weights))
                w = w / np.sqrt((y - design @ factors[mode][row]) ** 2 + 0.01) if robust else w
                factors[mode][row] = np.linalg.solve(
                    design.T * w @ design + 0.3 * np.eye(RANK), design.T @ (w * y)
                )
        torch.testing.assert_close(
            [f.detach().numpy() for f in model.factors], factors, rtol=1e-8, atol=1e-10
        )


CASES = {
    "plain": (ALS, {}, WeightedLSLoss("sum"), {}),
    "non-negative": (ALS, {"nonnegative": True}, WeightedLSLoss("sum"), {}),
    "biases": (ALS, {"bias": True}, WeightedLSLoss("sum"), {"ridge_power": 0.5, "bias_ridge": {1: 2.0}}),
    "context": (ALS, {"bias": True}, WeightedLSLoss("sum"), {"context": {2: 0.5}}),
    "smooth": (ALS, {"bias": True}, WeightedLSLoss("sum"), {"smooth": {0: 5.0}}),
    "smooth, non-negative": (ALS, {"nonnegative": True}, WeightedLSLoss("sum"), {"smooth": {1: 5.0}}),
    "implicit": (ALS, {"bias": True}, ImplicitLoss(0.2, "sum"), {}),
    "L1": (MM, {}, SmoothedL1Loss(1e-3, "sum"), {}),
    "Huber, non-negative": (MM, {"nonnegative": True}, HuberLoss(0.02, "sum"), {}),
    "Cauchy, biases": (MM, {"bias": True}, CauchyLoss(0.1, "sum"), {}),
    "Bernoulli": (MM, {"bias": True}, BernoulliLoss("sum"), {}),
}


@pytest.mark.parametrize(("kind", "form", "loss", "penalties"), CASES.values(), ids=CASES)
def test_solvers_go_downhill_to_a_stationary_point(kind, form, loss, penalties):
    objective = Objective(CP(SHAPE, RANK, **form, **DOUBLE), problem(1, True)[2], loss, 0.05, **penalties)
    values = run(solver := kind(objective, tol=1e-13), 2000)
    assert solver.reason.converged
    assert (np.diff(values) <= 0).all()
    assert optimality_gap(objective) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_mm_sweep_itself_never_goes_uphill(seed):
    """A sweep that went uphill would be undone and end the run, so it must go on and gain every time."""
    data = problem(seed, True)[2]
    solver = MM(Objective(CPAL1(SHAPE, RANK, eps=1e-10, **DOUBLE), data, ridge=1e-8), tol=0, accelerate=False)
    values = run(solver, 25)
    assert solver.evaluations == len(values) == 26
    assert (np.diff(values) < 0).all()


@pytest.mark.parametrize(
    ("absent", "bias", "loss", "smooth"),
    [
        ("missing", False, WeightedLSLoss("sum"), None),
        ("zero", False, WeightedLSLoss("sum"), None),
        ("zero", True, WeightedLSLoss("sum"), {0: 2.0}),
        ("missing", False, HuberLoss(0.02, "sum"), None),
    ],
)
def test_admm_meets_the_optimality_conditions(absent, bias, loss, smooth):
    _, _, data, graphs = problem(2, True, absent)
    objective = Objective(CGTF(SHAPE, RANK, bias=bias, **DOUBLE), data, loss, 0.01, graphs, smooth=smooth)
    values = run(solver := ADMM(objective, tol=1e-7), 2000)
    assert solver.reason.converged
    assert max(solver.residuals) < 1e-5
    assert (np.diff(values) <= 0).all()
    assert optimality_gap(objective) < 1e-4


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_the_printed_variant_matches_a_dense_transcription(absent):
    x, known, data, graphs = problem(3, absent=absent)
    model, mu, rho = CGTF(SHAPE, RANK, mu=0.7, relative=False, **DOUBLE), 0.7, 2.0
    solver = ADMM(Objective(model, data, graphs=graphs), variant="printed", rho=rho)
    a = [factor.detach().numpy().copy() for factor in model.factors]
    bar, tilde, y_bar, y_tilde = ([scale * f for f in a] for scale in (1, 1, 0, 0))
    d, d_tilde, y_d = ([np.full(RANK, value)] * 2 for value in (1.0, 1.0, 0.0))
    given, eye = [graphs[n].to_dense().numpy() for n in (0, 1)], np.eye(RANK)
    for _ in range(6):
        full = np.where(known > 0, x, np.einsum("ir,jr,kr->ijk", *a))  # (7e)
        g = [np.where(np.isnan(given[n]), a[n] * d[n] @ bar[n].T, given[n]) for n in (0, 1)]  # (7f)
        for n in range(3):  # (7a)
            m = np.einsum("jr,kr->jkr", *(f for other, f in enumerate(a) if other != n)).reshape(-1, RANK)
            left = m.T @ m + rho * eye
            right = np.moveaxis(full, n, 0).reshape(SHAPE[n], -1) @ m + rho * tilde[n] - y_tilde[n]
            if n < 2:
                left += mu * (bar[n] * d[n]).T @ (bar[n] * d[n]) + rho * eye
                right += mu * g[n] @ bar[n] * d[n] + rho * bar[n] - y_bar[n]
            a[n] = right @ np.linalg.inv(left)
        for n in range(2):
            k = np.einsum("ir,jr->ijr", a[n], bar[n]).reshape(-1, RANK)  # (7b)
            d[n] = np.linalg.solve(
                mu * k.T @ k + rho * eye, mu * k.T @ g[n].ravel() + rho * d_tilde[n] - y_d[n]
            )
            left = mu * (a[n] * d[n]).T @ (a[n] * d[n]) + rho * eye  # (7c)
            bar[n] = (mu * g[n].T @ a[n] * d[n] + rho * a[n] + y_bar[n]) @ np.linalg.inv(left)
            d_tilde[n] = np.maximum(d[n] + y_d[n] / rho, 0)  # (7d)
            y_bar[n], y_d[n] = y_bar[n] + rho * (a[n] - bar[n]), y_d[n] + rho * (d[n] - d_tilde[n])  # (7g)
        for n in range(3):
            tilde[n] = np.maximum(a[n] + y_tilde[n] / rho, 0)  # (7d)
            y_tilde[n] = y_tilde[n] + rho * (a[n] - tilde[n])  # (7g)
        solver.step()
        found = [parameter.detach().numpy() for parameter in model.parameters()]
        torch.testing.assert_close(found, tilde + d_tilde, rtol=1e-9, atol=1e-11)


@pytest.mark.exhaustive
def test_both_variants_reach_the_same_objective():
    _, _, data, graphs = problem(4, True)
    model = CGTF(SHAPE, RANK, **DOUBLE)
    exact = run(ADMM(Objective(copy.deepcopy(model), data, graphs=graphs), tol=1e-6), 500)
    printed = run(ADMM(Objective(model, data, graphs=graphs), variant="printed", rho=1.0, tol=1e-5), 400)
    assert printed[-1] == pytest.approx(exact[-1], rel=1e-2)
    assert len(exact) < len(printed)


def test_a_component_that_only_the_graph_uses_stays_finite():
    _, _, data, graphs = problem(5)
    objective = Objective(CGTF(SHAPE, 4), data, ridge=3.0, graphs=graphs)
    values = run(solver := ADMM(objective, tol=0), 60)
    assert solver.reason != StopReason.NOT_FINITE
    assert np.isfinite(values).all()
    assert max(float(d.detach().max()) for d in objective.model.graph_weights.values()) < 1e12


def coupled_solver(kind, seed=6):
    _, _, data, graphs = problem(seed)
    if kind in (ALS, MM):
        return kind(
            Objective((CP if kind is ALS else CPAL1)(SHAPE, RANK, bias=True, **DOUBLE), data, ridge=0.01)
        )
    return ADMM(Objective(CGTF(SHAPE, RANK, **DOUBLE), data, ridge=0.01, graphs=graphs), variant=kind)


@pytest.mark.parametrize("kind", [ALS, MM, "exact"])
@pytest.mark.parametrize("frozen", [0, 2, -1])
def test_frozen_parameters_are_left_alone(kind, frozen):
    solver = coupled_solver(kind)
    parameter = list(solver.objective.parameters())[frozen].requires_grad_(False)
    before, values = parameter.clone(), run(solver, 8)
    assert parameter.equal(before)
    assert values[-1] < values[1]


@pytest.mark.parametrize("kind", [ALS, MM, "exact", "printed"])
def test_a_solver_resumes_bit_for_bit(kind):
    first, second, file = coupled_solver(kind), coupled_solver(kind), io.BytesIO()
    run(first, 6)
    torch.save([first.objective.state_dict(), first.state_dict()], file)
    model_state, solver_state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.objective.load_state_dict(model_state)
    second.load_state_dict(solver_state)
    assert run(first, 5).tolist() == run(second, 5).tolist()


def test_a_change_from_outside_is_noticed():
    solver = coupled_solver(ALS)
    best = run(solver, 500)[-1]
    solver.objective.model.factors[1].detach().normal_()
    assert float(solver.step()) == pytest.approx(float(solver.objective().detach()))
    assert solver.value > best
    assert solver.reason is None


@pytest.mark.parametrize(
    ("kind", "loss", "coupled", "remedy"),
    [(ALS, HuberLoss(), False, "mm"), (MM, None, True, "admm"), (ADMM, PoissonLoss(), True, "lbfgs")],
)
def test_a_solver_names_one_that_can_serve(kind, loss, coupled, remedy):
    _, _, data, graphs = problem()
    objective = Objective(
        (CGTF if coupled else CP)(SHAPE, RANK), data, loss, graphs=graphs if coupled else None
    )
    with pytest.raises(ValueError, match=f'solver="{remedy}"'):
        kind(objective)
