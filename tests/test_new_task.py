"""A new kind of model with its own task, all in this file, is trained by `fit` and by Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from torchcp import Observations, fit
from torchcp._tasks import TASKS
from torchcp._training.batches import as_batch
from torchcp._training.steps import FallingRate
from torchcp._training.task import Score, Task
from torchcp.lightning import CompletionDataModule, CompletionModule


class Additive(nn.Module):
    """A matrix whose cell is its row's effect plus its column's."""

    def __init__(self, shape):
        super().__init__()
        self.rows, self.columns = (nn.Parameter(torch.zeros(size)) for size in shape)

    def forward(self, indices):
        return self.rows[indices[:, 0]] + self.columns[indices[:, 1]]


class AdditiveTask(Task):
    rate = FallingRate()
    epoch = 20
    finishes_apart = True

    def start(self, feed):
        self.data, self.seed, self.steps = feed.train, self.options.seed, self.options.max_iter or 200
        self.model.rows.detach().fill_(self.data.values.mean())

    def batch(self, step):
        chosen = torch.randint(len(self.data), (16,))
        return self.data.indices[chosen], self.data.values[chosen]

    def loss(self, batch):
        return (self.model(batch[0]) - batch[1]).square().mean()

    def optimizer(self):
        return torch.optim.SGD(self.model.parameters(), 1.0)

    def finish(self, model, optimizer):
        model.rows += model.columns.mean()
        model.columns -= model.columns.mean()

    def score(self, model, batch, number):
        indices, values, _ = as_batch(batch)
        return Score(len(values), predictions=model(indices), values=values)


@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_both_drivers_train_it_alike(monkeypatch, tmp_path):
    monkeypatch.setitem(TASKS, Additive, AdditiveTask)
    rows, columns = torch.arange(6.0), torch.linspace(-1, 1, 5)
    train, test = Observations.from_dense(rows[:, None] + columns).split(0.2)
    fit(model := Additive(train.shape), train)
    torch.testing.assert_close((model.rows, model.columns), (rows, columns), rtol=0, atol=1e-3)

    module = CompletionModule(Additive(train.shape))
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=99, logger=False, default_root_dir=tmp_path, enable_progress_bar=False
    )
    trainer.fit(module, CompletionDataModule(train, test))
    loaded = CompletionModule.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, model=Additive(train.shape)
    )
    for each in (module, loaded):
        torch.testing.assert_close(each.model.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert trainer.callback_metrics["val_rmse"] < 1e-3
