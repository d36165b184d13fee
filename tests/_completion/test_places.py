"""Graphs and coordinates in `complete`, and in the rows of fitted factors."""

import numpy as np
import pandas as pd
import pytest
import scipy
import torch

from torchcp import (
    CGTF,
    CP,
    CoupledCP,
    DataWarning,
    Graph,
    Observations,
    complete,
    fit,
    fit_completion,
    fold_in,
    load,
    save,
)
from torchcp._completion.field import graph_basis
from torchcp.cli import main

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.random((50, 2))
NEAR = np.exp(-(scipy.spatial.distance_matrix(PLACES, PLACES) ** 2) / 0.15)
LINKS = NEAR * (NEAR > 0.4) * (1 - np.eye(50))
TRUTH = 10 + RANDOM.multivariate_normal(np.zeros(50), NEAR + 0.003 * np.eye(50), 60)
LOST = np.arange(50) % 7 == 3
GIVEN = np.where(LOST, np.nan, TRUTH)
NAMES = [f"s{n:02}" for n in range(50)]
EDGES = pd.DataFrame({"from": np.nonzero(LINKS)[0], "to": np.nonzero(LINKS)[1], "weight": LINKS[LINKS > 0]})
NAMED_EDGES = EDGES.assign(**{end: np.array(NAMES)[EDGES[end]] for end in ("from", "to")})
STATIONS = pd.DataFrame({"east": PLACES[:, 0], "id": NAMES, "north": PLACES[:, 1]})[::-1]
FRAME = pd.DataFrame(GIVEN, pd.date_range("2024-01-01", periods=60, name="day"), NAMES)


def error(filled):
    return np.sqrt(np.mean((np.asarray(filled) - TRUTH)[:, LOST] ** 2))


NEIGHBOURS = error(np.nan_to_num(GIVEN) @ LINKS**2 / (~LOST @ LINKS**2))


def test_coordinates_come_near_the_kriging_that_knows_the_covariance_and_intervals_cover():
    weights = np.linalg.solve((NEAR + 0.003 * np.eye(50))[~LOST][:, ~LOST], NEAR[~LOST])
    cells = np.argwhere(np.isnan(GIVEN))
    completion = fit_completion(GIVEN, coordinates={1: PLACES * [1, 1000]}, effort="quick")
    misses = completion.predict(cells).numpy() - TRUTH[:, LOST].ravel()
    assert np.sqrt(np.mean(misses**2)) < 1.25 * error(10 + (TRUTH[:, ~LOST] - 10) @ weights)
    low, high = (each.numpy() for each in completion.interval(cells))
    assert 0.75 < np.mean((low < TRUTH[:, LOST].ravel()) & (TRUTH[:, LOST].ravel() < high)) < 0.99


def test_every_form_of_a_graph_is_the_same_graph():
    from torchcp._space.given import graphs_of
    from torchcp.data import Labels

    expected, plain, named = Graph.from_dense(LINKS).to_dense(), Labels([None] * 2), Labels([None, NAMES])
    shuffled = pd.DataFrame(LINKS, NAMES, NAMES).iloc[::-1, ::-1]
    forms = [np.triu(LINKS), torch.tensor(LINKS).to_sparse(), scipy.sparse.csr_array(LINKS), EDGES]
    for links, labels in [*((form, plain) for form in forms), (NAMED_EDGES, named), (shuffled, named)]:
        torch.testing.assert_close(
            graphs_of({1: links}, labels, GIVEN.shape)[1].to_dense(), expected, equal_nan=True
        )


def test_a_graph_beats_the_neighbours_mean_and_fills_a_frames_empty_columns():
    filled = complete(FRAME, graphs={"column": NAMED_EDGES}, effort="quick")
    assert list(filled.columns) == NAMES and error(filled) < 0.85 * NEIGHBOURS


def test_coordinates_go_by_label_in_a_frame_and_in_a_file(tmp_path, monkeypatch):
    expected = complete(FRAME, coordinates={1: PLACES}, effort="quick")
    pd.testing.assert_frame_equal(
        complete(FRAME, coordinates={1: STATIONS.set_index("id")}, effort="quick"), expected
    )
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("in.csv")
    STATIONS.to_csv("places.csv", sep=";", decimal=",", index=False)
    assert (
        main(
            [
                "complete",
                "in.csv",
                "-o",
                "out.csv",
                "--coordinates",
                "column=places.csv",
                "--effort",
                "quick",
                "-q",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0), expected, atol=0.01)


def test_places_with_their_own_units_get_those_of_their_neighbours():
    units = np.exp(8 * PLACES[:, 0])
    filled = complete(GIVEN * units, coordinates={1: PLACES}, effort="quick")
    assert np.median(abs(filled / units - TRUTH)[:, LOST]) < 0.5


def test_ordinary_gaps_gain_where_too_few_steps_show_the_covariance(monkeypatch):
    monkeypatch.setattr(graph_basis, "_LARGEST_REGION", 25)
    truth = TRUTH[:12]
    hidden = np.random.default_rng(1).random(truth.shape) < 0.3
    without, within = (
        np.std((complete(np.where(hidden, np.nan, truth), effort="quick", **given) - truth)[hidden])
        for given in ({}, {"graphs": {1: LINKS}})
    )
    assert within < 0.7 * without


def test_coordinates_that_tell_nothing_change_nothing():
    hidden = np.random.default_rng(1).random(TRUTH.shape) < 0.3
    x = np.where(hidden, np.nan, TRUTH)
    shuffled = complete(x, coordinates={1: PLACES[np.random.default_rng(2).permutation(50)]}, effort="quick")
    assert np.std((shuffled - TRUTH)[hidden]) < 1.02 * np.std((complete(x, effort="quick") - TRUTH)[hidden])


def test_a_lost_slice_without_a_link_is_pointed_out():
    with pytest.warns(DataWarning, match="at index 3\\. "):
        complete(GIVEN[:20], graphs={1: LINKS * np.outer(*2 * [np.arange(50) != 3])}, effort="quick", rank=2)


@pytest.mark.parametrize(
    "model", [CGTF(GIVEN.shape, 14, graph_modes=[1]), CP(GIVEN.shape, 14, bias=True)], ids=["CGTF", "CP"]
)
def test_a_fit_takes_the_rows_of_lost_slices_from_their_neighbours(model):
    fit(model, Observations.from_dense(GIVEN), graphs={1: Graph.from_dense(LINKS)}, tol=1e-2)
    assert error(model.to_dense().detach()) < NEIGHBOURS


def test_coupled_tables_take_the_rows_of_slices_that_none_has_from_their_neighbours():
    model = CoupledCP({"speed": {"step": 60, "site": 50}, "other": {"step": 60, "kind": 5}}, 14)
    data = {"speed": Observations.from_dense(GIVEN), "other": Observations.from_dense(2 * TRUTH[:, 4:9])}
    fit(model, data, graphs={"site": Graph.from_dense(LINKS)}, tol=1e-2)
    assert error(model["speed"].to_dense().detach()) < NEIGHBOURS


def test_lost_slices_do_not_drive_the_ridge_to_zero():
    random = np.random.default_rng(0)
    noisy = GIVEN + random.normal(0, 0.3, GIVEN.shape)
    gaps = (random.random(GIVEN.shape) < 0.5) & ~LOST
    model = CGTF(GIVEN.shape, 14, graph_modes=[1])
    data = Observations.from_dense(np.where(gaps, np.nan, noisy))
    fit(model, data, graphs={1: Graph.from_dense(LINKS)}, tol=1e-3)
    assert (model.to_dense().detach().numpy() - TRUTH)[gaps].std() < 0.75 * TRUTH.std()


@pytest.mark.parametrize("bias", [False, True])
def test_a_slice_that_is_folded_in_by_its_links_takes_its_neighbours_rows(bias, tmp_path):
    order, old = np.argsort(LOST, stable=True), (~LOST).sum()
    links = LINKS[order][:, order]
    model = CGTF((60, old), 14, graph_modes=[1], bias=bias)
    data = Observations.from_dense(TRUTH[:, ~LOST])
    fit(model, data, graphs={1: Graph.from_dense(links[:old, :old])}, tol=1e-2)
    save(model, tmp_path / "model.safetensors")
    filled = fold_in(model, None, 1, graphs={1: Graph.from_dense(links)}).to_dense().detach()
    assert error(filled[:, order.argsort()]) < NEIGHBOURS
    links[:old, :old] = 0
    larger = fold_in(load(tmp_path / "model.safetensors"), None, 1, graphs={1: Graph.from_dense(links)})
    torch.testing.assert_close(larger.to_dense(), filled)


@pytest.mark.parametrize(
    ("x", "given", "message"),
    [
        (GIVEN, {"graphs": {1: LINKS[1:, 1:]}}, "has size 49 but the mode has size 50"),
        (GIVEN, {"graphs": {0: EDGES.assign(to=60)}}, "60"),
        (GIVEN, {"graphs": {1: "links.csv"}}, "read_graph"),
        (FRAME, {"graphs": {1: NAMED_EDGES.replace("s07", "S7")}}, "no label 'S7'"),
        (GIVEN, {"coordinates": {1: PLACES[1:]}}, "for each of 50 slices"),
        (GIVEN, {"coordinates": PLACES}, "must map modes"),
        (FRAME, {"coordinates": {1: np.where(LOST[:, None], np.nan, PLACES)}}, "gaps, first for 's03'"),
        (FRAME, {"coordinates": {1: STATIONS.astype(object).replace(PLACES[5, 0], "?")}}, "first for 's05'"),
        (FRAME, {"coordinates": {1: STATIONS[1:]}}, "there are 0 for 's49'"),
        (FRAME, {"coordinates": {1: pd.concat([STATIONS, STATIONS[:1]])}}, "there are 2 for 's49'"),
    ],
)
def test_refusals(x, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(x, **given)
