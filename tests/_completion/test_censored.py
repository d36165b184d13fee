from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchcp
from torchcp import Observations, complete, fit_completion
from torchcp._completion.truncated import TruncatedNormal
from torchcp._tables.unpack import unpack
from torchcp.cli import main

RANDOM = np.random.default_rng(3)
X = RANDOM.normal(size=(60, 2)) @ RANDOM.normal(size=(2, 15)) + 0.3 * RANDOM.normal(size=(60, 15))


@pytest.mark.parametrize(
    ("low", "high"),
    [(-np.inf, 0.5), (2, np.inf), (-1, 4), (30, 31), (-np.inf, -50), (0.9, 1.0), (200, np.inf)],
)
def test_the_truncated_normal_agrees_with_scipy(low, high):
    ours = TruncatedNormal(*torch.tensor([1, 2, low, high], dtype=torch.float64))
    theirs, slack = scipy.stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2), 0.15 if low == 200 else 1e-6
    assert ours.mean.item() == pytest.approx(theirs.mean(), abs=slack)
    assert ours.quantile(torch.tensor(0.9, dtype=torch.float64)).item() == pytest.approx(
        theirs.ppf(0.9), abs=slack
    )


def test_fills_intervals_and_draws_lie_beyond_both_limits(tmp_path):
    low, high = np.quantile(X, [0.2, 0.9], axis=0)
    hidden = (low > X) | (high < X)
    completion = fit_completion(Observations.from_dense(X, ~hidden), censored=(low, high))
    cells, truth = np.argwhere(hidden), X[hidden]
    fills, (start, end) = completion.predict(cells), completion.interval(cells)
    values = torch.cat([torch.stack([fills, start, end]), completion.sample(cells, 5)]).numpy()
    assert ((values <= low[cells[:, 1]]) | (values >= high[cells[:, 1]])).all()
    assert np.median(abs(fills.numpy() - truth)) < 0.25
    assert 0.8 < np.mean((start.numpy() <= truth) & (truth <= end.numpy())) < 0.97
    assert not hidden[tuple(completion.held_out.indices.T)].any()
    torchcp.save(completion.average, tmp_path / "model")
    assert torchcp.load(tmp_path / "model").predict(cells).equal(fills)


@pytest.mark.exhaustive
def test_limits_by_column_leave_the_other_gaps_ordinary(tmp_path, monkeypatch):
    truth = pd.DataFrame(X[:, :5] + 10, columns=list("abcde"))
    gappy = truth.assign(a=truth["a"].mask(truth["a"] < 9.7), b=truth["b"].mask(truth.index % 5 == 0))
    monkeypatch.chdir(tmp_path)
    gappy.to_csv("in.csv", index=False)
    assert main(["complete", "in.csv", "-o", "out.csv", "--censored", "a=9.7,", "--bounds", "0,"]) == 0
    filled = pd.read_csv(Path("out.csv"))
    assert filled["a"][gappy["a"].isna()].max() <= 9.7
    assert filled["b"][gappy["b"].isna()].max() > 10
    assert abs(filled - truth).to_numpy()[gappy.isna()].mean() < 0.5


def test_only_the_empty_values_of_a_long_table_are_censored():
    rows = pd.Series(X[:20, :6].ravel(), pd.MultiIndex.from_product([range(20), range(6)])).reset_index()[::2]
    cells = unpack(rows.mask(rows < -0.5).set_axis(["a", "b", "value"], axis=1)).cells()
    assert len(cells) == (rows[0] < -0.5).sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": 0.5}, "must be a pair"),
        ({"censored": (1, 0)}, "low at most high"),
        ({"censored": ({"z": 1}, None)}, "no mode or list of columns"),
        ({"censored": (-9, None), "bounds": (-8, None)}, "no room beyond"),
    ],
)
def test_faulty_limits_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete(np.where(X < -2, np.nan, X), **options)
