"""The lengths of a problem, which set the shell, and its times."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, Integers
from ._problem import WalkProblem
from ._walls import step_ratio

_N_POINTS = 128
# The shell over the smallest length is 0.01/√n, so the bias is about 1% of the standard error.
_SHELL_FACTOR = 0.01
# Small counts get no coarser shell than this count, as callers average over many points.
_FEWEST_WALKS_FOR_SHELL = 1024
# Where a Dirichlet part meets a wall, u may vary like the root of the distance, so the shell is
# finer. In the plane, controls resolve that to far smaller distances.
_FINER_WITH_WALLS = 1e-2
_FINER_WITH_PLANE_WALLS = 1e-5
#: Under variable coefficients a sample of the source stands for at most this many steps: what a
#: control leaves of the source is largest where steps are short.
STEPS_IN_A_SAMPLE = 16


class Scales:
    """Lengths in walk coordinates, measured at a fixed sample of the domain.

    Attributes
    ----------
    points : ndarray of shape (n, d)
        The sample.
    depth : float
        Its largest distance to the boundary.
    smallest : float
        The least of its mean distance, the domain's smallest piece, 1/κ and √horizon.
    duration, lifetime, longest_step : float
        In the user's time: how long a walk from a deep point typically takes to leave; the same
        with killing and the horizon; and the most that one step can last of that.
    """

    def __init__(self, problem: WalkProblem) -> None:
        self._problem = problem
        domain = problem.domain
        self.points = domain.sample(_N_POINTS, np.random.default_rng(0))
        # In many dimensions every random point is near the boundary, and their mean is not.
        centre = self.points.mean(axis=0)
        if domain.contains(centre[None])[0]:
            self.points[0] = centre
        radii = problem.distances(self.points)
        self.depth = float(radii.max())
        rate = problem.screening if problem.majorants is None else problem.majorants.largest_rate
        horizon = problem.horizon
        self.smallest = min(
            float(radii.mean()), domain.smallest_length, _inverse(rate), horizon**0.5
        )

        duration = self._duration()
        lifetime = min(duration, horizon, _inverse(problem.killing))
        longest_step = min(lifetime, self.depth**2 / problem.dim)
        if problem.majorants is not None:
            step = 2 / (problem.majorants.typical_rate**2 * problem.dim)
            longest_step = min(longest_step, STEPS_IN_A_SAMPLE * step)
        self.duration = duration / problem.time_scale
        self.lifetime = lifetime / problem.time_scale
        self.longest_step = longest_step / problem.time_scale

    def _duration(self) -> float:
        """In walk time."""
        problem = self._problem
        duration = min(self.depth**2, problem.diameter * _inverse(problem.speed))
        if problem.walls is not None:  # A walk may have to cross the whole domain to end.
            duration = problem.diameter**2 / problem.dim
        if problem.majorants is not None:  # Where killing varies, it ends walks by roulette.
            killing = problem.majorants.coefficients.operator(self.points).killing
            duration = min(duration, _inverse(float(np.quantile(killing, 0.1))))
        return duration

    def shells(self, radii: Floats, counts: Integers | int, given: float | None) -> Floats:
        """Where the walks from each point stop. None of them stops where it starts."""
        problem = self._problem
        if given is None:
            ratio = _SHELL_FACTOR / np.sqrt(np.maximum(counts, _FEWEST_WALKS_FOR_SHELL))
            if problem.walls is not None:
                ratio *= _FINER_WITH_PLANE_WALLS if problem.dim == 2 else _FINER_WITH_WALLS
            # A point's own distance stands for any narrow part that the sample has missed.
            shells = ratio * np.minimum(self.smallest, 10 * radii)
        else:
            shells = np.where(radii > given, given, radii / 100)
        if problem.walls is not None:
            # No step beside a wall is so short that the walk would end there.
            shells = np.minimum(shells, problem.walls.limit.edge * step_ratio(counts) / 4)
        finest = np.finfo(np.float64).eps * problem.diameter
        return np.maximum(np.minimum(shells, problem.geometry.max_shell), finest)

    def source_factors(self, points: Floats) -> Floats | float:
        """The most that a sample of the source at users' points weighs, over `longest_step`."""
        problem = self._problem
        if problem.majorants is None:
            return 1.0
        times = STEPS_IN_A_SAMPLE * problem.room_at(points, step_ratio(1)) ** 2 / problem.dim
        # On a line, even the longest step reaches the boundary's neighbourhood often.
        least = 1.0 if problem.dim == 1 else 0.0
        fractions = np.clip(times / (self.longest_step * problem.time_scale), least, 1.0)
        return fractions / problem.relative_diffusivity(points)

    def is_coarse(self, shell: float, n_walks: int) -> bool:
        """Whether the bias of this shell is likely to exceed the standard error."""
        return min(shell, self._problem.geometry.max_shell) * math.sqrt(n_walks) > 2 * self.smallest


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf
