"""Hide 90% of a fluorescence tensor, fill it in again, and draw the result.

The Kinetic data (Nikolajsen, Booksh, Hansen and Bro, 2003) ships with the tensorly package.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from tensorly.datasets import load_kinetic

import torchcp
from torchcp import Labels, Observations, plot
from torchcp.metrics import rmse

RANK = 4


def main(output: Path) -> tuple[float, float]:
    kinetic = load_kinetic()
    names = Labels(kinetic.ticks, names=["experiment", "emission (nm)", "excitation (nm)", "time (min)"])
    data = Observations.from_dense(kinetic.tensor, ~kinetic.missing_values_position, labels=names)
    known, hidden = data.split(0.9, seed=0)

    completion = torchcp.fit_completion(known)  # what `complete` runs, with its report
    filled = completion.predict(hidden.indices)
    low, high = completion.interval(hidden.indices, level=0.9)
    error, covered = (
        rmse(hidden.values, filled),
        ((low <= hidden.values) & (hidden.values <= high)).float().mean(),
    )

    print(f"Kinetic fluorescence {data.shape}: {len(known):,} entries known, {len(hidden):,} hidden")
    print("RMSE as measured on known entries that were held out:")
    for name, held_out_error in {"torchcp": completion.error, **completion.baselines}.items():
        print(f"  {name:<16}{held_out_error:8.1f}")
    print(f"On the hidden entries the RMSE is {error:.1f}, and the 90% intervals cover {covered:.1%}.")

    model = torchcp.CP(data.shape, RANK)  # a few components to look at
    torchcp.fit(model, known)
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
    return error, completion.baseline_error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/kinetic.png"))
    main(parser.parse_args().output)
