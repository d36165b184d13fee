"""Peers for series of shape (steps, sensors): two ways to fill lost sensors, and boosted trees over lags."""

import itertools

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor


def neighbours_mean(x: np.ndarray, links: np.ndarray) -> np.ndarray:
    weights = links**2 - np.diag(np.diag(links) ** 2) + 1e-6
    return np.nan_to_num(x) @ weights / (np.isfinite(x) @ weights)


def dense_kriging(x: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Around each step's mean, under the regularised Laplacian with the least leave-one-out error."""
    known = np.isfinite(x).any(0)
    values = pd.DataFrame(x[:, known]).interpolate(limit_direction="both").to_numpy()
    means, fills = values.mean(1, keepdims=True), {}
    for power, reach in itertools.product((1, 2, 4), (0.03, 0.1, 0.3, 1)):
        weights = links**power - np.diag(np.diag(links) ** power)
        covariance = np.linalg.inv(np.eye(len(links)) + (np.diag(weights.sum(1)) - weights) / reach)
        deviations = np.sqrt(np.diag(covariance))
        correlation = (covariance / deviations / deviations[:, None])[known]
        for nugget in (0.01, 0.03, 0.1, 0.3, 1):
            precision = np.linalg.inv(correlation[:, known] + nugget * np.eye(known.sum()))
            coefficients = (values - means) @ precision
            fills[abs(coefficients / np.diag(precision)).mean()] = coefficients, correlation
    coefficients, correlation = fills[min(fills)]
    return means + coefficients @ correlation


def boosted_trees(x: np.ndarray, period: int, first: int, horizon: int) -> np.ndarray:
    """Trained before step `first`, for all series at once. From there on it forecasts every `horizon` steps.

    Its target is the departure from the mean of the earlier cycles, and it reads that of the week too.
    """
    table, steps, units = pd.DataFrame(x), np.arange(len(x))[:, None], np.nanstd(x[:first], 0) + 1e-9

    def phase_means(length: int) -> pd.DataFrame:
        return table.groupby(steps[:, 0] % length).transform(lambda cycles: cycles.expanding().mean().shift())

    usual = phase_means(period).fillna(table.expanding().mean().shift(horizon))
    departures = table - usual
    common = pd.DataFrame(np.outer((departures / units).mean(axis=1), units))
    latest = [departures, departures.shift(1), departures.ffill()]
    latest += [*(departures.ewm(halflife=life).mean() for life in (1, 4, 24)), common, table.ffill()]
    cyclic = [departures.shift(period), phase_means(7 * period) - usual, usual]

    def features(ahead: int) -> np.ndarray:
        measured = [*(each.shift(ahead) for each in latest), *cyclic, usual.shift(ahead)]
        places = [steps % period, steps // period % 7, ahead, np.arange(x.shape[1])]
        return np.stack(np.broadcast_arrays(*(each.to_numpy() / units for each in measured), *places), 2)

    targets = departures.to_numpy() / units
    aheads = np.random.default_rng(0).integers(horizon, size=x.shape)
    aheads[first:] = (steps[first:] - first) % horizon
    inputs = features(1)
    for ahead in range(1, horizon):
        inputs[aheads == ahead] = features(ahead + 1)[aheads == ahead]
    learned = np.isfinite(targets) & (steps < first)
    inputs = inputs[..., np.isfinite(inputs[learned]).any(0)]
    trees = HistGradientBoostingRegressor(max_iter=400, learning_rate=0.06, random_state=0)
    trees.fit(inputs[learned], targets[learned])
    forecasts = trees.predict(inputs[first:].reshape(-1, inputs.shape[2])).reshape(-1, x.shape[1])
    return usual.to_numpy()[first:] + units * forecasts
