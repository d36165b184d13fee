"""What a completion is mixed from. Each maps (Q, N) indices to float64 values in the data's units."""

from dataclasses import dataclass

from torch import Tensor

from .._kernels.dispatch import predicting
from ..data._observations import Observations
from .units import Units, slice_moments, slices_of
from .validation.fibers import Fibers


@dataclass(frozen=True)
class Factors:
    """A CP model without biases."""

    factors: list[Tensor]

    def __call__(self, indices: Tensor) -> Tensor:
        return predicting(self.factors, indices).predict(self.factors, indices).double()


@dataclass(frozen=True)
class Table:
    """A standardised value for every cell."""

    values: Tensor
    units: Units

    def __call__(self, indices: Tensor) -> Tensor:
        return self.units.restored(indices, self.values[indices.unbind(1)])


@dataclass(frozen=True)
class SliceMean:
    """The mean of the cell's slice in a mode; with no mode or an empty slice, that of all entries."""

    mode: int | None
    means: Tensor

    @classmethod
    def of(cls, data: Observations, mode: int | None) -> "SliceMean":
        counts, means, _ = slice_moments(data, mode)
        return cls(mode, means.where(counts > 0, counts / counts.sum() @ means))

    def __call__(self, indices: Tensor) -> Tensor:
        return self.means[slices_of(indices, self.mode)]


@dataclass(frozen=True)
class Interpolation:
    """Straight lines along one mode, and a slice mean for the fibers that have no entry."""

    fibers: Fibers
    otherwise: SliceMean

    @classmethod
    def of(cls, data: Observations, mode: int, otherwise: SliceMean) -> "Interpolation":
        return cls(Fibers.of(data.indices, data.values, data.shape, mode), otherwise)

    def __call__(self, indices: Tensor) -> Tensor:
        lines = self.fibers.interpolated(indices)
        return lines.where(~lines.isnan(), self.otherwise(indices))


Predictor = Factors | Table | SliceMean | Interpolation
