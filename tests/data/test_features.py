import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchcp import DataWarning, Labels
from torchcp.data._features import code_features, read_features

LABELS = Labels([[10, 20, 30, 40, 50, 60], None], ["film", "user"])
TABLE = pd.DataFrame(
    {
        "genres": ["Drama|War", "War", None, "Drama", "Drama | Noir", "War"],
        "year": [1990, 2000, None, 1970, None, 2010],
        "title": list("abcdef"),
    },
    index=LABELS["film"],
)


def read(features):
    return read_features(features, LABELS, 0, 6)[0]


def test_a_table_becomes_flags_centred_numbers_and_marks_of_gaps():
    years = TABLE["year"].fillna(TABLE["year"].mean())
    expected = np.column_stack([[1, 0, 0, 1, 1, 0], [1, 1, 0, 0, 0, 1], years, TABLE["year"].isna()])
    numbers = read(TABLE)
    np.testing.assert_allclose(np.corrcoef(numbers.T, expected.T).diagonal(4), 1, atol=1e-6)
    np.testing.assert_allclose([*numbers.mean(0), numbers.square().sum(1).mean()], [0, 0, 0, 0, 1], atol=1e-6)


@pytest.mark.parametrize(
    "table",
    [
        TABLE[::-1],
        TABLE.rename(index=str),
        TABLE.rename_axis("film").reset_index(),
        TABLE.assign(genres=TABLE["genres"].str.split("|")),
        TABLE.astype({"genres": "category", "year": "Int64"}),
        TABLE.assign(year=pd.Timestamp("2000") + pd.to_timedelta(TABLE["year"], unit="D")),
    ],
    ids=["reversed", "labels as text", "labels in a column", "lists", "pandas types", "dates"],
)
def test_the_form_of_a_table_does_not_matter(table):
    torch.testing.assert_close(read(table), read(TABLE))


def test_neither_the_storage_nor_the_units_of_a_matrix_matter():
    x = np.random.default_rng(0).integers(3, size=(6, 4)).astype(float)
    for other in (scipy.sparse.csc_array(x), torch.tensor(x).to_sparse(), x * [1e-9, 1, 1e9, 5], x.tolist()):
        torch.testing.assert_close(read(other), read(x))
    torch.testing.assert_close(read(np.ma.masked_equal(x, 2)), read(np.where(x == 2, np.nan, x)))


def test_many_columns_are_reduced_to_their_principal_components():
    random = np.random.default_rng(0)
    topics = random.integers(4, size=500)
    words = random.random((500, 900)) < 0.01 + 0.2 * (topics[:, None] == np.arange(900) % 4)
    numbers, recipe = read_features(scipy.sparse.csr_array(words), Labels([None]), 0, 500)
    centred = words - words.mean(0)
    leading = np.linalg.svd(centred, full_matrices=False)[0][:, :3]
    assert numbers.shape == (500, 256)
    weights = np.linalg.lstsq(numbers, leading, rcond=None)[0]
    np.testing.assert_allclose(numbers.numpy() @ weights, leading, atol=0.01)
    torch.testing.assert_close(
        code_features(words[:7], recipe, Labels([None]), 0, range(500, 507)), numbers[:7]
    )


def test_new_rows_are_coded_as_the_old_were():
    numbers, recipe = read_features(TABLE, LABELS, 0, 6)
    labels, new = LABELS.extended(0, [70, 80]), TABLE.loc[[30, 10], ["year", "title", "genres"]]
    coded = code_features(new.set_axis([80, 70]), recipe, labels, 0, range(6, 8))
    torch.testing.assert_close(coded, numbers[[0, 2]])
    with pytest.warns(DataWarning, match="such as 'drama' beside its 'Drama'"):
        code_features(new.set_axis([80, 70]).assign(genres="drama"), recipe, labels, 0, range(6, 8))
    with pytest.raises(ValueError, match=r"lack the columns \['year'\]"):
        code_features(new.set_axis([80, 70]).drop(columns="year"), recipe, labels, 0, range(6, 8))


def test_rows_and_slices_that_do_not_meet_are_counted():
    with pytest.warns(DataWarning) as caught:
        numbers = read(TABLE.rename(index={20: "020"}))
    assert "1 of 6 labels match none of mode 'film', such as '020' beside its 20" in str(caught[0].message)
    assert "1 of 6 slices of mode 'film' have no row in the features, such as 20" in str(caught[1].message)
    assert not numbers[1].any()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (TABLE.reset_index(drop=True), "rows are numbered.*column 'film'"),
        (
            TABLE.rename(index=lambda film: f"f{film}"),
            "describe no slice.*'f10'.*10, and only one side is text",
        ),
        (TABLE.rename(index={20: "10"}), "several rows for 10"),
        (TABLE[[]], "no columns"),
        (TABLE.assign(year=np.inf), "infinite"),
        (np.ones((6, 2, 2)), "must be a matrix"),
    ],
)
def test_bad_features_are_named(features, message):
    with pytest.raises(ValueError, match=message):
        read(features)
