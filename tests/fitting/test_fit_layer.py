"""`fit` on a `CompletionLayer`."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchcp import CompletionLayer, fit
from torchcp._layer import task
from torchcp._layer.batches import samples_of
from torchcp._layer.form import Form
from torchcp._layer.samples import Samples
from torchcp.optim import StopReason
from torchcp.optim._muon import Muon

UNITS = torch.tensor([1e-3, 1, 1e3])


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def waves(count, steps=12):
    phases = 6.3 * torch.rand(count, 1, 1) + 0.7 * torch.arange(3)
    return (
        torch.sin(torch.arange(steps)[:, None] / 2 + phases) + 0.05 * torch.randn(count, steps, 3)
    ) * UNITS


def holed(x, share=0.4):
    return x.masked_fill(torch.rand_like(x) < share, torch.nan)


def small(shape=(12, 3), kind=CompletionLayer, **options):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return kind(shape, [0], rank=4, width=16, **options)


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_new_samples_are_filled_near_the_noise_with_honest_intervals(share):
    layer, truth = small(), waves(300)
    result = fit(layer, holed(waves(200), share), max_iter=200)
    mean, scale = layer.distribution(given := holed(truth))
    errors, gaps = (mean - truth).abs(), given.isnan()
    assert (errors / UNITS)[gaps].mean() < 0.1 and 0.8 < (errors < 1.645 * scale)[gaps].float().mean() < 0.97
    assert result.value == min(result.validation_history) < 0.5 * result.validation_history[0]


def test_a_normal_table_is_filled_nearly_as_by_its_conditional_mean():
    root = torch.randn(5, 2)
    covariance = root @ root.T + 0.1 * torch.eye(5)
    x = torch.randn(1500, 5) @ torch.linalg.cholesky(covariance).T
    fit(layer := CompletionLayer((5,), rank=4, width=8), holed(x[:500], 0.2).numpy(), max_iter=200)
    filled = layer(x[500:].index_fill(1, torch.tensor(0), torch.nan))[:, 0]
    best = x[500:, 1:] @ torch.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    assert (filled - x[500:, 0]).std() < 1.1 * (best - x[500:, 0]).std()


def test_training_on_noise_stops_early(monkeypatch):
    monkeypatch.setattr(task, "_CHECK_EVERY", 3)
    result = fit(CompletionLayer((4,), rank=2, width=8), torch.randn(30, 4))
    assert result.reason is StopReason.FUNCTION_TOLERANCE and result.iterations < 300


def test_every_form_of_the_data_gives_the_same_bits_and_nothing_else_changes():
    x = holed(waves(40))
    known, kept = ~x.isnan(), x.clone()
    forms = [
        x,
        x.numpy(),
        DataLoader(x, 7),
        DataLoader(TensorDataset(x.nan_to_num(9.0), known), 16),
        DataLoader(TensorDataset(x, torch.arange(40) % 2), 16),
        [{"x": x.nan_to_num(), "mask": known.long()}],
    ]
    layers, state = [small().eval() for _ in forms], torch.get_rng_state()
    for layer, data in zip(layers, forms):
        with torch.inference_mode():
            fit(layer, data, max_iter=2)
        assert not layer.training
        torch.testing.assert_close(layer.state_dict(), layers[0].state_dict(), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(x.nan_to_num(), kept.nan_to_num())


def test_windows_are_runs_of_one_sample():
    lengths = [5, 300, 40]
    series = [
        (1000.0 * number + torch.arange(length)).view(1, -1, 1) for number, length in enumerate(lengths)
    ]
    samples = Samples(series, Form((None, 1), [0], False), "data", torch.device("cpu"))
    windows = samples.table[0, samples.draw(300)]
    assert set(windows[~windows.isnan()].tolist()) == set(torch.cat(series, 1).flatten().tolist())
    assert set((~windows.isnan()).sum(1).tolist()) == {5, 96, 40}
    assert (windows.diff().nan_to_num(1) == 1).all()


def test_labels_are_not_taken_for_a_mask():
    x = torch.randn(6, 4)
    assert samples_of([x, torch.ones(6, 1)])[1] is None and samples_of([x, x])[1] is None
    assert samples_of([x, x > 0])[1] is not None


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_a_label_for_each_step_is_refused_and_a_mask_of_steps_is_not(dtype, gaps):
    torch.manual_seed(0)
    x = holed(torch.randn(6, 9, 4), gaps)
    flags = torch.rand(6, 9, 1) < 0.5
    with pytest.raises(ValueError, match="labels or a mask"):
        fit(CompletionLayer((9, 4), [0]), DataLoader(TensorDataset(x, flags.to(dtype)), 3))
    for filler in (torch.nan, 0.0, -999.0):
        assert samples_of([x.where(flags, filler), flags.to(dtype)])[1].equal(flags.to(dtype))
    assert samples_of({"x": x, "mask": flags})[1] is flags


def test_labels_in_the_shape_of_the_samples_are_refused():
    torch.manual_seed(0)
    x = torch.randn(6, 9, 4)
    for batch in (
        [holed(x), x > 0],
        [x[..., :1], (x[..., :1] > 0).float()],
        [holed(x).numpy(), x.numpy() > 0],
    ):
        with pytest.raises(ValueError, match="labels or a mask"):
            samples_of(batch)


def test_a_mask_counts_as_an_array_and_behind_labels():
    known = torch.arange(24).view(6, 4) % 3 > 0
    x = torch.arange(24.0).view(6, 4) * known
    for batch in ((x.numpy(), known.numpy()), [x, torch.arange(6), known]):
        assert samples_of(batch)[1].equal(known)


def test_a_channel_that_was_never_known_gets_wide_scales():
    x = holed(waves(40)) / UNITS
    x[..., 1] = torch.nan
    fit(layer := small(), x, validation=x[:10], max_iter=10)
    mean, scale = layer.distribution(x)
    assert mean.isfinite().all() and (scale[..., 1] > 0.6).all()


def test_a_subclass_is_trained_through_its_forward():
    class Shifted(CompletionLayer):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.shift = nn.Parameter(torch.tensor(0.5))

        def forward(self, x, mask=None):
            return super().forward(x, mask) + self.shift * x.isnan()

    class Scoring(CompletionLayer):
        def forward(self, x):
            return self.loss(x)

    x = holed(waves(40)) / UNITS
    fit(layer := small(kind=Shifted), x, max_iter=30)
    assert layer.shift < 0.45 and small(kind=Scoring)(x).ndim == 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (torch.full((4, 12, 3), torch.nan), {}, "no known values"),
        (torch.ones(4, 3, 12), {}, "must have shape"),
        ("file.csv", {}, "a list of those or a DataLoader"),
        (torch.ones(4, 12, 3), {"validation": torch.ones(4, 3)}, "must have shape"),
        (torch.ones(4, 12, 3), {"solver": "als"}, "solver"),
        (np.where(np.arange(36).reshape(1, 12, 3) < 2, 1.0, np.nan), {}, "too few values"),
    ],
)
def test_a_refusal_leaves_the_layer_as_it_was(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(layer := small(), data, **options)
    torch.testing.assert_close(layer.state_dict(), small().state_dict())


def test_the_optimizer_is_adamw_or_steps_along_the_orthogonal_factor():
    ours, theirs, matrix = (nn.Parameter(torch.ones(6, 4, dtype=torch.float64)) for _ in range(3))
    optimizers = Muon([ours], 0.1, 0.3), torch.optim.AdamW([theirs], 0.1, (0.9, 0.99), weight_decay=0.3)
    for gradient in torch.randn(5, 6, 4, dtype=torch.float64):
        ours.grad = theirs.grad = matrix.grad = gradient
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-6)
    Muon([{"params": [matrix], "orthogonal": True}], 1 / (0.2 * 6**0.5)).step()
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    torch.testing.assert_close(left.T @ (1 - matrix) @ right.T, torch.eye(4).double(), rtol=0, atol=0.35)
