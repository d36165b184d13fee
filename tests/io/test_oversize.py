"""Small files that would take much memory are refused before it is set aside."""

import gzip
import struct

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from torchcp import read
from torchcp._base import memory
from torchcp.io import ReadError

ZEROS = np.zeros((100, 100, 100), "u1")


def workbook(path, far):
    book = openpyxl.Workbook()
    for row in (["a", "b", "v"], ["x", "y", 1], ["x", "z", 2]):
        book.active.append(row)
    far(book.active["XFD20000"])
    book.save(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("t", ZEROS.shape, "u1", chunks=True)


def parquet(path, nested):
    texts = pa.DictionaryArray.from_arrays(np.zeros(1000, "i4"), ["x" * 50_000])
    texts = pa.ListArray.from_arrays(np.arange(1001), texts) if nested else texts
    pq.write_table(pa.table({"a": texts, "b": np.arange(1000), "v": np.ones(1000)}), path, store_schema=False)


WRITERS = {
    "a.h5": hdf5,
    "a.npy": lambda path: np.save(path, ZEROS),
    "a.npz": lambda path: np.savez_compressed(path, ZEROS),
    "a.mat": lambda path: scipy.io.savemat(path, {"x": ZEROS}, do_compression=True),
    "text.parquet": lambda path: parquet(path, nested=False),
    "lists.parquet": lambda path: parquet(path, nested=True),
    "rows.parquet": lambda path: pq.write_table(pa.table(dict.fromkeys("abv", ZEROS.ravel())), path),
    "a.xlsx": lambda path: workbook(path, lambda cell: setattr(cell, "value", "x")),
    "blank.csv": lambda path: path.write_text("a,b,v\nx,y,1\n" + "\n" * 10**6 + "x,z,2\n"),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(b"1,1,1\n" * 3_000_000, 1)),
    "a.txt": lambda path: path.write_text(
        "ktensor\n2\n2000 2000\n1\n1\n" + ("matrix\n2\n2000 1\n" + "1\n" * 2000) * 2
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_weighed_by_what_reading_costs(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(memory, "available_memory", lambda: 50 * 10**6)
    with pytest.raises(ReadError, match=r"GB of memory|more than the limit"):
        read(tmp_path / name)


def test_a_far_cell_with_only_a_style_is_no_part_of_the_table(tmp_path):
    workbook(tmp_path / "a.xlsx", lambda cell: setattr(cell, "number_format", "0.0"))
    assert read(tmp_path / "a.xlsx").values.tolist() == [1, 2]


def test_a_matlab_field_may_not_declare_more_cells_than_it_holds(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": {"data": np.zeros((3, 5), object)}})
    path.write_bytes(path.read_bytes().replace(struct.pack("2i", 3, 5), struct.pack("2i", 10**5, 10**5)))
    with pytest.raises(ReadError, match="declares 10,000,000,000 cells"):
        read(path)
