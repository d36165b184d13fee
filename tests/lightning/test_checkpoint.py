import functools
import io
import math
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import torchcp.lightning.pytorch
from torchcp import CGTF, CP, CPAL1, DataWarning, Labels, Objective, Observations, synthetic
from torchcp.io import ReadError
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import PoissonLoss
from torchcp.optim import ADMM

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty"),
]

SHAPE = (12, 10, 8)
DATA = synthetic.random_problem(SHAPE, 2, missing=0.3, dtype=torch.float64).data
COUPLED = synthetic.coupled_problem(SHAPE, 2, snr=math.inf, graph_modes=(0, 1), dtype=torch.float64)
VERSION_1 = Path(__file__).parent / "saved" / "version-1.ckpt"


def model(kind=CP, **options):
    return kind(SHAPE, 2, dtype=torch.float64, device="cpu", **options)


def saver(**options):
    return pl.callbacks.ModelCheckpoint("saved", "run", enable_version_counter=False, **options)


def assert_same(ours, theirs):
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


class Killed(Exception):
    pass


class Kill(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise Killed


class WeightedL1(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.tensor(2.0, device="cpu"))

    def forward(self, prediction, target):
        return self.weight * (prediction - target).abs().mean()


DECAY = functools.partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
RUNS = {
    "ncg": (CP, {"solver": "ncg", "ridge": "auto"}, None),
    "lbfgs": (CGTF, {"solver": "lbfgs"}, None),
    "als": (functools.partial(CP, bias=True), {"solver": "als", "ridge": "auto", "smooth": [2]}, None),
    "mm": (CPAL1, {"solver": "mm"}, None),
    "admm": (CGTF, {"solver": "admm"}, None),
    "gibbs": (functools.partial(CPAL1, bias=True), {"solver": "gibbs", "ridge": "auto"}, None),
    "printed admm": (CGTF, {"solver": functools.partial(ADMM, variant="printed")}, None),
    "adam": (CP, {"solver": "adam", "scheduler": DECAY}, 200),
    "sgd": (CP, {"optimizer": functools.partial(torch.optim.SGD, lr=1, momentum=0.9)}, 200),
}


@pytest.mark.parametrize(
    ("name", "kill", "saving"),
    [
        *((name, 4, {}) for name in RUNS),
        ("lbfgs", 5, {"every_n_train_steps": 2}),
        ("mm", 5, {"save_on_train_epoch_end": False}),
        ("adam", 5, {"save_on_train_epoch_end": False}),
        ("adam", 7, {"every_n_train_steps": 3}),
        ("adam", 9, {"every_n_train_steps": 4}),
    ],
)
def test_a_killed_run_resumes_bit_for_bit(trainer, name, kill, saving):
    kind, options, batch_size = RUNS[name]
    data, graphs = (COUPLED.data, COUPLED.graphs) if kind is CGTF else (DATA, None)
    validation = 0.05 if "save_on_train_epoch_end" in saving else None

    def run(*callbacks, resume=None):
        module = CompletionModule(model(kind), **{"init": "random", "ridge": 1e-4, **options})
        datamodule = CompletionDataModule(data, validation, graphs, batch_size=batch_size)
        trainer(3 if batch_size else 9, *callbacks).fit(module, datamodule=datamodule, ckpt_path=resume)
        return module

    whole = run()
    with pytest.raises(Killed):
        run(saver(**saving), Kill(kill))
    resumed = run(saver(**saving), resume="saved/run.ckpt")
    assert_same(resumed, whole)
    assert (resumed.reason, resumed.settings) == (whole.reason, whole.settings)
    if not (batch_size and saving):  # the mean over an epoch knows nothing of its part before the kill
        assert resumed.history == whole.history


@pytest.mark.parametrize("saved_after", [False, True])
def test_a_finished_run_can_be_extended_bit_for_bit(trainer, saved_after):
    def run(epochs, resume=None):
        module = CompletionModule(CP(SHAPE, 2, device="cpu"), "lbfgs", init="random", ridge=1e-4)
        fitter = trainer(epochs, saver(), precision="64-true")
        fitter.fit(module, datamodule=CompletionDataModule(DATA, 0.1), ckpt_path=resume)
        if saved_after:
            fitter.save_checkpoint("saved/run.ckpt")
        return module

    whole, short = run(7), run(3)
    assert_same(run(3, "saved/run.ckpt"), short)
    assert_same(run(7, "saved/run.ckpt"), whole)


@pytest.mark.parametrize("solver", ["als", "lbfgs"])
def test_a_converged_run_goes_on_only_if_the_problem_has_changed(trainer, solver):
    def run(ridge, data=DATA, resume="saved/run.ckpt"):
        module = CompletionModule(model(), solver, ridge=ridge)
        trainer(500, saver()).fit(module, datamodule=CompletionDataModule(data), ckpt_path=resume)
        return module

    first = run(1e-4, resume=None)
    again = run(1e-4)
    assert_same(again, first)
    assert (again.history, again.reason) == (first.history, first.reason)
    for ridge, data in ((1e-2, DATA), (1e-2, DATA[::2])):
        changed = run(ridge, data)
        assert changed.history[-1] == pytest.approx(run(ridge, data, None).history[-1], rel=1e-4)


@pytest.mark.filterwarnings("ignore:mode 0 has empty slices")
@pytest.mark.parametrize("classes", [torchcp.lightning, torchcp.lightning.pytorch])
def test_a_checkpoint_needs_no_argument_and_holds_no_code(trainer, classes):
    known, labels = COUPLED.data[COUPLED.data.indices[:, 0] > 0], Labels([list("abcdefghijkl"), None, None])
    data = Observations(known.indices, known.values.round(), SHAPE, labels=labels)
    datamodule = CompletionDataModule(data, predict=COUPLED.data)
    module = CompletionModule(model(), loss=PoissonLoss(), init="random", ridge=0.1)
    module.model.factors[2].requires_grad_(False)
    trainer(3, saver()).fit(module, datamodule=datamodule)

    assert torch.load("saved/run.ckpt", weights_only=True)["torchcp"]["version"] == 6
    loaded = classes.CompletionModule.load_from_checkpoint("saved/run.ckpt")
    assert_same(loaded, module)
    assert (loaded.model.labels, loaded.model.fit_settings) == (labels, module.model.fit_settings)
    assert [factor.requires_grad for factor in loaded.model.factors] == [True, True, False]
    assert loaded.predict_step(COUPLED.data.indices).equal(module(COUPLED.data.indices).exp())


def test_a_loaded_module_goes_on_with_its_settled_penalties(trainer):
    module, data = CompletionModule(model(CPAL1), "mm", init="random"), CompletionDataModule(DATA, test=0.1)
    trainer(3, saver(save_weights_only=True)).fit(module, datamodule=data)
    file = io.BytesIO(Path("saved/run.ckpt").read_bytes())
    loaded = CompletionModule.load_from_checkpoint(file, "cpu", solver="lbfgs")
    scores = [trainer().test(each, datamodule=data, verbose=False) for each in (module, loaded)]
    assert scores[0] == scores[1]
    trainer(2).fit(loaded, datamodule=data)
    assert loaded.settings == module.settings
    assert loaded.history[:3] == module.history
    assert loaded.history[4] < loaded.history[3] < loaded.history[2]


def test_edited_weights_count_on_resuming(trainer):
    def run(epochs, resume=None):
        module = CompletionModule(model(), "ncg", init="random", ridge=0)
        trainer(epochs, saver()).fit(module, datamodule=CompletionDataModule(DATA), ckpt_path=resume)
        return module

    run(2)
    checkpoint = torch.load("saved/run.ckpt")
    for mode in range(3):
        checkpoint["state_dict"][f"model.factors.{mode}"].zero_()
    torch.save(checkpoint, "edited.ckpt")
    with pytest.warns(DataWarning, match="no better than a constant"):
        assert not run(3, "edited.ckpt").model.to_dense().any()


def test_the_users_own_code_must_be_passed_again_to_fit(trainer):
    class Doubled(CP):
        pass

    data = CompletionDataModule(DATA, test=0.1)
    module = CompletionModule(model(Doubled), loss=WeightedL1(), init="random", ridge=0)
    trainer(2, saver()).fit(module, datamodule=data)
    load = functools.partial(CompletionModule.load_from_checkpoint, "saved/run.ckpt")
    with pytest.raises(TypeError, match="pass one as model="):
        load()
    loaded = load(model=model(Doubled))
    assert_same(loaded.model, module.model)
    assert set(trainer().test(loaded, datamodule=data, verbose=False)[0]) == {"test_rmse", "test_mae"}
    with pytest.raises(ValueError, match="pass loss= to load_from_checkpoint"):
        trainer().fit(loaded, datamodule=data)
    loaded = load(model=model(Doubled), loss=WeightedL1())
    trainer(1).fit(loaded, datamodule=data)
    assert loaded.history[-1] == pytest.approx(Objective(loaded.model, data.train, WeightedL1())().item())


def test_a_checkpoint_of_another_run_is_refused(trainer):
    data = CompletionDataModule(DATA)
    trainer(1, saver()).fit(CompletionModule(model(), "als", ridge=0), datamodule=data)
    for module, message in [
        (CompletionModule(model(), "ncg", ridge=0), "state of ALS, not of NCG"),
        (CompletionModule(CP(SHAPE, 3, device="cpu"), "als", ridge=0), "and rank 2, but this one"),
    ]:
        with pytest.raises(ValueError, match=message):
            trainer(2, saver()).fit(module, datamodule=data, ckpt_path="saved/run.ckpt")
    for checkpoint, message in [({}, "not written by"), ({"torchcp": {"version": 99}}, "upgrade torchcp")]:
        torch.save(checkpoint, "other.ckpt")
        with pytest.raises(ReadError, match=message):
            CompletionModule.load_from_checkpoint("other.ckpt")


def test_version_1_still_opens_and_resumes(trainer):
    """The file holds two L-BFGS iterations of a CPAL1 on this table. It must never be written anew."""
    labels = Labels([["ann", "bob", "cy"], ["Heat", "Up", "Zulu"]], ["user", "film"])
    table = [[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, 6.0, math.nan]]
    data = Observations.from_dense(table, labels=labels)
    module = CompletionModule.load_from_checkpoint(VERSION_1)
    assert (type(module.model), module.model.labels, module.settings["ridge"]) == (CPAL1, labels, 1e-3)
    assert module.predict_step(torch.tensor([[2, 2]], device="cpu")).item() == pytest.approx(
        7.8537036297160725, rel=1e-12
    )
    trainer().fit(module, datamodule=CompletionDataModule(data), ckpt_path=VERSION_1)
    assert module.reason.converged
    assert module([[2, 2]]).item() == pytest.approx(9, rel=1e-2)
