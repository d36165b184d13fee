"""The memory that a process may use, in and out of containers."""

import sys

import pytest
import torch

from torchcp._base import memory
from torchcp._base.memory import check_memory


@pytest.mark.skipif(sys.platform == "win32", reason="control groups")
@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/\n", {"memory.max": 10**8}),
        ("0::/job/step\n", {"job/memory.max": 10**8, "job/step/memory.max": "max"}),
        ("3:cpu:/\n4:memory:/docker/1f\n", {"memory/memory.limit_in_bytes": 10**8}),
    ],
)
def test_a_containers_limit_is_heeded(tmp_path, monkeypatch, groups, limits):
    for name, text in {"cgroup": groups, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    check_memory((10**7,), 8, torch.device("cpu"), "")
    with pytest.raises(MemoryError, match=r"needs 0\.8 GB of memory, and 0\.1 GB are available; split it"):
        check_memory((10**8,), 8, torch.device("cpu"), "split it")
