"""`Imputer`, which needs scikit-learn."""

from ..io import optional

optional("sklearn", "torchcp.Imputer", package="scikit-learn")

from .estimator import Imputer  # noqa: E402

__all__ = ["Imputer"]
