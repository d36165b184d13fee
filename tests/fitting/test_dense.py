"""Arrays as data, and the matrix products that serve them."""

import copy
import functools

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import xarray

from torchcp import CGTF, CP, CPAL1, CoupledCP, Graph, Objective, Observations, fit
from torchcp._kernels import dense
from torchcp._kernels.cpu import thin
from torchcp._problem.block import Block
from torchcp.data._dense import DenseObservations, as_observations
from torchcp.functional import to_dense
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import HuberLoss, PoissonLoss, WeightedLSLoss, _dense_squares
from torchcp.objective import problem_of


@pytest.fixture
def by_products(monkeypatch):
    monkeypatch.setattr(_dense_squares, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(_dense_squares, "_PARTIAL_WORK", 0)
    monkeypatch.setattr(dense, "_BLOCK_CELLS", 16)


def planted(shape, rank=2, missing=0.0, noise=0.05, seed=0):
    random = torch.Generator().manual_seed(seed)
    x = to_dense([torch.rand(size, rank, generator=random, dtype=torch.float64) ** 2 for size in shape])
    x = (x + noise * x.std() * torch.randn(shape, generator=random)).abs()
    return x.masked_fill(torch.rand(shape, generator=random) < missing, torch.nan)


@pytest.mark.parametrize("shape", [(7, 5), (6, 5, 4), (2, 3, 9), (3, 4, 1, 5), (3, 2, 4, 3, 2)])
@pytest.mark.parametrize("form", ["complete", "gaps", "weights"])
def test_value_gradient_and_rows_equal_the_formula(by_products, shape, form):
    torch.manual_seed(0)
    x = planted(shape, missing=0.2 * (form != "complete"))
    weights = torch.rand(shape).double().round(decimals=1) if form == "weights" else torch.ones(shape)
    data = Observations.from_dense(x, weights=weights) if form == "weights" else x
    model = CP(shape, 3, dtype=torch.float64)
    objective = Objective(model, data, WeightedLSLoss("sum"))
    problem = problem_of(objective)
    assert problem.entries.squares.multiplies(3)

    def formula(*factors):
        return (weights * ~x.isnan() * (to_dense(factors) - x.nan_to_num()) ** 2).sum() / 2

    factors = tuple(model.factors)
    expected = torch.autograd.grad(formula(*factors), factors, create_graph=True)
    found = torch.autograd.grad(objective(), factors, create_graph=True)
    torch.testing.assert_close(found, expected)
    bends = [torch.autograd.grad(sum(g.square().sum() for g in each), factors) for each in (found, expected)]
    torch.testing.assert_close(*bends)
    with torch.no_grad():
        for mode, factor in enumerate(factors):  # each move outdates some of the partial results
            ((_, gram, gradient),) = problem.data_term.row_systems(Block(model, mode))
            of_rows = lambda rows: formula(*factors[:mode], rows, *factors[mode + 1 :])  # noqa: E731, B023
            hessian = torch.autograd.functional.hessian(of_rows, factor, vectorize=True)
            torch.testing.assert_close(gram, torch.einsum("iris->irs", hessian))
            torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(of_rows, factor))
            counts = (~x.isnan() & (weights > 0)).movedim(mode, 0).flatten(1).sum(1)
            torch.testing.assert_close(problem.entries.counts(mode), counts.double())
            factor.add_(0.1)
            torch.testing.assert_close(objective(), formula(*factors))


@pytest.mark.parametrize("shape", [(1, 3), (7, 4100), (301, 17)])
def test_the_kernels_for_few_vectors_equal_a_product(shape):
    torch.manual_seed(0)
    matrix, left, right = torch.randn(shape), torch.randn(3, shape[0]), torch.randn(3, shape[1])
    close = functools.partial(torch.testing.assert_close, rtol=0, atol=1e-3)
    close(thin.combinations(left, matrix), left.double() @ matrix.double())
    close(thin.inner_products(right, matrix), right.double() @ matrix.double().T)


SHAPE = (12, 10, 8)
FITS = {
    "als": (CP, {"init": "auto"}),
    "bounds, biases and l1": (functools.partial(CP, bias=True, nonnegative=[0]), {"l1": {1: 0.01}}),
    "smooth": (CP, {"smooth": {2: 1.0}}),
    "mm": (CPAL1, {"loss": HuberLoss(0.05)}),
    "admm": (CGTF, {"graphs": {0: Graph.from_edges([[0, 1], [2, 3]], 12)}}),
    "ncg": (CP, {"solver": "ncg", "init": "nvecs"}),
    "poisson": (CP, {"loss": PoissonLoss()}),
    "gibbs": (CP, {"solver": "gibbs"}),
    "adam": (CP, {"solver": "adam"}),
}


@pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")
@pytest.mark.parametrize("name", FITS)
def test_products_give_the_fit_that_lists_do(request, name):
    kind, options = FITS[name]
    more = {"graph_modes": (0,)} if kind is CGTF else {}
    x, models = planted(SHAPE, missing=0.2), [kind(SHAPE, 2, dtype=torch.float64, **more) for _ in range(2)]
    options = {"init": "random", "ridge": 0.01, "max_iter": 4} | options
    fit(models[0], Observations.from_dense(x), **options)
    request.getfixturevalue("by_products")
    data = as_observations(x)
    fit(models[1], data, **options)
    torch.testing.assert_close(*(model.to_dense() for model in models), rtol=0, atol=1e-4)
    assert ("indices" in vars(data)) == (name in ("gibbs", "adam", "poisson"))  # which visit single entries


def test_a_default_fit_of_a_large_array_lists_no_indices_and_reads_it_twice_a_sweep(monkeypatch):
    x = planted((70, 64, 60), noise=0.3).float()
    model, data = CP(x.shape, 2), as_observations(x)
    result = fit(model, data)
    assert result.converged and "indices" not in vars(data) and data.array.data_ptr() == x.data_ptr()
    with torch.no_grad():
        recomputed = Objective(copy.deepcopy(model).double(), x.double(), **result.settings)()
    assert result.value == pytest.approx(float(recomputed), rel=1e-5)

    passes = []
    for name in ("_inner_products", "_combinations", "least_squares"):
        call = getattr(dense, name)
        monkeypatch.setattr(dense, name, lambda *given, call=call: passes.append(1) or call(*given))
    with pytest.warns(match="did not converge"):
        fit(model, x, init="random", ridge=0, max_iter=3, tol=0)
    assert len(passes) == 2 * 3


def test_exact_data_is_reported_from_its_residuals(by_products):
    x, model = planted(SHAPE, noise=0.0).float(), CP(SHAPE, 2)
    result = fit(model, x, ridge=0)
    assert 0 <= result.value < 1e-10 * x.square().mean()


def test_work_decides_the_form():
    def multiplies(data, rank):
        return problem_of(Objective(CP(data.shape, 1), data)).entries.squares.multiplies(rank)

    x = planted((100, 90, 80), missing=0.1)
    listed = Observations.from_dense(x)
    assert multiplies(x, 8) and multiplies(listed, 8)
    assert not multiplies(listed[::4], 8)
    assert not multiplies(listed[torch.arange(len(listed) + 1) % len(listed)], 8)  # a cell is there twice
    assert not multiplies(planted((50_000, 4), missing=0.1), 8)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_an_array_behaves_as_its_entries(missing):
    x = planted((4, 5, 3), missing=missing)
    data, listed = as_observations(x), Observations.from_dense(x)
    for chosen in (slice(None), slice(3, 20, 2), slice(0), [5, -1, 0], listed.values > 0.1):
        assert data[chosen].indices.equal(listed[chosen].indices)
        assert data[chosen].values.equal(listed[chosen].values)
    assert type(copy.copy(data)) is Observations and isinstance(data.to(torch.float32), DenseObservations)
    torch.testing.assert_close(data.with_values(2 * data.values).to_dense(), 2 * x, equal_nan=True)


def test_every_kind_of_array_gives_one_fit():
    x = planted(SHAPE, missing=0.3).numpy()
    given, hidden = x.copy(), np.ma.masked_array(np.nan_to_num(x, nan=1e9), np.isnan(x))
    labelled = xarray.DataArray(x, dims=["a", "b", "c"], coords={"b": np.arange(250, 260)})
    models = []
    for data in (Observations.from_dense(x), x, np.asfortranarray(x), torch.tensor(x), hidden, labelled):
        models.append(CP(SHAPE, 2))
        fit(models[-1], data)
        assert models[-1].to_dense().equal(models[0].to_dense())
    assert models[-1].labels.names == ("a", "b", "c") and models[-1].labels["b"][0] == 250
    module = CompletionModule(CP(SHAPE, 2))
    pl.Trainer(accelerator="cpu", max_epochs=99, barebones=True).fit(module, CompletionDataModule(x))
    assert module.model.to_dense().equal(models[0].to_dense())
    assert fit(CoupledCP({"main": dict(zip("abc", SHAPE))}, 2), {"main": labelled}).converged
    np.testing.assert_array_equal(x, given)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (np.full((2, 2), np.nan), ValueError, "no known entries"),
        (np.array([[1, np.nan], [-np.inf, 2]]), ValueError, r"infinite at \(1, 0\)"),
        (np.full((2, 2), 1e60), ValueError, "overflows torch.float32"),
        (np.ones((2, 3)), ValueError, "shape"),
        (np.ones((2, 2), complex), TypeError, "must be real"),
        (torch.eye(2).to_sparse(), TypeError, "from_sparse"),
    ],
)
def test_a_bad_array_is_refused(x, error, message):
    with pytest.raises(error, match=message):
        fit(CP((2, 2), 1), x)
