"""Seeded random files read back exactly, and damaged ones end in data or in a ReadError."""

import contextlib
import csv
import io
import random
import warnings

import pytest

from torchcp import read
from torchcp.io import ReadError, read_graph, to_frame

SAMPLES = {
    "a.csv": 'user,item,rating\nann,"Up, again",4.5\nbob,007,\nbob,NA,3\ncy,007,1e2\n',
    "b.csv": "Title\n\nuser;item;rating\n1;2;4,5\n1;3;2\n2;2;0,25\n",
    "c.tns": "# a\n1 1 1 1.5\n2 3 1 0\n2 1 2 -4e-3\n",
    "d.tns": "sptensor\n2\n2 3\n2\n1 1 1.5\n2 3 2\n",
    "e.txt": "tensor\n2\n2 2\n1\n2\n3\n4\n",
    "f.txt": "ktensor\n2\n2 1\n1\n1\nmatrix\n2\n2 1\n1\n2\nmatrix\n2\n1 1\n3\n",
    "g.mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 0.5\n3 2 1.5\n",
    "edges.csv": "source,target,weight\n0,1,0.5\n1,2,2\n",
}
JUNK = [*(bytes([byte]) for byte in b'\0\n\r\t ,;"#-.09e\xff\xc3'), b"NA", b"inf", b"9" * 25, b"\xef\xbb\xbf"]


def damaged(data, draw):
    for _ in range(draw.randint(1, 3)):
        start = draw.randrange(len(data) + 1)
        end = draw.choice([start, start, start + 1, start + 1, start + 5, len(data)])
        data = data[:start] + draw.choice([b"", draw.choice(JUNK), draw.choice(JUNK), data[:9]]) + data[end:]
    return data


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_never_crashes(saved, name, rounds=80):
    draw, survivors = random.Random(name), 0
    for _ in range(rounds):
        path = saved(damaged(SAMPLES[name].encode(), draw), name)
        with warnings.catch_warnings(), contextlib.suppress(ReadError):
            warnings.simplefilter("ignore", UserWarning)
            numbers = read_graph(path).weights if name == "edges.csv" else read(path).values
            assert numbers.isfinite().all()
            survivors += 1
    assert 0 < survivors < rounds


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_read_back(saved, seed):
    draw = random.Random(seed)
    delimiter, mark = draw.choice([",.", "\t.", ";,", ";.", "|.", "\t,"])
    names = ["a", "b", "c"][: draw.randint(2, 3)]
    pool = ["x" + "".join(draw.choices("ab0 ,;\"'#é中-", k=draw.randint(0, 20))) + "x" for _ in range(5)]
    cells = {tuple(draw.choices([*pool, "NA", "007"], k=len(names))) for _ in range(draw.randint(1, 30))}
    expected = [[*cell, draw.gauss(0, 10 ** draw.randint(-8, 8))] for cell in sorted(cells)]
    expected[0][:-1] = ["first"] * len(names)  # so that no column is all numbers
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    writer = csv.writer(
        text, delimiter=delimiter, quoting=quoting, lineterminator=draw.choice(["\n", "\r\n"])
    )
    writer.writerows([[*names, "v"], *([*row[:-1], repr(row[-1]).replace(".", mark)] for row in expected)])
    encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16"])
    data = read(
        saved(text.getvalue().encode(encoding)), names, encoding=None if "8" in encoding else encoding
    )
    assert to_frame(data).to_numpy().tolist() == expected


@pytest.mark.parametrize("seed", range(15))
def test_random_tensors_read_back(saved, seed):
    draw = random.Random(seed)
    order = draw.randint(2, 6)
    cells = sorted(
        {tuple(draw.randint(1, 10 ** draw.randint(0, 9)) for _ in range(order)) for _ in range(20)}
    )
    values = [draw.gauss(0, 10 ** draw.randint(-30, 30)) for _ in cells]
    lines = (
        draw.choice([" ", "\t", "   "]).join(map(repr, [*cell, value])) for cell, value in zip(cells, values)
    )
    data = read(saved("".join(line + draw.choice(["\n", " \n", "\r\n\n"]) for line in lines), "x.tns"))
    assert (list(map(tuple, (data.indices + 1).tolist())), data.values.tolist()) == (cells, values)
