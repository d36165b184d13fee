"""CP, CPAL1 and CGTF as modules, against their dense formulas."""

import copy
import io
import json
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.models.dense import dense, randomised
from torchcp import CGTF, CP, CPAL1
from torchcp.losses import SmoothedL1Loss, WeightedLSLoss
from torchcp.models import from_description

SHAPE = (6, 5, 4)
CELLS = torch.from_numpy(np.indices(SHAPE).transpose(1, 2, 3, 0).copy())
KINDS = {
    "CP": lambda: CP(SHAPE, 3),
    "CP with biases": lambda: CP(SHAPE, 3, bias=True, nonnegative=True, sparse=[1]),
    "CPAL1": lambda: CPAL1(SHAPE, 3, eps=1e-4, mu=0.5),
    "CGTF": lambda: CGTF(SHAPE, 3, graph_modes=(2, 0), mu=2.0, relative=False, bias=True),
}


@pytest.fixture(params=KINDS)
def model(request):
    return randomised(KINDS[request.param]())


def gradients(values, model):
    found = torch.autograd.grad(values.sin().sum(), list(model.parameters()), allow_unused=True)
    return [gradient.to_dense() for gradient in found if gradient is not None]


def test_both_forms_give_the_dense_formula_and_its_gradient(model):
    for values in (model(CELLS), model.to_dense()):
        torch.testing.assert_close(values, dense(model))
        torch.testing.assert_close(gradients(values, model), gradients(dense(model), model))


def test_one_entry_and_no_entries(model):
    torch.testing.assert_close(model([1, 2, 3]), dense(model)[1, 2, 3])
    assert model([]).shape == model(CELLS[:0, 0, 0]).shape == (0,)
    assert all((gradient == 0).all() for gradient in gradients(model([]), model))


def test_components_leave_out_the_biases(model):
    torch.testing.assert_close(model.components(CELLS), torch.einsum("ir,jr,kr->ijkr", *model.factors))


def reloaded(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    twin = from_description(json.loads(json.dumps(model.describe())), dtype=torch.float64)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), reloaded])
def test_copies_are_equal_and_independent(model, duplicate):
    twin, before = duplicate(model), model(CELLS)
    assert (type(twin), repr(twin)) == (type(model), repr(model))
    assert torch.equal(twin(CELLS), before)
    twin.factors[0].detach().zero_()
    assert torch.equal(model(CELLS), before)


def test_the_names_in_a_state_dict():
    names = CGTF((3, 2), 2, graph_modes=[1], bias=True).state_dict()
    assert set(names) == {"factors.0", "factors.1", "biases.0", "biases.1", "offset", "graph_weights.1"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
def test_other_dtypes(model, dtype):
    expected = dense(copy.deepcopy(model.to(dtype)).double()).to(dtype)
    for values in (model(CELLS), model.predict(CELLS), model.to_dense()):
        torch.testing.assert_close(values, expected, rtol=3 * torch.finfo(dtype).eps, atol=0)


def test_half_precision_bias_gradients_are_summed_in_single():
    model = CP((1, 1, 1), 1, bias=True, dtype=torch.bfloat16)
    model(torch.zeros(4096, 3, dtype=torch.int64)).sum().backward()
    assert [bias.grad.item() for bias in (*model.biases, model.offset)] == [4096] * 4


def test_autocast_costs_no_precision(model):
    expected = dense(model.float())
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close([model(CELLS), model.to_dense()], [expected, expected])


def test_built_on_meta_then_materialised(model):
    model.to("meta")
    assert model(CELLS).is_meta and model(CELLS).shape == model.to_dense().shape == SHAPE
    model.to_empty(device="cpu").reset_parameters()
    assert 0 < model(CELLS).abs().max() < 10


def test_the_default_device_is_never_used(model):
    expected = dense(model)
    with torch.device("meta"):
        results = [model(CELLS), model(CELLS.tolist()), model.predict(CELLS), model.to_dense()]
        slopes = gradients(results[0], model)
    torch.testing.assert_close(results, [expected] * 4)
    torch.testing.assert_close(slopes, gradients(expected, model))


def test_inference_mode(model):
    with torch.inference_mode():
        values = model(CELLS.clone())
    torch.testing.assert_close(values, dense(model))
    torch.testing.assert_close(gradients(model(CELLS), model), gradients(dense(model), model))


@pytest.mark.parametrize("bias", [False, True])
def test_sparse_adam_takes_every_parameter_and_moves_only_the_rows_in_use(bias):
    sparse, plain = (randomised(CP(SHAPE, 3, bias=bias, sparse=flag)) for flag in (True, False))
    batch, unused = CELLS[:2], sparse.factors[0][2:].clone()
    for model, kind in [(sparse, torch.optim.SparseAdam), (plain, torch.optim.Adam)]:
        optimizer = kind(model.parameters(), lr=0.1)
        for _ in range(3):
            optimizer.zero_grad()
            (model(batch).square().sum() + model(batch[0]).sum()).backward()
            optimizer.step()
    torch.testing.assert_close(sparse.state_dict(), plain.state_dict(), atol=1e-6, rtol=0)
    assert torch.equal(sparse.factors[0][2:], unused)


def test_only_the_chosen_modes_are_sparse():
    model = CP(SHAPE, 3, bias=True, sparse=[-1])
    model(CELLS).sum().backward()
    assert {name for name, p in model.named_parameters() if p.grad.is_sparse} == {"factors.2", "biases.2"}


def test_a_parametrized_factor(model):
    model.sparse = ()
    nn.utils.parametrize.register_parametrization(model.factors, "1", nn.Softmax(dim=0))
    torch.testing.assert_close(model.factors[1].sum(0), torch.ones(3).double())
    for values in (model(CELLS), model.to_dense()):
        torch.testing.assert_close(gradients(values, model), gradients(dense(model), model))


@pytest.mark.parametrize("kind", KINDS)
def test_a_constructor_follows_torchs_seed(kind):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        first, second = KINDS[kind](), KINDS[kind]()
        torch.manual_seed(1)
        assert torch.equal(KINDS[kind]().factors[0], first.factors[0])
    assert not torch.equal(first.factors[0], second.factors[0])
    assert all((factor >= 0).all() for factor in first.factors) == first.nonnegative


@pytest.mark.parametrize("kind", [CP, CPAL1, CGTF])
def test_from_factors_copies_and_draws_nothing(kind):
    factors, state = [np.full((size, 2), 2.0) for size in SHAPE], torch.get_rng_state()
    model = kind.from_factors(factors)
    factors[0][:] = 0
    assert type(model) is kind and torch.equal(torch.get_rng_state(), state)
    assert (model.to_dense() == 16).all() and model.factors[0].dtype == torch.float64
    if kind is CGTF:
        assert model.links(0, [0, 1]) == 8


def test_projection_clips_what_is_bounded_and_trainable():
    model, free = CGTF(SHAPE, 2, bias=True), CP(SHAPE, 2)
    for parameter in (*model.parameters(), *free.parameters()):
        parameter.detach().fill_(-1)
    model.factors[2].requires_grad_(False)
    clipped = {name for name, parameter in model.project_().named_parameters() if (parameter == 0).all()}
    assert clipped == {"factors.0", "factors.1", "graph_weights.0", "graph_weights.1"}
    assert all((factor == -1).all() for factor in free.project_().factors)


def test_an_unseen_id_gets_the_biases_of_the_others():
    model = randomised(CP(SHAPE, 3, bias=True))
    _, b, c = model.biases
    expected = torch.stack([model.offset + b[2] + c[3], model.offset, dense(model)[1, 2, 3]])
    torch.testing.assert_close(model.predict([[-1, 2, 3], [-1, -1, -1], [1, 2, 3]]), expected)
    with pytest.raises(IndexError, match="out of range"):
        model.predict([[-1, -2, 3]])
    with pytest.raises(ValueError, match="bias=True"):
        CP(SHAPE, 3).predict([[-1, 2, 3]])


def test_links_and_communities():
    model = randomised(CGTF(SHAPE, 3, graph_modes=[2]))
    factor, weights = model.factors[2], model.graph_weights["2"]
    pairs = np.indices((4, 4)).transpose(1, 2, 0)
    torch.testing.assert_close(model.links(-1, pairs), factor @ weights.diag() @ factor.T)
    factor.detach().copy_(torch.tensor([[1, 0, 0], [3, 1, 0], [3, 2, 0], [0, 0, 0]]))
    weights.detach().copy_(torch.tensor([1, 4, 1]))
    assert model.communities(2).tolist() == [0, 0, 1, -1]
    with pytest.raises(ValueError, match="mode 0 has no graph"):
        model.links(0, pairs)


def test_default_losses():
    assert type(CP(SHAPE, 1).default_loss()) is type(CGTF(SHAPE, 1).default_loss()) is WeightedLSLoss
    loss = CPAL1(SHAPE, 1, eps=0.25).default_loss()
    assert (type(loss), loss.eps) == (SmoothedL1Loss, 0.25)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: CP(SHAPE, 0), ValueError, "rank must be at least 1"),
        (lambda: CP(SHAPE, 2.0), TypeError, "rank must be an integer"),
        (lambda: CP((5,), 2), ValueError, "between 2 and"),
        (lambda: CP(5, 2), TypeError, "sequence of mode sizes"),
        (lambda: CP((5, 0), 2), ValueError, "at least 1"),
        (lambda: CP((2**31, 2), 2), ValueError, "number sparse ids consecutively"),
        (lambda: CP((10**9, 10**9), 10**6), MemoryError, "lower the rank"),
        (lambda: CP(SHAPE, 2, dtype=torch.int64), TypeError, "floating-point"),
        (lambda: CP(SHAPE, 2, sparse=0), TypeError, "sparse must list modes"),
        (lambda: CP(SHAPE, 2, sparse=[3]), ValueError, "below the tensor's order"),
        (lambda: CP((10**5,) * 3, 1).to_dense(), MemoryError, "predict the entries"),
        (lambda: CP.from_factors([[[np.nan]], [[1.0]]]), ValueError, "finite"),
        (lambda: CP(SHAPE, 2, bias=True)([[0, -1, 0]]), IndexError, "out of range for mode 1"),
        (lambda: CP(SHAPE, 2)([[0, 0, 4]]), IndexError, "out of range for mode 2"),
        (lambda: CPAL1(SHAPE, 2, eps=0), ValueError, "eps must be finite and positive"),
        (lambda: CGTF(SHAPE, 2, mu=-1), ValueError, "mu must be finite and not negative"),
        (lambda: CGTF(SHAPE, 2, graph_modes=0), TypeError, "must list modes"),
        (lambda: CGTF(SHAPE, 2, graph_modes=()), ValueError, "one or more modes"),
        (lambda: CGTF(SHAPE, 2, graph_modes=(0, -3)), ValueError, "each once"),
        (lambda: from_description({"kind": "Train"}), ValueError, "kind must be one of"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
