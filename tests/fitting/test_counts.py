"""The two links of `PoissonLoss`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import torch

import torchcp
from torchcp import CP, CoupledCP, DataWarning, Labels, Objective, Observations, fit, fold_in
from torchcp.io import predict_frame
from torchcp.losses import PoissonLoss

RANDOM = np.random.default_rng(0)
RATES = np.outer(RANDOM.gamma(2, 0.4, 40), RANDOM.gamma(2, 0.4, 30))
COUNTS = RANDOM.poisson(RATES).astype(float)
DATA = Observations.from_dense(COUNTS, labels=Labels([None, None], ["site", "day"]))
TABLES = {"main": DATA, "other": Observations.from_dense(COUNTS, labels=Labels([None] * 2, ["site", "x"]))}
QUERIES = pd.DataFrame(DATA.indices.numpy(), columns=["site", "day"])
INDEPENDENCE = np.outer(COUNTS.sum(1), COUNTS.sum(0)) / COUNTS.sum()  # the likeliest rates of rank 1


def test_the_identity_link_gives_half_the_deviance():
    rates, counts = torch.tensor([0.01, 0.0, 2.5, 40.0]).double(), torch.tensor([3.0, 0, 0, 37]).double()
    expected = scipy.stats.poisson.logpmf(counts, counts) - scipy.stats.poisson.logpmf(counts, rates)
    np.testing.assert_allclose(PoissonLoss("none", link="identity")(rates, counts), expected)


@pytest.mark.parametrize("count", [0.0, 2.0])
def test_rates_at_or_below_zero_are_pushed_up(count):
    rates = torch.tensor([-1.0, -0.1, 0.0], requires_grad=True)
    costs = PoissonLoss("none", link="identity")(rates, torch.full((3,), count))
    (slopes,) = torch.autograd.grad(costs.sum(), rates)
    assert costs.isfinite().all() and (costs.diff() < 0).all() and (slopes[:2] < 0).all()
    assert slopes[2] == 1 if count == 0 else slopes[2] < 0


def test_a_nonnegative_model_gives_rates_wherever_it_goes(tmp_path):
    loss, model = PoissonLoss(), CP(DATA.shape, 1, nonnegative=True)
    result = fit(model, DATA, loss=loss, ridge=1e-6)
    assert (loss.link, result.loss.link) == (None, "identity")
    assert Objective(model, DATA, loss, **result.settings)().item() == pytest.approx(result.value)
    torchcp.save(model, tmp_path / "model")
    model = torchcp.load(tmp_path / "model")
    np.testing.assert_allclose(predict_frame(model, QUERIES)["prediction"], INDEPENDENCE.ravel(), atol=0.01)
    again = Observations([[40, day] for day in range(30)], COUNTS[3], (41, 30))
    np.testing.assert_allclose(fold_in(model, again).to_dense()[40].detach(), INDEPENDENCE[3], atol=0.01)


@pytest.mark.parametrize(
    ("options", "link"),
    [
        ({}, "log"),
        ({"nonnegative": [0]}, "log"),
        ({"nonnegative": True, "bias": True}, "log"),
        ({"nonnegative": ["site", "day"]}, "identity"),
    ],
)
def test_the_model_decides_an_open_link(options, link):
    assert Objective(CP(DATA.shape, 1, **options), DATA, PoissonLoss()).loss.link == link


def test_each_coupled_table_has_its_own_link():
    model = CoupledCP.for_data(TABLES, 1, nonnegative=["site", "day"])
    loss = fit(model, TABLES, loss=PoissonLoss(), tol=1e-5).loss
    assert (loss["main"].link, loss["other"].link) == ("identity", "log")
    assert model["main"].to_dense().mean().item() == pytest.approx(COUNTS.mean(), rel=0.1)


def test_rates_that_cannot_fall_below_one_give_a_warning_and_the_link_is_kept():
    model = CP(DATA.shape, 1, nonnegative=True)
    for options in ({"loss": PoissonLoss(link="log")}, {"loss": PoissonLoss(), "init": "keep"}):
        with pytest.warns(DataWarning) as caught:
            assert fit(model, DATA, ridge=0.1, **options).loss.link == "log"
        assert "no rate is below 1" in str(caught[0].message)


def test_an_unknown_link_is_refused():
    with pytest.raises(ValueError, match="link"):
        PoissonLoss(link="logit")


def test_format_version_7_still_loads():
    """The files are of `DATA` and of `TABLES`. They must never be written anew."""
    saved = Path(__file__).parents[1] / "io" / "saved"
    single, coupled = (torchcp.load(saved / f"{name}-v7.safetensors") for name in ("rates", "coupled"))
    for model in (single, coupled["main"]):
        assert predict_frame(model, QUERIES)["prediction"].mean() == pytest.approx(COUNTS.mean(), rel=0.1)
