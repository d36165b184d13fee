"""Limited-memory BFGS."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._descent import Descent, Secant, inverse_curvature


class LBFGS(Descent):
    """Limited-memory BFGS with the Moré-Thuente line search, for any model.

    Each ``step`` is one iteration along ``-H g``, where ``H`` estimates the inverse Hessian from the latest
    steps and the changes they made in the gradient. It usually costs one call of the closure.

    There is no learning rate, and the scale of the loss or of the parameters does not matter. The closure
    should compute the same function at every call. ``reason`` is ``None`` until the method stops.

    Args:
        params: Parameters or groups of them. A group with ``"nonnegative": True`` is kept at or above zero.
        history: The number of steps remembered. Each takes twice the memory of the parameters.
        tol: Stop when three steps in a row each change the loss by at most this share of it.
        gradient_tol: Stop when the gradient's 2-norm divided by its number of entries is at most this.
            It depends on the scale of the problem, so by default only a zero gradient meets it.
        max_evaluations: The most calls of the closure, over all steps.

    Examples:
        >>> import torch
        >>> x = torch.ones(2, requires_grad=True)
        >>> optimizer = LBFGS([{"params": [x], "nonnegative": True}])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x[0] - 3) ** 2 + 10 * (x[1] + 2) ** 2
        ...     loss.backward()
        ...     return loss
        >>> while optimizer.reason is None:
        ...     loss = optimizer.step(closure)
        >>> optimizer.reason.converged, x.detach().round(decimals=3).tolist()
        (True, [3.0, 0.0])
    """

    _flatness = 0.9

    def __init__(
        self,
        params: ParamsT,
        *,
        history: int = 10,
        tol: float = 1e-8,
        gradient_tol: float = 0.0,
        max_evaluations: int | None = None,
    ) -> None:
        if not isinstance(history, int) or history < 1:
            raise ValueError(f"history must be an integer of at least 1, got {history!r}.")
        options = {"tol": tol, "gradient_tol": gradient_tol, "max_evaluations": max_evaluations}
        super().__init__(params, {"history": history, **options})

    # With the unit steps as the rows of S and the unit changes as the rows of Y, each loop of the two-loop
    # recursion is a solve with R, the part of S Y' whose step is no newer than its change. Keeping the
    # inverse of R turns the recursion into a few matrix products, whatever the history's length, and lets
    # a new pair overwrite the oldest in place. Unused rows are zero and have no effect.

    def _direction(self, gradient: Tensor, length: float, secant: Secant | None) -> Tensor:
        if secant is None:
            return -gradient
        steps, changes, inverse, weights = self._curvature["history"]
        scale = inverse_curvature(secant)
        first = inverse.mv(steps.mv(gradient))
        remainder = gradient.addmv(changes.T, first, alpha=-1)
        relative = gradient.new_tensor([weight / scale for weight in weights])
        second = inverse.T.mv(relative.mul_(first).sub_(changes.mv(remainder)))
        return remainder.addmv_(steps.T, second).mul_(-scale * length)

    def _learn(self, secant: Secant | None) -> None:
        if secant is None:  # Such a pair would make H indefinite.
            return
        super()._learn(secant)
        curvature, step = self._curvature, secant["step"]
        if "history" not in curvature:
            size = self._options["history"]
            steps, changes = step.new_zeros(size, len(step)), step.new_zeros(size, len(step))
            curvature.update(history=(steps, changes, step.new_zeros(size, size), [0.0] * size), oldest=0)
        steps, changes, inverse, weights = curvature["history"]
        row = curvature["oldest"]
        curvature["oldest"] = (row + 1) % len(weights)

        steps[row], changes[row], weights[row] = step, secant["change"], inverse_curvature(secant)
        inverse[row] = 0  # The oldest pair's column holds nothing but its diagonal entry.
        column = inverse.mv(steps.mv(secant["change"]))
        column[row] = -1
        inverse[:, row] = column.div_(-secant["cosine"])
