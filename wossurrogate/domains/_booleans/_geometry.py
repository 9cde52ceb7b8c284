"""A Boolean in walk coordinates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ..._kernels import kernel
from ...geometry import Frame, Geometry
from .._domain import Domain
from .._faceted import FacetedDomain
from ._bridge import Bridge
from ._chain import Chain, evaluate, evaluate_with_leaf, leaves_of

# Within this share of the smallest shape, the boundary around a lane is as good as flat.
_LOCAL = 1e-3
_SETTLING_ROUNDS = 12
_DESCENT_ROUNDS = 40
# Searches start from fixed boundary points: this many coordinates' worth.
_LANDMARKS = 12_288


class _Feet(NamedTuple):
    """A boundary point for each lane. The distance is infinite where none has been found."""

    points: Floats
    parts: Integers
    distances: Floats

    def improve(self, rows: Integers, other: _Feet) -> Booleans:
        """Take those of `other`, which has one foot for each of `rows`, that are nearer."""
        is_nearer = other.distances < self.distances[rows]
        better = rows[is_nearer]
        self.points[better] = other.points[is_nearer]
        self.parts[better] = other.parts[is_nearer]
        self.distances[better] = other.distances[is_nearer]
        return is_nearer


class BooleanGeometry(Geometry):
    """Combines the clearances of the shapes, and finds exits on the result's own boundary.

    The nearest point of the shape that decides the clearance is nearly always the exit. It is
    not where another shape has buried it or cut it away, and the exit is then searched for.
    """

    def __init__(
        self,
        domain: Domain,
        chain: Chain,
        bridged: Sequence[tuple[int, int]],
        thinnest: float,
        frame: Frame,
    ) -> None:
        """`bridged` holds the numbers of leaves that overlap thinly, by `thinnest` at the least."""
        self.frame = frame
        self._domain = domain
        self._leaves = leaves_of(chain)
        self._chain = chain
        self.rounding = domain.rounding
        self._labels = [leaf.labels for leaf in self._leaves]
        self._shapes = [leaf.shape._geometry_in(frame) for leaf in self._leaves]
        self.cost = sum(1.0 + shape.cost for shape in self._shapes)
        self.call_cost = sum(1e5 + shape.call_cost for shape in self._shapes)
        self._local = _LOCAL * domain.smallest_length
        self._doubtful = 100 * self.rounding * float(np.linalg.norm(frame.inverse, 2))
        self._clearances = [shape.clearance for shape in self._shapes]
        # With nothing added to it, the first shape holds every lane of a walk.
        is_cut = all(operator != "|" for operator, _ in self._chain[1:])
        first = self._shapes[0].radius if is_cut else self._shapes[0].clearance
        self._radii = [first, *self._clearances[1:]]
        self._bridged = bridged
        self.max_shell = max(thinnest / 20, 10 * self.rounding)

    @cached_property
    def _bridges(self) -> list[Bridge]:
        return [Bridge(self._chain, pair, self.frame) for pair in self._bridged]

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        evaluate(self._chain, _measure(self._clearances, lanes, out[:n]))

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        if not self._bridges:
            evaluate(self._chain, _measure(self._radii, lanes, out[:n]))
            return
        clearances = list(_measure(self._radii, lanes, np.empty(n)))
        out[:n] = evaluate(self._chain, map(np.copy, clearances))
        for bridge in self._bridges:
            bridge.widen(lanes, clearances, out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._exits(lanes, n, self._local)

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._exits(lanes, n, np.inf)

    def _exits(self, lanes: Floats, n: int, good_enough: float) -> tuple[Floats, Integers]:
        if len(self._shapes) == 1:
            points, own = self._shapes[0].exits(lanes, n)
            return points, self._labels[0][own]
        lanes = np.ascontiguousarray(lanes[:, :n])
        feet = self._settle(lanes, lanes)
        rows = np.flatnonzero(feet.distances >= good_enough)
        if len(rows):
            feet.improve(rows, self._search(lanes.take(rows, axis=1)))
        return feet.points, feet.parts

    def _on_deciding_shape(self, lanes: Floats) -> tuple[Floats, Integers]:
        """The nearest points of the shapes that decide the lanes' clearance, and their parts."""
        n = lanes.shape[1]
        values = enumerate(_measure(self._clearances, lanes, np.empty(n)))
        deciders = evaluate_with_leaf(self._chain, values, self.rounding / 2)[1]
        points = np.empty(lanes.shape)
        parts = np.empty(n, dtype=np.intp)
        for index in np.flatnonzero(np.bincount(deciders)):
            rows = np.flatnonzero(deciders == index)
            found, own = self._shapes[index].nearby(lanes.take(rows, axis=1), len(rows))
            for target, source in zip(points, found.T, strict=True):
                target[rows] = source
            parts[rows] = self._labels[index][own]
        return points.T, parts

    def _as_feet(self, points: Floats, parts: Integers, lanes: Floats) -> _Feet:
        feet = self.frame.to_lanes(points)
        offsets = feet - lanes
        distances = np.sqrt(_dots(offsets, offsets))
        values = self._clearances_at(np.asfortranarray(points), feet, parts)
        distances[np.abs(evaluate(self._chain, values)) > self.rounding] = np.inf
        return _Feet(points, parts, distances)

    def _clearances_at(self, points: Floats, feet: Floats, parts: Integers) -> Iterator[Floats]:
        """Each shape's clearance at points on these parts: where it is small, in users' units."""
        for (shape, labels), geometry in zip(self._leaves, self._shapes, strict=True):
            if not isinstance(shape, FacetedDomain):
                yield shape.signed_distance_bound(points)
                continue
            # A search of the facet tree would cost as much as the whole walk.
            values = np.zeros(len(points))
            rows = np.flatnonzero(~np.isin(parts, labels))
            rough = np.empty(len(rows))
            geometry.clearance(feet.take(rows, axis=1), len(rows), rough)
            values[rows] = rough
            rows = rows[np.abs(rough) < self._doubtful]
            if len(rows):
                values[rows] = shape.signed_distance_bound(points[rows])
            yield values

    def _settle(self, starts: Floats, lanes: Floats) -> _Feet:
        """Boundary points near `starts`, with their distances from `lanes`.

        Where one shape's nearest point is not on the boundary, Newton's method looks for the
        crease between that shape and the one which hides it.
        """
        feet = self._as_feet(*self._on_deciding_shape(starts), lanes)
        rows = np.flatnonzero(np.isinf(feet.distances))
        before = starts.take(rows, axis=1)
        here = self.frame.to_lanes(feet.points[rows])
        for _ in range(_SETTLING_ROUNDS):
            if len(rows) == 0:
                break
            beyond = self.frame.to_lanes(self._on_deciding_shape(here)[0])
            before = _onto_both_planes(before, here, beyond)
            trial = self._as_feet(*self._on_deciding_shape(before), lanes.take(rows, axis=1))
            is_open = ~feet.improve(rows, trial)
            rows = rows[is_open]
            before = before.compress(is_open, axis=1)
            here = self.frame.to_lanes(trial.points[is_open])
        return feet

    def _search(self, lanes: Floats) -> _Feet:
        """The nearest boundary points to lanes at any distance."""
        n = lanes.shape[1]
        feet = _Feet(np.empty((n, len(lanes))), np.empty(n, np.intp), np.full(n, np.inf))
        floor = np.abs(evaluate(self._chain, self._try_each_shape(lanes, feet)))
        rows = np.flatnonzero(feet.distances > floor * (1 + 1e-9) + self.rounding)
        if len(rows):
            hard = lanes.take(rows, axis=1)
            for seeds in (self._settle(hard, hard), *self._nearest_landmarks(hard)):
                feet.improve(rows, self._descend(seeds, hard))
        return feet

    def _try_each_shape(self, lanes: Floats, feet: _Feet) -> Iterator[Floats]:
        """Improve `feet` by each shape's nearest points, and yield its tightened clearances."""
        n = lanes.shape[1]
        for shape, labels in zip(self._shapes, self._labels, strict=True):
            values = np.empty(n)
            shape.clearance(lanes, n, values)
            rows = np.flatnonzero(np.abs(values) < feet.distances)
            if len(rows):
                near = lanes.take(rows, axis=1)
                points, own = shape.exits(near, len(rows))
                feet.improve(rows, self._as_feet(points, labels[own], near))
                offsets = self.frame.to_lanes(points) - near
                values[rows] = np.copysign(np.sqrt(_dots(offsets, offsets)), values[rows])
            yield values

    @cached_property
    def landmarks(self) -> tuple[Floats, Integers, Floats]:
        count = max(32, _LANDMARKS // self._domain.dim)
        points, parts = self._domain.draw_boundary(count, np.random.default_rng(0))
        return points, parts, self.frame.to_lanes(points)

    def _nearest_landmarks(self, lanes: Floats) -> list[_Feet]:
        """The nearest of some fixed boundary points, and the nearest in another direction."""
        points, parts, landmarks = self.landmarks
        return [self._as_feet(points[i], parts[i], lanes) for i in _two_nearest(lanes, landmarks)]

    def _descend(self, feet: _Feet, lanes: Floats) -> _Feet:
        """Slide feet along the boundary: pull each towards its lane, and let it settle again."""
        rows = np.flatnonzero(np.isfinite(feet.distances))
        pull = np.full(len(rows), 0.5)
        for _ in range(_DESCENT_ROUNDS):
            if len(rows) == 0:
                break
            goals = lanes.take(rows, axis=1)
            here = self.frame.to_lanes(feet.points[rows])
            trial = self._settle(here + pull * (goals - here), goals)
            is_still = (
                np.abs(trial.distances - feet.distances[rows]) <= 1e-12 * feet.distances[rows]
            )
            pull = np.where(feet.improve(rows, trial), np.minimum(2 * pull, 1.0), pull / 4)
            is_open = ~is_still & (pull > 1e-4)
            rows = rows[is_open]
            pull = pull[is_open]
        return feet


def _measure(
    methods: Sequence[Callable[[Floats, int, Floats], None]], lanes: Floats, first: Floats
) -> Iterator[Floats]:
    """What each method writes for the lanes, the first of them into `first`."""
    for index, method in enumerate(methods):
        out = np.empty(len(first)) if index else first
        method(lanes, len(out), out)
        yield out


def _onto_both_planes(before: Floats, here: Floats, beyond: Floats) -> Floats:
    """The point nearest to `here` on the tangent planes of two successive projections."""
    first = here - before
    second = beyond - here
    along = _dots(first, second) / np.maximum(_dots(first, first), 1e-200)
    across = second - along * first
    squared = _dots(second, second)
    sine_squared = _dots(across, across)
    is_crease = sine_squared > 1e-10 * squared
    leap = across * (squared / np.where(is_crease, sine_squared, 1.0))
    return here + np.where(is_crease, leap, second)


@kernel
def _dots(left: Floats, right: Floats) -> Floats:
    # NumPy would sum a single lane in another order than many.
    out = np.zeros(left.shape[1])
    for axis in range(len(left)):
        a = left[axis]
        b = right[axis]
        for i in range(len(out)):
            out[i] += a[i] * b[i]
    return out


@kernel
def _two_nearest(lanes: Floats, landmarks: Floats) -> Integers:
    dim, count = landmarks.shape
    out = np.zeros((2, lanes.shape[1]), np.intp)
    squares = np.empty(count)
    products = np.empty(count)
    for i in range(lanes.shape[1]):
        for k in range(count):
            squares[k] = products[k] = 0.0
        for axis in range(dim):
            row = landmarks[axis]
            x = lanes[axis, i]
            for k in range(count):
                squares[k] += (row[k] - x) * (row[k] - x)
        first = 0
        least = np.inf
        for k in range(count):
            if squares[k] < least:
                first = k
                least = squares[k]
        for axis in range(dim):
            row = landmarks[axis]
            x = lanes[axis, i]
            arm = row[first] - x
            for k in range(count):
                products[k] += (row[k] - x) * arm
        second = first
        next_least = np.inf
        for k in range(count):
            if squares[k] < next_least and products[k] < 0.8 * np.sqrt(squares[k] * least):
                second = k
                next_least = squares[k]
        out[0, i] = first
        out[1, i] = second
    return out
