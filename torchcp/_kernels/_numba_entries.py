"""Numba kernels that visit entries.

`factors` is a tuple of contiguous matrices padded with zeros to `width` columns. An empty array
stands for absent weights. Kernels over a layout take the entries `first:last`, which begin in `row`.
That row may be shared with another thread, so its sums go to the slot `spill` and not to its own.
"""

from typing import Any

from ._compile import Kernel, inlined, specialised
from ._vector import TILE, add_outer, full, load, store, tile_of, total

BATCH = 64  # entries whose design rows wait in the first-level cache for the Gram update


@inlined
def _product(start: Any, factors: Any, indices: Any, entry: int, skip: int, width: int) -> Any:
    """`start` times the entry's row of each factor but the one numbered `skip`."""
    for mode in range(len(factors)):
        if mode != skip:
            start = start * load(factors[mode], indices[entry, mode], width)
    return start


@inlined
def _add_gradients(start: Any, factors: Any, indices: Any, entry: int, gradients: Any, width: int) -> None:
    for mode in range(len(factors)):
        row = indices[entry, mode]
        term = _product(start, factors, indices, entry, mode, width)
        store(gradients[mode], row, load(gradients[mode], row, width) + term)


@inlined
def _inside(factors: Any, indices: Any, entry: int) -> bool:
    inside = True
    for mode in range(len(factors)):
        inside &= (indices[entry, mode] >= 0) & (indices[entry, mode] < len(factors[mode]))
    return inside


@specialised
def predict(order: int, width: int, dtype: str, index_type: str) -> Kernel:
    def kernel(factors: Any, indices: Any, out: Any, first: int, last: int) -> bool:
        one = full(out, 1, width)
        for entry in range(first, last):
            if not _inside(factors, indices, entry):
                return False
            out[entry] = total(_product(one, factors, indices, entry, -1, width))
        return True

    return kernel


@specialised
def scatter(order: int, width: int, dtype: str, index_type: str) -> Kernel:
    def kernel(factors: Any, indices: Any, slopes: Any, gradients: Any, first: int, last: int) -> bool:
        for entry in range(first, last):
            if not _inside(factors, indices, entry):
                return False
            _add_gradients(full(slopes, slopes[entry], width), factors, indices, entry, gradients, width)
        return True

    return kernel


@specialised
def predict_sorted(order: int, width: int, dtype: str) -> Kernel:
    def kernel(
        own: Any, factors: Any, starts: Any, others: Any, out: Any, row: int, first: int, last: int
    ) -> None:
        while first < last:
            end = min(starts[row + 1], last)
            current = load(own, row, width)
            for entry in range(first, end):
                out[entry] = total(_product(current, factors, others, entry, -1, width))
            row, first = row + 1, end

    return kernel


@specialised
def least_squares(order: int, width: int, dtype: str, gradient: bool, plain: bool) -> Kernel:
    """`plain` promises no weights and no background, which is the common case and the fastest."""

    def kernel(
        own: Any, factors: Any, entries: Any, sums: Any, row: int, first: int, last: int, spill: int
    ) -> float:
        starts, others, values, weights, background = entries
        own_gradient, gradients = sums
        one, cost, slot = full(own, 1, width), 0.0, spill
        while first < last:
            end = min(starts[row + 1], last)
            current, row_gradient = load(own, row, width), full(own, 0, width)
            for entry in range(first, end):
                design = _product(one, factors, others, entry, -1, width)
                prediction = total(current * design)
                slope = residual = prediction - values[entry]
                if not plain and len(weights):
                    slope *= weights[entry]
                cost += 1.0 * slope * residual
                if not plain:
                    slope -= background * prediction
                    cost -= 1.0 * background * prediction * prediction
                if gradient:
                    row_gradient += slope * design
                    _add_gradients(slope * current, factors, others, entry, gradients, width)
            if gradient:
                store(own_gradient, slot, row_gradient)
            row, slot, first = row + 1, row + 1, end
        return cost / 2

    return kernel


@specialised
def row_systems(order: int, width: int, dtype: str, lanes: int, plain: bool) -> Kernel:
    """Gram matrices come out in tiles of TILE x lanes on and above the diagonal, which are then mirrored.

    `gram` and the scratch arrays are seen as matrices of `lanes` columns; slots count from row `base`.
    """
    across = width // lanes

    def kernel(
        own: Any,
        factors: Any,
        entries: Any,
        sums: Any,
        scratch: Any,
        base: int,
        row: int,
        first: int,
        last: int,
        spill: int,
    ) -> None:
        starts, others, values, weights, background = entries
        gram, gradient = sums
        designs, weighted = scratch
        one, slot = full(own, 1, width), spill
        while first < last:
            end = min(starts[row + 1], last)
            current = load(own, row, width)
            for start in range(first, end, BATCH):
                count, batch_gradient = min(BATCH, end - start), full(own, 0, width)
                for k in range(count):
                    design = _product(one, factors, others, start + k, -1, width)
                    prediction = total(current * design)
                    slope = prediction - values[start + k]
                    store(designs, k, design)
                    if not plain:
                        scaled = design * (1 - background)
                        if len(weights):
                            slope *= weights[start + k]
                            scaled = design * (weights[start + k] - background)
                        slope -= background * prediction
                        store(weighted, k, scaled)
                    batch_gradient += slope * design
                store(gradient, slot, load(gradient, slot, width) + batch_gradient)
                for top in range(0, width, TILE):
                    for column in range(top // lanes, across):
                        tile = tile_of(full(own, 0, lanes))
                        for k in range(count):
                            part = load(designs if plain else weighted, k * across + column, lanes)
                            tile = add_outer(designs, k * width + top, part, tile)
                        for line in range(TILE):
                            place = (slot * width + top + line) * across + column
                            store(gram, place, load(gram, place, lanes) + tile[line])
            for i in range(lanes, width):
                for j in range(i // lanes * lanes):
                    gram[slot, i, j] = gram[slot, j, i]
            row, slot, first = row + 1, row + 1 - base, end

    return kernel


@specialised
def count_rows(index_type: str) -> Kernel:
    def kernel(indices: Any, mode: int, counts: Any, first: int, last: int) -> bool:
        for entry in range(first, last):
            row = indices[entry, mode]
            if not 0 <= row < len(counts):
                return False
            counts[row] += 1
        return True

    return kernel


@specialised
def place_entries(order: int, dtype: str, index_type: str) -> Kernel:
    """The second pass of a counting sort: `places` holds where each row's next entry goes."""

    def kernel(source: Any, target: Any, shape: Any, mode: int, places: Any, first: int, last: int) -> bool:
        indices, values, weights = source
        sorted_others, sorted_values, sorted_weights = target
        for entry in range(first, last):
            place = places[indices[entry, mode]]
            places[indices[entry, mode]] = place + 1
            for column in range(order - 1):
                other = column + (column >= mode)
                if not 0 <= indices[entry, other] < shape[other]:
                    return False
                sorted_others[place, column] = indices[entry, other]
            sorted_values[place] = values[entry]
            if len(weights):
                sorted_weights[place] = weights[entry]
        return True

    return kernel
