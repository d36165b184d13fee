"""From an outlook to forecasts and their scales."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, huber_loss, silu

from .fellows import FELLOWS
from .form import Form
from .outlook import LATEST_MOVE, Examples, Outlook, simple_forecasts, sizes
from .scales import for_the_future, log_stretch, pinball

_WIDTH = 64
_DROPOUT = 0.1
_STEP = 0.1  # the share of the way to a guess for an output of 1
_OWN = 0.3  # the pace at which a channel's own weights learn, beside the shared ones
_RIDGE = 3e-3  # of a move's sum of squares, where the examples are many
_SLOPE_PRECISION = 10.0  # slopes are of the order of 1, and neighbouring examples tell much the same
_OWN_RIDGES = (1e9, 3e4, 3e3, 300, 30, 3)  # examples that speak for a channel being as the others are
_NEARLY = 2.5  # times a channel's least held-out squared error; it takes the strongest ridge within that
_DECISIVE = 2  # the power of a ratio of errors that is left of the regression
_ALIKE = 20  # examples that speak for a channel's errors being as large as the others'
_MOST_UNITS = 10.0  # that an error counts for, since the unit after a constant stretch is near zero
_FLATTERED = 2.0  # beyond this ratio of errors, a regression may just know its examples by heart
_WARY = 4  # how fast trust in a regression falls as its slopes near the number of its values
_FAR = 2.0  # units, beyond which an error counts by its size and not by its square
_BORROWED = 0.3  # how far apart in their logarithms two steps ahead are that share their examples


class Forecaster(nn.Module):
    """A linear regression on the moves for each step ahead, and a small network that corrects it.

    Attributes:
        slopes, own_slopes: Those of the regression for each step ahead, and what each channel adds to them.
        shares: For each channel, how much the shared slopes and the network count.
        spreads, own_spreads: The log scale of its errors at each step ahead, and what each channel adds.
        calibration: The share of the network's correction that counts, and what is added to all log scales.
        fellows: For each channel, the others that have moved most like it; or -1.
    """

    def __init__(self, form: Form) -> None:
        super().__init__()
        moves, features = sizes(form.periods)
        self._simple = simple_forecasts(form.periods)
        self.slopes = nn.Buffer(torch.zeros(form.horizon, moves))
        self.slopes[:, LATEST_MOVE] = 0.95 ** torch.arange(form.horizon)
        self.own_slopes = nn.Buffer(torch.zeros(form.channels, moves))
        self.shares = nn.Buffer(torch.ones(form.channels))
        self.spreads = nn.Buffer(torch.zeros(form.horizon))
        self.own_spreads = nn.Buffer(torch.zeros(form.channels))
        self.calibration = nn.Buffer(torch.tensor([1.0, 0.0]))
        self.fellows = nn.Buffer(torch.full((form.channels, FELLOWS), -1))
        self.first = nn.Linear(moves + features + 1, _WIDTH)
        self.second = nn.Linear(_WIDTH, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_WIDTH, moves + 3))
        self.own = nn.Parameter(torch.zeros(form.channels, _WIDTH + FELLOWS * (1 + len(form.graph_modes))))

    def forward(self, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """The values and their log scales."""
        linear, correction, log_scale = self._parts(outlook, 0.0)
        return linear + self.calibration[0] * correction, log_scale + self.calibration[1]

    def cost(self, outlook: Outlook, truth: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Half the mean squared error, in which restless series count less, and a little of the scales'."""
        linear, correction, log_scale = self._parts(outlook, _DROPOUT if self.training else 0.0)
        value, weights = linear + correction, weights * _calmness(outlook)
        costs = huber_loss(value, truth, reduction="none", delta=_FAR) + 0.1 * pinball(
            value - truth, log_scale
        )
        return (costs * weights).sum() / weights.sum().clamp(min=1e-6)

    @torch.no_grad()
    def regress(self, train: Examples, held: Examples) -> None:
        """Set the slopes and their spreads from a list of cells. Held-out ones choose the channels' ridge."""
        outlook, truth, _ = train
        horizon, moves = self.slopes.shape
        self.slopes.zero_()
        self.own_slopes.zero_()
        self.shares.fill_(1)
        grams, counts = self._grams(outlook, truth, outlook.ahead, horizon)
        logs = torch.arange(1, horizon + 1, dtype=torch.float64, device="cpu").log()
        shares = (-((logs[:, None] - logs) / _BORROWED).square()).exp()
        grams, counts = torch.tensordot(shares, grams, dims=1), (shares @ counts).clamp(min=1)
        self.slopes.copy_(_solved(grams, counts, _RIDGE + (moves / counts).square()))

        grams, counts = self._grams(outlook, truth, outlook.channels, len(self.own))
        counts = counts.clamp(min=1)
        tried = torch.stack([_solved(grams, counts, ridge / counts) for ridge in _OWN_RIDGES])
        tried = tried.to(self.own_slopes)
        misses, channels = held.truth - self._linear(held.outlook), held.outlook.channels
        squares = torch.stack([(misses - (held.outlook.moves * own[channels]).sum(1)) ** 2 for own in tried])
        errors = squares.new_zeros(tried.shape[:2]).index_add_(1, channels, squares)
        strongest = (errors <= _NEARLY * errors.amin(0)).byte().argmax(0)
        self.own_slopes.copy_(tried.take_along_dim(strongest[None, :, None], 0)[0])
        self._lean_on_simple_forecasts(train, held)
        self._set_spreads(outlook, truth)

    def _set_spreads(self, outlook: Outlook, truth: Tensor) -> None:
        """A steady trend varies much and yet is easy to forecast, so each channel has its own factor."""
        ratios = (self._linear(outlook) - truth) / outlook.unit
        misses = ratios.abs().clamp(max=_MOST_UNITS).to(self.own_spreads)
        sums = torch.zeros_like(self.own_spreads).index_add_(0, outlook.channels, misses / misses.mean())
        counts = outlook.channels.bincount(minlength=len(sums))
        self.own_spreads.copy_(((sums + _ALIKE) / (counts + _ALIKE)).log().nan_to_num())
        ratios = ratios / self.own_spreads[outlook.channels].exp()
        spread = 0.0
        for ahead in range(len(self.spreads)):
            spread = log_stretch(ratios[outlook.ahead == ahead]) or spread
            self.spreads[ahead] = spread

    def _lean_on_simple_forecasts(self, train: Examples, held: Examples) -> None:
        """Move each channel towards its best simple forecast, as far as that beats the regression.

        What serves most channels may ruin one with a trend or a new level. The held-out steps are few, so the
        latest others count too, although they flatter the regression.
        """
        simple = self.slopes.new_zeros(len(self._simple), self.slopes.shape[1])
        for slopes, places in zip(simple, self._simple):
            slopes[places] = 1
        earlier = self._error_ratios(simple, train.later_half()).clamp(max=_FLATTERED)
        values, moves = len(train.origins.unique()) * len(self.shares), simple.shape[1]
        trust = (values / (values + moves)) ** _WARY
        least, best = (trust * earlier * self._error_ratios(simple, held)).min(1)
        self.shares.copy_(least.clamp(max=1) ** _DECISIVE)
        self.own_slopes.copy_(simple[best].lerp(self.own_slopes, self.shares[:, None]))

    def _error_ratios(self, slopes: Tensor, examples: Examples) -> Tensor:
        """For each channel, the absolute error under each row of slopes over that of the regression."""
        outlook, truth, _ = examples
        guesses = [self._linear(outlook)[:, None], outlook.base[:, None] + outlook.moves @ slopes.T]
        misses = (torch.cat(guesses, dim=1) - truth[:, None]).abs().to(slopes)
        errors = misses.new_zeros(len(self.shares), misses.shape[1]).index_add_(0, outlook.channels, misses)
        return (errors[:, 1:] / errors[:, :1]).nan_to_num(1.0)

    def _grams(self, outlook: Outlook, truth: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For each group of cells, the products of its moves and its present errors; and its size."""
        rows = torch.cat([outlook.moves, (truth - self._linear(outlook))[:, None]], dim=1)
        rows *= (_FAR / rows.abs().amax(1, keepdim=True)).clamp(max=1) * _calmness(outlook).sqrt()[:, None]
        sizes = groups.bincount(minlength=count).cpu()
        parts = rows[groups.argsort(stable=True)].split(sizes.tolist())
        return torch.stack([part.T @ part for part in parts]).cpu().double(), sizes.double()

    @torch.no_grad()
    def calibrate(self, outlook: Outlook, truth: Tensor) -> float:
        """Set the `calibration` that suits some held-out cells, and return their root mean square error."""
        linear, correction, log_scale = self._parts(outlook, 0.0)
        share = (correction @ (truth - linear) / (correction @ correction)).nan_to_num(0).clamp(0, 1)
        errors = linear + share * correction - truth
        self.calibration[0] = share
        self.calibration[1] = log_stretch(errors / log_scale.exp(), for_the_future()) or 0.0
        return float(errors.square().mean().sqrt())

    def matrices(self) -> list[Tensor]:
        return [self.first.weight, self.second.weight]

    def _linear(self, outlook: Outlook) -> Tensor:
        shared = self.shares[outlook.channels, None] * self.slopes[outlook.ahead]
        return outlook.base + (outlook.moves * (shared + self.own_slopes[outlook.channels])).sum(-1)

    def _parts(self, outlook: Outlook, dropout: float) -> tuple[Tensor, Tensor, Tensor]:
        own = _OWN * embedding(outlook.channels, self.own)
        theirs = (outlook.fellows * own[..., _WIDTH:]).sum(-1, keepdim=True)
        moves = torch.cat([outlook.moves, theirs], dim=-1)
        inputs = torch.cat([(moves / outlook.unit[..., None]).asinh(), outlook.features], dim=-1)
        state = self.first(inputs.to(own.dtype)) + own[..., :_WIDTH]
        hidden = silu(state)
        if dropout:
            hidden = hidden * (torch.rand_like(hidden) >= dropout) / (1 - dropout)
        outputs = ((hidden + state * silu(self.second(hidden))) @ self.last).to(moves.dtype)
        steps, shift, log_scale = outputs[..., :-2], outputs[..., -2], outputs[..., -1]
        correction = theirs[..., 0] + _STEP * ((steps * moves).sum(-1) + shift * outlook.unit)
        correction = self.shares[outlook.channels] * correction
        spread = self.spreads[outlook.ahead] + self.own_spreads[outlook.channels]
        return self._linear(outlook), correction, log_scale + outlook.unit.log() + spread


def _calmness(outlook: Outlook) -> Tensor:
    return 1 / (outlook.unit + 0.1)


def _solved(grams: Tensor, counts: Tensor, ridges: Tensor) -> Tensor:
    """The regressions of the last column on the others, each with a ridge that is a share of the diagonal.

    A move that is tiny in the examples may be large later, so the slopes also have a prior of their own.
    """
    squares = grams.diagonal(dim1=1, dim2=2)[:, :-1]
    prior = _SLOPE_PRECISION * grams[:, -1, -1] / counts
    systems = grams[:, :-1, :-1] + (ridges[:, None] * squares + prior[:, None] + (squares == 0)).diag_embed()
    return torch.linalg.solve(systems, grams[:, :-1, -1]).float()
