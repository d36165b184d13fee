import gzip

import numpy as np
import pytest

from torchcp import read
from torchcp.io import ReadError, read_ktensor

ENTRIES = "1 1 1 1.5\n2 3 1 0\n2 1 2 -4e-3\n"
ZERO_BASED = "0 0 0 1.5\n1 2 0 0\n1 0 1 -4e-3\n"
DIALECTS = {
    "FROSTT": ENTRIES,
    "comments": "# a\n\n  // b\n% c\n" + ENTRIES.replace("\n", " # d\n  # e\n", 1),
    "zero-based": ZERO_BASED,
    "order and sizes": "3\n2 3 2\n" + ENTRIES,
    "order, count and sizes": "3 3\n2 3 2\n" + ENTRIES,
    "Tensor Toolbox": "sptensor\n3 \n2 3 2 \n3 \n" + ENTRIES,
    "GenTen": "// a\nsptensor\n3\n2 3 2\n3\n" + ZERO_BASED,
    "GenTen from one": "sptensor indices-start-at-one\n3\n2 3 2\n3\n" + ENTRIES,
    "titles": "My tensor\ni j k value\n" + ENTRIES,
    "loose spaces": " " + ENTRIES.replace(" ", " \t").replace("\n", "  \r\n\r\n"),
    "no-break spaces": ENTRIES.replace(" ", "\N{NO-BREAK SPACE}"),
    "commas": ENTRIES.replace(" ", ","),
    "decimal commas": ENTRIES.replace(".", ","),
    "semicolons": ENTRIES.replace(".", ",").replace(" ", ";"),
    "indices as floats": ENTRIES.replace("2 ", "2.0e+00 "),
    "Fortran": ENTRIES.replace("e-", "D-"),
    "a gap": ENTRIES + "1 2 2 NaN\n",
    "accents": "# café\n" + ENTRIES,
    "gzip": gzip.compress(ENTRIES.encode(), mtime=0),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(saved, dialect):
    data = read(saved(DIALECTS[dialect], "x.TNS.gz" if dialect == "gzip" else "x.tns"))
    assert (data.shape, data.labels) == ((2, 3, 2), None)
    assert data.indices.tolist() == [[0, 0, 0], [1, 2, 0], [1, 0, 1]]
    assert data.values.tolist() == [1.5, 0, -4e-3]


def test_a_header_marks_a_tensor_under_any_name(saved):
    assert read(saved("3\n5 5 5\n" + ENTRIES, "x.txt")).shape == (5, 5, 5)


def test_options(saved):
    data = read(saved("1 0 5\n2 1 0\n", "x.tns"), ["a", "b"], index_base=[1, 0], shape=(4, 2), missing=0)
    assert (data.indices.tolist(), data.shape, data.labels.names) == ([[0, 0]], (4, 2), ("a", "b"))
    with pytest.raises(ReadError, match="does not fit"):
        read(saved(ENTRIES, "x.tns"), shape=(2, 2, 2))


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("tensor\n2\n2 3\n1\n2\n\nNaN\n4\n5\n6\n", None, [[1, np.nan, 5], [2, 4, 6]]),
        ("tensor\n2\n2 2\n1 2 3 4\n", None, [[1, 3], [2, 4]]),
        ("matrix\n2\n2 3\n1 2 3\n 4 5 6\n", None, [[1, 2, 3], [4, 5, 6]]),
        ("matrix\n2\n2 2\n1\n2\n3\n4", "rows", [[1, 2], [3, 4]]),
        ("matrix\n2\n2 2\n1\n2\n3\n4", "columns", [[1, 3], [2, 4]]),
    ],
)
def test_dense_text(saved, text, layout, expected):
    np.testing.assert_array_equal(read(saved(text, "x.txt"), layout=layout).to_dense().numpy(), expected)


def test_a_ktensor_is_a_model_or_its_entries(saved):
    path = saved("ktensor\n2\n2 1\n2\n2 3\nfacmatrix\n2\n2 2\n1 2\n3 4\nmatrix\n2\n1 2\n5 6\n", "k.txt")
    assert read_ktensor(path).to_dense().tolist() == read(path).to_dense().tolist() == [[46], [102]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no entries"),
        ("1 1 0 1\n2 2 1 1\n", r"ambiguous.*index_base=\[1,1,0\]"),
        ("sptensor\n2\n5 5\n1\n2 3 1.0\n", "ambiguous.*index_base=0 or index_base=1"),
        ("matrix\n2\n2 2\n1\n2\n3\n4", "ambiguous.*layout="),
        ("sptensor\n3\n2 3 2\n4\n" + ENTRIES, "promises 4 entries, but there are 3"),
        ("sptensor\n3\n2 3\n3\n" + ENTRIES, "line 3: expected the sizes of 3 modes"),
        ("3\n2 2 2\n" + ENTRIES, "line 4: index 3 in column 2"),
        ("tensor\n2\n2000000000 2000000000\n1\n", "but there are 1"),
        ("ktensor\n2\n2 1\n1\n1\nmatrix\n2\n2 1\n1\n", "ends before a factor"),
        (ENTRIES + "# a\n1 2 7.5\n", "line 5: expected 4 fields, found 3"),
        (ENTRIES + "1 2 2 2 7.5\n", "line 4: expected 4 fields, found 5"),
        (ENTRIES + "1 2.5 2 7\n", "line 4: index 2.5"),
        (ENTRIES + "1 -1 2 7\n", "line 4: index -1"),
        (ENTRIES + "1 2 99999999999 7\n", "line 4: .*the limit of 2,147,483,647"),
        (ENTRIES + "\n1 1 1 7\n", "line 5: a duplicate .* line 1"),
        ("x 2 2 7\n" + ENTRIES, "line 1: .*'x' is not a number"),
        ("ann Up 4\nbob Up 3\n" * 2 + "1 2 3\n", "line 1: .*'ann' is not a number"),
        ("1 " * 40, "limit of 32"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named_with_their_line(saved, text, message):
    with pytest.raises(ReadError, match=message):
        read(saved(text, "x.tns"))
