import bz2
import datetime
import gzip
import lzma
import re
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchcp import read
from torchcp.io import ReadError, ReadWarning, _files, to_frame
from torchcp.io._text import decoding as _text
from torchcp.io._text import fields as _fields

CLEAN = "user,item,hour,rating\nJosé,007,8,4.5\nann lee,NA,10,1250.25\nJosé,NA,8,\nbob,007,9,0\nbob,Up,8,-2\n"
ROWS = [["José", "007", 8, 4.5], ["ann lee", "NA", 10, 1250.25], ["bob", "007", 9, 0], ["bob", "Up", 8, -2]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)

VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "decomposed accent": CLEAN.replace("é", unicodedata.normalize("NFD", "é"), 1),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("8,\n", "8,NA\n").replace("ann lee", '"ann lee"').replace(",", " \t "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "grouped digits": EUROPEAN.replace("1250", "1.250"),
    "digits grouped by spaces": EUROPEAN.replace("1250", "1\N{NO-BREAK SPACE}250"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "hint for Excel": "sep=;\n" + EUROPEAN,
    "title": "Ratings, as of May\n\n" + CLEAN,
    "title with delimiters": "Ratings, north, all shops, final\n\n" + CLEAN,
    "padded title": "Ratings;;;\nExported:;2024;;\n;;;\n" + EUROPEAN,
    "comments": "# made by a script, twice, in May\n# " + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\nbob", "\n\n,,,\n  \nbob") + "\n\n",
    "other case and spaces": " User ,ITEM,Hour,  Rating\n" + BODY,
    "padded cells": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"([^,\n]+)", r'"\1"', CLEAN),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "row of units": f"{HEADER}\n-,-,(h),[stars]\n{BODY}",
    "true minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    **{f"gap as {gap}": CLEAN.replace("8,\n", f"8,{gap}\n") for gap in ("NA", " nUll ", "#N/A", "?", "-")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


def rows(data):
    return to_frame(data).to_numpy().tolist()


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(saved, variant):
    path = saved(VARIANTS[variant])
    for data in (read(path), read(path, ["user", "item", "hour"], "rating")):
        assert rows(data) == ROWS
        assert data.labels[2].tolist() == [8, 9, 10]


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "utf-16", "utf-16-be", "utf-32"])
def test_another_encoding_than_utf8_must_be_named(saved, encoding):
    path = saved(CLEAN.encode(encoding))
    with pytest.raises(ReadError, match=r"line [12]: .*encoding="):
        read(path)
    assert rows(read(path, encoding=encoding)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "1,2,\n1,3,4.5\n2,2,3\n",
        "1 2 NA\n1 3 4.5\n2 2 3\n",
        "1::2::\n1::3::4.5\n2::2::3\n",
        "1;2;\n1;3;4,5\n2;2;3",
    ],
)
def test_a_table_without_a_header_loses_no_row(saved, text):
    data = read(saved(text, "ratings.txt"), [0, "column2"], -1)
    assert (data.shape, rows(data)) == ((2, 2), [[1, 3, 4.5], [2, 2, 3]])


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["7", "007"], ["007", "7"]),
        (["10", "-3", "9007199254740993"], [-3, 10, 9007199254740993]),
        (["1", "0.5"], [0.5, 1.0]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1e3", "1000", "1_000"], ["1_000", "1e3", "1000"]),
        (["99999999999999999999", "1"], ["1", "99999999999999999999"]),
        (["nan", "None", "true"], ["nan", "None", "true"]),
        (["#1", "#2"], ["#1", "#2"]),
    ],
)
def test_a_label_stays_that_label(saved, cells, labels):
    data = read(saved("a,b,v\n" + "".join(f"{cell},x,1\n" for cell in cells)), ["a", "b"])
    assert list(map(repr, data.labels["a"].tolist())) == list(map(repr, labels))


def test_long_and_quoted_labels_across_blocks(saved, monkeypatch):
    monkeypatch.setattr(_fields, "_BLOCK_BYTES", 500)
    labels = [f"u{n}" for n in range(250)] + ["é" * n for n in range(2, 40)]
    for more in ([], ["a\n" * 400 + "b"]):
        frame = pd.DataFrame({"a": labels + more, "b": "x, y", "v": 0.1})
        assert rows(read(saved(frame.to_csv(index=False)), ["a", "b"])) == frame.to_numpy().tolist()


def test_missing_codes_weights_and_duplicates(saved):
    path = saved("a,b,v,w\nx,1,-999,1\nx,2,bad,1\ny,1,1,1\ny,1,5,3\ny,2,0,1\n")
    data = read(path, weight="w", missing=[-999, "bad"], duplicates="mean")
    assert rows(data) == [["y", 1, 4, 4], ["y", 2, 0, 1]]


def test_a_second_file_is_coded_against_the_first(saved):
    train = read(saved("a,b,v\n007,1,1\n12,2,2\n"))
    test = read(saved("B,A,v\n1,12,3\n"), labels=train.labels)
    assert (test.indices.tolist(), test.shape) == ([[1, 0]], (2, 2))
    with pytest.raises(ReadError, match="line 3: the data has no label 7 "):
        read(saved("a,b,v\n12,1,3\n7,1,3\n"), labels=train.labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b,v\n", "no data"),
        ("a,b,v\nx,y,\n", "no known values"),
        ("a,v\nx,1\n", "two or more columns"),
        ("a,a,v\nx,y,1\n", "two columns are named 'a'"),
        ("a,b,v\nx,y,1\n\nx,z,4 stars\n", "line 4: .*'4 stars' is not a number"),
        ('a,b,v\n"x\ny",y,1\nx,z,inf\n', "line 4: .*infinite"),
        ("a,b,v\nx,y,1\nx,z,\nx,y,2\n", "line 4: a duplicate .* line 2"),
        ("a,b,v\nx,y,1\nTotal,,1\n", "line 3: no label in column 'b'"),
        ("a,b,v\nx,y,1\nx,z,3,5\n", "line 3: more than 3 fields"),
        ("a,b,v\n" + "x,y,1\n" * 300 + "x,z,3,5\n", "line 302: expected 3 fields, found 4"),
        ('a,b,v\nx,y,1\n"x,z,3\nw,z,3\n', "line 3: "),
        ('a,b,v\nx,y,1\n"x,z,3\nw",z,3\n', "line 3: a quote is not closed"),
        ('a,b,value,note\nx,y,1,a\nx,w,1,"b\nx,z,3,c\nw,z,3,"d\n', "line 3: a quote is not closed"),
        (b"PK\x03\x04\0", "a zip archive"),
        ("a;b;v\nx;y;1\nx;z;1.200\n", "line 3: .*'1.200' is ambiguous"),
        ("a\tb\tv\nx\ty\t1,200\n", "line 2: .*'1,200' is ambiguous"),
        ("a;b;v\nx;y;1,5\nx;z;2.5\n", "line 3: .*decimal mark"),
        ("a,b,v\nx,y,1\nx\0,z,2\n", "line 3: a NUL byte"),
        ("a,b,v\né,y,1\n".encode() + "é,z,2\n".encode("cp1252"), "line 3: .*not UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ("".join(f"c{n}," for n in range(36)) + "value\n" + "x," * 36 + "1\n", "limit of 32 modes"),
        ("1," * 20_000, "limit of 16,384 columns"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_are_named_with_their_line(saved, text, message):
    with pytest.raises(ReadError, match=message):
        read(saved(text))


def test_an_ignored_column_may_span_lines(saved):
    path = saved('a,b,v,note\nx,y,-9.5,"good, but\nlong, slow, dull"\nx,z,2,\n')
    assert rows(read(path, ["a", "b"], "v", missing="-9,5")) == [["x", "z", 2]]


def test_the_decimal_mark_can_be_named(saved):
    path = saved("a;b;v\nx;y;1.200\n")
    assert [read(path, decimal=mark).values.item() for mark in ".,"] == [1.2, 1200]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,v\nx,y,1\nx,2\n", "line 3: only 2 of 3 fields"),
        ("a,b,v\nParis,y,1\nPARIS,y,2\n", "kept as different labels"),
        ("a,b,v\n" + "".join(f"x{n % 2},y{n},1\n" for n in range(30)), "'b' was taken for a mode"),
    ],
)
def test_doubts_are_warnings(saved, text, message):
    with pytest.warns(ReadWarning, match=message):
        read(saved(text))


def test_limits_on_lines_and_on_unpacked_size(saved, monkeypatch):
    monkeypatch.setattr(_text, "MAX_LINE_BYTES", 100)
    monkeypatch.setattr(_files, "RATIO_FREE_BYTES", 10_000)
    with pytest.raises(ReadError, match="line 7: longer than the limit"):
        read(saved(CLEAN + "x" * 101))
    with pytest.raises(ReadError, match="unpacks to more than the limit"):
        read(saved(gzip.compress(b"\n" * 10**6, mtime=0)))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path):
    table = [
        ["Ratings"],
        [],
        ["item", "day", "v"],
        ["007", datetime.datetime(2024, 1, 5), 0.1],
        ["NA", "x", None],
    ]
    data = read(workbook(tmp_path / "a.xlsx", notes=[["read me"]], may=table))
    assert (data.shape, rows(data)) == ((2, 2), [["007", "2024-01-05", 0.1]])
    path = workbook(tmp_path / "b.xlsx", may=table, june=[*table, ["y", "z", "=1+1"]])
    assert rows(read(path, sheet="may")) == rows(data)
    for sheet, message in [(None, "choose one"), ("june", "C6: the formula"), ("july", "no sheet 'july'")]:
        with pytest.raises(ReadError, match=message):
            read(path, sheet=sheet)


def test_parquet_keeps_its_types(tmp_path):
    days = pd.to_datetime(["2024-02-01", "2024-01-01"])
    frame = pd.DataFrame({"day": days, "item": ["007", "NA"], "v": np.float32([0.1, -999])})
    frame.set_index("day").to_parquet(tmp_path / "a.parquet")
    data = read(tmp_path / "a.parquet", missing=-999)
    assert (data.shape, rows(data)) == ((2, 2), [[days[0], "007", np.float32(0.1)]])


def test_an_absent_library_is_named(tmp_path, monkeypatch):
    workbook(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl$"):
        read(tmp_path / "a.xlsx")
