import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcp
from torchcp import CP, DataWarning, FitWarning, Graph, Observations, Ranker, fit, top_k
from torchcp._ranker.histories import Padded
from torchcp.recommend import evaluate, similar, split_per_user

USERS, ITEMS = 120, 48
OWN = np.arange(USERS)[:, None] % 4 == np.arange(ITEMS) % 4  # four camps, each with its own items
DENSE = np.random.default_rng(0).random(OWN.shape) < np.where(OWN, 0.5, 0.01)
EVERYONE = torch.arange(USERS)[:, None].expand(-1, 2)


def as_clicks(pairs, shape=OWN.shape):
    return Observations(pairs, np.ones(len(pairs)), shape, duplicates="keep")


def fitted(data, rank=8, **options):
    fit(ranker := Ranker(data.shape, rank), data, **options)
    return ranker


CLICKS = as_clicks(np.argwhere(DENSE))


@pytest.fixture(scope="module")
def ranker():
    return fitted(CLICKS)


@pytest.fixture(scope="module")
def walks():
    """Users who each go round a ring of items, and a ranker that knows their times."""
    random = np.random.default_rng(1)
    items = (random.integers(ITEMS, size=(USERS, 1)) + np.arange(6)) % ITEMS
    log = pd.DataFrame({"user": np.repeat(range(USERS), 6), "item": items.ravel()}).map("id{}".format)
    log = log.assign(timestamp=pd.date_range("2024", periods=len(log), freq="h")).sample(
        frac=1, random_state=0
    )
    return fitted(Observations.from_frame(log, ["user", "item"]), times=log["timestamp"])


def test_the_closed_forms_are_those_of_the_dense_matrix():
    evidence = fitted(CLICKS, rank=ITEMS, max_iter=0).evidence
    x = DENSE / np.sqrt(np.outer(DENSE.sum(1), DENSE.sum(0)).clip(1))
    links = torch.zeros(ITEMS, ITEMS).scatter_add(
        1, evidence.together.items.long(), evidence.together.strengths
    )
    np.testing.assert_allclose(links, x.T @ x, atol=1e-6)
    np.testing.assert_allclose(evidence.spectrum, np.linalg.svd(x).S ** 2, atol=1e-4)
    np.testing.assert_allclose(evidence.vectors * evidence.spectrum @ evidence.vectors.T, x.T @ x, atol=1e-4)


def test_steps_count_what_came_after_and_before():
    clicks = as_clicks([[0, 2], [0, 0], [0, 1], [0, 0], [1, 1]], (2, 3))
    evidence = fitted(clicks, times=[1, 0, 2, 3, 0]).evidence  # the first user: 2, 1, 0
    after, before = (
        torch.zeros(3, 3).scatter_add(1, each.items.long(), each.strengths)
        for each in (evidence.after, evidence.before)
    )
    expected = 0.3 * torch.tensor([[0, 0, 0], [0.5**0.5, 0, 0], [0.7, 0.5**0.5, 0]])
    torch.testing.assert_close([after, before], [expected, expected.T])


def test_peers_vote_by_their_likeness_to_the_history(ranker):
    history, counts, lengths = np.flatnonzero(DENSE[0]), DENSE.sum(0).clip(1), DENSE.sum(1).clip(1)
    weights = counts[history] ** -0.5
    likeness = DENSE[:, history] @ weights / np.linalg.norm(weights) / lengths**0.5
    assert (likeness > 0).sum() <= 64
    query = ranker.evidence.query(Padded(torch.from_numpy(history)[None]))
    signals = ranker.evidence.signals(query, torch.tensor([-1]), torch.arange(ITEMS)[None])
    assert any(np.allclose(each, likeness**2 @ DENSE / counts**0.5, atol=1e-5) for each in signals[0].numpy())


def test_held_out_clicks_are_found():
    train, test = split_per_user(CLICKS, 1)
    assert evaluate(fitted(train), test, k=8, exclude=train).recall > 0.85
    assert evaluate(fitted(train, validation=test), test, k=8, exclude=train).recall > 0.85


def test_lists_are_the_best_scores_of_forward_for_old_and_new_users(ranker):
    histories = [np.flatnonzero(row) for row in DENSE]
    expected = ranker(histories).detach().masked_fill(torch.from_numpy(DENSE), -torch.inf).topk(5)
    for scores, items in (ranker.top_k(histories, 5), top_k(ranker, EVERYONE, 1, 5, CLICKS)):
        torch.testing.assert_close(scores, expected.values, atol=1e-4, rtol=1e-4)
        assert (items == expected.indices).float().mean() > 0.99


def test_padding_repeats_and_the_batch_change_no_score(walks):
    plain = walks([[3, 9, 4]])
    for histories in ([[-1, 3, -1, 9, 4, -1]], [[4, 9, 3, 9, 4]], [[3, 9, 4], list(range(30))]):
        torch.testing.assert_close(walks(histories)[:1], plain, atol=1e-4, rtol=1e-4)
    expected = torch.cat([plain[:, [7]], torch.tensor([[-torch.inf]])], 1)
    torch.testing.assert_close(walks([[3, 9, 4]], [[7, -1]]), expected, atol=1e-4, rtol=1e-4)


def test_the_order_of_clicks_tells_the_next(walks):
    log = pd.DataFrame({"user": ["x", "y", "x", "y"], "item": ["id10", "id11", "id11", "id10"]})
    lists = walks.top_k(log.assign(item=["id5", "id30", "id30", "id5"]), k=1)
    assert lists[["user", "rank", "item"]].to_numpy().tolist() == [["x", 1, "id31"], ["y", 1, "id6"]]
    assert walks.top_k({"item": ["id7"]}, 5, among=["id8", "id7"])["item"].tolist() == ["id8"]


def test_an_empty_history_gets_popular_items(ranker, walks):
    counts = torch.from_numpy(DENSE.sum(0))
    for items in (ranker.top_k([[]], 4)[1], ranker.top_k([[-1]], 4)[1], top_k(ranker, [[-1, 0]], k=4)[1]):
        assert torch.equal(counts[items[0]], counts.topk(4).values)
    with pytest.warns(DataWarning, match="popular items"):
        assert len(top_k(walks, {"user": "new"}, k=3)) == 3
    assert ranker.top_k([], 4)[1].shape == (0, 4)


def test_unknown_items_are_skipped_with_a_warning(ranker, walks):
    with pytest.warns(DataWarning, match="2 clicks .* skipped"):
        assert torch.equal(ranker.top_k([[4, ITEMS, -7]])[1], ranker.top_k([[4]])[1])
    with pytest.warns(DataWarning, match="never seen their item.*'other'"):
        assert walks.top_k({"item": ["id7", "other"]}).equals(walks.top_k({"item": "id7"}))


def test_a_list_that_runs_out_ends_in_blanks(ranker):
    scores, items = ranker.top_k([[0, 4]], 3, among=[0, 8])
    assert items.tolist() == [[8, -1, -1]] and scores[0, 1:].isneginf().all()
    assert ranker.top_k([[0]], 1000)[1].sort().values.tolist() == [[-1, *range(1, ITEMS)]]


def test_similar_items_are_of_the_same_camp(ranker):
    assert (similar(ranker, range(8), k=5)[1] % 4 == torch.arange(8)[:, None] % 4).all()


def test_features_place_items_without_clicks():
    features = np.eye(4)[np.arange(ITEMS) % 4]
    ranker = fitted(CLICKS[CLICKS.indices[:, 1] >= 8], features={1: features})
    assert (top_k(ranker, EVERYONE, 1, 2, among=range(8))[1] % 4 == EVERYONE % 4).float().mean() > 0.95


def test_a_graph_places_users_and_items_without_clicks():
    graphs = {
        mode: Graph.from_edges([[n, n + 4] for n in range(size - 4)], size)
        for mode, size in enumerate(OWN.shape)
    }
    ranker = fitted(CLICKS[(CLICKS.indices >= 4).all(1)], graphs=graphs)
    assert (top_k(ranker, EVERYONE[:4], 1, 2)[1] % 4 == EVERYONE[:4]).all()
    assert ranker.top_k([[4], [5], [6], [7]], 1, among=range(4))[1].tolist() == [[0], [1], [2], [3]]


def test_a_fit_follows_its_seed_alone(ranker):
    state, order = torch.get_rng_state(), np.random.default_rng(0).permutation(len(CLICKS))
    zeros = Observations(
        [*CLICKS.indices[order].tolist(), [0, 1]], [3.0] * len(order) + [0.0], OWN.shape, None, "keep"
    )
    with torch.inference_mode(), torch.autocast("cpu"):
        again = fitted(zeros)
    torch.testing.assert_close(again.state_dict(), ranker.state_dict(), rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("pairs", [[[0, 0]], [[0, 0], [1, 1]], [[0, 0], [0, 1], [0, 2]]])
@pytest.mark.parametrize("timed", [False, True])
def test_the_smallest_logs_give_finite_scores(pairs, timed):
    ranker = fitted(as_clicks(pairs, (2, 3)), times=[0] * len(pairs) if timed else None)
    assert ranker([[0], [2], []]).isfinite().all()


def test_scores_are_differentiable_and_a_hook_reaches_the_lists(ranker):
    own = copy.deepcopy(ranker).double()
    own([[0, 4]]).log_softmax(1)[0, 8].backward()
    assert all(each.grad.isfinite().all() for each in own.parameters())
    own.register_forward_hook(lambda _, given, scores: scores + 100 * (given[1] == 1))
    assert own.top_k([[0]], 1)[1].item() == top_k(own, [[0, 0]], k=1)[1].item() == 1
    with pytest.warns(FitWarning, match="not trained"):
        fit(own, CLICKS, max_iter=1)


def test_states_and_files_come_back_whole(walks, tmp_path):
    torchcp.save(walks, tmp_path / "ranker")
    loaded, blank = torchcp.load(tmp_path / "ranker"), nn.Sequential(Ranker(walks.shape))
    blank.load_state_dict(nn.Sequential(walks).state_dict())
    assert top_k(loaded, {"user": "id3"}).equals(top_k(walks, {"user": "id3"}))
    assert torch.equal(blank([[1, 2]]), walks([[1, 2]]))
    with pytest.raises(ValueError, match=r"of shape \(120, 48\)"):
        Ranker((120, 47)).load_state_dict(walks.state_dict())


def test_the_ranker_of_format_5_opens():
    ranker = torchcp.load(Path(__file__).parents[1] / "io" / "saved" / "ranker-v5.safetensors")
    lists = top_k(ranker, {"user": "u0"}, k=2, among=["i5", "i6", "i9"])
    assert lists["item"].tolist() == ["i9", "i5"]
    assert lists["score"].tolist() == pytest.approx([-4.066169, -10.300976], rel=1e-3)


class Serving(nn.Module):
    def __init__(self, model, ask):
        super().__init__()
        self.model, self.ask = model, ask

    def forward(self, given):
        return self.ask(self.model, given)


def assert_exported(model, ask, example, other, dynamic):
    serving = Serving(model, ask)
    sizes = dict.fromkeys(dynamic, torch.export.Dim.AUTO)
    exported = torch.export.export(serving, (example,), dynamic_shapes=(sizes,)).module()
    torch.testing.assert_close(exported(other)[0], serving(other)[0], atol=1e-4, rtol=1e-4)
    assert (exported(other)[1] == serving(other)[1]).float().mean() > 0.9
    return exported


@pytest.mark.exhaustive
def test_lists_from_histories_are_exported(walks):
    histories = torch.tensor([[1, 2, 3, 2], [7, -1, -1, -1], [9, 8, 30, -1]])
    assert_exported(walks, lambda model, x: model.top_k(x, 3), histories[:2, :3].clone(), histories, [0, 1])


class Doubled(CP):
    def forward(self, indices):
        return 2 * super().forward(indices)


@pytest.mark.parametrize("kind", [Ranker, CP, Doubled])
def test_lists_by_index_are_exported(kind, ranker):
    torch.manual_seed(0)
    model, among = ranker if kind is Ranker else kind(OWN.shape, 3, bias=True), torch.arange(ITEMS) % 5 > 0
    exported = assert_exported(
        model,
        lambda model, x: top_k(model, x, 1, 4, CLICKS, among=among),
        EVERYONE[:2].clone(),
        EVERYONE[3:12].clone(),
        [0],
    )
    assert not exported(EVERYONE[:2])[0].requires_grad
    with torch.enable_grad():
        with pytest.raises(RuntimeError, match="within the shape"):
            exported(torch.tensor([[0, 0], [USERS, 0]]))
        assert torch.is_grad_enabled()


def test_an_exported_prediction_that_fails_leaves_gradients_on():
    class Serving(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = Doubled((4, 5), 2)

        def forward(self, indices):
            return self.model.predict(indices)

    program = torch.export.export(serving := Serving(), (torch.tensor([[0, 1], [3, 4]]),)).module()
    torch.testing.assert_close(program(cells := torch.tensor([[1, 1], [2, 0]])), serving(cells))
    with torch.enable_grad():
        with pytest.raises(RuntimeError):
            program(torch.tensor([[0, 1], [4, 4]]))
        assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Ranker((3, 4, 5)), "users, items"),
        (lambda _: Ranker((3, 4)).top_k([[0]]), "not been fitted"),
        (lambda _: top_k(Ranker((3, 4)), [[0, 0]]), "not been fitted"),
        (lambda _: fit(Ranker((3, 4)), CLICKS), "build it with data.shape"),
        (lambda r: fit(r, CLICKS, times=[1, 2]), "times must have length"),
        (lambda r: fit(r, CLICKS, times=np.full(len(CLICKS), np.nan)), "no time"),
        (lambda r: fit(r, CLICKS, ridge=1.0), "ridge does not apply to a Ranker"),
        (lambda r: fit(r, CLICKS, effort="all"), "effort must be one of"),
        (lambda r: r([[0]], gaps=[[-1.0]]), "not negative"),
        (lambda r: fit(r, CLICKS, graphs={0: Graph.from_edges([[0, 1]], 2)}), "has size 2"),
        (lambda r: fit(r, CLICKS, validation=as_clicks([[0, 0]], (1, 1))), "shape and labels of data"),
        (lambda r: fit(r, Observations([[0, 0]], [0.0], OWN.shape)), "no clicks"),
        (lambda _: fit(CP(OWN.shape, 2), CLICKS, times=[1]), "times does not apply to a CP"),
        (lambda r: torchcp.Objective(r, CLICKS), "takes histories"),
        (lambda r: r.top_k([0, 1]), r"one history as \[history\]"),
        (lambda r: r.top_k([[0.5]]), "must be integers"),
        (lambda r: r.top_k([["a"]]), "give labels by column"),
        (lambda r: r([[0]], [[ITEMS]]), "indices below 48"),
        (lambda r: r([[0]], users=[1, 2]), "a row for each history"),
        (lambda r: top_k(r, [[0, 0]], average=0), "leave average out"),
        (lambda r: copy.deepcopy(r).half().top_k([[0]]), "float32"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(ranker, call, message):
    before = ranker([[0]])
    with pytest.raises((ValueError, TypeError), match=message):
        call(ranker)
    assert torch.equal(ranker([[0]]), before)
