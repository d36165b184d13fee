import functools
import math

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp.data._sampling import covering_cells
from torchcp.synthetic import coupled_problem, outlier_problem, random_problem

GENERATORS = [
    functools.partial(random_problem, missing=0.5),
    functools.partial(outlier_problem, share=0.1, size=1.0, missing=0.5),
    functools.partial(coupled_problem, missing=0.5, missing_links=0.5),
]


def dense(problem):
    operands = [item for mode, factor in enumerate(problem.factors) for item in (factor.numpy(), [mode, 9])]
    return np.einsum(*operands, list(range(len(problem.factors))))


def signal_and_error(problem):
    signal = dense(problem)[tuple(problem.data.indices.numpy().T)]
    return signal, problem.data.values.numpy() - signal


def relative_error(problem):
    signal, error = signal_and_error(problem)
    return np.linalg.norm(error) / np.linalg.norm(signal)


def assert_distinct_and_covering(cells, shape):
    assert len(np.unique(cells, axis=0)) == len(cells)
    for column, size in zip(cells.T, shape):
        assert np.array_equal(np.unique(column), np.arange(size))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.floats(0, 1), st.integers(0, 99))
def test_any_feasible_number_of_cells_covers_every_slice(shape, density, seed):
    count = max(shape) + int(density**3 * (math.prod(shape) - max(shape)))
    cells = covering_cells(shape, count, np.random.default_rng(seed))
    assert len(cells) == count
    assert_distinct_and_covering(cells, shape)


@pytest.mark.parametrize("count", [7, 24, 60])
def test_every_cell_is_equally_likely(count):
    random, hits = np.random.default_rng(0), np.zeros((6, 5, 4))
    for _ in range(300):
        hits[tuple(covering_cells(hits.shape, count, random).T)] += 1
    assert scipy.stats.chisquare(hits.ravel()).pvalue > 0.001


@pytest.mark.parametrize(
    ("shape", "missing", "known"), [((10, 10), 0.29, 71), ((50, 40, 30), 0.95, 3000), ((3, 3, 3, 3), 0.5, 41)]
)
def test_random_problem(shape, missing, known):
    problem = random_problem(shape, 3, missing=missing, noise=0.2, dtype=torch.float64)
    assert (problem.data.shape, len(problem.data), problem.graphs) == (shape, known, {})
    assert_distinct_and_covering(problem.data.indices.numpy(), shape)
    assert relative_error(problem) == pytest.approx(0.2, rel=1e-12)
    for factor in problem.factors:
        assert factor.norm(dim=0).tolist() == pytest.approx([1, 1, 1])
        assert factor.min() < 0


def test_nonnegative_factors():
    problem = random_problem((5, 4, 3), 2, missing=0.0, noise=0.0, nonnegative=True)
    assert all(factor.min() >= 0 for factor in problem.factors)
    assert problem.data.to_dense().numpy() == pytest.approx(dense(problem), rel=1e-5)


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_whole_fibers_go_missing(mode):
    data = random_problem((20, 15, 10), 2, missing=0.8, fibers=mode).data
    known = ~data.to_dense().isnan()
    assert torch.equal(known.all(mode), known.any(mode))
    assert len(data) == 600
    assert_distinct_and_covering(data.indices.numpy(), data.shape)


def test_a_tensor_too_large_to_form():
    data = random_problem((5000, 5000, 5000), 2, missing=0.9999999).data
    assert len(data) == 12_500
    assert_distinct_and_covering(data.indices.numpy(), data.shape)


def test_truth_at_any_coordinates():
    problem = random_problem((4, 3, 2), 2, missing=0.5, dtype=torch.float64)
    everywhere = np.moveaxis(np.indices((4, 3, 2)), 0, -1)
    assert problem.truth(everywhere).numpy() == pytest.approx(dense(problem))
    with pytest.raises(IndexError, match="out of range"):
        problem.truth([[0, -1, 0]])


def test_outliers():
    options = {"share": 0.2, "missing": 0.5, "dtype": torch.float64}
    problem = outlier_problem((20, 20, 20), size=1.5, noise=0.0, **options)
    error = signal_and_error(problem)[1]
    outliers = error[abs(error) > 1e-9]
    assert len(outliers) == 800
    assert relative_error(problem) == pytest.approx(1.5)
    assert scipy.stats.kstest(outliers / outliers.mean(), "gamma", (50, 0, 1 / 50)).pvalue > 0.001
    assert scipy.stats.kstest(torch.cat(problem.factors).ravel(), "halfnorm").pvalue > 0.001
    assert relative_error(outlier_problem((20, 20, 20), size=0.0, **options)) == pytest.approx(0.1)


@pytest.mark.parametrize(("snr", "noise"), [(20.0, 0.1), (-20.0, 10.0), (math.inf, 0.0)])
def test_snr_is_in_decibels(snr, noise):
    assert relative_error(coupled_problem((6, 5, 4), snr=snr, dtype=torch.float64)) == pytest.approx(noise)


def test_graphs_share_the_factors():
    problem = coupled_problem(dtype=torch.float64)
    assert list(problem.graphs) == [0, 1, 2]
    for mode, graph in problem.graphs.items():
        inverse = np.linalg.pinv(factor := problem.factors[mode].numpy())
        scales = np.diag(inverse @ graph.to_dense().numpy() @ inverse.T)
        assert np.allclose(graph.to_dense().numpy(), factor * scales @ factor.T)
        assert 0.5 <= scales.min() < scales.max() <= 1.5


def test_cold_slabs_and_missing_links():
    problem = coupled_problem((10, 5, 4), 2, missing=0.25, missing_links=0.4, cold=2, graph_modes=[0])
    assert (problem.data.shape, len(problem.data), list(problem.graphs)) == ((10, 5, 4), 120, [0])
    assert_distinct_and_covering(problem.data.indices.numpy() - [2, 0, 0], (8, 5, 4))
    partial, full = problem.graphs[0].to_dense(), coupled_problem((10, 5, 4), 2).graphs[0].to_dense()
    assert partial.isnan().sum() == 2 * 18
    assert torch.equal(partial[~partial.isnan()], full[~partial.isnan()])


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_seed_decides_everything(generate, dtype):
    def contents(seed):
        problem = generate((6, 5, 4, 3), 2, seed=seed, dtype=dtype)
        numbers = [problem.data.values, *problem.factors, *(g.weights for g in problem.graphs.values())]
        assert {tensor.dtype for tensor in numbers} == {dtype}
        return [problem.data.indices, *numbers]

    state = torch.get_rng_state()
    assert all(map(torch.equal, contents(1), contents(1)))
    assert not any(map(torch.equal, contents(1), contents(2)))
    assert torch.equal(state, torch.get_rng_state())


def test_a_start_drawn_from_the_same_seed_is_not_the_truth():
    factor = coupled_problem((6, 5), 2, seed=3, dtype=torch.float64).factors[0].numpy()
    assert not np.allclose(factor, abs(np.random.default_rng(3).standard_normal((6, 2))))


@pytest.mark.parametrize(
    ("generator", "options", "message"),
    [
        (0, {"missing": 90}, "between 0 and 1"),
        (0, {"missing": 1.0}, "every slice"),
        (0, {"missing": 0.9, "fibers": 2}, "3 fibers"),
        (0, {"fibers": 3}, "fibers must be below"),
        (0, {"noise": -1}, "noise"),
        (0, {"rank": 0}, "rank"),
        (0, {"dtype": torch.int64}, "dtype"),
        (0, {"shape": (10**5,) * 3}, "raise missing"),
        (0, {"shape": (1000,) * 7}, "too many cells"),
        (1, {"share": 2}, "share"),
        (1, {"size": math.nan}, "size"),
        (2, {"snr": math.nan}, "snr"),
        (2, {"cold": 6}, "cold"),
        (2, {"graph_modes": [3]}, "graph_modes"),
        (2, {"missing_links": -0.1}, "missing_links"),
    ],
)
def test_bad_arguments(generator, options, message):
    with pytest.raises(ValueError, match=message):
        GENERATORS[generator](**{"shape": (6, 5, 4), "rank": 2, **options})
