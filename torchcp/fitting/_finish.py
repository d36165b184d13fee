"""The form in which a fitted model is handed back."""

import torch
from torch import nn

from ..objective import Objective
from ..optim._rows import balance
from ._advice import unknown_slices
from ._gauge import Gauge, component_sizes
from ._starts import mean_rows


@torch.no_grad()
def finish(objective: Objective, *, canonical: bool = True) -> None:
    """Fill the slices that nothing informs, and put the components in their canonical form.

    That form has the largest component first, equal penalties in all of a component's modes, and
    columns with a positive sum of cubes in every mode but the last.
    """
    model = objective.model
    if not all(isinstance(factor, nn.Parameter) for factor in model.factors):
        return
    for mode in range(len(model.shape)):
        mean_rows(model, mode, unknown_slices(objective, mode))
    if not canonical or not all(parameter.requires_grad for parameter in model.parameters()):
        return
    balance(objective)
    model._reorder(component_sizes(model).argsort(descending=True, stable=True))
    *modes, last = Gauge(objective).modes
    for mode in modes:
        signs = 1 - 2 * (model.factors[mode].double().pow(3).sum(0) < 0).to(model.factors[mode].dtype)
        model._rescale(mode, signs)
        model._rescale(last, signs)
