"""From an outlook to forecasts and their scales."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, silu

from .fellows import FELLOWS
from .outlook import Outlook, sizes
from .scales import pinball

_WIDTH = 64
_STEP = 0.1  # the share of the way to a guess for an output of 1
_RIDGE = 3e-3  # of a move's sum of squares
_WILD = 6.0  # units, beyond which an error counts by its size and not by its square


class Forecaster(nn.Module):
    """A linear regression on the moves for each step ahead, and a small network that corrects its slopes.

    Attributes:
        slopes: Those of the regression, of shape (horizon, moves).
        stretch: What is added to the log scale of each step ahead.
    """

    def __init__(self, channels: int, periods: Sequence[int], horizon: int) -> None:
        super().__init__()
        moves, features = sizes(periods)
        self.slopes = nn.Buffer(torch.zeros(horizon, moves))
        self.stretch = nn.Buffer(torch.zeros(horizon))
        self.first = nn.Linear(moves + features + 1, _WIDTH)
        self.second = nn.Linear(_WIDTH, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_WIDTH, moves + 3))
        self.own = nn.Parameter(torch.zeros(channels, _WIDTH + FELLOWS))

    def forward(self, outlook: Outlook, dropout: float = 0.0) -> tuple[Tensor, Tensor]:
        """The values and their log scales."""
        unit, own = outlook.unit[..., None], embedding(outlook.channels, self.own)
        theirs = (outlook.fellows * own[..., _WIDTH:]).sum(-1, keepdim=True)
        moves = torch.cat([outlook.moves, theirs], dim=-1)
        inputs = torch.cat([(moves / unit).asinh(), outlook.features], dim=-1).to(own.dtype)
        state = self.first(inputs) + own[..., :_WIDTH]
        hidden = silu(state)
        if dropout:
            hidden = hidden * (torch.rand_like(hidden) >= dropout) / (1 - dropout)
        outputs = ((hidden + state * silu(self.second(hidden))) @ self.last).to(moves.dtype)
        steps, shift, log_scale = outputs[..., :-2], outputs[..., -2], outputs[..., -1]
        linear = outlook.base + (outlook.moves * self.slopes[outlook.ahead]).sum(-1) + theirs[..., 0]
        value = linear + _STEP * ((steps * moves).sum(-1) + shift * outlook.unit)
        return value, log_scale + outlook.unit.log() + self.stretch[outlook.ahead]

    def cost(self, outlook: Outlook, truth: Tensor, weights: Tensor, dropout: float = 0.0) -> Tensor:
        """Half the mean squared error, and a little of the scales' error."""
        value, log_scale = self(outlook, dropout)
        errors = value - truth
        costs = nn.functional.huber_loss(value, truth, reduction="none", delta=_WILD)
        return ((costs + 0.1 * pinball(errors, log_scale)) * weights).sum() / weights.sum().clamp(min=1)

    @torch.no_grad()
    def regress(self, outlook: Outlook, truth: Tensor) -> None:
        """Set the slopes from a list of cells. Each step ahead borrows from its neighbours."""
        horizon = len(self.slopes)
        rows = torch.cat([outlook.moves, (truth - outlook.base)[:, None]], dim=1)
        rows = rows * (_WILD / rows.abs().amax(1, keepdim=True)).clamp(max=1)
        parts = rows[outlook.ahead.argsort()].split(outlook.ahead.bincount(minlength=horizon).tolist())
        grams = torch.stack([part.T @ part for part in parts]).cpu().double()
        logs = torch.arange(1, horizon + 1, dtype=torch.float64, device="cpu").log()
        grams = torch.tensordot((-((logs[:, None] - logs) / 0.3).square()).exp(), grams, dims=1)
        systems = grams[:, :-1, :-1]
        squares = systems.diagonal(dim1=1, dim2=2)
        systems = systems + (_RIDGE * squares + (squares == 0)).diag_embed()
        self.slopes.copy_(torch.linalg.solve(systems, grams[:, :-1, -1]))

    def matrices(self) -> list[Tensor]:
        return [self.first.weight, self.second.weight]
