"""`Imputer` on new samples, beside scikit-learn's imputers."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.preprocessing import StandardScaler

import torchcp

from ._harness import Table, main, timed


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is None:
        return
    warnings.simplefilter("ignore", ConvergenceWarning)
    imputers, rows = [torchcp.Imputer(), IterativeImputer(), KNNImputer()], []
    shuffles = range(1 if options.quick else 5)
    for name in ("cancer", "wine"):
        case = np.load(options.data / "panel" / f"{name}.npz")
        for mask in (key for key in case if key.startswith("hide")):
            runs = [[_run(each, case["x"], case[mask], seed) for each in imputers] for seed in shuffles]
            cells = [f"{error:.3f} ({seconds:.2f} s)" for error, seconds in np.mean(runs, 0)]
            rows.append([name, f"{case[mask].mean():.0%}", *cells])
    yield Table(
        "New samples",
        "The breast cancer and wine tables of [Completion](#completion), with the same cells hidden. Each "
        "imputer is fitted on two thirds of the shuffled rows and applied to the rest, with default options; "
        "scikit-learn's get standardised columns. The figures are the RMSE in standard deviations of each "
        f"column and the time for both steps, averaged over {len(shuffles)} shuffles.",
        ["table", "hidden", "torchcp.Imputer", "IterativeImputer", "KNNImputer"],
        rows,
    )


def _run(imputer: Any, x: NDArray[Any], hidden: NDArray[np.bool_], seed: int) -> tuple[float, float]:
    train, test = np.split(np.random.default_rng(seed).permutation(len(x)), [2 * len(x) // 3])
    gappy, scaled = np.where(hidden, np.nan, x), not isinstance(imputer, torchcp.Imputer)
    scaler = StandardScaler(with_mean=scaled, with_std=scaled).fit(gappy[train])
    gappy = scaler.transform(gappy)
    seconds, filled = timed(lambda: clone(imputer).fit(gappy[train]).transform(gappy[test]))
    errors = (scaler.inverse_transform(filled) - x[test]) / x.std(0)
    return float(np.sqrt(np.mean(errors[hidden[test]] ** 2))), seconds


if __name__ == "__main__":
    main(tables)
