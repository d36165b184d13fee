"""`SoftmaxLoss` against the dense cross-entropy, and fits under it."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchcp
from torchcp import CGTF, CP, CoupledCP, Graph, Objective, Observations, fit
from torchcp._factors.minibatch import estimate
from torchcp._factors.modules import softmax as _softmax
from torchcp._kernels import softmax as kernels
from torchcp._problem import softmax
from torchcp._problem.problem import Problem
from torchcp.losses import SoftmaxLoss
from torchcp.recommend import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


class Towers(nn.Module):
    def __init__(self, shape, rank):
        super().__init__()
        self.shape, self.rows = shape, nn.ModuleList(nn.Embedding(size, rank) for size in shape)

    def forward(self, indices):
        return math.prod(rows(column).tanh() for rows, column in zip(self.rows, indices.T)).sum(1)


class Doubled(CP):
    def forward(self, indices):
        return 2 * super().forward(indices)


def drawn(kind, shape, **options):
    model = kind(shape, 3, **options).double()
    for parameter in model.parameters():
        parameter.detach().normal_()
    return model


def counts(shape, entries=40):
    indices = torch.stack([torch.randint(size, (entries,)) for size in shape], 1)
    values, weights = torch.randint(3, (entries,)), torch.rand(entries, dtype=torch.float64)
    return Observations(indices, values, shape, weights, "keep")


def clicks(shape=(30, 24)):
    """Users of three kinds, each of whom has clicked on most items of their kind."""
    alike = torch.arange(shape[0])[:, None] % 3 == torch.arange(shape[1]) % 3
    return Observations.from_dense(torch.ones(shape), mask=alike & (torch.rand(shape) < 0.7))


def dense_objective(model, data, modes, ridge):
    scores = model(torch.cartesian_prod(*map(torch.arange, data.shape))).view(data.shape)
    costs = -sum(scores.log_softmax(mode)[data.indices.unbind(1)] for mode in modes)
    if isinstance(model, CP):
        cubes = sum(factor[rows].abs().pow(3).sum(1) for factor, rows in zip(model.factors, data.indices.T))
    else:
        cubes = sum(matrix.abs().pow(3).sum() / len(matrix) for matrix in model.parameters())
    return ((costs + ridge / 3 * cubes) * data.values * data.weights).mean()


def with_gradients(value, model):
    found = torch.autograd.grad(value, parameters := list(model.parameters()), allow_unused=True)
    return [value, *(torch.zeros_like(p) if g is None else g.to_dense() for p, g in zip(parameters, found))]


def test_called_by_itself_it_is_the_cross_entropy():
    scores, target, weights = torch.randn(6, 4), torch.randint(4, (6,)), torch.rand(6)
    expected = weights * cross_entropy(scores, target, reduction="none")
    torch.testing.assert_close(SoftmaxLoss(reduction="none")(scores, target, weights), expected)
    with pytest.raises(ValueError, match=r"use Objective\(model, data, loss\)"):
        SoftmaxLoss()(weights, weights)


@pytest.mark.parametrize(
    ("kind", "shape", "modes", "options"),
    [
        (CP, (5, 7), [1], {}),
        (CP, (5, 4, 6), [1, 2], {"bias": True}),
        (CP, (3, 4, 2, 5), [0, -1], {"bias": True, "sparse": True}),
        (Doubled, (5, 4, 6), [0], {}),
        (Towers, (5, 4, 6), [2, 1], {}),
    ],
)
def test_objective_and_batches_are_the_dense_cross_entropy(kind, shape, modes, options, monkeypatch):
    model, data = drawn(kind, shape, **options), counts(shape)
    expected = with_gradients(dense_objective(model, data, modes, 0.3), model)
    objective = Objective(model, data, SoftmaxLoss(modes), ridge=0.3)
    torch.testing.assert_close(with_gradients(objective(), model), expected)

    problem = Problem(model, data, SoftmaxLoss(modes), 0.3)
    batches = [(part.indices, part.values, part.weights) for part in (data[:15], data[15:], data[:0])]
    mean = sum(estimate(problem, batch, 3) for batch in batches) / 3
    torch.testing.assert_close(with_gradients(mean, model), expected)

    monkeypatch.setattr(softmax, "_SCORES", 50)
    monkeypatch.setattr(softmax, "_NETWORK_SCORES", 50)
    torch.testing.assert_close(with_gradients(objective(), model), expected)
    with torch.no_grad():
        torch.testing.assert_close(objective(), expected[0])


@pytest.mark.parametrize(("kind", "options"), [(CP, {"bias": True}), (Towers, {})])
def test_the_sampled_sum_over_a_fiber_has_no_bias(kind, options):
    model = drawn(kind, (2, 40), **options)
    skewed = torch.stack([torch.zeros(200, dtype=torch.int64), (40 * torch.rand(200) ** 4).long()], 1)
    data = Observations(skewed, torch.ones(200), (2, 40), duplicates="keep")
    term, entry = Problem(model, data, SoftmaxLoss(samples=20)).data_term, torch.tensor([[0, 0]])
    with torch.no_grad():
        sums = torch.stack([term.cost(model, entry, torch.ones(1), [seed]) for seed in range(400)]).exp()
        exact = 1 / model(torch.cartesian_prod(torch.arange(1), torch.arange(40))).softmax(0)[0]
    assert 0 < 3 * sums.std() / 20 < 0.1 * exact
    assert abs(sums.mean() - exact) < 3 * sums.std() / 20


def test_an_objective_draws_anew_only_for_gradients():
    objective = Objective(drawn(CP, (5, 30)), counts((5, 30)), SoftmaxLoss(samples=4))
    assert objective() != objective()
    with torch.no_grad():
        assert objective() == objective()


def test_a_subclass_of_the_loss_is_called():
    class Tempered(SoftmaxLoss):
        def forward(self, prediction, target, weight=None):
            return super().forward(2 * prediction, target, weight)

    model, data = drawn(CP, (5, 7)), counts((5, 7))
    expected = dense_objective(Doubled.from_factors(model.factors), data, [1], 0)
    torch.testing.assert_close(Objective(model, data, Tempered())(), expected)


@pytest.mark.parametrize(
    ("kind", "samples", "options"),
    [(CP, 8, {"ridge": 0.1}), (Towers, None, {"ridge": 0.1, "solver": "lbfgs"})],
)
def test_a_fit_finds_the_held_out_clicks(kind, samples, options):
    train, test = clicks().split(0.1)
    fit(model := kind(train.shape, 3), train, loss=SoftmaxLoss(samples=samples), max_iter=100, **options)
    assert evaluate(model, test, k=6, exclude=train).recall > 0.9


def test_the_penalty_is_at_the_peak_of_the_held_out_scores(monkeypatch):
    tried = []

    def solver(problem, *others, make=_softmax.Minimisation, **options):
        tried.append(problem.ridge)
        return make(problem, *others, **options)

    def scores(model, held, train, *_, **__):
        assert len(held) + len(train) == len(data)
        return {"ndcg": 9 - math.log(tried[-1] / 0.013) ** 2}

    monkeypatch.setattr(_softmax, "Minimisation", solver)
    monkeypatch.setattr(_softmax, "list_scores", scores)
    monkeypatch.setattr(_softmax, "_TRIAL_EPOCHS", 1)
    data = clicks()
    assert fit(CP(data.shape, 3), data, loss=SoftmaxLoss(), max_iter=1).ridge == pytest.approx(0.013)


def test_only_the_seed_decides_and_the_scale_of_the_values_does_not(monkeypatch):
    monkeypatch.setattr(_softmax, "_TRIAL_EPOCHS", 3)
    data, models = clicks(), [CP((30, 24), 3) for _ in range(4)]
    scaled, state = Observations(data.indices, data.values * 2**20, data.shape), torch.get_rng_state()
    for model, entries, seed in zip(models, (data, data, scaled, data), (0, 0, 0, 1)):
        fit(model, entries, loss=SoftmaxLoss(samples=8), max_iter=3, seed=seed)
    first, again, larger, other = (model.to_dense() for model in models)
    assert first.equal(again) and not first.allclose(other) and torch.get_rng_state().equal(state)
    torch.testing.assert_close(larger, first, rtol=1e-3, atol=1e-4)


def test_a_fitted_model_is_saved_and_ranks_by_label(tmp_path):
    data = clicks()
    data = data[data.indices[:, 0] > 0]
    data.labels = torchcp.Labels([[f"u{n}" for n in range(30)], None], ["user", "item"])
    model, loss = CP(data.shape, 3, bias=True, nonnegative=[1]), SoftmaxLoss("item")
    result = fit(model, data, loss=loss, ridge=0.1, max_iter=3, starts=2, validation=data[:9])
    assert len(result.validation_history) == 3 and model.factors[1].min() >= 0
    torch.testing.assert_close(model.factors[0][0], model.factors[0][1:].mean(0))
    assert Objective(model, data, result.loss, **result.settings)().item() == pytest.approx(
        result.value, rel=0.1
    )
    torchcp.save(model, tmp_path / "model")
    lists = [
        torchcp.top_k(each, {"user": "u3"}, "item") for each in (model, torchcp.load(tmp_path / "model"))
    ]
    assert lists[0].equals(lists[1])
    with pytest.raises(ValueError, match="fold_in cannot serve SoftmaxLoss"):
        torchcp.fold_in(model, Observations([[30, 1]], [1.0], (31, 24)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "als"}, "ALS cannot serve SoftmaxLoss"),
        ({"solver": "gibbs"}, "Gibbs cannot serve SoftmaxLoss"),
        ({"solver": torchcp.optim.MM}, "MM cannot serve SoftmaxLoss"),
        ({"solver": "lbfgs", "loss": SoftmaxLoss(samples=2)}, "SoftmaxLoss samples a mode"),
        ({"init": "nvecs"}, "under SoftmaxLoss, init"),
        ({"smooth": [0]}, "cannot be combined with smooth"),
        ({"l1": [0]}, "cannot be combined with l1"),
        ({"features": {0: torch.eye(4)}}, "cannot be combined with features"),
        ({"loss": SoftmaxLoss(2)}, "each mode of SoftmaxLoss must be below"),
        ({"loss": SoftmaxLoss("item")}, "the modes have no names"),
        ({"loss": SoftmaxLoss([1, -1])}, "has a mode twice"),
        ({"data": Observations([[0, 0]], [-1.0], (4, 5))}, "keep only the entries that occurred"),
        ({"data": Observations([[0, 0]], [0.0], (4, 5))}, "all are 0"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    before = copy.deepcopy(model := CP((4, 5), 2))
    with pytest.raises(ValueError, match=message):
        fit(model, **{"data": counts((4, 5)), "loss": SoftmaxLoss(), **options})
    torch.testing.assert_close(model.state_dict(), before.state_dict())


def test_graphs_coupled_tables_and_bad_modes_are_refused():
    data, graphs = counts((4, 5)), {0: Graph.from_edges([[0, 1]], 4)}
    with pytest.raises(ValueError, match="cannot be combined with graphs"):
        fit(CGTF((4, 5), 2, graph_modes=[0]), data, graphs, SoftmaxLoss())
    for use in (fit, Objective):
        with pytest.raises(ValueError, match=r"coupled tables.*SoftmaxLoss|SoftmaxLoss.*coupled tables"):
            use(CoupledCP({"a": {"x": 4, "y": 5}}, 2), {"a": data}, loss={"a": SoftmaxLoss()})
    with pytest.raises(ValueError, match="modes is empty"):
        SoftmaxLoss([])
    with pytest.raises(TypeError, match="numbers or names"):
        SoftmaxLoss([1.5])


@pytest.mark.parametrize("shifted", [False, True])
def test_the_fused_cross_entropy_is_pytorchs(shifted, monkeypatch):
    monkeypatch.setattr("torchcp._kernels.softmax._SCORES", 40)
    random = torch.Generator().manual_seed(0)
    shapes = [(9, 3), (13, 3), (13,)][: 2 + shifted]
    inputs = [
        30 * torch.randn(shape, generator=random, dtype=torch.float64).requires_grad_() for shape in shapes
    ]
    targets, masses = torch.arange(9), torch.linspace(0, 2, 9, dtype=torch.float64)
    scores = inputs[0] @ inputs[1].T + (inputs[2] if shifted else 0)
    exact = torch.nn.functional.cross_entropy(scores, targets, reduction="none") @ masses
    ours = kernels.cross_entropy(*inputs[:2], inputs[2] if shifted else None, targets, masses)
    torch.testing.assert_close(*((each, torch.autograd.grad(each, inputs)) for each in (ours, exact)))
