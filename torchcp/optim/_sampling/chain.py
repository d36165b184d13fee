"""One sweep of Gibbs sampling: the row systems of ALS plus noise, and then the priors and the noise."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._base.precision import wide
from ..._base.records import Record
from ..._problem.block import Block
from ..._problem.problem import Problem
from ..._problem.rows import RowSystems
from ...models._cp import CP
from .noise import Noise
from .streams import Streams
from .wishart import WishartHyperprior

_COOLING = 1.3  # the most by which the noise's variance falls in a sweep of the burn-in
_FIRST_EVIDENCE = 20  # the hot start counts the data as this many noisy entries for each row
_LEAST_FIRST_VARIANCE, _MOST_FIRST_VARIANCE = 0.05, 2.0  # shares of the data's variance
_BIAS_FLOOR = 0.02  # of the data's size; biases that are not needed can shrink further than factors
_SWEEPS_PER_LEVELS = 5  # drawing the slices' noise levels costs about as much as a sweep


class Chain:
    """Draws from the posterior of a problem's model, which it changes in place.

    With a ridge, the prior is the problem's penalty over the noise's variance, so that the most probable
    model is the one that ALS finds. Without one, each mode has a hyperprior. A robust loss stands
    for Student's t noise.

    Args:
        burn_in: The sweeps that lead to the posterior, and are no draws from it.
        mean: A second model, in which it keeps the mean of the draws; during the burn-in, the last one.

    Attributes:
        sweeps: How many have been made.
        mean_moved: Whether the last of them has changed the mean.
    """

    def __init__(self, problem: Problem, seed: int, burn_in: int, mean: CP) -> None:
        self.model = problem.model
        self.mean = mean
        self.mean_moved = True
        self.seed = seed
        self.burn_in = burn_in
        self.sweeps = 0
        self._before_mean = burn_in  # the sweeps that are left out of it
        model, robust = self.model, problem.traits.robust
        centre = 0.0 if model.offset is None else float(model.offset)
        entries = problem.entries
        spread = math.sqrt(entries.average(lambda values: (values - centre).square_()))
        self._size = (min(spread, 2 * entries.size) if robust else spread) or entries.size
        self._fetched: tuple[list[int], dict[int, Any]] | None = None
        self.noise = Noise(entries, 1.0, heavy_tails=False)
        self.use(problem)
        self.noise.variance = self._first_variance()
        self.noise.heavy_tails = robust
        self.hyperpriors = [self._hyperprior(mode) for mode in self._modes] if learns_priors(problem) else []

    def use(self, problem: Problem) -> None:
        """Go on with the entries of another problem over the same model."""
        entries, modes = problem.entries, range(len(self.model.shape))
        self._problem, self.noise.entries = problem, entries
        self.noise.set_levels(self.noise.levels)
        self._count = float(wide(entries.counts(0)).sum()) or 1.0
        self._modes = [mode for mode in modes if Block(self.model, mode).trainable]

    def advance(self, sweeps: int = 1) -> None:
        shards = self._problem.entries.shards
        for _ in range(sweeps):
            self.noise.streams = streams = Streams(self.seed, self.sweeps, shards.process, shards.device)
            self._draw_modes(streams)
            self._draw_noise(streams)
            self.sweeps += 1
            self._average()

    def restart_mean(self) -> None:
        """Leave all draws so far out of the mean."""
        self._before_mean = self.sweeps

    def _average(self) -> None:
        draws = max(self.sweeps - self._before_mean, 1)
        for mean, drawn in zip(self.mean.parameters(), self.model.parameters()):
            mean.lerp_(drawn, 1 / draws)

    @property
    def _learning(self) -> bool:
        """Priors that are learned before the components have formed would remove them."""
        return self.sweeps >= self.burn_in // 2

    def _draw_modes(self, streams: Streams) -> None:
        if self._fetched is None or self._fetched[0] != self._stamp(self.sweeps):
            self._fetch(self.model.factors[0].new_zeros(()), self.sweeps)
        moments = self._fetched[1] if self._fetched else {}
        for place, mode in enumerate(self._modes):
            block = Block(self.model, mode)
            if place in moments:
                self.hyperpriors[place].draw(moments[place], len(block.current), streams)
            own = [each.prior(block, self.noise.variance) for each in self.hyperpriors[place : place + 1]]
            draw_rows = functools.partial(self._draw_rows, streams.normal(block.current))
            RowSystems(block, self.noise, own or self._problem.priors).update(draw_rows)
        if not self.hyperpriors:
            self._draw_offset(streams)

    def _draw_noise(self, streams: Streams) -> None:
        self._draw_variance(streams)
        if self._learning and self.sweeps % _SWEEPS_PER_LEVELS == 0:
            self.noise.draw_levels(self.model)

    def _due(self, sweep: int) -> list[int]:
        """The priors that a sweep draws. Every other sweep keeps up with the rows."""
        learning = sweep >= self.burn_in // 2
        return [place for place in range(len(self.hyperpriors)) if learning and (sweep + place) % 2]

    def _stamp(self, sweep: int) -> list[int]:
        """PyTorch counts the changes of a tensor, which tells without a wait whether one was edited."""
        return [sweep, *(parameter._version for parameter in self.model.parameters())]  # noqa: SLF001

    def _fetch(self, number: Tensor, sweep: int) -> float:
        """The number, and in the same wait for the device the rows' moments that a sweep's priors need."""
        due = self._due(sweep)
        moments = [self.hyperpriors[at].moments(Block(self.model, self._modes[at]).current) for at in due]
        parts = [wide(number).view(1), *(each.view(-1) for each in moments)]
        first, *others = torch.cat(parts).cpu().double().split([len(part) for part in parts])
        arrays = (flat.view(each.shape).numpy() for flat, each in zip(others, moments))
        self._fetched = self._stamp(sweep), dict(zip(due, arrays))
        return float(first)

    def state(self) -> Record:
        """All that `restore` needs, as plain data that shares the chain's tensors."""
        return {
            "sweeps": self.sweeps,
            "size": self._size,
            "parameters": [parameter.detach() for parameter in self.model.parameters()],
            "variance": self.noise.variance,
            "levels": self.noise.levels,
            "priors": [prior.state() for prior in self.hyperpriors],
        }

    def restore(self, state: Record) -> None:
        self.sweeps, self._size, self.noise.variance = state["sweeps"], state["size"], state["variance"]
        for parameter, saved in zip(self.model.parameters(), state["parameters"]):
            parameter.copy_(saved)
        like = self.model.factors[0]
        self.noise.set_levels([None if level is None else level.to(like) for level in state["levels"]])
        self.hyperpriors = [self._hyperprior(mode) for mode, _ in zip(self._modes, state["priors"])]
        for prior, saved in zip(self.hyperpriors, state["priors"]):
            prior.restore(saved)

    def _hyperprior(self, mode: int) -> WishartHyperprior:
        block = Block(self.model, mode)
        element = (self._size / math.sqrt(self.model.rank)) ** (1 / len(self.model.shape))
        sizes = block.by_column(element, self._size)
        floors = block.by_column(element, _BIAS_FLOOR * self._size)
        return WishartHyperprior(sizes.cpu().double().numpy(), floors.cpu().double().numpy())

    def _first_variance(self) -> float:
        """Enough to melt what the start has fitted to noise; if it fits little, to set all in motion."""
        whole = self._size**2 * (self._problem.entries.weight / self._count or 1.0)
        residual = float(self.noise.sum_of_squares(self.model)) / self._count
        if residual > whole / 2:
            return whole * min(self._count / (_FIRST_EVIDENCE * sum(self.model.shape)), _MOST_FIRST_VARIANCE)
        return max(residual, _LEAST_FIRST_VARIANCE * whole)

    @property
    def _least_variance(self) -> float:
        """Below this, the residuals are rounding errors."""
        rounding = torch.finfo(self.model.factors[0].dtype).eps * self._size
        return rounding**2 * (self._problem.entries.weight / self._count or 1.0)

    def _draw_rows(
        self, normals: Tensor, rows: slice, gram: Tensor, gradient: Tensor, lower: Tensor | None
    ) -> Tensor:
        deviation, normal = math.sqrt(self.noise.variance), normals[rows]
        if lower is None:
            return self._problem.entries.kernels.draw_rows(gram, gradient, normal * deviation)
        return _draw_bounded(gram, gradient, lower, deviation, normal)

    def _draw_offset(self, streams: Streams) -> None:
        """Move a constant between each mode's biases and the offset, as a learned prior's mean would."""
        offset = self.model.offset
        if offset is None or not offset.requires_grad:
            return
        for mode, bias in enumerate(self.model.biases or []):
            if bias.requires_grad and (ridge := self._problem.penalty.bias_strength(mode)):
                deviation = math.sqrt(self.noise.variance / ridge / len(bias))
                shift = bias.mean() + streams.host.normal(0, deviation)
                bias.sub_(shift)
                offset.add_(shift)

    def _draw_variance(self, streams: Streams) -> None:
        squares, count = self.noise.sum_of_squares(self.model), self._count
        # A penalty that is divided by the variance bears on it as further entries would.
        for mode in [] if self.hyperpriors else self._modes:
            block = Block(self.model, mode)
            offsets = block.current - block.by_column(float(mode in self._problem.penalty.context), 0.0)
            for prior in self._problem.priors:
                squares = squares + wide(offsets * prior.quadratic(block).gradient).sum()
            count += offsets.numel()
        variance = self._fetch(squares, self.sweeps + 1) / streams.host.chisquare(count)
        if self.sweeps < self.burn_in:  # a chain that cools at once locks into a poor fit
            variance = max(variance, self.noise.variance / _COOLING)
        self.noise.variance = max(variance, self._least_variance)


def learns_priors(problem: Problem) -> bool:
    """Whether a chain learns its priors, or takes the problem's penalty for them."""
    return problem.regressed or not problem.ridge


def _draw_bounded(gram: Tensor, gradient: Tensor, lower: Tensor, deviation: float, normal: Tensor) -> Tensor:
    """A step of at least `lower`: each column in turn is drawn from its truncated normal distribution."""
    slopes, curvatures = wide(gradient).clone(), wide(gram.diagonal(dim1=1, dim2=2))
    widths, uniform = deviation * curvatures.rsqrt(), torch.special.ndtr(wide(normal))
    step = torch.zeros_like(slopes)
    for k in range(step.shape[1]):
        centre = -slopes[:, k] / curvatures[:, k]
        edge = (lower[:, k] - centre) / widths[:, k]
        drawn = -torch.special.ndtri(uniform[:, k] * torch.special.erfc(edge / math.sqrt(2)) / 2)
        # Far out the probability underflows, and the tail is exponential.
        drawn = drawn.where(edge < 30, edge - uniform[:, k].log() / edge)
        step[:, k] = centre + widths[:, k] * drawn
        slopes.addcmul_(gram[:, k], step[:, k, None])
    return step.to(gram.dtype)
