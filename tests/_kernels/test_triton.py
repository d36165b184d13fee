"""The Triton kernels without a GPU: run by Triton's interpreter, and compiled for one.

The two need processes of their own, and each accepts kernels that the other rejects.
"""

import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

HERE = Path(__file__).parent

pytestmark = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")


@pytest.fixture(scope="module")
def outputs():
    """What the interpreter's and the compiler's processes print; they run side by side."""
    files = [HERE / "test_contract.py", HERE / "test_cuda.py"]
    selection = "not test_sort"  # which is the reference's own
    if os.environ.get("TORCHCP_EXHAUSTIVE") != "1":
        selection += " and not (test_solvers or test_a_model or reference_holds or test_numba or nnls)"
        selection += " and not 33-torch.float64 and not 1e-06 and not 1000000.0"
    with ThreadPoolExecutor(2) as pool:
        yield {
            "interpreter": pool.submit(python, "-m", "pytest", "-v", "-k", selection, *files, interpret="1"),
            "compiler": pool.submit(python, "-W", "error", HERE / "compile_for_gpu.py", interpret="0"),
        }


def python(*arguments, interpret):
    command, variables = [sys.executable, *arguments], os.environ | {"TRITON_INTERPRET": interpret}
    done = subprocess.run(command, env=variables, cwd=HERE.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_interpreter_meets_the_contract(outputs):
    report = outputs["interpreter"].result()
    assert "[triton-cpu] PASSED" in report and "[interpreter-torch.float32] PASSED" in report


def test_every_kernel_compiles_for_sm_80(outputs):
    compiled = set(outputs["compiler"].result().split())
    assert compiled == {
        "_predict",
        "_scatter",
        "_row_sums",
        "_gram_matrices",
        "_advance",
        "_solve",
        "_run_maxima",
        "_run_scores",
    }
