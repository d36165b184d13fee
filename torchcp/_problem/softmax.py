"""The terms of a problem under `SoftmaxLoss`: entries against their fibers, and the cubic penalty."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._base.arguments import check_mode
from .._base.modules import uncompiled
from .._base.precision import wide, widened
from .._base.records import Record
from .._base.shards import Shards
from .._kernels.softmax import cross_entropy
from ..data._labels import Labels
from ..functional import lookups
from ..losses._base import is_builtin, summed_loss
from ..losses._softmax import SoftmaxLoss
from ..models._parts import bias_parameters
from ..models._plain import as_entries, core_of, own_forward
from .entries import Entries
from .self_links import find_self_links
from .terms import DataTerm, weight_matrices

_SAMPLES, _NETWORK_SAMPLES = 1024, 128
_WHOLE_ON_A_GPU = 1 << 17  # slices, up to which a plain model scores them all
_SCORES, _NETWORK_SCORES = 1 << 22, 1 << 18  # held at once for a backward pass


def softmax_modes(loss: SoftmaxLoss, order: int, labels: Labels | None) -> list[int]:
    """The loss's modes by number, in its order."""
    labels = labels or Labels([None] * order)
    modes = [
        labels.mode(mode) if isinstance(mode, str) else check_mode(mode, order, "each mode of SoftmaxLoss")
        for mode in loss.modes
    ]
    if len(set(modes)) < len(modes):
        raise ValueError(f"SoftmaxLoss has a mode twice in {loss.modes}; list each once")
    return modes


def masses_of(values: Tensor, weights: Tensor | None) -> Tensor:
    """How much each entry counts."""
    return values if weights is None else values * weights


@dataclass
class Draws:
    """Which random rivals come next. A problem and its variants share one."""

    seed: int = 0
    count: int = 0

    def turn_to(self, seed: int, step: int) -> None:
        self.seed = seed
        self.count = step

    def next(self) -> tuple[int, int]:
        """A new seed for each gradient. Values without gradients always get the same, and so compare."""
        self.count += torch.is_grad_enabled()
        return (self.seed, self.count) if torch.is_grad_enabled() else (0, 0)


class SoftmaxTerm(DataTerm):
    """The cross-entropy of the entries within their fibers, summed over all ranks.

    In a long mode the sum of exp(p_j) over an entry's rivals is estimated without bias, by importance
    sampling. Half of the draws follow the slices' numbers of entries, and half are uniform.
    """

    loss: SoftmaxLoss

    def __init__(self, entries: Entries, loss: nn.Module, labels: Labels | None, draws: Draws) -> None:
        super().__init__(entries, loss)
        self.modes = softmax_modes(self.loss, len(entries.squares.shape), labels)
        self.draws = draws
        self.self_links = find_self_links(
            entries.squares.indices, entries.squares.shape, labels, entries.shards
        )
        self._cumulative = {}
        for mode in self.modes:
            counts = wide(entries.counts(mode))
            shares = counts / counts.sum().clamp(min=1) + 1 / len(counts)
            self._cumulative[mode] = torch.nn.functional.pad(shares.cumsum(0) / shares.sum(), (1, 0))

    def rivals(self, model: Any, mode: int) -> int:
        """How many of a mode's slices are scored for each entry: all, or a sample."""
        size = self.entries.squares.shape[mode]
        if self.loss.samples or own_forward(model):
            return min(size, self.loss.samples or _NETWORK_SAMPLES)
        affordable = self.entries.squares.values.is_cuda and size <= _WHOLE_ON_A_GPU and not model.sparse
        return size if affordable else min(size, _SAMPLES)

    def is_sampled(self, model: nn.Module) -> bool:
        return any(self.rivals(model, mode) < self.entries.squares.shape[mode] for mode in self.modes)

    def value(self, model: Any) -> Tensor:
        squares, shards = self.entries.squares, self.entries.shards
        width = sum(self.rivals(model, mode) for mode in self.modes)
        size = max(
            (_NETWORK_SCORES if own_forward(model) else _SCORES)
            * (1 if squares.values.is_cpu else 16)
            // width,
            1,
        )
        masses, seed = masses_of(squares.values, squares.weights), self.draws.next()
        parts = (
            wide(self.cost(model, squares.indices[top : top + size], masses[top : top + size], (*seed, top)))
            for top in range(0, len(masses), size)
        )
        if not torch.is_grad_enabled():
            return shards.sum(sum(parts, wide(masses.new_zeros(()))))
        if 0 < len(masses) <= size and not shards.active:
            return next(parts)
        trainable = {p: None for p in (*model.parameters(), *self.loss.parameters()) if p.requires_grad}
        return _SumOfParts.apply(parts, wide(masses.new_zeros(())), shards, *trainable)

    def cost(
        self, model: Any, indices: Tensor, masses: Tensor, seed: Sequence[int], *, quick: bool = False
    ) -> Tensor:
        """The loss summed over some entries, which share their sampled rivals.

        If `quick`, it is for a gradient step: it may be in mixed precision, and has no second derivative.
        """
        indices = indices.long()
        scorer = _Asked(model, indices) if own_forward(model) else _Multiplied(uncompiled(model), indices)
        quick = quick and not own_forward(model) and is_builtin(self.loss) and not model.sparse
        total = scorer.idle()
        for mode in self.modes:
            own = indices[:, mode]
            count = self.rivals(model, mode)
            if count < self.entries.squares.shape[mode]:
                rivals, expected = self._draw(mode, count, seed)
                scores = scorer.along(mode, rivals)
                scores = scores - expected.log().to(scores.dtype)
                scores = scores.masked_fill_(rivals == own[:, None], -math.inf)  # it is no rival of itself
                scores = torch.cat([scorer.own(mode)[:, None], scores], 1)
                total = total + summed_loss(self.loss, scores, torch.zeros_like(own), masses)
            elif quick:
                total = total + cast(_Multiplied, scorer).cross_entropy(mode, masses)
            else:
                scores = scorer.along(mode, torch.arange(count, device=own.device))
                total = total + summed_loss(self.loss, scores, own, masses)
        return total

    def _draw(self, mode: int, samples: int, seed: Sequence[int]) -> tuple[Tensor, Tensor]:
        """A stratified sample of slices, and how often each is expected to be in one."""
        cumulative = self._cumulative[mode]
        like: Record = {"dtype": cumulative.dtype, "device": cumulative.device}
        number = hash((*seed, mode, self.entries.shards.process)) % 2**63
        random = torch.Generator(cumulative.device).manual_seed(number)
        points = (torch.arange(samples, **like) + torch.rand(samples, generator=random, **like)) / samples
        drawn = torch.searchsorted(cumulative[1:-1], points, right=True)
        return drawn, samples * (cumulative[drawn + 1] - cumulative[drawn])


class _Asked:
    """Some entries' fibers, from any module's `forward`."""

    def __init__(self, model: nn.Module, indices: Tensor) -> None:
        self._model, self._indices = model, indices

    def idle(self) -> Any:
        return 0.0

    def own(self, mode: int) -> Tensor:
        return widened(as_entries(self._model(self._indices), len(self._indices)))

    def along(self, mode: int, slices: Tensor) -> Tensor:
        cells = self._indices[:, None].repeat(1, len(slices), 1)
        cells[:, :, mode] = slices
        flat = cells.flatten(0, 1)
        return widened(as_entries(self._model(flat), len(flat))).view(cells.shape[:2])


class _Multiplied:
    """The same for a plain `CP`, by a matrix product, and without what is constant along a fiber."""

    def __init__(self, model: Any, indices: Tensor) -> None:
        self._model, self._indices = model, indices
        self._rows = lookups(list(model.factors), indices, model.sparse)

    def idle(self) -> Any:
        """Zero, with a gradient in the biases that cancel: DDP waits for that of every dense parameter."""
        return sum(0 * bias.sum() for bias in bias_parameters(self._model) if not self._model.sparse)

    def own(self, mode: int) -> Tensor:
        return functools.reduce(torch.mul, self._rows).sum(1) + self._biases(mode, self._indices[:, mode])

    def along(self, mode: int, slices: Tensor) -> Tensor:
        scores = widened(self._queries(mode) @ self._looked_up(self._model.factors, mode, slices).T)
        return scores + self._biases(mode, slices) if self._model.bias else scores

    def cross_entropy(self, mode: int, masses: Tensor) -> Tensor:
        model = self._model
        shifts = widened(model.biases[mode]) if model.bias else None
        return cross_entropy(
            self._queries(mode), widened(model.factors[mode]), shifts, self._indices[:, mode], masses
        )

    def _queries(self, mode: int) -> Tensor:
        return functools.reduce(torch.mul, self._rows[:mode] + self._rows[mode + 1 :])

    def _biases(self, mode: int, slices: Tensor) -> Tensor | float:
        return self._looked_up(self._model.biases, mode, slices) if self._model.bias else 0.0

    def _looked_up(self, tables: Any, mode: int, slices: Tensor) -> Tensor:
        return lookups([tables[mode]], slices[:, None], [0] if mode in self._model.sparse else [])[0]


class _SumOfParts(torch.autograd.Function):
    """A sum over parts and ranks. Each part is differentiated as it comes, so only one's scores are held."""

    @staticmethod
    def forward(
        context: Any, parts: Iterator[Tensor], total: Tensor, shards: Shards, *inputs: Tensor
    ) -> Tensor:
        sums = [torch.zeros_like(each) for each in inputs]
        with torch.enable_grad():
            for part in parts:
                total = total + part.detach()
                found = torch.autograd.grad(part, inputs, allow_unused=True) if inputs else ()
                sums = [each if more is None else each.add_(more) for each, more in zip(sums, found)]
        context.gradients = shards.sum_each(sums)
        return shards.sum(total).clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *(each * slope.to(each.dtype) for each in context.gradients)


@dataclass
class Cubes:
    """The N3 penalty: strength / 3 times the cubed magnitudes in each entry's rows, times the entry's mass.

    A module without factors has no rows of an entry, so each entry bears the mean row of every matrix.
    """

    module: nn.Module
    strength: float
    entries: Entries

    def value(self, model: Any) -> Tensor:
        if model is None:
            return wide(self._of_mean_rows()) * self.entries.average() * self.entries.weight
        masses = (self.entries.sums(mode, 0.0)[1] for mode in range(len(model.shape)))
        return torch.stack([wide(self._cubes(f) * m).sum() for f, m in zip(model.factors, masses)]).sum()

    def cost(self, indices: Tensor, masses: Tensor) -> Tensor:
        """The part that some of the entries bear."""
        if (model := core_of(self.module)) is None:
            return self._of_mean_rows() * masses.sum()
        return (sum(map(self._cubes, lookups(list(model.factors), indices, model.sparse))) * masses).sum()

    def _cubes(self, rows: Tensor) -> Tensor:
        return self.strength / 3 * widened(rows).abs().pow(3).flatten(1).sum(1)

    def _of_mean_rows(self) -> Any:
        return sum(self._cubes(matrix).mean() for matrix in weight_matrices(self.module).values())
