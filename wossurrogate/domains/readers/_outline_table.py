"""Polygons from tables of vertices, and from the two usual layouts of an airfoil's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, pairwise

import numpy as np

from ..._arguments import Floats, Integers
from ...tables import RING_LABELS, PointTable, plain_name
from .._polygon import Polygon, polygon_from_rings
from ._elements import composed, folded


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


# Airfoil tables: a free title, rows of x and y, and often a note below them.

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_ROW = re.compile(rf"\s*({_NUMBER})(?:\s*[,;]\s*|\s+)({_NUMBER})\s*")
# What may be a damaged row, and is never taken for a title or a note.
_BAD_ROW = re.compile(r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?(\s|[,;]|$)|nan\b|n/a\b|#N/A)", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"\W*(y|lat|north|n\b)\S*[\s,;]+(x|lon|east|e\b)", re.IGNORECASE)
# The program MSES has the four bounds of its grid below the title.
_GRID_BOUNDS = re.compile(rf"\s*({_NUMBER}\s+){{3}}{_NUMBER}\s*$")
_FEWEST_ROWS = 7
_MOST_ROWS = 100_000
# Both surfaces begin and end within this fraction of the chord of its ends.
_NEAR_END = 0.05


def airfoil_outline(text: str) -> Floats | None:
    """The vertices, if the text has Selig's layout or Lednicer's.

    Selig's goes from the tail round the nose and back. Lednicer's gives the numbers of points
    on the two surfaces, and then each surface from the nose.
    """
    found = _rows_of_two(text)
    if found is None:
        return None
    points, has_title = found
    if (lednicer := _lednicer_outline(points[0], points[1:], has_title)) is not None:
        return lednicer
    nose = int(np.argmin(points[:, 0]))
    is_selig = _spans(points[nose::-1], points) and _spans(points[nose:], points)
    has_holes = len(np.unique(points, axis=0)) < len(points) - 2
    return points if is_selig and not has_holes else None


def _rows_of_two(text: str) -> tuple[Floats, bool] | None:
    """The text's one run of rows of two numbers, if it has such, and whether a title is above."""
    if text.count("\n") > _MOST_ROWS:
        return None
    lines = list(filter(str.strip, text.split("\n")))
    rows = list(map(_ROW.fullmatch, lines))
    filled = [index for index, row in enumerate(rows) if row]
    if len(filled) < _FEWEST_ROWS or filled[-1] - filled[0] + 1 != len(filled):
        return None
    head = list(dropwhile(_GRID_BOUNDS.match, reversed(lines[: filled[0]])))
    tail = lines[filled[-1] + 1 :]
    if any(map(_BAD_ROW.match, head + tail)) or any(map(_COLUMN_NAMES.match, head)):
        return None
    cells = np.array([row.groups() for row in filter(None, rows)])
    points = np.strings.replace(np.strings.lower(cells), "d", "e").astype(np.float64)
    return (points, bool(head)) if np.isfinite(points).all() else None


def _lednicer_outline(counts: Floats, rest: Floats, has_title: bool) -> Floats | None:
    if not ((counts >= 2) & (counts % 1 == 0)).all():
        return None
    upper, lower = np.split(rest, [np.argmin(np.diff(rest[:, 0])) + 1])
    if not _spans(upper, rest):
        return None
    is_counted = counts.tolist() == [len(upper), len(lower)]
    if is_counted and _spans(lower, rest):
        return np.vstack([upper[::-1], lower])
    is_no_point = is_counted or counts[1] > rest[:, 1].max() + np.ptp(rest[:, 0])
    if is_no_point and has_title and counts.min() >= _FEWEST_ROWS:
        raise ValueError(
            f"the first row seems to count the points of an airfoil's two surfaces, as "
            f"{counts[0]:g} and {counts[1]:g}, but {len(upper)} and {len(lower)} follow, or they "
            "do not run from nose to tail. Correct it."
        )
    return None


def _spans(surface: Floats, whole: Floats) -> bool:
    """Whether a surface runs from the nose to the tail."""
    x = surface[:, 0]
    low = whole[:, 0].min()
    high = whole[:, 0].max()
    slack = _NEAR_END * (high - low)
    return bool(x[0] <= low + slack and x[-1] >= high - slack and (np.diff(x) >= -slack).all())
