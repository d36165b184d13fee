"""A recommender for ten million generated clicks, fitted on the GPU.

    python examples/gpu_clicks.py [--device cuda] [--users 100000] [--rank 64]

Each user likes a few of 200 genres, and within a genre some items are far more popular than others.
"""

import argparse
import time
from collections.abc import Sequence

import torch

from torchcp import CP, Observations, fit
from torchcp.losses import ImplicitLoss
from torchcp.recommend import evaluate

GENRES = 200
GENRES_OF_A_USER = 3
CLICKS_OF_A_USER = 120
USERS_FOR_AN_ITEM = 2


def generated_clicks(users: int, device: torch.device) -> Observations:
    random = torch.Generator(device).manual_seed(0)
    size = max(users // USERS_FOR_AN_ITEM // GENRES, 2)  # of a genre
    tastes = (GENRES * torch.rand(users, GENRES_OF_A_USER, generator=random, device=device) ** 2).long()
    moods = torch.randint(GENRES_OF_A_USER, (users, CLICKS_OF_A_USER), generator=random, device=device)
    places = (size * torch.rand(moods.shape, generator=random, device=device) ** 2).long()
    items = tastes.gather(1, moods) * size + places
    cells = (torch.arange(users, device=device)[:, None] * GENRES * size + items).unique()
    pairs = torch.stack([cells // (GENRES * size), cells % (GENRES * size)], dim=1)
    return Observations(pairs, torch.ones(len(pairs), device=device), (users, GENRES * size))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda", help="where to fit")
    parser.add_argument("--users", type=int, default=100_000, help="the number of users")
    parser.add_argument("--rank", type=int, default=64, help="the number of components")
    options = parser.parse_args(arguments)
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch finds no GPU; pass --device cpu")
    train, test = generated_clicks(options.users, options.device).split(0.2)
    name = torch.cuda.get_device_name(options.device) if options.device.type == "cuda" else options.device
    print(f"{len(train):,} clicks of {train.shape[0]:,} users on {train.shape[1]:,} items, on {name}")

    for attempt in ("The first fit, which loads or compiles the kernels,", "A second fit"):
        model = CP(train.shape, options.rank, device=options.device)
        start = time.perf_counter()
        fit(model, train, loss=ImplicitLoss())
        print(f"{attempt} took {time.perf_counter() - start:.1f} s")

    counts = train.indices[:, 1].bincount(minlength=train.shape[1]).float()
    popularity = CP.from_factors([counts.new_ones(train.shape[0], 1), counts[:, None]])
    ours, plain = (evaluate(each, test, k=20, exclude=train).recall for each in (model, popularity))
    print(f"Recall@20 on held-out clicks: {ours:.3f}; the most popular items get {plain:.3f}")


if __name__ == "__main__":
    main()
