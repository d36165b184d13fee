"""A start for any module: its own weights, with the last layer brought to the scale of the data."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._base.precision import wide
from ...losses._base import summed_loss
from ...optim._lbfgs import LBFGS
from ..probe import Probe

_NEAR = 3.0  # a start within this factor of the right scale is left as it is
_BRANCHES, _LOSS_ITERATIONS = 3, 50


def rescale_output(probe: Probe) -> None:
    """Scale the parameters in which the output is linear, so that it varies as much as the data does.

    Weights that already follow the data are kept. So are those under a loss with a link function.
    """
    if probe.in_data_units and float((wide(probe.outputs()) - probe.values).std()) > 0.9 * probe.spread:
        _rescale(probe, _last_used_first(probe), _BRANCHES)


def fit_loss(probe: Probe) -> None:
    """Fit the loss's own parameters, such as a noise level, to the outputs as they are."""
    if not (parameters := probe.problem.loss_parameters()):
        return
    output, solver = probe.outputs(), LBFGS(parameters, tol=1e-3)

    def closure() -> Tensor:
        total = summed_loss(probe.problem.loss, output, probe.values, probe.weights)
        (total + 0 * parameters[0].sum()).backward(inputs=parameters)
        return total

    while solver.reason is None and solver.iterations < _LOSS_ITERATIONS:
        solver.step(closure)
    solver.zero_grad()


def _rescale(probe: Probe, candidates: list[Tensor], branches: int) -> None:
    output, linear = wide(probe.outputs()), list[Tensor]()
    for parameter in candidates:
        with _scaled([parameter], 0.0):  # a bias before batch normalisation has no effect
            idle = (probe.outputs() - output).norm() <= 1e-4 * output.norm()
        if not (idle and parameter.any()) and _is_affine(probe, [*linear, parameter], output):
            linear.append(parameter)
    with _scaled(linear, 0.0):
        if linear and branches and wide(probe.outputs()).std() > _NEAR * probe.spread:  # a skip connection
            _rescale(probe, [each for each in candidates if each not in set(linear)], branches - 1)
        rest = wide(probe.outputs())
    part = float((probe.outputs() - rest).square().mean().sqrt())
    if 0 < part < math.inf and not 1 / _NEAR < probe.spread / part < _NEAR:
        for parameter in linear:
            parameter.mul_(probe.spread / part)
    slopes = dict(zip(probe.problem.trainable(), probe.gradients(torch.ones_like(probe.values))))
    for parameter in linear:
        if parameter.numel() == 1 and float(slopes[parameter].to_dense()) == len(output):  # type: ignore[union-attr]
            parameter += float((wide(probe.values) - probe.outputs()).mean())  # it is an intercept


def _last_used_first(probe: Probe) -> list[Tensor]:
    """The parameters in the order in which a backward pass reaches them."""
    reached: list[Tensor] = []
    with contextlib.ExitStack() as stack:
        for parameter in probe.problem.trainable():
            stack.enter_context(parameter.register_hook(lambda _, own=parameter: reached.append(own)))
        probe.gradients(torch.ones_like(probe.values))
    return reached


def _is_affine(probe: Probe, parameters: Sequence[Tensor], output: Tensor) -> bool:
    """Whether the output moves in a straight line as these parameters are scaled together."""
    with _scaled(parameters, 0.0):
        rest = wide(probe.outputs())
    for factor in (-1.0, 64.0):
        with _scaled(parameters, factor):
            expected = rest + factor * (output - rest)
            if not (wide(probe.outputs()) - expected).norm() <= 1e-3 * expected.norm():
                return False
    return True


@contextlib.contextmanager
def _scaled(parameters: Sequence[Tensor], factor: float) -> Iterator[None]:
    saved = [parameter.clone() for parameter in parameters]
    try:
        for parameter in parameters:
            parameter.mul_(factor)
        yield
    finally:
        for parameter, before in zip(parameters, saved):
            parameter.copy_(before)
