"""Finds the points at which g or the kind of condition jumps on a plane boundary, by probing it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ._angles import Angles
from ._boundary import Boundary, BoundaryPoints, ring
from ._placement import thinned

_MAX_CANDIDATES = 24
_MAX_ZOOMS = 40
# The angle solutions grow like e^{κ·distance}, and the other solutions have to cancel that.
_MAX_GROWTH = 6.0


class Jumps(NamedTuple):
    """The solutions that jump with g, and g exactly at their centres."""

    family: Angles
    centre_values: Floats

    def samples(self, boundary: Boundary) -> BoundaryPoints:
        """Points at every scale, since only close ones tell a jump from a steep slope."""
        centres = self.family.centres
        finest = min(max(1e-6, 1e6 * boundary.resolution), 1e-2)
        scales = np.geomspace(finest, 0.2, 8)
        near = boundary.around(np.repeat(centres, len(scales), 0), np.tile(scales, len(centres)), 2)
        exact = np.tile(np.eye(1, near.weights.shape[1]), (len(centres), 1))
        return BoundaryPoints.joined(BoundaryPoints(centres, self.centre_values, exact), near)

    def settle(self, samples: BoundaryPoints) -> BoundaryPoints:
        """Give g one value at each centre, where two parts may each claim their own."""
        values = samples.values.copy()
        family = self.family
        for centre, radius, value in zip(
            family.centres, family.radii, self.centre_values, strict=True
        ):
            is_there = ((samples.points - centre) ** 2).sum(axis=1) <= radius**2
            values[is_there & ~samples.is_wall] = value
        return samples._replace(values=values)


def find_jumps(boundary: Boundary, samples: BoundaryPoints) -> Jumps | None:
    """The jumps that show between the samples, if a solution can be cut away from them."""
    equation = boundary.equation
    if equation.kappa + equation.speed > (0 if equation.is_open else _MAX_GROWTH):
        return None
    walled, boundary, radius = boundary, boundary.with_values(), 8 * boundary.resolution
    found = _located(boundary, samples.take(~samples.is_wall))
    if walled.walls is not None:
        around = walled.nearest(found.points[:, None] + 1e3 * radius * ring(8))
        found = found.take(np.flatnonzero(~around.is_wall.reshape(-1, 8).any(axis=1)))
    if not len(found.values):
        return None
    rows, corners = boundary.corners(found.points, np.full(len(found.values), 1e3 * radius))
    is_there = np.linalg.norm(corners.points - found.points[rows], axis=1) <= radius
    found.points[rows[is_there]], found.values[rows[is_there]], _ = corners.take(is_there)

    directions = boundary.outward(found.points, np.full(len(found.values), max(1e-5, 1e2 * radius)))
    lengths = _cut_lengths(boundary, found.points, directions, 4 * radius)
    usable = np.isinf(lengths) if equation.kappa else lengths > 1e3 * radius
    if not usable.any():
        return None
    count = int(usable.sum())
    family = Angles(
        equation,
        centres=found.points[usable],
        directions=directions[usable],
        inverse_lengths=1 / lengths[usable],
        radii=np.full(count, radius),
        log_scales=np.full(count, 1 + equation.kappa + equation.speed),
    )
    return Jumps(family, found.values[usable])


def find_junctions(boundary: Boundary) -> Floats:
    """The points at which a wall meets a value or another wall."""
    assert boundary.walls is not None
    data = boundary.walls.data
    labelled = boundary.with_values(
        lambda _, parts: data.is_wall[parts] * (1.0 + data.field_indices(parts))
    )
    return _located(labelled, labelled.nearest(boundary.spread.points)).points


def _located(boundary: Boundary, samples: BoundaryPoints) -> BoundaryPoints:
    if not len(samples.values):
        return samples
    found = _zoom(boundary, *_steepest_pairs(boundary, samples))
    count = len(found.values)
    return found.take(thinned(found.points, np.full(count, 800 * boundary.resolution), count))


def _steepest_pairs(boundary: Boundary, samples: BoundaryPoints) -> tuple[Floats, Floats]:
    """Pairs of points (k, 2, 2) between which g changes fastest, and their values (k, 2)."""
    points, values, _ = samples
    x, y = samples.lanes
    squares = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    slopes = np.abs(values[:, None] - values) / np.sqrt(squares + boundary.resolution**2)
    partners = slopes.argmax(axis=1)
    steepest = slopes[np.arange(len(values)), partners]
    order = np.argsort(-steepest, kind="stable")[: np.count_nonzero(steepest)]
    pairs = np.column_stack([order, partners[order]])
    widths = np.sqrt(squares[pairs[:, 0], pairs[:, 1]])
    pairs = pairs[thinned(points[pairs].mean(axis=1), 1.5 * widths, _MAX_CANDIDATES)]
    return points[pairs], values[pairs]


def _zoom(boundary: Boundary, points: Floats, values: Floats) -> BoundaryPoints:
    """Narrow each pair down to rounding, and drop it once its change in g fades."""
    along = np.linspace(0, 1, 17)[1:-1, None]
    around = ring(9)
    least_rise = np.abs(values[:, 1] - values[:, 0]) / 8
    found = [np.empty((0, 3))]
    stalls = np.zeros(len(points))
    for _ in range(_MAX_ZOOMS):
        if not len(points):
            break
        first = points[:, :1]
        chord = points[:, 1:] - points[:, :1]
        widths = np.linalg.norm(chord, axis=2, keepdims=True)
        # The chord cuts off a corner between the two, but the ring lands on it.
        probes = np.hstack([first + along * chord, first + chord / 2 + widths * around])
        landed = boundary.nearest(probes)
        points = np.hstack([points, landed.points.reshape(probes.shape)])
        values = np.hstack([values, landed.values.reshape(probes.shape[:2])])
        is_high = values > values[:, :2].mean(axis=1, keepdims=True)
        z = points[..., 0] + 1j * points[..., 1]
        gaps = np.where(
            is_high[:, :, None] > is_high[:, None], abs(z[:, :, None] - z[:, None]), 9.0
        )
        gaps = gaps.reshape(len(z), -1)
        rows = np.arange(len(z))[:, None]
        closest = np.column_stack(np.divmod(gaps.argmin(axis=1), z.shape[1]))
        points = points[rows, closest]
        values = values[rows, closest]
        gap = gaps.min(axis=1)
        stalls += gap > 0.9 * widths.ravel()
        persists = (np.abs(values[:, 1] - values[:, 0]) > least_rise) & (stalls < 2)
        done = persists & (gap <= boundary.resolution)
        found.append(np.column_stack([points[done, 0], values[done, 0]]))
        going = persists & ~done
        points, values, least_rise, stalls = (
            a[going] for a in (points, values, least_rise, stalls)
        )
    table = np.vstack(found)
    return BoundaryPoints(table[:, :2], table[:, 2], table[:, :0])


def _cut_lengths(boundary: Boundary, centres: Floats, directions: Floats, start: float) -> Floats:
    """How far each ray is proven to stay outside, up to its deepest point; inf if for ever."""
    end = 2.2 * boundary.equation.radius
    steps = np.geomspace(start, end, int(np.log(end / start) / np.log(1.25)) + 2)
    depths = boundary.depth(centres[:, None] + steps[:, None] * directions[:, None])
    # Successive balls that hold no boundary overlap, so the stretch between them is clear.
    overlaps = (depths[:, :-1] + depths[:, 1:] > np.diff(steps)) & (depths[:, :-1] > 0)
    clear = np.logical_and.accumulate(overlaps, axis=1)
    deepest = steps[np.where(clear, depths[:, :-1], 0.0).argmax(axis=1)]
    return np.where(clear[:, -1], np.inf, deepest)
