"""Two modes that hold the same entities, and the relations under which one is ever linked to itself.

Heads and tails have separate factors, so a model cannot learn that nothing is its own neighbour.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.records import Record
from .._base.shards import Shards
from ..data._labels import Labels
from ..data._matching import match

_SHARED = 0.5  # of the shorter mode's labels
_RETURNED = 0.9  # of the linked pairs
_FEWEST_PAIRS = 10


def find_self_links(
    indices: Tensor, shape: Sequence[int], labels: Labels | None, shards: Shards
) -> Record | None:
    """The two "modes", and the "contexts" of their self-links as indices of the other modes; or None."""
    labels = labels or Labels([None] * len(shape))
    for modes in itertools.combinations(range(len(shape)), 2):
        twins = _twins(labels, shape, *modes)
        if twins is None or (twins >= 0).sum() <= _SHARED * min(shape[mode] for mode in modes):
            continue
        entries = shards.joined(indices).long()
        heads, tails = twins.to(entries.device)[entries[:, modes[0]]], entries[:, modes[1]]
        own = labels[modes[0]]
        named = own is not None and isinstance(own[0], str) and not own[0].isdigit()
        if named or _are_mutual(heads, tails, shape[modes[1]]):
            others = [mode for mode in range(len(shape)) if mode not in modes]
            contexts = {tuple(each) for each in entries[heads == tails][:, others].tolist()}
            return {"modes": list(modes), "contexts": sorted(map(list, contexts))}
    return None


def barred_selves(record: Record, queries: Tensor, mode: int, shape: Sequence[int], labels: Labels) -> Tensor:
    """For each query, its own entity in `mode` if its context has no self-links, or else -1."""
    other = sum(record["modes"]) - mode
    twins = _twins(labels, shape, other, mode)
    if twins is None:
        return torch.full_like(queries[:, 0], -1)
    others = [each for each in range(len(shape)) if each not in record["modes"]]
    contexts = queries.new_tensor(record["contexts"]).view(len(record["contexts"]), len(others))
    reflexive = (queries[:, None, others] == contexts).all(2).any(1)
    return twins.to(queries.device)[queries[:, other]].masked_fill(reflexive | (queries[:, other] < 0), -1)


def _twins(labels: Labels, shape: Sequence[int], source: int, target: int) -> Tensor | None:
    """For each slice of one mode, that of the other with the same label or index, or -1."""
    ours, theirs = labels[source], labels[target]
    if ours is None and theirs is None and shape[source] == shape[target]:
        return torch.arange(shape[source], device="cpu")
    return None if ours is None or theirs is None else torch.from_numpy(match(labels, target, ours))


def _are_mutual(heads: Tensor, tails: Tensor, size: int) -> bool:
    """Numbers agree by chance, so they count as the same entities only if links come with their inverses.

    Where most pairs are linked, that too is chance, unless the diagonal is empty.
    """
    pairs = (heads * size + tails)[(heads >= 0) & (heads != tails)].unique()
    returned = torch.isin(pairs % size * size + pairs // size, pairs)
    telling = len(pairs) < size**2 / 2 or not (heads == tails).any()
    return len(pairs) >= _FEWEST_PAIRS and telling and bool(returned.float().mean() > _RETURNED)
