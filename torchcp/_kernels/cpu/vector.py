"""Explicit SIMD vectors for Numba, so that the kernels above read as arithmetic.

Numba's own vectoriser does badly on short loops over the rank. A `Vector` is an LLVM vector of a
length fixed at compile time. It has + - * / with another vector or a number, and the functions here.
Nothing checks bounds.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import models, register_model

Values = Sequence[ir.Value]
# An intrinsic is given the types of its arguments. It returns its signature, and what generates its code.
Intrinsic = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value | None]]

TILE = 8  # rows of a matrix that `add_outer` keeps in registers
FLAGS = ("contract", "reassoc", "nsz")  # fused and reordered arithmetic, but NaN stays NaN
_INT = ir.IntType(32)
# How `dots` adds up TILE rows of each precision: their order, and for each round the lanes of two vectors
# that are added to those so many further on. A round halves the vectors, by shuffles of one instruction.
_EVENS, _HALVES = [0, 2, 8, 10, 4, 6, 12, 14], [0, 1, 2, 3, 8, 9, 10, 11]
_FOLDS = {
    32: ([0, 1, 2, 3, 4, 5, 6, 7], [(_EVENS, 1), (_EVENS, 1), (_HALVES, 4)]),
    64: (
        [0, 4, 1, 5, 2, 6, 3, 7],
        [(_HALVES, 4), ([0, 8, 2, 10, 4, 12, 6, 14], 1), ([0, 1, 8, 9, 4, 5, 12, 13], 2)],
    ),
}
intrinsic: Any = extending.intrinsic  # its result is called without `typing`, which type checkers cannot tell


@functools.cache
def register_bytes() -> int:
    return 64 if binding.get_host_cpu_features().get("avx512f") else 32


class VectorValue(Protocol):
    """A value in a kernel whose Numba type is a `Vector`."""

    def __add__(self, other: "VectorValue | float") -> "VectorValue": ...
    def __sub__(self, other: "VectorValue | float") -> "VectorValue": ...
    def __mul__(self, other: "VectorValue | float") -> "VectorValue": ...
    def __truediv__(self, other: "VectorValue | float") -> "VectorValue": ...


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _spread(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, vector: Vector
) -> ir.Value:
    """`value` itself if it is a vector, or else a copy of it in every lane."""
    if isinstance(source, Vector):
        return value
    blank = context.get_value_type(vector)(None)
    lane = builder.insert_element(blank, context.cast(builder, value, source, vector.dtype), _INT(0))
    return builder.shuffle_vector(lane, blank, ir.VectorType(_INT, vector.lanes)(None))


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Values,
    row_length: int | None = None,
) -> ir.Value:
    """The address of matrix[row, 0], from the first two arguments."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    length = builder.extract_value(matrix.shape, 1) if row_length is None else row.type(row_length)
    return builder.gep(matrix.data, [builder.mul(row, length)], inbounds=True)


@intrinsic(prefer_literal=True)
def load(
    typing: TypingContext, matrix: types.Array, row: types.Integer, lanes: types.Integer
) -> Intrinsic | None:
    """A row of a contiguous matrix that has exactly `lanes` columns."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(matrix.dtype, lanes.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        start = _address(context, builder, signature, arguments, vector.lanes)
        pointer = builder.bitcast(start, context.get_value_type(vector).as_pointer())
        return builder.load(pointer, align=vector.dtype.bitwidth // 8)

    return vector(matrix, row, lanes), generate


@intrinsic
def store(typing: TypingContext, matrix: types.Array, row: types.Integer, vector: Vector) -> Intrinsic:
    """Write a row of a contiguous matrix that has as many columns as the vector has lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> None:
        start = _address(context, builder, signature, arguments, vector.lanes)
        pointer = builder.bitcast(start, arguments[2].type.as_pointer())
        builder.store(arguments[2], pointer, align=vector.dtype.bitwidth // 8)

    return types.void(matrix, row, vector), generate


@intrinsic
def prefetch(
    typing: TypingContext, matrix: types.Array, row: types.Integer, column: types.Integer
) -> Intrinsic:
    """Ask for an element of a matrix to be brought into the cache."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> None:
        offset = context.cast(builder, arguments[2], column, types.intp)
        start = _address(context, builder, signature, arguments, 1 if matrix.ndim == 1 else None)
        element = builder.gep(start, [offset])
        pointer = builder.bitcast(element, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [pointer, _INT(0), _INT(3), _INT(1)])  # to read, into every level, as data

    return types.void(matrix, row, column), generate


@intrinsic
def array_at(
    typing: TypingContext, address: types.Integer, count: types.Integer, dtype: types.NumberClass
) -> Intrinsic:
    """The memory at an address as a flat array. `numba.carray` would need reference counting."""
    kind = types.Array(dtype.instance_type, 1, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        array, size = context.make_array(kind)(context, builder), arguments[0].type(kind.dtype.bitwidth // 8)
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(
            array, data=data, shape=[arguments[1]], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()  # noqa: SLF001 (as Numba's guide to extensions does)

    return kind(types.intp, types.intp, dtype), generate


@intrinsic
def fetch_add(
    typing: TypingContext, counters: types.Array, place: types.Integer, amount: types.Integer
) -> Intrinsic:
    """Add to an integer that other threads use too, and return what it was. Their earlier writes show."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        step = context.cast(builder, arguments[2], amount, counters.dtype)
        return builder.atomic_rmw("add", _address(context, builder, signature, arguments, 1), step, "acq_rel")

    return counters.dtype(counters, place, amount), generate


@intrinsic(prefer_literal=True)
def full(
    typing: TypingContext, like: types.Array, value: types.Type, lanes: types.Integer
) -> Intrinsic | None:
    """A vector with the dtype of the array `like` and `value` in every lane."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(like.dtype, lanes.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return _spread(context, builder, arguments[1], value, vector)

    return vector(like, value, lanes), generate


@intrinsic
def total(typing: TypingContext, vector: Vector) -> Intrinsic:
    """The sum of the lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        scalar = arguments[0].type.element
        name = f"llvm.vector.reduce.fadd.v{vector.lanes}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(scalar, [scalar, arguments[0].type])
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [scalar(-0.0), arguments[0]], fastmath=FLAGS)

    return vector.dtype(vector), generate


@intrinsic
def dots(
    typing: TypingContext, matrix: types.Array, first: types.Integer, step: types.Integer, vector: Vector
) -> Intrinsic:
    """The inner products of a vector with TILE rows, `step` apart from `first` on, as one vector.

    Adding up all rows together takes a third of the shuffles of one `total` for each, and no long chain.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        def pick(left: ir.Value, right: ir.Value, lanes: list[int]) -> ir.Value:
            return builder.shuffle_vector(left, right, ir.VectorType(_INT, len(lanes))(lanes))

        start = _address(context, builder, signature, arguments, vector.lanes)
        rows, apart = [], context.cast(builder, arguments[2], step, types.intp)
        for k in range(TILE):
            place = builder.gep(start, [builder.mul(apart, apart.type(k * vector.lanes))], inbounds=True)
            pointer = builder.bitcast(place, arguments[3].type.as_pointer())
            row = builder.fmul(
                builder.load(pointer, align=vector.dtype.bitwidth // 8), arguments[3], flags=FLAGS
            )
            for size in (math.gcd(vector.lanes, 2 * TILE), TILE):  # fold whole registers first
                parts = [pick(row, row, list(range(at, at + size))) for at in range(0, row.type.count, size)]
                row = functools.reduce(lambda a, b: builder.fadd(a, b, flags=FLAGS), parts)
            rows.append(row)
        order, rounds = _FOLDS[vector.dtype.bitwidth]
        rows = [rows[k] for k in order]
        for left, shift in rounds:
            right, pairs = [lane + shift for lane in left], zip(rows[::2], rows[1::2])
            rows = [builder.fadd(pick(a, b, left), pick(a, b, right), flags=FLAGS) for a, b in pairs]
        return rows[0]

    return Vector(vector.dtype, TILE)(matrix, first, step, vector), generate


@intrinsic(prefer_literal=True)
def integers(
    typing: TypingContext, matrix: types.Array, row: types.Integer, count: types.Integer
) -> Intrinsic | None:
    """A row of a contiguous matrix that has exactly `count` columns of integers, as a tuple."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    numbers = types.UniTuple(matrix.dtype, count.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        start = _address(context, builder, signature, arguments, numbers.count)
        loaded = [builder.load(builder.gep(start, [_INT(k)], inbounds=True)) for k in range(numbers.count)]
        return context.make_tuple(builder, numbers, loaded)

    return numbers(matrix, row, count), generate


@intrinsic
def if_greater(
    typing: TypingContext, left: Vector, right: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """Lane by lane, `then if left > right else otherwise`. All but `left` may be numbers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        a, b, c, d = (_spread(context, builder, *pair, left) for pair in zip(arguments, signature.args))
        return builder.select(builder.fcmp_ordered(">", a, b), c, d)

    return left(left, right, then, otherwise), generate


@intrinsic(prefer_literal=True)
def tile_of(typing: TypingContext, vector: Vector, height: types.Integer) -> Intrinsic | None:
    """Copies of a vector, as a tuple."""
    if not isinstance(height, types.IntegerLiteral):
        return None
    tile = types.UniTuple(vector, height.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        return context.make_tuple(builder, tile, [arguments[0]] * tile.count)

    return tile(vector, height), generate


@intrinsic
def add_outer(
    typing: TypingContext, numbers: types.Array, start: types.Integer, vector: Vector, tile: types.UniTuple
) -> Intrinsic:
    """The tile with `numbers[start + k] * vector` added to its row k; `numbers` is flat."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        first = _address(context, builder, signature, arguments, 1)
        rows = []
        for k, row in enumerate(cgutils.unpack_tuple(builder, arguments[3])):
            number = builder.load(builder.gep(first, [_INT(k)], inbounds=True))
            spread = _spread(context, builder, number, numbers.dtype, vector)
            rows.append(builder.fadd(row, builder.fmul(spread, arguments[2], flags=FLAGS), flags=FLAGS))
        return context.make_tuple(builder, tile, rows)

    return tile(numbers, start, vector, tile), generate


def _define(instruction: str, *operators: Callable[..., object]) -> None:
    """Lower the operators directly: an overload would compile a function for each pair of types."""

    def typing(context: TypingContext) -> Callable[[types.Type, types.Type], Vector | None]:
        return lambda left, right: next((each for each in (left, right) if isinstance(each, Vector)), None)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        vector = signature.return_type
        a, b = (_spread(context, builder, *pair, vector) for pair in zip(arguments, signature.args))
        return getattr(builder, instruction)(a, b, flags=FLAGS)

    for symbol in operators:
        extending.type_callable(symbol)(typing)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            extending.lower_builtin(symbol, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
