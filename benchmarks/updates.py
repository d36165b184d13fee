"""`update` beside a refit, on the days of a real log and on a hundredth of a large one."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcp import CP, Observations, Ranker, fit, top_k, update
from torchcp.losses import ImplicitLoss
from torchcp.recommend import evaluate

from ._harness import Table, main, timed
from .clicks import read_log

_IDS = ["userId", "movieId"]
_K = 20


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:
        yield days(options.data, 2 if options.quick else 30)
        yield hundredth(options.data, "lastfm" if options.quick else "gowalla")


def for_ratings(data: Observations, times: Any = None) -> CP:
    fit(model := CP(data.shape, 16, bias=True), data)
    return model


def for_clicks(data: Observations, times: Any = None, rank: int = 16) -> CP:
    fit(model := CP(data.shape, rank), data, loss=ImplicitLoss())
    return model


def ranker(data: Observations, times: Any = None) -> Ranker:
    fit(model := Ranker(data.shape), data, times=times)
    return model


def indices(model: Any, frame: pd.DataFrame) -> torch.Tensor:
    return torch.from_numpy(np.stack([model.labels.encode(n, frame[n], unknown="mark") for n in _IDS], 1))


def squared_errors(model: CP, today: pd.DataFrame, past: pd.DataFrame) -> list[float]:
    return list((model.predict(indices(model, today)).numpy() - today["rating"]) ** 2)


def recalls(model: Any, today: pd.DataFrame, past: pd.DataFrame) -> list[float]:
    known = today[today["userId"].isin(past["userId"])]
    if known.empty:
        return []
    lists = top_k(model, {"userId": known["userId"].unique()}, "movieId", _K, exclude=past)
    hits = known.merge(lists, how="left", on=_IDS)
    return list(hits["rank"].notna())


def replay(
    log: pd.DataFrame, count: int, fitted: Callable[..., Any], score: Callable[..., list[float]]
) -> list[Any]:
    """Each day is scored by the models of the evening before, and then given to both."""
    day = log["timestamp"] // 86400
    columns = [*_IDS, "rating"] if score is squared_errors else _IDS
    scores: tuple[list[float], list[float]] = [], []
    seconds, updated = np.zeros(2), None
    for number in np.unique(day)[-count:]:
        past, today = log[day < number], log[day == number]
        seen = Observations.from_frame(past[columns], _IDS)
        refit_time, refit = timed(partial(fitted, seen, past["timestamp"]))
        updated = updated or refit
        if not seconds.any():
            update(updated, today, seen=seen)  # compiles its kernels
        for own, model in zip(scores, (refit, updated)):
            own += score(model, today, past)
        update_time, updated = timed(partial(update, updated, today, seen=seen))
        seconds += refit_time, update_time
    means = [np.mean(each) ** (0.5 if score is squared_errors else 1) for each in scores]
    return [
        *(f"{each:.4f}" for each in means),
        *(f"{each / count:.3f}" for each in seconds),
        f"1/{seconds[0] / seconds[1]:.0f}",
    ]


def days(folder: Path, count: int) -> Table:
    log = pd.read_csv(folder / "ml-latest-small" / "ratings.csv")
    kinds = [
        ("ratings, `CP` with biases", "RMSE", for_ratings, squared_errors),
        ("clicks, `CP` under `ImplicitLoss`", f"recall at {_K}", for_clicks, recalls),
        ("clicks, `Ranker`", f"recall at {_K}", ranker, recalls),
    ]
    return Table(
        "Day by day",
        f"The last {count} days with events of ml-latest-small. Each day is predicted by a fit to all "
        "earlier days, and by a model that was fitted before the first and then updated daily from a frame. "
        "The rank is 16. Recall is the share of the returning users' clicks that are in their lists. Those "
        "are 553 clicks, so one hit moves it by several per cent.",
        ["model", "score", "refit", "updated", "a refit (s)", "an update (s)", "ratio"],
        [[name, measure, *replay(log, count, fitted, score)] for name, measure, fitted, score in kinds],
    )


def hundredth(folder: Path, name: str) -> Table:
    train, test, _ = read_log(folder, name)
    old, new = train.split(0.01)
    rows = []
    for label, fitted in (
        ("`CP` under `ImplicitLoss`, rank 64", partial(for_clicks, rank=64)),
        ("`Ranker`", ranker),
    ):
        model = fitted(old)
        refit_time, refit = timed(partial(fitted, train))
        update(model, new, seen=old)  # compiles its kernels
        update_time, updated = timed(partial(update, model, new, seen=old))
        scores = (evaluate(each, test, 1, _K, train).recall for each in (refit, updated))
        times = f"{refit_time:.1f}", f"{update_time:.2f}", f"1/{refit_time / update_time:.0f}"
        rows.append([label, *(f"{each:.4f}" for each in scores), *times])
    return Table(
        "A hundredth more",
        f"Recall at {_K} on {name}, where a random hundredth of the training clicks comes after the fit.",
        ["model", "refit", "updated", "the refit (s)", "the update (s)", "ratio"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
