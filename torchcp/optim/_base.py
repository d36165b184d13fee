"""What every solver shares: named reasons to stop, and a memory that survives checkpoints."""

import inspect
from collections import defaultdict
from enum import StrEnum
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._base.records import Record


class StopReason(StrEnum):
    """Why a solver stopped.

    Examples:
        >>> StopReason.PRECISION.converged, StopReason.MAX_ITERATIONS.converged
        (True, False)
    """

    FUNCTION_TOLERANCE = "function_tolerance"
    """The relative change of the objective fell to the tolerance."""
    GRADIENT_TOLERANCE = "gradient_tolerance"
    """The gradient fell to the tolerance."""
    RESIDUAL_TOLERANCE = "residual_tolerance"
    """The primal and dual residuals fell to the tolerance."""
    PRECISION = "precision"
    """Any further descent is smaller than the dtype's rounding error."""
    SAMPLED = "sampled"
    """The sampler has made all of its sweeps."""
    LINE_SEARCH = "line_search"
    """No lower point was found where the gradient promised one."""
    MAX_ITERATIONS = "max_iterations"
    """The allowed iterations were used up."""
    MAX_EVALUATIONS = "max_evaluations"
    """The allowed evaluations of the objective were used up."""
    NOT_FINITE = "not_finite"
    """The objective or its gradient is NaN or infinite."""
    NOTHING_FOUND = "nothing_found"
    """The solver came to rest, at a model that predicts no better than a constant."""

    @property
    def converged(self) -> bool:
        """Whether the solver reached a solution, as opposed to failing or running out of budget."""
        return self in (
            StopReason.FUNCTION_TOLERANCE,
            StopReason.GRADIENT_TOLERANCE,
            StopReason.RESIDUAL_TOLERANCE,
            StopReason.PRECISION,
            StopReason.SAMPLED,
        )


class EagerOptimizer(Optimizer):
    """Torch guards these methods against compilation. Importing the compiler outlasts a small fit."""

    def add_param_group(self, param_group: Record) -> None:
        """Add a group of parameters to the problem."""
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients of all parameters."""
        inspect.unwrap(Optimizer.zero_grad)(self, set_to_none)


class Solver(EagerOptimizer):
    """An optimizer that treats its parameters as one problem and knows when it is done.

    A subclass keeps all that changes between steps in the dict ``_memory``: tensors, numbers,
    strings, ``None``, and lists, tuples or dicts of those. The keys ``"reason"``, ``"iterations"``,
    ``"evaluations"`` and ``"value"`` back the properties of the same names and may be absent.
    """

    state: defaultdict[Any, Any]

    def __init__(self, params: ParamsT, defaults: Record) -> None:
        super().__init__(params, {"lr": 1.0, **defaults})  # unused, but tools such as monitors read it
        self._memory_device: torch.device | None = None

    @property
    def reason(self) -> StopReason | None:
        """Why the last step was the final one, or ``None`` while there is more to do."""
        reason = self._memory.get("reason")
        return None if reason is None else StopReason(reason)

    @property
    def iterations(self) -> int:
        """The number of iterations so far."""
        return self._memory.get("iterations", 0)

    @property
    def evaluations(self) -> int:
        """The number of evaluations of the objective so far."""
        return self._memory.get("evaluations", 0)

    @property
    def value(self) -> float | None:
        """The objective after the last step, or ``None`` before the first."""
        return self._memory.get("value")

    @property
    def _memory(self) -> Record:
        # Under a key that is no parameter, torch neither casts the tensors nor mangles the strings.
        memory = self.state["memory"]
        device = next((p.device for group in self.param_groups for p in group["params"]), None)
        if device != self._memory_device:
            memory.update(_plain_copy(memory, device))
            self._memory_device = device
        return memory

    def state_dict(self) -> Record:
        """Return a snapshot that later steps leave alone and that loads under ``weights_only=True``."""
        saved = super().state_dict()
        return {**saved, "state": _plain_copy(saved["state"], device=None)}

    def load_state_dict(self, state_dict: Record) -> None:
        """Continue from a snapshot, which later steps leave alone."""
        super().load_state_dict(state_dict)
        for group in self.param_groups:
            group.setdefault("lr", 1.0)
        self.state["memory"] = _plain_copy(self.state["memory"], device=None)
        self._memory_device = None

    def __getstate__(self) -> Record:
        # Torch would drop a subclass's attributes. Hooks and a scheduler's patch of `step` do not pickle.
        return {
            name: value
            for name, value in vars(self).items()
            if name != "step" and not name.startswith("_optimizer_")
        }


def _plain_copy(item: Any, device: torch.device | None) -> Any:
    """Copy nested containers of tensors to a device, reducing stop reasons to strings."""
    if isinstance(item, torch.Tensor):
        return item.detach().to(device=device, copy=True)
    if isinstance(item, dict):
        return {key: _plain_copy(value, device) for key, value in item.items()}
    if isinstance(item, list):
        return [_plain_copy(value, device) for value in item]
    if isinstance(item, tuple):
        return tuple(_plain_copy(value, device) for value in item)
    return item.value if isinstance(item, StopReason) else item
