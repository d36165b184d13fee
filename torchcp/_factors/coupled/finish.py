"""The form in which a coupled model is handed back."""

import torch
from torch import Tensor

from ..._problem.coupled import CoupledProblem
from ...models._parts import is_bounded, reorder
from ..advice import unknown_slices
from ..finish import column_signs, interpolate_rows
from ..scales import component_sizes
from ..side.neighbours import Neighbours


def finish_coupled(problem: CoupledProblem, *, canonical: bool) -> None:
    """As `finish`. The components are in the order of their sizes in the first table."""
    model, sharing = problem.model, problem.sharing
    for mode, factor in enumerate(model.factors):
        if factor.requires_grad and (empty := unknown_to_all(problem, mode)).any() and not empty.all():
            if is_smooth(problem, mode):
                interpolate_rows(factor, empty)
            else:
                factor[empty] = factor[~empty].mean(0)
    fill_shared_from_neighbours(problem)
    if not canonical or not all(parameter.requires_grad for parameter in model.parameters()):
        return
    problem.balance()
    order = component_sizes(next(iter(problem.tables.values())).model).argsort(descending=True, stable=True)
    reorder(model, order)
    for mode, factor in enumerate(model.factors):
        carriers = [sharing.carriers[name] for name in sharing.places(mode)]
        if mode not in carriers and not any(is_bounded(model, n) for n in (mode, *carriers)):
            sharing.move_scale(mode, column_signs(factor))


def fill_shared_from_neighbours(problem: CoupledProblem) -> None:
    """As `fill_from_neighbours`, for the slices that have entries in no table."""
    for mode, graph in problem.graphs.items():
        tables = [(problem.tables[name], place) for name, place in problem.sharing.places(mode).items()]
        if is_smooth(problem, mode) or any(table.traits.absent_weight for table, _ in tables):
            continue
        known = torch.stack([table.entries.counts(place) > 0 for table, place in tables]).any(0)
        owner, place = tables[0]
        Neighbours(owner, place, graph, known).fill(owner)


def is_smooth(problem: CoupledProblem, mode: int) -> bool:
    """Whether any table links the mode's neighbouring rows."""
    places = problem.sharing.places(mode).items()
    return any(problem.tables[name].penalty.smooth.get(place) for name, place in places)


def unknown_to_all(problem: CoupledProblem, mode: int) -> Tensor:
    """The slices that no table informs."""
    places = problem.sharing.places(mode).items()
    return torch.stack([unknown_slices(problem.tables[name], place) for name, place in places]).all(0)
