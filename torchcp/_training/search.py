"""The search for a strength, such as that of a penalty, by the error on held-out data."""

from collections.abc import Callable
from typing import Generic, TypeVar

Trial = TypeVar("Trial")

_MOST_TRIALS = 30  # in one direction, which only data without noise needs


class Search(Generic[Trial]):
    """A pattern search on a logarithmic scale, in which each trial varies the best one so far.

    Args:
        judge: Trains a trial, and returns it with its held-out error.
        least_gain: The share of the error that a trial must win, since further training alone wins a little.
            If it is negative, a trial may lose as much.
    """

    def __init__(
        self, first: Trial, judge: Callable[[Trial], tuple[Trial, float]], least_gain: float
    ) -> None:
        self._judge = judge
        self._least_gain = least_gain
        self.best, self.error = judge(first)

    def attempt(self, trial: Trial) -> bool:
        """Keep a trial if it is better than the best, and say whether it was."""
        trial, error = self._judge(trial)
        better = error + self._least_gain * abs(error) < self.error
        if better:
            self.best, self.error = trial, error
        return better

    def climb(self, vary: Callable[[Trial, float], Trial], factor: float, most: int = _MOST_TRIALS) -> int:
        """Multiply the strength by a factor for as long as that helps, and return how often it did."""
        count = 0
        while count < most and self.attempt(vary(self.best, factor)):
            count += 1
        return count

    def walk(
        self,
        vary: Callable[[Trial, float], Trial],
        stride: float,
        *,
        halvings: int = 0,
        most: int = _MOST_TRIALS,
    ) -> None:
        """Climb down by the stride, or else up. Then try strides that are halved on that scale, once each."""
        for halved in range(halvings + 1):
            for sign in (-1, 1):
                if self.climb(vary, stride ** (sign / 2**halved), 1 if halved else most):
                    break
