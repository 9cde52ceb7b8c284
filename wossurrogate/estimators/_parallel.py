"""Runs tasks through joblib, sending the large shared object to each worker only once."""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import get_active_backend
from sklearn.utils import gen_batches

from ._warnings import held_warnings, warn_user

Result = TypeVar("Result")

_KEPT_BY_A_WORKER = 2
_ROWS_IN_A_RANGE = 4096
_received: dict[str, Broadcast] = {}
_receiving = threading.Lock()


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
    broadcast = handle if isinstance(handle, Broadcast) else _receive(*handle)
    return task(broadcast.value, item, interruption.check)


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
