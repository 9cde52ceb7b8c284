"""The one setting of the process that walks change."""

from __future__ import annotations

import ctypes
import platform
from functools import cache

# From glibc's malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


@cache
def keep_freed_memory() -> None:
    """Have glibc keep up to 64 MB of freed memory, the limit that it would itself reach in time.

    Otherwise each block's buffers come back as fresh pages, whose faults cost a fifth of a run, and
    half of it in Dask's workers, which are set to return memory at once.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 64 * 2**20)
        mallopt(_MMAP_THRESHOLD, 32 * 2**20)
