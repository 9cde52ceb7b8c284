"""Where to put points: uniformly, in the boundary layer, on the boundary, and near others."""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import (
    Domain,
)
from ..problems import Problem

LOW_DIMENSION = 3


def boundary_points(domain: Domain, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
    """About n points and their parts: most by area, the rest so that no small part is missed."""
    if not domain.part_groups():  # The whole space
        return np.zeros((0, domain.dim)), np.zeros(0, np.intp)
    n_extra = n // 8 + 1
    by_area = domain.draw_boundary(max(n - 2 * n_extra, 1), rng)
    # A hole with next to no area is still the nearest boundary for a fair share of the volume.
    by_volume = domain.closest_points(domain.sample(n_extra, rng))
    small, small_parts = domain.landmarks(rng)
    some = rng.permutation(len(small))[: max(n_extra, 64)]
    points = np.vstack([by_area[0], by_volume[0], small[some]])
    parts = np.hstack([by_area[1], by_volume[1], small_parts[some]])
    rarity = 1 / np.bincount(parts)[parts]
    parents = points[rng.choice(len(points), n_extra, p=rarity / rarity.sum())]
    by_part = domain.closest_points(scatter(domain, parents, rng))
    return np.concatenate([points, by_part[0]]), np.concatenate([parts, by_part[1]])


def boundary_data(problem: Problem, points: Floats, parts: Integers) -> Floats:
    """The solution at boundary points: exact, and free of walks. It is NaN on walls."""
    values = np.full(len(points), np.nan)
    wanted = is_in_window(problem.domain, points)
    if wanted.any():
        values[wanted] = problem.data.boundary(
            points[wanted], parts[wanted], np.zeros(wanted.sum())
        )
    return values


def is_in_window(domain: Domain, points: Floats) -> Booleans:
    window = getattr(domain, "window", None)
    return np.ones(len(points), bool) if window is None else window.contains(points)


def layer_points(domain: Domain, n: int, rng: np.random.Generator) -> Floats:
    """Points on chords from the boundary to uniform points, at 0.001 to 0.3 of their length."""
    feet = _feet(domain, n, rng)
    fractions = 10 ** rng.uniform(-3, -0.5, (n, 1))
    return _step_inside(domain, feet, fractions * (domain.sample(n, rng) - feet), rng)


def deep_points(domain: Domain, n: int, rng: np.random.Generator) -> Floats:
    """Points anywhere on chords from the boundary: half to uniform points, half to their centroid.

    In many dimensions they reach the middle of the domain, where uniform points never fall.
    """
    feet = _feet(domain, n, rng)
    ends = domain.sample(n, rng)
    ends[::2] = ends.mean(axis=0)
    return _step_inside(domain, feet, rng.random((n, 1)) * (ends - feet), rng)


def scatter(
    domain: Domain,
    points: Floats,
    rng: np.random.Generator,
    finest: float = 1e-3,
    widest: float = 0.1,
    some_axes: bool = False,
) -> Floats:
    """Each point moved at random, by a log-uniform share of the domain's size.

    A move along only some axes can stay on an edge, and keeps what the other axes have gained.
    """
    scales = 10 ** rng.uniform(np.log10(finest), np.log10(widest), (len(points), 1))
    steps = scales * np.ptp(domain.bounds, axis=0) * rng.standard_normal(points.shape)
    if some_axes:
        draws = rng.random(points.shape)
        chances = domain.dim ** -rng.random((len(points), 1))
        steps *= draws <= np.maximum(chances, draws.min(axis=1, keepdims=True))
    return points + steps


def _feet(domain: Domain, n: int, rng: np.random.Generator) -> Floats:
    """n points of the boundary, of which the edge of a window is part."""
    feet = boundary_points(domain, n, rng)[0]
    if (window := getattr(domain, "window", None)) is not None:
        feet = np.vstack([feet[window.contains(feet)], window.sample_boundary(n, rng)])
    return rng.permutation(feet)[:n]


def _step_inside(domain: Domain, starts: Floats, steps: Floats, rng: np.random.Generator) -> Floats:
    """Take each step, backwards or shortened if need be; a uniform point where nothing fits."""
    points = np.empty_like(starts)
    pending = np.arange(len(starts))
    for factor in (1, -1, 0.25, -0.25, 0.05, -0.05):
        points[pending] = starts[pending] + factor * steps[pending]
        pending = pending[domain.signed_distance_bound(points[pending]) <= domain.rounding]
        if not len(pending):
            return points
    points[pending] = domain.sample(len(pending), rng)
    return points
