"""Models and data to and from TensorLy and pyttb."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from .._base.arguments import as_floats
from ..data._observations import Observations
from ..models._cp import CP
from ..models._parafac2 import PARAFAC2
from ..models._parts import kernel_factors
from ..models._tucker import Tucker
from ._contents import PathLike
from ._files import optional
from ._labelled import as_numpy
from ._tensors.text import ktensor_factors
from ._text.decoding import read_text


def to_tensorly(model: CP | Tucker | PARAFAC2) -> Any:
    """A TensorLy CPTensor, TuckerTensor or Parafac2Tensor with the same entries.

    Biases become one more component for each mode. Each trial of a PARAFAC2 model gets its own length.

    Examples:
        >>> to_tensorly(CP((4, 3), rank=2)).rank
        2
    """
    tensorly = optional("tensorly", "to_tensorly")

    def copied(tensors: Iterable[Tensor]) -> list[Any]:
        return [tensorly.tensor(as_numpy(tensor).copy()) for tensor in tensors]

    if isinstance(model, Tucker):
        return tensorly.tucker_tensor.TuckerTensor((*copied([model.core]), copied(model.factors)))
    if isinstance(model, PARAFAC2):
        trials = (rows[: int(rows.any(1).nonzero().max()) + 1] for rows in model.projections)
        return tensorly.parafac2_tensor.Parafac2Tensor((None, copied(model.factors), copied(trials)))
    return tensorly.cp_tensor.CPTensor((None, [tensorly.tensor(factor) for factor in plain_factors(model)]))


def from_tensorly(cp_tensor: Any) -> Any:
    """A `CP`, `Tucker` or `PARAFAC2` model from TensorLy's result, or from a tuple of the same parts.

    Those are weights (or None) and factors; a core and factors; or weights, factors and projections.

    Examples:
        >>> from_tensorly(([2.0], [np.ones((1, 1)), np.ones((2, 1))])).to_dense().tolist()
        [[2.0, 2.0]]
    """
    weights, factors, *projections = cp_tensor
    first, *others = (as_floats(factor, "each factor") for factor in factors)
    weights = None if weights is None else as_floats(weights, "weights").to(first)
    if weights is not None and weights.ndim > 1:
        shape = [len(factor) for factor in (first, *others)]
        return _filled(Tucker(shape, weights.shape, device="meta"), [weights, first, *others])
    first = first if weights is None else first * weights
    if not projections:
        return CP.from_factors([first, *others])
    padded = pad_sequence([as_floats(each, "each projection") for each in projections[0]], batch_first=True)
    blank = PARAFAC2((*padded.shape[:2], len(others[-1])), first.shape[1], device="meta")
    return _filled(blank, [padded, first, *others])


def _filled(blank: nn.Module, parts: list[Tensor]) -> nn.Module:
    """The model with copies of these parameters, in the dtype and on the device of the last."""
    expected = {name: tuple(parameter.shape) for name, parameter in blank.named_parameters()}
    shapes = [tuple(part.shape) for part in parts]
    if shapes != list(expected.values()) or not all(part.isfinite().all() for part in parts):
        raise ValueError(f"the parts must be finite and of the shapes {expected}, got the shapes {shapes}")
    copies = {name: part.to(parts[-1], copy=True).contiguous() for name, part in zip(expected, parts)}
    blank.load_state_dict(copies, assign=True)
    return blank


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
