import csv
import functools
import math

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import R2Score

import torchcp.lightning.pytorch
from torchcp import CGTF, CP, CPAL1, ConvergenceWarning, DataWarning, Labels, Observations, fit, synthetic
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import PoissonLoss
from torchcp.metrics import factor_match_score
from torchcp.optim import ALS, NCG, StopReason

SHAPE = (12, 10, 8)
PROBLEM = synthetic.random_problem(SHAPE, 2, missing=0.3, dtype=torch.float64)
COUPLED = synthetic.coupled_problem(SHAPE, 2, snr=math.inf, graph_modes=(0, 1), dtype=torch.float64)
DATA = PROBLEM.data

unconverged = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")


def model(kind=CP, **options):
    return kind(SHAPE, 2, dtype=torch.float64, device="cpu", **options)


class LogCosh(nn.Module):
    def forward(self, prediction, target):
        return (prediction - target).cosh().log().mean()


@unconverged
@pytest.mark.parametrize(
    ("kind", "solver", "loss"),
    [
        *((CP, solver, None) for solver in ("auto", "ncg", "lbfgs", "als", "mm", "admm")),
        *((CPAL1, solver, None) for solver in ("ncg", "lbfgs", "mm", "admm")),
        *((CGTF, solver, None) for solver in ("ncg", "lbfgs", "admm")),
        (CP, "auto", LogCosh()),
        (CP, functools.partial(ALS, accelerate=False), None),
    ],
)
def test_a_run_is_that_of_fit_bit_for_bit(trainer, kind, solver, loss):
    problem, direct = COUPLED if kind is CGTF else PROBLEM, model(kind)
    options = {"solver": solver, "loss": loss, "init": "random", "ridge": 1e-4, "seed": 3}
    result = fit(direct, problem.data, problem.graphs, max_iter=8, **options)
    module = CompletionModule(model(kind), **options)
    trainer(8).fit(module, datamodule=CompletionDataModule(problem.data, graphs=problem.graphs))
    assert (module.history, module.reason, module.settings) == (
        result.history,
        result.reason,
        result.settings,
    )
    torch.testing.assert_close(module.model.state_dict(), direct.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("namespace", "classes"), [(pl, torchcp.lightning), (lightning.pytorch, torchcp.lightning.pytorch)]
)
def test_the_defaults_recover_the_factors_and_stop(trainer, namespace, classes):
    train, validation = DATA.split(0.2)
    module, direct = classes.CompletionModule(model(), solver="lbfgs"), model()
    run = trainer(namespace=namespace)
    run.fit(module, datamodule=classes.CompletionDataModule(train, validation))
    result = fit(direct, train, solver="lbfgs", validation=validation)
    assert module.reason.converged
    assert run.current_epoch == run.global_step == result.iterations < 500
    assert module.settings == result.settings
    assert factor_match_score(PROBLEM.factors, module.model.factors) > 0.95
    assert run.callback_metrics["train_loss"] == pytest.approx(result.value)
    assert run.callback_metrics["val_loss"] == pytest.approx(result.validation_history[-1])


def test_the_epoch_limit_warns_but_early_stopping_does_not(trainer):
    module, data = CompletionModule(model(), "ncg", init="random", ridge=0), CompletionDataModule(DATA, 0.2)
    with pytest.warns(ConvergenceWarning, match="after 2 iterations; raise max_epochs"):
        trainer(2).fit(module, datamodule=data)
    assert module.reason is StopReason.MAX_ITERATIONS

    run = trainer(500, pl.callbacks.EarlyStopping("val_rmse", min_delta=1.0, patience=2))
    run.fit(module, datamodule=data)
    assert (run.current_epoch, module.reason, len(module.history)) == (3, None, 5)
    assert module.history[2] < module.history[1]  # the second fit went on from the first


@unconverged
def test_a_logger_gets_one_objective_for_each_iteration(trainer, tmp_path):
    module = CompletionModule(model(), "ncg", init="random")
    logger = pl.loggers.CSVLogger(tmp_path)
    trainer(4, logger=logger, log_every_n_steps=1).fit(module, datamodule=CompletionDataModule(DATA))
    with open(f"{logger.log_dir}/metrics.csv") as file:
        logged = [(int(row["step"]), float(row["train_loss"])) for row in csv.DictReader(file)]
    assert logged == list(enumerate(module.history))
    assert logger.experiment.hparams["ridge"] == module.settings["ridge"] > 0


def test_scores_and_predictions_are_in_the_units_of_the_data(trainer):
    generator = torch.Generator().manual_seed(0)
    counts = torch.poisson(torch.full((len(DATA),), 5.0, device="cpu"), generator).double()
    weights = torch.arange(len(DATA), device="cpu") % 3
    metrics = {"r2": R2Score()}
    module = CompletionModule(model(), loss=PoissonLoss(), metrics=metrics)
    held = Observations(DATA.indices, counts, SHAPE, weights)
    data = CompletionDataModule(DATA, held, test=held)
    output = module(DATA.indices).detach()
    error, kept = (output.exp() - counts)[weights > 0], counts[weights > 0]
    expected = {
        "loss": (weights * (output.exp() - counts * output + counts.xlogy(counts) - counts)).mean(),
        "rmse": error.square().mean().sqrt(),
        "mae": error.abs().mean(),
        "r2": 1 - error.square().mean() / kept.var(correction=0),
    }
    for prefix, stage in (("val", trainer().validate), ("test", trainer().test)):
        (scores,) = stage(module, datamodule=data, verbose=False)
        assert scores == pytest.approx(
            {f"{prefix}_{name}": x.item() for name, x in expected.items()}, rel=1e-5
        )
    torch.testing.assert_close(torch.cat(trainer().predict(module, datamodule=data)), output.exp())


@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:You defined a `validation_step`")
def test_ordinary_loaders_serve_for_scores_and_predictions(trainer):
    module = CompletionModule(model())
    loader = DataLoader(TensorDataset(DATA.indices, DATA.values), batch_size=500)
    (scores,) = trainer().test(module, loader, verbose=False)
    predictions = torch.cat(trainer().predict(module, loader))
    torch.testing.assert_close(predictions, module(DATA.indices))
    assert scores["test_loss"] == pytest.approx((predictions - DATA.values).square().mean().item() / 2)


def test_validation_within_a_fit_scores_the_model_that_is_handed_back(trainer):
    seen = DATA.indices[:, 0] > 0
    data = CompletionDataModule(DATA[seen], DATA[~seen])
    module, run = CompletionModule(model(), init="random", ridge=1e-4), trainer()
    with pytest.warns(DataWarning, match="empty slices"):
        run.fit(module, datamodule=data)
    error = module(DATA.indices[~seen]) - DATA.values[~seen]
    assert run.callback_metrics["val_rmse"] == pytest.approx(error.square().mean().sqrt().item())


@unconverged
@pytest.mark.parametrize(
    "options", [{"solver": "lbfgs"}, {"solver": "als"}, {"solver": "adam"}, {"optimizer": NCG}]
)
def test_a_frozen_factor_stays(trainer, options):
    module = CompletionModule(model(), init="keep", ridge=0, **options)
    frozen, free = module.model.factors[1].requires_grad_(False).clone(), module.model.factors[0].clone()
    trainer(3).fit(module, datamodule=CompletionDataModule(DATA))
    assert module.model.factors[1].equal(frozen)
    assert not module.model.factors[0].equal(free)


@pytest.mark.parametrize(
    "options", [{"solver": "lbfgs"}, {"solver": "als"}, {"optimizer": torch.optim.LBFGS}]
)
@pytest.mark.parametrize(
    ("setting", "batch_size", "message"),
    [
        ({"precision": "bf16-mixed"}, None, 'precision="bf16-mixed" does not suit'),
        ({"gradient_clip_val": 1.0}, None, "gradient_clip_val does not suit"),
        ({"accumulate_grad_batches": 2}, None, "accumulate_grad_batches does not suit"),
        ({}, 64, "batch_size does not suit"),
    ],
)
def test_what_would_break_a_line_search_is_refused(trainer, options, setting, batch_size, message):
    module = CompletionModule(model(), init="random", ridge=0, **options)
    with pytest.raises(ValueError, match=message):
        trainer(**setting).fit(module, datamodule=CompletionDataModule(DATA, batch_size=batch_size))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": nn.Identity()}, TypeError, "model must be a CP"),
        ({"solver": "sgd"}, ValueError, "solver must be one of"),
        ({"solver": "als", "optimizer": torch.optim.SGD}, ValueError, "only one of the two"),
        ({"optimizer": "sgd"}, TypeError, "function of the parameters"),
        ({"learning_rate": 0}, ValueError, "learning_rate"),
        ({"solver": "als", "loss": LogCosh()}, ValueError, "ALS cannot serve LogCosh"),
        ({"scheduler": torch.optim.lr_scheduler.LinearLR}, ValueError, "ALS has no learning rate"),
        ({"model": model(nonnegative=True), "optimizer": NCG}, ValueError, "must know the bounds"),
        ({"model": CP((12, 10, 9), 2, device="cpu")}, ValueError, "differs from the data's"),
    ],
)
def test_bad_arguments(trainer, options, error, message):
    with pytest.raises(error, match=message):
        module = CompletionModule(**{"model": model(), "init": "random", "ridge": 0, **options})
        trainer().fit(module, datamodule=CompletionDataModule(COUPLED.data))


@pytest.mark.parametrize("solver", ["lbfgs", "als", "adam"])
def test_a_nan_is_an_error(trainer, solver):
    module = CompletionModule(model(), solver, init="keep", ridge=0)
    module.model.factors[0].detach()[0, 0] = math.nan
    with pytest.raises(FloatingPointError, match="NaN or infinite"):
        trainer().fit(module, datamodule=CompletionDataModule(DATA))


def test_data_with_other_labels_is_refused(trainer):
    def labelled(step):
        labels = Labels([list("abcdefghijkl")[::step], None, None])
        return CompletionDataModule(Observations(DATA.indices, DATA.values, SHAPE, labels=labels), test=0.1)

    module = CompletionModule(model(), ridge=1e-4)
    trainer().fit(module, datamodule=labelled(1))
    assert module.model.labels == labelled(1).labels
    for stage in (trainer().fit, trainer().test, trainer().predict):
        with pytest.raises(ValueError, match="other labels"):
            stage(module, datamodule=labelled(-1))
