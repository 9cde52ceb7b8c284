"""Short walks, which sample a function's residual within a cell or two of where they start.

A walk takes mirror steps of radius h/4, for the leaf that it is in, or less near a re-entrant edge,
or a Dirichlet part, where it ends. Otherwise it stops when its budget of steps is spent. The sum of
weight × residual over its samples estimates S, the part of the function's error of short range.

- In the ball of a step, one point stands for ∫ G · residual, with G the ball's Green's function.
- A step that would end a depth t beyond a wall is reflected. It gives a sample of weight
  2t/(k + αt) there, and the walk's weight is multiplied by (k − αt)/(k + αt).
- Drift tilts the directions, by the von Mises–Fisher law, and killing discounts the weight.

Coefficients are frozen in each leaf. That is crude, but the walks need find only the first digit
of an error that is small already.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import borrowed, inlined, kernel
from .._records import Record
from ..sampling import Words, branch, exp, high_uniform, low_uniform
from ._equation import Equation
from ._facets import (
    Vector,
    closest_on_edge,
    closest_point,
    corner,
    dot,
    minus,
    moved,
    normal,
    row,
)
from ._rays import bounce, first_hit, nearest_facet, uniform_direction
from ._splines import GRADIENT, LAPLACIAN, VALUE
from ._tree import NEAR, NONE, CellTree, anchors, cell_at, locate, members

_MOST_STEPS = 512
_MOST_REFLECTIONS = 64
_ROOM = 2**16
#: A walk ends within this fraction of its cell's width from a Dirichlet part, or nearer if asked.
_SHELL = 1 / 256
# Reflection is wrong in a ball that holds a re-entrant edge, where the error is at its largest.
# Steps shrink to this fraction towards an edge that turns by over 25°.
_LEAST_STEP = 1 / 32
_EDGE_COSINE = 0.9
# Branches of a step's random word.
_DIRECTION, _ROULETTE, _RADIUS = 1, 2, 3

# The columns of a leaf's row in `Law.leaves`.
_LONGEST, _COST, _DIFFUSIVITY, _KILLING, _TRANSFER, _DRIFT, _VELOCITY = 0, 1, 2, 3, 4, 5, 8


class Law(NamedTuple):
    """What a walk reads, beside the tree.

    Attributes
    ----------
    leaves : ndarray of shape (n_cells, 11)
        The longest step; the fraction of the budget that it costs; k; c/k; α where that varies;
        the drift (∇k − v)/k; and the v whose normal part adds to α.
    is_dirichlet, transfers : ndarray
        For each facet. α is NaN where it varies.
    is_near_dirichlet : ndarray of bool
        For each cell.
    edge_start, edges : ndarray
        The ends of the re-entrant edges of walls near each cell, as in a `CellTree`.
    """

    leaves: Floats
    is_dirichlet: np.ndarray
    transfers: Floats
    is_near_dirichlet: np.ndarray
    edge_start: Integers
    edges: Floats


def law_of(equation: Equation, tree: CellTree, budget: float, is_adjoint: bool) -> Law:
    """A step on the coarsest leaves costs 1/budget, and on finer ones less.

    So a walk from a fine region lasts long enough to reach cells that can carry what it leaves.
    """
    leaves = tree.leaves
    points = anchors(tree, tree.piece_start[leaves])
    forms = equation.inner_forms(points, is_adjoint)
    diffusivity = forms[:, LAPLACIAN]
    drift = forms[:, GRADIENT] / diffusivity[:, None]
    killing = -forms[:, VALUE] / diffusivity
    # The laws of a step are good while |drift| R ≤ 4 and |killing| R² ≤ 4.
    rates = np.maximum(np.linalg.norm(drift, axis=1) / 4, np.sqrt(np.abs(killing)) / 2)
    depths = np.maximum(tree.level[leaves] - equation.first_level, 0)

    table = np.zeros((len(tree.level), 11))
    table[leaves, _LONGEST] = 1 / np.maximum(1 / (NEAR * tree.widths(leaves)), rates)
    table[leaves, _COST] = 2.0 ** (-(depths - depths.min()) / 2) / budget
    table[leaves, _DIFFUSIVITY] = diffusivity
    table[leaves, _KILLING] = killing
    table[leaves, _DRIFT : _DRIFT + 3] = drift
    if is_adjoint:
        table[leaves, _VELOCITY:] = equation.velocity_at(points)

    entries, places = members(tree.near_start, leaves)
    facets = tree.near_facet[entries]
    is_near_dirichlet = np.zeros(len(table), bool)
    is_near_dirichlet[leaves[places[equation.is_dirichlet[facets]]]] = True
    varies = np.isnan(equation.constant_transfers[facets])
    if varies.any():
        cells = leaves[places[varies]]
        closest = _closest_points(tree, facets[varies], points[places[varies]])
        table[cells, _TRANSFER] = equation.transfers(closest, facets[varies])
    edges = _near_edges(equation, len(table), leaves[places], facets)
    return Law(table, equation.is_dirichlet, equation.constant_transfers, is_near_dirichlet, *edges)


def _near_edges(
    equation: Equation, n_cells: int, cells: Integers, facets: Integers
) -> tuple[Integers, Floats]:
    """From pairs of a cell and a facet near it. An edge belongs to the lower of its two facets."""
    corners, _, neighbours, dim = equation.boundary
    is_wall = ~equation.is_dirichlet
    is_edge = equation.boundary.reentrant_edges(_EDGE_COSINE)
    is_edge &= (is_wall[:, None] | is_wall[neighbours]) & (neighbours > np.c_[: len(corners)])
    rows, first = np.nonzero(is_edge[facets])
    ends = np.column_stack([first, (first + dim - 2) % 3])
    starts = np.searchsorted(cells[rows], np.arange(n_cells + 1))
    return starts, corners[facets[rows, None], ends]


@kernel
def _closest_points(tree: CellTree, facets: Integers, points: Floats) -> Floats:
    closest = np.empty_like(points)
    for i, facet in enumerate(facets):
        point = closest_point(tree.boundary.corners, tree.boundary.planes, facet, row(points, i))
        closest[i, 0], closest[i, 1], closest[i, 2] = point
    return closest


@dataclass(frozen=True, eq=False)
class GridSamples(Record):
    """Weighted points on their facets, or inside where the facet is NONE."""

    owners: Integers
    points: Floats
    facets: Integers
    weights: Floats
    pieces: Integers


class ShortWalks:
    """`n_walks` from each start. Iterating gives their samples, in blocks.

    Walk j from start i is the owner i · n_walks + j. With `for_gradient`, S at a start times its
    walk's row of `scores` estimates ∇S: the first step has its full length, no drift and no source,
    and is mirrored in Dirichlet parts too, with a change of sign.
    """

    def __init__(
        self,
        tree: CellTree,
        law: Law,
        starts: Floats,
        keys: Words,
        n_walks: int = 1,
        shells: Floats | None = None,
        for_gradient: bool = False,
    ) -> None:
        self._tree = tree
        self._law = law
        self._starts = starts, keys, np.ones(len(starts)) if shells is None else shells
        self._n_walks = n_walks
        self.steps = np.zeros(len(starts), np.int64)
        self.scores = np.zeros((len(starts) * n_walks if for_gradient else 0, 3))

    def __iter__(self) -> Iterator[GridSamples]:
        out = _Buffers(
            np.empty(_ROOM, np.int64),
            np.empty((_ROOM, 3)),
            np.empty(_ROOM, np.int64),
            np.empty(_ROOM),
            self.steps,
            self.scores,
        )
        done = 0
        while done < len(self.steps) * self._n_walks:
            done, n = _walk(self._tree, self._law, self._starts, self._n_walks, done, out)
            pieces = locate(self._tree, out.points[:n], out.facets[:n])
            yield GridSamples(
                out.owners[:n], out.points[:n], out.facets[:n], out.weights[:n], pieces
            )


class _Buffers(NamedTuple):
    owners: Integers
    points: Floats
    facets: Integers
    weights: Floats
    steps: Integers
    scores: Floats


@inlined
def _emit(out: _Buffers, n: int, x: Vector, facet: int, weight: float) -> int:
    out.points[n, 0], out.points[n, 1], out.points[n, 2] = x
    out.facets[n] = facet
    out.weights[n] = weight
    return n + 1


@inlined
def _radius_by_edges(law: Law, cell: int, x: Vector, longest: float) -> float:
    least = longest * longest
    for edge in range(law.edge_start[cell], law.edge_start[cell + 1]):
        gap = minus(closest_on_edge(corner(law.edges, edge, 0), corner(law.edges, edge, 1), x), x)
        least = min(least, dot(gap, gap))
    return longest if least == longest * longest else max(math.sqrt(least), _LEAST_STEP * longest)


@inlined
def _step(
    law: Law, cell: int, radius: float, word: np.uint64, dim: int
) -> tuple[Vector, float, float]:
    """The direction, the discounted time and the survival of a step, for Δ + drift·∇ − killing."""
    drift = (law.leaves[cell, _DRIFT], law.leaves[cell, _DRIFT + 1], law.leaves[cell, _DRIFT + 2])
    tilt = 0.5 * radius * math.sqrt(dot(drift, drift))
    word = branch(word, _DIRECTION)
    direction = uniform_direction(word, dim)
    time = radius * radius / (2 * dim)
    if tilt > 0:
        while low_uniform(branch(word, 1)) > exp(0.5 * radius * dot(drift, direction) - tilt):
            word = branch(word, 2)
            direction = uniform_direction(word, dim)
        # The mean move over the drift, from the continued fraction of a ratio of Bessel functions.
        square = tilt * tilt
        time *= dim / (dim + square / (dim + 2 + square / (dim + 4 + square / (dim + 6))))
    killed = time * law.leaves[cell, _KILLING]
    if killed == 0:
        return direction, time, 1.0
    # 1/survival is the mean of exp(√killing · R ξ₁), to second order in the killing.
    growth = 1 + killed * dim / (2 * dim + 4)
    survival = 1 / (1 + killed * growth)
    return direction, time * growth * survival, survival


@inlined
def _green_fraction(word: np.uint64, dim: int) -> float:
    """The distance from the centre of the unit ball, with the density of its Green's function."""
    first = low_uniform(word)
    second = high_uniform(word)
    if dim == 2:
        return math.sqrt(first * second)
    third = low_uniform(branch(word, 1))
    return max(min(first, second), min(max(first, second), third))


@inlined
def _trace(
    tree: CellTree,
    law: Law,
    cell: int,
    ray: tuple[Vector, Vector, float],
    source: tuple[float, float],
    weight: float,
    mirrors_dirichlet: bool,
    out: _Buffers,
    n: int,
) -> tuple[Vector, float, int]:
    """Move along a ray of (start, direction, length), with a source sample at (distance, weight).

    Returns the end, the walk's weight and the number of samples.
    """
    planes = tree.boundary.planes
    x, direction, length = ray
    to_source, source_weight = source
    k = law.leaves[cell, _DIFFUSIVITY]
    for _ in range(_MOST_REFLECTIONS):
        facet, t = first_hit(tree, cell, x, direction, length)
        if 0 <= to_source < t:
            n = _emit(out, n, moved(x, to_source, direction), NONE, weight * source_weight / k)
        if facet == NONE:
            return moved(x, t, direction), weight, n
        to_source -= t
        length -= t
        depth = length * dot(normal(planes, facet), direction)
        x, direction = bounce(planes, facet, x, direction, t)
        if law.is_dirichlet[facet]:
            if not mirrors_dirichlet:
                return x, 0.0, _emit(out, n, x, facet, weight)
            n = _emit(out, n, x, facet, 2 * weight)
            weight = -weight
            continue
        transfer = law.transfers[facet]
        if math.isnan(transfer):
            transfer = law.leaves[cell, _TRANSFER]
        for axis in range(3):
            transfer += law.leaves[cell, _VELOCITY + axis] * planes[facet, 0, axis]
        loss = max(transfer * depth, -0.5 * k)
        n = _emit(out, n, x, facet, weight * 2 * depth / (k + loss))
        weight *= (k - loss) / (k + loss)
    return x, weight, n


@kernel
def _walk(
    tree: CellTree,
    law: Law,
    starts: tuple[Floats, Words, Floats],
    n_walks: int,
    first: int,
    out: _Buffers,
) -> tuple[int, int]:
    """Run walks from the `first` until the buffers are full. Returns the next, and the samples."""
    tree, law, starts, out = borrowed((tree, law, starts, out))
    points, keys, shells = starts
    dim = tree.boundary.dim
    n = 0
    for walk in range(first, len(keys) * n_walks):
        if n > _ROOM - _MOST_STEPS * (_MOST_REFLECTIONS + 1):
            return walk, n
        start = walk // n_walks
        key = branch(keys[start], walk % n_walks)
        x = row(points, start)
        weight = 1.0
        spent = 0.0
        before = n
        for step in range(_MOST_STEPS):
            cell = cell_at(tree.children, x)
            if spent >= 1 or weight == 0 or not tree.is_leaf[cell]:
                break
            word = branch(key, step)
            longest = law.leaves[cell, _LONGEST]
            radius = _radius_by_edges(law, cell, x, longest)
            is_scored = step == 0 and len(out.scores) > 0
            if law.is_near_dirichlet[cell] and not is_scored:
                radius, facet, closest = nearest_facet(tree, law.is_dirichlet, cell, x, radius)
                if facet != NONE and radius < min(shells[start], longest * (_SHELL / NEAR)):
                    n = _emit(out, n, closest, facet, weight)
                    break

            direction, time, survival = _step(law, cell, radius, word, dim)
            # A short step is sampled now and then, and costs its share of the budget.
            share = (radius / longest) ** 2
            to_source = -1.0
            if is_scored:
                direction = uniform_direction(word, dim)
                survival = 1.0
                for axis in range(3):
                    out.scores[walk, axis] = dim / radius * direction[axis]
            elif share == 1 or low_uniform(branch(word, _ROULETTE)) < share:
                to_source = radius * _green_fraction(branch(word, _RADIUS), dim)
            ray = (x, direction, radius)
            source = (to_source, time / share)
            x, weight, n = _trace(tree, law, cell, ray, source, weight, is_scored, out, n)
            weight *= survival
            spent += share * law.leaves[cell, _COST]
            out.steps[start] += 1
        out.owners[before:n] = walk
    return len(keys) * n_walks, n


@kernel
def dipole_depths(
    tree: CellTree, law: Law, parts: Integers, points: Floats, facets: Integers
) -> Floats:
    """How far inside a Dirichlet part to start, so that a difference across it is a slope.

    That is a quarter of a step, and an eighth of the way to another part, a crease or the far side.
    """
    tree, law = borrowed((tree, law))
    planes = tree.boundary.planes
    depths = np.empty(len(points))
    for i, own in enumerate(facets):
        x = row(points, i)
        cell = cell_at(tree.children, x)
        longest = law.leaves[cell, _LONGEST]
        drift = (
            law.leaves[cell, _DRIFT],
            law.leaves[cell, _DRIFT + 1],
            law.leaves[cell, _DRIFT + 2],
        )
        depth = min(longest / 4, 0.1 / math.sqrt(dot(drift, drift)))
        for entry in range(tree.near_start[cell], tree.near_start[cell + 1]):
            facet = tree.near_facet[entry]
            is_smooth = dot(normal(planes, facet), normal(planes, own)) > 0.85
            if not (is_smooth and parts[facet] == parts[own]):
                gap = minus(closest_point(tree.boundary.corners, planes, facet, x), x)
                depth = min(depth, math.sqrt(dot(gap, gap)) / 8)
        depths[i] = max(depth, longest / 256)
    return depths
