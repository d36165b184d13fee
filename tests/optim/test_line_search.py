import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp.optim._line_search import Trial, line_search


def rational(t):
    return -t / (t**2 + 2), (t**2 - 2) / (t**2 + 2) ** 2


def quintic(t):
    t += 0.004
    return t**5 - 2 * t**4, 5 * t**4 - 8 * t**3


def wiggly(t, width=0.01, waves=39):
    value, slope = abs(t - 1), math.copysign(1, t - 1)
    if abs(t - 1) < width:
        value, slope = (t - 1) ** 2 / (2 * width) + width / 2, (t - 1) / width
    frequency = waves * math.pi / 2
    return (
        value + (1 - width) / frequency * math.sin(frequency * t),
        slope + (1 - width) * math.cos(frequency * t),
    )


def nearly_flat(a, b):
    def function(t):
        left, right = math.hypot(1 - t, b), math.hypot(t, a)
        p, q = math.hypot(1, a) - a, math.hypot(1, b) - b
        return p * left + q * right, p * (t - 1) / left + q * t / right

    return function


def search(function, step, **options):
    value, slope = function(0.0)
    steps = []

    def probe(t):
        steps.append(t)
        there, slope_there = function(t)
        return Trial(t, there - value, slope_there)

    return line_search(probe, slope, step, **options), steps


# Tables I to VI of Moré and Thuente: evaluations from the first steps 1e-3, 1e-1, 1e1 and 1e3.
TABLES = [
    (rational, 0.001, 0.1, [6, 3, 1, 4]),
    (quintic, 0.1, 0.1, [12, 8, 8, 11]),
    (wiggly, 0.1, 0.1, [12, 12, 10, 13]),
    (nearly_flat(0.001, 0.001), 0.001, 0.001, [4, 1, 3, 4]),
    (nearly_flat(0.01, 0.001), 0.001, 0.001, [6, 3, 7, 8]),
    (nearly_flat(0.001, 0.01), 0.001, 0.001, [13, 11, 8, 11]),
]


@pytest.mark.parametrize(("function", "decrease", "flatness", "counts"), TABLES)
def test_the_papers_functions_take_the_papers_evaluations(function, decrease, flatness, counts):
    value, slope = function(0.0)
    for first, count in zip([1e-3, 1e-1, 1e1, 1e3], counts):
        trial, steps = search(function, first, decrease=decrease, flatness=flatness)
        assert function(trial.step)[0] <= value + decrease * trial.step * slope
        assert abs(function(trial.step)[1]) <= flatness * abs(slope)
        assert trial.step == steps[-1]
        assert len(steps) == count


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-6, 6), st.floats(-100, 100), st.sampled_from([2, 4, 6]))
def test_finds_the_minimum_of_a_power_from_any_step_at_any_scale(log_step, log_scale, power):
    def function(t):
        return 10**log_scale * (t - 1) ** power, 10**log_scale * power * (t - 1) ** (power - 1)

    trial, _ = search(function, 10**log_step, flatness=0.1)
    assert abs(trial.step - 1) ** (power - 1) <= 0.1


@pytest.mark.parametrize("bad", [(math.nan, math.nan), (math.inf, 1.0), (-math.inf, 0.0), (-1.0, math.nan)])
def test_backs_off_from_trials_that_are_not_finite(bad):
    trial, _ = search(lambda t: bad if t > 1.2 else ((t - 1) ** 2, 2 * (t - 1)), 1e4, flatness=0.1)
    assert trial.step == pytest.approx(1, abs=0.1)


def test_gives_up_on_an_endless_slope():
    trial, steps = search(lambda t: (-t, -1.0), 1.0, flatness=0.1, max_trials=7)
    assert trial is None
    assert len(steps) == 7


@pytest.mark.parametrize("limit", [{"narrowest": 0.01}, {"resolution": 0.01}])
def test_gives_up_close_to_a_kink(limit):
    trial, steps = search(lambda t: (abs(t - 1), math.copysign(1, t - 1)), 0.3, flatness=0.1, **limit)
    assert trial is None
    assert len(steps) < 15
    assert steps[-1] == pytest.approx(1, abs=0.011)
