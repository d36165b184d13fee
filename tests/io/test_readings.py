"""Planted tables give their own entries however they are arranged and saved, or a refusal with a remedy."""

import csv
import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from torchcp import Observations, read
from torchcp._tables.clicks import LogColumns
from torchcp._tables.unpack import unpack
from torchcp.io import to_frame
from torchcp.io._contents import Options
from torchcp.io._read import read_clicks

START = 1_700_000_000


@dataclass
class Planted:
    frame: pd.DataFrame
    keys: list
    values: list


def ids(random, codes):
    """Numbered from 0 or 1, scattered, or text."""
    scattered = random.choice(10**5, codes.max() + 1, replace=False)
    return [codes, codes + 1, scattered[codes], np.char.add("k", codes.astype(str))][random.integers(4)]


def measurements(random, count, gaps):
    values = [
        random.normal(20, 5, count).round(2),
        (50 + random.normal(size=count).cumsum()).round(1),
        random.poisson(20, count),
        random.integers(1, 6, count),
    ][random.integers(4)]
    column = pd.Series(values).convert_dtypes()
    return column.mask(random.random(count) < gaps)


def wide(random):
    times = pd.date_range("2024-01-20", periods=random.integers(30, 120), freq=random.choice(["h", "D"]))
    sites = random.choice([1, 1, 4])
    frame = pd.DataFrame({"when": np.tile(times.astype(str), sites)})
    keys = ["when"]
    if sites > 1:
        keys.append(str(random.choice(["station", "spot"])))
        frame[keys[-1]] = ids(random, np.repeat(np.arange(sites), len(times)))
    values = ["north", "south", "east", "west"][: random.integers(2, 5)]
    gaps = random.choice([0, 0.1])
    return Planted(frame.assign(**{n: measurements(random, len(frame), gaps) for n in values}), keys, values)


def long(random):
    shape = random.integers(12, 40, random.integers(2, 4))
    count = int(random.uniform(0.15, 1) * min(shape.prod(), 1500))
    cells = random.choice(shape.prod(), count, replace=False)
    cells = np.sort(cells) if random.integers(2) else cells
    names = [["user", "item", "hour"], ["store", "product", "lane"], ["fund", "bank", "desk"]]
    keys = names[random.integers(3)][: len(shape)]
    frame = pd.DataFrame({key: ids(random, own) for key, own in zip(keys, np.unravel_index(cells, shape))})
    value = str(random.choice(["rating", "sales", "yield"]))
    frame[value] = measurements(random, count, random.choice([0, 0.1]))
    if random.integers(2):
        frame["timestamp"] = START + random.integers(10**7, size=count)
    return Planted(frame, keys, [value])


def log(random):
    count = random.integers(200, 900)
    keys = [["user", "item"], ["CustomerID", "StockCode"], ["visitor", "movieId"]][random.integers(3)]
    users, items = random.integers(40, size=count), random.geometric(0.04, count)
    frame = pd.DataFrame({keys[0]: ids(random, users), keys[1]: ids(random, items)})
    seconds = START + random.integers(10**7, size=count)
    times = [{}, {"time": seconds}, {"seen": pd.to_datetime(seconds, unit="s").astype(str)}]
    return Planted(frame.assign(**times[random.integers(3)]), keys, [])


def rearranged(random, frame):
    count = len(frame)
    remarks = [
        np.full(count, "ok"),
        random.choice(["ok", "checked, twice", "late"], count),
        np.where(random.random(count) < 0.9, None, "see above"),
        np.char.add("entered as ", random.permutation(count).astype(str)),
    ]
    name = str(random.choice(["note", "Remarks", "extra"]))
    frame = frame.assign(**{name: remarks[random.integers(4)]}) if random.random() < 0.8 else frame
    return frame[random.permutation(frame.columns)]


def saved_somehow(random, frame, folder):
    dialects = [
        {},
        {"sep": ";", "decimal": ",", "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"sep": "\t", "quoting": csv.QUOTE_NONNUMERIC},
        {"sep": "|", "lineterminator": "\n\n"},
        {"index": True},
    ]
    way = random.integers(len(dialects) + 3)
    path = folder / ("a.csv" if way <= len(dialects) else "a.xlsx" if way % 2 else "a.parquet")
    if way < len(dialects):
        frame.to_csv(path, **{"index": False} | dialects[way])
    elif way == len(dialects):
        path.write_text("Exported in May\n\n" + frame.to_csv(index=False))
    else:
        (frame.to_excel if way % 2 else frame.to_parquet)(path, index=False)
    return path


def spelled(frame):
    return Counter(
        zip(*(frame[name].astype(str) for name in frame.columns[:-1]), frame.iloc[:, -1].astype(float))
    )


def entries(data, planted):
    found = to_frame(data)
    if "when" in found:
        found["when"] = pd.to_datetime(found["when"])
    modes = planted.keys + ["column"] * (len(planted.values) > 1)
    assert sorted(data.labels.names) == sorted(modes)
    return spelled(found[[*modes, "value"]])


def truth(planted):
    frame = planted.frame[planted.keys + planted.values]
    if "when" in frame:
        frame = frame.assign(when=pd.to_datetime(frame["when"]))
    if len(planted.values) > 1:
        frame = frame.melt(planted.keys, var_name="column")
    return spelled(frame.dropna() if planted.values else frame.assign(value=1))


def refusals(plant, seeds, folder):
    """Check each way of reading that is not refused, and give the others' messages."""
    messages = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        planted = plant(random)
        frame = rearranged(random, planted.frame)
        path = saved_somehow(random, frame, folder)
        other = (lambda: unpack(frame).data) if planted.values else (lambda: clicks_in(path))  # noqa: B023
        for reader in (lambda: read(path), lambda: Observations.from_frame(frame), other):  # noqa: B023
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    data = reader()
            except ValueError as error:
                messages.append(str(error))
            else:
                assert entries(data, planted) == truth(planted), seed
    return messages


def clicks_in(path):
    return read_clicks(path, LogColumns(), Options())[0]


@pytest.mark.parametrize("plant", [wide, long, log])
def test_order_remarks_and_dialects_change_nothing(plant, tmp_path):
    messages = refusals(plant, range(30), tmp_path)
    assert all(re.search(r"several ways.*(modes|table)=", message) for message in messages)
    assert len(messages) <= 3
