"""How kernels are declared, cached and called: all use of Numba's internals."""

from ._calls import address_of, borrowed, call, call_for_last
from ._compile import Kernel, inlined, kernel
from ._intrinsics import (
    as_tuple,
    evaluate_four_quintics,
    from_bits,
    polynomial,
    prefetch,
    to_bits,
    trailing_zeros,
    use_widest_vectors,
)
from ._parameters import BoundKernel, packed, packed_row, packed_table
from ._wide import TRIANGLE_COLUMNS, TRIANGLES_AT_ONCE, least_squared_distance
