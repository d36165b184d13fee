"""How much work a ranker's fit does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkSize:
    """The network that predicts the next item.

    Attributes:
        negatives: The items that are drawn in each step, to compete with the next clicks.
        epochs, clicks: The most passes over the log, and the most clicks in all passes.
    """

    width: int
    blocks: int
    length: int
    negatives: int
    dropout: float
    epochs: int
    clicks: int


@dataclass(frozen=True)
class Budget:
    """The held-out lists that the mixer learns from, its most steps, and the network, if any."""

    lists: int
    steps: int
    network: NetworkSize | None


BUDGETS = {
    "quick": Budget(4000, 400, None),
    "normal": Budget(11_000, 900, NetworkSize(64, 2, 48, 256, 0.0, epochs=5, clicks=3_000_000)),
    "thorough": Budget(30_000, 3000, NetworkSize(128, 3, 64, 512, 0.2, epochs=20, clicks=14_000_000)),
}
