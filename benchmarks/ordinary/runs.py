"""Our side: one task of one case, in a child process that is stopped at a cap on its CPU time."""

from __future__ import annotations

import multiprocessing
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from wossurrogate import WoSEstimator

from .case import Case, Composite


class Run(NamedTuple):
    """What a task gave. With a `failure`, "capped" or an error's message, there are no values."""

    values: np.ndarray | None = None
    stds: np.ndarray | None = None
    seconds: float = np.inf
    method: str = ""
    warning: str = ""
    failure: str = ""


class Stopwatch(event.Listener):
    """CPU seconds, less those in which Numba compiles or loads kernels. It kills at `cap`.

    They are those of the one thread that works. After a fork BLAS starts idle threads, which spin
    for a fifth of a second.
    """

    def __init__(self, cap: float) -> None:
        self._cap = cap
        self._counted = 0.0
        self._depth = 0
        self._resume()

    @property
    def seconds(self) -> float:
        return self._counted + time.thread_time() - self._resumed

    def on_start(self, _: event.Event) -> None:
        if self._depth == 0:
            self._counted = self.seconds
            signal.setitimer(signal.ITIMER_PROF, 0)
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._resume()

    def _resume(self) -> None:
        self._resumed = time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, max(self._cap - self._counted, 1e-3))


def run(case: Case, task: str, cap: float, settings: dict[str, Any]) -> Run:
    """Pose the problem, fit `WoSEstimator(**settings)` and do the task. All three are timed."""
    points = case.points[:1] if task == "point" else case.points

    def work() -> Run:
        stopwatch = Stopwatch(cap)
        with (
            event.install_listener("numba:compiler_lock", stopwatch),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            model = WoSEstimator(**settings).fit(case.pose())
            found = case.ask_total(model) if task == "total" else model.predict(points, True)
        seconds = stopwatch.seconds
        signal.setitimer(signal.ITIMER_PROF, 0)
        warning = str(caught[0].message) if caught else ""
        return Run(*np.atleast_1d(*found), seconds, str(getattr(model, "method_", "")), warning)

    return _in_child(work)


def _in_child(work: Callable[[], Run]) -> Run:
    """A fork starts with the parent's modules and kernels, and leaves nothing in its caches."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report() -> None:
        try:
            sender.send(work())
        except Exception as error:
            sender.send(Run(failure=f"{type(error).__name__}: {error}"))

    child = context.Process(target=report, daemon=True)
    child.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        child.join()
        is_capped = child.exitcode == -signal.SIGPROF
        return Run(failure="capped" if is_capped else f"exit status {child.exitcode}")
    finally:
        child.join(1)


def warm_up(case: Case) -> None:
    """Import the modules, and load the kernels and tables, of whole walks and of the grid."""
    # With several materials or with time, whole walks are only a check, and a slow one.
    walks = [] if isinstance(case, Composite) else [{"n_walks": 16}]
    for settings in [*walks, {"tol": 1e9}]:
        with warnings.catch_warnings(action="ignore"):
            model = WoSEstimator(**settings, random_state=0).fit(case.pose())
            model.predict(case.points[:1])
            case.ask_total(model)
