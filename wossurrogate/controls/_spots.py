"""The potentials of narrow peaks in a source or in a wall's flux, by importance sampling.

Walks seldom meet such a peak. Its potential is ∫ Φ(x − y) σ(y) dy, with Φ the fundamental solution.
For a source, σ is the peak. For a wall it is twice the peak, on the wall: the conormal derivative
of a single layer jumps by σ/2 on either side of its mean, so the layer supplies the peak's flux.

A normal density with the peak's mass M has an exact potential MΦ₀, which is nearly the same from a
few widths away. What is left is estimated without bias, from points Y with weights w = σ(Y) / p(Y):

    potential(x) = M Φ₀(x) + E[w (Φ(x − Y) − Φ₀(x))].

Only M, which a cubature gives, has an error that no sampling shows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Box, Charts, Cubature, Density, outer_box
from ..problems import GaussianSource, Peak, PreparedProblem
from ..walks import walk_problem
from ._free_space import FreeSpace, Gaussian, RandomShape, lengths


@dataclass(frozen=True)
class SpotTuning:
    #: The cubature of the mass aims at this relative error, with up to this many points.
    tolerance: float = 1e-6
    most_points: int = 400_000
    #: A peak stays with the walks if its mass is less sure than this, as a dipole's is, ...
    worst_error: float = 0.1
    #: ... or if the cubature finds under this fraction of what the search for it saw.
    least_found: float = 0.5
    #: So does one that is this many times wider than its effect spreads: walks in reach meet it.
    widest: float = 30.0
    #: So does one in a Robin wall above this Biot number, where h takes back most of the flux.
    most_biot: float = 1.0
    #: The cells of the density p. They leave the weights within about a third of their mean.
    n_cells: int = 1024
    #: The draws for one estimate, near the peak. They take about as long as a few walks.
    n_draws: int = 8
    #: From this many radii on, the draws thin out as the difference that they estimate does.
    near: float = 4.0


TUNING = SpotTuning()


@dataclass(frozen=True, eq=False)
class Spot:
    """A peak that is constant in time, measured and ready to be sampled.

    Attributes
    ----------
    blob : GaussianSource
        The normal density of mass M.
    accuracy : float
        The relative error of M.
    """

    problem: PreparedProblem
    peak: Peak
    density: Density
    blob: GaussianSource
    accuracy: float

    @property
    def is_on_wall(self) -> bool:
        return self.peak.name == "wall"

    def source(self, points: Floats) -> Floats:
        """What it is of the problem's source, at points of the domain."""
        return np.zeros(len(points)) if self.is_on_wall else self.peak.excess(points)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """n points Y, and their weights."""
        drawn = self.density.draw(n, rng)
        points = np.tile(self.blob.position, (n, 1))
        weights = np.zeros(n)
        points[drawn.queries] = drawn.points
        strengths = _strength(self.problem, self.peak, drawn.points, drawn.parts)
        weights[drawn.queries] = drawn.jacobians * strengths
        return points, weights


def find_spots(problem: PreparedProblem) -> list[Spot]:
    """The peaks of the source and of the walls' fluxes that are better subtracted than walked."""
    peaks = problem.features.peaks("source")
    if 1 < problem.domain.dim <= 3:  # Beyond, Φ has no variance on a surface.
        peaks = peaks + problem.features.peaks("wall")
    measured = (_measured(problem, peak) for peak in peaks if _is_worth_it(problem, peak))
    return [spot for spot in measured if spot is not None]


def _is_worth_it(problem: PreparedProblem, peak: Peak) -> bool:
    if np.ptp(peak.times):
        return False
    operator = problem.operator.in_user_time()
    rate = operator.kappa + (1 / math.sqrt(problem.horizon) if problem.horizon else 0.0)
    if peak.width / operator.spreads.max() * rate > TUNING.widest:
        return False
    if peak.name != "wall":
        return True
    point = peak.point[None].copy()
    transfer = problem.data.boundary.transfer(point, np.array([peak.part]), np.zeros(1))
    diffusivity = (
        operator.spreads.min() ** 2 / 2 * walk_problem(problem).relative_diffusivity(point)
    )
    return bool(transfer * peak.width < TUNING.most_biot * diffusivity)


def _measured(problem: PreparedProblem, peak: Peak) -> Spot | None:
    rng = np.random.default_rng(0)
    charts = _charts_of(problem, peak)
    marks = problem.features.spots(peak.name)
    marks = marks.take(
        ((peak.bounds[0] <= marks.centres) & (marks.centres <= peak.bounds[1])).all(1)
    )

    def strength(points: Floats, parts: Integers) -> Floats:
        return _strength(problem, peak, points, parts)

    seen = _layer_factor(peak) * abs(peak.mass)
    cubature = Cubature(charts, strength, rng, marks)
    mass, error = cubature.integral(TUNING.tolerance * seen, TUNING.most_points)
    if error >= TUNING.worst_error * abs(mass) or abs(mass) < TUNING.least_found * seen:
        return None
    sizes = Cubature(charts, lambda *at: np.abs(strength(*at)), rng, marks)
    density = sizes.density(TUNING.n_cells)
    if density is None:
        return None
    drawn = density.draw(16 * TUNING.n_cells, rng)
    weights = np.abs(drawn.jacobians * strength(drawn.points, drawn.parts))
    centre = np.average(drawn.points, axis=0, weights=weights)
    variance = np.average((drawn.points - centre) ** 2, axis=0, weights=weights).mean()
    blob = GaussianSource(centre, math.sqrt(variance), mass)
    return Spot(problem, peak, density, blob, error / abs(mass))


def _charts_of(problem: PreparedProblem, peak: Peak) -> Charts:
    """A box that holds the peak, or the walls that do."""
    domain = problem.given.domain
    box = np.clip(peak.bounds, *domain.bounds)
    if peak.name != "wall":
        return Box(*box).inner_charts()
    is_chosen = np.zeros(len(problem.data.boundary.is_wall), bool)
    is_chosen[peak.sample.labels] = True
    n_faces = 2 * domain.dim
    if outer_box(domain) is None or not is_chosen[:n_faces].any():
        return domain.boundary_charts(is_chosen)
    # An infinite face has no charts. The peak's box is cut off at that face, which it then shares.
    box = np.clip(peak.bounds + peak.width * np.array([[-1], [1]]), *domain.bounds)
    return Box(*box).boundary_charts(is_chosen[:n_faces])


def _layer_factor(peak: Peak) -> float:
    return 2.0 if peak.name == "wall" else 1.0


def _strength(problem: PreparedProblem, peak: Peak, points: Floats, parts: Integers) -> Floats:
    """σ: at points on the boundary for a wall, and otherwise anywhere."""
    if peak.name == "wall":
        return _layer_factor(peak) * peak.excess(points, parts)
    values = np.zeros(len(points))
    is_inside = problem.given.domain.contains(points)
    values[is_inside] = peak.excess(points[is_inside])
    return values


class SpotCorrection(RandomShape):
    """E[w (Φ(y − Y) − Φ₀(y))], about the blob's centre, for a spot of the user's own strength."""

    def __init__(self, space: FreeSpace, spot: Spot) -> None:
        self.space = space
        self.accuracy = spot.accuracy
        self._spot = spot
        self._point = Gaussian(space, 0.0)
        self._blob = Gaussian(space, spot.blob.width)
        self._radius = spot.blob.width * math.sqrt(space.dim) / space.spreads.min()
        # Φ has no variance near its pole. So a source's part from this ball about y is drawn at a
        # uniform distance from y instead.
        self._ball = 0.0 if spot.is_on_wall else spot.peak.width / space.spreads.max() / 2

    def drawn(
        self, lanes: Floats, durations: Floats | None, gradient: bool, rng: np.random.Generator
    ) -> Floats:
        n = lanes.shape[1]
        out = np.zeros((len(lanes) if gradient else 1, n))

        def potential(shape: Gaussian, offsets: Floats, rows: Integers) -> Floats:
            if durations is None:
                return shape.potential(offsets, gradient)
            return shape.until(offsets, durations[rows], gradient)

        # Russian roulette: Φ changes by about this fraction of itself across the spot.
        change = self._radius * (1 / np.maximum(lengths(lanes), self._radius) + self.space.kappa)
        chances = np.minimum(TUNING.near * change, 1.0)
        rows = np.repeat(np.arange(n), rng.binomial(TUNING.n_draws, chances))
        if len(rows):
            points, weights = self._spot.draw(len(rows), rng)
            offsets = lanes[:, rows] - self.space.offsets(points, self._spot.blob.position)
            terms = np.where(
                lengths(offsets) > self._ball, potential(self._point, offsets, rows), 0.0
            )
            distinct, copies = np.unique(rows, return_inverse=True)
            terms -= potential(self._blob, lanes[:, distinct], distinct)[:, copies]
            np.add.at(out.T, rows, (terms * weights / (TUNING.n_draws * chances[rows])).T)

        rows, points = self._beside_peak(lanes)
        if len(rows) and not self._spot.is_on_wall:
            rows = np.repeat(rows, TUNING.n_draws)
            offsets, weights = self._within_ball(np.repeat(points, TUNING.n_draws, axis=0), rng)
            terms = potential(self._point, offsets, rows) * weights / TUNING.n_draws
            np.add.at(out.T, rows, terms.T)
        elif len(rows) and gradient:
            is_on = 1.0 if durations is None else durations[rows] > 0
            out[:, rows] += is_on * self._jump(points)
        return out

    def _beside_peak(self, lanes: Floats) -> tuple[Integers, Floats]:
        """The lanes that lie within a width of the peak's box, and their points."""
        peak = self._spot.peak
        points = self._spot.blob.position + (self.space.matrix @ lanes).T
        is_near = (peak.bounds[0] - peak.width <= points) & (points <= peak.bounds[1] + peak.width)
        rows = np.flatnonzero(is_near.all(axis=1))
        return rows, points[rows]

    def _within_ball(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each point an offset y − Y within the ball, and its weight."""
        dim = self.space.dim
        offsets = rng.standard_normal((dim, len(points)))
        distances = self._ball * rng.random(len(points))
        offsets *= distances / lengths(offsets)
        sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        volumes = sphere * distances ** (dim - 1) * self._ball * self.space.spreads.prod()
        places = points - (self.space.matrix @ offsets).T
        parts = np.zeros(len(places), np.intp)
        return offsets, volumes * _strength(self._spot.problem, self._spot.peak, places, parts)

    def _jump(self, points: Floats) -> Floats:
        """What a layer's gradient has on the wall itself, and no draw shows: q n / n·Kn, in y."""
        problem = self._spot.problem
        walls = walk_problem(problem).walls
        assert walls is not None
        closest, parts = problem.domain.closest_points(points)
        # Within this depth, no draw would ever come near enough to show it either.
        depth = 1e-4 * self._spot.peak.width + 4 * walls.tolerance
        fluxes = self._spot.peak.excess(closest, parts)
        fluxes[np.linalg.norm(closest - points, axis=1) > depth] = 0.0
        jumps = np.zeros(points.shape)
        rows = np.flatnonzero(fluxes)
        if len(rows):
            conormals = walls.conditions_at(closest[rows], parts[rows])[1]
            normals = np.linalg.solve(problem.covariance, conormals.T).T
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            across = np.einsum("ni,ij,nj->n", normals, problem.covariance / 2, normals)
            jumps[rows] = normals * (fluxes[rows] / across)[:, None]
        return self.space.spreads.prod() * self.space.matrix.T @ jumps.T
