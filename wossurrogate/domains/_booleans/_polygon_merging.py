"""The exact result of a Boolean between two polygons, boxes or polytopes in the plane.

Sides are cut wherever the two boundaries meet. Each piece is then wholly inside the other shape,
outside it, or shared with it, and the pieces that bound the result are linked into rings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._faceted import labelled_facets
from .._polygon import Polygon
from .._polytope import Polytope
from ._box_complex import pieces_of
from ._chain import Leaf
from ._near_pairs import near_pairs


class _Sides(NamedTuple):
    """Segments with the domain on their left. Points are complex numbers, to sort and compare."""

    starts: np.ndarray
    ends: np.ndarray
    labels: Integers

    def rows(self, which: Booleans) -> _Sides:
        return _Sides(self.starts[which], self.ends[which], self.labels[which])

    def boxes(self, margin: float) -> Floats:
        """The rows (least x, least y, greatest x, greatest y)."""
        starts = _as_pairs(self.starts)
        ends = _as_pairs(self.ends)
        return np.hstack([np.minimum(starts, ends) - margin, np.maximum(starts, ends) + margin])


def merge_polygons(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. Vertices within `tolerance` of a side are on it."""
    first, second = _cut_at_meetings(_sides_of(a), _sides_of(b), tolerance)
    along, against = _shared(first, second)
    is_kept = ~(along | against) & (_is_inside(first, second) == (operator == "&"))
    is_kept |= against if operator == "-" else along
    is_free = ~np.logical_or(*_shared(second, first))
    second = second.rows(is_free & (_is_inside(second, first) == (operator != "|")))
    first = first.rows(is_kept)
    if operator == "-":
        second = _Sides(second.ends, second.starts, second.labels)
    sides = _Sides(*map(np.concatenate, zip(first, second, strict=True)))
    rings = [ring for ring in _link(sides) if len(ring) > 2]
    if not rings:
        return None
    labels = np.unique(sides.labels[np.concatenate(rings)])
    polygon = Polygon._from_rings(
        [_as_pairs(sides.starts[ring]) for ring in rings],
        [np.searchsorted(labels, sides.labels[ring]) for ring in rings],
    )
    return Leaf(polygon, labels)


def outlines_of(leaf: Leaf) -> list[Floats]:
    """The rings of a flat-sided shape, each with the inside on its left."""
    sides = _sides_of(leaf)
    return [_as_pairs(sides.starts[ring]) for ring in _link(sides)]


def _as_pairs(points: np.ndarray) -> Floats:
    return np.column_stack([points.real, points.imag])


def _sides_of(leaf: Leaf) -> _Sides:
    shape = leaf.shape
    if isinstance(shape, Polygon):
        starts = np.concatenate(shape._rings)
        ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in shape._rings])
        labels = leaf.labels[np.concatenate(shape._edge_parts)]
    elif isinstance(shape, Polytope):
        corners, parts = labelled_facets(shape)
        is_clockwise = np.linalg.det(corners - shape._center) < 0
        starts, ends = np.where(is_clockwise[:, None, None], corners[:, ::-1], corners).swapaxes(
            0, 1
        )
        labels = leaf.labels[parts]
    else:
        faces, tags = pieces_of(leaf)[1]
        runs_down = np.isin(tags[:, 0], (0, 3))[:, None]
        starts = np.where(runs_down, faces[:, 1], faces[:, 0])
        ends = np.where(runs_down, faces[:, 0], faces[:, 1])
        labels = tags[:, 1]
    return _Sides(starts[:, 0] + 1j * starts[:, 1], ends[:, 0] + 1j * ends[:, 1], labels)


def _local(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each point's distance along its side as the real part, and to the left as the imaginary."""
    return (points - starts) * np.conj((ends - starts) / np.abs(ends - starts))


def _cut_at_meetings(a: _Sides, b: _Sides, tolerance: float) -> tuple[_Sides, _Sides]:
    i, j = near_pairs(a.boxes(tolerance), b.boxes(0.0))
    for column in b[:2]:
        is_same = np.abs(a.starts[i] - column[j]) <= 2 * tolerance
        column[j[is_same]] = a.starts[i[is_same]]
    b = b.rows(b.starts != b.ends)
    # Vertices go first, so that sides which overlap or touch come to share their ends exactly.
    a, b = _cut_at_vertices(a, b, tolerance), _cut_at_vertices(b, a, tolerance)

    i, j = near_pairs(a.boxes(0.0), b.boxes(0.0))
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


def _cut_at_vertices(sides: _Sides, other: _Sides, tolerance: float) -> _Sides:
    i, j = near_pairs(sides.boxes(tolerance), np.tile(_as_pairs(other.starts), 2))
    starts = sides.starts[i]
    ends = sides.ends[i]
    points = other.starts[j]
    local = _local(points, starts, ends)
    is_on = (np.abs(local.imag) <= tolerance) & (points != ends)
    is_on &= (local.real > 0) & (local.real < np.abs(ends - starts))
    return _cut(sides, i[is_on], points[is_on])


def _cut(sides: _Sides, rows: Integers, points: np.ndarray) -> _Sides:
    """The sides with a vertex added at each point, which lies on the side in the same row."""
    owners = np.concatenate([np.arange(len(sides.starts)), rows])
    starts = np.concatenate([sides.starts, points])
    order = np.lexsort([np.abs(starts - sides.starts[owners]), owners])
    owners = owners[order]
    starts = starts[order]
    is_last = np.append(owners[1:] != owners[:-1], True)
    ends = np.where(is_last, sides.ends[owners], np.roll(starts, -1))
    return _Sides(starts, ends, sides.labels[owners]).rows(starts != ends)


def _shared(sides: _Sides, other: _Sides) -> tuple[Booleans, Booleans]:
    """Which sides the other shape has too: in the same direction, and in the opposite one."""
    i, j = near_pairs(sides.boxes(0.0), other.boxes(0.0))
    along, against = np.zeros((2, len(sides.starts)), dtype=bool)
    along[i[(sides.starts[i] == other.starts[j]) & (sides.ends[i] == other.ends[j])]] = True
    against[i[(sides.starts[i] == other.ends[j]) & (sides.ends[i] == other.starts[j])]] = True
    return along, against


def _is_inside(sides: _Sides, other: _Sides) -> Booleans:
    """Whether a ray to the right from each side's middle crosses the other boundary oddly."""
    middles = sides.starts + (sides.ends - sides.starts) / 2
    rays = np.tile(_as_pairs(middles), 2)
    rays[:, 2] = np.inf
    i, j = near_pairs(rays, other.boxes(0.0))
    points = middles[i]
    starts = other.starts[j]
    ends = other.ends[j]
    rises = ends.imag > points.imag
    crosses = (rises != (starts.imag > points.imag)) & (
        rises == (_local(points, starts, ends).imag > 0)
    )
    return np.bincount(i[crosses], minlength=len(middles)) % 2 == 1


def _link(sides: _Sides) -> list[Integers]:
    """The rows of each ring. Where several meet, the sharpest left turn keeps them uncrossed."""
    order = np.argsort(sides.starts, kind="stable")
    low, high = (np.searchsorted(sides.starts[order], sides.ends, x) for x in ("left", "right"))
    if (low == high).any():
        raise ValueError("The outlines do not close.")
    following = order[low]
    for row in np.flatnonzero(high - low > 1):
        choices = order[low[row] : high[row]]
        turns = np.angle(_local(sides.ends[choices], sides.ends[row], sides.starts[row]))
        # Measured clockwise from the way back, which is itself the last resort.
        clockwise = np.where(sides.ends[choices] == sides.starts[row], 7.0, -turns % (2 * np.pi))
        following[row] = choices[np.argmin(clockwise)]
    if len(np.unique(following)) < len(following):
        raise ValueError("The outlines do not close.")
    return _cycles(following.tolist())


def _cycles(successors: list[int]) -> list[Integers]:
    """The cycles of a permutation, which is used up."""
    rings: list[Integers] = []
    for row in range(len(successors)):
        ring = []
        while successors[row] >= 0:
            ring.append(row)
            successors[row], row = -1, successors[row]
        if ring:
            rings.append(np.array(ring))
    return rings
