"""Neighbourhoods, covariances and kriging, against dense formulas and SciPy."""

import numpy as np
import pytest
import scipy
import torch

from torchcp import Graph
from torchcp._completion.field import graph_basis
from torchcp._space.kriging import Choice, Kriging
from torchcp._space.spaces import Network, Points, Reach

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.random((24, 2))
DISTANCES = scipy.spatial.distance_matrix(PLACES, PLACES)
LINKS = np.exp(-4 * DISTANCES) * (DISTANCES < 0.45) * (DISTANCES > 0)
NETWORK, POINTS = Network(Graph.from_dense(LINKS)), Points(torch.tensor(PLACES))


def dense_covariance(space, reach):
    if space is POINTS:
        spacing = torch.tensor(np.sort(DISTANCES)[:, 1:3]).median().item()
        return np.exp(-((DISTANCES / spacing / reach.length) ** reach.shape))
    links = LINKS**reach.shape
    laplacian = scipy.sparse.csgraph.laplacian(links) / links.sum(1).mean()
    matrix = np.linalg.matrix_power(np.eye(24) + reach.length * laplacian, -reach.smoothness)
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


@pytest.mark.parametrize(
    ("space", "reach"), [(NETWORK, Reach(4, 2)), (NETWORK, Reach(2, 1, 3)), (POINTS, Reach(4, 1.6))]
)
def test_within_one_group_it_is_dense_kriging(space, reach):
    rows, known, covariance = (
        RANDOM.normal(size=(24, 5)),
        np.arange(24) % 4 > 0,
        dense_covariance(space, reach),
    )
    mean = rows[known].mean(0)
    found = Kriging([Choice(space, reach, 0.1)], True)(
        torch.tensor(rows), torch.tensor(known), torch.arange(24)
    )
    for node in range(24):
        others = known & (np.arange(24) != node)
        weights = np.linalg.solve(
            covariance[others][:, others] + 0.1 * np.eye(others.sum()), covariance[others, node]
        )
        np.testing.assert_allclose(found[node], mean + weights @ (rows[others] - mean), atol=1e-3)


def test_a_group_holds_the_nodes_with_the_best_paths():
    costs = -np.log(0.5 * LINKS / LINKS.max(1, keepdims=True), where=LINKS > 0, out=np.zeros_like(LINKS))
    nearest = scipy.sparse.csgraph.dijkstra(costs).argsort(1)[:, :10]
    assert np.array_equal(NETWORK.around(torch.arange(24), 10), nearest)


def test_a_lone_node_has_no_neighbours_and_a_chain_is_followed():
    chain = Network(Graph.from_edges([[n, n + 1] for n in range(1, 9)], 10))
    assert chain.around(torch.tensor([0, 1]), 5).tolist() == [[0, -1, -1, -1, -1], [1, 2, 3, 4, 5]]
    assert chain.linked().tolist() == [False] + [True] * 9


@pytest.mark.parametrize("space", [NETWORK, POINTS])
def test_only_a_space_that_tells_something_informs(space):
    smooth = RANDOM.multivariate_normal(np.zeros(24), np.exp(-4 * DISTANCES**2), 60).T
    found = [
        Kriging.chosen([space], torch.tensor(rows), torch.ones(24, 60, dtype=torch.bool)).informs
        for rows in (smooth, 1e-30 * smooth, RANDOM.normal(size=(24, 60)), np.ones((24, 60)))
    ]
    assert found == [True, True, False, False]


@pytest.mark.parametrize("space", [NETWORK, POINTS])
def test_the_basis_of_regions_is_orthonormal_and_local(space, monkeypatch):
    monkeypatch.setattr(graph_basis, "_LARGEST_REGION", 7)
    basis, variances = graph_basis.eigenbasis(Choice(space, Reach(4, 1), 0.5), torch.device("cpu"))
    vectors = basis.analyse(torch.eye(24))
    torch.testing.assert_close(vectors @ vectors.T, torch.eye(24))
    torch.testing.assert_close(basis.synthesise(torch.eye(24)), vectors.T)
    torch.testing.assert_close(basis.variances(variances[:, None])[0], torch.full((24,), 1.5))
    assert vectors.count_nonzero(0).max() <= 7 and (variances.diff() <= 0).all()
