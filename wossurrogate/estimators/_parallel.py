"""Splits the walks of a call into batches, and runs them through joblib.

The splits depend on the work alone, never on the number of workers. Sums are therefore formed in
the same order, and users' functions see the same blocks, whatever runs them. The large object that
all batches need goes to each worker only once.

Unless the user has chosen a backend, the workers are threads, or processes for a call whose counted
cost repays their start.
"""

from __future__ import annotations

import ctypes
import io
import os
import pickle
import platform
import sys
import sysconfig
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, pairwise
from multiprocessing import parent_process
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import get_active_backend
from sklearn.utils import gen_batches

from .._arguments import Integers
from .._costs import SECOND
from .._storage import StoredFunction
from ._warnings import held_warnings, warn_user

Result = TypeVar("Result")

_KEPT_BY_A_WORKER = 2
_ROWS_IN_A_RANGE = 4096
# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_received: dict[str, Broadcast] = {}
_receiving = threading.Lock()
_shown_warnings: dict[Any, Any] = {}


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


@dataclass(frozen=True)
class Scaling:
    """Amdahl's law: p workers take the fraction s + (1 − s)/p of one worker's time."""

    #: s for threads, which hold the GIL between kernels, and for processes. On 16 cores they gain
    #: 6.5 and 15 times.
    thread_fraction: float = 0.1
    process_fraction: float = 0.005
    #: For processes to import the library, load its kernels and index the domain. That takes some
    #: four seconds, and walks take from a quarter to all of their counted cost.
    start: float = 10 * SECOND

    def processes_pay(self, cost: float, n_workers: int) -> bool:
        saved = cost * (self.thread_fraction - self.process_fraction)
        return saved > self.start and saved * (1 - 1 / min(n_workers, cpu_count())) > self.start


SCALING = Scaling()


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
        # As an array, a large payload reaches local processes through shared memory.
        return np.frombuffer(cloudpickle.dumps(self.value), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._token, self._payload)

    def whole(self) -> Broadcast:
        """One to send. It raises where a stored function would be left out with a warning."""
        file = io.BytesIO()
        _WholePickler(file).dump(self.value)
        sent = Broadcast(None, self._token)
        sent._payload = np.frombuffer(file.getvalue(), np.uint8)
        return sent


class _WholePickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, StoredFunction):
            return StoredFunction, (value.function,)
        if _is_users_import(value):
            raise pickle.PicklingError(f"A worker would import {value!r} without its state.")
        return super().reducer_override(value)


def _is_users_import(value: Any) -> bool:
    """Whether it is a user's own module, or a function or class that is pickled by its name there.

    A worker would import that module afresh, without the globals that have been set here.
    """
    module = value
    if isinstance(value, FunctionType | type):
        module = sys.modules.get(value.__module__)
        if "<" in value.__qualname__ or value.__module__ == "__main__":  # It goes by value.
            return False
    file = getattr(module, "__file__", None) if isinstance(module, ModuleType) else None
    libraries = (
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        Path(__file__).parents[1],
    )
    return file is not None and not any(Path(file).is_relative_to(str(x)) for x in libraries)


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
    cost: float = 0.0,
) -> Iterator[Iterable[Any]]:
    """The results of task(value, item, check), in order.

    `check` raises once the call has ended. When `should_stop` is true it ends, by `StoppedError`:
    at once in threads, so such a call starts no processes. `cost` is that of all the items, in the
    unit of `_costs`.
    """
    n_workers = worker_count(n_jobs)
    interruption = Interruption(should_stop)
    run = _on_backend
    if should_stop is None and SCALING.processes_pay(cost, n_workers) and _may_start_processes():
        run = _on_processes
    results = run(task, broadcast, iter(items), n_workers, interruption)
    try:
        yield interruption.between(results)
    except BaseException as error:
        interruption.ended = True
        results.throw(error)  # joblib then drops the tasks that are waiting.
        raise


def _on_backend(
    task: Task, broadcast: Broadcast, items: Iterator[Any], n_workers: int, stop: Interruption
) -> Generator[Any, None, None]:
    """On the user's backend, or else on threads."""
    backend = get_active_backend(prefer="threads")[0]
    streams = getattr(backend, "supports_return_generator", False)
    parallel = Parallel(n_workers, prefer="threads", return_as="generator" if streams else "list")
    handle: Any = broadcast
    if n_workers > 1 and type(backend).__name__ == "DaskDistributedBackend":
        # Scattered data dies with its worker. The result of a task can be made again.
        # Left packed, it is opened by all the workers at once and not by one before the others.
        handle = backend.client.submit(tuple, [broadcast._token, broadcast._payload], pure=False)
    yield from parallel(delayed(_run)(task, (handle, item, stop)) for item in items)


def _may_start_processes() -> bool:
    """Whether the user has chosen no backend, and this is no worker of anyone's."""
    default = get_active_backend()[0]
    preferred = get_active_backend(prefer="threads")[0]
    is_free = type(default) is not type(preferred)
    is_main = threading.current_thread() is threading.main_thread() and parent_process() is None
    # A frozen application would start itself again in place of Python.
    return is_free and is_main and not hasattr(sys, "frozen")


def _on_processes(
    task: Task, broadcast: Broadcast, items: Iterator[Any], n_workers: int, stop: Interruption
) -> Generator[Any, None, None]:
    """On processes for as long as they work, and then on threads.

    Nobody asked for processes, so nothing that fails in them is an error: a function may not
    pickle, or a worker may run out of memory. The threads raise any true error again.

    A worker imports libraries afresh, without any settings that were made here. So the first item
    runs in both places, and must give the same bits.
    """
    first = next(items)
    own = task(broadcast.value, first, stop.check)
    expected = joblib.hash(pickle.loads(pickle.dumps(own)))
    yield own
    unfinished: deque[Any] = deque()

    def handed_out() -> Iterator[Any]:
        yield first
        for item in items:
            unfinished.append(item)
            yield item

    outcomes = _outcomes_in_processes(task, broadcast, handed_out(), n_workers)
    try:
        outcome = next(outcomes, None)
        agrees = outcome is not None and joblib.hash(outcome[0]) == expected
        for result, caught in outcomes if agrees else ():
            unfinished.popleft()
            for message, category, file, line in caught:
                warnings.warn_explicit(message, category, file, line, registry=_shown_warnings)
            yield result
    finally:
        with suppress(StoppedError, StopIteration):
            outcomes.throw(StoppedError)  # joblib ends any workers that are still busy.
    yield from _on_backend(task, broadcast, chain(unfinished, items), n_workers, stop)


def _outcomes_in_processes(
    task: Task, broadcast: Broadcast, items: Iterator[Any], n_workers: int
) -> Generator[Any, None, None]:
    """Those of `_run_recording`, up to the first failure."""
    with suppress(Exception):
        handle = broadcast.whole()
        parallel = Parallel(n_workers, backend="loky", return_as="generator", batch_size=1)
        yield from parallel(delayed(_run_recording)(task, handle, item) for item in items)


def _run_recording(task: Task, broadcast: Broadcast, item: Any) -> tuple[Any, list[Any]]:
    """The result, and the arguments that give its warnings again, under the caller's filters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        result = task(broadcast.value, item, lambda: None)
    return result, [(str(x.message), x.category, x.filename, x.lineno) for x in caught]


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
    for _, held in outcomes:
        for warning in held:
            warn_user(warning)
    return [result for result, _ in outcomes]


def _holding_warnings(
    function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[Result, list[Warning]]:
    with held_warnings() as held:
        return function(*arguments), held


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
