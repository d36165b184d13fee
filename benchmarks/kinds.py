"""How often a kind of value that `complete` finds harms an ordinary column."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import torchcp

from ._harness import Table, main

Array = NDArray[np.float64]

HARM = 1.1  # of the error with plain numbers
# A column's largest value. Two in five look like a full turn in degrees or radians.
TOPS = ((330, 360), (5.7, 6.28), (1, 30), (30, 1000), (1000, 100_000))


class World(NamedTuple):
    """What the columns of one table share: a period in rows, a slow drift, and a swing over the table."""

    period: int
    steps: Array
    drift: Array
    season: Array

    @property
    def wave(self) -> Array:
        return np.sin(2 * np.pi * (self.steps / self.period - 0.25))


def _trend(world: World, random: np.random.Generator) -> Array:
    line = np.linspace(*random.permutation([random.uniform(-0.2, 0.5), 1]), len(world.steps))
    return line + 10 ** random.uniform(-3.5, -1) * (world.drift + random.normal(0, 0.5, len(line)))


def _cycle(world: World, random: np.random.Generator) -> Array:
    noise = random.normal(0, random.uniform(0.02, 0.3), len(world.steps))
    return random.uniform(0.8, 3) + world.wave + 0.2 * world.drift + noise


def _daily_total(world: World, random: np.random.Generator) -> Array:
    """Of sunshine, or of a use that never stops. With a row a day, it is a weekly total."""
    rate = world.wave.clip(0) if random.random() < 0.5 else 1 + 0.5 * world.wave
    rate = rate * np.exp(random.uniform(0.02, 0.3) * (world.drift + random.normal(size=len(rate))))
    return rate.reshape(-1, world.period).cumsum(1).ravel()


def _count(world: World, random: np.random.Generator) -> Array:
    rate = 10 ** random.uniform(-0.7, 2.2) * np.exp(0.6 * world.wave + 0.3 * world.drift)
    return random.poisson(rate).astype(float)


def _both_signs(world: World, random: np.random.Generator) -> Array:
    noise = random.normal(0, random.uniform(0.02, 0.1), len(world.steps))
    return random.uniform(0.3, 1) + world.season + 0.1 * world.drift + noise


FAMILIES: dict[str, Callable[[World, np.random.Generator], Array]] = {
    "trends": _trend,
    "cycles": _cycle,
    "daily totals": _daily_total,
    "counts": _count,
    "both signs": _both_signs,
}


def _gaps(column: Array, random: np.random.Generator) -> NDArray[np.bool_]:
    """Single cells, runs, or one outage, which half of the time is around the lowest value."""
    steps, form = np.arange(len(column)), random.integers(3)
    if form == 0:
        return random.random(len(steps)) < random.uniform(0.1, 0.3)
    if form == 1:
        starts = random.choice(steps, 5)[:, None]
        return ((starts <= steps) & (steps < starts + len(steps) // 25)).any(0)
    middle = column.argmin() if random.random() < 0.5 else random.choice(steps)
    return abs(steps - middle) < random.uniform(0.08, 0.2) * len(steps)


def planted(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """A table, the same with gaps, and the family of each column."""
    random = np.random.default_rng(seed)
    period, step = [(7, "D"), (24, "h"), (24, "h"), (96, "15min")][random.integers(4)]
    steps = np.arange(period * (random.integers(200, 600) // period + 1), dtype=float)
    drift = np.convolve(random.normal(size=len(steps) + 29), np.hanning(30), "valid") / 3.3
    season = np.sin(2 * np.pi * (steps / len(steps) + random.random()))
    world = World(period, steps, drift, season)
    families = random.choice(list(FAMILIES), random.integers(3, 7)).tolist()
    truth = pd.DataFrame(index=pd.date_range("2024-01-01", periods=len(steps), freq=step))
    for number, family in enumerate(families):
        column = FAMILIES[family](world, random)
        top = random.uniform(*TOPS[random.integers(len(TOPS))])
        truth[f"x{number}"] = column if family == "counts" else (column * top / column.max()).round(3)
    hidden = np.column_stack([_gaps(column, random) for column in truth.to_numpy().T])
    return truth, truth.mask(hidden), families


def error_ratios(seed: int, effort: str) -> dict[str, list[float]]:
    """By family, each column's error over its error with `kinds="number"`."""
    truth, given, families = planted(seed)
    found, plain = (
        (torchcp.complete(given, kinds=kinds, effort=effort, progress=False) - truth).pow(2).sum() ** 0.5
        for kinds in (None, "number")
    )
    ratios = defaultdict(list)
    for family, ratio in zip(families, (found + 1e-9) / (plain + 1e-9)):
        ratios[family].append(ratio)
    return ratios


def harm(count: int, effort: str) -> Table:
    results = [error_ratios(seed, effort) for seed in range(count)]
    groups = {family: [each for result in results for each in result[family]] for family in FAMILIES}
    groups["all"] = [each for ratios in groups.values() for each in ratios]
    rows = []
    for name, ratios in groups.items():
        if ratios:
            worse = sum(ratio > HARM for ratio in ratios)
            better = sum(ratio < 1 / HARM for ratio in ratios)
            shares = [f"{number} ({number / len(ratios):.1%})" for number in (worse, better)]
            rows.append([name, len(ratios), *shares, f"{max(ratios):.2f}", f"{geometric_mean(ratios):.3f}"])
    harmed = sum(any(max(ratios, default=0) > HARM for ratios in result.values()) for result in results)
    return Table(
        f'Ordinary columns, with `effort="{effort}"`',
        f"{count} planted tables of 200 to 700 rows and three to six columns, none of which is an angle or a "
        "meter. Two in five columns end just below 360 or 2π. The gaps are single cells, runs, or one outage "
        "that often hides the lowest values. Each column's RMSE with the kinds that are found is divided by "
        f'its RMSE with `kinds="number"`. Tables with a column that is over 10% worse: {harmed}.',
        ["columns", "number", "over 10% worse", "over 10% better", "worst ratio", "geometric mean"],
        rows,
    )


def tables(options: argparse.Namespace) -> Iterator[Table]:
    warnings.simplefilter("ignore", torchcp.DataWarning)
    yield harm(2, "quick") if options.quick else harm(200, "normal")


if __name__ == "__main__":
    main(tables)
