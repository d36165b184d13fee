"""The choice of a back end, with stand-ins for a GPU's tensors and kernels."""

import math
import sys
import types

import pytest
import torch

from torchcp._kernels import dispatch, reference, small
from torchcp._kernels.cpu import primitives as cpu
from torchcp._kernels.dispatch import backend

TRITON = "torchcp._kernels.cuda.primitives"
# The self-check runs on the device that this names.
ON_GPU = types.SimpleNamespace(dtype=torch.float32, is_cpu=False, is_cuda=True, device=torch.device("cpu"))


@pytest.fixture
def kernels(monkeypatch):
    """A sound back end in Triton's place, which has not been checked yet."""
    stand_in = types.ModuleType(TRITON)
    vars(stand_in).update({name: value for name, value in vars(reference).items() if name[0] != "_"})
    monkeypatch.setitem(sys.modules, TRITON, stand_in)
    dispatch._trusted_triton.cache_clear()
    yield stand_in
    dispatch._trusted_triton.cache_clear()


def test_other_devices_and_dtypes():
    assert backend(torch.ones(1)) is backend(torch.ones(1).double()) is cpu
    assert backend(torch.ones(1), 1000) is small and backend(torch.ones(1), 10**5) is cpu
    assert backend(torch.ones(1).half()) is backend(torch.ones(1, device="meta")) is reference


def test_sound_kernels_are_checked_once_and_leave_no_trace(kernels):
    state = torch.get_rng_state()
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        assert backend(ON_GPU) is kernels
    del kernels.predict
    assert backend(ON_GPU) is kernels and torch.equal(torch.get_rng_state(), state)


def scaled(result, scale):
    if isinstance(result, torch.Tensor):
        return scale * result
    return result if isinstance(result, slice) else [scaled(part, scale) for part in result]


@pytest.mark.parametrize("name", ["predict", "scatter", "predict_sorted", "least_squares", "row_systems"])
@pytest.mark.parametrize("scale", [1.0001, math.nan])
def test_a_wrong_kernel_gives_one_warning_and_the_fallback(kernels, name, scale):
    setattr(kernels, name, lambda *arguments: scaled(getattr(reference, name)(*arguments), scale))
    with pytest.warns(RuntimeWarning, match=f"{name} differs from the reference"):
        assert backend(ON_GPU) is reference
    assert backend(ON_GPU) is reference


def test_without_triton(kernels, monkeypatch):
    monkeypatch.delitem(sys.modules, TRITON)
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(RuntimeWarning, match="ModuleNotFoundError.*Plain PyTorch takes over"):
        assert backend(ON_GPU) is reference


def test_a_full_device_does_not_condemn_the_kernels(kernels):
    def full(*_):
        raise torch.OutOfMemoryError

    kernels.predict = full
    with pytest.raises(torch.OutOfMemoryError):
        backend(ON_GPU)
    kernels.predict = reference.predict
    assert backend(ON_GPU) is kernels


def test_deterministic_mode_avoids_atomic_additions(kernels, monkeypatch):
    assert backend(ON_GPU) is kernels
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert backend(ON_GPU) is reference and backend(torch.ones(1)) is cpu
