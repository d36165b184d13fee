import copy
import io
import pickle

import pytest
import torch

from torchcp.optim import StopReason
from torchcp.optim._base import Solver


class Counter(Solver):
    def __init__(self, params):
        super().__init__(params, {})
        self.label = "counter"

    def step(self, closure=None):
        memory = self._memory
        memory.setdefault("sums", [torch.zeros(2, dtype=torch.float64, device="cpu")])[0].add_(1 / 3)
        memory.update(iterations=self.iterations + 1, value=0.1, reason=StopReason.PRECISION, phase="late")


def counter(device="cpu"):
    return Counter([torch.zeros(3, device=device, requires_grad=True)])


def through_a_checkpoint(solver):
    file = io.BytesIO()
    torch.save(solver.state_dict(), file)
    file.seek(0)
    restored = counter()
    restored.load_state_dict(torch.load(file, weights_only=True))
    return restored


def test_converged_reasons():
    converged = {"function_tolerance", "gradient_tolerance", "residual_tolerance", "precision", "sampled"}
    assert {reason for reason in StopReason if reason.converged} == converged


def test_a_new_solver_has_done_nothing():
    solver = counter()
    assert (solver.reason, solver.iterations, solver.evaluations, solver.value) == (None, 0, 0, None)


@pytest.mark.parametrize(
    "clone", [through_a_checkpoint, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_memory_survives_exactly(clone):
    solver = counter()
    solver.step()
    twin = clone(solver)
    solver.step()
    assert twin.reason is StopReason.PRECISION
    assert (twin.iterations, twin.value, twin._memory["phase"], twin.label) == (1, 0.1, "late", "counter")
    assert twin._memory["sums"][0].tolist() == [1 / 3, 1 / 3]


def test_a_snapshot_is_changed_by_neither_side():
    source, target = counter(), counter()
    source.step()
    snapshot = source.state_dict()
    target.load_state_dict(snapshot)
    source.step()
    target.step()
    assert snapshot["state"]["memory"]["sums"][0].tolist() == [1 / 3, 1 / 3]


def test_memory_follows_the_parameters_device():
    source, target = counter(), counter("meta")
    source.step()
    target.load_state_dict(source.state_dict())
    assert target._memory["sums"][0].is_meta
    source.param_groups[0]["params"] = target.param_groups[0]["params"]
    assert source._memory["sums"][0].is_meta


def test_torchs_own_checks_and_zero_grad_still_apply():
    solver = counter()
    (parameter,) = solver.param_groups[0]["params"]
    with pytest.raises(ValueError, match="more than one parameter group"):
        solver.add_param_group({"params": [parameter]})
    parameter.sum().backward()
    solver.zero_grad(set_to_none=False)
    assert parameter.grad.tolist() == [0, 0, 0]
    solver.zero_grad()
    assert parameter.grad is None
