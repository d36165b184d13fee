"""The functional form against einsum and plain indexing."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torchcp.functional import components, predict, to_dense

SHAPE = (6, 5, 4)


def draw(shape=SHAPE, rank=3, batch=(20,), seed=0):
    random = np.random.default_rng(seed)
    factors = [torch.from_numpy(random.normal(size=(size, rank))).requires_grad_() for size in shape]
    return factors, torch.from_numpy(random.integers(shape, size=(*batch, len(shape))))


def plain_components(factors, indices):
    return math.prod(factor[column] for factor, column in zip(factors, indices.unbind(-1)))


def plain_predict(factors, indices):
    return plain_components(factors, indices).sum(-1)


def with_gradients(values, parameters):
    return [values, *torch.autograd.grad(values.sin().sum(), parameters)]


FORMS = pytest.mark.parametrize(("form", "plain"), [(predict, plain_predict), (components, plain_components)])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    shape=st.lists(st.integers(1, 60), min_size=2, max_size=3),
    rank=st.integers(1, 8),
    batch=st.lists(st.integers(0, 5), max_size=3),
)
def test_values_and_gradients_for_any_batch_shape(shape, rank, batch):
    factors, indices = draw(shape, rank, batch)
    for form, plain in [(predict, plain_predict), (components, plain_components)]:
        actual, expected = (with_gradients(f(factors, indices), factors) for f in (form, plain))
        torch.testing.assert_close(actual, expected)


@pytest.mark.parametrize("shape", [(3, 4), (9, 1, 2), (2, 2, 9), (2, 3, 2, 4), (2, 1, 3, 2, 2, 3)])
def test_to_dense_is_the_sum_of_outer_products(shape):
    factors, _ = draw(shape)
    letters = "abcdef"[: len(shape)]
    expected = torch.einsum(",".join(f"{letter}r" for letter in letters) + f"->{letters}", *factors)
    torch.testing.assert_close(with_gradients(to_dense(factors), factors), with_gradients(expected, factors))


def test_to_dense_refuses_what_cannot_fit():
    with pytest.raises(MemoryError, match="predict the entries you need"):
        to_dense([torch.ones(100_000, 1)] * 3)


@pytest.mark.parametrize(
    "convert", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.int, torch.Tensor.byte]
)
def test_indices_of_any_integer_kind(convert):
    factors, indices = draw()
    torch.testing.assert_close(predict(factors, convert(indices)), plain_predict(factors, indices))


@FORMS
def test_an_encoder_can_produce_a_factor(form, plain):
    factors, indices = draw()
    encoder, features = nn.Sequential(nn.Linear(4, 3), nn.Tanh()).double(), torch.randn(6, 4).double()
    parameters = [*encoder.parameters(), *factors[1:]]
    results = [
        with_gradients(f([encoder(features), *factors[1:]], indices), parameters) for f in (form, plain)
    ]
    torch.testing.assert_close(*results)


@FORMS
def test_an_encoder_under_autocast(form, plain):
    factors, indices = draw()
    factors, encoder, features = [f.float() for f in factors[1:]], nn.Linear(4, 3), torch.randn(6, 4)
    with torch.autocast("cpu", torch.bfloat16):
        encoded = encoder(features)
        values = form([encoded, *factors], indices)
    assert (encoded.dtype, values.dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(values, plain([encoded.float(), *factors], indices))
    values.sum().backward()
    assert encoder.weight.grad.abs().sum() > 0


@FORMS
def test_one_factor_may_serve_two_modes_and_another_be_frozen(form, plain):
    (shared, _, frozen), indices = draw((5, 5, 4))
    factors = [shared, shared, frozen.detach()]
    torch.testing.assert_close(*(with_gradients(f(factors, indices), [shared]) for f in (form, plain)))


@FORMS
@pytest.mark.parametrize("sparse", [[0], {-1, 1}, np.array([0, 2])], ids=str)
def test_sparse_gradients(form, plain, sparse):
    factors, indices = draw((300, 5, 4))
    _, *gradients = with_gradients(form(factors, indices, sparse=sparse), factors)
    assert [g.is_sparse for g in gradients] == [mode in sparse or mode - 3 in sparse for mode in range(3)]
    expected = with_gradients(plain(factors, indices), factors)[1:]
    torch.testing.assert_close([gradient.to_dense() for gradient in gradients], expected)


@pytest.mark.parametrize("form", [predict, components])
@pytest.mark.parametrize("shape", [(4, 3, 2), (70, 3, 2)], ids=["short modes", "a long mode"])
@pytest.mark.filterwarnings("ignore:`torch.jit.script:DeprecationWarning")  # in forward AD itself
def test_derivatives_of_first_and_second_order(form, shape):
    factors, indices = draw(shape, 2, (6,))

    def function(*factors):
        return form(factors, indices)

    assert torch.autograd.gradcheck(
        function, factors, check_forward_ad=True, check_batched_grad=True, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(
        function, factors, check_fwd_over_rev=True, check_batched_grad=True, fast_mode=True
    )


@pytest.mark.parametrize("form", [predict, components])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("rows", [1, 40_000], ids=["short modes", "a long mode"])
def test_half_precision_gradients_are_summed_in_single(form, dtype, rows):
    factors = [torch.ones(size, 2, dtype=dtype, requires_grad=True) for size in (rows, 1, 1)]
    values = form(factors, torch.zeros(4096, 3, dtype=torch.int64))
    assert values.dtype == dtype
    gradients = torch.autograd.grad(values, factors, torch.ones_like(values))
    assert [gradient[0].tolist() for gradient in gradients] == [[4096, 4096]] * 3


@pytest.mark.parametrize("form", [predict, components])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("shape", [SHAPE, (6, 500, 4)], ids=["short modes", "a long mode"])
@pytest.mark.parametrize("index", [-1, 500, 2**32 + 1])
def test_an_index_out_of_range_is_named(form, dtype, shape, index):
    factors, indices = draw(shape)
    indices[7, 1] = index
    with pytest.raises(IndexError, match=rf"indices\[7\] has index {index}, out of range for mode 1"):
        form([factor.to(dtype) for factor in factors], indices)


@pytest.mark.parametrize(
    ("factors", "indices", "error", "message"),
    [
        ([torch.ones(2, 3)] * 2, [[0.0, 1.0]], TypeError, "must be integers"),
        ([torch.ones(2, 3)] * 2, [[True, False]], TypeError, "must be integers"),
        ([torch.ones(2, 3)] * 2, [[0, 1, 0], [0, 1, 1]], ValueError, "transpose"),
        ([torch.ones(2, 3)] * 2, 0, ValueError, "one column for each mode"),
        ([torch.ones(2, 3)], [[0]], TypeError, "two or more"),
        ([np.ones((2, 3))] * 2, [[0, 0]], TypeError, "floating-point tensors"),
        ([torch.ones(2, 3, dtype=torch.int64)] * 2, [[0, 0]], TypeError, "floating-point tensors"),
        ([torch.ones(2, 3), torch.ones(2, 4)], [[0, 0]], ValueError, "same number of columns"),
        ([torch.ones(2), torch.ones(2, 4)], [[0, 0]], ValueError, "must be matrices"),
        ([torch.ones(2, 4), torch.ones(2)], [[0, 0]], ValueError, "must be matrices"),
        ([torch.ones(2, 0)] * 2, [[0, 0]], ValueError, "at least 1"),
        ([torch.ones(2, 3), torch.ones(2, 3, device="meta")], [[0, 0]], ValueError, "one device"),
    ],
)
def test_bad_arguments(factors, indices, error, message):
    with pytest.raises(error, match=message):
        predict(factors, indices)


@pytest.mark.parametrize(("sparse", "error"), [(0, TypeError), (True, TypeError), ([3], ValueError)])
def test_bad_sparse_modes(sparse, error):
    with pytest.raises(error, match="sparse"):
        predict(*draw(), sparse=sparse)


def test_changing_an_argument_before_backward_is_an_error():
    factors, indices = draw()
    values = predict(factors, indices)
    indices[0, 0] = 10**9
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        values.sum().backward()
