"""How kernels are declared, cached and called: all use of Numba's internals."""

from ._compile import Kernel, inlined, intrinsic, kernel
from ._native import (
    BoundKernel,
    address_of,
    borrowed,
    call,
    call_for_last,
    packed,
    packed_row,
    packed_table,
    use_widest_vectors,
)
