"""Predict for users who have rated nothing, from their friendships, in generated data.

Users belong to circles that share tastes and befriend each other. CP can only give a new user the
average user's ratings. CGTF finds the user's circle in the graph.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcp
from torchcp import Graph, Observations, plot
from torchcp.functional import to_dense
from torchcp.metrics import nmse

USERS, PLACES, TIMES, CIRCLES, NEW = 160, 40, 6, 4, 30


def generate() -> tuple[Tensor, Observations, Graph]:
    """All true ratings, the few that are known, and the friendships. The first users are new."""
    random = torch.Generator().manual_seed(0)
    member = torch.eye(CIRCLES)[torch.randint(CIRCLES, (USERS,), generator=random)]
    places, times = (torch.rand(size, CIRCLES, generator=random) for size in (PLACES, TIMES))
    ratings = to_dense([member + 0.05, 5 * places**2, 0.5 + times])
    known = torch.rand(ratings.shape, generator=random) < 0.15
    known[:NEW] = False
    noisy = (ratings + 0.1 * torch.randn(ratings.shape, generator=random)).clamp(min=0)
    friends = torch.rand(USERS, USERS, generator=random) < 0.01 + 0.4 * member @ member.T
    return ratings, Observations.from_dense(noisy, known), Graph.from_edges(friends.triu(1).nonzero(), USERS)


def main(output: Path) -> dict[str, float]:
    ratings, data, friendships = generate()
    plain, coupled = torchcp.CP(data.shape, CIRCLES), torchcp.CGTF(data.shape, CIRCLES, graph_modes=(0,))
    with warnings.catch_warnings(
        action="ignore", category=torchcp.DataWarning
    ):  # of the new users' empty slices
        torchcp.fit(plain, data)
    torchcp.fit(coupled, data, graphs={0: friendships})

    figure, axes = plt.subplots(1, 3, figsize=(12.5, 4.2), layout="constrained")
    plot.communities(friendships, coupled.communities(0), ax=axes[0])
    errors = {}
    for ax, (name, model) in zip(axes[1:], {"CP": plain, "CGTF": coupled}.items()):
        true, predicted = ratings[:NEW].flatten(), model.to_dense().detach()[:NEW].flatten()
        errors[name] = nmse(true, predicted)
        print(f"{name:>4}: NMSE {errors[name]:.3f} for new users")
        plot.predictions(true, predicted, ax=ax)
        ax.set_title(f"{name} for new users: NMSE {errors[name]:.2f}")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/cold_start.png"))
    main(parser.parse_args().output)
