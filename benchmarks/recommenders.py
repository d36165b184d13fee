"""Recommenders: clicks beside implicit, top-k lists and fold-in."""

import argparse
import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcp import CP, Objective, Observations, fit
from torchcp.losses import ImplicitLoss
from torchcp.optim import ALS
from torchcp.recommend import RankingScores, evaluate, fold_in, score_rankings, split_per_user, top_k

from ._harness import Table, fastest, in_new_process, main, peak_memory, peak_rate, reset_peak_memory, timed
from .ratings import (
    RANK,
    error,
    first_users,
    fitted,
    held_rows,
    observations,
    planted_ratings,
    read_ratings,
    with_users_last,
)

K = 10
ALPHA, RIDGE = 40, 100
CHUNKS = (16, 64, 256, 1024)
IMPLICIT_GRID = list(itertools.product((1.0, 3.0, 10.0), (1.0, 10.0, 30.0, 100.0)))  # alpha, regularization


def tables(options: argparse.Namespace) -> Iterator[Table]:
    planted = planted_ratings(*((600, 100, 15_000) if options.quick else (11_000, 2000, 400_000)))
    sets = {"synthetic": (planted, 100 if options.quick else 1000)}
    fit(CP((30, 20), RANK, bias=True), Observations.from_dense(torch.eye(30, 20)))  # loads the kernels
    if options.data is not None:
        movielens, filmtrust = read_ratings(options.data, options.quick)
        yield implicit_table(movielens)
        if not options.quick:
            yield high_ranks(options.data / "clicks" / "gowalla.npz")
        sets["ml-latest-small"] = observations(movielens), 10 if options.quick else 100
        sets["FilmTrust"] = observations(filmtrust), 100 if options.quick else 1000
    yield top_k_table(*((500, 20_000) if options.quick else (10_000, 100_000)))
    yield fold_in_table(sets)


def implicit_table(movielens: pd.DataFrame) -> Table:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    data, held = observations(movielens.assign(rating=1.0)), held_rows(len(movielens))
    train, test = data[~held], data[held]
    users = np.arange(data.shape[0])
    clicks = scipy.sparse.csr_matrix((train.values.float().numpy(), train.indices.numpy().T), data.shape)

    def run_peer(**settings: float) -> tuple[float, RankingScores]:
        with threadpool_limits(1, "blas"):  # as implicit asks, since it has threads of its own
            peer = AlternatingLeastSquares(
                RANK, num_threads=torch.get_num_threads(), random_state=0, **settings
            )
            seconds, _ = timed(partial(peer.fit, clicks, show_progress=False))
        items, _ = peer.recommend(users, clicks, N=K)
        return seconds, score_rankings(test, np.stack([users, users], axis=1), items)

    counts = train.indices[:, 1].bincount(minlength=data.shape[1]).float()
    popularity, model = CP.from_factors([torch.ones(len(users), 1), counts[:, None]]), CP(data.shape, RANK)
    seconds, _ = timed(partial(fit, model, train, loss=ImplicitLoss()))
    grid = [run_peer(alpha=alpha, regularization=ridge) for alpha, ridge in IMPLICIT_GRID]
    results = {
        "popularity": (0.0, evaluate(popularity, test, k=K, exclude=train)),
        "implicit's ALS, defaults": run_peer(),
        f"implicit's ALS, best of {len(grid)} settings on the test rows": max(
            grid, key=lambda run: run[1].ndcg
        ),
        "torchcp, defaults": (seconds, evaluate(model, test, k=K, exclude=train)),
    }
    confidences = 10 ** np.random.default_rng(1).uniform(0, 4, len(train))
    weighted = Observations(train.indices, train.values, train.shape, confidences)
    for name, loss in (("`ImplicitLoss(0.25)`", ImplicitLoss(0.25)), ("defaults", ImplicitLoss())):
        seconds, _ = timed(partial(fit, model, weighted, loss=loss))
        title = f"torchcp, {name}, with random weights from 1 to 10,000"
        results[title] = seconds, evaluate(model, test, k=K, exclude=train)
    return Table(
        "Implicit feedback",
        f"ml-latest-small with every rating as a click, the test rows of the rating tables, and "
        f"rank {RANK}. All films that a user has not rated in training are ranked. torchcp is "
        "`fit(model, train, loss=ImplicitLoss())`, whose time includes choosing the penalties on the "
        "training rows; each of implicit's times is that of one fit.",
        ["method", f"NDCG@{K}", f"recall@{K}", f"hit rate@{K}", "fit, seconds"],
        [
            [name, f"{scores.ndcg:.4f}", f"{scores.recall:.4f}", f"{scores.hit_rate:.4f}", f"{seconds:.2f}"]
            for name, (seconds, scores) in results.items()
        ],
    )


def high_ranks(file: Path) -> Table:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    pairs = [np.load(file)[part].astype(np.int64) for part in ("train", "test")]
    shape, rows = tuple(np.concatenate(pairs).max(0) + 1), []
    train, test = (Observations(each, torch.ones(len(each)), shape) for each in pairs)
    clicks = scipy.sparse.csr_matrix((train.values.numpy(), pairs[0].T), shape)
    settings = {"loss": ImplicitLoss(1 / ALPHA), "ridge": RIDGE / ALPHA}

    def theirs(rank: int) -> CP:
        with threadpool_limits(1, "blas"):
            peer = AlternatingLeastSquares(
                rank, RIDGE, ALPHA, num_threads=torch.get_num_threads(), random_state=0
            )
            peer.fit(clicks, show_progress=False)
        return CP.from_factors([peer.user_factors, peer.item_factors])

    def ours(rank: int, sweeps: int = 15) -> CP:
        model = CP(shape, rank)
        solver = ALS(Objective(model, train, **settings), tol=0)
        for _ in range(sweeps):
            solver.step()
        return model

    def default(rank: int) -> CP:
        fit(model := CP(shape, rank), train, loss=ImplicitLoss())
        return model

    torch.manual_seed(0)
    for rank, own in ((64, ours), (128, ours), (256, ours), (64, default)):
        ours(rank, 1)
        turns = [[timed(partial(each, rank)) for each in (theirs, own)] for _ in range(3)]
        runs = [min(side, key=lambda run: run[0]) for side in zip(*turns)]
        cells = [
            f"{evaluate(model, test, k=20, exclude=train).recall:.4f} in {time:.1f} s" for time, model in runs
        ]
        work = 15 * (12 * len(train) * rank + 6 * sum(shape) * rank**2)
        values = [Objective(model, train, **settings)(precise=True).item() for _, model in runs]
        cells += [f"{values[1] / values[0]:.4f}" if own is ours else ""]
        share = f"{work / runs[1][0] / peak_rate():.0%}" if own is ours else ""
        rows.append(
            [rank, "matching" if own is ours else "defaults", *cells, f"{runs[0][0] / runs[1][0]:.2f}", share]
        )
    return Table(
        "High ranks",
        f"Recall@20 on gowalla (see [Lists from clicks](#lists-from-clicks)). implicit makes 15 sweeps with "
        f"`alpha={ALPHA}` and `regularization={RIDGE}`. With matching settings we make 15 sweeps of `ALS` on "
        "the same objective, and evaluate it after each. With defaults, our time is all of `fit`, which "
        "chooses the penalties. Each time is the best of three, in turns. With matching settings, recall "
        "falls a little as either solver converges. "
        "The last column is our multiply-adds a second over a dense product's.",
        [
            "rank",
            "settings",
            "implicit",
            "torchcp",
            "our objective over its",
            "its time over ours",
            "share of the limit",
        ],
        rows,
    )


def search_problem(users: int, items: int) -> tuple[CP, Tensor, Observations]:
    random = torch.Generator().manual_seed(0)
    model = CP.from_factors([torch.randn(size, 32, generator=random) for size in (users, items)])
    seen = torch.stack([torch.randint(size, (100 * users,), generator=random) for size in model.shape], dim=1)
    queries = torch.nn.functional.pad(torch.arange(users)[:, None], (0, 1))
    return (
        model.requires_grad_(False),
        queries,
        Observations(seen, torch.ones(len(seen)), model.shape, None, "keep"),
    )


def chunked_top_k(model: CP, chunk: int, seen: Observations | None = None) -> tuple[Tensor, Tensor]:
    users, items = model.factors
    room, lists = items.new_empty(chunk, len(items)), []
    for first in range(0, len(users), chunk):
        part = users[first : first + chunk]
        scores = torch.matmul(part, items.T, out=room[: len(part)])
        if seen is not None:
            rows, columns = seen.indices[seen.indices[:, 0] // chunk == first // chunk].T
            scores[rows - first, columns] = -math.inf
        lists.append(scores.topk(K))
    return torch.cat([best.values for best in lists]), torch.cat([best.indices for best in lists])


def search_memory(users: int, items: int, exclude: bool) -> tuple[int, int]:
    """The process's peak, and how much of it the search added."""
    model, queries, seen = search_problem(users, items)
    before = reset_peak_memory()
    top_k(model, queries, k=K, exclude=seen if exclude else None)
    return peak_memory(), peak_memory() - before


def top_k_table(users: int, items: int) -> Table:
    model, queries, seen = search_problem(users, items)
    peer, chunk = min((fastest(partial(chunked_top_k, model, chunk), 1), chunk) for chunk in CHUNKS)
    rows = [[f"`matmul` and `topk`, {chunk} queries at a time", f"{peer:.2f}", "1.00", "", "", ""]]
    for name, exclude in (("`top_k`", None), ("`top_k`, leaving out 100 seen items for each query", seen)):
        search = partial(top_k, model, queries, k=K, exclude=exclude)
        seconds, (scores, found) = fastest(search, 2), search()
        best, expected = chunked_top_k(model, 256, exclude)
        torch.testing.assert_close(scores, best)
        peak, added = in_new_process(search_memory, users, items, exclude is not None)
        same = f"{int((found == expected).all(1).sum()):,} of {users:,}"
        rows.append([name, f"{seconds:.2f}", f"{seconds / peer:.2f}", same, peak >> 20, added >> 20])
    return Table(
        "Top-k lists",
        f"The top {K} for {users:,} queries over {items:,} items at rank 32 in float32, on "
        f"{torch.get_num_threads()} threads. The baseline reuses its buffer, leaves nothing out, and has the "
        f"fastest of the chunk sizes {CHUNKS}. Memory is measured in a fresh process, PyTorch included.",
        ["method", "seconds", "ratio", "lists equal to brute force", "peak, MiB", "added by the search, MiB"],
        rows,
    )


def fold_in_table(sets: dict[str, tuple[Observations, int]]) -> Table:
    rows = []
    for name, (data, count) in sets.items():
        data, _ = with_users_last(data, np.random.default_rng(0).permutation(data.shape[0])[:count])
        old, (train, test) = data.shape[0] - count, split_per_user(data, 0.2)
        test = test[test.indices[:, 0] >= old]
        fold = partial(fold_in, fitted(first_users(train, old)), train[train.indices[:, 0] >= old])
        refitting, refitted = timed(partial(fitted, train))
        folding, ours, theirs = fastest(fold, 3), error(fold(), test), error(refitted, test)
        times = f"{folding:.4f}", f"{refitting:.1f}", f"1/{refitting / folding:,.0f}"
        rows.append(
            [
                name,
                f"{count:,} to {old:,}",
                *times,
                f"{ours:.4f}",
                f"{theirs:.4f}",
                f"{ours / theirs - 1:+.1%}",
            ]
        )
    return Table(
        "New users",
        f"`CP(shape, {RANK}, bias=True)` is fitted without some random users, who are then folded in from "
        "four fifths of their ratings and tested on the rest. The refit is the default `fit` on all training "
        "ratings. The synthetic ratings have rank 8, biases, noise of 0.5 and skewed counts.",
        [
            "data",
            "users added",
            "`fold_in`, seconds",
            "refit, seconds",
            "ratio",
            "RMSE",
            "refit's RMSE",
            "change",
        ],
        rows,
    )


if __name__ == "__main__":
    main(tables)
