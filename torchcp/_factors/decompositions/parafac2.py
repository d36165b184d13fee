"""Least squares for a PARAFAC2 model. A sweep fills the gaps from the model, which bounds the loss."""

import math

import torch
from torch import Tensor

from ..._base.precision import wide
from ..._base.warnings import DataWarning, warn
from ..._training.context import normal
from ..._training.options import Init
from ...data._dense import DenseObservations
from ...losses._squares import cross_gram
from ...models._decomposition import nearest_orthonormal
from ...models._parafac2 import PARAFAC2
from .. import advice
from ..finish import column_signs, interpolate_rows
from ..scales import data_size
from ..starts import mean_rows
from .parafac2_start import searched
from .parafac2_sweep import Parts, swept
from .problem import SweptProblem

_FAINT = 1e-3  # the first model's size over the data's, so that the gaps start near zero


class Parafac2Problem(SweptProblem):
    model: PARAFAC2

    def _prepare(self) -> None:
        """The array with zeros in its gaps, its weights over the largest, and the steps of each trial."""
        super()._prepare()
        like = self.model.projections
        data = self.data.to(like.device, like.dtype)
        array = data.array if isinstance(data, DenseObservations) else data.to_dense()
        weights = (~array.isnan()).to(like.dtype)
        if weights.count_nonzero() < len(data):
            raise ValueError('PARAFAC2 takes each cell once; merge the repeats with duplicates="mean"')
        if data.weights is not None:
            weights[data.indices.unbind(1)] = data.weights
        self._heaviest = float(weights.max())
        self._known_steps = weights.amax(2) > 0
        self._within = self._known_steps.flip(1).cumsum(1).flip(1) > 0
        even = bool(((weights == self._heaviest) | ~self._within[:, :, None]).all())
        self._weights = None if even else weights.div_(self._heaviest)
        self._array = array if even and self._within.all() else array.nan_to_num() * self._within[:, :, None]

    @property
    def cells(self) -> int:
        return int(self._within.sum()) * self.model.shape[2]

    @property
    def free_parameters(self) -> int:
        (trials, _, channels), rank = self.model.shape, self.model.rank
        courses = rank * int(self._within.sum()) - (trials - 1) * rank * (rank + 1) // 2
        return courses + rank * (trials + channels - 2)

    def misfit(self) -> Tensor:
        squares = self.model.to_dense().sub_(self._array).square_()
        squares = squares if self._weights is None else squares.mul_(self._weights)
        return wide(squares.sum(2)).sum() * (self._heaviest / 2)

    def energy(self) -> Tensor:
        factors = [wide(factor) for factor in self.model.factors]
        return cross_gram(factors, factors).sum()

    def improve(self) -> None:
        model = self.model
        targets = self._array if self._weights is None else model.to_dense().lerp_(self._array, self._weights)
        sizes, shared, channels = model.factors
        parts = Parts(sizes, shared, channels, model.projections)
        self._adopt(swept(targets, parts, signed=slice(None), shrinkage=1 + self.ridge / self._heaviest))

    def _adopt(self, parts: Parts) -> None:
        for parameter, part in zip([*self.model.factors, self.model.projections], parts):
            parameter.copy_(part)

    def advise(self) -> None:
        steps = self._known_steps.sum(1)
        if steps.min() < self.model.rank:
            raise ValueError(
                f"each trial needs known cells at {self.model.rank} steps, as many as the rank, "
                f"and trial {int(steps.argmin())} has {int(steps.min())}; leave it out, or lower the rank"
            )
        advice.of_empty_slices(self, 2)
        advice.of_too_few_entries(self, self.model.rank, self.free_parameters)
        skipped = int((self._within & ~self._known_steps).sum())
        if skipped:
            warn(
                f"{skipped:,} steps within trials have no known cell, and no other trial tells their "
                "courses. They are kept as near to their neighbours as the model allows",
                DataWarning,
            )

    def start(self, init: Init, random: torch.Generator) -> None:
        if init == "auto":
            self.restart(random)
        else:
            self._begin(random, spectral=init == "nvecs")

    def restart(self, random: torch.Generator) -> None:
        size = data_size(self)
        parts = searched(self._array / size, self._weights, self._within, self.model.rank, random)
        self._adopt(parts._replace(sizes=size * parts.sizes))

    def finish(self, *, canonical: bool) -> None:
        """In the canonical form the courses and the channels' columns have length 1, and B is symmetric."""
        model = self.model
        mean_rows(model, 2, advice.unknown_slices(self, 2))
        for trial in (self._within & ~self._known_steps).any(1).nonzero()[:, 0].tolist():
            self._bridge(trial)
        if not canonical:
            return
        sizes, shared, channels = model.factors
        for factor in (shared, channels):
            norms = factor.norm(dim=0)
            factor /= norms.where(norms > 0, 1)
            sizes *= norms
        for factor in (sizes, channels):
            signs = column_signs(factor)
            factor *= signs
            shared *= signs
        signs = column_signs(sizes.T)  # a whole trial may change sign with its projection
        sizes *= signs[:, None]
        model.projections.mul_(signs[:, None, None])
        order = sizes.norm(dim=0).argsort(descending=True, stable=True)
        for factor in model.factors:
            factor.copy_(factor[:, order])
        left, _, right = torch.linalg.svd(shared)
        model.projections.copy_(model.projections @ left @ right)
        shared.copy_((left @ right).T @ shared)

    def _bridge(self, trial: int) -> None:
        """Only the inner products of a trial's empty steps are fixed. Turn them towards a straight line."""
        rows = self.model.projections[trial]
        line = rows.clone()
        interpolate_rows(line, ~self._known_steps[trial])
        empty = self._within[trial] & ~self._known_steps[trial]
        _, lengths, axes = torch.linalg.svd(rows[empty], full_matrices=False)
        root = lengths[:, None] * axes
        left, _, right = torch.linalg.svd(line[empty] @ root.T, full_matrices=False)
        rows[empty] = left @ right @ root

    def _begin(self, random: torch.Generator, *, spectral: bool) -> None:
        """Equal trials, and channels from the data's leading singular vectors or from a random mixture."""
        model, rank = self.model, self.model.rank
        sizes, shared, channels = model.factors
        channels.copy_(normal(channels.shape, random, channels) / math.sqrt(len(channels)))
        steps = self._array.flatten(0, 1) / data_size(self)
        vectors = torch.linalg.eigh(wide(steps.T @ steps)).eigenvectors.flip(1)[:, :rank].to(channels.dtype)
        if spectral:
            channels[:, : vectors.shape[1]] = vectors
        else:
            channels.copy_(vectors @ (vectors.T @ channels))
        sizes.fill_(_FAINT * data_size(self))
        shared.copy_(torch.eye(rank, device=shared.device))
        drawn = normal(model.projections.shape, random, shared)
        model.projections.copy_(nearest_orthonormal(drawn * self._within[:, :, None]))
