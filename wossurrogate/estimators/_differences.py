"""The flux through a Dirichlet part, from u at two depths below it.

With w = u less its known part, the inward slope is (4w(δ) − w(2δ) − 3w(0)) / 2δ. The depth δ is a
fraction η of the length s on which w is smooth there. The bias is of order η², and η falls like
N^(-1/5), so that it stays a small, fixed fraction of the standard error of N walks.

Data can make w rough within δ: a layer of the source, or boundary values that change within the
time δ², as a control's misfit does. On a half-line the difference's error is a known integral of
those data, and each walk takes one sample of it away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import BoundarySample, Domain
from ..walks import Conormals, Samples
from ._solver import Solver


@dataclass(frozen=True)
class DifferenceTuning:
    """The tuned numbers of the differences."""

    #: η N^(1/5), and the count below which η grows no more.
    depth_factor: float = 1.1
    fewest_walks: int = 1024
    #: The chance that a walk starts at the nearer depth. It gives the least variance.
    nearer_chance: float = 0.75
    #: Over the diameter: s at most, at most with a control, and at least.
    longest: float = 1 / 4
    longest_with_control: float = 1 / 12
    shortest: float = 1e-10
    #: A control's misfit oscillates in time, and curvature spoils the half-line's correction for
    #: that. With s shortened by this factor, a thin pipe's bias falls from 1.2 `std` to about 0.3.
    misfit_factor: float = 0.5
    #: The bias that is then left, as a fraction of the walks' standard error.
    bias_fraction: float = 0.3
    #: The times that s is shrunk, until the domain holds a ball of that radius below the point.
    most_shrinkings: int = 24
    #: The points at which the data are looked at, and the times, over so many decades.
    n_points: int = 1024
    n_times: int = 8192
    n_decades: int = 10


_TUNING = DifferenceTuning()


def depth_share(n_walks: float) -> float:
    """η = δ/s, for a total that gets so many walks."""
    return _TUNING.depth_factor * max(n_walks, _TUNING.fewest_walks) ** -0.2


def with_bias(error: float) -> float:
    """The walks' standard error of a flux by differences, with the differences' own bias."""
    return math.hypot(error, _TUNING.bias_fraction * error)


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
        fraction = _TUNING.longest_with_control if solver.control else _TUNING.longest
        longest = min(fraction * problem.diameter, 1 / (rate or 1e-300), math.sqrt(problem.horizon))
        self._longest = self._skin_depth(longest)
        self._shortest = max(_TUNING.shortest * problem.diameter, 100 * self._boundary.tolerance)
        # The parts that are not chosen limit s as Dirichlet parts limit a step. Round a ball of
        # radius r, w‴/w′ is d(d − 1)/r², so s is 1/d of each of the surface's lengths.
        self._limit = self._boundary.surface.limit(
            np.where(is_chosen, problem.dim * self._longest, 0.0)
        )

    def conormals(self, points: Floats, parts: Integers) -> Floats:
        """K n."""
        conormals = self._boundary.conormals(self._normals(points, parts))
        return (self._problem.relative_diffusivity(points) * conormals.T).T

    def spread(self, points: Floats, parts: Integers, fraction: float) -> Floats:
        """About the scatter of one walk's flux, where w is of size 1."""
        normals = self._normals(points, parts)
        scales, resolutions = self._scales(points, normals)
        sizes = self._problem.relative_diffusivity(points) / self._boundary.slope_factors(normals)
        return 2 * sizes / (math.sqrt(fraction) * scales**0.75 * resolutions**0.25)

    def at(
        self, points: Floats, parts: Integers, fraction: float, rng: np.random.Generator
    ) -> Difference:
        """One walk's terms at each point, with δ as this fraction of s."""
        n = len(parts)
        problem = self._problem
        lanes = self._frame.to_lanes(points)
        normals = self._normals(points, parts)
        depths = fraction * self._scales(points, normals)[0]
        fits = self._clearance(lanes - 2 * depths * normals) > 0
        sizes = fits / self._boundary.slope_factors(normals)

        def below(multiples: Floats) -> Floats:
            return self._frame.to_points(lanes - multiples * fits * depths * normals, n)

        chance = _TUNING.nearer_chance
        is_nearer = rng.random(n) < chance
        weights = np.where(is_nearer, -2 / chance, 0.5 / (1 - chance)) / depths
        starts = below(np.where(is_nearer, 1.0, 2.0))
        bases = self._data("boundary", points, parts, np.zeros(n))
        # The inward slope less its difference.
        errors = np.zeros(n)
        if self._solver.constant_source is None:
            # That is an integral of w″, of which the source's part is known.
            first, second = 2 * rng.random((2, n))
            kernel = (4 * np.maximum(1 - first, 0) - (2 - first)) / 2
            rise = self._data("source", below(first), parts, np.zeros(n))
            rise -= self._data("source", below(second), parts, np.zeros(n))
            errors += 4 * depths * kernel * rise / problem.time_scale
        if problem.is_timed:
            times, kernel = _time_kernel(rng.random(n))
            errors += (
                kernel / depths * (self._later(points, starts, parts, times * depths**2) - bases)
            )
        factors = sizes * weights * problem.relative_diffusivity(points)
        return Difference(starts, factors, bases, -sizes * errors)

    def _later(self, points: Floats, inside: Floats, parts: Integers, times: Floats) -> Floats:
        """What a path collects if it meets the points at these walk times, or else the horizon."""
        problem = self._problem
        times = np.minimum(times, problem.horizon)
        values = self._data("boundary", points, parts, times)
        rows = np.flatnonzero(times == problem.horizon)
        if len(rows):
            values[rows] = self._data("terminal", inside[rows], parts[rows], times[rows])
        return values * np.exp(-problem.killing * times)

    def _data(self, name: Any, points: Floats, parts: Integers, times: Floats) -> Floats:
        """The data of w, at walk times."""
        rows = np.arange(len(parts))
        samples = Samples(name, rows, None, points.copy(), times / self._problem.time_scale, parts)
        return np.array(self._solver.field(samples))

    def refuse_jumps(self) -> None:
        """The flux is infinite where g jumps from a chosen part to another part or field."""
        problem = self._solver.problem
        jumps = problem.features.jumps
        parts = np.array([jumps.first.labels, jumps.second.labels], np.intp)
        is_chosen = self._is_chosen[parts]
        fields = problem.data.boundary.field_indices(parts)
        is_refused = is_chosen.any(axis=0) & ~(is_chosen.all(axis=0) & (fields[0] == fields[1]))
        if not is_refused.any():
            return
        row = int(np.argmax(is_refused))
        values = [jumps.first.values[row], jumps.second.values[row]]
        own, other = values if is_chosen[0, row] else values[::-1]
        raise infinite_flux(jumps.first.points[row], own, other, self._problem.domain)

    def _skin_depth(self, longest: float) -> float:
        """Up to this length, that of a layer of the coefficients, or of data that just changed."""
        problem = self._problem
        if not problem.is_timed and problem.majorants is None:
            return longest
        probes = problem.domain.probe_boundary(_TUNING.n_points, np.random.default_rng(0))
        probes = probes.take(self._is_chosen[probes.parts])
        if not len(probes):
            return longest
        if problem.is_timed:
            times = [self._transient_time(name, probes) for name in ("boundary", "source")]
            factor = 1.0 if self._solver.control is None else _TUNING.misfit_factor
            return factor * min(longest, math.sqrt(min(times)))
        lengths = np.full(len(self._is_chosen), longest)
        rates = self._boundary.skin_rates(probes.points, probes.parts, lengths)
        return 1 / max(float(rates.max()), 1 / longest)

    def _transient_time(self, name: str, probes: BoundarySample) -> float:
        """The walk time T for which the data of w move by √(t/T) of their range at most.

        So a pulse gives its length, and steady data infinity.
        """
        problem = self._problem
        n = _TUNING.n_times
        probes = probes.take(np.random.default_rng(0).integers(len(probes), size=n))
        times = min(problem.horizon, problem.diameter**2) * np.logspace(-_TUNING.n_decades, 0, n)
        first = self._data(name, probes.points, probes.parts, np.full(n, times[0]))
        changes = np.abs(self._data(name, probes.points, probes.parts, times) - first)
        # What changes within the first decade is rounding.
        changes -= 2 * changes[: n // _TUNING.n_decades].max() + 1e-14 * np.abs(first)
        # Each of the user's fields has its own range.
        groups = self._solver.problem.data.boundary.field_indices(probes.parts)
        ranges = np.zeros(groups.max() + 1)
        np.maximum.at(ranges, groups, changes)
        moved = changes > 0
        if not moved.any():
            return math.inf
        return float((times[moved] * (ranges[groups[moved]] / changes[moved]) ** 2).min())

    def _normals(self, points: Floats, parts: Integers) -> Floats:
        return self._boundary.surface.normals(self._frame.to_lanes(points), parts)

    def _scales(self, points: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """s, and the part of it that is due to what is subtracted from u."""
        n = len(points)
        lanes = self._frame.to_lanes(points)
        solver = self._solver
        resolutions = np.full(n, self._longest)
        potential = solver.problem.potential
        # On a line, what a potential leaves of u is as smooth beside its source as anywhere.
        centres = potential.centres if potential is not None and len(lanes) > 1 else ()
        for poles in (getattr(solver.control, "poles", ()), centres):
            if len(poles):
                from scipy.spatial import KDTree

                distances = KDTree(self._frame.to_lanes(np.asarray(poles)).T).query(lanes.T)[0]
                np.clip(distances, self._shortest, resolutions, out=resolutions)
        scales = resolutions.copy()
        rows = np.arange(n)
        self._limit(lanes, np.zeros(n), np.full(n, 1 / len(lanes)), 0.0, scales)
        # The domain must hold about a ball of radius s below the point.
        for _ in range(_TUNING.most_shrinkings):
            room = self._clearance(lanes[:, rows] - scales[rows] * normals[:, rows])
            is_tight = (room < scales[rows] / 2) & (scales[rows] > self._shortest)
            rows = rows[is_tight]
            if not len(rows):
                break
            scales[rows] = np.maximum(1.5 * room[is_tight], scales[rows] / 4)
        return np.maximum(scales, self._shortest), resolutions

    def _clearance(self, lanes: Floats) -> Floats:
        out = np.empty(lanes.shape[1])
        self._problem.geometry.clearance(np.ascontiguousarray(lanes), len(out), out)
        return out


def _time_kernel(uniforms: Floats) -> tuple[Floats, Floats]:
    """Times t and weights, for δ = 1, whose mean of weight × (g(t) − g(0)) is the slope's error.

    On a half-line w(z) = E g(z²/Z²) for a standard normal Z. So the slope less its difference is
    ∫ (g(t) − g(0)) (1 − 2e^(−1/2t) + e^(−2/t)) (2πt³)^(−1/2) dt. √t has the density (1 + √t)⁻².
    """
    roots = (uniforms + 1e-9) / (1 - uniforms)
    gaps = np.expm1(-2 / roots**2) - 2 * np.expm1(-0.5 / roots**2)
    return roots**2, math.sqrt(2 / math.pi) * gaps * (1 + 1 / roots) ** 2


def infinite_flux(point: Floats, own: float, other: float, domain: Domain) -> ValueError:
    place = point.round(9 - int(math.log10(np.ptp(domain.bounds, axis=0).max()))) + 0.0
    return ValueError(
        f"The flux is infinite: the boundary value jumps from {own:.6g} to {other:.6g} at "
        f"{brief(place)}. Make the value continuous there, put an insulated strip between the "
        "two parts, or give one of them a Robin wall."
    )
