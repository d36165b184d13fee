"""Columns of labels: they inform the fills, and are filled if their type or `kinds` says so."""

import logging

import numpy as np
import pandas as pd
import polars
import pytest

from torchcp import DataWarning, complete
from torchcp.cli import main

RANDOM = np.random.default_rng(0)
BREED = RANDOM.integers(0, 4, 120)
DOGS = pd.DataFrame(
    {
        "weight": (np.array([5, 40, 12, 30])[BREED] + RANDOM.normal(0, 1, 120)).round(1),
        "breed": np.array(["pug", "great, dane", "=beagle", "collie"])[BREED],
        "age": RANDOM.uniform(1, 12, 120).round(1),
    }
)
GAPS = np.arange(120) % 6 == 0


def test_text_informs_and_keeps_its_own_gaps(caplog):
    given = DOGS.assign(weight=DOGS["weight"].mask(GAPS), breed=DOGS["breed"].mask(np.roll(GAPS, 1)))
    with caplog.at_level(logging.INFO, "torchcp"):
        filled = complete(given, bounds=([0, 0], None), effort="quick")
    assert (filled["weight"] - DOGS["weight"])[GAPS].std() < 2
    pd.testing.assert_series_equal(filled["breed"], given["breed"])
    assert "breed informing the fills" in caplog.text and "amount for weight, age" in caplog.text


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_labels_are_filled_in_their_own_type(dtype):
    truth = DOGS.astype({"breed": dtype}).assign(big=pd.array(BREED % 2 == 1, "boolean"))
    given = truth.assign(breed=truth["breed"].mask(GAPS), big=truth["big"].mask(np.roll(GAPS, 2)))
    filled = complete(given, kinds={} if dtype == "category" else {"Breed": "category"}, bounds=(1, 50))
    pd.testing.assert_frame_equal(filled, truth)


def test_a_frame_of_polars_and_one_of_labels_alone():
    truth = DOGS[["breed"]].assign(twin=BREED.astype(str)).astype("category")
    filled = complete(polars.from_pandas(truth.assign(breed=truth["breed"].mask(GAPS))), effort="quick")
    assert filled["breed"].to_list() == truth["breed"].tolist()


def test_labels_that_repeat_are_no_modes():
    given = DOGS[["breed", "weight"]].assign(weight=DOGS["weight"].mask(GAPS))
    means = given.groupby("breed")["weight"].transform("mean")
    np.testing.assert_allclose(complete(given)["weight"][GAPS], means[GAPS], atol=1)


def test_ids_keep_their_own_times():
    starts, steps = RANDOM.integers(0, 900, (30, 1)), RANDOM.integers(1, 4, (30, 8)).cumsum(1)
    days = pd.Timestamp("2020") + pd.to_timedelta((starts + steps).ravel(), "D")
    weights = RANDOM.normal(80, 15, (30, 1)) + RANDOM.normal(0, 1, (30, 1)) * steps
    truth = pd.DataFrame(
        {"person": np.repeat([f"p{n}" for n in range(30)], 8), "date": days, "kg": weights.ravel()}
    )
    visit, order = np.arange(240) % 8, RANDOM.permutation(240)
    given = truth.assign(kg=truth["kg"].mask(np.isin(visit, [0, 4]) & (np.arange(240) < 120))).iloc[order]
    filled = complete(given, table="wide", extrapolate=False, effort="quick").sort_index()
    assert filled["kg"].isna().tolist() == ((visit == 0) & (np.arange(240) < 120)).tolist()
    assert (filled["kg"] - truth["kg"]).abs().max() < 1


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_the_command_fills_labels_and_apply_repeats_them(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = DOGS.assign(breed=DOGS["breed"].str.strip("="), zip=np.array(["007", "120", "033", "999"])[BREED])
    given = truth.assign(breed=truth["breed"].mask(GAPS), zip=truth["zip"].mask(np.roll(GAPS, 1)))
    form = {".csv": "csv", ".xlsx": "excel", ".parquet": "parquet"}[suffix]
    getattr(given, f"to_{form}")(f"in{suffix}", index=False)
    flags = "--kind breed=category --kind zip=category --effort quick --save-model m --interval"
    assert main(f"complete in{suffix} -o out{suffix} {flags}".split()) == 0
    filled = getattr(pd, f"read_{form}")(
        f"out{suffix}", **{} if form == "parquet" else {"dtype": {"zip": str}}
    )
    assert filled[["breed", "zip"]].to_numpy().tolist() == truth[["breed", "zip"]].to_numpy().tolist()
    pd.DataFrame({"row": np.flatnonzero(GAPS), "column": "breed"}).to_csv("cells.csv", index=False)
    assert main(["apply", "m", "cells.csv", "-o", "applied.csv"]) == 0
    assert pd.read_csv("applied.csv")["prediction"].tolist() == truth["breed"][GAPS].tolist()


@pytest.mark.parametrize(
    ("kinds", "message"),
    [({"bread": "category"}, "no column 'bread'"), ({"breed": "angle"}, "holds no numbers")],
)
def test_bad_columns_are_named(kinds, message):
    with pytest.raises(ValueError, match=message):
        complete(DOGS.assign(age=DOGS["age"].mask(GAPS)), kinds=kinds, table="wide")


def test_labels_that_differ_only_in_case_get_a_warning():
    breeds = DOGS["breed"].mask(GAPS).mask(np.arange(120) == 1, "Pug")
    with pytest.warns(DataWarning, match="'breed' were kept as different labels"):
        complete(DOGS.assign(breed=breeds), kinds={"breed": "category"}, effort="quick")
