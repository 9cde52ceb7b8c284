"""Calls from one kernel to another that is chosen at run time, by its address.

Kernels of one job must then have one signature, so each takes its own numbers as one array.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from .._arguments import Floats
from ._compile import Kernel, inlined, intrinsic

_addresses: dict[Any, int] = {}


def address_of(kernel: Any, *arguments: Any) -> int:
    """Where `call` finds the kernel's machine code for arguments of exactly these types.

    A kernel is called by address with one set of types only, so they are looked at only once.
    """
    if kernel not in _addresses:
        signature = tuple(map(numba.typeof, arguments))
        if signature not in kernel.overloads:
            kernel.compile(signature)
        compiled = kernel.overloads[signature]
        name = compiled.fndesc.llvm_func_name
        _addresses[kernel] = int(compiled.library.get_pointer_to_function(name))
    return _addresses[kernel]


def _call_giving(result: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = tuple(arguments)
        convention = context.call_conv
        pointer = convention.get_function_type(result, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        unpacked = [builder.extract_value(values[1], k) for k in range(len(kinds))]
        status, value = convention.call_function(builder, function, result, kinds, unpacked)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value() if result is types.none else value

    return result(address, arguments), generate


def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at an address with a tuple of arguments."""
    return _call_giving(types.none, address, arguments)


def _call_for_last(typing_context: Any, address: Any, arguments: Any) -> Any:
    """The same for a kernel that returns its last argument, or another of that type."""
    return _call_giving(arguments[-1], address, arguments)


call: Kernel = intrinsic(_call)
call_for_last: Kernel = intrinsic(_call_for_last)


@intrinsic
def borrowed(typing_context: Any, arrays: Any) -> Any:
    """The same arrays, in tuples of any depth, whose views count no references to their memory.

    Each count is an atomic operation, and a round would make a hundred. The result must not
    outlive the arrays: use it on a kernel's own arguments, and return none of it.
    """

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for k, each in enumerate(getattr(kind, "types", ())):
            inner = strip(context, builder, each, builder.extract_value(value, k))
            value = builder.insert_value(value, inner, k)
        return value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return strip(context, builder, arrays, values[0])

    return arrays(arrays), generate


class BoundKernel(NamedTuple):
    """A kernel that returns nothing, and the numbers that it takes as one array."""

    kernel: Any
    parameters: Floats


def packed(*tables: Any) -> Floats:
    """Arrays of floats or of 64-bit integers, with one or two axes, as one array of parameters."""
    flat = [np.ascontiguousarray(table).reshape(-1).view(np.float64) for table in tables]
    firsts = 3 * len(tables) + np.cumsum([0, *map(len, flat[:-1])])
    shapes = [np.atleast_2d(table).shape for table in tables]
    return np.concatenate([np.column_stack([firsts, shapes]).ravel(), *flat], dtype=np.float64)


@inlined
def packed_row(parameters: Floats, k: int) -> Floats:
    """The k-th of the `packed` arrays, flat. Integers are still to be viewed as such."""
    first = int(parameters[3 * k])
    return parameters[first : first + int(parameters[3 * k + 1] * parameters[3 * k + 2])]


@inlined
def packed_table(parameters: Floats, k: int) -> Floats:
    shape = int(parameters[3 * k + 1]), int(parameters[3 * k + 2])
    return packed_row(parameters, k).reshape(shape)
