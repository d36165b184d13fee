"""Gibbs sampling."""

import math

from .._base.arguments import check_count
from .._base.records import Record
from .._problem.problem import Problem
from ..losses._squared import WeightedLSLoss
from ..models._parts import model_copy
from ..objective import Objective
from ._base import StopReason
from ._blocks import SweepSolver, serving_solver
from ._sampling.chain import Chain
from ._sampling.ratings import RatingChain

_BURN_IN = 60


class Gibbs(SweepSolver):
    """Samples the posterior of a CP model, and leaves its mean in the model. Nothing has to be tuned.

    A step is a sweep of `ALS` with noise added to every row. It also draws the noise's variance, and a noise
    level for each slice where slices differ. Under a robust loss the noise has Student's t distribution with
    3 degrees of freedom.

    If the objective has no ridge, each mode's rows have a normal prior whose mean and covariance, and the
    correlation of neighbouring rows, are sampled too. Components that are not needed then shrink away.
    If it has one, the prior is its penalty over the noise's variance, whose mode `ALS` finds.

    Args:
        objective: One with a least-squares or robust loss, and no graphs.
        sweeps: Set `reason` after this many steps.
        burn_in: The first steps, which do not count towards the mean; by default 60, but at most half.
        seed: The seed of every draw. It must be the same on all ranks.

    Examples:
        >>> from torchcp import CP, synthetic
        >>> from torchcp.metrics import tensor_completion_score
        >>> train, test = synthetic.random_problem((20, 20, 20), 2, missing=0.5).data.split(0.2)
        >>> solver = Gibbs(Objective(model := CP(train.shape, 6), train), sweeps=120)
        >>> while solver.reason is None:
        ...     _ = solver.step()
        >>> tensor_completion_score(test.values, model.predict(test.indices)) < 0.12
        True
    """

    def __init__(
        self, objective: Objective, *, sweeps: int = 200, burn_in: int | None = None, seed: int = 0
    ) -> None:
        sweeps = check_count(sweeps, "sweeps")
        burn_in = min(_BURN_IN, sweeps // 2) if burn_in is None else check_count(burn_in, "burn_in", 0)
        if burn_in >= sweeps:
            raise ValueError(
                f"burn_in must be below sweeps, or nothing is averaged; got {burn_in} and {sweeps}"
            )
        super().__init__(
            objective, {"sweeps": sweeps, "burn_in": burn_in, "seed": check_count(seed, "seed", 0)}
        )
        self._chain: Chain | None = None
        self._chain_state: object = None

    def _obstacle(self, problem: Problem) -> str | None:
        if problem.coupled:
            return "coupled tables"
        if problem.graphs or problem.penalty.l1:
            return "graphs" if problem.graphs else "l1"
        noise_model = type(problem.loss) is WeightedLSLoss or problem.traits.robust
        if not noise_model or serving_solver(problem) == "lbfgs":
            return f"{type(problem.loss).__name__} on this model"
        return None

    def _iterate(self) -> StopReason | None:
        memory, settings, problem = self._memory, self.param_groups[0], self._problem
        if self._chain is None or memory.get("chain") is not self._chain_state:  # new, loaded or moved
            draw = model_copy(problem.model).project_()
            kind = RatingChain if problem.regressed else Chain
            self._chain = kind(problem.variant(draw), settings["seed"], settings["burn_in"], problem.model)
            if "chain" in memory:
                self._chain.restore(memory["chain"])
        self._chain.advance()
        memory["chain"] = self._chain_state = self._chain.state()
        if self._chain.mean_moved:
            memory["value"] = self._evaluate()[0]
        if not math.isfinite(memory["value"]):
            return StopReason.NOT_FINITE
        return StopReason.SAMPLED if self._chain.sweeps >= settings["sweeps"] else None


def last_draw(solver: object) -> Record | None:
    """The state of a sampler's chain, which is empty before its first step; None for any other solver."""
    return solver.state["memory"].get("chain", {}) if isinstance(solver, Gibbs) else None
