"""Lightning's own monitors, tuners and clipping."""

import functools

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.tuner import Tuner

from torchcp import CP, synthetic
from torchcp.lightning import CompletionDataModule, CompletionModule

pytestmark = pytest.mark.filterwarnings("ignore::torchcp.FitWarning", "ignore:.*weights_only")

DATA = synthetic.random_problem((12, 10, 8), 2, missing=0.3).data


def module(solver="adam", sparse=False, **options):
    return CompletionModule(CP(DATA.shape, 2, sparse=sparse), solver, init="random", ridge=0.0, **options)


def quiet(epochs, **options):
    silent = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(accelerator="cpu", max_epochs=epochs, enable_checkpointing=False, **silent | options)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("solver", ["adam", "lbfgs", "als"])
def test_the_rate_can_be_monitored(solver):
    monitor = pl.callbacks.LearningRateMonitor("epoch")
    trainer = quiet(2, logger=pl.loggers.CSVLogger("logs"), callbacks=[monitor], log_every_n_steps=1)
    trainer.fit(module(solver), datamodule=CompletionDataModule(DATA))
    assert monitor.lrs and all(len(rates) == 2 for rates in monitor.lrs.values())


@pytest.mark.parametrize("as_callback", [False, True])
def test_a_found_rate_is_a_share_of_each_parameters_size(as_callback):
    tuned, data, options = module(), CompletionDataModule(DATA), {"min_lr": 1e-4, "max_lr": 0.5}
    finder = pl.callbacks.LearningRateFinder(num_training_steps=30, **options)
    trainer = quiet(40, callbacks=[finder] * as_callback)
    if not as_callback:
        assert Tuner(trainer).lr_find(tuned, datamodule=data, num_training=30, **options).suggestion() > 1e-3
    trainer.fit(tuned, datamodule=data)
    assert tuned.learning_rate != 0.05 and tuned.history[-1] < tuned.history[0]
    for group in trainer.optimizers[0].param_groups:
        assert group["lr"] == pytest.approx(tuned.learning_rate)


@pytest.mark.parametrize("optimizer", [None, torch.optim.Adam])
def test_the_rate_that_is_found_on_noisy_batches_trains(optimizer):
    tuned, data = module("auto", optimizer=optimizer), CompletionDataModule(DATA, batch_size=32)
    Tuner(trainer := quiet(15)).lr_find(tuned, datamodule=data)
    trainer.fit(tuned, datamodule=data)
    assert tuned.learning_rate > 1e-3 and tuned.history[-1] < tuned.history[0] / 2


def test_the_batch_size_can_be_scaled():
    tuned, data, trainer = module(), CompletionDataModule(DATA, batch_size=8), quiet(3)
    assert (
        Tuner(trainer).scale_batch_size(tuned, datamodule=data, init_val=16, max_trials=3)
        == data.batch_size
        > 16
    )
    trainer.fit(tuned, datamodule=data)
    assert tuned.history[-1] < tuned.history[0]


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_sparse_gradients_are_clipped_as_dense_ones_are(algorithm):
    sgd = functools.partial(torch.optim.SGD, lr=1.0)
    modules = [module("auto", sparse, optimizer=sgd) for sparse in (False, True)]
    for each in modules:
        trainer = quiet(2, gradient_clip_val=1e-3, gradient_clip_algorithm=algorithm)
        trainer.fit(each, datamodule=CompletionDataModule(DATA, batch_size=200))
    torch.testing.assert_close(*(each.model.state_dict() for each in modules))


@pytest.mark.parametrize("solver", ["adam", "als"])
def test_half_precision_names_a_setting_that_works(solver):
    with pytest.raises(ValueError, match='any solver; use "32-true"'):
        quiet(1, precision="bf16-true").fit(module(solver), datamodule=CompletionDataModule(DATA))
