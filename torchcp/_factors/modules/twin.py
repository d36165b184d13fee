"""A plain copy of a `CP` that has code of the user's, from which it can borrow a start."""

import dataclasses
from typing import Self

from ..._problem.problem import Problem
from ...models import from_description
from ...models._plain import is_stored
from ..options import Choices
from ..prepare import prepare_plain
from ..probe import Probe


class Twin:
    def __init__(self, problem: Problem) -> None:
        self._problem, core = problem, problem.core
        like = core.factors[0]
        self._model = from_description(core.describe(), device=like.device, dtype=like.dtype)
        self._pairs = [(core.get_parameter(name), each) for name, each in self._model.named_parameters()]
        for ours, theirs in self._pairs:
            theirs.copy_(ours).requires_grad_(ours.requires_grad)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None unless the model has factors that a start can write."""
        core = problem.core
        writable = core is not None and is_stored(core) and any(each.requires_grad for each in core.factors)
        return cls(problem) if writable else None

    @property
    def is_whole(self) -> bool:
        """Whether the copy has all of the model's parameters."""
        return len(self._pairs) == len(list(self._problem.model.parameters()))

    def is_alike(self) -> bool:
        """Whether the two give the same outputs, as they do under a hook that only watches."""
        probe = Probe(self._problem)
        plain = self._model(probe.indices)
        return bool((probe.outputs() - plain).abs().max() < 1e-5 * plain.abs().max())

    def start(self, choices: Choices) -> Problem:
        """Start both as a plain model is started, and return the copy's problem."""
        problem = self._problem
        frozen = [parameter.requires_grad_(False) for parameter in problem.loss_parameters()]
        try:
            plain = prepare_plain(self._model, problem.data, dataclasses.replace(choices, solver=None))
        finally:
            for parameter in frozen:
                parameter.requires_grad_()
        for ours, theirs in self._pairs:
            ours.copy_(theirs)
        return plain
