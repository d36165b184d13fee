"""The ensemble's members: the learned ones, their budget, and one that is added from outside."""

import numpy as np
import pytest
import torch

from torchcp import Observations, complete, fit_completion
from torchcp._completion import procedure
from torchcp._completion.learned import surroundings
from torchcp._completion.learned.similar import SimilarRows
from torchcp._completion.members.base import Member
from torchcp._completion.members.listed import MEMBERS
from torchcp._completion.predictors import Factors
from torchcp._completion.scores import Scores
from torchcp.synthetic import coupled_problem

RANDOM = np.random.default_rng(0)
TURNS = RANDOM.uniform(0, 6, 400)
CURVE = np.column_stack(
    [np.sin(TURNS), np.cos(TURNS), np.sin(2 * TURNS), np.cos(3 * TURNS), RANDOM.random(400)]
)


def error(truth, hidden, **options):
    return np.std((complete(np.where(hidden, np.nan, truth), **options) - truth)[hidden])


def test_similar_rows_follow_a_curve_which_quick_does_not_learn():
    hidden = (RANDOM.random(CURVE.shape) < 0.15) & (np.arange(5) < 4)
    state = torch.get_rng_state()
    assert error(CURVE, hidden) < 0.4 * error(CURVE, hidden, effort="quick")
    assert torch.get_rng_state().equal(state)


def test_a_row_does_not_attend_to_itself():
    rows, random = torch.tensor(RANDOM.normal(size=(200, 4))), torch.Generator().manual_seed(0)
    model = SimilarRows(rows, torch.arange(4)).trained(30, torch.zeros(200, 4, dtype=torch.bool), random)
    new = torch.tensor(RANDOM.normal(size=(200, 4)))
    assert (model.fills(new.index_fill(1, torch.tensor(0), torch.nan)) - new)[:, 0].std() < 1.25


@pytest.mark.parametrize(("most", "apart"), [(200, 1), (200, 8), (40, 1), (40, 8)])
def test_the_nearest_steps_are_those_of_a_full_search_among_the_candidates(most, apart, monkeypatch):
    monkeypatch.setattr(surroundings, "_MOST_CANDIDATES", most)
    rows, steps = np.random.default_rng(0).normal(size=(101, 3)).cumsum(0), np.arange(101)
    distances = np.linalg.norm(rows[:, None] - rows, axis=2)
    distances[(abs(steps[:, None] - steps) < apart) | (steps % (1 + 100 // most) > 0)] = np.inf
    assert surroundings._nearest(torch.tensor(rows), 4, apart).tolist() == distances.argsort()[:, :4].tolist()


def test_the_correction_learns_that_steps_are_no_slopes():
    steps = (RANDOM.normal(size=(1500, 6)) * (RANDOM.random((1500, 6)) < 0.2)).cumsum(0)
    x = steps + 8 * (RANDOM.random(steps.shape) < 0.01) * RANDOM.normal(size=steps.shape)
    hidden = (RANDOM.random(x.shape) < 0.15) & (x == steps)
    assert error(x, hidden) < 0.9 * error(x, hidden, effort="quick")


@pytest.mark.parametrize(("shares", "trained"), [((0.0, 1.0), 1), ((0.5, 0.9, 0.9, 1.0), 3)])
def test_a_member_is_added_in_one_class_and_trained_while_it_gains(shares, trained, monkeypatch):
    x, stages = np.random.default_rng(0).normal(size=(40, 30)), []

    class Oracle(Member):
        name, learned = "oracle", True

        @classmethod
        def fit(cls, known):
            for share in shares:
                stages.append(member := cls())
                member.share = share
                yield member

        def refit(self, known):
            return self

        def predictor(self, known):
            return Factors([self.share * torch.tensor(x), torch.eye(30).double()])

    monkeypatch.setattr(
        procedure, "MEMBERS", (*MEMBERS[:1], *(m for m in MEMBERS if m.__name__ == "Baseline"), Oracle)
    )
    hidden = RANDOM.random(x.shape) < 0.2
    fills = fit_completion(Observations.from_dense(x, ~hidden)).predict(np.argwhere(hidden)).numpy()
    assert len(stages) == trained
    assert np.std(fills - x[hidden]) == pytest.approx(0.1 if trained > 1 else 1, abs=0.12)


def test_each_member_gets_its_own_weight_beside_a_model_with_graphs(monkeypatch):
    problem, finals = coupled_problem((14, 12, 10), 2, snr=10, missing=0.3, graph_modes=(0,)), []

    def refitted(*arguments, refitted=procedure.refitted):
        finals.append(refitted(*arguments))
        return finals[0]

    def weights(self, kind):
        shares = [{"sampled": 0.75, "compact": 0.25}.get(each.name, 0) for each in self._members]
        return torch.tensor([shares]).double()

    monkeypatch.setattr(procedure, "refitted", refitted)
    monkeypatch.setattr(Scores, "_weights", weights)
    cells = problem.data.indices
    fills = fit_completion(problem.data, graphs=problem.graphs, kinds="number", effort="quick").predict(cells)
    own = {member.name: member.predict(finals[0], cells).detach() for member in finals[0].members}
    np.testing.assert_allclose(fills, 0.75 * own["sampled"] + 0.25 * own["compact"], rtol=1e-4, atol=1e-5)
