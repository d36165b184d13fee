"""Fills in gaps that no held-out entry resembles stay near their series."""

import numpy as np
import pytest
import torch

from torchcp import CP, Observations, complete
from torchcp._completion.strays import strays_unchecked


def unlike_series(seed):
    """Series x days x hours of low rank, with unlike levels and scales, and a mask of gaps."""
    random = np.random.default_rng(seed)
    series, days, hours = random.integers(3, 7), random.integers(12, 40), random.choice([4, 12])
    x = random.normal(size=(series, 1, 2)) * random.normal(size=(days, 2)) @ random.normal(size=(2, hours))
    x = x * np.exp(random.normal(1, 1.5, (series, 1, 1))) + 100 * random.choice([0, 1, 3], (series, 1, 1))
    x = np.concatenate([x, x[:2].sum(0, keepdims=True)]).round(random.choice([0, 2, 12]))
    return x, (random.random(x.shape) < 0.05) | (random.random((series + 1, 1, hours)) < 0.15)


def worst_miss(seed):
    x, hidden = unlike_series(seed)
    errors = abs(complete(np.where(hidden, np.nan, x), effort="quick") - x)
    return (errors.max((1, 2)) / np.ptp(x, axis=(1, 2)).clip(min=1)).max()


@pytest.mark.parametrize("seed", [9, 151, 213, 0, 1])
def test_a_series_that_is_never_seen_at_some_hour_is_filled_within_its_range(seed):
    assert worst_miss(seed) < 1


@pytest.mark.parametrize(("linked", "expected"), [(True, False), (False, True)])
def test_a_far_fill_is_trusted_only_where_the_entries_determine_it(linked, expected):
    model = CP((2, 6), 1).double()
    with torch.no_grad():
        model.factors[0].copy_(torch.tensor([[1.0], [2.0]]))
        model.factors[1].copy_(torch.tensor([[1.0], [2.0], [3.0], [2.0], [1.0], [1000.0]]))
    x = model.to_dense().detach()
    x[int(linked) :, -1] = torch.nan
    assert strays_unchecked(model, Observations.from_dense(x)) == expected


def test_a_thinly_known_array_is_checked_without_listing_its_gaps():
    model = CP((3000, 3000, 3000), 1).double()
    with torch.no_grad():
        for factor in model.factors:
            factor.copy_(torch.arange(1.0, 3001)[:, None])
    cells = torch.cartesian_prod(*[torch.arange(size) for size in (4, 3, 3)])
    assert strays_unchecked(model, Observations(cells, model(cells).detach(), model.shape))


def test_a_series_far_above_all_others_is_no_stray():
    random = np.random.default_rng(0)
    x = np.exp(random.normal(0, 0.3, (60, 1, 2)) + random.normal(0, 0.02, (60, 40, 2)).cumsum(1)) * [1, 1000]
    x[7, :12, 1] *= np.linspace(9, 1, 12)
    hidden = (random.random(x.shape) < 0.3) | (random.random((60, 1, 2)) < 0.1)
    hidden[7, :12, 1] = np.arange(12) % 2
    filled = complete(np.where(hidden, np.nan, x), effort="quick")
    np.testing.assert_allclose(filled[7, :10, 1], x[7, :10, 1], rtol=0.2)


def test_a_constant_column_stays_so():
    random = np.random.default_rng(0)
    x = np.c_[random.poisson(0.7, 230), np.zeros(230), random.gamma(2, 7, 230), np.full(230, 3.0)]
    filled = complete(np.where(random.random(x.shape) < [0, 0.3, 0.3, 0.3], np.nan, x), effort="quick")
    np.testing.assert_allclose(filled[:, 1::2], x[:, 1::2])


def test_a_day_that_is_known_only_at_night_is_not_constant():
    random, sun = np.random.default_rng(0), np.sin(np.linspace(-2, 5, 72)).clip(min=0)
    x = random.uniform(0.8, 1.2, (40, 1)) * sun * random.uniform(0.9, 1.1, (40, 72))
    gaps = np.where(random.random(x.shape) < 0.05, np.nan, x)
    gaps[20, sun > 0] = np.nan
    assert complete(gaps, effort="quick")[20].max() > 0.4
