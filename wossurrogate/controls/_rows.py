"""The conditions that a control should meet, and the drawing of them from a problem.

`Boundary` draws them for a steady problem, and finds its corners and the jumps of its data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ..domains import SignedDistance, outer_box
from ..problems import Peak, PreparedProblem
from ..walks import Walker
from ._basis import NO_FORM, FitOperator, value_form
from ._control import Control, to_lanes
from ._poles import Angles


@dataclass(frozen=True, eq=False)
class Rows(Record):
    """Conditions form · (v, ∇v, Δv) = value, with one place and one row of `forms` for each.

    Both sides are weighted, so that a misfit changes a walk's payoff by about as much.
    """

    places: Floats
    forms: Floats
    values: Floats

    @classmethod
    def of_values(cls, places: Floats, values: Floats, dim: int) -> Rows:
        return cls(places, value_form(dim, len(values)).T, values)

    @property
    def lanes(self) -> Floats:
        return np.array(self.places.T, order="C")

    @property
    def is_value(self) -> Booleans:
        """Which rows are Dirichlet or terminal conditions."""
        return (self.forms[:, 1:] == 0).all(axis=1)

    @property
    def is_interior(self) -> Booleans:
        """Which rows are the equation itself."""
        return self.forms[:, -1] != 0

    def weighted(self, weights: Floats | float) -> Rows:
        return Rows(self.places, self.forms * np.reshape(weights, (-1, 1)), self.values * weights)

    def left_sides(self, apply: Callable[[Floats, Floats], Floats]) -> Floats:
        """For the `apply` of a basis or a control. The rows run along the result's last axis."""
        if self.forms[:, 1:].any():
            return apply(self.lanes, np.array(self.forms.T, order="C"))
        values = apply(self.lanes, NO_FORM)
        values *= self.forms[:, 0]
        return values

    def misfits(self, control: Control) -> Floats:
        return self.values - self.left_sides(control.apply)


class Sampler:
    """A problem's domain and data in the coordinates of a fit. Its rows have weight 1.

    Attributes
    ----------
    resolution : float
        Places closer than this may differ by rounding alone.
    nothing : Control
        v = 0, to which a fit adds its bases.
    """

    def __init__(
        self,
        problem: PreparedProblem,
        walker: Walker,
        operator: FitOperator,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.walker = walker
        self.walls = walker.problem.walls
        self.operator = operator
        self.rng = rng
        self.has_boundary = bool(self.domain.part_groups())
        stretch = np.abs(operator.whitening).sum(axis=1).max()
        self.resolution = float(1e-13 + 4 * stretch * self.domain.rounding)
        has_no_source = problem.data.source.constant == 0 and problem.data.varying is None
        self.nothing = Control(problem, operator, covers_source=has_no_source)
        self._geometry = walker.problem.geometry
        self._offset = self._geometry.frame.to_lanes(operator.origin[None])

    def inner(self, count: int) -> Floats:
        """Places spread over the domain, or over its window."""
        return self.operator.to_places(self.domain.sample(count, self.rng))

    def levels(self, places: Floats) -> Floats:
        """The size that errors at these places count relative to."""
        return np.ones(len(places))

    def signed_distances(self, places: Floats) -> Floats:
        """Bounds on the distance to the boundary, positive inside. Places may be in any shape."""
        lanes = self.walk_lanes(places)
        out = np.full(lanes.shape[1], np.inf)
        if len(out) and self.has_boundary:
            self._geometry.clearance(lanes, len(out), out)
        return (out / self.operator.length).reshape(places.shape[:-1])

    def project(self, places: Floats) -> tuple[Floats, Integers]:
        """Users' boundary points, nearly always the closest, and their parts, in flat arrays."""
        if not places.size or not self.has_boundary:
            return np.empty((0, self.operator.dim)), np.empty(0, np.int64)
        lanes = self.walk_lanes(places)
        return self._geometry.nearby(lanes, lanes.shape[1])

    def closest(self, places: Floats) -> Floats:
        """`project` as places, in the shape of the argument."""
        return self.operator.to_places(self.project(places)[0]).reshape(places.shape)

    def walk_lanes(self, places: Floats) -> Floats:
        flat = places.reshape(-1, self.operator.dim)
        return np.add(flat.T * self.operator.length, self._offset, order="C")

    def scattered(self, centres: Floats, scales: Floats, each: int) -> Floats:
        """So many places about each centre, from well within its scale to a little beyond it."""
        count, dim = centres.shape
        sizes = scales[:, None, None] * np.exp(self.rng.uniform(-1.0, 1.0, (count, each, 1)))
        steps = self.rng.standard_normal((count, each, dim)) * sizes * np.sqrt(2 / dim)
        return (centres[:, None] + steps).reshape(-1, dim)

    def dirichlet_rows(self, points: Floats, parts: Integers, times: Floats | None = None) -> Rows:
        places = self._places(points, times)  # First, as a user's function may write on points.
        boundary = self.problem.data.boundary
        try:
            with np.errstate(all="ignore"):
                values = boundary(points.copy(), parts, times) if len(parts) else np.empty(0)
        except (ValueError, ArithmeticError):
            # Walks never end exactly on a convex corner, so g may be undefined there, as y/(x + y)
            # is. A fault anywhere else comes up again just beside it.
            beside = self._just_inside(places[:, : self.operator.dim])
            values = boundary(*self.project(beside), times)
        return Rows.of_values(places, np.array(values), self.operator.dim)

    def wall_rows(
        self, points: Floats, parts: Integers, times: Floats | None, conormals: Floats
    ) -> Rows:
        """Neumann and Robin conditions: h v + conormal·∇v = inflow."""
        places = self._places(points, times)
        boundary = self.problem.data.boundary
        form = self.operator.wall_form(boundary.transfer(points.copy(), parts, times), conormals)
        return Rows(places, form.T, boundary.inflow(points.copy(), parts, times, conormals))

    def terminal_rows(self, points: Floats) -> Rows:
        places = self._places(points, np.full(len(points), self.problem.horizon))
        values = self.problem.data.terminal(points.copy()) if len(points) else np.empty(0)
        return Rows.of_values(places, np.array(values), self.operator.dim)

    def centred(self, rows: Rows, misfits: Floats) -> Floats:
        """The misfits less the typical one, if every walk would be paid that once."""
        weights = rows.forms[:, 0]
        is_value = rows.is_value & (weights > 0)
        if not self.problem.conserves_weight or not is_value.any():
            return misfits
        return misfits - weights * np.median(misfits[is_value] / weights[is_value])

    def _places(self, points: Floats, times: Floats | None) -> Floats:
        return to_lanes(self.operator, self.problem.horizon, points, times).T

    def _just_inside(self, places: Floats) -> Floats:
        """Each place moved by about the resolution, whichever way leads deepest."""
        inner = self.inner(64)
        # Random directions would miss a sharp tip, from which the nearest inner places are in view.
        nearest = np.argsort((inner**2).sum(axis=1) - 2 * places @ inner.T, axis=1)[:, :4]
        random = self.rng.standard_normal((len(places), 3, self.operator.dim))
        steps = np.hstack([inner[nearest] - places[:, None], random, -random])
        moved = places[:, None] + 2 * self.resolution * unit_vectors(steps)
        return moved[np.arange(len(places)), self.signed_distances(moved).argmax(axis=1)]


def unit_vectors(vectors: Floats) -> Floats:
    """Along the last axis. A zero vector stays zero."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


@dataclass(frozen=True)
class BoundaryTuning:
    #: The first rows: drawn by area, closest to random places, and at the domain's landmarks.
    n_even: int = 192
    n_closest: int = 64
    n_landmarks: int = 64
    #: As a fraction of the length of the steps beside a wall, how far its rows are moved off edges.
    aside: float = 1e-4
    #: How far along infinite faces a fit looks, in sizes of the window. In a slab walks end sooner.
    farthest: float = 1e3
    farthest_if_confined: float = 4.0
    #: An angle grows like e^{(κ + |b|)·distance}, which other solutions cancel up to this exponent.
    most_angle_growth: float = 6.0
    #: The largest so many jumps get angles. Each costs as much as eight poles.
    most_jumps: int = 64
    #: The highest so many peaks get rows, and in the plane poles, of their own.
    most_peaks: int = 16


TUNING = BoundaryTuning()
_ON_BOUNDARY = ("boundary", "wall", "transfer")


def ring(count: int) -> Floats:
    """Evenly spaced unit vectors in the plane."""
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def compass(dim: int, count: int) -> Floats:
    """Unit vectors all round: so many in the plane, and otherwise those along the axes."""
    return ring(count) if dim == 2 else np.vstack([np.eye(dim), -np.eye(dim)])


class Boundary(Sampler):
    """Draws rows on the boundary. One on a wall is weighted by how far a unit flux moves u.

    Attributes
    ----------
    survey : Rows
        From all over the boundary, with corners, small holes and the data's peaks among them.
    landmarks : ndarray of shape (k, d)
        Places on every piece of the boundary, however small.
    """

    def __init__(
        self,
        problem: PreparedProblem,
        walker: Walker,
        rng: np.random.Generator,
        operator: FitOperator | None = None,
    ) -> None:
        domain = problem.domain
        # Exactly even samples of a distance function's boundary are dear, and not needed here.
        self._is_implicit = any(isinstance(shape, SignedDistance) for shape in domain.shapes())
        if self._is_implicit:
            geometry = walker.problem.geometry
            inside = geometry.frame.to_lanes(domain.sample(TUNING.n_even, rng))
            points, parts = geometry.nearby(inside, TUNING.n_even)
        else:
            sample = domain.probe_boundary(TUNING.n_even, rng)
            points = sample.points
            parts = sample.parts
        even, marked = np.split(np.arange(len(parts)), [TUNING.n_even])
        operator = operator or FitOperator.around(problem, points[even])
        super().__init__(problem, walker, operator, rng)
        self.landmarks = operator.to_places(points[marked])
        marked = rng.permutation(marked)[: TUNING.n_landmarks]
        peaks = map(self.about_peak, self.peaks())
        self.survey = Rows.joined(
            self._with_far_rows(self.rows(points[even], parts[even])),
            self.nearest(self._random_places(TUNING.n_closest)),
            self.rows(points[marked], parts[marked]),
            *(self.nearest(places).weighted(weight) for places, weight in peaks),
        )

    def rows(self, points: Floats, parts: Integers) -> Rows:
        """At users' points on these parts, in any order."""
        is_wall = self.problem.data.boundary.is_wall
        if self.walls is None or not is_wall[parts].any():
            return self.dirichlet_rows(points, parts)
        points = points.copy()
        parts = parts.copy()
        on_wall = is_wall[parts]
        points[on_wall], parts[on_wall] = self._off_edges(points[on_wall])
        on_wall = is_wall[parts]
        values = self.dirichlet_rows(points[~on_wall], parts[~on_wall])
        if not on_wall.any():
            return values
        _, conormals, lengths = self.walls.conditions_at(points[on_wall], parts[on_wall])
        fluxes = self.wall_rows(points[on_wall], parts[on_wall], None, conormals)
        return Rows.joined(values, fluxes.weighted(lengths))

    def uniform(self, count: int) -> Rows:
        """Fresh rows, spread evenly or nearly so."""
        if self._is_implicit:
            return self.around(self.rng.choice(self.survey.places, count), np.full(count, 0.2), 1)
        return self._with_far_rows(self.rows(*self.domain.draw_boundary(count, self.rng)))

    def nearest(self, places: Floats) -> Rows:
        return self.rows(*self.project(places))

    def around(self, centres: Floats, scales: Floats, each: int) -> Rows:
        """So many rows near each centre, from well within its scale to a little beyond it."""
        return self.nearest(self.scattered(centres, scales, each))

    def peaks(self, names: Sequence[str] = _ON_BOUNDARY) -> list[Peak]:
        """The highest few narrow peaks of these data, which random rows would miss."""
        peaks = [peak for name in names for peak in self.problem.features.peaks(name)]
        return sorted(peaks, key=lambda peak: -abs(peak.height))[: TUNING.most_peaks]

    def about_peak(self, peak: Peak) -> tuple[Floats, float]:
        """Fresh places on and around a peak, in the domain or not, and a weight for their rows.

        Among some hundred other rows, they then count by about the peak's area or volume.
        """
        on = np.vstack([peak.point, self.rng.choice(peak.sample.points[:, :-1], 15)])
        beside = self.scattered(on, peak.width * np.geomspace(0.5, 16, len(on)), 1)
        n_axes = self.operator.dim - (peak.name in _ON_BOUNDARY)
        fraction = abs(peak.mass / peak.height) / self.operator.length**n_axes
        return self.operator.to_places(np.vstack([on, beside])), min(4 * fraction**0.5, 1.0)

    def depths(self, places: Floats) -> Floats:
        """How far outside the domain each place is at least; negative inside."""
        return -self.signed_distances(places)

    def outward(self, places: Floats, scales: Floats) -> Floats:
        """Unit normals on the boundary, blurred over the scales; at a corner, its bisector.

        Where no direction stands out, as on a slit, the result is arbitrary or zero.
        """
        probes = compass(self.operator.dim, 24)
        return unit_vectors(self.depths(places[:, None] + scales[:, None, None] * probes) @ probes)

    def corners(self, places: Floats, scales: Floats) -> tuple[Integers, Floats, Integers]:
        """In the plane: which places have a corner within their scale; its user's point and part.

        A corner is the closest boundary point for a whole wedge, so two probes land on it.
        """
        probes = places[:, None] + scales[:, None, None] * ring(20)
        points, parts = self.project(probes)
        landed = self.operator.to_places(points).reshape(probes.shape)
        gaps = np.abs(landed - np.roll(landed, 1, axis=1)).max(axis=2)
        distances = np.linalg.norm(landed - places[:, None], axis=2)
        distances[gaps > self.resolution] = np.inf
        found = np.flatnonzero(distances.min(axis=1) <= scales)
        chosen = found * probes.shape[1] + distances[found].argmin(axis=1)
        return found, points[chosen], parts[chosen]

    @cached_property
    def junctions(self) -> Floats:
        """In the plane, the places at which a wall meets another kind of condition."""
        if self.operator.dim != 2 or self.walls is None:
            return np.empty((0, self.operator.dim))
        return self.operator.to_places(self.problem.features.junctions.first.points)

    def jumps(self) -> JumpFit | None:
        """In the plane, the jumps of g from which a cut can be laid outside the domain."""
        operator = self.operator
        most_growth = 0.0 if operator.is_open else TUNING.most_angle_growth
        if operator.dim != 2 or operator.kappa + operator.speed > most_growth:
            return None
        if self._is_rough():
            return None
        radius = 8 * self.resolution
        places = operator.to_places(self.problem.features.jumps.first.points[: TUNING.most_jumps])
        points, parts = self._snapped_to_corners(places, radius)
        if not len(parts):
            return None
        centres = operator.to_places(points)
        directions = self.outward(centres, np.full(len(parts), max(1e-5, 1e2 * radius)))
        lengths = self._cut_lengths(centres, directions, 4 * radius)
        usable = np.isinf(lengths) if operator.kappa else lengths > 1e3 * radius
        if not usable.any():
            return None
        angles = Angles(operator, centres[usable], directions[usable], 1 / lengths[usable], radius)
        return JumpFit(self, angles, self.dirichlet_rows(points[usable], parts[usable]))

    def _is_rough(self) -> bool:
        """Whether g changes so often between neighbouring rows that its jumps are too many."""
        rows = self.survey.take(slice(TUNING.n_even))
        rows = rows.take(rows.is_value)
        if len(rows) < 2:
            return False
        neighbours = KDTree(rows.places).query(rows.places, 2)[1][:, 1]
        is_steep = np.abs(rows.values - rows.values[neighbours]) > np.ptp(rows.values) / 4
        return bool(is_steep.sum() > TUNING.most_jumps / 2)

    def _snapped_to_corners(self, places: Floats, radius: float) -> tuple[Floats, Integers]:
        """Users' points and parts for those of the places that have no wall beside them."""
        beside = self.project(places[:, None] + 1e3 * radius * ring(8))[1].reshape(-1, 8)
        places = places[~self.problem.data.boundary.is_wall[beside].any(axis=1)]
        points, parts = self.project(places)
        found, corners, their_parts = self.corners(places, np.full(len(places), 1e3 * radius))
        is_there = np.hypot(*(self.operator.to_places(corners) - places[found]).T) <= radius
        points[found[is_there]] = corners[is_there]
        parts[found[is_there]] = their_parts[is_there]
        return points, parts

    def _cut_lengths(self, centres: Floats, directions: Floats, start: float) -> Floats:
        """How far each ray is proven to stay outside, up to its deepest place; inf if for ever."""
        end = 2.2 * self.operator.radius
        steps = np.geomspace(start, end, int(np.log(end / start) / np.log(1.25)) + 2)
        depths = self.depths(centres[:, None] + steps[:, None] * directions[:, None])
        # Successive balls that hold no boundary overlap, so the stretch between them is clear.
        overlaps = (depths[:, :-1] + depths[:, 1:] > np.diff(steps)) & (depths[:, :-1] > 0)
        clear = np.logical_and.accumulate(overlaps, axis=1)
        deepest = steps[np.where(clear, depths[:, :-1], 0.0).argmax(axis=1)]
        return np.where(clear[:, -1], np.inf, deepest)

    def _off_edges(self, points: Floats) -> tuple[Floats, Integers]:
        """Boundary points a little aside. Projections land on edges, where a wall has no normal."""
        assert self.walls is not None
        lanes = self._geometry.frame.to_lanes(points)
        moves = TUNING.aside * self.walls.scales(lanes) * self.rng.standard_normal(lanes.shape)
        return self._geometry.nearby(self.walls.surface.fold(lanes, moves), len(points))

    def _with_far_rows(self, even: Rows) -> Rows:
        """Infinite faces get a quarter as many rows again, at every scale beyond the window."""
        if outer_box(self.domain) is None:
            return even
        farthest = TUNING.farthest_if_confined if self.problem.is_confined else TUNING.farthest
        some = even.places[self.rng.permutation(len(even))[: len(even) // 4]]
        stretches = farthest ** self.rng.random((len(some), 1)) ** 2
        return Rows.joined(even, self.nearest(stretches * some))

    def _random_places(self, count: int) -> Floats:
        """Their closest points include corners and small holes, which have little area."""
        if self.operator.dim > 3:
            return self.inner(count)
        lower, upper = self.domain.bounds
        fractions = self.rng.uniform(-0.1, 1.1, (count, len(lower)))
        return self.operator.to_places(lower + (upper - lower) * fractions)


@dataclass(frozen=True, eq=False)
class JumpFit:
    """The `angles` that jump with g, and the rows exactly at their `centres`."""

    boundary: Boundary
    angles: Angles
    centres: Rows

    def graded_rows(self) -> Rows:
        """Rows at every scale, since only close ones tell a jump from a steep slope."""
        finest = min(max(1e-6, 1e6 * self.boundary.resolution), 1e-2)
        scales = np.geomspace(finest, 0.2, 8)
        centres = np.repeat(self.centres.places, len(scales), axis=0)
        near = self.boundary.around(centres, np.tile(scales, len(self.centres)), 2)
        return Rows.joined(self.centres, near)

    def settled(self, rows: Rows) -> Rows:
        """The rows with one value of g at each centre, where two parts may each claim their own."""
        values = rows.values.copy()
        is_value = rows.is_value
        for centre, value in zip(self.centres.places, self.centres.values, strict=True):
            is_there = np.hypot(*(rows.places - centre).T) <= self.angles.radius
            values[is_there & is_value] = value
        return rows.replace(values=values)
