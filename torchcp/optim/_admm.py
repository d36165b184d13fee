"""The alternating direction method of multipliers for a tensor coupled with graphs."""

import math
from typing import Literal

import torch
from torch import Tensor

from .._base.arguments import check_choice, check_number
from .._problem.problem import Problem
from .._problem.rows import RowSystems
from ..objective import Objective
from . import _admm_printed
from ._base import StopReason
from ._blocks import BlockSolver
from ._split import SharedSplit, Split

_LEAST_RHO, _MOST_RHO = 0.05, 1e3


class ADMM(BlockSolver):
    """The solver of CGTF. It also serves all that `ALS` and `MM` do.

    The graph model A diag(d) A' is quartic in A, so it is split into A diag(d) B' with the constraint
    B = A and a dual variable. A step updates A, B, d and the dual for each mode in turn.

    Args:
        objective: What to minimise.
        variant: "exact" solves each row over its known entries and links, under its bounds, and adapts
            rho so that the objective never rises. "printed" is Algorithm 1 of the paper: it imputes
            what is missing and splits off the bounds too, and needs many times more steps.
        rho: The penalty on the splits. For "exact" it is the first value, relative to each graph's
            curvature, and 1 by default; for "printed" it is absolute and fixed, and 100 by default.
        tol: Set `reason` once both `residuals` are at most this, or a step of "exact" gains at most
            10 tol^2 of the objective.
        accelerate: As for `ALS`; "printed" ignores it.

    Examples:
        >>> from torchcp import CGTF, Objective, synthetic
        >>> problem = synthetic.coupled_problem((9, 8, 7), 2, graph_modes=(0, 1))
        >>> solver = ADMM(Objective(CGTF((9, 8, 7), 2), problem.data, graphs=problem.graphs))
        >>> bool(solver.step() >= solver.step())
        True
    """

    _SERVES = ("als", "mm", "admm")
    _REPLAYABLE = False  # its penalties are numbers on the host, which change from sweep to sweep

    def __init__(
        self,
        objective: Objective,
        *,
        variant: Literal["exact", "printed"] = "exact",
        rho: float | None = None,
        tol: float = 1e-4,
        accelerate: bool = True,
    ) -> None:
        super().__init__(objective, tol, accelerate)
        check_choice(variant, "variant", ("exact", "printed"))
        if variant == "printed":
            _admm_printed.check(self._problem)
        rho = check_number(
            {"exact": 1.0, "printed": 100.0}[variant] if rho is None else rho, "rho", positive=True
        )
        self.param_groups[0].update(variant=variant, rho=rho)

    @property
    def residuals(self) -> tuple[float, float]:
        """How far the split variables are apart (primal) and last moved (dual), relative to their size."""
        return self._memory.get("residuals", (math.inf, math.inf))

    def _iterate(self) -> StopReason | None:
        settings, memory = self.param_groups[0], self._memory
        if settings["variant"] == "exact":
            return super()._iterate()
        if not self._undisturbed():
            memory["splits"] = _admm_printed.start(self._problem)
        apart, moved = _admm_printed.iterate(self._problem, memory["splits"], settings["rho"])
        value, *gaps = self._evaluate(*(_relative_gap(pairs, apart[0][0]) for pairs in (apart, moved)))
        memory.update(value=value, after=[p.detach().clone() for p in settings["params"]])
        return self._judge(gaps) if math.isfinite(memory["value"]) else StopReason.NOT_FINITE

    def _measures(self, start: list[Tensor]) -> list[Tensor]:
        factors = self._problem.model.factors
        apart = [(factors[mode], twin) for mode, twin in self._memory["twins"].items()]
        moved = list(zip(self._variables(), start))
        moved = [*moved[: len(factors)], *moved[len(moved) - len(apart) :]]
        return [_relative_gap(pairs, factors[0]) for pairs in (apart, moved)]

    def _converged(self, relative_gain: float, measures: list[float]) -> StopReason | None:
        memory = self._memory
        memory["rho"] = max(memory["rho"] * 0.8, memory["safe_rho"])
        memory["safe_rho"] = max(memory["safe_rho"] * 0.98, _LEAST_RHO)
        reason = self._judge(measures)
        # Components that only a graph uses can drift for ever along a valley that is all but level.
        level = relative_gain <= self.param_groups[0]["tol"] ** 2 * 10
        return reason or (StopReason.FUNCTION_TOLERANCE if level else None)

    def _judge(self, residuals: list[float]) -> StopReason | None:
        self._memory["residuals"] = tuple(residuals)
        return StopReason.RESIDUAL_TOLERANCE if max(residuals) <= self.param_groups[0]["tol"] else None

    def _variables(self) -> list[Tensor]:
        return [*super()._variables(), *self._memory["duals"].values(), *self._memory["twins"].values()]

    def _restart(self) -> None:
        """Close the splits, with the duals that make the next update of A a descent step."""
        problem, memory = self._problem, self._memory
        memory.setdefault("rho", self.param_groups[0]["rho"])
        memory.setdefault("safe_rho", _LEAST_RHO)
        memory.update(twins={}, duals={})
        for mode, strength in problem.graph_strengths.items():
            memory["twins"][mode] = problem.model.factors[mode].detach().clone()
            factor, twin, weights = self._graph_factors(mode)
            memory["duals"][mode] = strength * problem.graph_squares(mode).row_gradients(
                [factor * weights, twin], 1
            )

    def _retreat(self) -> bool:
        memory = self._memory
        if not memory["twins"] or memory["rho"] >= _MOST_RHO:
            return False
        memory.update(safe_rho=min(1.5 * memory["rho"], 2.0), rho=3 * memory["rho"])
        return True

    def _balance(self) -> None:
        factors, memory = self._problem.model.factors, self._memory
        before = {mode: factors[mode].sum(0) for mode in memory["twins"]}
        super()._balance()
        for mode, sums in before.items():
            scales = (factors[mode].sum(0) / sums).nan_to_num_(1, 1, 1)
            memory["twins"][mode] *= scales
            memory["duals"][mode] /= scales

    def _sweep(self) -> None:
        super()._sweep()
        for mode, twin in self._memory["twins"].items():
            fit_graph_weights(self._problem, mode, twin)

    def _update(self, systems: RowSystems) -> None:
        mode, memory = systems.block.mode, self._memory
        if mode not in memory["twins"] or not systems.block.factor.requires_grad:
            return super()._update(systems)
        (factor, twin, weights), dual = self._graph_factors(mode), memory["duals"][mode]
        squares, strength = self._problem.graph_squares(mode), self._problem.graph_strengths[mode]
        # The penalty for each column is about the graph's curvature there, whatever the scales.
        eigenvalue = (weights * factor.square().sum(0)).square().mean().sqrt()
        rho, width = memory["rho"] * eigenvalue * weights, systems.block.columns[0].shape[1]
        kind = SharedSplit if squares.is_nearly_whole else Split
        split = kind(squares, strength, factor, twin, weights, dual, rho, width)
        systems.solve(split.added_to)
        split.follow()

    def _graph_factors(self, mode: int) -> tuple[Tensor, Tensor, Tensor]:
        factor, weights = self._problem.model.factors[mode], self._problem.graph_weights(mode)
        return factor.detach(), self._memory["twins"][mode], weights.detach()


def fit_graph_weights(problem: Problem, mode: int, twin: Tensor) -> None:
    """Set d >= 0 so that A diag(d) twin' is nearest to the mode's graph."""
    if (weights := problem.graph_weights(mode)).requires_grad:
        factor, current = problem.model.factors[mode].detach(), weights.detach()
        gram, gradient = problem.graph_squares(mode).weight_system(factor, twin.detach(), current)
        kernels = problem.graph_squares(mode).kernels
        weights.add_(kernels.solve_rows(gram[None], gradient[None], -current[None])[0]).clamp_(min=0)


def _relative_gap(pairs: list[tuple[Tensor, Tensor]], like: Tensor) -> Tensor:
    norms = [each.norm() for a, b in pairs for each in (a - b, a)]
    gaps, sizes = torch.stack(norms or [like.new_zeros(())] * 2).view(-1, 2).T
    return (gaps / sizes.where(sizes > 0, 1)).max()
