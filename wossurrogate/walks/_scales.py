"""The lengths of a problem, which set the shell, and its times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ._problem import WalkProblem
from ._walls import step_ratio

_N_POINTS = 128
# The shell over the smallest length is 0.01/√n, so the bias is about 1% of the standard error.
_SHELL_FACTOR = 0.01
# Small counts get no coarser shell than this count, as callers average over many points.
_FEWEST_WALKS_FOR_SHELL = 1024
#: Under variable coefficients a sample of the source stands for at most this many steps: what a
#: control leaves of the source is largest where steps are short.
STEPS_IN_A_SAMPLE = 16
# Where a value meets a wall, u may vary like the root of the distance. In the plane, controls
# resolve that to far smaller distances.
_FINER_WITH_WALLS = 1e-2, 1e-5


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

    def __init__(self, whitened: WalkProblem) -> None:
        self.points = whitened.domain.sample(_N_POINTS, np.random.default_rng(0))
        # In many dimensions every random point is near the boundary, and their mean is not.
        if whitened.domain.contains(centre := self.points.mean(axis=0)[None])[0]:
            self.points[0] = centre
        radii = whitened.distances(self.points)
        self.depth = float(radii.max())
        layer = 1 / whitened.screening if whitened.screening else math.inf
        if whitened.majorants is not None:
            layer = 1 / whitened.majorants.largest_rate
        piece = whitened.domain.smallest_length
        self.smallest = min(float(radii.mean()), piece, layer, math.sqrt(whitened.horizon))
        crossing = whitened.diameter / whitened.speed if whitened.speed else math.inf
        survival = 1 / whitened.killing if whitened.killing > 0 else math.inf
        self.duration = min(self.depth**2, crossing) / whitened.time_scale
        if whitened.walls is not None:  # A walk may have to cross the whole domain to end.
            self.duration = whitened.diameter**2 / whitened.dim / whitened.time_scale
        if whitened.majorants is not None:  # Where killing varies, it ends walks by roulette.
            killing = np.quantile(
                whitened.majorants.coefficients.operator(self.points).killing, 0.1
            )
            self.duration /= max(float(killing) * whitened.time_scale * self.duration, 1.0)
        self.lifetime = min(self.duration, min(whitened.horizon, survival) / whitened.time_scale)
        self.longest_step = min(self.lifetime, self.depth**2 / whitened.dim / whitened.time_scale)
        if whitened.majorants is not None:
            steps = STEPS_IN_A_SAMPLE * 2 / whitened.majorants.typical_rate**2
            self.longest_step = min(self.longest_step, steps / whitened.dim / whitened.time_scale)
        self._whitened = whitened
        self._finest = np.finfo(np.float64).eps * whitened.diameter
        self._coarsest = whitened.geometry.max_shell
        self._walls = whitened.walls
        self._wall_factor = _FINER_WITH_WALLS[whitened.dim == 2]

    def shells(self, radii: Floats, counts: Integers | int, given: Any) -> Floats:
        """Where the walks from each point stop. None of them stops where it starts."""
        if given is None:
            ratio = _SHELL_FACTOR / np.sqrt(np.maximum(counts, _FEWEST_WALKS_FOR_SHELL))
            # A point's own distance stands for any narrow part that the sample has missed.
            shells = ratio * np.minimum(self.smallest, 10 * radii)
        else:
            shells = np.where(radii > given, given, radii / 100)
        if self._walls is not None:
            shells = shells * (self._wall_factor if given is None else 1.0)
            # No step beside a wall is so short that the walk would end there.
            shells = np.minimum(shells, self._walls.edge * step_ratio(counts) / 4)
        return np.maximum(np.minimum(shells, self._coarsest), self._finest)

    def source_factors(self, points: Floats) -> Floats | float:
        """The most that a sample of the source at users' points weighs, over `longest_step`."""
        if (whitened := self._whitened).majorants is None:
            return 1.0
        times = STEPS_IN_A_SAMPLE * whitened.room_at(points, step_ratio(1)) ** 2 / whitened.dim
        # On a line, even the longest step reaches the boundary's neighbourhood often.
        shares = np.clip(times / (self.longest_step * whitened.time_scale), whitened.dim == 1, 1.0)
        return shares / whitened.relative_diffusivity(points)

    def is_coarse(self, shell: float, n_walks: int) -> bool:
        """Whether the bias of this shell is likely to exceed the standard error."""
        return min(shell, self._coarsest) * math.sqrt(n_walks) > 2 * self.smallest
