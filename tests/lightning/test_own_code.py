"""The user's own models, modules, hooks and loaders, and the layer."""

import functools
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, TensorDataset, random_split

import torchcp.lightning.pytorch
from tests.models.networks import DATA, SHAPE, NoiseLevel, Squashed, Tucker, error_of
from torchcp import CP, CompletionLayer, FitWarning, Observations, fit, top_k
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import BernoulliLoss

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchcp.ConvergenceWarning",
    "ignore:.*does not have many workers",
    "ignore:You defined a `validation_step`",
    "ignore:Checkpoint directory .* exists",
)

NAMESPACES = [(pl, torchcp.lightning), (lightning.pytorch, torchcp.lightning.pytorch)]
QUICK = {"init": "random", "ridge": 0.0}
VERSION_4 = Path(__file__).parent / "saved" / "version-4.ckpt"


@pytest.fixture(autouse=True)
def own_generator():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def saver():
    return pl.callbacks.ModelCheckpoint("saved", "run", enable_version_counter=False)


def assert_same(ours, theirs):
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("namespace", "classes"), NAMESPACES)
def test_any_module_on_any_loader_takes_the_steps_of_a_plain_loop(trainer, namespace, classes):
    ours, theirs, loss = Tucker(SHAPE, 2), Tucker(SHAPE, 2), NoiseLevel()
    theirs.load_state_dict(ours.state_dict())
    sgd, loader = (
        functools.partial(torch.optim.SGD, lr=0.05),
        DataLoader(TensorDataset(DATA.indices, DATA.values), 250),
    )
    module = classes.CompletionModule(ours, loss=NoiseLevel(), optimizer=sgd)
    (run := trainer(2, namespace=namespace)).fit(module, loader, DataLoader(DATA, 300))
    optimizer = sgd([*theirs.parameters(), *loss.parameters()])
    for indices, values in [*loader, *loader]:
        optimizer.zero_grad()
        loss(theirs(indices), values).backward()
        optimizer.step()
    torch.testing.assert_close(
        (ours.state_dict(), module.loss.logarithm), (theirs.state_dict(), loss.logarithm)
    )
    assert run.callback_metrics["val_rmse"] == pytest.approx(error_of(theirs, DATA), rel=1e-4)
    assert top_k(ours, [[0, 0, 0]], k=99)[1].shape == (1, SHAPE[1])


def test_observations_in_a_loader_are_their_columns():
    weighted = Observations(DATA.indices, DATA.values, SHAPE, torch.rand(len(DATA)))
    for dataset in (weighted, ConcatDataset([weighted[:50], weighted[50:]])):
        columns = [torch.cat(column) for column in zip(*DataLoader(dataset, 100))]
        torch.testing.assert_close(columns, [weighted.indices, weighted.values, weighted.weights])


class Stream(IterableDataset):
    def __iter__(self):
        while True:
            rows = torch.randint(len(DATA), (64,))
            yield {"indices": DATA.indices[rows], "values": DATA.values[rows]}


def test_a_plain_model_is_started_from_a_loader_or_a_stream(trainer):
    module = CompletionModule(CP(SHAPE, 2), learning_rate=0.002)
    trainer(1).fit(module, DataLoader(random_split(DATA, [0.9, 0.1])[0], 128, shuffle=True))
    assert error_of(module, DATA) < 0.15
    trainer(1, max_steps=150).fit(module := CompletionModule(CP(SHAPE, 3)), DataLoader(Stream(), None))
    assert error_of(module, DATA) < 0.3
    with pytest.raises(TypeError, match=r"a batch must be .* got \(int64 \(9,\), int64 \(9,\), float32"):
        trainer().fit(module, DataLoader(TensorDataset(*DATA.indices.T[:2], DATA.values), 9))


def test_a_full_batch_run_of_a_subclass_is_that_of_fit(trainer):
    data, options = (
        Observations(DATA.indices, 5 * DATA.values.sigmoid(), SHAPE),
        {"init": "random", "ridge": 1e-3},
    )
    result = fit(direct := Squashed(SHAPE, 2), data, max_iter=8, **options)
    trainer(8).fit(
        module := CompletionModule(Squashed(SHAPE, 2), **options), datamodule=CompletionDataModule(data)
    )
    assert module.history == result.history
    assert_same(module.model, direct)


class Headed(CompletionModule):
    def __init__(self, model, solver="adam"):
        super().__init__(model, solver, **QUICK)
        self.save_hyperparameters()
        self.head = nn.Linear(model.rank, 1)

    def forward(self, indices):
        return self.head(self.model.components(indices))[:, 0]


@pytest.mark.filterwarnings("ignore:Attribute 'model' is an instance")
@pytest.mark.parametrize(
    ("make", "batch_size", "own"),
    [
        (lambda: Headed(CP(SHAPE, 2)), 200, {}),
        (lambda: Headed(CP(SHAPE, 2), "lbfgs"), None, {}),
        (lambda: CompletionModule(Tucker(SHAPE, 2), ridge=0.1), 200, {"model": Tucker(SHAPE, 2)}),
    ],
)
def test_own_modules_are_trained_resumed_and_loaded(trainer, make, batch_size, own):
    def run(epochs, resume=None):
        torch.manual_seed(resume is not None)
        module, data = make(), CompletionDataModule(DATA, 0.1, batch_size=batch_size)
        before = [parameter.clone() for parameter in module.parameters()]
        trainer(epochs, saver()).fit(module, datamodule=data, ckpt_path=resume)
        assert not any(map(torch.equal, before, module.parameters()))
        return module

    whole, _ = run(4), run(2)
    assert_same(run(4, "saved/run.ckpt"), whole)
    loaded = type(whole).load_from_checkpoint("saved/run.ckpt", weights_only=True, **own)
    assert loaded.predict_step(DATA.indices).equal(whole(DATA.indices))


def test_version_4_still_opens_and_resumes(trainer):
    """The file holds two L-BFGS iterations of this Tucker model. It must never be written anew."""
    module = CompletionModule.load_from_checkpoint(VERSION_4, model=Tucker(SHAPE, 2))
    assert set(module.settings["decay"]) == {name for name, _ in module.model.named_parameters()}
    assert error_of(module, DATA) < 0.11 and top_k(module.model, [[0, 0, 0]])[1].shape == (1, 10)
    trainer().fit(module, datamodule=CompletionDataModule(DATA), ckpt_path=VERSION_4)
    assert module.reason.converged


@pytest.mark.parametrize("whole_module", [False, True])
def test_a_compiled_model_leaves_an_ordinary_checkpoint(trainer, whole_module):
    def run(epochs, resume=None):
        compiled = functools.partial(torch.compile, backend="eager")
        module = CompletionModule(CP(SHAPE, 2) if whole_module else compiled(CP(SHAPE, 2)), **QUICK)
        data = CompletionDataModule(DATA, batch_size=336)
        trainer(epochs, saver()).fit(
            compiled(module) if whole_module else module, datamodule=data, ckpt_path=resume
        )
        return module

    run(1)
    module = run(2, "saved/run.ckpt")
    assert module.history[1] < module.history[0]
    torch.testing.assert_close(
        CompletionModule.load_from_checkpoint("saved/run.ckpt")(DATA.indices), module(DATA.indices)
    )


HOOKS = """setup teardown on_train_start on_train_batch_end on_train_epoch_end on_train_end on_save_checkpoint
on_before_optimizer_step on_validation_epoch_start on_validation_epoch_end on_load_checkpoint"""


@pytest.mark.parametrize(
    ("namespace", "classes", "solver"), [(*NAMESPACES[0], "als"), (*NAMESPACES[1], "adam")]
)
def test_hooks_need_no_super(trainer, namespace, classes, solver):
    class Careless(
        type("Mixin", (), dict.fromkeys(HOOKS.split(), lambda *_, **__: None)), classes.CompletionModule
    ):
        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            optimizer.step(optimizer_closure)

    def run(kind):
        module, fitter = kind(CP(SHAPE, 2, nonnegative=[0]), solver, **QUICK), trainer(3, namespace=namespace)
        fitter.fit(module, datamodule=classes.CompletionDataModule(DATA, 0.1))
        fitter.save_checkpoint("run.ckpt")
        return kind.load_from_checkpoint("run.ckpt").state_dict(), module.history, fitter.callback_metrics

    torch.testing.assert_close(run(Careless), run(classes.CompletionModule), rtol=0, atol=0)


def test_a_subclasss_own_step_and_optimizer(trainer):
    class Own(CompletionModule):
        def training_step(self, batch, batch_idx):
            return (self(batch[0]) - batch[1]).square().mean() + self.model.factors[0].square().sum()

    class WithOptimizer(Own):
        def configure_optimizers(self):
            return torchcp.optim.LBFGS(self.parameters())

    with pytest.warns(FitWarning, match="training_step"):
        trainer(1).fit(Own(CP(SHAPE, 2), **QUICK), datamodule=CompletionDataModule(DATA))
    trainer(40).fit(module := WithOptimizer(CP(SHAPE, 2), **QUICK), datamodule=CompletionDataModule(DATA))
    assert module.history[-1] == pytest.approx(
        module.training_step((DATA.indices, DATA.values), 0).item(), rel=1e-3
    )


def test_several_loaders_are_scored_apart(trainer):
    module, parts = CompletionModule(Tucker(SHAPE, 2)), (DATA[:99], DATA[99:])
    (run := trainer()).validate(module, [DataLoader(part, 64) for part in parts], verbose=False)
    for number, part in enumerate(parts):
        error = (module(part.indices) - part.values).abs().mean().item()
        assert run.callback_metrics[f"val_mae/dataloader_idx_{number}"] == pytest.approx(error)


def test_classification_metrics_get_probabilities_and_classes(trainer):
    clicks = Observations(DATA.indices, DATA.values > 0, SHAPE)
    module = CompletionModule(
        CP(SHAPE, 2), loss=BernoulliLoss(), metrics={"auc": torchmetrics.AUROC("binary")}
    )
    (scores,) = trainer().test(module, DataLoader(clicks, 100), verbose=False)
    logits = module(DATA.indices)
    pairs = logits[clicks.values > 0, None] > logits[clicks.values == 0]
    assert scores["test_auc"] == pytest.approx(pairs.float().mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    ("scheduler", "interval", "steps"),
    [
        (lr_scheduler.LinearLR, "auto", 2),
        (lr_scheduler.LinearLR, "step", 8),
        (lambda optimizer: {"scheduler": lr_scheduler.LinearLR(optimizer), "interval": "step"}, "auto", 8),
        (functools.partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=8), "auto", 8),
    ],
)
def test_schedulers_step_by_epoch_or_by_step(trainer, scheduler, interval, steps):
    module = CompletionModule(CP(SHAPE, 2), scheduler=scheduler, scheduler_interval=interval, **QUICK)
    (run := trainer(2)).fit(module, datamodule=CompletionDataModule(DATA, batch_size=200))
    assert run.lr_scheduler_configs[0].scheduler.last_epoch == steps


@pytest.mark.parametrize("form", ["tensor", "alone", "mask", "labels"])
def test_a_layer_is_trained_scored_and_loaded_on_any_batches(trainer, form):
    truth = (torch.arange(8)[:, None] / 3 + 6 * torch.rand(32, 1, 1) + torch.arange(2)).sin()
    known = torch.rand_like(truth) < 0.7
    x = truth.where(known, torch.nan)
    columns = {"alone": [x], "mask": [truth.where(known, 99), known], "labels": [x, torch.arange(32) % 2]}
    loader = DataLoader(x if form == "tensor" else TensorDataset(*columns[form]), batch_size=16)
    module = CompletionModule(CompletionLayer((None, 2), [0], rank=2, width=8))
    (run := trainer(20 if form == "mask" else 1, saver(), check_val_every_n_epoch=1)).fit(
        module, loader, loader
    )
    loaded = CompletionModule.load_from_checkpoint("saved/run.ckpt")
    filled = torch.cat(trainer().predict(loaded, loader))
    torch.testing.assert_close(filled, module.eval().model(x))
    (scores,) = trainer().validate(loaded, loader, verbose=False)
    assert scores == pytest.approx({name: run.callback_metrics[name].item() for name in scores})
    assert set(scores) == {"val_loss", "val_mae", "val_rmse"}
    assert form != "mask" or (filled - truth)[~known].abs().mean() < 0.3


def test_a_layer_refuses_what_is_for_factors():
    layer = CompletionLayer((3,), rank=2, width=4)
    for refused in (
        lambda: CompletionModule(layer, ridge=0.1),
        lambda: fit(layer, torch.ones(9, 3), solver="als"),
    ):
        with pytest.raises(ValueError, match="does not apply to a CompletionLayer"):
            refused()


def test_weights_that_a_hook_swaps_in_are_the_ones_scored(trainer):
    class Zeroed(CompletionModule):
        def on_validation_epoch_start(self):
            self.model.factors[0].detach().zero_()

    (run := trainer(1)).fit(Zeroed(CP(SHAPE, 2), **QUICK), datamodule=CompletionDataModule(DATA, DATA))
    assert run.callback_metrics["val_mae"] == pytest.approx(DATA.values.abs().mean().item())
