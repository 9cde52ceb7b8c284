"""What Numba does not offer: calls to a kernel by its address, and the widest vectors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
from numba import types

from ._arguments import Floats
from ._compile import Kernel, intrinsic

_IS_COMPILED = not getattr(numba.config, "DISABLE_JIT", False)


class BoundKernel(NamedTuple):
    """A kernel that returns nothing, and the numbers that it takes as one array."""

    kernel: Any
    parameters: Floats


def address_of(kernel: Any, *arguments: Any) -> int:
    """Where `call` finds the kernel's machine code for arguments of exactly these types."""
    signature = tuple(map(numba.typeof, arguments))
    if signature not in kernel.overloads:
        kernel.compile(signature)
    compiled = kernel.overloads[signature]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at an address with a tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = tuple(arguments), context.call_conv
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        unpacked = [builder.extract_value(values[1], k) for k in range(len(kinds))]
        status, _ = convention.call_function(builder, function, types.none, kinds, unpacked)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, arguments), generate


call: Kernel = intrinsic(_call)


def _use_widest_vectors(typing_context: Any) -> Any:
    """Let this kernel use 512-bit vectors, which LLVM avoids on Intel processors by default."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # llvmlite's own `add` knows no attribute with a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


use_widest_vectors: Kernel = intrinsic(_use_widest_vectors) if _IS_COMPILED else lambda: None
