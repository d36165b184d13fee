"""Numba kernels that visit entries.

`factors` is a tuple of contiguous matrices padded with zeros to `width` columns. An empty array
stands for absent weights. Kernels over a layout take the entries `first:last`, which begin in `row`.
That row may be shared with another thread, so its sums go to the slot `spill` and not to its own.

They go through a row in batches, and through a batch in several short loops. One long loop would
wait for each entry's prediction before it could use it.
"""

from typing import Any

from ._compile import Kernel, inlined, specialised
from ._vector import TILE, add_outer, dots, full, integers, load, prefetch, store, tile_of, total

BATCH = 64  # entries whose design rows wait in the first-level cache
CACHED, AHEAD = 1 << 18, 32


@inlined
def product(start: Any, factors: Any, rows: Any, skip: int, width: int) -> Any:
    """`start` times the given row of each factor but the one numbered `skip`."""
    for mode in range(len(factors)):
        if mode != skip:
            start = start * load(factors[mode], rows[mode], width)
    return start


@inlined
def _add_gradients(start: Any, factors: Any, rows: Any, gradients: Any, width: int) -> None:
    for mode in range(len(factors)):
        term = product(start, factors, rows, mode, width)
        store(gradients[mode], rows[mode], load(gradients[mode], rows[mode], width) + term)


@inlined
def _inside(factors: Any, rows: Any) -> bool:
    inside = True
    for mode in range(len(factors)):
        inside &= (rows[mode] >= 0) & (rows[mode] < len(factors[mode]))
    return inside


@inlined
def _predict_batch(
    current: Any, factors: Any, others: Any, start: int, count: int, scratch: Any, rest: int, width: int
) -> None:
    """Leave the design rows and predictions of a batch in the scratch space."""
    designs, _, numbers = scratch
    for mode in range(rest):
        if len(factors[mode]) * width > CACHED:  # ask for the rows of the entries that come next
            for entry in range(start + AHEAD, min(start + AHEAD + count, len(others))):
                prefetch(factors[mode], integers(others, entry, rest)[mode])
    for k in range(count):
        store(
            designs,
            k,
            product(full(designs, 1, width), factors, integers(others, start + k, rest), -1, width),
        )
    for k in range(0, count, TILE):
        store(numbers, k // TILE, dots(designs, k, current))


@inlined
def _slopes(entries: Any, start: int, count: int, numbers: Any, plain: bool) -> float:
    """Turn a batch's predictions into the derivatives of its cost, and return twice that cost."""
    _, _, values, weights, background = entries
    values, weights, cost = values[start:], weights[start:], 0.0
    for k in range(count):
        prediction = numbers[k]
        slope = residual = prediction - values[k]
        if not plain and len(weights):
            slope *= weights[k]
        cost += 1.0 * slope * residual
        if not plain:
            slope -= background * prediction
            cost -= 1.0 * background * prediction * prediction
        numbers[k] = slope
    return cost


@inlined
def add_grams(gram: Any, slot: int, designs: Any, weighted: Any, count: int, width: int, lanes: int) -> None:
    """Add a batch's outer products to one Gram matrix, in tiles of TILE x lanes on and above the diagonal.

    For that, `gram` and the design rows are read as matrices of `lanes` columns.
    """
    across = width // lanes
    for top in range(0, width, TILE):
        for column in range(top // lanes, across):
            tile = tile_of(full(designs, 0, lanes))
            for k in range(count):
                tile = add_outer(designs, k * width + top, load(weighted, k * across + column, lanes), tile)
            for line in range(TILE):
                place = (slot * width + top + line) * across + column
                store(gram, place, load(gram, place, lanes) + tile[line])


@specialised
def predict(order: int, width: int, dtype: str, index_type: str) -> Kernel:
    def kernel(factors: Any, indices: Any, out: Any, first: int, last: int) -> bool:
        one, out = full(out, 1, width), out[first:last]
        for k in range(len(out)):
            rows = integers(indices, first + k, order)
            if not _inside(factors, rows):
                return False
            out[k] = total(product(one, factors, rows, -1, width))
        return True

    return kernel


@specialised
def scatter(order: int, width: int, dtype: str, index_type: str) -> Kernel:
    def kernel(factors: Any, indices: Any, slopes: Any, gradients: Any, first: int, last: int) -> bool:
        slopes = slopes[first:last]
        for k in range(len(slopes)):
            rows = integers(indices, first + k, order)
            if not _inside(factors, rows):
                return False
            _add_gradients(full(slopes, slopes[k], width), factors, rows, gradients, width)
        return True

    return kernel


@specialised
def predict_sorted(order: int, width: int, dtype: str) -> Kernel:
    rest = order - 1

    def kernel(
        own: Any, factors: Any, entries: Any, scratch: Any, out: Any, row: int, first: int, last: int
    ) -> None:
        starts, others, numbers = entries[0], entries[1], scratch[2]
        while first < last:
            end = min(starts[row + 1], last)
            for start in range(first, end, BATCH):
                batch = out[start : min(start + BATCH, end)]
                _predict_batch(
                    load(own, row, width), factors, others, start, len(batch), scratch, rest, width
                )
                for k in range(len(batch)):
                    batch[k] = numbers[k]
            row, first = row + 1, end

    return kernel


@specialised
def least_squares(order: int, width: int, dtype: str, gradient: bool, plain: bool) -> Kernel:
    """`plain` promises no weights and no background, which is the common case and the fastest."""
    rest = order - 1

    def kernel(
        own: Any,
        factors: Any,
        entries: Any,
        scratch: Any,
        sums: Any,
        row: int,
        first: int,
        last: int,
        spill: int,
    ) -> float:
        starts, others = entries[:2]
        designs, _, slopes = scratch
        own_gradient, gradients = sums
        cost, slot = 0.0, spill
        while first < last:
            end, current = min(starts[row + 1], last), load(own, row, width)
            for start in range(first, end, BATCH):
                count, batch_gradient = min(BATCH, end - start), full(own, 0, width)
                _predict_batch(current, factors, others, start, count, scratch, rest, width)
                cost += _slopes(entries, start, count, slopes, plain)
                if gradient:
                    for k in range(count):
                        slope = full(own, slopes[k], width)
                        batch_gradient += slope * load(designs, k, width)
                        _add_gradients(
                            slope * current, factors, integers(others, start + k, rest), gradients, width
                        )
                    store(own_gradient, slot, load(own_gradient, slot, width) + batch_gradient)
            row, slot, first = row + 1, row + 1, end
        return cost / 2

    return kernel


@specialised
def row_systems(order: int, width: int, dtype: str, lanes: int, plain: bool) -> Kernel:
    """Gram matrices are built on and above the diagonal, and then mirrored. Slots count from row `base`."""
    rest = order - 1

    def kernel(
        own: Any,
        factors: Any,
        entries: Any,
        scratch: Any,
        sums: Any,
        row: int,
        first: int,
        last: int,
        spill: int,
        base: int,
    ) -> None:
        starts, others, _, weights, background = entries
        designs, weighted, slopes = scratch
        gram, gradient = sums
        slot = spill
        while first < last:
            end, current = min(starts[row + 1], last), load(own, row, width)
            for start in range(first, end, BATCH):
                count, batch_gradient = min(BATCH, end - start), full(own, 0, width)
                _predict_batch(current, factors, others, start, count, scratch, rest, width)
                _slopes(entries, start, count, slopes, plain)
                curved = plain
                for k in range(count):
                    batch_gradient += slopes[k] * load(designs, k, width)
                    if not plain:
                        curvature = (weights[start + k] if len(weights) else 1) - background
                        curved |= curvature != 0  # a graph's edge weighs what the background does
                        store(weighted, k, curvature * load(designs, k, width))
                store(gradient, slot, load(gradient, slot, width) + batch_gradient)
                if curved:
                    add_grams(gram, slot, designs, designs if plain else weighted, count, width, lanes)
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
