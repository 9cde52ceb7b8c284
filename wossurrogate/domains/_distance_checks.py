"""What can be seen to be wrong with a signed distance function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats, brief
from ._region import find_crossings, random_directions

Function = Callable[[Floats], Floats]
_STEEPEST = 1.001
# Leaves room for a function that computes in float32.
_COARSE_ROUNDING = 1e-6


def checked_values(function: Callable[[Floats], Any], scratch: Floats, points: Floats) -> Floats:
    """The function's finite values at `scratch`, a copy of the points that it may change."""
    if len(points) == 0:
        return np.empty(0)
    values = np.asarray(function(scratch))
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(
            f"function must return shape ({len(points)},) for X of shape {points.shape}, one value "
            f"for each row; got shape {values.shape}. Write X[:, 0] for the first coordinate, and "
            "take norms with axis=1."
        )
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"function must return real distances, negative inside; got {values.dtype} values."
        )
    values = values.astype(np.float64, copy=False).reshape(-1)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise ValueError(
            f"function returned {'NaN' if np.isnan(values[row]) else 'infinity'} at "
            f"{brief(points[row])}. It must be finite everywhere between lower and upper."
        )
    return values


def check_bounds(function: Function, bounds: Floats, inside: Floats) -> None:
    """Refuse an inside that reaches past the bounds: descend on each face from its lowest probe."""
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    widths = bounds[1] - bounds[0]
    faces = np.arange(2 * dim)

    def lowest(candidates: Floats) -> tuple[Floats, Floats]:
        candidates = np.clip(candidates, *bounds)
        candidates[faces, :, faces // 2] = bounds[faces % 2, faces // 2, None]
        values = function(candidates.reshape(-1, dim)).reshape(2 * dim, -1)
        return candidates[faces, values.argmin(axis=1)], values.min(axis=1)

    count = max(4, 4096 // dim**2)
    probes = [bounds.mean(axis=0), inside.mean(axis=0), *inside[:count]]
    probes.extend(rng.uniform(bounds[0], bounds[1], (count, dim)))
    points, values = lowest(np.tile(probes, (2 * dim, 1, 1)))
    for stride in np.geomspace(0.1, 1e-3, 10):
        moves = stride * widths * rng.standard_normal((2 * dim, 2 + count // 8, dim))
        moves[:, 0] = 0
        points, values = lowest(points[:, None] + moves)
    face = int(np.argmin(values))
    if values[face] < -_COARSE_ROUNDING * widths.min() - 1e-15 * np.abs(bounds).max():
        raise ValueError(
            f"The inside reaches past {('lower', 'upper')[face % 2]}[{face // 2}]: function is "
            f"{values[face]:.3g} at {brief(points[face])}. Widen the bounds, or cut the shape off "
            "within the function; and check that it is negative inside, not outside."
        )


def check_slope(function: Function, bounds: Floats, inside: Floats, rounding: float) -> None:
    """Refuse a function that changes faster than distance does, between any pair of probes."""
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    size = float(np.min(bounds[1] - bounds[0]))
    count = max(16, 4096 // dim)
    rim = _rim(function, bounds, inside, rounding)
    centers = np.concatenate(
        [rng.uniform(bounds[0], bounds[1], (count, dim)), inside[:count], rim[:count]]
    )
    for step in (0.1 * size, 3e-3 * size, 1e-4 * size):
        # In high dimensions a random direction shows little of the slope, so follow the gradient.
        here = function(centers)
        slopes = np.empty_like(centers)
        for axis in range(dim):
            moved = centers.copy()
            sign = np.where(centers[:, axis] + step < bounds[1, axis], 1.0, -1.0)
            moved[:, axis] += sign * step / dim
            slopes[:, axis] = sign * (function(moved) - here)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-200)
        for directions in (slopes, random_directions(len(centers), dim, rng)):
            a, b = (np.clip(centers + side * step * directions, *bounds) for side in (-1, 1))
            rises = np.abs(function(a) - function(b))
            runs = np.linalg.norm(a - b, axis=1)
            is_steep = rises > _STEEPEST * runs + _COARSE_ROUNDING * size + rounding
            if is_steep.any():
                row = np.flatnonzero(is_steep)[np.argmax(rises[is_steep] / runs[is_steep])]
                raise ValueError(
                    f"function is not 1-Lipschitz: its slope is {rises[row] / runs[row]:.4g} near "
                    f"{brief(centers[row])}, so walks would jump the boundary. Return a distance, "
                    "not its square, or divide the function by its steepest slope."
                )


def measure_noise(function: Function, bounds: Floats, inside: Floats, rounding: float) -> float:
    """How far from zero the function can stay on its own boundary, as it does in float32."""
    residual = float(np.abs(function(_rim(function, bounds, inside, rounding))).max(initial=0))
    return min(4 * residual, 10 * _COARSE_ROUNDING * float(np.abs(bounds).max()))


def _rim(function: Function, bounds: Floats, inside: Floats, rounding: float) -> Floats:
    """Boundary points, found between inside points and the faces of the bounds."""
    directions = random_directions(len(inside), inside.shape[1], np.random.default_rng(0))
    room = np.where(directions > 0, bounds[1], bounds[0]) - inside
    ends = np.clip(inside + directions * (room / directions).min(axis=1, keepdims=True), *bounds)
    values = function(inside), function(ends)
    is_out = values[1] > 0

    def within_bounds(points: Floats) -> Floats:
        return function(np.clip(points, *bounds))

    values = values[0][is_out], values[1][is_out]
    rim = find_crossings(within_bounds, inside[is_out], ends[is_out], values, rounding)
    return np.clip(rim, *bounds)
