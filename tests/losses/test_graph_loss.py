"""GraphLoss against the dense formula."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp import Graph
from torchcp.losses import GraphLoss

N = np.nan
PATH = [[0, 1], [2, 1]]
GRAPHS = {  # a graph, and its matrix with NaN where a link is unknown
    "absent is zero": (
        lambda: Graph.from_edges(PATH, 4, [2, 3]),
        [[N, 2, 0, 0], [2, N, 3, 0], [0, 3, N, 0], [0, 0, 0, N]],
    ),
    "absent is missing": (
        lambda: Graph.from_edges([*PATH, [0, 3]], 4, [2, 3, 0], "missing"),
        [[N, 2, N, 0], [2, N, 3, N], [N, 3, N, N], [0, N, N, N]],
    ),
    "unknown nodes": (
        lambda: Graph.from_edges(PATH, 4, unknown_nodes=[2]),
        [[N, 1, N, 0], [1, N, N, 0], [N, N, N, N], [0, 0, N, N]],
    ),
    "unknown links": (
        lambda: Graph.from_edges(PATH, 4, unknown_links=[[3, 0], [0, 3], [1, 2], [1, 1]]),
        [[N, 1, 0, N], [1, N, N, 0], [0, N, N, 0], [N, 0, 0, N]],
    ),
    "an unknown link of an unknown node": (
        lambda: Graph.from_edges([[0, 1]], 3, unknown_nodes=[2], unknown_links=[[2, 0]]),
        [[N, 1, N], [1, N, N], [N, N, N]],
    ),
    "self-similarity": (lambda: Graph.from_edges([[0, 0], [0, 1]], 2, [5, 1]), [[5, 1], [1, N]]),
    "no edges": (lambda: Graph.from_edges([], 2), [[N, 0], [0, N]]),
    "nothing known": (lambda: Graph.from_edges([], 2, absent="missing"), [[N, N], [N, N]]),
    "sparse": (
        lambda: Graph.from_sparse(scipy.sparse.csr_array([[0, 2, 0], [2, 0, 0], [0, 0, 0]])),
        [[N, 2, 0], [2, N, 0], [0, 0, N]],
    ),
}


def compare(graph, matrix):
    random, matrix = np.random.default_rng(0), torch.from_numpy(np.array(matrix, float))
    factor, weights = (torch.from_numpy(random.random(s)).requires_grad_() for s in [(len(matrix), 3), 3])
    residual = factor @ weights.diag() @ factor.T - matrix.nan_to_num()
    values = GraphLoss(graph)(factor, weights), residual[~matrix.isnan()].square().sum() / 2
    torch.testing.assert_close(*([value, *torch.autograd.grad(value, [factor, weights])] for value in values))


@pytest.mark.parametrize("name", GRAPHS)
def test_each_kind_of_graph(name):
    build, matrix = GRAPHS[name]
    np.testing.assert_array_equal(build().to_dense(), matrix)
    compare(build(), matrix)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 9), st.floats(0, 1), st.floats(0, 1), st.booleans(), st.integers(0, 99))
def test_random_matrices(size, linked, unknown, diagonal, seed):
    weights, links, gaps = (
        np.triu(a) + np.triu(a, 1).T for a in np.random.default_rng(seed).random((3, size, size))
    )
    matrix = np.where(gaps < unknown, N, weights * (links < linked))
    graph = Graph.from_dense(matrix, diagonal=diagonal)
    if not diagonal:
        np.fill_diagonal(matrix, N)
    compare(graph, matrix)


def test_the_cost_follows_the_edges():
    size = 200_000  # its matrix would take 160 GB
    loss = GraphLoss(Graph.from_edges([[0, size - 1]], size))
    assert loss(torch.ones(size, 1, dtype=torch.float64)) == (size * (size - 1) - 2) / 2


def test_it_follows_the_factors_dtype():
    loss = GraphLoss(Graph.from_edges([[0, 1]], 2, [0.1]))
    for dtype in (torch.float32, torch.float64):  # the narrower must leave no rounding behind
        value = loss(torch.ones(2, 1, dtype=dtype))
        torch.testing.assert_close(
            value, torch.tensor(0.81, dtype=dtype), rtol=4 * torch.finfo(dtype).eps, atol=0
        )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_summed_in_single(dtype):
    assert GraphLoss(Graph.from_edges([], 1001))(torch.ones(1001, 1, dtype=dtype)).item() == 500_500


def test_bad_arguments():
    loss = GraphLoss(Graph.from_edges(PATH, 4))
    with pytest.raises(ValueError, match=r"factor must have shape \(4, rank\)"):
        loss(torch.ones(5, 2))
    with pytest.raises(ValueError, match=r"weights must have shape \(2,\)"):
        loss(torch.ones(4, 2), torch.ones(3))
    with pytest.raises(TypeError, match=r"Graph\.from_dense"):
        GraphLoss(np.eye(4))
