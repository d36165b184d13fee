import functools
import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchcp.functional import solve_rows


def problem(shape, rank, count=3):
    torch.manual_seed(0)
    factors = [torch.randn(size, rank, dtype=torch.float64) for size in shape]
    x = torch.randn(count, *shape, dtype=torch.float64)
    return factors, x.masked_fill(torch.rand(x.shape) < 0.3, torch.nan)


def dense_rows(factors, x, ridge, weights=1.0):
    """NumPy's least squares on the known cells, with the ridge as further equations."""
    rank, rows = factors[0].shape[1], []
    design = functools.reduce(lambda a, b: a[..., None, :] * b, [factor.numpy() for factor in factors])
    for sample, roots in zip(x.numpy(), np.broadcast_to(np.sqrt(weights), x.shape)):
        known = ~np.isnan(sample)
        matrix = np.vstack([(design * roots[..., None])[known], np.sqrt(ridge) * np.eye(rank)])
        rows.append(
            np.linalg.lstsq(matrix, np.append((sample * roots)[known], np.zeros(rank)), rcond=None)[0]
        )
    return torch.from_numpy(np.stack(rows))


@pytest.mark.parametrize(
    ("shape", "rank"), [((12,), 3), ((4, 9), 2), ((5, 4), 7), ((3, 6, 4), 5), ((2, 3, 2, 5), 4)]
)
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_the_rows_are_those_of_dense_least_squares(shape, rank, ridge):
    factors, x = problem(shape, rank)
    torch.testing.assert_close(solve_rows(factors, x, ridge), dense_rows(factors, x, ridge))
    weights, ridges = torch.rand(shape[-1], dtype=x.dtype), ridge * torch.rand(rank, dtype=x.dtype)
    rows = solve_rows(factors, x.nan_to_num(torch.inf), ridges, mask=~x.isnan(), weights=weights)
    torch.testing.assert_close(rows, dense_rows(factors, x, ridges.numpy(), weights.numpy()))


@pytest.mark.parametrize("rank", [2, 5])
def test_first_and_second_derivatives(rank):
    factors, x = problem((3, 4), rank, 2)
    known, others = ~x.isnan(), [x.nan_to_num(), torch.tensor(0.3, dtype=x.dtype), torch.rand_like(x) + 0.5]
    inputs = [each.requires_grad_() for each in (*others, *factors)]

    def rows(x, ridge, weights, *factors):
        return solve_rows(factors, x, ridge, mask=known, weights=weights)

    assert torch.autograd.gradcheck(rows, inputs)
    assert torch.autograd.gradgradcheck(rows, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_too_few_cells_without_a_ridge_still_give_a_row_that_fits(dtype):
    (factor,), x = problem((6,), 8, 40)
    factor, x = factor.to(dtype).requires_grad_(), x.to(dtype).index_fill(0, torch.tensor(0), torch.nan)
    rows = solve_rows([factor], x, 0)
    rows.sum().backward()
    assert not rows[0].any() and factor.grad.isfinite().all()
    torch.testing.assert_close((rows @ factor.T)[~x.isnan()], x[~x.isnan()], rtol=0, atol=1e-3)


@pytest.mark.parametrize("shape", [(6000,), (80, 70), (18, 17, 16)])
def test_no_tensor_holds_cells_times_rank_squared(shape):
    sizes, (factors, x) = [], problem(shape, 32, 2)

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Watching():
        solve_rows([factor.requires_grad_() for factor in factors], x, 0.1).sum().backward()
    assert max(sizes) <= len(x) * math.prod(shape) * 32


def test_a_high_rank_is_solved_with_several_threads():
    (factors, x), threads = problem((20, 12), 200), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        rows = solve_rows(factors, x, 0.5)
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(rows, dense_rows(factors, x, 0.5), atol=1e-8)


def test_autocast_leaves_the_solve_alone():
    factors, x = problem((9, 4), 3)
    factors, x = [factor.float() for factor in factors], x.float()
    with torch.autocast("cpu", torch.bfloat16):
        rows = solve_rows(factors, x, 0.1)
    assert torch.equal(rows, solve_rows(factors, x, 0.1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": torch.ones(4, 3)}, r"shape \(batch, 4, 3\)"),
        ({"x": torch.full((1, 4, 3), torch.inf)}, "infinite"),
        ({"ridge": -1.0}, "not negative"),
        ({"ridge": torch.tensor([1.0, torch.nan])}, "finite"),
        ({"ridge": torch.ones(3)}, "one for each component"),
        ({"weights": torch.ones(4)}, "broadcast"),
        ({"weights": -torch.ones(3)}, "not negative"),
        ({"factors": []}, "one or more"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"factors": [torch.ones(4, 2), torch.ones(3, 2)], "x": torch.ones(1, 4, 3), "ridge": 1.0}
    with pytest.raises((ValueError, TypeError), match=message):
        solve_rows(**arguments | changes)
