"""Instructions that Numba does not offer, written in LLVM's own code."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe import numbers
from numba.np.unsafe import ndarray

from ._compile import Kernel, intrinsic

#: The number of zero bits below the lowest that is set.
trailing_zeros: Kernel = numbers.trailing_zeros
#: as_tuple(array, n): its first n entries, for a constant n, which then stay in registers.
as_tuple: Kernel = ndarray.to_fixed_tuple

_INDEX = ir.IntType(32)


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(typing_context: Any, x: Any) -> Any:
    """The bits of a float64."""
    return types.uint64(types.float64), _reinterpret


@intrinsic
def from_bits(typing_context: Any, bits: Any) -> Any:
    """The float64 with these bits."""
    return types.float64(types.uint64), _reinterpret


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Σ coefficients[k] xᵏ for a tuple of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[1], k) for k in range(len(coefficients))]
        return _emit_polynomial(builder, arguments[0], terms)

    return types.float64(types.float64, coefficients), generate


def _emit_polynomial(builder: Any, x: Any, terms: list[Any]) -> Any:
    """Write LLVM code for Σ terms[k] xᵏ, in Estrin's order to keep chains of dependence short."""
    fuse = ("contract",)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        merged = [builder.fadd(builder.fmul(b, x, flags=fuse), a, flags=fuse) for a, b in pairs]
        terms = merged + terms[2 * len(merged) :]
        x = builder.fmul(x, x)
    return terms[0]


@intrinsic
def evaluate_four_quintics(
    typing_context: Any, terms: Any, rows: Any, first_row: Any, x: Any, first: Any
) -> Any:
    """Replace x[first + k] by the quintic that starts at terms.flat[rows[first_row + k]], k < 4.

    Left to itself LLVM fetches each coefficient alone. Loading them in pairs and transposing
    is about twice as fast.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(argument: int, index: Any, offset: int) -> Any:
            array = context.make_array(signature.args[argument])
            data = array(context, builder, arguments[argument]).data
            return builder.gep(data, [builder.add(index, index.type(offset))])

        def vector_at(pointer: Any, width: int) -> Any:
            return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), width).as_pointer())

        def shuffle(left: Any, right: Any, *order: int) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), 4), list(order))
            return builder.shuffle_vector(left, right, mask)

        starts = [builder.load(address(1, arguments[2], lane)) for lane in range(4)]
        coefficients = []
        for term in range(0, 6, 2):
            a, b, c, d = (
                builder.load(vector_at(address(0, start, term), 2), align=8) for start in starts
            )
            even = shuffle(a, c, 0, 1, 2, 3)
            odd = shuffle(b, d, 0, 1, 2, 3)
            coefficients += [shuffle(even, odd, 0, 4, 2, 6), shuffle(even, odd, 1, 5, 3, 7)]
        place = vector_at(address(3, arguments[4], 0), 4)
        values = _emit_polynomial(builder, builder.load(place, align=8), coefficients)
        builder.store(values, place, align=8)

    return types.void(terms, rows, types.intp, x, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading array.flat[index] into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(_INDEX, (0, 3, 1))])

    return types.void(array, types.int64), generate


@intrinsic
def use_widest_vectors(typing_context: Any) -> Any:
    """Let this kernel use 512-bit vectors, which LLVM avoids on Intel processors by default."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # llvmlite's own `add` knows no attribute with a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


# The distance to eight triangles at once, in single precision.
#
# LLVM does not vectorise a short loop over scattered rows, so this writes the vector instructions
# itself. They are portable: LLVM splits them up on a processor with narrower registers.
#
# A triangle is a row of `TRIANGLE_COLUMNS` floats. Three planes (a, b, c, offset) give a point's
# coordinates u along the base, v towards the apex and h off the plane, from the foot of the
# altitude. Then come the base's lengths to the left and right of that foot, and the altitude.


TRIANGLES_AT_ONCE = 8
TRIANGLE_COLUMNS = 16
_FLOAT = ir.FloatType()


@intrinsic
def least_squared_distance(
    typing_context: Any, table: Any, entries: Any, first: Any, last: Any, point: Any
) -> Any:
    """The least over the facets entries[first], entries[first + 2], ..., up to entries[last]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        listed = context.make_array(entries)(context, builder, arguments[1]).data
        rows = []
        for rank in range(TRIANGLES_AT_ONCE):
            at = builder.add(arguments[2], cgutils.intp_t(2 * rank))
            at = builder.select(builder.icmp_signed("<", at, arguments[3]), at, arguments[3])
            facet = builder.zext(builder.load(builder.gep(listed, [at])), cgutils.intp_t)
            rows.append(builder.gep(data, [builder.mul(facet, cgutils.intp_t(TRIANGLE_COLUMNS))]))
        quads = [_transposed(builder, rows, start) for start in range(0, TRIANGLE_COLUMNS, 4)]
        position = [_repeated(builder, x) for x in cgutils.unpack_tuple(builder, arguments[4])]
        squares = _squared_distances(quads, position)
        for step in (4, 2, 1):
            squares = squares.min(
                squares.shuffle(squares, [k ^ step for k in range(TRIANGLES_AT_ONCE)])
            )
        return builder.fpext(builder.extract_element(squares.value, _INDEX(0)), ir.DoubleType())

    return types.float64(table, entries, types.intp, types.intp, point), generate


def _squared_distances(quads: list[list[_Wide]], point: list[_Wide]) -> _Wide:
    """h², plus the squared distance within the plane to the base or to the nearer side."""
    x, y, z = point
    u, v, h = (offset + a * x + b * y + c * z for a, b, c, offset in quads[:3])
    left, right, height = quads[3][:3]
    zero = x.constant(0.0)
    base = u.if_negative(left, right)
    past = u.max(zero - u) - base
    slope = (height * v - base * past) / (x.constant(1e-30) + base * base + height * height)
    fraction = slope.max(zero).min(x.constant(1.0))
    sideways = past + fraction * base
    upward = v - fraction * height
    beyond = past.max(zero)
    # Where both legs underflow, nothing counts as over the triangle.
    over = (height * past + base * v).if_negative(zero, sideways * sideways + upward * upward)
    return h * h + v.if_negative(beyond * beyond + v * v, over)


def _repeated(builder: Any, number: Any) -> _Wide:
    empty = ir.VectorType(_FLOAT, TRIANGLES_AT_ONCE)(ir.Undefined)
    wide = _Wide(builder, builder.insert_element(empty, builder.fptrunc(number, _FLOAT), _INDEX(0)))
    return wide.shuffle(wide, [0] * TRIANGLES_AT_ONCE)


def _transposed(builder: Any, rows: list[Any], start: int) -> list[_Wide]:
    """Four columns of eight rows."""
    quad = ir.VectorType(_FLOAT, 4).as_pointer()
    addresses = [builder.bitcast(builder.gep(row, [_INDEX(start)]), quad) for row in rows]
    loaded = [_Wide(builder, builder.load(address, align=4)) for address in addresses]
    a, b, c, d = (
        loaded[k].shuffle(loaded[k + 4], list(range(TRIANGLES_AT_ONCE))) for k in range(4)
    )
    zipped = [
        (a.shuffle(b, picks), c.shuffle(d, picks))
        for picks in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    ]
    return [
        upper.shuffle(lower, picks)
        for upper, lower in zipped
        for picks in ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    ]


class _Wide:
    """A vector in LLVM's code. Arithmetic on it emits the instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def __add__(self, other: _Wide) -> _Wide:
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: _Wide) -> _Wide:
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: _Wide) -> _Wide:
        return self._apply(self.builder.fmul, other)

    def __truediv__(self, other: _Wide) -> _Wide:
        return self._apply(self.builder.fdiv, other)

    def constant(self, number: float) -> _Wide:
        return _Wide(self.builder, self.value.type([number] * TRIANGLES_AT_ONCE))

    def min(self, other: _Wide) -> _Wide:
        return self._if_less(other, self, other)

    def max(self, other: _Wide) -> _Wide:
        return self._if_less(other, other, self)

    def if_negative(self, then: _Wide, otherwise: _Wide) -> _Wide:
        return self._if_less(self.constant(0.0), then, otherwise)

    def shuffle(self, other: _Wide, picks: list[int]) -> _Wide:
        """The entries at these places of the two vectors laid end to end."""
        mask = ir.VectorType(_INDEX, len(picks))(picks)
        return _Wide(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def _apply(self, operation: Any, other: _Wide) -> _Wide:
        return _Wide(self.builder, operation(self.value, other.value, flags=["contract"]))

    def _if_less(self, other: _Wide, then: _Wide, otherwise: _Wide) -> _Wide:
        is_less = self.builder.fcmp_ordered("<", self.value, other.value)
        return _Wide(self.builder, self.builder.select(is_less, then.value, otherwise.value))
