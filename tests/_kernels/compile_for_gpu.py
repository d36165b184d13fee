"""Compile the Triton kernels for sm_80, with the arguments that the back end launches them with.

test_triton.py runs this in a process of its own. It prints a line for each kernel.
"""

import os
import types

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchcp._kernels.cuda import primitives as cuda
from torchcp._kernels.layout import SharedSystem

run = triton.JITFunction.run


def compile_without_running(kernel, *arguments, warmup, **options):
    binary = run(kernel, *arguments, warmup=True, **options)
    assert binary.asm["cubin"]
    assert binary.metadata.shared <= 48 * 1024  # what every GPU offers
    print(kernel.__name__)


def compile_all(order, rank, dtype, weighted):
    factors = [torch.ones(2 + mode, rank, dtype=dtype) for mode in range(order)]  # sums of both widths
    indices, values = torch.zeros(3, order, dtype=torch.int64), torch.ones(3, dtype=dtype)
    layout = cuda.sort(indices, values, values if weighted else None, (2,) * order, 0)
    cuda.predict(factors, indices)
    cuda.scatter(factors, indices, values)
    cuda.predict_sorted(factors, layout)
    cuda.least_squares(factors, layout, weighted)
    ((_, gram, gradient),) = cuda.row_systems(factors, layout)
    cuda.conjugate_rows(factors, layout, SharedSystem(gradient, gradient, None, gram[0], 0.0, gradient[0]), 1)
    if rank <= 64:
        cuda.solve_rows(gram, gradient, gradient if weighted else None)
        cuda.draw_rows(gram, gradient, gradient)
    if dtype == torch.float32:
        queries, banned = torch.ones(99, rank), (indices[:1, 0], indices[:1, 0]) if weighted else None
        cuda.best_products(queries, factors[0], values[:2] if weighted else None, 1, banned)


if __name__ == "__main__":
    triton.JITFunction.run = compile_without_running
    triton.runtime.driver.set_active(
        types.SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: GPUTarget("cuda", 80, 32),
        )
    )
    cases = [(3, 5, torch.float32, True), (2, 1, torch.float64, False), (2, 64, torch.float32, False)]
    if os.environ.get("TORCHCP_EXHAUSTIVE") == "1":
        sizes = [(2, 1), (3, 16), (4, 17), (5, 64), (6, 130), (3, 2000)]
        dtypes = (torch.float32, torch.float64)
        cases = [(*size, dtype, weighted) for size in sizes for dtype in dtypes for weighted in (True, False)]
    for case in cases:
        compile_all(*case)
