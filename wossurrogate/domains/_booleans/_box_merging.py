"""The exact result of a Boolean between boxes or complexes of them, in any dimension.

Cells and faces are cut wherever the other shape's cells cover a part of them. The pieces that
belong to the result are kept, and joined again where they line up.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arguments import Floats, Integers
from ..._records import Record
from .._box import Rectilinear
from .._box_complex import BoxComplex
from .._domain import Domain
from .._index._boxes import hull_of, meeting
from .._repair._solids import snap_to
from ._chain import Leaf

_MAX_COORDINATES = 4_000_000
# Finding the voids takes time in proportion to the square of this.
_MOST_CELLS_FOR_VOIDS = 300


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


def voids_of(shape: Rectilinear) -> Floats | None:
    """Boxes that cover the rest of the shape's bounds, unless they take too long to find."""
    if len(shape._cells) <= _MOST_CELLS_FOR_VOIDS:
        with suppress(ValueError):
            return _coalesce(
                _split(_untagged(shape.bounds[None]), _untagged(shape._cells))[1]
            ).boxes
    return None


def merge_boxes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. b's coordinates snap to a's within `tolerance`."""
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
    near_faces = _coalesce(_Pieces.joined(a_faces, b_faces))
    faces = _Pieces.joined(far_faces, near_faces)
    is_present = np.bincount(faces.tags[:, 1]) > 0
    parts = (np.cumsum(is_present) - 1)[faces.tags[:, 1]]
    known = _bounds_and_voids(a.shape, operator, b_cells.boxes, near_faces.boxes)
    merged = BoxComplex(cells.boxes, faces.boxes, faces.tags[:, 0].copy(), parts, *known)
    return Leaf(merged, np.flatnonzero(is_present))


def _bounds_and_voids(
    shape: Domain, operator: str, cells: Floats, new_faces: Floats
) -> tuple[Floats | None, Floats | None]:
    """Those of `shape operator cells`, where they follow without a pass over all its pieces."""
    if operator == "|":
        return hull_of(np.concatenate([shape.bounds[None], cells])), None
    if operator == "&" or not _are_reached(shape.bounds, cells, new_faces):
        return None, None
    voids = shape._known_voids if isinstance(shape, BoxComplex) else cells[:0]
    cuts = np.clip(cells, *shape.bounds)
    cuts = cuts[(cuts[:, 0] < cuts[:, 1]).all(axis=1)]
    return shape.bounds, None if voids is None else np.concatenate([voids, cuts])


def _near_and_far(pieces: _Pieces, bounds: Floats, margin: float) -> tuple[_Pieces, _Pieces]:
    near = meeting(pieces.boxes, bounds, margin)
    is_far = np.ones(len(pieces.boxes), dtype=bool)
    is_far[near] = False
    far = _Pieces(pieces.boxes.compress(is_far, axis=0), pieces.tags.compress(is_far, axis=0))
    return pieces.take(near), far


def _are_reached(bounds: Floats, cuts: Floats, faces: Floats) -> bool:
    """Whether some face still lies at each of the bounds that the cuts touch."""
    is_touched = (hull_of(cuts) - bounds) * [[-1], [1]] >= 0
    return bool(((faces == bounds).any(axis=0) | ~is_touched).all())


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
