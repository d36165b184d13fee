"""The test problems of the three papers. All are made on the CPU, from the known entries alone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor

from .._base.arguments import (
    as_indices,
    check_count,
    check_flag,
    check_mode,
    check_number,
    check_range,
    check_shape,
)
from .._base.memory import check_memory
from .._kernels import reference
from ._graph import Graph
from ._observations import Observations
from ._sampling import along_fibers, covering_cells, share_of

_CPU = torch.device("cpu")
_CHUNK = 1 << 15  # entries whose rows fit in the cache
_OUTLIER_SHAPE = 50  # of the gamma distribution


@dataclass(frozen=True, eq=False)
class Problem:
    """Noisy, incomplete data and the factors it was made from.

    Attributes:
        data: The known entries. They are not shuffled.
        factors: The true factor matrix of each mode, shape (I_n, R).
        graphs: The graph of each mode that has one.

    Examples:
        >>> [tuple(factor.shape) for factor in random_problem((6, 5, 4), 2, missing=0.2).factors]
        [(6, 2), (5, 2), (4, 2)]
    """

    data: Observations
    factors: tuple[Tensor, ...] = field(repr=False)
    graphs: dict[int, Graph] = field(default_factory=dict)

    def truth(self, indices: ArrayLike) -> Tensor:
        """The noise-free values at any coordinates, known or missing: shape (..., N) to (...).

        Examples:
            >>> random_problem((6, 5, 4), 2, missing=0.5).truth([[0, 0, 0], [5, 4, 3]]).shape
            torch.Size([2])
        """
        indices = as_indices(indices, len(self.factors))
        rows = indices.reshape(-1, len(self.factors))
        check_range(rows, self.data.shape)
        factors = [factor.to(indices.device) for factor in self.factors]
        return reference.predict(factors, rows).reshape(indices.shape[:-1])


def random_problem(
    shape: Sequence[int],
    rank: int,
    *,
    missing: float,
    noise: float = 0.1,
    fibers: int | None = None,
    nonnegative: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """A low-rank tensor with Gaussian noise and missing entries (CP-WOPT, sections 5.3, 5.4 and B).

    The factors are standard normal, with columns scaled to unit length. Time and memory follow the
    number of known entries, and every slice keeps at least one of them.

    Args:
        shape: The size of each mode.
        rank: The number of components.
        missing: The share of entries that are missing; their number is rounded down.
        noise: The norm of the noise over that of the noise-free values, both on the known entries.
        fibers: If given, that share of whole fibers along this mode is missing instead.
        nonnegative: Take the factors' absolute values. Noise can still make an entry negative.
        seed: The seed of all random draws.
        dtype: `torch.float32` or `torch.float64`.

    Examples:
        >>> len(random_problem((50, 40, 30), 5, missing=0.9).data)
        6000
    """
    shape, noise, random = check_shape(shape), check_number(noise, "noise"), _generator(seed)
    factors = _factors(
        shape, rank, random, dtype, nonnegative=check_flag(nonnegative, "nonnegative"), unit=True
    )
    cells = _known_cells(shape, missing, random, fibers)
    return Problem(_observe(factors, cells, random, noise), factors)


def outlier_problem(
    shape: Sequence[int] = (50, 50, 50),
    rank: int = 5,
    *,
    share: float,
    size: float,
    noise: float = 0.1,
    missing: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """A non-negative low-rank tensor with Gaussian noise and large positive outliers (CPAL1, section 3).

    The factors are absolute values of standard normal draws. Before scaling, the outliers follow a gamma
    distribution of shape 50. The other arguments are those of `random_problem`.

    Args:
        share: The share of the known entries that get an outlier; the paper's eta.
        size: The norm of the outliers over that of the known noise-free values; the paper's gamma.

    Examples:
        >>> problem = outlier_problem((10, 10, 10), 2, share=0.2, size=2.0, noise=0.0)
        >>> int((problem.data.values - problem.truth(problem.data.indices) > 0.1).sum())
        200
    """
    shape, noise, random = check_shape(shape), check_number(noise, "noise"), _generator(seed)
    share, size = _check_share(share, "share"), check_number(size, "size")
    factors = _factors(shape, rank, random, dtype, nonnegative=True, unit=False)
    cells = _known_cells(shape, missing, random)
    return Problem(_observe(factors, cells, random, noise, share, size), factors)


def coupled_problem(
    shape: Sequence[int] = (35, 35, 30),
    rank: int = 4,
    *,
    snr: float = 10.0,
    missing: float = 0.0,
    missing_links: float = 0.0,
    cold: int = 0,
    graph_modes: Iterable[int] | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """A noisy non-negative tensor and graphs that share its factors (CGTF, section 4.1).

    The factors `A_n` are absolute values of standard normal draws. The graph of mode `n` is the dense,
    noise-free `A_n diag(d_n) A_n^T`, diagonal included, with `d_n` uniform between 0.5 and 1.5. Both depend
    on shape, rank and seed alone, so a second call with `missing_links=0` reveals the missing links.
    The other arguments are those of `random_problem`.

    Args:
        snr: The signal-to-noise ratio of the known entries in decibels; `math.inf` for no noise.
        missing: The share of entries that are missing outside the cold slabs.
        missing_links: The share of each graph's pairs of distinct nodes that are unknown.
        cold: This many slabs at the start of mode 0 have no known entry.
        graph_modes: The modes that get a graph; all by default.

    Examples:
        >>> problem = coupled_problem(cold=3, graph_modes=[0])
        >>> int(problem.data.indices[:, 0].min()), problem.graphs[0].size
        (3, 35)
    """
    shape, random = check_shape(shape), _generator(seed)
    missing_links = _check_share(missing_links, "missing_links")
    if not snr > -math.inf:
        raise ValueError(f"snr must be a number of decibels, or math.inf for no noise, got {snr}")
    if check_count(cold, "cold", 0) >= shape[0]:
        raise ValueError(f"cold must be below {shape[0]}, the size of mode 0, got {cold}")
    modes = range(len(shape)) if graph_modes is None else graph_modes
    modes = sorted({check_mode(mode, len(shape), "each of graph_modes") for mode in modes})

    factors = _factors(shape, rank, random, dtype, nonnegative=True, unit=False)
    scales = torch.from_numpy(random.uniform(0.5, 1.5, (len(shape), rank))).to(dtype)
    cells = _known_cells((shape[0] - cold, *shape[1:]), missing, random)
    cells[:, 0] += cold
    data = _observe(factors, cells, random, 10 ** (-snr / 20))
    graphs = {mode: _graph(factors[mode], scales[mode], missing_links, random) for mode in modes}
    return Problem(data, factors, graphs)


def _generator(seed: int) -> Generator:
    # A stream apart from default_rng(seed): a fit given the same seed must not draw the true factors.
    return np.random.default_rng([check_count(seed, "seed", 0), *b"synthetic"])


def _check_share(value: float, name: str) -> float:
    share = check_number(value, name)
    if share > 1:
        raise ValueError(f"{name} must be a share between 0 and 1, such as 0.9 for 90%, got {value}")
    return share


def _factors(
    shape: Sequence[int], rank: int, random: Generator, dtype: torch.dtype, *, nonnegative: bool, unit: bool
) -> tuple[Tensor, ...]:
    rank = check_count(rank, "rank")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
    factors = [torch.from_numpy(random.standard_normal((size, rank))) for size in shape]
    if nonnegative:
        factors = [factor.abs() for factor in factors]
    if unit:
        factors = [factor / factor.norm(dim=0) for factor in factors]
    return tuple(factor.to(dtype) for factor in factors)


def _known_cells(
    shape: Sequence[int], missing: float, random: Generator, fibers: int | None = None
) -> Tensor:
    along = None if fibers is None else check_mode(fibers, len(shape), "fibers")
    grid = [size for mode, size in enumerate(shape) if mode != along]
    total = math.prod(grid)
    if total >= 2**63:
        raise ValueError(
            f"a tensor of shape {tuple(shape)} has too many cells to draw from; stay below 2**63"
        )
    count = total - share_of(total, _check_share(missing, "missing"))
    if count < max(grid):
        raise ValueError(
            f"missing={missing} leaves {count} {'entries' if along is None else 'fibers'}, but it takes "
            f"{max(grid)} to keep one in every slice; lower it"
        )
    entries = count if along is None else count * shape[along]
    check_memory((entries, len(shape)), 8, _CPU, "raise missing or choose a smaller shape")
    cells = covering_cells(grid, count, random)
    return torch.from_numpy(cells if along is None else along_fibers(cells, along, shape[along]))


def _observe(
    factors: Sequence[Tensor],
    cells: Tensor,
    random: Generator,
    noise: float,
    outlier_share: float = 0.0,
    outlier_size: float = 0.0,
) -> Observations:
    """The model's values at the cells, plus noise and outliers whose norms are relative to theirs."""
    # NumPy mixes float32 and float64 in small buffers, where PyTorch would copy whole operands.
    values = np.concatenate([reference.predict(factors, chunk).numpy() for chunk in cells.split(_CHUNK)])
    signal = math.sqrt(np.einsum("i,i", values, values, dtype=np.float64))

    def scaled(draws: np.ndarray, size: float) -> np.ndarray:
        draws *= size * signal / np.linalg.norm(draws)
        return draws

    values += scaled(random.standard_normal(len(values)), noise)
    if count := share_of(len(values), outlier_share):
        hit = random.choice(len(values), count, replace=False)
        values[hit] += scaled(random.standard_gamma(_OUTLIER_SHAPE, count), outlier_size)
    return Observations(cells, values, [len(factor) for factor in factors], duplicates="keep")


def _graph(factor: Tensor, scales: Tensor, missing: float, random: Generator) -> Graph:
    size = len(factor)
    check_memory((size, size), 8, _CPU, "leave the mode out of graph_modes")
    pairs = torch.triu_indices(size, size, offset=1, device=_CPU).T
    known = torch.from_numpy(random.permutation(len(pairs))[share_of(len(pairs), missing) :])
    edges = torch.cat([pairs[known], torch.arange(size, device=_CPU)[:, None].expand(size, 2)])
    return Graph.from_edges(
        edges, size, reference.predict([factor * scales, factor], edges), absent="missing"
    )
