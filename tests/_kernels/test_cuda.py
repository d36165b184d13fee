"""The package on the GPU's back ends, against itself on the CPU's.

Without a GPU, CPU tensors are sent to the fallback, or with TRITON_INTERPRET=1 to the Triton kernels.
"""

import copy
import importlib
import os
import sys
import types

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchcp import CGTF, CP, CPAL1, Objective
from torchcp._kernels import dispatch, reference
from torchcp._kernels.dispatch import backend
from torchcp.optim import ADMM, ALS, LBFGS, MM
from torchcp.synthetic import coupled_problem

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
SHAPE = (5, 6, 7)
PROBLEM = coupled_problem(SHAPE, 2, graph_modes=(0,), missing=0.4)


@pytest.fixture(
    params=["interpreter"] if INTERPRETED else ["fallback", pytest.param("cuda", marks=NEEDS_GPU)]
)
def device(request):
    return request.param


def moved(model, device, monkeypatch):
    if device == "cuda":
        return copy.deepcopy(model).cuda()
    stand_in = (
        importlib.import_module("torchcp._kernels.cuda.primitives") if device == "interpreter" else reference
    )
    monkeypatch.setattr(dispatch, "small", stand_in)
    monkeypatch.setattr(dispatch, "_compiled", lambda: stand_in)
    return copy.deepcopy(model)


def seeded(kind, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return kind(SHAPE, 2, dtype=torch.float64, **options)


def stepper(solver, model):
    objective = Objective(model, PROBLEM.data, ridge=0.1, graphs=PROBLEM.graphs if solver is ADMM else None)
    if solver is not LBFGS:
        return solver(objective).step
    optimizer = LBFGS(model.parameters())

    def closure():
        optimizer.zero_grad()
        value = objective()
        value.backward()
        return value

    return lambda: optimizer.step(closure)


class HostCopies(TorchFunctionMode):
    """Records the most numbers that one call has taken from a tensor to the host."""

    largest = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        left_the_gpu = function is torch.Tensor.to and arguments[0].is_cuda and result.is_cpu
        if left_the_gpu or function in (torch.Tensor.cpu, torch.Tensor.numpy, torch.Tensor.tolist):
            self.largest = max(self.largest, arguments[0].numel())
        return result


@pytest.mark.parametrize(
    ("solver", "kind", "options"),
    [(LBFGS, CP, {}), (ALS, CP, {"bias": True}), (MM, CPAL1, {}), (ADMM, CGTF, {"graph_modes": [0]})],
    ids=["LBFGS", "ALS", "MM", "ADMM"],
)
def test_solvers_take_the_same_steps_and_keep_entries_on_the_device(
    device, monkeypatch, solver, kind, options
):
    start = seeded(kind, **options)
    expected = copy.deepcopy(start)
    step = stepper(solver, expected)
    step(), step()

    model = moved(start, device, monkeypatch)
    step = stepper(solver, model)
    step()
    with HostCopies() as copies:
        step()
    torch.testing.assert_close(model.cpu().state_dict(), expected.state_dict(), rtol=1e-6, atol=1e-8)
    if device != "interpreter":  # which itself reads every tensor through NumPy
        assert copies.largest < len(PROBLEM.data) / 2


def test_a_model_by_index(device, monkeypatch):
    def with_gradients(model):
        values = model(PROBLEM.data.indices)
        return [values, *torch.autograd.grad(values.square().sum(), list(model.parameters()))]

    start = seeded(CP, bias=True)
    expected = with_gradients(start)
    torch.testing.assert_close(
        with_gradients(moved(start, device, monkeypatch)), expected, check_device=False
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_self_check_passes(device, dtype):
    if device == "fallback":
        kernels, place = reference, torch.device("cpu")
    else:
        kernels = importlib.import_module("torchcp._kernels.cuda.primitives")
        place = torch.device("cuda:0" if device == "cuda" else "cpu")
    dispatch.compare_with_reference(kernels, place, dtype)
    assert device == "fallback" or dispatch._trusted_triton(place, dtype) is kernels


def test_an_old_triton_is_named_and_plain_pytorch_takes_over(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", types.SimpleNamespace(__version__="3.2.0"))
    with pytest.warns(RuntimeWarning, match="need Triton 3.5.*this is 3.2.0"):
        assert dispatch._trusted_triton.__wrapped__(torch.device("cpu"), torch.float32) is reference


@NEEDS_GPU
@pytest.mark.parametrize("index", [-1, 6])
def test_a_bad_index_never_reaches_the_gpus_kernels(index):
    model = CP(SHAPE, 2, device="cuda")
    with pytest.raises(IndexError, match="out of range for mode 1"):
        model([[0, index, 0]])
    assert model([[0, 0, 0]]).isfinite().all()  # a failed assertion on the device would have poisoned it


@NEEDS_GPU
def test_deterministic_mode_gives_the_same_bits():
    model = CP(SHAPE, 8, device="cuda")
    indices = PROBLEM.data.indices.cuda().repeat(10_000, 1)
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        assert backend(model.factors[0]) is reference
        first, second = (torch.autograd.grad(model(indices).sum(), list(model.factors)) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(before)
    assert all(map(torch.equal, first, second))
