"""The potentials of narrow peaks in a source or in a wall's flux, by importance sampling.

Walks seldom meet such a peak. Its potential is ∫ Φ(x − y) σ(y) dy, with Φ the fundamental solution.
For a source, σ is the peak. For a wall it is twice the peak, on the wall: the conormal derivative
of a single layer jumps by σ/2 on either side of its mean, so the layer supplies the peak's flux.

A normal density with the peak's mass M has an exact potential MΦ₀, which is nearly the same from a
few widths away. What is left is estimated without bias, from points Y with weights w = σ(Y) / p(Y):

    potential(x) = M Φ₀(x) + E[w (Φ(x − Y) − Φ₀(x))].

Only M, which a cubature gives, has an error that no sampling shows.

On a wall beside the peak this potential would have a flux as narrow as the peak itself. Mirror
images of Y in that wall cancel it, draw by draw.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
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
    #: Walls within this fraction of the domain's least extent get images. Further off, walks meet
    #: the potential's flux often enough.
    mirror_within: float = 0.05
    n_wall_probes: int = 512


TUNING = SpotTuning()


class Mirror(NamedTuple):
    """The map x → matrix @ x + shift of users' points. It keeps the diffusion as it is."""

    matrix: Floats
    shift: Floats

    def __call__(self, points: Floats) -> Floats:
        return points @ self.matrix.T + self.shift

    def after(self, other: Mirror) -> Mirror:
        return Mirror(self.matrix @ other.matrix, self(other.shift))


@dataclass(frozen=True, eq=False)
class Spot:
    """A peak that is constant in time, measured and ready to be sampled.

    Attributes
    ----------
    blob : GaussianSource
        The normal density of mass M.
    accuracy : float
        The relative error of M.
    mirrors : list of Mirror
        The identity, and then the reflections that give its images.
    """

    problem: PreparedProblem
    peak: Peak
    density: Density
    blob: GaussianSource
    accuracy: float
    mirrors: list[Mirror]

    @property
    def blobs(self) -> list[GaussianSource]:
        """The blob and its images."""
        blob = self.blob
        return [GaussianSource(x(blob.position), blob.width, blob.strength) for x in self.mirrors]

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


def find_spots(problem: PreparedProblem, regions: list[Peak]) -> list[Spot]:
    """The peaks that are better subtracted than walked: of the source, of walls, and these."""
    peaks = regions + problem.features.peaks("source")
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
    return Spot(problem, peak, density, blob, error / abs(mass), _mirrors(problem, peak, blob, rng))


def _mirrors(
    problem: PreparedProblem, peak: Peak, blob: GaussianSource, rng: np.random.Generator
) -> list[Mirror]:
    """All products of the reflections in the nearest walls that are about square to one another."""
    domain = problem.domain
    mirrors = [Mirror(np.eye(domain.dim), np.zeros(domain.dim))]
    furthest = TUNING.mirror_within * np.ptp(domain.bounds, axis=0).min()
    if not problem.data.boundary.walls or blob.width > furthest:
        return mirrors
    distances = np.geomspace(blob.width / 4, furthest, TUNING.n_wall_probes)[:, None]
    probes = blob.position + distances * rng.standard_normal((len(distances), domain.dim))
    points, parts = domain.closest_points(np.vstack([blob.position, probes]))
    gaps = np.linalg.norm(points - blob.position, axis=1)
    rows = np.flatnonzero(problem.data.boundary.is_wall[parts] & (gaps < furthest))
    if not len(rows):
        return mirrors
    rows = rows[np.argsort(gaps[rows], kind="stable")]
    points = points[rows]
    normals = _normals(problem, points, parts[rows])
    is_free = np.ones(len(rows), bool)
    for count in range(domain.dim):
        if not is_free.any():
            break
        nearest = int(np.argmax(is_free))
        normal = normals[nearest]
        is_free &= np.abs(normals @ normal) < 0.5
        if count or peak.name != "wall":  # A layer is its own image in its own wall.
            move = 2 * problem.covariance @ normal / (normal @ problem.covariance @ normal)
            matrix = np.eye(domain.dim) - np.outer(move, normal)
            reflection = Mirror(matrix, move * (normal @ points[nearest]))
            mirrors += [reflection.after(each) for each in mirrors]
    return mirrors


def _normals(problem: PreparedProblem, points: Floats, parts: Integers) -> Floats:
    """The outward unit normals at points on walls."""
    walls = walk_problem(problem).walls
    assert walls is not None
    normals = np.linalg.solve(problem.covariance, walls.conditions_at(points, parts)[1].T).T
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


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
    """E[w (Φ(y − Y) − Φ₀(y))], with its images, about the blob's centre.

    Φ has no variance near its pole. So a source's part from a small ball about y is drawn at a
    uniform distance from y instead.
    """

    def __init__(self, space: FreeSpace, spot: Spot) -> None:
        self.space = space
        self.accuracy = spot.accuracy
        self.peak = spot.peak
        self._spot = spot
        self._centre = spot.blob.position
        self._point = Gaussian(space, 0.0)
        self._blob = Gaussian(space, spot.blob.width)
        self._radius = spot.blob.width * math.sqrt(space.dim) / space.spreads.min()
        self._ball = 0.0 if spot.is_on_wall else spot.peak.width / space.spreads.max() / 2

    def drawn(
        self, lanes: Floats, durations: Floats | None, gradient: bool, rng: np.random.Generator
    ) -> Floats:
        def potential(shape: Gaussian, offsets: Floats, rows: Integers) -> Floats:
            if durations is None:
                return shape.potential(offsets, gradient)
            return shape.until(offsets, durations[rows], gradient)

        out = np.zeros((len(lanes) if gradient else 1, lanes.shape[1]))
        for rows, terms in self._far_terms(lanes, potential, rng):
            np.add.at(out.T, rows, terms.T)
        peak = self._spot.peak
        points = self._centre + (self.space.matrix @ lanes).T
        is_near = (peak.bounds[0] - peak.width <= points) & (points <= peak.bounds[1] + peak.width)
        near = np.flatnonzero(is_near.all(axis=1))
        if len(near) and not self._spot.is_on_wall:
            rows = np.repeat(near, TUNING.n_draws)
            for offsets, weights in self._within_ball(points[rows], rng):
                terms = potential(self._point, offsets, rows) * weights / TUNING.n_draws
                np.add.at(out.T, rows, terms.T)
        elif len(near) and gradient:
            is_running = 1.0 if durations is None else durations[near] > 0
            out[:, near] += is_running * self._jump(points[near])
        return out

    def _far_terms(
        self,
        lanes: Floats,
        potential: Callable[[Gaussian, Floats, Integers], Floats],
        rng: np.random.Generator,
    ) -> Iterator[tuple[Integers, Floats]]:
        """For each image, some lanes' indices and a term for each, from draws outside the ball."""
        space = self.space
        # Russian roulette: Φ changes by about this fraction of itself across the spot.
        change = self._radius * (1 / np.maximum(lengths(lanes), self._radius) + space.kappa)
        chances = np.minimum(TUNING.near * change, 1.0)
        rows = np.repeat(np.arange(len(chances)), rng.binomial(TUNING.n_draws, chances))
        if not len(rows):
            return
        points, weights = self._spot.draw(len(rows), rng)
        weights /= TUNING.n_draws * chances[rows]
        distinct, copies = np.unique(rows, return_inverse=True)
        for mirror in self._spot.mirrors:
            images = mirror(points)
            offsets = lanes[:, rows] - space.offsets(images, self._centre)
            counts = (lengths(offsets) > self._ball) & self._may_count(mirror, images)
            of_points = np.where(counts, potential(self._point, offsets, rows), 0.0)
            offsets = lanes[:, distinct] - space.offsets(mirror(self._centre[None]), self._centre)
            yield rows, weights * (of_points - potential(self._blob, offsets, distinct)[:, copies])

    def _within_ball(
        self, points: Floats, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each image, an offset y − Y within the ball about each point, and its weight."""
        space = self.space
        dim = space.dim
        steps = rng.standard_normal((dim, len(points)))
        distances = self._ball * rng.random(len(points))
        steps = space.matrix @ (steps * distances / lengths(steps))
        sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        volumes = sphere * distances ** (dim - 1) * self._ball * space.spreads.prod()
        parts = np.zeros(len(points), np.intp)
        for mirror in self._spot.mirrors:
            offsets = mirror.matrix @ steps
            images = points - offsets.T
            originals = np.linalg.solve(mirror.matrix, (images - mirror.shift).T).T.astype(float)
            strengths = _strength(self._spot.problem, self._spot.peak, originals, parts)
            yield space.whitening @ offsets, volumes * strengths * self._may_count(mirror, images)

    def _may_count(self, mirror: Mirror, images: Floats) -> Booleans:
        """An image within the domain would be a source that the problem does not have."""
        if mirror is self._spot.mirrors[0]:
            return np.ones(len(images), bool)
        return self._spot.problem.given.domain.signed_distance_bound(images) < 0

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
            normals = _normals(problem, closest[rows], parts[rows])
            across = np.einsum("ni,ij,nj->n", normals, problem.covariance / 2, normals)
            jumps[rows] = normals * (fluxes[rows] / across)[:, None]
        return self.space.spreads.prod() * self.space.matrix.T @ jumps.T
