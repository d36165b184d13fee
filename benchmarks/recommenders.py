"""Recommenders: ratings beside cmfrec, cold start, clicks beside implicit, top-k lists and fold-in."""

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
from numpy.typing import NDArray
from torch import Tensor

from torchcp import CGTF, CP, Graph, Observations, fit
from torchcp.io import add_nodes, read_graph
from torchcp.losses import ImplicitLoss
from torchcp.metrics import rmse
from torchcp.recommend import RankingScores, evaluate, fold_in, score_rankings, split_per_user, top_k

from ._harness import Table, fastest, in_new_process, main, peak_memory, reset_peak_memory, timed

RANK, K = 16, 10
CHUNKS = (16, 64, 256, 1024)
IMPLICIT_GRID = list(itertools.product((1.0, 3.0, 10.0), (1.0, 10.0, 30.0, 100.0)))  # alpha, regularization


def tables(options: argparse.Namespace) -> Iterator[Table]:
    sets = {"synthetic": (planted_ratings(options.quick), 100 if options.quick else 1000)}
    fit(CP((30, 20), RANK, bias=True), Observations.from_dense(torch.eye(30, 20)))  # loads the kernels
    if options.data is not None:
        movielens, filmtrust = read_ratings(options.data, options.quick)
        yield rating_table(movielens, filmtrust)
        yield cold_start_table(filmtrust, options.data / "filmtrust" / "trust.txt")
        yield implicit_table(movielens)
        sets["ml-latest-small"] = observations(movielens), 10 if options.quick else 100
        sets["FilmTrust"] = observations(filmtrust), 100 if options.quick else 1000
    yield top_k_table(*((500, 20_000) if options.quick else (10_000, 100_000)))
    yield fold_in_table(sets)


def read_ratings(folder: Path, quick: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns = ["user", "item", "rating"]
    movielens = pd.read_csv(folder / "ml-latest-small" / "ratings.csv", header=0, names=[*columns, "time"])
    movielens["year"] = pd.to_datetime(movielens["time"], unit="s").dt.year
    filmtrust = pd.read_csv(folder / "filmtrust" / "ratings.txt", sep=" ", names=columns)
    if quick:
        return movielens[movielens["item"] < 100].query("user < 100"), filmtrust[:6000]
    return movielens, filmtrust


def observations(table: pd.DataFrame, *context: str) -> Observations:
    return Observations.from_frame(table, ["user", "item", *context], "rating", duplicates="keep")


def held_rows(count: int) -> NDArray[np.bool_]:
    return np.random.default_rng(0).random(count) < 0.2


def fitted(train: Observations) -> CP:
    model = CP(train.shape, RANK, bias=True)
    fit(model, train)
    return model


def error(model: CP, test: Observations) -> float:
    return rmse(test.values, model.predict(test.indices))


def rating_table(movielens: pd.DataFrame, filmtrust: pd.DataFrame) -> Table:
    from cmfrec import CMF

    rows = []
    for name, table, contexts in (("ml-latest-small", movielens, ["year"]), ("FilmTrust", filmtrust, [])):
        held = held_rows(len(table))
        frame = table[["user", "item", "rating"]].set_axis(["UserId", "ItemId", "Rating"], axis=1)
        seconds, peer = timed(partial(CMF(nthreads=torch.get_num_threads()).fit, frame[~held]))
        guesses = peer.predict(frame["UserId"][held], frame["ItemId"][held])
        rows.append(
            [name, "cmfrec", f"{rmse(frame['Rating'][held].to_numpy(), guesses):.4f}", f"{seconds:.2f}"]
        )
        for context in ([], *([mode] for mode in contexts)):
            data = observations(table, *context)
            seconds, model = timed(partial(fitted, data[~held]))
            title = "torchcp" + "".join(f", with the {mode} as a mode" for mode in context)
            rows.append([name, title, f"{error(model, data[held]):.4f}", f"{seconds:.2f}"])
    return Table(
        "Predicting ratings",
        f"`CP(shape, {RANK}, bias=True)` with the default `fit`, whose time includes choosing the "
        "penalties, and `cmfrec.CMF()` with its defaults, which fix them. The test rows are "
        "`numpy.random.default_rng(0).random(len(table)) < 0.2`. MovieLens is from GroupLens (Harper and "
        "Konstan 2015), and FilmTrust from Guo, Zhang and Yorke-Smith (2013).",
        ["data", "method", "test RMSE", "fit, seconds"],
        rows,
    )


def with_users_last(data: Observations, chosen: NDArray[np.int64]) -> tuple[Observations, Tensor]:
    """The data without labels, in which the chosen users come last; and each user's new index."""
    late = np.isin(np.arange(data.shape[0]), chosen)
    places, indices = torch.from_numpy(late.argsort(stable=True).argsort()), data.indices.clone()
    indices[:, 0] = places[indices[:, 0]]
    return Observations(indices, data.values, data.shape, duplicates="keep"), places


def first_users(data: Observations, count: int) -> Observations:
    part = data[data.indices[:, 0] < count]
    return Observations(part.indices, part.values, (count, *data.shape[1:]), duplicates="keep")


def cold_start_table(filmtrust: pd.DataFrame, trust: Path) -> Table:
    data = add_nodes(observations(filmtrust), trust, "user")
    graph = read_graph(trust, data, "user")
    linked = np.intersect1d(graph.edges.numpy(), data.indices[:, 0].numpy())
    cold = linked[held_rows(len(linked))]
    data, places = with_users_last(data, cold)
    edges, old = places[graph.edges], data.shape[0] - len(cold)
    graph, is_cold = Graph.from_edges(edges, data.shape[0]), data.indices[:, 0] >= old
    train, test = data[~is_cold], data[is_cold]

    biases = CP(data.shape, 1, bias=True)
    for factor in biases.factors:
        factor.requires_grad_(False).zero_()
    fit(biases, train, init="keep")
    coupled = CGTF(data.shape, RANK, graph_modes=[0], bias=True)
    fit(coupled, train, {0: graph})
    early = CGTF((old, data.shape[1]), RANK, graph_modes=[0], bias=True)
    fit(early, first_users(data, old), {0: Graph.from_edges(edges[(edges < old).all(1)], old)})
    models = {
        "biases alone": biases,
        "CP, which falls back on its biases": fitted(train),
        "CGTF, fitted with their links": coupled,
        "CGTF, fitted without them and then given their links by `fold_in`": fold_in(
            early, None, graphs={0: graph}
        ),
    }
    return Table(
        "Users without ratings",
        f"FilmTrust, with all {len(test):,} ratings of {len(cold)} users held out: a random fifth of those "
        f"who have ratings and trust links. Factor models have rank {RANK}, biases and the default `fit`.",
        ["model", "test RMSE"],
        [[name, f"{error(model, test):.4f}"] for name, model in models.items()],
    )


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
    return Table(
        "Implicit feedback",
        f"ml-latest-small with every rating as a click, the same test rows, and rank {RANK}. All films "
        "that a user has not rated in training are ranked. torchcp is "
        "`fit(model, train, loss=ImplicitLoss())`, whose time includes choosing the penalties on the "
        "training rows; each of implicit's times is that of one fit.",
        ["method", f"NDCG@{K}", f"recall@{K}", f"hit rate@{K}", "fit, seconds"],
        [
            [name, f"{scores.ndcg:.4f}", f"{scores.recall:.4f}", f"{scores.hit_rate:.4f}", f"{seconds:.2f}"]
            for name, (seconds, scores) in results.items()
        ],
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


def planted_ratings(quick: bool) -> Observations:
    """Rank 8 with biases and noise, in which both users' activity and items' popularity are skewed."""
    random, (users, items) = np.random.default_rng(0), (600, 100) if quick else (11_000, 2000)
    activity, popularity = (random.lognormal(size=size) for size in (users, items))
    cells = np.unique(
        np.stack([random.choice(len(p), 40 * users, p=p / p.sum()) for p in (activity, popularity)], 1),
        axis=0,
    )
    user, item = (random.normal(size=(size, 9))[rows] for size, rows in zip((users, items), cells.T))
    signal = 3.5 + 0.4 * (user[:, 0] + item[:, 0]) + 0.2 * (user[:, 1:] * item[:, 1:]).sum(1)
    return Observations(cells, signal + 0.5 * random.normal(size=len(cells)), (users, items))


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
