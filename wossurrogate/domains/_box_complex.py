"""The exact result of Booleans between boxes, in any dimension.

Cells and faces are cut wherever the other shape's cells cover a part of them. The pieces that
belong to the result are kept, and joined again where they line up. As for one box, kernels work on
`Frame.heights`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from .._records import Record
from ._booleans._chain import Leaf
from ._box import (
    OBLIQUE_FRACTION,
    Box,
    BoxGeometry,
    Rectilinear,
    log_sizes,
    onto_faces,
    uniform_in_boxes,
)
from ._closing import close_soup
from ._domain import Domain, PartGroups, as_bounds
from ._geometry import UNLIMITED, Frame, Geometry, Hits, Limit, ShapePlace, Surface
from ._index._boxes import BoxIndex, hull_of, meeting
from ._region import choose
from ._solids import snap_to

_MAX_COORDINATES = 4_000_000
# Finding the voids takes time in proportion to the square of the cells.
_MOST_CELLS_FOR_VOIDS = 300


class BoxComplex(Rectilinear):
    """Merged boxes. `voids`, if they are known, lie outside and cover the rest of the bounds."""

    def __init__(
        self,
        cells: Floats,
        faces: Floats,
        sides: Integers,
        parts: Integers,
        voids: Floats | None = None,
    ) -> None:
        self._cells = cells
        self._faces = faces
        self._sides = sides
        self._face_parts = parts
        self._voids = voids
        self.bounds = as_bounds(hull_of(cells))
        self.name = None

    @cached_property
    def _groups(self) -> PartGroups:  # type: ignore[override]
        return {f"face_{index}": (index,) for index in range(self._face_parts.max() + 1)}

    def _arguments(self) -> dict[str, Any]:
        arrays = self._cells, self._faces, self._sides, self._face_parts, self._voids
        return dict(zip(("cells", "faces", "sides", "parts", "voids"), arrays, strict=True))

    def _build_geometry(self, frame: Frame) -> Geometry:
        return BoxComplexGeometry(self, frame)

    def _build_surface(self, place: ShapePlace) -> Surface:
        return BoxComplexSurface(self._faces, self._sides, self._face_parts, place)

    @cached_property
    def _obstacles(self) -> Floats:
        """Few boxes that hold the boundary within the bounds, and none of the inside.

        The faces would do, but a cut breaks them into many more pieces than it leaves voids.
        """
        voids = self._voids
        if voids is None and len(self._cells) <= _MOST_CELLS_FOR_VOIDS:
            with suppress(ValueError):
                rest = _split(_untagged(self.bounds[None]), _untagged(self._cells))[1]
                voids = _coalesce(rest).boxes
        # An index needs at least one box.
        return self._faces if voids is None else np.concatenate([voids, self._faces[:1]])

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return uniform_in_boxes(self._cells[choose(log_sizes(self._cells), n, rng)], rng)

    @cached_property
    def smallest_length(self) -> float:
        widths = self._faces[:, 1] - self._faces[:, 0]
        return float(widths[widths > 0].min(initial=super().smallest_length))

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        corners, parts = super()._facets(sag)
        if self.dim == 2:
            return corners, parts
        vertices, faces, origins = close_soup(corners)  # The faces meet at T-junctions.
        return vertices[faces], parts[origins]

    def convex_pieces(self) -> list[Domain] | None:
        # Every face must lie on the bounds. Unlike volumes, this sees the smallest cavity.
        axes, ends = np.divmod(self._sides, 2)
        levels = self._faces[np.arange(len(axes)), 0, axes]
        return [Box(*self.bounds)] if np.array_equal(levels, self.bounds[ends, axes]) else None


@dataclass(frozen=True, eq=False)
class _Pieces(Record):
    """Boxes with a row of whole numbers each: none for a cell, its side and part for a face."""

    boxes: Floats
    tags: Integers


def _untagged(boxes: Floats) -> _Pieces:
    return _Pieces(boxes, np.empty((len(boxes), 0), np.intp))


def _pieces_of(leaf: Leaf) -> tuple[_Pieces, _Pieces]:
    """The cells and the faces."""
    shape = leaf.shape
    assert isinstance(shape, Rectilinear)
    tags = np.column_stack([shape._sides, leaf.labels[shape._face_parts]])
    return _untagged(shape._cells), _Pieces(shape._faces, tags)


def merge_boxes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. b's coordinates snap to a's within `tolerance`."""
    assert isinstance(a.shape, Rectilinear)
    a_cells, a_faces = _pieces_of(a)
    b_cells, b_faces = _pieces_of(b)
    # Only the pieces near b change, so that each of many small boxes costs the same.
    margin = np.inf if operator == "&" else 2 * tolerance
    a_cells, far_cells = _near_and_far(a_cells, b.shape.bounds, margin)
    a_faces, far_faces = _near_and_far(a_faces, b.shape.bounds, margin)
    if len(a_faces.boxes):
        b_cells, b_faces = (_snapped(x, a_faces.boxes, tolerance) for x in (b_cells, b_faces))
    is_union = operator == "|"
    # b's faces are new boundary only where both their sides are in a, or for a union outside it.
    for outward in (False, True):
        b_faces = _faces_by_side(b_faces, outward, a_cells, keep_covered=not is_union)
    a_faces = _faces_by_side(a_faces, is_union, b_cells, keep_covered=operator == "&")
    if operator == "-":
        b_faces.tags[:, 0] ^= 1
    if is_union:
        cells = _Pieces.joined(a_cells, _split(b_cells, a_cells)[1])
    else:
        covered, uncovered = _split(a_cells, b_cells)
        cells = uncovered if operator == "-" else covered
    cells = _Pieces.joined(far_cells, _coalesce(cells))
    if len(cells.boxes) == 0:
        return None
    faces = _Pieces.joined(far_faces, _coalesce(_Pieces.joined(a_faces, b_faces)))
    is_present = np.bincount(faces.tags[:, 1]) > 0
    parts = (np.cumsum(is_present) - 1)[faces.tags[:, 1]]
    voids = None
    if operator == "-" and a.shape._voids is not None:
        voids = np.concatenate([a.shape._voids, b_cells.boxes])
    merged = BoxComplex(cells.boxes, faces.boxes, faces.tags[:, 0].copy(), parts, voids)
    return Leaf(merged, np.flatnonzero(is_present))


def _near_and_far(pieces: _Pieces, bounds: Floats, margin: float) -> tuple[_Pieces, _Pieces]:
    near = meeting(pieces.boxes, bounds, margin)
    is_far = np.ones(len(pieces.boxes), dtype=bool)
    is_far[near] = False
    far = _Pieces(pieces.boxes.compress(is_far, axis=0), pieces.tags.compress(is_far, axis=0))
    return pieces.take(near), far


def _snapped(pieces: _Pieces, targets: Floats, tolerance: float) -> _Pieces:
    boxes = pieces.boxes.copy()
    for axis in range(boxes.shape[2]):
        snap_to(boxes[:, :, axis], np.unique(targets[:, :, axis]), tolerance)
    return _Pieces(boxes, pieces.tags)


def _faces_by_side(faces: _Pieces, outward: bool, cells: _Pieces, keep_covered: bool) -> _Pieces:
    """The pieces of faces whose outer or inner side the cells cover, or else do not cover."""

    def moving_corner(pieces: _Pieces) -> tuple[Integers, Integers, Integers]:
        sides = pieces.tags[:, 0]
        return np.arange(len(sides)), sides % 2 ^ (not outward), sides // 2

    # Thickened by one step of rounding, a face is cut like any other box.
    slabs = faces.boxes.copy()
    rows, ends, axes = moving_corner(faces)
    slabs[rows, ends, axes] = np.nextafter(slabs[rows, ends, axes], np.where(ends, np.inf, -np.inf))
    covered, uncovered = _split(_Pieces(slabs, faces.tags), cells)
    kept = covered if keep_covered else uncovered
    rows, ends, axes = moving_corner(kept)
    kept.boxes[rows, ends, axes] = kept.boxes[rows, 1 - ends, axes]
    return kept


def _overlap(boxes: Floats, lower: Floats, upper: Floats) -> Any:
    return ((boxes[:, 0] < upper) & (boxes[:, 1] > lower)).all(axis=1)


def _split(pieces: _Pieces, cells: _Pieces) -> tuple[_Pieces, _Pieces]:
    """The pieces cut into what the cells cover, and what they do not."""
    covered = [pieces.take(slice(0))]
    least = pieces.boxes[:, 0].min(axis=0, initial=np.inf)
    most = pieces.boxes[:, 1].max(axis=0, initial=-np.inf)
    for lower, upper in cells.boxes[_overlap(cells.boxes, least, most)]:
        is_hit = _overlap(pieces.boxes, lower, upper)
        core = pieces.take(is_hit)
        rest = [pieces.take(~is_hit)]
        sticks_out = np.stack([core.boxes[:, 0] < lower, core.boxes[:, 1] > upper], axis=1)
        if (len(pieces.boxes) + sticks_out.sum()) * 2 * len(lower) > _MAX_COORDINATES:
            raise ValueError("The boxes cut one another into too many pieces.")
        # The thickest slices are taken first, which keeps the pieces from growing long and thin.
        spare = np.stack([lower - core.boxes[:, 0], core.boxes[:, 1] - upper], axis=1)
        ends, axes = np.nonzero(sticks_out.any(axis=0))
        for turn in np.argsort(-spare.max(axis=0, initial=0)[ends, axes], kind="stable"):
            axis = axes[turn]
            end = ends[turn]
            rows = sticks_out[:, end, axis]
            level = (lower, upper)[end][axis]
            rest.append(core.take(rows))
            rest[-1].boxes[:, 1 - end, axis] = core.boxes[rows, end, axis] = level
        covered.append(core)
        pieces = _Pieces.joined(*rest)
    return _Pieces.joined(*covered), pieces


def _coalesce(pieces: _Pieces) -> _Pieces:
    """Join pieces with equal tags that line up, as walks pay for each piece."""
    for axis in reversed(range(pieces.boxes.shape[2])):
        lower, upper = pieces.boxes[:, :, axis].T
        is_wide = lower < upper
        if set(lower[is_wide].tolist()).isdisjoint(upper[is_wide].tolist()):
            continue
        others = np.delete(pieces.boxes, axis, axis=2).reshape(len(lower), -1)
        keys = np.column_stack([others, pieces.tags])
        order = np.lexsort([lower, *keys.T])
        pieces = pieces.take(order)
        keys = keys[order]
        lower = lower[order]
        upper = upper[order]
        continues = (keys[1:] == keys[:-1]).all(axis=1) & (lower[1:] == upper[:-1])
        pieces = pieces.take(np.append(True, ~continues))
        pieces.boxes[:, 1, axis] = upper[np.append(~continues, True)]
    return pieces


class BoxComplexGeometry(Geometry):
    """From inside it measures to the bounds and the obstacles, and from outside to the cells."""

    def __init__(self, shape: BoxComplex, frame: Frame) -> None:
        self.frame = frame
        self.cost = 10.0 * shape.dim
        self._shape = shape
        self._hull = BoxGeometry(shape.bounds[0], shape.bounds[1], frame)
        self._faces = BoxIndex(frame.to_heights(shape._faces), True)
        self._cells = BoxIndex(frame.to_heights(shape._cells), frame.is_diagonal)
        self._obstacles = BoxIndex(frame.to_heights(shape._obstacles), frame.is_diagonal)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._hull.radius(lanes, n, out)
        self._obstacles.lower(self.frame.heights(lanes, n), out[:n])

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.radius(lanes, n, out)
        to_cells = self._cells.nearest(self.frame.heights(lanes, n), n)[0]
        out[:n] = np.where(to_cells > 0, -to_cells, np.maximum(out[:n], 0.0))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        shape = self._shape
        heights = self.frame.heights(lanes, n)
        faces = self._faces.nearest(heights, n)[1]
        boxes = shape._faces.take(faces, axis=0)
        points = onto_faces(self.frame, heights, boxes, shape._sides[faces] // 2)
        return points, shape._face_parts[faces]


class BoxComplexSurface(Surface):
    """`faces` are flat boxes of shape (m, 2, d). Side 2k faces down axis k, and 2k + 1 up it."""

    def __init__(self, faces: Floats, sides: Integers, parts: Integers, place: ShapePlace) -> None:
        frame = place.frame
        self._place = place
        self._faces = np.ascontiguousarray(frame.to_heights(faces))
        self._axes = sides.astype(np.int64) // 2
        self._signs = place.sign * (2.0 * (sides % 2) - 1)
        self._parts = parts.astype(np.int64)
        self.cost = 10.0 + 2.0 * len(faces)
        self._outward = np.ascontiguousarray(frame.normals[self._axes].T * self._signs)
        self._face_of_part = np.zeros(parts.max() + 1, np.int64)
        self._face_of_part[parts] = np.arange(len(parts))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        heights, rates = (
            self._place.frame.heights(each, starts.shape[1]) for each in (starts, moves)
        )
        faces = self._faces, self._axes, self._signs
        fractions, chosen = _first_flat_boxes(heights, rates, *faces, self._place.tolerance)
        return Hits(fractions, self._outward.take(chosen, axis=1), self._parts[chosen])

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._outward.take(self._face_of_part[parts], axis=1)

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        is_square = self._place.frame.is_diagonal
        lengths = (
            np.where(is_exact, UNLIMITED, lengths) if is_square else OBLIQUE_FRACTION * lengths
        )
        floors = lengths[self._parts]
        longest = float(floors.max()) if self._place.is_alone else np.inf
        edges = self._reentrant_edges()
        # Faces of one length share an index. The edges' length comes with each call.
        indexes: list[tuple[float | None, BoxIndex]] = [
            (floor, BoxIndex(self._faces[floors == floor], is_square))
            for floor in np.unique(floors[floors < longest])
        ]
        if len(edges):
            indexes.append((None, BoxIndex(edges, is_square)))

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            np.minimum(out, longest * theta, out=out)
            heights = self._place.frame.heights(lanes, len(out))
            for floor, index in indexes:
                least = np.minimum(out, theta * (edge if floor is None else floor))
                index.lower(heights, out)
                np.maximum(out, least, out=out)

        return lower

    def _reentrant_edges(self) -> Floats:
        """Where a face touches one across another axis that goes on to its outer side."""
        faces = self._faces
        edges = [self._faces[:0]]
        for face, axis, sign in zip(faces, self._axes, self._signs, strict=True):
            goes_out = sign * (faces[:, int(sign > 0), axis] - face[0, axis]) > 0
            others = faces[goes_out & (self._axes > axis)]
            low = np.maximum(others[:, 0], face[0])
            high = np.minimum(others[:, 1], face[1])
            edges.append(np.stack([low, high], axis=1)[(low <= high).all(axis=1)])
        return np.concatenate(edges)


@kernel
def _first_flat_boxes(
    heights: Floats, rates: Floats, faces: Floats, axes: Integers, signs: Floats, tolerance: float
) -> tuple[Floats, Integers]:
    dim, n = heights.shape
    fractions = np.full(n, 2.0)
    chosen = np.zeros(n, np.int64)
    trials = np.empty(n)
    for face in range(len(faces)):
        normal = axes[face]
        sign = signs[face]
        row = heights[normal]
        moved = rates[normal]
        level = faces[face, 0, normal]
        for i in range(n):
            room = sign * (level - row[i])
            rate = sign * moved[i]
            trials[i] = max(room, 0.0) / rate if (rate > 0.0) & (room > -tolerance) else 2.0
        for axis in range(dim):
            if axis != normal:
                row = heights[axis]
                moved = rates[axis]
                low = faces[face, 0, axis] - tolerance
                high = faces[face, 1, axis] + tolerance
                for i in range(n):
                    place = row[i] + trials[i] * moved[i]
                    trials[i] = trials[i] if (place >= low) & (place <= high) else 2.0
        for i in range(n):
            chosen[i] += (face - chosen[i]) * (trials[i] < fractions[i])
            fractions[i] = min(fractions[i], trials[i])
    return fractions, chosen
