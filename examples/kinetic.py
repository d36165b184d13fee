"""Hide 90% of a fluorescence tensor, fill it in again, and draw the result.

The Kinetic data (Nikolajsen, Booksh, Hansen and Bro, 2003) ships with the tensorly package.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from tensorly.datasets import load_kinetic

import torchcp
from torchcp import Labels, Observations, plot
from torchcp.metrics import rmse, tensor_completion_score

RANK = 4


def main(output: Path) -> tuple[float, float]:
    kinetic = load_kinetic()
    names = Labels(kinetic.ticks, names=["experiment", "emission (nm)", "excitation (nm)", "time (min)"])
    data = Observations.from_dense(kinetic.tensor, ~kinetic.missing_values_position, labels=names)
    known, hidden = data.split(0.9, seed=0)

    model = torchcp.CP(data.shape, RANK)
    result = torchcp.fit(model, known)
    filled = model.predict(hidden.indices)
    mean = torch.full_like(hidden.values, float(known.values.mean()))

    print(f"Kinetic fluorescence {data.shape}: {len(known):,} entries known, {len(hidden):,} hidden")
    print(f"rank {RANK}, {result.iterations} iterations of {result.solver}, stopped at {result.reason}")
    print(f"{'held-out error':<20}{'RMSE':>8}{'relative':>10}")
    for name, guess in {"torchcp": filled, "fill with the mean": mean}.items():
        error, relative = rmse(hidden.values, guess), tensor_completion_score(hidden.values, guess)
        print(f"{name:<20}{error:8.1f}{relative:10.3f}")

    figure, axes = plt.subplot_mosaic(
        "ABT;CDT", figsize=(12, 5.5), width_ratios=(1, 1, 1.5), layout="constrained"
    )
    plot.factors(model, axes=[axes[name] for name in "ABCD"])
    plot.predictions(hidden.values, filled, ax=axes["T"])
    figure.suptitle(
        "Kinetic fluorescence from 10% of its entries: the factors, and true against filled values"
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    print(f"wrote {output}")
    return rmse(hidden.values, filled), rmse(hidden.values, mean)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/kinetic.png"))
    main(parser.parse_args().output)
