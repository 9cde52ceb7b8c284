"""Fitted estimators in joblib files."""

import ctypes
import errno
import os
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest

from wossurrogate import EllipticProblem, ExitFunctional, SurrogateRegressor, WoSEstimator, _storage
from wossurrogate.domains import Ball, Box, SignedDistance

SQUARE = Box([0, 0], [1, 1])
X = [[0.2, 0.3], [0.8, 0.6]]
ELSEWHERE = """
import joblib, numpy as np
def helper(X):
    raise AssertionError("a function of the same name must not be taken for the saved one")
for estimator, X, expected in joblib.load("saved.joblib", mmap_mode="r"):
    np.testing.assert_array_equal(estimator.predict(X, return_std=True), expected)
print("same")
"""


def test_a_new_process_gives_the_same_bits_lambdas_included(tmp_path):
    def helper(X):
        return np.sin(3 * X[:, 0])

    helper.__module__, helper.__qualname__ = "__main__", "helper"
    disc = SignedDistance(lambda X: np.hypot(*(X - 0.5).T) - 0.5, [0, 0], [1, 1])
    pipe = Ball([0.5, 0.5], 0.1, name="pipe")
    problems = [
        EllipticProblem(SQUARE - pipe, boundary={"pipe": helper, "default": "y"}, source=1),
        EllipticProblem(disc, boundary=lambda X: helper(X) ** 2, drift=[1, 2], killing=1),
        ExitFunctional(SQUARE, source=lambda t, X: t, horizon=0.1, terminal=helper),
    ]
    estimators = [WoSEstimator(n_walks=1024).fit(problem) for problem in problems]
    saved = [(estimator, X, estimator.predict(X, return_std=True)) for estimator in estimators]
    joblib.dump(saved, tmp_path / "saved.joblib")
    assert (
        subprocess.check_output([sys.executable, "-c", ELSEWHERE], cwd=tmp_path).strip() == b"same"
    )


def test_a_file_of_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "FORMAT_VERSION", _storage.FORMAT_VERSION + 1)
        payload = pickle.dumps(WoSEstimator())
    with pytest.raises(
        ValueError, match=rf"version {_storage.FORMAT_VERSION + 1}.*Upgrade wossurr"
    ):
        pickle.loads(payload)


def test_bytecode_of_another_python_is_refused_when_it_is_needed(monkeypatch):
    estimator = WoSEstimator(n_walks=16).fit(EllipticProblem(SQUARE, boundary=lambda X: X[:, 0]))
    payload = pickle.dumps(estimator)
    monkeypatch.setattr(_storage, "sys", type("sys", (), {"version_info": (3, 99)}))
    loaded = pickle.loads(payload)
    assert "<lambda>" in repr(loaded.problem_)
    with pytest.raises(RuntimeError, match=r"cannot run on Python 3\.99.*Formulas work"):
        loaded.predict(X)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    target = tmp_path / "results.csv"
    target.write_text("old")

    def interrupted():
        with _storage.atomic_path(target) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_failed_write_names_the_file(tmp_path):
    with (
        pytest.raises(OSError, match=r"No space left.*results\.csv"),
        _storage.atomic_path(tmp_path / "results.csv"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_results_are_kept_if_the_old_file_cannot_be_replaced(tmp_path, monkeypatch):
    def locked(*arguments):
        raise PermissionError(errno.EACCES, "Access is denied")

    target = tmp_path / "results.csv"
    target.write_text("old")
    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError) as caught, _storage.atomic_path(target) as scratch:
        scratch.write_text("new")
    (kept,) = tmp_path.glob("results-*.csv")
    assert (target.read_text(), kept.read_text()) == ("old", "new")
    assert f"kept as {kept}" in str(caught.value)


def test_a_function_that_cannot_be_pickled_is_left_out():
    level = ctypes.pointer(ctypes.c_double(2))
    problem = EllipticProblem(SQUARE, boundary=lambda X: X[:, 0] * level[0])
    surrogate = SurrogateRegressor(n_samples=64, max_iter=2, n_holdout=16).fit(problem)
    with pytest.warns(UserWarning, match="<lambda>> cannot be pickled"):
        loaded = pickle.loads(pickle.dumps(surrogate))
    assert np.array_equal(loaded.predict(X), surrogate.predict(X))
    with pytest.raises(ValueError, match="Define the function in a module"):
        WoSEstimator().fit(loaded.problem_)
