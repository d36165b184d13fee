import subprocess
import sys
from pathlib import Path


def test_everything_runs_on_a_strict_device():
    """A process can register only one device, and never remove it."""
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_the_device.py")]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
