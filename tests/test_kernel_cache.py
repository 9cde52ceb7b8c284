"""Compiled kernels are kept on disk, but never beyond a change to what they call."""

import importlib
import sys

import pytest
from numba.core import caching

HEADER = "from wossurrogate._compile import inlined, kernel\n"
CALLER = (
    "from cached_callee import FACTOR, part\n@kernel\ndef whole(x):\n    return part(x) * FACTOR\n"
)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would, after writing the file that it calls."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "cached_caller.py").write_text(HEADER + CALLER)

    def load_kernel(offset, factor):
        callee = f"FACTOR = {factor}\n@inlined\ndef part(x):\n    return x + {offset}\n"
        (tmp_path / "cached_callee.py").write_text(HEADER + callee)
        for name in ("cached_caller", "cached_callee"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("cached_caller").whole

    return load_kernel


def test_the_cache_is_used_until_a_callee_or_constant_changes(load):
    assert load(1, 1)(10) == 11
    again = load(1, 1)
    assert again(10) == 11
    assert sum(again.stats.cache_hits.values()) == 1
    assert load(2, 1)(10) == 12
    assert load(2, 3)(10) == 36


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(load):
    running, upgraded = load(1, 1), load(2, 1)
    assert running(10) == 11
    assert upgraded(10) == 12


def test_kernels_run_with_no_writable_folder(load, monkeypatch, tmp_path):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert load(5, 1)(10) == 15
    assert not list(tmp_path.rglob("*.nbi"))
