"""Find the same brain activity with channels missing, as in section 5.5 of the CP-WOPT paper.

DIR/eeg/eeg.npz holds `X`, channels x samples x trials at 256 Hz, and each trial's `subject`
(H. Begleiter, UCI repository). A measurement is the mean over one subject's trials.
"""

import argparse
from pathlib import Path
from statistics import mean

import matplotlib.pyplot as plt
import numpy as np

import torchcp
from torchcp import CP, Labels, Observations, plot
from torchcp.metrics import factor_match_score

RATE, CYCLES = 256, 5
FREQUENCIES = np.arange(8.0, 46.0, 3.0)
MISSING = (1, 10, 20, 30, 40)


def load(folder: Path) -> np.ndarray:
    """Morlet wavelet magnitudes: channels x time-frequency x measurements."""
    with np.load(folder / "eeg" / "eeg.npz") as file:
        signals, subjects = file["X"], file["subject"]
    samples = signals.shape[1]
    spectrum = np.fft.fft(signals - signals.mean(1, keepdims=True), 2 * samples, axis=1)
    hertz = np.fft.fftfreq(2 * samples, 1 / RATE)[:, None]
    wavelets = (np.exp(-0.5 * (CYCLES * (hertz / frequency - 1)) ** 2) for frequency in FREQUENCIES)
    magnitudes = np.concatenate(
        [np.abs(np.fft.ifft(spectrum * each, axis=1)[:, :samples:8]) for each in wavelets], 1
    )
    return np.stack([magnitudes[:, :, subjects == subject].mean(2) for subject in np.unique(subjects)], 2)


def factorise(x: np.ndarray) -> CP:
    centred = x - np.nanmean(x, axis=0)  # across the channels that are there
    names = Labels([None] * 3, names=["channel", "frequency, then time", "measurement"])
    model = CP(x.shape, rank=3)
    torchcp.fit(model, Observations.from_dense(centred, labels=names))
    return model


def without_channels(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A copy in which each measurement has lost its own random channels."""
    places = np.random.default_rng(seed).random((x.shape[0], 1, x.shape[2])).argsort(0)
    return np.where(places < count, np.nan, x)


def match_scores(
    x: np.ndarray, repeats: int, counts: tuple[int, ...] = MISSING
) -> tuple[CP, dict[int, float]]:
    """The fit to all data, and the mean FMS with it for each number of missing channels."""
    whole, scores = factorise(x), {}
    for count in counts:
        models = (factorise(without_channels(x, count, seed)) for seed in range(repeats))
        scores[count] = mean(factor_match_score(whole.factors, model.factors) for model in models)
    return whole, scores


def main(folder: Path, output: Path, repeats: int = 3, counts: tuple[int, ...] = MISSING) -> dict[int, float]:
    whole, scores = match_scores(load(folder), repeats, counts)
    for count, score in scores.items():
        print(f"{count:2} channels missing: FMS {score:.3f}")
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
    plot.factors(whole, axes=axes.flat[:3])
    axes[1, 1].plot(list(scores), list(scores.values()), "o-")
    axes[1, 1].set(xlabel="channels missing in each measurement", ylabel="FMS", ylim=(0, 1.02))
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--output", type=Path, default=Path("output/eeg.png"))
    options = parser.parse_args()
    main(options.data, options.output)
