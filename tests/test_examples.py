import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

from examples import cold_start, coupled, digits, eeg, foreground, geant, kinetic

matplotlib.use("agg")


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.exhaustive
def test_the_demo_is_far_better_than_the_mean(tmp_path, monkeypatch):
    whole = kinetic.load_kinetic()
    for name in ("tensor", "missing_values_position"):
        whole[name] = whole[name][:10]
    whole.ticks[0] = whole.ticks[0][:10]
    monkeypatch.setattr(kinetic, "load_kinetic", lambda: whole)
    error, baseline = kinetic.main(tmp_path / "figure.png")
    assert error < 0.1 * baseline
    assert is_picture(tmp_path / "figure.png")


def test_the_robust_fit_finds_the_background(tmp_path):
    errors = foreground.main(tmp_path / "figure.png", size=(24, 32, 20))
    assert errors["CPAL1"] < 0.02 * errors["least squares"]


@pytest.mark.exhaustive
def test_the_graph_helps_new_users(tmp_path):
    errors = cold_start.main(tmp_path / "figure.png")
    assert errors["CGTF"] < 0.3 * errors["CP"]


def test_a_coupled_table_helps_new_sites():
    errors = coupled.main()
    assert errors["CoupledCP"] < 0.3 * errors["CP"]


@pytest.mark.exhaustive
def test_traffic_of_rank_two_is_recovered(tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "geant").mkdir()
    logarithm = np.einsum("ir,jr,kr->ijk", *(random.random((size, 2)) for size in (8, 8, 20)))
    np.savez(tmp_path / "geant" / "geant23.npz", X=np.expm1(logarithm))
    assert max(geant.main(tmp_path, tmp_path / "figure.png", 1, (0.0, 0.5)).values()) < 1e-3
    with torch.random.fork_rng(devices=[]):
        assert max(geant.compare_with_tucker(geant.load(tmp_path), 0.5, 2).values()) < 0.01


@pytest.mark.filterwarnings("ignore::torchcp.FitWarning")
def test_three_rhythms_survive_missing_channels(tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "eeg").mkdir()
    rhythms = np.sin(2 * np.pi * np.outer(np.arange(128) / eeg.RATE, [8, 20, 44]))
    signals = np.einsum("ir,jr,kr->ijk", random.random((20, 3)), rhythms, random.random((8, 3)))
    np.savez(tmp_path / "eeg" / "eeg.npz", X=signals, subject=np.arange(8))
    assert eeg.main(tmp_path, tmp_path / "figure.png", 1, (1,))[1] > 0.9


def test_digits_are_classified_through_the_layer():
    scores = digits.main(epochs=1, steps=60)
    assert scores["CompletionLayer"][0] < 0.9 * scores["mean"][0] and scores["CompletionLayer"][1] > 0.4


def test_the_gpus_recommender_beats_popularity_on_a_cpu(capsys):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "gpu_clicks.py"))
    example["main"](["--device", "cpu", "--users", "2000", "--rank", "8"])
    ours, popularity = map(float, re.findall(r"0\.\d{3}", capsys.readouterr().out))
    assert ours > 2 * popularity
