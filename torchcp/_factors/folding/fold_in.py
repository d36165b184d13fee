"""`fold_in`: new slices for a fitted model."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._base.arguments import check_number
from ..._base.warnings import DataWarning, warn
from ..._lists.ids import Mode, check_finite, mode_of, recipes_of
from ..._problem.chosen_loss import chosen_loss
from ..._space.spaces import Network
from ..._training.context import solver_context
from ...losses._base import traits_of
from ...models._cp import CP, factor_model
from ..side.neighbours import averaged
from .new_rows import NewRows, of_mode
from .newcomers import Newcomers, read_newcomers
from .priors import set_estimated_prior, set_fitted_prior
from .side import SideRegression, extended_priors


def fold_in(
    model: CP,
    new_data: Any,
    mode: Mode = 0,
    *,
    graphs: Mapping[Mode, Any] | None = None,
    features: Mapping[Mode, Any] | None = None,
    value: str | None = None,
    loss: nn.Module | None = None,
    ridge: float | None = None,
) -> CP:
    """A copy of the model with more slices in one mode, such as new users, fitted to what is known of them.

    The new rows and biases minimise the objective of the original fit, whose loss and penalties are in
    `model.fit_settings`. If that fit sampled ratings, the prior that it learned takes the penalties' place.
    Every other parameter keeps its bits. For a model that `fit` did not train, new rows are expected to be
    as large as the old ones, and the noise is estimated from `new_data`.

    Args:
        model: A fitted `CP`, `CPAL1` or `CGTF`. It is not changed.
        new_data: `Observations` whose shape is larger in `mode`; or `Observations` or a DataFrame with labels
            that the model lacks there; or None if there are only links or features. Entries of slices that
            the model already has are not used. In a mode with labels, a slice that comes by index i is
            labelled "#i".
        mode: The mode that grows, by number or name.
        graphs: For a model that was fitted with a graph, `{mode: links}`, as a `Graph` over the old and new
            slices, or as a DataFrame of labels with the columns "source", "target" and perhaps "weight", in
            which an absent pair has no link. Links between two old slices may be left out. Without this, the
            links are unknown.
        features: For a model that was fitted with features, `{mode: features}` in the same form: a matrix
            with a row for each new slice, or a DataFrame, in which each label that the model lacks is one.
        value: The column of values, if a DataFrame has several beside those of the modes.
        loss: In place of the fit's. Needed if that was not one of the package's.
        ridge: The penalty on each new row, in place of the fit's.

    Examples:
        >>> from torchcp import Observations
        >>> model = CP.from_factors([[[1.0], [2.0]], [[1.0], [2.0], [5.0]]])
        >>> larger = fold_in(model, Observations([[2, 0], [2, 1]], [3.0, 6.0], (3, 3)))
        >>> larger.shape, round(larger.predict([2, 2]).item(), 3)
        ((3, 3), 15.0)
    """
    model = factor_model(model, "fold_in", "enlarge it yourself, and fit it with the rest frozen")
    check_finite(model)
    mode = mode_of(model, mode)
    ridge = None if ridge is None else check_number(ridge, "ridge")
    check_can_grow(model, mode)
    with solver_context(model.factors[0].device):
        newcomers = read_newcomers(model, new_data, mode, graphs, features, value)
        loss = chosen_loss(model, loss, going_on=True)
        if traits_of(loss).competing:
            raise ValueError(
                "fold_in cannot serve SoftmaxLoss, under which old entries count too; use update"
            )
        rows, side = posed(model, newcomers, loss, ridge)
        rows.solve()
        if side is None and (blank := rows.uninformed()).any():
            rows.reset(blank)
            warn(
                f"{int(blank.sum()):,} of the {newcomers.count:,} new slices have no entry or link. They are "
                "predicted as the mode's average slice",
                DataWarning,
            )
        additions = rows.result()
        _take_neighbours_rows(rows, additions)
        if side is not None:
            side.fill(additions, rows.without_data())
        return enlarged(model, newcomers, additions)


def _take_neighbours_rows(rows: NewRows, additions: list[Tensor]) -> None:
    """For new slices with links alone, if the fit has found that to be better than explaining the links."""
    averaging = (rows.known.fit_settings or {}).get("neighbours", {}).get(str(rows.mode))
    if averaging is None or rows.graph is None:
        return
    cold = (rows.without_entries() & ~rows.without_data()).nonzero()[:, 0]
    network = Network(rows.graph.to(cold.device))
    known = torch.arange(network.size, device=cold.device) < len(rows.old)
    for old, new in zip(of_mode(rows.known, rows.mode), additions):
        both = torch.cat([old.to(new), new]).view(network.size, -1)
        new[cold] = averaged(network, both, known, cold + len(old), averaging).view_as(new[cold])


def check_can_grow(model: CP, mode: int) -> None:
    if not all(isinstance(tensor, nn.Parameter) for tensor in of_mode(model, mode)):
        raise TypeError(f"mode {mode} is parametrised, so it cannot grow; remove the parametrisation first")
    if sum(factor is model.factors[mode] for factor in model.factors) > 1:
        raise TypeError(f"the factor of mode {mode} is tied to another, so it cannot grow alone; fit it anew")


def posed(
    model: CP, newcomers: Newcomers, loss: nn.Module, ridge: float | None
) -> tuple[NewRows, SideRegression | None]:
    """The problem of some rows under the fit's priors, and what side information expects of them."""
    side = SideRegression(model, newcomers) if recipes_of(model, newcomers.mode) is not None else None
    learned = side if side and side.sampled and ridge is None else None
    rows = NewRows(model, learned.weighted() if learned else newcomers, loss)
    if learned:
        learned.impose(rows)
    elif model.fit_settings is None:
        set_estimated_prior(rows, ridge)
    else:
        set_fitted_prior(rows, model.fit_settings, ridge)
    return rows, side


def enlarged(model: CP, newcomers: Newcomers, additions: list[Tensor]) -> CP:
    """A copy with these rows and biases at the end of the newcomers' mode."""
    # Told that these are already copied, `deepcopy` puts the larger ones in their places.
    replacements: dict[int, Any] = {id(model.labels): model.labels}
    for old, new in zip(of_mode(model, newcomers.mode), additions):
        if not (new := new.to(old.dtype)).isfinite().all():
            raise FloatingPointError(f"the new rows overflow {old.dtype}; check the units of new_data")
        replacements[id(old)] = nn.Parameter(torch.cat([old, new]), old.requires_grad)
    if (priors := model.slice_priors) is not None:
        replacements[id(priors)] = extended_priors(priors, newcomers.mode, newcomers.count)
    larger = copy.deepcopy(model, replacements)
    larger.shape, larger.labels = tuple(len(factor) for factor in larger.factors), newcomers.labels
    return larger
