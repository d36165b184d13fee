"""What every back end must compute, against autograd, dense algebra and SciPy.

With TRITON_INTERPRET=1 the Triton kernels take the tests on the CPU; test_triton.py runs that.
With TORCHCP_EXHAUSTIVE=1 every order from 2 to 6 meets every rank from 1 to 130 in both dtypes.
"""

import dataclasses
import importlib
import inspect
import itertools
import math
import os

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.overrides import TorchFunctionMode

from torchcp._kernels import layout as _layout
from torchcp._kernels import reference
from torchcp._kernels.cpu import primitives as cpu
from torchcp._kernels.cpu import threads as _threads

SINGLE, DOUBLE = torch.float32, torch.float64
MODULES = {"reference": "reference", "small": "small", "numba": "cpu.primitives", "triton": "cuda.primitives"}
NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

if os.environ.get("TRITON_INTERPRET") == "1":
    BACK_ENDS = ["triton-cpu"]
else:
    ON_GPU = [pytest.param(name, marks=NEEDS_GPU) for name in ("triton-cuda", "reference-cuda")]
    BACK_ENDS = ["reference-cpu", "small-cpu", "numba-cpu", "numba-cpu-as if large", *ON_GPU]

if os.environ.get("TORCHCP_EXHAUSTIVE") == "1":
    UNSORTED = SORTED = list(itertools.product(range(2, 7), range(1, 131), (SINGLE, DOUBLE)))
else:  # each costs a compilation of every kernel
    UNSORTED = [(2, 1, DOUBLE), (3, 5, SINGLE), (4, 17, DOUBLE), (6, 130, SINGLE)]
    SORTED = [(2, 1, DOUBLE), (3, 5, SINGLE), (5, 33, SINGLE)]


@pytest.fixture(params=BACK_ENDS)
def back_end(request, monkeypatch):
    name, device, *large = request.param.split("-")
    if large:  # which gets kernels for its own rank
        monkeypatch.setattr(cpu, "_FEW_ENTRIES", -1)
    return importlib.import_module(f"torchcp._kernels.{MODULES[name]}"), device


@pytest.fixture
def in_pieces(monkeypatch):
    """Make small problems span several threads, chunks and blocks of rows."""
    monkeypatch.setattr(_threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(reference, "_CHUNK_NUMBERS", 1000)
    monkeypatch.setattr(cpu, "_TERMS_IN_FLOAT32", 1)
    monkeypatch.setattr(reference, "_SORTED_AT_ONCE", 37)
    monkeypatch.setattr(_layout, "_BLOCK_NUMBERS", 1)
    monkeypatch.setattr(_layout, "_DEVICE_BLOCK_NUMBERS", 1)


class Problem:
    """Random factors and entries, and what autograd makes of them in float64 on the CPU."""

    def __init__(
        self, back_end, shape, rank=5, dtype=DOUBLE, *, rows=None, mode=0, weighted=False, background=0.0
    ):
        self.kernels, self.device = back_end
        self.shape, self.dtype, self.mode, self.background = shape, dtype, mode, background
        random = np.random.default_rng(rank)
        count = 40 if rows is None else len(rows)
        indices = random.integers(shape, size=(count, len(shape)))
        indices[:, mode] = indices[:, mode] if rows is None else random.permutation(rows)
        self.indices = torch.from_numpy(indices)
        self.factors = [self.rounded(random.normal(size=(size, rank))).requires_grad_() for size in shape]
        self.values = self.rounded(random.normal(size=count))
        self.weights = self.rounded(random.random(count) * (random.random(count) > 0.2)) if weighted else None

    def rounded(self, array):
        return torch.from_numpy(array).to(self.dtype).double()

    def given(self, tensor):
        """A tensor as the back end gets it."""
        if tensor is None:
            return None
        return tensor.detach().to(self.device, self.dtype if tensor.is_floating_point() else None, copy=True)

    def model(self):
        return [self.given(factor) for factor in self.factors]

    def layout(self, mode=None):
        mode = self.mode if mode is None else mode
        entries = map(self.given, (self.indices, self.values, self.weights))
        return dataclasses.replace(reference.sort(*entries, self.shape, mode), background=self.background)

    def prediction(self):
        return math.prod(factor[column] for factor, column in zip(self.factors, self.indices.T)).sum(1)

    def cost(self):
        prediction, weights = self.prediction(), 1 if self.weights is None else self.weights
        return (weights * (prediction - self.values) ** 2 - self.background * prediction**2).sum() / 2

    def hessians(self):
        """Rows are independent, so the Hessian's blocks come from one column of the gradient at a time."""
        own = self.factors[self.mode]
        (gradient,) = torch.autograd.grad(self.cost(), own, create_graph=True)
        units = torch.from_numpy(np.eye(own.shape[1]))
        return torch.autograd.grad(gradient.sum(0), own, units, is_grads_batched=True)[0].transpose(0, 1)

    def expect(self, actual, expected, dtype=None):
        assert (actual.device.type, actual.dtype) == (self.device, dtype or self.dtype)
        size = float(expected.detach().abs().max()) if expected.numel() else 0
        tolerance = 100 * torch.finfo(self.dtype).eps * size
        torch.testing.assert_close(actual.cpu().double(), expected.detach(), rtol=0, atol=tolerance)

    def check_unsorted(self, index_type=torch.int64):
        indices, prediction = self.given(self.indices).to(index_type), self.prediction()
        self.expect(self.kernels.predict(self.model(), indices), prediction)
        gradients = self.kernels.scatter(self.model(), indices, self.given(self.values))
        for pair in zip(gradients, torch.autograd.grad(prediction, self.factors, self.values), strict=True):
            self.expect(*pair)

    def check_sorted(self):
        model, layout, order = self.model(), self.layout(), self.indices[:, self.mode].argsort(stable=True)
        self.expect(self.kernels.predict_sorted(model, layout), self.prediction()[order])

        expected = torch.autograd.grad(self.cost(), self.factors)
        cost, gradients = self.kernels.least_squares(model, layout, True)
        self.expect(cost, self.cost(), DOUBLE)
        for pair in zip(gradients, expected, strict=True):
            self.expect(*pair)

        cost, gradient = self.kernels.row_gradients(model, layout)
        self.expect(cost, self.cost(), DOUBLE)
        self.expect(gradient, expected[self.mode])

        if hasattr(self.kernels, "cost_and_gradients"):
            layouts = [self.layout(mode) for mode in range(len(model))]
            cost, gradients = self.kernels.cost_and_gradients(model, layouts)
            self.expect(cost, self.cost(), DOUBLE)
            for pair in zip(gradients, expected, strict=True):
                self.expect(*pair)

        self.check_systems()
        assert all(map(torch.equal, model, self.model())), "the factors were modified"

    def check_systems(self):
        model, layout = self.model(), self.layout()
        blocks, grams, gradients = zip(
            *((rows, a.clone(), b.clone()) for rows, a, b in self.kernels.row_systems(model, layout))
        )
        assert blocks == tuple(layout.blocks(model[0].shape[1]))
        self.expect(torch.cat(grams), self.hessians())
        self.expect(torch.cat(gradients), torch.autograd.grad(self.cost(), self.factors[self.mode])[0])
        assert all(map(torch.equal, model, self.model())), "the factors were modified"

    def check_cost_alone(self):
        cost, gradients = self.kernels.least_squares(self.model(), self.layout(), False)
        self.expect(cost, self.cost(), DOUBLE)
        assert gradients == []


@pytest.mark.parametrize(("order", "rank", "background"), [(2, 3, 0.3), (3, 20, 0.0)])
def test_conjugate_rows_minimises_over_the_krylov_space(back_end, order, rank, background, in_pieces):
    problem = Problem(back_end, (21, 6, 5)[:order], rank, weighted=True, background=background)
    random, own = np.random.default_rng(0), problem.factors[0].detach()
    gradient, curvature, root = (
        problem.rounded(random.random(size)) for size in (own.shape, (21, rank), (rank, rank))
    )
    curvature = curvature + 9 if background else curvature[:1] + 0.1
    shared, diagonal = root @ root.T * background, torch.linspace(1, 2, rank, dtype=DOUBLE)
    inverse = torch.zeros_like(shared)  # the first column is frozen
    inverse[1:, 1:] = torch.linalg.inv((root @ root.T + diagonal.diag())[1:, 1:])
    parts = map(problem.given, (gradient, curvature, shared if background else None, inverse))
    system = _layout.SharedSystem(*parts, background, problem.given(diagonal))
    moves = problem.kernels.conjugate_rows(problem.model(), problem.layout(), system, 2)

    hessians = problem.hessians() + shared + curvature.diag_embed()
    slopes = (torch.autograd.grad(problem.cost(), problem.factors[0])[0] + gradient + own @ shared)[
        :, :, None
    ]
    basis = torch.linalg.qr(torch.cat([inverse @ slopes, inverse @ hessians @ inverse @ slopes], 2)).Q
    expected = -basis @ torch.linalg.solve(basis.mT @ hessians @ basis, basis.mT @ slopes)
    torch.testing.assert_close(moves.cpu(), expected[:, :, 0], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("order", "rank", "dtype"), UNSORTED, ids=str)
def test_orders_and_ranks_unsorted(back_end, order, rank, dtype):
    Problem(back_end, (2, 3, 4, 5, 3, 2)[:order], rank, dtype).check_unsorted()


@pytest.mark.parametrize(("order", "rank", "dtype"), SORTED, ids=str)
def test_orders_and_ranks_sorted(back_end, order, rank, dtype):
    Problem(back_end, (2, 3, 4, 5, 3, 2)[:order], rank, dtype, mode=rank % order).check_sorted()


def test_gram_matrices_of_several_tiles_in_float64(back_end):
    Problem(back_end, (4, 5, 3), 27, weighted=True).check_systems()


@pytest.mark.parametrize(
    ("mode", "weighted", "background"), [(0, False, 0.0), (1, True, 0.0), (2, False, 0.1), (1, True, 0.1)]
)
def test_weights_and_background(back_end, mode, weighted, background):
    problem = Problem(back_end, (4, 5, 3), mode=mode, weighted=weighted, background=background)
    problem.check_sorted()
    problem.check_cost_alone()


ROWS = {
    "no entries": [],
    "one entry": [70],
    "empty rows at both ends and in between": [3] * 20 + [4] + [100] * 20 + [101] * 5,
    "one row holds everything": [64] * 600,
    "a crowded row among light ones": [0, 1, 2] + [63] * 600 + [64, 128, 129, 139],
    "rows end where threads do": [5] * 128 + [6] * 128 + [9] * 128,
}


@pytest.mark.parametrize("rows", ROWS)
def test_uneven_rows_across_threads_and_blocks(back_end, in_pieces, rows):
    problem = Problem(back_end, (3, 140, 4), rows=ROWS[rows], mode=1, weighted=True, background=0.1)
    assert len(list(problem.layout().blocks(5))) == 3
    problem.check_unsorted()
    problem.check_sorted()
    problem.check_cost_alone()


def test_stages_of_a_float32_sum_lose_nothing(back_end, in_pieces):
    problem = Problem(
        back_end, (1, 140, 4), dtype=SINGLE, rows=ROWS["a crowded row among light ones"], mode=1
    )
    problem.check_unsorted()
    problem.check_sorted()


def test_long_float32_sums_do_not_drift(back_end):
    (kernels, device), count = back_end, 300_000
    if ".cuda." in kernels.__name__ and device == "cpu":
        pytest.skip("too slow in the interpreter")
    factors = [torch.ones(size, 5, device=device) for size in (2, 1, 1)]
    indices, values = (
        torch.zeros(count, 3, dtype=torch.int64, device=device),
        factors[0].new_full((count,), 4.9),
    )
    layout, slope = reference.sort(indices, values, None, (2, 1, 1), 0), 5 - values[0].item()
    for gradient in (
        kernels.scatter(factors, indices, 5 - values) + kernels.least_squares(factors, layout, True)[1]
    ):
        assert gradient[0, 0].item() == pytest.approx(count * slope, rel=1e-4)


def test_int32_indices_and_strided_arguments(back_end):
    problem = Problem(back_end, (4, 5, 3))
    problem.check_unsorted(torch.int32)
    model = [factor.T.contiguous().T for factor in problem.model()]
    indices = problem.given(problem.indices).T.contiguous().T
    problem.expect(problem.kernels.predict(model, indices), problem.prediction())
    gradients = problem.kernels.scatter(model, indices, model[0].new_ones(()).expand(len(indices)))
    for pair in zip(gradients, torch.autograd.grad(problem.prediction().sum(), problem.factors)):
        problem.expect(*pair)


def test_a_factor_of_more_than_two_to_the_31_numbers(back_end):
    kernels, device = back_end
    rows = 2**28 + 2
    try:  # pages that are never touched take no memory
        long = torch.empty(rows, 8, dtype=SINGLE, device=device)
    except RuntimeError:
        pytest.skip("cannot reserve 8 GiB")
    long[-1] = 3
    factors = [long.new_ones(1, 8), long, long.new_ones(1, 8)]
    indices = torch.tensor([[0, rows - 1, 0]], dtype=torch.int32, device=device)
    layout = reference.sort(indices, long.new_zeros(1), None, (1, rows, 1), 0)  # holds int32 indices
    assert kernels.predict_sorted(factors, layout).tolist() == [24]


def test_a_nan_reaches_only_the_entries_that_use_it(back_end):
    problem = Problem(back_end, (4, 5, 3))
    model = problem.model()
    model[1][0, 2] = math.nan
    prediction = problem.kernels.predict(model, problem.given(problem.indices))
    assert torch.equal(prediction.isnan().cpu(), problem.indices[:, 1] == 0)
    assert problem.kernels.least_squares(model, problem.layout(), False)[0].isnan()


@pytest.mark.parametrize(("mode", "weighted"), [(0, False), (1, True), (2, True)])
def test_sort_is_stable_and_keeps_entries_whole(back_end, in_pieces, mode, weighted):
    problem = Problem(back_end, (9, 9, 9), rows=[1] * 70 + [2, 7] * 15, mode=mode, weighted=weighted)
    entries = map(problem.given, (problem.indices, problem.values, problem.weights))
    layout = problem.kernels.sort(*entries, problem.shape, mode)
    order = np.argsort(problem.indices[:, mode].numpy(), kind="stable")
    assert layout.starts.tolist() == [0, 0, 70, 85, 85, 85, 85, 85, 100, 100]
    assert layout.indices().tolist() == problem.indices[order].tolist()
    assert layout.values.tolist() == problem.values[order].tolist()
    assert layout.weights.tolist() == problem.weights[order].tolist() if weighted else layout.weights is None


@pytest.mark.parametrize(("column", "index"), [(0, -1), (0, 4), (2, -1), (2, 3), (2, 2**32)])
def test_sort_refuses_an_index_out_of_range(back_end, column, index):
    problem = Problem(back_end, (4, 5, 3))
    problem.indices[17, column] = index
    with pytest.raises(IndexError, match=rf"indices\[17\] has index {index}, out of range for mode {column}"):
        problem.kernels.sort(
            problem.given(problem.indices), problem.given(problem.values), None, (4, 5, 3), 0
        )


def test_back_ends_have_the_primitives_of_the_reference(back_end):
    primitives = [
        "predict",
        "scatter",
        "sort",
        "predict_sorted",
        "least_squares",
        "row_gradients",
        "row_systems",
        "solve_rows",
        "draw_rows",
        "conjugate_rows",
    ]
    for name in primitives:
        own, defined = (inspect.signature(getattr(each, name)) for each in (back_end[0], reference))
        assert list(own.parameters) == list(defined.parameters)


def regressions(count, equations, rank):
    random = np.random.default_rng(rank)
    return random.normal(size=(count, equations, rank)) + 0.5, random.normal(size=(count, equations))


def step(back_end, design, target, start, *, bounded=False, dtype=DOUBLE):
    """One solve for min |design @ x - target| from `start`, and if bounded with x >= 0."""
    kernels, device = back_end
    gram = design.mT @ design
    gradient = np.einsum("bij,bj->bi", gram, start) - np.einsum("bki,bk->bi", design, target)
    arguments = [torch.from_numpy(array).to(device, dtype, copy=True) for array in (gram, gradient, -start)]
    result = kernels.solve_rows(*arguments[:2], arguments[2] if bounded else None)
    assert (result.dtype, result.device.type) == (dtype, device)
    return start + result.cpu().numpy()


def squared_errors(design, target, solution):
    return np.square(np.einsum("bki,bi->bk", design, solution) - target).sum(1)


@pytest.mark.parametrize(("rank", "dtype"), [(1, DOUBLE), (5, SINGLE), (33, DOUBLE), (130, DOUBLE)], ids=str)
def test_solve_rows_is_least_squares(back_end, in_pieces, rank, dtype):
    design, target = regressions(19, 3 * rank + 2, rank)
    expected = [np.linalg.lstsq(a, b, rcond=None)[0] for a, b in zip(design, target)]
    solution = step(back_end, design, target, np.zeros((19, rank)), dtype=dtype)
    np.testing.assert_allclose(solution, expected, atol=1e-8 if dtype == DOUBLE else 1e-3, rtol=0)


@pytest.mark.parametrize(("rank", "dtype"), [(1, DOUBLE), (5, SINGLE), (33, DOUBLE)], ids=str)
def test_draw_rows_adds_noise_through_the_cholesky_factor(back_end, in_pieces, rank, dtype):
    (kernels, device), (design, target) = back_end, regressions(19, 3 * rank + 2, rank)
    gram, gradient, noise = design.mT @ design, target[:, :rank], target[:, rank : 2 * rank]
    expected = np.linalg.solve(np.linalg.cholesky(gram).mT, noise[..., None]) - np.linalg.solve(
        gram, gradient[..., None]
    )
    drawn = kernels.draw_rows(
        *(torch.tensor(each, dtype=dtype, device=device) for each in (gram, gradient, noise))
    )
    np.testing.assert_allclose(drawn.cpu(), expected[..., 0], atol=1e-8 if dtype == DOUBLE else 1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_singular_systems_reach_the_least_error(back_end, dtype, scale):
    design, target = regressions(4, 12, 5)
    design[0, 2:] = 0  # fewer equations than unknowns
    design[1, :, 3] = design[1, :, 0]  # a repeated component
    design[2, :, 1] = 0  # a dead component
    design[3] = 0  # an empty row
    design, target = scale * design, scale * target
    solution = step(back_end, design, target, np.ones((4, 5)), dtype=dtype)
    best = np.array([np.linalg.lstsq(a, b, rcond=None)[0] for a, b in zip(design, target)])
    np.testing.assert_allclose(
        squared_errors(design, target, solution), squared_errors(design, target, best), 1e-5
    )
    assert np.abs(solution).max() < 10
    assert solution[2, 1] == 1 and (solution[3] == 1).all()


@pytest.mark.parametrize(("rank", "equations"), [(1, 4), (5, 12), (20, 30), (6, 3)])
def test_repeated_bounded_solves_descend_to_nnls(back_end, in_pieces, rank, equations):
    design, target = regressions(19, equations, rank)
    solution = np.ones((19, rank))
    for _ in range(12):
        before = squared_errors(design, target, solution)
        solution = step(back_end, design, target, solution, bounded=True)
        assert (solution >= 0).all()
        assert (squared_errors(design, target, solution) <= before + 1e-12).all()
    best = np.array([scipy.optimize.nnls(a, b)[0] for a, b in zip(design, target)])
    np.testing.assert_allclose(
        squared_errors(design, target, solution), squared_errors(design, target, best), 1e-9, 1e-12
    )


@pytest.mark.parametrize(("count", "rank", "shifted"), [(1, 5, False), (19, 70, True)])
def test_best_products_are_those_of_a_sort(back_end, count, rank, shifted):
    kernels, device = back_end
    if not hasattr(kernels, "best_products"):
        pytest.skip("only the GPU's back end has it")
    random = torch.Generator().manual_seed(0)
    queries, items = (torch.randn(size, rank, generator=random) for size in (count, 300))
    shifts = torch.randn(300, generator=random) if shifted else None
    scores = queries.double() @ items.double().T + (shifts if shifted else 0)
    banned = scores > scores.quantile(0.9, dim=1, keepdim=True) if shifted else scores.isnan()
    banned[0, 2:] = shifted  # this query runs out of items
    expected = scores.masked_fill(banned, -math.inf).topk(3)
    pairs = banned.to(device).nonzero(as_tuple=True) if shifted else None
    given = queries.to(device), items.to(device), shifts.to(device) if shifted else None
    best, found = kernels.best_products(*given, 3, pairs)
    torch.testing.assert_close(best.cpu(), expected.values.float())
    assert found.cpu().equal(expected.indices.masked_fill(expected.values == -math.inf, -1))
    given[1][200, 0] = math.nan
    assert kernels.best_products(*given, 3, None)[0].isnan().any(1).all()


@pytest.mark.parametrize(("rows", "rank"), [(1, 48), (101, 50), (70, 130)])
def test_numba_gives_a_factors_gram_matrix(rows, rank, in_pieces, monkeypatch):
    monkeypatch.setattr(cpu, "_TERMS_IN_FLOAT32", 33)
    factor = torch.randn(rank, rows, generator=torch.Generator().manual_seed(0)).T
    torch.testing.assert_close(cpu.gram(factor), factor.double().T @ factor.double(), rtol=1e-5, atol=1e-4)


def test_numba_gives_the_same_bits_each_time(in_pieces):
    problem = Problem((cpu, "cpu"), (4, 5, 3), dtype=SINGLE, rows=[0, 1, 1, 3] * 500)
    runs = [cpu.least_squares(problem.model(), problem.layout(), True) for _ in range(5)]
    for cost, gradients in runs[1:]:
        assert cost == runs[0][0] and all(map(torch.equal, gradients, runs[0][1]))


def test_the_reference_holds_a_chunk_of_entries_at_a_time(in_pieces):
    problem = Problem((reference, "cpu"), (4, 5, 3), rank=8, rows=[0, 1] * 500)
    model, layout, sizes = problem.model(), problem.layout(), []

    class Sizes(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Sizes():
        reference.scatter(model, problem.indices, reference.predict(model, problem.indices))
        reference.predict_sorted(model, layout)
        reference.least_squares(model, layout, True)
        list(reference.row_systems(model, layout))
    assert max(sizes) == 1000  # entries x rank would be 8,000
