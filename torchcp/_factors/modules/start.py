"""The start of a model or a loss that only autograd can train."""

import contextlib
import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..._base.arguments import check_choice
from ..._base.modules import first_parameter, seeded, snapshot, switched, uncompiled
from ..._base.warnings import FitWarning, warn
from ..._problem.checks import refuse_without_factors
from ..._problem.problem import Problem
from ..._problem.terms import weight_matrices
from ..._training.context import generator, solver_context
from ..._training.options import SolverChoice
from ...data._observations import Observations
from ...models._plain import is_stored, note_data, predicted
from .. import advice
from ..options import Choices
from ..prepare import STARTS
from ..probe import Probe
from ..solvers import is_stepwise, make_solver
from .decay import train_briefly, with_decay
from .rescale import fit_loss, rescale_output
from .rivals import started_again
from .softmax import settled_for_softmax
from .twin import Twin


@contextlib.contextmanager
def running(problem: Problem, solver: SolverChoice | None, seed: int) -> Iterator[None]:
    """For training by autograd: seeded, and in training mode unless a line search was asked for by name."""
    with contextlib.ExitStack() as stack:
        if problem.autograd_reason:
            stack.enter_context(seeded(seed, first_parameter(problem.model).device))
            for module in problem.modules.children() if solver not in ("lbfgs", "ncg") else ():
                stack.enter_context(switched(module, training=True))
        yield


def prepare_module(model: nn.Module, data: Observations, choices: Choices) -> Problem:
    """Without a solver the caller trains by steps of its own, and no decay is sought."""
    features = choices.features
    solver = choices.solver
    ridge = choices.ridge or 0.0
    refuse_without_factors(model, choices.loss, features=features, smooth=choices.smooth, l1=choices.l1)
    device = first_parameter(model).device
    with solver_context(device):
        problem = Problem(model, data, choices.loss, ridge, choices.graphs, distributed=choices.distributed)
        problem.draws.seed = choices.seed
        if features or choices.l1:
            raise ValueError(
                f"features and l1 need a plain model, and not {problem.autograd_reason}; leave them out"
            )
        if choices.init != "auto" and (problem.core is None or not is_stored(problem.core)):
            check_choice(choices.init, f"for {problem.autograd_reason}, init", ("auto", "keep"))
        advice.check_trainable(problem)
        if any(map(nn.parameter.is_lazy, model.parameters())):
            with seeded(choices.seed, device):
                predicted(model, data.indices[:1])
        before = snapshot(problem.modules)
        try:
            with running(problem, solver, choices.seed):
                problem.entries.shards.agree_([*problem.modules.parameters(), *problem.modules.buffers()])
                if solver is not None:
                    make_solver(solver, problem)
                    _check_gradients(problem)
                problem = _settled(problem, choices)
        except BaseException:
            problem.modules.load_state_dict(before)
            raise
    note_data(model, data)
    return problem


def _settled(problem: Problem, choices: Choices) -> Problem:
    """The problem with a started model and with its penalties."""
    if problem.traits.competing:
        return settled_for_softmax(problem, choices)
    solver, trainer = choices.solver, None if choices.solver is None else "lbfgs"
    if solver is not None and (is_stepwise(solver, problem) or is_stepwise("auto", problem)):
        trainer = "adam"
    twin = Twin.of(problem)
    if twin is not None and (plain := _started_as_plain(problem, twin, choices, trainer)):
        return _with_open_decay(plain, choices, trainer)
    problem = _started(problem, choices)
    if choices.init != "auto" or trainer is None:
        return _with_open_decay(problem, choices, trainer)
    start = snapshot(problem.modules)
    if twin is not None:
        _try_the_plain_start(problem, twin, choices, trainer)
    settled = _with_open_decay(problem, choices, trainer)
    retraced = choices.ridge is not None and choices.solver in ("auto", "lbfgs")  # the rivals' own method
    if not is_stepwise("auto", problem) and started_again(settled, start, choices.seed, retraced=retraced):
        return _with_open_decay(problem, choices, trainer)  # the first was chosen in the poor minimum
    return settled


def _started_as_plain(problem: Problem, twin: Twin, choices: Choices, trainer: str | None) -> Problem | None:
    """A `CP` that acts as a plain one gets that one's start and penalties. None for any other."""
    auto = choices.init == "auto"
    # Further parameters may leave the output alone only at first, as an added constant of zero does.
    if not ((twin.is_whole or not auto or trainer is None) and twin.is_alike()):
        return None
    before = snapshot(problem.modules)
    if auto:
        fit_loss(Probe(problem))
    plain = twin.start(choices)
    if twin.is_alike():
        return plain.variant(problem.model)
    problem.modules.load_state_dict(before)  # a forward that clips, say, differs only at the data's scale
    return None


def _started(problem: Problem, choices: Choices) -> Problem:
    """Start the model in place, from its own weights unless a start is named."""
    problem = _with_given_smoothness(problem, choices)
    if choices.init in STARTS:
        STARTS[choices.init](problem.variant(problem.core), generator(choices.seed))
    if choices.init == "auto":
        rescale_output(Probe(problem))
        fit_loss(Probe(problem))
    return problem


def _try_the_plain_start(problem: Problem, twin: Twin, choices: Choices, trainer: str) -> None:
    """It often finds the factors although the model is not plain. The better of the two starts stays."""
    start = snapshot(problem.modules)
    own, weights = train_briefly(problem, trainer, choices.seed), snapshot(problem.modules)
    problem.modules.load_state_dict(start)
    twin.start(dataclasses.replace(choices, ridge=None, validation=None, advise=False))
    if not train_briefly(problem, trainer, choices.seed) < own:
        problem.modules.load_state_dict(weights)


def _with_open_decay(problem: Problem, choices: Choices, trainer: str | None) -> Problem:
    matrices = weight_matrices(problem.model)
    if problem.ridge:  # given, or chosen for the factors
        matrices = {name: matrix for name, matrix in matrices.items() if matrix not in set(_factors(problem))}
    if choices.ridge is not None or trainer is None or not matrices:
        return problem
    start = snapshot(problem.modules)
    problem = with_decay(problem, matrices, choices.validation, trainer, choices.seed)
    if choices.init != "auto":  # the training has only served to choose the decay
        problem.modules.load_state_dict(start)
    return problem


def _factors(problem: Problem) -> list[Tensor]:
    return [] if problem.core is None else list(problem.core.factors)


def _with_given_smoothness(problem: Problem, choices: Choices) -> Problem:
    smooth = {mode: strength for mode, strength in choices.smooth.items() if strength is not None}
    if choices.smooth and (smooth != choices.smooth or not choices.ridge):
        raise ValueError(
            f"smooth cannot be chosen for {problem.autograd_reason}; "
            "give numbers, as in smooth={2: 10}, ridge=0.1"
        )
    return problem.penalised(smooth=smooth)


def _check_gradients(problem: Problem) -> None:
    probe = Probe(problem)
    gradients = probe.gradients(torch.ones_like(probe.values))
    unused = {parameter for parameter, each in zip(problem.trainable(), gradients) if each is None}
    unused -= {*problem.loss_parameters(), *(problem.graph_weights(mode) for mode in problem.graphs)}
    if len(unused) == len(gradients):
        raise ValueError("the model's output has no gradient in its parameters; do not detach it in forward")
    if names := [name for name, each in uncompiled(problem.model).named_parameters() if each in unused]:
        warn(f"forward does not use {', '.join(names)}, which the fit therefore cannot train", FitWarning)
