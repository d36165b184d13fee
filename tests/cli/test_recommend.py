import re

import numpy as np
import pandas as pd
import pytest

import torchcp
from torchcp.cli import main


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Three camps of users, each of which clicks its own items, some of them twice."""
    monkeypatch.chdir(tmp_path)
    random, users = np.random.default_rng(0), np.repeat(range(45), 7)
    items = users % 3 + 3 * random.integers(10, size=len(users))
    log = pd.DataFrame({"user": users, "item": items, "timestamp": 1.7e9 + random.permutation(len(users))})
    log.to_csv("log.csv", index=False)
    return log


@pytest.mark.parametrize("columns", [2, 3])
def test_from_a_log_to_lists(log, columns, capsys):
    log.iloc[:, :columns].to_csv("log.csv", index=False)
    assert main(["recommend", "log.csv", "-o", "lists.csv", "-k", "3", "--save-model", "model"]) == 0
    lists, printed = pd.read_csv("lists.csv"), capsys.readouterr().out
    assert list(lists) == ["user", "rank", "item", "score"] and len(lists) == 3 * 45
    assert (lists["user"] % 3 == lists["item"] % 3).all() and lists.merge(log, on=["user", "item"]).empty
    ours, popular = map(float, re.search(r"recall (\S+) .* against (\S+)", printed).groups())
    assert ours > popular and ("lately most popular" in printed) == (columns == 3)
    assert torchcp.load("model").top_k({"item": [0, 3]}, 1)["item"].item() % 3 == 0


def test_a_saved_ranker_takes_in_a_later_log(log, capsys):
    command = "recommend log.csv -o lists.csv -q --effort quick --save-model model"
    assert main(command.split()) == 0
    later = pd.DataFrame({"user": [99, 99, 99, 1], "item": [1, 4, 50, 50], "timestamp": 1.8e9 + np.arange(4)})
    later.to_csv("later.csv", index=False)
    assert (
        main(
            [
                "recommend",
                "later.csv",
                "-o",
                "lists.csv",
                "-k",
                "31",
                "--update",
                "model",
                "--save-model",
                "model",
            ]
        )
        == 0
    )
    lists = pd.read_csv("lists.csv")
    assert "1 user and 1 item are new" in capsys.readouterr().out and torchcp.load("model").shape == (46, 31)
    assert lists.merge(pd.concat([log, later]), on=["user", "item"]).empty and lists["user"].nunique() == 46
    assert lists.query("user == 99")["item"].iloc[0] % 3 == 1


def test_repeats_are_listed_and_scored_when_asked_for(log, capsys):
    assert main(["recommend", "log.csv", "-o", "lists.csv", "-k", "10", "--repeats"]) == 0
    assert len(pd.read_csv("lists.csv").merge(log, on=["user", "item"])) > 0.8 * len(log)
    assert float(re.search(r"recall (\S+)", capsys.readouterr().out)[1]) > 0.8


def test_features_and_friends_bring_in_newcomers(log):
    pd.DataFrame({"item": range(33), "kind": ["a", "b", "c"] * 11}).to_csv("items.csv", index=False)
    pd.DataFrame({"source": [99], "target": [1]}).to_csv("friends.csv", index=False)
    command = "recommend log.csv -o lists.csv -q -k 40 --features items.csv --graph friends.csv"
    assert main(command.split()) == 0
    new = pd.read_csv("lists.csv").query("user == 99")["item"]
    assert new.iloc[0] % 3 == 1 and sorted(new) == list(range(33))


@pytest.mark.parametrize(
    ("flags", "message"),
    [("-o log.csv", "input"), ("-o lists.npy", "lists are a table"), ("-o out.csv --time when", "no column")],
)
def test_mistakes_are_named(log, flags, message, capsys):
    assert main(f"recommend log.csv {flags}".split()) == 1
    assert message in capsys.readouterr().err and pd.read_csv("log.csv").equals(log)
