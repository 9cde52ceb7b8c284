"""Runs tasks through joblib, sending the large shared object to each worker only once."""

from __future__ import annotations

import ctypes
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

_KEPT_BY_A_WORKER = 2
_received: dict[str, Shipment] = {}
_receiving = threading.Lock()


class Shipment:
    """An object that is pickled once, and that each worker process rebuilds once."""

    def __init__(self, cargo: Any, token: str | None = None) -> None:
        self.cargo, self._token = cargo, token or uuid.uuid4().hex

    @cached_property
    def _payload(self) -> Any:
        import cloudpickle

        # As an array, a large payload reaches local processes through shared memory.
        return np.frombuffer(cloudpickle.dumps(self.cargo), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._token, self._payload)


@cache
def _keep_freed_memory() -> None:
    """Dask starts workers with glibc set to return memory at once, which halves a walk's speed.

    Every buffer then comes back as fresh pages. These are the limits that glibc itself would reach.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 64 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)


def _receive(token: str, payload: Any) -> Shipment:
    _keep_freed_memory()
    with _receiving:
        shipment = _received.pop(token, None) or Shipment(pickle.loads(payload), token)
        _received[token] = shipment
        while len(_received) > _KEPT_BY_A_WORKER:
            del _received[next(iter(_received))]
        return shipment


class Interruption:
    """Stops the threads of a call that has ended early, as by Ctrl-C, within one round."""

    ended = False

    def check(self, *_: object) -> None:
        if self.ended:
            raise InterruptedError


Task = Callable[[Any, Any, Interruption], Any]


@contextmanager
def run_in_order(
    task: Task, shipment: Shipment, items: Iterable[Any], n_jobs: int | None
) -> Iterator[Iterable[Any]]:
    """The results of task(cargo, item, interruption), in the order of the items."""
    n_workers = effective_n_jobs(n_jobs)
    backend = get_active_backend(prefer="threads")[0]
    streams = getattr(backend, "supports_return_generator", False)
    parallel = Parallel(n_workers, prefer="threads", return_as="generator" if streams else "list")
    parcel: Any = shipment
    if n_workers > 1 and type(backend).__name__ == "DaskDistributedBackend":
        # Scattered data dies with its worker. The result of a task can be made again.
        # Left packed, it is opened by all the workers at once and not by one before the others.
        parcel = backend.client.submit(tuple, [shipment._token, shipment._payload], pure=False)
    interruption = Interruption()
    results = None
    try:
        results = parallel(delayed(_run)(task, (parcel, item, interruption)) for item in items)
        yield results
    except BaseException as error:
        interruption.ended = True
        if streams and results is not None:
            results.throw(error)  # joblib then drops the tasks that are waiting.
        raise


def _run(task: Task, arguments: tuple[Any, Any, Interruption]) -> Any:
    # The arguments travel in a tuple, which joblib's Dask backend never scatters.
    parcel, item, interruption = arguments
    shipment = parcel if isinstance(parcel, Shipment) else _receive(*parcel)
    return task(shipment.cargo, item, interruption)


@contextmanager
def progress_bar(verbose: int, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of walks done."""
    if not verbose:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, unit=" walks", unit_scale=True) as bar:
        yield bar.update
