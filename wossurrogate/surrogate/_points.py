"""Where to put points in one problem: in the boundary layer, on the boundary, near features."""

from __future__ import annotations

import copy
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import Domain
from ..estimators import Smooth, WoSEstimator, label_points
from ..problems import PointSource, PreparedProblem
from ..search import Jumps, locate_jumps
from ._labels import Labels

#: Up to this dimension, random points come near to every place in a domain.
LOW_DIMENSION = 3
# The most corners round which a search looks closely.
_MOST_CORNERS = 1000


@dataclass(frozen=True)
class Neighbourhoods:
    """What counts as near to a feature of the data."""

    #: u is infinite at a point source. Surrogates leave out this fraction of the domain's size.
    point_source: float = 0.005
    #: No network follows a jump. Its error is also reported beyond this fraction of the size, and
    #: this fraction of the duration after a jump in time.
    jump: float = 0.01
    #: The sides of a contact are this fraction of the size apart, and each has so many walks.
    across_contact: tuple[float, int] = (1e-5, 2048)
    #: The places that stand for each kind of jump.
    n_jumps: int = 32
    #: In radii of a peak. In 3-d a thousandth of its height is left at the outer one.
    peak: tuple[float, float] = (0.4, 30.0)


NEAR = Neighbourhoods()


class Member:
    """A problem and its fitted estimator, with any `smooth` solution of that estimator.

    Its `parameters` are the further columns of its rows: any time, then those of its family.
    """

    def __init__(
        self,
        problem: PreparedProblem,
        parameters: Floats,
        solver: WoSEstimator,
        smooth: Smooth | None,
    ) -> None:
        self.problem = problem
        self.parameters = parameters
        self.solver = solver if smooth is None else smooth.estimator
        self.smooth = smooth
        self.is_on_grid = smooth is not None and smooth.n_leaves > 0
        self.has_contacts = problem.materials is not None and problem.materials.resistances.any()
        self.n_times = int(problem.transient is not None)
        self.domain = problem.domain
        self.size = float(np.ptp(self.domain.bounds, axis=0).max())
        # On a line, u is finite at a point source.
        sources = problem.data.concentrated if self.domain.dim > 1 else ()
        self.poles = [source.position for source in sources if isinstance(source, PointSource)]

    @cached_property
    def centroid(self) -> Floats:
        return self.domain.sample(256, 0).mean(axis=0)

    @property
    def time(self) -> float:
        return float(self.parameters[0]) if self.n_times else 0.0

    def at_time(self, time: float) -> Member:
        other = copy.copy(self)
        other.parameters = np.append(time, self.parameters[1:])
        for name in ("_contact_sides", "jump_sides"):
            vars(other).pop(name, None)
        return other

    def times_in_pulses(self, n: int) -> Floats:
        """n even times across each brief pulse of the data, from its start to its end."""
        spans = [peak.times for peak in self.problem.features.peaks() if np.ptp(peak.times)]
        return np.unique([np.linspace(start, stop, n) for start, stop in spans])

    def smooth_values(self, points: Floats) -> Floats:
        assert self.smooth is not None
        if self.problem.transient is not None and not self.time:
            return self.problem.transient.initial(points.copy())
        return self.smooth.values(self._with_time(points))

    def _with_time(self, points: Floats) -> Floats:
        """Rows for the estimator."""
        return self.with_parameters(points)[:, : self.domain.dim + self.n_times]

    @cached_property
    def jumps(self) -> Jumps:
        """Those of the Dirichlet data within the window, the largest first."""
        jumps = self.problem.features.jumps
        return jumps.take(self.is_in_window(jumps.first.points))

    @cached_property
    def jump_sides(self) -> Labels:
        """Pairs of rows on either side of u's largest jumps: in g, across contacts and in time."""
        jumps = self.jumps.take(slice(NEAR.n_jumps))
        points = _in_pairs(jumps.first.points, jumps.second.points)
        parts = _in_pairs(np.asarray(jumps.first.labels), np.asarray(jumps.second.labels))
        values = self.boundary_data(points, parts) if len(points) else np.zeros(0)
        sides = [Labels.exact(self.with_parameters(points), values), self._contact_sides]
        for time, (point, before, after) in self.problem.derived(_jumps_in_time).items():
            rows = self.at_time(time).with_parameters(np.array([point, point]))
            sides.append(Labels.exact(rows, np.array([before, after])))
        return Labels.joined(*sides)

    @property
    def largest_jump(self) -> float:
        return float(_spreads(self.jump_sides).max(initial=0.0))

    @property
    def jump_point(self) -> Floats:
        return self.jump_sides.points[2 * _spreads(self.jump_sides).argmax()]

    @property
    def jump_in_time(self) -> float:
        """The size of any jump of the Dirichlet data just before this time; else 0."""
        sizes = [0.0]
        for time, (_, before, after) in self.problem.derived(_jumps_in_time).items():
            assert self.problem.transient is not None
            if 0 <= self.time - time < NEAR.jump * self.problem.transient.duration:
                sizes.append(abs(after - before))
        return max(sizes)

    @cached_property
    def _contact_sides(self) -> Labels:
        materials = self.problem.materials
        if materials is None or not self.has_contacts:
            return Labels.none(self.domain.dim + len(self.parameters))
        facets = materials.partition.facets()
        is_contact = (facets.other >= 0) & (
            materials.resistances[facets.material, facets.other] > 0
        )
        rows = np.flatnonzero(is_contact)
        rows = rows[:: len(rows) // NEAR.n_jumps + 1]
        middles = facets.corners[rows].mean(axis=1)
        distance, n_walks = NEAR.across_contact
        steps = distance * self.size * facets.normals[rows]
        points = _in_pairs(middles - steps, middles + steps)
        points = points[self.admits(points).reshape(-1, 2).all(axis=1).repeat(2)]
        if self.smooth is not None or not len(points):
            values = self.smooth_values(points) if len(points) else np.zeros(0)
        else:
            values = label_points(self.solver, self._with_time(points), n_walks).value
        return Labels.exact(self.with_parameters(points), values)

    def jump_sizes(self, points: Floats) -> Floats:
        """For a point beside a jump in u, about the size of the jump; else 0."""
        return np.maximum(self.jumps_in_space(points), self.jump_in_time)

    def jumps_in_space(self, points: Floats) -> Floats:
        """The same for jumps in the Dirichlet data and across contacts."""
        sizes = self._jumps_of_data(points)
        materials = self.problem.materials
        if materials is None or not self.has_contacts:
            return sizes
        own = materials.partition.material_at(points)
        # An oblique contact within the radius is met along some axis within √d times that.
        axes = NEAR.jump * self.size * self.domain.dim**0.5 * np.eye(self.domain.dim)
        is_beside = np.zeros(len(points), bool)
        for step in np.vstack([axes, -axes, axes / 4, -axes / 4]):
            moved = self.moved_inside(points + step)
            is_beside |= materials.resistances[own, materials.partition.material_at(moved)] > 0
        return np.maximum(sizes, is_beside * _spreads(self._contact_sides).max(initial=0.0))

    def _jumps_of_data(self, points: Floats) -> Floats:
        """The same for the Dirichlet data alone.

        Above 2-d jumps form curves or surfaces, so each point has a bracket of its own: between
        the lowest and the highest data about it.
        """
        sizes = np.zeros(len(points))
        if not len(self.jumps):
            return sizes
        probe = self.problem.features.dirichlet_probe
        least = self.problem.features.least_jump
        radius = NEAR.jump * self.size
        rows = np.flatnonzero(self.domain.signed_distance_bound(points) < radius)
        if not len(rows):
            return sizes
        low = high = probe(points[rows])
        for step in radius * _directions(self.domain.dim):
            new = probe(points[rows] + step)
            is_lower = (new.values < low.values) | np.isnan(low.values)
            is_higher = (new.values > high.values) | np.isnan(high.values)
            low = low.overwritten(is_lower, new.take(is_lower))
            high = high.overwritten(is_higher, new.take(is_higher))
        spreads = high.values - low.values
        # Between constants, a known jump is recognised by its size.
        is_known = np.isin(spreads, self.jumps.sizes)
        sizes[rows[is_known]] = spreads[is_known]
        differs = (spreads > least) & ~is_known
        found = locate_jumps(probe, low.take(differs), high.take(differs), 1e-4 * radius, least)
        sizes[rows[differs][found.rows]] = found.sizes
        return sizes

    @property
    def peaks(self) -> Floats:
        """The places, of shape (n, d), where the data or the coefficients have narrow peaks."""
        return self.peaks_and_radii[:, :-1]

    @cached_property
    def peaks_and_radii(self) -> Floats:
        least = NEAR.point_source * self.size  # A point source has no width.
        rows = [np.append(x.point, x.width or least) for x in self.problem.features.peaks()]
        table = np.reshape(rows, (-1, self.domain.dim + 1))
        return table[self.is_in_window(table[:, :-1])]

    def with_parameters(self, points: Floats) -> Floats:
        return np.hstack([points, np.tile(self.parameters, (len(points), 1))])

    def beside_peaks(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n points that can be labelled, at log-uniform distances from the peaks."""
        if not len(self.peaks):
            return self.peaks
        dim = self.domain.dim
        rows = rng.choice(self.peaks_and_radii, 3 * n)
        lengths = rows[:, -1:] * _log_uniform(*NEAR.peak, 3 * n, rng)
        points = rows[:, :-1] + lengths * rng.standard_normal((3 * n, dim)) / dim**0.5
        return points[self.admits(points)][:n]

    def is_beside_peak(self, points: Floats) -> Booleans:
        is_near = np.zeros(len(points), bool)
        for *place, radius in self.peaks_and_radii:
            is_near |= np.linalg.norm(points - place, axis=1) < NEAR.peak[1] * radius
        return is_near

    def nearby(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Interior points moved by less than their depth, which is the length on which u varies."""
        lengths = self.domain.signed_distance_bound(points).clip(max=0.2 * self.size)[:, None] / 2
        moved = points + lengths * rng.standard_normal(points.shape) / self.domain.dim**0.5
        return np.where(self.admits(moved)[:, None], moved, points)

    def is_in_window(self, points: Floats) -> Booleans:
        window = self.problem.window
        return np.ones(len(points), bool) if window is None else window.contains(points)

    def admits(self, points: Floats) -> Booleans:
        """Which points can be labelled by walks."""
        admitted = self.domain.signed_distance_bound(points) > 4 * self.domain.rounding
        return admitted & self.is_in_window(points) & self.is_clear_of_poles(points)

    def is_clear_of_poles(self, points: Floats, fraction: float = 1.0) -> Booleans:
        """Which are beyond this fraction of the radius that is left out about point sources."""
        radius = fraction * NEAR.point_source * self.size
        is_clear = np.ones(len(points), bool)
        for pole in self.poles:
            is_clear &= np.linalg.norm(points - pole, axis=1) >= radius
        return is_clear

    def clearances(self, points: Floats) -> Floats:
        """A signed bound on the distance to the edge of the domain within its window."""
        shapes = filter(None, [self.problem.window, self.domain])
        return np.min([shape.signed_distance_bound(points) for shape in shapes], axis=0)

    def closest_points(self, points: Floats) -> Floats:
        """On that edge, or for a point beyond both the window and the domain, close to it."""
        window = self.problem.window
        if window is None:
            return self.domain.closest_points(points)[0]
        moved = points.copy()
        by_window = window.signed_distance_bound(points) < self.domain.signed_distance_bound(points)
        moved[by_window] = window.closest_points(points[by_window])[0]
        by_domain = ~by_window | (self.domain.signed_distance_bound(moved) < 0)
        if by_domain.any():
            moved[by_domain] = self.domain.closest_points(moved[by_domain])[0]
        return moved

    def moved_inside(self, points: Floats) -> Floats:
        """Each point outside the domain or its window, put inside at 0.001 of its distance."""
        points = points.copy()
        for shape in filter(None, [self.problem.window, self.domain]):
            outside = shape.signed_distance_bound(points) <= 0
            if outside.any():
                closest = shape.closest_points(points[outside])[0]
                points[outside] = closest + 1e-3 * (closest - points[outside])
        return points

    def boundary_data(self, points: Floats, parts: Integers) -> Floats:
        """The solution at boundary points: exact, and free of walks. It is NaN on walls."""
        values = np.full(len(points), np.nan)
        wanted = self.is_in_window(points)
        if wanted.any():
            times = np.full(wanted.sum(), self.time)
            values[wanted] = self.problem.data.boundary(points[wanted], parts[wanted], times)
        return values

    def on_boundary(self, points: Floats) -> Floats:
        """The closest boundary points, with `boundary_data` in a last column."""
        if not self.domain.part_groups():  # The whole space
            return np.column_stack([points, np.full(len(points), np.nan)])
        closest, parts = self.domain.closest_points(points)
        return np.column_stack([closest, self.boundary_data(closest, parts)])


def _directions(dim: int) -> Floats:
    """Unit steps along the axes, and in few dimensions the diagonals too.

    Beside a corner, every step along an axis may miss one of the faces that meet there.
    """
    steps = np.vstack([np.eye(dim), -np.eye(dim)])
    if dim <= LOW_DIMENSION:
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=dim) if any(step)])
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


def _in_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first[0], second[0], first[1], second[1], …."""
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])


def _spreads(sides: Labels) -> Floats:
    """The size of the jump within each pair of rows."""
    return np.abs(sides.values[::2] - sides.values[1::2])


def _jumps_in_time(problem: PreparedProblem) -> dict[float, tuple[Floats, float, float]]:
    """For each time at which Dirichlet data jump: where most, and u there before and after."""
    if problem.transient is None:
        return {}
    rng = np.random.default_rng(0)
    points, parts = boundary_points(problem.domain, 1024, rng)
    instant = 1e-9 * problem.transient.duration

    def data(time: float) -> Floats:
        return problem.data.boundary(points.copy(), parts, np.full(len(points), time))

    sides = {0.0: (problem.transient.initial(points.copy()), data(instant))}
    sides |= {time: (data(time - instant), data(time + instant)) for time in problem.switches}
    inner = problem.transient.initial(problem.domain.sample(256, rng))
    seen = np.concatenate([inner, data(problem.transient.duration / np.e), *sides[0.0]])
    # A jump counts from a thousandth of the range of the data, unless rounding could explain it.
    least = 1e-3 * (np.nanmax(seen) - np.nanmin(seen)) + 1e-12 * np.nanmax(np.abs(seen))
    jumps = {}
    for time, (before, after) in sides.items():
        row = np.nan_to_num(np.abs(after - before)).argmax()
        if abs(after[row] - before[row]) > least:
            jumps[time] = points[row], before[row], after[row]
    return jumps


def boundary_points(domain: Domain, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
    """About n points and their parts: most by area, some at landmarks, and some part by part."""
    if not domain.part_groups():  # The whole space
        return np.zeros((0, domain.dim)), np.zeros(0, np.intp)
    n_extra = n // 8 + 1
    sample = domain.probe_boundary(max(n - n_extra, 1), rng)
    spare = rng.permutation(np.flatnonzero(sample.is_landmark))[max(n_extra, 64) :]
    sample = sample.take(np.delete(np.arange(len(sample)), spare))
    # A hole with next to no area can still set u in much of the volume.
    rarity = 1 / np.bincount(sample.parts)[sample.parts]
    parents = rng.choice(sample.points, n_extra, p=rarity / rarity.sum())
    points, parts = domain.closest_points(scatter(domain, parents, rng))
    return np.vstack([sample.points, points]), np.append(sample.parts, parts)


def corner_points(domain: Domain, rng: np.random.Generator) -> Floats:
    """Where u may be singular: vertices at which parts meet or facets turn by over 25°.

    In 3-d there are also random points on the edges between such vertices.
    """
    corners, parts = domain.facets()
    dim = domain.dim
    edges = corners[:, 1:] - corners[:, :1]
    directions = edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    vertices, firsts, places = np.unique(
        corners.reshape(-1, dim), axis=0, return_index=True, return_inverse=True
    )
    # Each facet is compared, at each of its vertices, with the first facet that has that vertex.
    others = (firsts // dim)[places].reshape(-1, dim)
    cosines = np.einsum("mki,mi->mk", directions[others], directions)
    is_corner = (parts[others] != parts[:, None]) | (cosines < 0.9)
    faces = places.reshape(-1, dim)
    chosen = np.unique(faces[is_corner])
    found = rng.permutation(vertices[chosen])[:_MOST_CORNERS]
    ends = np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2)
    ends = ends[np.isin(ends, chosen).all(axis=1)]
    if dim == 2 or not len(ends):
        return found
    lengths = np.linalg.norm(vertices[ends[:, 0]] - vertices[ends[:, 1]], axis=1)
    drawn = ends[rng.choice(len(ends), 2 * _MOST_CORNERS, p=lengths**0.5 / np.sum(lengths**0.5))]
    fractions = rng.random((len(drawn), 1))
    return np.vstack(
        [found, fractions * vertices[drawn[:, 0]] + (1 - fractions) * vertices[drawn[:, 1]]]
    )


def uniform_points(problem: PreparedProblem, n: int, rng: np.random.Generator) -> Floats:
    return problem.domain.sample(n, rng)


def layer_points(problem: PreparedProblem, n: int, rng: np.random.Generator) -> Floats:
    """Points on chords from the boundary to uniform points, at 0.001 to 0.3 of their length."""
    ends = problem.domain.sample(n, rng)
    return _on_chords(problem, ends, _log_uniform(1e-3, 0.3, n, rng), rng)


def deep_points(problem: PreparedProblem, n: int, rng: np.random.Generator) -> Floats:
    """Points anywhere on chords from the boundary: half to uniform points, half to their centroid.

    In many dimensions they reach the middle of the domain, where uniform points never fall.
    """
    ends = problem.domain.sample(n, rng)
    ends[::2] = ends.mean(axis=0)
    return _on_chords(problem, ends, rng.random((n, 1)), rng)


def scatter(
    domain: Domain,
    points: Floats,
    rng: np.random.Generator,
    finest: float = 1e-3,
    widest: float = 0.1,
    some_axes: bool = False,
) -> Floats:
    """Each point moved at random, by a log-uniform fraction of the domain's size.

    A move along only some axes can stay on an edge, and keeps what the other axes have gained.
    """
    scales = _log_uniform(finest, widest, len(points), rng)
    steps = scales * np.ptp(domain.bounds, axis=0) * rng.standard_normal(points.shape)
    if some_axes:
        draws = rng.random(points.shape)
        chances = domain.dim ** -rng.random((len(points), 1))
        steps *= draws <= np.maximum(chances, draws.min(axis=1, keepdims=True))
    return points + steps


def _log_uniform(low: float, high: float, n: int, rng: np.random.Generator) -> Floats:
    return low * (high / low) ** rng.random((n, 1))


def _on_chords(
    problem: PreparedProblem, ends: Floats, fractions: Floats, rng: np.random.Generator
) -> Floats:
    """Steps towards the ends from points of the boundary, of which a window's edge is part.

    A step that lands outside is reversed or shortened, or at last replaced by a uniform point.
    """
    domain = problem.domain
    window = problem.window
    n = len(ends)
    starts = boundary_points(domain, n, rng)[0]
    if window is not None:
        starts = np.vstack([starts[window.contains(starts)], window.sample_boundary(n, rng)])
    starts = rng.permutation(starts)[:n]
    steps = fractions * (ends - starts)
    points = np.empty_like(starts)
    pending = np.arange(n)
    for factor in (1, -1, 0.25, -0.25, 0.05, -0.05):
        points[pending] = starts[pending] + factor * steps[pending]
        pending = pending[domain.signed_distance_bound(points[pending]) <= domain.rounding]
        if not len(pending):
            return points
    points[pending] = domain.sample(len(pending), rng)
    return points


def training_values(
    bounds: Floats, n_times: int, effort: float, rng: np.random.Generator
) -> Floats:
    """16 × 2ᵖ values of a family's p parameters, up to 128, and values beside the corners.

    They are Sobol' points with Chebyshev's spacing, in a mixed order. Times cost no solve, so a
    transient has twice as many.
    """
    from scipy.stats import qmc

    p = bounds.shape[1]
    wanted = min(16 * 2.0**p * 2**n_times, 128) * effort**0.5
    sobol = qmc.Sobol(p, seed=rng).random_base2(max(round(np.log2(wanted)), 3))
    # The corners themselves are kept for the report.
    corners = np.clip(_corners(p, len(sobol), rng), 0.005, 0.995)
    fractions = np.vstack([np.sin(np.pi * sobol / 2) ** 2, corners])
    return _in_ranges(bounds, rng.permutation(fractions))


def first_values(bounds: Floats) -> Floats:
    """A middle row; then that with each parameter at its lowest; then with each at its highest.

    The middle is off centre, as u may vanish there, and on a log scale if the range is positive.
    """
    fraction = 0.55
    geometric = np.abs(bounds[0]) ** (1 - fraction) * np.abs(bounds[1]) ** fraction
    middle = np.where(bounds[0] > 0, geometric, bounds[0] + fraction * np.ptp(bounds, axis=0))
    is_moved = np.eye(bounds.shape[1], dtype=bool)
    return np.vstack([middle, *(np.where(is_moved, ends, middle) for ends in bounds)])


def random_values(bounds: Floats, n: int, rng: np.random.Generator) -> Floats:
    return _in_ranges(bounds, rng.random((n, bounds.shape[1])))


def corner_values(bounds: Floats, n: int, rng: np.random.Generator) -> Floats:
    """All the corners of the parameters' box, or if there are over n or 64, that many at random."""
    return np.where(_corners(bounds.shape[1], n, rng), bounds[1], bounds[0])


def _corners(p: int, most: int, rng: np.random.Generator) -> Floats:
    chosen = rng.choice(2**p, min(2**p, most, 64), replace=False)
    return ((chosen[:, None] >> np.arange(p)) & 1).astype(float)


def _in_ranges(bounds: Floats, fractions: Floats) -> Floats:
    return np.clip(bounds[0] + fractions * np.ptp(bounds, axis=0), *bounds)
