"""The directions of NCG and LBFGS, against their formulas and rates."""

import itertools

import numpy as np
import pytest
import torch

from tests.optim.descent_problems import least_squares, rosenbrock, run, variable
from torchcp.optim import LBFGS, NCG

BETAS = ["hestenes-stiefel", "polak-ribiere", "fletcher-reeves", "dai-yuan"]


@pytest.mark.parametrize(("method", "options"), [(LBFGS, {}), *((NCG, {"beta": beta}) for beta in BETAS)])
def test_rosenbrock(method, options):
    x = variable([-1.2, 1.0])
    optimizer = run(method([x], **options), lambda: rosenbrock(x))
    assert optimizer.reason.converged
    assert optimizer.iterations < 100
    assert x.tolist() == pytest.approx([1, 1], abs=1e-9)


@pytest.mark.parametrize(("method", "options"), [(LBFGS, {}), *((NCG, {"beta": beta}) for beta in BETAS)])
def test_exact_steps_finish_a_quadratic_in_n_iterations(method, options):
    matrix, target, loss = least_squares(size=6)
    solution = np.linalg.lstsq(matrix, target, rcond=None)[0]
    x = variable(np.ones(6))
    optimizer = method([x], **options)
    optimizer._flatness = 1e-6
    run(optimizer, lambda: loss(x), steps=5)
    assert x.tolist() != pytest.approx(solution, abs=1e-4)
    run(optimizer, lambda: loss(x), steps=1)
    assert x.tolist() == pytest.approx(solution, abs=1e-9)


def path(optimizer, x, function, steps):
    """The steps made, and the gradients at all points."""
    points, gradients = [], []
    for _ in range(steps + 1):
        points.append(x.detach().numpy().copy())
        gradients.append(torch.autograd.grad(function(x), x)[0].numpy())
        run(optimizer, lambda: function(x), steps=1)
    return np.diff(points, axis=0), np.array(gradients)


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("beta", BETAS)
def test_ncg_directions_follow_the_formula(beta):
    loss = least_squares()[2]
    x = variable(np.ones(8))
    steps, gradients = path(NCG([x], beta=beta), x, lambda x: loss(x) + x.pow(4).sum(), 8)
    d, conjugate = -gradients[0], 0
    for step, (g0, g) in zip(steps[1:], itertools.pairwise(gradients)):
        y = g - g0
        values = [g @ y / (d @ y), g @ y / (g0 @ g0), g @ g / (g0 @ g0), g @ g / (d @ y)]
        restart = abs(g @ g0) >= 0.2 * g @ g
        d = -g + (0 if restart else values[BETAS.index(beta)]) * d
        conjugate += not restart
        assert unit(step) == pytest.approx(unit(d), abs=1e-9)
    assert conjugate >= 3


@pytest.mark.parametrize("history", [1, 3, 20])
def test_lbfgs_directions_follow_the_dense_update(history):
    x = variable(np.linspace(-1, 0.5, 5))
    steps, gradients = path(LBFGS([x], history=history), x, rosenbrock, 12)
    pairs = list(zip(steps, np.diff(gradients, axis=0)))
    for now in range(1, 12):
        s, y = pairs[now - 1]
        inverse = np.eye(5) * (s @ y) / (y @ y)
        for s, y in pairs[:now][-history:]:
            shear = np.eye(5) - np.outer(s, y) / (s @ y)
            inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
        assert unit(steps[now]) == pytest.approx(unit(-inverse @ gradients[now]), abs=1e-8)
