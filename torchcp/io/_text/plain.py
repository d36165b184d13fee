"""Large files of nothing but short decimal numbers, which a compiled loop reads faster than pandas.

Anything else in a file makes the loop give up, and leaves the file to pandas.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Kernel, inlined, run, specialised

_MOST_DIGITS = 15  # such a number and a power of ten up to 22 are exact, so one division rounds rightly
_POWERS = np.array([float(10**power) for power in range(23)])
_NEWLINE, _MINUS, _ZERO, _E = b"\n-0e"


def plain_columns(
    blocks: Sequence[memoryview],
    delimiter: str,
    mark: str,
    labels: Sequence[bool],
    weigh: Callable[[int], None],
) -> NDArray[np.float64] | None:
    """The fields of some runs of lines, with a row for each column, or None unless all are plain.

    A field is plain if it has digits and perhaps a sign, a mark and a negative exponent, or is empty between
    delimiters that are no spaces. Those of `labels` must be whole numbers, written as Python does.
    `weigh` gets the number of lines before anything is allocated for them.
    """
    texts = [np.frombuffer(block, np.uint8) for block in blocks]
    count, parse = _count_lines(), _parse_lines()
    starts = [0, *itertools.accumulate(run(lambda part: count(texts[part]), len(texts)))]
    weigh(starts[-1])
    columns, signs = np.empty((len(labels), starts[-1])), (ord(delimiter), ord(mark), delimiter != " ")
    whole = np.array(labels, dtype=bool)
    done = run(lambda part: parse(texts[part], signs, whole, _POWERS, columns, starts[part]), len(texts))
    return columns if all(done) else None


@specialised
def _count_lines() -> Kernel:
    def kernel(text: Any) -> int:
        count = 0
        for place in range(len(text) - 1):
            count += text[place] == _NEWLINE
        return count + (len(text) > 0)

    return kernel


@inlined
def _byte(text: Any, place: int) -> Any:
    """The byte at a place, or -1 after the end. An unsigned index spares the test for a negative one."""
    return np.int64(text[np.uintp(place)]) if place < len(text) else -1


@inlined
def _digits(text: Any, place: int, number: int) -> tuple[int, int]:
    """The place after a run of digits, and the number with them appended."""
    while _ZERO <= _byte(text, place) <= _ZERO + 9:
        place, number = place + 1, 10 * number + _byte(text, place) - _ZERO
    return place, number


@inlined
def _is(text: Any, place: int, byte: int) -> bool:
    return _byte(text, place) == byte


@specialised
def _parse_lines() -> Kernel:
    def kernel(text: Any, signs: Any, whole: Any, powers: Any, columns: Any, row: int) -> bool:
        (delimiter, mark, may_be_empty), place = signs, 0
        while place < len(text):
            for column in range(len(whole)):
                start, negative = place, _is(text, place, _MINUS)
                place, number = _digits(text, start + negative, 0)
                digits, power = place - start - negative, 0
                if whole[column] and (not digits or (text[place - digits] == _ZERO and place - start > 1)):
                    return False
                if not whole[column] and _is(text, place, mark):
                    point, (place, number) = place + 1, _digits(text, place + 1, number)
                    digits, power = digits + place - point, point - place
                if not whole[column] and digits and _is(text, place, _E) and _is(text, place + 1, _MINUS):
                    first, (place, exponent) = place + 2, _digits(text, place + 2, 0)
                    power -= exponent if 0 < place - first < 3 else len(powers)
                empty = place == start and may_be_empty
                if not (empty or 0 < digits <= _MOST_DIGITS) or -power >= len(powers):
                    return False
                value = np.nan if empty else number / powers[-power] if power else number
                columns[column, row] = -value if negative else value
                last = column == len(whole) - 1
                if not (_is(text, place, _NEWLINE if last else delimiter) or (last and place == len(text))):
                    return False
                place += 1
            row += 1
        return True

    return kernel
