"""Clicks under Lightning: scores of lists, the softmax, and logs that are split by time."""

from pathlib import Path

import pandas as pd
import pytest
import torch
import torchmetrics
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from torchcp import CP, Observations
from torchcp._lists import sharded as _lists
from torchcp.lightning import CompletionDataModule, CompletionModule, FileDataModule
from torchcp.losses import ImplicitLoss, SoftmaxLoss

pytestmark = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning", "ignore:.*have many workers")

SHAPE, GIVEN = (12, 3, 15), {"init": "random", "ridge": 0.1}
CLICKED = torch.rand(SHAPE, generator=torch.Generator("cpu").manual_seed(0), device="cpu") < 0.4
TRAIN, HELD = Observations.from_dense(torch.ones_like(CLICKED, dtype=torch.float32), mask=CLICKED).split(0.3)


def dense_scores(model, mode, k):
    """Each query's recall and NDCG, from sorting all of its scores."""
    seen, relevant = (data.to_dense().isfinite().movedim(mode, -1).flatten(0, 1) for data in (TRAIN, HELD))
    scores = model.to_dense().detach().movedim(mode, -1).flatten(0, 1).masked_fill(seen, -torch.inf)
    asked = relevant.any(1)
    hits, wanted = relevant.gather(1, scores.topk(k).indices)[asked], relevant.sum(1)[asked]
    gains = 1 / torch.arange(2.0, k + 2).log2()
    return hits.sum(1) / wanted, (hits * gains).sum(1) / gains.cumsum(0)[wanted.clamp(max=k) - 1]


@pytest.mark.parametrize(
    ("loss", "mode", "k"), [(ImplicitLoss(), 1, 1), (SoftmaxLoss([1, 2]), 2, None), (None, 1, 2)]
)
@pytest.mark.parametrize("by_loader", [False, True])
def test_lists_are_scored_without_the_training_entries(trainer, loss, mode, k, by_loader):
    module, run = CompletionModule(CP(SHAPE, 2), loss=loss, top_k=k, **GIVEN), trainer(2)
    if by_loader:  # whose batches cut through the queries
        run.fit(module, DataLoader(TRAIN, 64), DataLoader(HELD, 7))
    else:
        run.fit(module, datamodule=(data := CompletionDataModule(TRAIN, HELD, test=HELD)))
    logged = dict(run.callback_metrics)
    logged |= run.test(module, DataLoader(HELD, 7) if by_loader else data, verbose=False)[0]
    for name, expected in zip(("recall", "ndcg"), dense_scores(module.model, mode, k or 10)):
        assert [logged[f"val_{name}"], logged[f"test_{name}"]] == pytest.approx([float(expected.mean())] * 2)
    if isinstance(loss, SoftmaxLoss):
        scores = module.model.to_dense().detach()
        expected = -(scores.log_softmax(1) + scores.log_softmax(2))[HELD.indices.unbind(1)].mean()
        assert logged["test_loss"] == pytest.approx(float(expected)) and "test_rmse" not in logged


def test_validation_samples_the_queries_and_a_test_takes_all(trainer, monkeypatch):
    monkeypatch.setattr(_lists, "_MOST_QUERIES", 1)
    module = CompletionModule(CP(SHAPE, 2), loss=SoftmaxLoss(2), top_k=5)
    data, each = CompletionDataModule(TRAIN, HELD, test=HELD), dense_scores(module.model, 2, 5)[1]
    assert (each - trainer().validate(module, data, verbose=False)[0]["val_ndcg"]).abs().min() < 1e-6
    assert trainer().test(module, data, verbose=False)[0]["test_ndcg"] == pytest.approx(float(each.mean()))


def test_lists_are_not_scored_where_the_training_entries_are_unknown(trainer):
    module = CompletionModule(CP(SHAPE, 2), loss=ImplicitLoss())
    assert "test_ndcg" not in trainer().test(module, DataLoader(HELD, 50), verbose=False)[0]
    with pytest.raises(ValueError, match="which SoftmaxLoss does not predict"):
        CompletionModule(CP(SHAPE, 2), loss=SoftmaxLoss(), metrics={"r2": torchmetrics.R2Score()})


@pytest.mark.parametrize("batch_size", [None, 50])
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_sampled_softmax_resumes_bit_for_bit(trainer, batch_size):
    def run(epochs, *callbacks, **options):
        module = CompletionModule(CP(SHAPE, 2, bias=True), loss=SoftmaxLoss(2, samples=4), top_k=3, **GIVEN)
        data = CompletionDataModule(TRAIN, HELD, batch_size=batch_size)
        trainer(epochs, *callbacks).fit(module, datamodule=data, **options)
        return module

    whole, half = run(4), run(2, saver := ModelCheckpoint("."))
    resumed = run(4, ModelCheckpoint("."), ckpt_path=saver.best_model_path)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    loaded = CompletionModule.load_from_checkpoint(saver.best_model_path)
    assert repr(loaded.loss) == repr(half.loss) and loaded.model.to_dense().equal(half.model.to_dense())
    assert torch.load(saver.best_model_path)["torchcp"]["version"] == 6


@pytest.fixture
def log():
    days = [9, 2, 7, 4, 5, 10, 3, 8, 1, 6]
    frame = pd.DataFrame({"who": list("aaaaabbbbb"), "what": list("xyxzwxyzwv"), "day": days})
    frame.to_csv("log.csv", index=False)
    frame.assign(stars=days).to_csv("rated.csv", index=False)
    return Path("log.csv")


def pairs(data):
    return sorted(map("".join, zip(*(data.labels.decode(n, data.indices[:, n]) for n in range(2)))))


def test_a_log_is_split_by_time(log):
    data = FileDataModule(log, 0.25, test=0.2, modes=["who", "what"], time="day")
    assert (pairs(data.test), pairs(data.validation)) == (["bx"], ["ax", "bz"])  # day 9 repeats day 7
    assert data.train.values.tolist() == [1] * 6
    data = FileDataModule(log, 1.0, test=2, time="day", per_user=True)
    assert (pairs(data.test), pairs(data.validation)) == (["aw", "ax", "ax", "bx", "bz"], ["az", "bv"])
    assert (
        pairs(FileDataModule(log, 1, modes=[0, 1], value=2, duplicates="keep", per_user=True).validation)[1]
        > "b"
    )
    rated = FileDataModule(
        "rated.csv", 0.2, modes=["who", "what"], value="stars", time="day", duplicates="keep"
    )
    assert rated.validation.values.tolist() == [10]
    with pytest.raises(ValueError, match="duplicates that were merged"):
        FileDataModule("rated.csv", 0.2, modes=["who", "what"], value="stars", time="day", duplicates="mean")
