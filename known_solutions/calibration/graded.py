"""Random variable coefficients, with data made from a solution that has a narrow bump."""

from __future__ import annotations

from typing import Any

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Domain

from . import directions, log_uniform


class Wave:
    """size · sin(k·x + phase), as a formula and as functions."""

    def __init__(self, rng: np.random.Generator, dim: int, size: float) -> None:
        self._k = rng.uniform(1, 4) * directions(rng, 1, dim)[0]
        self._size, self._phase = float(size), rng.uniform(0, 2 * np.pi)
        angle = " + ".join(f"{k} * x{axis}" for axis, k in enumerate(self._k))
        self.formula = f"{self._size} * sin({angle} + {self._phase})"

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self._size * np.sin(X @ self._k + self._phase)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self._size * np.cos(X @ self._k + self._phase)[:, None] * self._k

    def curvature(self, X: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return -self(X) * (self._k @ matrix @ self._k)


class Graded:
    """Each of k, b and r varies about two times in three; one problem in five has functions."""

    def __init__(self, rng: np.random.Generator, domain: Domain, strength: float = 1.0) -> None:
        self._domain, dim = domain, domain.dim
        has_k, has_b, has_r = rng.permutation([True, *(rng.random(2) < 0.5)]) * strength
        self._level = log_uniform(rng, 1e-3, 1e3) if has_k else 1.0
        self._log_k = Wave(rng, dim, has_k * rng.uniform(0.2, 1.2))
        speed = has_b * self._level * log_uniform(rng, 0.3, 4) / dim**0.5
        self._drift = [Wave(rng, dim, speed) for _ in range(dim)]
        self._root_r = Wave(rng, dim, (has_r * self._level * log_uniform(rng, 1, 100)) ** 0.5)
        sigma = np.eye(dim) + rng.integers(2) * rng.uniform(-0.4, 0.4, (dim, dim)) / dim**0.5
        self.covariance, self._as_functions = sigma @ sigma.T, rng.random() < 0.2
        self._wave, self._centre = Wave(rng, dim, 1.0), domain.sample(1, rng)[0]
        self._width = log_uniform(rng, 0.02, 1)

    def k(self, X: np.ndarray) -> np.ndarray:
        return self._level * np.exp(self._log_k(X))

    def solution(self, X: np.ndarray) -> np.ndarray:
        return self._wave(X) + self._bump(X)[1]

    def gradient(self, X: np.ndarray) -> np.ndarray:
        offsets, root = self._bump(X)
        return self._wave.gradient(X) + offsets / root[:, None]

    def problem(self, boundary: Any) -> EllipticProblem:
        coefficients: dict[str, Any] = {
            "diffusion_scale": f"{self._level} * exp({self._log_k.formula})",
            "drift": [each.formula for each in self._drift],
            "killing": f"({self._root_r.formula})**2",
        }
        if self._as_functions:
            coefficients = {"diffusion_scale": self.k, "drift": self._b, "killing": self._r}
        given = {"boundary": boundary, "source": self._source, "covariance": self.covariance}
        return EllipticProblem(self._domain, **given, **coefficients)

    def _b(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([each(X) for each in self._drift])

    def _r(self, X: np.ndarray) -> np.ndarray:
        return self._root_r(X) ** 2

    def _bump(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = X - self._centre
        return offsets, np.sqrt((offsets**2).sum(axis=1) + self._width**2)

    def _source(self, X: np.ndarray) -> np.ndarray:
        (offsets, root), matrix, slopes = self._bump(X), self.covariance, self.gradient(X)
        curvature = np.trace(matrix) / root - (offsets @ matrix * offsets).sum(axis=1) / root**3
        curvature += self._wave.curvature(X, matrix)
        curvature += (self._log_k.gradient(X) @ matrix * slopes).sum(axis=1)
        transport = self.k(X) * curvature / 2 + (self._b(X) * slopes).sum(axis=1)
        return self._r(X) * self.solution(X) - transport
