"""The roles of columns: what is a key, a value, an id or none of these, and what becomes of blank labels."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
import xarray

from torchcp import DataWarning, Observations, read
from torchcp._tables import profile
from torchcp._tables.unpack import unpack
from torchcp.io import ReadError, to_frame

RANDOM = np.random.default_rng(0)
CELLS = pd.MultiIndex.from_product([range(1, 16), range(101, 113)], names=["shop", "good"])
SALES = pd.DataFrame({"sold": RANDOM.normal(10, 2, 180).round(2)}, CELLS).reset_index()
GAPS = np.arange(180) % 7 == 3
HOURS = pd.date_range("2024-05-01", periods=40, freq="h").astype(str)
WEATHER = pd.DataFrame(
    {"time": HOURS, "wind": RANDOM.uniform(0, 30, 40).round(1), "hPa": 999 + np.arange(40) / 4}
)


def filled(x, **options):
    return unpack(x, **options).fill(lambda indices: torch.full((len(indices),), 7.25))


def loaded(path):
    reader = {".xlsx": pd.read_excel, ".parquet": pd.read_parquet}.get(Path(path).suffix, pd.read_csv)
    return reader(path, **({} if reader is pd.read_parquet else {"dtype": object}))


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 0, 2, 1], [2, 1, 3, 0]])
@pytest.mark.parametrize("step", [None, 60])
def test_without_a_header_the_stars_are_the_values(saved, order, step):
    cells = RANDOM.choice(50 * 80, 600, replace=False)
    seconds = RANDOM.integers(10**7, size=600) if step is None else step * np.arange(600)
    rows = np.column_stack([cells // 80 + 1, (cells % 80) ** 2, RANDOM.integers(1, 6, 600), 10**9 + seconds])
    data = read(saved("".join("::".join(map(str, row)) + "\n" for row in rows[:, order]), "ratings.dat"))
    assert (sorted(data.shape), data.values.tolist()) == ([50, 80], rows[:, 2].tolist())


def test_what_restates_a_key_is_passed_through_and_said(saved, caplog):
    table = SALES.assign(
        shop_name="s" + SALES["shop"].astype(str), price=SALES["good"] / 8, order_id=10**6 + 3 * SALES.index
    )
    with caplog.at_level(logging.INFO, "torchcp"):
        data = read(saved(table.to_csv(index=False)))
    assert to_frame(data).to_numpy().tolist() == SALES.to_numpy().tolist()
    assert "shop_name, price, order_id passed through" in caplog.text


def test_a_named_mode_stays_one_though_the_others_would_do():
    table = SALES.assign(hour=RANDOM.integers(3, size=180))
    assert Observations.from_frame(table).labels.names == ("shop", "good", "hour")
    with pytest.warns(DataWarning, match=r"'mood'.*not taken for modes"):
        assert Observations.from_frame(SALES.assign(mood=RANDOM.choice(["up", "down"], 180))).shape == (
            15,
            12,
        )


def test_a_sample_of_the_rows_does_not_hide_a_needed_mode(monkeypatch):
    monkeypatch.setattr(profile, "_SAMPLE_ROWS", 400)
    monkeypatch.setattr(profile, "_HEAD_ROWS", 20)
    cells = np.unravel_index(RANDOM.choice(2000 * 200 * 6, 20_000, replace=False), (2000, 200, 6))
    table = pd.DataFrame(dict(zip("abc", cells))).assign(d=RANDOM.normal(size=20_000))
    assert Observations.from_frame(table).shape == (2000, 200, 6)


@pytest.mark.parametrize("mean", [3, 20, 500])
def test_counts_are_no_keys(mean):
    counts = pd.DataFrame(RANDOM.poisson(mean, (80, 4)), columns=["north", "south", "east", "west"])
    counts["west"] = counts["west"].mask(counts.index == 5)
    assert unpack(counts).data.shape == (80, 4)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_a_row_without_its_key_is_kept_as_it_is(command, capsys, suffix):
    table = SALES.assign(
        sold=SALES["sold"].mask(GAPS), good=SALES["good"].astype("Int64").mask(SALES.index.isin([3, 50]))
    )
    table.to_csv("in.csv", index=False)
    assert command(f"in.csv -o out.{suffix} --interval") == 0
    assert "line 5: 2 rows" in capsys.readouterr().err
    out = pd.read_csv("out.tsv", sep="\t") if suffix == "tsv" else loaded(f"out.{suffix}")
    expected = table.assign(sold=table["sold"].mask(GAPS & (table.index != 3), 7.25))
    np.testing.assert_array_equal(out[list(table)].astype(float), expected.astype(float))
    assert out["filled"].astype(str).tolist() == list(map(str, GAPS & (table.index != 3)))
    with pytest.warns(DataWarning, match="no label in good"):
        pd.testing.assert_frame_equal(filled(table), expected)
    with pytest.raises(ReadError, match="line 5: no label in column 'good'"):
        read("in.csv")


@pytest.mark.parametrize("table", [SALES.assign(sold=SALES["sold"].mask(GAPS)), WEATHER.mask(WEATHER == 999)])
def test_our_own_output_reads_as_its_input_did(command, table):
    table.to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv --interval") == 0
    assert read("out.csv").labels == read("in.csv").labels


IDS = {
    "order_id": [str(10**17 + 7 * n) for n in range(40)],
    "tracking": [str(3 * 10**18 + n**3) for n in range(40)],
    "area": ["01067", "80331"] * 20,
    "CustomerNo": [str(n % 9) for n in range(40)],
    "line": list(map(str, RANDOM.integers(10**11, 10**12, 40))),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_ids_keep_their_digits_and_are_never_filled(command, suffix):
    ids = pd.DataFrame(IDS).mask(np.eye(40, 5, dtype=bool))
    pd.concat([WEATHER.mask(WEATHER == 999), ids], axis=1).to_csv("in.csv", index=False)
    assert command(f"in.csv -o out.{suffix}") == 0
    out = loaded(f"out.{suffix}")
    assert float(out["hPa"][0]) == 7.25
    for name, column in ids.items():
        assert out[name].isna().equals(column.isna())
        assert list(map(str, out[name].dropna())) == column.dropna().tolist()


def test_long_ids_of_arrow_tell_rows_apart_beside_a_blank_one():
    shops = pa.array([None, *(10**18 + SALES["shop"][1:])], pa.int64())
    table = pa.table({"shop": shops, "good": SALES["good"], "sold": SALES["sold"]})
    with pytest.warns(DataWarning, match="no label in shop"):
        assert unpack(table).data.labels["shop"].tolist() == [10**18 + n for n in range(1, 16)]


def test_codes_by_column(command):
    table = WEATHER.astype({"wind": object})
    table.loc[[3, 4], "wind"], table.loc[5, "hPa"], table.loc[6, ["wind", "hPa"]] = [999, "MM"], 9999, -1
    table.to_csv("in.csv", index=False)
    expected = table.replace(
        {"wind": dict.fromkeys([999, "MM", -1], 7.25), "hPa": dict.fromkeys([9999, -1], 7.25)}
    )
    missing = [-1, {"Wind": [999, "MM"], "hPa": 9999}]
    assert len(read("in.csv", missing=missing)) == 75
    assert (
        command("in.csv -o out.csv --missing -1 --missing wind=999 --missing wind=MM --missing hPa=9999") == 0
    )
    for result in (pd.read_csv("out.csv"), filled(table, missing=missing)):
        assert result.to_numpy().tolist() == expected.to_numpy().tolist()
    with pytest.raises(ReadError, match=r"line 6: in column 'wind', 'MM' is not a number.*missing='MM'"):
        read("in.csv")
    with pytest.raises(ReadError, match="no column 'gust'"):
        read("in.csv", missing={"gust": 99})


def test_a_word_in_most_rows_does_not_hide_a_sensor(saved):
    path = saved(
        WEATHER.assign(wind=WEATHER["wind"].astype(object).mask(WEATHER.index < 30, "MM")).to_csv(index=False)
    )
    with pytest.raises(ReadError, match="missing='MM'"):
        read(path)
    assert len(read(path, missing="MM")) == 50


def test_codes_by_array(tmp_path):
    xarray.Dataset({"a": (("y", "x"), [[1.0, 9]]), "b": (("y", "x"), [[9.0, 1]])}).to_netcdf(
        path := tmp_path / "a.nc"
    )
    assert read(path, value=["a", "b"], missing={"a": 9}).values.tolist() == [1, 9, 1]
    with pytest.raises(ReadError, match=r"names \['b'\]"):
        read(path, value="a", missing={"b": 9})


@pytest.mark.parametrize("form", ["${:.2f}", "{:.1f}%", "{:.1f} €", "{:.1f}°C"])
def test_a_unit_is_read_past_and_written_again(command, form):
    table = WEATHER.assign(wind=(WEATHER["wind"] - 9).map(form.format).mask(WEATHER.index == 2))
    table.to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv") == 0
    assert (
        pd.read_csv("out.csv")["wind"].tolist()
        == table["wind"].fillna(form.replace(".1f", "").format(7.25)).tolist()
    )
    np.testing.assert_allclose(filled(table)["wind"], (WEATHER["wind"] - 9).mask(WEATHER.index == 2, 7.25))


@pytest.mark.parametrize("cells", [["$1.5", "€2.5"], ["12.5%", "0.5"]])
def test_mixed_units_are_refused(saved, cells):
    with pytest.raises(ReadError, match=r"line 3: .*lacks the unit"):
        read(saved(WEATHER.assign(wind=cells * 20).to_csv(index=False)))


def test_rows_with_unknown_labels_can_be_dropped(saved):
    train = Observations.from_frame(SALES[SALES["shop"] < 15])
    path = saved(SALES[::-1].to_csv(index=False))
    with pytest.raises(ReadError, match=r'no label 15 .*unknown="drop"'):
        read(path, labels=train.labels)
    test = read(path, labels=train.labels, unknown="drop")
    assert test.to_dense().equal(train.to_dense())
    early = Observations.from_frame(WEATHER[:30].drop(columns="hPa"))
    assert (
        Observations.from_frame(WEATHER, labels=early.labels, unknown="drop")
        .to_dense()
        .equal(early.to_dense())
    )
    with pytest.raises(ValueError, match="pass labels= too"):
        read(path, unknown="drop")


def test_a_mask_is_no_second_value(command):
    SALES.assign(sold=SALES["sold"].mask(GAPS), open=np.arange(180) % 2).to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv --where open") == 0
    assert pd.read_csv("out.csv")["filled"].tolist() == (GAPS & (np.arange(180) % 2 == 1)).tolist()


@pytest.mark.parametrize("names", [["user", "item", "hour"], ["i", "j", "k"], ["a", "b", "c"]])
@pytest.mark.parametrize("count", [5, 30, 100, 400])
@pytest.mark.parametrize("shape", [(1000, 1000, 1000), (100_000, 500, 24), (40, 30, 20)])
def test_a_very_sparse_tensor_keeps_its_modes(names, count, shape):
    random = np.random.default_rng(count)
    cells = np.unravel_index(random.choice(np.prod(shape), count, replace=False), shape)
    table = pd.DataFrame(dict(zip(names, cells))).assign(value=random.normal(size=count))
    assert Observations.from_frame(table).labels.names == tuple(names)


@pytest.mark.parametrize("columns", [3, 4])
def test_a_few_ratings_without_a_header_are_not_taken_for_sensors(tmp_path, columns):
    random = np.random.default_rng(0)
    films = (random.pareto(0.8, 100) * 500).astype(int) + 1
    seconds = random.integers(9 * 10**8, 15 * 10**8, 100)
    rows = pd.DataFrame([random.integers(1, 600, 100), films, random.integers(1, 6, 100), seconds]).T
    rows.iloc[:, :columns].to_csv(tmp_path / "few.csv", header=False, index=False)
    with pytest.raises(ReadError, match=r"several ways.* values in column"):
        read(tmp_path / "few.csv")


def test_a_series_with_leading_zeros_is_filled():
    bearings = [f"{90 + round(40 * np.sin(step / 5)):03d}" for step in range(40)]
    table = WEATHER.assign(wdir=pd.Series(bearings).mask(WEATHER.index == 5))
    assert float(filled(table)["wdir"][5]) == 7.25


def test_a_table_without_finite_values_in_a_column_or_with_only_weights_is_refused():
    with pytest.raises(ValueError, match="finite"):
        filled(WEATHER.assign(gust=np.inf))
    with pytest.raises(ValueError, match="needs columns of labels"):
        Observations.from_frame(pd.DataFrame({"w": [1.0, 2.0]}), weight="w")
