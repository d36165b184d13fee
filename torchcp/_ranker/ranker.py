"""The public ranker."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import check_count, check_flag, check_shape
from .._base.deferred import require
from .._base.frames import is_table, listed
from .._base.memory import check_memory
from .._base.modules import Described, without_gradients
from .._base.records import Record
from .._base.samples import without_autocast
from .._lists.groups import ItemsOfQueries
from .._lists.ids import offered_items
from .._lists.lister import Lister, Queries, best_of_block
from ..data._labels import Labels
from .audience import audience
from .evidence import SHORTLIST, Evidence, ban_history
from .given import as_gaps, as_ids, index_histories, labelled_histories
from .histories import Histories, Padded
from .mixer import Mixer

_AUDIENCE_SCORES = 1 << 22  # held at once

# Sets the (B, items) scores of what must not be listed to -inf, given the rows' places and histories.
Ban = Callable[[Tensor, Tensor, Tensor], None]


class Ranker(Described, Lister):
    """Scores items from a history of clicks, for any user, old or new. Train it with `fit(ranker, clicks)`.

    An item's evidence has closed forms: the leading singular vectors of the clicks, the items that share
    users with the history's, and, if `fit` has them, repeats, the times of clicks, features and friends.
    Long histories add a network that predicts the next item. A small mixer, trained on held-out clicks,
    weighs all of these. A list is the best of a shortlist of 128 or more.

    Args:
        shape: The numbers of users and of items.
        rank: The most singular vectors to keep.

    Examples:
        >>> from torchcp import Observations, fit
        >>> clicks = Observations([[0, 0], [0, 1], [1, 0], [1, 1], [2, 2], [2, 3]], [1.0] * 6, (3, 4))
        >>> _ = fit(ranker := Ranker(clicks.shape), clicks)
        >>> ranker.top_k([[0], [3]], k=1)[1].tolist()
        [[1], [2]]
    """

    inputs = "histories"
    strangers = "get popular items; ranker.top_k reads their histories"

    def __init__(
        self,
        shape: Sequence[int],
        rank: int = 256,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.rank = check_shape(shape), check_count(rank, "rank")
        if len(self.shape) != 2:
            raise ValueError(
                f"a Ranker's shape is (users, items), got {self.shape}; for more modes, fit a CP with "
                "SoftmaxLoss"
            )
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
        self.labels: Labels | None = None
        with torch.device(device or torch.get_default_device()):
            self._evidence, self._mixer = Evidence(), Mixer()
        self.to(dtype=dtype)
        self.register_load_state_dict_pre_hook(_check_state)

    def forward(self, histories: Any, items: Any = None, users: Any = None, gaps: Any = None) -> Tensor:
        """The scores of items for each history: logits of the next click, differentiable in the network.

        Args:
            histories: Item indices of shape (batch, length), oldest first and padded with -1.
            items: The indices to score, of shape (batch, count); by default all. Index -1 scores -inf.
            users: Whose histories they are, of shape (batch,), so that friends count. A stranger is -1.
            gaps: The time between each click and the one before it, in the shape of `histories` and in the
                units of the fit's times; for dates, in seconds. By default each is the usual one.
        """
        histories = self._histories(histories)
        count, size = histories.shape[0], self.shape[1]
        if items is None:
            items = torch.arange(size, device=histories.device).expand(count, size)
        items = as_ids(items, "items", (count, None), size, histories.device)
        check_memory(
            items.shape, 8 * (self.rank + histories.shape[1]), items.device, "give fewer items or histories"
        )
        users, offered, items = self._users(users, count), items >= 0, items.clamp(min=0)
        with without_autocast(items.device):
            query = self._evidence.query(Padded(histories, as_gaps(gaps, histories)))
            signals = self._mixer.standardised(self._evidence.signals(query, users, items))
            scores = self._mixer(signals, self._evidence.counts[items] > 0)
        scores = scores.where((histories >= 0).any(1, keepdim=True), self._evidence.prior(users, items))
        return scores.masked_fill(~offered, -math.inf)

    @without_gradients
    def top_k(
        self, histories: Any, k: int = 10, *, among: Any = None, repeats: bool = False, times: Any = None
    ) -> Any:
        """For each history, the `k` best items that are not in it. An empty one gets popular items.

        Args:
            histories: As for `forward`, or lists of any lengths. Or labels: a DataFrame or a mapping with
                the items' column, and the users' column if it holds several histories. Its rows are taken
                in the order of their times if it has any, and else oldest first. Unknown items are skipped
                with a warning.
            among: The only items to offer: labels if the histories are labels, or else indices or a mask.
            repeats: Whether a list may hold the items of its history.
            times: The table's column of times, where that is in doubt; or a time for each row.

        Returns:
            What `torchcp.top_k` does: `(scores, items)` for indices, and a DataFrame for labels.
        """
        labels = self.labels or Labels([None, None])
        k = min(check_count(k, "k"), self.shape[1])
        repeats = check_flag(repeats, "repeats")
        device = self._evidence.counts.device
        owners = None
        given: Histories | Tensor
        if is_table(histories):
            timed = len(self.fitted_evidence().memories) > 1
            owners, users, given = labelled_histories(histories, labels, self.shape, times, timed=timed)
            given, users = given.to(device), users.to(device)
        elif times is not None:
            raise ValueError("times are for a table of histories; give indices in order, oldest first")
        else:
            given = self._histories(histories)
            users = self._users(None, given.shape[0])
        offered = offered_items(among, labels, 1, self.shape[1], device, by_label=owners is not None)

        def ban(scores: Tensor, _: Tensor, batch: Tensor) -> None:
            if not repeats:
                ban_history(scores, batch)
            if offered is not None:
                scores.masked_fill_(~offered, -math.inf)

        if isinstance(given, Tensor):
            if torch.compiler.is_compiling():
                return self._best(Padded(given), users, k, partial(ban, _=users, batch=given))
            given = Histories.of((given >= 0).sum(1), given[given >= 0])
        scores, items = self._lists(given, torch.arange(len(users), device=device), users, k, ban)
        if owners is None:
            return scores, items
        name = labels.names[1] if labels.names else "mode1"
        return listed(owners, name, lambda found: labels.decode(1, found), scores, items)

    @property
    def evidence(self) -> Evidence:
        return self._evidence

    @property
    def mixer(self) -> Mixer:
        return self._mixer

    def scores(self, histories: Padded, items: Tensor, users: Tensor) -> Tensor:
        """By `forward`, which in a subclass need not take gaps."""
        timed = histories.gaps is not None and "gaps" in inspect.signature(self.forward).parameters
        return self(histories.items, items, users, **({"gaps": histories.gaps} if timed else {}))

    def largest(
        self, queries: Queries, seen: ItemsOfQueries | None, offered: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        def ban(scores: Tensor, places: Tensor, _: Tensor) -> None:
            if seen is not None:
                scores[seen.pairs(places)] = -math.inf
            if offered is not None:
                scores.masked_fill_(~offered, -math.inf)

        asked = _asked_in(queries)
        if queries.mode == 1:
            return self._lists(self._evidence.histories, asked, asked, queries.k, ban)
        parts = []
        step = max(_AUDIENCE_SCORES // max(self.shape), 1)
        for places in torch.arange(len(asked), device=asked.device).split(step):
            block = (
                audience(self.fitted_evidence(), asked[places])
                if len(places)
                else self._mixer.last.new_zeros(0, self.shape[0])
            )
            ban(block, places, places)
            parts.append(best_of_block(block, block == -math.inf, queries.k))
        scores, users = zip(*parts)
        return torch.cat(scores), torch.cat(users)

    def largest_in_graph(self, queries: Queries, barred: Tensor) -> tuple[Tensor, Tensor]:
        asked = _asked_in(queries)
        if queries.mode == 0:
            return best_of_block(audience(self.fitted_evidence(), asked), barred, queries.k)
        histories = self._evidence.histories.padded(asked)
        return self._best(histories, asked, queries.k, lambda scores: scores.masked_fill_(barred, -math.inf))

    def slice_directions(self, mode: int) -> Tensor:
        if mode != 1:
            raise ValueError("a Ranker compares items; ask for mode 1")
        return self.fitted_evidence().directions()

    def labelled_sizes(self) -> list[int]:
        return list(self.shape)

    def size_like(self, weights: Mapping[str, Tensor]) -> None:
        self.load_state_dict({name: each.to("meta") for name, each in weights.items()}, strict=False)

    def describe(self) -> Record:
        """The ranker's kind and constructor arguments as plain data, for `from_description`."""
        return {"kind": "Ranker", "shape": list(self.shape), "rank": self.rank}

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}"

    def fitted_evidence(self) -> Evidence:
        if len(self._evidence.counts) == 0:
            raise ValueError("the Ranker has not been fitted; call fit(ranker, clicks), or load its state")
        if self._evidence.vectors.itemsize < 4:
            raise TypeError("a Ranker sums many small terms, which half precision loses; keep it in float32")
        return self._evidence

    def _lists(
        self, source: Histories, rows: Tensor, users: Tensor, k: int, ban: Ban
    ) -> tuple[Tensor, Tensor]:
        """The scores and items of the lists for some rows of `source`, in bounded memory."""
        like = self.fitted_evidence().vectors
        check_memory((len(rows), k), 8 + like.itemsize, like.device, "lower k or ask in batches")
        scores = like.new_empty(len(rows), k)
        items = rows.new_empty(len(rows), k)
        for places, histories in source.batches(rows, self._evidence.numbers_each(max(SHORTLIST, 2 * k))):
            scores[places], items[places] = self._best(
                histories, users[places], k, lambda block, p=places, h=histories.items: ban(block, p, h)
            )
        return scores, items

    def _best(
        self, histories: Padded, users: Tensor, k: int, ban: Callable[..., object]
    ) -> tuple[Tensor, Tensor]:
        """The lists of one padded batch."""
        evidence = self.fitted_evidence()
        with without_autocast(users.device):
            groups = evidence.shortlist(evidence.query(histories), users, ban, max(SHORTLIST, 2 * k))
        candidates = torch.cat(groups, dim=1)
        scores = self.scores(histories, candidates, users).masked_fill(candidates < 0, -math.inf)
        require((scores < math.inf).all(), "the Ranker's scores are NaN or infinite; fit it again")
        scores, order = scores.topk(k)
        return scores, candidates.gather(1, order).masked_fill(scores == -math.inf, -1)

    def _histories(self, histories: Any) -> Tensor:
        return index_histories(histories, self.shape[1], self.fitted_evidence().counts.device)

    def _users(self, users: Any, count: int) -> Tensor:
        device = self._evidence.counts.device
        if users is None:
            return torch.full((count,), -1, device=device)
        return as_ids(users, "users", (count,), self.shape[0], device)


def _asked_in(queries: Queries) -> Tensor:
    """The users whose items are asked for, or the items whose users are."""
    if queries.averaged:
        raise ValueError("a Ranker lists items for a user, or users for an item; leave average out")
    return queries.indices[:, 1 - queries.mode]


def _check_state(ranker: Ranker, state: Record, prefix: str, *_: object) -> None:
    starts, counts = (state.get(prefix + name) for name in ("_evidence.log.starts", "_evidence.counts"))
    if starts is None or counts is None or len(counts) == 0:
        return
    if (shape := (len(starts) - 1, len(counts))) != ranker.shape:
        raise ValueError(f"the state is of a Ranker of shape {shape}, not {ranker.shape}; build one so")
