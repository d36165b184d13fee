"""ADMM's equations for a graph that is modelled as A diag(d) B', with a penalty on A - B."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._problem.rows import Systems, add_diagonal
from ..losses._squares import GraphSquares


@dataclass
class Split:
    """Each node has its own Gram matrix, over the links that are known.

    Attributes:
        factor, twin, weights: A, B and d, which the solver changes in place.
        width: The columns of the tensor's model, biases included. With as many, both have the same blocks.
        rho: The penalty on each element of A - B: its column's, times the share of the node's known links.
    """

    squares: GraphSquares
    strength: float
    factor: Tensor
    twin: Tensor
    weights: Tensor
    dual: Tensor
    column_rho: Tensor
    width: int

    def __post_init__(self) -> None:
        self.rank, self.rho = len(self.weights), self.squares.known_share[:, None] * self.column_rho

    def added_to(self, systems: Systems) -> Systems:
        """The tensor's equations for A, with those of the graph, the penalty and the dual."""
        rank, strength, apart = self.rank, self.strength, self.factor - self.twin
        model = [pad(each, (0, self.width - rank)) for each in (self.factor, self.twin * self.weights)]
        links = self.squares.row_systems(model, self.squares.layout(0))
        for (rows, gram, gradient), (_, link_gram, link_gradient) in zip(systems, links):
            own_gram, own_gradient = gram[:, :rank, :rank], gradient[:, :rank]
            own_gram.add_(link_gram[:, :rank, :rank], alpha=strength)
            own_gradient.add_(link_gradient[:, :rank], alpha=strength).add_(self.dual[rows])
            add_diagonal(own_gram, own_gradient, strength * self.rho[rows], apart[rows])
            yield rows, gram, gradient

    def follow(self) -> None:
        """Update B and then the dual, after A."""
        self.twin += self._twin_step(1 / self.strength if self.strength else 0)
        # Where the graph has no say, nothing else would move B.
        self.twin.copy_(self.twin.where(self.rho > 0, self.factor))
        self.dual.addcmul_(self.rho, self.factor - self.twin, value=self.strength).mul_(self.rho > 0)

    def _twin_step(self, dual_scale: float) -> Tensor:
        steps, model, apart = [], [self.factor * self.weights, self.twin], self.twin - self.factor
        for rows, gram, gradient in self.squares.row_systems(model, self.squares.layout(1)):
            add_diagonal(gram, gradient.sub_(self.dual[rows], alpha=dual_scale), self.rho[rows], apart[rows])
            steps.append(self.squares.kernels.solve_rows(gram, gradient, None))
        return torch.cat(steps)


class SharedSplit(Split):
    """All nodes use the Gram matrix of one whose links are all known.

    That lies above each one's own. So a step is a little short, and the solution stays the same.
    """

    def added_to(self, systems: Systems) -> Systems:
        rank, mask = self.rank, self.squares.masks[0]
        shared, pull = self._system([self.factor, self.twin * self.weights], 0, self.factor - self.twin)
        shared, pull = shared.mul_(self.strength), pull.mul_(self.strength).add_(self.dual)
        for rows, gram, gradient in systems:
            gram[:, :rank, :rank].add_(shared if mask is None else shared * mask[rows, None, None])
            gradient[:, :rank].add_(pull[rows])
            yield rows, gram, gradient

    def _twin_step(self, dual_scale: float) -> Tensor:
        shared, pull = self._system([self.factor * self.weights, self.twin], 1, self.twin - self.factor)
        units = torch.eye(self.rank, dtype=shared.dtype, device=shared.device)
        unit_steps = self.squares.kernels.solve_rows(shared.repeat(self.rank, 1, 1), units, None)
        return pull.sub_(self.dual, alpha=dual_scale) @ unit_steps

    def _system(self, model: list[Tensor], mode: int, apart: Tensor) -> tuple[Tensor, Tensor]:
        gram = self.squares.masked_gram(model, model, mode) + self.column_rho.diag()
        return gram, self.squares.row_gradients(model, mode).addcmul_(self.rho, apart)
