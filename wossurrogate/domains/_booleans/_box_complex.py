"""The exact result of Booleans between boxes, in any dimension.

Sets of boxes are arrays of shape (k, 2, d): k pairs of lower and upper corners.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import BoxComplexGeometry, Frame, Geometry
from .._box import Box, facets_of
from .._domain import Domain, PartGroups, as_bounds
from ._chain import Leaf
from ._near_pairs import meeting

_MAX_COORDINATES = 4_000_000
# Finding the voids takes time in proportion to the square of this.
_MOST_CELLS_FOR_VOIDS = 300


class BoxComplex(Domain):
    """Boxes that fill the domain without overlap, and flat boxes that tile its boundary.

    A face with `sides` 2k faces down axis k, and one with 2k + 1 faces up it.
    """

    _has_flat_faces = True

    def __init__(
        self,
        cells: Floats,
        faces: Floats,
        sides: Integers,
        parts: Integers,
        bounds: Floats | None = None,
        voids: Floats | None = None,
    ) -> None:
        """`bounds` and `voids`, boxes that cover the rest of the bounds, are found if not given."""
        self._cells = cells
        self._faces = faces
        self._sides = sides
        self._face_parts = parts
        self._known_voids = voids
        self.bounds = as_bounds(_hull(cells) if bounds is None else bounds)
        self.name = None

    @cached_property
    def parts(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._groups)

    @cached_property
    def _groups(self) -> PartGroups:  # type: ignore[override]
        return {f"face_{index}": (index,) for index in range(self._face_parts.max() + 1)}

    def _arguments(self) -> dict[str, Any]:
        arrays = self._cells, self._faces, self._sides, self._face_parts, self._known_voids
        return dict(zip(("cells", "faces", "sides", "parts", "voids"), arrays, strict=True))

    def _build_geometry(self, frame: Frame) -> Geometry:
        faces = self._faces, self._sides, self._face_parts
        return BoxComplexGeometry(self._cells, self._walls, *faces, frame)

    @cached_property
    def _walls(self) -> Floats:
        """Few boxes that hold the boundary and none of the inside.

        The faces would do, but a cut breaks them into many more pieces than it leaves voids.
        """
        hull, hull_faces = pieces_of(Leaf(Box(*self.bounds), np.arange(2 * self.dim)))
        voids = self._known_voids
        if voids is None and len(self._cells) <= _MOST_CELLS_FOR_VOIDS:
            with suppress(ValueError):
                voids = _coalesce(_split(hull, _untagged(self._cells))[1]).boxes
        if voids is None:
            return self._faces
        return min(np.concatenate([hull_faces.boxes, voids]), self._faces, key=len)

    def _distance(self, points: Floats) -> Floats:
        return np.linalg.norm(self.closest_points(points)[0] - points, axis=1)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return _sample_boxes(self._cells, n, rng)[0]

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        points, faces = _sample_boxes(self._faces, n, rng)
        return points, self._face_parts[faces]

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return rng.uniform(self._faces[:, 0], self._faces[:, 1]), self._face_parts

    def _facets(self) -> Floats:
        return facets_of(self._faces, self._sides // 2)

    def log_area(self) -> float:
        return float(np.logaddexp.reduce(_log_sizes(self._faces)))

    @cached_property
    def smallest_length(self) -> float:
        widths = self._faces[:, 1] - self._faces[:, 0]
        return float(widths[widths > 0].min(initial=super().smallest_length))


def _hull(boxes: Floats) -> Floats:
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _log_sizes(boxes: Floats) -> Floats:
    widths = boxes[:, 1] - boxes[:, 0]
    return np.log(np.where(widths > 0, widths, 1.0)).sum(axis=1)


def _sample_boxes(boxes: Floats, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
    sizes = _log_sizes(boxes)
    weights = np.exp(sizes - sizes.max())
    chosen = rng.choice(len(boxes), n, p=weights / weights.sum())
    return np.minimum(rng.uniform(boxes[chosen, 0], boxes[chosen, 1]), boxes[chosen, 1]), chosen


class Pieces(NamedTuple):
    """Boxes with a row of whole numbers each: none for a cell, its side and part for a face."""

    boxes: Floats
    tags: Integers

    def rows(self, which: Any) -> Pieces:
        return Pieces(self.boxes[which], self.tags[which])


def _untagged(boxes: Floats) -> Pieces:
    return Pieces(boxes, np.empty((len(boxes), 0), np.intp))


def pieces_of(leaf: Leaf) -> tuple[Pieces, Pieces]:
    """The cells and faces of a box or a complex."""
    shape = leaf.shape
    if isinstance(shape, BoxComplex):
        cells = shape._cells
        faces = shape._faces
        sides = shape._sides
        parts = shape._face_parts
    else:
        assert isinstance(shape, Box)
        cells = shape.bounds[None]
        faces = shape._faces
        sides = parts = np.arange(len(faces))
    tags = np.column_stack([sides, leaf.labels[parts]])
    return _untagged(cells), Pieces(faces, tags)


def merge_boxes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. b's coordinates snap to a's within `tolerance`."""
    (a_cells, a_faces) = pieces_of(a)
    (b_cells, b_faces) = pieces_of(b)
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
        cells = _concatenate([a_cells, _split(b_cells, a_cells)[1]])
    else:
        cells = _split(a_cells, b_cells)[operator == "-"]
    cells = _concatenate([far_cells, _coalesce(cells)])
    if len(cells.boxes) == 0:
        return None
    near_faces = _coalesce(_concatenate([a_faces, b_faces]))
    faces = _concatenate([far_faces, near_faces])
    is_present = np.bincount(faces.tags[:, 1]) > 0
    parts = (np.cumsum(is_present) - 1)[faces.tags[:, 1]]
    bounds = voids = None
    if operator == "|":
        bounds = _hull(np.concatenate([a.shape.bounds[None], b_cells.boxes]))
    elif operator == "-" and _are_reached(a.shape.bounds, b_cells.boxes, near_faces.boxes):
        bounds = a.shape.bounds
        voids = a.shape._known_voids if isinstance(a.shape, BoxComplex) else b_cells.boxes[:0]
        cuts = np.clip(b_cells.boxes, *bounds)
        cuts = cuts[(cuts[:, 0] < cuts[:, 1]).all(axis=1)]
        voids = None if voids is None else np.concatenate([voids, cuts])
    merged = BoxComplex(cells.boxes, faces.boxes, faces.tags[:, 0].copy(), parts, bounds, voids)
    return Leaf(merged, np.flatnonzero(is_present))


def _near_and_far(pieces: Pieces, bounds: Floats, margin: float) -> tuple[Pieces, Pieces]:
    near = meeting(pieces.boxes, bounds, margin)
    is_far = np.ones(len(pieces.boxes), dtype=bool)
    is_far[near] = False
    return pieces.rows(near), Pieces(*(x.compress(is_far, axis=0) for x in pieces))


def _are_reached(bounds: Floats, cuts: Floats, faces: Floats) -> bool:
    """Whether some face still lies at each of the bounds that the cuts touch."""
    is_touched = (_hull(cuts) - bounds) * [[-1], [1]] >= 0
    return bool(((faces == bounds).any(axis=0) | ~is_touched).all())


def _concatenate(many: list[Pieces]) -> Pieces:
    return Pieces(np.concatenate([x.boxes for x in many]), np.concatenate([x.tags for x in many]))


def _snapped(pieces: Pieces, targets: Floats, tolerance: float) -> Pieces:
    boxes = pieces.boxes.copy()
    for axis in range(boxes.shape[2]):
        known = np.unique(targets[:, :, axis])
        values = boxes[:, :, axis]
        nearest = known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, values)]
        np.copyto(values, nearest, where=np.abs(nearest - values) <= tolerance)
    return Pieces(boxes, pieces.tags)


def _faces_by_side(faces: Pieces, outward: bool, cells: Pieces, keep_covered: bool) -> Pieces:
    """The pieces of faces whose outer or inner side the cells cover, or else do not cover."""

    def moving_corner(pieces: Pieces) -> tuple[Integers, Integers, Integers]:
        sides = pieces.tags[:, 0]
        return np.arange(len(sides)), sides % 2 ^ (not outward), sides // 2

    # Thickened by one step of rounding, a face is cut like any other box.
    slabs = faces.boxes.copy()
    rows, ends, axes = moving_corner(faces)
    slabs[rows, ends, axes] = np.nextafter(slabs[rows, ends, axes], np.where(ends, np.inf, -np.inf))
    kept = _split(Pieces(slabs, faces.tags), cells)[not keep_covered]
    rows, ends, axes = moving_corner(kept)
    kept.boxes[rows, ends, axes] = kept.boxes[rows, 1 - ends, axes]
    return kept


def _overlap(boxes: Floats, lower: Floats, upper: Floats) -> Any:
    return ((boxes[:, 0] < upper) & (boxes[:, 1] > lower)).all(axis=1)


def _split(pieces: Pieces, cells: Pieces) -> tuple[Pieces, Pieces]:
    """The pieces cut into what the cells cover, and what they do not."""
    covered = [pieces.rows(slice(0))]
    reach = pieces.boxes[:, 0].min(axis=0, initial=np.inf)
    reach = reach, pieces.boxes[:, 1].max(axis=0, initial=-np.inf)
    for lower, upper in cells.boxes[_overlap(cells.boxes, *reach)]:
        is_hit = _overlap(pieces.boxes, lower, upper)
        core = pieces.rows(is_hit)
        rest = [pieces.rows(~is_hit)]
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
            rest.append(core.rows(rows))
            rest[-1].boxes[:, 1 - end, axis] = core.boxes[rows, end, axis] = level
        covered.append(core)
        pieces = _concatenate(rest)
    return _concatenate(covered), pieces


def _coalesce(pieces: Pieces) -> Pieces:
    """Join pieces with equal tags that line up, as walks pay for each piece."""
    for axis in reversed(range(pieces.boxes.shape[2])):
        lower, upper = pieces.boxes[:, :, axis].T
        is_wide = lower < upper
        if set(lower[is_wide].tolist()).isdisjoint(upper[is_wide].tolist()):
            continue
        others = np.delete(pieces.boxes, axis, axis=2).reshape(len(lower), -1)
        keys = np.column_stack([others, pieces.tags])
        order = np.lexsort([lower, *keys.T])
        pieces = pieces.rows(order)
        keys = keys[order]
        lower = lower[order]
        upper = upper[order]
        continues = (keys[1:] == keys[:-1]).all(axis=1) & (lower[1:] == upper[:-1])
        pieces = pieces.rows(np.append(True, ~continues))
        pieces.boxes[:, 1, axis] = upper[np.append(~continues, True)]
    return pieces
