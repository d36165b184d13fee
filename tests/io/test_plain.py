"""The compiled parser of plain numbers gives what Python's `float` does, or gives up."""

import random

import numpy as np
import pytest

from torchcp import read
from torchcp.io import to_frame
from torchcp.io._text import fields as _fields
from torchcp.io._text import plain
from torchcp.io._text.plain import plain_columns


def parsed(*blocks):
    return plain_columns([memoryview(block.encode()) for block in blocks], ",", ".", [True, False], int)


def test_numbers_are_rounded_as_python_does():
    draw = random.Random(0)
    texts = [f"{draw.gauss(0, 10 ** draw.randint(-6, 5)):.{draw.randint(7, 10)}g}" for _ in range(3000)]
    lines = [f"{n - 9},{text}\n" for n, text in enumerate([*texts, ""])]
    columns = parsed("".join(lines[:1000]), "".join(lines[1000:]).rstrip())
    np.testing.assert_array_equal(columns, [np.arange(3001) - 9, [*map(float, texts), np.nan]])


@pytest.mark.parametrize(
    "line",
    [
        *("007,1", "-0,1", "1.0,1", ",1", "1", "1,2,3", "", "9" * 30 + ",1"),
        *("1,-", "1,.", "1,1e", "1,1e-", "1,1e-99", "1, 2", "1,NA", "1," + "9" * 16),
    ],
)
def test_anything_else_is_left_to_pandas(line):
    assert parsed(f"1,2\n{line}\n3,4\n") is None


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "i;j;value\n10;2;1,5\n-3;2;\n7;40;-2e-3\n"), ("a.tns", "1 2 1.5\n3 1 -4\n")]
)
def test_both_parsers_read_a_file_alike(saved, monkeypatch, name, text):
    expected, results = to_frame(read(saved(text, name))), []
    monkeypatch.setattr(_fields, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(plain, "plain_columns", lambda *a: results.append(plain_columns(*a)) or results[-1])
    assert to_frame(read(saved(text, name))).equals(expected)
    assert results[0] is not None
