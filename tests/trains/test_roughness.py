"""No train is tried on data that no polynomial could follow."""

import pytest

from wossurrogate import EllipticProblem
from wossurrogate.controls._trains import _is_too_rough
from wossurrogate.domains import Box
from wossurrogate.problems import prepare


@pytest.mark.parametrize(
    ("boundary", "is_rough"),
    [
        ("sin(1e4 * (x0 + x3))", True),
        ("sin(10 * (x0 + x3))", False),
        ("x0 > x1", False),
        (1, False),
    ],
)
def test_only_noise_is_too_rough(boundary, is_rough):
    problem = EllipticProblem(Box([0] * 6, [1] * 6), boundary=boundary)
    assert _is_too_rough(prepare(problem)) == is_rough
