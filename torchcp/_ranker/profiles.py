"""What the features of users say about their clicks."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, embedding_bag, pad

from .histories import Histories
from .sized import SizedByFit

_RIDGE = 10  # as many users of average features as it takes to outweigh the prior


class Profiles(SizedByFit):
    """For each item, a ridge regression of whether a user has clicked it on the user's features.

    Attributes:
        users: The features, centred and whitened among the users with clicks.
        items: The regressions' coefficients, which so are the sums of their users' rows.
    """

    def __init__(self) -> None:
        super().__init__()
        self.users = nn.Buffer(torch.zeros(0, 0))
        self.items = nn.Buffer(torch.zeros(0, 0))

    @property
    def exist(self) -> bool:
        return self.users.numel() > 0

    def regress(self, features: Tensor, active: Tensor, clickers: Histories) -> None:
        features = features - features[active].mean(0)
        squares, axes = torch.linalg.eigh(features[active].T @ features[active])
        users = features @ (axes * (squares.clamp(min=0) + _RIDGE / max(len(squares), 1)).rsqrt())
        sums = embedding_bag(clickers.items, users, clickers.starts[:-1].int(), mode="sum")
        self.store(users=users, items=sums)

    def add(self, users: Tensor, items: Tensor, shape: tuple[int, ...]) -> None:
        """Take in further clicks. A new user counts as average."""
        own = pad(self.users, (0, 0, 0, shape[0] - len(self.users)))
        sums = pad(self.items, (0, 0, 0, shape[1] - len(self.items)))
        self.store(users=own, items=sums.index_add(0, items, own[users]))

    def expected(self, users: Tensor, counts: Tensor) -> Tensor:
        """(B, items): the clicks that each item would have if all users were like each of these."""
        rows = embedding(users.clamp(min=0), self.users) * (users >= 0)[:, None]
        return (counts + len(self.users) * (rows @ self.items.T)).maximum(0.1 * counts)
