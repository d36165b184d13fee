"""Separate a moving foreground from its background, in generated frames.

The background, under changing light, has a low rank. Least squares smears whatever moves into it.
To CPAL1 the moving things are outliers, and the outlier scores trace them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcp
from torchcp.diagnostics import outlier_scores
from torchcp.metrics import nmse


def film(height: int, width: int, length: int) -> tuple[Tensor, Tensor]:
    """The background, and the frames in which a bright ball crosses it."""
    y, x, t = torch.meshgrid(*(torch.linspace(0, 1, size) for size in (height, width, length)), indexing="ij")
    sky = (0.55 - 0.35 * y) * (1 - 0.3 * t)
    fence = 0.2 * (y > 0.6) * (torch.sin(40 * x) > 0)
    lamp = 0.3 * torch.exp(-((x - 0.8) ** 2 + (y - 0.25) ** 2) / 0.01) * (1 + torch.sin(12 * t)) / 2
    background = sky + fence + lamp
    ball = ((x - 0.1 - 0.8 * t) * width / height) ** 2 + (y - 0.5 - 0.1 * torch.sin(9 * t)) ** 2 < 0.02
    noise = 0.01 * torch.randn(background.shape, generator=torch.Generator().manual_seed(0))
    return background, background.masked_fill(ball, 1.0) + noise


def main(output: Path, size: tuple[int, int, int] = (48, 64, 40)) -> dict[str, float]:
    background, frames = film(*size)
    data = torchcp.Observations.from_dense(frames)
    models = {"least squares": torchcp.CP(size, 3), "CPAL1": torchcp.CPAL1(size, 3)}
    pictures, errors = {"frame": frames}, {}
    for name, model in models.items():
        torchcp.fit(model, data)
        pictures[f"background by\n{name}"] = found = model.to_dense().detach()
        errors[name] = nmse(background, found)
        print(f"{name:>13}: NMSE of the background {errors[name]:.5f}")
    pictures["outlier\nscore above 5"] = (outlier_scores(models["CPAL1"], data) > 5).reshape(size).float()

    figure, axes = plt.subplots(len(pictures), 4, figsize=(9, 6.8), layout="constrained")
    for row, (name, picture) in zip(axes, pictures.items()):
        row[0].set_ylabel(name)
        for ax, time in zip(row, range(size[2] // 8, size[2], size[2] // 4)):
            ax.imshow(picture[:, :, time].numpy(), cmap="gray", vmin=0, vmax=1)
            ax.set(xticks=[], yticks=[], title=f"time {time}" if name == "frame" else "")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/foreground.png"))
    main(parser.parse_args().output)
