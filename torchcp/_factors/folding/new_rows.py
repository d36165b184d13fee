"""The part of a fit's objective that depends on new rows, and its minimisation."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._base.precision import wide, widened
from ..._base.warnings import ConvergenceWarning, warn
from ..._problem.penalty import Counts, Penalty
from ..._problem.problem import Problem
from ...data._graph import Graph
from ...data._observations import Observations
from ...losses._base import traits_of
from ...losses._squares import GraphSquares
from ...models._cp import CP, blank_like
from ...models._parts import graph_weights, is_bounded
from ...optim._base import StopReason
from ...optim._blocks import serving_solver
from ...optim._lbfgs import LBFGS
from ..minimisation import Minimisation
from .newcomers import Newcomers

_TOLERANCE = 1e-9  # tighter than a fit's: one row is a small share of the objective
_MOST_STEPS = 2000


@dataclass(frozen=True)
class _NewRowsPenalty(Penalty):
    """A penalty that measures a row's entries by the mean of the fitted rows, not by that of the new ones."""

    mean_count: float = 1.0

    def row_weights(self, mode: int, counts: Counts) -> Tensor | None:
        if (weights := super().row_weights(mode, counts)) is None:
            return None
        return weights * (counts(mode).clamp(min=1).mean() / self.mean_count) ** self.ridge_power


class NewRows:
    """A small model in which only the new rows are free, in a `Problem` on their entries.

    Attributes:
        known: The fitted model.
        loss: As it was given, perhaps with an open width.
        problem: That of the small model.
        factor: The new rows, which start as the mean of the old ones.
        parameters: Those rows, and their biases if there are any.
        scales: What `factor` is multiplied by in the fitted model's units.
        graph_strength: The mu of the links.
        l1: The strength of the fit's L1 penalty on this mode.
    """

    def __init__(self, known: CP, newcomers: Newcomers, loss: nn.Module) -> None:
        self.known, self.mode, self.graph_strength = known, newcomers.mode, 0.0
        self.graph = newcomers.graph if known.graph_modes else None  # or else it informs the prior
        self.old = widened(known.factors[self.mode].detach())
        self.scales = torch.ones_like(self.old[0])
        self.has_entries = newcomers.entries is not None
        entries = newcomers.entries or _no_entries(known, newcomers, loss)
        self.l1 = (known.fit_settings or {}).get("penalty", {}).get("l1", {}).get(str(self.mode), 0.0)
        whole = bool(traits_of(loss).absent_weight or self.l1)  # which depend on all rows of the others
        model, entries = _excerpt(known, entries.to(self.old.device), self.mode, whole=whole)
        self.loss, self.problem = loss, Problem(model, entries, loss)
        self.parameters = [parameter.requires_grad_() for parameter in of_mode(model, self.mode)]
        self.factor = self.parameters[0]
        self.reset(slice(None))

    def reset(self, rows: Tensor | slice) -> None:
        self.factor[rows] = (self.old.mean(0) / self.scales).nan_to_num(0)

    def start_from(self, values: list[Tensor]) -> None:
        """The inverse of `result`."""
        for parameter, value in zip(self.parameters, [values[0] / self.scales, *values[1:]]):
            parameter.copy_(value.nan_to_num(0, 0, 0))

    def rescale(self, scales: Tensor) -> None:
        """Measure the new rows in other units, so that one ridge acts on each column in those."""
        self.scales = scales
        self.problem.model.factors[self.mode - 1].mul_(scales)
        self.reset(slice(None))

    def penalise(
        self,
        ridge: float,
        bias_ridge: float,
        *,
        power: float = 0.0,
        mean_count: float = 1.0,
        smooth: float = 0.0,
        context: bool = False,
        l1: float = 0.0,
    ) -> None:
        # The fixed modes' penalties are constants, which would only blunt the tolerance.
        modes, mode = dict.fromkeys(range(len(self.known.shape)), 0.0), self.mode
        unpenalised = {other: 0.0 for other in modes if other != mode}
        self.problem.penalty = _NewRowsPenalty(
            ridge=ridge,
            bias_ridge={**modes, mode: bias_ridge},
            ridge_power=power,
            mean_count=mean_count,
            smooth={mode: smooth} if smooth else {},
            l1={mode: l1} if l1 else {},
            context={**unpenalised, mode: ridge} if context else unpenalised,
        )

    def uninformed(self) -> Tensor:
        """The rows that neither data nor a fallback on biases, zeros or neighbours speaks for."""
        return self.without_data() & (not self.known.bias and not self.problem.entries.squares.background)

    def without_entries(self) -> Tensor:
        return (self.problem.entries.counts(self.mode) == 0) | (not self.has_entries)

    def without_data(self) -> Tensor:
        """The rows that have no entry, no link in the objective and no neighbour along a smooth mode."""
        blank = self.without_entries()
        if self.problem.penalty.smooth:
            return torch.zeros_like(blank)
        if self.graph is not None:
            linked = self.graph.edges[self.graph.weights > 0].flatten().to(blank.device) - len(self.old)
            blank[linked[linked >= 0]] = False
        return blank

    def result(self) -> list[Tensor]:
        return [self.factor * self.scales, *self.parameters[1:]]

    def solve(self) -> None:
        """Sweeps where they serve; then L-BFGS, if the loss needs it or new rows are tied to old ones."""
        problem = self.problem
        convex = problem.traits.convex_start()
        if convex is not None:
            _sweep(problem.variant(loss=convex))
        by_sweeps = serving_solver(problem) != "lbfgs"
        reason = _sweep(problem) if by_sweeps else None
        if self.graph is not None:  # zero, where the ridge has sent these, is a saddle of the graph's loss
            self.reset(problem.entries.counts(self.mode) == 0)
        if not by_sweeps or self.graph is not None or problem.penalty.smooth:
            reason = self._descend()
        if reason is StopReason.NOT_FINITE:
            raise FloatingPointError("the loss on new_data is NaN or infinite; check its units, and the loss")
        if reason is None or not reason.converged:
            warn(
                f"the new rows did not converge: they stopped at {reason or StopReason.MAX_ITERATIONS}; "
                "raise the ridge, or fold in fewer at a time",
                ConvergenceWarning,
            )

    def _descend(self) -> StopReason | None:
        """L-BFGS, in units that even out the curvature, in which rows can differ a thousandfold."""
        problem, links = self.problem, None if self.graph is None else _Links(self, self.graph)
        blocks = problem.rows(self.mode)
        curvature = torch.cat([gram.diagonal(dim1=1, dim2=2).clone() for _, gram, _ in blocks])
        if links is not None:
            curvature[:, : self.known.rank] += links.curvature * self.scales.square()
        parameters, steps = self.parameters, curvature.rsqrt().nan_to_num(0, 0)
        units = [steps[:, : self.known.rank], steps[:, -1]]
        free = [(p / unit).nan_to_num(0, 0, 0).requires_grad_() for p, unit in zip(parameters, units)]
        bounded = (is_bounded(self.known, self.mode), False)
        solver = LBFGS(
            [{"params": [x], "nonnegative": flag} for x, flag in zip(free, bounded)], tol=_TOLERANCE
        )
        entries = problem.divisor

        def place() -> None:
            for parameter, variable, unit in zip(parameters, free, units):
                torch.mul(variable.detach(), unit, out=parameter.detach())

        def closure() -> Tensor:
            place()
            value = problem.value() * entries + sum(self._seams())
            if links is not None:
                value = value + links(self.factor * self.scales)
            for variable, gradient, unit in zip(free, torch.autograd.grad(value, parameters), units):
                variable.grad = gradient * unit
            return value.detach()

        while solver.reason is None and solver.iterations < _MOST_STEPS:
            solver.step(closure)
        place()
        return solver.reason

    def _seams(self) -> Iterator[Tensor]:
        """Along a smooth mode, the penalties on the step from the last old row to the first new one."""
        penalty, mode = self.problem.penalty, self.mode
        if smooth := penalty.smooth.get(mode):
            strengths = penalty.strength(mode), penalty.bias_strength(mode)
            for new, old, strength in zip(self.parameters, of_mode(self.known, mode), strengths):
                yield smooth * strength / 2 * wide(new[0] - old[-1].detach()).square().sum()


class _Links:
    """The graph's weighted loss over the pairs that hold a new node, as a function of the new rows."""

    def __init__(self, rows: NewRows, graph: Graph) -> None:
        self.old, self.strength = rows.old, rows.graph_strength
        self.weights = graph_weights(rows.known)[str(rows.mode)].detach().to(self.old.dtype)
        graph = graph.to(self.old.device, self.old.dtype)
        touching = graph.edges[:, 1] >= len(self.old)
        graph.edges, graph.weights = graph.edges[touching], graph.weights[touching]
        self.squares, self.constant = GraphSquares(graph), 0.0
        unexplained = float(wide(self.squares.values).square().sum()) / 2
        self.constant = float(self(torch.zeros_like(rows.factor))) - self.strength * unexplained
        shares = self.squares.known_share[len(self.old) :, None]
        self.curvature = 2 * self.strength * shares * (self.old * self.weights).square().sum(0)

    def __call__(self, rows: Tensor) -> Tensor:
        factor = torch.cat([self.old, rows])
        return self.strength * self.squares.error(factor, self.weights) - self.constant


def of_mode(model: CP, mode: int) -> list[Tensor]:
    """A mode's factor, and its biases if there are any."""
    return [model.factors[mode], *([] if model.biases is None else [model.biases[mode]])]


def _sweep(problem: Problem) -> StopReason | None:
    run = Minimisation(problem, "auto", _TOLERANCE, max_iter=_MOST_STEPS).run().train()
    return None if run.reason is StopReason.MAX_ITERATIONS else run.reason


def _no_entries(known: CP, newcomers: Newcomers, loss: nn.Module) -> Observations:
    """An objective needs an entry, so this is one that counts exactly as an absent one does."""
    like, shape = widened(known.factors[0].detach()[0, :1]), list(known.shape)
    shape[newcomers.mode] = newcomers.count
    entries = Observations(like.new_zeros(1, len(shape), dtype=torch.int64), torch.zeros_like(like), shape)
    traits = traits_of(loss)
    weight = traits.absent_weight ** (1 / traits.weight_power)
    entries.weights = torch.full_like(like, weight)
    return entries


def _excerpt(known: CP, entries: Observations, mode: int, *, whole: bool) -> tuple[CP, Observations]:
    """A frozen model of the slices that the entries touch, or of all if `whole`, and the entries in it."""
    entries, shape, used = copy.copy(entries), list(entries.shape), {}
    entries.indices = entries.indices.clone()
    for other in (n for n in range(len(shape)) if n != mode):
        if whole:
            used[other] = torch.arange(shape[other], device=entries.indices.device)
        else:
            used[other], entries.indices[:, other] = entries.indices[:, other].unique(return_inverse=True)
        shape[other] = len(used[other])
    entries.shape = tuple(shape)
    model = blank_like(known, shape, known.rank, widened(known.factors[0][:0]).dtype)
    for other, slices in used.items():
        for ours, theirs in zip(of_mode(model, other), of_mode(known, other)):
            ours.copy_(theirs[slices])
    if model.offset is not None and known.offset is not None:
        model.offset.copy_(known.offset)
    return model.requires_grad_(False), entries
