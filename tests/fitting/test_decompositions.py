"""Tucker and PARAFAC2, through all that they share with the other models."""

import copy

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import tensorly
import torch
import xarray
from tensorly.decomposition import parafac2, tucker

import torchcp
from torchcp import PARAFAC2, DataWarning, Observations, Tucker, fit, io
from torchcp.lightning import CompletionDataModule, CompletionModule
from torchcp.losses import HuberLoss
from torchcp.metrics import factor_match_score

SHAPE = (10, 14, 8)
MODELS = {
    "tucker": lambda **options: Tucker(SHAPE, (2, 3, 2), **options),
    "parafac2": lambda **options: PARAFAC2(SHAPE, 2, **options),
}
each_model = pytest.mark.parametrize("kind", MODELS)


def planted_tucker(random, shape=SHAPE, ranks=(2, 3, 2)):
    x = tensorly.tucker_to_tensor(
        (random.normal(size=ranks), [random.normal(size=s) for s in zip(shape, ranks)])
    )
    return x / x.std()


def planted_trials(random, ragged=True):
    sizes, channels = random.uniform(0.5, 2, (SHAPE[0], 2)), random.normal(size=(SHAPE[2], 2))
    x = np.full(SHAPE, np.nan)
    for trial, length in enumerate(random.integers(9 if ragged else 14, 15, SHAPE[0])):
        courses = np.linalg.qr(random.normal(size=(length, 2)))[0] @ [[3, 2], [0, 2]]
        x[trial, :length] = courses * sizes[trial] @ channels.T
    return x


def problem(kind, missing=0.2, seed=0):
    random = np.random.default_rng(seed)
    truth = planted_tucker(random) if kind == "tucker" else planted_trials(random, ragged=missing > 0)
    return truth, np.where(random.random(SHAPE) < missing, np.nan, truth + random.normal(0, 0.02, SHAPE))


def cells(model):
    return model.to_dense().detach().numpy()


def error(model, truth):
    return np.sqrt(np.nanmean((cells(model) - truth) ** 2))


@each_model
def test_forward_and_to_dense_equal_tensorlys_tensor(kind):
    torch.manual_seed(0)
    model = MODELS[kind](dtype=torch.float64)
    theirs = io.to_tensorly(model)
    np.testing.assert_allclose(cells(model), theirs.to_tensor(), atol=1e-12)
    indices = torch.tensor(np.argwhere(np.ones(SHAPE))).view(*SHAPE, 3)
    torch.testing.assert_close(model(indices), model.to_dense())
    assert io.from_tensorly(theirs).predict(indices).equal(model.predict(indices))
    with pytest.raises(IndexError, match="mode 1"):
        model([[0, 14, 0]])


@each_model
def test_a_complete_array_is_fitted_as_well_as_by_tensorly(kind):
    _, x = problem(kind, missing=0)
    model = MODELS[kind]()
    result = fit(model, x)
    theirs = tucker(x, (2, 3, 2)) if kind == "tucker" else parafac2(x, 2, n_iter_max=100, init="svd")
    assert result.converged and error(model, x) < 1.0001 * error(io.from_tensorly(theirs), x)
    assert result.value == pytest.approx(error(model, x) ** 2 / 2, rel=1e-4)
    if kind == "parafac2":
        assert factor_match_score(io.from_tensorly(theirs), model) > 0.98


@each_model
@pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")
def test_with_weights_and_a_ridge_the_sweeps_end_where_the_gradient_vanishes(kind):
    _, x = problem(kind)
    weights = torch.tensor(np.random.default_rng(0).uniform(1, 3, SHAPE))
    model, data = MODELS[kind](dtype=torch.float64), Observations.from_dense(x, weights=weights)
    result = fit(model, data, ridge=0.1, tol=1e-12, max_iter=200)
    misfit = (data.weights * (model(data.indices) - data.values) ** 2).sum()
    objective = (misfit + 0.1 * model.to_dense().square().sum()) / 2
    assert result.value == pytest.approx(objective.item() / len(data))
    free = [*model.factors, *([model.core] if kind == "tucker" else [])]
    assert max(slope.abs().max() for slope in torch.autograd.grad(objective, free)) < 1e-2


@pytest.mark.parametrize(("shape", "known"), [((30, 25, 20), 0.08), ((9, 8, 7, 6), 0.15), ((30, 20), 0.6)])
def test_tucker_is_found_from_few_entries(shape, known):
    for seed in range(2):
        random, ranks = np.random.default_rng(seed), (3, 3, 2, 2)[: len(shape)]
        truth, model = planted_tucker(random, shape, ranks), Tucker(shape, ranks)
        fit(model, np.where(random.random(shape) < known, truth + random.normal(0, 0.05, shape), np.nan))
        assert error(model, truth) < 0.06


def test_tucker_takes_its_canonical_form_and_only_the_fibers_with_entries(monkeypatch):
    _, x = problem("tucker")
    model, other = MODELS["tucker"](), MODELS["tucker"]()
    fit(model, x)
    for mode, factor in enumerate(model.factors):
        torch.testing.assert_close(factor.T @ factor, torch.eye(factor.shape[1]))
        slices = model.core.movedim(mode, 0).flatten(1)
        torch.testing.assert_close(slices.norm(dim=1), torch.linalg.svdvals(slices), rtol=1e-4, atol=0)
    monkeypatch.setattr("torchcp._factors.decompositions.unfolding._FIBERS_PER_ENTRY", 0)
    fit(other, 1e6 * x)
    assert error(other, 1e6 * cells(model)) < 1e3


def test_tucker_goes_on_by_autograd_under_another_loss():
    truth, x = problem("tucker")
    x[np.random.default_rng(1).random(SHAPE) < 0.03] += 5
    model = MODELS["tucker"]()
    assert fit(model, x, loss=HuberLoss(0.05), ridge=0).solver == "lbfgs" and error(model, truth) < 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("rank", "least_weight", "shared", "missing"),
    [(3, 0.5, 0, 0.4), (3, 0.5, 3, 0.3), (4, -2, 0, 0), (3, -2, 3, 0.2)],
)
def test_parafac2_reaches_the_noise_with_gaps_like_channels_and_both_signs(
    rank, least_weight, shared, missing, seed
):
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(rank, rank)) + 2 * np.eye(rank)
    courses = np.linalg.qr(random.normal(size=(20, 30, rank)))[0] @ mixing
    channels = random.normal(size=(rank, 16)) + shared * random.normal(size=16)
    x = courses * random.uniform(least_weight, 2, (20, 1, rank)) @ channels
    x = np.where(random.random(x.shape) < missing, np.nan, x / x.std() + random.normal(0, 0.01, x.shape))
    fit(model := PARAFAC2(x.shape, rank), x)
    assert np.sqrt(np.nanmean((cells(model) - x) ** 2)) < 0.01


def test_parafac2_takes_a_rank_above_its_channels():
    x = np.random.default_rng(0).normal(size=(6, 10, 2))
    with pytest.warns(DataWarning, match="too few entries"):
        fit(model := PARAFAC2(x.shape, 3), x, max_iter=200, tol=1e-2)
    assert error(model, x) < 0.2


def test_short_trials_end_in_zeros_and_keep_the_constraint():
    truth, x = problem("parafac2")
    model = MODELS["parafac2"]()
    fit(model, x)
    assert error(model, truth) < 0.03 and not cells(model)[np.isnan(truth)].any()
    grams = model.courses().mT @ model.courses()
    torch.testing.assert_close(grams, grams[:1].expand_as(grams))
    assert [len(each) for each in io.to_tensorly(model).projections] == list(
        (~np.isnan(truth[..., 0])).sum(1)
    )

    x[0, 3] = np.nan
    with pytest.warns(DataWarning, match="1 steps within trials"):
        fit(model, 1e-6 * x)
    assert error(model, 1e-6 * np.where(np.isnan(x), np.nan, truth)) < 0.03e-6
    torch.testing.assert_close(model.projections[0].T @ model.projections[0], torch.eye(2))


@each_model
@pytest.mark.filterwarnings("ignore:the fit did not converge", "ignore:Checkpoint directory")
def test_labels_files_and_lightning(kind, tmp_path):
    x = xarray.DataArray(
        problem(kind)[1], dims=["trial", "step", "probe"], coords={"probe": list("abcdefgh")}
    )
    model = MODELS[kind]()
    fit(model, x)
    torchcp.save(model, tmp_path / "model")
    loaded = torchcp.load(tmp_path / "model")
    assert loaded.to_dense().equal(model.to_dense()) and loaded.labels == model.labels
    query = pd.DataFrame({"probe": ["c"], "trial": [1], "step": [4]})
    assert io.predict_frame(loaded, query)["prediction"][0] == pytest.approx(cells(model)[1, 4, 2], rel=1e-4)
    frames = io.factor_frames(loaded)
    assert frames["probe"].index[2] == "c" and len(frames["step"]) == (14 if kind == "tucker" else 140)

    before = copy.deepcopy(model)
    with pytest.warns(DataWarning, match="matched by label"):
        fit(model, x.isel(probe=slice(None, None, -1)), init="keep")
    assert error(model, cells(before)) < 1e-2

    def trained(steps, checkpoint=None):
        module = CompletionModule(MODELS[kind](), init="random", ridge=0.001)
        trainer = pl.Trainer(
            accelerator="cpu",
            max_steps=steps,
            logger=False,
            default_root_dir=tmp_path,
            enable_progress_bar=False,
        )
        trainer.fit(module, CompletionDataModule(x), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return module.model

    fit(model, x, init="random", ridge=0.001, max_iter=6)
    trained(3)
    assert trained(6, tmp_path / "last.ckpt").to_dense().equal(model.to_dense())
    assert CompletionModule.load_from_checkpoint(tmp_path / "last.ckpt").model.labels == model.labels


@each_model
def test_empty_slices_further_starts_and_data_of_zeros(kind):
    _, x = problem(kind)
    x[:, :, 0] = np.nan
    model = MODELS[kind]()
    with pytest.warns(DataWarning, match="mode 2 has empty slices"):
        result = fit(model, x[:], starts=2, validation=x, tol=1e-4)
    np.testing.assert_allclose(cells(model)[..., 0], cells(model)[..., 1:].mean(2), atol=1e-4)
    assert len(result.start_values) == 2 and len(result.validation_history) == result.iterations
    assert fit(model, np.zeros(SHAPE)).converged and abs(cells(model)).max() < 1e-6


ARRAY = problem("tucker")[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tucker(SHAPE, (2, 2)), "each of the 3 modes"),
        (lambda: Tucker(SHAPE, 2), r"such as \(2, 2, 2\)"),
        (lambda: Tucker(SHAPE, (2, 2, 9)), "exceed"),
        (lambda: Tucker((10**4,) * 4, (10**4,) * 4), "memory"),
        (lambda: PARAFAC2((5, 4), 2), "three modes"),
        (lambda: PARAFAC2((5, 4, 3, 2), 2), "three modes"),
        (lambda: PARAFAC2(SHAPE, 15), "number of steps"),
        (lambda: fit(MODELS["tucker"](), ARRAY[1:]), "shape"),
        (lambda: fit(MODELS["tucker"](), ARRAY, smooth=[0]), "smooth does not apply"),
        (lambda: fit(MODELS["parafac2"](), ARRAY, loss=HuberLoss()), "least squares"),
        (lambda: fit(MODELS["parafac2"](), ARRAY * np.r_[np.nan, [1] * 9][:, None, None]), "trial 0 has 0"),
        (lambda: factor_match_score(MODELS["tucker"](), MODELS["tucker"]()), "paired"),
        (lambda: torchcp.diagnostics.stability(MODELS["tucker"](), ARRAY), "plain CP"),
        (lambda: io.from_tensorly((np.ones((2, 2)), [np.ones((3, 2)), np.ones((3, 1))])), "shapes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
