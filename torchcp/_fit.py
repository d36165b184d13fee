"""`fit`: train a model in place."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ._base.arguments import check_count, check_number
from ._base.modules import snapshot, uncompiled
from ._factors.coupled.prepare import held_by_table
from ._factors.device import where_fastest
from ._factors.epochs import Epochs
from ._factors.modules.start import running
from ._factors.options import Features, FitOptions, Init, Ridge, Smooth, refuse_for
from ._factors.prepare import generator, solver_context
from ._factors.relabel import coded_as, in_the_models_indices
from ._factors.scales import component_sizes
from ._factors.solvers import SolverChoice, check_optimizer, iterate, make_solver, value_of
from ._factors.steps import after_fit, finish, found_nothing, prepare, restart
from ._layer.layer import CompletionLayer
from ._layer.train import fit_layer
from ._problem.coupled import CoupledProblem
from ._problem.problem import Problem
from ._ranker.ranker import Ranker
from ._ranker.train import fit_ranker
from ._training.holdout import mean_loss
from ._training.progress import Bar, progress_bar
from ._training.result import FitResult
from .data._graph import Graph
from .data._observations import Observations
from .metrics import factor_match_score
from .models._plain import core_of, is_stored
from .optim._base import Solver, StopReason
from .optim._blocks import SweepSolver
from .optim._gibbs import Gibbs, last_draw

_PAPER_ITERATIONS, _SWEEPS = 500, 1000


def fit(
    model: nn.Module,
    data: Observations | Mapping[str, Observations] | Any,
    graphs: Mapping[Any, Graph] | None = None,
    loss: nn.Module | Mapping[str, nn.Module] | None = None,
    solver: SolverChoice = "auto",
    init: Init = "auto",
    ridge: Ridge | Mapping[str, Ridge] = "auto",
    validation: Observations | Mapping[str, Observations] | Any = None,
    starts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    *,
    times: Any = None,
    features: Features = None,
    smooth: Smooth = None,
    l1: Smooth = None,
    optimizer: Callable[[Iterable[Tensor]], Optimizer] | None = None,
    distributed: bool = False,
) -> FitResult:
    """Fit the model to the known entries, in place.

    The fit minimises an `Objective`. A model with biases on data like ratings is by default sampled instead,
    and gets the mean of its posterior distribution, which predicts better.

    Any other module is trained through its own `forward`, with all of its parameters and the loss's. So is a
    `CP` with a hook, tied factors or further parameters. A `CompletionLayer` is fitted to samples with gaps,
    as a tensor, an array or a DataLoader, and takes only `validation`, `max_iter`, `seed` and `progress`.
    A `Ranker` is fitted to clicks, and also takes `times`, the items' `features`, and `graphs`.

    Args:
        model: A `CP`, `CPAL1`, `CGTF` or `CoupledCP`, or any module that maps (B, N) indices to (B,) values.
            Parameters with `requires_grad=False` stay as they are.
        data: The known entries; they are cast to the model's dtype and device. For a `CoupledCP` they come by
            table, and so may `loss`, `ridge` and `validation`, which is otherwise of the first table.
        graphs: For a `CGTF`, a `Graph` for each of its graph modes. For another model with biases, graphs
            over any modes, by number or name, which tell what to expect of a slice from its neighbours.
        loss: By default the model's own, or with `init="keep"` that of its last fit. Any module
            `loss(prediction, target[, weight])` will do.
        solver: "als", "mm", "admm", "lbfgs" or "ncg"; "auto" takes the first of these that serves the
            problem, unless it samples ratings. "gibbs" samples, learns its own priors unless `ridge` is a
            number, and leaves the posterior mean in the model. "adam" takes mini-batches, and is "auto"
            for `SoftmaxLoss` and for a network with dropout or batch statistics. A function from the
            objective to a solver sets further options.
        init: "auto" searches among spare components; "nvecs" takes the n-mode singular vectors, "snmf"
            factorises the graphs, "random" draws factors, and "keep" goes on from the model as it is.
            Rows that are kept or frozen follow their labels.
            Another module starts from its own weights, whose last layer "auto" scales to the data.
        ridge: The penalty on the factors, or on another module's weight matrices.
            "auto" chooses it from `data`, or by `validation` if given.
        validation: Entries that are not fitted, by which "auto" penalties are chosen.
        starts: How many starts to make; the lowest objective wins. After the first they are random,
            or further searches for `init="auto"`.
        max_iter: The most iterations of the solver in each start: 500 for "ncg" and "lbfgs" on a plain model,
            else 1000. For "gibbs" it counts sweeps, 200 by default, and for a PyTorch optimizer epochs.
        tol: The solver's tolerance, in place of its default.
        seed: The seed of every random draw.
        progress: Whether to show a bar; by default on a terminal or in a notebook.
        times: For a `Ranker`, a number or a date for each entry, so that the order of clicks counts.
        features: For modes by number or name, the attributes of their slices: a dense or sparse matrix with
            a row for each, or a DataFrame whose index or mode's column holds their labels. NaN is a gap.
            They predict the slices without entries, and inform all others where ratings are sampled.
        smooth: Ordered modes, by number or name, along which the factors should be smooth. A mapping
            also gives their strengths, as multiples of the ridge.
        l1: Modes, by number or name, whose factors should have exact zeros. A mapping also gives the
            strengths of `Objective`; by default an element is zero unless it stands out from the noise.
        optimizer: A function from the parameters to any PyTorch optimizer, in place of `solver`.
        distributed: `data` is this rank's shard, and all ranks of the default process group fit together.

    Examples:
        >>> from torchcp import CP, synthetic
        >>> from torchcp.metrics import factor_match_score
        >>> problem = synthetic.random_problem((50, 40, 30), rank=5, missing=0.95)
        >>> model = CP((50, 40, 30), rank=5)
        >>> fit(model, problem.data).converged, factor_match_score(problem.factors, model.factors) > 0.98
        (True, True)
    """
    if isinstance(own := uncompiled(model), CompletionLayer | Ranker):
        unusual = {"loss": loss, "optimizer": optimizer, "tol": tol, "smooth": smooth, "l1": l1}
        unusual |= {"starts": None if starts == 1 else starts, "distributed": distributed or None}
        refuse_for(own, solver=solver, init=init, ridge=ridge, **unusual)
        usual: dict[str, Any] = {
            "validation": validation,
            "max_iter": max_iter,
            "seed": seed,
            "progress": progress,
        }
        if isinstance(own, Ranker):
            return fit_ranker(own, data, times=times, graphs=graphs, features=features, **usual)
        refuse_for(own, times=times, graphs=graphs, features=features)
        return fit_layer(own, data, **usual)
    if times is not None:
        raise ValueError("times are for a Ranker; for another model, make the time a mode of the data")
    starts = check_count(starts, "starts")
    max_iter = None if max_iter is None else check_count(max_iter, "max_iter", 0)
    tol = None if tol is None else check_number(tol, "tol")
    solver = _chosen_solver(solver, optimizer)
    if optimizer is not None and init == "auto" and isinstance(model, nn.Module) and core_of(model) is None:
        init = "keep"  # the user's learning rate is meant for the weights as they are
    if starts > 1 and isinstance(model, nn.Module) and not (core_of(model) and is_stored(core_of(model))):
        raise ValueError(
            "starts draws the factors anew, which this model does not store; fit several copies of it instead"
        )
    if isinstance(model, nn.Module) and isinstance(data, Observations):
        if not (graphs or smooth is not None):  # these go by the data's indices, and `prepare` then refuses
            data = in_the_models_indices(model, data, init)
        validation = coded_as(validation, data.shape, data.labels, "validation", "Leave those entries out")
    with progress_bar(progress, "starting") as bar:
        options = FitOptions(
            graphs=graphs,
            loss=loss,
            features=features,
            solver=solver,
            minimise=tol is not None or max_iter == 0,
            init=init,
            ridge=ridge,
            smooth=smooth,
            l1=l1,
            validation=validation,
            seed=seed,
            distributed=distributed,
        )
        problem = prepare(model, data, options)
        with solver_context(problem.entries.squares.values.device), running(problem, solver, seed):
            solved = problem if callable(solver) else where_fastest(problem)
            held = None if validation is None else _held(solved, validation)
            runs, random = [], generator(seed + 1)
            for start in range(starts):
                bar.set_description("fitting" if starts == 1 else f"start {start + 1} of {starts}")
                if start:
                    restart(solved, init, random)
                stepper = make_solver(solver, solved, tol, seed=seed + start, sweeps=max_iter)
                runs.append(_run(solved, held, stepper, max_iter, bar))

            best, agreement = _keep_best(problem, runs)
            finish(problem, canonical=init != "keep", draw=best.draw)
            if problem.regressed:  # unlike a minimum, a mean is not yet in the form with the lowest penalty
                best.value = best.history[-1] = value_of(problem)
            after_fit(problem, best.reason, best.history)
            if best.reason.converged and found_nothing(problem, best.reason):
                best.reason = StopReason.NOTHING_FOUND
    return FitResult(
        best.reason,
        best.history,
        best.evaluations,
        best.solver,
        problem.loss,
        problem.settings(),
        best.validation_history,
        [run.value for run in runs],
        agreement,
    )


def _chosen_solver(solver: SolverChoice, optimizer: Any) -> SolverChoice:
    check_optimizer(solver, optimizer)
    if optimizer is None:
        return solver
    return lambda objective: optimizer([p for p in objective.parameters() if p.requires_grad])


@dataclass
class _Run:
    weights: dict[str, Any]
    factors: list[Tensor]
    value: float
    reason: StopReason
    history: list[float]
    validation_history: list[float]
    evaluations: int
    solver: str
    draw: dict[str, Any] | None


def _keep_best(problem: Problem, runs: list[_Run]) -> tuple[_Run, list[float]]:
    """Give the model the parameters of the lowest run. Return that, and how well the others agree with it."""
    best, model = min(runs, key=lambda run: run.value), problem.core
    problem.modules.load_state_dict(best.weights)
    if best.value == math.inf:
        raise FloatingPointError(
            "the objective is NaN or infinite; check the loss, the learning rate if there is one, and "
            'the model\'s parameters if init="keep"'
        )
    others = [run.factors for run in runs if run is not best and run.value < math.inf]
    comparable = bool(others and component_sizes(model).any())
    return best, [factor_match_score(model.factors, other) for other in others if comparable]


def _held(problem: Problem, validation: Any) -> Problem:
    """The problem on the validation entries; of coupled tables, on the first that has some."""
    if isinstance(problem, CoupledProblem):
        name, held = next(iter(held_by_table(problem.model, next(iter(problem.tables)), validation).items()))
        loss, distributed = problem.tables[name].loss, problem.entries.shards.active
        return Problem(problem.model[name], held, loss, distributed=distributed)
    return problem.variant(graphs=False).variant(data=validation)


def _run(problem: Problem, held: Problem | None, solver: Solver, max_iter: int | None, bar: Bar) -> _Run:
    history, validation_history = [], []
    if max_iter is None and isinstance(solver, Gibbs):
        max_iter = solver.defaults["sweeps"]
    elif max_iter is None:
        max_iter = (
            _SWEEPS if isinstance(solver, SweepSolver | Epochs) or problem.openness else _PAPER_ITERATIONS
        )
    for value in iterate(solver, problem, max_iter):
        history.append(value)
        if held is not None:
            validation_history.append(mean_loss(held))
        bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
        bar.update()
    value = history[-1] if history else value_of(problem)
    return _Run(
        snapshot(problem.modules),
        [] if problem.core is None else [factor.clone() for factor in problem.core.factors],
        value if math.isfinite(value) else math.inf,
        solver.reason or StopReason.MAX_ITERATIONS,
        history,
        validation_history,
        solver.evaluations,
        type(solver.optimizer if isinstance(solver, Epochs) else solver).__name__.lower(),
        last_draw(solver),
    )
