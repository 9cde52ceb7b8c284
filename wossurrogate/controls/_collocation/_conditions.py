"""What a fit should meet, each condition scaled so that its error is one in a walk's payoff."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ...problems import EllipticProblem
from ...walks import STEPS_IN_A_SAMPLE, Walker
from .._boundary import Boundary, BoundaryPoints
from ._control import Collocation, plain_form, source_form

# With this factor the errors inside and on the boundary add about alike to a walk's variance.
_INTERIOR_WEIGHT = 0.3


class Conditions(NamedTuple):
    """At points of shape (n, d), forms of shape (n, d + 2) should take these values."""

    points: Floats
    forms: Floats
    values: Floats
    is_inside: Booleans

    @property
    def arrays(self) -> tuple[Floats, Floats]:
        """The lanes and the form, as `Terms` take them."""
        return np.array(self.points.T, order="C"), np.array(self.forms.T, order="C")

    def errors(self, control: Collocation) -> Floats:
        return self.values - control.applied(*self.arrays)

    def take(self, rows: Integers | Booleans) -> Conditions:
        return Conditions._make(array[rows] for array in self)

    @classmethod
    def joined(cls, *several: Conditions) -> Conditions:
        return cls(*map(np.concatenate, zip(*several, strict=True)))


class Interior:
    """Makes the conditions of one problem, in the coordinates of its boundary's equation."""

    def __init__(self, problem: EllipticProblem, boundary: Boundary, walker: Walker) -> None:
        self._source = problem.data.source
        self._whitened = walker.problem
        self._boundary = boundary
        self._equation = boundary.equation
        self._depth = walker.scales.depth
        # Walls are scaled for steps, which variable coefficients may keep far below the depth.
        self._reach = max(self._depth / boundary.walls.longest, 1.0) if boundary.walls else 1.0

    def on_boundary(self, samples: BoundaryPoints) -> Conditions:
        (n, dim) = samples.points.shape
        values = samples.values.copy()
        is_wall = samples.is_wall
        forms = plain_form(dim, n).T
        if is_wall.any():
            weights = samples.weights[is_wall]
            factors = self._reach / (1 + (self._reach - 1) * weights[:, 0])
            forms[is_wall, :-1] = factors[:, None] * weights
            values[is_wall] *= factors
        return Conditions(samples.points, forms, values, np.zeros(n, bool))

    def uniform(self, count: int) -> Conditions:
        return self._at(self._boundary.domain.sample(count, self._boundary.rng))

    def around(self, centres: Floats, scales: Floats, each: int) -> Conditions:
        """Up to so many near each centre, from well within its scale to beyond it."""
        rng = self._boundary.rng
        (count, dim) = centres.shape
        spread = scales[:, None, None] * np.exp(rng.uniform(-1.0, 1.0, (count, each, 1)))
        steps = rng.standard_normal((count, each, dim)) * spread * np.sqrt(2 / dim)
        lanes = (centres[:, None] + steps).reshape(-1, dim).T * self._equation.length
        points = self._equation.frame.to_points(np.array(lanes, order="C"), lanes.shape[1])
        return self._at(
            points[self._boundary.domain.signed_distance_bound(points) > 0] if count else points
        )

    def _at(self, points: Floats) -> Conditions:
        """The residual over k counts for the time that a walk spends near the point."""
        whitened = self._whitened
        (n, dim) = points.shape
        if not n:
            return Conditions(points, np.empty((0, dim + 2)), np.empty(0), np.ones(0, bool))
        form = source_form(whitened, self._equation, points)
        gaps = whitened.room_at(points, self._reach)
        rate = -2 * self._equation.length**2 * form[-1]  # k, per unit of the user's time.
        lifetime = 1 / (dim / self._depth**2 + form[0] / rate)
        sample = np.minimum(lifetime, STEPS_IN_A_SAMPLE * gaps**2 / dim) if dim > 1 else lifetime
        weights = (
            _INTERIOR_WEIGHT
            * np.sqrt(lifetime * sample * np.minimum(gaps / self._depth, 1.0))
            / rate
        )
        lanes = self._equation.to_lanes(points)
        values = weights * self._source(points.copy())
        return Conditions(lanes.T, (form * weights).T, values, np.ones(n, bool))
