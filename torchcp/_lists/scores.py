"""How well ranked lists find held-out entries."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import as_indices, as_tensor, check_count, check_range
from ..data._matching import mismatch
from ..data._observations import Observations
from .groups import ItemsOfQueries, keys_of
from .ids import Mode, Modes, are_clicks, check_observations, ids_of, labels_of, mode_of, recoded
from .search import lister_of, top_k


@dataclass(frozen=True)
class RankingScores:
    """Means over the queries that have a relevant item, each from 0 to 1.

    Attributes:
        recall: The share of a query's relevant items that are in its list.
        ndcg: The sum of 1 / log2(rank + 1) over those items, over the most that a list so long could reach.
        hit_rate: Whether the list holds any of them.
        queries: How many queries were scored.

    Examples:
        >>> from torchcp import Observations
        >>> scores = score_rankings(Observations([[0, 1], [0, 2]], [1.0, 1.0], (1, 4)), [[0, 0]], [[1, 3]])
        >>> scores.recall, scores.hit_rate
        (0.5, 1.0)
    """

    recall: float
    ndcg: float
    hit_rate: float
    queries: int


def evaluate(
    model: Any,
    test: Observations,
    mode: Mode = 1,
    k: int | Sequence[int] = 10,
    exclude: Any = None,
    *,
    seen_by: Modes | None = None,
) -> Any:
    """Recall, NDCG and hit rate at `k` of the model's lists, ranked among all items.

    An entry of `test` is relevant if its value and weight are positive; for a higher bar pass, say,
    `test[test.values >= 4]`. Each combination of the other modes that has one is a query. The other
    arguments are those of `top_k`.

    Returns:
        `RankingScores`; or for several `k`, a dict that has them for each, from one search.

    Examples:
        >>> from torchcp import CP
        >>> model = CP.from_factors([[[1.0]], [[1.0], [3.0], [2.0]]])
        >>> evaluate(model, Observations([[0, 0], [0, 1]], [5.0, 4.0], (1, 3)), k=1)
        RankingScores(recall=0.5, ndcg=1.0, hit_rate=1.0, queries=1)
    """
    lengths = [check_count(each, "k") for each in (k if isinstance(k, Iterable) else [k])]
    if not lengths:
        raise ValueError("k is empty; give the length of a list, or several")
    model = lister_of(model, test)
    check_observations(test, "test")
    mode, entries = mode_of(model, mode), recoded(model, _relevant(test), "test")
    for other, missed in enumerate((entries < 0).cpu().numpy().T):
        if missed.any():
            cause = mismatch(labels_of(model), other, ids_of(model, _relevant(test), other, "test"), missed)
            raise ValueError(
                f"test has labels that the model lacks: {cause}. Split one Observations into both parts, so "
                "that they share their labels"
            )
    check_range(entries, model.shape, "test")
    keys, query = keys_of(entries, _others(mode, entries)).unique(return_inverse=True)
    queries = entries.new_empty(len(keys), len(model.shape))
    queries[query] = entries
    _, items = top_k(model, queries, mode, max(lengths), exclude, seen_by=seen_by)
    scores = {each: _scores(entries, queries, items[:, :each], mode, model.shape[mode]) for each in lengths}
    return scores if isinstance(k, Iterable) else scores[lengths[0]]


def score_rankings(test: Observations, queries: Any, items: Any, mode: Mode = 1) -> RankingScores:
    """The scores of `evaluate` for lists from any source, such as a baseline or another library.

    Args:
        test: The held-out entries.
        queries: Indices of shape (B, N), whose column `mode` is ignored.
        items: Each query's list of indices in `mode`, best first, shape (B, k); -1 is an empty place.

    Examples:
        >>> score_rankings(Observations([[0, 2]], [1.0], (1, 4)), [[0, 0]], [[0, 1, 2]])
        RankingScores(recall=1.0, ndcg=0.5, hit_rate=1.0, queries=1)
    """
    check_observations(test, "test")
    mode, entries = mode_of(test, mode), _relevant(test).indices
    queries = as_indices(queries, len(test.shape), "queries").to(entries.device, torch.int64, copy=True)
    items = as_tensor(items, "items")
    if queries.ndim != 2 or items.ndim != 2 or len(items) != len(queries) or items.numel() == 0:
        raise ValueError(
            f"queries and items must have shapes (B, {len(test.shape)}) and (B, k), a row for each query, "
            f"got {tuple(queries.shape)} and {tuple(items.shape)}"
        )
    items = as_indices(items, items.shape[1], "items").to(entries.device, torch.int64)
    queries[:, mode] = 0
    check_range(queries, test.shape, "queries")
    check_range(items.masked_fill(items == -1, 0).reshape(-1, 1), test.shape[mode : mode + 1], "items")
    ordered = items.sort(dim=1).values
    if ((ordered.diff(dim=1) == 0) & (ordered[:, 1:] >= 0)).any():
        raise ValueError("a list holds the same item twice; fill empty places with -1")
    return _scores(entries, queries, items, mode, test.shape[mode])


def _relevant(test: Observations) -> Observations:
    return test[are_clicks(test)]


def _others(mode: int, indices: Tensor) -> list[int]:
    return [other for other in range(indices.shape[1]) if other != mode]


def _scores(entries: Tensor, queries: Tensor, items: Tensor, mode: int, size: int) -> RankingScores:
    relevant = ItemsOfQueries(queries, entries, mode, _others(mode, queries), size)
    scored = relevant.counts > 0
    if not scored.any():
        raise ValueError("no query has a relevant entry in test; an entry counts if its value is positive")
    hits, counts = relevant.contains(items)[scored].cpu().double(), relevant.counts[scored].cpu()
    gains = 1 / torch.arange(2, hits.shape[1] + 2, dtype=torch.float64, device="cpu").log2()
    ideal = gains.cumsum(0)[counts.clamp(max=len(gains)) - 1]
    means = (hits.sum(1) / counts).mean(), (hits @ gains / ideal).mean(), hits.amax(1).mean()
    recall, ndcg, hit_rate = map(float, means)
    return RankingScores(recall, ndcg, hit_rate, len(counts))
