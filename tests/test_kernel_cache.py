"""Compiled kernels are kept on disk, but never beyond a change to what they call."""

import importlib
import os
import subprocess
import sys

import pytest
from numba.core import caching

HEADER = "from wossurrogate._kernels import inlined, kernel\n"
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


def test_a_failed_save_does_not_revive_older_code(load, monkeypatch, tmp_path):
    """A change to a kernel's own file starts a new index, which reuses the data file's name."""

    def disk_full(*arguments):
        raise OSError

    assert load(1, 1)(10) == 11
    (tmp_path / "cached_caller.py").write_text(HEADER + CALLER.replace("* FACTOR", "* 100"))
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", disk_full)
        assert load(1, 1)(10) == 1100
    assert load(1, 1)(10) == 1100


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: data[:-400] + bytes(200) + data[-200:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_costs_one_compile(load, tmp_path, suffix, damage):
    load(1, 1)(10)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for hits in (0, 1):
        whole = load(1, 1)
        assert whole(10) == 11
        assert sum(whole.stats.cache_hits.values()) == hits


def test_kernels_compile_although_the_users_jit_is_disabled(tmp_path):
    (tmp_path / "script.py").write_text(
        "import numba, numpy\nfrom wossurrogate._kernels import kernel\n"
        "from wossurrogate._kernels import to_bits\n"
        "@kernel\ndef bits(n):\n    return to_bits(numpy.ones(n).sum())\n"
        "assert bits(2) == 2**62 and numba.njit(kernel) is kernel\n"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, check=True)
