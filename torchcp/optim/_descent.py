"""The iteration that NCG and L-BFGS share: choose a direction, search along it, decide whether to stop."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._base import Solver, StopReason
from ._flat import FlatParameters, dot, norm, normalize
from ._line_search import Trial, line_search

# Without curvature to go by, the first trial moves the parameters by this share of their norm.
_FIRST_STEP = 0.1
# One small step can be an accident of its direction; this many in a row are convergence.
_PATIENCE = 3
_MAX_TRIALS = 30
# Values within this many rounding errors of each other say nothing about which point is lower.
_NOISE = 4
# A failed search is put down to rounding if it missed a decrease of at most this many rounding errors.
_FLOOR = 100
# A step too short for the parameters to resolve counts as small, unless it gains this share of the value.
_CREEP = 0.01


Closure = Callable[[], Tensor | float]


class Point(NamedTuple):
    """The parameters, and what the closure gave there."""

    position: Tensor
    gradient: Tensor
    value: float
    loss: Tensor | float


class Secant(TypedDict):
    """A step ``s`` and the change ``y`` it made in the gradient, each as a unit vector and a length."""

    step: Tensor
    step_length: float
    change: Tensor
    change_length: float
    cosine: float


class Search(NamedTuple):
    """The outcome of a line search."""

    point: Point
    succeeded: bool  # whether the point meets the Wolfe conditions; if not, it is the lowest one seen
    trials: list[Trial]  # the first is step zero
    resolution: float = 0.0  # a shorter step is mostly lost when the parameters are rounded


class Descent(Solver):
    """A line-search method. Subclasses supply ``_direction``, and ``_learn`` if one secant is too few.

    They see gradients and secants as unit vectors with Python floats for lengths, so no product
    leaves the range of float32. What they put in ``_curvature`` is dropped at a restart.
    """

    _flatness: ClassVar[float]
    """The share of the initial slope that a line search may leave."""

    def __init__(self, params: ParamsT, options: dict[str, Any]) -> None:
        for name in ("tol", "gradient_tol"):
            if not options[name] >= 0:
                raise ValueError(f"{name} must be zero or positive, got {options[name]!r}.")
        limit = options["max_evaluations"]
        if limit is not None and not limit >= 1:
            raise ValueError(f"max_evaluations must be at least 1, or None for no limit, got {limit!r}.")
        super().__init__(params, {**options, "nonnegative": False})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. ``"nonnegative"`` is the one option that can differ between groups."""
        for name, default in self.defaults.items():
            if name not in ("nonnegative", "differentiable") and param_group.get(name, default) != default:
                raise ValueError(
                    f"{name} applies to all parameters at once: pass it to {type(self).__name__}, "
                    "not in a parameter group."
                )
        super().add_param_group(param_group)

    def _direction(self, gradient: Tensor, length: float, secant: Secant | None) -> Tensor:
        """Return the step to try first, given the gradient as a unit vector and a length.

        ``secant`` is the latest one of positive curvature. Without one, only the direction is used.
        """
        raise NotImplementedError

    def _learn(self, secant: Secant | None) -> None:
        """Take note of the step just made; ``None`` if the curvature along it was not positive."""
        if secant is not None:
            self._curvature["secant"] = secant

    @property
    def _curvature(self) -> dict[str, Any]:
        return self._memory.setdefault("curvature", {})

    @property
    def _options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def _evaluations_left(self) -> float:
        return (self._options["max_evaluations"] or math.inf) - self.evaluations

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one iteration, and return the loss from before it.

        ``closure`` computes the loss, calls ``backward`` and returns the loss. After a stop, a further
        step evaluates it once and goes on only if the problem has changed.
        """
        if closure is None:
            raise TypeError(
                f"{type(self).__name__}.step needs a closure that computes the loss, "
                "calls backward() and returns the loss."
            )
        flat, memory = FlatParameters(self.param_groups), self._memory
        known = Point(*memory["point"]) if "point" in memory else None
        if known is not None and self._evaluations_left <= 0:
            memory["reason"] = self.reason or StopReason.MAX_EVALUATIONS
            return known.loss

        position = flat.project(flat.read())
        settings = [[g["tol"], g["gradient_tol"], g["nonnegative"]] for g in self.param_groups]
        unchanged = known is not None and _same(known.position, position) and settings == memory["settings"]
        if known is not None and unchanged and self.reason in (None, StopReason.MAX_EVALUATIONS):
            start = known
        else:
            start = self._evaluate(closure, flat, position)
            if known and unchanged and start.value == known.value and _same(start.gradient, known.gradient):
                return start.loss
            memory.update(curvature={}, small_steps=0, settings=settings)
            self._settle(start, None)

        end = start
        try:
            start, end, reason = self._iterate(closure, flat, start, fresh=start is not known)
        finally:  # An interrupted search must not leave the parameters at one of its trials.
            flat.write(end.position)
        if reason is None and self._evaluations_left <= 0:
            reason = StopReason.MAX_EVALUATIONS
        self._settle(end, reason)
        return start.loss

    def _settle(self, point: Point, reason: StopReason | None) -> None:
        loss = point.loss.detach() if isinstance(point.loss, Tensor) else point.value
        self._memory.update(point=tuple(point._replace(loss=loss)), value=point.value, reason=reason)

    def _evaluate(self, closure: Closure, flat: FlatParameters, position: Tensor) -> Point:
        position = flat.write(position)
        flat.clear_gradient()
        with torch.enable_grad():
            loss = closure()
        self._memory["evaluations"] = self.evaluations + 1
        if loss is None:
            raise TypeError("The closure returned None; it must return the loss.")
        value = loss.item() if isinstance(loss, Tensor) else float(loss)
        if math.isfinite(value) and not flat.has_gradient():
            raise RuntimeError(
                "The closure gave no parameter a gradient; it must call backward() on the loss."
            )
        return Point(position, flat.gradient(), value, loss)

    def _iterate(
        self, closure: Closure, flat: FlatParameters, start: Point, *, fresh: bool
    ) -> tuple[Point, Point, StopReason | None]:
        """Return the start (evaluated anew if it was in doubt), the next point, and any reason to stop.

        ``fresh`` says that the start has just been evaluated and no curvature is known.
        """
        if fresh and (reason := self._reason_at(flat, start)):
            return start, start, reason

        search = self._search(closure, flat, start)
        if self._stalled(flat, start, search) and not fresh and self._evaluations_left > 0:
            # Either the direction was poor, or the closure has changed and the start is out of date.
            self._curvature.clear()
            return self._iterate(closure, flat, self._evaluate(closure, flat, start.position), fresh=True)

        self._memory["iterations"] = self.iterations + 1
        end = search.point
        if self._stalled(flat, start, search):
            return start, end, self._explain_stall(flat, start, search.trials)
        self._learn(_secant(flat, start, end))
        return start, end, self._reason_at(flat, end) or self._reason_from_progress(flat, start, search)

    def _propose(self, flat: FlatParameters, start: Point) -> Tensor:
        """Return the first step to try: the subclass's, adapted to the bounds."""
        position, gradient = start.position, start.gradient
        secant: Secant | None = self._curvature.get("secant")
        if flat.lower is not None:
            # An entry that a gradient step would carry across its bound is sent there and kept out of the
            # direction. Otherwise the others would count on a move that it cannot make.
            reach = 0.0 if secant is None else inverse_curvature(secant)
            held = position - flat.lower <= gradient * reach
            held &= gradient > 0
            gradient = gradient.masked_fill(held, 0)

        step = self._direction(*normalize(gradient), secant)
        if secant is None:
            step = normalize(step)[0] * _first_length(start)
        if flat.lower is not None:
            # Aiming beyond the bound lets a step shorter than the first trial land on it too.
            step = torch.where(held, -2 * position, step)
            step.masked_fill_((position <= flat.lower) & (step < 0), 0)
        return step

    def _search(self, closure: Closure, flat: FlatParameters, start: Point) -> Search:
        """Search the path that follows the proposed step and bends along the bounds it meets."""
        direction, length = normalize(self._propose(flat, start))
        slope = dot(start.gradient, direction)
        trials = [Trial(0.0, 0.0, slope)]
        if not (slope < 0 < length < math.inf):
            return Search(start, False, trials)
        noise = _NOISE * _rounding(flat, start) * abs(start.value)
        resolution = flat.eps * norm(start.position * direction)
        longest = torch.finfo(direction.dtype).max
        lowest = latest = start

        def probe(step: float) -> Trial:
            nonlocal lowest, latest
            if step > longest:
                return Trial(step, math.inf, math.nan)
            latest = self._evaluate(closure, flat, flat.project(start.position.add(direction, alpha=step)))
            heading = direction if flat.lower is None else direction * (latest.position > flat.lower)
            trial = Trial(step, latest.value - start.value, dot(latest.gradient, heading))
            if trial.finite and latest.value < lowest.value:
                lowest = latest
            if abs(trial.value) <= noise:
                # Slopes stay accurate long after differences of values have drowned in rounding.
                trial = trial._replace(value=step * (slope + trial.slope) / 2)
            trials.append(trial)
            return trial

        accepted = line_search(
            probe,
            slope,
            length,
            flatness=self._flatness,
            max_trials=int(min(_MAX_TRIALS, self._evaluations_left)),
            resolution=resolution,
            narrowest=0.01,
        )
        if accepted is not None and latest.value <= start.value:
            return Search(latest, True, trials, resolution)
        return Search(lowest, False, trials, resolution)

    def _stalled(self, flat: FlatParameters, start: Point, search: Search) -> bool:
        """Whether a search neither met its conditions nor made progress worth having."""
        negligible = max(self._options["tol"], _NOISE * _rounding(flat, start)) * abs(start.value)
        return not search.succeeded and start.value - search.point.value <= negligible

    def _explain_stall(self, flat: FlatParameters, start: Point, trials: list[Trial]) -> StopReason:
        """Say why even steepest descent got nowhere."""
        if self._evaluations_left <= 0:
            return StopReason.MAX_EVALUATIONS
        origin, *others = trials
        finite = [trial for trial in others if trial.finite]
        if others and not finite:
            return StopReason.NOT_FINITE
        # The slopes tell how far off the minimum on the line is, and so what decrease was missed.
        turned = [
            t.step * origin.slope / (origin.slope - t.slope) for t in finite if t.slope > origin.slope / 2
        ]
        distance = min(turned, default=max(trial.step for trial in trials))
        missed = -origin.slope * distance / 2
        rounding = _FLOOR * _rounding(flat, start)
        if missed <= rounding * abs(start.value):
            return StopReason.PRECISION
        # A value that is a small difference of large terms has their rounding error, not its own.
        if turned and distance <= math.sqrt(rounding) * norm(start.position):
            return StopReason.PRECISION
        if turned and missed <= self._options["tol"] * abs(start.value):
            return StopReason.FUNCTION_TOLERANCE
        return StopReason.LINE_SEARCH

    def _reason_at(self, flat: FlatParameters, point: Point) -> StopReason | None:
        gradient = point.gradient
        if flat.lower is not None:
            gradient = torch.where(point.position > flat.lower, gradient, gradient.clamp(max=0))
        length = norm(gradient)
        if not (math.isfinite(point.value) and math.isfinite(length)):
            return StopReason.NOT_FINITE
        if length <= self._options["gradient_tol"] * len(gradient):
            return StopReason.GRADIENT_TOLERANCE
        return None

    def _reason_from_progress(self, flat: FlatParameters, start: Point, search: Search) -> StopReason | None:
        memory, tol = self._memory, self._options["tol"]
        gain, size = start.value - search.point.value, abs(start.value)
        # At the rounding floor, entries close to zero can still move, and would creep on for ever.
        creeping = search.trials[-1].step <= search.resolution and gain <= _CREEP * size
        memory["small_steps"] = memory["small_steps"] + 1 if creeping or gain <= tol * size else 0
        if memory["small_steps"] < _PATIENCE:
            return None
        if creeping or tol < _rounding(flat, start):
            return StopReason.PRECISION
        return StopReason.FUNCTION_TOLERANCE


def inverse_curvature(secant: Secant) -> float:
    """``s.y / y.y``: the factor that turns a gradient into a step of about the right length."""
    return secant["cosine"] * secant["step_length"] / secant["change_length"]


def _secant(flat: FlatParameters, start: Point, end: Point) -> Secant | None:
    step, change = end.position - start.position, end.gradient - start.gradient
    if flat.lower is not None:
        # Entries that stayed on their bound are no part of the problem whose curvature is wanted.
        change.masked_fill_((end.position <= flat.lower) & (step == 0), 0)
    (step, step_length), (change, change_length) = normalize(step), normalize(change)
    cosine = dot(step, change)
    if not (step_length and change_length and cosine > torch.finfo(step.dtype).eps):
        return None
    return Secant(
        step=step, step_length=step_length, change=change, change_length=change_length, cosine=cosine
    )


def _first_length(start: Point) -> float:
    """A length in the parameters' units. At the origin: to where the value, extrapolated, is zero."""
    length = _FIRST_STEP * norm(start.position) or abs(start.value) / norm(start.gradient)
    return length if 0 < length < torch.finfo(start.position.dtype).max else 1.0


def _rounding(flat: FlatParameters, point: Point) -> float:
    """The relative rounding error of the value."""
    if isinstance(point.loss, Tensor) and point.loss.is_floating_point():
        return max(flat.eps, torch.finfo(point.loss.dtype).eps)
    return flat.eps


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
