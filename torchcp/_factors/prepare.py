"""From the user's choices to a problem whose plain model is ready for a solver."""

import copy
import dataclasses

import torch

from .._problem.penalty import Penalty
from .._problem.problem import Problem
from .._training.context import generator, solver_context
from .._training.holdout import LEAST_ENTRIES, validation_split
from ..data._observations import Observations
from ..losses._base import traits_of
from ..models._cp import CP
from ..models._plain import note_data
from ..optim._gibbs import Gibbs
from . import advice
from .auto import adopt, auto_start, rival_sweeps
from .implicit import ranked_start, suited_implicit_loss, suits_ranking
from .minimisation import polish
from .options import Choices
from .scales import is_thin
from .search import is_costly
from .side.given import given_side
from .side.pilot import sampled_start, suits_sampling
from .solvers import make_solver
from .sparsity import with_sparsity
from .starts import random_start, singular_vector_start, snmf_start
from .tuning import Hyperparameters, first_smoothness, predictable, tune

STARTS = {"nvecs": singular_vector_start, "random": random_start, "snmf": snmf_start}


def prepare_plain(model: CP, data: Observations, choices: Choices) -> Problem:
    """Start a plain model. A sampler learns its priors in place of an open ridge."""
    random, init = generator(choices.seed), choices.init
    with solver_context(next(model.parameters()).device):
        open_weight = traits_of(choices.loss).has_open_weights
        problem, choices = _checked_problem(model, data, choices)
        gibbs = _is_sampler(problem, choices)
        if choices.advise:
            advice.before_fit(problem)

        trial = problem.variant(copy.deepcopy(model))
        all_open = init == "auto" and choices.ridge is None and not (choices.smooth or choices.l1 or gibbs)
        if all_open and suits_ranking(trial):
            trial = ranked_start(trial, choices.validation, choices.seed, random, open_weight=open_weight)
        else:
            trial = _started(trial, choices, random, gibbs=gibbs)
        trial = with_sparsity(trial, choices.l1)
        if init in STARTS:  # the automatic start has only served to choose the penalties
            STARTS[init](trial, random)

        if init != "keep":
            adopt(model, trial.model)
        note_data(model, data)
        return trial.variant(model, data=None if trial.data is data else data)


def _checked_problem(model: CP, data: Observations, choices: Choices) -> tuple[Problem, Choices]:
    """The problem with stand-ins for open penalties; and the choices, with a loss that suits the weights."""
    side, graphs = given_side(model, data, choices.features, choices.graphs)
    ridge = 1.0 if choices.ridge is None else choices.ridge
    loss, smooth = choices.loss, first_smoothness(choices.smooth)
    problem = Problem(model, data, loss, ridge, graphs, smooth=smooth, distributed=choices.distributed)
    adaptable = choices.ridge is None and data.weights is not None
    if traits_of(loss).has_open_weights and adaptable:
        choices = dataclasses.replace(choices, loss=suited_implicit_loss(problem.traits, problem.entries))
        problem = problem.variant(loss=choices.loss)
    problem.side = side
    advice.check_trainable(problem)
    return problem, choices


def _is_sampler(problem: Problem, choices: Choices) -> bool:
    """Whether the solver samples. One that cannot serve the problem raises here, before any time is spent."""
    l1 = {mode: 1.0 if strength is None else strength for mode, strength in choices.l1.items()}
    solver = choices.solver
    return solver is not None and isinstance(make_solver(solver, with_sparsity(problem, l1)), Gibbs)


def _started(problem: Problem, choices: Choices, random: torch.Generator, *, gibbs: bool) -> Problem:
    """The problem with a started model and with its penalties, for a sampler or for a minimiser."""
    open_ridge, searches = choices.ridge is None, choices.init == "auto"
    if problem.traits.absent_counts:
        return _counted(problem, choices, random)
    open_priors = open_ridge and not (choices.smooth or choices.l1) and choices.init in ("auto", "keep")
    may_sample = gibbs or (choices.solver == "auto" and not choices.minimise)
    regressible = open_priors and may_sample and suits_sampling(problem, asked=gibbs)
    if regressible and (ratings := sampled_start(problem, choices.seed)):
        return ratings
    if gibbs and open_ridge:  # without a penalty, the sampler learns its priors
        problem = auto_start(problem, choices.loss, random, validate=True).problem if searches else problem
        return problem.variant(penalty=Penalty())
    open_strengths = None in (*choices.smooth.values(), *choices.l1.values())
    if not (searches or open_ridge or open_strengths or traits_of(choices.loss).has_open_width):
        return problem
    return _searched(problem, choices, random)


def _counted(problem: Problem, choices: Choices, random: torch.Generator) -> Problem:
    """Counts whose zeros are not listed are fitted by maximum likelihood, unless penalties are given."""
    if None in (*choices.smooth.values(), *choices.l1.values()) or (choices.smooth and choices.ridge is None):
        raise ValueError(
            'with absent="zero" no penalty is chosen for you; give smooth and l1 as {mode: strength}, '
            "and with smooth a ridge"
        )
    if choices.init in ("nvecs", "snmf"):
        raise ValueError(f'init="{choices.init}" may leave rates of zero; with absent="zero" use init="auto"')
    if choices.init == "auto":
        auto_start(problem, choices.loss, random)
    return problem.penalised(ridge=choices.ridge or 0.0)


def _searched(problem: Problem, choices: Choices, random: torch.Generator) -> Problem:
    """Search on all entries; where that leaves the penalties in doubt, validate them."""
    open_, given = Hyperparameters.of(choices.ridge, choices.smooth), choices.validation is not None
    insisted, thin = given or bool(open_.smooth or problem.entries.squares.background), is_thin(problem)
    possible = any(open_) and (given or problem.entries.count >= LEAST_ENTRIES)
    validate = possible and (insisted or thin)
    # Validation needs a search without the held-out entries. Where searches are costly, that one must do.
    once = validate and is_costly(problem)
    if once and (tuned := _validated(problem, choices, random, unless_clear=not insisted)):
        return tuned
    start = auto_start(problem, choices.loss, random, validate=validate)
    started = start.problem if open_.ridge else start.problem.variant(penalty=problem.penalty)
    in_doubt = insisted or start.graphs_disagree or (thin and not start.found.clear)
    if not (possible and in_doubt) or (tuned := _validated(problem, choices, random)) is None:
        return started
    if tuned.penalty.context or tuned.penalty.coupling != 1:  # the first start does not have this form
        return tuned
    return min([tuned, tuned.variant(started.model)], key=lambda rival: polish(rival, rival_sweeps(rival)))


def _validated(
    problem: Problem, choices: Choices, random: torch.Generator, *, unless_clear: bool = False
) -> Problem | None:
    """The problem with the model and the penalties that predict held-out entries best; None without any.

    With `unless_clear`, a start whose components stand far above the rest keeps its own penalties.
    """
    problem.entries.squares.release()
    train, held = validation_split(problem, choices.validation, choices.seed)
    if held is None or not problem.entries.shards.total(len(held := predictable(train, held))):
        return None
    first = auto_start(train.variant(copy.deepcopy(train.model)), choices.loss, random, validate=True)
    best, open_ = first.problem, Hyperparameters.of(choices.ridge, choices.smooth)
    if not (unless_clear and first.found.clear) or first.graphs_disagree:
        best = tune(train, first, held, choices.loss, open_, random)
    train.entries.squares.release()
    return problem.variant(best.model, loss=best.loss, penalty=best.penalty)
