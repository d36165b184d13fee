"""Completion of made-up data with the traits of real data: units, order, outages, bounds."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from torchcp import DataWarning, Observations, complete, fit_completion
from torchcp._completion.members import fields, sampled
from torchcp._completion.validation.stacking import guarded
from torchcp.metrics import rmse

SAVED = Path(__file__).parents[1] / "io" / "saved"


def sensors(steps=400, count=6):
    """A shared rhythm, each sensor's own drift, and a little noise."""
    random = np.random.default_rng(0)
    rhythm = 3 * np.sin(np.arange(steps)[:, None] / 3) * random.uniform(0.5, 1, count)
    return (
        20
        + rhythm
        + 0.2 * random.normal(size=(steps, count)).cumsum(0)
        + random.normal(0, 0.05, rhythm.shape)
    )


@functools.cache
def completed(kind):
    x, random = sensors(), np.random.default_rng(1)
    hidden = {
        "entries": random.random(x.shape) < 0.3,
        "runs": np.repeat(random.random((40, 6)) < 0.2, 10, 0),
        "slices": np.repeat(random.random((400, 1)) < 0.15, 6, 1),
    }[kind]
    return x, hidden, fit_completion(Observations.from_dense(x, ~hidden))


def coverage(completion, cells, truth):
    low, high = (side.numpy() for side in completion.interval(cells))
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("kind", ["entries", "runs", "slices"])
def test_series_are_filled_better_than_by_straight_lines_and_the_error_is_honest(kind):
    x, hidden, completion = completed(kind)
    lines = pd.DataFrame(x).mask(hidden).interpolate(limit_direction="both").to_numpy()
    error = rmse(x[hidden], completion.predict(np.argwhere(hidden)))
    assert error < (1.02 if kind == "slices" else 0.95) * rmse(x[hidden], lines[hidden])
    assert 1 / 1.5 < completion.error / error < 1.5
    assert completion.error <= min(completion.baselines.values())
    assert completion.baselines["interpolation"] == pytest.approx(rmse(x[hidden], lines[hidden]), rel=0.4)
    assert 0.82 < coverage(completion, np.argwhere(hidden), x[hidden]).mean() < 0.97


def test_intervals_widen_and_draws_move_together_within_a_run():
    _, hidden, completion = completed("runs")
    block, sensor = np.argwhere(hidden[10:-10:10] & ~hidden[:-20:10] & ~hidden[20::10])[0]
    cells = [[10 * block + step, sensor] for step in [*range(10, 20), 15]]
    low, high = completion.interval(cells)
    assert (high - low)[4] > 1.2 * (high - low)[0]
    draws = completion.sample(cells, draws=150)
    assert draws.shape == (150, 11) and draws[:, 5].equal(draws[:, 10])
    assert np.corrcoef(draws[:, 4], draws[:, 5])[0, 1] > 0.5
    assert ((low <= draws) & (draws <= high)).float().mean() == pytest.approx(0.9, abs=0.06)
    assert completion.sample(cells, 2).equal(completion.sample(cells, 2))
    assert not completion.sample(cells, 2).equal(completion.sample(cells, 2, seed=1))


def test_columns_in_their_own_units_are_filled_and_covered_alike():
    random = np.random.default_rng(0)
    loadings = random.normal(size=(2, 9))
    standard = random.normal(size=(250, 2)) @ loadings + 0.3 * random.normal(size=(250, 9))
    x = np.column_stack([(standard + 8) * 10.0 ** random.integers(-4, 5, 9), np.full(250, 7.0)])
    hidden = random.random(x.shape) < 0.2
    completion, cells = fit_completion(Observations.from_dense(x, ~hidden)), np.argwhere(hidden)
    filled, covered = completion.predict(cells).numpy(), coverage(completion, cells, x[hidden])
    for column in range(9):
        own = cells[:, 1] == column
        assert rmse(x[hidden][own], filled[own]) < 0.8 * x[:, column].std() / standard[:, column].std()
        assert covered[own].mean() > 0.7
    np.testing.assert_allclose(filled[cells[:, 1] == 9], 7)


def test_skewed_amounts_are_related_through_their_logarithms(monkeypatch):
    random = np.random.default_rng(0)
    size = random.normal(size=(300, 1))
    x = np.exp(size * np.linspace(0.3, 1, 6) + 0.03 * random.normal(size=(300, 6))) * 30.0 ** np.arange(6)
    hidden = random.random(x.shape) < 0.15
    filled = complete(np.where(hidden, np.nan, x))
    monkeypatch.setattr(fields.LogField, "suits", lambda *_: False)
    linear = complete(np.where(hidden, np.nan, x))
    assert np.linalg.norm((filled - x) / x.std(0)) < 0.8 * np.linalg.norm((linear - x) / x.std(0))


def test_a_slice_that_nothing_informs_is_named_and_gets_wide_intervals():
    x = sensors()
    x[np.random.default_rng(0).random(x.shape) < 0.1] = x[:, 2] = np.nan
    with pytest.warns(DataWarning, match="mode 1 has empty slices.* index 2"):
        completion = fit_completion(Observations.from_dense(x))
    low, high = completion.interval([[50, 2], np.argwhere(np.isnan(x[:, :2]))[5].tolist()])
    assert (high - low)[0] > 3 * np.nanstd(x) > 5 * (high - low)[1]


def planted(shape):
    """Rank 2, then the same with noise and with a fifth of its cells missing."""
    problem = torchcp.synthetic.random_problem(shape, 2, missing=0.2)
    return torchcp.functional.to_dense(problem.factors).numpy(), problem.data.to_dense().numpy()


@pytest.mark.parametrize(
    ("shape", "mode", "units"),
    [((200, 10), 1, 10.0 ** np.arange(10)), ((200, 10), 1, 1), ((12, 15, 10), 0, 1)],
)
def test_an_empty_slice_leaves_the_other_fills_as_good_as_they_were(shape, mode, units):
    truth, x = planted(shape)
    alone = complete(x * units, effort="quick") / units
    with pytest.warns(DataWarning, match="empty slices"):
        beside = complete(np.insert(x * units, 3, np.nan, mode), effort="quick")
    beside, gaps = np.delete(beside, 3, mode) / units, np.isnan(x)
    assert rmse(truth[gaps], beside[gaps]) < 1.25 * rmse(truth[gaps], alone[gaps])


def test_empty_rows_decide_the_error_where_they_are_most_of_the_gaps():
    truth, x = planted((200, 10))
    x[::3] = np.nan
    with pytest.warns(DataWarning, match="empty slices"):
        completion = fit_completion(Observations.from_dense(x), effort="quick")
    assert completion.error == pytest.approx(truth.std(), rel=0.4)


@pytest.mark.parametrize("known", [1, 2, 3])
def test_a_column_with_a_few_values_is_filled_in_its_own_unit(known):
    (truth, x), units = planted((200, 10)), 10.0 ** np.arange(-4, 6)
    x[:, 0], cells = np.nan, np.array([[row, 0] for row in range(known, 200)])
    x[:known, 0] = truth[:known, 0]
    completion = fit_completion(Observations.from_dense(x * units), effort="quick")
    assert rmse(truth[known:, 0], completion.predict(cells).numpy() / units[0]) < 3 * truth[:, 0].std()
    assert coverage(completion, cells, truth[known:, 0] * units[0]).mean() > 0.9


def test_one_wild_value_does_not_carry_the_fills_of_its_row_away():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 1)) + random.normal(size=(300, 6))
    x[random.random(x.shape) < 0.2] = x[0] = np.nan
    x[0, 0] = 1000
    deviations = (complete(x, effort="quick") - np.nanmean(x, 0)) / np.nanstd(x, 0)
    assert abs(deviations[0, 1:]).max() < 5


@pytest.mark.parametrize("bias", [True, "auto"])
def test_nonnegative_fills_are_never_negative(bias):
    random = np.random.default_rng(0)
    counts = random.poisson(random.gamma(0.4, 2, (25, 2)) @ random.gamma(0.4, 2, (2, 15))).astype(float)
    counts[:, 3] = 0
    hidden = random.random(counts.shape) < 0.4
    filled = complete(np.where(hidden, np.nan, counts), nonnegative=True, bias=bias)
    assert filled.min() >= 0 and rmse(counts[hidden], filled[hidden]) < counts.std()


def test_bounds_hold_for_fills_intervals_and_draws_after_rounding():
    high = np.linspace(21.1, 21.6, 6)
    x = sensors(100).clip(19.1, high).astype(np.float32)
    hidden = np.random.default_rng(0).random(x.shape) < 0.3
    completion = fit_completion(Observations.from_dense(x, ~hidden), bounds=(19.1, high), device="cpu")
    cells = np.argwhere(hidden)
    values = torch.stack(
        [completion.predict(cells), *completion.interval(cells), *completion.sample(cells, 3)]
    )
    assert values.dtype == torch.float32 and (values.double() >= 19.1).all()
    assert (values.double().numpy() <= high[cells[:, 1]]).all() and values.min() < 19.1001


def test_known_values_beyond_the_bounds_stay_and_are_reported():
    with pytest.warns(DataWarning, match="1 of 3 values lie outside"):
        assert complete(np.array([[1.0, 2], [6, np.nan]]), 1, bounds=(None, 5))[1].tolist() == [6, 5]


@pytest.mark.parametrize("seed", range(20))
def test_the_guard_never_leaves_a_baseline_ahead(seed):
    random = torch.Generator().manual_seed(seed)
    slices = torch.randint(4, (60,), generator=random)
    errors = torch.randn(60, 3, generator=random).double() * torch.rand(4, 3, generator=random)[slices] ** 3
    weights = guarded(torch.tensor([1.0, 0, 0]).double().repeat(4, 1), errors, slices, models=1)
    assert (errors * weights[slices]).sum(1).square().sum() <= errors[:, 1:].square().sum(0).min() * (
        1 + 1e-9
    )


def test_without_room_for_a_field_interpolation_steps_in_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(sampled, "affordable", lambda *_: False)
    x = np.random.default_rng(0).normal(size=(200, 5)).cumsum(0)
    hidden = np.random.default_rng(1).random(x.shape) < 0.3
    lines = pd.DataFrame(x).mask(hidden).interpolate(limit_direction="both").to_numpy()
    completion, cells = fit_completion(Observations.from_dense(x, ~hidden), rank=1), np.argwhere(hidden)
    assert rmse(x[hidden], completion.predict(cells)) < 1.02 * rmse(x[hidden], lines[hidden])
    torchcp.save(completion.average, tmp_path / "m")
    assert torchcp.load(tmp_path / "m").predict(cells).equal(completion.predict(cells))


def test_a_saved_completion_predicts_the_same_bits_until_it_is_trained_further(tmp_path):
    _, hidden, completion = completed("entries")
    torchcp.save(completion.average, tmp_path / "m")
    model, cells = torchcp.load(tmp_path / "m"), np.argwhere(hidden)
    assert model.predict(cells).equal(completion.predict(cells)) and not model.predict(cells).equal(
        model(cells)
    )
    model.factors[0].detach().mul_(1.01)
    assert model.predict(cells).equal(model(cells))


def test_format_version_2_still_loads():
    """The file holds every part that a completion can have, and must never be written again."""
    model = torchcp.load(SAVED / "completion-v2.safetensors")
    cp, table, mean, line, factors = 2.0, 10 + 2 * np.arange(6.0), 7.0, np.array([1.0, 2, 3, 7, 7, 7]), 4.0
    expected = np.append((0.2 * (cp + table + mean + line + factors))[:3], np.minimum(table[3:], 19))
    np.testing.assert_allclose(model.predict(np.argwhere(np.ones((2, 3)))), expected, rtol=1e-6)
