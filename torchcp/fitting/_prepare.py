"""From the user's choices to an objective whose model is ready for a solver."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from .._base import check_choice, check_count
from .._problem import Penalty, Problem, check_problem
from ..data import Graph, Observations
from ..losses import ImplicitLoss, has_open_weights, has_open_width, is_builtin
from ..models import CP, CPAL1
from ..optim import Gibbs
from . import _advice
from ._auto import adopt, auto_start
from ._holdout import LEAST_ENTRIES, hold_out, missing_pattern
from ._options import Features, Init, Ridge, Smooth, mode_strengths, smoothness
from ._scales import PLENTIFUL, support, sweeps_within
from ._side import draw_start, given_side, regressed, sampled_start, suits_sampling
from ._solvers import SolverChoice, make_solver, polish
from ._sparsity import with_sparsity
from ._starts import random_start, singular_vector_start, snmf_start
from ._tuning import FIRST_SMOOTH, Questions, predictable, tune
from ._weights import suited_implicit_loss

_SMALL = 100_000  # entries, rows and edges
_STARTS = {"nvecs": singular_vector_start, "random": random_start, "snmf": snmf_start}


@contextlib.contextmanager
def training_mode(device: torch.device) -> Iterator[None]:
    """No graph is recorded but by closures, and the caller's autocast does not reach Gram matrices."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(check_count(seed, "seed", 0))


def prepare(
    model: CP,
    data: Observations,
    graphs: Mapping[int, Graph] | None = None,
    loss: nn.Module | None = None,
    *,
    features: Features = None,
    solver: SolverChoice | None = None,
    minimise: bool = False,
    init: Init = "auto",
    ridge: Ridge = "auto",
    smooth: Smooth = None,
    l1: Smooth = None,
    validation: Observations | None = None,
    seed: int = 0,
    distributed: bool = False,
    advise: bool = True,
) -> Problem:
    """Check the problem, settle all that is "auto", and start the model in place.

    `solver` is checked against the problem, and a sampler learns its priors in place of an "auto" ridge.
    The solver "auto" samples where that helps, unless it is told to `minimise`.
    Without `advise` there are no warnings. An error leaves the model as it was.
    """
    check_problem(model, data)
    check_choice(init, "init", ("auto", *_STARTS, "keep"))
    if isinstance(ridge, str):
        check_choice(ridge, "ridge", ("auto",))
        ridge = model.mu if isinstance(model, CPAL1) and model.mu is not None else ridge
    if validation is not None:
        check_problem(model, validation)
    loss, strengths = model.default_loss() if loss is None else loss, smoothness(smooth, data)
    questions = Questions(
        isinstance(ridge, str), [mode for mode, value in strengths.items() if value is None]
    )
    first = {mode: FIRST_SMOOTH if value is None else value for mode, value in strengths.items()}
    sparse = mode_strengths(l1, "l1", data)
    random, (side, graphs) = generator(seed), given_side(model, data, features, graphs)
    with training_mode(next(model.parameters()).device):
        given = 1.0 if isinstance(ridge, str) else ridge
        problem = Problem(model, data, loss, given, graphs, smooth=first, distributed=distributed)
        if (
            isinstance(loss, ImplicitLoss)
            and has_open_weights(loss)
            and questions.ridge
            and data.weights is not None
        ):
            loss = suited_implicit_loss(loss, problem.entries)
            problem = problem.variant(loss=loss, data=data)
        problem.side = side
        _advice.check_trainable(problem)
        asked = with_sparsity(problem, {mode: 1.0 if each is None else each for mode, each in sparse.items()})
        sampled = solver is not None and isinstance(make_solver(solver, asked), Gibbs)
        if not all(isinstance(factor, nn.Parameter) for factor in model.factors):
            # A parametrised factor cannot be written to, so the model's own start has to serve.
            check_choice(init, "with parametrised factors, init", ("auto", "keep"))
            if sparse:
                raise ValueError("l1 cannot set parametrised factors to zero; leave one of the two out")
            return problem.variant(
                penalty=dataclasses.replace(problem.penalty, ridge=0.0 if questions.ridge else given)
            )
        if advise:
            _advice.before_fit(problem)

        scout = problem.variant(copy.deepcopy(model))
        open_width = has_open_width(loss)
        open_priors = questions.ridge and not (strengths or sparse) and init in ("auto", "keep")
        may_sample = open_priors and (sampled or (solver == "auto" and not minimise))
        if may_sample and suits_sampling(scout, asked=sampled) and (started := sampled_start(scout, seed)):
            scout = started
        elif sampled and questions.ridge:
            if init == "auto":
                scout = auto_start(scout, loss, random, validate=True).problem
            scout.penalty = Penalty()
        elif init == "auto" or questions.ridge or questions.smooth or open_width or None in sparse.values():
            if _is_small(scout):
                scout = scout.variant(scout.model.cpu(), data=data.to("cpu"))
                validation = None if validation is None else validation.to("cpu")
            scout = _settle(scout, loss, questions, validation, seed, random)
        scout = with_sparsity(scout, sparse)
        if init in _STARTS:
            _STARTS[init](scout, random)
        if init != "keep":
            adopt(model, scout.model)
        model.labels = model.labels if data.labels is None else data.labels
        return scout.variant(model) if scout.data is data else scout.variant(model, data=data)


def _is_small(problem: Problem) -> bool:
    """Whether a CPU finds the start sooner: its many short steps would each wait for another device."""
    elsewhere = not problem.model.factors[0].is_cpu and not problem.entries.shards.active
    size = (
        problem.entries.count + sum(problem.model.shape) + sum(len(g.edges) for g in problem.graphs.values())
    )
    return elsewhere and size <= _SMALL and is_builtin(problem.loss) and not problem.side


def resume(
    model: CP,
    data: Observations,
    graphs: Mapping[int, Graph] | None,
    loss: nn.Module | None,
    settings: Mapping[str, Any],
    *,
    features: Features,
    pilot_seed: int | None,
    distributed: bool,
) -> Problem:
    """The problem that `prepare` came to, from its loss and settings. A regressed one has a `pilot_seed`."""
    side, graphs = given_side(model, data, features, graphs)
    problem = Problem(model, data, loss, graphs=graphs, distributed=distributed, **settings)
    problem.side = side
    if pilot_seed is not None:
        with training_mode(next(model.parameters()).device):
            problem.side, problem.regressed = regressed(problem, pilot_seed)[0].side, True
    return problem


def restart(problem: Problem, init: Init, random: torch.Generator) -> None:
    """Give the model a further start: another search after "auto", or else a random one as in the papers."""
    if problem.regressed:
        draw_start(problem, int(torch.randint(2**31, (), generator=random, device="cpu")))
    elif init == "auto":
        auto_start(with_sparsity(problem, {}), problem.loss, random, validate=True)
    else:
        random_start(problem, random)


def _settle(
    problem: Problem,
    loss: nn.Module,
    questions: Questions,
    validation: Observations | None,
    seed: int,
    random: torch.Generator,
) -> Problem:
    """Search on all entries; where that leaves the penalties in doubt, validate them."""
    asked = bool(questions.ridge or questions.smooth)
    insisted = validation is not None or bool(questions.smooth) or bool(problem.entries.squares.background)
    thin = support(problem) < PLENTIFUL
    possible = asked and (validation is not None or problem.entries.count >= LEAST_ENTRIES)
    start = auto_start(problem, loss, random, validate=possible and (insisted or thin))
    started = start.problem if questions.ridge else start.problem.variant(penalty=problem.penalty)
    if not possible or not (insisted or start.graphs_disagree or (thin and not start.found.clear)):
        return started

    train, held = problem, validation
    if held is None:
        problem.entries.squares.release()
        fibers = missing_pattern(problem.data, problem.entries.shards).main
        part, held = hold_out(problem, None if problem.entries.squares.background else fibers, seed)
        if not problem.entries.shards.total(len(part)):
            return started
        train = problem.variant(data=part)
    held = predictable(train, held)
    if not problem.entries.shards.total(len(held)):
        return started
    best = tune(train, held, loss, questions, random).best
    if validation is None:
        train.entries.squares.release()
    tuned = problem.variant(best.model, loss=best.loss, penalty=best.penalty)
    if best.penalty.context or best.penalty.coupling != 1:  # the first start does not have this form
        return tuned
    rivals = [tuned, tuned.variant(started.model)]
    sweeps = sweeps_within(problem, problem.model.rank, 4e9, least=3, most=30)
    return min(rivals, key=lambda rival: polish(rival, sweeps))
