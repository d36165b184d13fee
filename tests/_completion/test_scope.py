"""`where`, `max_gap` and `extrapolate`: which gaps are filled, and which stay."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch
import xarray

from torchcp import DataWarning, Labels, Observations, complete
from torchcp._completion.scope import Scope
from torchcp.cli import main

HOURS = pd.date_range("2025-01-01", periods=60, freq="h", name="time")
TRUTH = pd.DataFrame(np.outer(np.sin(np.arange(60) / 5) + 2, [1, 2, 3]), HOURS, list("abc"))
MONTH, Y, X = np.ogrid[:8, :9, :10]
SEA = (2.0 + np.sin(MONTH)) * (3 + Y) * (5 + X)
LAND = ((X - 6) ** 2 + (Y - 4) ** 2 < 8)[0]
GRID = np.where(LAND | (np.random.default_rng(0).random(SEA.shape) < 0.1), np.nan, SEA)


def gappy():
    given = TRUTH.copy()
    given.iloc[10:13, 0] = given.iloc[20:24, 1] = given.iloc[:2, 2] = np.nan
    return given


@pytest.mark.parametrize("seed", range(10))
def test_the_gaps_that_stay_agree_with_pandas(seed):
    random = np.random.default_rng(seed)
    frame = TRUTH.mask(random.random(TRUTH.shape) < 0.5)
    most, extrapolate = int(random.integers(0, 4)), bool(seed % 2)
    runs = frame.apply(lambda column: column.isna().groupby(column.notna().cumsum()).transform("sum"))
    expected = (runs > most) | (frame.interpolate(limit_area="inside").isna() & (not extrapolate))
    cells = np.argwhere(frame.isna())
    for data, max_gap in (
        (Observations.from_dense(frame.to_numpy()), most),
        (Observations.from_frame(frame), f"{most}h"),
    ):
        left, _ = Scope.of(max_gap, extrapolate).left(data, cells, None, None, [0])
        np.testing.assert_array_equal(left, expected.to_numpy()[frame.isna()])


def test_absent_steps_count_and_the_summary_says_why_gaps_stay(caplog):
    with caplog.at_level(logging.INFO, "torchcp"):
        filled = complete(gappy().drop(HOURS[21]), max_gap=3, extrapolate=False)
    assert filled.isna().sum().tolist() == [0, 3, 2]
    assert (
        "Left 5 of 8 gaps: 2 before or after their series, 3 in runs longer than max_gap=." in caplog.messages
    )


@pytest.mark.parametrize("max_gap", [2, "2D"])
def test_a_weekend_is_no_part_of_a_gap_but_a_lost_weekday_is(max_gap):
    days = pd.bdate_range("2025-01-06", periods=40)
    frame = pd.DataFrame({"a": np.arange(40.0), "b": 1.0}, days)
    frame.iloc[[4, 5, 19, 20, 21, 30, 31], 0] = np.nan
    frame = frame.drop(days[32])
    left, _ = Scope.of(max_gap, True).left(
        Observations.from_frame(frame), np.argwhere(frame.isna()), None, None, [0]
    )
    assert left.tolist() == [False] * 2 + [True] * 5


@pytest.mark.parametrize("spell", [int, str, "Y{}".format, "{0} [YR{0}]".format])
def test_years_as_columns_are_the_time(spell):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 6)), columns=map(spell, range(1990, 1996)))
    frame.iloc[3, 1:4] = frame.iloc[5:8, 4] = frame.iloc[1, 0] = frame.iloc[0, 2] = np.nan
    cells = np.argwhere(frame.isna())
    data = Observations.from_dense(frame.to_numpy(), labels=Labels([None, frame.columns]))
    left, _ = Scope.of(2, False).left(data, cells, None, None, [])
    assert cells[left].tolist() == [[1, 0], [3, 1], [3, 2], [3, 3]]


@pytest.mark.parametrize(
    ("where", "left"),
    [
        ([True, False, True], [0, 4, 0]),
        (pd.Series(np.arange(60) > 10, HOURS)[::-1], [1, 0, 2]),
        (pd.DataFrame({"b": True}, HOURS), [3, 0, 2]),
    ],
)
def test_a_mask_for_a_frame(where, left):
    assert complete(gappy(), where=where).isna().sum().tolist() == left


@pytest.mark.parametrize(
    "wrap", [np.asarray, torch.tensor, lambda x: np.ma.masked_invalid(x).astype(np.float32)]
)
def test_land_stays_empty(wrap):
    filled = complete(wrap(GRID), where=~LAND, effort="quick")
    np.testing.assert_allclose(
        np.ma.filled(filled, np.nan) if np.ma.isMA(filled) else filled, np.where(LAND, np.nan, SEA), rtol=1e-3
    )


def test_land_gets_a_warning_and_a_named_mask_goes_by_dimension(tmp_path, monkeypatch):
    with pytest.warns(DataWarning, match="21 of 90 places .* where="):
        complete(GRID, effort="quick")
    grids = xarray.Dataset({"sst": (("t", "y", "x"), GRID), "sea": (("x", "y"), (~LAND.T).astype("i1"))})
    assert (complete(grids["sst"], where=grids["sea"], effort="quick").isnull() == LAND).all()
    monkeypatch.chdir(tmp_path)
    grids.to_netcdf("in.nc", engine="h5netcdf")
    assert (
        main(["complete", "in.nc", "-o", "out.nc", "--value", "sst", "--where", "sea", "--effort", "quick"])
        == 0
    )
    assert (xarray.load_dataset("out.nc", engine="h5netcdf")["sst"].isnull() == LAND).all()


def test_the_command_does_not_write_over_its_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", GRID)
    np.save("sea.npy", ~LAND)
    assert main(["complete", "in.npy", "-o", "sea.npy", "--where", "sea.npy"]) == 1
    np.testing.assert_array_equal(np.load("sea.npy"), ~LAND)


def test_the_command_leaves_a_gap_as_it_was_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gappy().assign(use=np.where(np.arange(60) == 10, "no", "yes")).to_csv("in.csv", na_rep="-999")
    flags = "--missing -999 --max-gap 3h --no-extrapolate --where use"
    assert main(f"complete in.csv -o out.csv {flags}".split()) == 0
    assert (pd.read_csv("out.csv")[list("abc")] == -999).sum().tolist() == [1, 4, 2]
    assert "Left 7 of 9 gaps: 1 outside --where" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": np.ones((3, 3), bool)}, r"where must broadcast to the shape \(8, 9, 10\)"),
        ({"where": SEA}, "where must hold only True and False"),
        ({"max_gap": -1}, "max_gap"),
        ({"max_gap": "soon"}, "max_gap must be a number of steps"),
        ({"max_gap": "3h", "smooth": [0]}, "no dates"),
        ({"extrapolate": False}, "which mode is time"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        complete(GRID, **options)
