"""Labels from a second source: matched where they plainly are the same, and never dropped in silence."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchcp import CP, DataWarning, Labels, Observations, fit, fold_in, save, top_k
from torchcp.cli import main
from torchcp.data._matching import match
from torchcp.io import add_nodes, predict_frame, read_graph
from torchcp.losses import BernoulliLoss, PoissonLoss

DAYS = pd.to_datetime(["2024-01-05", "2024-03-01"])


@pytest.mark.parametrize(
    ("known", "ids", "expected"),
    [
        ([7, 12], ["12", " 7", "7.0", "007", 12.0, None], [1, 0, 0, -1, 1, -1]),
        (["7", "007", "é", "nan"], [7, 7.0, "e\N{COMBINING ACUTE ACCENT}", "É", np.nan], [0, 0, 2, -1, -1]),
        ([1, "1"], ["1", 1], [1, 0]),
        (DAYS, ["2024-03-01", "2024-01-05T00:00:00", "2024-01-06"], [1, 0, -1]),
        (["2024-03-01"], DAYS, [-1, 0]),
    ],
)
def test_the_same_label_in_another_spelling_matches(known, ids, expected):
    assert match(Labels([known]), 0, ids).tolist() == expected


@pytest.fixture
def model():
    model = CP((3, 3), 2, bias=True)
    model.labels = Labels([["007", "12", "Ann"], [1, 2, 3]], ["user", "film"])
    return model


def test_ids_of_another_type_give_the_same_results(model):
    ours = pd.DataFrame({"user": ["12", "12"], "film": [1, 3], "value": 1.0})
    theirs = ours.astype({"user": int, "film": str})
    for exclude in (theirs, Observations.from_frame(theirs)):
        assert top_k(model, {"user": 12}, "film", exclude=exclude)["film"].tolist() == [2]
    assert top_k(model, {"user": 12}, "film", among=["3"])["film"].tolist() == [3]
    assert predict_frame(model, theirs)["prediction"].equals(predict_frame(model, ours)["prediction"])
    assert Observations.from_frame(theirs, labels=model.labels).indices.tolist() == [[1, 0], [1, 2]]
    larger = fold_in(model, {"user": [12, 13], "film": ["1", "2"], "value": 1.0}, "user")
    assert larger.labels["user"].tolist() == ["007", "12", "Ann", "13"]


@pytest.mark.parametrize(
    ("user", "words"),
    [
        (7, "such as 7 beside its '007'.*leading zeros"),
        ("ANN", "such as 'ANN' beside its 'Ann'.*letter case"),
    ],
)
def test_a_slip_is_counted_and_shown_beside_the_label_it_resembles(model, user, words):
    table, message = pd.DataFrame({"user": [user, "12"], "film": 1, "value": 1.0}), f"1 of 2 labels.*{words}"
    data = Observations([[0, 0]], [1.0], model.shape, labels=model.labels)
    edges = pd.DataFrame({"source": [user], "target": ["12"]})
    for call in (
        lambda: top_k(model, {"user": "12"}, "film", exclude=table),
        lambda: top_k(model, table, "film"),
        lambda: predict_frame(model, table),
        lambda: fold_in(model, table, "user"),
        lambda: add_nodes(data, edges, "user"),
        lambda: read_graph(edges, data, "user", unknown="drop"),
    ):
        with pytest.warns(DataWarning, match=message.replace("as 7", "as '?7'?")):
            call()
    for call in (
        lambda: top_k(model, {"film": 1}, "user", among=table["user"]),
        lambda: fold_in(model, table.assign(film=9), "film"),
        lambda: read_graph(edges, data, "user"),
    ):
        with pytest.raises(ValueError, match=message.replace("as 7", "as '?7'?")):
            call()


def test_a_graph_of_which_no_node_matches_is_not_added_in_silence(model):
    data = Observations([[0, 0]], [1.0], model.shape, labels=model.labels)
    with pytest.warns(DataWarning, match="2 of 2 labels.*such as 'f1'; its labels look like 1, and only one"):
        add_nodes(data, pd.DataFrame({"source": ["f1"], "target": ["f2"]}), "film")


@pytest.mark.parametrize(("loss", "link"), [(PoissonLoss(), torch.exp), (BernoulliLoss(), torch.sigmoid)])
def test_tables_of_predictions_are_in_the_units_of_the_data(model, loss, link, tmp_path, capsys):
    data = Observations.from_dense(np.eye(3), labels=model.labels)
    fit(model, data, loss=loss, ridge=1.0, init="random", tol=1e-3)
    queries = pd.DataFrame({"user": ["Ann", "ann"], "film": [3, 1]})
    queries.to_csv(tmp_path / "queries.csv", index=False)
    save(model, tmp_path / "model")
    with pytest.warns(DataWarning, match="letter case"):
        table = predict_frame(model, queries)
    assert (
        main(["apply", str(tmp_path / "model"), str(tmp_path / "queries.csv"), "-o", f"{tmp_path}/o.csv"])
        == 0
    )
    assert "letter case" in capsys.readouterr().err
    for found in (table, pd.read_csv(tmp_path / "o.csv")):
        np.testing.assert_allclose(found["prediction"], link(model.predict([[2, 2], [-1, 0]])), rtol=1e-6)
