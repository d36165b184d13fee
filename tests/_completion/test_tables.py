"""Wide and timed DataFrames through `complete`."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch

from torchcp import DataWarning, Observations, complete, fit_completion
from torchcp._completion.field.timed import _interpolated
from torchcp._tables.unpack import unpack

RANDOM = np.random.default_rng(0)
HOURS = pd.date_range("2024-05-01", periods=24 * 8, freq="h", name="time")


def filled(x, **options):
    return unpack(x, **options).fill(lambda indices: torch.full((len(indices),), 7.25))


def rmse(a, b):
    return np.sqrt(np.mean(np.square(np.asarray(a) - np.asarray(b))))


def test_a_lost_day_follows_the_daily_period(caplog):
    day = RANDOM.normal(0, 5, (24, 2))  # rough, so that only the other days can tell it
    truth = pd.DataFrame(np.tile(day, (8, 1)) + RANDOM.normal(0, 0.1, (192, 2)), HOURS, ["a", "b"])
    with caplog.at_level(logging.INFO, "torchcp"):
        result = complete(truth.drop(HOURS[72:96]), fill="absent")
    assert result.index.equals(HOURS)
    assert rmse(result[72:96], truth[72:96]) < 0.5
    assert caplog.messages == ["Understood a table with the time in time; values in a, b."]


def test_uneven_times_count_by_their_real_spacing():
    times = np.cumsum(RANDOM.choice([0.02, 1.0], 400) * RANDOM.uniform(0.5, 1.5, 400))
    truth = pd.Series(np.sin(times / 3), pd.Timestamp("2024") + pd.to_timedelta(times, unit="h"))
    gappy = truth.mask(np.pad(RANDOM.random(398) < 0.2, 1))
    assert rmse(complete(gappy), truth) < 1.1 * rmse(gappy.interpolate("time"), truth)


@pytest.mark.parametrize("form", [np.array, lambda x: pd.DataFrame(x, HOURS[:40], list("abc"))])
def test_fit_completion_reads_what_complete_reads_and_predicts_its_fills(form):
    x = np.random.default_rng(1).normal(size=(40, 3)).cumsum(0)
    x[[3, 17, 18, 30], [0, 1, 1, 2]] = -999
    options = {"missing": -999, "effort": "quick"}
    predicted = fit_completion(form(x), **options).predict(np.argwhere(x == -999))
    np.testing.assert_allclose(predicted, np.asarray(complete(form(x), **options))[x == -999])


def test_fit_completion_refuses_what_it_cannot_use():
    with pytest.raises(ValueError, match="missing says how to read an array or a table; leave it out"):
        fit_completion(Observations.from_dense(np.eye(4)), missing=0)
    with pytest.raises(TypeError, match="give a complex array to complete"):
        fit_completion(np.where(np.eye(4), np.nan, 1 + 1j))


def test_straight_lines_agree_with_numpy():
    times, values = np.sort(RANDOM.random(30)), RANDOM.normal(size=(30, 4))
    values[RANDOM.random(values.shape) < 0.5] = np.nan
    expected = [np.interp(times, times[~np.isnan(each)], each[~np.isnan(each)]) for each in values.T]
    np.testing.assert_allclose(_interpolated(torch.tensor(values), torch.tensor(times)).T, expected)


def test_a_wide_frame_keeps_its_layout_and_types():
    frame = pd.DataFrame(
        {
            "note": ["x", None, "y", "z"],
            "a": np.float32([1.5, np.nan, 2.5, 3.1]),
            "when": HOURS[[2, 0, 1, 3]],
            "b": pd.array([None, 4, 2, -999], "Int64"),
        },
        index=[9, 9, 4, 1],
    )
    before, expected = frame.copy(), frame.fillna({"a": 7.25}).assign(b=pd.array([7, 4, 2, 7], "Int64"))
    pd.testing.assert_frame_equal(filled(frame, missing=-999), expected)
    pd.testing.assert_frame_equal(frame, before)


def test_a_stacked_series_gets_its_gaps_back():
    frame = pd.DataFrame({"a": [1.0, np.nan, 3.0], "b": [np.nan, 5.0, 6.0]}, index=list("xyz"))
    pd.testing.assert_series_equal(filled(frame.stack().dropna(), fill="absent"), frame.fillna(7.25).stack())


def test_a_long_frame_gets_its_missing_steps():
    rows = pd.MultiIndex.from_product([["p", "q"], HOURS[:6]], names=["site", "time"])
    whole = pd.Series(np.arange(12.0), rows, name="value").reset_index()
    result = filled(whole.drop([2, 8, 9]), fill="absent").sort_values(["site", "time"], ignore_index=True)
    pd.testing.assert_frame_equal(result, whole.replace({"value": dict.fromkeys([2.0, 8.0, 9.0], 7.25)}))


def test_a_sentinel_in_an_array_is_pointed_out():
    x = np.outer(np.arange(1.0, 7), np.arange(1.0, 8))
    coded = np.where(np.eye(6, 7), -999, x)
    with pytest.warns(DataWarning, match="missing=-999"):
        complete(coded)
    np.testing.assert_allclose(complete(coded, missing=-999), x, rtol=0.01)


def test_an_absurd_rank_is_refused():
    with pytest.raises(ValueError, match="rank 5,000 is far more"):
        complete(np.ones((5, 5, 5)), rank=5000)


def test_a_small_table_is_not_left_to_a_low_rank_guess():
    truth = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 3)).cumsum(0) * [1, 30, 1], HOURS[:20])
    gappy = truth.mask(np.random.default_rng(2).random(truth.shape) < 0.15)
    line = gappy.interpolate(limit_direction="both")
    assert rmse(complete(gappy), truth) < 1.5 * rmse(line, truth)


def test_whole_numbers_that_name_no_cells_are_measurements():
    frame = pd.DataFrame({"doors": [2, 4] * 10, "seats": [2, 5] * 10, "price": [30, 20] * 9 + [np.nan, 20]})
    with pytest.raises(ValueError, match=r"rows have the same \['doors', 'seats'\].*table=\"wide\""):
        complete(frame, modes=["doors", "seats"])
    assert complete(frame)["price"][18] == pytest.approx(30)
