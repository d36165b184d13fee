"""Further starts for a module that is no plain CP, in case its own leads to a poor minimum."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._base.modules import snapshot
from ..._problem.problem import Problem
from ..._training.context import generator
from ...models._fitted_loss import loss_note
from ..probe import Probe
from .decay import train_briefly

_MOST_RIVALS = 8
_ENTRIES = 1 << 17  # that all rivals together may be trained on; plentiful entries leave few poor minima
_PER_PARAMETER = 2  # entries; with fewer, a lower objective is only a better memory
_CLEARLY = 0.05  # the share of the objective by which two minima must differ
_AGREEING = 2  # rivals that reach the best minimum, after which no lower one is likely
_EXPLAINED = 1e-3  # of what a typical miss costs; a lower loss leaves nothing to find


def started_again(problem: Problem, start: Mapping[str, Any], seed: int, *, retraced: bool) -> bool:
    """Whether another start leads clearly lower than the model's weights do, and so has taken their place.

    A rival is the module's own `start` with the elements of each matrix shuffled. That draws anew from
    whatever distribution the user chose, without knowing the module's code. What an earlier fit has
    trained is never given up. The winner is left trained, unless its way will be `retraced` by the fit.
    """
    rivals = min(_ENTRIES // problem.entries.count, _MOST_RIVALS)
    trained = [each for each in problem.model.parameters() if each.requires_grad and each.ndim > 1]
    determined = problem.entries.count >= _PER_PARAMETER * sum(each.numel() for each in trained)
    if not (rivals and trained and determined) or loss_note(problem.model) is not None:
        return False
    own, random = snapshot(problem.modules), generator(seed)
    best, lowest = own, train_briefly(problem, "lbfgs", seed)
    agreeing, explained = 0, _is_explained(problem)
    for _ in range(rivals):
        if explained or agreeing == _AGREEING:
            break
        problem.modules.load_state_dict(start)
        for matrix in trained:
            _shuffle(matrix, random)
        drawn = snapshot(problem.modules)
        value = _trained(problem, seed)
        if value + _CLEARLY * abs(value) < lowest:
            best = drawn if retraced else snapshot(problem.modules)
            lowest = value
            agreeing, explained = 0, _is_explained(problem)
        elif value < lowest + _CLEARLY * abs(lowest):
            agreeing += 1
    problem.modules.load_state_dict(best)
    return best is not own


def _trained(problem: Problem, seed: int) -> float:
    try:
        return train_briefly(problem, "lbfgs", seed)
    except torch.linalg.LinAlgError:  # the module factorises a matrix that the shuffle has made singular
        return math.inf


def _is_explained(problem: Problem) -> bool:
    probe = Probe(problem)
    left = probe.loss(probe.outputs()) - probe.loss(probe.values) if probe.in_data_units else math.inf
    return left < _EXPLAINED * probe.cost


def _shuffle(matrix: Tensor, random: torch.Generator) -> None:
    """Zeros stay where they are: they may be a padding row, or the pattern of a triangular matrix."""
    drawn = matrix != 0
    order = torch.randperm(int(drawn.sum()), generator=random, device="cpu")
    matrix[drawn] = matrix[drawn][order.to(matrix.device)]
