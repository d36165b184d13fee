"""What a `CompletionLayer` promises whatever its weights are."""

import copy
import os

import numpy as np
import pytest
import torch
import torch._inductor.config
from torch import nn

from torchcp import CompletionLayer
from torchcp._layer.hiding import hide
from torchcp._layer.neighbours import RADII, neighbours

# A sample's shape as the layer is told it and as it comes, the ordered modes, and causality.
FORMS = {
    "row": ((6,), (6,), [], False),
    "matrix": ((3, 4), (3, 4), [], False),
    "one series": ((9,), (9,), [0], False),
    "series": ((9, 3), (9, 3), [0], False),
    "channels first": ((2, None, 3), (2, 7, 3), [1], False),
    "causal": ((None, 3), (11, 3), [0], True),
    "image": ((2, None, None), (2, 5, 6), [1, 2], False),
    "clip": ((4, 3, None, 2), (4, 3, 6, 2), [2, 0, 1], True),
}
every_form = pytest.mark.parametrize("name", FORMS)
BACKEND = "inductor" if os.environ.get("TORCHCP_EXHAUSTIVE") == "1" else "eager"


def made(name, count=4, dtype=torch.float64):
    """A layer with random weights in eval mode that has seen the units, and a batch."""
    torch.manual_seed(0)
    shape, sizes, ordered, causal = FORMS[name]
    layer = CompletionLayer(shape, ordered, causal=causal, rank=4, width=8, dtype=dtype)
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    x = 5 + 3 * torch.randn(count + 20, *sizes, dtype=dtype)
    layer(x)
    return layer.eval(), x[:count].masked_fill(torch.rand(count, *sizes) < 0.4, torch.nan)


@every_form
def test_known_values_pass_and_what_lies_under_the_mask_is_never_read(name):
    layer, x = made(name)
    known = ~x.isnan()
    mean, scale = layer.distribution(x)
    assert torch.equal(mean[known], x[known]) and mean.isfinite().all() and torch.equal(layer(x), mean)
    assert (scale[~known] > 0).all() and not scale[known].any()
    for filler, mask in ((torch.inf, known), (1e30, known.int()), (torch.nan, known.numpy().astype(float))):
        given = x.nan_to_num().masked_fill(~known, filler).requires_grad_()
        (filled := layer(given, mask=mask)).sum().backward()
        assert torch.equal(filled, mean) and given.grad.isfinite().all() and not given.grad[~known].any()
    assert torch.equal(layer(np.ma.masked_array(x.nan_to_num().numpy(), ~known.numpy())), mean)


@every_form
def test_gradients_reach_every_parameter_of_a_new_layer(name):
    shape, _, ordered, causal = FORMS[name]
    x = made(name, 16, torch.float32)[1]
    for score in (lambda layer: layer(x).square().sum(), lambda layer: layer.loss(x)):
        score(layer := CompletionLayer(shape, ordered, causal=causal)).backward()
        assert all(each.grad.isfinite().all() and each.grad.any() for each in layer.parameters())


@every_form
def test_gradients_match_finite_differences(name):
    layer, x = made(name, 2)
    known, names = ~x.isnan(), [name for name, _ in layer.named_parameters()]

    def filled(values, *weights):
        return torch.func.functional_call(layer, dict(zip(names, weights)), (values, known))

    values = x.nan_to_num().requires_grad_()
    assert torch.autograd.gradcheck(filled, (values, *layer.parameters()), fast_mode=True)
    assert torch.autograd.gradcheck(lambda each: layer.distribution(each, known), values, fast_mode=True)


@every_form
def test_a_fill_does_not_depend_on_the_rest_of_the_batch(name):
    layer, x = made(name)
    torch.testing.assert_close(layer(x), torch.cat([layer(sample[None]) for sample in x]))
    assert layer(x[:0]).shape == x[:0].shape


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if None in form[0]])
def test_padding_changes_no_fill(name):
    layer, x = made(name)
    places = [slice(2, -13) if size is None else slice(None) for size in layer.shape]
    sizes = [size + 15 * (own is None) for own, size in zip(layer.shape, x.shape[1:])]
    padded = x.new_full((len(x), *sizes), torch.nan)
    padded[:, *places] = x
    for whole, alone in zip(layer.distribution(padded), layer.distribution(x)):
        torch.testing.assert_close(whole[:, *places], alone)


@pytest.mark.parametrize("name", ["causal", "clip"])
def test_a_causal_fill_uses_no_later_step(name):
    layer, x = made(name)
    axis = layer.ordered[0] + 1
    for length in range(1, x.shape[axis]):
        for whole, start in zip(layer.distribution(x), layer.distribution(x.narrow(axis, 0, length))):
            torch.testing.assert_close(whole.narrow(axis, 0, length), start)


@pytest.mark.parametrize("name", ["causal", "clip"])
@pytest.mark.parametrize("earlier_batches", [0, 1])
def test_a_causal_fill_uses_no_later_step_while_the_units_are_learned(name, earlier_batches):
    shape, _, ordered, _ = FORMS[name]
    layer, x = CompletionLayer(shape, ordered, causal=True, dtype=torch.float64), made(name)[1]
    for _ in range(earlier_batches):
        layer(x)
    axis = ordered[0] + 1
    starts = copy.deepcopy(layer).distribution(x.narrow(axis, 0, 3))
    for whole, start in zip(layer.distribution(x), starts):
        torch.testing.assert_close(whole.narrow(axis, 0, 3), start)
    assert layer.state_dict()["_units.count"].sum() == (earlier_batches + 1) * (~x.isnan()).sum()


def test_channels_keep_their_own_units():
    torch.manual_seed(0)
    plain, x = CompletionLayer((9, 3), [0], dtype=torch.float64), made("series")[1]
    units, shifts = torch.tensor([1e-6, 1, 1e6], dtype=x.dtype), torch.tensor([0, -300, 4e6])
    (mean, scale), scaled = plain.distribution(x), copy.deepcopy(plain)
    scaled.load_state_dict(plain.state_dict() | {"_units.count": torch.zeros(3, dtype=torch.int64)})
    other_mean, other_scale = scaled.distribution(x * units + shifts)
    torch.testing.assert_close(((other_mean - shifts) / units, other_scale / units), (mean, scale))


def test_units_are_learned_in_training_mode_alone():
    x = torch.randn(900, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([2.0, 50, 0]) + 7.1
    layer = CompletionLayer((3,))
    for batch in x.split(30):
        layer(batch)
    layer.eval()(1000 * x)
    units = layer.units
    torch.testing.assert_close(units.centre, x.mean(0))
    torch.testing.assert_close(units.spread[:2], (x - x.mean(0)).abs().mean(0)[:2], rtol=0.02, atol=0)
    assert units.spread[2] == 0


@every_form
def test_nothing_known_gives_finite_fills_and_wide_scales(name):
    layer, x = made(name)
    mean, scale = layer.distribution(torch.full_like(x, torch.nan))
    assert mean.isfinite().all() and (scale > 1.5).all()
    assert layer.loss(torch.full_like(x, torch.nan)) == 0


@pytest.mark.parametrize("causal", [False, True])
def test_the_neighbours_are_those_that_a_loop_finds(causal):
    torch.manual_seed(0)
    known = torch.rand(1, 1, 120) < 0.2
    values = torch.randn(1, 1, 120, dtype=torch.float64) * known
    near, series = neighbours(values, known, 2, causal), values[0, 0].numpy()
    steps = known[0, 0].nonzero()[:, 0].numpy()
    for step in range(120):
        sides = [steps[steps < step][::-1]] + [steps[steps > step]] * (not causal)
        mean, means = 0.0, []
        for radius in RADII:
            window = [each for side in sides for each in side if abs(each - step) <= radius]
            means.append(mean := (sum(series[each] for each in window) + 0.2 * mean) / (len(window) + 0.2))
        nearest = [series[side[0]] if len(side) else means[0] for side in sides]
        assert [float(guess[0, 0, step]) for guess in near.guesses] == pytest.approx([*nearest, *means])
        if not causal and all(map(len, sides)) and not known[0, 0, step]:
            assert float(near.line[0, 0, step]) == pytest.approx(
                np.interp(step, steps, series[steps]), abs=0.02
            )


def test_values_are_hidden_in_the_shapes_of_the_real_gaps():
    def share_in_long_runs(known):
        hidden = hide(known)
        assert not (hidden & ~known).any() and 0.1 < hidden.sum() / known.sum() < 0.4
        return hidden.unfold(2, 8, 8).all(3).sum() * 8 / hidden.sum()

    torch.manual_seed(0)
    scattered, outages = torch.rand(5, 400, 96) > 0.3, (torch.rand(5, 400, 4) > 0.3).repeat_interleave(24, 2)
    assert share_in_long_runs(outages) > 3 * share_in_long_runs(scattered)
    assert share_in_long_runs(torch.ones_like(outages)) > 0.1  # complete data gets made-up gaps


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.uint8])
def test_the_input_keeps_its_dtype_and_its_bits(dtype):
    layer, x = made("series", dtype=torch.float32)
    given, known = x.double().nan_to_num().abs().mul(1 + 1e-12).to(dtype), ~x.isnan()
    filled = layer(given, known)
    assert filled.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert (filled[known] == given[known]).all()
    torch.testing.assert_close(filled.float(), layer(given.float(), known), rtol=0.02, atol=0.02)


def test_autocast_and_half_precision_weights():
    layer, x = made("series", dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        filled, loss = layer(x), layer.loss(x)
    loss.backward()
    assert torch.equal(filled[~x.isnan()], x[~x.isnan()]) and loss.dtype == torch.float32
    assert all(each.grad.isfinite().all() for each in layer.parameters())
    torch.testing.assert_close(filled, layer(x), rtol=0, atol=0.2)
    torch.testing.assert_close(layer.bfloat16()(x), filled, rtol=0, atol=0.3)


@pytest.mark.filterwarnings("ignore:`torch.jit.script_method`", "ignore:`torch._prims_common.check`")
@torch._inductor.config.patch(fallback_random=True)
def test_fill_and_loss_compile_to_one_graph():
    layer, x = made("series", dtype=torch.float32)
    twin = copy.deepcopy(layer.train())

    def score(layer, x):
        return layer(x).square().mean() + layer.loss(x)

    for each, function in ((layer, torch.compile(score, fullgraph=True, backend=BACKEND)), (twin, score)):
        torch.manual_seed(0)
        function(each, x).backward()
    torch.testing.assert_close([p.grad for p in layer.parameters()], [p.grad for p in twin.parameters()])
    torch.testing.assert_close(layer.state_dict(), twin.state_dict())


def test_export_leaves_the_batch_and_the_length_open():
    layer, x = made("channels first", dtype=torch.float32)
    sizes = {0: torch.export.Dim("batch"), 2: torch.export.Dim("steps")}
    exported = torch.export.export(layer, (x,), dynamic_shapes=(sizes,)).module()
    other = x[:3].repeat(1, 1, 9, 1)
    torch.testing.assert_close(exported(other), layer(other))
    with pytest.raises(RuntimeError, match="infinite"):
        exported(other.nan_to_num(torch.inf))


def test_per_sample_gradients_by_vmap():
    layer, x = made("series")
    gradients = torch.func.vmap(torch.func.grad(lambda sample: layer(sample[None]).sum()))(x)
    torch.testing.assert_close(gradients, torch.autograd.grad(layer(x.requires_grad_()).sum(), x)[0])


def test_a_state_dict_carries_the_units():
    layer, x = made("series")
    other = nn.Sequential(CompletionLayer((9, 3), [0], rank=4, width=8, dtype=torch.float64)).eval()
    other.load_state_dict(nn.Sequential(layer).state_dict())
    assert torch.equal(other(x), layer(x))


@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        (torch.ones(9, 3), None, r"shape \(batch, 9, 3\), got \(9, 3\); for one sample, give x\[None\]"),
        (torch.ones(2, 3, 9), None, r"shape \(batch, 9, 3\), got \(2, 3, 9\)$"),
        (torch.full((2, 9, 3), -torch.inf), None, "infinite values; make them NaN"),
        (torch.ones(2, 9, 3), torch.full((2, 9, 3), 255), "only 1 for a known value and 0 for a gap"),
        (torch.ones(2, 9, 3), torch.full((2, 9, 3), 0.5), "only 1 for a known value and 0 for a gap"),
        (torch.ones(2, 9, 3), torch.ones(2, 9), "mask must have the shape of x"),
        (torch.ones(2, 9, 3) * 1j, None, "must be real"),
        (torch.ones(2, 9, 3, device="meta"), None, "move one of them"),
    ],
)
def test_a_bad_batch_is_refused_and_teaches_nothing(x, mask, message):
    layer = CompletionLayer((9, 3), [0])
    for call in (layer, layer.distribution, layer.loss):
        with pytest.raises((ValueError, TypeError), match=message):
            call(x, mask)
    assert not layer.units.count.any()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((5,), {}, "shape must list"),
        (((None, 3),), {}, "only an ordered mode may have any length"),
        (((4, 3), 0), {}, r"ordered=\[0\]"),
        (((4, 3), [2]), {}, "below the tensor's order"),
        (((4, 3), [0, -2]), {}, "each mode once"),
        (((4, 3),), {"causal": True}, "which mode is time"),
        (((4, 0),), {}, "at least 1"),
        (((4, 3),), {"dtype": torch.int64}, "floating-point"),
    ],
)
def test_a_bad_form_is_refused(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CompletionLayer(*arguments, **options)
