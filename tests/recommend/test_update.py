import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from torchcp import CP, CPAL1, Observations, Ranker, fit, top_k, update
from torchcp.losses import BernoulliLoss, ImplicitLoss, SoftmaxLoss

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.random((40, 2)) @ RANDOM.random((2, 30)) + 0.2
CELLS = np.argwhere(RANDOM.random(TRUTH.shape) < 0.7)
RATINGS = pd.DataFrame(CELLS, columns=["user", "item"]).assign(
    rating=TRUTH[tuple(CELLS.T)] + RANDOM.normal(0, 0.02, len(CELLS))
)
NEW = (RATINGS["user"] >= 36) | (RATINGS["item"] >= 27) | (RANDOM.random(len(CELLS)) < 0.1)
CLICKS = pd.DataFrame(
    np.argwhere((RANDOM.random((160, 60)) < 0.5) & (np.arange(160)[:, None] % 4 == np.arange(60) % 4)),
    columns=["user", "item"],
)
CLICKS["timestamp"] = pd.Timestamp("2024") + pd.to_timedelta(RANDOM.integers(10**7, size=len(CLICKS)), "s")


def fitted(kind, frame, **options):
    data = Observations.from_frame(frame, ["user", "item"])
    fit(model := kind(data.shape), data, **options)
    return model


def predicted(model, frame):
    return model.predict(np.stack([model.labels.encode(name, frame[name]) for name in ("user", "item")], 1))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (lambda shape: CP(shape, 2), {}),
        (lambda shape: CP(shape, 2, nonnegative=True), {}),
        (lambda shape: CP(shape, 2, bias=True), {"solver": "gibbs", "max_iter": 40}),
        (lambda shape: CP(shape, 2), {"smooth": {"item": 0.1}, "ridge": 0.01}),
        (lambda shape: CPAL1(shape, 2), {}),
    ],
)
def test_new_slices_of_all_modes_are_learned_and_the_model_stays(kind, options):
    model = fitted(kind, RATINGS[~NEW], **options)
    before = copy.deepcopy(model.state_dict())
    larger = update(model, RATINGS[NEW], seen=RATINGS[~NEW])
    everything = pd.DataFrame(np.argwhere(TRUTH), columns=["user", "item"])
    assert larger.shape == TRUTH.shape and type(larger) is type(model)
    assert np.sqrt(np.mean((predicted(larger, everything).numpy() - TRUTH.ravel()) ** 2)) < 0.03
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_the_last_mode_solves_its_normal_equations_and_other_rows_keep_their_bits():
    data = Observations.from_frame(RATINGS)
    fit(model := CP(data.shape, 2, dtype=torch.float64), data[5:], ridge=0.3)
    larger = update(model, data[:5], seen=data[5:])
    users, items = (each.detach() for each in larger.factors)
    own = data[data.indices[:, 1] == data.indices[0, 1]]
    design = users[own.indices[:, 0]]
    expected = torch.linalg.solve(design.T @ design + 0.3 * torch.eye(2), design.T @ own.values)
    torch.testing.assert_close(items[data.indices[0, 1]], expected, rtol=1e-5, atol=1e-6)
    assert torch.equal(users[1:], model.factors[0][1:])


def test_what_features_said_of_a_row_outlasts_an_entry_that_agrees():
    features = {"item": pd.DataFrame({"mean": TRUTH.mean(0)})}
    model = fitted(
        lambda shape: CP(shape, 2, bias=True), RATINGS, features=features, solver="gibbs", max_iter=30
    )
    entry = pd.DataFrame({"user": [0], "item": [1]})
    larger = update(model, entry.assign(rating=predicted(model, entry).numpy()), seen=RATINGS, value="rating")
    torch.testing.assert_close(larger.to_dense(), model.to_dense(), atol=2e-3, rtol=0)


def test_a_likelihood_is_kept():
    flags = RATINGS.assign(rating=(RATINGS["user"] % 2 == RATINGS["item"] % 2).astype(float))
    model = fitted(lambda shape: CP(shape, 2), flags[~NEW], loss=BernoulliLoss(), ridge=1.0)
    logits = predicted(update(model, flags[NEW], seen=flags[~NEW]), flags)
    assert np.array_equal(logits.numpy() > 0, flags["rating"] > 0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (lambda shape: CP(shape, 4), {"loss": ImplicitLoss()}),
        (lambda shape: CP(shape, 4), {"loss": SoftmaxLoss(), "ridge": 0.02}),
        (Ranker, {"effort": "quick"}),
    ],
)
def test_new_users_and_items_join_their_camps(kind, options):
    new = (CLICKS["user"] >= 152) | (CLICKS["item"] >= 56)
    old = CLICKS[~new][["user", "item"]]
    larger = update(fitted(kind, old, **options), CLICKS[new].assign(stars=0.5), seen=old)
    for users, among in ((range(152, 160), None), (range(160), range(56, 60))):
        lists = top_k(larger, {"user": users}, "item", 1, among=among)
        assert np.mean(lists["user"] % 4 == lists["item"] % 4) > 0.95


@pytest.mark.parametrize("count", [30, 600])
def test_a_ranker_has_the_log_and_the_links_of_a_refit(count):
    log = CLICKS.sort_values("timestamp")
    data = Observations.from_frame(log, ["user", "item"])
    fit(ranker := Ranker(data.shape, 8), data[:-count], times=log["timestamp"][:-count], max_iter=1)
    before = copy.deepcopy(ranker.state_dict())
    ours = update(ranker, log[-count:][::-1]).evidence
    fit(whole := Ranker(data.shape, 8), data, times=log["timestamp"], max_iter=1)
    for part in ("log", "events"):
        torch.testing.assert_close(
            *({**getattr(each, part).state_dict(), "tempo": 0} for each in (ours, whole.evidence))
        )
    torch.testing.assert_close(
        [ours.counts, ours.trends.ages], [whole.evidence.counts, whole.evidence.trends.ages]
    )
    found, expected = (
        torch.zeros(60, 60).scatter_add(1, *each.together.of(torch.arange(60)))
        for each in (ours, whole.evidence)
    )
    assert (found - expected).norm() < 0.05 * expected.norm()
    torch.testing.assert_close(ranker.state_dict(), before, rtol=0, atol=0)


def test_a_stray_date_does_not_stop_the_trends_and_known_clicks_do_not_move_them():
    stray = CLICKS["timestamp"].mask(CLICKS.index % 100 == 0, pd.Timestamp("2099"))
    ranker = fitted(Ranker, CLICKS, times=stray, max_iter=1)
    today = pd.DataFrame({"user": range(100), "item": 77, "timestamp": pd.Timestamp("2024-05-01")})
    once = update(ranker, today)
    chances = once.evidence.trends.chances()
    assert once.labels.decode(1, chances.argmax()[None]).tolist() == [77]
    assert torch.equal(update(once, today).evidence.trends.chances(), chances)


def test_a_ranker_of_format_5_is_updated_and_saved(tmp_path):
    ranker = torchcp.load(Path(__file__).parents[1] / "io" / "saved" / "ranker-v5.safetensors")
    larger = update(ranker, {"user": ["u0", "new"], "item": ["fresh", "i5"]}, times=[1, 2])
    torchcp.save(larger, tmp_path / "ranker")
    lists = [top_k(each, {"user": "new"}, k=3) for each in (larger, torchcp.load(tmp_path / "ranker"))]
    assert larger.shape == tuple(size + 1 for size in ranker.shape) and lists[0].equals(lists[1])


def test_mistakes_are_named():
    model = fitted(lambda shape: CP(shape, 2), RATINGS[~NEW])
    ranker = fitted(Ranker, CLICKS, times=CLICKS["timestamp"], max_iter=1)
    renamed = Observations.from_frame(RATINGS.rename(columns={"item": "shop"}), ["user", "shop"])
    for call, message in [
        (lambda: update(model, RATINGS[NEW]), "give those as seen="),
        (lambda: update(model, RATINGS[:3], seen=RATINGS), "seen has labels that the model lacks"),
        (lambda: update(model, renamed, seen=RATINGS[~NEW]), r"has the modes \['user', 'shop'\]"),
        (lambda: update(model, RATINGS.drop(columns="item"), seen=RATINGS[~NEW]), "one column 'item'"),
        (lambda: update(model, Observations([[0, 0, 0]], [1.0], (1, 1, 1)), seen=RATINGS[~NEW]), "3 modes"),
        (lambda: update(model, RATINGS[NEW], seen=RATINGS[~NEW], times=[1]), "times does not apply"),
        (lambda: update(ranker, CLICKS[["user", "item"]]), "fitted with times"),
        (lambda: update(ranker, CLICKS[:2], times=[1, 2]), "in the units of its fit"),
        (lambda: update(ranker, CLICKS[:2], times=[1.72e12, 1.73e12]), "near 1.72e.12.* units of its fit"),
        (lambda: update(Ranker((2, 2)), CLICKS), "not been fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
