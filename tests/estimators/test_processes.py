"""Long calls move to processes by themselves, and nothing but their speed shows it."""

import os
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest

from wossurrogate._costs import SECOND
from wossurrogate._storage import StoredFunction
from wossurrogate.estimators._parallel import SCALING, Broadcast, run_in_order

pytestmark = pytest.mark.skipif(joblib.cpu_count() < 2, reason="One core gets no processes.")
LONG = 1e4 * SECOND


def results_of(function, cost=LONG, **options):
    broadcast = Broadcast(StoredFunction(function))
    with run_in_order(lambda f, x, _: f(x), broadcast, range(12), 2, cost=cost, **options) as found:
        return list(found)


def n_elsewhere(**options):
    """Item 0 gives the same everywhere, and the others tell where they ran."""
    pids = results_of(lambda item: item and os.getpid(), **options)[1:]
    return sum(pid != os.getpid() for pid in pids)


def test_only_long_calls_with_no_backend_chosen_go_to_processes():
    assert n_elsewhere() == 11
    assert n_elsewhere(cost=SECOND) == 0
    assert n_elsewhere(should_stop=lambda: False) == 0
    assert not SCALING.processes_pay(LONG, 1)
    for choice in ({"backend": "threading"}, {"prefer": "threads"}, {"require": "sharedmem"}):
        with joblib.parallel_config(**choice):
            assert n_elsewhere() == 0
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(n_elsewhere).result() == 0


def test_warnings_come_back():
    def noisy(item):
        if item == 5:
            warnings.warn(f"from {os.getpid()}", RuntimeWarning, stacklevel=1)
        return item

    with pytest.warns(RuntimeWarning, match=f"from (?!{os.getpid()}$)"):
        assert results_of(noisy) == list(range(12))


def test_a_function_that_does_not_pickle_stays_on_threads_quietly():
    lock = threading.Lock()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert results_of(lambda item: item + lock.locked()) == list(range(12))


def test_a_global_that_workers_lack_changes_no_value(monkeypatch):
    monkeypatch.setattr(types, "offset", 100, raising=False)
    assert results_of(lambda item: item + getattr(types, "offset", 0)) == list(range(100, 112))


def test_threads_finish_what_a_dead_worker_left_and_raise_true_errors(tmp_path):
    here = os.getpid()

    def fragile(item):
        if item == 7 and os.getpid() != here:
            (tmp_path / "died").touch()
            os._exit(1)
        return 1 / (item - 20)

    assert results_of(fragile) == [1 / (item - 20) for item in range(12)]
    assert (tmp_path / "died").exists()
    with pytest.raises(ZeroDivisionError):
        results_of(lambda item: 1 / item)


SCRIPT = """
import _thread, os, time
from wossurrogate.estimators._parallel import Broadcast, run_in_order

print("started")
def task(_, item, check):
    time.sleep(0 if item < 3 else 600)
    return item and os.getpid()
try:
    with run_in_order(task, Broadcast(None), range(9), 2, cost=1e15) as pids:
        for pid in pids:
            if pid:
                print("elsewhere" if pid != os.getpid() else "here")
                _thread.interrupt_main()
except KeyboardInterrupt:
    print("interrupted")
"""


def test_a_script_with_no_main_guard_runs_once_and_ctrl_c_ends_its_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120
    )
    assert (done.stdout.split(), done.stderr) == (["started", "elsewhere", "interrupted"], "")


STATE = {"offset": 0}


def offset_after_the_first(item):
    return item + STATE["offset"] * (item > 0)


def test_state_in_a_users_module_is_not_lost_to_later_items(monkeypatch):
    monkeypatch.setitem(STATE, "offset", 100)
    assert results_of(offset_after_the_first) == [0, *range(101, 112)]
