"""Nonlinear conjugate gradients."""

from typing import Literal, get_args

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._descent import Descent, Secant
from ._flat import dot, norm

Beta = Literal["hestenes-stiefel", "polak-ribiere", "fletcher-reeves", "dai-yuan"]

# Exact steps on a quadratic make successive gradients orthogonal. Powell restarts at this overlap.
_LOST_ORTHOGONALITY = 0.2


class NCG(Descent):
    """Nonlinear conjugate gradients with the Moré-Thuente line search, for any model.

    Each ``step`` searches along ``d = -g + beta * d0``. With ``g0`` and ``d0`` the previous gradient and
    direction, and ``y = g - g0``:

    ======================  ===============
    ``"hestenes-stiefel"``  ``g.y / d0.y``
    ``"polak-ribiere"``     ``g.y / g0.g0``
    ``"fletcher-reeves"``   ``g.g / g0.g0``
    ``"dai-yuan"``          ``g.g / d0.y``
    ======================  ===============

    ``beta`` is zero when ``|g.g0| >= 0.2 g.g`` (Powell's restart) or when ``d`` would point uphill.

    There is no learning rate, and the scale of the loss or of the parameters does not matter. The closure
    should compute the same function at every call. ``reason`` is ``None`` until the method stops.

    Args:
        params: Parameters or groups of them. A group with ``"nonnegative": True`` is kept at or above zero.
        beta: The formula for ``beta``.
        tol: Stop when three steps in a row each change the loss by at most this share of it.
        gradient_tol: Stop when the gradient's 2-norm divided by its number of entries is at most this.
            It depends on the scale of the problem, so by default only a zero gradient meets it.
        max_evaluations: The most calls of the closure, over all steps.

    Examples:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = NCG([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2
        ...     loss.backward()
        ...     return loss
        >>> while optimizer.reason is None:
        ...     loss = optimizer.step(closure)
        >>> optimizer.reason.converged, x.detach().round(decimals=3).tolist()
        (True, [1.0, -2.0])
    """

    _flatness = 0.1

    def __init__(
        self,
        params: ParamsT,
        *,
        beta: Beta = "hestenes-stiefel",
        tol: float = 1e-8,
        gradient_tol: float = 0.0,
        max_evaluations: int | None = None,
    ) -> None:
        if beta not in get_args(Beta):
            raise ValueError(f"beta must be one of {', '.join(get_args(Beta))}; got {beta!r}.")
        options = {"beta": beta, "tol": tol, "gradient_tol": gradient_tol, "max_evaluations": max_evaluations}
        super().__init__(params, options)

    def _direction(self, gradient: Tensor, length: float, secant: Secant | None) -> Tensor:
        if secant is None or length == 0:
            self._curvature.update(gradient_length=length, direction_length=length)
            return -gradient

        # The direction is in units of the gradient's length. The last step stands in for the last
        # direction: the two are parallel, unless a bound bent the step.
        momentum = self._beta(gradient, length, secant) * self._curvature["direction_length"] / length
        if momentum * dot(gradient, secant["step"]) >= 1:  # The sum would point uphill.
            momentum = 0.0
        direction = gradient.neg().add_(secant["step"], alpha=momentum)
        size = norm(direction)
        self._curvature.update(gradient_length=length, direction_length=size * length)

        # Try the minimum of a parabola as curved as the last line was.
        curvature = secant["cosine"] * secant["change_length"] / secant["step_length"]
        return direction.mul_(-length * dot(gradient, direction) / (curvature * size**2))

    def _beta(self, gradient: Tensor, length: float, secant: Secant) -> float:
        last = self._curvature
        g_g = length * length
        g_y = length * secant["change_length"] * dot(gradient, secant["change"])
        if abs(g_g - g_y) >= _LOST_ORTHOGONALITY * g_g:
            return 0.0
        g0_g0 = last["gradient_length"] * last["gradient_length"]
        d0_y = last["direction_length"] * secant["change_length"] * secant["cosine"]
        numerator, denominator = {
            "hestenes-stiefel": (g_y, d0_y),
            "polak-ribiere": (g_y, g0_g0),
            "fletcher-reeves": (g_g, g0_g0),
            "dai-yuan": (g_g, d0_y),
        }[self._options["beta"]]
        return numerator / denominator if denominator else 0.0

    def _learn(self, secant: Secant | None) -> None:
        # An older secant is no substitute: the next direction must be conjugate to this one.
        self._curvature["secant"] = secant
