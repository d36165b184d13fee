"""Car-park occupancy under transdim's four published masks."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.io

import torchcp
from torchcp.metrics import rmse

from ._harness import Table, main, timed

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
        for smooth in (None, (1, 2)):
            seconds, completion = timed(
                lambda data=data, smooth=smooth: torchcp.fit_completion(
                    data, rank=rank, smooth=smooth, progress=False
                )
            )
            row.append(f"{rmse(truth, completion.predict(cells)):.2f} in {seconds:.0f} s")
            if smooth is None:
                low, high = (bound.numpy() for bound in completion.interval(cells, 0.9))
                row.append(f"{np.mean((low <= truth) & (truth <= high)):.1%}")
        rows.append(row)
    yield Table(
        "RMSE on hidden entries",
        "30 parks x 77 days x 18 times. The first three columns are transdim's published figures, not run "
        "here. `fit_completion` is what `complete(x)` runs, with no options; rank and ridge are its own "
        "choice.",
        ["hidden", "TF-ALS", "BGCP", "BTMF", "torchcp", "its 90% intervals cover", "with `smooth=(1, 2)`"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
