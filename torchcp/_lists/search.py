"""The best items for a query, and the items most like a given one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.arguments import as_indices, as_tensor, check_count, check_range
from .._base.frames import as_frame, is_table, listed
from .._base.memory import check_memory
from .._base.modules import first_parameter, without_gradients
from .._base.precision import wide, widened
from .._base.samples import require
from .._base.warnings import DataWarning, FitWarning, warn
from .._ranker.given import offered_items
from .._ranker.ranker import Ranker, RankerParts
from ..data._matching import mismatch, warn_of_mismatch
from ..losses._squares import cross_gram
from ..models._cp import CP
from ..models._plain import own_forward
from .groups import ItemsOfQueries
from .ids import (
    Mode,
    Modes,
    check_finite,
    check_observations,
    encode,
    factor_model,
    ids_of,
    labels_of,
    mode_of,
    modes_of,
    names_of,
    recoded,
)
from .network import Network, ranked_model
from .ranked import ranker_lists
from .select import largest_products
from .traced import seen_in_graph

_TO_STRANGERS = {
    False: "are answered from the biases alone; fold_in adds new labels, and average= leaves a context open",
    True: "get popular items; ranker.top_k reads their histories",
}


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
    model = ranked_model(model, exclude)
    mode, averaged = mode_of(model, mode), modes_of(model, average, "average")
    given = [other for other in range(len(model.shape)) if other != mode and other not in averaged]
    by = given if seen_by is None else modes_of(model, seen_by, "seen_by")
    if mode in averaged or not set(by) <= set(given):
        raise ValueError(
            f"mode, average and seen_by must name different modes, got {mode}, {averaged} and {by}"
        )
    if isinstance(model, Ranker) and (mode != 1 or averaged):
        raise ValueError("a Ranker lists items for a user; ask for mode 1, without average")
    frame, indices = _read_queries(model, queries, given)
    size, seen = model.shape[mode], None
    offered = _offered(model, mode, among, by_label=frame is not None)
    if torch.compiler.is_compiling():
        barred = torch.zeros((), dtype=torch.bool, device=indices.device) if offered is None else ~offered
        if exclude is not None:
            check_observations(exclude, "exclude")
            barred = barred | seen_in_graph(
                indices, recoded(model, exclude, "exclude"), mode, by, model.shape
            )
        return _in_one_block(model, indices, mode, given, averaged, min(check_count(k, "k"), size), barred)
    if exclude is not None:
        seen = ItemsOfQueries(indices, _seen_entries(model, exclude, mode, by), mode, by, size)
    length = _length(k, len(indices), size, first_parameter(model))
    if isinstance(model, Ranker):
        scores, found = ranker_lists(model, indices[:, 0], length, seen, offered)
    elif isinstance(model, Network):
        scores, found = model.largest(indices, mode, averaged, length, seen, offered)
    else:
        vectors, constants = _query_vectors(model, indices, given, averaged)
        items = widened(model.factors[mode])
        shifts = None if model.biases is None else widened(model.biases[mode])
        if offered is not None:
            shifts = (items.new_zeros(size) if shifts is None else shifts).masked_fill(~offered, -math.inf)
        scores, found = largest_products(vectors, items, shifts, length, seen)
        scores += constants[:, None]
    if not (scores < math.inf).all():
        check_finite(model)  # only now, since it takes longer than a query does
        raise FloatingPointError(
            f"the scores overflow {scores.dtype}; rescale the model or call model.double()"
        )
    return (
        (scores, found)
        if frame is None
        else _listed(model, mode, frame, names_of(model)[mode], scores, found)
    )


def _in_one_block(
    model: Any,
    indices: Tensor,
    mode: int,
    given: Sequence[int],
    averaged: Sequence[int],
    k: int,
    barred: Tensor,
) -> tuple[Tensor, Tensor]:
    """The lists from the scores of all queries and items at once, as a traced graph needs them."""
    if isinstance(model, Ranker):
        parts, users = RankerParts(model), indices[:, 0]
        return parts.best(parts.log.padded(users), users, k, lambda x: x.masked_fill_(barred, -math.inf))
    if isinstance(model, Network):
        block = model.scores(indices, mode, torch.arange(model.shape[mode], device=indices.device), averaged)
    else:
        vectors, constants = _query_vectors(model, indices, given, averaged)
        block = vectors @ widened(model.factors[mode]).T + constants[:, None]
        block = block if model.biases is None else block + model.biases[mode]
    require((block < math.inf).all(), "the model's scores are NaN or infinite; fit it again")
    scores, found = block.masked_fill(barred, -math.inf).topk(k)
    return scores, found.masked_fill(scores == -math.inf, -1)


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
    if isinstance(model, Ranker):
        if mode_of(model, mode) != 1:
            raise ValueError("a Ranker compares items; ask for mode 1")
    elif not isinstance(model, CP):
        model = factor_model(model, "similar", "compare its embeddings yourself")
    elif cause := own_forward(model):
        warn(f"similar compares the slices that the factors give, although the model has {cause}", FitWarning)
    check_finite(model)
    mode, frame = mode_of(model, mode), None
    if is_table(items):
        name = names_of(model)[mode]
        frame = as_frame(items, [name], "items")[[name]]
        items = encode(labels_of(model), mode, frame[name], strict=True)
    asked = _indices(model, items, None, "items")
    check_range(asked, model.shape[mode : mode + 1], "items")

    directions = _slice_directions(model, mode)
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


def _slice_directions(model: CP, mode: int) -> Tensor:
    """Unit vectors, or zeros, with the same angles between them as the mode's slices."""
    if isinstance(model, Ranker):
        return RankerParts(model).fitted().evidence.directions()
    factors = [wide(factor) for factor in model.factors]
    gram = cross_gram(factors, factors, skip=mode)
    norms = gram.diagonal().sqrt()
    # As cosines, a small component's part is not lost in the rounding of a large one's.
    values, basis = torch.linalg.eigh((gram / norms / norms[:, None]).nan_to_num(0))
    rows = (factors[mode] * norms) @ (basis * values.clamp(min=0).sqrt())
    return (rows / rows.norm(dim=1, keepdim=True)).nan_to_num(0).to(widened(model.factors[mode][:0]).dtype)


def _indices(model: CP, ids: Any, order: int | None, name: str) -> Tensor:
    """Indices of shape (B, order) on the model's device; without an order, a list becomes one column."""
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
    return columns.to(first_parameter(model).device, torch.int64)


def _read_queries(model: CP, queries: Any, given: Sequence[int]) -> tuple[Any, Tensor]:
    """The queries' labels, if they have any, and their indices: -1 if never seen, and 0 where ignored."""
    names, frame = [names_of(model)[mode] for mode in given], None
    lenient = isinstance(model, Ranker) or model.bias
    if is_table(queries):
        frame = as_frame(queries, names, "queries")[names]
        chosen = _encoded(model, frame, given, strict=not lenient)
        for mode, name in zip(given, names):
            if (unknown := chosen[:, mode] < 0).any():
                cause = mismatch(labels_of(model), mode, frame[name], unknown.cpu().numpy())
                warn(
                    f"{int(unknown.sum()):,} of {len(frame):,} queries have a {name} that the model has "
                    f"never seen: {cause}. They {_TO_STRANGERS[isinstance(model, Ranker)]}",
                    DataWarning,
                )
    else:
        indices = _indices(model, queries, len(model.shape), "queries")
        chosen = torch.zeros_like(indices)
        chosen[:, given] = indices[:, given]
    if torch.compiler.is_compiling():
        inside = (chosen >= -int(lenient)) & (chosen < chosen.new_tensor(model.shape))
        require(inside.all(), f"queries must lie within the shape {model.shape}")
        return frame, chosen
    if not lenient and (chosen == -1).any():
        raise ValueError(
            "index -1 is an id never seen, for which only a plain CP with bias=True can recommend"
        )
    check_range(chosen.masked_fill(chosen == -1, 0), model.shape, "queries")
    return frame, chosen


def _encoded(model: CP, frame: Any, modes: Sequence[int], *, strict: bool) -> Tensor:
    """A table's rows as (rows, N) indices, with 0 outside the given modes."""
    indices = first_parameter(model).new_zeros(len(frame), len(model.shape), dtype=torch.int64)
    for mode in modes:
        indices[:, mode] = encode(labels_of(model), mode, frame[names_of(model)[mode]], strict=strict)
    return indices


def _query_vectors(
    model: CP, indices: Tensor, given: Sequence[int], averaged: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """What each query multiplies an item's row by, shape (B, R), and what it adds to every item's score."""
    vectors = widened(model.factors[0].new_ones(indices.shape[0], model.rank))
    constants = vectors.new_zeros(indices.shape[0]) + (0 if model.offset is None else model.offset)
    for mode in given:
        rows = indices[:, mode]
        vectors *= model.factors[mode][rows] * (rows >= 0)[:, None]
        if model.biases is not None:
            constants += model.biases[mode][rows] * (rows >= 0)
    for mode in averaged:
        vectors *= model.factors[mode].mean(0, dtype=vectors.dtype)
        if model.biases is not None:
            constants += model.biases[mode].mean(dtype=vectors.dtype)
    return vectors, constants


def _seen_entries(model: CP, exclude: Any, mode: int, by: Sequence[int]) -> Tensor:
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


def _offered(model: CP, mode: int, among: Any, *, by_label: bool) -> Tensor | None:
    device = first_parameter(model).device
    return offered_items(among, labels_of(model), mode, model.shape[mode], device, by_label=by_label)


def _length(k: int, queries: int, items: int, like: Tensor) -> int:
    length = min(check_count(k, "k"), items)
    check_memory((queries, length), 8 + max(like.itemsize, 4), like.device, "lower k or ask in batches")
    return length


def _listed(model: CP, mode: int, queries: Any, name: str, scores: Tensor, items: Tensor) -> Any:
    return listed(queries, name, lambda found: labels_of(model).decode(mode, found), scores, items)
