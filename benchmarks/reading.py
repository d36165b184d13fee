"""Reading a large file beside pandas, refusing an oversize one, and patching a NetCDF file."""

import argparse
import gzip
import os
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
import torch
import xarray

import torchcp.io
from torchcp.cli import main as command

from ._harness import Table, fastest, in_new_process, main, peak_memory, reset_peak_memory, timed

SHAPE = (200_000, 20_000, 24)


def tables(options: argparse.Namespace) -> Iterator[Table]:
    yield _speed(50_000 if options.quick else 5_000_000)
    yield _oversize(options.quick)
    yield _patching(100_000 if options.quick else 5_000_000)


def _speed(lines: int) -> Table:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, name, frame, dialect in _files(lines):
            path = Path(folder, name)
            frame.to_csv(path, index=False, header=name != "a.tns", **dialect)
            labelled = path.suffix == ".csv"
            peer = partial(pd.read_csv, path, header=0 if labelled else None, **dialect)
            parsing = fastest(peer, repeats=3)
            coding = fastest(partial(_code_labels, peer()), repeats=3) if labelled else 0.0
            ours = fastest(partial(torchcp.io.read, path), repeats=3)
            seconds = [f"{time:.2f}" for time in (parsing, coding, ours)]
            rows.append([title, *seconds, f"{ours / (parsing + coding):.2f}"])
    return Table(
        "Reading a file",
        f"Seconds for {lines:,} lines of three labels or indices and a value, the best of three runs. "
        "Label coding is `pandas.factorize(sort=True)` on each column of labels. `torchcp.read` also finds "
        "the dialect and checks for bad values and repeated coordinates; it runs on "
        f"{torch.get_num_threads()} threads. The ratio is its time over the sum of the other two.",
        ["file", "pandas.read_csv", "label coding", "torchcp.read", "ratio"],
        rows,
    )


def _files(lines: int) -> Iterator[tuple[str, str, pd.DataFrame, dict[str, str]]]:
    random = np.random.default_rng(0)
    shape = (min(SHAPE[0], lines // 25), *SHAPE[1:])
    cells = np.unravel_index(random.choice(np.prod(shape), lines, replace=False), shape)
    frame = pd.DataFrame({name: index + 1 for name, index in zip(("user", "item", "hour"), cells)})
    frame["value"] = random.normal(size=lines).round(6)
    yield ".tns", "a.tns", frame, {"sep": " "}
    yield "CSV, integer labels", "a.csv", frame, {}
    yield "CSV, semicolons and decimal commas", "a.csv", frame, {"sep": ";", "decimal": ","}
    gaps = frame["value"].mask(random.random(lines) < 0.1)
    named = frame.assign(
        user="user-" + frame["user"].astype(str), item="i" + frame["item"].astype(str), value=gaps
    )
    yield "CSV, text labels and gaps", "a.csv", named, {}


def _code_labels(frame: pd.DataFrame) -> None:
    for name in frame.columns[:-1]:
        pd.factorize(frame[name], sort=True)


def _oversize(quick: bool) -> Table:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, name, write in _OVERSIZE[: 1 if quick else None]:
            write(path := Path(folder, name))
            outcome, seconds, peak = in_new_process(_read_or_refuse, path)
            rows.append([title, f"{path.stat().st_size:,}", outcome, f"{seconds:.2f}", f"{peak / 1e6:.0f}"])
    return Table(
        "Oversize files",
        "Small files that describe far more than they hold, each read in a new process with no limit but the "
        "machine's memory. The peak is that of the whole process, with PyTorch loaded.",
        ["file", "bytes", "outcome", "seconds", "peak MB"],
        rows,
    )


def _read_or_refuse(path: Path) -> tuple[str, float, int]:
    def attempt() -> str:
        try:
            torchcp.io.read(path)
        except torchcp.io.ReadError:
            return "refused"
        return "read"

    warnings.simplefilter("ignore")
    seconds, outcome = timed(attempt)
    return outcome, seconds, peak_memory()


def _workbook(path: Path, far: str) -> None:
    book = openpyxl.Workbook()
    for row in (["site", "day", "value"], *([f"s{n % 3}", n // 3, n] for n in range(30))):
        book.active.append(row)
    book.active[far] = "x"
    book.save(path)


def _padded_workbook(path: Path) -> None:
    _workbook(path, "A40")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b"<si><t>x</t></si>" * 10**7)


def _parquet(path: Path) -> None:
    texts = pa.DictionaryArray.from_arrays(np.zeros(100_000, "i4"), ["x" * 500_000])
    table = pa.table({"a": texts, "b": np.arange(100_000), "value": np.ones(100_000)})
    pq.write_table(table, path, store_schema=False, compression="zstd")


def _matlab(path: Path) -> None:
    scipy.io.savemat(path, {"X": {"data": np.zeros((3, 5), object)}})
    path.write_bytes(path.read_bytes().replace(struct.pack("2i", 3, 5), struct.pack("2i", 10**5, 10**5)))


def _unwritten(path: Path) -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with h5py.File(path, "w") as file:
        file.create_dataset("t", (100, 100, 100, memory // (24 * 10**6)), "f4", chunks=True)


def _blank_lines(path: Path) -> None:
    row = ",".join(["1.5"] * 10_000) + "\n"
    path.write_text(",".join(f"s{n}" for n in range(10_000)) + "\n" + row + "\n" * 10**6 + row)


_OVERSIZE = [
    ("workbook with a cell in its last corner", "a.xlsx", partial(_workbook, far="XFD1048576")),
    ("workbook with a cell in its last row", "b.xlsx", partial(_workbook, far="A1048576")),
    ("workbook of 170 MB of XML", "c.xlsx", _padded_workbook),
    ("Parquet, one text repeated to 50 GB", "a.parquet", _parquet),
    ("MATLAB field that declares 10¹⁰ cells", "a.mat", _matlab),
    ("HDF5 array, unwritten, a sixth of the memory", "a.h5", _unwritten),
    ("CSV of 10,000 columns and a million blank lines", "a.csv", _blank_lines),
    (
        "gzip of 240 MB of one row",
        "a.csv.gz",
        lambda path: path.write_bytes(gzip.compress(b"1,1,1\n" * 4 * 10**7)),
    ),
]


def _patching(cells: int) -> Table:
    random, rows = np.random.default_rng(0), []
    values = np.outer(random.random(40), random.random(30))
    values[random.random(values.shape) < 0.1] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.nc"), Path(folder, "out.nc")
        for title, engine in (("NetCDF-4", "h5netcdf"), ("classic", "scipy")):
            for count in (1, 10):
                others = {f"v{n}": ("cell", np.ones(cells)) for n in range(count)}
                xarray.Dataset({"t": (("y", "x"), values), **others}).to_netcdf(source, engine=engine)
                grown = in_new_process(_fill, source, target)
                rows.append([title, count, f"{source.stat().st_size / 1e6:.0f}", f"{grown / 1e6:.1f}"])
    return Table(
        "Patching a NetCDF file",
        "`torchcp complete` on a small variable beside large ones, in a new process. The figure is the "
        "growth of the peak memory during a second run, when all code has been loaded.",
        ["format", "other variables", "file MB", "memory MB"],
        rows,
    )


def _fill(source: Path, target: Path) -> int:
    arguments = ["complete", str(source), "-o", str(target), "--value", "t", "--rank", "1", "-q"]
    assert command(arguments) == 0
    before = reset_peak_memory()
    assert command(arguments) == 0
    return peak_memory() - before


if __name__ == "__main__":
    main(tables)
