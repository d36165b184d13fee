import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp._base.matching import congruence
from torchcp.metrics import factor_match_score, nmse, rmse, tensor_completion_score

quick = settings(derandomize=True, deadline=None, database=None, max_examples=30)


def draw(rank, seed=0, shape=(5, 4, 3)):
    random = np.random.default_rng(seed)
    return [random.normal(size=(size, rank)) for size in shape]


def components(factors):
    """Each rank-one tensor, flattened."""
    return np.einsum("ir,jr,kr->rijk", *factors).reshape(factors[0].shape[1], -1)


@quick
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 1000))
def test_fms_is_the_best_of_all_pairings(true_rank, rank, seed):
    true, estimate = draw(true_rank, seed), draw(rank, seed + 1)

    def score(a, b):
        if b is None:
            return 0
        w, v = np.linalg.norm(a), np.linalg.norm(b)
        return (1 - abs(w - v) / max(w, v)) * abs(a @ b) / (w * v)

    partners = [*components(estimate), *[None] * (true_rank - rank)]
    best = max(sum(map(score, components(true), order)) for order in itertools.permutations(partners))
    assert factor_match_score(true, estimate) == pytest.approx(best / true_rank)


def test_fms_ignores_order_signs_scaling_and_the_container():
    a, b, c = draw(3)
    moved = [(factor[:, ::-1] * scale).astype("float32") for factor, scale in [(a, -1e6), (b, -1e-6), (c, 1)]]
    score = factor_match_score((a, b, c), torch.nn.ParameterList(map(torch.from_numpy, moved)))
    assert type(score) is float
    assert 1 - 1e-6 < score <= 1


def test_fms_with_zero_columns():
    full, holed = draw(4), draw(4)
    holed[1][:, 2] = 0
    assert factor_match_score(full, holed) == pytest.approx(0.75)
    assert factor_match_score(holed, holed) == pytest.approx(1)
    assert factor_match_score([0 * factor for factor in full], holed) == 0


def test_congruence_is_the_signed_cosine_between_components():
    first, second = draw(2), draw(3, seed=1)
    a, b = (c / np.linalg.norm(c, axis=1, keepdims=True) for c in (components(first), components(second)))
    cosines = congruence([*map(torch.from_numpy, first)], [*map(torch.from_numpy, second)])
    assert cosines.numpy() == pytest.approx(a @ b.T)


@pytest.mark.parametrize(
    ("factors", "error", "message"),
    [
        (draw(2)[:2], ValueError, "one shape"),
        (draw(2, shape=(5, 4, 4)), ValueError, "one shape"),
        (draw(2)[:2] + draw(3)[2:], ValueError, "size, rank"),
        (draw(2)[0], ValueError, "size, rank"),
        ([], ValueError, "size, rank"),
        ([factor * math.nan for factor in draw(2)], ValueError, "NaN"),
        (torch.nn.Identity(), TypeError, "model.factors"),
    ],
)
def test_fms_refuses(factors, error, message):
    with pytest.raises(error, match=message):
        factor_match_score(draw(2), factors)


@quick
@given(st.integers(0, 1000), st.sampled_from([1e-200, 1.0, 1e200]))
def test_errors_match_their_formulas_at_any_scale(seed, scale):
    random = np.random.default_rng(seed)
    (true, estimate), mask = random.normal(size=(2, 6, 5)), random.random((6, 5)) < 0.5
    error, scaled = true - estimate, (true * scale, torch.from_numpy(estimate * scale).requires_grad_())
    assert rmse(*scaled) / scale == pytest.approx(np.sqrt(np.mean(error**2)))
    assert nmse(*scaled) == pytest.approx(np.sum(error**2) / np.sum(true**2))
    expected = np.linalg.norm(error[~mask]) / np.linalg.norm(true[~mask])
    assert tensor_completion_score(*scaled, mask) == pytest.approx(expected)
    assert tensor_completion_score(*scaled, mask.astype(int)) == pytest.approx(expected)


def test_narrow_types_do_not_overflow():
    assert rmse(np.array([0], "uint8"), np.array([200], "uint8")) == 200
    assert nmse(np.array([3e38], "float32"), np.array([-3e38], "float32")) == 4


def test_unknown_truth_and_known_entries_are_not_scored():
    assert rmse([math.nan, 1], [math.nan, 3]) == 2
    assert rmse(np.ma.array([9, 1], mask=[True, False]), [0, 3]) == 2
    assert tensor_completion_score([math.inf, math.nan, 2], [math.nan, 0, 1], [True, False, False]) == 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [[1], [2]]), "one shape"),
        (([1, 2], [1, 2], [True]), "mask must have the shape"),
        (([1, 2], [1, 2], [True, True]), "no entry is left"),
        (([], []), "no entry is left"),
        (([0, 0], [1, 2]), "use rmse"),
        (([1, math.inf], [1, 2]), "true has infinite"),
        (([1, 2], [1, math.nan]), "estimate is NaN"),
        (([1, 2], [1, math.inf]), "estimate is NaN"),
    ],
)
def test_scores_refuse(arguments, message):
    with pytest.raises(ValueError, match=message):
        tensor_completion_score(*arguments)
