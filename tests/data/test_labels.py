import copy
import datetime
import json

import numpy as np
import pandas as pd
import pytest
import torch

from torchcp import Labels

KINDS = {
    "text": ["007", "NA", "", "é\0", "=1+1"],
    "integers": [-5, 2**62 + 1],
    "beyond int64": [-1, 2**63 + 1, 2**70],
    "floats": [0.1, 1 / 3, -np.inf],
    "float32": np.array([0.1, 0.2], np.float32),
    "booleans": [True, False],
    "mixed": ["1", 1, 1.5, b"x"],
    "dates": [datetime.date(2024, 2, 29), datetime.date(1, 1, 1)],
    "times": [datetime.time(8, 30), datetime.time(9, 0, 0, 1)],
    "nanoseconds": np.array(["2024-01-01T00:00:00.000000001", "2024-01-02"], "datetime64[ns]"),
    "durations": pd.to_timedelta([1, 2], unit="h"),
    "across a clock change": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "bins": pd.interval_range(0, 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_description_rebuilds_the_labels_exactly(kind):
    labels = Labels([KINDS[kind], None], ["a", "b"])
    rebuilt = Labels.from_description(json.loads(json.dumps(labels.describe(), allow_nan=False)))
    assert rebuilt == labels
    assert rebuilt["a"].dtype == labels["a"].dtype
    assert rebuilt.encode("a", KINDS[kind]).tolist() == list(range(len(KINDS[kind])))


def test_encode_and_decode_are_inverse():
    labels = Labels([["b", "a", "c"], None], ["user", "hour"])
    assert labels.encode("user", ["c", "b", "c"]).tolist() == [2, 0, 2]
    assert labels.decode(0, torch.tensor([[2], [0]], device="cpu")).tolist() == [["c"], ["b"]]
    assert labels.encode("hour", [3, 0]).tolist() == labels.decode(-1, [3, 0]).tolist() == [3, 0]


def test_unknown_labels_are_marked_or_named():
    labels = Labels([[10, 20]], ["user"])
    assert labels.encode(0, [20, 30, "10"], unknown="mark").tolist() == [1, -1, -1]
    with pytest.raises(ValueError, match=r"mode 'user' has no label '10'.*\[10, 20\]"):
        labels.encode(0, ["10"])
    with pytest.raises(IndexError, match=r"\[0, 2\)"):
        labels.decode(0, [-1])
    with pytest.raises(TypeError, match="put it in a list"):
        labels.encode(0, "10")


def test_extending_keeps_every_index():
    labels = Labels([["b", "c"], [1]])
    assert labels.extended(0, ["a", "c", "a"]) == Labels([["b", "c", "a"], [1]])
    assert labels.extended(1, [1]) == labels == Labels([["b", "c"], [1]])
    assert labels != Labels([["b", "c"], None]) != Labels([["b", "c"], None], ["x", "y"])


def test_labels_cannot_change():
    source = np.array([1, 2])
    labels = copy.deepcopy(Labels([source]))
    source[0] = 5
    assert labels[0].tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        labels[0][0] = 3


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Labels([["a", "a"]]), "'a' repeats"),
        (lambda: Labels([None, None], ["a", "a"]), "distinct names"),
        (lambda: Labels([["a"], None]).check((2, 3)), "size 2 but 1 labels"),
        (lambda: Labels([["a"], None]).check((1, 3, 3)), "labels for 2 modes"),
        (lambda: Labels([["a"]], ["user"])["item"], "no mode 'item'"),
        (lambda: Labels([None]).encode(0, ["a"]), "has no labels"),
    ],
)
def test_bad_labels_are_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()
