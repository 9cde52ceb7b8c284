"""Random problems with walls whose solution is a plane wave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wossurrogate import EllipticProblem, Robin
from wossurrogate.domains import Ball, Box

from . import log_uniform


class Wave(NamedTuple):
    """u = 2 + sin(k·x + phase), and the name of a part that is a wall."""

    k: np.ndarray
    phase: float
    wall: str

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return 2 + np.sin(X @ self.k + self.phase)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return np.cos(X @ self.k + self.phase)[:, None] * self.k

    def mean(self, box: np.ndarray) -> complex:
        """That of exp(i(k·x + phase)) over a box, which may be flat."""
        narrowing = np.sinc(self.k * np.ptp(box, axis=0) / (2 * np.pi)).prod()
        return np.exp(1j * (box.mean(axis=0) @ self.k + self.phase)) * narrowing


def walled(rng: np.random.Generator, is_box: bool = False) -> tuple[EllipticProblem, Wave]:
    dim, is_box = int(rng.integers(1, 4)), is_box or rng.random() < 0.6
    sigma = np.diag(rng.uniform(0.7, 1.4, dim)) + rng.choice([0, 0.3]) * np.eye(dim, k=1)
    K, drift = sigma @ sigma.T / 2, rng.choice([0, 0.7]) * rng.standard_normal(dim)
    killing = rng.choice([0, 2.0])
    wave = Wave(1.5 * rng.standard_normal(dim), rng.uniform(0, 6), "x0_max" if is_box else "sphere")

    def wall(normals: object, h: float) -> Robin:
        def flux(X: np.ndarray) -> np.ndarray:
            return (wave.gradient(X) @ K * (X if normals is None else normals)).sum(axis=1)

        return Robin(h, wave, flux)

    def source(X: np.ndarray) -> np.ndarray:
        return wave.k @ K @ wave.k * (wave(X) - 2) - wave.gradient(X) @ drift + killing * wave(X)

    domain, boundary = Ball(np.zeros(dim), 1), {"sphere": wall(None, log_uniform(rng, 1, 100))}
    if is_box:
        domain = Box(np.zeros(dim), log_uniform(rng, 0.3, 1.5, dim))
        normals = np.stack([-np.eye(dim), np.eye(dim)], axis=1).reshape(-1, dim)
        hs = log_uniform(rng, 0.3, 30, 2 * dim) * (rng.random(2 * dim) < 0.6)
        boundary = dict(zip(domain.parts, map(wall, normals, hs), strict=True)) | {"x0_min": wave}
    terms = {"sigma": sigma, "drift": drift, "killing": killing, "source": source}
    return EllipticProblem(domain, boundary=boundary, **terms), wave
