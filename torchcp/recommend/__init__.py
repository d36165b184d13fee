"""Recommendations from a fitted model: top-k lists, their scores and splits, and new users or items."""

from .._lists import RankingScores, evaluate, score_rankings, similar, top_k
from ._fold_in import fold_in
from ._splits import split_by_time, split_per_user

__all__ = [
    "RankingScores",
    "evaluate",
    "fold_in",
    "score_rankings",
    "similar",
    "split_by_time",
    "split_per_user",
    "top_k",
]
