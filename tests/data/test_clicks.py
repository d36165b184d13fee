import datetime

import numpy as np
import pandas as pd
import polars
import pytest
import torch

import torchcp
from torchcp import DataWarning, Observations
from torchcp.data._tables import FrameTable, table_clicks
from torchcp.data._tables.frames import as_pandas
from torchcp.io import ReadError, read_clicks

LOG = pd.DataFrame({"user": ["bob", "ann", "bob", "bob"], "item": [7, 7, 10, 7]})
INDICES = [[1, 0], [0, 0], [1, 1], [1, 0]]
STEPS = np.array([2, 0, 3, 1])
DATES = pd.Series(pd.Timestamp("2024-01-30 23:00") + pd.to_timedelta(STEPS * 25, unit="h"))
TIMES = {
    "timestamp": STEPS,
    "time": 1_700_000_000 + STEPS,
    "ts": 1_700_000_000.25 + STEPS / 4,
    "eventTime": 1_700_000_000 * 10**9 + STEPS,
    "date": 20240101 + STEPS,
    "seen": DATES,
    "zoned": DATES.dt.tz_localize("Europe/Paris"),
    "fine": pd.to_datetime(1_700_000_000 * 10**9 + STEPS),
    "day": [datetime.date(2024, 1, 1 + step) for step in STEPS],
    "german": DATES.dt.strftime("%d.%m.%Y %H:%M"),
    "tweeted": DATES.dt.strftime("%a %b %d %H:%M:%S +0000 %Y"),
}


def written(frame, path, **options):
    frame.to_csv(path / "log.csv", index=False, **options)
    return path / "log.csv"


def clicks_of(frame, user=None, item=None, time=None):
    """As a Parquet file's typed columns are read."""
    indices, labels, times = table_clicks(FrameTable(as_pandas(frame)), user, item, time)
    return Observations(
        indices, np.ones(len(indices)), indices.max(0) + 1, None, "keep", labels=labels
    ), times


@pytest.mark.parametrize("name", [None, *TIMES])
def test_a_log_goes_in_as_it_is(name, tmp_path):
    log = LOG.assign(**{name: TIMES[name]} if name else {})
    path = written(log, tmp_path)
    found = [clicks_of(log), read_clicks(path)]
    for modes in (["user", "item"], None):
        found += [(Observations.from_frame(log, modes), None), (torchcp.read(path, modes), None)]
    for data, _ in found:
        assert (data.indices.tolist(), data.values.tolist(), data.shape) == (INDICES, [1] * 4, (2, 2))
        assert [labels.tolist() for labels in data.labels] == [["ann", "bob"], [7, 10]]
    for _, times in found[:2]:
        assert times is None if name is None else times.unique(return_inverse=True)[1].tolist() == [*STEPS]
        assert times is None or times.dtype in (torch.int64, torch.float64)


def test_repeats_can_be_counted_and_a_second_log_is_coded_against_the_first(tmp_path):
    counts = torchcp.read(written(LOG, tmp_path), ["user", "item"], duplicates="sum")
    assert counts.values.tolist() == [2, 1, 1]
    assert Observations.from_frame(LOG[2:3], labels=counts.labels).indices.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("name", "values"), [("time", [0.5, 12, 3]), ("lifetime_gross", [10**9] * 3), ("rating", [1, 2, 3])]
)
def test_a_measurement_is_still_the_value(name, values):
    frame = LOG[:3].assign(**{name: values})
    assert Observations.from_frame(frame, ["user", "item"]).values.tolist() == values


def test_other_columns_of_a_log():
    log = LOG.assign(timestamp=STEPS)
    assert Observations.from_frame(log[:3], ["user", "item"], "timestamp").values.tolist() == [2, 0, 3]
    with pytest.warns(DataWarning, match="click, whatever it has in .'event'"):
        assert len(Observations.from_frame(log.assign(event="view"), ["user", "item"])) == 4
    with pytest.raises(ValueError, match="name the column of values"):
        Observations.from_frame(log.assign(price=2.5), ["user", "item"])
    with pytest.raises(ValueError, match="name the column of values"):
        torchcp.complete(LOG, modes=["user", "item"])


def test_the_columns_of_a_log_are_found(tmp_path):
    user, item, epoch = LOG["user"], LOG["item"], TIMES["time"]
    clock = {"date": "2024-01-01", "time": [f"{9 + step}:30" for step in STEPS]}
    for log in (
        pd.DataFrame({"movieId": item, "rating": 4.5, "session": 1, "User ID": user, "created_at": epoch}),
        pd.DataFrame({"score": 0.5, "who": user, "what": item, "watch_time": 3, "timestamp": epoch}),
        polars.from_pandas(LOG.assign(position=STEPS)),
        LOG.set_axis(DATES),
        LOG.assign(**clock),
    ):
        data, times = clicks_of(log)
        assert (data.indices.tolist(), times.argsort().tolist()) == (INDICES, [1, 3, 0, 2])
    data, times = read_clicks(written(LOG.assign(stars=3, at=epoch), tmp_path, header=False, sep="\t"))
    assert (data.indices.tolist(), times.tolist()) == (INDICES, [*epoch])
    assert clicks_of(LOG, "item", "user")[0].labels.names == ("item", "user")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"time": "when"}, "no column 'when'"),
        ({}, {"user": "item", "item": "item"}, "given twice"),
        ({}, {"time": "item"}, "name them with user= and item="),
        ({"user": ["a", None, "b", "c"]}, {}, "no label in column 'user'"),
        ({"user_id": 1}, {}, "choose one with user="),
        ({"sent": DATES, "seen": DATES}, {}, "choose one with time="),
        ({"time": [1, 2, "soon", 3]}, {}, "(row 2|line 4): column 'time' has no readable time"),
        ({"time": [1, 2, np.inf, 3]}, {}, "(row 2|line 4): column 'time' has no readable time"),
        ({"time": ["13/1/2024", "14/1/2024", "x", "1/2/2024"]}, {}, "(row 2|line 4): column 'time'"),
        ({"time": ["01/02/2024", "02/01/2024"] * 2}, {}, "day or the month first"),
    ],
)
def test_a_bad_log_is_refused(columns, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        clicks_of(LOG.assign(**columns), **options)
    with pytest.raises(ReadError, match=message):
        read_clicks(written(LOG.assign(**columns), tmp_path), **options)
