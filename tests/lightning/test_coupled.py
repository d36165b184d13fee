"""Coupled tables, bounds by mode and the L1 penalty under a Trainer."""

from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from torchcp import CP, CoupledCP, Graph, Labels, Observations, fit
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import HuberLoss

SITES = np.array([[1, 0], [0, 2], [2, 0], [0, 1], [1, 1], [3, 0], [0, 3], [2, 1]])
DAYS, TRAITS = (2 + np.sin(np.outer(np.arange(size), [1, 2])) for size in (7, 6))
NOISE = np.cos(np.outer(np.arange(8), np.arange(7)) * 5) / 20
MAIN = Observations.from_dense(
    (SITES @ DAYS.T + NOISE)[1:], labels=Labels([list("bcdefgh"), None], ["site", "day"])
)
ABOUT = Observations.from_dense(
    SITES @ TRAITS.T - NOISE[:, 1:], labels=Labels([list("abcdefgh"), None], ["site", "trait"])
)
DATA, GRAPHS = {"main": MAIN, "about": ABOUT}, {"site": Graph.from_edges([[0, 2], [1, 4]], 8)}
OPTIONS = {"loss": {"about": HuberLoss()}, "l1": ["site"], "tol": 1e-2}
SAVED = Path(__file__).parent / "saved" / "version-3.ckpt"


def model():
    return CoupledCP.for_data(DATA, 2, nonnegative=["day"], mu=0.01)


@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:.*exists and is not empty")
def test_a_run_that_is_cut_in_two_ends_where_fit_does(trainer):
    fit(expected := model(), DATA, GRAPHS, max_iter=4, **OPTIONS | {"tol": 0})
    for epochs, path in ((2, None), (4, "saved/run.ckpt")):
        module, saver = (
            CompletionModule(model(), **OPTIONS | {"tol": 0}),
            pl.callbacks.ModelCheckpoint("saved", "run"),
        )
        trainer(epochs, saver).fit(
            module, datamodule=CompletionDataModule(DATA, graphs=GRAPHS), ckpt_path=path
        )
    torch.testing.assert_close(module.model.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_version_3_still_opens_and_resumes(trainer):
    """The file holds two sweeps on this data. It must never be written anew."""
    opened, data = (
        CompletionModule.load_from_checkpoint(SAVED),
        CompletionDataModule(DATA, graphs=GRAPHS, test=MAIN),
    )
    assert opened.model["main"].predict([7, 1]).item() == pytest.approx(2.72597, rel=1e-5)
    (run := trainer()).fit(opened, datamodule=data, ckpt_path=SAVED)
    assert opened.reason.converged and len(opened.history) > 2
    assert run.test(opened, datamodule=data, verbose=False)[0]["test_rmse"] < 0.2


def test_one_tensor_gets_its_zeros_and_bounds_by_name(trainer):
    module = CompletionModule(CP(ABOUT.shape, 2, nonnegative=["trait"]), l1={"site": 0.5}, tol=1e-4)
    trainer().fit(module, datamodule=CompletionDataModule(ABOUT))
    assert (module.settings["l1"], module.model.nonnegative) == ({0: 0.5}, (1,))
    assert (module.model.factors[0] == 0).any()


@pytest.mark.parametrize(
    ("module", "data", "message"),
    [
        (lambda: CompletionModule(model()), DATA, "fitted whole"),
        (lambda: CompletionModule(CP(MAIN.shape, 1), l1=0), MAIN, "exact zeros"),
    ],
)
def test_mini_batches_are_refused_with_the_remedy(trainer, module, data, message):
    with pytest.raises(ValueError, match=f"{message}.*without batch_size"):
        trainer().fit(module(), datamodule=CompletionDataModule(data, batch_size=10))
