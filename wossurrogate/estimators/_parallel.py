"""Splits the walks of a call into batches, and runs them through joblib.

The splits depend on the work alone, never on the number of workers. Sums are therefore formed in
the same order, and users' functions see the same blocks, whatever runs them. The large object that
all batches need goes to each worker only once.
"""

from __future__ import annotations

import ctypes
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import get_active_backend
from sklearn.utils import gen_batches

from .._arguments import Integers
from ._warnings import held_warnings, warn_user

Result = TypeVar("Result")

_KEPT_BY_A_WORKER = 2
_ROWS_IN_A_RANGE = 4096
# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_received: dict[str, Broadcast] = {}
_receiving = threading.Lock()


@dataclass(frozen=True)
class BatchSizes:
    """Work is counted in steps × coordinates, each of which takes a few nanoseconds."""

    #: Enough to hide the overhead of a task.
    least_work: int = 2**23
    fewest_walks: int = 2**11
    #: About a second, so that progress shows and a lost task costs little.
    most_work: int = 2**28
    #: These two bound the memory of a batch.
    most_walks: int = 2**20
    most_coordinates: int = 2**20
    #: Enough to keep the cores of one machine busy.
    preferred_batches: int = 64


BATCH_SIZES = BatchSizes()


class WalkRange(NamedTuple):
    """Walks `skipped` to `skipped + counts` of each of some consecutive rows, in whole groups."""

    rows: slice
    skipped: Integers
    counts: Integers
    group_sizes: Integers


def split_walks(
    counts: Integers,
    group_sizes: Integers,
    dim: int,
    steps: float,
    own_starts: bool,
    fewest: int = 0,
    sizes: BatchSizes = BATCH_SIZES,
) -> Iterator[WalkRange]:
    """Batches of nearly equal size. With `own_starts`, memory is held for each walk's start."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    work = steps * dim
    fewest = max(fewest, sizes.fewest_walks)
    most = min(max(sizes.most_work / work, 4 * fewest), sizes.most_walks)
    starts_per_walk = 1.0 if own_starts else 1 / int(counts.min())
    most = min(most, sizes.most_coordinates / ((dim + 8) * starts_per_walk))
    size = min(max(total / sizes.preferred_batches, sizes.least_work / work, fewest), max(most, 1))
    n_batches = max(round(total / size), 1)
    if n_batches > 1:
        n_batches = min(n_batches + n_batches % 2, total)

    def first_walk(batch: int) -> int:
        walk = total * batch // n_batches
        if walk == total:
            return walk
        point = np.searchsorted(ends, walk, side="right")
        return int(walk - (walk - ends[point] + counts[point]) % group_sizes[point])

    for begin, end in pairwise(map(first_walk, range(n_batches + 1))):
        if begin == end:
            continue
        first, last = np.searchsorted(ends, [begin, end - 1], side="right")
        points = slice(int(first), int(last) + 1)
        firsts = ends[points] - counts[points]
        skipped = np.maximum(begin - firsts, 0)
        taken = np.minimum(ends[points], end) - firsts - skipped
        yield WalkRange(points, skipped, taken, group_sizes[points])


class Broadcast:
    """An object that is pickled once, and that each worker process rebuilds once."""

    def __init__(self, value: Any, token: str | None = None) -> None:
        self.value = value
        self._token = token or uuid.uuid4().hex

    @cached_property
    def _payload(self) -> Any:
        import cloudpickle

        # As an array, a large payload reaches local processes through shared memory.
        return np.frombuffer(cloudpickle.dumps(self.value), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._token, self._payload)


def _receive(token: str, payload: Any) -> Broadcast:
    with _receiving:
        broadcast = _received.pop(token, None) or Broadcast(pickle.loads(payload), token)
        _received[token] = broadcast
        while len(_received) > _KEPT_BY_A_WORKER:
            del _received[next(iter(_received))]
        return broadcast


class StoppedError(Exception):
    """The call has ended before its tasks."""


class Interruption:
    """Stops the threads of a call that has ended early, as by Ctrl-C, within a few milliseconds."""

    def __init__(self, should_stop: Callable[[], bool] | None = None) -> None:
        self.ended = False
        self._should_stop = should_stop

    def check(self) -> None:
        if self.ended or (self._should_stop is not None and self._should_stop()):
            raise StoppedError

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process has another clock, so there a task runs to its end.
        return Interruption, ()

    def between(self, results: Iterable[Result]) -> Iterator[Result]:
        """The results, with a check after each."""
        for result in results:
            yield result
            self.check()


Task = Callable[[Any, Any, Callable[[], None]], Any]


def worker_count(n_jobs: int | None) -> int:
    """The workers that `n_jobs` stands for: threads, unless the user has chosen a backend.

    joblib's own count is that of processes, which is 1 inside a `multiprocessing.Pool`.
    """
    n_jobs = get_active_backend()[1] if n_jobs is None else n_jobs
    return int(get_active_backend(prefer="threads")[0].effective_n_jobs(n_jobs))


@contextmanager
def run_in_order(
    task: Task,
    broadcast: Broadcast,
    items: Iterable[Any],
    n_jobs: int | None,
    should_stop: Callable[[], bool] | None = None,
) -> Iterator[Iterable[Any]]:
    """The results of task(value, item, check), in order.

    `check` raises once the call has ended. When `should_stop` is true it ends, by `StoppedError`.
    """
    n_workers = worker_count(n_jobs)
    backend = get_active_backend(prefer="threads")[0]
    streams = getattr(backend, "supports_return_generator", False)
    parallel = Parallel(n_workers, prefer="threads", return_as="generator" if streams else "list")
    handle: Any = broadcast
    if n_workers > 1 and type(backend).__name__ == "DaskDistributedBackend":
        # Scattered data dies with its worker. The result of a task can be made again.
        # Left packed, it is opened by all the workers at once and not by one before the others.
        handle = backend.client.submit(tuple, [broadcast._token, broadcast._payload], pure=False)
    interruption = Interruption(should_stop)
    results = None
    try:
        results = parallel(delayed(_run)(task, (handle, item, interruption)) for item in items)
        yield interruption.between(results)
    except BaseException as error:
        interruption.ended = True
        if streams and results is not None:
            results.throw(error)  # joblib then drops the tasks that are waiting.
        raise


def _run(task: Task, arguments: tuple[Any, Any, Interruption]) -> Any:
    # The arguments travel in a tuple, which joblib's Dask backend never scatters.
    handle, item, interruption = arguments
    if not isinstance(handle, Broadcast):  # This is a Dask worker.
        _keep_freed_memory()
        handle = _receive(*handle)
    return task(handle.value, item, interruption.check)


@cache
def _keep_freed_memory() -> None:
    """Have glibc keep up to 64 MB of freed memory, the limit that it would itself reach in time.

    Dask sets its workers to return memory at once. Each block's buffers then come back as fresh
    pages, whose faults take half the time of a run.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_TRIM_THRESHOLD_" in os.environ:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)


def map_in_parallel(
    function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> list[Result]:
    """Through joblib, on threads unless the user has chosen a backend. Warnings come back here."""
    if len(arguments) == 1:
        return [function(*arguments[0])]
    parallel = Parallel(n_jobs, prefer="threads")
    outcomes = parallel(delayed(_holding_warnings)(function, each) for each in arguments)
    for _, warnings in outcomes:
        for warning in warnings:
            warn_user(warning)
    return [result for result, _ in outcomes]


def _holding_warnings(
    function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[Result, list[Warning]]:
    with held_warnings() as warnings:
        return function(*arguments), warnings


def run_over_rows(task: Callable[[int, int], None], n_rows: int, n_jobs: int | None) -> None:
    """Call task(first, end) for ranges of rows, in local threads, as it writes in place."""
    if n_rows <= _ROWS_IN_A_RANGE:
        return task(0, n_rows)
    parallel = Parallel(min(worker_count(n_jobs), cpu_count()), backend="threading")
    parallel(delayed(task)(rows.start, rows.stop) for rows in gen_batches(n_rows, _ROWS_IN_A_RANGE))


@contextmanager
def progress_bar(verbose: int, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of walks done."""
    if not verbose:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, unit=" walks", unit_scale=True) as bar:
        yield bar.update
