"""Models and losses with code of the user's: all of it is trained and asked, or refused by name."""

import functools
import itertools

import pytest
import torch
from torch import nn

import torchcp
from tests.models.networks import DATA, SHAPE, Network, NoiseLevel, Squashed, Tucker, error_of, scaled
from torchcp import CP, CoupledCP, FitWarning, Objective, Observations, fit, top_k
from torchcp.diagnostics import core_consistency, outlier_scores
from torchcp.losses import ImplicitLoss, WeightedLSLoss
from torchcp.optim import ALS, Gibbs
from torchcp.recommend import evaluate, fold_in, similar

TRAIN, TEST = DATA.split(0.2)
unfinished = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")


@pytest.fixture(autouse=True)
def own_generator():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def rewired(how):
    model = CP(SHAPE, 2)
    if how == "hook":
        model.register_forward_hook(lambda module, inputs, output: 3 - output)
    elif how == "pre-hook":
        model.register_forward_pre_hook(lambda module, inputs: torch.tensor(SHAPE) - 1 - inputs[0])
    else:
        model.forward = lambda indices: 3 - CP.forward(model, indices)
    return model


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_any_module_is_fitted_at_any_scale(scale):
    result = fit(model := Tucker(SHAPE, 3), scaled(TRAIN, scale))
    assert result.converged and error_of(model, scaled(TEST, scale)) < 0.15
    rebuilt = Objective(model, scaled(TRAIN, scale), **result.settings)
    assert rebuilt().item() == pytest.approx(result.value, rel=1e-4)


def test_held_out_entries_keep_a_large_model_from_learning_the_noise():
    noisy = Observations(TRAIN.indices, TRAIN.values + 0.5 * torch.randn(len(TRAIN)), SHAPE)
    fit(model := Tucker(SHAPE, 6), noisy)
    assert error_of(model, TEST) < 0.35


@unfinished
@pytest.mark.exhaustive
def test_a_network_that_first_memorises_its_entries_starts_again():
    class Perceptron(nn.Module):
        def __init__(self, shape):
            super().__init__()
            self.rows = nn.ModuleList(nn.Embedding(size, 8) for size in shape)
            self.head = nn.Sequential(nn.Linear(24, 64), nn.ReLU(), nn.Linear(64, 1))

        def forward(self, indices):
            return self.head(torch.cat([rows(i) for rows, i in zip(self.rows, indices.T)], 1))[:, 0]

    train, test = torchcp.synthetic.random_problem((30, 25, 20), 3, missing=0.8).data.split(0.2)
    fit(model := Perceptron(train.shape), train)
    assert error_of(model, test) < 0.8  # a constant has 1


@pytest.mark.parametrize("how", ["hook", "pre-hook", "attribute"])
def test_a_rewired_model_is_trained_as_it_is_called(how):
    data = Observations(DATA.indices, 3 - DATA.values, SHAPE) if how != "pre-hook" else DATA
    assert fit(model := rewired(how), data, ridge=1e-3).solver == "lbfgs"
    assert error_of(model, data) < 0.15


def test_a_subclass_is_fitted_validated_and_expanded_by_its_forward():
    train, test = (Observations(part.indices, 5 * part.values.sigmoid(), SHAPE) for part in (TRAIN, TEST))
    result = fit(model := Squashed(SHAPE, 2), train, ridge=1e-3, validation=test)
    residuals = model(test.indices).detach() - test.values
    assert error_of(model, test) < 0.2
    assert result.validation_history[-1] == pytest.approx(residuals.square().mean().item() / 2, rel=1e-4)
    torch.testing.assert_close(model.to_dense()[tuple(test.indices.T)], model.predict(test.indices))


def test_tied_factors_stay_tied_and_fit():
    rows = torch.rand(9, 2) + torch.eye(9, 2)
    data = Observations.from_dense(torch.einsum("ir,jr,kr->ijk", rows, rows, torch.randn(5, 2)))
    model = CP(data.shape, 2)
    model.factors[1] = model.factors[0]
    fit(model, data, ridge=1e-6)
    assert model.factors[1] is model.factors[0] and error_of(model, data) < 0.02


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_the_losss_parameters_are_trained(scale):
    fit(model := CP(SHAPE, 2), data := scaled(DATA, scale), loss=(loss := NoiseLevel()))
    noise = (model(data.indices) - data.values).square().mean().sqrt().item()
    assert loss.logarithm.exp().item() == pytest.approx(noise, rel=0.02) and noise < 0.12 * scale


def test_a_hook_on_the_loss_or_on_a_parameter_is_heeded():
    loss, model = WeightedLSLoss(), CP(SHAPE, 2)
    loss.register_forward_hook(lambda module, inputs, output: 2 * output)
    assert Objective(model, DATA, loss)().item() == pytest.approx(2 * Objective(model, DATA)().item())
    model.factors[0].register_hook(torch.zeros_like)
    before = model.factors[0].clone()
    fit(model, DATA, init="keep", ridge=0)
    assert model.factors[0].equal(before)


@unfinished
def test_a_compiled_model_is_called():
    graphs = []
    model = torch.compile(CP(SHAPE, 2), backend=lambda graph, inputs: graphs.append(graph) or graph.forward)
    fit(model, DATA, ridge=1e-3, max_iter=2)
    assert graphs and error_of(model, DATA) < 0.15


@unfinished
@pytest.mark.parametrize(
    "layer", [functools.partial(nn.Dropout, 0.05), functools.partial(nn.BatchNorm1d, 16)]
)
def test_dropout_and_batch_statistics_are_trained_by_adam_from_the_seed(layer):
    def fitted(epochs, disturbance=0):
        torch.manual_seed(0)
        model = Network(SHAPE, layer()).eval()
        state = torch.manual_seed(disturbance).get_state()
        assert fit(model, scaled(DATA, 100), ridge=0, max_iter=epochs).solver == "adam"
        assert torch.get_rng_state().equal(state) and not any(part.training for part in model.modules())
        return model

    assert error_of(fitted(200), scaled(DATA, 100)) < 0.35
    torch.testing.assert_close(fitted(2, 1).state_dict(), fitted(2, 2).state_dict(), rtol=0, atol=0)


@unfinished
def test_an_optimizer_takes_the_steps_of_a_plain_loop():
    few, ours, theirs = DATA[:200], Tucker(SHAPE, 2), Tucker(SHAPE, 2)
    theirs.load_state_dict(ours.state_dict())
    sgd = functools.partial(torch.optim.SGD, lr=0.1, momentum=0.5)
    fit(ours, few, optimizer=sgd, ridge=2.0, max_iter=3)
    optimizer = sgd(theirs.parameters())
    for _ in range(3):
        optimizer.zero_grad()
        penalty = sum(parameter.square().sum() for parameter in theirs.parameters())
        (((theirs(few.indices) - few.values).square().sum() / 2 + penalty) / len(few)).backward()
        optimizer.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@unfinished
@pytest.mark.parametrize("solver", ["ncg", "adam"])
def test_a_bounded_model_inside_a_network_keeps_its_bounds(solver):
    model = nn.Sequential(CP(SHAPE, 2, nonnegative=True, sparse=True), nn.Tanh())
    fit(model, DATA, solver=solver, ridge=0, max_iter=20)
    assert min(factor.min() for factor in model[0].factors) == 0


def test_a_parameter_that_forward_leaves_out_is_named():
    model = CP(SHAPE, 2)
    model.gain = nn.Parameter(torch.ones(()))
    with pytest.warns(FitWarning, match="does not use gain"):
        fit(model, DATA, ridge=1e-3)


class Matrix(Tucker):
    def forward(self, indices):
        return self.rows[0](indices[:, 0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        *((Squashed(SHAPE, 2), {"solver": name}, "forward of its own") for name in ("als", "admm", "gibbs")),
        (CP(SHAPE, 2), {"solver": "mm", "loss": NoiseLevel()}, "NoiseLevel, which has parameters"),
        (Squashed(SHAPE, 2), {"smooth": [2]}, "give numbers"),
        (Squashed(SHAPE, 2), {"l1": [2]}, "need a plain model"),
        (Squashed(SHAPE, 2), {"loss": ImplicitLoss()}, "ImplicitLoss works on the factors"),
        (Tucker(SHAPE, 2), {"smooth": [2]}, "smooth acts on the factors"),
        (Tucker(SHAPE, 2), {"graphs": {0: torchcp.Graph.from_edges([[0, 1]], 12)}}, "graphs acts on"),
        (Tucker(SHAPE, 2), {"init": "nvecs"}, "init must be one of"),
        (Tucker(SHAPE, 2), {"starts": 2}, "starts draws"),
        (Tucker(SHAPE, 2), {"solver": torch.optim.Adam}, "pass it as optimizer="),
        (Network(SHAPE, nn.Dropout()), {"solver": "lbfgs"}, "as under dropout"),
        (Matrix(SHAPE, 2), {}, "one value for each row"),
        (
            type("Own", (CoupledCP,), {"forward": lambda *_: 0})({"a": {"i": 2, "j": 2}}, 1),
            {},
            "cannot serve Own",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused_and_changes_nothing(model, options, message):
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, DATA, **options)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_sweep_says_what_it_cannot_follow():
    solver = ALS(objective := Objective(CP(SHAPE, 2), DATA))
    solver.step(objective)
    with pytest.warns(FitWarning, match="closure"):
        solver.step(lambda: objective() + objective.model.factors[0].square().sum())
    objective.model.register_forward_hook(lambda *_: None)
    with pytest.raises(ValueError, match="has a hook"):
        solver.step()
    with pytest.raises(ValueError, match="its own forward"):
        Gibbs(type("Own", (Objective,), {"forward": lambda self: 0})(CP(SHAPE, 2), DATA))


@pytest.mark.parametrize("make", [lambda: rewired("hook"), lambda: Network(SHAPE, nn.Dropout())])
def test_lists_come_from_forward(make):
    model, queries = make(), torch.tensor([[3, 0, 1], [7, 0, 4]])
    cells = torch.tensor(list(itertools.product(*map(range, SHAPE))))
    dense = model.eval()(cells).detach().view(SHAPE)
    model.train()
    unseen = dense.masked_fill(~DATA.to_dense().isnan(), -torch.inf)[queries[:, 0], :, queries[:, 2]]
    torch.testing.assert_close(top_k(model, queries, 1, 2, exclude=DATA)[0], unseen.topk(2).values)
    model.shape = SHAPE
    scores, items = top_k(model, queries, 1, 4, average=2, among=[1, 2, 5])
    torch.testing.assert_close(scores[:, :3], dense.mean(2)[queries[:, 0]][:, [1, 2, 5]].topk(3).values)
    assert items[:, 3].tolist() == [-1, -1] and model.training
    best = Observations([[3, dense[3, :, 1].argmax(), 1]], [1.0], SHAPE)
    assert evaluate(model, best, k=1).recall == 1
    assert outlier_scores(model, DATA).shape == (len(DATA),)


@unfinished
def test_a_fitted_module_knows_its_items():
    with pytest.raises(TypeError, match="attribute shape"):
        top_k(model := Tucker(SHAPE, 2), [[0, 0, 0]])
    fit(model, DATA, ridge=0, max_iter=1)
    assert sorted(top_k(model, [[0, 0, 0]], k=99)[1][0].tolist()) == list(range(SHAPE[1]))


@pytest.mark.parametrize("use", [lambda m: fold_in(m, DATA), lambda m: core_consistency(m, DATA)])
def test_what_reads_the_factors_refuses_another_forward(use):
    with pytest.raises(TypeError, match="Squashed has a forward of its own"):
        use(Squashed(SHAPE, 2))


def test_complete_says_that_it_cuts_gradients():
    x = torch.outer(torch.arange(1.0, 4.0), torch.arange(1.0, 4.0)).fill_diagonal_(torch.nan)
    with pytest.raises(FitWarning, match="CompletionLayer"):  # warnings are errors here
        torchcp.complete(x.requires_grad_())


def test_similar_says_that_it_reads_only_the_factors():
    with pytest.warns(match="a forward of its own"):
        assert similar(Squashed(DATA.shape, 2), [0], k=3)[1].shape == (1, 3)
    with pytest.raises(TypeError, match="compare its embeddings"):
        similar(Tucker(DATA.shape, 2), [0])
