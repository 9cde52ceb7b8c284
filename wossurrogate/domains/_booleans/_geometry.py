"""A Boolean in walk coordinates: its clearance, its exits, and its boundary as a mirror."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._ball import Ball, SphereGeometry
from .._box import onto_faces
from .._domain import Domain
from .._faceted import FacetedDomain
from .._geometry import Frame, Geometry, Hits, Limit, ShapePlace, Surface, rows_by_label
from .._index._boxes import BoxIndex
from ._chain import Chain, ChainStep, Leaf, evaluate, evaluate_with_leaf, leaves_of, signs_of

# A move passes at most this many buried surfaces before it is taken to stay inside.
_MOST_BURIED = 64


@dataclass(frozen=True)
class BooleanRule:
    """The tuned numbers of a Boolean's geometry."""

    # Fewer boxes or balls than this are measured faster one by one.
    smallest_cluster: int = 16
    # Within this fraction of the smallest shape, the boundary around a lane is as good as flat.
    local: float = 1e-3
    # Newton's method doubles its digits on a crease, but three shapes at a corner need more rounds.
    settling_rounds: int = 12
    # From afar, searches start at fixed boundary points: this many coordinates' worth. A second
    # start is the nearest to a point that has retreated from the first by this fraction.
    landmarks: int = 12_288
    retreat: float = 0.1
    descent_rounds: int = 40


_RULE = BooleanRule()


class Cluster:
    """Many boxes, or many balls, measured as their union. Its parts are each shape's in turn."""

    def __init__(self, shapes: Sequence[Domain]) -> None:
        self._shapes = shapes

    def _geometry_in(self, frame: Frame) -> Geometry:
        balls = [shape for shape in self._shapes if isinstance(shape, Ball)]
        if balls:
            centres = np.array([ball.center for ball in balls])
            return BallClusterGeometry(centres, np.array([ball.radius for ball in balls]), frame)
        return BoxClusterGeometry(np.array([box.bounds for box in self._shapes]), frame)

    @cached_property
    def _own_geometry(self) -> Geometry:
        return self._geometry_in(Frame(self._shapes[0]._centre))

    def signed_distance_bound(self, points: Floats) -> Floats:
        return self._own_geometry.clearances(self._own_geometry.frame.to_lanes(points))

    _rough_bound = signed_distance_bound


class Clustered(NamedTuple):
    """A chain in which one leaf stands for each cluster, and what is measured for each leaf."""

    chain: Chain
    shapes: list[Domain | Cluster]


def clustered(chain: Chain, kinds: Sequence[type[Domain]]) -> Clustered:
    """With a cluster for each of these kinds in each long run of added or subtracted shapes."""
    clusters: dict[Leaf, Cluster] = {}

    def gathered(chain: Chain) -> Iterator[ChainStep]:
        yield chain[0]
        for operator, run in groupby(chain[1:], key=lambda operation: operation.operator):
            by_kind: dict[type, list[Leaf]] = defaultdict(list)
            for _, operand in run:
                if isinstance(operand, Leaf):
                    by_kind[type(operand.shape)].append(operand)
                else:
                    yield ChainStep(operator, tuple(gathered(operand)))
            for kind, leaves in by_kind.items():
                if kind in kinds and operator != "&" and len(leaves) >= _RULE.smallest_cluster:
                    leaf = Leaf(leaves[0].shape, np.concatenate([each.labels for each in leaves]))
                    clusters[leaf] = Cluster([each.shape for each in leaves])
                    yield ChainStep(operator, leaf)
                else:
                    yield from (ChainStep(operator, leaf) for leaf in leaves)

    if len(leaves_of(chain)) > _RULE.smallest_cluster:
        chain = tuple(gathered(chain))
    return Clustered(chain, [clusters.get(leaf, leaf.shape) for leaf in leaves_of(chain)])


class BoxClusterGeometry(Geometry):
    """Boxes, of shape (k, 2, d). Exits lie on the nearest, even where another has buried it."""

    def __init__(self, boxes: Floats, frame: Frame) -> None:
        self.frame = frame
        self.cost = 20.0 * boxes.shape[2]
        self._boxes = boxes
        self._index = BoxIndex(frame.to_heights(boxes), frame.is_diagonal)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        np.negative(self._index.nearest(self.frame.heights(lanes, n), n)[0], out=out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        heights = self.frame.heights(lanes, n)
        shapes = self._index.nearest(heights, n)[1]
        faces = self._boxes[shapes]
        beyond = (self.frame.to_heights(faces) - heights.T[:n, None]) * [[1], [-1]]
        sides = beyond.swapaxes(1, 2).reshape(n, 2 * len(lanes)).argmax(axis=1)
        axes, ends = np.divmod(sides, 2)
        rows = np.arange(n)
        faces[rows, 1 - ends, axes] = faces[rows, ends, axes]
        return onto_faces(self.frame, heights, faces, axes), 2 * len(lanes) * shapes + sides


class BallClusterGeometry(Geometry):
    """The same for balls, in an isotropic frame."""

    def __init__(self, centres: Floats, radii: Floats, frame: Frame) -> None:
        dim = centres.shape[1]
        self.frame = frame
        self.cost = 20.0 * dim
        self._centres = centres
        self._radii = radii
        self._offsets = frame.to_lanes(centres)
        self._unit = SphereGeometry(np.zeros(dim), 1.0, Frame(np.zeros(dim)))
        self._index = BoxIndex(self._offsets.T[:, None].repeat(2, axis=1), True, radii)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        np.negative(self._index.nearest(lanes, n)[0], out=out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        shapes = self._index.nearest(lanes, n)[1]
        arms = np.subtract(lanes[:, :n], self._offsets[:, shapes], order="C")
        directions = self._unit.exits(arms, n)[0]
        return self._centres[shapes] + self._radii[shapes, None] * directions, shapes


class _Closest(NamedTuple):
    """A boundary point for each lane. The distance is infinite where none has been found."""

    points: Floats
    parts: Integers
    distances: Floats

    def improve(self, rows: Integers, other: _Closest) -> Booleans:
        """Take those of `other`, which has one point for each of `rows`, that are nearer."""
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

    def __init__(self, domain: Domain, terms: Clustered, max_shell: float, frame: Frame) -> None:
        self.frame = frame
        self.max_shell = max_shell
        self._domain = domain
        self._chain, self._measured = terms
        self._rounding = domain.rounding
        self._labels = [leaf.labels for leaf in leaves_of(self._chain)]
        self._shapes = [shape._geometry_in(frame) for shape in self._measured]
        self.cost = sum(1.0 + shape.cost for shape in self._shapes)
        self.call_cost = sum(1e5 + shape.call_cost for shape in self._shapes)
        self._local = _RULE.local * domain.smallest_length
        self._doubtful = 100 * self._rounding * float(np.linalg.norm(frame.inverse, 2))
        self._clearances = [shape.clearance for shape in self._shapes]
        self._radii = list(self._clearances)
        if all(operator != "|" for operator, _ in self._chain[1:]):
            # With nothing added, the lanes of a walk lie on a known side of each operand.
            operators = {operand: operator for operator, operand in self._chain}
            for index, leaf in enumerate(leaves_of(self._chain)):
                shape = self._shapes[index]
                if leaf in operators:
                    is_cut = operators[leaf] == "-"
                    self._radii[index] = shape.clearance_outside if is_cut else shape.radius

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        evaluate(self._chain, _measure(self._radii, lanes, out[:n]))

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        evaluate(self._chain, _measure(self._clearances, lanes, out[:n]))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._exits(lanes, n, self._local)

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._exits(lanes, n, np.inf)

    def _exits(self, lanes: Floats, n: int, good_enough: float) -> tuple[Floats, Integers]:
        if len(self._shapes) == 1:
            points, own = self._shapes[0].exits(lanes, n)
            return points, self._labels[0][own]
        lanes = np.ascontiguousarray(lanes[:, :n])
        closest = self._settle(lanes, lanes)
        rows = np.flatnonzero(closest.distances >= good_enough)
        if len(rows):
            closest.improve(rows, self._search(lanes.take(rows, axis=1)))
        return closest.points, closest.parts

    def _on_deciding_shape(self, lanes: Floats) -> tuple[Floats, Integers]:
        """The nearest points of the shapes that decide the lanes' clearance, and their parts."""
        n = lanes.shape[1]
        values = enumerate(_measure(self._clearances, lanes, np.empty(n)))
        deciders = evaluate_with_leaf(self._chain, values, self._rounding / 2)[1]
        points = np.empty(lanes.shape)
        parts = np.empty(n, dtype=np.intp)
        for index in np.flatnonzero(np.bincount(deciders)):
            rows = np.flatnonzero(deciders == index)
            found, own = self._shapes[index].nearby(lanes.take(rows, axis=1), len(rows))
            for target, source in zip(points, found.T, strict=True):
                target[rows] = source
            parts[rows] = self._labels[index][own]
        return points.T, parts

    def _as_closest(self, points: Floats, parts: Integers, lanes: Floats) -> _Closest:
        closest = self.frame.to_lanes(points)
        offsets = closest - lanes
        distances = np.sqrt(_dots(offsets, offsets))
        values = self._clearances_at(np.asfortranarray(points), closest, parts)
        distances[np.abs(evaluate(self._chain, values)) > self._rounding] = np.inf
        return _Closest(points, parts, distances)

    def _clearances_at(self, points: Floats, closest: Floats, parts: Integers) -> Iterator[Floats]:
        """Each shape's clearance at points on these parts: where it is small, in users' units."""
        for shape, labels, geometry in zip(self._measured, self._labels, self._shapes, strict=True):
            if not isinstance(shape, FacetedDomain):
                yield shape.signed_distance_bound(points)
                continue
            # A search of the facet tree would cost as much as the whole walk.
            values = np.zeros(len(points))
            rows = np.flatnonzero(~np.isin(parts, labels))
            values[rows] = geometry.clearances(closest.take(rows, axis=1))
            rows = rows[np.abs(values[rows]) < self._doubtful]
            if len(rows):
                values[rows] = shape.signed_distance_bound(points[rows])
            yield values

    def _settle(self, starts: Floats, lanes: Floats) -> _Closest:
        """Boundary points near `starts`, with their distances from `lanes`.

        Where one shape's nearest point is not on the boundary, Newton's method looks for the
        crease between that shape and the one which hides it.
        """
        closest = self._as_closest(*self._on_deciding_shape(starts), lanes)
        rows = np.flatnonzero(np.isinf(closest.distances))
        before = starts.take(rows, axis=1)
        here = self.frame.to_lanes(closest.points[rows])
        for _ in range(_RULE.settling_rounds):
            if len(rows) == 0:
                break
            beyond = self.frame.to_lanes(self._on_deciding_shape(here)[0])
            before = _onto_both_planes(before, here, beyond)
            trial = self._as_closest(*self._on_deciding_shape(before), lanes.take(rows, axis=1))
            is_open = ~closest.improve(rows, trial)
            rows = rows[is_open]
            before = before.compress(is_open, axis=1)
            here = self.frame.to_lanes(trial.points[is_open])
        return closest

    def _search(self, lanes: Floats) -> _Closest:
        """The nearest boundary points to lanes at any distance."""
        n = lanes.shape[1]
        closest = _Closest(np.empty((n, len(lanes))), np.empty(n, np.intp), np.full(n, np.inf))
        floor = np.abs(evaluate(self._chain, self._try_each_shape(lanes, closest)))
        rows = np.flatnonzero(closest.distances > floor * (1 + 1e-9) + self._rounding)
        if len(rows):
            hard = lanes.take(rows, axis=1)
            for seeds in (self._settle(hard, hard), *self._nearest_landmarks(hard)):
                closest.improve(rows, self._descend(seeds, hard))
        return closest

    def _try_each_shape(self, lanes: Floats, closest: _Closest) -> Iterator[Floats]:
        """Improve `closest` by each shape's nearest points, and yield its tightened clearances."""
        for shape, labels in zip(self._shapes, self._labels, strict=True):
            values = shape.clearances(lanes)
            rows = np.flatnonzero(np.abs(values) < closest.distances)
            if len(rows):
                near = lanes.take(rows, axis=1)
                points, own = shape.exits(near, len(rows))
                closest.improve(rows, self._as_closest(points, labels[own], near))
                offsets = self.frame.to_lanes(points) - near
                values[rows] = np.copysign(np.sqrt(_dots(offsets, offsets)), values[rows])
            yield values

    @cached_property
    def _landmarks(self) -> tuple[Floats, Integers, BoxIndex]:
        count = max(32, _RULE.landmarks // self._domain.dim)
        bounded = self._domain._cut_off(self._domain.core)
        points, parts = bounded.draw_boundary(count, np.random.default_rng(0))
        corners = self.frame.to_lanes(points).T[:, None].repeat(2, axis=1)
        return points, parts, BoxIndex(corners, is_square=True)

    def _nearest_landmarks(self, lanes: Floats) -> list[_Closest]:
        """The nearest of some fixed boundary points, and its rival in another direction."""
        points, parts, index = self._landmarks
        first = index.nearest(lanes, lanes.shape[1])[1]
        behind = lanes + _RULE.retreat * (lanes - self.frame.to_lanes(points[first]))
        second = index.nearest(behind, lanes.shape[1])[1]
        return [self._as_closest(points[i], parts[i], lanes) for i in (first, second)]

    def _descend(self, closest: _Closest, lanes: Floats) -> _Closest:
        """Slide points along the boundary: pull each towards its lane, and let it settle again."""
        rows = np.flatnonzero(np.isfinite(closest.distances))
        pull = np.full(len(rows), 0.5)
        for _ in range(_RULE.descent_rounds):
            if len(rows) == 0:
                break
            goals = lanes.take(rows, axis=1)
            here = self.frame.to_lanes(closest.points[rows])
            trial = self._settle(here + pull * (goals - here), goals)
            before = closest.distances[rows]
            is_still = np.abs(trial.distances - before) <= 1e-12 * before
            pull = np.where(closest.improve(rows, trial), np.minimum(2 * pull, 1.0), pull / 4)
            is_open = ~is_still & (pull > 1e-4)
            rows = rows[is_open]
            pull = pull[is_open]
        return closest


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


def _dots(left: Floats, right: Floats) -> Floats:
    # Row by row, as NumPy would sum a single lane in another order than many.
    return np.asarray(sum(left * right))


class BooleanSurface(Surface):
    """The parts of the shapes' surfaces that no other shape buries."""

    def __init__(self, chain: Chain, place: ShapePlace) -> None:
        self._chain = chain
        self._place = place
        self._leaves = leaves_of(chain)
        self._signs = signs_of(chain)
        place = place._replace(is_alone=place.is_alone and len(self._leaves) == 1)
        self._surfaces = [
            leaf.shape._build_surface(place._replace(sign=place.sign * sign))
            for leaf, sign in zip(self._leaves, self._signs, strict=True)
        ]
        self._geometries = []
        if _has_union(chain, place.sign):
            self._geometries = [leaf.shape._geometry_in(place.frame) for leaf in self._leaves]
        self.cost = sum(5.0 + surface.cost for surface in self._surfaces)
        n_parts = 1 + max(leaf.labels.max() for leaf in self._leaves)
        self._leaf_of_part, self._own_part = np.zeros((2, n_parts), np.int64)
        # A shape that was merged past others also has a later copy, which has all its faces.
        for index, leaf in enumerate(self._leaves):
            self._leaf_of_part[leaf.labels] = index
            self._own_part[leaf.labels] = np.arange(len(leaf.labels))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        hits, owners = self._any_hits(starts, moves)
        rows = np.flatnonzero(hits.fractions <= 1) if self._geometries else np.empty(0, np.intp)
        for _ in range(_MOST_BURIED):
            if not len(rows):
                break
            points = starts[:, rows] + hits.fractions[rows] * moves[:, rows]
            rows = rows[self._is_buried(points, owners[rows])]
            rates = np.abs((hits.normals[:, rows] * moves[:, rows]).sum(axis=0))
            done = np.minimum(
                hits.fractions[rows] + 4 * self._place.tolerance / (rates + 1e-300), 1
            )
            later, owners[rows] = self._any_hits(
                np.ascontiguousarray(starts[:, rows] + done * moves[:, rows]),
                np.ascontiguousarray((1 - done) * moves[:, rows]),
            )
            is_met = (later.fractions <= 1) & (done < 1)
            hits.fractions[rows] = np.where(
                is_met, done + (1 - done) * later.fractions.clip(0, 1), 2.0
            )
            hits.normals[:, rows] = later.normals
            hits.parts[rows] = later.parts
            rows = rows[is_met]
        hits.fractions[rows] = 2.0
        return hits

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        normals = np.empty(lanes.shape)
        for index, rows in rows_by_label(self._leaf_of_part[parts]):
            own = lanes.take(rows, axis=1), self._own_part[parts[rows]]
            normals[:, rows] = self._surfaces[index].normals(*own)
        return normals

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        marks = np.broadcast_to(is_exact, lengths.shape)
        limits = [
            surface.limit(lengths[leaf.labels], marks[leaf.labels])
            for surface, leaf in zip(self._surfaces, self._leaves, strict=True)
        ]

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            rows = np.flatnonzero(gaps < out)
            lanes = lanes.take(rows, axis=1)
            gaps = gaps[rows]
            theta = theta[rows]
            radii = out[rows]
            for each in limits:
                each(lanes, gaps, theta, edge, radii)
            if self._geometries:
                seams = np.full(len(rows), np.inf)
                _lower_to_seams(self._chain, self._clearances(lanes), self._place.sign, seams)
                np.minimum(radii, np.maximum(seams, edge * theta), out=radii)
            out[rows] = radii

        return lower

    def _any_hits(self, starts: Floats, moves: Floats) -> tuple[Hits, Integers]:
        """Where each move first leaves the side of a leaf that counts as inside, and its number."""
        n = starts.shape[1]
        first = Hits(np.full(n, 2.0), np.zeros(starts.shape), np.zeros(n, np.int64))
        owners = np.zeros(n, np.intp)
        for index, leaf in enumerate(self._leaves):
            hits = self._surfaces[index].first_hits(starts, moves)
            rows = np.flatnonzero(hits.fractions < first.fractions)
            first.fractions[rows] = hits.fractions[rows]
            first.parts[rows] = leaf.labels[hits.parts[rows]]
            first.normals[:, rows] = hits.normals[:, rows]
            owners[rows] = index
        return first, owners

    def _is_buried(self, points: Floats, owners: Integers) -> Booleans:
        """Whether each point would be inside even without the leaf that it lies on."""
        sign = self._place.sign
        values = (
            np.where(owners == index, -sign * self._signs[index] * np.inf, clearance)
            for index, clearance in enumerate(self._clearances(points))
        )
        return sign * evaluate(self._chain, values) > self._place.tolerance

    def _clearances(self, lanes: Floats) -> Iterator[Floats]:
        return (geometry.clearances(lanes) for geometry in self._geometries)


def _has_union(operand: Leaf | Chain, sign: float) -> bool:
    """Whether any operation adds to the domain, which lies outside the result if `sign` is -1."""
    return not isinstance(operand, Leaf) and any(
        (index > 0 and (operator == "|") == (sign > 0))
        or _has_union(inner, -sign if operator == "-" else sign)
        for index, (operator, inner) in enumerate(operand)
    )


def _lower_to_seams(
    operand: Leaf | Chain, values: Iterator[Floats], sign: float, out: Floats
) -> Floats:
    """The clearance. `out` is lowered to the distance from the re-entrant seams of unions."""
    if isinstance(operand, Leaf):
        return next(values)
    first = _lower_to_seams(operand[0].operand, values, sign, out)
    for operator, inner in operand[1:]:
        own = -1 if operator == "-" else 1
        other = own * _lower_to_seams(inner, values, own * sign, out)
        if (operator == "|") == (sign > 0):
            np.minimum(out, np.maximum(np.abs(first), np.abs(other)), out=out)
        first = (np.maximum if operator == "|" else np.minimum)(first, other)
    return first
