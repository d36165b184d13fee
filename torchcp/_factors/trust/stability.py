"""Whether a component comes back when some slices of every mode are left out.

Leaving out single entries would say less. Scatter, drift and one odd sample are the same in both halves of
the entries, so a component that fits them would come back every time.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._base.matching import STABLE, best_assignment, congruence
from ..._base.precision import wide
from ..._problem.problem import Problem
from ...models._parts import model_copy
from ..auto import auto_start
from ..minimisation import polish
from ..sparsity import with_sparsity
from .refits import on_slices

_FOLDS = 4  # a refit leaves out one of so many groups of each mode's slices
_ROUNDS = 2  # of drawing the groups
_SWEEPS, _TOLERANCE = 150, 1e-6
_AS_GOOD = 1e-4  # of the objective; a fresh start that ends this near has found the minimum too


def component_stability(problem: Problem, random: torch.Generator, *, until_unstable: bool = False) -> Tensor:
    """Each component's lowest congruence with its partner in any refit.

    With `until_unstable`, no refit follows one that has lost a component.
    """
    factors = [wide(factor.detach()) for factor in problem.model.factors]
    scores = torch.ones_like(factors[0][0])
    for kept in _kept_slices(problem, random):
        refitted = [wide(factor) for factor in _refitted(on_slices(problem, kept), random)]
        cosines = congruence([factor[flags] for factor, flags in zip(factors, kept)], refitted).clamp(min=0)
        scores = scores.minimum(cosines[best_assignment(cosines)])
        if until_unstable and scores.min() < STABLE:
            break
    return scores


def _kept_slices(problem: Problem, random: torch.Generator) -> Iterator[list[Tensor]]:
    """For each refit, flags for each mode. A graph's mode stays whole, and so does a very short one."""
    shape, device = problem.model.shape, problem.model.factors[0].device
    whole = [size < _FOLDS or mode in problem.graphs for mode, size in enumerate(shape)]
    for _ in range(_ROUNDS):
        groups = [torch.randperm(size, generator=random, device=random.device) % _FOLDS for size in shape]
        for fold in range(_FOLDS):
            yield [((group != fold) | stays).to(device) for group, stays in zip(groups, whole)]


def _refitted(part: Problem, random: torch.Generator) -> list[Tensor]:
    """From a fresh start, which shows if the minimum is not unique; but not from one that has missed it."""
    if not part.entries.count:
        return [torch.zeros_like(factor) for factor in part.model.factors]
    fresh = part.variant(model_copy(part.model))
    auto_start(with_sparsity(fresh, {}), fresh.loss, random)
    reached, kept = (polish(each, _SWEEPS, _TOLERANCE) for each in (fresh, part))
    return list((fresh if reached <= kept + _AS_GOOD * abs(kept) else part).model.factors)
