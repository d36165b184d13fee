"""Recommendations from a fitted model: top-k lists, their scores and splits, and new entries."""

from .._factors.folding.fold_in import fold_in
from .._lists.scores import RankingScores, evaluate, score_rankings
from .._lists.search import similar, top_k
from ._splits import split_by_time, split_per_user
from ._update import update

__all__ = [
    "RankingScores",
    "evaluate",
    "fold_in",
    "score_rankings",
    "similar",
    "split_by_time",
    "split_per_user",
    "top_k",
    "update",
]
