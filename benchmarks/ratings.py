"""Predicting ratings beside cmfrec and myFM: accuracy, time, scale, features and a graph."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcp import CGTF, CP, Graph, Observations, fit, fold_in
from torchcp.io import add_nodes, read_graph
from torchcp.metrics import rmse

from ._harness import Table, least_in_new_processes, main, peak_memory, reset_peak_memory, timed

RANK, ROUNDS, FEW = 16, 3, 3
INFORMED = "myFM with who rated what"


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:
        movielens, filmtrust = read_ratings(options.data, options.quick)
        trust = options.data / "filmtrust" / "trust.txt"
        yield rating_table(movielens, filmtrust)
        yield feature_table(movielens, options.data / "ml-latest-small" / "movies.csv")
        yield graph_table(filmtrust, trust)
        yield cold_start_table(filmtrust, trust)
    yield scale_table(20_000 if options.quick else 1_000_000)


def read_ratings(folder: Path, quick: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns = ["user", "item", "rating"]
    movielens = pd.read_csv(folder / "ml-latest-small" / "ratings.csv", header=0, names=[*columns, "time"])
    movielens["year"] = pd.to_datetime(movielens["time"], unit="s").dt.year
    movielens["noise"] = np.random.default_rng(1).integers(12, size=len(movielens))
    filmtrust = pd.read_csv(folder / "filmtrust" / "ratings.txt", sep=" ", names=columns)
    if quick:
        return movielens[movielens["item"] < 100].query("user < 100"), filmtrust[:6000]
    return movielens, filmtrust


def observations(table: pd.DataFrame, *context: str) -> Observations:
    return Observations.from_frame(table, ["user", "item", *context], "rating", duplicates="keep")


def held_rows(count: int) -> NDArray[np.bool_]:
    return np.random.default_rng(0).random(count) < 0.2


def fitted(train: Observations, **side: Any) -> CP:
    model = CP(train.shape, RANK, bias=True)
    fit(model, train, **side)
    return model


def biases_alone(train: Observations) -> CP:
    model = CP(train.shape, 1, bias=True)
    for factor in model.factors:
        factor.requires_grad_(False).zero_()
    fit(model, train, init="keep")
    return model


def error(model: CP, test: Observations) -> float:
    return rmse(test.values, model.predict(test.indices))


def cmfrec_fit(train: Observations, **side: Any) -> Any:
    from cmfrec import CMF

    users, items = train.indices.numpy().T
    frame = pd.DataFrame({"UserId": users, "ItemId": items, "Rating": train.values.numpy()})
    return CMF(nthreads=torch.get_num_threads()).fit(frame, **side)


def cmfrec_error(peer: Any, test: Observations) -> float:
    return rmse(test.values, peer.predict(*test.indices.numpy().T))


def myfm_fit(train: Observations, *, pattern: bool) -> Callable[[Observations], NDArray[np.float64]]:
    """Its predictions. With the `pattern`, a user is also the films they rated, and a film its raters."""
    from myfm import MyFMRegressor, RelationBlock

    rated = scipy.sparse.csr_matrix((np.ones(len(train)), train.indices.numpy().T), train.shape)
    sides = [
        [scipy.sparse.identity(each.shape[0])]
        + [scipy.sparse.diags(np.maximum(each.getnnz(1), 1) ** -0.5) @ each] * pattern
        for each in (rated, rated.T)
    ]

    def blocks(data: Observations) -> list[Any]:
        return [
            RelationBlock(rows.tolist(), scipy.sparse.hstack(side, "csr"))
            for rows, side in zip(data.indices.T, sides)
        ]

    groups = [part.shape[1] for side in sides for part in side]
    peer = MyFMRegressor(RANK).fit(None, train.values.numpy(), blocks(train), group_shapes=groups)
    return lambda test: peer.predict(None, blocks(test))


def in_turns(fits: dict[str, Callable[[], Any]]) -> dict[str, tuple[float, Any]]:
    """The median time and the result of each fit. They take turns, so that a drifting machine slows all."""
    rounds = [{name: timed(run) for name, run in fits.items()} for _ in range(ROUNDS)]
    return {name: (float(np.median([each[name][0] for each in rounds])), rounds[0][name][1]) for name in fits}


def rating_table(movielens: pd.DataFrame, filmtrust: pd.DataFrame) -> Table:
    contexts = {"torchcp, with the year as a mode": "year", "torchcp, with a random mode of 12": "noise"}
    rows = []
    for name, table, extra in (("ml-latest-small", movielens, contexts), ("FilmTrust", filmtrust, {})):
        held, data = held_rows(len(table)), observations(table)
        ours = {"torchcp": data, **{title: observations(table, mode) for title, mode in extra.items()}}
        samplers = {"myFM": False, INFORMED: True}
        peers = {"cmfrec": partial(cmfrec_fit, data[~held])}
        peers |= {title: partial(myfm_fit, data[~held], pattern=flag) for title, flag in samplers.items()}
        results = in_turns({**peers, **{title: partial(fitted, d[~held]) for title, d in ours.items()}})
        errors = {
            "cmfrec": cmfrec_error(results["cmfrec"][1], data[held]),
            **{title: rmse(data[held].values, results[title][1](data[held])) for title in samplers},
            **{title: error(results[title][1], d[held]) for title, d in ours.items()},
        }
        for title, (seconds, _) in results.items():
            ratios = (f"{seconds / results[peer][0]:.2f}" for peer in (INFORMED, "cmfrec"))
            rows.append([name, title, f"{errors[title]:.4f}", f"{seconds:.2f}", *ratios])
    return Table(
        "Predicting ratings",
        f"`CP(shape, {RANK}, bias=True)` with the default `fit`, `cmfrec.CMF()` with its defaults, and "
        f"`MyFMRegressor` at rank {RANK}. Our fit also learns from which pairs were rated in training, so "
        'the second myFM is given that too, as in SVD++; "ratio to myFM" is to its time. '
        f"Times are medians of {ROUNDS} fits in turns. The test rows are "
        "`numpy.random.default_rng(0).random(len(table)) < 0.2`. MovieLens is from GroupLens (Harper and "
        "Konstan 2015), and FilmTrust from Guo, Zhang and Yorke-Smith (2013).",
        ["data", "method", "test RMSE", "fit, seconds", "ratio to myFM", "ratio to cmfrec"],
        rows,
    )


def feature_table(movielens: pd.DataFrame, movies: Path) -> Table:
    data, films = observations(movielens), pd.read_csv(movies, index_col="movieId")
    films["year"] = films["title"].str.extract(r"\((\d{4})\)\s*$")[0].astype(float)
    films = films.loc[data.labels["item"], ["genres", "year"]]
    hidden = held_rows(len(films))
    train, test = (data[hidden[data.indices[:, 1]] == flag] for flag in (False, True))
    year = ((films["year"] - films["year"].mean()) / films["year"].std()).fillna(0)
    numbers = films["genres"].str.get_dummies().assign(year=year).astype(float).reset_index(drop=True)
    peer = cmfrec_fit(train, I=numbers.rename_axis("ItemId").reset_index())
    useless = np.random.default_rng(1).normal(size=numbers.shape)
    earlier = fitted(observations(movielens[~hidden[data.indices[:, 1]]]), features={"item": films[~hidden]})
    later = fold_in(earlier, None, "item", features={"item": films[hidden]})
    recoded = Observations.from_frame(
        movielens[hidden[data.indices[:, 1]]], ["user", "item"], "rating", labels=later.labels
    )
    errors = {
        "biases alone": error(biases_alone(train), test),
        "cmfrec with the features": cmfrec_error(peer, test),
        "torchcp without features": error(fitted(train), test),
        "torchcp with random numbers as features": error(fitted(train, features={"item": useless}), test),
        "torchcp with the features": error(fitted(train, features={"item": films}), test),
        "torchcp, fitted without these films and then given their features by `fold_in`": error(
            later, recoded
        ),
    }
    return Table(
        "Films without ratings",
        f"ml-latest-small, with all {len(test):,} ratings of a random fifth of the films held out. The "
        "features are the genres and the year.",
        ["model", "test RMSE"],
        [[name, f"{value:.4f}"] for name, value in errors.items()],
    )


def graph_table(filmtrust: pd.DataFrame, trust: Path) -> Table:
    data, held = add_nodes(observations(filmtrust), trust, "user"), held_rows(len(filmtrust))
    graph, users = read_graph(trust, data, "user"), data.indices[:, 0].numpy()
    places = pd.Series(users).sample(frac=1, random_state=0).groupby(lambda row: users[row]).cumcount()
    beyond = np.isin(users, graph.edges) & (places.sort_index().to_numpy() >= FEW)
    thirds = [beyond & (users % 3 == third) for third in range(3)]
    sides = {"without the graph": {}, "with it": {"graphs": {0: graph}}}
    results = in_turns({name: partial(fitted, data[~held], **side) for name, side in sides.items()})
    few = {
        name: np.mean([error(fitted(data[~third], **side), data[third]) for third in thirds])
        for name, side in sides.items()
    }
    return Table(
        "A social graph",
        "FilmTrust with its trust links, and the same test rows. For the last column, each third of the "
        f"users with links in turn keeps only {FEW} ratings, and their others are predicted.",
        ["torchcp", "test RMSE", "fit, seconds", "RMSE of users with few ratings"],
        [
            [name, f"{error(model, data[held]):.4f}", f"{seconds:.2f}", f"{few[name]:.4f}"]
            for name, (seconds, model) in results.items()
        ],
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

    coupled = CGTF(data.shape, RANK, graph_modes=[0], bias=True)
    fit(coupled, train, {0: graph})
    early = fitted(first_users(data, old), graphs={0: Graph.from_edges(edges[(edges < old).all(1)], old)})
    models = {
        "biases alone": biases_alone(train),
        "CP without the graph": fitted(train),
        "CP with the graph": fitted(train, graphs={0: graph}),
        "CP, fitted without these users and then given their links by `fold_in`": fold_in(
            early, None, graphs={0: graph}
        ),
        "CGTF": coupled,
    }
    return Table(
        "Users without ratings",
        f"FilmTrust, with all {len(test):,} ratings of {len(cold)} users held out: a random fifth of those "
        f"who have ratings and trust links. Factor models have rank {RANK}, biases and the default `fit`.",
        ["model", "test RMSE"],
        [[name, f"{error(model, test):.4f}"] for name, model in models.items()],
    )


def planted_ratings(users: int, items: int, count: int) -> Observations:
    """Rank 8 with biases and noise, in which both users' activity and items' popularity are skewed."""
    random = np.random.default_rng(0)
    shares = (random.lognormal(size=size) for size in (users, items))
    user, item = (random.choice(len(share), count * 3 // 2, p=share / share.sum()) for share in shares)
    cells = np.stack(np.divmod(random.permutation(np.unique(user * items + item))[:count], items), axis=1)
    values = 3.5 + 0.5 * random.normal(size=len(cells))
    for component in range(9):
        user, item = (random.normal(size=size)[rows] for size, rows in zip((users, items), cells.T))
        values += 0.2 * user * item if component else 0.4 * (user + item)
    return Observations(cells, values, (users, items), duplicates="keep")


def scale_run(count: int, peer: bool) -> tuple[float, float, float]:
    """The seconds, the bytes for each entry and the test RMSE of one fit."""
    data, tested = planted_ratings(count // 100, count // 500, count + count // 50), count // 50
    train, test, run = data[tested:], data[:tested], cmfrec_fit if peer else fitted
    run(planted_ratings(300, 200, 5000))  # loads the kernels
    before = reset_peak_memory()
    seconds, model = timed(partial(run, train))
    return seconds, (peak_memory() - before) / len(train), (cmfrec_error if peer else error)(model, test)


def scale_table(count: int) -> Table:
    rows = []
    for name in ("torchcp", "cmfrec"):
        sizes = (count, 10 * count)
        runs = dict(zip(sizes, least_in_new_processes(partial(scale_run, peer=name == "cmfrec"), sizes, 3)))
        for size, (seconds, memory, value) in runs.items():
            growth = f"{seconds / runs[count][0]:.1f}"
            rows.append([name, f"{size:,}", f"{seconds:.1f}", growth, f"{memory:.0f}", f"{value:.4f}"])
    return Table(
        "Many ratings",
        "Made-up ratings of rank 8 with biases, noise of 0.5 and log-normal counts, with a user for every "
        "100 and an item for every 500; the fastest of three fits in turns. Memory is what the fit adds at "
        "its peak to the 24 bytes of an entry.",
        ["method", "ratings", "fit, seconds", "growth", "bytes for each entry", "test RMSE"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
