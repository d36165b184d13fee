"""The score that `torchcp recommend` prints: how well a fit without some clicks finds them."""

from collections.abc import Callable, Iterator

import torch

from .._base.times import as_numbers
from .._lists.scores import evaluate
from .._ranker.log import log_of
from .._ranker.ranker import Ranker
from ..data._observations import Observations
from ..models._cp import CP
from ..recommend._splits import split_by_time, split_per_user

_LATEST = 0.05  # of the clicks are held out; or more, up to the next share, to make the next number
_MOST_LATEST, _ENOUGH = 0.2, 200
_WINDOWS = (1 / 200, 1 / 40, 1 / 8, 1)  # the latest shares of the clicks, of which the best counts as recent


def held_out_scores(
    clicks: Observations, fitted: Callable[[Observations], Ranker], k: int, seed: int, *, repeats: bool
) -> str:
    """Under a clock the log is cut at one moment, since that is what lists for now will meet."""
    clock = log_of(clicks, clicks.times, "the log").has_clock()
    try:
        train, test, what = _at_one_moment(clicks, repeats=repeats) if clock else _by_user(clicks, seed)
    except ValueError:
        cause = "The latest clicks only repeat earlier ones" if clock else "No user has clicked two items"
        return f"{cause}, so there are no held-out scores."
    exclude = None if repeats and clock else train
    ours = evaluate(fitted(train), test, 1, k, exclude)
    simple = (evaluate(model, test, 1, k, exclude) for model in _popular(train, lately=clock))
    theirs = max(simple, key=lambda scores: scores.recall)
    return (
        f"With {what} held out: recall {ours.recall:.3f} and NDCG {ours.ndcg:.3f} at {k}, "
        f"against {theirs.recall:.3f} and {theirs.ndcg:.3f} for the {'lately ' * clock}most popular items."
    )


def _at_one_moment(clicks: Observations, *, repeats: bool) -> tuple[Observations, Observations, str]:
    assert clicks.times is not None
    share = min(max(_ENOUGH / len(clicks), _LATEST), _MOST_LATEST)
    # Where each click is a cell of its own, the split keeps repeats.
    places = torch.arange(len(clicks))
    cells = torch.stack([places, torch.zeros_like(places)], 1) if repeats else clicks.indices
    numbered = Observations(cells, places, (len(clicks), 1) if repeats else clicks.shape, duplicates="keep")
    train, test = (clicks[part.values.long()] for part in split_by_time(numbered, share, clicks.times))
    return train, test, f"the latest {1 - len(train) / len(clicks):.0%} of the clicks"


def _by_user(clicks: Observations, seed: int) -> tuple[Observations, Observations, str]:
    if clicks.times is None or clicks.times.nunique() == 1:
        return *split_per_user(clicks, 0.2, seed), "a fifth of each user's items"
    return *split_per_user(clicks, 1, seed, times=clicks.times), "each user's last item"


def _popular(train: Observations, *, lately: bool) -> Iterator[CP]:
    """Models that list by the number of users, in the whole log or in its latest parts."""
    indices = train.indices
    if lately and train.times is not None:
        indices = indices[as_numbers(train.times).argsort(stable=True)]
    for share in _WINDOWS if lately else (1,):
        items = indices[int((1 - share) * len(indices)) :].unique(dim=0)[:, 1]
        counts = torch.bincount(items, minlength=train.shape[1])[:, None].float()
        yield CP.from_factors([torch.ones(train.shape[0], 1), counts])
