"""Each kind of task gives the same model under `fit`, under Lightning, and after an interruption."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from tests.lightning.test_checkpoint import Kill, Killed, assert_same, saver
from tests.models.networks import DATA, SHAPE, Tucker
from torchcp import CP, CompletionLayer, CoupledCP, Observations, Ranker, fit, synthetic, top_k
from torchcp.lightning import CompletionDataModule, CompletionModule, SampleDataModule
from torchcp.losses import SoftmaxLoss

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchcp.FitWarning",
    "ignore:Checkpoint directory .* exists",
    "ignore:.*does not have many workers",
    "ignore:You defined a `validation_step`",
    "ignore:You're resuming from a checkpoint that ended before",
)

RANDOM = torch.Generator().manual_seed(0)
TABLES = {"main": DATA, "about": Observations.from_dense(DATA.to_dense()[:, 0].nan_to_num())}
MODES = {"main": dict(zip("abc", SHAPE)), "about": {"a": SHAPE[0], "d": SHAPE[2]}}
SERIES = (torch.arange(6)[:, None] / 2 + torch.arange(48).view(24, 1, 2)).sin()
SERIES = SERIES.masked_fill(torch.rand(SERIES.shape, generator=RANDOM) < 0.3, torch.nan)
ALIKE = torch.arange(60)[:, None] % 3 == torch.arange(30) % 3
CLICKS = Observations.from_sparse((torch.rand(60, 30, generator=RANDOM) < 0.6 * ALIKE).float().to_sparse())
TIMES = torch.randperm(len(CLICKS), generator=RANDOM)
VERSION_6 = Path(__file__).parent / "saved" / "version-6.ckpt"

# The model, its data, the options, the `max_iter` of `fit` and the same limit for a Trainer.
TASKS = {
    "factors": (lambda: CP(SHAPE, 2), DATA, {"init": "random"}, 5, {"max_epochs": 5}),
    "factors by adam": (lambda: CP(SHAPE, 2), DATA, {"solver": "adam", "ridge": 0.1}, 3, {"max_epochs": 3}),
    "softmax": (
        lambda: CP((60, 30), 3),
        CLICKS,
        {"loss": SoftmaxLoss(samples=8), "ridge": 0.1},
        3,
        {"max_epochs": 3},
    ),
    "coupled": (lambda: CoupledCP(MODES, 2), TABLES, {"init": "random", "ridge": 0.1}, 5, {"max_epochs": 5}),
    "module": (lambda: Tucker(SHAPE, 2), DATA, {"init": "keep", "ridge": 0.1}, 5, {"max_epochs": 5}),
    "layer": (lambda: CompletionLayer((6, 2), [0], rank=2, width=4), SERIES, {}, 11, {"max_steps": 11}),
    "ranker": (lambda: Ranker(CLICKS.shape), CLICKS, {}, None, {}),
}


@pytest.mark.parametrize("name", TASKS)
def test_fit_lightning_and_a_resumed_run_give_one_model(trainer, name, monkeypatch):
    monkeypatch.setattr("torchcp._layer.task._CHECK_EVERY", 2)
    kind, data, options, max_iter, limit = TASKS[name]
    options = options | {"seed": 3}
    times = {"times": TIMES} if name == "ranker" else {}

    def model():
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return kind()

    def run(*callbacks, resume=None):
        whole = SampleDataModule(data, validation=0, batch_size=None) if name == "layer" else None
        module, fitter = (
            CompletionModule(model(), **options),
            trainer(limit.get("max_epochs", 99), *callbacks, max_steps=limit.get("max_steps", -1)),
        )
        fitter.fit(module, datamodule=whole or CompletionDataModule(data, **times), ckpt_path=resume)
        return module.model

    fit(expected := model(), data, max_iter=max_iter, **options, **times)
    assert_same(run(), expected)
    with pytest.raises(Killed):
        run(saver(every_n_train_steps=1), Kill(3))
    assert_same(run(saver(every_n_train_steps=1), resume="saved/run.ckpt"), expected)


def test_a_layer_on_a_loader_ends_with_its_average_and_resumes(trainer):
    def run(*callbacks, resume=None):
        torch.manual_seed(0)
        module = CompletionModule(CompletionLayer((6, 2), [0], rank=2, width=4))
        (fitter := trainer(4, *callbacks)).fit(module, DataLoader(SERIES, batch_size=8), ckpt_path=resume)
        return module.model, fitter.optimizers[0].param_groups[0]["lr"]

    last = []
    watch = pl.callbacks.LambdaCallback(
        on_train_end=lambda _, module: last.extend(p.clone() for p in module.parameters())
    )
    with torch.random.fork_rng(devices=[]):
        whole, rate = run(watch)
        with pytest.raises(Killed):
            run(saver(), Kill(6))
        assert_same(run(saver(), resume="saved/run.ckpt")[0], whole)
    assert rate == 0 and not all(map(torch.equal, last, whole.parameters()))


def test_a_rankers_scores_are_of_clicks_that_it_has_not_learned_from(trainer):
    data = CompletionDataModule(CLICKS, 0.2, times=TIMES)
    (fitter := trainer(99, saver())).fit(module := CompletionModule(Ranker(CLICKS.shape)), data)
    fit(expected := Ranker(CLICKS.shape), data.train, times=data.times)
    assert_same(CompletionModule.load_from_checkpoint("saved/run.ckpt").model, expected)
    assert module.reason.converged and fitter.callback_metrics["val_recall"] > 0.8


def test_version_6_still_opens_and_resumes(trainer):
    """The file holds three steps of a ranker on `CLICKS`. It must never be written anew."""
    module = CompletionModule.load_from_checkpoint(VERSION_6)
    assert top_k(module.model, [[0, 0]], k=3)[1].shape == (1, 3)
    trainer().fit(module, CompletionDataModule(CLICKS), ckpt_path=VERSION_6)
    assert module.reason.converged and (top_k(module.model, [[0, 0]], k=3, exclude=CLICKS)[1] % 3 == 0).all()


def test_a_plateau_is_judged_when_there_is_a_validation(trainer):
    module = CompletionModule(
        CP(SHAPE, 2), init="random", ridge=0.0, scheduler=lr_scheduler.ReduceLROnPlateau
    )
    (fitter := trainer(4, check_val_every_n_epoch=2)).fit(
        module, CompletionDataModule(DATA, 0.1, batch_size=400)
    )
    assert fitter.lr_scheduler_configs[0].scheduler.last_epoch == 2


def test_a_schedulers_rates_are_shares_whatever_the_units(trainer):
    def run(unit):
        module = CompletionModule(
            CP(SHAPE, 2),
            init="random",
            ridge=0.0,
            scheduler=lambda each: lr_scheduler.OneCycleLR(each, 0.1, 12),
        )
        scaled = Observations(DATA.indices, unit * DATA.values, SHAPE)
        trainer(3).fit(module, CompletionDataModule(scaled, batch_size=200))
        return module.model.to_dense() / unit

    torch.testing.assert_close(run(1e6), run(1.0), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("seed", [1, 4])
def test_a_short_cycle_finds_all_components(trainer, seed):
    data = synthetic.random_problem((20, 15, 10), rank=4, missing=0.3, seed=seed).data
    module = CompletionModule(
        CP(data.shape, 4),
        init="random",
        ridge=0.0,
        seed=seed,
        scheduler=lambda each: lr_scheduler.OneCycleLR(each, 0.05, 990),
    )
    trainer(30).fit(module, CompletionDataModule(data, batch_size=64))
    residual = module.model.predict(data.indices) - data.values
    assert residual.norm() < 0.12 * data.values.norm()  # the noise is a tenth
