"""Recover network traffic from a sample of it, as in section 5.6 of the CP-WOPT paper.

DIR/geant/geant23.npz holds `X`, source x destination x time, from the GEANT traffic matrices
(Uhlig, Quoitin, Lepropre and Balon, 2006).
"""

import argparse
from pathlib import Path
from statistics import mean

import matplotlib.pyplot as plt
import numpy as np

import torchcp
from torchcp import Observations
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
    options = parser.parse_args()
    main(options.data, options.output)
