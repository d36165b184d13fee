"""Reading a large file, beside pandas."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchcp.io

from ._harness import Table, fastest, main

SHAPE = (200_000, 20_000, 24)


def tables(options: argparse.Namespace) -> Iterator[Table]:
    lines = 50_000 if options.quick else 5_000_000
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
    yield Table(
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


if __name__ == "__main__":
    main(tables)
