"""A model's training, which `fit` and `CompletionModule` drive without knowing the model's class."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer

from .._base.modules import switched
from .._base.records import Record
from ..data._labels import Labels
from ..data._observations import Observations
from ..models._plain import innermost
from ..optim._base import StopReason
from .batches import indices_of
from .feed import Feed
from .loop import Run
from .options import FitOptions
from .progress import Bar
from .result import FitResult
from .steps import Steps


class Score(NamedTuple):
    """What a batch of held-out data shows. A part that does not apply is None.

    Attributes:
        loss, size: The loss summed over so many entries or samples.
        predictions, values: In the data's units.
        relevant: The indices of the entries that lists should find.
    """

    size: int
    loss: Tensor | None = None
    predictions: Tensor | None = None
    values: Tensor | None = None
    relevant: Tensor | None = None


class Task(Steps):
    """The steps of a model, with the start before them and the finish after them.

    A driver calls `start` or `resume`, takes the steps, and calls `finish`. `score` and `predict` need no
    start. A new kind of task must write the abstract methods, and be listed in `torchcp._tasks.TASKS`.

    Attributes:
        takes: The names in `FitOptions` and in `Feed` that a user may set, beside the data and the seed.
        takes_entries: Whether its data are `Observations`.
        smaller: What a user can change so that it needs less memory.
        finishes_apart: Whether `finish` changes the model, so that scores and checkpoints need a copy.
        seen: The training entries that lists leave out, if the task was started and `ranks`.
    """

    takes: ClassVar[frozenset[str]] = frozenset({"validation", "max_iter"})
    takes_entries: ClassVar[bool] = True
    smaller: ClassVar[str] = "lower the model's size, or fit on the CPU"
    finishes_apart = False
    seen: Observations | None = None

    def __init__(self, model: nn.Module, options: FitOptions) -> None:
        self.model = model
        self.options = options

    @classmethod
    def serves(cls, model: nn.Module, options: FitOptions) -> bool:
        """False leaves the model to the task of a class that it extends."""
        return True

    def refuse(self, *given: str) -> None:
        """Raise if any of these was set and has no meaning here."""
        refused = [name for name in given if name not in self.takes and name != "seed"]
        if refused:
            raise ValueError(
                f"{refused[0]} does not apply to a {type(innermost(self.model)).__name__}; leave it out, or "
                "train the model in a loop of your own"
            )

    # The start

    def accepted(self, data: Any) -> Any:
        """The user's training or validation data in the task's own form."""
        return data

    def suits_the_host(self, feed: Feed) -> bool:
        """Whether a CPU would be done before a device had been given its many short steps."""
        return False

    def declare(self, labels: Labels | None, graphs: Collection[int | str]) -> None:
        """Give the model the form that such data asks for, before any weights are loaded into it."""

    @abstractmethod
    def start(self, feed: Feed) -> None:
        """Check the data, settle all that is "auto", and start the model. An error leaves it as it was."""

    def settled(self) -> Record | None:
        """What "auto" has come to, if `resume` needs that: with the described "loss" and the "settings"."""
        return None

    def resume(self, feed: Feed, settled: Record) -> None:
        """As `start`, for a model that goes on from a run which had settled this."""
        self.start(feed)

    # The steps

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Surrounds the steps and the finish in `fit`."""
        with switched(self.model, training=True):
            yield

    def train(self, bar: Bar) -> Run:
        """Take all steps, as `fit` does."""
        run = Run(self, self.optimizer()).train(bar)
        check_finite(run.history[-1] if run.history else 0.0)
        return run

    def steady_loss(self, batch: object) -> Tensor:
        """The loss on data that stays the same, for as long as the driver's `batch` does."""
        return self.loss(self.batch(0) if batch is None else self.given_batch(0, batch))

    # The finish

    def finish(self, model: nn.Module, optimizer: Optimizer) -> None:
        """Put the model, or a copy of it, into the form in which it is handed back."""

    def review(self, reason: StopReason | None, history: list[float]) -> StopReason | None:
        """Warn of what is doubtful in the finished model, and return the reason to report."""
        return reason

    def result(self, run: Run) -> FitResult:
        assert run.reason is not None
        name = type(run.optimizer).__name__.lower()
        values = run.history[-1:] or [math.nan]
        return FitResult(
            run.reason, run.history, run.evaluations, name, nn.Identity(), {"ridge": 0.0}, [], values, []
        )

    # Held-out data

    @property
    def ranks(self) -> bool:
        """Whether the model is judged by its lists."""
        return False

    def listing(self, model: nn.Module, like: Observations) -> tuple[nn.Module, int]:
        """The part of the model that makes lists for such entries, and the mode of their items."""
        return model, 1

    def score(self, model: nn.Module, batch: object, number: int) -> Score:
        """For the finished model, and a batch that has this number in its loader."""
        return Score(0)

    def predict(self, batch: object) -> Tensor:
        """In the data's units."""
        return self.model(indices_of(batch))


def check_finite(value: float) -> None:
    if not math.isfinite(value):
        raise FloatingPointError(
            "the objective is NaN or infinite; check the loss, the learning rate if there is one, and "
            'the model\'s parameters if init="keep"'
        )
