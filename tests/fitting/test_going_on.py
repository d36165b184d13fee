"""A fitted model that is fitted again keeps the meaning of its rows and of its output."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcp
from torchcp import CP, CoupledCP, DataWarning, Labels, Objective, Observations, fit
from torchcp.io import factor_frames, predict_frame
from torchcp.losses import BernoulliLoss, HuberLoss, ImplicitLoss, PoissonLoss

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    RANDOM.uniform(0.5, 2, (6, 2)) @ RANDOM.uniform(0.5, 2, (2, 6)) ** 2, list("abcdef"), list("uvwxyz")
)
MIXED = TABLE.iloc[[3, 0, 5, 1, 2, 4], [1, 2, 0, 5, 4, 3]]


def observed(table, names=("user", "item")):
    return Observations.from_dense(table.to_numpy(), labels=Labels([table.index, table.columns], names))


def fitted(**options):
    fit(model := CP(TABLE.shape, 2, **options), observed(TABLE), ridge=1e-3, tol=1e-3)
    return model


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.users, self.items = nn.Embedding(6, 2), nn.Embedding(6, 2)

    def forward(self, indices):
        return (self.users(indices[:, 0]) * self.items(indices[:, 1])).sum(1)


@pytest.mark.parametrize("bias", [False, True])
def test_kept_rows_follow_their_labels(bias):
    before = factor_frames(model := fitted(bias=bias))
    fit(model, data := observed(MIXED), init="keep", ridge=1e-3, max_iter=0)
    assert model.labels == data.labels
    for name, frame in factor_frames(model).items():
        pd.testing.assert_frame_equal(frame.sort_index(), before[name])


@pytest.mark.parametrize("init", ["auto", "random", "keep"])
def test_frozen_rows_follow_their_labels_from_any_start(init):
    before = factor_frames(model := fitted())["user"]
    model.factors[0].requires_grad_(False)
    fit(model, data := observed(MIXED), init=init, ridge=1e-3)
    pd.testing.assert_frame_equal(factor_frames(model)["user"].sort_index(), before)
    np.testing.assert_allclose(model(data.indices).detach(), data.values, atol=0.1)


def test_a_new_label_starts_from_the_mean_row_unless_that_is_frozen():
    model, data = fitted(), observed(MIXED.rename(index={"a": "g"}))
    before, frozen = factor_frames(model)["user"], copy.deepcopy(model)
    fit(model, data, init="keep", ridge=1e-3, max_iter=0)
    np.testing.assert_allclose(factor_frames(model)["user"].loc["g"], before.mean(), rtol=1e-4)
    frozen.factors[0].requires_grad_(False)
    with pytest.raises(ValueError, match="frozen factor lacks"):
        fit(frozen, data, init="keep")


def test_an_error_leaves_rows_and_labels_in_their_order():
    before = copy.deepcopy(factor_frames(model := fitted()))
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(model, observed(MIXED), loss=BernoulliLoss(), init="keep")
    pd.testing.assert_frame_equal(factor_frames(model)["item"], before["item"])


def test_indices_that_would_be_mixed_up_are_refused():
    with pytest.raises(ValueError, match="another order"):
        fit(fitted(), observed(TABLE.T, ("item", "user")), init="keep")
    with pytest.raises(ValueError, match=r"labels=model\.labels"):
        fit(fitted(), observed(TABLE[1:]), init="keep")
    with pytest.raises(ValueError, match="other labels"):
        Objective(fitted(), observed(MIXED))


def test_any_module_gets_the_data_in_its_own_indices():
    fit(model := Embedded(), data := observed(TABLE), ridge=1e-3)
    with pytest.warns(DataWarning, match="matched by label"):
        fit(model, observed(MIXED[:5]), init="keep", ridge=1e-3, tol=1e-3)
    np.testing.assert_allclose(model(data.indices).detach(), data.values, atol=0.1)
    with pytest.raises(ValueError, match="labels that the model lacks"):
        fit(model, observed(MIXED.rename(index={"a": "g"})), init="keep")


def test_validation_is_matched_by_label():
    result = fit(CP(TABLE.shape, 2), observed(TABLE), ridge=1e-3, tol=1e-3, validation=observed(MIXED[:4]))
    assert result.validation_history[-1] < 1e-3


@pytest.mark.parametrize("loss", [PoissonLoss(link="log"), HuberLoss(0.3), ImplicitLoss(0.1)])
def test_the_loss_is_kept_also_by_a_file(loss, tmp_path):
    first = fit(model := CP(TABLE.shape, 2), data := observed(TABLE), loss=loss, ridge=0.1)
    torchcp.save(model, tmp_path / "model")
    later = fit(torchcp.load(tmp_path / "model"), data, init="keep", ridge=0.1)
    assert repr(later.loss) == repr(loss) and later.value == pytest.approx(first.value, rel=1e-3)
    assert type(fit(model, data, ridge=0.1).loss) is type(model.default_loss())


def test_the_loss_is_kept_by_models_without_fit_settings(tmp_path):
    data = observed(TABLE)
    fit(network := Embedded(), data, loss=PoissonLoss())
    assert fit(pickle.loads(pickle.dumps(network)), data, init="keep", ridge=0.1).loss.link == "log"

    fit(sampled := CP(TABLE.shape, 2), data, loss=HuberLoss(0.3), solver="gibbs", max_iter=10)
    torchcp.save(sampled, tmp_path / "sampled")
    assert fit(torchcp.load(tmp_path / "sampled"), data, init="keep", ridge=0.1).loss.delta == 0.3

    tables = {"main": data, "about": observed(TABLE.iloc[:, :3], ("user", "trait"))}
    fit(coupled := CoupledCP.for_data(tables, 1), tables, loss={"main": PoissonLoss()}, ridge=0.1, tol=1e-4)
    torchcp.save(coupled, tmp_path / "coupled")
    coupled = torchcp.load(tmp_path / "coupled")
    assert fit(coupled, tables, init="keep", ridge=0.1, tol=1e-4).loss["main"].link == "log"
    queries = TABLE.stack().rename_axis(["user", "item"]).reset_index()[["user", "item"]]
    rates = coupled["main"](data.indices).detach().exp()
    np.testing.assert_allclose(predict_frame(coupled["main"], queries)["prediction"], rates, rtol=1e-5)


def test_a_loss_of_the_users_must_be_passed_again():
    fit(model := CP(TABLE.shape, 2), data := observed(TABLE), loss=nn.MSELoss(), ridge=0.1, tol=1e-4)
    with pytest.raises(ValueError, match="pass it again as loss="):
        fit(model, data, init="keep")
    fit(model, data, loss=nn.MSELoss(), init="keep", ridge=0.1, tol=1e-4)
