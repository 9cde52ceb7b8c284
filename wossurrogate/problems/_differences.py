"""Derivatives of users' functions, by differences whose points all lie in the domain."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._arguments import Floats
from ..domains import Domain

# The central rule of fourth order.
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
# The steps that are tried, as powers of 2 of the domain's size, and the points they are tried at.
_OCTAVES = np.arange(-8, -22, -1)
_N_POINTS = 128
# A step of fewer of the domain's roundings than this gives noise.
_FEWEST_ROUNDINGS = 64

#: Values at points of shape (n, d): of shape (n,), or (d, n) for a vector.
Function = Callable[[Floats], Floats]


class Differences:
    """Differentiates one function, with the step at which truncation and rounding balance.

    At a distance δ from the boundary the step is at most δ/2. Rounding errors then grow like 1/δ,
    but a walk's time there shrinks faster.
    """

    def __init__(self, function: Function, domain: Domain) -> None:
        self._function = function
        self._domain = domain

    def steps(self, points: Floats) -> Floats:
        """Powers of 2 that fit around the points; 0 on the boundary."""
        return self._fitted(np.minimum(self._room(points), self._calibration[0]))

    def along(self, points: Floats, directions: Floats, steps: Floats) -> Floats:
        """The derivative along directions of shape (d, n) or (d, 1), none longer than 1."""
        n, dim = points.shape
        stencil = points.T[:, None] + _OFFSETS[:, None] * (steps * directions)[:, None]
        values = self._function(stencil.reshape(dim, -1).T)
        a, b, c, d = np.moveaxis(values.reshape(*values.shape[:-1], len(_OFFSETS), n), -2, 0)
        return (8 * (c - b) - (d - a)) / (12 * np.where(steps > 0, steps, 1.0))

    def roughly(self, points: Floats, directions: Floats, room: Floats) -> tuple[Floats, Floats]:
        """The value and the derivative from two points, given bounds on the clearance.

        Their error, about 1e-8, is one in the walk's law. It counts against the walks' scatter.
        """
        steps = np.minimum(room / 1.001, self._calibration[0] / 8)
        steps *= steps > self._least_step
        moves = steps * directions
        values = self._function(np.concatenate([points.T - moves, points.T + moves], axis=1).T)
        behind = values[..., : len(steps)]
        ahead = values[..., len(steps) :]
        return (ahead + behind) / 2, (ahead - behind) / np.maximum(2 * steps, self._least_step)

    @property
    def relative_error(self) -> float:
        """The typical error of a derivative, times the domain's size, over the function's size."""
        return self._calibration[1]

    def _room(self, points: Floats) -> Floats:
        return self._domain.signed_distance_bound(points) / 2.001

    def _fitted(self, room: Floats) -> Floats:
        return np.ldexp(0.5 * (room > self._least_step), np.frexp(room)[1])

    @cached_property
    def _least_step(self) -> float:
        return _FEWEST_ROUNDINGS * self._domain.rounding

    @cached_property
    def _calibration(self) -> tuple[float, float]:
        rng = np.random.default_rng(0)
        points = self._domain.sample(_N_POINTS, rng)
        directions = rng.normal(size=points.T.shape)
        directions /= np.linalg.norm(directions, axis=0)
        size = float(np.ptp(self._domain.bounds, axis=0).max())
        room = self._room(points)
        candidates = min(size, 64 * float(np.median(room))) * 2.0**_OCTAVES
        slopes = [
            self.along(points, directions, self._fitted(np.minimum(room, step)))
            for step in candidates
        ]
        sizes = np.abs(self._function(points.copy())).reshape(-1, _N_POINTS).max(axis=0)
        changes = np.abs(np.diff(slopes, axis=0)).reshape(len(candidates) - 1, -1, _N_POINTS)
        changes = changes.max(axis=1) * size / np.maximum(sizes, 1e-300)
        # Rounded values may agree by chance, so a step is no better than its rounding.
        errors = np.maximum(np.quantile(changes, 0.9, axis=1), 2e-16 * size / candidates[1:])
        best = int(np.argmin(errors))
        return float(candidates[best + 1]), float(errors[best])
