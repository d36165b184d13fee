"""Hide 90% of a fluorescence tensor, fill it in again, and draw the result.

The Kinetic data (Nikolajsen, Booksh, Hansen and Bro, 2003) ships with the tensorly package.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import SubFigure
from tensorly.datasets import load_kinetic

import torchcp
from torchcp import Completion, Labels, Observations, plot
from torchcp.metrics import rmse

RANK = 4
EXPERIMENT, EXCITATION = 0, 5  # the slice that is drawn


def draw_slice(figure: SubFigure, data: Observations, known: Observations, completion: Completion) -> None:
    """One experiment at one excitation: what was given, what was filled in, and what was hidden."""
    truth, given = (each.to_dense()[EXPERIMENT, :, EXCITATION] for each in (data, known))
    cells = torch.ones(data.shape).nonzero().view(*data.shape, 4)[EXPERIMENT, :, EXCITATION]
    filled = given.where(~given.isnan(), completion.predict(cells))
    panels = {"given: 10% of the entries": given, "filled by torchcp": filled, "measured": truth}
    axes, (_, emission, _, time) = figure.subplots(1, 3, sharey=True), data.labels
    for ax, (title, values) in zip(axes, panels.items()):
        ax.pcolormesh(time, emission, values, vmin=filled.min(), vmax=filled.max())
        ax.set(title=title, xlabel="time (min)")
    axes[0].set_ylabel("emission (nm)")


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
    figure = plt.figure(figsize=(12, 4.8), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    draw_slice(top, data, known, completion)
    plot.factors(model, axes=bottom.subplots(1, 4))
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    print(f"wrote {output}")
    return error, completion.baseline_error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/kinetic.png"))
    main(parser.parse_args().output)
