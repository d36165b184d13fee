import numpy as np
import pandas as pd
import pytest

from torchcp.data._sentinels import find_sentinel
from torchcp.data._stamps import AmbiguousDates, read_dates
from torchcp.data._times import grid_of, missing_steps, times_of

FORMATS = [
    "%Y-%m-%d",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y",
    "%Y-%m-%dT%H:%M:%S.%f",
    "%d-%b-%y",
]


@pytest.mark.parametrize("form", FORMATS)
def test_stamps_are_read_as_pandas_does_and_spelled_again(form):
    seconds = np.random.default_rng(0).uniform(0, 2e9, 200)
    texts = list(pd.to_datetime(seconds, unit="s").strftime(form).unique())
    stamps = read_dates(texts)
    assert (stamps.wall == pd.to_datetime(texts, format=form)).all()
    assert stamps.spell(stamps.wall, stamps.offsets) == texts


@pytest.mark.parametrize("texts", [["2024-02-30"], ["2024-01-01 25:00"], ["13/13/2024"], ["2024-01-01", "x"]])
def test_impossible_dates_are_no_dates(texts):
    assert read_dates(texts) is None


def test_the_even_reading_settles_whether_the_day_comes_first():
    days = [f"{day:02}/{month:02}/2024" for month in (1, 2) for day in range(1, 13)]
    assert str(read_dates(days[:12]).wall[1]).startswith("2024-01-02")
    with pytest.raises(AmbiguousDates):
        read_dates(["01/02/2024", "02/01/2024"])


def test_offsets_give_the_instant_across_a_clock_change():
    instants = pd.date_range("2024-10-26 22:00", periods=6, freq="h", tz="UTC")
    texts = [stamp.isoformat() for stamp in instants.tz_convert("Europe/Berlin")]
    times = times_of(texts)
    assert (times.instants == instants.tz_localize(None)).all()
    added = missing_steps(times[[0, 1, 2, 3, 5]])
    assert added.spell(added.wall, added.offsets) == [[texts[4]]]


@pytest.mark.parametrize(
    ("freq", "count", "periods"),
    [("h", 600, [24, 168]), ("D", 1200, [7, 365]), ("ME", 40, [12]), ("MS", 22, []), ("B", 40, [7])],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_just_the_lost_steps_are_added(freq, count, periods, zone):
    whole, lost = pd.date_range("2024-03-10", periods=count, freq=freq, tz=zone), [4, 14, 15, 16]
    times = times_of(whole.delete(lost))
    added = missing_steps(times)
    assert list(added.spell(added.wall, added.offsets)[0]) == list(whole[lost])
    assert grid_of(times).periods == periods


def test_irregular_times_have_no_steps():
    assert grid_of(times_of(np.random.default_rng(0).exponential(size=50).cumsum(), "time")) is None


@pytest.mark.parametrize("seed", range(10))
def test_sentinels_are_found_and_ordinary_extremes_are_not(seed):
    random = np.random.default_rng(seed)
    normal = random.normal(20, 5, 500)
    skewed, counts, stars = np.exp(normal / 4), random.poisson(0.3, 500), random.integers(1, 6, 500)
    for values in (normal, skewed, counts, stars, normal.clip(15, 25), normal * (counts > 0)):
        assert find_sentinel(values.astype(float)) is None
        assert "missing=-999" in find_sentinel(np.append(values, [-999.0] * 3)).message


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_nanoseconds_are_kept(zone):
    whole = pd.date_range("2024-01-01", periods=40, freq="7812500ns", tz=zone)
    times = times_of(whole.delete([5, 6]))
    assert (times.instants == whole.delete([5, 6]).to_numpy("M8[ns]")).all()
    added = missing_steps(times)
    assert list(added.spell(added.wall, added.offsets)[0]) == list(whole[[5, 6]])


@pytest.mark.parametrize(
    ("texts", "instants"),
    [
        (["1/2/24", "1/13/24 2:05 pm"], ["2024-01-02", "2024-01-13 14:05"]),
        (["2024Q1", "2024 q4"], ["2024-01-01", "2024-10-01"]),
        (["30 Sept 2024", "1 OCTOBER 2024"], ["2024-09-30", "2024-10-01"]),
        (["31.12.2023 24:00", "01.01.2024 01:00"], ["2024-01-01 00:00", "2024-01-01 01:00"]),
        (["2024-01-01T00:00:00.5Z", "2024-01-01 05:30:00 +0530"], ["2024-01-01 00:00:00.5", "2024-01-01"]),
    ],
)
def test_spellings_that_pandas_does_not_guess(texts, instants):
    assert list(times_of(texts).instants) == list(map(pd.Timestamp, instants))


def test_a_spreadsheets_serial_days_are_dates():
    times = times_of([45292.0, 45292.25, 45292.5, 45293.0], "Date")
    assert list(times.wall) == list(pd.date_range("2024-01-01", periods=5, freq="6h").delete(3))
    added = missing_steps(times)
    assert added.spell(added.wall, added.offsets)[0].tolist() == [45292.75]
