"""From rating files to recommendations: MovieLens with the year as context, FilmTrust with its trust graph.

    python examples/recommender.py --data DIR [--rank 16]

DIR holds ml-latest-small/ (ratings.csv, movies.csv), from GroupLens (Harper and Konstan 2015), and
filmtrust/ (ratings.txt, trust.txt), from Guo, Zhang and Yorke-Smith (2013).
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from torchcp import CP, Observations, fit
from torchcp.io import add_nodes, read_graph
from torchcp.losses import ImplicitLoss
from torchcp.metrics import rmse
from torchcp.recommend import evaluate, fold_in, similar, split_per_user, top_k

LENGTH = 5


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.2f}'.format)}")


def rated_in_context(ratings: pd.DataFrame, titles: pd.Series, rank: int) -> None:
    """How much will a user like a film, in a given year?"""
    data = Observations.from_frame(ratings, ["userId", "movieId", "year"], "rating")
    train, test = split_per_user(data, 0.2)
    model = CP(data.shape, rank, bias=True)
    fit(model, train)
    print(f"MovieLens: RMSE {rmse(test.values, model.predict(test.indices)):.3f} on held-out ratings")

    query = {"userId": ratings["userId"].iloc[0], "year": ratings["year"].max()}
    best = top_k(model, query, "movieId", LENGTH, exclude=data, seen_by="userId")
    show(
        "The highest predicted ratings among the films that a user has not seen", best.join(titles, "movieId")
    )


def watched_or_not(ratings: pd.DataFrame, titles: pd.Series, rank: int) -> None:
    """What will a user watch next? Every rating is a click, and every other film a weak zero."""
    clicks = ratings[["userId", "movieId"]].assign(click=1.0)
    train, test = split_per_user(Observations.from_frame(clicks), 0.2, times=ratings["timestamp"])
    model = CP(train.shape, rank)
    fit(model, train, loss=ImplicitLoss())
    scores = evaluate(model, test, "movieId", 10, exclude=train)
    print(f"\nMovieLens: NDCG@10 {scores.ndcg:.3f} and recall@10 {scores.recall:.3f} on the latest films")

    favourite = clicks["movieId"].value_counts().idxmax()
    neighbours = similar(model, {"movieId": favourite}, "movieId", LENGTH)
    show(f"Films like {titles[favourite]}", neighbours.join(titles, "similar"))

    newcomer = pd.DataFrame({"userId": "newcomer", "movieId": neighbours["similar"][:3], "click": 1.0})
    larger = fold_in(model, newcomer, "userId")
    best = top_k(larger, {"userId": "newcomer"}, "movieId", LENGTH, exclude=newcomer)
    show("For a new user who has watched the first three of those", best.join(titles, "movieId"))


def trusted(folder: Path, rank: int) -> None:
    """Ratings and a social graph in one model. FilmTrust has ids but no titles."""
    ratings = pd.read_csv(folder / "ratings.txt", sep=" ", names=["user", "film", "rating"])
    trust = pd.read_csv(folder / "trust.txt", sep=" ", names=["source", "target", "weight"])
    data = add_nodes(Observations.from_frame(ratings, duplicates="last"), trust, "user")
    train, test = split_per_user(data, 0.2)
    model = CP(data.shape, rank, bias=True)
    fit(model, train, graphs={"user": read_graph(trust, data, "user")})
    print(f"\nFilmTrust: RMSE {rmse(test.values, model.predict(test.indices)):.3f} on held-out ratings")

    links = pd.DataFrame({"source": "newcomer", "target": trust["target"].value_counts().index[:3]})
    larger = fold_in(model, None, "user", graphs={"user": links})
    show(
        "For a new user who has rated nothing but trusts three others",
        top_k(larger, {"user": "newcomer"}, "film", LENGTH),
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--data", type=Path, required=True, metavar="DIR", help="the folder of both data sets"
    )
    parser.add_argument("--rank", type=int, default=16, help="the number of components")
    options = parser.parse_args(arguments)
    movielens, filmtrust = options.data / "ml-latest-small", options.data / "filmtrust"
    for folder in (movielens, filmtrust):
        if not folder.is_dir():
            parser.error(f"there is no folder {folder}; unpack that data set there")

    ratings = pd.read_csv(movielens / "ratings.csv")
    ratings["year"] = pd.to_datetime(ratings["timestamp"], unit="s").dt.year
    titles = pd.read_csv(movielens / "movies.csv", index_col="movieId")["title"]
    rated_in_context(ratings, titles, options.rank)
    watched_or_not(ratings, titles, options.rank)
    trusted(filmtrust, options.rank)


if __name__ == "__main__":
    main()
