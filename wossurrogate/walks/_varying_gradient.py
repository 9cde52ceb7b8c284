"""The first step of a gradient under varying coefficients.

For ½Δu + β·∇u − cu + f/k = 0 on a ball of radius R about x, with ξ and η uniform,

    ∇u(x) = E[(d/R) ξ u(x + Rξ) + m η (β·∇u − cu + f/k)(x + sη)],
    m = 2Rd/(d + 1),   s = R U₁ U₂^(1/(d+1)).

One of the three terms in u is drawn. That in ∇u starts again from x + sη, and R ≤ 1/(2Λ) keeps its
factor below 1. The others end in a walk. Beyond a wall, the coefficients are those at the start.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..sampling import (
    ACCEPTANCE,
    LENGTHS,
    RETRY,
    SOURCE,
    Words,
    branch_words,
    uniform_directions,
    uniform_pairs,
)
from ._bounds import Bounds
from ._lanes import Lanes
from ._law import FirstStep, Samples
from ._problem import WalkProblem

# Of the radius that a step may have. The rest is room for the next ball.
_RADIUS_SHARE = 0.75


def first_step(problem: WalkProblem, bounds: Bounds, lanes: Lanes) -> FirstStep:
    """Move the lanes to where their walks start, using their words."""
    n = lanes.n
    dim = lanes.dim
    geometry = problem.geometry
    cells = bounds.cells
    points = np.empty((n, dim))
    (weights, killing) = np.empty((2, n))
    # ∇u at the start is `factor` times the derivative along `heading` at the present point.
    exit_factor, source_factor, factor = np.empty((3, dim, n))
    rows = np.arange(n)
    position = lanes.position[:, :n].copy()
    words = lanes.words[:n].copy()
    heading = None
    room = lanes.radius[:n].copy()
    starts = position.copy()
    gaps = lanes["gap"][:n] if "gap" in lanes else room.copy()
    while m := len(rows):
        cap, rate = cells.table[cells.cell_of(position), :2].T
        radius = np.minimum(np.minimum(_RADIUS_SHARE * room, cap), 0.5 / rate)
        outward = _directions(words, dim)
        inward = _directions(_branched(words, SOURCE), dim)
        first, second = uniform_pairs(words, m, LENGTHS)
        inner = position + radius * first * second ** (1 / (dim + 1)) * inward
        travelled = np.linalg.norm(inner - starts[:, rows], axis=0)
        points[rows] = geometry.frame.to_points(inner, m)
        inside_domain = np.where(travelled < gaps[rows], inner, starts[:, rows])
        places = geometry.frame.to_points(np.ascontiguousarray(inside_domain), m)
        operator = bounds.coefficients.operator(places)
        mass = 2 * radius * dim / (dim + 1)

        # Each chance is in proportion to the bound on its term.
        again = np.minimum(mass * np.linalg.norm(operator.advection, axis=0), 0.5)
        inside = np.minimum(mass * operator.killing * radius / 2, 0.25)
        first, second = uniform_pairs(words, m, ACCEPTANCE)
        goes_on = first < again
        from_inside = second < inside
        sphere = dim / (radius * (1 - inside)) * outward
        interior = -mass * operator.killing / np.where(from_inside, inside, 1.0) * inward
        terms = np.where(from_inside, interior, sphere) / (1 - again), mass / (1 - again) * inward
        onward = mass / np.where(goes_on, again, 1.0) * inward
        exit_factor[:, rows], source_factor[:, rows], factor[:, rows] = (
            each if heading is None else factor[:, rows] * np.einsum("in,in->n", heading, each)
            for each in (*terms, onward)
        )
        weights[rows] = 1 / (operator.diffusivity * problem.time_scale)
        killing[rows] = operator.killing / weights[rows]
        lanes.position[:, rows] = np.where(from_inside, inner, position + radius * outward)

        room = (lanes.radius[rows] - travelled)[goes_on]
        rows = rows[goes_on]
        words = _branched(words[goes_on], RETRY)
        position, heading = (np.compress(goes_on, a, axis=1) for a in (inner, operator.advection))
    source = Samples("source", np.arange(n), weights, points)
    return FirstStep(exit_factor, np.ones(n), source_factor, source, killing)


def _branched(words: Words, tag: int) -> Words:
    words = words.copy()
    branch_words(words, len(words), tag)
    return words


def _directions(words: Words, dim: int) -> Floats:
    directions = np.empty((dim, len(words)))
    uniform_directions(words, len(words), directions)
    return directions
