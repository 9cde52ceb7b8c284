"""Polygons from tables of vertices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Polygon, polygon_from_rings
from ..tables import RING_LABELS, PointTable, plain_name
from ._features import composed, folded


def polygon_from_table(table: PointTable, scale: float, name: str | None) -> Polygon:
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
    outlines = [scale * table.points[rows] for rows in rings]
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


def _split_rings(points: Floats, changes: list[int]) -> list[Integers]:
    """The rows of each ring, without the repeat that closes it."""
    identity = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    rings = []
    for rows in np.split(np.arange(len(points)), changes):
        rows = rows[np.append(np.diff(identity[rows]) != 0, True)]
        vertices = identity[rows].tolist()
        start = 0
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
    low = ring[: cuts[1]].min(axis=0)
    high = ring[: cuts[1]].max(axis=0)
    for start, end in pairwise(cuts[1:]):
        if ((ring[start:end] > low) & (ring[start:end] < high)).all():
            raise ValueError(
                f"line {lines[start]} follows a blank row and may start a hole. If so, repeat each "
                "ring's first vertex at its end, or add a column called ring. If not, delete the "
                "blank row."
            )
