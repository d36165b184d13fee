"""`complete` and `Imputer` on ordinary tables, beside a forest."""

import argparse
import warnings
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.preprocessing import StandardScaler

import torchcp

from ._harness import Table, main, timed

Array = NDArray[Any]

TABLES = ("tables/letter", "tables/california", "tables/concrete", "tables/spam")
SMALL_TABLES = ("panel/cancer", "panel/wine")
TREES, ROUNDS = {"n_estimators": 40, "max_features": 0.5, "n_jobs": -1, "random_state": 0}, 4
CATEGORIES = 7  # the last columns of shoppers


def _forest(train: Array, new: Array | None = None) -> Array:
    """missForest's method over standardised columns: the filled training rows, or else the new ones."""
    scaler, imputer = StandardScaler(), IterativeImputer(ExtraTreesRegressor(**TREES), max_iter=ROUNDS)
    filled = imputer.fit_transform(scaler.fit_transform(train))
    return scaler.inverse_transform(filled if new is None else imputer.transform(scaler.transform(new)))


def _cases(options: argparse.Namespace, names: tuple[str, ...]) -> Iterator[tuple[str, Array, Array]]:
    for name in names[2:3] if options.quick else names:
        case = np.load(options.data / f"{name}.npz")
        yield name.split("/")[1], case["x"], np.where(case["hide_entries30"], np.nan, case["x"])


def _error(filled: Array, x: Array, given: Array, unit: Array) -> float:
    return float(np.sqrt(np.mean(((filled - x) / unit)[np.isnan(given)] ** 2)))


def whole_tables(options: argparse.Namespace) -> Table:
    rows, ratios, times = [], [], np.zeros(2)
    for name, x, given in _cases(options, TABLES):
        gaps, unit = np.isnan(given), x.std(0)

        def fill(given: Array = given) -> tuple[Any, Array]:
            completion, filled = torchcp.fit_completion(torchcp.Observations.from_dense(given)), given.copy()
            filled[np.isnan(given)] = completion.predict(np.argwhere(np.isnan(given)))
            return completion, filled

        (theirs, forest), (ours, (completion, filled)) = (
            timed(lambda given=given: _forest(given)),
            timed(fill),
        )
        low, high = (end.numpy() for end in completion.interval(np.argwhere(gaps)))
        errors = [
            _error(each, x, given, unit) for each in (forest, filled, torchcp.complete(given, effort="quick"))
        ]
        reported = np.sqrt(np.mean((np.array(list(completion.column_errors.values())) / unit) ** 2))
        covered = np.mean((low <= x[gaps]) & (x[gaps] <= high))
        runs = [f"{error:.3f} in {seconds:.1f} s" for error, seconds in zip(errors, (theirs, ours))]
        rows.append([name, *runs, f"{errors[2]:.3f}", f"{covered:.1%}", f"{reported / errors[1]:.2f}"])
        ratios.append(errors[1] / errors[0])
        times += (theirs, ours)
    rows.append(
        ["over the forest's", "1", f"{geometric_mean(ratios):.3f} in {times[1] / times[0]:.2f}", "", "", ""]
    )
    return Table(
        "Whole tables",
        "RMSE in each column's standard deviations, with 30% of the cells hidden and the rows shuffled; the "
        "columns' means give about 1. The forest is missForest's method: scikit-learn's `IterativeImputer` "
        f"for {ROUNDS} rounds with `ExtraTreesRegressor(40, max_features=0.5)` on all cores. The last column "
        "is the error from `column_errors` over the real one. The tables are letter (Slate), concrete (Yeh) "
        "and spam (Hopkins and others) from UCI, and California housing (Pace and Barry, 1997).",
        ["table", "forest", "`complete`", '`effort="quick"`', "90% intervals cover", "reported error"],
        rows,
    )


def _mixed_forest(given: pd.DataFrame) -> pd.DataFrame:
    """missForest for numbers and categories, which enter the other columns' trees as indicators."""
    labelled = given.columns[-CATEGORIES:]
    filled = given.fillna(
        {name: column.mode()[0] if name in labelled else column.mean() for name, column in given.items()}
    )
    for name in list(given.columns) * ROUNDS:
        inputs, gaps = pd.get_dummies(filled.drop(columns=name)), given[name].isna()
        trees = (ExtraTreesClassifier if name in labelled else ExtraTreesRegressor)(**TREES)
        filled.loc[gaps, name] = trees.fit(inputs[~gaps], given[name][~gaps].tolist()).predict(inputs[gaps])
    return filled


def mixed_table(options: argparse.Namespace) -> Table:
    truth = pd.read_csv(options.data / "tables" / "shoppers.csv", nrows=500 if options.quick else None)
    numbers, labels = truth.columns[:-CATEGORIES], truth.columns[-CATEGORIES:]
    truth = truth.astype(dict.fromkeys(numbers, float) | dict.fromkeys(labels, "category"))
    given, rows = truth.mask(np.random.default_rng(0).random(truth.shape) < 0.3), []
    for name, fill in {"forest": _mixed_forest, "`complete`": torchcp.complete}.items():
        seconds, filled = timed(lambda fill=fill: fill(given))
        error = _error(
            *(each[numbers].to_numpy() for each in (filled, truth, given)), truth[numbers].std().to_numpy()
        )
        wrong = (filled[labels] != truth[labels]).to_numpy()[given[labels].isna()].mean()
        rows.append([name, f"{error:.3f}", f"{wrong:.1%}", f"{seconds:.0f}"])
    return Table(
        "Numbers and categories",
        "Online shoppers (Sakar and others, UCI): 12,330 rows of ten numbers and seven categories, with 30% "
        "of the cells hidden. The forest is as above, with classifiers for the categories.",
        ["", "RMSE of the numbers", "wrong categories", "seconds"],
        rows,
    )


def new_samples(options: argparse.Namespace) -> Table:
    rows = []
    for name, x, given in _cases(options, TABLES + SMALL_TABLES):
        train, test = np.split(np.random.default_rng(0).permutation(len(x)), [2 * len(x) // 3])
        parts = given[train], given[test]
        runs = [
            timed(lambda parts=parts: _forest(*parts)),
            timed(lambda parts=parts: torchcp.Imputer().fit(parts[0]).transform(parts[1])),
        ]
        rows.append(
            [
                name,
                *(
                    f"{_error(filled, x[test], parts[1], x.std(0)):.3f} in {seconds:.1f} s"
                    for seconds, filled in runs
                ),
            ]
        )
    return Table(
        "New samples",
        "The same tables and cells, and two of [Completion](#completion). Each imputer is fitted on two "
        "thirds of the rows and applied to the rest.",
        ["table", "forest", "`Imputer`"],
        rows,
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:
        warnings.simplefilter("ignore", ConvergenceWarning)
        torchcp.complete(np.where(np.eye(30, 20), np.nan, np.random.default_rng(0).random((30, 20))))
        yield from (table(options) for table in (whole_tables, mixed_table, new_samples))


if __name__ == "__main__":
    main(tables)
