"""Domains given by a user's signed distance function.

Nothing is known but the function's values. Exits come from Newton's method on it, reflections and
charts from its zeros along lines, and normals and curvature from finite differences.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, brief
from .._storage import StoredFunction
from ..sampling import normalised_gaussians
from ._box import as_corners
from ._charts import BoxCharts, ChartImages, Charts, Spots
from ._domain import Domain, as_name
from ._geometry import Frame, Geometry, Hits, Limit, ShapePlace, Surface, affine
from ._region import SAMPLING, Clearance, ImplicitRegion, find_crossings
from ._simplices import diagonal_of

_BLOCK = 2**16
# A function may be this steep, and this far off for its size, as one in single precision is.
_STEEPEST = 1.001
_COARSE_ROUNDING = 1e-6


@dataclass(frozen=True)
class ImplicitRule:
    """The tuned numbers of the searches for a function's zeros."""

    # A function that is far from a true distance needs many steps to land, and then to slide.
    newton_rounds: int = 40
    sliding_rounds: int = 25
    # Within this fraction of the bounds, the boundary around a lane is as good as flat.
    local: float = 1e-2
    # A move that starts on a wall has a second zero there, which bisections leave behind.
    bisections: int = 5
    secants: int = 3
    # A ball outside the wall fits if the function at its centre is at least this fraction of what a
    # plane would give. It is shrunk at most so often. Curvature is measured over a part of it.
    fits: float = 0.9
    shrinkings: int = 6
    curvature_step: float = 0.05
    # A chart's line is followed in steps of at least this fraction of the bounds, unless it is
    # about to cross. It then goes this fraction of such a step too far.
    shortest_step: float = 1e-3
    overshoot: float = 1e-4


_RULE = ImplicitRule()


class SignedDistance(Domain):
    """The points where a signed distance function is at most zero.

    Parameters
    ----------
    function : callable
        Maps X of shape (n, d) to shape (n,): negative inside, positive outside and 1-Lipschitz.
        It may underestimate the distance, which costs steps. It is called on large blocks of
        points within the bounds, and is never compiled.
    lower, upper : array-like of shape (d,)
        The corners of a box that holds the inside.
    name : str, optional
        The name of the boundary, which is otherwise `surface`.

    Notes
    -----
    Where the inside fills too little of the box for rejection, as a 100-d ball does, `sample`
    and `sample_boundary` use Markov chains.

    References
    ----------
    J. C. Hart, "Sphere tracing", The Visual Computer 12 (1996).

    Examples
    --------
    >>> disk = SignedDistance(lambda X: np.linalg.norm(X, axis=1) - 1, [-1, -1], [1, 1])
    >>> disk.distance([[0.25, 0]])
    array([0.75])
    """

    lower: Floats
    upper: Floats
    has_exact_area = False

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                "function must be a Python function such as lambda X: np.linalg.norm(X, axis=1) "
                f"- 1; got {brief(function)}."
            )
        self._set_up(StoredFunction(function), lower, upper, name, 0.0)
        # With n != d, X[0] written for X[:, 0] gives the wrong shape.
        rng = np.random.default_rng(0)
        self._values(rng.uniform(self.lower, self.upper, (self.dim + 2, self.dim)))
        if self._region.is_empty():
            raise ValueError(
                f"function is nowhere negative between {brief(self.lower)} and "
                f"{brief(self.upper)}, so the domain is empty. It must be negative inside; check "
                "its sign, and that the bounds fit the shape."
            )
        inside = self._sample(128, np.random.default_rng(0))
        _check_bounds(self._values, self.bounds, inside)
        _check_slope(self._values, self.bounds, inside, self.rounding)
        self._noise = _measure_noise(self._values, self.bounds, inside, self.rounding)

    def _set_up(
        self,
        function: StoredFunction,
        lower: ArrayLike,
        upper: ArrayLike,
        name: str | None,
        noise: float,
    ) -> None:
        self._function = function
        self._noise = noise
        self.lower, self.upper = as_corners(lower, upper)
        self._define([self.lower, self.upper], [as_name(name) or "surface"], name)

    @property
    def function(self) -> Callable[[Floats], ArrayLike]:
        """The signed distance function, as it was given."""
        return self._function.function

    def _arguments(self) -> dict[str, Any]:
        corners = {"lower": self.lower, "upper": self.upper}
        return {"function": self._function, **corners, "name": self.name, "noise": self._noise}

    def _summary(self) -> dict[str, str]:
        return {key: text for key, text in super()._summary().items() if key != "noise"}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        # Not checked again, so that loading does not call the function.
        domain = cls.__new__(cls)
        domain._set_up(**state)
        return domain

    def _values(self, points: Floats) -> Floats:
        return _checked_values(self._function, points.copy(), points)

    def signed_distance_bound(self, points: Floats) -> Floats:
        within = np.clip(points, *self.bounds, order="F")
        excess = np.asarray(sum(np.square(points - within).T))
        values = -_checked_values(self._function, within, points)
        # The box is convex and holds the domain, so the two legs are at least at a right angle.
        rows = np.flatnonzero(excess)
        values[rows] = -np.sqrt(np.minimum(values[rows], 0.0) ** 2 + excess[rows])
        return values

    @property
    def rounding(self) -> float:
        return max(2 * super().rounding, self._noise)

    def _build_geometry(self, frame: Frame) -> Geometry:
        return SignedDistanceGeometry(
            self.signed_distance_bound, self.bounds, self._anchors, self.rounding, frame
        )

    @cached_property
    def _region(self) -> ImplicitRegion:
        return ImplicitRegion(self.signed_distance_bound, self.bounds, 2 * super().rounding)

    @cached_property
    def _anchors(self) -> Floats:
        return self._sample(32, np.random.default_rng(0))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._region.sample(n, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self._region.sample_boundary(n, rng), np.zeros(n, np.intp)

    def log_area(self) -> float:
        return self._region.log_area()

    def _build_surface(self, place: ShapePlace) -> Surface:
        return ImplicitSurface(self._geometry_in(place.frame), self.smallest_length, place)

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self.dim <= 3 or self._fill > SAMPLING.least_fill:
            return Crossings(self.signed_distance_bound, self.bounds, self.rounding)
        return super().boundary_charts(is_chosen)


def _checked_values(function: Callable[[Floats], Any], scratch: Floats, points: Floats) -> Floats:
    """The function's finite values at `scratch`, a copy of the points that it may change."""
    if len(points) == 0:
        return np.empty(0)
    values = np.asarray(function(scratch))
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(
            f"function must return shape ({len(points)},) for X of shape {points.shape}, one value "
            f"for each row; got shape {values.shape}. Write X[:, 0] for the first coordinate, and "
            "take norms with axis=1."
        )
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"function must return real distances, negative inside; got {values.dtype} values."
        )
    values = values.astype(np.float64, copy=False).reshape(-1)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise ValueError(
            f"function returned {'NaN' if np.isnan(values[row]) else 'infinity'} at "
            f"{brief(points[row])}. It must be finite everywhere between lower and upper."
        )
    return values


def _check_bounds(function: Clearance, bounds: Floats, inside: Floats) -> None:
    """Refuse an inside that reaches past the bounds: descend on each face from its lowest probe."""
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    widths = bounds[1] - bounds[0]
    faces = np.arange(2 * dim)

    def lowest(candidates: Floats) -> tuple[Floats, Floats]:
        candidates = np.clip(candidates, *bounds)
        candidates[faces, :, faces // 2] = bounds[faces % 2, faces // 2, None]
        values = function(candidates.reshape(-1, dim)).reshape(2 * dim, -1)
        return candidates[faces, values.argmin(axis=1)], values.min(axis=1)

    count = max(4, 4096 // dim**2)
    probes = [bounds.mean(axis=0), inside.mean(axis=0), *inside[:count]]
    probes.extend(rng.uniform(bounds[0], bounds[1], (count, dim)))
    points, values = lowest(np.tile(probes, (2 * dim, 1, 1)))
    for stride in np.geomspace(0.1, 1e-3, 10):
        moves = stride * widths * rng.standard_normal((2 * dim, 2 + count // 8, dim))
        moves[:, 0] = 0
        points, values = lowest(points[:, None] + moves)
    face = int(np.argmin(values))
    if values[face] < -_COARSE_ROUNDING * widths.min() - 1e-15 * np.abs(bounds).max():
        raise ValueError(
            f"The inside reaches past {('lower', 'upper')[face % 2]}[{face // 2}]: function is "
            f"{values[face]:.3g} at {brief(points[face])}. Widen the bounds, or cut the shape off "
            "within the function; and check that it is negative inside, not outside."
        )


def _check_slope(function: Clearance, bounds: Floats, inside: Floats, rounding: float) -> None:
    """Refuse a function that changes faster than distance does, between any pair of probes."""
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    size = float(np.min(bounds[1] - bounds[0]))
    count = max(16, 4096 // dim)
    rim = _rim(function, bounds, inside, rounding)
    centers = np.concatenate(
        [rng.uniform(bounds[0], bounds[1], (count, dim)), inside[:count], rim[:count]]
    )
    for step in (0.1 * size, 3e-3 * size, 1e-4 * size):
        # In high dimensions a random direction shows little of the slope, so follow the gradient.
        here = function(centers)
        slopes = np.empty_like(centers)
        for axis in range(dim):
            moved = centers.copy()
            sign = np.where(centers[:, axis] + step < bounds[1, axis], 1.0, -1.0)
            moved[:, axis] += sign * step / dim
            slopes[:, axis] = sign * (function(moved) - here)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-200)
        for directions in (slopes, normalised_gaussians(dim, len(centers), rng)):
            a, b = (np.clip(centers + side * step * directions, *bounds) for side in (-1, 1))
            rises = np.abs(function(a) - function(b))
            runs = np.linalg.norm(a - b, axis=1)
            is_steep = rises > _STEEPEST * runs + _COARSE_ROUNDING * size + rounding
            if is_steep.any():
                row = np.flatnonzero(is_steep)[np.argmax(rises[is_steep] / runs[is_steep])]
                raise ValueError(
                    f"function is not 1-Lipschitz: its slope is {rises[row] / runs[row]:.4g} near "
                    f"{brief(centers[row])}, so walks would jump the boundary. Return a distance, "
                    "not its square, or divide the function by its steepest slope."
                )


def _measure_noise(function: Clearance, bounds: Floats, inside: Floats, rounding: float) -> float:
    """How far from zero the function can stay on its own boundary, as it does in float32."""
    residual = float(np.abs(function(_rim(function, bounds, inside, rounding))).max(initial=0))
    return min(4 * residual, 10 * _COARSE_ROUNDING * float(np.abs(bounds).max()))


def _rim(function: Clearance, bounds: Floats, inside: Floats, rounding: float) -> Floats:
    """Boundary points, found between inside points and the faces of the bounds."""
    directions = normalised_gaussians(inside.shape[1], len(inside), np.random.default_rng(0))
    room = np.where(directions > 0, bounds[1], bounds[0]) - inside
    ends = np.clip(inside + directions * (room / directions).min(axis=1, keepdims=True), *bounds)
    values = function(inside), function(ends)
    is_out = values[1] > 0

    def within_bounds(points: Floats) -> Floats:
        return function(np.clip(points, *bounds))

    values = values[0][is_out], values[1][is_out]
    rim = find_crossings(within_bounds, inside[is_out], ends[is_out], values, rounding)
    return np.clip(rim, *bounds)


class SignedDistanceGeometry(Geometry):
    """The function's own value is the clearance, as a frame never shortens a distance.

    `anchors` are points inside, towards which a lane is led if the function's slope is no guide.
    """

    def __init__(
        self, clearance: Clearance, bounds: Floats, anchors: Floats, noise: float, frame: Frame
    ) -> None:
        self.frame = frame
        self._clearance = clearance
        self._noise = noise
        self.cost = 10.0 * len(frame.origin)
        self.call_cost = 3e5 * len(frame.origin)
        self._bounds = bounds
        self._anchors = anchors
        self._size = diagonal_of(bounds)
        self._covariance = frame.matrix @ frame.matrix
        self._aside = np.random.default_rng(0).uniform(-8, 8, len(frame.origin))

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        out[:n] = self._clearance(self.frame.to_points(lanes, n))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        closest, parts = self.nearby(lanes, n)
        points = self.frame.to_points(lanes, n)
        is_far = sum((closest - points).T ** 2) > (_RULE.local * self._size) ** 2
        is_beyond = ((points < self._bounds[0]) | (points > self._bounds[1])).any(axis=1)
        far = np.flatnonzero(is_far | is_beyond)
        if len(far):
            closest[far] = self._slide(_take(closest, far), _take(points, far))
        return closest, parts

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._land(self.frame.to_points(lanes, n)), np.zeros(n, np.intp)

    def _slide(self, closest: Floats, points: Floats) -> Floats:
        """Slide boundary points towards `points`: an inexact distance misses the nearest."""
        rows = np.arange(len(closest))
        pull = np.ones(len(closest))
        for _ in range(_RULE.sliding_rounds):
            here = _take(closest, rows)
            goals = _take(points, rows)
            arms = (goals - here).T
            slopes = self._slopes(here, np.full(len(rows), self._size / 100))
            normals = self._times(self._covariance, slopes)
            along = arms - normals * (sum(arms * slopes) / (sum(normals * slopes) + 1e-200))
            squares = self._walk_squares(arms)
            left = np.flatnonzero((self._walk_squares(along) > 1e-10 * squares) & (pull > 1e-3))
            if len(left) == 0:
                break
            rows = rows[left]
            pull = pull[left]
            squares = squares[left]
            trial = self._land(_take(here, left) + (pull * along[:, left]).T)
            is_nearer = self._walk_squares((_take(goals, left) - trial).T) < squares
            closest[rows[is_nearer]] = trial[is_nearer]
            pull *= np.where(is_nearer, 1.1, 0.4)
        return closest

    @staticmethod
    def _times(matrix: Floats, vectors: Floats) -> Floats:
        lanes = np.ascontiguousarray(vectors)
        return affine(matrix, np.zeros(len(matrix)), lanes, lanes.shape[1])

    def _walk_squares(self, vectors: Floats) -> Floats:
        return np.asarray(sum(np.square(self._times(self.frame.inverse, vectors))))

    def _land(self, points: Floats) -> Floats:
        """Newton's steps towards the zero set, in place, until one lands on it or crosses it."""
        values = self._clearance(points)
        rows = np.flatnonzero(np.abs(values) > self._noise / 4)
        here = _take(points, rows)
        values = values[rows]
        for _ in range(_RULE.newton_rounds):
            if len(rows) == 0:
                break
            there = here + self._newton_steps(here, values)
            found = self._clearance(there)
            is_open = np.abs(found) > self._noise / 4
            over = np.flatnonzero(is_open & ((found > 0) != (values > 0)))
            if len(over):
                ends = _take(there, over), _take(here, over), (found[over], values[over])
                there[over] = find_crossings(self._clearance, *ends, self._noise)
                is_open[over] = 0
            points[rows] = there
            left = np.flatnonzero(is_open)
            rows = rows[left]
            here = _take(there, left)
            values = found[left]
        if len(rows):
            points[rows] = self._cross_blindly(here, values)
        return np.clip(points, *self._bounds, out=points)

    def _slopes(self, points: Floats, values: Floats) -> Floats:
        """The gradients by finite differences, of shape (d, n)."""
        steps = np.sqrt(self._noise * np.maximum(np.abs(values), 1e3 * self._noise))
        # Taken a little aside, the slope belongs to one face where several are equally near.
        aside = points.T + self._aside[:, None] * steps
        base = self._clearance(aside.T)
        moved = aside + steps
        dim, n = aside.shape
        slopes = np.empty((dim, n))
        batch = max(1, _BLOCK // aside.size)
        for start in range(0, dim, batch):
            axes = np.arange(start, min(start + batch, dim))
            probes = np.repeat(aside[:, None], len(axes), axis=1)
            probes[axes, axes - start] = moved[axes]
            slopes[axes] = self._clearance(probes.reshape(dim, -1).T).reshape(-1, n) - base
        slopes /= moved - aside
        return slopes

    def _newton_steps(self, points: Floats, values: Floats) -> Floats:
        """Steps to the zero of the function's tangent plane, shortest in walk coordinates."""
        slopes = self._slopes(points, values)
        directions = self._times(self._covariance, slopes)
        rates = sum(directions * slopes)
        lengths = np.sqrt(sum(directions * directions))
        # A step along a nearly flat slope goes no further than across the bounds.
        least = np.abs(values) * lengths / (self._size + np.abs(values)) + 1e-200
        return (directions * (-values / np.maximum(rates, least))).T

    def _cross_blindly(self, points: Floats, values: Floats) -> Floats:
        """A zero between each point and the nearest anchor or, from inside, the nearest bound."""
        squares = np.array([sum((points - anchor).T ** 2) for anchor in self._anchors])
        ends = self._anchors[squares.argmin(axis=0)]
        inside = np.flatnonzero(values > 0)
        gaps = np.hstack([points[inside] - self._bounds[0], self._bounds[1] - points[inside]])
        side, axis = np.divmod(gaps.argmin(axis=1), points.shape[1])
        ends[inside] = points[inside]
        ends[inside, axis] = self._bounds[side, axis] + (2 * side - 1) * 1e-3 * self._size
        both = values, self._clearance(ends)
        return find_crossings(self._clearance, points, ends, both, self._noise)


def _take(points: Floats, rows: Integers) -> Floats:
    """These rows, still with contiguous columns."""
    return points.T.take(rows, axis=1).T


class ImplicitSurface(Surface):
    """The zero set of a `geometry`'s clearance, whose domain has this `size`.

    Steps are limited by the nearest wall's curvature, and by the largest ball that fits behind it.
    That is the radius of a hole, half the width of a slot, or about the distance to a re-entrant
    edge. So a move that ends inside has not passed through a gap.
    """

    separates_parts = True

    def __init__(self, geometry: Geometry, size: float, place: ShapePlace) -> None:
        self._geometry = geometry
        self._place = place
        self._step = max(1e-7 * size, np.sqrt(place.tolerance * size) / 10)
        self.cost = geometry.cost * (_RULE.bisections + _RULE.secants + 4 * len(place.frame.origin))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        n = starts.shape[1]
        hits = Hits(np.full(n, 2.0), np.zeros(starts.shape), np.zeros(n, np.int64))
        outer = self._values(starts + moves)
        rows = np.flatnonzero(outer < 0)
        if not len(rows):
            return hits
        starts = starts[:, rows]
        moves = moves[:, rows]
        outer = outer[rows]
        low = np.zeros(len(rows))
        high = np.ones(len(rows))
        inner = self._values(starts)
        # A hit is found only roughly, so a move that starts from one may start just outside.
        is_met = self._place.is_alone | (inner > -self._step)
        inner = np.maximum(inner, 0.0)
        for count in range(_RULE.bisections + _RULE.secants):
            weight = 0.5 if count < _RULE.bisections else inner / (inner - outer)
            fraction = low + weight * (high - low)
            value = self._values(starts + fraction * moves)
            is_inside = value >= 0
            low = np.where(is_inside, fraction, low)
            inner = np.where(is_inside, value, inner)
            high = np.where(is_inside, high, fraction)
            outer = np.where(is_inside, outer, value)
        normals = self.normals(starts + fraction * moves, rows)
        # At a crease, or where it grazes, a move may seem to enter. It is then sent straight back.
        is_entering = (normals * moves).sum(axis=0) <= 0
        normals[:, is_entering] = _unit(moves[:, is_entering])
        hits.fractions[rows] = np.where(is_met, fraction, 2.0)
        hits.normals[:, rows] = normals
        return hits

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return _unit(-self._slopes(lanes))

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        length = float(lengths[0])

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            rows = np.flatnonzero(gaps < out)
            points = lanes[:, rows]
            values = self._values(points)
            floors = np.zeros(len(rows))
            near = np.abs(values) < length * theta[rows]
            if near.any():
                closest, radii = self._outer_balls(points[:, near], values[near], length)
                bends = (
                    self._curvatures(closest, _RULE.curvature_step * radii + self._step) * length
                )
                # A wall that curves round the domain matters less than one that curves away.
                bends = np.where(bends > 0, bends, np.sqrt(np.abs(bends)))
                steps = np.minimum(theta[rows[near]] * length / np.maximum(bends, 1.0), radii / 2)
                floors[near] = np.maximum(steps, max(edge, self._step) * theta[rows[near]])
            out[rows] = np.minimum(out[rows], np.maximum(np.abs(values), floors))

        return lower

    def _outer_balls(self, points: Floats, values: Floats, longest: float) -> tuple[Floats, Floats]:
        """The nearest points of the wall, and the radius of a ball that fits behind each."""
        slopes = self._slopes(points)
        rates = np.maximum(np.linalg.norm(slopes, axis=0), 1e-3)
        outward = -slopes / rates
        closest = points + outward * values / rates
        radii = np.full(len(values), longest)
        rows = np.arange(len(values))
        for _ in range(_RULE.shrinkings):
            depths = -self._values(closest[:, rows] + radii[rows] * outward[:, rows]) / rates[rows]
            is_tight = depths < _RULE.fits * radii[rows]
            rows = rows[is_tight]
            depths = depths[is_tight]
            radii[rows] = np.where(depths > 0, depths, radii[rows] / 6)
        return closest, radii

    def _curvatures(self, closest: Floats, steps: Floats) -> Floats:
        """The sum of the principal curvatures, which is positive on a hole."""
        values = self._around(closest, steps)
        slopes = np.linalg.norm(values[0] - values[1], axis=0) / (2 * steps)
        bends = (values.sum(axis=(0, 1)) - 2 * len(closest) * self._values(closest)) / steps**2
        return bends / np.maximum(slopes, 1e-3)

    def _slopes(self, lanes: Floats) -> Floats:
        return np.subtract(*self._around(lanes, self._step)) / (2 * self._step)

    def _around(self, lanes: Floats, steps: Floats | float) -> Floats:
        """The values one step up and down each axis, of shape (2, d, n)."""
        dim, n = lanes.shape
        offsets = np.hstack([np.eye(dim), -np.eye(dim)])[:, :, None] * steps
        return self._values((lanes[:, None] + offsets).reshape(dim, -1)).reshape(2, dim, n)

    def _values(self, lanes: Floats) -> Floats:
        return self._place.sign * self._geometry.clearances(lanes)


def _unit(vectors: Floats) -> Floats:
    return np.ascontiguousarray(vectors / (np.linalg.norm(vectors, axis=0) + 1e-300))


class Crossings(Charts):
    """The zero set of a function, where lines along each axis cross it.

    A crossing of a line along axis a counts |n_a|, and the sum of n_a² over the axes is 1.
    """

    is_exact = False

    def __init__(self, clearance: Clearance, bounds: Floats, noise: float) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._noise = noise
        dim = bounds.shape[1]
        faces = np.repeat(bounds[None], dim, axis=0)
        faces[np.arange(dim), 1, np.arange(dim)] = bounds[0]
        self._faces = BoxCharts(faces, np.zeros(dim, np.intp))
        self.dim = self._faces.dim
        self.measures = self._faces.measures

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        lines = self._faces.at(charts, u, rng)
        axes = np.eye(self._bounds.shape[1])
        least = _RULE.shortest_step * np.ptp(self._bounds, axis=0)[charts, None]
        here = lines.points - least * axes[charts]
        queries = lines.queries
        found = []
        values = self._signed_distance(here)
        to_zero = np.full(len(queries), np.inf)
        while len(queries):
            # A stride ends just past where the values are heading, to land in the thinnest sheet.
            longest = least[queries, 0]
            strides = np.maximum(
                np.abs(values), np.minimum(to_zero + _RULE.overshoot * longest, longest)
            )
            there = here + strides[:, None] * axes[charts[queries]]
            later = self._signed_distance(there)
            crosses = (values > 0) != (later > 0)
            found.append([column[crosses] for column in (queries, here, there, values, later)])
            goes_on = (there <= self._bounds[1]).all(axis=1)
            falls = np.where(crosses, 0.0, np.abs(values) - np.abs(later))
            to_zero = np.where(
                falls > 0, strides * np.abs(later) / np.maximum(falls, 1e-200), np.inf
            )
            to_zero = to_zero[goes_on]
            queries = queries[goes_on]
            here = there[goes_on]
            values = later[goes_on]
        queries, here, there, values, later = map(np.concatenate, zip(*found, strict=True))
        if not len(queries):
            return lines.take(queries)
        points = find_crossings(self._signed_distance, here, there, (values, later), self._noise)
        steps = axes * math.sqrt(max(self._noise, 1e-14 * least.max()) * least.max())
        slopes = np.array(
            [self._signed_distance(points + x) - self._signed_distance(points - x) for x in steps]
        )
        cosines = np.abs(slopes[charts[queries], np.arange(len(queries))])
        cosines /= np.linalg.norm(slopes, axis=0) + 1e-300
        return ChartImages(
            queries, points, lines.jacobians[queries] * cosines, lines.parts[queries]
        )

    def places(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Floats:
        return self._faces.places(charts, u, rng)

    def shadows(self, spots: Spots) -> Spots:
        axes = np.eye(self._bounds.shape[1], dtype=bool)
        centres = np.where(axes[:, None], self._bounds[0], spots.centres)
        return Spots(np.vstack(list(centres)), np.tile(spots.sizes, len(axes)))
