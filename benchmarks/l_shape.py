"""Laplace's equation on the L-shape with g = x², and a reference that shares no code with ours."""

from __future__ import annotations

from functools import cache

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Polygon

VERTICES = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
# Gopal and Trefethen, 2019.
POINT, PUBLISHED = np.array([[0.99, 0.99]]), 1.0267919261073

_CORNERS = np.array(VERTICES) @ [1, 1j]
_OUTWARD = np.array([-1 - 1j, 1 - 1j, 1 + 1j, 1 + 1j, 1 + 1j, -1 + 1j]) / np.sqrt(2)


def problem() -> EllipticProblem:
    return EllipticProblem(Polygon(VERTICES), boundary="x**2")


def solution(X: np.ndarray) -> np.ndarray:
    """A least-squares series, checked against the published value."""
    coefficients = _coefficients()
    assert abs((_terms(POINT @ [1, 1j]) @ coefficients)[0] - PUBLISHED) < 1e-11
    return _terms(X @ [1, 1j]) @ coefficients


def _terms(z: np.ndarray) -> np.ndarray:
    """Powers of z, singular powers at each corner, and poles on a circle and near corners."""
    turned = (z[:, None] - _CORNERS) / -_OUTWARD
    thirds = np.array([k for k in range(2, 32, 2) if k % 3]) / 3
    logarithmic = [turned**k * np.log(turned) / 2**k for k in (2, 4, 6)]
    poles = _CORNERS + np.multiply.outer(np.geomspace(0.05, 2, 16), _OUTWARD)
    circle = 1 + 1j + 2.2 * np.exp(2j * np.pi * np.arange(48) / 48)
    analytic = np.hstack(
        [
            ((z[:, None] - 1 - 1j) / 1.4) ** np.arange(8),
            turned[:, 3:4] ** thirds,
            *logarithmic,
            1 / (z[:, None] - np.append(poles, circle)),
        ]
    )
    return np.hstack([analytic.real, analytic.imag])


@cache
def _coefficients() -> np.ndarray:
    along = (1 - np.cos(np.pi * (np.arange(200) + 0.5) / 200)) / 2
    z = (_CORNERS + np.multiply.outer(along, np.roll(_CORNERS, -1) - _CORNERS)).ravel()
    return np.linalg.lstsq(_terms(z), z.real**2, rcond=1e-15)[0]
