import gc
import os

import pytest
import torch


def pytest_collection_modifyitems(items):
    if os.environ.get("TORCHCP_EXHAUSTIVE") != "1":
        for item in (item for item in items if item.get_closest_marker("exhaustive")):
            item.add_marker(pytest.mark.skip(reason="runs with TORCHCP_EXHAUSTIVE=1"))


def pytest_configure():
    if os.environ.get("TORCHCP_GPU") == "1" and not torch.cuda.is_available():
        raise pytest.UsageError("the tests on a GPU were asked for, and PyTorch finds none")
    gc.set_threshold(100_000)  # imports and compilers make millions of objects, and hardly any garbage


def pytest_collection_finish():
    gc.freeze()  # or every full collection would visit all that was imported
