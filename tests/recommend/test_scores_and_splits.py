import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from torchmetrics.functional.retrieval import retrieval_hit_rate, retrieval_normalized_dcg, retrieval_recall

from torchcp import CP, Observations
from torchcp.recommend import evaluate, score_rankings, split_by_time, split_per_user


@pytest.mark.parametrize(("shape", "mode", "k"), [((9, 30), 1, 5), ((20, 3, 4), 0, 3), ((6, 4), 1, 10)])
def test_scores_equal_those_of_torchmetrics(shape, mode, k):
    random = np.random.default_rng(0)
    model = CP.from_factors([random.random((size, 3)) for size in shape])
    part = random.choice(4, shape, p=[0.4, 0.3, 0.2, 0.1])  # absent, seen, clicked, shown but not clicked
    train, test = Observations.from_dense(part, part == 1), Observations.from_dense(part == 2, part >= 2)
    outputs, parts = (
        np.moveaxis(array, mode, -1).reshape(-1, shape[mode])
        for array in (model.to_dense().detach().numpy(), part)
    )
    expected = [
        [
            float(metric(torch.tensor(output[kind != 1]), torch.tensor(kind[kind != 1] == 2), top_k=k))
            for metric in (retrieval_recall, retrieval_normalized_dcg, retrieval_hit_rate)
        ]
        for output, kind in zip(outputs, parts)
        if (kind == 2).any()
    ]
    scores = dataclasses.astuple(evaluate(model, test, mode, k, train))
    assert scores == pytest.approx((*np.mean(expected, axis=0), len(expected)), abs=1e-6)


def test_lists_from_elsewhere():
    test = Observations([[0, 3], [0, 3], [0, 1], [1, 2], [2, 0]], [1.0] * 5, (4, 4), duplicates="keep")
    scores = score_rankings(test, [[0, 9], [1, 9], [3, 9]], [[0, 3], [-1, -1], [0, 1]])
    second = 1 / np.log2(3)
    assert dataclasses.astuple(scores) == pytest.approx((0.25, second / (1 + second) / 2, 0.5, 2))
    for items, message in (
        ([[1, 1]], "twice"),
        ([[4]], "out of range"),
        ([[0], [1]], "a row for each query"),
    ):
        with pytest.raises(ValueError, match=message):
            score_rankings(test, [[0, 0]], items)
    with pytest.raises(ValueError, match="no query has a relevant entry"):
        score_rankings(test, [[3, 0]], [[1]])


def test_a_test_set_with_its_own_labels_is_matched_by_label():
    table = pd.DataFrame({"user": list("aabb"), "film": list("xyxy"), "rating": 1.0})
    model = CP.from_factors([[[1.0], [-1.0]], [[2.0], [1.0]]])
    model.labels = Observations.from_frame(table).labels
    assert evaluate(model, Observations.from_frame(table[3:]), k=1).recall == 1
    assert evaluate(model, Observations.from_frame(table[2:3]), k=1).recall == 0
    with pytest.raises(ValueError, match="labels that the model lacks"):
        evaluate(model, Observations.from_frame(table.replace("b", "c")))


@pytest.fixture
def ratings():
    """User u has u entries, and an entry's value is its place."""
    users, films = np.tril_indices(12, -1)
    order = np.random.default_rng(0).permutation(len(users))
    return Observations(np.stack([users, films], 1)[order], np.arange(len(users)), (12, 12))


@pytest.mark.parametrize(
    ("held", "counts"), [(0.25, [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 3]), (3, [0, 0, 1, 2, *[3] * 8])]
)
def test_each_user_is_split(ratings, held, counts):
    train, test = split_per_user(ratings, held, seed=1)
    assert test.indices[:, 0].bincount().tolist() == counts
    assert sorted([*train.values.tolist(), *test.values.tolist()]) == ratings.values.tolist()
    assert split_per_user(ratings, held, seed=1)[1].values.equal(test.values)
    assert not split_per_user(ratings, held, seed=2)[1].values.equal(test.values)


def test_a_users_latest_entries_are_held(ratings):
    times = pd.Series(pd.date_range("2020", periods=len(ratings), tz="Europe/Oslo"))
    train, test = split_per_user(ratings, 2, mode=1, times=times)
    for film in range(10):
        assert train.values[train.indices[:, 1] == film].max() < test.values[test.indices[:, 1] == film].min()


def test_the_cut_in_time_keeps_equal_times_together(ratings):
    train, test = split_by_time(ratings, 0.3, times=0)
    assert (train.indices[:, 0].max(), test.indices[:, 0].min(), len(test)) == (9, 10, 21)
    assert split_by_time(ratings, 1e-9, -ratings.values)[1].values.tolist() == [0]


@pytest.mark.parametrize(
    ("times", "message"),
    [([1, 2], "length 66"), ([1] * 66, "same time"), ([np.nan] * 66, "no time"), (["3/1/20"] * 66, "text")],
)
def test_bad_times_are_named(ratings, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        split_by_time(ratings, 0.2, times)


def test_impossible_splits_are_refused(ratings):
    for held in (0, 1.0, -0.5, True):
        with pytest.raises((ValueError, TypeError), match="held must"):
            split_per_user(ratings, held)
    with pytest.raises(ValueError, match="no user has two entries"):
        split_per_user(ratings[:1], 0.5)


@pytest.fixture
def log():
    """Clicks with many repeats. An entry's value is its time."""
    random = np.random.default_rng(0)
    clicks = np.stack([random.integers(8, size=300), random.geometric(0.1, 300) % 40], 1)
    return Observations(clicks, random.permutation(300), (8, 40), duplicates="keep")


def pairs(data):
    return set(map(tuple, data.indices.tolist()))


@pytest.mark.parametrize("split", [Observations.split, split_per_user])
def test_repeats_stay_together(log, split):
    train, test = split(log, 0.25)
    assert not pairs(train) & pairs(test) and len(train) + len(test) == len(log)
    assert len(pairs(test)) == pytest.approx(0.25 * len(pairs(log)), abs=2)


def test_a_split_in_time_holds_out_only_new_pairs(log):
    train, test = split_by_time(log, 0.25, log.values)
    assert sorted(train.values.tolist()) == list(range(225)) and test.values.min() >= 225
    assert pairs(test) == pairs(log) - pairs(train)
    with pytest.raises(ValueError, match="only repeat"):
        split_by_time(log[[0, 1, 0]], 0.3, [1, 2, 3])


def test_each_users_last_new_item_is_held_and_nothing_later_is_trained_on(log):
    train, test = split_per_user(log, 1, times=log.values)
    frame = pd.DataFrame(log.indices.numpy(), columns=["user", "item"]).assign(time=log.values.numpy())
    last = frame.sort_values("time").drop_duplicates(["user", "item"]).groupby("user").last()
    assert pairs(test) == set(zip(last.index, last["item"]))
    assert train.values.tolist() == frame["time"][frame["time"] < frame["user"].map(last["time"])].tolist()
