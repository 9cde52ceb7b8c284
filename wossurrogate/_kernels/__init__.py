"""How kernels are declared, cached and called: all use of Numba's internals."""

from ._calls import (
    BoundKernel,
    address_of,
    borrowed,
    call,
    call_for_last,
    packed,
    packed_row,
    packed_table,
)
from ._compile import Kernel, inlined, kernel
from ._intrinsics import (
    TRIANGLE_COLUMNS,
    TRIANGLES_AT_ONCE,
    as_tuple,
    evaluate_four_quintics,
    from_bits,
    least_squared_distance,
    polynomial,
    prefetch,
    to_bits,
    trailing_zeros,
    use_widest_vectors,
)
