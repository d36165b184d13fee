"""The losses on entries against SciPy and their formulas."""

import copy
import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

from torchcp.losses import (
    BernoulliLoss,
    CauchyLoss,
    HuberLoss,
    ImplicitLoss,
    PoissonLoss,
    SmoothedL1Loss,
    WeightedLSLoss,
)

poisson, cauchy = scipy.stats.poisson.logpmf, scipy.stats.cauchy.logpdf
LOSSES = {  # the class, its arguments, and the cost of a prediction p for a target y
    "squares": (WeightedLSLoss, (), lambda p, y: (p - y) ** 2 / 2),
    "implicit": (ImplicitLoss, (0.1,), lambda p, y: (p - y) ** 2 / 2),
    "smoothed L1": (SmoothedL1Loss, (0.3,), lambda p, y: np.sqrt((p - y) ** 2 + 0.3)),
    "Huber": (HuberLoss, (0.7,), lambda p, y: scipy.special.huber(0.7, p - y)),
    "Cauchy": (CauchyLoss, (0.7,), lambda p, y: 0.7**2 / 2 * (cauchy(0, 0, 0.7) - cauchy(p, y, 0.7))),
    "Poisson": (PoissonLoss, (), lambda p, y: poisson(y, y) - poisson(y, np.exp(p))),
    "Bernoulli": (BernoulliLoss, (), lambda p, y: -scipy.stats.bernoulli.logpmf(y, scipy.special.expit(p))),
}
EACH = pytest.mark.parametrize("name", LOSSES)
ROBUST = pytest.mark.parametrize("kind", [SmoothedL1Loss, HuberLoss, CauchyLoss])


def make(name, reduction="mean"):
    kind, arguments, _ = LOSSES[name]
    return kind(*arguments, reduction=reduction)


def draw(name=None):
    random = np.random.default_rng(0)
    target = random.integers(2 if name == "Bernoulli" else 5, size=(5, 6)).astype(float)
    return map(torch.from_numpy, (2 * random.normal(size=(5, 6)), target, random.random((5, 6))))


def with_gradient(loss, prediction, *arguments):
    prediction = prediction.clone().requires_grad_()
    value = loss(prediction, *arguments)
    return value, *torch.autograd.grad(value, prediction)


@EACH
def test_values_under_each_reduction(name):
    prediction, target, weight = draw(name)
    costs = torch.from_numpy(LOSSES[name][2](prediction.numpy(), target.numpy()))
    for reduction, reduce in {"none": torch.clone, "sum": torch.sum, "mean": torch.mean}.items():
        torch.testing.assert_close(make(name, reduction)(prediction, target), reduce(costs))
        torch.testing.assert_close(make(name, reduction)(prediction, target, weight), reduce(weight * costs))


@EACH
def test_derivatives(name):
    prediction, target, weight = draw(name)
    prediction[0] = target[0]  # a residual of exactly zero
    arguments = (prediction.requires_grad_(), target, weight)
    assert torch.autograd.gradcheck(make(name), arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(make(name), arguments, fast_mode=True)


@EACH
@pytest.mark.parametrize("filler", [np.nan, np.inf, -7.0])
def test_what_lies_under_a_mask_has_no_effect(name, filler):
    prediction, target, weight = draw(name)
    known, loss = weight > 0.5, make(name, "sum")
    value, gradient = with_gradient(loss, prediction, target.where(known, filler), known)
    torch.testing.assert_close(
        (value, gradient[known]), with_gradient(loss, prediction[known], target[known])
    )
    assert (gradient[~known] == 0).all()


@EACH
def test_under_vmap_and_the_compiler(name):
    arguments, loss = tuple(draw(name)), make(name)
    torch.testing.assert_close(torch.vmap(loss)(*arguments), make(name, "none")(*arguments).mean(1))
    torch.compiler.reset()
    torch.testing.assert_close(
        torch.compile(loss, fullgraph=True, backend="eager")(*arguments), loss(*arguments)
    )


@EACH
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_computed_and_summed_in_single(name, dtype):
    prediction, target = torch.full((70_000,), 12.0 if name == "Poisson" else 300.0), torch.zeros(70_000)
    loss = make(name, "sum")
    torch.testing.assert_close(loss(prediction.to(dtype), target.to(dtype)), loss(prediction, target))


@EACH
@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bool], ids=str)
def test_targets_need_not_be_floats(name, dtype):
    prediction, target, _ = draw("Bernoulli" if dtype == torch.bool else name)
    torch.testing.assert_close(make(name)(prediction, target.to(dtype)), make(name)(prediction, target))


@EACH
def test_copies_and_repr(name):
    arguments, loss = tuple(draw(name)), make(name, "sum")
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss)), type(loss)(**loss.options())):
        assert twin(*arguments) == loss(*arguments) and repr(twin) == repr(loss)


@pytest.mark.parametrize("name", ["smoothed L1", "Huber", "Cauchy", "Bernoulli"])
def test_the_parabola_touches_the_loss_from_above(name):
    prediction, target, _ = draw(name)
    loss, cost = make(name), LOSSES[name][2]
    curvature, centre = (part.numpy() for part in loss.parabola(prediction.clone(), target))
    p, y = prediction.numpy(), target.numpy()
    for shift in (-5, -0.5, -1e-4, 1e-4, 0.5, 5):
        bound = curvature / 2 * ((p + shift - centre) ** 2 - (p - centre) ** 2)
        assert (cost(p + shift, y) - cost(p, y) <= bound + 1e-12).all()


@ROBUST
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_default_width_is_relative_to_the_data(kind, scale):
    prediction, target, _ = (tensor.float() for tensor in draw())
    power = 1 if kind is SmoothedL1Loss else 2
    torch.testing.assert_close(
        kind()(scale * prediction, scale * target) / scale**power, kind()(prediction, target)
    )


@ROBUST
def test_a_default_width_when_all_targets_are_zero(kind):
    assert all(
        part.isfinite().all() for part in with_gradient(kind(), torch.tensor([0.0, 1.0]), torch.zeros(2))
    )


def test_large_logits_stay_finite():
    value, gradient = with_gradient(
        BernoulliLoss("sum"), torch.tensor([200.0, -200.0]), torch.tensor([0.0, 1.0])
    )
    assert value == 400 and gradient.tolist() == [1, -1]


@pytest.mark.parametrize("name", ["squares", "Poisson", "Bernoulli"])
def test_mean_is_the_target_at_which_a_prediction_is_best(name):
    prediction, loss = next(draw()), make(name)
    assert with_gradient(loss, prediction, loss.mean(prediction))[1].abs().max() < 1e-14


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WeightedLSLoss("average"), "reduction must be one of"),
        (lambda: WeightedLSLoss()(torch.ones(3), torch.ones(3, 1)), "same shape"),
        (lambda: WeightedLSLoss()(torch.ones(3), torch.ones(3), torch.ones(3, 1)), "weight must"),
        (lambda: WeightedLSLoss()(torch.ones(3), torch.ones(3), torch.ones(2)), "weight must"),
        (lambda: SmoothedL1Loss(0), "eps must be finite and positive"),
        (lambda: HuberLoss(-1), "delta must be finite and positive"),
        (lambda: CauchyLoss(np.nan), "scale must be finite and positive"),
        (lambda: ImplicitLoss(0), "absent_weight must be finite and positive"),
        (lambda: PoissonLoss()(torch.ones(1), -torch.ones(1)), "needs counts"),
        (lambda: BernoulliLoss()(torch.ones(1), -torch.ones(1)), "between 0 and 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
