"""The weighted sum of squares of an array that is mostly known, by matrix products."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.memory import large_empty
from .._base.precision import wide
from .._base.samples import without_autocast
from .._base.shards import Shards
from .._kernels import dense
from .._kernels.dispatch import traced
from .._kernels.layout import row_blocks
from .._kernels.reference import weighted_cost
from ..data._dense import DenseObservations
from ..data._observations import Observations
from ._squares import Squares, cross_gram, listed_work

Parabola = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_LEAST_ENTRIES = 1 << 17  # with fewer, a sweep is mostly Python in either form
_USUAL_RANK = 8
_PARTIAL_WORK = 200  # for each number of a partial result, which is written to memory and read twice
_MOST_ROUNDING = 1e-5  # of the sum, as far as its expanded form may be off


def dense_work(shape: Sequence[int], rank: int, *, weighted: bool) -> float:
    """The multiply-adds of a sweep by matrix products. Gaps or weights need a product for each pair too."""
    columns = rank + weighted * rank * (rank + 1) / 2
    return columns * (2 * math.prod(shape) + _PARTIAL_WORK * sum(dense.side_sizes(shape)))


class DenseSquares(Squares):
    """Entries that are also held as arrays. At each rank, the form that takes less work serves.

    Args:
        cells: The values, with zeros in the gaps.
        cell_weights: The weights, with zeros in the gaps; None if all are 1.
    """

    def __init__(self, data: Observations, cells: Tensor, cell_weights: Tensor | None) -> None:
        self._data = data
        self.cells, self.cell_weights = cells, cell_weights
        self.values, self.weights, self.shape = data.values, data.weights, data.shape
        self.shards, self.background, self.masks = Shards(False, cells.device), 0.0, [None] * cells.ndim
        self._layouts = {}
        self._weighted_cells = cells if cell_weights is None or data.weights is None else cells * cell_weights
        self._sums = _Sums(self._weighted_cells, cell_weights)

    @classmethod
    def of(cls, data: Observations) -> "DenseSquares | None":
        """None if products would not pay at a usual rank, or if a cell is listed twice."""
        shape, count = data.shape, len(data)
        weighted = count < math.prod(shape) or data.weights is not None
        pays = dense_work(shape, _USUAL_RANK, weighted=weighted) < listed_work(shape, count, _USUAL_RANK)
        if count < _LEAST_ENTRIES or not pays or data.values.dtype not in (torch.float32, torch.float64):
            return None
        if isinstance(data, DenseObservations):
            if data.known is None:
                return cls(data, data.array, None)
            cells, mask = (large_empty(shape, data.array.dtype, data.array.device) for _ in range(2))
            return cls(data, torch.nan_to_num(data.array, out=cells), mask.copy_(data.known))
        array = data.to_dense()
        known = ~array.isnan()
        if known.count_nonzero() < count:
            return None
        weights = known.to(array.dtype) if weighted else None
        if weights is not None and data.weights is not None:
            weights.index_put_(data.indices.unbind(1), data.weights)
        return cls(data, array.nan_to_num_(), weights)

    @property
    def indices(self) -> Tensor:  # type: ignore[override]
        return self._data.indices

    def multiplies(self, rank: int) -> bool:
        return self._dense_work(rank) < super().work(rank) and _keeps_digits(self.cells)

    def work(self, rank: int) -> float:
        return self._dense_work(rank) if self.multiplies(rank) else super().work(rank)

    def counts(self, mode: int) -> Tensor:
        size = self.shape[mode]
        if self.cell_weights is None:
            return self.cells.new_full((size,), len(self.values) // size, dtype=torch.int64)
        known = self.cell_weights if self.weights is None else self.cell_weights.sign()
        slices = known.view(math.prod(self.shape[:mode]), size, -1)
        return wide(slices.sum(2) if slices.shape[2] > 1 else slices.sum(0).T).sum(0).long()

    def release(self) -> None:
        super().release()
        self._sums = _Sums(self._weighted_cells, self.cell_weights)

    def predict(self, factors: Sequence[Tensor]) -> Tensor:
        if not isinstance(self._data, DenseObservations) or not _keeps_digits(self.cells):
            return super().predict(factors)
        with without_autocast(self.cells.device):
            return self._data.at_entries(dense.full_array(factors))

    def __call__(self, factors: Sequence[Tensor]) -> Tensor:
        if not self.multiplies(factors[0].shape[1]):
            return super().__call__(factors)
        with without_autocast(self.cells.device):
            if traced(*factors):
                return weighted_cost(dense.full_array(factors), self.cells, self.cell_weights, 0.0)
            if torch.is_grad_enabled() and any(factor.requires_grad for factor in factors):
                return _Cost.apply(self, *factors)
            return self._value([factor.detach() for factor in factors])

    def systems(self, factors: Sequence[Tensor], mode: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        if self.multiplies(factors[0].shape[1]):
            return self.product_systems(factors, mode, None)
        return super().systems(factors, mode)

    def product_systems(
        self, factors: Sequence[Tensor], mode: int, parabola: Parabola | None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The rows' equations by matrix products, for the squares or for a loss that a parabola bounds."""
        sums = self._sums
        with without_autocast(self.cells.device):
            if parabola is not None:
                weights, centres = parabola(dense.full_array(factors), self.cells)
                weights = weights if self.cell_weights is None else weights.mul_(self.cell_weights)
                sums = _Sums(weights * centres, weights)
            return sums.row_systems(factors, mode)

    def _dense_work(self, rank: int) -> float:
        return dense_work(self.shape, rank, weighted=self.cell_weights is not None)

    def _value(self, factors: Sequence[Tensor]) -> Tensor:
        """From the products that a sweep has left, unless those cancel so far that residuals are needed."""
        gram = self._sums.gram(factors)
        twice = self.energy - 2 * self._sums.values.total(factors).sum() + gram.sum()
        # Rounding errors cancel among the elements of a partial result, but less in sums of weights.
        cancelled = len(self.values) ** 0.25 if self.cell_weights is None else 4
        rounding = torch.finfo(self.cells.dtype).eps * (self.energy + gram.trace()) / cancelled
        if rounding < _MOST_ROUNDING * twice:
            return twice / 2
        return dense.least_squares(factors, self.cells, self.cell_weights, False)[0]


class _Sums:
    """The sums over all cells that a weighted least-squares fit needs."""

    def __init__(self, weighted_values: Tensor, weights: Tensor | None) -> None:
        self.values = dense.Contractions(weighted_values)
        self._weights = None if weights is None else dense.Contractions(weights)

    def gram(self, factors: Sequence[Tensor]) -> Tensor:
        """The weighted inner products of the components, in float64."""
        if self._weights is None:
            widened = [wide(factor) for factor in factors]
            return cross_gram(widened, widened)
        pairs = self._weights.total([dense.pair_products(factor) for factor in factors])
        return pairs[dense.pair_places(factors[0].shape[1], pairs.device)]

    def row_systems(self, factors: Sequence[Tensor], mode: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """As the primitive of that name."""
        own, targets = factors[mode], self.values.along(factors, mode)
        if self._weights is None:
            widened = [wide(factor) for factor in factors]
            shared = cross_gram(widened, widened, mode)
        else:
            pairs = self._weights.along([dense.pair_products(factor) for factor in factors], mode)
            places = dense.pair_places(own.shape[1], own.device)

        def block(rows: slice) -> tuple[slice, Tensor, Tensor]:
            current = wide(own[rows])
            grams = shared.expand(len(current), -1, -1) if self._weights is None else pairs[rows][:, places]
            gradient = (grams * current[:, None]).sum(2) - targets[rows]
            return rows, own.new_empty(grams.shape).copy_(grams), gradient.to(own.dtype).contiguous()

        return map(block, row_blocks(len(own), own.shape[1], own))


class _Cost(torch.autograd.Function):
    """The value and the gradient from one pass over the residuals, whose digits a line search needs."""

    @staticmethod
    def forward(context: Any, squares: DenseSquares, *factors: Tensor) -> Tensor:
        context.squares = squares
        value, context.gradients = dense.least_squares(factors, squares.cells, squares.cell_weights, True)
        context.save_for_backward(*factors)
        return value

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        gradients, squares = context.gradients, context.squares
        if torch.is_grad_enabled():  # for a second derivative
            _, gradients = dense.least_squares(
                context.saved_tensors, squares.cells, squares.cell_weights, True
            )
        return None, *(each * scale.to(each.dtype) for each in gradients)


def _keeps_digits(like: Tensor) -> bool:
    """Whether matrix products are exact to the dtype, as they are not once the user allows TF32."""
    if like.dtype == torch.float64:
        return True
    if like.is_cuda:
        return torch.backends.cuda.matmul.fp32_precision != "tf32"
    return not like.is_cpu or getattr(torch.backends.mkldnn, "matmul").fp32_precision != "bf16"  # noqa: B009
