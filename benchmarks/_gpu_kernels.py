"""Sweeps, gradients and lists on a GPU, beside implicit and plain PyTorch."""

import argparse
from collections.abc import Sequence
from functools import partial

import scipy.sparse
import torch
from torch import Tensor

from torchcp import CP, Objective, Observations, top_k
from torchcp.losses import ImplicitLoss, WeightedLSLoss
from torchcp.optim import ALS

from ._gpu_problems import (
    CLICKS,
    CUBE,
    WIDE,
    as_ones,
    bandwidth,
    busy_milliseconds,
    gowalla,
    milliseconds,
    planted,
    scaled,
    waited,
)
from ._harness import Table
from .recommenders import ALPHA, RIDGE

SETTINGS = {"loss": ImplicitLoss(1 / ALPHA), "ridge": RIDGE / ALPHA}
MOST_SWEEPS = 40


def sweeps(options: argparse.Namespace) -> Table:
    many = planted(CLICKS, scaled(2e7, options), 10, 3).indices.cpu()
    rows = []
    for name, data, repeats in (("gowalla", gowalla(options)[0], 3), ("planted", as_ones(many, CLICKS), 1)):
        # implicit's CUDA solver does not apply its `alpha`, so the matrix holds the confidences.
        matrix = scipy.sparse.csr_matrix((ALPHA * data.values.numpy(), data.indices.T.numpy()), data.shape)
        for rank in (64, 128, 256):
            whole, own_clock, model = min(
                (_implicit(matrix, rank) for _ in range(repeats)), key=lambda run: run[0]
            )
            goal = Objective(model, data, **SETTINGS)(precise=True).item()
            seconds, (count, solver) = min(
                (waited(partial(_reach, data, rank, goal)) for _ in range(4)), key=lambda run: run[0]
            )
            times = (f"{1e3 * each:,.0f}" for each in (whole, seconds))
            each_sweep = f"{1e3 * own_clock / 15:.3g}", f"{milliseconds(solver.step, 3):.3g}"
            rows.append(
                [f"{name}, {len(data):,}", rank, *times, count, f"{whole / seconds:.1f}", *each_sweep]
            )
    return Table(
        "Sweeps beside implicit's CUDA solver",
        f"implicit makes 15 sweeps with confidences of {ALPHA} and `regularization={RIDGE}`. We make sweeps "
        "of `ALS` from a new `CP` until our objective is at most its. Both times begin with the clicks in "
        "the host's memory, and are the best of several runs; on the planted clicks implicit runs once.",
        [
            "clicks",
            "rank",
            "implicit (ms)",
            "torchcp (ms)",
            "our sweeps",
            "speed-up",
            "its sweep (ms)",
            "ours (ms)",
        ],
        rows,
    )


def _implicit(matrix: scipy.sparse.csr_matrix, rank: int) -> tuple[float, float, CP]:
    """The seconds of the whole fit and of its sweeps alone, and the model."""
    from implicit.gpu.als import AlternatingLeastSquares

    peer, times = AlternatingLeastSquares(rank, RIDGE, random_state=0), []
    seconds, _ = waited(partial(peer.fit, matrix, False, lambda _, sweep, __: times.append(sweep)))
    return (
        seconds,
        sum(times),
        CP.from_factors([peer.user_factors.to_numpy(), peer.item_factors.to_numpy()]).cuda(),
    )


def _reach(data: Observations, rank: int, goal: float) -> tuple[int, ALS]:
    solver = ALS(Objective(CP(data.shape, rank, device="cuda"), data, **SETTINGS), tol=0)
    for count in range(1, MOST_SWEEPS):
        solver.step()
        if solver.value <= goal:
            return count, solver
    raise RuntimeError(f"{MOST_SWEEPS} sweeps have reached {solver.value}, and implicit {goal}")


def squared_error(factors: Sequence[Tensor], columns: Tensor, values: Tensor) -> Tensor:
    first, second, third = (factor.index_select(0, column) for factor, column in zip(factors, columns))
    return ((first * second * third).sum(1) - values).square().sum() / 2


def gradients(options: argparse.Namespace) -> Table:
    compiled, limit, rows = torch.compile(squared_error, dynamic=False), bandwidth(), []
    for shape, count, skew in ((CUBE, 5e6, 1), (WIDE, 5e7, 3)):
        data = planted(shape, scaled(count, options), 5, skew)
        for rank in (16, 64):
            model = CP(shape, rank, device="cuda")
            own, columns, objective = list(model.factors), data.indices.T.contiguous(), Objective(model, data)
            losses = [
                objective,
                lambda model=model, data=data: WeightedLSLoss()(model(data.indices), data.values),
                partial(compiled, own, columns, data.values),
            ]
            calls = [lambda loss=loss, own=own: torch.autograd.grad(loss(), own) for loss in losses]
            ours, by_index, theirs = (milliseconds(call, 5) for call in calls)
            busy, their_busy = busy_milliseconds(calls[0]), busy_milliseconds(calls[2])
            read = 3 * len(data) * (12 + 2 * 4 * rank)
            times = (f"{each:.3g}" for each in (theirs, ours, theirs / ours, their_busy / busy, by_index))
            rows.append([f"{len(data):,}", rank, *times, f"{read / busy / limit:.0%}"])
    return Table(
        "Loss and gradient",
        f"Squared error on entries in random order: even ones in {CUBE}, and skewed ones in {WIDE}. The peer "
        "is `index_select`, product and sum under `torch.compile`. A call's time includes Python and "
        "autograd; the device's own is from the profiler. The last column is the bytes of entries and rows "
        f"that we read in that time, over those of a copy ({limit / 1e9:.1f} TB/s). Rows that come from the "
        "cache lift it past 100%.",
        [
            "entries",
            "rank",
            "compiled (ms)",
            "`Objective` (ms)",
            "speed-up",
            "speed-up on the device",
            "`model(indices)` (ms)",
            "share of the bandwidth",
        ],
        rows,
    )


def row_lengths(options: argparse.Namespace) -> Table:
    count, rows = scaled(2e7, options), []
    for length in (1, 10, 1000, 1_000_000):
        others = torch.randint(10_000, (count,), device="cuda")
        pairs = torch.stack([torch.arange(count, device="cuda") // length, others], 1)
        data = Observations(pairs, torch.randn(count, device="cuda"), (count // length, 10_000), None, "keep")
        model = CP(data.shape, 16, device="cuda")
        model.factors[1].requires_grad_(False)
        solver = ALS(Objective(model, data, ridge=1.0), tol=0, accelerate=False)
        rows.append(
            [
                f"{length:,}",
                f"{count // length:,}",
                f"{1e3 * min(waited(solver.step)[0] for _ in range(4)):.3g}",
            ]
        )
    return Table(
        "Short and long rows",
        f"An exact solve of one mode with {count:,} entries at rank 16, and the objective after it.",
        ["entries of a row", "rows", "ms"],
        rows,
    )


def lists(options: argparse.Namespace) -> Table:
    model = CP((100_000, scaled(1e6, options)), 64, device="cuda").requires_grad_(False)
    users, items = model.factors
    rows = []
    for count in (1, 64, 8192):
        queries = torch.nn.functional.pad(torch.arange(count, device="cuda")[:, None], (0, 1))
        calls = [
            partial(top_k, model, queries, 1, 20),
            lambda count=count: [(part @ items.T).topk(20) for part in users[:count].split(1024)],
        ]
        torch.testing.assert_close(calls[0]()[0], torch.cat([best.values for best in calls[1]()]))
        ours, theirs = map(milliseconds, calls)
        busy, their_busy = map(busy_milliseconds, calls)
        rows.append(
            [f"{count:,}", *(f"{each:.3g}" for each in (theirs, ours, theirs / ours, their_busy / busy))]
        )
    return Table(
        "Lists",
        f"The best 20 of {len(items):,} items at rank 64. The peer takes 1,024 users at a time, and checks "
        "nothing.",
        ["users", "`matmul` and `topk` (ms)", "`top_k` (ms)", "speed-up", "speed-up on the device"],
        rows,
    )
