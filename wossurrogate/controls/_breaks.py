"""Finds the places at which g or the kind of condition jumps on a plane boundary."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ..search import Probes, locate_jumps
from ._placement import thinned


def jump_places(boundary: Any) -> Floats:
    def values(points: Floats, parts: Integers) -> Floats:
        return np.nan_to_num(boundary.dirichlet_rows(points, parts).values)

    return _located(boundary, values, boundary.survey.places[boundary.survey.is_value])


def junction_places(boundary: Any) -> Floats:
    data = boundary.problem.data.boundary

    def labels(points: Floats, parts: Integers) -> Floats:
        return data.is_wall[parts] * (1.0 + data.field_indices(parts))

    return _located(boundary, labels, boundary.survey.places)


def _located(boundary: Any, function: Callable[..., Floats], places: Floats) -> Floats:
    def probe(places: Floats) -> Probes:
        points, parts = boundary.project(places)
        return Probes(boundary.operator.to_places(points), function(points, parts))

    if not len(places):
        return places
    samples = probe(places)
    x, y = samples.points.T
    gaps = np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + boundary.resolution**2)
    slopes = np.abs(samples.values[:, None] - samples.values) / gaps
    firsts = np.argsort(-slopes.max(axis=1), kind="stable")[: np.count_nonzero(slopes.any(axis=1))]
    seconds = slopes.argmax(axis=1)[firsts]
    middles = (samples.points[firsts] + samples.points[seconds]) / 2
    kept = thinned(middles, 1.5 * gaps[firsts, seconds], 24)
    ends = samples.take(firsts[kept]), samples.take(seconds[kept])
    least = 1e-4 * np.ptp(samples.values)
    found = locate_jumps(probe, *ends, boundary.resolution, least).first.points
    return found[thinned(found, np.full(len(found), 800 * boundary.resolution), len(found))]
