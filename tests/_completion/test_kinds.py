"""Kinds of value: that they are found, and that fills, intervals, draws and saved models respect them."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from torchcp import Labels, Observations, complete, fit_completion
from torchcp._completion.claims.meters import rising
from torchcp._completion.kinds.coding import Coding
from torchcp._completion.kinds.forms import Angle, Category, Number

NAMES = ["level", "rain", "switch", "gust", "meter", "visits", "state", "size"]
GIVEN = {"visits": "integer", "state": "category"}


def station(steps=300):
    random = np.random.default_rng(0)
    wave = np.sin(np.arange(steps) / 7) + random.normal(0, 0.1, steps)
    return np.column_stack(
        [
            wave,
            (4 * (wave - 0.3 + random.normal(0, 0.1, steps)).clip(0)).round(1),
            np.where(wave > 0, 5.0, 2.0),
            (350 + np.cumsum(random.normal(8, 6, steps))) % 360,
            900 + np.cumsum(random.gamma(0.5, 1, steps) * (wave > 0)),
            random.poisson(6 + 4 * wave),
            np.array([30, 10, 20])[np.digitize(wave + random.normal(0, 0.3, steps), [-0.5, 0.5])],
            np.exp(2 * wave + random.normal(0, 0.3, steps)),
        ]
    )


@functools.cache
def completed():
    x = station()
    hidden = np.random.default_rng(1).random(x.shape) < 0.2
    data = Observations.from_dense(x, ~hidden, labels=Labels([None, NAMES], ["step", "column"]))
    return x, hidden, fit_completion(data, kinds=GIVEN, effort="quick")


def column(name):
    """The truth in a column's gaps, and their fills, intervals and draws."""
    (x, hidden, completion), place = completed(), NAMES.index(name)
    cells = np.argwhere(hidden & (np.arange(len(NAMES)) == place))
    ends, draws = torch.stack(completion.interval(cells)), completion.sample(cells, 60)
    return x[tuple(cells.T)], completion.predict(cells).numpy(), ends.numpy(), draws.numpy()


def test_the_kinds_are_found_and_each_column_has_its_error():
    completion = completed()[2]
    found = {"rain": "zeros", "switch": "binary", "gust": "angle", "meter": "cumulative", "size": "amount"}
    assert completion.kinds == found | GIVEN
    assert list(completion.column_errors) == NAMES
    assert completion.column_errors["state"] < 0.4
    errors = completion.held_out_predictions - completion.held_out.values
    assert completion.error == pytest.approx(float(errors.square().mean().sqrt()))
    assert ((errors[completion.held_out.indices[:, 1] == 3] + 180) % 360 - 180).square().mean().sqrt() < 15


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("rain", lambda values: values >= 0),
        ("size", lambda values: values >= 0),
        ("switch", lambda values: np.isin(values, [2, 5])),
        ("state", lambda values: np.isin(values, [10, 20, 30])),
        ("visits", lambda values: (values % 1 == 0) & (values >= 0)),
    ],
)
def test_fills_intervals_and_draws_are_values_that_the_column_can_hold(name, holds):
    truth, fills, (low, high), draws = column(name)
    assert all(holds(each).all() for each in (fills, low, high, draws))
    assert ((low <= fills) & (fills <= high)).all() and np.mean((low <= truth) & (truth <= high)) > 0.75


def test_about_as_many_fills_are_zero_as_values():
    truth, fills, *_ = column("rain")
    assert np.mean(fills == 0) == pytest.approx(np.mean(truth == 0), abs=0.15)


def test_angles_go_the_short_way_round():
    truth, fills, (low, high), draws = column("gust")
    assert abs((fills - truth + 180) % 360 - 180).max() < 30
    assert ((draws >= 0) & (draws <= 360)).all() and np.mean((truth - low) % 360 <= high - low) > 0.75


def test_a_meter_never_falls_in_a_fill_or_a_draw():
    (x, hidden, _), (_, fills, _, draws) = completed(), column("meter")
    series = np.tile(x[:, 4], (1 + len(draws), 1))
    series[:, hidden[:, 4]] = [fills, *draws]
    assert (np.diff(series) >= 0).all()


def test_a_categorys_draws_follow_its_probabilities():
    form, chances = Category.of(torch.tensor([7.0, 1.0, 4.0])), torch.tensor([[0.2, 0.5, 0.3]]).double()
    shares = torch.arange(0.0005, 1, 0.001).double()[:, None]
    assert form.drawn(chances, None, None, shares).unique(return_counts=True)[1].tolist() == [200, 500, 300]
    truth, fills, _, draws = column("state")
    assert np.mean(draws == fills) == pytest.approx(np.mean(truth == fills), abs=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_decoding_undoes_encoding(seed):
    random = np.random.default_rng(seed)
    x = np.stack([random.integers(0, count, (30, 4)) for count in (3, 100, 360, 50)], 1).astype(float)
    data = Observations.from_dense(x, random.random(x.shape) < 0.7)
    forms = [Number(), *(Category.of(torch.tensor(x[:, n])) for n in (0, 1)), Angle(-0.5, 360.0)]
    coding = Coding.of(1, forms, torch.tensor([1, 2, 3, 0]), informing=0)
    codes = coding.encoded(data)
    assert len(codes.indices.unique(dim=0)) == len(codes)
    assert codes.indices[:, 1].max() + 1 == codes.shape[1] == 3 + 32 + 2 + 1
    torch.testing.assert_close(coding.decoded(data.indices, codes.values), data.values)


@pytest.mark.parametrize("seed", range(5))
def test_runs_are_sorted_each_by_itself(seed):
    random = np.random.default_rng(seed)
    values, runs, places = random.normal(size=30), random.integers(-2, 4, 30), random.permutation(30)
    result = rising(*map(torch.tensor, (values, runs, places))).numpy()
    for run in set(runs):
        np.testing.assert_array_equal(
            result[runs == run][places[runs == run].argsort()], np.sort(values[runs == run])
        )


def test_number_turns_a_found_kind_off():
    x = station(80)[:, [0, 2]]
    x[:, 1] = np.random.default_rng(0).permutation(x[:, 1])  # so that nothing tells which value is missing
    x[::7, 1] = np.nan
    assert set(complete(x, effort="quick")[:, 1]) == {2, 5}
    fills = complete(x, kinds={-1: "number"}, effort="quick")[::7, 1]
    assert len(set(fills) - {2, 5}) > 5


def test_a_column_that_happens_to_be_positive_in_an_exact_matrix_is_no_amount():
    x = np.outer(np.linspace(-0.05, 1, 40), np.linspace(-1, 1, 12))
    np.testing.assert_allclose(
        complete(np.where(np.arange(40)[:, None] < np.arange(12) // 4, np.nan, x)), x, atol=1e-4
    )


@pytest.mark.parametrize("wrap", [np.asarray, torch.tensor, np.ma.masked_invalid])
def test_complex_arrays_are_filled(wrap):
    random = np.random.default_rng(0)
    x = np.outer(*(random.normal(size=(size, 2)) @ [1, 1j] for size in (14, 12))).astype(np.complex64)
    hidden = random.random(x.shape) < 0.2
    filled = complete(given := wrap(np.where(hidden, np.nan, x)))
    assert type(filled) is type(given) and filled.dtype == given.dtype
    np.testing.assert_array_equal(np.asarray(filled)[~hidden], x[~hidden])
    np.testing.assert_allclose(filled, x, atol=0.02)


def test_rare_large_amounts_do_not_make_fills_run_away():
    random = np.random.default_rng(0)
    x = np.exp(2 * random.normal(size=(500, 12))) * (random.random((500, 12)) < 0.2) * np.logspace(-1, 3, 12)
    given = np.where(hidden := random.random(x.shape) < 0.3, np.nan, x)
    errors = [
        ((each - x) / x.std(0))[hidden] for each in (complete(given, effort="quick"), np.nanmean(given, 0))
    ]
    assert np.linalg.norm(errors[0]) < 1.03 * np.linalg.norm(errors[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {0: "colour"}}, "each kind must be one of"),
        ({"kinds": {9: "angle"}}, r"kinds is given for \[9\].* from 0 to 7"),
        ({"kinds": ["angle"]}, "kinds must map"),
        ({"kinds": {0: "binary"}}, "column 0 .* more than two values"),
        ({"effort": "hard"}, "effort must be one of"),
    ],
)
def test_bad_kinds_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete(station(20), **options)


def test_a_saved_completion_predicts_the_same_bits(tmp_path):
    _, hidden, completion = completed()
    torchcp.save(completion.average, tmp_path / "m")
    assert (
        torchcp.load(tmp_path / "m")
        .predict(np.argwhere(hidden))
        .equal(completion.predict(np.argwhere(hidden)))
    )


def test_format_version_6_still_loads():
    """The file holds every kind, and must never be written again."""
    model = torchcp.load(Path(__file__).parents[1] / "io" / "saved" / "kinds-v6.safetensors")
    queries = pd.DataFrame({"row": 5, "column": model.labels["column"]})
    *numbers, sky = torchcp.io.predict_frame(model, queries)["prediction"]
    assert numbers == pytest.approx([0.6363246, 1.813175, 5, 227.897, 906.4486, 12, 20, 5.126564], rel=1e-6)
    assert sky == "blue"
