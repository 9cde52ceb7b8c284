"""Polygons from loose segments and from tables of vertices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._arguments import Floats, Integers, brief
from ..domains import Polygon, polygon_from_rings, rings_of_segments
from ..tables import RING_LABELS, PointTable, plain_name
from ._elements import Elements
from ._features import composed, folded

# As a share of the outline's size: what six printed digits or single precision can leave.
_ROUNDING = 1e-6


def polygon_from_segments(elements: Elements, name: str | None) -> Polygon:
    """Chain segments, given in any order and direction, into rings."""
    ends = _in_plane(elements.vertices[elements.corners.ravel()])
    vertices, inverse = np.unique(ends, axis=0, return_inverse=True)
    listed = inverse.reshape(-1, 2)
    kept = np.sort(np.unique(np.sort(listed, axis=1), axis=0, return_index=True)[1])
    segments = _close_seams(vertices, listed[kept])

    rings = rings_of_segments(segments)
    outlines = [vertices[corners] for corners, _ in rings]
    labels = elements.labels()
    if labels is None:
        return polygon_from_rings(outlines, name=name)
    names, part_of = labels
    parts = [part_of[kept[sides]] for _, sides in rings]
    return _named_polygon(outlines, parts, names, name)


def polygon_from_table(table: PointTable, name: str | None) -> Polygon:
    """A ring ends where it returns to its first vertex, or where a ``ring`` column changes.

    A ``part`` column names the side that starts at each vertex.
    """
    texts = {plain_name(key): cells for key, cells in table.columns if cells.dtype.kind == "T"}
    changes: list[int] = []
    for key in RING_LABELS & set(texts):
        changes += (np.flatnonzero(texts[key][1:] != texts[key][:-1]) + 1).tolist()
    rings = _split_rings(table.points, sorted(set(changes)))
    for rows in rings:
        if len(rows) < 3:
            raise ValueError(
                f"the ring that starts at line {table.lines[rows[0]]} has fewer than 3 vertices."
            )
        _refuse_unclosed_hole(table.points[rows], table.lines[rows])
    outlines = [table.points[rows] for rows in rings]
    if not any(texts.get("part", ())):
        return polygon_from_rings(outlines, name=name)
    names, part_of = _part_names(texts["part"].tolist())
    return _named_polygon(outlines, [part_of[rows] for rows in rings], names, name)


def _part_names(cells: list[str]) -> tuple[list[str], Integers]:
    """The names, and each cell's index among them. "Wall." among several "wall" is a slip."""
    labels = ["unnamed" if cell in ("", "default") else composed(cell) for cell in cells]
    keys = {label: folded(label).rstrip(".") for label in set(labels)}
    commonest: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        commonest.setdefault(keys[label], label)
    distinct, part_of = np.unique([keys[label] for label in labels], return_inverse=True)
    return [commonest[key] for key in distinct], part_of


def _named_polygon(
    outlines: list[Floats], parts: list[Integers], names: Sequence[str], name: str | None
) -> Polygon:
    used = np.unique(np.concatenate(parts))
    groups = {names[part]: (index,) for index, part in enumerate(used)}
    return polygon_from_rings(outlines, [np.searchsorted(used, own) for own in parts], groups, name)


def _in_plane(points: Floats) -> Floats:
    """The two coordinates that vary. Programs with y upwards draw in x and z."""
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= _ROUNDING * extent.max())
    if len(flat) == 0:
        raise ValueError(
            "the file has polylines and no faces, but x, y and z all vary. Give a 2-d outline, "
            "or a surface."
        )
    return np.delete(points, flat[-1], axis=1)


def _close_seams(vertices: Floats, segments: Integers) -> Integers:
    """Join loose ends that only rounding keeps apart, and refuse any other."""
    loose = np.flatnonzero(np.bincount(segments.ravel()) % 2)
    if len(loose) == 0:
        return segments
    from scipy.spatial import KDTree

    reach = _ROUNDING * np.ptp(vertices, axis=0).max()
    renamed = np.arange(len(vertices))
    for first, second in sorted(KDTree(vertices[loose]).query_pairs(reach)):
        renamed[loose[second]] = renamed[loose[first]]
    segments = renamed[segments]
    loose = np.flatnonzero(np.bincount(segments.ravel()) % 2)
    if len(loose):
        raise ValueError(
            f"the outline is not closed: it has {len(loose)} loose ends or branches, one at "
            f"{brief(vertices[loose[0]])}. Close the gap there."
        )
    return segments


def _split_rings(points: Floats, changes: list[int]) -> list[Integers]:
    """The rows of each ring, without the repeat that closes it."""
    identity = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    rings = []
    for rows in np.split(np.arange(len(points)), changes):
        rows = rows[np.append(np.diff(identity[rows]) != 0, True)]
        vertices, start = identity[rows].tolist(), 0
        while start < len(rows):
            try:
                end = vertices.index(vertices[start], start + 1)
            except ValueError:
                end = len(rows)
            rings.append(rows[start:end])
            start = end + 1
    return rings


def _refuse_unclosed_hole(ring: Floats, lines: Integers) -> None:
    """A blank row means nothing here, but some programs use one to start a hole."""
    cuts = [0, *(np.flatnonzero(np.diff(lines) > 1) + 1), len(ring)]
    if len(cuts) == 2 or np.diff(cuts).min() < 3:
        return
    low, high = ring[: cuts[1]].min(axis=0), ring[: cuts[1]].max(axis=0)
    for start, end in pairwise(cuts[1:]):
        if ((ring[start:end] > low) & (ring[start:end] < high)).all():
            raise ValueError(
                f"line {lines[start]} follows a blank row and may start a hole. If so, repeat each "
                "ring's first vertex at its end, or add a column called ring. If not, delete the "
                "blank row."
            )
