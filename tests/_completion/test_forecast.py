"""`forecast`: its periods, its errors, and the rows that it gives back."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr

from torchcp import fit_forecast, forecast
from torchcp._completion.forecasts import structural
from torchcp._completion.forecasts.periods import find_periods
from torchcp._tables.unpack import unpack
from torchcp.cli import main

RANDOM = np.random.default_rng(0)
HOURS = np.arange(24 * 23)[:, None]
VALUES = 20 + 5 * np.sin(2 * np.pi * HOURS / 24 + np.arange(3)) + 3 * (HOURS // 24 % 7 == 1)
TABLE = pd.DataFrame(
    VALUES + RANDOM.normal(0, 0.2, VALUES.shape),
    pd.date_range("2025-03-03", periods=len(HOURS), freq="h", name="time"),
    list("abc"),
)
PAST, COMING = TABLE[:-24].mask(RANDOM.random(TABLE[:-24].shape) < 0.3), TABLE[-24:]


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


@pytest.fixture(scope="module")
def result():
    return fit_forecast(PAST.drop(PAST.index[100:130]), 24, max_iter=50)


@pytest.fixture(params=["structural", "trained"])
def either_forecaster(request, monkeypatch):
    """Short series get a layer too, if they are many."""
    if request.param == "trained":
        monkeypatch.setattr(structural, "_MOST_WORK", 0)


def test_tomorrow_follows_the_day_and_the_week_across_absent_rows(result):
    low, high = result.interval()
    assert result.periods == [24, 168] and result.values.index.equals(COMING.index)
    assert rms(result.values - COMING) < 0.8 < rms(TABLE[-48:-24].to_numpy() - COMING)
    assert ((low < COMING) & (high > COMING)).to_numpy().mean() > 0.7
    assert (result.interval(0.5)[1] < high).all(axis=None)


def test_the_baselines_are_those_of_a_loop_over_the_last_steps(result):
    x, first = PAST.to_numpy(), len(PAST) - 53
    carried, by_hour = PAST.ffill().to_numpy(), PAST.groupby(PAST.index.hour).ffill().to_numpy()
    pairs = [
        (end, step) for end in range(first - 1, len(x)) for step in range(end + 1, min(end + 25, len(x)))
    ]
    assert result.baselines["last value"] == pytest.approx(
        rms([carried[end] - x[step] for end, step in pairs]), rel=1e-3
    )
    assert result.baselines["last cycle"] == pytest.approx(
        rms([by_hour[step - 24] - x[step] for _, step in pairs]), rel=1e-3
    )


@pytest.mark.usefixtures("either_forecaster")
def test_units_scale_the_result_and_global_state_stays():
    state, x = torch.get_rng_state(), PAST.to_numpy()[:200]
    small, large = (forecast(x * unit, 4, max_iter=3) / unit for unit in (1e-6, 1e6))
    np.testing.assert_allclose(small, large, rtol=1e-3)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_forecaster")
def test_unlike_columns_each_go_their_own_way(seed):
    days, random = np.arange(214), np.random.default_rng(seed)
    truth = pd.DataFrame(
        {
            "trend": 2.0 * days,
            "falling": 500 - 3.0 * days,
            "weekly": 10 * np.sin(2 * np.pi * days / 7),
            "new level": 30.0 * (days > 150),
            "steady": 20.0,
        },
        pd.date_range("2024-01-01", periods=214),
    )
    past = (truth + random.normal(size=truth.shape)).mask(random.random(truth.shape) < 0.15)[:200]
    result = fit_forecast(past, 14, max_iter=10)
    assert result.periods == [7]
    assert (result.values - truth[200:]).abs().mean().max() < 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("step", "period", "cycles"), [("MS", 12, 2), ("h", 24, 3), ("QS", 4, 8), ("D", 7, 4)]
)
@pytest.mark.usefixtures("either_forecaster")
def test_a_few_cycles_on_a_trend_are_enough(step, period, cycles, seed):
    steps, random = np.arange(period * (cycles + 1))[:, None], np.random.default_rng(seed)
    truth = 20 + 0.3 * steps + 5 * np.sin(2 * np.pi * steps / period + 6 * random.random(2))
    table = pd.DataFrame(truth, pd.date_range("2020", periods=len(steps), freq=step), ["a", "b"])
    result = fit_forecast((table + random.normal(0, 0.3, truth.shape))[:-period], period, max_iter=3)
    assert result.periods == [period] and rms(result.values - table[-period:]) < 0.6


@pytest.mark.usefixtures("either_forecaster")
def test_a_month_that_was_never_seen_follows_the_months_beside_it():
    steps = np.arange(48)
    truth = pd.Series(
        0.3 * steps + 5 * np.sin(np.pi * steps / 6), pd.date_range("2020", periods=48, freq="MS")
    )
    past = (truth + np.random.default_rng(0).normal(0, 0.2, 48)).mask(steps % 12 == 3)[:36]
    assert abs(forecast(past, 12, max_iter=3).iloc[3] - truth.iloc[39]) < 1.2


@pytest.mark.usefixtures("either_forecaster")
def test_a_short_series_gets_its_next_step_and_an_interval():
    values = 5 + 1.5 * np.arange(21) + np.random.default_rng(0).normal(0, 0.3, 21)
    result = fit_forecast(values[:20, None], 1, max_iter=3)
    low, high = (end.item() for end in result.interval())
    assert values[-1] - 4 < low < values[-1] < high < values[-1] + 4


@pytest.mark.usefixtures("either_forecaster")
def test_a_high_level_loses_no_digits_and_an_empty_series_gets_no_number():
    steps = np.arange(105.0)
    x = np.c_[1e10 + steps + np.random.default_rng(0).normal(0, 0.2, 105), steps * np.nan]
    future = forecast(x[:100], 5, max_iter=3)
    assert rms(future[:, 0] - x[100:, 0]) < 0.6 and np.isnan(future[:, 1]).all()


@pytest.mark.usefixtures("either_forecaster")
def test_a_trend_goes_on_and_kinds_are_kept():
    steps, random = np.arange(304), np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "total": 0.5 * steps + random.normal(0, 0.2, 304),
            "wind": (350 + 20 * np.sin(2 * np.pi * steps / 12) + random.normal(0, 1, 304)) % 360,
            "sun": np.maximum(np.sin(2 * np.pi * steps / 12), 0).round(2),
            "shift": np.array(["early", "late"])[steps // 6 % 2],
        },
        pd.date_range("2000-01-01", periods=304, freq="MS"),
    )
    future, truth = (
        forecast(table[:-4], 4, kinds={"wind": "angle", "shift": "category"}, max_iter=5),
        table[-4:],
    )
    assert (
        rms(future["total"] - truth["total"]) < 1
        and rms((future["wind"] - truth["wind"] + 180) % 360 - 180) < 4
    )
    assert (future["sun"] >= 0).all() and future["shift"].tolist() == truth["shift"].tolist()


def test_the_structural_forecasts_are_those_of_generalised_least_squares():
    steps = np.array([0, 1, 3, 4, 7, 8, 9, 12, 13, 15, 16, 17])
    values = np.random.default_rng(0).normal(size=10).cumsum()
    column, priors = np.full(16, np.nan), structural._covariances(18, [4], "cpu")
    column[steps[:10]], covariances = values, priors[:, steps[:, None], steps]
    series = structural._Series.of(torch.tensor(column))
    table, deviations = structural._forecasts(series, priors, torch.tensor(steps[10:]), held=10)
    for count in (4, 10):
        seen, means, variances, likelihoods = values[:count], [], [], []
        for whole in covariances.numpy():
            inverse, cross = np.linalg.inv(whole[:count, :count]), whole[count:, :count]
            residuals = seen - (level := inverse.sum(0) @ seen / inverse.sum())
            squares, gains = residuals @ inverse @ residuals, cross @ inverse
            means.append(level + gains @ residuals)
            left = whole.diagonal()[count:] - (gains * cross).sum(1) + (1 - gains.sum(1)) ** 2 / inverse.sum()
            variances.append(left * squares / (count - 1))
            likelihoods.append(np.sqrt(np.linalg.det(inverse) / inverse.sum() / squares ** (count - 1)))
        mean = np.average(means, 0, likelihoods)
        np.testing.assert_allclose(table[count:, count - 1], mean, rtol=1e-6)
    variance = np.average(variances + (means - mean) ** 2, 0, likelihoods)
    np.testing.assert_allclose(deviations, np.sqrt(variance), rtol=1e-6)


def test_the_intervals_of_short_series_hold_their_level():
    random, steps = np.random.default_rng(0), np.arange(36)[:, None]
    noise, walk, slope = random.uniform(0, 1, (3, 1, 150)) ** 2
    x = noise * random.normal(size=(36, 150)) + walk * random.normal(size=(36, 150)).cumsum(0) + slope * steps
    low, high = fit_forecast(np.where(random.random((30, 150)) < 0.2, np.nan, x[:30]), 6).interval()
    assert 0.85 < ((low < x[30:]) & (x[30:] < high)).mean() < 0.96


def test_a_leap_at_the_last_value_is_no_trend_and_may_not_last():
    result = fit_forecast(np.r_[np.full(30, 2.5), 5.5][:, None], 10, kinds="number")
    low, high = result.interval()
    assert (result.values < 5.6).all() and (low < 2.5).all() and (high > 5.5).all()


def test_a_new_level_that_few_values_show_is_not_wild():
    steps = np.arange(92)
    x = 50 + 8 * (steps > 77) + np.random.default_rng(0).normal(0, 0.3, 92)
    x[(steps > 77) & ~np.isin(steps, [80, 83, 91])] = np.nan
    assert abs(forecast(x[:, None], 20) - 58).max() < 1.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("months", "others", "missing"), [(70, 0, 0.4), (240, 0, 0.8), (40, 0, 0.5), (36, 3, 0)]
)
def test_a_year_is_found_among_many_gaps_and_in_one_column_of_several(months, others, missing, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(months, 1 + others)).cumsum(0) / 4).add_prefix("series ")
    table["series 0"] += 4 * np.sin(np.arange(months) * np.pi / 6)
    table.index = pd.date_range("2000", periods=months, freq="MS")
    assert fit_forecast(table.mask(random.random(table.shape) < missing), 1).periods == [12]


def test_noise_seldom_has_a_period():
    months, random = pd.date_range("2000", periods=72, freq="MS"), np.random.default_rng(0)
    assert (
        sum(bool(fit_forecast(pd.Series(random.normal(size=72), months), 1).periods) for _ in range(30)) < 4
    )


@pytest.mark.parametrize("period", [None, 7, 18, 50])
def test_the_period_of_an_array_is_found_beside_a_drift(period):
    random = np.random.default_rng(2)
    x = random.normal(0, 0.1, (400, 4)).cumsum(0) + random.normal(0, 0.2, (400, 4))
    x += np.sin(2 * np.pi * np.arange(400)[:, None] / period + np.arange(4)) if period else 0
    x[random.random(x.shape) < 0.3] = np.nan
    assert find_periods(torch.tensor(x / np.nanstd(x)), None) == ([period] if period else [])


def next_rows(x, horizon=2):
    """Each value tells the indices that it was asked for by."""
    future = unpack(x, fill="absent").future(horizon)
    return future.fill(lambda cells: 100.0 * cells[:, future.mode] + cells.sum(1) - cells[:, future.mode])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-31", periods=42, freq="ME"),
        pd.period_range("2010Q1", periods=42, freq="Q"),
        pd.bdate_range("2024-01-01", periods=42),
        pd.date_range("2024-03-29 10:00", periods=42, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-02-20", periods=42, tz="Europe/London"),
        pd.Index(np.arange(1980, 2022), name="year"),
        pd.RangeIndex(42),
    ],
    ids=["months", "quarters", "weekdays", "hours", "days", "years", "rows"],
)
def test_the_times_go_on_as_pandas_has_them(times):
    rows = next_rows(pd.DataFrame(RANDOM.normal(size=(40, 2)), times[:40], ["u", "v"]))
    assert rows.index.tolist() == times[40:].tolist() and rows.to_numpy().tolist() == [[0, 1], [100, 101]]


def test_the_rows_have_the_form_of_their_table():
    wide, times = PAST[:30].reset_index(), TABLE.index[30:32].tolist()
    long = next_rows(wide.melt("time")[["variable", "time", "value"]])
    assert long.to_numpy().tolist() == [
        [k, t, 100 * s + n] for n, k in enumerate("abc") for s, t in enumerate(times)
    ]
    stations = pd.concat([wide.assign(station=name) for name in "pq"]).sort_values("time", kind="stable")
    assert next_rows(stations)[["time", "station"]].to_numpy().tolist() == [
        [t, k] for t in times for k in "pq"
    ]
    assert next_rows(PAST["b"][:30]).to_dict() == dict(zip(times, [0, 100]))
    assert next_rows(PAST[:30].stack()).to_dict() == {
        (t, k): 100 * s + n for s, t in enumerate(times) for n, k in enumerate("abc")
    }
    assert next_rows(pl.from_pandas(wide))["time"].to_list() == times
    array = next_rows(xr.DataArray(PAST[:30].drop(PAST.index[5]).T))
    assert array["time"].to_index().tolist() == times and array.sel(dim_0="c").values.tolist() == [2, 102]
    assert next_rows(torch.zeros(5, 2, dtype=torch.float16)).tolist() == [[0, 1], [100, 101]]


def test_the_command_writes_the_next_rows_in_the_files_own_spelling(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchcp._layer.task._STEPS", 5)
    text = PAST.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", float_format="%.2f")
    (tmp_path / "in.csv").write_text("Readings of the north field\n\n" + text)
    (tmp_path / "plain.csv").write_text(PAST.to_csv())
    PAST.to_parquet("in.parquet")
    PAST.to_excel("in.xlsx")
    assert (
        main(["forecast", "plain.csv", "-o", "out.csv", "--horizon", "3", "--interval", "--plot", "out.png"])
        == 0
    )
    assert "Cycles of 24 and 168 steps" in capsys.readouterr().out and (tmp_path / "out.png").stat().st_size
    rows = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert rms(rows[list("abc")] - COMING[:3]) < 1 and (rows["b_low"] < rows["b"]).all()
    for suffix, read in (
        (".parquet", pd.read_parquet),
        (".xlsx", lambda path: pd.read_excel(path, index_col=0)),
    ):
        assert main(f"forecast in{suffix} -o out{suffix} --horizon 3 -q".split()) == 0
        assert read(f"out{suffix}").index.tolist() == COMING.index[:3].tolist()
    assert main(["forecast", "in.csv", "-o", "local.txt", "--horizon", "3", "-q"]) == 0
    assert main(["forecast", "in.csv", "-o", "local.csv", "--horizon", "3", "-q"]) == 0
    print((tmp_path / "local.csv").read_text())
    assert "25.03.2025 02:00" in (tmp_path / "local.csv").read_text().splitlines()[-1]


@pytest.mark.parametrize(
    ("x", "horizon", "message"),
    [
        (PAST, 0, "horizon must be"),
        (PAST[:30], 16, "over half of the 30"),
        (PAST.to_numpy()[:6, :1], 1, "too few values"),
        (
            PAST[:60].set_axis(pd.Timestamp(2024, 1, 1) + pd.to_timedelta(RANDOM.random(60).cumsum(), "h")),
            1,
            "regular steps",
        ),
        (
            pd.DataFrame({"user": list("aabb"), "film": list("xyxy"), "rating": [1.5, 2, 3, 4]}),
            1,
            "needs a time",
        ),
        (np.ones((50, 2), complex), 1, "real numbers"),
    ],
)
def test_refusals(x, horizon, message):
    with pytest.raises((ValueError, TypeError), match=message):
        forecast(x, horizon)
