import numpy as np
import pytest
import torch

from torchcp import CP, Labels, Observations, fit, top_k
from torchcp.losses import SoftmaxLoss

pytestmark = pytest.mark.filterwarnings("ignore::torchcp.ConvergenceWarning")

NODES = np.arange(24)
NEAR = [(a, 0, b) for a in NODES for b in NODES if a // 4 == b // 4 and a != b]
SAME = [(a, 1, a) for a in NODES]


def best(triples, labels=None):
    data = Observations(triples, np.ones(len(triples)), (24, 2, 24), labels=labels)
    fit(model := CP(data.shape, 8), data, loss=SoftmaxLoss(modes=[2]), ridge=0.01, max_iter=20)
    return [top_k(model, [[a, relation, 0] for a in NODES], 2, 24)[1] for relation in (0, 1)]


@pytest.mark.parametrize("named", [False, True])
def test_an_entity_is_its_own_tail_only_where_the_relation_has_that(named):
    names = [f"n{node}" for node in NODES]
    triples = [each for each in NEAR if each[0] < each[2]] if named else NEAR
    near, same = best(triples + SAME, Labels([names, None, names]) if named else None)
    own = torch.from_numpy(NODES)[:, None]
    assert (near != own).all() and (near[:, -1] == -1).all() and (same == own).any(1).all()


def test_numbers_that_agree_by_chance_are_different_entities():
    triples = [(a, a % 2, (a + step) % 24) for a in NODES for step in (1, 2, 5)]
    assert all((lists >= 0).all() for lists in best(triples))
