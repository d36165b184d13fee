"""The users for an item."""

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag

from .evidence import ROUGH_SHARE, Evidence


def audience(evidence: Evidence, items: Tensor) -> Tensor:
    """(B, users): how strongly each user's history points to each item. The mixer has no part in it.

    It is the rough score with all clicks counting alike, which unlike a logit compares between users.
    Item -1 is one never seen, for which the most active users come first.
    """
    known, items = items >= 0, items.clamp(min=0)
    vectors, log = evidence.vectors, evidence.log
    likeness = ROUGH_SHARE * (embedding(items, vectors) * evidence.spectrum) @ vectors.T
    for links in (evidence.together, evidence.before, evidence.linked):
        if links.exist:
            likeness = likeness.scatter_add(1, *links.of(items))
    scales = evidence.counts.clamp(min=1).to(vectors.dtype).rsqrt()
    table = torch.where(known[:, None], likeness * scales, 1).T.contiguous()
    sums = embedding_bag(log.items, table, log.starts[:-1].int(), mode="sum").T
    return sums * log.lengths.clamp(min=1).to(vectors.dtype).rsqrt()
