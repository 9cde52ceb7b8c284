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
