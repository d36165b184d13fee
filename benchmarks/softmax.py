"""`SoftmaxLoss` beside `ImplicitLoss`, on a knowledge graph and on clicks."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcp import CP, fit
from torchcp.losses import ImplicitLoss, SoftmaxLoss
from torchcp.recommend import evaluate

from ._harness import Table, main, timed
from .clicks import as_clicks


def tables(options: argparse.Namespace) -> Iterator[Table]:
    if options.data is not None:
        yield kinship_table(options.data / "clicks" / "kinship.npz", options.quick)
        yield clicks_table(options.data / "clicks" / "lastfm.npz", options.quick)


def read_triples(path: Path) -> tuple[tuple[int, ...], list[Tensor]]:
    """The shape, and the training, validation and test triples, each followed by their inverses."""
    file = np.load(path)
    people, relations, _ = file["shape"].tolist()
    parts = [torch.from_numpy(file[name]).long() for name in ("train", "valid", "test")]
    shift = torch.tensor([0, relations, 0])
    return (people, 2 * relations, people), [torch.cat([part, part.flip(1) + shift]) for part in parts]


@torch.no_grad()
def filtered_ranks(model: CP, asked: Tensor, true: Tensor) -> Tensor:
    """Each tail's rank among the people who are no other true answer. A tie counts against it."""
    heads, relations, tails = model.factors
    asked, true, ranks = asked.to(heads.device), true.to(heads.device), []
    keys = true[:, 0] * len(relations) + true[:, 1]
    for part in asked.split(1024):
        scores = (heads[part[:, 0]] * relations[part[:, 1]]) @ tails.T
        own = scores.gather(1, part[:, 2:])
        rows, answers = ((part[:, 0] * len(relations) + part[:, 1])[:, None] == keys).nonzero().T
        scores[rows, true[answers, 2]] = -torch.inf
        ranks.append(1.0 + (scores >= own).sum(1))
    return torch.cat(ranks)


def kinship_table(path: Path, quick: bool) -> Table:
    shape, parts = read_triples(path)
    train, rank, seeds = parts[0][:: 8 if quick else 1], 8 if quick else 200, range(1 if quick else 3)
    runs = [("`SoftmaxLoss(modes=[1, 2])`", SoftmaxLoss([1, 2]), seed) for seed in seeds]
    runs += [("`SoftmaxLoss(modes=[2])`", SoftmaxLoss([2]), 0), ("`ImplicitLoss()`", ImplicitLoss(), 0)]
    rows = []
    for name, loss, seed in runs:
        model = CP(shape, rank)
        seconds, result = timed(partial(fit, model, as_clicks(train, shape), loss=loss, seed=seed))
        valid, test = (filtered_ranks(model, part, torch.cat(parts)) for part in parts[1:])
        scores = (float(each.float().mean()) for each in (1 / valid, 1 / test, test <= 1, test <= 10))
        rows.append(
            [name, seed, f"{result.ridge:.3g}", *(f"{each:.3f}" for each in scores), f"{seconds:.0f}"]
        )
    return Table(
        "A knowledge graph",
        f"Kinship, in the split of Dettmers et al. (2018), with inverse relations and rank {rank}. All "
        "options are the defaults, and only training triples are given to `fit`. The head and the tail of "
        "each triple are ranked among all people but the other true answers; MRR is the mean reciprocal "
        "rank. The time includes choosing the penalty.",
        ["loss", "seed", "ridge", "MRR, validation", "MRR, test", "hits at 1", "hits at 10", "seconds"],
        rows,
    )


def clicks_table(path: Path, quick: bool) -> Table:
    file, rank, rows = np.load(path), 4 if quick else 64, []
    shape = tuple(file["shape"].tolist())
    train, test = (as_clicks(file[name], shape) for name in ("train", "test"))
    train = train[:: 32 if quick else 1]
    for name, loss in (("`SoftmaxLoss()`", SoftmaxLoss()), ("`ImplicitLoss()`", ImplicitLoss())):
        seconds, _ = timed(partial(fit, model := CP(shape, rank), train, loss=loss))
        scores = evaluate(model, test, k=10, exclude=train)
        rows.append([name, f"{scores.recall:.3f}", f"{scores.ndcg:.3f}", f"{seconds:.0f}"])
    return Table(
        "A sampled softmax",
        f"Last.fm (HetRec 2011), with {shape[0]:,} users and {shape[1]:,} items, at rank {rank} and with the "
        "default options. All items that a user has no training click for are ranked.",
        ["loss", "recall at 10", "NDCG at 10", "seconds"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
