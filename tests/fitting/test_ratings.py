"""The default fit of a model with biases, with features and graphs, on made-up ratings."""

import copy

import numpy as np
import pytest
import torch

from torchcp import CP, CPAL1, Graph, Objective, Observations, fit, fold_in, load, save, top_k
from torchcp.losses import ImplicitLoss, PoissonLoss
from torchcp.metrics import rmse
from torchcp.recommend import evaluate

USERS, ITEMS, RANK = 150, 120, 3
RANDOM = np.random.default_rng(0)
CIRCLES = RANDOM.integers(15, size=USERS)
TASTES = RANDOM.normal(size=(15, 3))[CIRCLES] + 0.3 * RANDOM.normal(size=(USERS, 3))
TRAITS = RANDOM.normal(size=(ITEMS, 3))
TRUTH = 3 + 0.5 * (TASTES[:, :1] + TRAITS[:, 0]) + 0.5 * TASTES[:, 1:] @ TRAITS[:, 1:].T
SEEN = RANDOM.random(TRUTH.shape) < np.outer(RANDOM.beta(1, 3, USERS), RANDOM.beta(2, 2, ITEMS))
STARS = TRUTH + 0.5 * RANDOM.normal(size=TRUTH.shape)
DATA = Observations.from_dense(STARS, SEEN)
FEATURES = TRAITS @ RANDOM.normal(size=(3, 5)) * 10.0 ** np.arange(5) + 1000
FRIENDS = np.argwhere(np.triu(CIRCLES[:, None] == CIRCLES, 1))
GRAPH = Graph.from_edges(FRIENDS, USERS)


def fitted(data=DATA, kind=CP, **options):
    model = kind(data.shape, RANK, bias=True)
    return model, fit(model, data, **options)


def error(model, where=~SEEN):
    return rmse(TRUTH[where], model.predict(np.argwhere(where)))


def without(users=0, items=0, *, shrink=False):
    """The data without its last users or items, and the cells of those."""
    lost = np.logical_or.outer(np.arange(USERS) >= USERS - users, np.arange(ITEMS) >= ITEMS - items)
    kept = np.s_[: USERS - users, : ITEMS - items] if shrink else np.s_[:, :]
    return Observations.from_dense(STARS[kept], (SEEN & ~lost)[kept]), lost


@pytest.fixture(scope="module")
def plain():
    return fitted()


def test_the_default_samples_and_beats_the_tuned_minimum(plain):
    model, result = plain
    assert (result.solver, result.converged) == ("gibbs", True)
    assert error(model) < 0.97 * error(fitted(solver="als")[0])


def test_the_settings_rebuild_an_objective_with_a_sound_minimum(plain):
    model, result = plain
    assert Objective(model, DATA, result.loss, **result.settings)().item() == pytest.approx(result.value)
    assert result.history[-1] == result.value and model.fit_settings["penalty"]["ridge"] == result.ridge
    assert error(fitted(ridge=result.ridge)[0]) < 1.2 * error(model)


def test_units_and_weights_only_scale_the_result(plain):
    scaled, _ = fitted(
        Observations(DATA.indices, 1e6 * DATA.values, DATA.shape, torch.full([len(DATA)], 1e-3))
    )
    assert rmse(plain[0].to_dense(), scaled.to_dense() / 1e6) < 0.01


def test_an_id_never_seen_is_an_empty_slice():
    model, _ = fitted(without(users=30)[0])
    scores, items = top_k(model, [[-1, 0], [USERS - 1, 0]], k=5)
    torch.testing.assert_close(scores[0], scores[1], atol=1e-4, rtol=0)
    assert items[0].equal(items[1])


def test_the_pattern_of_who_rated_what_is_used():
    """Users choose among the items of their camp, and the camps differ in how generous they are."""
    random, camps = np.random.default_rng(1), np.arange(400) % 2
    chosen = 2 * random.integers(20, size=(400, 2)) + camps[:, None]
    shared = 40 + np.arange(400) // 2 % 5
    indices = np.stack([np.repeat(np.arange(400), 3), np.column_stack([chosen, shared]).ravel()], 1)
    values = 3.0 + (indices[:, 1] >= 40) * (2 * camps[indices[:, 0]] - 1) + 0.3 * random.normal(size=1200)
    held = (indices[:, 1] >= 40) & (indices[:, 0] >= 300)
    model, _ = fitted(Observations(indices[~held], values[~held], (400, 45), duplicates="keep"))
    assert rmse(values[held], model.predict(indices[held])) < 0.5  # the ratings alone leave 1.04


@pytest.mark.parametrize("place", [0, 2])
def test_a_long_context_mode_without_signal_does_no_harm_wherever_it_stands(plain, place):
    def with_context(indices):
        return np.insert(indices, place, np.random.default_rng(1).integers(130, size=len(indices)), axis=1)

    shape = np.insert(DATA.shape, place, 130).tolist()
    model, result = fitted(Observations(with_context(DATA.indices.numpy()), DATA.values, shape))
    assert list(result.settings["context"]) == [place]
    assert rmse(TRUTH[~SEEN], model.predict(with_context(np.argwhere(~SEEN)))) < 1.06 * error(plain[0])


def test_ratings_without_noise_are_recovered_at_a_spare_rank():
    known = np.random.default_rng(1).random(TRUTH.shape) < 0.3
    assert error(fitted(Observations.from_dense(TRUTH, known))[0], ~known) < 1e-3


@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-3}, {"ridge": 1.0}, {"init": "random"}, {"smooth": {0: 1.0}}, {"kind": CPAL1, "ridge": 1.0}],
    ids=str,
)
def test_options_that_belong_to_a_minimum_get_one(options):
    assert fitted(DATA[:90], **options)[1].solver in ("als", "mm")


def test_features_predict_items_without_ratings_and_useless_ones_do_no_harm():
    data, cold = without(items=30)
    noise = np.random.default_rng(1).normal(size=(ITEMS, 40))
    alone, useless, useful = (fitted(data, features=given)[0] for given in (None, {1: noise}, {1: FEATURES}))
    assert error(useful, cold) < 0.65 * error(alone, cold)
    assert error(useful, ~SEEN & ~cold) < 0.95 * error(alone, ~SEEN & ~cold)
    for where in (cold, ~SEEN & ~cold):
        assert error(useless, where) < 1.03 * error(alone, where)


def test_a_graph_helps_users_with_few_ratings_and_a_random_one_does_no_harm(plain):
    few = ~SEEN & (SEEN.sum(1, keepdims=True) < 5)
    assert error(fitted(graphs={0: GRAPH})[0], few) < 0.8 * error(plain[0], few)
    shuffled = Graph.from_edges(np.random.default_rng(1).permutation(USERS)[FRIENDS], USERS)
    assert error(fitted(graphs={0: shuffled})[0]) < 1.02 * error(plain[0])


@pytest.mark.parametrize("options", [{"bias": False}, {"bias": True, "nonnegative": True}], ids=str)
def test_features_serve_empty_and_new_slices_under_any_loss(options):
    rates = np.exp(np.abs(TASTES[:40, :2]) @ np.abs(TRAITS[:, :2]).T / 2)
    counts, traits = np.random.default_rng(1).poisson(rates).astype(float), np.abs(TRAITS)
    counts[:, 90:] = np.nan
    model = CP((40, 100), 2, **options)
    data = Observations.from_dense(counts[:, :100])
    fit(model, data, loss=PoissonLoss(), ridge=0.1, tol=1e-4, features={1: traits[:100]})
    predicted = fold_in(model, None, 1, features={1: traits[100:]}).to_dense().detach()
    assert rmse(np.log(rates[:, 90:]), predicted[:, 90:]) < 0.4 * np.log(rates).std()


@pytest.fixture(scope="module")
def early():
    """A model without the last 30 users and items, with all side information."""
    graph = Graph.from_edges(FRIENDS[FRIENDS[:, 1] < USERS - 30], USERS - 30)
    return fitted(without(30, 30, shrink=True)[0], graphs={0: graph}, features={1: FEATURES[:-30]})[0]


def test_new_slices_are_folded_in_from_entries_links_or_features(early, plain):
    new_users, new_items = np.zeros((2, USERS, ITEMS), dtype=bool)
    new_users[-30:, :-30] = new_items[:-30, -30:] = True
    entries = Observations.from_dense(STARS[:, :-30], SEEN[:, :-30])
    refitted = error(fitted(entries)[0], new_users)
    assert error(fold_in(early, entries), new_users) < 1.05 * refitted
    assert error(fold_in(early, entries, graphs={0: GRAPH}), new_users) < 0.9 * refitted
    assert error(fold_in(early, None, graphs={0: GRAPH}), new_users) < 0.7 * TRUTH[new_users].std()
    larger = fold_in(early, None, 1, features={1: FEATURES[-30:]})
    assert error(larger, new_items) < 0.5 * TRUTH[new_items].std()
    assert error(fold_in(larger, DATA), without(users=30)[1]) < 1.1 * error(plain[0], without(users=30)[1])


def test_a_new_row_is_the_posterior_mean_under_the_learned_prior(early):
    items, stars = torch.tensor([3, 40, 77]), torch.tensor([4.0, 2.5, 3.0])
    entries = Observations(torch.stack([torch.full_like(items, 120), items], 1), stars, (121, 90))
    prior, partner = early.slice_priors
    recipe, slopes = prior["recipes"]["pattern"], prior["warm"]["slopes"]
    direction = recipe["basis"][items].sum(0)
    mean = prior["warm"]["intercept"] + direction / direction.norm() @ slopes["pattern"]
    mean += (np.log(3) - recipe["mean_log_count"]) / 2 * slopes["count"][0]
    design = torch.cat([early.factors[1][items], torch.ones(3, 1)], 1)
    weighted = design.T * (1 if partner["levels"] is None else partner["levels"][items])
    targets = stars - early.offset - early.biases[1][items]
    row = torch.linalg.solve(
        weighted @ design + prior["precision"], weighted @ targets + prior["precision"] @ mean
    )
    larger = fold_in(early, entries)
    torch.testing.assert_close(
        torch.cat([larger.factors[0][-1], larger.biases[0][-1:]]), row, atol=1e-3, rtol=0
    )


def test_a_saved_model_folds_in_the_same_bits(early, tmp_path):
    save(early, tmp_path / "model")
    entries = Observations.from_dense(STARS[:-30], SEEN[:-30])
    ours, theirs = (fold_in(m, entries, 1, features={1: FEATURES}) for m in (early, load(tmp_path / "model")))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


def test_a_later_fit_forgets_the_priors(early):
    model = copy.deepcopy(early)
    fit(model, without(30, 30, shrink=True)[0], init="keep", ridge=1.0, tol=1e-2)
    with pytest.raises(ValueError, match="fitted without features in mode 1"):
        fold_in(model, None, 1, features={1: FEATURES[-30:]})


def test_side_information_that_cannot_be_used_is_refused(early):
    for call, kind, message in [
        (lambda: fitted(features=FEATURES), TypeError, "must map modes"),
        (lambda: fitted(features={0: FEATURES}), ValueError, "each of its 150 slices, got 120"),
        (lambda: fitted(graphs={1: GRAPH}), ValueError, "has size 150"),
        (lambda: fitted(graphs={0: FRIENDS}), TypeError, "must be a Graph"),
        (lambda: fit(CP(DATA.shape, 2), DATA, {0: GRAPH}), ValueError, "bias=True"),
        (lambda: fold_in(early, None, 1, features={1: FEATURES}), ValueError, "new rows alone"),
        (lambda: fold_in(early, None, 1, features={1: FEATURES[-3:, :2]}), ValueError, "the 5 columns"),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_uneven_weights_are_not_taken_for_precisions():
    weights = 10 ** np.random.default_rng(1).uniform(0, 3, len(DATA))
    assert fitted(Observations(DATA.indices, DATA.values, DATA.shape, weights))[1].solver == "als"


def test_implicit_feedback_keeps_its_ranking_under_weights_of_any_span():
    random = np.random.default_rng(1)
    clicked = random.random(TRUTH.shape) < 0.02 + 0.4 * (TASTES[:, 1:] @ TRAITS[:, 1:].T > 1)
    train, test = Observations.from_dense(np.ones(TRUTH.shape), clicked).split(0.2)
    scores = []
    for weights in (None, 10 ** random.uniform(0, 5, len(train))):
        data, model = Observations(train.indices, train.values, train.shape, weights), CP(train.shape, 4)
        result = fit(model, data, loss=ImplicitLoss())
        scores.append(evaluate(model, test, exclude=train).ndcg)
    assert scores[1] > 0.9 * scores[0]

    loss, dense = result.loss, model.to_dense().double()
    cells = torch.full_like(dense, loss.absent_weight)
    cells[clicked_cells := data.indices.unbind(1)] = data.weights**loss.weight_power
    errors = dense - torch.zeros_like(dense).index_put(clicked_cells, data.values)
    expected = (cells * errors.square()).sum() / 2 / len(data)
    assert Objective(model, data, loss)().item() == pytest.approx(expected.item(), rel=1e-4)
    assert (
        fit(model, data, loss=ImplicitLoss(0.25), ridge=1.0, init="keep", max_iter=0).loss.weight_power == 1
    )


def test_features_that_are_too_rare_to_code_change_nothing():
    rare = np.eye(ITEMS)[:, :3]
    errors = [
        rmse(TRUTH[~SEEN], fitted(**options)[0].predict(np.argwhere(~SEEN)))
        for options in ({"features": {1: rare}}, {})
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
