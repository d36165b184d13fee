import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.io

import torchcp
from torchcp import fit_completion
from torchcp.cli import _commands, main

SAMPLE = Path(__file__).parents[2] / "examples" / "bikes.csv"
RANDOM = np.random.default_rng(0)
TRUTH = np.einsum("ir,jr,kr->ijk", *(RANDOM.uniform(-1, 1, (size, 2)) for size in (9, 8, 7)))
HIDDEN = RANDOM.random(TRUTH.shape) < 0.2
GAPPY = np.where(HIDDEN, np.nan, TRUTH + RANDOM.normal(0, 0.002, TRUTH.shape))


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A long table with gaps, saved as in.csv in the working folder."""
    monkeypatch.chdir(tmp_path)
    labels = [[f"{n:03}" for n in range(9)], ["=1+1", *"abcdef", "NA"], range(10, 17)]
    frame = pd.Series(GAPPY.ravel(), pd.MultiIndex.from_product(labels, names=["user", "item", "hour"]))
    frame = frame.rename("rating").reset_index()
    frame.to_csv("in.csv", index=False)
    return frame


def run(command):
    assert main(command.split()) == 0


def output(name="out.csv"):
    return pd.read_csv(name, dtype={"user": str}, keep_default_na=False, na_values=[""])


def test_help_and_wrong_arguments_need_no_heavy_import():
    script = "import sys; sys.modules.update(torch=None, numpy=None); "
    script += "import runpy; runpy.run_module('torchcp', run_name='__main__')"
    for arguments, status in [(["--help"], 0), (["complete", "--help"], 0), (["complete"], 2)]:
        child = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
        assert (child.returncode, child.stderr.count("\n")) == (status, status // 2)


def test_other_commands_go_to_lightning(monkeypatch):
    seen = []
    monkeypatch.setitem(sys.modules, "torchcp.lightning._cli", SimpleNamespace(main=seen.append))
    run("predict --config a.yaml")
    assert seen == [["predict", "--config", "a.yaml"]]


def test_the_sample_becomes_a_filled_table_and_a_figure(tmp_path, capsys):
    assert (
        main(["complete", str(SAMPLE), "-o", str(tmp_path / "a.csv"), "--plot", str(tmp_path / "a.png")]) == 0
    )
    before, after = pd.read_csv(SAMPLE), pd.read_csv(tmp_path / "a.csv")
    assert after["rides"].notna().all()
    pd.testing.assert_frame_equal(
        after.assign(rides=after["rides"].mask(after.pop("filled")))[[*before]], before
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "Held-out error" in printed.out and not printed.err
    assert all(f"for {name}" in printed.out for name in ("interpolation", "the slice mean", "the mean"))


def test_empty_rows_are_filled_and_the_saved_model_applies(table, capsys):
    table.assign(note="n").to_csv("in.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    run("complete in.csv -o out.csv --modes User,item,hour --rank 2 --interval --save-model m -q")
    out = output()
    assert out.columns.tolist() == [*table, "note", "filled", "low", "high"]
    assert out["item"].unique().tolist() == ["'=1+1", *"abcdef", "NA"]
    assert out["filled"].tolist() == out["low"].notna().tolist() == HIDDEN.ravel().tolist()
    np.testing.assert_allclose(out["rating"], TRUTH.ravel(), atol=0.02)
    assert not (out["low"] > out["rating"]).any() and not (out["rating"] > out["high"]).any()
    assert capsys.readouterr() == ("", "")
    run("apply m out.csv -o again.csv")
    np.testing.assert_allclose(output("again.csv")["prediction"], TRUTH.ravel(), atol=0.02)


def test_apply_gives_the_bounded_values_that_complete_wrote(table):
    walks = RANDOM.normal(size=(120, 5)).cumsum(0) / 5
    frame = pd.DataFrame(walks.clip(-1, 2)).mask(RANDOM.random(walks.shape) < 0.2)
    frame.rename_axis(index="step", columns="probe").melt(ignore_index=False).to_csv("in.csv")
    run("complete in.csv -o out.csv --bounds -1,2 --device cpu --save-model m -q")
    run("apply m out.csv -o again.csv")
    out = pd.read_csv("again.csv").query("filled")
    assert out["prediction"].tolist() == out["value"].tolist()
    assert out["value"].between(-1, 2).all()
    assert [len(factor) for factor in torchcp.load("m").factors] == [120, 5]


def test_absent_combinations_follow_the_rows(table):
    table.dropna().to_csv("in.csv", index=False)
    run("complete in.csv -o out.parquet --rank 2")
    out = pd.read_parquet("out.parquet")
    assert out["filled"].is_monotonic_increasing and out["filled"].sum() == HIDDEN.sum()
    both = table.assign(truth=TRUTH.ravel()).merge(out, on=["user", "item", "hour"])
    np.testing.assert_allclose(both["rating_y"], TRUTH.ravel(), atol=0.02)


def test_a_query_gets_known_values_and_predictions(table):
    rows = [HIDDEN.argmax(), HIDDEN.argmin()]
    table.iloc[rows][["hour", "item", "user"]].to_csv("query.csv", index=False)
    run("complete in.csv -o out.csv --rank 2 --query query.csv")
    assert output()["filled"].tolist() == [True, False]
    np.testing.assert_allclose(output()["rating"], TRUTH.ravel()[rows], atol=0.02)


def test_a_graph_adds_and_predicts_its_own_nodes(table):
    Path("in.csv").write_text("user,item,rating\n" + "a,x,1\na,y,2\nb,x,1\nb,y,2\nc,x,1\n")
    Path("g.csv").write_text("who,whom\na,b\nb,c\na,c\nnew,a\nnew,b\nnew,c\n")
    run("complete in.csv -o out.csv --rank 1 --graph user=g.csv --plot p.svg --save-model m")
    data = torchcp.Observations.from_dense(np.array([[1, 2], [1, 2], [1, np.nan], [np.nan, np.nan]]))
    graph = torchcp.Graph.from_edges(np.argwhere(np.tri(4, k=-1)), 4)
    expected = fit_completion(data, rank=1, graphs={0: graph}).predict([[3, 0], [3, 1]])
    assert output().query("user == 'new'")["rating"].tolist() == pytest.approx(expected.tolist(), rel=1e-3)
    assert torchcp.load("m").labels["user"][-1] == "new"


def test_flags_reach_the_fit_and_an_interrupt_writes_nothing(table, monkeypatch):
    def interrupted(data, **options):
        seen.update(options)
        raise KeyboardInterrupt

    seen = {}
    monkeypatch.setattr(_commands, "fit_completion", interrupted)
    assert (
        main(
            [
                "complete",
                "in.csv",
                "-o",
                "out.csv",
                "--robust",
                "--nonnegative",
                "--smooth=Hour,0",
                "--seed=5",
            ]
        )
        == 130
    )
    assert [seen[name] for name in ("robust", "nonnegative", "smooth", "seed")] == [True, True, [2, 0], 5]
    assert not Path("out.csv").exists()


def test_arrays_come_back_as_arrays(table):
    scipy.io.savemat("in.mat", {"X": np.nan_to_num(GAPPY, nan=-999)})
    run("complete in.mat -o out.npz --missing -999 --rank 2")
    with np.load("out.npz") as out:
        np.testing.assert_array_equal(np.where(out["filled"], np.nan, out["X"]), GAPPY)
        np.testing.assert_allclose(out["X"], TRUTH, atol=0.02)


def test_tensor_text_keeps_its_header_and_its_numbers(table):
    torchcp.io.write_toolbox(torchcp.Observations.from_dense(GAPPY), "in.tns")
    run("complete in.tns -o out.tns --rank 2 --save-model m")
    np.testing.assert_allclose(pyttb.import_data("out.tns").full().data, TRUTH, atol=0.02)
    Path("query.txt").write_text("9 8 7\n")
    run("apply m query.txt -o out.csv")
    assert output().iloc[0].tolist() == pytest.approx([9, 8, 7, TRUTH[-1, -1, -1]], abs=0.02)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("complete none.csv -o out.csv", "none.csv: No such file"),
        ("complete in.csv -o ./in.csv", "will not be overwritten"),
        ("complete in.csv -o out.csv --save-model in.csv", "will not be overwritten"),
        ("complete in.csv -o mixed.tns --query mixed.tns", "will not be overwritten"),
        ("apply huge.tns in.csv -o in.csv", "will not be overwritten"),
        ("complete in.csv -o out.csv --save-model out.csv", "same name"),
        ("complete in.csv -o out.xlsm", "write a .xlsx"),
        ("complete in.csv -o no/out.csv", "does not exist"),
        ("complete in.csv -o out.doc", "end its name in"),
        ("complete in.csv -o out.npy", "labels"),
        ("complete in.csv -o out.csv --plot p.doc", ".png"),
        ("complete in.csv -o out.csv --value stars", "no column 'stars'"),
        ("complete in.csv -o out.csv --modes user,item", '--duplicates "mean"'),
        ("complete in.csv -o out.csv --smooth day", "no mode 'day'"),
        ("complete in.csv -o out.csv --rank 0", "--rank"),
        ("complete in.csv -o out.csv --interval 90", "between 0 and 1"),
        ("complete in.csv -o out.csv --bounds 5,1", "LOW,HIGH"),
        ("complete in.csv -o out.csv --device abacus", '--device "cpu"'),
        ("complete huge.tns -o out.csv", "limit of 100,000,000"),
        ("complete mixed.tns -o out.csv", "--index-base 1,0"),
        ("apply in.csv in.csv -o out.csv", "not a saved torchcp model"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_failures_are_one_line_and_write_nothing(table, capsys, command, message):
    Path("huge.tns").write_text("9999 9999 9999 1.5\n")
    Path("mixed.tns").write_text("1 0 1.5\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) in (1, 2)
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
