"""The PARAFAC2 model."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from .._base.arguments import check_count
from .._base.matching import component_norms
from .._base.memory import check_memory
from .._base.records import Record
from ._decomposition import Decomposition, nearest_orthonormal
from ._parts import floating


class PARAFAC2(Decomposition):
    """Trials x steps x channels, where each trial has its own time courses: X[k] = P[k] B diag(A[k]) C'.

    Each P[k] has orthonormal columns, so the courses P[k] B have the same inner products in every trial
    (Harshman; Kiers, ten Berge and Bro). A trial ends at its last known cell. Beyond that its courses and its
    predictions are zero.

    Args:
        shape: The numbers of trials, of steps in the longest, and of channels.
        rank: The number of components, at most the number of steps.

    Attributes:
        factors: A, B and C, of shapes (trials, R), (R, R) and (channels, R).
        projections: The P[k], of shape (trials, steps, R).
        labels: The labels of the data that the model was fitted to, or None.

    Examples:
        >>> PARAFAC2((20, 60, 15), rank=3).courses().shape
        torch.Size([20, 60, 3])
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape)
        if len(self.shape) != 3:
            raise ValueError(
                f"PARAFAC2 has the three modes trials, steps and channels, got the shape {self.shape}"
            )
        trials, steps, channels = self.shape
        self.rank = check_count(rank, "rank")
        if self.rank > steps:
            raise ValueError(f"rank must be at most the number of steps, which is {steps}, got {rank}")
        like = floating(device, dtype)
        check_memory((trials, steps, self.rank), like.itemsize, like.device, "lower the rank")
        self.factors = nn.ParameterList(
            like.new_empty(size, self.rank) for size in (trials, self.rank, channels)
        )
        self.projections = nn.Parameter(like.new_empty(trials, steps, self.rank))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the parameters from torch's generator."""
        if self.projections.is_meta:  # drawing there would import the compiler
            return
        for factor in self.factors:
            factor.normal_(std=self.rank**-0.5)
        self.projections.normal_()
        self.project_()

    def courses(self) -> Tensor:
        """Each trial's time courses P[k] B, of shape (trials, steps, R)."""
        return self.projections @ self.factors[1]

    def to_dense(self) -> Tensor:
        like = self.projections
        check_memory(self.shape, like.itemsize, like.device, "predict the entries you need by index")
        return (self.courses() * self.factors[0][:, None]) @ self.factors[2].T

    @torch.no_grad()
    def project_(self) -> Self:
        """Make the projections orthonormal. Call it after each step of a PyTorch optimizer."""
        self.projections.copy_(nearest_orthonormal(self.projections))
        return self

    def loadings(self) -> list[Tensor]:
        """Where a trial's weight is negative, its course takes that sign."""
        weights = self.factors[0]
        return [weights.abs(), self.courses() * (1 - 2 * (weights < 0))[:, None], self.factors[2]]

    def strengths(self) -> list[Tensor]:
        return [component_norms(list(self.factors))] * 3

    def comparable_factors(self) -> list[Tensor]:
        weights, courses, channels = self.loadings()
        return [weights, courses.flatten(0, 1) / len(weights) ** 0.5, channels]

    def describe(self) -> Record:
        """The model's kind and constructor arguments as plain data, for `from_description`."""
        return {"kind": "PARAFAC2", "shape": list(self.shape), "rank": self.rank}

    def _tables(self) -> list[Tensor]:
        return [self.factors[0], self.projections[0], self.factors[2]]

    def _entries(self, columns: Sequence[Tensor]) -> Tensor:
        trials, steps, channels = columns
        courses = self.projections[trials, steps] @ self.factors[1]
        return (courses * self.factors[0][trials] * self.factors[2][channels]).sum(1)
