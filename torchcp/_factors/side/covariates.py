"""Covariates from the pattern of the entries and from a graph, by recipes that serve new slices too."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from ..._problem.entries import Entries
from ..._training.context import normal
from ...data._graph import Graph
from ...optim._sampling.regression import gram_matrix

Recipe = dict[str, Any]

_DIRECTIONS, _ITERATIONS = 48, 4
_LINK_SIZE = 0.3  # of the other covariates'; most graphs say little, and a chain is slow to learn that
_NEGLIGIBLE = 1e-6  # of the largest squared singular value


def pattern_recipes(entries: Entries, pair: tuple[int, ...], random: torch.Generator) -> dict[int, Recipe]:
    """For two modes, the leading singular vectors of the matrix that counts their entries."""
    counts = {mode: entries.counts(mode) for mode in pair}
    times = functools.partial(_partner_sums, entries)
    short, long = sorted(pair, key=lambda mode: len(counts[mode]))
    shape = len(counts[short]), min(_DIRECTIONS, len(counts[short]))
    left = normal(shape, random, counts[short])
    for _ in range(_ITERATIONS):
        left = _orthonormal(times(short, long, times(long, short, left)), _NEGLIGIBLE**2)
    bases = {short: left, long: _orthonormal(times(long, short, left), _NEGLIGIBLE)}
    recipes = {}
    for mode, other in (pair, pair[::-1]):
        logarithms = counts[mode][counts[mode] > 0].log()
        recipes[mode] = {
            "partner": other,
            "basis": bases[other],
            "mean_log_count": float(logarithms.mean()),
        }
    return recipes


def pattern_covariates(recipe: Recipe, entries: Entries, mode: int) -> dict[str, Tensor]:
    """How many entries each slice has, and the direction in which its partners lie."""
    counts = entries.counts(mode)
    sums = _partner_sums(entries, mode, recipe["partner"], recipe["basis"].to(counts))
    size = (counts.clamp(min=1).log() - recipe["mean_log_count"]) / 2
    return {"count": size[:, None], "pattern": normalize(sums)}


def link_recipe(graph: Graph, rows: Tensor, known: Tensor) -> Recipe:
    """Node embeddings, to be averaged over neighbours: the rows of a fit that has not seen the graph."""
    linked = graph.weights[graph.weights > 0]
    signatures = (rows - rows[known].mean(0)).mul_(known[:, None])
    recipe: Recipe = {"signatures": signatures, "weight": float(linked.mean()) if len(linked) else 1.0}
    covariates = link_covariates({**recipe, "mean_degrees": 0.0}, graph)
    recipe["mean_degrees"] = covariates[:, -2:].mean(0)
    if (squares := covariates[:, :-2].square().sum(1)).any():
        signatures /= squares[squares > 0].mean().sqrt() / _LINK_SIZE
    return recipe


def link_covariates(recipe: Recipe, graph: Graph) -> Tensor:
    """The mean signature of each node's neighbours and of one more that is average, and its degree."""
    old = recipe["signatures"]
    signatures = torch.nn.functional.pad(old, (0, 0, 0, graph.size - len(old)))
    graph = graph.to(old.device)
    apart = graph.edges[:, 0] != graph.edges[:, 1]
    ends, weights = graph.edges[apart], (graph.weights[apart] / recipe["weight"]).to(old.dtype)
    nodes, order = ends.T.flatten().sort(stable=True)
    starts = torch.searchsorted(nodes, torch.arange(graph.size, device=old.device))
    told = torch.cat([signatures, signatures.any(1, keepdim=True), torch.ones_like(signatures[:, :1])], dim=1)
    neighbours, weights = ends.flip(1).T.flatten()[order], weights.repeat(2)[order]
    sums = embedding_bag(neighbours, told, starts, mode="sum", per_sample_weights=weights)
    degrees = _LINK_SIZE * torch.stack([sums[:, -1].sign(), sums[:, -1].log1p()], dim=1)
    return torch.cat([sums[:, :-2] / (sums[:, -2:-1] + 1), degrees - recipe["mean_degrees"]], dim=1)


def _partner_sums(entries: Entries, mode: int, partner: int, vectors: Tensor) -> Tensor:
    """For each slice of a mode, the sum over its entries of their rows of `vectors` in the partner's mode."""
    layout = entries.squares.layout(mode)
    partners = layout.others[:, partner - (partner > mode)].contiguous()
    counted = None if layout.weights is None else (layout.weights > 0).to(vectors.dtype)
    if not vectors.is_cuda:
        starts = layout.starts[:-1].int()
        return entries.shards.sum(
            embedding_bag(partners, vectors, starts, mode="sum", per_sample_weights=counted)
        )
    # There one thread would sum a whole bag. The sums are the gradient at rows of 0, for values of -1.
    targets = torch.full_like(layout.values, -1)
    pairs = dataclasses.replace(layout, mode=0, others=partners[:, None], values=targets, weights=counted)
    zeros = vectors.new_zeros(layout.rows, vectors.shape[1])
    return entries.shards.sum(entries.kernels.row_gradients([zeros, vectors], pairs)[1])


def _orthonormal(vectors: Tensor, negligible: float) -> Tensor:
    """The nearest orthonormal columns, without the directions that hold only rounding errors."""
    squares, basis = torch.linalg.eigh(gram_matrix(vectors))
    scales = squares.rsqrt().where(squares > negligible * squares[-1], 0)
    return vectors @ (basis * scales @ basis.T).to(vectors)
