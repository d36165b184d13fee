import functools
import math

import pytest
import pytorch_lightning as pl
import torch

from torchcp import CGTF, CP, Objective, Observations, synthetic
from torchcp._factors.minibatch import estimate
from torchcp._problem.problem import Problem
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import HuberLoss, ImplicitLoss, WeightedLSLoss
from torchcp.metrics import factor_match_score
from torchcp.models._parts import bias_parameters

SHAPE = (12, 10, 8)
PROBLEM = synthetic.random_problem(SHAPE, 2, missing=0.3, dtype=torch.float64)
COUPLED = synthetic.coupled_problem(SHAPE, 2, snr=math.inf, graph_modes=(0, 1), dtype=torch.float64)
DATA = PROBLEM.data
WEIGHTED = Observations(DATA.indices, DATA.values, SHAPE, torch.arange(len(DATA), device="cpu") % 4)
PENALTIES = {"ridge": 0.3, "bias_ridge": {1: 2.0}, "ridge_power": 0.5, "context": {2: 0.7}}


def model(kind=CP, **options):
    return kind(SHAPE, 2, dtype=torch.float64, device="cpu", **options)


def gradients(value, model):
    return [gradient.to_dense() for gradient in torch.autograd.grad(value, list(model.parameters()))]


@pytest.mark.parametrize(
    "problem",
    [
        Problem(model(), DATA),
        Problem(model(bias=True), WEIGHTED, HuberLoss(0.1, "sum"), smooth={0: 2.0}, **PENALTIES),
        Problem(model(bias=True, sparse=True), WEIGHTED, **PENALTIES),
        Problem(model(sparse=[0]), DATA, WeightedLSLoss("sum"), ridge=0.3),
        Problem(model(bias=True), WEIGHTED, ImplicitLoss(0.2), ridge=0.3),
        Problem(model(), WEIGHTED, ImplicitLoss(0.2)),
        Problem(model(CGTF), COUPLED.data, ridge=0.3, graphs=COUPLED.graphs),
        Problem(model(), DATA[:3], torch.nn.L1Loss()),
    ],
    ids=[
        "plain",
        "penalties",
        "sparse",
        "partly sparse",
        "implicit with biases",
        "implicit",
        "graphs",
        "own loss",
    ],
)
def test_the_mean_over_an_epoch_is_the_objective(problem):
    for bias in bias_parameters(problem.model):
        torch.nn.init.normal_(bias)
    loader = CompletionDataModule(problem.data, batch_size=100).train_dataloader()
    mean = sum(estimate(problem, batch, len(loader)) for batch in loader) / len(loader)
    torch.testing.assert_close(mean, problem.value())
    torch.testing.assert_close(gradients(mean, problem.model), gradients(problem.value(), problem.model))


@pytest.mark.parametrize("sparse", [False, True])
def test_adam_recovers_the_factors(trainer, sparse):
    decay = functools.partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9)
    module = CompletionModule(
        model(sparse=sparse), init="random", ridge=1e-4, learning_rate=0.2, scheduler=decay
    )
    run = trainer(20)
    run.fit(module, datamodule=CompletionDataModule(DATA, batch_size=64))
    assert run.global_step == 20 * 11
    assert factor_match_score(PROBLEM.factors, module.model.factors) > 0.95
    assert module.history[-1] == pytest.approx(Objective(module.model, DATA, ridge=1e-4)().item(), rel=0.2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_adam_follows_the_scale_of_the_data(trainer, scale):
    def filled(scale):
        module = CompletionModule(model(bias=True), "adam", init="random", ridge=0)
        data = Observations(DATA.indices, scale * DATA.values, SHAPE)
        trainer(2).fit(module, datamodule=CompletionDataModule(data, batch_size=200))
        return module.model.to_dense() / scale

    torch.testing.assert_close(filled(scale), filled(1.0), rtol=1e-6, atol=1e-9)


def test_any_optimizer_takes_the_steps_of_a_plain_loop_and_keeps_the_bounds(trainer):
    sgd = functools.partial(torch.optim.SGD, lr=30.0, momentum=0.5)
    ours = CP.from_factors([factor.abs() for factor in PROBLEM.factors])
    bounded = model(nonnegative=True)
    bounded.load_state_dict(ours.state_dict())
    data = Observations(DATA.indices, DATA.values.clamp(min=0), SHAPE)
    module = CompletionModule(bounded, optimizer=sgd, init="keep", ridge=0)
    trainer(2).fit(module, datamodule=CompletionDataModule(data, batch_size=96))

    optimizer, loader = sgd(ours.parameters()), CompletionDataModule(data, batch_size=96).train_dataloader()
    for indices, values, _ in [*loader, *loader]:
        optimizer.zero_grad()
        ((ours(indices) - values).square().mean() / 2).backward()
        optimizer.step()
        for factor in ours.factors:
            factor.detach().clamp_(min=0)
    assert any((factor == 0).any() for factor in ours.factors)
    torch.testing.assert_close(bounded.state_dict(), ours.state_dict())


def test_the_trainers_options_serve_mini_batches(trainer, tmp_path):
    plateau = functools.partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.99)
    module = CompletionModule(CP(SHAPE, 2, device="cpu"), init="random", ridge=0, scheduler=plateau)
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, "accumulate_grad_batches": 2}
    run = trainer(3, logger=pl.loggers.CSVLogger(tmp_path), log_every_n_steps=1, **options)
    run.fit(module, datamodule=CompletionDataModule(DATA, 0.1, batch_size=160))
    assert module.history[0] > module.history[1] > module.history[2]
    assert module.history[2] == pytest.approx(Objective(module.model, DATA)().item(), rel=0.2)
    assert run.lr_scheduler_configs[0].scheduler.last_epoch == 3
    assert {"batch_loss", "train_loss", "val_loss"} <= set(run.callback_metrics)


@pytest.mark.parametrize(
    ("sparse", "options", "message"),
    [(True, {"loss": ImplicitLoss()}, "cannot be sparse"), ([0], {}, "all gradients sparse or none")],
)
def test_what_sparse_gradients_cannot_serve(trainer, sparse, options, message):
    module = CompletionModule(model(sparse=sparse), init="random", ridge=0, **options)
    with pytest.raises(ValueError, match=message):
        trainer().fit(module, datamodule=CompletionDataModule(DATA, batch_size=64))
