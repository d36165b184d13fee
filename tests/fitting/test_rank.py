import pytest
import torch

from torchcp import CP, fit, select_rank
from torchcp._base.shards import Shards
from torchcp._factors import auto as _auto
from torchcp._factors import search as _search
from torchcp._problem.problem import Problem
from torchcp._training.holdout import hold_out, lost_fibers
from torchcp.data._observations import fiber_keys
from torchcp.metrics import tensor_completion_score
from torchcp.synthetic import random_problem

SHAPE = (20, 18, 16)
ALONE = Shards(False, torch.device("cpu"))


@pytest.mark.parametrize(
    ("rank", "fibers", "noise"), [(1, None, 0.1), (5, None, 0.1), (3, 2, 0.1), (2, None, 0.0)]
)
def test_the_true_rank_is_found(rank, fibers, noise):
    selection = select_rank(random_problem(SHAPE, rank, missing=0.5, fibers=fibers, noise=noise).data)
    assert (selection.rank, selection.fibers) == (rank, fibers)
    assert selection.errors[selection.ranks.index(rank)] < 1.05 * min(selection.errors) + 1e-6


@pytest.mark.parametrize(("shape", "rank", "missing"), [((15, 12), 2, 0.2), ((12, 12, 12), 3, 0.6)])
def test_small_data_loses_no_component_and_gains_none_by_luck(shape, rank, missing):
    assert select_rank(random_problem(shape, rank, missing=missing, seed=21).data).rank == rank


def test_shrinkage_at_a_higher_rank_does_not_hide_the_true_one():
    data = random_problem((50, 40, 30), 5, missing=0.8, seed=8).data
    assert select_rank(data, max_rank=12).rank == 5


@pytest.mark.parametrize("fibers", [None, 0, 1, 2])
@pytest.mark.parametrize("missing", [0.1, 0.8])
def test_held_out_entries_are_missing_as_the_gaps_are(fibers, missing):
    data = random_problem(SHAPE, 1, missing=missing, fibers=fibers).data
    assert lost_fibers(data, ALONE) == fibers
    train, held = hold_out(Problem(CP(SHAPE, 1), data), fibers, seed=0)
    assert len(train) + len(held) == len(data)
    assert 0.02 < len(held) / len(data) < 0.2
    if fibers is not None:
        assert not torch.isin(fiber_keys(held, fibers), fiber_keys(train, fibers)).any()


def test_sparse_ratings_are_not_mistaken_for_missing_fibers():
    assert lost_fibers(random_problem((200, 150, 2), 1, missing=0.97).data, ALONE) is None


@pytest.mark.parametrize(("noise", "error"), [(0.02, 0.02), (0.7, 0.4)])
def test_costly_thin_data_is_searched_once(noise, error, monkeypatch):
    problem, counts = random_problem(SHAPE, 2, missing=0.8, noise=noise), []

    def noted(sample, *others):
        counts.append(sample.entries.count)
        return _search.search(sample, *others)

    monkeypatch.setattr(_search, "_WORK", 0)  # as if the data were large
    monkeypatch.setattr(_auto, "search", noted)
    fit(model := CP(SHAPE, 2), problem.data)
    cells = torch.ones(SHAPE).nonzero()
    assert counts == [pytest.approx(0.9 * len(problem.data), rel=0.03)]
    assert tensor_completion_score(problem.truth(cells), model.predict(cells)) < error
