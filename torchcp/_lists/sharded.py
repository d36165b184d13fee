"""How well a model's lists find held-out entries, on shards and at a bounded cost."""

import copy
from typing import Any

import torch
from torch import Tensor

from .._base.modules import first_parameter
from .._base.scale import CHUNK
from .._base.shards import Shards
from .._training.hashes import coordinate_hash
from ..data._observations import Observations
from ..models._plain import own_forward
from .ids import are_clicks
from .scores import evaluate

_MOST_QUERIES, _FEWEST_QUERIES = 4096, 256
_NETWORK_CELLS = 1 << 21  # that a model with its own forward is asked for


def listing(like: Observations, indices: Tensor) -> Observations:
    """Entries of value 1, with the shape and the labels of others."""
    entries = copy.copy(like)
    entries.indices, entries.weights = indices, None
    entries.values = torch.ones_like(indices[:, 0], dtype=torch.float32)
    return entries


def list_scores(
    model: Any,
    held: Observations,
    train: Observations,
    mode: int,
    shards: Shards,
    k: int = 20,
    *,
    sample: bool = True,
) -> dict[str, float]:
    """The recall and NDCG of `evaluate` without the training entries; none if no held entry is relevant.

    Each rank has its own part of `held` and `train`, and ranks the lists of a part of the queries. With
    `sample`, only some thousands of queries are scored: always the same ones, however they are sharded.
    """
    held = held[are_clicks(held)]
    others, device = [n for n in range(len(train.shape)) if n != mode], first_parameter(model).device

    def keys_of(data: Observations) -> Tensor:
        return torch.cat([coordinate_hash(part[:, others], 0) for part in data.indices.split(CHUNK)])

    affordable = _NETWORK_CELLS // train.shape[mode] if own_forward(model) else _MOST_QUERIES
    most = min(max(affordable, _FEWEST_QUERIES), _MOST_QUERIES) if sample else None
    asked = shards.joined(keys_of(held).unique()[:most]).unique()[:most]

    def of_own_queries(data: Observations) -> Observations:
        chosen = torch.isin(keys := keys_of(data), asked.to(keys.device))
        indices = data.indices[chosen].long()
        if shards.active:
            (indices,) = shards.exchange(keys[chosen] % shards.processes, indices)
        return listing(train, indices.to(device))

    if len(asked) == 0:
        return {}
    held, seen, sums = of_own_queries(held), of_own_queries(train), [0.0, 0.0, 0.0]
    if len(held):
        found = evaluate(model, held, mode, k, seen if len(seen) else None)
        sums = [found.recall * found.queries, found.ndcg * found.queries, found.queries]
    recall, ndcg, queries = map(shards.total, sums)
    return {"recall": recall / queries, "ndcg": ndcg / queries}
