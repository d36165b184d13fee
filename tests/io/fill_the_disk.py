"""Write every format with too little room, by a limit on the size of files.

test_safe_patching.py runs this in a process of its own, since a library that meets a full disk may crash.
"""

import contextlib
import gc
import io
import resource
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import scipy.io
import torch
import xarray

from torchcp.cli import _commands, main

ARRAYS = ["nc", "h5", "npy", "npz", "mat"]
TABLES = ["csv", "xlsx", "parquet"]
JOBS = [
    *((f"in.{suffix}", f"out.{suffix}") for suffix in ARRAYS + TABLES),
    *[("classic.nc", "out.nc"), ("hdf5.mat", "out.mat")],
    *(("in.npy", f"out.{suffix}") for suffix in [*ARRAYS, *TABLES, "tns", "csv.gz"] if suffix != "npy"),
]


def write_inputs():
    x = np.random.default_rng(0).random((40, 12))
    x[::2, ::3] = np.nan
    np.save("in", x), np.savez("in", x=x), scipy.io.savemat("in.mat", {"x": x})
    dataset = xarray.Dataset({"x": (("row", "column"), x)})
    dataset.to_netcdf("in.nc", encoding={"x": {"zlib": True}})
    dataset.to_netcdf("classic.nc", format="NETCDF3_CLASSIC")
    for name, block in [("in.h5", 0), ("hdf5.mat", 512)]:
        with h5py.File(name, "w", userblock_size=block) as file:
            file.create_dataset("x", data=x, compression="gzip", chunks=(2, 2))
    with open("hdf5.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    frame = pd.DataFrame(x, pd.date_range("2024", periods=40, name="day")).add_prefix("probe")
    frame.to_csv("in.csv"), frame.to_excel("in.xlsx"), frame.to_parquet("in.parquet")


def run(source, target, room):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room or usual[0], usual[1]))
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(["complete", source, "-o", target, "-q"])
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    gc.collect()  # or openpyxl would flush its temporary file under the next run's limit
    return status, said.getvalue()


def check(source, target):
    assert run(source, target, None) == (0, ""), (source, target)
    size = Path(target).stat().st_size
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for room in (size // 3, size - 500, size - 20):
        expected = (1, f"torchcp: error: {target}: not written: File too large\n")
        assert (found := run(source, target, room)) == expected, (source, target, room, found)
        assert {path: path.read_bytes() for path in Path().iterdir()} == before, (source, target)


if __name__ == "__main__":
    fit = SimpleNamespace(rank=1, error=None, kinds={}, predict=lambda cells: torch.ones(len(cells)))
    _commands.fit_completion = lambda *_, **__: fit
    write_inputs()
    for job in JOBS:
        check(*job)
