"""Airfoil tables: a free title, rows of x and y, and often a note below them."""

from __future__ import annotations

import re
from itertools import dropwhile

import numpy as np

from .._arguments import Floats

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_ROW = re.compile(rf"\s*({_NUMBER})(?:\s*[,;]\s*|\s+)({_NUMBER})\s*")
# What may be a damaged row, and is never taken for a title or a note.
_BAD_ROW = re.compile(r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?(\s|[,;]|$)|nan\b|n/a\b|#N/A)", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"\W*(y|lat|north|n\b)\S*[\s,;]+(x|lon|east|e\b)", re.IGNORECASE)
_FEWEST_ROWS = 7
_MOST_ROWS = 100_000
# Both surfaces begin and end within this share of the chord of its ends.
_NEAR_END = 0.05


def airfoil_outline(text: str) -> Floats | None:
    """The vertices, if the text has Selig's layout or Lednicer's.

    Selig's goes from the tail round the nose and back. Lednicer's gives the numbers of points
    on the two surfaces, and then each surface from the nose.
    """
    if text.count("\n") > _MOST_ROWS:
        return None
    lines = list(filter(str.strip, text.split("\n")))
    rows = [_ROW.fullmatch(line) for line in lines]
    filled = [index for index, row in enumerate(rows) if row]
    if len(filled) < _FEWEST_ROWS:
        return None
    head = lines[: filled[0]]
    tail = lines[filled[-1] + 1 :]
    # The program MSES has the four bounds of its grid below the title.
    head = list(dropwhile(re.compile(rf"\s*({_NUMBER}\s+){{3}}{_NUMBER}\s*$").match, head[::-1]))
    is_unbroken = filled[-1] - filled[0] + 1 == len(filled)
    if (
        not is_unbroken
        or any(map(_BAD_ROW.match, head + tail))
        or any(map(_COLUMN_NAMES.match, head))
    ):
        return None
    points = np.array(
        [[x.lower().replace("d", "e") for x in row.groups()] for row in rows if row], float
    )
    if not np.isfinite(points).all():
        return None
    counts = points[0]
    rest = points[1:]
    if (counts >= 2).all() and (counts % 1 == 0).all():
        drop = int(np.argmin(np.diff(rest[:, 0]))) + 1
        upper = rest[:drop]
        lower = rest[drop:]
        is_counted = counts.tolist() == [len(upper), len(lower)]
        if _spans(upper, rest) and (
            is_counted or counts[1] > rest[:, 1].max() + np.ptp(rest[:, 0])
        ):
            if is_counted and _spans(lower, rest):
                return np.vstack([upper[::-1], lower])
            if head and counts.min() >= _FEWEST_ROWS:
                raise ValueError(
                    f"the first row seems to count the points of an airfoil's two surfaces, as "
                    f"{counts[0]:g} and {counts[1]:g}, but {len(upper)} and {len(lower)} follow, "
                    "or they do not run from nose to tail. Correct it."
                )
    nose = int(np.argmin(points[:, 0]))
    is_selig = _spans(points[nose::-1], points) and _spans(points[nose:], points)
    has_holes = len(np.unique(points, axis=0)) < len(points) - 2
    return points if is_selig and not has_holes else None


def _spans(surface: Floats, whole: Floats) -> bool:
    """Whether a surface runs from the nose to the tail."""
    x = surface[:, 0]
    low = whole[:, 0].min()
    high = whole[:, 0].max()
    slack = _NEAR_END * (high - low)
    return bool(x[0] <= low + slack and x[-1] >= high - slack and (np.diff(x) >= -slack).all())
