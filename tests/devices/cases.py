"""Small fits of every solver and model, for any device."""

import functools
import math
from pathlib import Path

import numpy as np

from torchcp import CGTF, CP, CPAL1, PARAFAC2, CoupledCP, Observations, Tucker, fit, synthetic
from torchcp.losses import ImplicitLoss, PoissonLoss, SoftmaxLoss
from torchcp.optim import ADMM

CONFIGS = Path(__file__).parents[2] / "lightning_configs"
SHAPE = (12, 10, 8)
PLAIN = synthetic.random_problem(SHAPE, 2, missing=0.3).data
NOISY = synthetic.random_problem(SHAPE, 2, missing=0.5, noise=1.0).data
LINKED = synthetic.coupled_problem(SHAPE, 2, snr=math.inf, graph_modes=(0, 1))
COUNTS = Observations(LINKED.data.indices, LINKED.data.values.round(), SHAPE, np.arange(len(LINKED.data)) % 4)
TRAITS = np.random.default_rng(0).normal(size=(SHAPE[0], 2))
TABLES = {"main": PLAIN, "about": Observations.from_dense(PLAIN.to_dense()[:, 0].nan_to_num().numpy())}
BIASED, AUTOMATIC = functools.partial(CP, bias=True), {"init": "auto", "ridge": "auto"}


def coupled(_, rank, **options):
    return CoupledCP({"main": dict(zip("abc", SHAPE)), "about": {"a": 12, "d": 8}}, rank, **options)


FITS = {
    "ncg": (CP, PLAIN, {"solver": "ncg", "init": "nvecs"}),
    "lbfgs": (BIASED, COUNTS, {"loss": PoissonLoss()}),
    "als": (BIASED, PLAIN, {"smooth": {2: 1.0}}),
    "bounds and zeros": (functools.partial(CP, nonnegative=[0]), PLAIN, {"l1": {1: 0.01}}),
    "mm": (CPAL1, PLAIN, {"init": "auto"}),
    "admm": (CGTF, LINKED.data, {}),
    "printed admm": (CGTF, COUNTS, {"solver": functools.partial(ADMM, variant="printed")}),
    "gibbs": (BIASED, COUNTS, {"solver": "gibbs", "ridge": "auto"}),
    "implicit": (CP, COUNTS[::3], {"loss": ImplicitLoss()}),
    "adam": (BIASED, PLAIN, {"solver": "adam"}),
    "implicit by adam": (CP, COUNTS[::3], {"solver": "adam", "loss": ImplicitLoss(0.1, weight_power=0.5)}),
    "graphs by adam": (CGTF, LINKED.data, {"solver": "adam"}),
    "counts by adam": (BIASED, COUNTS, {"solver": "adam", "loss": PoissonLoss(), "smooth": {2: 1.0}}),
    "softmax": (BIASED, COUNTS, {"loss": SoftmaxLoss([1, 2])}),
    "sampled softmax": (CP, COUNTS, {"loss": SoftmaxLoss(samples=8)}),
    "absent counts": (functools.partial(CP, nonnegative=True), COUNTS, {"loss": PoissonLoss(absent="zero")}),
    "tucker": (lambda shape, rank, **options: Tucker(shape, (rank,) * 3, **options), PLAIN, {}),
    "parafac2": (PARAFAC2, PLAIN, {}),
    "automatic": (CP, NOISY, AUTOMATIC),
    "ratings": (BIASED, NOISY[NOISY.indices[:, 0] > 1], {**AUTOMATIC, "features": {0: TRAITS}}),
    "coupled": (coupled, TABLES, {"init": "auto"}),
}


def fitted(name, device, part=slice(None), **more):
    kind, data, options = FITS[name]
    data = {table: each[part] for table, each in data.items()} if isinstance(data, dict) else data[part]
    model, options = kind(SHAPE, 2, device=device), {"init": "random", "ridge": 1e-2, "max_iter": 3} | options
    return model, fit(model, data, LINKED.graphs if kind is CGTF else None, **options | more)
