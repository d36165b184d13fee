"""Predict the traffic of sites without a counter, from a table that describes all sites, in generated data.

The traffic and the description have their own units and noise, and share the factor of the sites.
"""

import warnings

import numpy as np

import torchcp
from torchcp import CoupledCP, Observations

SIZES, RANK, NEW = {"site": 50, "day": 30, "hour": 20, "trait": 15}, 3, 10


def main() -> dict[str, float]:
    random = np.random.default_rng(0)
    site, day, hour, trait = (random.exponential(size=(size, RANK)) for size in SIZES.values())
    traffic, traits = 100 * np.einsum("ir,jr,kr->ijk", site, day, hour), site @ trait.T / 1000
    counted = random.random(traffic.shape) < 0.3
    counted[:NEW] = False
    data = {
        name: Observations.from_dense(x + 0.1 * x.std() * random.normal(size=x.shape), known)
        for name, x, known in (("traffic", traffic, counted), ("about", traits, None))
    }

    modes = {"traffic": ["site", "day", "hour"], "about": ["site", "trait"]}
    coupled = CoupledCP({name: {mode: SIZES[mode] for mode in own} for name, own in modes.items()}, RANK)
    torchcp.fit(coupled, data)
    with warnings.catch_warnings(action="ignore", category=torchcp.DataWarning):  # of the empty slices
        torchcp.fit(alone := torchcp.CP(traffic.shape, RANK), data["traffic"])

    errors = {}
    for name, model in {"CP": alone, "CoupledCP": coupled["traffic"]}.items():
        missed = model.to_dense().detach().numpy()[:NEW] - traffic[:NEW]
        errors[name] = float(np.linalg.norm(missed) / np.linalg.norm(traffic[:NEW]))
        print(f"{name:>9}: relative error {errors[name]:.3f} at the sites without a counter")
    return errors


if __name__ == "__main__":
    main()
