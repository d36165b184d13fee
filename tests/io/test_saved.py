import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.torch
import torch

from torchcp import CGTF, CP, CPAL1, CompletionLayer, Labels, Observations, fit, fold_in, load, save
from torchcp.io import ReadError

LABELS = Labels([["007", "NA", "é"], [5, 2**40], np.array(["2024-01", "2024-03"], "M8[s]")], ["a", "b", "c"])
CELLS = np.argwhere(np.ones((3, 2, 2)))
KINDS = {
    "cp": (CP, {"bias": True, "dtype": torch.float64}),
    "cpal1": (CPAL1, {"eps": 0.01, "mu": 0.5, "nonnegative": True}),
    "cgtf": (CGTF, {"graph_modes": (0, 2), "mu": 2.0}),
}


def example(kind):
    """The models in the folder `saved`, whose files must never be written again."""
    model_class, options = KINDS[kind]
    model = model_class((3, 2, 2), 2, device="cpu", **options)
    for name, parameter in model.named_parameters():
        values = (np.arange(parameter.numel()) + sum(name.encode()) % 5 + 1) / 7
        parameter.detach().copy_(torch.from_numpy(values).reshape(parameter.shape))
    model.labels, model.fit_settings = LABELS, None
    return model


def assert_same(loaded, model):
    assert (type(loaded), loaded.describe(), loaded.labels) == (type(model), model.describe(), model.labels)
    assert loaded.fit_settings == model.fit_settings
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in loaded.parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_format_version_1_still_loads(kind):
    assert_same(load(Path(__file__).with_name("saved") / f"{kind}-v1.safetensors"), example(kind))


def test_format_version_3_still_loads_with_its_priors():
    """The file holds sampled ratings with a graph and features. It must never be written again."""
    model = load(Path(__file__).with_name("saved") / "ratings-v3.safetensors")
    ratings = {"user": [1, 2], "film": "new", "rating": [2.0, 4.5]}
    features = {"film": pd.DataFrame({"genre": ["c"], "length": [2.0]}, ["new"])}
    larger = fold_in(model, ratings, "film", features=features)
    larger = fold_in(larger, None, graphs={0: {"source": 15, "target": 2}})
    assert larger.predict([[3, 12], [14, 12]]).tolist() == pytest.approx([4.40421, 4.37775], rel=1e-4)


def test_format_version_4_still_loads():
    """The files hold fits of the data in lightning/test_coupled.py. They must never be written again."""
    folder = Path(__file__).with_name("saved")
    coupled, censored = (load(folder / f"{kind}-v4.safetensors") for kind in ("coupled", "censored"))
    assert (coupled.nonnegative, coupled["main"].labels["site"][7]) == ((1,), "a")
    assert coupled["main"].predict([7, 1]).item() == pytest.approx(2.72597, rel=1e-5)
    assert censored.predict([[0, 4], [0, 5]]).tolist() == pytest.approx([1.34253, 1.17954], rel=1e-5)


def test_format_version_5_still_loads_and_fills_as_it_did():
    """The file holds a fitted layer. It must never be written again."""
    layer = load(Path(__file__).with_name("saved") / "layer-v5.safetensors")
    mean, scale = layer.distribution([[[1, 2], [0, 1], [np.nan, 1], [2, 2], [1, 0], [2, 1]]])
    assert [mean[0, 2, 0].item(), scale[0, 2, 0].item()] == pytest.approx([1.09950, 0.76382], rel=1e-4)


def test_a_layer_comes_back_in_eval_mode_with_its_units(tmp_path):
    layer = CompletionLayer((3, None), [1], causal=True, rank=2, width=4, dtype=torch.float64)
    layer(x := torch.arange(30.0).view(2, 3, 5).masked_fill(torch.eye(3, 5, dtype=torch.bool), torch.nan))
    state = torch.get_rng_state()
    save(layer, tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert not loaded.training and torch.equal(loaded(x), layer.eval()(x))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("model", [CP((3, 2), 2), CompletionLayer((3,), width=4)], ids=["cp", "layer"])
def test_a_hook_is_not_lost_in_silence(tmp_path, model):
    with model.register_forward_hook(lambda *call: 2 * call[-1]), pytest.warns(match="a hook"):
        save(model, tmp_path / "m")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_round_trip_keeps_the_dtype_and_draws_nothing(tmp_path, dtype):
    model = CP((3, 2), 2, dtype=dtype, device="cpu")
    state = torch.get_rng_state()
    save(model, tmp_path / "m")
    loaded = load(tmp_path / "m")
    (tmp_path / "m").write_bytes(b"")  # the model must not depend on its file
    assert_same(loaded, model)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_fitted_model_keeps_its_settings(tmp_path):
    model = CP((3, 2, 2), 1, device="cpu")
    fit(model, Observations.from_dense(example("cp").to_dense(), labels=LABELS), ridge=0.1)
    save(model, tmp_path / "m")
    assert model.fit_settings
    assert_same(load(tmp_path / "m"), model)


def test_a_new_process_predicts_the_same_bits_and_a_kill_leaves_the_old_file(tmp_path):
    paths = [tmp_path / kind for kind in KINDS]
    for path in paths:
        save(example(path.name), path)
    script = f"""if True:
        import json, os, signal, sys, torchcp
        models = [torchcp.load(path) for path in sys.argv[1:]]
        results = [[m.predict({CELLS.tolist()}).tolist(), m.labels.describe()] for m in models]
        print(json.dumps(results), flush=True)
        os.fsync = lambda file: (os.ftruncate(file, 99), os.kill(os.getpid(), signal.SIGTERM))
        torchcp.save(models[1], sys.argv[1])
    """
    child = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert json.loads(child.stdout) == [
        [example(k).predict(CELLS).tolist(), LABELS.describe()] for k in KINDS
    ]
    assert [path.stat().st_size for path in tmp_path.glob(".*.partial")] == [99]
    assert_same(load(paths[0]), example("cp"))


def test_damage_is_noticed(tmp_path):
    save(example("cp"), path := tmp_path / "m")
    whole = path.read_bytes()
    for damaged in (b"", whole[:5], whole[:100], whole[:-1], whole[:-300] + b"\x55" + whole[-299:]):
        path.write_bytes(damaged)
        with pytest.raises(ReadError, match="damaged, cut short or not a saved torchcp model"):
            load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda description: {**description, "version": 99}, "version 99, which is newer.*upgrade"),
        (lambda d: {**d, "model": {**d["model"], "rank": 10**12}}, "do not match its description"),
        (lambda d: {**d, "model": {**d["model"], "kind": "os.system"}}, "kind must be one of"),
        (lambda _: None, "not one that torchcp.save wrote"),
    ],
)
def test_other_descriptions_are_refused(tmp_path, change, message):
    save(example("cp"), tmp_path / "m")
    with safetensors.safe_open(tmp_path / "m", "pt") as file:
        description = change(json.loads(file.metadata()["torchcp"]))
    metadata = description and {"torchcp": json.dumps(description)}
    safetensors.torch.save_file(safetensors.torch.load_file(tmp_path / "m"), tmp_path / "n", metadata)
    with pytest.raises(ReadError, match=message):
        load(tmp_path / "n")


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Custom(CP):
        pass

    with pytest.raises(TypeError, match="subclass"):
        save(Custom((2, 2), 1, device="cpu"), tmp_path / "m")
    assert not list(tmp_path.iterdir())


def test_pickles_of_a_whole_layer_and_ranker_still_open():
    """Each file also holds what its model gave when it was written. They must never be written anew."""
    folder = Path(__file__).parents[1] / "saved"
    layer, x, fills = pickle.loads((folder / "layer-v1.pickle").read_bytes())
    ranker, lists = pickle.loads((folder / "ranker-v1.pickle").read_bytes())
    torch.testing.assert_close((layer(x), ranker.top_k([[0, 3]], 3)), (fills, lists))
