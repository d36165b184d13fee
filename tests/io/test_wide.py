"""Wide tables in files: how they are understood, and how they come back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchcp import DataWarning, read
from torchcp.io import ReadError, ReadWarning

RANDOM = np.random.default_rng(0)
TIMES = pd.date_range("2024-01-11 20:00", periods=60, freq="h")
VALUES = np.where(RANDOM.random((60, 3)) < 0.15, np.nan, RANDOM.normal(20, 3, (60, 3)).round(2))
CLEAN = pd.DataFrame(VALUES, columns=["north", "süd", "east"])


def timed(**formats):
    return pd.concat([pd.DataFrame({k: TIMES.strftime(f) for k, f in formats.items()}), CLEAN], axis=1)


def dense(data):
    array = np.full(data.shape, np.nan)
    array[tuple(data.indices.T)] = data.values
    return array


def assert_clean(data):
    np.testing.assert_array_equal(dense(data), VALUES)
    assert data.labels[1].tolist() == list(CLEAN)
    assert (pd.DatetimeIndex(data.labels[0]) == TIMES).all()


@pytest.mark.parametrize(
    "formats",
    [
        {"time": "%Y-%m-%d %H:%M:%S"},
        {"when": "%Y-%m-%dT%H:%M:%SZ"},
        {"stamp": "%d.%m.%Y %H:%M"},
        {"stamp": "%m/%d/%y %I:%M %p"},
        {"stamp": "%d-%b-%Y %H:%M"},
        {"stamp": "%B %d, %Y %H:%M"},
        {"datetime": "%Y%m%d%H%M"},
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"date": "%Y%m%d", "hour": "%H"},
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
        {"YEAR": "%Y", "DOY": "%j", "HR": "%H"},
    ],
    ids=lambda formats: " ".join(formats.values()),
)
def test_every_spelling_of_the_time_gives_the_same_instants_in_order(saved, formats):
    assert_clean(read(saved(timed(**formats)[::-1].to_csv(index=False))))


@pytest.mark.parametrize(
    ("options", "before", "encoding"),
    [
        ({"sep": ";", "decimal": ",", "lineterminator": ";;\r\n"}, "", "utf-8-sig"),
        ({"sep": "\t", "na_rep": "***"}, "Sensors on the roof\n\n", "utf-8"),
        ({"sep": "|", "na_rep": "N/A", "lineterminator": "\n\n"}, "# exported\n# by a logger\n", "utf-8"),
        ({"sep": " ", "na_rep": "NaN"}, "", "utf-8"),
        ({"index": True, "quoting": 1}, "", "utf-8"),
    ],
)
def test_dialects_give_the_clean_result(saved, options, before, encoding):
    text = timed(time="%Y-%m-%dT%H:%M").to_csv(**{"index": False} | options)
    assert_clean(read(saved((before + text).encode(encoding))))


def test_the_table_comes_back_in_its_own_layout(command, capsys):
    lines = ["No;Date;a;note;b", "1;13/01/2024;1,50;=ok;", "2;12/01/2024;;007;2,000", "3;15/01/2024;3,1;;-4"]
    Path("in.csv").write_text("\n".join(lines))
    assert command("in.csv -o out.csv") == 0
    assert "the time in Date; values in a, b; No, note passed through" in capsys.readouterr().out
    assert Path("out.csv").read_text().splitlines() == [
        "No,Date,a,note,b",
        "1,13/01/2024,1.50,'=ok,7.25",
        "2,12/01/2024,7.25,007,2.000",
        "3,15/01/2024,3.1,,-4",
    ]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_every_table_format_holds_fills_and_intervals(command, suffix):
    frame = CLEAN.assign(time=TIMES, note="x")
    write, load = (f"{verb}_{'excel' if suffix == 'xlsx' else suffix}" for verb in ("to", "read"))
    getattr(frame, write)(f"in.{suffix}", index=False)
    assert command(f"in.{suffix} -o out.{suffix} --interval 0.9") == 0
    result = getattr(pd, load)(f"out.{suffix}")
    assert list(result)[:7] == [*frame, "north_low", "north_high"]
    assert ((pd.to_datetime(result["time"]) if suffix == "csv" else result["time"]) == TIMES).all()
    np.testing.assert_array_equal(result[list(CLEAN)], CLEAN.fillna(7.25))
    np.testing.assert_array_equal(result["east_high"], np.where(CLEAN["east"].isna(), 8.25, np.nan))


def test_a_station_beside_the_time_is_a_mode(saved):
    frame = timed(time="%Y-%m-%d %H:%M")
    both = pd.concat([frame.assign(site="007", height=12.5), frame[5:].assign(site="011", height=3.25)])
    data = read(saved(both.to_csv(index=False)))
    assert (data.labels.names, data.labels["site"].tolist()) == (("site", "time", "column"), ["007", "011"])
    np.testing.assert_array_equal(dense(data)[0], VALUES)
    np.testing.assert_array_equal(dense(data)[1, 5:], VALUES[5:])


def test_a_table_without_a_time_has_a_slice_for_each_row(saved):
    np.testing.assert_array_equal(dense(read(saved(CLEAN.assign(kind="a").to_csv(index=False)))), VALUES)


def test_a_key_that_names_each_row_leaves_full_columns_measurements(saved):
    data = read(saved("film,pace,humour\na,1.5,2\nb,0.5,7\nc,2.5,\n"), table="wide", modes=["film"])
    np.testing.assert_array_equal(dense(data), [[1.5, 2], [0.5, 7], [2.5, np.nan]])


def test_the_option_settles_a_table_of_whole_numbers(saved):
    path = saved("a,b,c\n1,1,5\n1,2,6\n2,1,7\n")
    assert dense(read(path))[0].tolist() == dense(read(path, table="long"))[0].tolist() == [5, 6]
    assert dense(read(path, table="wide")).tolist() == [[1, 1, 5], [1, 2, 6], [2, 1, 7]]


def test_real_doubt_shows_the_readings_and_each_option_works(saved):
    grid = pd.MultiIndex.from_product([range(12), list("abcdef")], names=["fund", "bank"])
    path = saved(pd.DataFrame({"gain": np.arange(72) / 8, "loss": np.arange(72) / -4}, grid).to_csv())
    with pytest.raises(ReadError, match=r'value="gain".*value="loss".*table="wide"'):
        read(path)
    assert dense(read(path, value="loss")).tolist() == (np.arange(72) / -4).reshape(12, 6).tolist()
    assert read(path, table="wide").shape == (72, 3)


def test_a_second_value_is_filled_beside_the_first(command):
    Path("in.csv").write_text("who,what,kg,cm\nann,x,1,\nann,y,,20\nbob,x,3,30\nbob,y,4,40\n")
    assert read("in.csv", value=["kg", "cm"]).shape == (2, 2, 2)
    assert command("in.csv -o out.csv --value kg --value cm") == 0
    assert Path("out.csv").read_text().splitlines()[1:3] == ["ann,x,1,7.25", "ann,y,7.25,20"]


@pytest.mark.parametrize("formats", [{"t": "%d/%m/%Y %H:%M"}, {"date": "%Y-%m-%d", "time": "%I:%M %p"}])
def test_absent_steps_are_added_in_place_and_in_the_same_spelling(command, formats):
    whole, lost = timed(**formats), [3, 4, 5, 30]
    whole.drop(lost).to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv --fill absent") == 0
    whole.loc[lost, list(CLEAN)] = np.nan
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), whole.fillna(7.25))


def test_a_stray_time_does_not_become_a_century_of_seconds(command, capsys):
    stamps = [*pd.date_range("2024-01-01", periods=59, freq="s"), pd.Timestamp("2124-01-01")]
    CLEAN.assign(time=stamps).to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv --fill absent") == 1
    assert "correct a stray time" in capsys.readouterr().err
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("code", [-999, -200, 9999])
def test_a_sentinel_is_never_silently_data(command, capsys, code):
    timed(time="%Y-%m-%d %H:%M").fillna(code).to_csv("in.csv", index=False)
    with pytest.warns(ReadWarning, match=f"missing={code}"):
        read("in.csv")
    assert command("in.csv -o out.csv") == 1
    assert f"--missing {code}" in capsys.readouterr().err
    assert not Path("out.csv").exists()
    assert_clean(read("in.csv", missing=code))
    assert command(f"in.csv -o out.csv --missing {code}") == 0
    np.testing.assert_array_equal(pd.read_csv("out.csv")[list(CLEAN)], CLEAN.fillna(7.25))


def test_a_footer_is_skipped_and_a_stray_word_among_the_times_is_pointed_out(saved):
    text = timed(time="%Y-%m-%d %H:%M").to_csv(index=False)
    assert_clean(read(saved(text + "\nSource: the roof,,,\n")))
    with pytest.warns(DataWarning, match="line 62: 'yesterday' is no time"):
        assert read(saved(text + "yesterday,1.5,1,2")).shape == (61, 3)


def test_a_long_table_with_some_words_among_its_ids_stays_long(saved):
    data = read(saved("id,kind,v\n12,x,1.5\n13,x,2\nA7,y,3\n12,y,\n"))
    assert data.labels["id"].tolist() == ["12", "13", "A7"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-02-01 00:00,1.5,oops,2", "line 62.*'oops' is not a number"),
        (",1.5,1,2", "line 62: no label in column 'time'"),
        ("2024-02-01 00:00,1.5,inf,2", "line 62, column 'süd'.*infinite"),
        ("2024-02-01 00:00,1,2,3,4", "line 62.*fields"),
    ],
)
def test_a_faulty_row_is_named(saved, row, message):
    with pytest.raises(ReadError, match=message):
        read(saved(timed(time="%Y-%m-%d %H:%M").to_csv(index=False) + row))


@pytest.mark.parametrize("value", ["value", "signal"])
def test_a_long_table_with_fractions_for_labels_stays_long(saved, value):
    rows = pd.MultiIndex.from_product([250 + 2.5 * np.arange(30), [1, 2]], names=["nm", "run"])
    text = pd.Series(VALUES[:, 0], rows, name=value).to_csv()
    np.testing.assert_array_equal(dense(read(saved(text))), VALUES[:, 0].reshape(30, 2))


def test_whole_measurements_do_not_pass_for_a_key_when_times_repeat(saved):
    frame = CLEAN.assign(time=TIMES[:30].repeat(2), wind=np.arange(60) * 7 % 40)
    assert read(saved(frame.to_csv(index=False))).shape == (60, 4)


def test_values_whose_squares_overflow_are_written_back(command):
    Path("huge.csv").write_text("time,a,b\n2024-01-01,1e200,1.5\n2024-01-02,3e200,\n2024-01-03,,2.5\n")
    assert command("huge.csv -o out.csv") == 0
    assert pd.read_csv("out.csv")["a"].tolist() == [1e200, 3e200, 7.25]
