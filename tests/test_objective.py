import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp import CGTF, CP, CPAL1, Graph, Objective, Observations
from torchcp.losses import CauchyLoss, ImplicitLoss, PoissonLoss, SmoothedL1Loss, WeightedLSLoss

SHAPE = (6, 5, 4)


def problem(seed=0, weighted=False):
    torch.manual_seed(seed)
    x, known = torch.rand(SHAPE, dtype=torch.float64), torch.rand(SHAPE) < 0.6
    weights = 2 * torch.rand_like(x) if weighted else None
    return x, known * (weights if weighted else 1.0), Observations.from_dense(x, known, weights=weights)


def randomised(model):
    for parameter in model.double().parameters():
        parameter.detach().uniform_(0.1, 1)
    return model


def assert_same_function(value, expected, model):
    torch.testing.assert_close(value, expected)
    parameters = list(model.parameters())
    torch.testing.assert_close(
        torch.autograd.grad(value, parameters), torch.autograd.grad(expected, parameters)
    )


def dense(model):
    full = torch.einsum("ir,jr,kr->ijk", *model.factors)
    if model.bias:
        a, b, c = model.biases
        full = full + model.offset + a[:, None, None] + b[:, None] + c
    return full


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.integers(1, 5), st.booleans(), st.booleans())
def test_the_sparse_and_dense_forms_of_the_paper_agree(seed, rank, weighted, bias):
    x, weights, data = problem(seed, weighted)
    model, loss = randomised(CP(SHAPE, rank, bias=bias)), WeightedLSLoss("sum")
    for value in (
        Objective(model, data, loss)(),
        loss(model(data.indices), data.values, data.weights),
        loss(model.to_dense(), x.masked_fill(weights == 0, torch.nan), weights),
    ):
        assert_same_function(value, (weights * (dense(model) - x) ** 2).sum() / 2, model)


@pytest.mark.parametrize("loss", [WeightedLSLoss(), SmoothedL1Loss(0.1), CauchyLoss(0.5), PoissonLoss()])
def test_a_mean_loss_divides_the_whole_sum_by_the_entries(loss):
    _, _, data = problem(weighted=True)
    model = randomised(CP(SHAPE, 3))
    ridge = 0.7 / 2 * sum(factor.square().sum() for factor in model.factors)
    expected = loss(model(data.indices), data.values, data.weights) + ridge / len(data)
    assert_same_function(Objective(model, data, loss, 0.7)(), expected, model)


def test_a_loss_of_the_users_own_is_called():
    _, _, data = problem()
    model = randomised(CP(SHAPE, 2))
    for loss in (torch.nn.L1Loss(), torch.nn.L1Loss(reduction="sum")):
        assert_same_function(Objective(model, data, loss)(), loss(model(data.indices), data.values), model)


def test_every_penalty_follows_its_formula():
    x, known, data = problem()
    model = randomised(CP(SHAPE, 2, bias=True))
    options = {"smooth": {1: 3.0}, "bias_ridge": {0: 2.0}, "ridge_power": 0.5, "context": {2: 4.0}}
    (a, b, c), (u, v, w) = model.factors, model.biases
    counts = [known.sum(other).double() for other in [(1, 2), (0, 2)]]
    rows = sum(((n / n.mean()).sqrt()[:, None] * f**2).sum() for n, f in zip(counts, (a, b)))
    factors = 0.5 * (rows + 3 * ((b[1:] - b[:-1]) ** 2).sum()) + 4 * ((c - 1) ** 2).sum()
    biases = 2 * u @ u + 0.5 * (v @ v + 3 * ((v[1:] - v[:-1]) ** 2).sum() + w @ w)
    expected = ((known * (dense(model) - x) ** 2).sum() + factors + biases) / 2
    objective = Objective(model, data, WeightedLSLoss("sum"), 0.5, **options)
    assert_same_function(objective(), expected, model)
    assert objective.settings() == {"ridge": 0.5, "coupling": 1.0, **options}


def test_implicit_feedback_counts_absent_cells_as_weak_zeros():
    x, weights, data = problem(weighted=True)
    model = randomised(CP(SHAPE, 3, bias=True))
    expected = torch.where(weights > 0, weights * (dense(model) - x) ** 2, 0.2 * dense(model) ** 2).sum() / 2
    assert_same_function(Objective(model, data, ImplicitLoss(0.2, "sum"))(), expected, model)


@pytest.mark.parametrize("relative", [False, True])
def test_graphs_enter_with_mu(relative):
    x, known, data = problem()
    g = torch.rand(6, 6, dtype=torch.float64)
    g = (g + g.T).fill_diagonal_(0)
    model = randomised(CGTF(SHAPE, 2, graph_modes=(0,), mu=0.6, relative=relative))
    a, d = model.factors[0], model.graph_weights["0"]
    links = ((a * d @ a.T - g) ** 2 * (1 - torch.eye(6))).sum()
    mu = 0.3 * (data.values.square().mean() / g[g > 0].square().mean() if relative else 1)
    expected = ((known * (dense(model) - x) ** 2).sum() + mu * links) / 2
    objective = Objective(model, data, WeightedLSLoss("sum"), graphs={0: Graph.from_dense(g)}, coupling=0.5)
    assert_same_function(objective(), expected, model)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_robust_width_is_relative_to_the_data(scale):
    _, _, data = problem()
    scaled = Observations(data.indices, scale * data.values, SHAPE)
    eps = Objective(CPAL1(SHAPE, 2), scaled).loss.eps
    assert eps == pytest.approx((0.03 * scale * np.median(data.values)) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda data: Objective(CP((6, 5, 5), 2), data), "data.shape"),
        (lambda data: Objective(CP(SHAPE, 2), data.to_dense().to_sparse()), "from_sparse"),
        (lambda data: Objective(CP(SHAPE, 2), data, ridge=-1), "ridge"),
        (lambda data: Objective(CP(SHAPE, 2), data, WeightedLSLoss), "must be a module"),
        (lambda data: Objective(CP(SHAPE, 2), data, WeightedLSLoss("none")), "reduction"),
        (lambda data: Objective(CP(SHAPE, 2), data, smooth={0: 1.0}), "positive ridge"),
        (lambda data: Objective(CP(SHAPE, 2), data, graphs={0: Graph.from_edges([[0, 1]], 6)}), "CGTF"),
        (lambda data: Objective(CGTF(SHAPE, 2), data), "graph_modes"),
        (
            lambda data: Objective(CGTF(SHAPE, 2, graph_modes=[0]), data, graphs={0: torch.eye(6)}),
            "Graph.from",
        ),
        (
            lambda data: Objective(
                CGTF(SHAPE, 2, graph_modes=[0]), data, graphs={0: Graph.from_edges([[0, 1]], 7)}
            ),
            "size 7",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(problem()[2])
