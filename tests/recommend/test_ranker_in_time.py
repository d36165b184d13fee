from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcp
from tests.recommend.test_ranker import CLICKS, EVERYONE, ITEMS, USERS, as_clicks, fitted
from torchcp import Observations, top_k, update
from torchcp._ranker import next_item_steps
from torchcp._ranker.trends import Trends
from torchcp.io import to_frame
from torchcp.recommend import evaluate, split_by_time, split_per_user


@pytest.fixture(scope="module")
def news():
    """An article is read for four days, and each user comes on three days."""
    random = np.random.default_rng(0)
    days = np.repeat(random.integers(21, size=(USERS, 3)), 2, axis=1).ravel()
    items = 2 * days + random.integers(8, size=len(days))
    log = pd.DataFrame({"user": np.repeat(range(USERS), 6), "item": items})
    log["timestamp"] = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    return log, fitted(Observations.from_frame(log, ["user", "item"]), times=log["timestamp"])


def test_trends_are_decayed_counts_however_the_clicks_arrive():
    random = np.random.default_rng(0)
    items, times = random.integers(5, size=200), np.sort(random.integers(40, size=200)).astype(float)
    trends = Trends()
    trends.reset(6, 200)
    for part in (times < 25, times >= 25):
        trends.advance(torch.from_numpy(items[part]), torch.from_numpy(times[part]))
    later, own = (times > times[:, None]).sum(1), items[:, None] == np.arange(6)
    np.testing.assert_allclose(trends.recent, np.exp(-later / trends.spans[:, None].numpy()) @ own, rtol=1e-4)
    np.testing.assert_allclose(trends.ages, ((later[:, None] + 1) * own).max(0))


def test_lists_are_for_now(news):
    log, ranker = news
    absent = sorted(set(range(USERS)) - set(log["user"][log["item"] >= 36]))
    assert (top_k(ranker, {"user": absent}, k=2)["item"] >= 36).mean() > 0.9
    assert (ranker.top_k([[]], 2)[1] >= 36).all()


def test_a_newcomer_gets_what_many_click_and_not_the_last_visit_of_one_user():
    random = np.random.default_rng(0)
    rows = [(user, item) for user in range(100) for item in (user % 5, *random.integers(5, 200, size=9))]
    rows += [(100, item) for item in range(200, 260)]
    log = pd.DataFrame(rows, columns=["user", "item"]).drop_duplicates()
    ranker = fitted(Observations.from_frame(log, ["user", "item"]), times=random.random(len(log)).cumsum())
    assert sorted(ranker.top_k([[]], 5)[1][0].tolist()) == [0, 1, 2, 3, 4]
    assert ranker([[]]).exp().sum().item() == pytest.approx(1, abs=1e-4)


def test_the_order_of_a_table_and_the_unit_of_its_times_change_nothing(news):
    log, ranker = news
    mixed = log.sort_values("item", ascending=False)
    again = fitted(Observations.from_frame(mixed, ["user", "item"]), times=mixed["timestamp"].dt.day)
    torch.testing.assert_close(again([[1, 9, 30]]), ranker([[1, 9, 30]]), atol=1e-2, rtol=1e-2)
    expected = top_k(ranker, {"user": range(USERS)}, k=3, exclude=log)
    found = ranker.top_k(mixed, 3).sort_values(["user", "rank"])
    np.testing.assert_allclose(found["score"], expected["score"], atol=0.05)
    with pytest.raises(ValueError, match="choose one with times="):
        ranker.top_k(log.assign(date=log["timestamp"] + pd.Timedelta("1h")))


def test_clicks_of_one_time_weigh_the_same(news):
    scores = [news[1]([history], gaps=[[0.0, 5e4, 0.0]]) for history in ([3, 20, 41], [3, 41, 20])]
    torch.testing.assert_close(*scores, atol=1e-4, rtol=1e-4)


def test_places_in_a_history_are_no_clock():
    users = CLICKS.indices[:, 0]
    places = torch.arange(len(users)) - torch.searchsorted(users, users)
    evidence = fitted(CLICKS, times=places, max_iter=0).evidence
    assert evidence.after.exist and not evidence.trends.exist


@pytest.mark.parametrize("timed", [False, True])
def test_habits_are_learned(timed):
    random = np.random.default_rng(0)
    usual = random.random((USERS, ITEMS)).argsort(1)[:, :3]
    items = np.take_along_axis(usual, random.integers(3, size=(USERS, 12)), 1)
    items[:, ::4] = random.integers(ITEMS, size=(USERS, 3))
    data = as_clicks(np.stack([np.repeat(range(USERS), 12), items.ravel()], 1))
    ranker = fitted(data, times=np.tile(np.arange(12) // 2, USERS) if timed else None, effort="quick")
    for lists in (top_k(ranker, EVERYONE, 1, 2)[1], ranker.top_k(items, 2, repeats=True)[1]):
        assert (lists.numpy()[:, :, None] == usual[:, None]).any(2).mean() > 0.85
    assert not (ranker.top_k(items, 2)[1].numpy()[:, :, None] == items[:, None]).any()


def test_features_place_users_without_clicks():
    ranker = fitted(CLICKS[CLICKS.indices[:, 0] >= 8], features={0: np.eye(4)[np.arange(USERS) % 4]})
    for each in (ranker, update(ranker, as_clicks([[USERS, ITEMS]], (USERS + 1, ITEMS + 1)))):
        assert (top_k(each, EVERYONE[:8], 1, 5)[1] % 4 == EVERYONE[:8, :1] % 4).all()


def test_an_item_is_offered_to_its_camp():
    ranker = fitted(CLICKS, max_iter=0)
    users = top_k(ranker, EVERYONE[:8], 0, 4, exclude=CLICKS)[1]
    assert (users % 4 == EVERYONE[:8, :1] % 4).float().mean() > 0.9
    assert CLICKS.to_dense()[users, EVERYONE[:8, :1]].isnan().all()


def test_the_network_learns_what_no_single_click_tells(monkeypatch):
    """Each user walks round a ring with a stride of their own, which only two clicks together show."""
    monkeypatch.setattr(next_item_steps, "_FEWEST_CLICKS", 0)
    monkeypatch.setattr(next_item_steps, "_STEP_CLICKS", 192)
    monkeypatch.setattr(next_item_steps, "_PROMISING", 0.0)
    random = np.random.default_rng(0)
    items = (random.integers(31, size=(900, 1)) + random.integers(1, 7, size=(900, 1)) * np.arange(9)) % 31
    data = as_clicks(np.stack([np.repeat(range(900), 8), items[:, :8].ravel()], 1), (900, 31))
    ranker = fitted(data, times=np.tile(np.arange(8), 900))
    histories, network = torch.from_numpy(items[:, :8]), ranker.evidence.network
    assert (network.log_chances(histories).argmax(1).numpy() == items[:, 8]).mean() > 0.9
    assert (ranker.top_k(histories, 1)[1][:, 0].numpy() == items[:, 8]).mean() > 0.9
    torch.testing.assert_close(
        *(network.log_chances(torch.tensor([each])) for each in ([3, 5], [3, -1, 5, -1]))
    )
    larger = update(ranker, as_clicks([[0, 31]], (900, 32)), times=[9])
    assert larger([[3, 31]]).isfinite().all() and larger.evidence.network.rows[31].any()


def test_splits_keep_their_times_and_several_lengths_are_scored(news):
    log, ranker = news
    data = Observations.from_frame(log.drop_duplicates(["user", "item"]), ["user", "item"])
    times = log.drop_duplicates(["user", "item"])["timestamp"]
    for part in (*split_by_time(data, 0.2, times), *split_per_user(data, 1, times=times)):
        assert len(log.merge(to_frame(part).assign(timestamp=part.times)).drop_duplicates()) == len(part)
    train, test = split_by_time(data, 0.2, times)
    assert fitted(split_by_time(train, 0.1)[0], max_iter=0).evidence.trends.exist and data.times is None
    assert evaluate(ranker, test, k=[2, 9]) == {k: evaluate(ranker, test, k=k) for k in (2, 9)}


def test_the_ranker_of_format_7_opens():
    ranker = torchcp.load(Path(__file__).parents[1] / "io" / "saved" / "ranker-v7.safetensors")
    assert ranker.evidence.trends.exist and ranker.evidence.network.exists and ranker.evidence.profiles.exist
    scores = ranker([[0, 1, 0]], [[0, 2]], [1], [[0.0, 2.0, 1.0]])
    assert scores[0].tolist() == pytest.approx([-2.37348, -0.44064], rel=1e-3)
