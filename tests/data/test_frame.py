import numpy as np
import pandas as pd
import pytest

from torchcp import DataWarning, Observations


def ordered(labels):
    frame = pd.DataFrame({"a": labels, "b": 0, "value": 1.0})
    return Observations.from_frame(frame).labels["a"].tolist()


def test_entries_agree_with_a_pivot_table():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"user": random.choice([3, 70, 10**12], 40), "item": random.choice(list("abcde"), 40)}
    )
    frame = frame.drop_duplicates().assign(note="x", rating=lambda f: random.normal(size=len(f)))
    before = frame.copy()
    data = Observations.from_frame(frame, ["user", "item"], "rating")
    pivot = frame.pivot(index="user", columns="item", values="rating")
    np.testing.assert_array_equal(data.to_dense().numpy(), pivot.to_numpy())
    assert [array.tolist() for array in data.labels] == [pivot.index.tolist(), pivot.columns.tolist()]
    data.values.zero_()
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "labels",
    [
        ["t1", "T2", "t10"],
        ["-2", "-1.5", "007", "10"],
        ["Mon", "Tuesday", "FRI"],
        ["Jan", "Feb", "Sept", "Dec"],
        ["9:00", "10:30"],
        ["11:00 AM", "1:00 PM"],
        ["2023-12-31", "2024-01-01"],
        ["31/12/2023", "13/01/2024", "01/02/2024"],
        ["12/31/2023", "1/13/2024", "2/1/2024"],
        ["30 Jan 2024", "2 Feb 2024", "1 Apr 2024"],
    ],
)
def test_labels_take_their_natural_order(labels):
    assert ordered(labels[::-1]) == ordered(labels[1:] + labels[:1]) == labels


def test_ambiguous_dates_keep_their_order_with_a_warning():
    with pytest.warns(DataWarning, match="day or the month"):
        assert ordered(["02/01/2024", "01/02/2024"]) == ["02/01/2024", "01/02/2024"]


def test_an_ordered_category_keeps_its_order_and_drops_what_is_unused():
    assert ordered(pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True)) == ["low", "high"]


def test_an_empty_value_gives_labels_but_no_entry():
    frame = pd.DataFrame({"a": ["x", "y", "z"], "b": 1, "v": pd.array([0, None, 2], "Int64"), "w": [1, 2, 3]})
    data = Observations.from_frame(frame, weight="w")
    assert (data.shape, data.values.tolist(), data.weights.tolist()) == ((3, 1), [0, 2], [1, 3])


def test_a_second_table_is_coded_against_the_first():
    train = Observations.from_frame(pd.DataFrame({"a": ["x", "y"], "b": [5, 7], "v": 1.0}))
    test = pd.DataFrame({"b": [5], "a": ["y"], "v": 2.0})
    for modes in (None, ["b", "a"]):
        coded = Observations.from_frame(test, modes, labels=train.labels)
        assert (coded.indices.tolist(), coded.shape) == ([[1, 0]], (2, 2))
    with pytest.raises(ValueError, match="no label 'z'"):
        Observations.from_frame(test.assign(a="z"), labels=train.labels)


@pytest.mark.parametrize(
    ("changes", "modes", "message"),
    [
        ({"a": ["x", None]}, None, "row 1: no label in column 'a'"),
        ({"v": [1, "many"]}, None, "row 1: in column 'v', 'many' is not a number"),
        ({}, ["a", "c"], "no column 'c'"),
        ({}, ["a", "v"], "given twice"),
        ({}, ["a"], "two or more columns"),
    ],
)
def test_bad_tables_are_refused(changes, modes, message):
    frame = pd.DataFrame({"a": ["x", "y"], "b": 1, "v": 1.0}).assign(**changes)
    with pytest.raises(ValueError, match=message):
        Observations.from_frame(frame, modes, "v")


@pytest.mark.parametrize("repeats", [2, 256, 257])
def test_a_repeated_row_is_found_however_often_it_repeats(repeats):
    users = np.r_[np.arange(1000), [7] * (repeats - 1)]
    with pytest.raises(ValueError, match="entries 7 and 1000 have duplicate"):
        Observations.from_frame(pd.DataFrame({"user": users, "item": 0, "value": 1.0}))


@pytest.mark.parametrize("labels", ["u2 u10 u100", "u007 u7 u10", "u2 u10 v1", "u u2 u10", "u2 u2b u10"])
def test_numbered_ids_are_in_natural_order(labels):
    frame = pd.DataFrame({"id": labels.split()[::-1], "b": 0, "value": 1.0})
    assert Observations.from_frame(frame).labels["id"].tolist() == labels.split()


def test_a_rating_of_words_is_a_mode_and_a_log_may_be_indexed_by_its_times():
    frame = pd.DataFrame({"rating": ["PG", "R", "R"], "year": [1, 1, 2], "sold": [5, 6, 7]})
    for each in (frame, frame.set_axis(pd.date_range("2024", periods=3))):
        data = Observations.from_frame(each)
        assert (data.labels.names, data.values.tolist()) == (("rating", "year"), [5, 6, 7])
