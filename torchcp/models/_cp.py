"""The CP model."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from .. import functional
from .._base.arguments import as_floats, as_indices, check_count, check_flag, check_range, check_shape
from .._base.deferred import require
from .._base.memory import check_memory
from .._base.modules import without_gradients
from .._base.records import Record
from .._kernels.bounds import checked
from .._kernels.dispatch import traced
from ..data._labels import Labels
from ..losses._squared import WeightedLSLoss
from ._constraints import Nonnegative, checked_nonnegative
from ._parts import bias_parameters, clip_to_bounds, floating, is_bounded, kernel_factors, zeroed
from ._plain import Factorised, asked, check_formula, own_forward


class Refinement(Protocol):
    """What a completion adds to its model's values, for as long as the parameters stay as they were."""

    def suits(self, model: "CP") -> bool: ...

    def __call__(self, indices: Tensor, values: Tensor) -> Tensor: ...


class Bars(Protocol):
    """The ends of a completion's intervals, under the same condition."""

    def suits(self, model: "CP") -> bool: ...

    def __call__(self, model: "CP", cells: Tensor, level: float) -> Tensor: ...


class CP(Factorised):
    """A sum of `rank` outer products: x[i, j, k] = sum_r A[i, r] B[j, r] C[k, r], for any order.

    Args:
        shape: The size of each mode.
        rank: The number of components.
        bias: Add a global offset and a bias for each index of each mode.
        nonnegative: Keep the factors at or above zero: all of them, or those of a list of modes, by number
            or by their name in the data. The package's solvers see to that; after a step of any other
            optimizer, call `project_`.
        sparse: Modes whose factors and biases get sparse gradients from `forward`. With True all
            parameters do, so that `SparseAdam` can take them all.

    Attributes:
        factors: One (I_n, R) matrix for each mode. All scale lives here.
        biases, offset: One (I_n,) vector for each mode, and a scalar; None without `bias`.
        labels: The labels of the data that the model was fitted to, or None.
        fit_settings: The penalties and loss that `fit` used, as plain JSON data for `fold_in`; or None.

    Examples:
        >>> model = CP((50, 40, 30), rank=5)
        >>> model(torch.tensor([[0, 1, 2], [49, 39, 29]])).shape
        torch.Size([2])
    """

    graph_modes: tuple[int, ...] = ()
    _expanding = False  # whether `to_dense` is asking `forward`
    _blend: Refinement | None = None
    error_bars: Bars | None = None
    _slice_priors: Sequence[Any] | None = None

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        bias: bool = False,
        nonnegative: Nonnegative = False,
        sparse: bool | Sequence[int] = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.rank = check_shape(shape), check_count(rank, "rank")
        self.bias = check_flag(bias, "bias")
        self.nonnegative = checked_nonnegative(nonnegative, len(self.shape), final=False)
        modes = range(len(self.shape) if sparse else 0) if isinstance(sparse, bool) else sparse
        self.sparse = functional.sparse_modes(modes, len(self.shape))
        self.labels: Labels | None = None
        self.fit_settings: Record | None = None
        like = floating(device, dtype)
        check_memory((sum(self.shape), self.rank), like.itemsize, like.device, "lower the rank")
        self.factors = nn.ParameterList(like.new_empty(size, self.rank) for size in self.shape)
        self.biases = nn.ParameterList(like.new_empty(size) for size in self.shape) if bias else None
        self.offset = nn.Parameter(like.new_empty(())) if bias else None
        self._draw_factors()
        CP._reset_others(self)

    @classmethod
    def from_factors(cls, factors: Iterable[Any]) -> Self:
        """A model that holds copies of the given (I_n, R) matrices."""
        matrices = functional.checked_matrices(as_floats(factor, "each factor") for factor in factors)
        if not all(matrix.isfinite().all() for matrix in matrices):
            raise ValueError("factors must be finite; replace their NaN and infinite elements")
        first = matrices[0]
        model = cls([len(matrix) for matrix in matrices], first.shape[1], device="meta", dtype=first.dtype)
        for factor, matrix in zip(zeroed(model, first.device).factors, matrices):
            factor.detach().copy_(matrix)
        model._reset_others()
        return model

    def reset_parameters(self) -> None:
        """Draw factors from torch's generator, so that entries are about 0.1 in size, and zero the biases."""
        self._draw_factors()
        self._reset_others()

    def forward(self, indices: Any) -> Tensor:
        """The entries at zero-based coordinates: (..., N) -> (...)."""
        values = functional.predict(self.factors, indices, sparse=self.sparse)
        if self.biases is None or self.offset is None:
            return values
        flat = as_indices(indices, len(self.shape)).to(values.device).reshape(-1, len(self.shape))
        biases: list[Tensor] = list(self.biases)
        offset: Tensor = self.offset
        if traced(flat, offset):  # an eager `predict` has already raised on a bad index
            flat = checked(flat, biases)
        else:
            offset = self.step_offset()
        shift = sum(functional.lookups(biases, flat, self.sparse), offset)
        return (values + shift.reshape(values.shape)).to(values.dtype)

    def step_offset(self) -> Tensor:
        """The offset, with a sparse gradient if all others are."""
        assert self.offset is not None
        if len(self.sparse) < len(self.shape):
            return self.offset
        return self.offset.gather(0, self.offset.new_zeros((), dtype=torch.int64), sparse_grad=True)

    def components(self, indices: Any) -> Tensor:
        """Each component's part of the entries, without biases: (..., N) -> (..., R)."""
        return functional.components(self.factors, indices, sparse=self.sparse)

    @without_gradients
    def predict(self, indices: Any) -> Tensor:
        """Like calling the model, without gradients, and with -1 for an id that it has never seen.

        Such an entry gets the offset plus the biases of its other indices. The model of a completion
        also adds all else that the completion knew, until its parameters are changed.
        """
        indices = as_indices(indices, len(self.shape)).to(self.factors[0].device)
        if cause := own_forward(self):
            require(
                (indices != -1).all(),
                f"index -1 is an id never seen, which a model with {cause} cannot predict",
            )
            return asked(self, indices.reshape(-1, len(self.shape))).view(indices.shape[:-1])
        values = self._with_unseen(indices)
        blend = self.refinement
        if blend is None:
            return values
        return blend(indices.reshape(-1, len(self.shape)), values.flatten()).view(values.shape)

    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """For the model of a completion, also once loaded: bounds that hold a share `level` of values."""
        if self.error_bars is None or not self.error_bars.suits(self):
            raise ValueError(
                "only the model of a completion has intervals, if it had entries to hold out and its "
                "parameters have not changed; for another model, see torchcp.diagnostics.Intervals"
            )
        indices = as_indices(indices, len(self.shape))
        low, high = self.error_bars(self, indices.reshape(-1, len(self.shape)), level).view(
            2, *indices.shape[:-1]
        )
        return low, high

    @property
    def refinement(self) -> Refinement | None:
        """What a completion adds to the model's values, unless the parameters have changed since."""
        return self._blend if self._blend is not None and self._blend.suits(self) else None

    @refinement.setter
    def refinement(self, blend: Refinement | None) -> None:
        self._blend = blend

    @property
    def slice_priors(self) -> Sequence[Any] | None:
        """For each mode, what the fit learned from side information, which `fold_in` uses."""
        return self._slice_priors

    @slice_priors.setter
    def slice_priors(self, priors: Sequence[Any] | None) -> None:
        self._slice_priors = priors

    def labelled_sizes(self) -> list[int]:
        return list(self.shape)

    def _with_unseen(self, indices: Tensor) -> Tensor:
        unseen = indices == -1
        if not unseen.any():
            if indices.is_cuda and not traced(indices):  # this has waited anyway, so it can name a bad entry
                check_range(indices.reshape(-1, len(self.shape)), self.shape)
            return self(indices)
        if self.biases is None or self.offset is None:
            raise ValueError("index -1 is an id never seen, which only a model with bias=True can predict")
        indices = indices.masked_fill(unseen, 0)
        check_range(indices.reshape(-1, len(self.shape)), self.shape)
        known = torch.stack([bias[indices[..., mode]] for mode, bias in enumerate(self.biases)], dim=-1)
        return torch.where(unseen.any(-1), self.offset + known.masked_fill(unseen, 0).sum(-1), self(indices))

    def to_dense(self) -> Tensor:
        """The full tensor, differentiable. A size that cannot fit in memory is refused."""
        if own_forward(self) is None or type(self).to_dense is not CP.to_dense:
            return functional.to_dense(kernel_factors(self))
        if self._expanding:
            raise RuntimeError("to_dense asks forward; inside forward, use functional.to_dense(self.factors)")
        device, self._expanding = self.factors[0].device, True
        try:
            check_memory((*self.shape, len(self.shape) + self.rank), 8, device, "predict entries by index")
            cells = torch.cartesian_prod(*(torch.arange(size, device=device) for size in self.shape))
            return self(cells).reshape(self.shape)
        finally:
            self._expanding = False

    def project_(self) -> Self:
        """Clip the parameters that must not be negative. Call it after each step of a PyTorch optimizer."""
        clip_to_bounds(self)
        return self

    def default_loss(self) -> nn.Module:
        """The loss that `Objective` and `fit` use when they are given none."""
        return WeightedLSLoss()

    def describe(self) -> Record:
        """The model's kind and constructor arguments as plain data, for `from_description`."""
        nonnegative = list(self.nonnegative) if isinstance(self.nonnegative, tuple) else self.nonnegative
        options = {"bias": self.bias, "nonnegative": nonnegative, "sparse": list(self.sparse)}
        return {"kind": "CP", "shape": list(self.shape), "rank": self.rank, **options}

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.describe().items() if value and name != "kind"}
        return ", ".join(f"{name}={value}" for name, value in shown.items())

    @torch.no_grad()
    def _draw_factors(self) -> None:
        if self.factors[0].is_meta:  # drawing there would import the compiler, which takes a second
            return
        for mode, factor in enumerate(self.factors):
            factor.normal_(std=(0.01 / self.rank) ** (0.5 / len(self.shape)))
            if is_bounded(self, mode):
                factor.abs_()

    def _reset_others(self) -> None:
        """Give all parameters but the factors their neutral values."""
        for bias in bias_parameters(self):
            nn.init.zeros_(bias)


def blank_like(model: CP, shape: Sequence[int], rank: int, dtype: torch.dtype | None = None) -> CP:
    """A `CP` of zeros with the model's biases, bounds and device, and by default its dtype."""
    like = model.factors[0]
    blank = CP(
        shape, rank, bias=model.bias, nonnegative=model.nonnegative, device="meta", dtype=dtype or like.dtype
    )
    return zeroed(blank, like.device)


def factor_model(model: Any, user: str, remedy: str) -> CP:
    """The model, for a use that needs its entries to follow from its factors."""
    model = check_formula(model, user, remedy) if isinstance(model, nn.Module) else model
    if not isinstance(model, CP):
        raise TypeError(f"model must be a CP, CPAL1 or CGTF, got {type(model).__name__}")
    return model
