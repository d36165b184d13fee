"""How uneven the entries' weights are, and the implicit loss that suits them."""

import dataclasses

from .._base import wide
from .._problem import Entries
from ..losses import ImplicitLoss

EVEN = 0.75  # the effective share of the entries, below which a few heavy ones decide a fit
_POWERS = [2 ** (-step / 4) for step in range(25)]


@dataclasses.dataclass(frozen=True)
class Weights:
    """The positive weights, raised to a power: their mean, and Kish's effective share of their number."""

    mean: float
    effective_share: float

    @classmethod
    def of(cls, entries: Entries, power: float = 1.0) -> "Weights":
        if entries.squares.weights is None:
            return cls(1.0, 1.0)
        weights, count = (
            wide(entries.squares.weights).pow(power),
            wide(entries.counts(0)).sum(),
        )
        total, squares = entries.shards.total(weights.sum()), entries.shards.total(weights @ weights)
        return cls(total / float(count), total**2 / squares / float(count))


def suited_implicit_loss(loss: ImplicitLoss, entries: Entries) -> ImplicitLoss:
    """The loss under which these weights rank items as well as equal ones would.

    Uneven weights are compressed until they are `EVEN`, and the absent entries keep their share of the mean.
    """
    power = next(
        (power for power in _POWERS if Weights.of(entries, power).effective_share >= EVEN), _POWERS[-1]
    )
    return ImplicitLoss(
        loss.absent_weight * Weights.of(entries, power).mean, loss.reduction, weight_power=power
    )
