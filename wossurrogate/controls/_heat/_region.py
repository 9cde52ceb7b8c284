"""Where and when walks can end, and the data there."""

from __future__ import annotations

import math

import numpy as np

from ..._arguments import Floats, Integers
from ...problems import ExitFunctional, windowed
from ...walks import Walker
from ._control import timed_lanes
from ._ends import Ends
from ._kinks import Planes, kinks_on_segments
from ._space import Space
from ._terminal import far_away, growth_rates, kink_on_diagonal, kinks_within

# Graded ends come this close to a corner or a kink, relative to the length of diffusion. Beside a
# round boundary they come closer than any term is narrow.
_FINEST = 1e-3
FINEST_ON_SPHERES = 1e-7
# How far off a jump may be found, in the same unit: its normal is less exact than its place.
_BESIDE_A_POINT = 1e-12
_BESIDE_A_PLANE = 1e-9
_N_FACES = 96
_N_SEGMENTS_IN_TIME = 24
# In an open domain, the window reaches this many lengths of diffusion from a kink.
_WINDOW = 3.0
# It stays where it was if the data about the kink are below this share of those there.
_FAINT = 1e-3
# Some ends lie up to this many windows away, with this share, so that terms stay tame out there.
_FARTHEST = 8.0
_FAR_SHARE = 1e-10
_OUTER_SHARE = 1e-2


class Region(Space):
    """A functional's domain and times, with the features of its data.

    Attributes
    ----------
    kinks, faces : Planes
        Tangents to the terminal data's kinks, and to the boundary.
    rates : ndarray of shape (k, d)
        Those of the terminal data, in `growth_rates`.
    base : ndarray of shape (d,)
        The place of a kink, or else one where the exponentials are small.
    breaks : ndarray
        The times left at which the boundary data jump or kink.
    round_boundaries : list
        As from `spheres`.
    """

    def __init__(self, problem: ExitFunctional, walker: Walker, rng: np.random.Generator) -> None:
        super().__init__(problem, walker, rng)
        self._walls = walker.problem.walls
        self.kinks = Planes.none(self.equation.dim)
        self.rates = np.empty((0, self.equation.dim))
        if problem.data.terminal.constant is None:
            central = kink_on_diagonal(self)
            if len(central.points) and problem.domain.is_open:
                self._move_window(central.points)
            self.kinks, self.rates = Planes.joined(central, kinks_within(self)), growth_rates(self)
        inner = self.inner(_N_FACES)
        lowest = inner[(inner @ self.rates.T).max(axis=1, initial=-np.inf).argmin()]
        self.base = self.kinks.points[0] if len(self.kinks.points) else lowest
        self.faces = self.tangents(inner)
        self.breaks, self.round_boundaries = self._breaks_in_time(), list(self.spheres())

    @property
    def sliver(self) -> float:
        """The share of the walks that may end between a jump and where it was found to be."""
        if (self.kinks.powers == 0).any() and self.equation.dim > 1:
            return _BESIDE_A_PLANE
        return _BESIDE_A_POINT if len(self.breaks) or (self.kinks.powers == 0).any() else 0.0

    def lanes(self, ends: Ends) -> Floats:
        return timed_lanes(self.equation, self.horizon, ends.points, ends.times)

    def levels(self, places: Floats) -> Floats:
        """How many times the data may have grown from their base. Errors count relative to it."""
        exponents = (places - self.base) @ self.rates.T
        return np.exp(np.minimum(exponents.max(axis=1, initial=1.0) - 1, 300.0))

    def ends_at(
        self, points: Floats, times: Floats, parts: Integers | None, shares: Floats | float = 1.0
    ) -> Ends:
        """At users' points on these parts of the boundary or, without parts, at the horizon."""
        data = self.problem.data
        count = len(points)
        transfers = np.ones(count)
        conormals = np.zeros(points.shape)
        values = np.empty(0)
        factors = np.exp(-self.problem.killing * times) / self.levels(self.places(points))
        if count and parts is None:
            values = np.array(data.terminal(points.copy()))
        elif count and parts is not None:
            values = np.array(data.boundary(points.copy(), parts, times.copy()))
            if self._walls is not None and len(
                rows := np.flatnonzero(data.boundary.is_wall[parts])
            ):
                normals, conormals[rows], _ = self._walls.conditions_at(points[rows], parts[rows])
                transfers[rows] = data.boundary.transfer(points[rows], parts[rows], times[rows])
                values[rows] = data.boundary.inflow(
                    points[rows], parts[rows], times[rows], conormals[rows]
                )
                # A flux changes u over the length of diffusion, unless the transfer holds it.
                lengths = self._walls.slope_factors(normals) * self.spread * self.equation.length
                factors[rows] *= lengths / (1 + lengths * transfers[rows])
        lasting = np.exp(-2 * np.maximum(times / self.duration - 1, 0))
        return Ends(points, times, transfers, conormals, values, factors, shares * lasting)

    def wall_tangents(self, count: int) -> Planes:
        """Up to so many, on reflecting walls."""
        if self._walls is None:
            return Planes.none(self.equation.dim)
        points, parts = self.window.draw_boundary(count, self.rng)
        rows = self._walls.data.is_wall[parts]
        normals = self._walls.conditions_at(points[rows], parts[rows])[0]
        return Planes(self.places(points[rows]), normals.T, np.zeros(rows.sum(), np.int64))

    def even(self, count: int) -> Ends:
        """Ends all over the boundary and the domain, however few walks come there."""
        if self.window.has_exact_area and not self.window.is_open:
            points, parts = self.window.draw_boundary(count // 2, self.rng)
        else:
            points, parts = self.project(self.inner(count // 2))
        times = self.horizon * self.rng.random(len(points))
        several = [self.ends_at(points, times, parts), self._at_horizon(self.inner(count // 2))]
        if self.equation.dim > 3:  # Where `inner` seldom goes.
            places = self.places(self.window.sample(count // 4, self.rng))
            several.append(self._at_horizon(places, _OUTER_SHARE))
        if self.window.is_open:
            places = self.inner(1 + count // 4)
            middle = places.mean(axis=0)
            stretches = _FARTHEST ** self.rng.random(len(places))
            places = middle + stretches[:, None] * (places - middle)
            with far_away():
                far = self._at_horizon(places, _FAR_SHARE ** np.minimum(stretches - 1, 1))
                # However fast the data grow, those within the window count for more.
                usual = max(np.abs(each.factors * each.values).max(initial=0) for each in several)
                excess = np.abs(far.factors * far.values) / (usual or np.inf)
                several.append(far._replace(factors=far.factors / np.maximum(excess, 1.0)))
        return Ends.joined(*several)

    def graded(self, count: int) -> Ends:
        """Ends at all small distances from where the boundary meets the horizon, and from kinks."""
        rng = self.rng
        half = count // 2
        finest = rng.choice(
            [_FINEST, FINEST_ON_SPHERES if self.round_boundaries else _FINEST], half
        )
        inner = self.inner(half)
        gaps = finest ** rng.random(half)
        feet = self.tangents(inner).points
        several = [
            self._on_boundary(self.inner(half), (gaps * self.spread) ** 2, gaps**2),
            self._at_horizon(feet + gaps[:, None] * (inner - feet), gaps**2),
        ]
        if len(self.kinks.points):
            steps = rng.standard_normal(inner.shape) * self.spread
            places = rng.choice(self.kinks.points, half) + gaps[:, None] * steps
            several.append(self._at_horizon(places, gaps))
        return Ends.joined(*several)

    def around(self, centres: Floats, widths: Floats, onsets: Floats) -> Ends:
        """Ends at which terms with these centres, widths and onsets are large."""
        rng = self.rng
        count = len(centres)
        widths = np.maximum(widths, -self.clearance(centres) / 2)
        steps = rng.standard_normal(centres.shape) * math.sqrt(2 / self.equation.dim)
        places = centres + widths[:, None] * steps
        clearance = self.clearance(places)
        shares = np.minimum(widths / self.spread, 1.0) ** 2
        # The mirror image of a place outside is near the same face, and no corner is nearest to it.
        is_outside = clearance < 0
        places[is_outside] += 2 * (self.tangents(places[is_outside]).points - places[is_outside])
        ages = (widths**2 + clearance**2) * np.exp(rng.uniform(-4, 1, count))
        left = np.minimum(onsets + ages, self.span * rng.uniform(0.5, 1, count) ** 0.25)
        near = self.clearance(places) > 0
        return Ends.joined(
            self._at_horizon(places, shares),
            self._on_boundary(places[near], left[near], shares[near]),
        )

    def _move_window(self, kink: Floats) -> None:
        """To about the place where walks that end at the kink start, and to any face near it."""
        equation = self.equation
        start = kink - self.span * equation.drift
        margins = _WINDOW * self.spread * equation.length * np.linalg.norm(equation.matrix, axis=1)
        ends = self.points(np.vstack([kink, start]))
        low = ends.min(axis=0) - margins
        high = ends.max(axis=0) + margins
        held = [low, high, *self.project(kink)[0]]
        if (np.clip(ends[0], *self.window.bounds) == ends[0]).all():
            held += list(self.window.bounds)
        before = self.window
        size = np.abs(self.terminal(self.inner(_N_FACES))).max()
        self.window = windowed(self.problem, [np.min(held, axis=0), np.max(held, axis=0)]).domain
        if np.abs(self.terminal(self.inner(_N_FACES))).max() < _FAINT * size:
            self.window = before

    def _breaks_in_time(self) -> Floats:
        data = self.problem.data.boundary
        points, parts = self.project(self.inner(_N_SEGMENTS_IN_TIME))
        if data.constant is not None or not (count := len(points)):
            return np.empty(0)

        def values(rows: Floats) -> Floats:
            which = np.rint(rows[:, 1]).astype(np.intp)
            return self.ends_at(points[which], self.horizon * rows[:, 0], parts[which]).values

        ends = np.sort(self.rng.random((2, count)), axis=0)
        ends[:, ::2] = [[0.0], [1.0]]
        centres = np.column_stack([ends.mean(axis=0), np.arange(count)])
        halves = np.column_stack([0.499 * np.ptp(ends, axis=0), np.zeros(count)])
        found, breaks, _ = kinks_on_segments(values, centres, halves)
        _, rows = np.unique(breaks[found, 0].round(9), return_index=True)
        return self.span * (1 - breaks[found, 0][rows])

    def _at_horizon(self, places: Floats, shares: Floats | float = 1.0) -> Ends:
        is_inside = self.clearance(places) > 0
        points = self.points(places[is_inside])
        shares = np.broadcast_to(shares, len(places))
        return self.ends_at(points, np.full(len(points), self.horizon), None, shares[is_inside])

    def _on_boundary(self, places: Floats, left: Floats, shares: Floats) -> Ends:
        points, parts = self.project(places)
        times = np.maximum(self.horizon - left * self.equation.source_scale, 0.0)
        return self.ends_at(points, times[: len(points)], parts, shares[: len(points)])
