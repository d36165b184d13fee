"""Recover network traffic from a sample of it, as in section 5.6 of the CP-WOPT paper.

DIR/geant/geant23.npz holds `X`, source x destination x time, from the GEANT traffic matrices
(Uhlig, Quoitin, Lepropre and Balon, 2006). With --tucker, a Tucker model is trained beside CP, by `fit`
and by Lightning.
"""

import argparse
import itertools
from pathlib import Path
from statistics import mean

import matplotlib.pyplot as plt
import numpy as np
import pytorch_lightning as pl
import torch

import torchcp
from torchcp import Observations, Tucker
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.metrics import tensor_completion_score

SHARES = (0.0, 0.2, 0.5, 0.8, 0.9, 0.95, 0.99)


def load(folder: Path) -> Observations:
    with np.load(folder / "geant" / "geant23.npz") as file:
        return Observations.from_dense(np.log1p(file["X"]))  # traffic spans orders of magnitude


def completion_scores(
    data: Observations, repeats: int, shares: tuple[float, ...] = SHARES
) -> dict[float, float]:
    """The mean TCS for each share missing; with none missing, the model's own relative error."""

    def score(known: Observations, hidden: Observations) -> float:
        model = torchcp.CP(data.shape, rank=2)
        torchcp.fit(model, known)
        return tensor_completion_score(hidden.values, model.predict(hidden.indices))

    return {
        share: mean(score(*data.split(share, seed)) for seed in range(repeats))
        if share
        else score(data, data)
        for share in shares
    }


def compare_with_tucker(data: Observations, share: float, rank: int) -> dict[str, float]:
    """The TCS of each model with that share missing. Tucker's core has the size `rank` in each mode."""
    known, hidden = data.split(share)
    cp, fitted, trained = torchcp.CP(data.shape, rank), *(Tucker(data.shape, (rank,) * 3) for _ in range(2))
    torchcp.fit(cp, known)
    torchcp.fit(fitted, known)
    trainer = pl.Trainer(max_epochs=1000, barebones=True)
    trainer.fit(CompletionModule(trained), datamodule=CompletionDataModule(known))
    models = {"CP": cp, "Tucker by fit": fitted, "Tucker by Lightning": trained}
    with torch.no_grad():
        return {
            name: tensor_completion_score(hidden.values, each.cpu()(hidden.indices))
            for name, each in models.items()
        }


def main(
    folder: Path, output: Path, repeats: int = 3, shares: tuple[float, ...] = SHARES
) -> dict[float, float]:
    scores = completion_scores(load(folder), repeats, shares)
    for share, score in scores.items():
        print(f"{share:4.0%} missing: TCS {score:.3f}")
    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    ax.plot([100 * share for share in scores], list(scores.values()), "o-")
    ax.set(xlabel="entries missing (%)", ylabel="TCS", title="GEANT traffic at rank 2", ylim=(0, 0.5))
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--output", type=Path, default=Path("output/geant.png"))
    parser.add_argument("--tucker", action="store_true", help="compare CP with a Tucker model instead")
    options = parser.parse_args()
    if options.tucker:
        for share, rank in itertools.product((0.5, 0.9), (2, 8)):
            scores = compare_with_tucker(load(options.data), share, rank)
            print(f"{share:.0%} missing, rank {rank}:", ", ".join(f"{n} {x:.3f}" for n, x in scores.items()))
    else:
        main(options.data, options.output)
