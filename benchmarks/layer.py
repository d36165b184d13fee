"""`CompletionLayer`: its fills beside SAITS and simple methods, its cost, and a classifier behind it."""

import argparse
import copy
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from torchcp import CompletionLayer, fit

from ._harness import Table, fastest_in_turns, in_new_process, main, peak_memory, reset_peak_memory, timed


def tables(options: argparse.Namespace) -> Iterator[Table]:
    yield cost(options)
    if options.data is not None:
        stays = dict(np.load(options.data / "series" / "icu.npz"))
        if options.quick:
            stays = {
                name: each[::13] if len(each) == len(stays["x"]) else each for name, each in stays.items()
            }
        yield new_stays(stays, options)
        yield mortality(stays, options)
        yield other_data(options)


def _step(kind: str, steps: int) -> Any:
    x = torch.randn(32, steps, 35)
    if kind == "gru":
        network = nn.GRU(35, 128, batch_first=True)
        return lambda: network(x)[0].sum().backward()
    layer = CompletionLayer((steps if kind == "fixed" else None, 35), [0], causal=kind == "causal")
    x = x.masked_fill(torch.rand_like(x) < 0.8, torch.nan)
    return lambda: layer(x).sum().backward()


def _memory(kind: str, steps: int) -> int:
    _step(kind, 2)()  # loads what any first call does
    step, before = _step(kind, steps), reset_peak_memory()
    step()
    return peak_memory() - before


def cost(options: argparse.Namespace) -> Table:
    kinds = {"gru": "`nn.GRU(35, 128)`", "fixed": "fixed length", "any": "any length", "causal": "causal"}
    short, long = (
        fastest_in_turns([_step(kind, steps) for kind in kinds], 2 if options.quick else repeats)
        for steps, repeats in ((48, 30), (480, 8))
    )
    rows = []
    for (kind, name), few, many in zip(kinds.items(), short, long):
        small, large = (in_new_process(_memory, kind, steps) for steps in (48, 480))
        ratios = [f"{few / short[0]:.1f}", f"{many / few:.1f}"]
        rows.append([name, f"{1e3 * few:.0f}", *ratios, f"{small / 1e6:.0f}", f"{large / small:.1f}"])
    return Table(
        "Cost",
        "Forward and backward in training mode on 32 x 48 x 35 with 80% missing, and on ten times the "
        "steps. The modules take turns, and each one's fastest call counts. Memory is the rise of a new "
        "process's peak.",
        ["module", "ms", "times the GRU", "time at 480 steps, ratio", "MB", "memory at 480 steps, ratio"],
        rows,
    )


def _interpolated(x: np.ndarray, axis: int) -> np.ndarray:
    """Straight lines along one axis. A series without any value keeps its NaN."""
    moved = np.moveaxis(x, axis, 0)
    lines = pd.DataFrame(moved.reshape(len(moved), -1)).interpolate(limit_direction="both")
    return np.moveaxis(lines.to_numpy().reshape(moved.shape), 0, axis)


def _fitted(
    x: np.ndarray, shape: Any, ordered: list[int], steps: int | None
) -> tuple[float, CompletionLayer]:
    torch.manual_seed(0)
    layer = CompletionLayer(shape, ordered)
    return timed(lambda: fit(layer, x, max_iter=steps))[0], layer.eval().requires_grad_(False)


def _saits(python: Path, epochs: int, **work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "work.npz"), **work)
        script, threads = Path(__file__).with_name("_saits.py"), torch.get_num_threads()
        subprocess.run(
            [python, script, path, str(epochs), str(threads)], check=True, stdout=subprocess.DEVNULL
        )
        result = np.load(path)
        return result["fills"], result["seconds"]


def new_stays(stays: dict[str, np.ndarray], options: argparse.Namespace) -> Table:
    test, given = stays["test"], np.where(stays["hide_entries10"], np.nan, stays["x"])
    train, asked = given[~test], stays["hide_entries10"][test]
    centre, spread = np.nanmean(train, (0, 1)), np.nanstd(train, (0, 1))
    truth, columns = stays["x"][test][asked], asked.nonzero()[2]

    def error(fills: np.ndarray) -> str:
        return f"{np.mean(abs(fills - truth) / stays['unit'][columns]):.4f}"

    lines = _interpolated(given[test], 1)
    rows = [
        ["interpolation, or else the mean", error(np.where(np.isnan(lines), centre, lines)[asked]), "", ""]
    ]
    if options.pypots:
        work = {"train": (train - centre) / spread, "test": (given[test] - centre) / spread, "asked": asked}
        fills, seconds = _saits(options.pypots, 2 if options.quick else 40, **work)
        errors = [error(each * spread[columns] + centre[columns]) for each in fills]
        best = errors.index(min(errors))
        rows.append(
            [f"SAITS, best of {len(errors)} epochs ({best + 1})", errors[best], f"{seconds[best]:.0f}", ""]
        )
    for steps in (20,) if options.quick else (200, 400, None):
        seconds, layer = _fitted(train, train.shape[1:], [0], steps)
        mean, scale = (each.numpy()[asked] for each in layer.distribution(given[test]))
        name = "the layer, default" if steps is None else f"the layer, `max_iter={steps}`"
        rows.append(
            [name, error(mean), f"{seconds:.0f}", f"{np.mean(abs(mean - truth) <= 1.645 * scale):.1%}"]
        )
    return Table(
        "New stays in intensive care",
        "PhysioNet Challenge 2012, set A (Silva and others): 3,996 stays x 48 hours x 35 variables, a fifth "
        "known. A tenth of the known values are hidden. Each method trains on four fifths of the stays and "
        "fills the rest; errors are in each variable's standard deviation. SAITS is PyPOTS's, with 2 layers "
        "of 128, and its best epoch is chosen with the answers in hand.",
        ["method", "MAE", "seconds of training", "90% intervals cover"],
        rows,
    )


class Classifier(nn.Module):
    """A small GRU behind a way of filling standardised stays."""

    def __init__(self, filling: str, shape: torch.Size, masked: bool) -> None:
        super().__init__()
        self.filling, self.masked = filling, masked
        self.gru, self.head = nn.GRU(shape[1] * (1 + masked), 32, batch_first=True), nn.Linear(32, 1)
        self.layer = CompletionLayer(shape, [0]) if filling == "layer" else None

    def forward(self, x: Tensor) -> Tensor:
        known = ~x.isnan()
        if self.filling == "forward fill":
            x = x.gather(1, (torch.arange(x.shape[1])[:, None] * known).cummax(1).values)
        x = (x.nan_to_num() if self.layer is None else self.layer(x)).clamp(-5, 5)
        return self.head(self.gru(torch.cat([x, known], 2) if self.masked else x)[0].mean(1))[:, 0]


def _auroc(model: Classifier, x: Tensor, died: Tensor) -> float:
    with torch.no_grad():
        return roc_auc_score(died, torch.cat([model.eval()(part) for part in x.split(64)]))


def _classify(
    filling: str, masked: bool, x: Tensor, died: Tensor, test: Tensor, seed: int, epochs: int
) -> float:
    torch.manual_seed(seed)
    rows = (~test).nonzero()[:, 0]
    held, train = rows[torch.randperm(len(rows))].tensor_split([len(rows) // 6])
    model = Classifier(filling, x.shape[1:], masked)
    optimizer, kept = torch.optim.Adam(model.parameters(), 2e-3), []
    for _ in range(epochs):
        for batch in train[torch.randperm(len(train))].split(32):
            loss = nn.functional.binary_cross_entropy_with_logits(model.train()(x[batch]), died[batch])
            optimizer.zero_grad()
            (loss if model.layer is None else loss + model.layer.loss(x[batch])).backward()
            optimizer.step()
        kept.append((_auroc(model, x[held], died[held]), copy.deepcopy(model)))
    return _auroc(max(kept, key=lambda each: each[0])[1], x[test], died[test])


def mortality(stays: dict[str, np.ndarray], options: argparse.Namespace) -> Table:
    train = stays["x"][~stays["test"]]
    x = torch.from_numpy((stays["x"] - np.nanmean(train, (0, 1))) / np.nanstd(train, (0, 1)))
    died, test = torch.from_numpy(stays["died"]).float(), torch.from_numpy(stays["test"])
    seeds, epochs, rows = range(2 if options.quick else 5), 1 if options.quick else 6, []
    for filling, masked in (("zeros", False), ("forward fill", True), ("layer", False), ("layer", True)):
        scores = [_classify(filling, masked, x, died, test, seed, epochs) for seed in seeds]
        rows.append(
            [filling + " and the mask" * masked, f"{np.mean(scores):.3f}", f"{np.std(scores, ddof=1):.3f}"]
        )
    return Table(
        "A classifier behind the layer",
        f"Death in hospital, predicted for the same test stays by a GRU of 32 units, over {len(seeds)} "
        f"seeds. Adam trains for {epochs} epochs, and a sixth of the training stays choose the best. The "
        "layer starts untrained and learns with the classifier, from its loss plus `layer.loss`.",
        ["the classifier gets", "AUROC", "standard deviation"],
        rows,
    )


# The file, its mask, whether the array is one sample, and a sample's shape and ordered modes.
_OTHERS = [
    ("series/metr", "entries25", True, (None, 207), [0]),
    ("series/metr", "outages", True, (None, 207), [0]),
    ("panel/air", "runs20", True, (12, None, 6), [1]),
    ("panel/photo", "entries50", True, (None, None, 3), [0, 1]),
    ("tables/letter", "entries30", False, (16,), []),
]


def other_data(options: argparse.Namespace) -> Table:
    rows = []
    for name, mask, single, shape, ordered in _OTHERS:
        case = np.load(options.data / f"{name}.npz")
        hidden = case[f"hide_{mask}"]
        given = np.where(hidden, np.nan, case["x"])
        samples = given[None] if single else given
        seconds, layer = _fitted(samples, shape, ordered, 20 if options.quick else None)
        simple = _interpolated(given, ordered[0]) if ordered else given
        fills = [
            np.where(np.isnan(simple), np.nanmean(given, None if ordered else 0), simple),
            layer(samples).numpy(),
        ]
        errors = [((each.reshape(given.shape) - case["x"]) / case["unit"])[hidden] for each in fills]
        cells = [f"{abs(each).mean():.3g} ({np.sqrt((each**2).mean()):.3g})" for each in errors]
        rows.append([Path(name).name, mask, f"`{shape}`", *cells, f"{seconds:.0f}"])
    return Table(
        "Other kinds of data",
        "Each array is fitted and filled with default options. The figures are the MAE, and the RMSE in "
        "brackets. `metr` is a week of METR-LA's road speeds (Li and others, 2018) and `letter` a table of "
        "20,000 rows (Slate, UCI); the others are from [Completion](#completion). The simple fill is "
        "interpolation, or a table's column means.",
        ["data", "mask", "sample", "simple", "the layer", "seconds to fit the layer"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
