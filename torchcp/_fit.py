"""`fit`: train a model in place."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn

from ._base.arguments import check_count, check_number
from ._base.modules import first_parameter
from ._base.records import Record
from ._tasks import task_for
from ._training.context import solver_context
from ._training.feed import Feed
from ._training.memory import advice_on_memory, kept_if_out_of_memory
from ._training.options import (
    Effort,
    Features,
    FitOptions,
    Init,
    OptimizerChoice,
    Ridge,
    Smooth,
    SolverChoice,
)
from ._training.progress import progress_bar
from ._training.result import FitResult
from ._training.task import Task
from .data._graph import Graph
from .data._observations import Observations
from .models._parts import model_copy
from .models._plain import domain
from .models._record import record_of, restore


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
    times: object = None,
    effort: Effort = "normal",
    features: Features = None,
    smooth: Smooth = None,
    l1: Smooth = None,
    optimizer: OptimizerChoice | None = None,
    distributed: bool = False,
) -> FitResult:
    """Fit the model to the known entries, in place.

    The fit minimises an `Objective`. A model with biases on data like ratings is by default sampled instead,
    and gets the mean of its posterior distribution, which predicts better.

    Any other module is trained through its own `forward`, with all of its parameters and the loss's. So is a
    `CP` with a hook, tied factors or further parameters. A `CompletionLayer` is fitted to samples with gaps,
    as a tensor, an array or a DataLoader, and takes only `validation`, `max_iter`, `seed` and `progress`.
    A `Ranker` is fitted to clicks, and also takes `times`, `effort`, `features` and `graphs`.

    Args:
        model: A `CP`, `CPAL1`, `CGTF` or `CoupledCP`, or any module that maps (B, N) indices to (B,) values.
            Parameters with `requires_grad=False` stay as they are.
        data: The known entries, or an array, a tensor or a DataArray with NaN in its gaps. They are cast to
            the model's dtype and device. For a `CoupledCP` they come by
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
        times: For a `Ranker`, a number or a date for each entry, so that the order of clicks, the gaps
            between them and the trends of items count. By default those that a split has left in `data`.
        effort: For a `Ranker`, "quick", "normal" or "thorough".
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
    options = FitOptions(
        loss=loss,
        solver=solver,
        optimizer=optimizer,
        init=init,
        ridge=ridge,
        smooth=smooth,
        l1=l1,
        effort=effort,
        starts=check_count(starts, "starts"),
        max_iter=None if max_iter is None else check_count(max_iter, "max_iter", 0),
        tol=None if tol is None else check_number(tol, "tol"),
        seed=check_count(seed, "seed", 0),
    )
    sides: Record = {"validation": validation, "graphs": graphs, "features": features, "times": times}
    task = task_for(model, options)
    task.refuse(*options.given(), *(name for name, side in sides.items() if side is not None))
    if distributed:
        task.refuse("distributed")
    sides["validation"] = task.accepted(validation)
    feed = Feed(train=task.accepted(data), distributed=distributed, **sides)
    if first_parameter(model).is_cpu or not task.suits_the_host(feed):
        with advice_on_memory(task.smaller), kept_if_out_of_memory(model):
            return _run(task, feed, progress)
    twin = model_copy(model).cpu()
    on_host: Record = {
        name: each.to("cpu") for name, each in vars(feed).items() if isinstance(each, Observations)
    }
    result = _run(task_for(twin, options), dataclasses.replace(feed, **on_host), progress)
    model.load_state_dict(twin.state_dict())
    restore(model, record_of(twin), domain(twin)[1])
    task.declare(None, ())
    return result


def _run(task: Task, feed: Feed, progress: bool | None) -> FitResult:
    with solver_context(first_parameter(task.model).device), progress_bar(progress, "starting") as bar:
        task.start(feed)
        bar.set_description("fitting")
        with task.running():
            run = task.train(bar)
            task.finish(task.model, run.optimizer)
            result = task.result(run)
            reason = task.review(result.reason, result.history)
    return dataclasses.replace(result, reason=reason or result.reason)
