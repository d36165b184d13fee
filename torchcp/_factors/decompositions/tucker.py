"""Sweeps for a Tucker model, with orthonormal factors.

A complete array gets the higher-order orthogonal iteration. With gaps or weights, each mode's rows are solved
exactly over the known entries, and the core takes a few steps of conjugate gradients.
"""

import math

import torch
from torch import Tensor

from ..._base.precision import wide
from ..._kernels.dense import mode_products
from ..._training.context import normal
from ..._training.options import Init
from ...data._checks import cell_keys, count_distinct
from ...data._dense import DenseObservations
from ...models._parts import zeroed
from ...models._tucker import Tucker
from .. import advice
from ..finish import column_signs
from ..scales import data_size
from ..starts import leading_vectors, mean_rows
from .problem import SweptProblem
from .unfolding import Unfolding

_SPARE = 2  # further columns in each mode, among which the automatic start finds the wanted ones
_CORE_STEPS = 3
_POWER_STEPS = 3  # towards a mode's leading singular vectors


class TuckerProblem(SweptProblem):
    model: Tucker

    def _prepare(self) -> None:
        super()._prepare()
        self._unfoldings: dict[int, Unfolding] = {}  # shared by the variants with these entries
        self._array: Tensor | None = None  # if it is complete and has no weights
        data = self.data.to(self.model.core.device, self.model.core.dtype)
        if data.weights is None and len(data) == self.cells:
            if isinstance(data, DenseObservations):
                self._array = data.array
            elif count_distinct(cell_keys(data.indices, data.shape)) == len(data):
                self._array = data.to_dense()

    @property
    def free_parameters(self) -> int:
        ranks = self.model.ranks
        return math.prod(ranks) + sum(rank * (size - rank) for size, rank in zip(self.model.shape, ranks))

    def misfit(self) -> Tensor:
        return self._misfit_of(self.model.core)

    def energy(self) -> Tensor:
        core = wide(self.model.core)
        return (core * mode_products(core, [wide(a).T @ wide(a) for a in self.model.factors])).sum()

    def improve(self) -> None:
        modes = range(len(self.model.shape))
        for mode in modes:  # momentum has moved them
            self._orthonormalise(mode)
        if self._array is not None:
            self._iterate_orthogonally(self._array)
            return
        for mode in modes:
            self._solve_rows(mode)
            self._orthonormalise(mode)
        self._improve_core()

    def advise(self) -> None:
        for mode in range(len(self.model.shape)):
            advice.of_empty_slices(self, mode)
        advice.of_too_few_entries(self, self.model.ranks, self.free_parameters)

    def start(self, init: Init, random: torch.Generator) -> None:
        model = self.model
        if init != "auto":
            self._begin(random, spectral=init == "nvecs")
            return
        ranks = [min(rank + _SPARE, size) for size, rank in zip(model.shape, model.ranks)]
        wider = self.variant(
            zeroed(Tucker(model.shape, ranks, device="meta", dtype=model.core.dtype), model.core.device)
        )
        wider._begin(random, spectral=True)  # noqa: SLF001
        wider.settled().finish(canonical=True)
        model.core.copy_(wider.model.core[tuple(map(slice, model.ranks))])
        for ours, theirs in zip(model.factors, wider.model.factors):
            ours.copy_(theirs[:, : ours.shape[1]])

    def finish(self, *, canonical: bool) -> None:
        """The canonical form is that of the higher-order singular value decomposition."""
        core = self.model.core
        for mode in range(core.ndim):
            mean_rows(self.model, mode, advice.unknown_slices(self, mode))
            self._orthonormalise(mode)
        for mode, factor in enumerate(self.model.factors if canonical else ()):
            unfolded = wide(_unfolded(core, mode))
            axes = torch.linalg.eigh(unfolded @ unfolded.T).eigenvectors.flip(1).to(core.dtype)
            axes *= column_signs(factor @ axes)
            factor.copy_(factor @ axes)
            core.copy_(mode_products(core, [*[None] * mode, axes]))

    def _begin(self, random: torch.Generator, *, spectral: bool) -> None:
        """Random factors or the unfoldings' leading singular vectors, and the core that suits them."""
        model, array = self.model, self._array
        for mode, factor in enumerate(model.factors):
            factor.copy_(normal(factor.shape, random, factor))
            if spectral and array is None:
                vectors = leading_vectors(self.data, mode, factor.shape[1], random)
                factor[:, : vectors.shape[1]] = vectors.to(factor)
            elif spectral and array is not None:  # each mode shrinks the array for the next
                factor.copy_(_leading(_unfolded(array, mode), factor))
                array = mode_products(array, [*[None] * mode, factor])
            factor.copy_(_basis(factor)[0])
        if array is None:
            model.core.zero_()
            self._improve_core()
        else:
            model.core.copy_(array if spectral else mode_products(array, list(model.factors)))

    def _iterate_orthogonally(self, array: Tensor) -> None:
        """The modes before one have been applied to the array already, so a sweep reads it twice."""
        factors = list(self.model.factors)
        for mode, factor in enumerate(factors):
            projected = mode_products(array, [*[None] * (mode + 1), *factors[mode + 1 :]])
            factor.copy_(_leading(wide(_unfolded(projected, mode)), wide(factor)))
            array = mode_products(array, [*[None] * mode, factor])
        self.model.core.copy_(array / (1 + self.ridge))

    def _solve_rows(self, mode: int) -> None:
        factor, unfolding = self.model.factors[mode], self._unfolding(mode)
        core = _unfolded(self.model.core, mode)
        shared = self.ridge * core @ core.T
        pair = [factor.detach().clone(), unfolding.design(self.model.core, list(self.model.factors))]
        for rows, gram, gradient in unfolding.squares.systems(pair, 0):
            gradient += pair[0][rows] @ shared
            factor[rows] += unfolding.entries.kernels.solve_rows(gram.add_(shared), gradient, None)

    def _improve_core(self) -> None:
        """The Hessian is near a multiple of the identity, as long as the gaps are spread evenly."""
        core = self.model.core
        gradient = self._gradient_at(core)
        direction = -gradient
        size = data_size(self) * self.cells**0.5  # of a core, over which rounding leaves a difference intact
        for _ in range(_CORE_STEPS):
            unit = (direction / wide(direction).norm()).nan_to_num_(0, 0, 0)
            bend = (self._gradient_at(core + size * unit) - gradient) / size
            curvature = (unit * bend).sum()
            length = (-(unit * gradient).sum() / curvature).where(curvature > 0, 0)
            core.add_(length * unit)
            gradient = gradient + length * bend
            conjugate = ((gradient * bend).sum() / curvature).where(curvature > 0, 0)
            direction = conjugate * unit - gradient

    def _gradient_at(self, core: Tensor) -> Tensor:
        with torch.enable_grad():
            point = core.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self._misfit_of(point), point)
        return gradient + self.ridge * core

    def _misfit_of(self, core: Tensor) -> Tensor:
        factors, unfolding = [factor.detach() for factor in self.model.factors], self._unfolding(0)
        return unfolding.squares([factors[0], unfolding.design(core, factors)])

    def _orthonormalise(self, mode: int) -> None:
        basis, triangle = _basis(self.model.factors[mode])
        self.model.factors[mode].copy_(basis)
        self.model.core.copy_(mode_products(self.model.core, [*[None] * mode, triangle.T]))

    def _unfolding(self, mode: int) -> Unfolding:
        if mode not in self._unfoldings:
            like = self.model.core
            data = self.data if self._array is None else DenseObservations(self._array)
            self._unfoldings[mode] = Unfolding(data.to(like.device, like.dtype), mode, like)
        return self._unfoldings[mode]


def _unfolded(array: Tensor, mode: int) -> Tensor:
    return array.movedim(mode, 0).flatten(1)


def _basis(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition with a positive diagonal, which moves smoothly, as momentum needs."""
    basis, triangle = torch.linalg.qr(matrix)
    signs = 1 - 2 * (triangle.diagonal() < 0).to(matrix.dtype)
    return basis * signs, triangle * signs[:, None]


def _leading(matrix: Tensor, guess: Tensor) -> Tensor:
    """An orthonormal basis that is nearer than the guess to the leading left singular vectors."""
    for _ in range(_POWER_STEPS):
        guess = _basis(matrix @ (guess.T @ matrix).T)[0]
    return guess
