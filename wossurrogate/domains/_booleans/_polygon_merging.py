"""The exact result of a Boolean between two polygons, boxes or polytopes in the plane.

Sides are cut wherever the two boundaries meet. Each piece is then wholly inside the other shape,
outside it, or shared with it, and the pieces that bound the result are linked into rings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ..._records import Record
from .._index._boxes import meeting
from .._index._tree import near_segments
from .._polygon import Polygon
from .._simplices import box_round, left_loops
from ._chain import Leaf


@dataclass(frozen=True, eq=False)
class Outline(Record):
    """Segments with the domain on their left. Points are complex numbers, to sort and compare."""

    starts: np.ndarray
    ends: np.ndarray
    labels: Integers

    @classmethod
    def of(cls, leaf: Leaf, sag: float | None = None) -> Outline:
        corners, parts = leaf.shape._facets(sag)
        starts, ends = (corners[..., 0] + 1j * corners[..., 1]).T.copy()
        return cls(starts, ends, leaf.labels[parts])

    @property
    def corners(self) -> Floats:
        return np.stack([_as_pairs(self.starts), _as_pairs(self.ends)], axis=1)


def merge_polygons(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b` as one polygon, or None if it is empty."""
    return leaf_of_sides(combine_sides(Outline.of(a), operator, Outline.of(b), tolerance))


def leaf_of_sides(sides: Outline) -> Leaf | None:
    vertices = np.unique([sides.starts, sides.ends], return_inverse=True)[1]
    starts, ends = vertices.reshape(2, -1)
    loops = left_loops(starts, ends, _as_pairs(sides.ends - sides.starts))
    rings = [np.array(loop) for loop in loops if len(loop) > 2]
    if not rings:
        return None
    labels = np.unique(sides.labels[np.concatenate(rings)])
    polygon = Polygon._from_rings(
        [_as_pairs(sides.starts[ring]) for ring in rings],
        [np.searchsorted(labels, sides.labels[ring]) for ring in rings],
    )
    return Leaf(polygon, labels)


def combine_sides(a: Outline, operator: str, b: Outline, tolerance: float) -> Outline:
    """The sides of `a operator b`. Vertices within `tolerance` of a side are on it."""
    if operator == "|" and _are_apart(a, b, 2 * tolerance):
        return Outline.joined(a, b)
    i, j = _near_pairs(a, b, 2 * tolerance)
    if len(i):
        a, b = cut_at_meetings(a, b, tolerance)
        i, j = _near_pairs(a, b)
    # The sides that both have: in the same direction, or in opposite ones.
    is_along = (a.starts[i] == b.starts[j]) & (a.ends[i] == b.ends[j])
    is_against = (a.starts[i] == b.ends[j]) & (a.ends[i] == b.starts[j])
    is_shared = is_along | is_against
    from_a = _is_inside(a, b) == (operator == "&")
    from_b = _is_inside(b, a) == (operator != "|")
    from_a[i[is_shared]] = False
    from_b[j[is_shared]] = False
    from_a[i[is_against if operator == "-" else is_along]] = True
    b = b.take(from_b)
    if operator == "-":
        b = Outline(b.ends, b.starts, b.labels)
    return Outline.joined(a.take(from_a), b)


def _are_apart(a: Outline, b: Outline, gap: float) -> bool:
    """Whether there is such a gap between their bounds, as there is between most holes."""
    if not (len(a) and len(b)):
        return True
    first, second = (box_round(_as_pairs(outline.starts)) for outline in (a, b))
    return not len(meeting(first[None], second, gap))


def _near_pairs(a: Outline, b: Outline, tolerance: float = 0.0) -> tuple[Integers, Integers]:
    """Rows of a and of b that include all pairs within the tolerance, by a tree over the fewer."""
    if len(a) < len(b):
        return _near_pairs(b, a, tolerance)[::-1]
    queries = a.corners
    others = b.corners
    largest = max(np.abs(queries).max(initial=0), np.abs(others).max(initial=0))
    gap = tolerance + 64 * np.finfo(np.float64).eps * largest
    return near_segments(queries[:, 0], queries[:, 1], others, gap)


def _as_pairs(points: np.ndarray) -> Floats:
    return np.column_stack([points.real, points.imag])


def _local(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each point's distance along its side as the real part, and to the left as the imaginary."""
    return (points - starts) * np.conj((ends - starts) / np.abs(ends - starts))


def cut_at_meetings(a: Outline, b: Outline, tolerance: float) -> tuple[Outline, Outline]:
    i, j = _near_pairs(a, b, 2 * tolerance)
    for column in (b.starts, b.ends):
        is_same = np.abs(a.starts[i] - column[j]) <= 2 * tolerance
        column[j[is_same]] = a.starts[i[is_same]]
    b = b.take(b.starts != b.ends)
    # Vertices go first, so that sides which overlap or touch come to share their ends exactly.
    uncut = a
    a = _cut_at_vertices(a, b, tolerance)
    b = _cut_at_vertices(b, uncut, tolerance)

    i, j = _near_pairs(a, b)
    p = a.starts[i]
    q = a.ends[i]
    r = b.starts[j]
    s = b.ends[j]
    from_p = _local(p, r, s).imag
    from_q = _local(q, r, s).imag
    crosses = (from_p * from_q < 0) & (_local(r, p, q).imag * _local(s, p, q).imag < 0)
    crosses &= (p != r) & (p != s) & (q != r) & (q != s)
    i, j, p, q, r, s, from_p, from_q = (x[crosses] for x in (i, j, p, q, r, s, from_p, from_q))
    points = p + (q - p) * (from_p / (from_p - from_q))
    # A side parallel to an axis stays exactly so.
    points.real = np.where(r.real == s.real, r.real, points.real)
    points.imag = np.where(r.imag == s.imag, r.imag, points.imag)
    return _cut(a, i, points), _cut(b, j, points)


def cut_at_circle(sides: Outline, centre: complex, radius: float, tolerance: float) -> Outline:
    """The sides, with a vertex wherever the circle crosses one."""
    local = _local(np.array(centre), sides.starts, sides.ends)
    half_chords = np.sqrt(np.maximum(radius**2 - local.imag**2, 0))
    along = local.real[:, None] + np.outer(half_chords, [-1, 1])
    steps = sides.ends - sides.starts
    is_cut = (along > tolerance) & (along < np.abs(steps)[:, None] - tolerance)
    is_cut &= (np.abs(local.imag) < radius - tolerance)[:, None]
    rows = np.nonzero(is_cut)[0]
    return _cut(sides, rows, sides.starts[rows] + along[is_cut] * (steps / np.abs(steps))[rows])


def _cut_at_vertices(sides: Outline, other: Outline, tolerance: float) -> Outline:
    i, j = _near_pairs(sides, other, tolerance)
    starts = sides.starts[i]
    ends = sides.ends[i]
    points = other.starts[j]
    local = _local(points, starts, ends)
    is_on = (np.abs(local.imag) <= tolerance) & (points != ends)
    is_on &= (local.real > 0) & (local.real < np.abs(ends - starts))
    return _cut(sides, i[is_on], points[is_on])


def _cut(sides: Outline, rows: Integers, points: np.ndarray) -> Outline:
    """The sides with a vertex added at each point, which lies on the side in the same row."""
    owners = np.concatenate([np.arange(len(sides.starts)), rows])
    starts = np.concatenate([sides.starts, points])
    order = np.lexsort([np.abs(starts - sides.starts[owners]), owners])
    owners = owners[order]
    starts = starts[order]
    is_last = owners != np.append(owners[1:], -1)
    ends = np.where(is_last, sides.ends[owners], np.roll(starts, -1))
    return Outline(starts, ends, sides.labels[owners]).take(starts != ends)


def _is_inside(sides: Outline, other: Outline) -> Booleans:
    """Whether a ray to the right from each side's middle crosses the other boundary oddly."""
    middles = sides.starts + (sides.ends - sides.starts) / 2
    ray_ends = middles.copy()
    ray_ends.real = np.maximum(middles.real, other.starts.real.max(initial=-np.inf))
    i, j = _near_pairs(Outline(middles, ray_ends, sides.labels), other)
    points = middles[i]
    starts = other.starts[j]
    ends = other.ends[j]
    rises = ends.imag > points.imag
    is_on_left = _local(points, starts, ends).imag > 0
    crosses = (rises != (starts.imag > points.imag)) & (rises == is_on_left)
    return np.bincount(i[crosses], minlength=len(middles)) % 2 == 1
