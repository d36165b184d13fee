"""Warnings about a result that exists but may mislead."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class FitWarning(UserWarning):
    """The base of every warning about data or about a fit.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FitWarning)  # within this block, any of them raises
    """


class DataWarning(FitWarning):
    """The data cannot support the model: empty slices, too few entries, or the wrong sign.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", DataWarning)  # for data whose empty slices are known
    """


class ConvergenceWarning(FitWarning):
    """The solver stopped before it met its tolerance.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", ConvergenceWarning)  # for a fit that is cut short on purpose
    """


class DegeneracyWarning(FitWarning):
    """Components cancel, repeat or vanish, so the factors should not be interpreted.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DegeneracyWarning)  # where the factors will be interpreted
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package, which is the one the user can change."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
