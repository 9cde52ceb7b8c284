"""The curves of a drawing, cut into segments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ._elements import Elements, Section
from ._limits import refuse_more
from ._units import Sizing

MAX_SEGMENTS = 5_000_000
# As shares of the drawing's diagonal: the usual tolerance, and the least.
_USUAL = 1e-5
_LEAST = 1e-10
# Unless a tolerance is given, a chord also stays within this share of its length of its arc, so
# that a small circle in a large drawing still has 64 sides.
_SAGITTA = 0.02


class Arc(NamedTuple):
    """A smooth piece: `points` maps parameters to shape (n, 3). Between `knots` it bends little."""

    points: Callable[[Floats], Floats]
    knots: Floats


class Curve(NamedTuple):
    """Pieces that follow each other: arcs, or the corners of straight runs, of shape (n, 3)."""

    section: Section
    pieces: Sequence[Arc | Floats]
    is_closed: bool


def cut_curves(curves: Sequence[Curve], metres: float | None, sizing: Sizing) -> Elements:
    """Segments that keep within the tolerance of the curves."""
    curves = [curve for curve in curves if curve.pieces]
    if not curves:
        raise ValueError("the drawing has no lines or curves. Convert text and images to paths.")
    pieces = [piece for curve in curves for piece in curve.pieces]
    rough = np.vstack([x.points(x.knots) if isinstance(x, Arc) else x for x in pieces])
    if not np.abs(rough).max() < 1e100:
        raise ValueError("a coordinate is NaN or infinite. Give finite numbers.")
    size = float(np.linalg.norm(np.ptp(rough, axis=0)))
    tolerance = sizing.chord_error(metres, size, _USUAL, _LEAST)
    sagitta = _SAGITTA if sizing.tolerance is None else np.inf
    objects = []
    count = 0
    for section, own, is_closed in curves:
        runs = [_cut(x, tolerance, sagitta) if isinstance(x, Arc) else x for x in own]
        # Each piece ends where the next begins, but for rounding.
        points = np.vstack([*(run[:-1] for run in runs), runs[-1][-1:]])
        is_closed |= len(points) > 3 and np.abs(points[0] - points[-1]).max() <= 1e-9 * size
        if is_closed and np.abs(points[0] - points[-1]).max() <= 1e-9 * size:
            points = points[:-1]
        starts = np.arange(len(points) - (not is_closed))
        objects.append((section, points, np.column_stack([starts, (starts + 1) % len(points)])))
        count += len(starts)
        refuse_more(count, MAX_SEGMENTS, "segments or more at this tolerance")
    elements = Elements.from_objects(objects)
    numbers = {section: index for index, section in enumerate(dict.fromkeys(elements.sections))}
    section_of = np.array([numbers[section] for section in elements.sections])[elements.section_of]
    curve_of = elements.section_of
    return replace(
        elements, sections=list(numbers), section_of=section_of, metres=metres, curve_of=curve_of
    )


def _cut(arc: Arc, tolerance: float, sagitta: float) -> Floats:
    """Halve each chord until the points at its quarters are near enough to it."""
    knots = arc.knots
    is_open = np.ones(len(arc.knots) - 1, dtype=bool)
    while is_open.any() and len(knots) <= MAX_SEGMENTS:
        rows = np.flatnonzero(is_open)
        probes = np.linspace(knots[rows], knots[rows + 1], 5)
        start, *inner, end = arc.points(probes.ravel()).reshape(5, -1, 3)
        lengths = np.linalg.norm(end - start, axis=1)
        along = (end - start) / np.maximum(lengths, 1e-300)[:, None]
        feet = np.clip(((inner - start) * along).sum(axis=2), 0, lengths)
        errors = np.linalg.norm(inner - start - feet[..., None] * along, axis=2).max(axis=0)
        # Between the probes the error can be a little larger.
        limits = 0.95 * np.clip(sagitta * np.maximum(lengths, 1e-300), tolerance / 1e3, tolerance)
        is_open[rows] = errors > limits
        knots = np.insert(knots, np.flatnonzero(is_open) + 1, probes[2, is_open[rows]])
        is_open = is_open.repeat(1 + is_open)
    return arc.points(knots)
