import math

import numpy as np
import pandas as pd
import pytest
import torch

from torchcp import CP, DataWarning, Labels, Observations
from torchcp._lists import select
from torchcp.recommend import similar, top_k


def random_model(shape, rank=3, bias=True, seed=0, dtype=torch.float64):
    model, random = CP(shape, rank, bias=bias, dtype=dtype, device="cpu"), np.random.default_rng(seed)
    for parameter in model.parameters():
        parameter.detach().copy_(torch.from_numpy(np.asarray(random.normal(size=parameter.shape))))
    return model


def dense(model):
    letters = "ijkl"[: len(model.shape)]
    factors = [factor.detach().double().numpy() for factor in model.factors]
    full = np.einsum(",".join(f"{letter}r" for letter in letters) + f"->{letters}", *factors)
    if model.bias:
        full = full + model.offset.item() + sum(np.ix_(*(b.detach().double().numpy() for b in model.biases)))
    return full


def assert_best(result, expected, k):
    scores, items = (part.numpy() for part in result)
    order = np.argsort(-expected, axis=1)[:, :k]
    best = np.take_along_axis(expected, order, 1)
    np.testing.assert_allclose(scores, best, atol=1e-10)
    np.testing.assert_array_equal(items, np.where(best == -math.inf, -1, order))


@pytest.fixture
def films():
    model = random_model((3, 4, 2))
    names = [["ann", "bob", "cy"], ["Heat", "Up", "Ran", "Big"], [2017, 2018]]
    model.labels = Labels(names, ["user", "film", "year"])
    return model


@pytest.mark.parametrize("seed", range(40))
def test_equals_brute_force(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(select, "_RUN", 4)
    if seed % 2:
        monkeypatch.setattr(select, "_TILE", 300)
        monkeypatch.setattr(select, "_WIDTH", 70)
    order = random.integers(2, 5)
    shape, mode = random.integers(1, 5, order), int(random.integers(order))
    shape[mode] = random.choice([1, 7, 130, 501])
    model, k = random_model(shape.tolist(), bias=seed % 3 > 0, seed=seed), int(random.choice([1, 3, 12]))
    seen = random.random(shape) < random.choice([0.02, 0.3, 0.95])
    seen.flat[0] = True
    others = [n for n in range(order) if n != mode]
    by = None if seed % 4 < 2 else [n for n in others if random.random() < 0.5]
    barred = seen.any(tuple(n for n in others if by is not None and n not in by), keepdims=True)
    offered = random.random(shape[mode]) < (0.5 if seed % 5 == 0 else 1)
    queries = random.integers(0, shape, (23, order))
    expected = np.moveaxis(np.where(barred, -math.inf, dense(model)), mode, -1)[*queries[:, others].T]
    expected[:, ~offered] = -math.inf
    queries[:, mode] = -99

    exclude, among = Observations.from_dense(np.ones(shape), seen), None if offered.all() else offered
    assert_best(top_k(model, queries, mode, k, exclude, seen_by=by, among=among), expected, k)
    assert (queries[:, mode] == -99).all()


def test_ties_give_distinct_items_with_the_best_scores():
    values = np.random.default_rng(0).integers(0, 2000, (9000, 1)).astype(float)
    scores, items = top_k(CP.from_factors([[[1.0]], values]), [[0, 0]], k=30)
    assert scores[0].tolist() == sorted(values[:, 0], reverse=True)[:30] == values[items[0], 0].tolist()
    assert len(items.unique()) == 30


def test_an_unseen_id_is_answered_as_predict_does(films):
    for query in ([-1, 0, 1], [2, 0, -1], [-1, 0, -1]):
        expected = films.predict([[query[0], film, query[2]] for film in range(4)])[None].numpy()
        assert_best(top_k(films, [query], k=3), expected, 3)
    with pytest.raises(ValueError, match="bias=True"):
        top_k(random_model((3, 4), bias=False), [[-1, 0]])


def test_a_context_can_be_averaged_over(films):
    expected = dense(films).mean(2)[[2, 0]]
    expected[0, 1] = -math.inf
    seen = Observations([[2, 1, 1]], [1.0], films.shape)
    assert_best(top_k(films, [[2, 0, 77], [0, 0, 0]], "film", 4, seen, average="year"), expected, 4)


@pytest.mark.filterwarnings("ignore:in exclude, 1 of")
def test_labels_in_and_out(films):
    log = pd.DataFrame({"year": 2017, "film": ["Up", "Jaws", "Ran"], "user": ["cy", "cy", "dee"], "x": 1.0})
    scores, items = top_k(films, [[2, 0, 1], [0, 0, 1]], k=4, exclude=log, seen_by="user")
    assert 1 not in items[0] and items[0, -1] == -1
    queries = {"user": ["cy", "ann"], "year": 2018}
    for asked, exclude in ((queries, log), (pd.DataFrame(queries, [7, 7]), Observations.from_frame(log))):
        table = top_k(films, asked, "film", 9, exclude, seen_by="user")
        assert table.columns.tolist() == ["user", "year", "rank", "film", "score"]
        assert table["user"].tolist() == ["cy"] * 3 + ["ann"] * 4
        assert table["rank"].tolist() == [1, 2, 3, 1, 2, 3, 4]
        assert table["film"].tolist() == films.labels["film"][items[items >= 0]].tolist()
        assert table["score"].tolist() == scores[items >= 0].tolist()
    offered = top_k(films, {"user": "ann", "year": 2017}, among=["Ran", "Up"])
    assert sorted(offered["film"]) == ["Ran", "Up"]


def test_unknown_labels_warn_with_biases_and_fail_without(films):
    with pytest.warns(DataWarning, match="1 of 2 queries have a user .* 'zoe'"):
        table = top_k(films, {"user": ["ann", "zoe"], "year": 2017}, k=1)
    assert table["film"][1] == films.labels["film"][films.biases[1].argmax()]
    plain = random_model(films.shape, bias=False)
    plain.labels = films.labels
    with pytest.raises(ValueError, match="no label 'zoe'"):
        top_k(plain, {"user": "zoe", "year": 2017})


def test_a_mode_named_like_a_result_column_is_kept():
    model = random_model((2, 3))
    model.labels = Labels([["a", "b"], None], ["rank", "score"])
    table = top_k(model, pd.Series(["b"], name="rank"), k=1)
    assert table.columns.tolist() == ["rank", "rank_", "score", "score_"]


def test_no_queries_and_no_exclusions(films):
    seen = Observations([[0, 0, 0]], [1.0], films.shape)
    assert top_k(films, [], k=2, exclude=seen)[1].shape == (0, 2)
    assert top_k(films, {"user": [], "year": []}).empty
    assert top_k(films, [[0, 0, 0]], exclude=seen[:0])[1].min() == 0


def test_low_precision_does_not_reach_the_scores():
    model = random_model((5, 200), dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        scores, _ = top_k(model, [[3, 0]], k=2)
    np.testing.assert_allclose(scores[0], np.sort(dense(model)[3])[::-1][:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("queries", "options", "error", "message"),
    [
        ([[3, 0, 0]], {}, IndexError, "out of range for mode 0"),
        ([[-2, 0, 0]], {}, IndexError, "out of range"),
        ([0, 1, 1], {}, ValueError, "a row for each query"),
        ([[0, 1]], {}, ValueError, "one column for each mode"),
        ([[0.0, 1.0, 0.0]], {}, TypeError, "integers"),
        (["ann"], {}, TypeError, "give labels by mode"),
        ({"user": ["ann"]}, {}, ValueError, "column 'year'"),
        ([[0, 0, 0]], {"k": 0}, ValueError, "k must be at least 1"),
        ([[0, 0, 0]], {"mode": "song"}, ValueError, "no mode 'song'"),
        ([[0, 0, 0]], {"seen_by": "film"}, ValueError, "different modes"),
        ([[0, 0, 0]], {"among": [4]}, IndexError, "among"),
        ([[0, 0, 0]], {"exclude": [[0, 0, 0]]}, TypeError, "Observations"),
        ([[0, 0, 0]], {"exclude": Observations([[0, 0]], [1], (3, 4))}, ValueError, "2 modes"),
        ([[0, 0, 0]], {"exclude": Observations([[0, 4, 0]], [1], (3, 5, 2))}, IndexError, "exclude"),
    ],
)
def test_bad_input_is_named(films, queries, options, error, message):
    with pytest.raises(error, match=message):
        top_k(films, queries, **options)


def test_a_broken_model_is_refused():
    model = random_model((2, 1000))
    model.factors[1].detach()[500, 0] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        top_k(model, [[0, 0]], k=2)
    with pytest.raises(FloatingPointError, match="overflow"):
        top_k(CP.from_factors([np.full((1, 1), 1e30, np.float32)] * 2), [[0, 0]])


@pytest.mark.parametrize("mode", range(3))
def test_similar_is_the_cosine_between_slices(mode):
    model = random_model((6, 90, 5), bias=False)
    slices = np.moveaxis(dense(model), mode, 0).reshape(model.shape[mode], -1)
    slices /= np.linalg.norm(slices, axis=1, keepdims=True)
    cosines = slices @ slices.T
    np.fill_diagonal(cosines, -math.inf)
    model.factors[0].detach()[:, 0] *= 1e9
    model.factors[1].detach()[:, 0] /= 1e9
    assert_best(similar(model, [4, 0, 4], mode, k=5), cosines[[4, 0, 4]], 5)


def test_similar_by_label_passes_over_blank_items(films):
    films.factors[1].detach()[3] = 0
    table = similar(films, {"film": ["Up", "Big"]})
    assert table["film"].tolist() == ["Up", "Up"] and sorted(table["similar"]) == ["Heat", "Ran"]
    assert similar(films, {"film": "Up"}, among=["Ran", "Up"])["similar"].tolist() == ["Ran"]
    with pytest.raises(ValueError, match="no label 'Jaws'"):
        similar(films, {"film": "Jaws"})
    with pytest.raises(TypeError, match="integers"):
        similar(films, [True, False])
