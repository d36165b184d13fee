"""A model with spare components, and the moves that the search for a start makes on it."""

import torch
from torch import Tensor

from .._base.matching import congruence
from .._problem.problem import Problem
from ..models._cp import CP, blank_like
from ..models._parts import bias_parameters
from .evidence import narrow_loss
from .scales import Scales, component_sizes, residual_size

ALIVE = 0.3  # in units of the search's level; a smaller component counts as removed
_MOMENTUM, _STEADY = 0.7, 0.2  # a component is pushed on if its size has changed by less than the second
_DUPLICATE = 0.95  # congruence above which two components are one
_MOST_SPARE = 11  # with more, a sweep costs more than they find
_UNDERFLOWING, _LOST = 1e-3, 1e-20  # sizes, in units of the level


def pool_rank(rank: int) -> int:
    return rank + min(2 * rank + 1, _MOST_SPARE)


class Pool:
    """Up to three times the problem's components, without its graphs and smoothness."""

    def __init__(self, problem: Problem, random: torch.Generator) -> None:
        narrow = problem.model
        self.model = blank_like(narrow, narrow.shape, pool_rank(narrow.rank))
        _copy_biases(narrow, self.model)
        self.problem = problem.penalised(smooth={}).variant(self.model, graphs=False)
        self.scales, self.random, self.factors = Scales(problem), random, list(self.model.factors)
        self.last: tuple[list[Tensor], Tensor] | None = None

    def measure(self) -> float:
        """The size of the residual, to which a robust loss is also narrowed."""
        noise = residual_size(self.problem, self.scales)
        narrow_loss(self.problem, noise)
        return noise

    def sweep(self, level: float) -> None:
        problem = self.problem.penalised(ridge=self.scales.ridge(level))
        for mode, factor in enumerate(self.factors):
            problem.rows(mode).improve()
            if len(self.factors) > 3 and mode in self.scales.modes:
                self._lift(factor, level)
        problem.balance()

    def _lift(self, factor: Tensor, level: float) -> None:
        """Keep removed components from underflowing within a sweep, as they would at high orders."""
        growth = _UNDERFLOWING * level / component_sizes(self.model)
        factor *= growth.clamp(min=1).nan_to_num(1, 1).to(factor.dtype)

    def replenish(self, level: float) -> None:
        """Push steady components on along their last move, and give removed ones another chance."""
        sizes, least = component_sizes(self.model), ALIVE * level
        alive, current = sizes > least, [factor.clone() for factor in self.factors]
        if self.last is not None:
            steady = alive & ((sizes / self.last[1] - 1).abs() < _STEADY)
            for factor, before in zip(self.factors, self.last[0]):
                factor.addcmul_(factor - before, steady.to(factor.dtype), value=_MOMENTUM)
            self.model.project_()
        self.last = current, sizes * alive
        lost = ~(sizes > _LOST * level)
        growth = (least / sizes).pow(1 / len(self.scales.modes)).where(~alive & ~lost, 1)
        for mode in self.scales.modes:
            self.factors[mode] *= growth.to(current[0].dtype)
        if count := int(lost.sum()):
            for factor, fresh in zip(self.factors, self.scales.draw(self.model, least, self.random, count)):
                factor[:, lost] = fresh

    def merge_duplicates(self) -> bool:
        """Join the two most alike components if they are all but parallel."""
        likeness = congruence(self.factors, self.factors).triu(1)
        if not (cosine := float(likeness.max())) > _DUPLICATE:
            return False
        sizes = component_sizes(self.model).tolist()
        weak, strong = sorted(divmod(int(likeness.argmax()), self.model.rank), key=sizes.__getitem__)
        growth = (1 + cosine * sizes[weak] / sizes[strong]) ** (1 / len(self.scales.modes))
        for mode in self.scales.modes:
            self.factors[mode][:, strong] *= growth
            self.factors[mode][:, weak] = 0
        self.last = None
        return True

    def keep(self, model: CP) -> None:
        kept = component_sizes(self.model).argsort(descending=True, stable=True)[: model.rank]
        for theirs, ours in zip(model.factors, self.factors):
            theirs.copy_(ours[:, kept])
        _copy_biases(self.model, model)


def _copy_biases(source: CP, target: CP) -> None:
    for ours, theirs in zip(bias_parameters(target), bias_parameters(source)):
        ours.copy_(theirs)
