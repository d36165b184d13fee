"""How often a fit with no options finds the true factors, and the true rank."""

import argparse
import warnings
from collections.abc import Iterator
from statistics import median

import torchcp
from torchcp import CP, Observations
from torchcp.metrics import factor_match_score
from torchcp.synthetic import random_problem

from ._harness import Table, main, timed

SHAPE = (50, 40, 30)


def factors(problems: int) -> Table:
    rows = []
    for missing, scale in [(m, s) for m in (0.95, 0.97) for s in (1, 1e-6, 1e6)] + [(0.98, 1)]:
        scores, times = [], []
        for seed in range(problems):
            problem, model = random_problem(SHAPE, 5, missing=missing, seed=seed), CP(SHAPE, 5)
            data = Observations(problem.data.indices, scale * problem.data.values, SHAPE)
            times.append(timed(lambda model=model, data=data: torchcp.fit(model, data, progress=False))[0])
            scores.append(
                factor_match_score([scale * problem.factors[0], *problem.factors[1:]], model.factors)
            )
        found = f"{sum(score > 0.9 for score in scores)} of {problems}"
        rows.append([f"{missing:.0%}", f"{scale:g}", found, f"{median(scores):.3f}", f"{median(times):.2f}"])
    return Table(
        "Thin data",
        "50x40x30, rank 5, 10% noise, one default `fit`. At 98% there are two entries for each parameter.",
        ["missing", "data times", "FMS above 0.9", "median FMS", "median seconds"],
        rows,
    )


def ranks(problems: int) -> Table:
    rows = []
    for rank in (2, 5, 9):
        data = (random_problem(SHAPE, rank, missing=0.8, seed=seed).data for seed in range(problems))
        found = [torchcp.select_rank(each, progress=False).rank for each in data]
        rows.append([rank, f"{found.count(rank)} of {problems}", f"{min(found)} to {max(found)}"])
    return Table(
        "The rank",
        "50x40x30, 10% noise, 80% missing; `select_rank`.",
        ["true rank", "found", "range"],
        rows,
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore", torchcp.FitWarning)
    yield factors(2 if options.quick else 20)
    yield ranks(2 if options.quick else 10)


if __name__ == "__main__":
    main(tables)
