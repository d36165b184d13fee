"""Plain data, as files and checkpoints hold it."""

from typing import Any

Record = dict[str, Any]  # of numbers, text, tensors, None, and lists and records of those
