import csv
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyttb
import tensorly
import torch

from torchcp import CP, DataWarning, Labels, Observations, io, read
from torchcp.io._files import atomic, check_not_an_input

DATA = Observations([[0, 1, 0], [1, 0, 1], [1, 2, 1]], [1 / 3, -2.5, 1e-300], (3, 4, 3))
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=kept", "-5", "it's"]


@pytest.fixture
def model():
    model = CP((3, 4, 2), 2, bias=True, dtype=torch.float64, device="cpu").requires_grad_(False)
    for seed, parameter in enumerate(model.parameters()):
        parameter.normal_(generator=torch.Generator().manual_seed(seed))
    model.labels = Labels([["007", "12", "x"], [5, 6, 7, 8], None], ["item", "hour", "site"])
    return model


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz"])
def test_tns_reads_back_exactly(tmp_path, name):
    io.write_tns(DATA, tmp_path / name)
    assert (
        np.loadtxt(tmp_path / name).tolist() == torch.column_stack([DATA.indices + 1, DATA.values]).tolist()
    )
    assert torch.equal(read(tmp_path / name).values, DATA.values)


def test_toolbox_text_reads_back_here_and_in_pyttb(tmp_path, model):
    dense, path = model.to_dense().numpy(), tmp_path / "x.txt"
    for tensor, expected in [(DATA, DATA.to_dense().numpy()), (model, dense), (dense, dense)]:
        io.write_toolbox(tensor, path)
        np.testing.assert_allclose(
            pyttb.import_data(str(path)).full().data, np.nan_to_num(expected), rtol=1e-12
        )
        np.testing.assert_allclose(read(path).to_dense().numpy(), expected, rtol=1e-12)


def test_models_go_to_and_from_peers(model):
    dense, weights = model.to_dense().numpy(), np.array([2.0, -3.0])
    np.testing.assert_allclose(tensorly.cp_to_tensor(io.to_tensorly(model)), dense)
    np.testing.assert_allclose(io.to_pyttb(model).full().data, dense)
    factors = [np.asfortranarray(factor.numpy()) for factor in model.factors]
    for ours in (io.from_tensorly((weights, factors)), io.from_pyttb(pyttb.ktensor(factors, weights))):
        np.testing.assert_allclose(ours.to_dense().detach(), np.einsum("r,ir,jr,kr->ijk", weights, *factors))
    np.testing.assert_array_equal(io.from_pyttb(io.to_pyttb(DATA)).to_dense(), DATA.to_dense())
    np.testing.assert_array_equal(io.from_pyttb(pyttb.tensor(dense)).to_dense(), dense)


@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz", "t.xlsx", "t.parquet"])
def test_tables_read_back_with_their_labels(tmp_path, name):
    frame = pd.DataFrame({"=a": FORMULAS, "b": 2**60 + 1, "value": -0.125})
    io.write_table(frame.set_index("=a"), tmp_path / name)
    pd.testing.assert_frame_equal(io.to_frame(read(tmp_path / name)), frame)


def test_formulas_stay_text(tmp_path):
    frame = pd.DataFrame({"=a": pd.Categorical(FORMULAS), "v": -1})
    for name in ("t.csv", "t.xlsx"):
        io.write_table(frame, tmp_path / name)
    cells = [row[0] for row in csv.reader((tmp_path / "t.csv").read_text().splitlines())]
    assert cells == ["'=a", "'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "''=kept", "-5", "it's"]
    column = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in column] == [(text, "s") for text in ["=a", *FORMULAS]]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    path = saved("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


@pytest.mark.skipif(os.name != "posix", reason="links, modes and pipes")
def test_writing_keeps_links_and_permissions_and_replaces_only_files(saved, tmp_path):
    (path := saved("old")).chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    io.write_tns(DATA, tmp_path / "link")
    assert (path.read_text()[:5], path.stat().st_mode & 0o777) == ("1 2 1", 0o600)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        io.write_tns(DATA, tmp_path / "pipe")


def test_factors_come_with_labels(model):
    frames = io.factor_frames(model)
    assert list(frames) == ["item", "hour", "site"]
    assert frames["hour"].loc[7].tolist() == [*model.factors[1][2].tolist(), model.biases[1][2].item()]


def test_predictions_come_with_labels(model, saved):
    queries = pd.DataFrame({"note": "n", "site": 1, "hour": [8, 5], "item": ["12", "new"]}, index=[9, 3])
    with pytest.warns(DataWarning, match="1 of 2 labels match none of mode 'item', such as 'new'"):
        table = io.predict_frame(model, queries)
    expected = [
        model.to_dense()[1, 3, 1].item(),
        (model.offset + model.biases[1][0] + model.biases[2][1]).item(),
    ]
    pd.testing.assert_frame_equal(table, queries.assign(prediction=expected))
    for text, name in [("Site,item,hour\n1,12,8\n", "q.csv"), ("12,8,1\n", "q.csv"), ("12 8 2\n", "q.tns")]:
        assert io.predict_frame(model, saved(text, name))["prediction"].tolist() == pytest.approx(
            expected[:1]
        )
    with pytest.raises(io.ReadError, match="line 3: the data has no label 1"):
        io.predict_frame(CP.from_factors([[[1.0]], [[1.0]]]), saved("a,b\n0,0\n0,1\n"))


@pytest.mark.skipif(os.name != "posix", reason="links")
def test_an_output_is_no_input_by_any_path_or_link(saved, tmp_path):
    path = saved("old")
    (tmp_path / "soft").symlink_to(path)
    (tmp_path / "hard").hardlink_to(path)
    for output in (path, tmp_path / "soft", tmp_path / "hard", tmp_path / "x" / ".." / path.name):
        for source in (str(path), tmp_path / "soft", tmp_path):
            with pytest.raises(ValueError, match="will not be overwritten"):
                check_not_an_input(output, [None, source])
    check_not_an_input(tmp_path / "new", [None, path, tmp_path, tmp_path / "absent"])
