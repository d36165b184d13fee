"""Wherever ids go by label, a frame of polars or Arrow gives what one of pandas does."""

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import torch

from torchcp import CP, Observations, Ranker, complete, fit, fold_in, top_k, update
from torchcp.recommend import similar

RANDOM = np.random.default_rng(0)
CELLS = np.argwhere(RANDOM.random((20, 12)) < 0.7)
RATINGS = pd.DataFrame({"user": 10**17 + CELLS[:, 0], "item": [f"i{each}" for each in CELLS[:, 1]]})
RATINGS["rating"] = (1 + CELLS[:, 0] / 20) * (1 + CELLS[:, 1] / 6)
NEW = CELLS[:, 0] >= 18
ITEMS = pd.DataFrame(
    {
        "item": [f"i{each}" for each in range(12)][::-1],
        "price": [np.nan, *RANDOM.random(11)],
        "genres": ["a|b", "b", None, "a"] * 3,
        "tags": [["x"], ["x", "y"], []] * 4,
        "code": pd.Categorical(["7", "8"] * 6),
        "year": pd.date_range("2001", periods=12, freq="YS"),
        "stocked": [True, False, False] * 4,
    }
)


@pytest.fixture(params=[polars.from_pandas, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)])
def forms(request):
    return pd.DataFrame, request.param


def assert_same_models(ours, theirs):
    assert [each.tolist() for each in ours.labels] == [each.tolist() for each in theirs.labels]
    torch.testing.assert_close(ours.to_dense(), theirs.to_dense(), rtol=0, atol=0)


def test_new_entries_and_queries(forms):
    data = Observations.from_frame(RATINGS[~NEW])
    fit(model := CP(data.shape, 2), data)
    assert_same_models(*(update(model, form(RATINGS[NEW]), seen=form(RATINGS[~NEW])) for form in forms))
    assert_same_models(*(fold_in(model, form(RATINGS[NEW]), "user") for form in forms))
    lists = [top_k(model, form(RATINGS[:9]), "item", k=2, exclude=form(RATINGS[~NEW])) for form in forms]
    assert lists[0].to_dict("list") == lists[1].to_dict("list")
    lists = [similar(model, form(ITEMS), "item", k=2) for form in forms]
    assert lists[0].to_dict("list") == lists[1].to_dict("list")


def test_new_clicks(forms):
    clicks = RATINGS[["user", "item"]]
    data = Observations.from_frame(clicks[~NEW].assign(value=1.0))
    fit(model := Ranker(data.shape), data)
    lists = [top_k(update(model, form(clicks[NEW])), form(clicks[NEW][:1]), "item", k=3) for form in forms]
    assert lists[0].to_dict("list") == lists[1].to_dict("list")


def test_features(forms):
    data = Observations.from_frame(RATINGS)
    models = [CP(data.shape, 2) for _ in forms]
    for model, form in zip(models, forms):
        fit(model, data, features={"item": form(ITEMS)}, max_iter=5)
    assert_same_models(*models)


@pytest.mark.parametrize("option", ["graphs", "coordinates"])
def test_places(forms, option):
    names = [f"s{each}" for each in range(8)]
    x = pd.DataFrame(np.sin(np.arange(8) / 3 + np.arange(30)[:, None]), columns=names).assign(s3=np.nan)
    table = {
        "graphs": pd.DataFrame({"source": names[1:], "target": names[:-1]}),
        "coordinates": pd.DataFrame({"name": names, "x": np.arange(8.0), "y": 0.5})[::-1],
    }[option]
    fills = [complete(x, effort="quick", **{option: {1: form(table)}}) for form in forms]
    pd.testing.assert_frame_equal(*fills)
