"""What keeps stored objects readable: format versions, users' functions and atomic writes.

Pickles refer to `restore`, `StoredFunction` and `_refuse_call` by name, so none may move.
"""

from __future__ import annotations

import io
import os
import pickle
import secrets
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

FORMAT_VERSION = 3


def stored(instance: Any, public_module: str, state: dict[str, Any]) -> tuple[Any, ...]:
    """The value for `__reduce__`: loading calls `cls._from_state(state)`.

    The pickle names the class by its public home, so private modules are free to move. `state`
    holds plain values, arrays, and other objects that are stored in this way.
    """
    kind = type(instance)
    is_ours = getattr(import_module(public_module), kind.__name__, None) is kind
    name = f"{public_module}:{kind.__name__}" if is_ours else kind
    return restore, (FORMAT_VERSION, name, state)


def restore(version: int, kind: Any, state: dict[str, Any]) -> Any:
    """Rebuild an object from what `stored` wrote."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, and this wossurrogate reads up to version "
            f"{FORMAT_VERSION}. Upgrade wossurrogate to open it."
        )
    if isinstance(kind, str):
        module, name = kind.split(":")
        kind = getattr(import_module(module), name)
    return kind._from_state(state)


class StoredFunction:
    """A user's callable that pickles by value, and is unpickled only when it is first called.

    Bytecode from another Python version can crash the interpreter, so it is refused instead.
    A function that cannot be pickled is left out, with a warning. Whatever does not need the
    function, such as a trained network, still loads and works.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function: Callable[..., Any] | None = function
        self._state: dict[str, Any] = {}

    @property
    def function(self) -> Callable[..., Any]:
        if self._function is None:
            self._function = self._unpickle()
        return self._function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        if self._function is None:
            return str(self._state["label"])
        return f"<function {getattr(self._function, '__name__', type(self._function).__name__)}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> StoredFunction:
        return self

    def __getstate__(self) -> dict[str, Any]:
        if self._state:
            return self._state
        import cloudpickle

        try:
            payload = cloudpickle.dumps(self._function)
        except Exception as error:  # Pickling runs the objects' own code, which can raise anything.
            reason = (
                f"{self!r} cannot be pickled ({error}), so the copy lacks it: a trained network "
                "still predicts, but no walks can run. Define the function in a module that can be "
                "imported, or give a formula."
            )
            warnings.warn(reason, UserWarning, stacklevel=2)
            payload = pickle.dumps(partial(_refuse_call, reason))
        return {"python": tuple(sys.version_info[:2]), "payload": payload, "label": repr(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._function = None
        self._state = state

    def _unpickle(self) -> Callable[..., Any]:
        saved = tuple(self._state["python"])
        running = tuple(sys.version_info[:2])
        if saved != running and b"CodeType" in self._state["payload"]:
            raise RuntimeError(
                f"{self!r} was saved by Python {saved[0]}.{saved[1]} and cannot run on Python "
                f"{running[0]}.{running[1]}. Load the file with Python {saved[0]}.{saved[1]}, or "
                "build the problem again. Formulas work on every version."
            )
        return _PublicUnpickler(io.BytesIO(self._state["payload"])).load()


class _PublicUnpickler(pickle.Unpickler):
    """Finds what a stored function uses of ours by its public name, if its module has moved.

    A function that is stored by value names each class by the private module that defined it.
    """

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if not module.startswith("wossurrogate."):
                raise
            for home in (module.partition("._")[0], "wossurrogate", "wossurrogate.domains"):
                with suppress(ImportError, AttributeError):
                    return super().find_class(home, name)
            raise


def _refuse_call(reason: str, *arguments: Any) -> NoReturn:
    raise ValueError(reason)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path with the same suffix, which replaces `path` only if the block succeeds.

    If `path` then cannot be replaced, the new file is kept beside it, and the error says where.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    token = secrets.token_hex(4)
    scratch = target.with_name(f".{token}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
    except BaseException as error:
        with suppress(OSError):
            scratch.unlink()
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
        raise
    with suppress(OSError):  # There may be no old file, or no modes on this file system.
        shutil.copymode(target, scratch)
    try:
        scratch.replace(target)
    except OSError as error:
        with suppress(OSError):
            scratch = scratch.rename(target.with_stem(f"{target.stem}-{token}"))
        reason = (
            f"It cannot be replaced ({error.strerror or error}); another program may have it open. "
            f"The new file is complete, and is kept as {scratch}"
        )
        raise OSError(error.errno, reason, os.fspath(path)) from error
