"""How kernels are compiled: one set of Numba options, and a disk cache that cannot go stale."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock

Kernel = Callable[..., Any]

# NumPy's error model drops the division checks that stop loops from vectorising.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_config: Any = numba.config  # Its options are set as it is imported.
# Fused multiply-adds only: the rest of fastmath breaks NaN tests and reorders sums.
_FUSED = {"contract"}
# Taken at import: a file that an upgrade replaces later is not the code that this process compiles.
_source_digests: WeakKeyDictionary[Kernel, bytes] = WeakKeyDictionary()


def kernel(function: Kernel) -> Kernel:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return _cached(_dispatcher(function))


def inlined(function: Kernel) -> Kernel:
    """A scalar function that LLVM pastes into the calling kernel, so its loop can vectorise."""
    return _dispatcher(function, forceinline=True)


def intrinsic(definition: Kernel) -> Kernel:
    """A function that writes its own LLVM code. Callers leave out its first argument."""
    return numba.extending.intrinsic(_noted(definition))


def _dispatcher(function: Kernel, **options: Any) -> Any:
    with _jit_enabled():
        dispatcher: Any = numba.njit(_noted(function), fastmath=_FUSED, **_OPTIONS, **options)
    if _config.DISABLE_JIT:
        dispatcher.compile = _jit_enabled()(dispatcher.compile)
    return dispatcher


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is left to the user's own functions: intrinsics cannot run as Python."""
    with global_compiler_lock:
        was_disabled = _config.DISABLE_JIT
        _config.DISABLE_JIT = 0
        try:
            yield
        finally:
            _config.DISABLE_JIT = was_disabled


def _noted(function: Kernel) -> Kernel:
    _source_digests[function] = _file_digest(inspect.getfile(function))
    return function


def _cached(dispatcher: Any) -> Kernel:
    # With no writable folder Numba raises, and every process compiles for itself instead.
    with suppress(RuntimeError):
        dispatcher._cache = _CalleeAwareCache(dispatcher.py_func)
    return dispatcher


class _CalleeAwareCache(FunctionCache):
    """Numba checks only a kernel's own file; this also checks what the kernel calls and reads."""

    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _VerifiedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), _fingerprint(self._py_func))

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs the next process a compile, no more.
            super().save_overload(sig, data)


class _VerifiedFiles(IndexDataCacheFile):
    """Cache files whose damage costs a compile, no more.

    Numba writes an index before its data and reuses the data files' names, so after a failed save
    the index points at older machine code. Each data file therefore holds its own key and digest.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._seal(key, code), code))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            seal, code = super().load(key)
            if seal == self._seal(key, code):
                return pickle.loads(code)
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def _seal(self, key: Any, code: bytes) -> tuple[Any, ...]:
        return numba.__version__, key, hashlib.sha256(code).digest()


def _fingerprint(function: Any) -> str:
    """A digest of the files and constants that end up in the function's machine code."""
    digest = hashlib.sha256(_OWN_DIGEST)
    pending = [function]
    seen = {function}
    while pending:
        current = pending.pop()
        digest.update(_source_digests.get(current, b""))
        for name in _global_names(current.__code__):
            value = current.__globals__.get(name)
            callee = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
            if inspect.isfunction(callee) and callee not in seen:
                seen.add(callee)
                pending.append(callee)
            elif isinstance(value, np.ndarray):
                digest.update(value.tobytes())
            elif isinstance(value, int | float | tuple | np.generic):
                digest.update(repr(value).encode())
    return digest.hexdigest()


def _global_names(code: CodeType) -> list[str]:
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for inner in nested for name in _global_names(inner))]


def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:
        return b""


_OWN_DIGEST = _file_digest(__file__)
