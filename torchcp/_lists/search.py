"""The best items for a query, and the items most like a given one."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.arguments import as_indices, as_tensor, check_count, check_range
from .._base.deferred import require
from .._base.frames import as_frame, is_table, listed
from .._base.memory import check_memory
from .._base.modules import first_parameter, uncompiled, without_gradients
from .._base.warnings import DataWarning, FitWarning, warn
from .._problem.checks import check_takes_indices
from .._problem.self_links import barred_selves
from ..data._matching import mismatch, warn_of_mismatch
from ..models._cp import CP, factor_model
from ..models._plain import domain, own_forward
from .groups import ItemsOfQueries
from .ids import (
    Mode,
    Modes,
    check_finite,
    check_observations,
    encode,
    ids_of,
    labels_of,
    mode_of,
    modes_of,
    names_of,
    offered_items,
    recoded,
)
from .lister import Lister, Queries
from .network import Network
from .products import Products
from .select import largest_products
from .traced import seen_in_graph


@without_gradients
def top_k(
    model: Any,
    queries: Any,
    mode: Mode = 1,
    k: int = 10,
    exclude: Any = None,
    *,
    seen_by: Modes | None = None,
    average: Modes = (),
    among: Any = None,
) -> Any:
    """For each query, the `k` slices of `mode` for which the model's output is highest, best first.

    The search holds a few megabytes of scores at a time, and is exact but for a `Ranker`'s shortlist. Equal
    scores come in no set order. A call by index can be exported, and then holds the whole batch's scores.
    Under `SoftmaxLoss`, an entity is offered as its own partner only in a relation that had such links.

    Args:
        model: A `CP`, `CPAL1` or `CGTF`, or a `Ranker`, which reads the users' histories in its fit. Any
            other module over indices is asked for every item's score; it needs an attribute `shape`, unless
            it has been fitted.
        queries: Indices of shape (B, N), whose column `mode` is ignored. Or labels: a DataFrame, or a mapping
            such as `{"user": ["ann", "bob"], "year": 2018}`, with a column for each other mode. If the model
            has biases, a query with index -1 or an unknown label is answered from those, as by `CP.predict`.
        mode: The mode to rank, by number or name.
        k: The length of a list.
        exclude: Entries that have been seen, as `Observations` or a table of labels.
        seen_by: The modes in which an entry of `exclude` must agree with a query for its item to be left
            out. By default all, so that a film seen on a Friday is offered again for a Sunday;
            `seen_by="user"` leaves it out in every context.
        average: Modes over whose slices the score is averaged. A query's id for them is ignored.
        among: The only items to offer: labels if the queries are labels, or else indices or a mask.

    Returns:
        For indices, `(scores, items)`, each of shape (B, min(k, size of the mode)); a query that runs out of
        candidates ends in scores of -inf and items of -1. For labels, a DataFrame with a row for each
        recommendation: the query's labels, "rank" from 1, the item's label and "score".

    Examples:
        >>> from torchcp import Observations
        >>> model = CP.from_factors([[[1.0], [-1.0]], [[1.0], [3.0], [2.0]]])
        >>> top_k(model, [[0, 0], [1, 0]], k=2, exclude=Observations([[0, 1]], [3.0], (2, 3)))[1].tolist()
        [[2, 0], [0, 2]]
    """
    model = lister_of(model, exclude)
    mode, averaged = mode_of(model, mode), modes_of(model, average, "average")
    given = [other for other in range(len(model.shape)) if other != mode and other not in averaged]
    by = given if seen_by is None else modes_of(model, seen_by, "seen_by")
    if mode in averaged or not set(by) <= set(given):
        raise ValueError(
            f"mode, average and seen_by must name different modes, got {mode}, {averaged} and {by}"
        )
    frame, indices = _read_queries(model, queries, given)
    size, seen = model.shape[mode], None
    offered = _offered(model, mode, among, by_label=frame is not None)
    selves = None
    if model.self_links is not None and mode in model.self_links["modes"] and not averaged:
        selves = barred_selves(model.self_links, indices, mode, model.shape, labels_of(model))[:, None]
    if torch.compiler.is_compiling():
        barred = torch.zeros((), dtype=torch.bool, device=indices.device) if offered is None else ~offered
        if selves is not None:
            barred = barred | (selves == torch.arange(size, device=indices.device))
        if exclude is not None:
            check_observations(exclude, "exclude")
            barred = barred | seen_in_graph(
                indices, recoded(model, exclude, "exclude"), mode, by, model.shape
            )
        return model.largest_in_graph(
            Queries(indices, mode, averaged, min(check_count(k, "k"), size)), barred
        )
    if exclude is not None:
        seen = ItemsOfQueries(indices, _seen_entries(model, exclude, mode, by), mode, by, size)
    length = _length(k, len(indices), size, first_parameter(model))
    asked = length if selves is None else min(length + 1, size)
    scores, found = model.largest(Queries(indices, mode, averaged, asked), seen, offered)
    if selves is not None:
        scores, order = scores.masked_fill(found == selves, -math.inf).topk(length)
        found = found.gather(1, order).masked_fill(scores == -math.inf, -1)
    if len(scores) and not float(scores.max()) < math.inf:
        check_finite(model)  # only now, since it takes longer than a query does
        raise FloatingPointError(
            f"the scores overflow {scores.dtype}; rescale the model or call model.double()"
        )
    return (
        (scores, found)
        if frame is None
        else _listed(model, mode, frame, names_of(model)[mode], scores, found)
    )


@without_gradients
def similar(model: Any, items: Any, mode: Mode = 1, k: int = 10, *, among: Any = None) -> Any:
    """For each item, the `k` others of its mode that the model treats most alike.

    Likeness is the cosine between two whole slices of the model, without biases. Unlike the cosine between
    rows of the factor, it does not depend on how a component's scale is shared among the modes. An item whose
    slice is zero has no neighbours and is nobody's. A `Ranker` compares the items' singular vectors.

    Args:
        items: Indices of shape (B,), or labels as in `{"film": ["Heat", "Up"]}`.

    The other arguments and the result are those of `top_k`. In a DataFrame the neighbour is "similar".

    Examples:
        >>> model = CP.from_factors([torch.eye(2), [[1.0, 0.0], [0.0, 1.0], [2.0, 1.0]]])
        >>> similar(model, [0], k=2)[1].tolist()
        [[2, 1]]
    """
    model = _comparing(model)
    check_finite(model)
    mode, frame = mode_of(model, mode), None
    if is_table(items):
        name = names_of(model)[mode]
        frame = as_frame(items, [name], "items")[[name]]
        items = encode(labels_of(model), mode, frame[name], strict=True)
    asked = _indices(model, items, None, "items")
    check_range(asked, model.shape[mode : mode + 1], "items")
    asked = asked.to(first_parameter(model).device)

    directions = model.slice_directions(mode)
    informed = directions.any(1)
    offered = _offered(model, mode, among, by_label=frame is not None)
    offered = informed if offered is None else informed & offered
    shifts = directions.new_zeros(len(directions)).masked_fill_(~offered, -math.inf)
    vectors, itself = directions[asked[:, 0]], ItemsOfQueries(asked, asked, 0, [0], len(directions))
    length = _length(k, len(vectors), len(directions), directions)
    scores, found = largest_products(vectors, directions, shifts, length, itself)
    blank = ~informed[asked]
    scores, found = scores.clamp_(max=1).masked_fill_(blank, -math.inf), found.masked_fill_(blank, -1)
    return (scores, found) if frame is None else _listed(model, mode, frame, "similar", scores, found)


def lister_of(model: nn.Module | Lister, data: object) -> Lister:
    """What finds a model's best items. The shape of a module of the user's may come from `data`."""
    own = uncompiled(model)
    if isinstance(own, Lister):
        return own
    check_takes_indices(own)
    if isinstance(domain(own)[0], dict):
        raise TypeError('lists are of one table of a CoupledCP; pass model["name"]')
    return Network(cast(nn.Module, model), data) if own_forward(own) else Products(own)


def _comparing(model: Any) -> Lister:
    """What compares a model's slices."""
    if isinstance(model, Lister):
        return model
    if not isinstance(model, CP):
        return Products(factor_model(model, "similar", "compare its embeddings yourself"))
    cause = own_forward(model)
    if cause:
        warn(f"similar compares the slices that the factors give, although the model has {cause}", FitWarning)
    return Products(model)


def _indices(model: Lister, ids: Any, order: int | None, name: str) -> Tensor:
    """Indices of shape (B, order); without an order, a list becomes one column."""
    try:
        indices = as_tensor(ids, name)
    except TypeError:
        example = f"{{{names_of(model)[0]!r}: [...]}}"
        raise TypeError(f"{name} must be integer indices; give labels by mode, as in {example}") from None
    if indices.ndim != (1 if order is None else 2) and indices.shape != (0,):
        wanted = "(B,)" if order is None else f"(B, {order}), a row for each query and a column for each mode"
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(indices.shape)}")
    columns = as_indices(
        indices[:, None] if order is None and indices.shape[0] else indices, order or 1, name
    )
    return columns.long()


def _read_queries(model: Lister, queries: Any, given: Sequence[int]) -> tuple[Any, Tensor]:
    """The queries' labels, if they have any, and their indices, with -1 for an id never seen."""
    names, frame = [names_of(model)[mode] for mode in given], None
    lenient = model.strangers is not None
    if is_table(queries):
        frame = as_frame(queries, names, "queries")[names]
        chosen = _encoded(model, frame, given, strict=not lenient)
        for mode, name in zip(given, names):
            if (unknown := chosen[:, mode] < 0).any():
                cause = mismatch(labels_of(model), mode, frame[name], unknown.cpu().numpy())
                warn(
                    f"{int(unknown.sum()):,} of {len(frame):,} queries have a {name} that the model has "
                    f"never seen: {cause}. They {model.strangers}",
                    DataWarning,
                )
    else:
        chosen = _indices(model, queries, len(model.shape), "queries")
    device = first_parameter(model).device
    if torch.compiler.is_compiling():
        asked = chosen[:, given]
        inside = (asked >= -int(lenient)) & (asked < chosen.new_tensor(model.shape)[given])
        require(inside.all(), f"queries must lie within the shape {model.shape}")
    else:
        _check_queries(chosen.cpu().numpy(), model.shape, given, lenient=lenient)
    return frame, chosen.to(device)


def _check_queries(indices: np.ndarray, shape: Sequence[int], given: Sequence[int], *, lenient: bool) -> None:
    """On the host, where one wait and a few microseconds serve all checks."""
    asked = indices[:, given]
    if ((asked >= -int(lenient)) & (asked < [shape[mode] for mode in given])).all():
        return
    if not lenient and (asked == -1).any():
        raise ValueError(
            "index -1 is an id never seen, for which only a plain CP with bias=True can recommend"
        )
    counted = np.isin(np.arange(len(shape)), given) & (indices != -1)
    check_range(torch.from_numpy(indices * counted), shape, "queries")


def _encoded(model: Lister, frame: Any, modes: Sequence[int], *, strict: bool) -> Tensor:
    """A table's rows as (rows, N) indices, with 0 outside the given modes."""
    indices = first_parameter(model).new_zeros(len(frame), len(model.shape), dtype=torch.int64)
    for mode in modes:
        indices[:, mode] = encode(labels_of(model), mode, frame[names_of(model)[mode]], strict=strict)
    return indices


def _seen_entries(model: Lister, exclude: Any, mode: int, by: Sequence[int]) -> Tensor:
    """The indices of the excluded entries, without those whose labels the model lacks."""
    needed = [*by, mode]
    if is_table(exclude):
        frame = as_frame(exclude, [names_of(model)[other] for other in needed], "exclude")
        entries = _encoded(model, frame, needed, strict=False)
    else:
        check_observations(exclude, "exclude")
        entries = recoded(model, exclude, "exclude")
    check_range(entries.clamp(min=0), model.shape, "exclude")
    for other in needed:
        if (missed := (entries[:, other] < 0).cpu().numpy()).any():
            ids = (
                frame[names_of(model)[other]]
                if is_table(exclude)
                else ids_of(model, exclude, other, "exclude")
            )
            warn_of_mismatch(labels_of(model), other, ids, missed, "exclude", "Their entries exclude nothing")
    return entries[(entries[:, needed] >= 0).all(1)]


def _offered(model: Lister, mode: int, among: Any, *, by_label: bool) -> Tensor | None:
    device = first_parameter(model).device
    return offered_items(among, labels_of(model), mode, model.shape[mode], device, by_label=by_label)


def _length(k: int, queries: int, items: int, like: Tensor) -> int:
    length = min(check_count(k, "k"), items)
    check_memory((queries, length), 8 + max(like.itemsize, 4), like.device, "lower k or ask in batches")
    return length


def _listed(model: Lister, mode: int, queries: Any, name: str, scores: Tensor, items: Tensor) -> Any:
    return listed(queries, name, lambda found: labels_of(model).decode(mode, found), scores, items)
