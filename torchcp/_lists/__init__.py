"""Top-k lists from any model, and their scores. Fits use them too; `recommend` makes them public."""

from .ids import (
    Mode,
    check_finite,
    check_observations,
    encode,
    factor_model,
    ids_of,
    labels_of,
    matched_modes,
    mode_of,
    names_of,
    recipes_of,
    recoded,
)
from .scores import RankingScores, evaluate, score_rankings
from .search import similar, top_k

__all__ = [
    "Mode",
    "RankingScores",
    "check_finite",
    "check_observations",
    "encode",
    "evaluate",
    "factor_model",
    "ids_of",
    "labels_of",
    "matched_modes",
    "mode_of",
    "names_of",
    "recipes_of",
    "recoded",
    "score_rankings",
    "similar",
    "top_k",
]
