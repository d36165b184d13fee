"""Resuming under Lightning's own tools, and going on from a model that has been fitted."""

import functools
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.data import DataLoader

from torchcp import CP, DataWarning, Labels, Observations, fit, synthetic
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import PoissonLoss
from torchcp.optim import StopReason

DATA = synthetic.random_problem((12, 10, 8), rank=3, missing=0.3).data
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(np.outer(RANDOM.uniform(0.5, 3, 8), RANDOM.uniform(0.2, 3, 9))).astype(float)
VERSION_5 = Path(__file__).parent / "saved" / "version-5.ckpt"
same = functools.partial(torch.testing.assert_close, rtol=0, atol=0)
needs_averaging = pytest.mark.skipif(not hasattr(pl.callbacks, "EMAWeightAveraging"), reason="Lightning 2.6")
pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")


def counts(step=1):
    return Observations.from_dense(COUNTS[::step].copy(), labels=Labels([list("abcdefgh")[::step], None]))


def saver(**options):
    return pl.callbacks.ModelCheckpoint("saved", "{step}", save_top_k=-1, **options)


def stepped(run, resume=None, **options):
    module = CompletionModule(CP(DATA.shape, 3), "adam", init="random", ridge=0.1, **options)
    run.fit(module, CompletionDataModule(DATA, 0.1, batch_size=100), ckpt_path=resume)
    return module


@needs_averaging
@pytest.mark.parametrize("step", [14, 17])  # an epoch has 7
def test_a_run_with_averaged_weights_resumes_bit_for_bit(trainer, step):
    average = functools.partial(pl.callbacks.EMAWeightAveraging, decay=0.9)
    whole = stepped(trainer(4, average(), saver(every_n_train_steps=step)))
    same(stepped(trainer(4, average()), f"saved/step={step}.ckpt").state_dict(), whole.state_dict())


@needs_averaging
def test_a_checkpoint_after_an_averaged_run_predicts_as_it_and_can_go_on(trainer):
    average = functools.partial(pl.callbacks.EMAWeightAveraging, decay=0.9)
    module = stepped(run := trainer(20, average()))
    run.save_checkpoint("end.ckpt")
    same(CompletionModule.load_from_checkpoint("end.ckpt").state_dict(), module.state_dict())
    before, after = (each.model.to_dense() for each in (module, stepped(trainer(21, average()), "end.ckpt")))
    assert (after - before).norm() < 0.1 * before.norm()


def test_a_loader_that_was_built_early_keeps_its_position(trainer):
    def run(run, resume=None):
        return stepped(
            run, resume, scheduler=lambda each: OneCycleLR(each, 0.05, run.estimated_stepping_batches)
        )

    whole = run(trainer(3, saver(every_n_train_steps=10)))
    same(run(trainer(3), "saved/step=10.ckpt").state_dict(), whole.state_dict())


def test_a_fitted_model_keeps_its_rows_and_its_loss(trainer):
    fit(model := CP(COUNTS.shape, 1), counts(), loss=PoissonLoss(), ridge=0.1)
    rates, users = model.to_dense().detach().exp(), model.factors[0].requires_grad_(False).clone()
    data = CompletionDataModule(counts(), predict=counts())
    torch.testing.assert_close(trainer().predict(CompletionModule(model), data), [rates.flatten()])
    trainer().fit(CompletionModule(model, init="keep", ridge=0.1), CompletionDataModule(counts(-1)))
    same(model.factors[0].detach(), users.flip(0))
    torch.testing.assert_close(model.to_dense().detach().exp(), rates.flip(0), rtol=0.01, atol=0)


@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:You defined a `validation_step`")
def test_a_loader_with_other_labels_is_refused(trainer):
    module = CompletionModule(CP(COUNTS.shape, 1), ridge=0.1)
    trainer().fit(module, DataLoader(counts(), 100), DataLoader(counts(), 100))
    for stage in (trainer().fit, trainer().validate, trainer().test, trainer().predict):
        with pytest.raises(ValueError, match="other labels"):
            stage(module, DataLoader(counts(-1), batch_size=100))


@pytest.mark.parametrize("link", [None, "identity", "log"])
@pytest.mark.filterwarnings("ignore:the model's output is never negative")
def test_the_link_outlasts_a_checkpoint(trainer, link):
    def module(link):
        return CompletionModule(CP(COUNTS.shape, 1, nonnegative=True), loss=PoissonLoss(link=link), ridge=0.1)

    data, expected = CompletionDataModule(counts()), link or "identity"
    trainer(500, saver(every_n_epochs=2)).fit(whole := module(link), data)
    loaded = CompletionModule.load_from_checkpoint("saved/step=2.ckpt")
    assert loaded.loss.link == fit(loaded.model, counts(), init="keep", ridge=0.1).loss.link == expected
    trainer().fit(resumed := module(None), data, ckpt_path="saved/step=2.ckpt")
    assert resumed.loss.link == expected
    same(resumed.state_dict(), whole.state_dict())


def test_version_5_still_opens_and_resumes(trainer):
    """The file holds two iterations on `counts()` under the identity link. It must never be written anew."""
    module = CompletionModule.load_from_checkpoint(VERSION_5)
    trainer().fit(module, CompletionDataModule(counts()), ckpt_path=VERSION_5)
    assert module.model.to_dense().mean().item() == pytest.approx(COUNTS.mean(), rel=0.02)


@pytest.mark.parametrize("batch_size", [None, 500])
def test_a_run_that_has_found_nothing_says_so(trainer, batch_size):
    noise = Observations.from_dense(np.random.default_rng(0).normal(size=(20, 15, 10)))
    module = CompletionModule(CP(noise.shape, 2))
    with pytest.warns(DataWarning, match="no better than a constant"):
        trainer(3 if batch_size else 500).fit(module, CompletionDataModule(noise, batch_size=batch_size))
    assert module.reason is StopReason.NOTHING_FOUND
