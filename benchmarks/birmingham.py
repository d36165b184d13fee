"""Car-park occupancy under transdim's four published masks."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.io

import torchcp
from torchcp.metrics import rmse

from ._harness import Table, main

PUBLISHED = {  # RMSE of TF-ALS, BGCP and BTMF
    ("entries", 0.1): (18.50, 19.69, 7.44),
    ("entries", 0.3): (18.91, 19.98, 13.38),
    ("days", 0.1): (41.67, 43.15, 28.27),
    ("days", 0.3): (63.85, 57.07, 61.69),
}


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is None:
        return
    warnings.simplefilter("ignore", torchcp.FitWarning)
    x, by_entry, by_day = (
        scipy.io.loadmat(options.data / "birmingham" / f"{name}.mat")[name]
        for name in ("tensor", "random_tensor", "random_matrix")
    )
    rank, rows = 3 if options.quick else "auto", []
    for (kind, rate), published in PUBLISHED.items():
        kept = np.round((by_entry if kind == "entries" else by_day[:, :, None]) + 0.5 - rate) > 0
        data, hidden = torchcp.Observations.from_dense(x, kept & (x > 0)), ~kept & (x > 0)
        cells, truth = np.argwhere(hidden), x[hidden]
        row = [f"{rate:.0%} of {kind}", *(f"{error:.2f}" for error in published)]
        completion = torchcp.fit_completion(data, rank=rank, progress=False)
        rows.append([*row, f"{rmse(truth, completion.predict(cells)):.2f}"])
    yield Table(
        "RMSE on hidden entries",
        "30 parks x 77 days x 18 times. The first three columns are transdim's published figures, not run "
        "here. The last is `complete(x)` with no options.",
        ["hidden", "TF-ALS", "BGCP", "BTMF", "torchcp"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
