"""How a model over indices does on a batch of held-out entries."""

from torch import Tensor, nn

from .._base.modules import first_parameter
from .._base.precision import widened
from .._problem.entries import Entries
from .._problem.softmax import Draws, SoftmaxTerm, masses_of
from .._training.batches import Batch
from .._training.task import Score
from ..data._observations import Observations
from ..losses._base import summed_loss, traits_of
from ..models._plain import domain, predicted


def entry_score(model: nn.Module, loss: nn.Module | None, batch: Batch) -> Score:
    """Predictions count only where the weight is not zero."""
    indices, values, weights = batch
    assert values is not None
    masses = masses_of(values, weights)
    score = Score(len(values), relevant=indices[masses > 0])
    if loss is not None and traits_of(loss).competing:
        return score._replace(loss=_softmax_total(model, loss, indices, masses))
    output = widened(predicted(model, indices))
    values = values.to(output.dtype)
    if loss is not None:
        total = summed_loss(loss, output, values, None if weights is None else weights.to(output.dtype))
        score = score._replace(loss=total)
    predictions = traits_of(loss).mean(output)
    if weights is None:
        return score._replace(predictions=predictions, values=values)
    return score._replace(predictions=predictions[weights > 0], values=values[weights > 0])


def _softmax_total(model: nn.Module, loss: nn.Module, indices: Tensor, masses: Tensor) -> Tensor:
    shape, labels = domain(model)
    shape = shape or getattr(model, "shape", None)
    if shape is None:
        raise TypeError(
            "SoftmaxLoss needs the sizes of the modes; fit the model, or give it an attribute shape"
        )
    if len(masses) == 0:
        return masses.sum()
    data = Observations(indices, masses, shape, duplicates="keep")
    entries = Entries(data, first_parameter(model), 0.0, False)
    return SoftmaxTerm(entries, loss, labels, Draws()).value(model)
