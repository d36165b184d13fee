"""A factor model that has learned from further entries. Only the rows that they touch are fitted again."""

import copy
import dataclasses

import torch
from torch import Tensor, nn

from ..._base.shards import Shards
from ..._lists.ids import recipes_of
from ..._problem.prior import RowPrior
from ..._problem.problem import Problem
from ..._problem.self_links import find_self_links
from ..._training.context import generator
from ...data._labels import Labels
from ...data._observations import Observations
from ...losses._base import traits_of
from ...models._cp import CP
from ..minimisation import Minimisation
from .fold_in import enlarged, posed
from .new_rows import NewRows, of_mode
from .newcomers import Newcomers
from .side import SideRegression

_ROUNDS = 2  # over the modes
_ANCHOR = 0.01  # of a row's curvature, with which the prior that carries its pull holds it
_TELLING_SHARE = 0.02  # of a slice's entries, which must be new for a softmax to move it
_FEWEST_OTHERS = 1024


def updated(model: CP, new: Observations, seen: Observations, labels: Labels | None, loss: nn.Module) -> CP:
    """Both sets of entries have the indices and the shape of the larger model."""
    larger = model
    for mode, size in enumerate(new.shape):
        newcomers = Newcomers(mode, size - model.shape[mode], None, None, None, labels)
        if newcomers.count or mode == 0:
            larger = enlarged(larger, newcomers, _first_guess(larger, newcomers))
    both = _joined(seen, new)
    touched = [_touched(model, mode, new) for mode in range(len(new.shape))]
    if traits_of(loss).competing:
        _descend(larger, both, new, touched, loss)
        return larger
    # The new slices come first, lest old rows be bent to suit their first guesses.
    fresh = [
        flags & (torch.arange(len(flags), device=flags.device) >= size)
        for flags, size in zip(touched, model.shape)
    ]
    first, groups = (
        [_Rows(larger, mode, flags, seen, both, loss) for mode, flags in enumerate(chosen) if flags.any()]
        for chosen in (fresh, touched)
    )
    for group in first + groups * _ROUNDS:
        group.solve()
    return larger


class _Rows:
    """Some rows of one mode, with all of their entries.

    Features, graphs, smoothing and sampling have pulled a row in ways that its entries do not show. That pull
    is minus the gradient that the old entries and the prior leave, and it is kept as a linear term.
    """

    def __init__(
        self, model: CP, mode: int, flags: Tensor, seen: Observations, both: Observations, loss: nn.Module
    ) -> None:
        self._model = model
        self._mode = mode
        self._loss = loss
        self._rows = flags.nonzero()[:, 0]
        self._entries = _entries_of(both, mode, flags)
        self._pull: RowPrior | None = None
        recipes = recipes_of(model, mode)
        informed = mode in model.graph_modes or _is_smooth(model, mode)
        if model.fit_settings is None and recipes is None:
            return
        if informed or recipes is not None:
            informed |= bool({"features", "links"} & set(recipes or ()))
            old = _entries_of(seen, mode, flags)
            if informed or old is not None:
                self._pull = self._pull_on(self._posed(old), everywhere=informed)

    def solve(self) -> None:
        rows = self._posed(self._entries)
        if self._pull is not None:
            rows.problem.row_priors = [*rows.problem.row_priors, self._pull]
        if rows.problem.data_term.is_least_squares and not rows.problem.has_kinks:
            rows.problem.rows(self._mode).solve()
        else:
            rows.solve()
        for own, found in zip(of_mode(self._model, self._mode), rows.result()):
            if not found.to(own.dtype).isfinite().all():
                raise FloatingPointError(
                    f"the new rows overflow {own.dtype}; check the units of the new entries"
                )
            own[self._rows] = found.to(own.dtype)

    def _posed(self, entries: Observations | None) -> NewRows:
        newcomers = Newcomers(self._mode, len(self._rows), entries, None, None, None)
        rows = posed(self._model, newcomers, self._loss, None)[0]
        rows.problem.penalty = dataclasses.replace(rows.problem.penalty, smooth={})
        rows.start_from([each[self._rows] for each in of_mode(self._model, self._mode)])
        return rows

    def _pull_on(self, rows: NewRows, *, everywhere: bool) -> RowPrior:
        """A weak prior whose slope is the pull. Unless `everywhere`, rows without old entries have none."""
        systems = rows.problem.rows(self._mode)
        parts = [(gram.diagonal(dim1=1, dim2=2).clone(), gradient.clone()) for _, gram, gradient in systems]
        curvature, gradient = (torch.cat(column) for column in zip(*parts))
        current = systems.block.current
        weights = _ANCHOR * curvature * (everywhere | ~rows.without_data())[:, None]
        shifts = (gradient / weights).where((weights > 0) & (current != 0), 0)  # a bound pulls by itself
        return RowPrior(self._mode, current.new_ones(current.shape[1]), current + shifts, weights)


def _descend(
    model: CP, both: Observations, new: Observations, touched: list[Tensor], loss: nn.Module
) -> None:
    """Gradient steps on the touched rows' entries, and on a sample of the others, in which they compete."""
    own = torch.zeros_like(both.values, dtype=torch.bool)
    trained = {each: each.requires_grad for each in model.parameters()}
    model.requires_grad_(False)
    hooks = []
    for mode, flags in enumerate(touched):
        counts = [torch.bincount(each.indices[:, mode], minlength=len(flags)) for each in (new, both)]
        free = flags & (counts[0] > _TELLING_SHARE * counts[1])
        own |= free[both.indices[:, mode]]
        for each in of_mode(model, mode):
            mask = free.view(-1, *[1] * (each.ndim - 1))
            hooks.append(each.requires_grad_().register_hook(lambda slope, mask=mask: slope * mask))
    settings = model.fit_settings or {}
    if own.any():
        share = min(max(int(own.sum()), _FEWEST_OTHERS) / max(int((~own).sum()), 1), 1.0)
        drawn = torch.rand(len(own), generator=generator(0), device="cpu").to(own.device) < share
        entries = copy.copy(both)
        entries.weights = torch.where(own, 1.0, 1 / share).to(both.values) * (
            1 if both.weights is None else both.weights
        )
        ridge = settings.get("penalty", {}).get("ridge", 0.0)
        Minimisation(Problem(model, entries[own | drawn], loss, ridge), "adam").run().train()
    for hook in hooks:
        hook.remove()
    for each, flag in trained.items():
        each.requires_grad_(flag)
    if "self_links" in settings:
        alone = Shards(False, own.device)
        settings["self_links"] = (
            find_self_links(both.indices, both.shape, model.labels, alone) or settings["self_links"]
        )


def _first_guess(model: CP, newcomers: Newcomers) -> list[Tensor]:
    """New rows before their entries are known: as the last along a smooth mode, and else as the average."""
    mode, count = newcomers.mode, newcomers.count
    old = [each.detach() for each in of_mode(model, mode)]
    typical = [each[-1] if _is_smooth(model, mode) else each.mean(0) for each in old]
    guesses = [each.expand(count, *each.shape).clone() for each in typical]
    if count and recipes_of(model, mode) is not None and not _is_smooth(model, mode):
        SideRegression(model, newcomers).fill(guesses, torch.ones_like(guesses[0][:, 0], dtype=torch.bool))
    return guesses


def _is_smooth(model: CP, mode: int) -> bool:
    return model.fit_settings is not None and bool(model.fit_settings["penalty"]["smooth"].get(str(mode)))


def _touched(model: CP, mode: int, new: Observations) -> Tensor:
    """The slices that have new entries. Of a frozen factor, only new rows may move."""
    counted = new.indices[:, mode] if new.weights is None else new.indices[new.weights > 0, mode]
    flags = torch.bincount(counted, minlength=new.shape[mode]) > 0
    if not model.factors[mode].requires_grad:
        flags[: model.shape[mode]] = False
    return flags


def _joined(first: Observations, second: Observations) -> Observations:
    both, parts = copy.copy(first), (first, second)
    both.indices = torch.cat([each.indices for each in parts])
    both.values = torch.cat([each.values for each in parts])
    if any(each.weights is not None for each in parts):
        both.weights = torch.cat(
            [torch.ones_like(each.values) if each.weights is None else each.weights for each in parts]
        )
    return both


def _entries_of(data: Observations, mode: int, flags: Tensor) -> Observations | None:
    """Those of some slices, which are numbered from 0; or None."""
    entries = data[flags[data.indices[:, mode]]]
    entries.indices[:, mode] = (flags.cumsum(0) - 1)[entries.indices[:, mode]]
    entries.shape = (*data.shape[:mode], int(flags.sum()), *data.shape[mode + 1 :])
    return entries if len(entries) else None
