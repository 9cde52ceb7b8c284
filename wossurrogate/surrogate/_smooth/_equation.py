"""The differential equation as rows of a least-squares problem. They have no noise."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats
from ...problems import EllipticProblem, Problem
from .._labels import Predictor

# The step of the differences, as a share of the domain's size. Models are defined outside it too.
_STEP = 1e-4


class Equation:
    """At n points, the operator by central differences, and the `values` that it should take.

    Both are multiplied by a bound on the mean time to leave the domain. By the maximum principle,
    a function then errs by at most its largest residual plus its largest error on the boundary.
    """

    def __init__(self, problem: Problem, centres: Floats) -> None:
        domain = problem.domain
        size = np.ptp(domain.bounds, axis=0).max()
        spread = np.linalg.norm(problem.sigma)
        speed = float(np.linalg.norm(problem.drift))
        # A walk leaves the domain before it leaves the narrowest slab, whatever the drift.
        slabs = np.ptp(domain.bounds, axis=0) ** 2 / (4 * np.diag(problem.covariance))
        time = 1 / max(1 / slabs.min(), problem.killing)
        # ½ tr(σσᵀD²u) is half the sum of the second derivatives along σ's columns.
        step = _STEP * size * domain.dim**0.5 / spread
        lapse = _STEP * size / (speed or 1.0)
        ahead = np.vstack([step * problem.sigma.T, lapse * problem.drift])
        side = np.full(domain.dim, 0.5 / step**2)
        slope = 0.5 / lapse * bool(speed)
        weights = np.hstack([side, slope, side, -slope, -2 * side.sum() - problem.killing])
        offsets = np.vstack([ahead, -ahead, np.zeros(domain.dim)])
        self._weights = time * weights
        self.points = (centres[:, None] + offsets).reshape(-1, domain.dim)
        self.values = -time * problem.data.source(centres.copy())

    @staticmethod
    def holds_for(problem: Problem) -> bool:
        """Whether these rows and the boundary values determine the solution."""
        data = problem.data
        has_window = hasattr(problem.domain, "window")
        lacks_data = has_window or data.boundary.walls or data.concentrated or data.varying
        return isinstance(problem, EllipticProblem) and not lacks_data

    def operator(self, values: Floats) -> Floats:
        """From a last axis over `points` to one over the n centres."""
        return values.reshape(*values.shape[:-1], -1, len(self._weights)) @ self._weights

    def residuals(self, predict: Predictor) -> Floats:
        return self.operator(predict(self.points)) - self.values
