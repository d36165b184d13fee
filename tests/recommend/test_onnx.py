from pathlib import Path

import onnxruntime
import pytest
import torch

from tests.recommend.test_ranker import CLICKS, EVERYONE, OWN, Serving, fitted
from torchcp import CP, CompletionLayer, fit, load, top_k

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def assert_runs_alike(module, example, other, dynamic, folder):
    sizes = dict.fromkeys(dynamic, torch.export.Dim.AUTO)
    torch.onnx.export(
        module.eval(), (example,), folder / "model.onnx", dynamic_shapes=(sizes,), verbose=False
    )
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    found = session.run(None, {session.get_inputs()[0].name: other.numpy()})[0]
    expected = module(other)
    expected = expected[0] if isinstance(expected, tuple) else expected
    torch.testing.assert_close(torch.from_numpy(found), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", ["factors", pytest.param("ranker", marks=pytest.mark.exhaustive)])
def test_lists_with_exclusions(kind, tmp_path):
    torch.manual_seed(0)
    times = torch.rand(len(CLICKS))
    model = CP(OWN.shape, 3, bias=True) if kind == "factors" else fitted(CLICKS, times=times, max_iter=9)
    twice = CLICKS[torch.arange(len(CLICKS)).repeat(2)]
    serving = Serving(model, lambda model, x: top_k(model, x, 1, 4, twice))
    assert_runs_alike(serving, EVERYONE[:2].clone(), EVERYONE[-9:].clone(), [0], tmp_path)


@pytest.mark.exhaustive
def test_lists_from_histories(tmp_path):
    ranker = load(Path(__file__).parents[1] / "io" / "saved" / "ranker-v7.safetensors")
    histories = torch.tensor([[1, 2, 3, 2], [7, -1, -1, -1], [9, 8, 0, -1]])
    serving = Serving(ranker, lambda model, x: model.top_k(x, 3))
    assert_runs_alike(serving, histories[:2, :3].clone(), histories, [0, 1], tmp_path)


@pytest.mark.exhaustive
def test_the_layer(tmp_path):
    torch.manual_seed(0)
    x = torch.randn(16, 9, 3).cumsum(1).masked_fill(torch.rand(16, 9, 3) < 0.3, torch.nan)
    fit(layer := CompletionLayer((None, 3), ordered=[0]), x, max_iter=5)
    assert_runs_alike(layer, x[:2, :6].clone(), x[:5], [0, 1], tmp_path)
