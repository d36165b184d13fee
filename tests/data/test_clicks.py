import datetime

import numpy as np
import pandas as pd
import polars
import pytest

import torchcp
from torchcp import DataWarning, Observations
from torchcp._base.frames import as_pandas
from torchcp._tables.clicks import LogColumns, read_log
from torchcp._tables.table import FrameTable
from torchcp.io import ReadError, ReadWarning, _read, to_frame
from torchcp.io._contents import Options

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
    "Datum": 45292 + STEPS / 4,
    "day": [datetime.date(2024, 1, 1 + step) for step in STEPS],
    "german": DATES.dt.strftime("%d.%m.%Y %H:%M"),
    "tweeted": DATES.dt.strftime("%a %b %d %H:%M:%S +0000 %Y"),
}


def written(frame, path, **options):
    frame.to_csv(path / "log.csv", index=False, **options)
    return path / "log.csv"


def clicks_of(frame, **named):
    """As a Parquet file's typed columns are read."""
    log = read_log(FrameTable(as_pandas(frame)), LogColumns(**named))
    shape = log.indices.max(0) + 1
    return Observations(
        log.indices, np.ones(len(log.indices)), shape, None, "keep", labels=log.labels
    ), log.times


def read_clicks(path, **named):
    data = _read.read_clicks(path, LogColumns(**named), Options())[0]
    return data, data.times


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
        assert times is None if name is None else times.factorize(sort=True)[0].tolist() == [*STEPS]
        assert times is None or times.dtype.kind in "ifM"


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
    assert Observations.from_frame(log[:3].assign(price=2.5), ["user", "item"]).values.tolist() == [2.5] * 3
    with pytest.raises(ValueError, match="columns of labels and one of values"):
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
    assert clicks_of(LOG, user="item", item="user")[0].labels.names == ("item", "user")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"time": "when"}, "no column 'when'"),
        ({}, {"user": "item", "item": "item"}, "given twice"),
        ({}, {"time": "item"}, "name them with user= and item="),
        ({"user_id": [1, 1, 2, 2]}, {}, "choose one with user="),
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


def till():
    random = np.random.default_rng(0)
    invoices = np.arange(300) // 5
    goods = np.char.add("K", random.integers(40, size=300).astype(str))
    return pd.DataFrame(
        {"InvoiceNo": 7000 + invoices, "ware": goods, "Quantity": 1, "CustomerID": invoices % 20}
    )


@pytest.mark.parametrize("name", ["InvoiceNo", "slip"])
def test_a_number_that_never_has_two_customers_is_no_item(name):
    log = till().rename(columns={"InvoiceNo": name})
    assert (
        clicks_of(log)[0].labels.names
        == clicks_of(log.iloc[:, ::-1])[0].labels.names
        == ("CustomerID", "ware")
    )
    with pytest.raises(ValueError, match="item="):
        clicks_of(log.drop(columns="ware"))


def test_names_that_tell_nothing_do_not_go_by_position():
    with pytest.raises(ValueError, match=r"choose one with user=.*choose one with item="):
        clicks_of(LOG.set_axis(["a", "b"], axis=1))


@pytest.mark.parametrize("blank", ["", "NULL"])
def test_guests_are_left_out_and_counted(blank, tmp_path):
    log = till()[["CustomerID", "ware"]].rename(columns={"ware": "item"})
    path = written(log.assign(CustomerID=log["CustomerID"].mask(log.index % 3 == 0)), tmp_path, na_rep=blank)
    for reader in (lambda: read_clicks(path)[0], lambda: torchcp.read(path)):
        with pytest.warns(ReadWarning, match="100 rows.*no label in CustomerID"):
            found = to_frame(reader())
        assert found["CustomerID"].dtype == np.int64
        assert found[list(log)].to_numpy().tolist() == log[log.index % 3 > 0].to_numpy().tolist()


@pytest.mark.parametrize(
    "outcome",
    [
        {"clicked": [1, 0, 1, 0]},
        {"is_click": [True, False] * 2},
        {"liked": ["Yes", "no"] * 2},
        {"plays": [7, 0, 2, -1]},
    ],
)
def test_rows_that_are_no_clicks_are_left_out(outcome, tmp_path):
    path = written(LOG.assign(**outcome, step=STEPS), tmp_path)
    with pytest.warns(ReadWarning, match="2 of 4 rows are no clicks"):
        data, times = read_clicks(path)
    assert (to_frame(data)["item"].tolist(), times.tolist()) == ([7, 10], [2, 3])
    assert len(read_clicks(path, all_rows=True)[0]) == 4


def test_two_outcomes_need_a_choice():
    log = LOG.assign(clicked=[1, 1, 1, 0], bought=[0, 1, 0, 0], mobile=[1, 1, 0, 0])
    with pytest.raises(ValueError, match="choose one with clicked="):
        clicks_of(log)
    assert [len(clicks_of(log, clicked=name)[0]) for name in ("clicked", "bought", "mobile")] == [3, 1, 2]


def test_a_date_that_goes_with_the_item_is_not_the_time():
    log = till().assign(seen=pd.date_range("2024", periods=300, freq="h"))
    log["released"] = pd.to_datetime(log["ware"].str[1:].astype(int), unit="D")
    assert clicks_of(log)[1].argsort().tolist() == list(range(300))
