"""Where and when walks with a horizon can end: rows there, and the features of their data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Ball
from ..problems import PreparedProblem, prepare
from ..search import Kinks, find_kinks, ignoring_undefined, kinks_on_segments
from ..walks import Walker
from ._basis import FitOperator
from ._rows import Rows, Sampler, unit_vectors
from ._stages import rough_walks


@dataclass(frozen=True)
class RegionTuning:
    """Lengths are in units of `Region.spread`."""

    #: Graded rows come this close to a corner or a kink. Beside a round boundary they come closer
    #: than any term is narrow.
    finest: float = 1e-3
    finest_on_spheres: float = 1e-7
    #: How far off a jump may be found: its normal is less exact than its place.
    beside_a_point: float = 1e-12
    beside_a_plane: float = 1e-9
    #: The places from which faces are sought, and the most balls that count as round boundaries.
    n_faces: int = 96
    most_balls: int = 4
    #: The segments that are searched for kinks, and the shortest that gives an exact normal.
    n_segments: int = 128
    n_segments_in_time: int = 24
    shortest_segment: float = 0.01
    #: Each normal takes 2(d − 1) further searches, of which there may be this many.
    most_searches: int = 160
    #: The diagonal is searched out to 2 to this power, with so many segments in each octave.
    octaves: int = 14
    segments_in_an_octave: int = 64
    #: In an open domain the window moves to this far round a kink, unless the data there are below
    #: this fraction of those in the window.
    window: float = 3.0
    faint: float = 1e-3
    #: Some rows lie up to so many windows away, with this density, to keep terms tame out there.
    farthest: float = 8.0
    far_density: float = 1e-10
    #: In many dimensions, the density of walks' ends in the outer layer, which holds the volume.
    outer_density: float = 1e-2
    #: Rough walks are cut short after so many steps, and with walls after so many.
    most_steps: int = 200
    most_steps_with_walls: int = 1000


TUNING = RegionTuning()


@dataclass(frozen=True, eq=False)
class Planes(Kinks):
    """Tangent planes in y. A ramp on one starts with the power `orders`."""

    @classmethod
    def through(cls, places: Floats, normals: Floats) -> Planes:
        return cls(places, normals, np.zeros(len(places), np.int64))

    def turned(self, signs: Floats | float) -> Planes:
        return self.replace(normals=signs * self.normals)

    def closest(self, places: Floats) -> Floats:
        """The place on each plane that is closest to its given one."""
        heights = ((places - self.points) * self.normals).sum(axis=1, keepdims=True)
        return places - heights * self.normals

    def sphere(self) -> tuple[Floats, float] | None:
        """The centre and radius of one that holds all the points, if there are enough to tell."""
        count, dim = self.points.shape
        if dim == 1 or count < dim + 3:
            return None
        offsets = self.points - self.points.mean(axis=0)
        rows = np.column_stack([2 * offsets, np.ones(count)])
        centre = np.linalg.lstsq(rows, (offsets**2).sum(axis=1))[0][:-1]
        radii = np.linalg.norm(offsets - centre, axis=1)
        size = np.abs(offsets).max()
        is_round = np.ptp(radii) < 1e-6 * size and radii[0] < 20 * size  # Else it is a plane.
        return (self.points.mean(axis=0) + centre, float(radii[0])) if is_round else None

    def distinct(self, most: int) -> tuple[Planes, Integers]:
        """The first few different planes, the most often found first, and how often each was."""
        sides = np.sign(self.normals @ np.cos(np.arange(self.normals.shape[1])))[:, None]
        levels = (self.normals * self.points).sum(axis=1, keepdims=True)
        rows, counts = _commonest(sides * np.hstack([self.normals, levels]))
        return self.take(rows[:most]), counts[:most]


def _commonest(keys: Floats) -> tuple[Integers, Integers]:
    """The first of each group of rows that agree to five decimals, and its size, largest first."""
    _, rows, counts = np.unique(keys.round(5) + 0.0, axis=0, return_index=True, return_counts=True)
    order = np.lexsort((rows, -counts))
    return rows[order], counts[order]


class Region(Sampler):
    """A problem's domain and times.

    A row's *density* is that of the walks' ends there, over that at a typical place. Its weight
    includes the fourth root of that, which aims between the least variance and the least spike.

    Attributes
    ----------
    domain : Domain
        An open one has a window about the terminal data's kink.
    span, spread : float
        The horizon in the operator's time, and how far a walk diffuses before it ends.
    kinks, faces : Planes
        Tangents to the terminal data's kinks, and to the boundary.
    rates : ndarray of shape (k, d)
        Vectors a for which the terminal data are c + c′ exp(a·y) about some places, as a call is.
    base : ndarray of shape (d,)
        The place of a kink, or else one where those exponentials are small.
    breaks : ndarray
        The times left at which the boundary's data jump or kink.
    round_boundaries : list
        The centre and radius of a few, and 1 if the domain is inside, or −1.
    """

    def __init__(self, problem: PreparedProblem, walker: Walker, rng: np.random.Generator) -> None:
        assert problem.horizon is not None
        self.horizon = problem.horizon
        is_open = problem.domain.is_open
        points = problem.domain.sample(2 * TUNING.n_faces, rng)
        if not is_open:
            geometry = walker.problem.geometry
            points = geometry.nearby(geometry.frame.to_lanes(points), len(points))[0]
        super().__init__(problem, walker, FitOperator.around(problem, points), rng)
        typical = self.horizon if is_open else walker.scales.duration
        # How long walks typically last without the horizon. Between walls that may be any time.
        self._duration = typical if self.walls is None else self.horizon
        self.span = self.horizon * self.operator.time_scale
        self.spread = math.sqrt(min(self.horizon, typical) * self.operator.time_scale)
        self.max_steps = TUNING.most_steps if self.walls is None else TUNING.most_steps_with_walls

        self.rates = np.empty((0, self.operator.dim))
        self.kinks = Planes.through(self.rates, self.rates)
        if problem.data.terminal.constant is None:
            central = self._kink_on_diagonal()
            if len(central) and is_open:
                self._move_window(central.points)
            self.kinks = Planes.joined(central, self._kinks_within())
            self.rates = self._growth_rates()
        inner = self.inner(TUNING.n_faces)
        lowest = inner[(inner @ self.rates.T).max(axis=1, initial=-np.inf).argmin()]
        self.base = self.kinks.points[0] if len(self.kinks) else lowest
        self._usual_value = np.abs(self._terminal(inner) / self.levels(inner)).max() or np.inf
        self.faces = self.tangents(inner)
        self.breaks = self._breaks_in_time()
        self.round_boundaries = list(self._spheres())

    def inner(self, count: int) -> Floats:
        places = super().inner(count)
        if self.operator.dim <= 3:
            return places
        # In many dimensions nearly all of those are beside the boundary, where few users ask.
        drawn = places + self.rng.random((count, 1)) * (places.mean(axis=0) - places)
        return np.where(self.signed_distances(drawn)[:, None] > 0, drawn, places)

    def levels(self, places: Floats) -> Floats:
        """How many times the data may have grown from their base."""
        exponents = (places[:, : self.operator.dim] - self.base) @ self.rates.T
        return np.exp(np.minimum(exponents.max(axis=1, initial=1.0) - 1, 300.0))

    @property
    def sliver(self) -> float:
        """The fraction of the walks that may end between a jump and where it was found to be."""
        has_jump = (self.kinks.orders == 0).any()
        if has_jump and self.operator.dim > 1:
            return TUNING.beside_a_plane
        return TUNING.beside_a_point if has_jump or len(self.breaks) else 0.0

    def tangents(self, places: Floats) -> Planes:
        """The boundary's plane nearest to each place, with the outward normal, or else with 0."""
        closest = self.closest(places) if self.has_boundary else places
        normals = (closest - places) * np.sign(self.signed_distances(places))[:, None]
        return Planes.through(closest, unit_vectors(normals))

    def wall_tangents(self, count: int) -> Planes:
        """Up to so many, on Neumann and Robin boundaries."""
        if self.walls is None:
            return self.faces.take(slice(0))
        points, parts = self.domain.draw_boundary(count, self.rng)
        on_wall = self.walls.data.is_wall[parts]
        normals = self.walls.conditions_at(points[on_wall], parts[on_wall])[0]
        return Planes.through(self.operator.to_places(points[on_wall]), normals.T)

    def outermost(self, faces: Planes) -> tuple[Planes, Integers]:
        """Those with all of the domain behind them, moved out beyond rounding, and their rows."""
        domain = self.problem.domain
        slack = np.abs(self.operator.whitening).sum() * domain.rounding
        limits = self.operator.support(faces.normals, np.clip(domain.whole.bounds, -1e100, 1e100))
        beyond = limits + 4 * slack + 1e-13 - (faces.normals * faces.points).sum(axis=1)
        rows = np.flatnonzero((beyond < 1e-6) & faces.normals.any(axis=1))
        moved = faces.replace(points=faces.points + beyond[:, None] * faces.normals)
        return moved.take(rows), rows

    def walked(self, n_walks: int) -> Rows:
        """Rows where about so many walks end, and where they meet walls."""
        points = self.operator.to_points(self.inner(1 + n_walks // 4))
        walker = Walker(self.walker.problem, "nothing")
        met = rough_walks(walker, points, int(self.rng.integers(2**63)), self.max_steps)
        several = [self._at_horizon(self.rates[:0])]
        for each in met.values():
            assert each.points is not None
            if each.parts is None:
                several.append(self._weighted(self.terminal_rows(each.points), 1.0))
            elif each.times is not None:
                several.append(self._on_boundary(each.points, each.parts, each.times, 1.0))
        return Rows.joined(*several)

    def even(self, count: int) -> Rows:
        """Rows all over the boundary and the domain, however few walks come there."""
        domain = self.domain
        if domain.has_exact_area and not domain.is_open:
            points, parts = domain.draw_boundary(count // 2, self.rng)
        else:
            points, parts = self.project(self.inner(count // 2))
        times = self.horizon * self.rng.random(len(points))
        several = [
            self._on_boundary(points, parts, times, 1.0),
            self._at_horizon(self.inner(count // 2)),
        ]
        if self.operator.dim > 3:  # Where `inner` seldom goes.
            several.append(self._at_horizon(super().inner(count // 4), TUNING.outer_density))
        if domain.is_open:
            places = self.inner(1 + count // 4)
            middle = places.mean(axis=0)
            stretches = TUNING.farthest ** self.rng.random((len(places), 1))
            with ignoring_undefined():
                several.append(self._at_horizon(middle + stretches * (places - middle)))
        return Rows.joined(*several)

    def graded(self, count: int) -> Rows:
        """Rows at all small distances from where the boundary meets the horizon, and from kinks."""
        rng = self.rng
        half = count // 2
        finest = TUNING.finest_on_spheres if self.round_boundaries else TUNING.finest
        gaps = rng.choice([TUNING.finest, finest], half) ** rng.random(half)
        inner = self.inner(half)
        closest = self.tangents(inner).points
        several = [
            self._nearest(self.inner(half), (gaps * self.spread) ** 2, gaps**2),
            self._at_horizon(closest + gaps[:, None] * (inner - closest), gaps**2),
        ]
        if len(self.kinks):
            steps = rng.standard_normal(inner.shape) * self.spread
            places = rng.choice(self.kinks.points, half) + gaps[:, None] * steps
            several.append(self._at_horizon(places, gaps))
        return Rows.joined(*several)

    def around(self, centres: Floats, widths: Floats, onsets: Floats) -> Rows:
        """Rows at which terms with these centres, widths and onsets are large."""
        rng = self.rng
        count = len(centres)
        widths = np.maximum(widths, -self.signed_distances(centres) / 2)
        steps = rng.standard_normal(centres.shape) * math.sqrt(2 / self.operator.dim)
        places = centres + widths[:, None] * steps
        distances = self.signed_distances(places)
        densities = np.minimum(widths / self.spread, 1.0) ** 2
        # The mirror image of a place outside is near the same face, and no corner is nearest to it.
        is_outside = distances < 0
        places[is_outside] = 2 * self.tangents(places[is_outside]).points - places[is_outside]
        ages = (widths**2 + distances**2) * np.exp(rng.uniform(-4, 1, count))
        left = np.minimum(onsets + ages, self.span * rng.uniform(0.5, 1, count) ** 0.25)
        inside = self.signed_distances(places) > 0
        return Rows.joined(
            self._at_horizon(places, densities),
            self._nearest(places[inside], left[inside], densities[inside]),
        )

    def _weighted(self, rows: Rows, densities: Floats | float) -> Rows:
        times = self.horizon - rows.places[:, -1] / self.operator.time_scale
        lasting = np.exp(-2 * np.maximum(times / self._duration - 1, 0))
        discounts = np.exp(-self.problem.killing * times) / self.levels(rows.places)
        return rows.weighted(discounts * (densities * lasting) ** 0.25)

    def _at_horizon(self, places: Floats, densities: Floats | float = 1.0) -> Rows:
        """At those of the places that are inside."""
        inside = self.signed_distances(places) > 0
        rows = self.terminal_rows(self.operator.to_points(places[inside]))
        rows = self._weighted(rows, np.broadcast_to(densities, len(places))[inside])
        return rows.weighted(self._far_weights(rows)) if self.operator.is_open else rows

    def _nearest(self, places: Floats, left: Floats, densities: Floats) -> Rows:
        """On the boundary, if there is one, at these times left."""
        points, parts = self.project(places)
        times = np.maximum(self.horizon - left / self.operator.time_scale, 0.0)
        return self._on_boundary(points, parts, times[: len(parts)], densities[: len(parts)])

    def _on_boundary(
        self, points: Floats, parts: Integers, times: Floats, densities: Floats | float
    ) -> Rows:
        """In the order of the points."""
        wall = self.problem.data.boundary.is_wall[parts]
        rows = self.dirichlet_rows(points[~wall], parts[~wall], times[~wall])
        if self.walls is not None and wall.any():
            normals, conormals, _ = self.walls.conditions_at(points[wall], parts[wall])
            fluxes = self.wall_rows(points[wall], parts[wall], times[wall], conormals)
            # A flux changes u over the length of diffusion, unless the transfer holds it.
            lengths = self.walls.slope_factors(normals) * self.spread * self.operator.length
            rows = Rows.joined(rows, fluxes.weighted(lengths / (1 + lengths * fluxes.forms[:, 0])))
            rows = rows.take(np.argsort(np.argsort(wall, kind="stable")))
        return self._weighted(rows, densities)

    def _far_weights(self, rows: Rows) -> Floats:
        """For terminal rows, which are 1 in the window. Beyond it the data may be huge.

        There a row weighs as it does in the variance of the walks from the window's nearest place.
        Where none of them come it only keeps the terms tame, and counts for less than usual rows.
        """
        operator = self.operator
        bounds = self.domain.bounds
        places = rows.places[:, :-1]
        starts = places - self.span * operator.drift
        gaps = starts - operator.to_places(np.clip(operator.to_points(starts), *bounds))
        arrivals = np.exp(-(gaps**2).sum(axis=1) / (2 * self.span))
        stretches = np.abs(2 * operator.to_points(places) - bounds.sum(axis=0)) / np.ptp(bounds, 0)
        beyond = np.clip(stretches.max(axis=1) - 1, 0.0, 1.0)
        excess = np.where(beyond > 0, np.abs(rows.values) / self._usual_value, 1.0)
        return np.maximum(arrivals**0.5, TUNING.far_density ** (beyond / 4) / np.maximum(excess, 1))

    def _terminal(self, places: Floats) -> Floats:
        points = self.operator.to_points(places)
        return self.problem.data.terminal(points) if len(places) else np.empty(0)

    def _kinks(self, centres: Floats, radii: Floats, directions: Floats, most: int) -> Planes:
        kinks = find_kinks(self._terminal, centres, radii, directions, most)
        return Planes(kinks.points, kinks.normals, kinks.orders)

    def _kinks_within(self) -> Planes:
        """Those that random segments meet."""
        dim = self.operator.dim
        centres = self.inner(TUNING.n_segments)
        radii = self.rng.choice([1.0, 0.3, min(4 * self.spread, 1.0)], len(centres))
        radii = np.minimum(radii, self.signed_distances(centres))
        rows = np.flatnonzero(radii > TUNING.shortest_segment * self.spread)
        directions = self.rng.standard_normal((len(rows), dim))
        return self._kinks(centres[rows], radii[rows], directions, TUNING.most_searches // dim)

    def _kink_on_diagonal(self) -> Planes:
        """The first on the line where the user's coordinates are all equal, going out from 0.

        Several assets are at the money there. In a wide domain, random segments would miss it.
        """
        origin, ones = self.operator.to_places(np.outer([0.0, 1.0], np.ones(self.operator.dim)))
        direction = unit_vectors(ones - origin)
        count = TUNING.segments_in_an_octave
        with ignoring_undefined():
            for length in self.spread * np.exp2(np.arange(TUNING.octaves)):
                distances = length * (1 + np.arange(count) / count) - self.spread
                centres = origin + np.append(distances, -distances)[:, None] * direction
                radii = np.minimum(self.signed_distances(centres), length / count)
                rows = np.flatnonzero(radii > 0)
                found = self._kinks(
                    centres[rows], radii[rows], np.tile(direction, (len(rows), 1)), 1
                )
                if len(found):
                    return found
        return self.kinks

    def _growth_rates(self) -> Floats:
        """A few `rates`, and those that hold only along one of the user's axes, as in a sum."""
        operator = self.operator
        dim = operator.dim
        centres = self.inner(64)
        radii = np.minimum(self.signed_distances(centres), self.spread)
        centres = centres[radii > 0]
        radii = radii[radii > 0]
        # Four evenly spaced values along each of the user's axes give two ratios of their rises.
        lengths = np.linalg.norm(operator.whitening, axis=1)
        offsets = np.linspace(-0.9, 0.9, 4)[:, None] * unit_vectors(operator.whitening)[:, None]
        grid = centres[:, None, None] + radii[:, None, None, None] * offsets
        rises = np.diff(self._terminal(grid.reshape(-1, dim)).reshape(len(radii), dim, 4), axis=2)
        with np.errstate(all="ignore"):
            growths = np.log(rises[..., 1:] / rises[..., :-1])
            is_exponential = np.abs(growths[..., 1] / growths[..., 0] - 1) < 1e-6
            # The axes share one exponential if they give it the same size.
            sizes = np.where(is_exponential, rises[..., 1] / np.sinh(growths[..., 0] / 2), np.nan)
            ratios = np.fmax.reduce(sizes, axis=1) / np.fmin.reduce(sizes, axis=1)
        is_one = np.abs(ratios - 1) < 1e-6
        rates = np.where(is_exponential, growths[..., 0], 0.0) * lengths / (0.6 * radii[:, None])
        rates = np.vstack([(rates[~is_one, None] * np.eye(dim)).reshape(-1, dim), rates[is_one]])
        rates = rates[rates.any(axis=1)]
        rows, counts = _commonest(rates)
        return rates[rows[counts > 1][: dim + 2]] @ operator.matrix

    def _move_window(self, kink: Floats) -> None:
        """To about the place where walks that end at the kink start, and to any face near it."""
        operator = self.operator
        margins = TUNING.window * self.spread * np.linalg.norm(operator.matrix, axis=1)
        ends = operator.to_points(np.vstack([kink, kink - self.span * operator.drift]))
        held = [ends.min(axis=0) - margins, ends.max(axis=0) + margins, *self.project(kink)[0]]
        before = self.domain
        if (np.clip(ends[0], *before.bounds) == ends[0]).all():
            held += list(before.bounds)
        size = np.abs(self._terminal(self.inner(TUNING.n_faces))).max()
        self.domain = prepare(self.problem, [np.min(held, axis=0), np.max(held, axis=0)]).domain
        if np.abs(self._terminal(self.inner(TUNING.n_faces))).max() < TUNING.faint * size:
            self.domain = before

    def _breaks_in_time(self) -> Floats:
        points, parts = self.project(self.inner(TUNING.n_segments_in_time))
        count = len(parts)
        if self.problem.data.boundary.constant is not None or not count:
            return np.empty(0)

        def values(pairs: Floats) -> Floats:
            """At fractions of the horizon, and indices of the points."""
            which = np.rint(pairs[:, 1]).astype(np.intp)
            times = self.horizon * pairs[:, 0]
            rows = self._on_boundary(points[which], parts[which], times, 1.0)
            return rows.values / np.abs(rows.forms).sum(axis=1).clip(1e-300)

        ends = np.sort(self.rng.random((2, count)), axis=0)
        ends[:, ::2] = [[0.0], [1.0]]
        centres = np.column_stack([ends.mean(axis=0), np.arange(count)])
        halves = np.column_stack([0.499 * np.ptp(ends, axis=0), np.zeros(count)])
        is_found, breaks, _ = kinks_on_segments(values, centres, halves)
        _, rows = np.unique(breaks[is_found, 0].round(9), return_index=True)
        return self.span * (1 - breaks[is_found, 0][rows])

    def _spheres(self) -> Iterator[tuple[Floats, float, float]]:
        if not self.operator.is_isotropic or self.operator.dim == 1:
            return
        balls = [shape for shape in self.problem.domain.shapes() if isinstance(shape, Ball)]
        for ball in balls[: TUNING.most_balls]:
            centre = self.operator.to_places(ball.center[None])[0]
            radius = ball.radius / self.operator.length
            is_inside = np.linalg.norm(self.inner(32) - centre, axis=1) < radius
            yield centre, radius, 1.0 if is_inside.any() else -1.0
