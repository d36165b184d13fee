"""Loss and gradient beside plain PyTorch."""

import argparse
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchcp import CP, Objective, Observations
from torchcp.losses import WeightedLSLoss
from torchcp.synthetic import Problem, random_problem

from ._harness import Table, fastest, main, peak_rate


def cube_problem(options: argparse.Namespace, seed: int = 0) -> Problem:
    """The CP-WOPT paper's largest problem, with its entries in random order."""
    size, missing = (100, 0.95) if options.quick else (1000, 0.995)
    problem = random_problem((size,) * 3, 5, missing=missing, seed=seed)
    order = torch.randperm(len(problem.data), generator=torch.Generator().manual_seed(seed))
    return Problem(problem.data[order], problem.factors)


def cube(options: argparse.Namespace) -> Observations:
    return cube_problem(options).data


def plain(data: Observations, rank: int) -> Callable[[], object]:
    """One evaluation of loss and gradient by `index_select`, product, sum and autograd."""
    factors = [torch.randn(size, rank, requires_grad=True) for size in data.shape]
    columns, values = data.indices.T.contiguous(), data.values.float()

    def evaluate() -> tuple[Tensor, ...]:
        a, b, c = (factor.index_select(0, column) for factor, column in zip(factors, columns))
        return torch.autograd.grad(((a * b * c).sum(1) - values).square().sum() / 2, factors)

    return evaluate


def fused(data: Observations, rank: int) -> Callable[[], object]:
    objective = Objective(CP(data.shape, rank), data)
    return lambda: torch.autograd.grad(objective(), list(objective.parameters()))


def by_index(data: Observations, rank: int) -> Callable[[], object]:
    model, loss = CP(data.shape, rank), WeightedLSLoss()
    return lambda: torch.autograd.grad(loss(model(data.indices), data.values), list(model.parameters()))


def reading_rate() -> float:
    """The bytes a second of a sum over more numbers than the caches hold."""
    numbers = torch.ones(1 << 26)
    return numbers.nbytes / fastest(numbers.sum)


def tables(options: argparse.Namespace) -> Iterator[Table]:
    data = cube(options)
    rows = []
    for name, ours, part, rank in [
        ("`Objective`", fused, data, 5),
        ("`Objective`", fused, data, 16),
        ("`model(indices)`", by_index, data, 16),
        ("`model(indices)`", by_index, data[:4096], 16),
    ]:
        repeats = 3 if len(part) > 4096 else 300
        peer, own = fastest(plain(part, rank), repeats), fastest(ours(part, rank), 5 * repeats)
        work, traffic = (len(part) / own * each for each in (6 * rank, 12 if ours is fused else 56))
        times = f"{peer * 1e3:.4g}", f"{own * 1e3:.3g}", f"{peer / own:.3g}x"
        shares = f"{work / peak_rate():.0%}", f"{traffic / reading_rate():.0%}"
        rows.append([name, f"{len(part):,}", rank, *times, *shares])
    yield Table(
        "Loss and gradient",
        f"Shape {data.shape}, float32, entries in random order, fastest of several runs. "
        '"Plain" is `index_select`, product, sum and autograd. The last columns are shares of the machine\'s '
        "limits: our multiply-adds a second (six for each entry and component) over a dense product's, and "
        "our bytes of entries a second over those of a plain sum.",
        ["path", "entries", "rank", "plain (ms)", "torchcp (ms)", "ratio", "arithmetic", "memory"],
        rows,
    )


if __name__ == "__main__":
    main(tables)
