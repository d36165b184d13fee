"""A `CompletionLayer` with a graph, cycles or a horizon, on series as they really come."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

from torchcp import CompletionLayer, fit, load, save
from torchcp._layer.cycles import Cycles
from torchcp.lightning import CompletionModule, SampleDataModule

RANDOM = torch.Generator().manual_seed(0)
RING = torch.eye(6).roll(1, 0)
SHAPES = 2 * torch.randn(12, 1, generator=RANDOM) + 0.3 * torch.randn(12, 6, generator=RANDOM)
TRUTH = 10 + SHAPES.repeat(30, 1) + 0.1 * torch.randn(360, 6, generator=RANDOM)
SERIES = TRUTH.masked_fill(torch.rand(TRUTH.shape, generator=RANDOM) < 0.3, torch.nan)


def made(**options):
    torch.manual_seed(0)
    usual = {"graphs": {1: RING}, "periods": [12], "horizon": 3, "rank": 2, "width": 8}
    return CompletionLayer((None, 6), [0], **usual | options)


@pytest.fixture(scope="module")
def layer():
    fit(layer := made(), SERIES[None, :300], max_iter=50)
    return layer.eval().requires_grad_(False)


def lines(x):
    return torch.tensor(
        np.stack([pd.DataFrame(each).interpolate(limit_direction="both") for each in x.numpy()])
    )


def test_the_usual_is_the_shrunken_mean_of_the_other_cycles():
    values, cycles = torch.randn(1, 12), Cycles([2], 1, 0)
    for _ in range(3):  # seeing the same steps again adds nothing
        cycles.learn(values, torch.ones(1, 12, dtype=torch.bool), torch.arange(12))
    found = cycles(torch.tensor([0]), 14, torch.zeros(1, 1, 1), torch.ones(1, 1, 1)).guesses[0][0, 0]
    sums = values.view(6, 2).sum(0)
    torch.testing.assert_close(found, torch.cat([(sums.repeat(6) - values[0]) / (5 + 3), sums / (6 + 3)]))


def test_a_stream_is_filled_and_forecast_from_its_latest_window(layer):
    starts = torch.tensor([301, 314, 329])
    windows, truth = (torch.stack([each[n : n + 23] for n in starts]) for each in (SERIES, TRUTH))
    x = windows[:, :20].index_fill(1, torch.arange(5, 12), torch.nan)
    assert (layer(x, start=starts) - truth[:, :20]).abs().mean() < 0.2 * (
        lines(x) - truth[:, :20]
    ).abs().mean()
    mean, scale = layer.forecast(x, start=starts)
    assert mean.shape == scale.shape == (3, 3, 6) and (mean - truth[:, 20:]).abs().mean() < 0.2 > scale.mean()
    torch.testing.assert_close(layer.forecast(x[1:2], start=314)[0], mean[1:2])


def test_the_values_to_come_do_not_show_in_what_a_forecast_learns_from():
    def outlook(series):
        layer = made(horizon=14)
        layer.units.learn(SERIES.T.nan_to_num(), ~SERIES.T.isnan())
        layer.units.settle()
        layer(series[None])
        return layer.eval().forecast(SERIES[None, :100])[0]

    changed = SERIES.clone()
    changed[100:114] += 5
    torch.testing.assert_close(outlook(changed), outlook(SERIES), atol=0.02, rtol=0)


def test_a_list_of_series_is_filled_and_forecast_as_each_alone(layer):
    series, starts = [SERIES[5:30], SERIES[40:49].numpy()], torch.tensor([5, 40])
    fills, forecasts = layer(series, start=starts), layer.forecast(series, start=starts)[0]
    for own, start, filled, future in zip(series, starts, fills, forecasts):
        torch.testing.assert_close(filled, layer(own[None], start=start)[0])
        torch.testing.assert_close(future, layer.forecast(own[None], start=start)[0][0])
    assert fit(made(), list(SERIES.split([100, 20, 240])), max_iter=2).iterations == 2


def test_a_sensor_that_training_never_saw_follows_its_neighbours():
    x = SERIES.index_fill(1, torch.tensor([2]), torch.nan)[None]
    fit(layer := made(periods=[], horizon=None), x, max_iter=0)
    x = TRUTH.index_fill(1, torch.tensor([2]), torch.nan)[None]
    torch.testing.assert_close(layer.eval()(x)[0, :, 2], TRUTH[:, [1, 3]].mean(1), atol=0.3, rtol=0)


def test_a_new_layer_draws_the_line_also_for_samples_that_lie_far_apart():
    torch.manual_seed(0)
    x = torch.randn(40, 30, 2, dtype=torch.float64).cumsum(1) + 1e4 * torch.rand(40, 1, 2)
    x[:, 1:-1][torch.rand(40, 28, 2) < 0.3] = torch.nan
    layer = CompletionLayer((30, 2), [0], rank=2, width=8)
    torch.testing.assert_close(layer(x), lines(x), atol=0.02, rtol=0)
    fit(layer, x, max_iter=20)
    mean, scale = layer.eval().distribution(x)
    moved, wider = layer.distribution(3 * x + 5e4)
    torch.testing.assert_close(moved, 3 * mean + 5e4, atol=0.1, rtol=0)
    assert 2 < wider.sum() / scale.sum() < 3.5


def test_scales_grow_with_the_distance_to_what_is_known():
    x = TRUTH.index_fill(0, torch.arange(100, 200), torch.nan)[None]
    scales = made().distribution(x)[1][0, 100:150, 0]
    assert scales[0] < scales[10] < scales[49]


def test_one_wild_value_leaves_the_units_and_the_loss_alone():
    clean, wild, x = made(), made(), SERIES[None].clone()
    losses = [clean.loss(x)]
    x[0, 7, 3] = 1e30
    losses.append(wild.loss(x))
    torch.testing.assert_close(wild.units.spread, clean.units.spread, rtol=0.6, atol=0)
    assert losses[1] < 2 * losses[0].abs() + 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("unit", [1e-3, 3e3])
def test_half_precision_stays_finite(dtype, unit):
    layer, x = made().to(dtype), (unit * SERIES[None]).to(dtype)
    layer.loss(x).backward()
    assert all(
        each.isfinite().all() and each.dtype == dtype for each in (*layer.distribution(x), *layer.forecast(x))
    )
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    assert layer((1e6 * SERIES[None]).float()).isfinite().all()


def test_causal_fills_with_cycles_and_a_graph_use_no_later_step():
    (layer := made(causal=True))(SERIES[None, :300])
    x = SERIES[None, 300:]
    torch.testing.assert_close(layer.eval()(x, start=300)[:, :30], layer(x[:, :30], start=300))


def test_it_compiles_to_one_graph_and_exports(layer):
    x, start = SERIES[None, :40].repeat(2, 1, 1), torch.tensor([0, 3])
    own = copy.deepcopy(layer).train().requires_grad_()
    assert torch.compile(own.loss, fullgraph=True, backend="eager")(x, start=start).isfinite()
    exported = torch.export.export(layer, (x,), {"start": start}).module()
    torch.testing.assert_close(exported(x, start=start + 1), layer(x, start=start + 1))


def test_a_file_holds_the_graph_the_cycles_and_the_forecaster(layer, tmp_path):
    save(layer, tmp_path / "layer")
    loaded, x = load(tmp_path / "layer"), SERIES[None, 310:]
    assert torch.equal(loaded(x, start=310), layer(x, start=310)) and loaded.describe() == layer.describe()
    assert torch.equal(loaded.forecast(x, start=310)[1], layer.forecast(x, start=310)[1])


def test_format_version_7_still_fills_and_forecasts_as_it_did():
    """The file must never be written again."""
    layer = load(Path(__file__).parents[1] / "io" / "saved" / "layer-v7.safetensors")
    x = [[[1.0, 2.0], [np.nan, 1.0], [2.0, 0.0]]]
    found = [layer(x, start=61)[0, 1, 0], *(each[0, 1, 1] for each in layer.forecast(x, start=61))]
    assert [each.item() for each in found] == pytest.approx([2.09372, 1.69375, 0.58535], rel=1e-4)


def test_windows_cover_the_series_and_the_latest_steps_are_held_out():
    data = SampleDataModule(SERIES, window=50, test=0.1, batch_size=4)
    spans = []
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        steps = set()
        for batch in loader:
            for window, start in zip(batch["x"], batch["start"].tolist()):
                own = int((~window.isnan()).any(1).nonzero().max()) + 1
                torch.testing.assert_close(window[:own], SERIES[start : start + own], equal_nan=True)
                steps |= set(range(start, start + own))
        spans.append(sorted(steps))
    assert spans == [list(range(288)), list(range(288, 324)), list(range(324, 360))] and data.shape == (
        None,
        6,
    )
    cells, values = data.filled_gaps(
        torch.cat(
            [
                batch["start"][:, None, None] + torch.arange(50)[:, None].expand(50, 6)
                for batch in data.predict_dataloader()
            ]
        )
    )
    assert torch.equal(cells, SERIES.isnan().nonzero()) and torch.equal(values, cells[:, 0])


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("batch_size", [4, None])
def test_lightning_trains_on_windows_and_resumes(batch_size, tmp_path):
    def trained(epochs, checkpoint=None):
        module = CompletionModule(made())
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **options)
        trainer.fit(
            module,
            datamodule=SampleDataModule(SERIES, window=48, batch_size=batch_size),
            ckpt_path=checkpoint,
        )
        return trainer, module.model.eval()

    trained(1)[0].save_checkpoint(tmp_path / "first.ckpt")
    mean, _ = trained(2, tmp_path / "first.ckpt")[1].forecast(SERIES[None, 300:350], start=300)
    assert (mean[0] - TRUTH[350:353]).abs().mean() < 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CompletionLayer((5, 6), horizon=2), "a horizon needs one ordered mode"),
        (lambda: CompletionLayer((5, 6), [0, 1], periods=[2]), "periods need one ordered mode"),
        (lambda: made(periods=12), "must list lengths"),
        (lambda: made(periods=[10**12]), "leave out a long period"),
        (lambda: made(graphs={1: torch.eye(5)}), "has size 5 but the mode has size 6"),
        (lambda: made(graphs={0: RING}), "takes no graph"),
        (lambda: made(horizon=None).forecast(SERIES[None]), "no horizon"),
        (lambda: made()(SERIES[None], start=1.5), "whole number of steps"),
        (lambda: fit(CompletionLayer((9, 6), [0]), [SERIES[:9], SERIES[:5]]), "the size None"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()
