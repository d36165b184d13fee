"""The papers' starts: random factors, n-mode singular vectors, and symmetric NMF of the graphs."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from .._base.matching import best_assignment, congruence
from .._base.precision import widest
from .._base.shards import Shards
from .._problem.problem import Problem
from .._training.context import normal
from .._training.hashes import coordinate_hash
from ..data._dense import DenseObservations
from ..data._observations import Observations, fiber_keys
from ..models._cp import CP
from ..models._decomposition import Decomposition
from ..models._parts import bias_parameters, is_bounded
from ..optim._admm import fit_graph_weights
from ..optim._lbfgs import LBFGS
from .counts import draw_rates
from .minimisation import polish
from .scales import Scales, data_size, sweepable

_DENSE_GRAM = 256  # rows up to which a Gram matrix is formed and decomposed whole
_SNMF_ITERATIONS = 200


def random_start(problem: Problem, random: torch.Generator) -> None:
    """Gaussian factors, or their magnitudes, on the scale of the data."""
    if problem.traits.absent_counts:
        draw_rates(problem, random)
        start_graph_weights(problem)
    else:
        _begin(problem, _drawn(problem, random))


def singular_vector_start(problem: Problem, random: torch.Generator) -> None:
    """For each mode, the leading left singular vectors of the unfolding with zeros in its gaps."""
    factors, data = _drawn(problem, random), sweepable(problem).data
    for mode in Scales(problem).modes:
        factor = factors[mode]
        vectors = leading_vectors(data, mode, factor.shape[1], random, problem.entries.shards).to(factor)
        vectors = vectors.abs() if is_bounded(problem.model, mode) else vectors
        # Columns beyond the unfolding's rank stay random.
        factor[:, : vectors.shape[1]] = vectors * factor.norm(dim=0).mean()
    _begin(problem, factors)


def leading_vectors(
    data: Observations, mode: int, count: int, random: torch.Generator, shards: Shards | None = None
) -> Tensor:
    """Up to `count` left singular vectors of an unfolding with zeros in its gaps."""
    shards, size = shards or Shards(False, data.values.device), data.shape[mode]
    unfolding = _unfolding(data, mode, shards)
    if unfolding is None:
        return torch.empty(size, 0, device="cpu")

    def summed(array: np.ndarray) -> np.ndarray:
        return shards.sum(torch.from_numpy(array)).numpy()

    if size <= max(_DENSE_GRAM, 2 * count + 1):
        whole = unfolding @ unfolding.T
        squares, vectors = np.linalg.eigh(summed(whole if isinstance(whole, np.ndarray) else whole.toarray()))
    else:
        gram = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: summed(unfolding @ (unfolding.T @ x)), dtype=float
        )
        guess = torch.randn(size, generator=random, dtype=torch.float64, device="cpu").numpy()
        squares, vectors = scipy.sparse.linalg.eigsh(gram, count, v0=guess, tol=1e-8)
    order = np.argsort(-squares)[:count]
    vectors = vectors[:, order[squares[order] > 1e-12 * squares.max()]]
    return torch.from_numpy(vectors * np.where((vectors**3).sum(0) < 0, -1, 1))


def _unfolding(data: Observations, mode: int, shards: Shards) -> Any:
    """Scaled to at most 1, or None if it is zero. Listed entries give a column for each known fiber only."""
    size, values = data.shape[mode], data.values.cpu()
    if data.weights is not None:
        values = values * (data.weights > 0).cpu()
    largest = shards.largest(float(values.abs().max()) if len(values) else 0.0)
    if not largest:
        return None
    if isinstance(data, DenseObservations) and not shards.active:
        cells = data.array.cpu().movedim(mode, 0).reshape(size, -1)
        return cells.to(torch.float64, copy=True).nan_to_num_().div_(largest).numpy()
    indices, values = data.indices.cpu().long(), values.double()
    others = [other for other in range(len(data.shape)) if other != mode]
    if shards.active:  # with each fiber whole on one rank, the Gram matrix is the sum of the ranks' own
        indices, values = shards.exchange(
            coordinate_hash(indices[:, others], 0) % shards.processes, indices, values
        )
    own = copy.copy(data)
    own.indices = indices
    fibers, columns = np.unique(fiber_keys(own, mode).numpy(), return_inverse=True)
    places = (indices[:, mode].numpy(), columns)
    return scipy.sparse.csr_array((values.numpy() / largest, places), (size, len(fibers)))


def snmf_start(problem: Problem, random: torch.Generator) -> None:
    """Factorise each graph by itself, as the CGTF paper does, and match the components across modes.

    The factor of one graph is held while the tensor finds the other modes. The columns of each further
    graph are then assigned to those that they resemble.
    """
    if not problem.graphs:
        raise ValueError('init="snmf" factorises graphs, and there are none; use init="auto"')
    model, tensor = problem.model, sweepable(problem)
    random_start(problem, random)
    held: list[Tensor] = []
    try:
        for mode in problem.graphs:
            if not (factor := model.factors[mode]).requires_grad:
                continue
            found = _symmetric_factor(problem, mode, random)
            if held:
                found = found[:, best_assignment(congruence([factor], [found]))[1]]
            found *= (factor.norm(dim=0) / found.norm(dim=0)).nan_to_num(0, 0)
            # The paper's exact zeros would be hard to leave, and nodes without links have only those.
            factor.copy_(found + 0.01 * factor)
            held.append(factor.requires_grad_(False))
            polish(tensor, 10)
    finally:
        for factor in held:
            factor.requires_grad_(True)
    start_graph_weights(problem)


def start_graph_weights(problem: Problem) -> None:
    """The best d_n for the factors as they are."""
    for mode in problem.graphs:
        if (weights := problem.graph_weights(mode)).requires_grad:
            weights.zero_()
            fit_graph_weights(problem, mode, problem.model.factors[mode])


def draw_scores(problem: Problem, random: torch.Generator) -> None:
    """Factors as a new `CP` has them. Scores have no units to adapt to."""
    model = problem.core
    for mode, factor in enumerate(model.factors):
        drawn = normal(factor.shape, random, factor)
        drawn *= (0.01 / model.rank) ** (0.5 / len(model.shape))
        if factor.requires_grad:
            factor.copy_(drawn.abs() if is_bounded(model, mode) else drawn)
    for bias in bias_parameters(model):
        if bias.requires_grad:
            bias.zero_()


def mean_rows(model: CP | Decomposition, mode: int, empty: Tensor) -> None:
    """Give the slices of which nothing is known the mean of the others' rows."""
    factor = model.factors[mode]
    if factor.requires_grad and empty.any() and not empty.all():
        factor[empty] = factor[~empty].mean(0)


def _symmetric_factor(problem: Problem, mode: int, random: torch.Generator) -> Tensor:
    """A non-negative H for which H H' is near the graph."""
    squares, like = problem.graph_squares(mode), problem.model.factors[mode]
    mean = float(squares.values.sum(dtype=widest(squares.values))) / (
        float(squares.known_share.sum()) * len(like) or 1.0
    )
    factor = torch.rand(like.shape, generator=random, dtype=torch.float32, device="cpu").to(like)
    factor = factor.mul_(2 * math.sqrt(mean / like.shape[1])).requires_grad_()
    solver = LBFGS([{"params": [factor], "nonnegative": True}], tol=1e-5)

    def closure() -> Tensor:
        solver.zero_grad()
        value = squares([factor, factor])
        value.backward()
        return value

    while solver.reason is None and solver.iterations < _SNMF_ITERATIONS:
        solver.step(closure)
    return factor.detach()


def _drawn(problem: Problem, random: torch.Generator) -> list[Tensor]:
    model, tensor = problem.model, sweepable(problem)
    size = tensor.entries.size if tensor.traits.robust else data_size(tensor)
    return Scales(problem).draw(
        model, size / (model.rank if model.nonnegative is True else math.sqrt(model.rank)), random
    )


def _begin(problem: Problem, factors: Iterable[Tensor]) -> None:
    model = problem.model
    for parameter, value in zip(model.factors, factors):
        if parameter.requires_grad:
            parameter.copy_(value)
    for bias in bias_parameters(model):
        if bias.requires_grad:
            bias.zero_()
    if model.offset is not None and model.offset.requires_grad:
        model.offset.fill_(sweepable(problem).entries.average())
    start_graph_weights(problem)
