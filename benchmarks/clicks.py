"""`Ranker`: its lists on published splits, its times beside implicit, its growth, features and friends."""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcp import CP, Observations, Ranker, fit, top_k
from torchcp.io import add_nodes, read_graph
from torchcp.recommend import RankingScores, evaluate, score_rankings, split_per_user

from ._harness import (
    Table,
    fastest,
    fastest_in_turns,
    in_new_process,
    main,
    peak_memory,
    reset_peak_memory,
    timed,
)
from .recommenders import chunked_top_k

# The length of a list, and the best published recall and NDCG that we know of.
LOGS = {
    "gowalla": (20, "BSPM 0.192 / 0.160, LightGCN 0.182 / 0.155"),
    "lastfm": (10, "NCL++ 0.189 / 0.218, LightGCN 0.174 / 0.200"),
    "beauty": (10, "BSARec 0.101 / 0.061"),
}


def tables(options: argparse.Namespace) -> Iterator[Table]:
    fitted(skewed(1000))  # loads the kernel
    if options.data is not None:
        yield accuracy(options)
        if (options.data / "clicks" / "ml1m.npz").exists():
            yield long_histories(options)
        yield speed(options)
        yield features(options.data)
        yield friends(options.data)
    yield growth((10_000, 100_000) if options.quick else (1_000_000, 10_000_000))


def as_clicks(pairs: Any, shape: Any) -> Observations:
    return Observations(pairs, np.ones(len(pairs), np.float32), tuple(shape), duplicates="keep")


def read_log(folder: Path, name: str) -> tuple[Observations, Observations, Any]:
    log = np.load(folder / "clicks" / f"{name}.npz")
    return as_clicks(log["train"], log["shape"]), as_clicks(log["test"], log["shape"]), log.get("times")


def fitted(data: Observations, **options: Any) -> Ranker:
    fit(ranker := Ranker(data.shape), data, **options)
    return ranker


def popularity(train: Observations) -> CP:
    counts = train.indices[:, 1].bincount(minlength=train.shape[1])
    return CP.from_factors([torch.ones(train.shape[0], 1), counts[:, None].float()])


def everyone(data: Observations) -> Tensor:
    return torch.arange(data.shape[0])[:, None].expand(-1, 2)


def spelled(*runs: RankingScores) -> str:
    return f"{np.mean([run.recall for run in runs]):.4f} / {np.mean([run.ndcg for run in runs]):.4f}"


def as_histories(train: Observations, times: Any) -> list[np.ndarray]:
    users, items = train.indices.numpy().T
    return np.split(items[np.lexsort((times, users))], np.bincount(users).cumsum()[:-1])


def accuracy(options: argparse.Namespace) -> Table:
    rows, seeds = [], range(1 if options.quick else 3)
    for name, (k, published) in list(LOGS.items())[options.quick :]:
        train, test, times = read_log(options.data, name)
        score = partial(evaluate, test=test, k=k, exclude=train)
        ours = [score(fitted(train, times=times, seed=seed)) for seed in seeds]
        rows.append([name, k, spelled(score(popularity(train))), spelled(*ours), published * (times is None)])
        if times is not None:
            order = np.lexsort((times, train.indices[:, 0].numpy()))
            earlier = order[:-1][np.diff(train.indices[order, 0]) == 0]
            rankers = (fitted(train[earlier], times=times[earlier], seed=seed) for seed in seeds)
            lists = (ranker.top_k(as_histories(train, times), k)[1] for ranker in rankers)
            ours = [score_rankings(test, everyone(test), items) for items in lists]
            rows.append([f"{name}, last item as input only", k, "", spelled(*ours), published])
    return Table(
        "Published splits",
        "Recall / NDCG on all test users, ranking all items but the user's training items, with default "
        f"options; the mean of {len(seeds)} seeds. gowalla has check-ins (Cho and others) in LightGCN's "
        "split, lastfm is HetRec 2011's in the split of LightGCN++, and beauty has Amazon reviews with times "
        "(McAuley and others), of which each user's last is the test. Published models for beauty read a "
        "user's last training item without learning from it. Published figures were not rerun.",
        ["log", "k", "popularity", "`Ranker`", "published"],
        rows,
    )


def long_histories(options: argparse.Namespace) -> Table:
    train, test, times = read_log(options.data, "ml1m")
    rows = []
    for effort in ("quick", "normal", "thorough")[: 1 if options.quick else 3]:
        seconds, ranker = timed(partial(fitted, train, times=times, effort=effort))
        rows.append([f'`"{effort}"`', spelled(evaluate(ranker, test, k=10, exclude=train)), f"{seconds:.0f}"])
    return Table(
        "Long histories",
        "MovieLens 1M in order of time, with each user's last film held out and all films ranked; one seed. "
        "HSTU-large has a published 0.329 / 0.189, and SASRec+ 0.315 / 0.182 without the rarest films.",
        ["`effort`", "hits / NDCG at 10", "seconds"],
        rows,
    )


def speed(options: argparse.Namespace) -> Table:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    name, repeats = ("lastfm", 1) if options.quick else ("gowalla", 3)
    train, test, _ = read_log(options.data, name)
    matrix = scipy.sparse.csr_matrix((train.values.numpy(), train.indices.numpy().T), train.shape)
    ranker, peers = Ranker(train.shape), []

    def fit_peer() -> None:
        with threadpool_limits(1, "blas"):  # as implicit asks, since it has threads of its own
            threads = torch.get_num_threads()
            peers.append(AlternatingLeastSquares(256, 30.0, 30.0, iterations=15, num_threads=threads))
            peers[-1].fit(matrix, show_progress=False)

    fits = fastest_in_turns([fit_peer, partial(fit, ranker, train)], repeats)
    factors = CP.from_factors([peers[-1].user_factors, peers[-1].item_factors]).requires_grad_(False)
    searches = [partial(chunked_top_k, factors, chunk) for chunk in (256, 1024)]
    *plain, lists = fastest_in_turns([*searches, partial(top_k, ranker, everyone(train), 1, 10, train)], 1)
    history = train.indices[train.indices[:, 0] == train.shape[0] // 2, 1][None]
    one = fastest(partial(ranker.top_k, history), 50)
    found = spelled(evaluate(factors, test, k=LOGS[name][0], exclude=train))
    return Table(
        "Time",
        f"On {name}, in turns; the fits are the fastest of {repeats}. implicit's ALS has rank 256, "
        f"`alpha=30` and `regularization=30`, and its lists score {found}. The plain search is on its "
        "factors, and leaves nothing out.",
        ["work", "`Ranker`, seconds", "peer", "peer, seconds", "ratio"],
        [
            ["fit", f"{fits[1]:.1f}", "15 sweeps of implicit", f"{fits[0]:.1f}", f"{fits[1] / fits[0]:.2f}"],
            [
                "all users' lists",
                f"{lists:.1f}",
                "`matmul` and `topk`",
                f"{min(plain):.1f}",
                f"{lists / min(plain):.2f}",
            ],
            [f"one history of {history.shape[1]} items", f"{one:.4f}", "", "", ""],
        ],
    )


def skewed(count: int) -> Observations:
    """Clicks of a twentieth as many users on a fiftieth as many items, both with heavy tails."""
    random, shape = np.random.default_rng(0), (count // 20, count // 50)
    columns = [random.permutation(size)[(size * random.random(count) ** 3).astype(int)] for size in shape]
    return as_clicks(np.stack(columns, 1), shape)


def _cost(count: int, with_times: bool) -> tuple[float, int]:
    fitted(skewed(1000))
    clicks, times = skewed(count), np.random.default_rng(1).random(count) if with_times else None
    before, start = reset_peak_memory(), time.perf_counter()
    fitted(clicks, times=times)
    return time.perf_counter() - start, peak_memory() - before


def growth(counts: tuple[int, int]) -> Table:
    rows = []
    for with_times in (False, True):
        (few, _), (many, memory) = (in_new_process(_cost, count, with_times) for count in counts)
        rows.append(
            [
                "yes" if with_times else "no",
                f"{few:.1f}",
                f"{many:.1f}",
                f"{many / few:.1f}",
                round(memory / counts[1]),
            ]
        )
    return Table(
        "Growth",
        "Made-up clicks of a twentieth as many users on a fiftieth as many items. The most active hundredth "
        "of each has a fifth of the clicks. Memory is the rise of a new process's peak in the larger fit.",
        ["times given", *(f"seconds for {count:,}" for count in counts), "ratio", "bytes a click"],
        rows,
    )


def features(folder: Path) -> Table:
    ratings = pd.read_csv(folder / "ml-latest-small" / "ratings.csv")
    films = pd.read_csv(folder / "ml-latest-small" / "movies.csv", index_col="movieId")
    films["released"] = films.pop("title").str.extract(r"\((\d{4})\)")[0].astype(float)
    films, clicks = (
        films[films.index.isin(ratings["movieId"])],
        Observations.from_frame(ratings[["userId", "movieId"]]),
    )
    hidden = torch.from_numpy(np.random.default_rng(0).random(clicks.shape[1]) < 0.2)
    new, (train, test) = (
        clicks[hidden[clicks.indices[:, 1]]],
        split_per_user(clicks[~hidden[clicks.indices[:, 1]]], 0.2),
    )
    chance = torch.rand(clicks.shape, generator=torch.Generator().manual_seed(0)) * hidden
    rows = [["random order", spelled(score_rankings(new, everyone(new), chance.topk(20).indices)), ""]]
    for name, given in (("without features", None), ("with features", {"movieId": films})):
        rankers = [fitted(train, features=given, seed=seed) for seed in range(3)]
        lists = [top_k(ranker, everyone(new), 1, 20, among=hidden)[1] for ranker in rankers]
        cold = spelled(*(score_rankings(new, everyone(new), items) for items in lists)) if given else ""
        rows.append([name, cold, spelled(*(evaluate(ranker, test, 1, 20, train) for ranker in rankers))])
    return Table(
        "Features",
        "ml-latest-small as clicks, with a fifth of the films hidden whole and a fifth of each user's other "
        "clicks held out. The features are genres and year. Recall / NDCG at 20, over 3 seeds. The hidden "
        "films are ranked among themselves; for the other clicks, all films compete.",
        ["order", "hidden films", "other films"],
        rows,
    )


def friends(folder: Path) -> Table:
    stars = pd.read_csv(folder / "filmtrust" / "ratings.txt", sep=" ", names=["user", "film", "rating"])
    trust = pd.read_csv(folder / "filmtrust" / "trust.txt", sep=" ", names=["source", "target", "weight"])
    clicks = add_nodes(
        Observations.from_frame(stars[["user", "film"]].drop_duplicates(), ["user", "film"]), trust
    )
    (train, test), rows = split_per_user(clicks, 0.2), []
    for name, graphs in (
        ("without the graph", None),
        ("with it", {"user": read_graph(trust, clicks, "user")}),
    ):
        runs = (evaluate(fitted(train, graphs=graphs, seed=seed), test, 1, 10, train) for seed in range(3))
        rows.append([name, spelled(*runs)])
    return Table(
        "Friends",
        "FilmTrust as clicks, with a fifth of each user's held out, and its links of trust. Over 3 seeds.",
        ["`Ranker`", "recall / NDCG at 10"],
        [["popularity", spelled(evaluate(popularity(train), test, 1, 10, train))], *rows],
    )


if __name__ == "__main__":
    main(tables)
