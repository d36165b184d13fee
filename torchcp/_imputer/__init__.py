"""`Imputer`, which needs scikit-learn."""

from ..io._files import optional

optional("sklearn", "torchcp.Imputer", package="scikit-learn")
