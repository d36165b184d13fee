"""Models and data to and from TensorLy and pyttb."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arguments import as_floats
from ..data._observations import Observations
from ..models._cp import CP
from ..models._parts import kernel_factors
from ._contents import PathLike
from ._files import optional
from ._labelled import as_numpy
from ._tensors.text import ktensor_factors
from ._text.decoding import read_text


def to_tensorly(model: CP) -> Any:
    """A TensorLy CPTensor with the same entries. Biases become one more component for each mode.

    Examples:
        >>> to_tensorly(CP((4, 3), rank=2)).rank
        2
    """
    tensorly = optional("tensorly", "to_tensorly")
    factors = [tensorly.tensor(factor) for factor in plain_factors(model)]
    return tensorly.cp_tensor.CPTensor((None, factors))


def from_tensorly(cp_tensor: Any) -> CP:
    """A model from a TensorLy CPTensor, or from any pair of weights (or None) and factors.

    Examples:
        >>> from_tensorly(([2.0], [np.ones((1, 1)), np.ones((2, 1))])).to_dense().tolist()
        [[2.0, 2.0]]
    """
    weights, (first, *others) = cp_tensor
    first = as_floats(first, "each factor")
    if weights is not None:
        first = first * as_floats(weights, "weights").to(first)
    return CP.from_factors([first, *others])


def to_pyttb(tensor: CP | Observations) -> Any:
    """A pyttb ktensor from a model, or a sptensor from observations. To pyttb, a missing entry is a zero.

    Examples:
        >>> to_pyttb(CP((4, 3), rank=2)).shape
        (4, 3)
    """
    pyttb = optional("pyttb", "to_pyttb")
    if isinstance(tensor, Observations):
        values = as_numpy(tensor.values).astype(np.float64)
        return pyttb.sptensor(tensor.indices.cpu().numpy(), values[:, None], tensor.shape)
    return pyttb.ktensor([np.asfortranarray(factor, np.float64) for factor in plain_factors(tensor)])


def from_pyttb(tensor: Any) -> CP | Observations:
    """A model from a pyttb ktensor, or observations from a sptensor's stored entries or from a tensor.

    Examples:
        >>> from_pyttb(to_pyttb(CP((4, 3), rank=2))).rank
        2
    """
    pyttb = optional("pyttb", "from_pyttb")
    if isinstance(tensor, pyttb.ktensor):
        return from_tensorly((tensor.weights, tensor.factor_matrices))
    if isinstance(tensor, pyttb.sptensor):
        return Observations(tensor.subs.copy(), tensor.vals.flatten(), tensor.shape)
    if isinstance(tensor, pyttb.tensor):
        return Observations.from_dense(tensor.data)
    raise TypeError(f"expected a pyttb ktensor, sptensor or tensor, got {type(tensor).__name__}")


def read_ktensor(path: PathLike, *, encoding: str | None = None) -> CP:
    """The model in a ktensor text file of Tensor Toolbox, pyttb or GenTen. `encoding` is as in `read`.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchcp.io import write_toolbox
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_toolbox(CP((4, 3), rank=2), path := pathlib.Path(folder, "model.txt"))
        ...     read_ktensor(path).shape
        (4, 3)
    """
    return CP.from_factors(ktensor_factors(read_text(Path(path).expanduser(), encoding)))


def plain_factors(model: CP) -> list[NDArray[Any]]:
    """Copies of the factors of a model without biases that has the same entries."""
    if not isinstance(model, CP):
        raise TypeError(f"expected a CP, CPAL1 or CGTF model, got {type(model).__name__}")
    return [as_numpy(factor).copy() for factor in kernel_factors(model)]
