"""Models, losses and objectives under PyTorch's transforms and compilers, against a dense transcription.

With TORCHCP_EXHAUSTIVE=1 every case is compiled, and by Inductor, which needs a C++ compiler and minutes.
"""

import copy
import itertools
import math
import os
import pickle

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from tests.models.dense import dense, randomised
from torchcp import CGTF, CP, Graph, Objective, Observations
from torchcp.losses import GraphLoss, HuberLoss, ImplicitLoss, WeightedLSLoss

EXHAUSTIVE = os.environ.get("TORCHCP_EXHAUSTIVE") == "1"
COMPILER = "inductor" if EXHAUSTIVE else "aot_eager"
SHAPE = (4, 3, 2)
RANDOM = np.random.default_rng(0)
CELLS = torch.from_numpy(np.indices(SHAPE).reshape(3, -1).T[RANDOM.permutation(24)[:15]])
VALUES, WEIGHTS = torch.from_numpy(RANDOM.integers(1, 9, size=(2, 15)) / 4)  # exact in every dtype
DATA = Observations(CELLS, VALUES, SHAPE, WEIGHTS)
GRAPH = Graph.from_edges([[0, 1], [1, 2]], 4, [1.0, 0.5], unknown_nodes=[3])

# PyTorch's forward-mode formulas and Inductor use parts of PyTorch that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script:DeprecationWarning")


def entries(model):
    return dense(model)[CELLS.unbind(1)]


def squares(model):
    return (WEIGHTS * (entries(model) - VALUES) ** 2).sum() / 2


def graph_squares(model):
    factor, matrix = model.factors[0], GRAPH.to_dense()
    residual = factor * model.graph_weights["0"] @ factor.T - matrix.nan_to_num()
    return (residual.square() * ~matrix.isnan()).sum() / 2


class Formula(nn.Module):
    """A function of a model, as a module with the parameter names that an `Objective` has."""

    def __init__(self, model, function):
        super().__init__()
        self.model, self.function = model, function

    def forward(self):
        return self.function(self.model)


class Head(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, indices):
        return self.model.components(indices).tanh().sum(-1)


def ridged_huber(model):
    costs = nn.functional.huber_loss(entries(model), VALUES, reduction="none", delta=0.5)
    counts = [torch.bincount(column).double() for column in CELLS.T]
    ridge = sum((n / n.mean() * factor.square().sum(1)).sum() for n, factor in zip(counts, model.factors))
    return ((WEIGHTS * costs).sum() + 0.3 / 2 * ridge) / 15


def implicit(model):
    return (squares(model) + 0.1 / 2 * (dense(model).square().sum() - entries(model).square().sum())) / 15


def cp(bias=False):
    return CP(SHAPE, 2, bias=bias)


def cgtf():
    return CGTF(SHAPE, 2, graph_modes=[0], mu=0.7, relative=False)


def called(function):
    return lambda model: Formula(model, function)


LOSS, GRAPH_LOSS = WeightedLSLoss("sum"), GraphLoss(GRAPH)
CASES = {  # the model, the module under test, and its dense formula
    "forward": (lambda: cp(True), called(lambda m: LOSS(m(CELLS), VALUES, WEIGHTS)), squares),
    "components": (
        cp,
        called(lambda m: m.components(CELLS).tanh().sum()),
        lambda m: torch.einsum("ir,jr,kr->ijkr", *m.factors)[CELLS.unbind(1)].tanh().sum(),
    ),
    "to_dense": (
        lambda: cp(True),
        called(lambda m: m.to_dense().sin().sum()),
        lambda m: dense(m).sin().sum(),
    ),
    "graph loss": (cgtf, called(lambda m: GRAPH_LOSS(m.factors[0], m.graph_weights["0"])), graph_squares),
    "least squares": (lambda: cp(True), lambda m: Objective(m, DATA, LOSS), squares),
    "robust": (cp, lambda m: Objective(m, DATA, HuberLoss(0.5), 0.3, ridge_power=1), ridged_huber),
    "implicit": (cp, lambda m: Objective(m, DATA, ImplicitLoss(0.1)), implicit),
    "coupled": (
        cgtf,
        lambda m: Objective(m, DATA, graphs={0: GRAPH}),
        lambda m: (squares(m) + 0.7 * graph_squares(m)) / 15,
    ),
}
OBJECTIVES = ["least squares", "robust", "implicit", "coupled"]


def build(case):
    make, ours, formula = CASES[case]
    model = randomised(make())
    return ours(model), Formula(model, formula)


def with_gradients(value, module):
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    return [value, *torch.autograd.grad(value, trainable, allow_unused=True, materialize_grads=True)]


def as_function(module):
    """The module as a function of one vector, and the vector's present value."""
    parameters = dict(module.named_parameters())

    def function(vector):
        parts = vector.split([parameter.numel() for parameter in parameters.values()])
        shaped = {name: part.view(p.shape) for (name, p), part in zip(parameters.items(), parts)}
        return func.functional_call(module, shaped, ())

    return function, nn.utils.parameters_to_vector(parameters.values()).detach()


def backward_through_a_tangent(f, x):
    x = x.clone().requires_grad_()
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.detach().cos()))).tangent
    return slope, torch.autograd.grad(slope, x)


def backward_twice(f, x):
    x = x.clone().requires_grad_()
    value = f(x)
    return [torch.autograd.grad(scale * value, x, retain_graph=True) for scale in (2, -3)]


def checkpointed(f, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(checkpoint(f, x, use_reentrant=False), x)


TRANSFORMS = {
    "backward twice": backward_twice,
    "double backward": lambda f, x: torch.autograd.functional.hvp(f, x, x.cos()),
    "vectorised hessian": lambda f, x: torch.autograd.functional.hessian(f, x, vectorize=True),
    "forward AD": backward_through_a_tangent,
    "checkpoint": checkpointed,
    "grad": lambda f, x: func.grad_and_value(f)(x),
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),)),
    "vmap of grad": lambda f, x: func.vmap(func.grad(f))(torch.stack([x, 2 * x, x.cos()])),
    "jacrev of grad": lambda f, x: func.jacrev(func.grad(f))(x),
    "hessian": lambda f, x: func.hessian(f)(x),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transforms(case, transform):
    modules = build(case)
    torch.testing.assert_close(*(TRANSFORMS[transform](*as_function(module)) for module in modules))
    # Nothing that the transform made may linger in a cache.
    torch.testing.assert_close(*(with_gradients(module(), module) for module in modules))


@pytest.mark.parametrize("case", CASES)
def test_finite_differences(case):
    function, vector = as_function(build(case)[0])
    vector = (vector + 0.01).requires_grad_()  # off the Huber loss's corners
    assert torch.autograd.gradcheck(function, vector, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, vector, fast_mode=True)


@pytest.mark.parametrize("case", CASES if EXHAUSTIVE else ["to_dense", "robust", "coupled"])
def test_a_compiled_module_is_one_graph(case):
    ours, formula = build(case)
    torch.compiler.reset()
    compiled = torch.compile(ours, fullgraph=True, backend=COMPILER)
    torch.testing.assert_close(with_gradients(compiled(), ours), with_gradients(formula(), formula))


@pytest.mark.parametrize("case", CASES)
def test_parametrized_and_frozen_factors(case):
    ours, formula = build(case)
    nn.utils.parametrize.register_parametrization(ours.model.factors, "0", nn.Softplus())
    ours.model.factors[1].requires_grad_(False)
    torch.testing.assert_close(with_gradients(ours(), ours), with_gradients(formula(), formula))


@pytest.mark.parametrize("case", CASES)
def test_autocast_and_the_default_device_change_nothing(case):
    ours, formula = build(case)
    expected = with_gradients(formula(), formula)
    ours.float()
    with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        value = ours()
    torch.testing.assert_close(with_gradients(value, ours), expected, check_dtype=False, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", OBJECTIVES)
def test_training_goes_on_after_a_first_call_in_inference_mode(case):
    ours, formula = build(case)
    expected = with_gradients(formula(), formula)
    ours.float()
    with torch.inference_mode():
        value = ours()
    actual = [value, *with_gradients(ours(), ours)[1:]]
    torch.testing.assert_close(actual, expected, check_dtype=False, rtol=1e-5, atol=1e-5)
    function, vector = as_function(ours)
    assert torch.autograd.functional.hvp(function, vector, vector)[1].isfinite().all()


@pytest.mark.parametrize("case", OBJECTIVES)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_an_objective_stands_alone(case, duplicate):
    ours, formula = build(case)
    ours()
    twin, expected = duplicate(ours), with_gradients(formula(), formula)
    ours.model.reset_parameters()
    torch.testing.assert_close(with_gradients(twin(), twin), expected)
    assert twin.state_dict().keys() == formula.state_dict().keys()


@pytest.mark.parametrize("case", OBJECTIVES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_an_objective_follows_its_model_to_half_precision(case, dtype):
    ours, formula = build(case)
    expected, eps = with_gradients(formula(), formula), torch.finfo(dtype).eps
    actual = with_gradients(ours.to(dtype)(), ours)
    torch.testing.assert_close(actual, expected, check_dtype=False, rtol=4 * eps, atol=2 * eps)


@pytest.mark.parametrize("loss", [WeightedLSLoss(), HuberLoss(2.0)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_half_precision_objective_sums_many_entries(loss, dtype):
    count = 2**17
    data = Observations(np.zeros((count, 3), int), np.zeros(count), (1, 1, 1), duplicates="keep")
    objective = Objective(CP.from_factors([torch.ones(1, 1)] * 3).to(dtype), data, loss)
    assert [number.item() for number in with_gradients(objective(), objective)] == [0.5, 1, 1, 1]


class Pinball(nn.Module):
    def forward(self, prediction, target, weight=None):
        residual = target - prediction
        return (weight * torch.maximum(0.9 * residual, -0.1 * residual)).mean()


def test_an_objective_takes_ones_own_loss():
    model = randomised(cp(True))
    objective, expected = Objective(model, DATA, Pinball()), Pinball()(entries(model), VALUES, WEIGHTS)
    torch.testing.assert_close(with_gradients(objective(), model), with_gradients(expected, model))


def test_gradients_for_each_entry():
    model = randomised(cp(True))
    parameters = dict(model.named_parameters())
    each = func.vmap(func.grad(lambda p, cell: func.functional_call(model, p, cell)), (None, 0))
    expected = func.jacrev(lambda p: func.functional_call(Formula(model, entries), p, ()))(
        {f"model.{name}": parameter for name, parameter in parameters.items()}
    )
    torch.testing.assert_close(list(each(parameters, CELLS).values()), list(expected.values()))


def ensemble(module):
    """Two copies of the module, each given half the batch: a bad index must not reach the other's rows."""
    stacked = {name: torch.stack([p, p]) for name, p in module.named_parameters()}
    each = func.vmap(lambda parameters, cells: func.functional_call(module, parameters, cells))
    return lambda cells: each(stacked, cells.reshape(2, -1, 3)).flatten()


def exported(module):
    shapes = ({0: torch.export.Dim("batch")},)
    return torch.export.export(module, (CELLS[:5],), dynamic_shapes=shapes).module()


def compiled(module):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, dynamic=True, backend=COMPILER)


def with_tangents(module):
    parameters = dict(module.named_parameters())
    return lambda cells: func.jvp(
        lambda p: func.functional_call(module, p, cells), (parameters,), (parameters,)
    )[0]


PATHS = {
    "vmap": func.vmap,
    "ensemble": ensemble,
    "jvp": with_tangents,
    "make_fx": lambda module: make_fx(module)(CELLS[1:]),
    "export": exported,
    "compile": compiled,
    "compile of vmap": lambda module: compiled(func.vmap(lambda cell: module(cell))),
}


LEFT_OUT = [] if EXHAUSTIVE else [("compile", "components"), ("compile of vmap", "forward")]


@pytest.mark.parametrize(
    ("path", "method"),
    [pair for pair in itertools.product(PATHS, ["forward", "components"]) if pair not in LEFT_OUT],
)
def test_traced_paths_take_new_indices_and_refuse_bad_ones(path, method):
    module = Head(randomised(cp())) if method == "components" else randomised(cp(True))
    function = PATHS[path](module)
    for count in (14,) if path == "make_fx" else (14, 8):
        torch.testing.assert_close(function(CELLS[:count]), module(CELLS[:count]))
    for mode, index in [(0, -1), (0, 4), (2, 2), (1, -math.prod(SHAPE))]:
        cells = CELLS[:14].clone()
        cells[3, mode] = index
        with pytest.raises((IndexError, RuntimeError), match="out of range"):
            function(cells)
