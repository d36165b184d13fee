"""Graph: each constructor against the matrix that it stands for."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp import Graph

NAN = math.nan
DIRECTED = np.array([[0, 4, 0], [2, 0, 0], [6, 0, 0]], float)


def assert_matrix(graph, matrix):
    """The graph has these links, and no self-similarity."""
    np.testing.assert_array_equal(graph.to_dense(), np.where(np.eye(len(matrix)), NAN, matrix))


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 9), st.floats(0, 1), st.floats(0, 1), st.sampled_from([-1, math.inf]), st.integers(0, 99)
)
def test_a_matrix_comes_back_whichever_way_it_is_stored(size, linked, unknown, filler, seed):
    weights, links, gaps = np.random.default_rng(seed).random((3, size, size))
    matrix = np.triu(weights * (links < linked), 1)
    matrix, known = matrix + matrix.T, gaps >= unknown
    expected, filled = np.where(known | known.T, matrix, NAN), np.where(known, matrix, filler)
    assert_matrix(Graph.from_dense(np.where(known, matrix, NAN)), expected)
    assert_matrix(Graph.from_dense(filled, known), expected)
    assert_matrix(Graph.from_dense(np.ma.masked_array(filled, ~known)), expected)
    np.fill_diagonal(known, False)
    assert_matrix(Graph.from_edges(np.argwhere(known), size, matrix[known], "missing"), expected)
    for stored in (matrix, np.triu(matrix), np.tril(matrix)):
        assert_matrix(Graph.from_sparse(scipy.sparse.csr_array(stored)), matrix)
        assert_matrix(Graph.from_sparse(torch.from_numpy(stored).to_sparse()), matrix)


def test_a_sparse_matrix_given_densely_lists_its_edges_only():
    matrix = np.zeros((50, 50))
    matrix[0, 1] = matrix[1, 0] = 1
    matrix[7] = matrix[:, 7] = NAN
    graph = Graph.from_dense(matrix)
    assert (graph.absent, graph.edges.tolist(), len(graph._unknown_links)) == ("zero", [[0, 1]], 0)


def test_the_diagonal_counts_only_on_request():
    matrix = [[3.0, 1.0], [1.0, 0.0]]
    assert_matrix(Graph.from_dense(matrix), matrix)
    assert Graph.from_dense(matrix, diagonal=True).to_dense().tolist() == matrix


@pytest.mark.parametrize(
    "build", [Graph.from_dense, lambda g, **o: Graph.from_sparse(scipy.sparse.csr_array(g), **o)]
)
def test_a_directed_matrix_needs_symmetrize(build):
    for matrix in (DIRECTED, np.roll(np.eye(3), 1, 0)):
        with pytest.raises(ValueError, match=r"not symmetric.*pass symmetrize="):
            build(matrix)
    assert_matrix(build(DIRECTED, symmetrize="max"), np.maximum(DIRECTED, DIRECTED.T))
    assert_matrix(build(DIRECTED, symmetrize="mean"), (DIRECTED + DIRECTED.T) / 2)
    assert_matrix(build(DIRECTED, symmetrize="sum"), DIRECTED + DIRECTED.T)


def test_rounding_is_not_asymmetry():
    assert Graph.from_dense([[0, 1], [1 + 1e-7, 0]]).weights.tolist() == pytest.approx([1])


@pytest.mark.parametrize(
    "nodes", [[2], {2}, 2, np.array([False, False, True]), torch.tensor([2, 2])], ids=str
)
def test_unknown_nodes(nodes):
    graph = Graph.from_edges([[0, 1], [1, 2]], 3, unknown_nodes=nodes)
    assert_matrix(graph, [[0, 1, NAN], [1, 0, NAN], [NAN] * 3])


def test_large_node_numbers_in_a_narrow_type():
    edges = np.array([[99_999, 99_998], [99_998, 99_999]], np.int32)
    assert Graph.from_edges(edges, 100_000).edges.tolist() == [[99_998, 99_999]]


def test_to_pickling_and_the_default_device():
    with torch.device("meta"):
        graph = Graph.from_edges([[0, 1]], 4, unknown_nodes=[3], unknown_links=[[0, 2]]).to(torch.float64)
        twin = Graph.from_dense(pickle.loads(pickle.dumps(graph)).to_dense())
    assert twin.weights.dtype == torch.float64
    assert_matrix(twin, [[0, 1, NAN, NAN], [1, 0, 0, NAN], [NAN, 0, 0, NAN], [NAN] * 4])


def test_the_input_is_left_alone():
    matrix, mask = torch.ones(3, 3), torch.ones(3, 3, dtype=torch.bool)
    Graph.from_dense(matrix, mask)
    assert matrix.all() and mask.all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"edges": [[0, 1], [1, 3]]}, ValueError, r"edges\[1\] has index 3, out of range"),
        ({"edges": [[0, -1], [1, 2]]}, ValueError, "never negative"),
        ({"edges": [[0.0, 1.0]]}, TypeError, "must be integers"),
        ({"edges": [[0, 1, 2], [1, 2, 0]]}, ValueError, "transpose"),
        ({"size": 0}, ValueError, "size must be at least 1"),
        ({"weights": [1, -1]}, ValueError, r"must not be negative, but is at \(1, 2\)"),
        ({"weights": [1, NAN]}, ValueError, "NaN"),
        ({"weights": [1, math.inf]}, ValueError, "finite"),
        ({"weights": [1]}, ValueError, "length 2"),
        ({"edges": [[0, 1], [1, 0]], "weights": [1, 2]}, ValueError, "not symmetric.*symmetrize="),
        ({"absent": "unknown"}, ValueError, "absent must be one of 'zero', 'missing'"),
        ({"symmetrize": True}, ValueError, "symmetrize must be one of"),
        ({"unknown_nodes": [3]}, ValueError, "unknown_nodes.*out of range"),
        ({"unknown_nodes": [-1]}, ValueError, "unknown_nodes.*out of range"),
        ({"unknown_nodes": [True, False]}, ValueError, "must have length 3"),
        ({"unknown_links": [[0, 3]]}, ValueError, "unknown_links.*out of range"),
    ],
)
def test_bad_edges(changes, error, message):
    with pytest.raises(error, match=message):
        Graph.from_edges(**{"edges": [[0, 1], [1, 2]], "size": 3, **changes})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Graph.from_dense(np.ones((2, 3))), ValueError, "must be square"),
        (lambda: Graph.from_sparse(scipy.sparse.eye_array(2, 3)), ValueError, "must be square"),
        (lambda: Graph.from_dense(-np.ones((2, 2))), ValueError, "must not be negative"),
        (lambda: Graph.from_sparse(-scipy.sparse.eye_array(2)), ValueError, "must not be negative"),
        (lambda: Graph.from_dense(scipy.sparse.eye_array(2)), TypeError, "use from_sparse"),
        (lambda: Graph.from_edges([], 10**7).to_dense(), MemoryError, "use .edges"),
        (lambda: Graph(np.eye(2)), TypeError, "Graph.from_edges"),
    ],
)
def test_other_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
