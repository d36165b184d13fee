"""A small problem on which a back end must agree with the reference before it is trusted."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import torch
from torch import Tensor

from . import reference

_SHAPE, _RANK, _ENTRIES = (7, 60, 11), 5, 1500


@torch.no_grad()
def compare_with_reference(kernels: ModuleType, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the primitives give on `device` what the reference gives on the CPU."""
    expected = dict(_results(reference, torch.device("cpu"), torch.float64))
    for name, result in _results(kernels, device, dtype):
        error = float((result.cpu() - expected[name]).norm() / expected[name].norm())
        if not error < 100 * torch.finfo(dtype).eps:
            raise ArithmeticError(f"{name} differs from the reference by a relative {error:.1e}")


def _results(kernels: ModuleType, device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu", dtype=torch.float32).to(device, dtype)

    factors = [draw(size, _RANK) - 0.5 for size in _SHAPE]
    indices = torch.stack(
        [torch.randint(n, (_ENTRIES,), generator=generator, device="cpu") for n in _SHAPE], 1
    )
    indices[: 2 * _ENTRIES // 3, 1] = 3  # a crowded row, where a race would show
    indices, values, weights = indices.to(device), draw(_ENTRIES) - 0.5, draw(_ENTRIES)
    layout = dataclasses.replace(kernels.sort(indices, values, weights, _SHAPE, 1), background=0.1)

    yield "predict", kernels.predict(factors, indices)
    yield "scatter", _joined(kernels.scatter(factors, indices, values))
    yield "predict_sorted", kernels.predict_sorted(factors, layout)
    cost, gradients = kernels.least_squares(factors, layout, True)
    yield "the cost of least_squares", cost
    yield "the gradient of least_squares", _joined(gradients)
    grams, gradients = zip(*((a.clone(), b.clone()) for _, a, b in kernels.row_systems(factors, layout)))
    yield "the Gram matrix of row_systems", _joined(grams)
    yield "the gradient of row_systems", _joined(gradients)
    systems = torch.cat(grams)[4:7] + torch.eye(_RANK, device=device, dtype=dtype)
    yield "solve_rows", kernels.solve_rows(systems, factors[1][4:7], None)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
