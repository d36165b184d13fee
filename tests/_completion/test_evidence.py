"""What known values suggest is kept only if it is borne out: kinds, relations, cycles and wild values."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from torchcp import Imputer, Observations, complete, fit_completion
from torchcp._completion.kinds.finding import find_kinds
from torchcp._completion.series import Series
from torchcp._completion.wild import find_wild


def filled(truth, hidden, **options):
    return np.asarray(complete(pd.DataFrame(truth).mask(hidden), effort="quick", **options))


def imputed(truth, hidden):
    return Imputer(effort="quick").fit_transform(np.where(hidden, np.nan, truth))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def days_of_parts_and_their_total(seed):
    """Smooth series of low rank, whose total is rounded; and which days and single entries are lost."""
    random = np.random.default_rng(seed)
    parts = 100 + random.normal(0, 4, (3, 60, 4)) @ np.sin(np.arange(1, 5)[:, None] * np.linspace(0, 2, 24))
    truth = np.concatenate([parts, parts.sum(0, keepdims=True).round()])
    days = random.random((4, 60, 1)) < 0.1
    return truth, days, (random.random(truth.shape) < 0.1) & ~days


def hourly(values):
    return pd.DataFrame(values, pd.date_range("2025-01-06", periods=len(values), freq="h"))


def as_series(values):
    data = Observations.from_dense(values.reshape(len(values), -1))
    return data, Series.along(0, data.shape, data.values.device)


def totals(random, spread, days=20, hours=24):
    use = random.lognormal(0, spread, (days, 1)) * random.uniform(0.9, 1.1, (days, hours))
    return (352 * use.cumsum(1) / use.sum(1).max()).ravel()


SERIES = {
    "wandering wind": (True, lambda random: random.normal(0, 25, 600).cumsum() % 360),
    "phase": (True, lambda random: (random.normal(0, 0.5, 600).cumsum() + np.pi) % (2 * np.pi) - np.pi),
    "daily total": (False, lambda random: totals(random, 0.08)),
    "steady daily total": (False, lambda random: totals(random, 0.002)),
    "tank that is refilled": (False, lambda random: 355 - totals(random, 0.05)),
    "weekday": (False, lambda random: np.arange(200.0) % 7),
}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_series_that_spans_a_turn_is_an_angle_only_if_it_goes_round(name, seed):
    random, (is_angle, make) = np.random.default_rng(seed), SERIES[name]
    values = make(random)
    data, series = as_series(np.where(random.random(len(values)) < 0.1, np.nan, values))
    kinds = find_kinds(data, None, 1, series, own=True, search=True).named(data)
    assert (kinds.get(0) == "angle") == is_angle


@pytest.mark.parametrize("named", [False, True])
def test_only_a_named_kind_has_its_own_measure_of_error(named):
    random = np.random.default_rng(0)
    table = hourly(random.normal(0, 70, 300) % 360).set_axis(["wind_direction"], axis=1)
    table["on"] = 10.0 * (random.random(300) < 0.4)
    kinds = {"wind_direction": "angle", "on": "binary"}
    completion = fit_completion(table, kinds=kinds if named else None, effort="quick")
    errors = (completion.held_out_predictions - completion.held_out.values).numpy()
    wind = errors[completion.held_out.indices[:, 1] == 0]
    assert completion.kinds == kinds
    assert completion.column_errors["wind_direction"] == pytest.approx(
        rms((wind + 180) % 360 - 180 if named else wind)
    )
    assert (completion.column_errors["on"] <= 1) == named


def winter():
    random = np.random.default_rng(0)
    weather = 6 + 12 * np.cos(np.linspace(0, 2 * np.pi, 200)) + random.normal(0, 1.5, 200)
    return weather[:, None] * [1, 0.5, 3] + [0, -1, 2] + random.normal(0, 0.3, (200, 3))


@pytest.mark.parametrize("fill", [filled, imputed])
@pytest.mark.parametrize("offset", [0, 50])
def test_other_columns_refute_a_floor(fill, offset):
    truth = winter() + offset * np.array([0, 1, 1])
    hidden = (truth < 0.5) & [True, False, False]
    assert rms((fill(truth, hidden) - truth)[hidden]) < 0.25 * rms(truth[hidden])


def test_a_new_row_refutes_a_floor_and_a_named_amount_stands():
    truth = winter()
    hidden = (truth < -2) & [True, False, False]
    imputer = Imputer(effort="quick").fit(truth[(truth > 0).all(1)])
    assert rms((imputer.transform(np.where(hidden, np.nan, truth)) - truth)[hidden]) < 0.7
    assert filled(truth, truth < [0, -99, -99], kinds={0: "amount"})[:, 0].min() == 0


def test_a_skewed_amount_keeps_its_floor_beside_a_column_of_both_signs():
    level = np.random.default_rng(0).normal(size=(300, 1))
    truth = np.hstack([np.exp(level / 2), level, level]) + np.random.default_rng(1).uniform(0, 0.05, (300, 3))
    assert filled(truth, (level < -0.3) & [True, False, False])[:, 0].min() >= 0


def test_a_total_that_is_set_back_within_its_gaps_is_no_meter():
    random = np.random.default_rng(0)
    truth = hourly(np.outer(totals(random, 0.02, days=8, hours=72), [5, 3]) + random.normal(0, 1, (576, 2)))
    hidden = np.zeros(truth.shape, bool)
    hidden[90:170, 0] = hidden[380:460, 0] = True
    found, plain = (filled(truth, hidden, kinds=kinds) - truth.to_numpy() for kinds in (None, "number"))
    assert rms(found) < 1.1 * rms(plain)


def related(name):
    """A table, and its relation as a residual for each row."""
    random = np.random.default_rng(0)
    parts = random.gamma(2, 30, (150, 4)).round(2)
    shares = (100 * parts / parts.sum(1, keepdims=True)).round(1)
    return {
        "total": (np.c_[parts, parts.sum(1)], lambda x: x[:, :4].sum(1) - x[:, 4], 1e-6),
        "shares": (shares, lambda x: x.sum(1) - 100, 0.25),
        "product": (
            np.c_[parts[:, :2], parts[:, :2].prod(1)],
            lambda x: x[:, 0] * x[:, 1] / x[:, 2] - 1,
            1e-6,
        ),
    }[name]


@pytest.mark.parametrize(
    ("name", "fill"), [("total", filled), ("shares", filled), ("product", filled), ("total", imputed)]
)
def test_every_row_keeps_an_exact_relation(name, fill):
    truth, residuals, tolerance = related(name)
    truth = np.c_[truth, np.random.default_rng(1).normal(size=150)]
    result = fill(truth, np.random.default_rng(2).random(truth.shape) < 0.15)[:, :-1]
    assert abs(residuals(result)).max() < tolerance and result.min() >= 0


def test_a_row_of_totals_is_kept_though_one_column_does_not_add_up():
    truth = related("total")[0].T.copy()
    hidden = np.arange(5)[:, None] == np.arange(150) % 15
    truth[0, 10] += 20
    np.testing.assert_allclose(filled(truth, hidden), truth, atol=1e-6)


def test_a_relation_gives_losses_that_were_never_seen_and_is_saved(tmp_path):
    income, costs = np.random.default_rng(0).normal(100, 15, (2, 200)).round(2)
    truth = np.c_[income, costs, income - costs]
    completion = fit_completion(pd.DataFrame(truth).mask(truth < 0), effort="quick")
    cells, losses = np.argwhere(truth < 0), truth[truth < 0]
    torchcp.save(completion.average, tmp_path / "model")
    for values in (torchcp.load(tmp_path / "model").predict(cells), *completion.interval(cells)):
        np.testing.assert_allclose(values, losses, atol=1e-6)
    assert 2 not in completion.kinds and completion.column_errors[2] < 0.5 * losses.std()


def test_a_tiny_table_keeps_its_ratio():
    truth = np.outer([2.0, 3.1, 3.9, 5.5], [1, 3.3]).round(1)
    assert filled(truth, np.array([[0, 0], [1, 0], [0, 0], [0, 1]], bool))[3, 1] == pytest.approx(
        18.15, abs=0.3
    )


@pytest.mark.parametrize("form", [hourly, np.asarray, lambda x: x.reshape(-1, 24, 2)])
def test_a_shop_sells_nothing_while_it_is_closed(form):
    random, hours = np.random.default_rng(0), np.arange(24 * 14)
    closed = (hours % 24 < 8) | (hours % 24 > 19)
    given = random.gamma(4, 50, (len(hours), 2)) * ~closed[:, None]
    given[100:170] = np.nan
    result = np.asarray(complete(form(given), effort="quick", smooth=[0])).reshape(-1, 2)
    assert not result[closed].any() and result[~closed].all()


@pytest.mark.parametrize(("typo", "robust"), [(1e9, False), (-400.0, True), (31.0, False)])
def test_a_wild_value_spoils_no_fill_and_is_named(typo, robust, caplog):
    random = np.random.default_rng(0)
    truth = 20 + 5 * np.sin(np.arange(200)[:, None] / 9 + [0, 0.3, 0.6]) + random.normal(0, 0.05, (200, 3))
    hidden = (random.random(truth.shape) < 0.2) & (np.arange(200) != 40)[:, None]
    spoilt = truth.copy()
    spoilt[40, 1] = typo
    with caplog.at_level(logging.INFO, "torchcp"):
        result = filled(spoilt, hidden, robust=robust)
    assert result[40, 1] == typo and f"{typo:.6g} at (40, 1)" in caplog.text
    assert rms((result - truth)[hidden]) < 1.25 * rms((filled(truth, hidden, robust=robust) - truth)[hidden])


def test_a_wild_value_in_a_new_row_spoils_no_fill():
    truth = winter()
    new = np.array([[np.nan, 1e6, truth[5, 2]]])
    result = Imputer(effort="quick").fit(truth).transform(new)
    assert result[0, 1] == 1e6 and result[0, 0] == pytest.approx(truth[5, 0], abs=1)


def test_an_extreme_that_its_row_bears_out_is_not_wild():
    table = np.random.default_rng(0).uniform(1, 2, (100, 3))
    table[7] *= 50
    table[20, 0] *= 50
    data = Observations.from_dense(torch.tensor(table))
    assert data.indices[find_wild(data, 1, None, robust=False)].tolist() == [[20, 0]]


@pytest.mark.parametrize("seed", [0, 1, 10, 13, 28])
def test_lost_days_mislead_neither_the_relations_nor_the_units(seed):
    truth, days, single = days_of_parts_and_their_total(seed)
    errors = complete(np.where(days | single, np.nan, truth), effort="quick") - truth
    assert rms(errors[:3][single[:3]]) < 0.15  # half of the total's rounding
    assert abs(errors).max() < 4 * truth[:3].std()


@pytest.mark.parametrize("rows", [60, 600])
def test_a_row_that_an_exact_pattern_leaves_open_gets_its_conditional_mean(rows):
    parts = np.random.default_rng(0).normal([100, 300], [4, 3], (rows, 2))
    truth = np.c_[parts, parts.sum(1)]
    hidden = np.zeros(truth.shape, bool)
    hidden[:3, :2] = hidden[3:6, 1:] = True
    fills = complete(np.where(hidden, np.nan, truth), effort="quick")
    assert abs(fills[:3, 0] - 100 - 16 / 25 * (truth[:3, 2] - 400)).max() < 2
    assert abs(fills[3:6, 1] - 300).max() < 2
    np.testing.assert_allclose(fills[:, :2].sum(1), fills[:, 2], rtol=1e-4)


def test_a_total_of_counts_says_nothing_of_a_rate_that_lacks_it():
    random = np.random.default_rng(0)
    parts = random.normal([1000, 5000, 0.5], [100, 500, 0.02], (40, 3, 3))
    truth = np.concatenate([parts, parts.sum(1, keepdims=True) / [1, 1, 3]], axis=1)
    hidden = random.random(truth.shape) < 0.05
    hidden[:, 3, 2] = True
    assert abs(complete(np.where(hidden, np.nan, truth), effort="quick") - truth)[:, 3, 2].max() < 0.3
