"""The flux through a part that has a value, from u at two depths below it.

With w = u less its known part, the inward slope is (4w(δ) − w(2δ) − 3w(0)) / 2δ. The depth δ is a
share η of the length s on which w is smooth there. The bias is of order η², and η falls like
N^(-1/5), so that it stays a fixed share of the standard error of N walks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import Density, Images
from ..problems import BoundaryValues
from ..walks import Conormals, Samples
from ._solver import Solver

_DEPTH_FACTOR = 1.1
_FEWEST_WALKS_FOR_DEPTH = 1024
# The nearer depth has this share of the walks, which gives the least variance.
_NEARER_SHARE = 0.75
# As shares of the diameter: s at most, at most with a control, and at least.
_LONGEST = 1 / 4
_LONGEST_WITH_CONTROL = 1 / 12
_SHORTEST = 1e-10
_MOST_SHRINKINGS = 24
_N_SAMPLES = 1024
_N_PAIRS = 256
_N_PROBES = 8
_N_BISECTIONS = 60
_LEAST_JUMP = 1e-6


def depth_share(n_walks: float) -> float:
    """η."""
    return _DEPTH_FACTOR * max(n_walks, _FEWEST_WALKS_FOR_DEPTH) ** -0.2


class Difference(NamedTuple):
    """Where walks start, and the flux as factor × (payoff − base) + extra."""

    starts: Floats
    factors: Floats
    bases: Floats
    extras: Floats


class Differences:
    """One-sided differences on the parts whose indices are marked."""

    def __init__(self, solver: Solver, is_chosen: Booleans) -> None:
        self._solver = solver
        problem = solver.walker.problem
        self._problem = problem
        self._frame = problem.geometry.frame
        self._is_chosen = is_chosen
        self._boundary = problem.walls or Conormals(problem)
        rate = problem.screening + (problem.majorants.largest_rate if problem.majorants else 0.0)
        longest = problem.diameter * (_LONGEST_WITH_CONTROL if solver.control else _LONGEST)
        self._longest = self._skin_depth(min(longest, 1 / (rate or 1e-300), problem.horizon**0.5))
        self._shortest = max(_SHORTEST * problem.diameter, 100 * self._boundary.tolerance)
        # The parts that are not chosen limit s as absorbing parts limit a step.
        self._limit = self._boundary.surface.limit(np.where(is_chosen, self._longest, 0.0))

    def conormals(self, points: Floats, parts: Integers) -> Floats:
        """K n."""
        conormals = self._boundary.conormals(self._normals(points, parts))
        return (self._problem.relative_diffusivity(points) * conormals.T).T

    def spread(self, points: Floats, parts: Integers, share: float) -> Floats:
        """About the scatter of one walk's flux, where w is of size 1."""
        normals = self._normals(points, parts)
        scales, resolutions = self._scales(points, normals)
        sizes = self._problem.relative_diffusivity(points) / self._boundary.slope_factors(normals)
        return 2 * sizes / (math.sqrt(share) * scales**0.75 * resolutions**0.25)

    def at(
        self, points: Floats, parts: Integers, share: float, rng: np.random.Generator
    ) -> Difference:
        n = len(parts)
        solver = self._solver
        normals = self._normals(points, parts)
        depths = share * self._scales(points, normals)[0]
        lanes = self._frame.to_lanes(points)

        def below(shares: Floats) -> Floats:
            return self._frame.to_points(lanes - shares * depths * normals, n)

        def field(name: str, at: Floats) -> Floats:
            return solver.field(Samples(name, np.arange(n), None, at, np.zeros(n), parts))  # type: ignore[arg-type]

        is_nearer = rng.random(n) < _NEARER_SHARE
        weights = np.where(is_nearer, -2 / _NEARER_SHARE, 0.5 / (1 - _NEARER_SHARE)) / depths
        fits = self._clearance(lanes - 2 * depths * normals) > 0
        sizes = fits / self._boundary.slope_factors(normals)
        extras = np.zeros(n)
        depths = depths * fits
        if solver.constant_source is None:
            # The difference's error is an integral of w″, and the source's share of it is known.
            first, second = 2 * rng.random((2, n))
            kernel = (4 * np.maximum(1 - first, 0) - (2 - first)) / 2
            rise = field("source", below(first)) - field("source", below(second))
            extras = -4 * sizes * depths * kernel * rise / self._problem.time_scale
        factors = sizes * weights * self._problem.relative_diffusivity(points)
        return Difference(
            below(np.where(is_nearer, 1.0, 2.0)), factors, field("boundary", points.copy()), extras
        )

    def refuse_jumps(
        self, data: BoundaryValues, density: Density, rng: np.random.Generator
    ) -> None:
        """Bisect between points near the rim and points of other parts, and compare g there."""
        domain = self._problem.domain
        drawn = density.draw(16 * _N_PAIRS, rng)
        drawn = drawn.take(~data.is_wall[drawn.parts])
        if not len(drawn.parts) or domain.dim == 1 or data.constant is not None:
            return
        scales = self._scales(drawn.points, self._normals(drawn.points, drawn.parts))[0]
        # The density favours the rim, so its first points are spread along all of it.
        rows = np.append(np.argsort(scales)[:_N_PAIRS], np.arange(len(scales))[:_N_PAIRS])
        own = drawn.take(rows.repeat(_N_PROBES))
        scales = scales[rows.repeat(_N_PROBES), None]
        moves = 3 * scales * rng.standard_normal(own.points.shape) @ self._frame.matrix
        points, parts = domain.closest_points(own.points + moves)
        other = own.replace(points=points, parts=parts)

        def rank(parts: Integers) -> Integers:
            return 2 * data.field_indices(parts) + self._is_chosen[parts]

        size = np.nanmax(np.abs(_values(data, other)), initial=0)
        size = max(size, np.abs(_values(data, own)).max())
        rows = np.flatnonzero(rank(other.parts) != rank(own.parts))[: 2 * _N_PAIRS * _N_PROBES : 2]
        own = own.take(rows)
        other = other.take(rows)
        for _ in range(_N_BISECTIONS if len(rows) else 0):
            points, parts = domain.closest_points((own.points + other.points) / 2)
            is_own = rank(parts) == rank(own.parts)
            for side, which in ((own, is_own), (other, ~is_own)):
                side.points[which] = points[which]
                side.parts[which] = parts[which]
        is_near = np.abs(own.points - other.points).max(axis=1, initial=0) < 10 * self._shortest
        first = _values(data, own)
        second = _values(data, other)
        if (jumps := is_near & (np.abs(first - second) > _LEAST_JUMP * size)).any():
            row = int(np.argmax(jumps))
            place = own.points[row].round(9 - int(math.log10(self._problem.diameter))) + 0.0
            raise ValueError(
                f"The flux is infinite: the boundary value jumps from {first[row]:.6g} to "
                f"{second[row]:.6g} at {brief(place)}. Make the value continuous there, put an "
                "insulated strip between the two parts, or give one of them a Robin wall."
            )

    def _skin_depth(self, longest: float) -> float:
        """Up to this length, that of a layer of the coefficients, or of data that just changed."""
        problem = self._problem
        data = self._solver.problem.data
        rng = np.random.default_rng(0)
        if not problem.is_timed and problem.majorants is None:
            return longest
        found = problem.domain.draw_boundary(_N_SAMPLES, rng), problem.domain.landmarks(rng)
        points = np.vstack([x for x, _ in found])
        parts = np.concatenate([k for _, k in found])
        points = points[self._is_chosen[parts]]
        parts = parts[self._is_chosen[parts]]
        if not problem.is_timed:
            lengths = np.full(len(self._is_chosen), longest)
            rates = self._boundary.skin_rates(points, parts, lengths)
            return 1 / max(float(rates.max()), 1 / longest)
        probes = points, parts, data.boundary.field_indices(parts)
        fields = data.boundary, lambda points, _, times: data.source(points, times)
        return min(longest, *(math.sqrt(transient_time(problem, x, *probes)) for x in fields))

    def _normals(self, points: Floats, parts: Integers) -> Floats:
        return self._boundary.surface.normals(self._frame.to_lanes(points), parts)

    def _scales(self, points: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """s, and the part of it that is due to what is subtracted from u."""
        n = len(points)
        lanes = self._frame.to_lanes(points)
        solver = self._solver
        resolutions = np.full(n, self._longest)
        potential = solver.problem.data.potential
        for poles in (getattr(solver.control, "poles", ()), getattr(potential, "centres", ())):
            if len(poles):
                from scipy.spatial import KDTree

                distances = KDTree(self._frame.to_lanes(np.asarray(poles)).T).query(lanes.T)[0]
                np.clip(distances, self._shortest, resolutions, out=resolutions)
        scales = resolutions.copy()
        rows = np.arange(n)
        self._limit(lanes, np.zeros(n), np.ones(n), 0.0, scales)
        # The domain must hold about a ball of radius s below the point.
        for _ in range(_MOST_SHRINKINGS):
            room = self._clearance(lanes[:, rows] - scales[rows] * normals[:, rows])
            is_tight = (room < scales[rows] / 2) & (scales[rows] > self._shortest)
            if not len(rows := rows[is_tight]):
                break
            scales[rows] = np.maximum(1.5 * room[is_tight], scales[rows] / 4)
        return np.maximum(scales, self._shortest), resolutions

    def _clearance(self, lanes: Floats) -> Floats:
        out = np.empty(lanes.shape[1])
        self._problem.geometry.clearance(np.ascontiguousarray(lanes), len(out), out)
        return out


def _values(data: BoundaryValues, at: Images) -> Floats:
    return data(at.points.copy(), at.parts, np.zeros(len(at.parts)))


def transient_time(
    problem: Any,
    field: Callable[[Floats, Integers, Floats], Floats],
    points: Floats,
    parts: Integers,
    groups: Integers,
    at_horizon: bool = False,
) -> float:
    """The walk time s for which field(points, parts, times) moves by √(lag/s) of its range at most.

    So a pulse gives its length, and steady data infinity. Each group of points has its own range.
    `problem` is a `WalkProblem`.
    """
    if not (problem.is_timed and len(parts)) or (at_horizon and problem.horizon == np.inf):
        return np.inf
    rows = np.random.default_rng(0).integers(len(parts), size=8192)
    lags = min(problem.horizon, problem.diameter**2) * np.logspace(-10, 0, 8192)
    times = (problem.horizon - lags if at_horizon else lags) / problem.time_scale
    first = field(points[rows], parts[rows], np.full(8192, times[0]))
    changes = np.abs(field(points[rows], parts[rows], times) - first) - 1e-9 * np.abs(first)
    ranges = np.zeros(groups.max() + 1)
    moved = changes > 0
    np.maximum.at(ranges, groups[rows], changes)
    shares = changes[moved] / ranges[groups[rows][moved]]
    return 1 / float((shares**2 / lags[moved]).max()) if moved.any() else np.inf
