"""Files that a release wrote open whole in this one."""

from pathlib import Path

import joblib
import numpy as np
import pytest
from manufactured import assert_agrees, plain

from wossurrogate import EllipticProblem, ReluNetwork, load_problem
from wossurrogate._storage import FORMAT_VERSION, StoredFunction

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_estimators_and_networks(version):
    contents = joblib.load(FOLDER / f"version_{version}.joblib")
    for solver, X, (value, std) in contents["solvers"]:
        # A std as small as before, or eight digits, shows that there is a control variate again.
        now, now_std = solver.predict(X, return_std=True)
        assert_agrees(now, np.hypot(now_std, std), value, max(4 * std.max(), 1e-8))
    np.testing.assert_array_equal(contents["estimate"].value, contents["solvers"][0][2][0])

    surrogate, X, values, sup_error = contents["surrogate"]
    np.testing.assert_allclose(surrogate.predict(X), values, rtol=1e-12)
    assert surrogate.error_report_.sup == surrogate.sup_error_ == sup_error
    np.testing.assert_allclose(
        ReluNetwork.load(FOLDER / f"version_{version}.npz")(X), values, 1e-12
    )


def test_a_problem_file():
    estimator = plain(load_problem(FOLDER / "version_1.toml"))
    assert_agrees(*estimator.predict([[1.5, 0]], return_std=True), np.log(1.5), 0.01)


def test_a_stored_function_finds_a_class_whose_private_module_has_moved():
    """As in a family's function, which formats 1 and 2 stored with the modules of their day."""
    stored = StoredFunction(print)
    state = stored.__getstate__() | {
        "payload": b"cwossurrogate.problems._elliptic\nEllipticProblem\n."
    }
    stored.__setstate__(state)
    assert stored.function is EllipticProblem
