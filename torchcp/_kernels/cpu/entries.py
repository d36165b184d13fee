"""Numba kernels that visit entries.

`factors` is a tuple of contiguous matrices padded with zeros to `width` columns. An empty array
stands for absent weights. Kernels over a layout take the entries `first:last`, which begin in `row`.
That row may be shared with another thread, so its sums go to `slot`, which need not be its own.

They go through a row in batches, and through a batch in several short loops. One long loop would
wait for each entry's prediction before it could use it.

A row is one vector of `lanes` numbers, which is fastest. In a kernel for `any_width` it is several such
parts, and part p of row i is read as row `i * parts + p` of a narrower matrix.
"""

import numpy as np
from numba import uintp

from .compile import Arrays, Kernel, inlined, specialised
from .vector import TILE, VectorValue, add_outer, dots, full, integers, load, prefetch, store, tile_of, total

Model = tuple[np.ndarray, Arrays]  # the factor of the layout's mode, and the others
# A layout's starts, other indices, values, weights and background.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]
Batch = tuple[int, np.ndarray, np.ndarray, int]  # its slot, design rows, weighted design rows and length

BATCH = 64  # entries whose design rows wait in the first-level cache
CACHED, AHEAD = 1 << 18, 32


@inlined
def product(
    start: VectorValue, factors: Arrays, rows: tuple[int, ...], skip: int, part: int, parts: int, lanes: int
) -> VectorValue:
    """`start` times a part of the given row of each factor but the one numbered `skip`."""
    for mode in range(len(factors)):
        if mode != skip:
            start = start * load(factors[mode], rows[mode] * parts + part, lanes)
    return start


@inlined
def _add_gradients(
    start: VectorValue, factors: Arrays, rows: tuple[int, ...], gradients: Arrays, width: int
) -> None:
    for mode in range(len(factors)):
        term = product(start, factors, rows, mode, 0, 1, width)
        store(gradients[mode], rows[mode], load(gradients[mode], rows[mode], width) + term)


@inlined
def _inside(factors: Arrays, rows: tuple[int, ...]) -> bool:
    inside = True
    for mode in range(len(factors)):
        inside &= (rows[mode] >= 0) & (rows[mode] < len(factors[mode]))
    return inside


@inlined
def _design_batch(
    factors: Arrays,
    others: np.ndarray,
    start: int,
    count: int,
    designs: np.ndarray,
    parts: int,
    rest: int,
    lanes: int,
) -> None:
    """For each entry of a batch, the product of its rows in the other modes."""
    for mode in range(rest):
        if factors[mode].size > CACHED:  # ask for the rows of the entries that come next
            for entry in range(start + AHEAD, min(start + AHEAD + count, len(others))):
                prefetch(factors[mode], integers(others, entry, rest)[mode], 0)
    for part in range(parts):
        one = full(designs, 1, lanes)
        for k in range(count):
            rows = integers(others, start + k, rest)
            store(designs, k * parts + part, product(one, factors, rows, -1, part, parts, lanes))


@inlined
def _predict_batch(own: np.ndarray, row: int, count: int, scratch: Arrays, parts: int, lanes: int) -> None:
    """From the design rows in the scratch space to the predictions there."""
    designs, _, numbers = scratch
    for part in range(parts):
        current = load(own, row * parts + part, lanes)
        for k in range(0, count, TILE):
            sums = dots(designs, k * parts + part, parts, current)
            store(numbers, k // TILE, sums + load(numbers, k // TILE, TILE) if part else sums)


@inlined
def _slopes(entries: Entries, start: int, count: int, numbers: np.ndarray) -> float:
    """Turn a batch's predictions into the derivatives of its cost, and return twice that cost."""
    _, _, values, weights, background = entries
    cost, plain = 0.0, len(weights) == 0 and background == 0
    for k in range(count if plain else 0):
        numbers[k] -= values[uintp(start + k)]
        cost += 1.0 * numbers[k] * numbers[k]
    for k in range(0 if plain else count):
        prediction, residual = numbers[k], numbers[k] - values[uintp(start + k)]
        slope = residual * weights[uintp(start + k)] if len(weights) else residual
        cost += 1.0 * slope * residual - 1.0 * background * prediction * prediction
        numbers[k] = slope - background * prediction
    return cost


@inlined
def _add_designs(sums: np.ndarray, slot: int, scratch: Arrays, count: int, parts: int, lanes: int) -> None:
    """Add a batch's design rows, each times its slope, to one row of `sums`."""
    designs, _, slopes = scratch
    for part in range(parts):
        even = odd = full(sums, 0, lanes)  # one sum would wait for each addition
        for k in range(count):
            even, odd = odd, even + slopes[k] * load(designs, k * parts + part, lanes)
        store(sums, slot * parts + part, load(sums, slot * parts + part, lanes) + even + odd)


@inlined
def _add_tile(
    gram: np.ndarray, batch: Batch, top: int, column: int, width: int, height: int, lanes: int
) -> None:
    """One tile of a batch's outer products. All matrices are read as if they had `lanes` columns."""
    (slot, designs, weighted, count), across = batch, width // lanes
    tile = tile_of(full(designs, 0, lanes), height)
    for k in range(count):
        tile = add_outer(designs, k * width + top, load(weighted, k * across + column, lanes), tile)
    for line in range(height):
        place = (slot * width + top + line) * across + column
        store(gram, place, load(gram, place, lanes) + tile[line])


@inlined
def add_grams(gram: np.ndarray, batch: Batch, width: int, height: int, lanes: int, narrow: int) -> None:
    """Add a batch's outer products to one Gram matrix, in tiles of height x lanes on and above the diagonal.

    A tile that would lie half below the diagonal has only `narrow` columns, which are `lanes` or half of it.
    """
    for top in range(0, width, height if width > TILE else TILE):
        halved = narrow < lanes and top % lanes >= narrow
        if halved:
            _add_tile(gram, batch, top, top // narrow, width, height, narrow)
        for column in range(top // lanes + halved, width // lanes):
            _add_tile(gram, batch, top, column, width, height, lanes)


@specialised
def predict(order: int, lanes: int, any_width: bool, dtype: str, index_type: str) -> Kernel:
    def kernel(factors: Arrays, indices: np.ndarray, out: np.ndarray, first: int, last: int) -> bool:
        one, parts = full(out, 1, lanes), factors[0].shape[1] // lanes if any_width else 1
        for entry in range(first, last):
            rows = integers(indices, entry, order)
            if not _inside(factors, rows):
                return False
            summed = product(one, factors, rows, -1, 0, parts, lanes)
            for part in range(1, parts):
                summed += product(one, factors, rows, -1, part, parts, lanes)
            out[uintp(entry)] = total(summed)
        return True

    return kernel


@specialised
def scatter(order: int, width: int, dtype: str, index_type: str) -> Kernel:
    def kernel(
        factors: Arrays, indices: np.ndarray, slopes: np.ndarray, gradients: Arrays, first: int, last: int
    ) -> bool:
        slopes = slopes[first:last]
        for k in range(len(slopes)):
            rows = integers(indices, first + k, order)
            if not _inside(factors, rows):
                return False
            _add_gradients(full(slopes, slopes[k], width), factors, rows, gradients, width)
        return True

    return kernel


@specialised
def least_squares(order: int, lanes: int, any_width: bool, dtype: str, scatters: bool) -> Kernel:
    """The cost. The predictions and the rows' own gradient are written too, unless their arrays are empty.

    With `scatters`, which needs rows of one part, so are the gradients of the other factors.
    """
    rest = order - 1

    def kernel(
        model: Model,
        entries: Entries,
        scratch: Arrays,
        out: tuple[np.ndarray, np.ndarray, Arrays],
        row: int,
        first: int,
        last: int,
        slot: int,
    ) -> float:
        (own, factors), starts, others, numbers = model, entries[0], entries[1], scratch[2]
        predictions, own_gradient, gradients = out
        cost, parts = 0.0, own.shape[1] // lanes if any_width else 1
        while first < last:
            end = min(starts[row + 1], last)
            for start in range(first, end, BATCH):
                count = min(BATCH, end - start)
                _design_batch(factors, others, start, count, scratch[0], parts, rest, lanes)
                _predict_batch(own, row, count, scratch, parts, lanes)
                if len(predictions):
                    for k in range(count):
                        predictions[uintp(start + k)] = numbers[k]
                    continue
                cost += _slopes(entries, start, count, numbers)
                if scatters:  # in one loop, whose waits for memory hide the sum
                    current, summed = load(own, row, lanes), full(own, 0, lanes)
                    for k in range(count):
                        slope, rows = full(own, numbers[k], lanes), integers(others, start + k, rest)
                        summed += slope * load(scratch[0], k, lanes)
                        _add_gradients(slope * current, factors, rows, gradients, lanes)
                    store(own_gradient, slot, load(own_gradient, slot, lanes) + summed)
                elif len(own_gradient):
                    _add_designs(own_gradient, slot, scratch, count, parts, lanes)
            row, slot, first = row + 1, row + 1, end
        return cost / 2

    return kernel


@specialised
def row_systems(order: int, lanes: int, any_width: bool, dtype: str, height: int, tile_lanes: int) -> Kernel:
    """Gram matrices are built on and above the diagonal, and then mirrored. Slots count from row `base`.

    In float64 a row's gradient is that at zero plus its Gram matrix times the row, which saves predicting the
    entries. In float32 the two would cancel to rounding, so there it comes from the residuals.
    """
    rest, from_zero = order - 1, dtype == "float64"
    narrow = TILE if (dtype, height, tile_lanes) == ("float64", TILE, 2 * TILE) else tile_lanes

    def kernel(
        model: Model,
        entries: Entries,
        scratch: Arrays,
        out: Arrays,
        row: int,
        first: int,
        last: int,
        slot: int,
        base: int,
    ) -> None:
        (starts, others, values, weights, background), (designs, weighted, slopes) = entries, scratch
        (own, factors), (gram, gradient), plain = model, out, len(weights) == 0 and background == 0
        parts = gradient.shape[1] // lanes if any_width else 1
        while first < last:
            end = min(starts[row + 1], last)
            for start in range(first, end, BATCH):
                count = min(BATCH, end - start)
                _design_batch(factors, others, start, count, designs, parts, rest, lanes)
                if from_zero:
                    for k in range(count):
                        slopes[k] = -values[uintp(start + k)]
                    for k in range(count if len(weights) else 0):
                        slopes[k] *= weights[uintp(start + k)]
                else:
                    _predict_batch(own, row, count, scratch, parts, lanes)
                    _slopes(entries, start, count, slopes)
                _add_designs(gradient, slot, scratch, count, parts, lanes)
                for part in range(0 if plain else parts):
                    for k in range(count):
                        curvature = (weights[uintp(start + k)] if len(weights) else 1) - background
                        store(weighted, k * parts + part, curvature * load(designs, k * parts + part, lanes))
                batch = slot, designs, designs if plain else weighted, count
                add_grams(gram, batch, parts * lanes, height, tile_lanes, narrow)
            for i in range(narrow, parts * lanes):
                for j in range(i // narrow * narrow):
                    gram[uintp(slot), i, j] = gram[uintp(slot), j, i]
            for part in range(parts if from_zero else 0):
                summed = load(gradient, slot * parts + part, lanes)
                for i in range(parts * lanes):
                    summed += own[uintp(row), i] * load(
                        gram, (slot * parts * lanes + i) * parts + part, lanes
                    )
                store(gradient, slot * parts + part, summed)
            row, slot, first = row + 1, row + 1 - base, end

    return kernel


@specialised
def factor_gram(dtype: str, height: int, lanes: int) -> Kernel:
    """A factor's products with itself, on and above the diagonal, for a range of its rows."""

    def kernel(factor: np.ndarray, gram: np.ndarray, first: int, last: int) -> None:
        for start in range(first, last, BATCH // 2):
            rows = factor[start : min(start + BATCH // 2, last)]
            add_grams(gram, (0, rows, rows, len(rows)), factor.shape[1], height, lanes, lanes)

    return kernel


@specialised
def count_rows(index_type: str) -> Kernel:
    def kernel(indices: np.ndarray, mode: int, counts: np.ndarray, first: int, last: int) -> bool:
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

    def kernel(
        source: Arrays,
        target: Arrays,
        shape: tuple[int, ...],
        mode: int,
        places: np.ndarray,
        first: int,
        last: int,
    ) -> bool:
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
