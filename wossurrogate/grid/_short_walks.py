"""Short walks, which sample a function's residual within a cell or two of where they start.

A walk takes mirror steps of radius h/4, for the leaf that it is in, or less near a re-entrant edge,
or a Dirichlet part, where it ends. Otherwise it stops when its budget of steps is spent. The sum of
weight × residual over its samples estimates S, the part of the function's error of short range.

- In the ball of a step, one point stands for ∫ G · residual, with G the ball's Green's function.
- A step that would end a depth t beyond a wall is reflected. It gives a sample of weight
  2t/(k + αt) there, and the walk's weight is multiplied by (k − αt)/(k + αt).
- At an interface it crosses with the probability P = 2ρᵢ/(ρᵢ + Ω + ρⱼ), where ρ = t/k on each
  side, and is otherwise reflected. That is the method of images. It gives a sample of the residual
  T of `_interfaces`, with the weight 2ρᵢ. Into a better conductor P may exceed 1, and is cut to
  that, which adds a resistance of about ρᵢ. So steps shrink to keep t small there.
- Drift tilts the directions, by the von Mises–Fisher law, and killing discounts the weight.

Coefficients are frozen in each piece. That is crude, but the walks need find only the first digit
of an error that is small already.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, inlined, kernel
from .._records import Record
from ..sampling import Words, branch, exp, low_uniform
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
from ._queries import (
    anchors,
    bounce,
    cell_near,
    closest_points,
    first_hit,
    locate,
    nearest_facet,
    piece_of,
    uniform_direction,
)
from ._splines import GRADIENT, LAPLACIAN, VALUE
from ._tree import (
    NEAR,
    NONE,
    SKIN,
    CellTree,
    cell_at,
    cells_at,
    members,
)

_MOST_STEPS = 512
_MOST_REFLECTIONS = 64
# The samples of a block. It must hold the most that one walk can give.
_ROOM = 2**16
#: A walk ends within this fraction of its cell's width from a Dirichlet part, or nearer if asked.
_SHELL = 1 / 256
# Reflection is wrong in a ball that holds a re-entrant edge, where the error is at its largest.
# Steps shrink to this fraction towards an edge that turns by over 25°.
_LEAST_STEP = 1 / 32
_EDGE_COSINE = 0.9
# Away from the boundary the residual changes sign in every cell, so a walk's late steps add noise
# and next to nothing else. A step there costs this many times more of the budget.
_OPEN_COST = 4.0
# A step passes into a better conductor by at most this many shells.
_OVERSHOOT = 8.0
# The probability of crossing into a poorer one is raised to this, and the weight lowered to match.
_LEAST_CHANCE = 0.1
# Branches of a step's random word. The last is followed by one for each reflection.
_REDRAW, _ACCEPTANCE, _CROSSING = 1, 2, 3

# The columns of a row of `Law.pieces`.
_LONGEST, _COST, _DIFFUSIVITY, _KILLING, _TRANSFER, _DRIFT, _VELOCITY = 0, 1, 2, 3, 4, 5, 8


class Law(NamedTuple):
    """What a walk reads, beside the tree.

    Attributes
    ----------
    pieces : ndarray of shape (n_pieces, 11)
        The longest step; the fraction of the budget that it costs; k; c/k; α where that varies;
        the drift (∇k − v)/k; and the v whose normal part adds to α.
    is_dirichlet, transfers, resistances : ndarray
        For each facet. α is NaN where it varies.
    is_uphill, overshoots : ndarray
        Whether a better conductor lies beyond a facet, and the greatest t at which P ≤ 1 there.
    is_near_dirichlet, is_near_uphill : ndarray of bool
        For each cell.
    edge_start, edges : ndarray
        The ends of the re-entrant edges of walls, and of the creases of interfaces, near each cell,
        as in a `CellTree`.
    """

    pieces: Floats
    is_dirichlet: Booleans
    transfers: Floats
    resistances: Floats
    is_uphill: Booleans
    overshoots: Floats
    is_near_dirichlet: Booleans
    is_near_uphill: Booleans
    edge_start: Integers
    edges: Floats


def law_of(equation: Equation, tree: CellTree, budget: float, is_adjoint: bool) -> Law:
    """A step on the coarsest leaves at the boundary costs 1/budget, and on finer ones less.

    So a walk from a fine region lasts long enough to reach cells that can carry what it leaves.
    """
    leaves = tree.leaves
    pieces, places = members(tree.piece_start, leaves)
    cells = leaves[places]
    points = anchors(tree, pieces)
    forms = equation.inner_forms(points, tree.piece_material[pieces], is_adjoint)
    diffusivity = forms[:, LAPLACIAN]
    drift = forms[:, GRADIENT] / diffusivity[:, None]
    killing = -forms[:, VALUE] / diffusivity
    # The laws of a step are good while |drift| R ≤ 4 and |killing| R² ≤ 4.
    rates = np.maximum(np.linalg.norm(drift, axis=1) / 4, np.sqrt(np.abs(killing)) / 2)
    depths = np.maximum(tree.level[cells] - equation.first_level, 0)

    table = np.zeros((len(tree.piece_cell), 11))
    table[pieces, _LONGEST] = 1 / np.maximum(1 / (NEAR * tree.widths(cells)), rates)
    table[pieces, _COST] = 2.0 ** (-(depths - depths.min()) / 2) / budget
    table[pieces[_is_open(tree, cells)], _COST] *= _OPEN_COST
    table[pieces, _DIFFUSIVITY] = diffusivity
    table[pieces, _KILLING] = killing
    table[pieces, _DRIFT : _DRIFT + 3] = drift
    if is_adjoint:
        table[pieces, _VELOCITY:] = equation.velocity_at(points)

    entries, places = members(tree.near_start, leaves)
    near_cells = leaves[places]
    facets = tree.near_facet[entries]
    table[pieces, _TRANSFER] = _varying_transfers(equation, tree, near_cells, facets)[cells]

    def is_near(is_wanted: Booleans) -> Booleans:
        return np.bincount(near_cells[is_wanted[facets]], minlength=len(tree.level)) > 0

    is_uphill, overshoots = _overshoots(equation)
    return Law(
        table,
        equation.is_dirichlet,
        equation.constant_transfers,
        equation.resistances,
        is_uphill,
        overshoots,
        is_near(equation.is_dirichlet),
        is_near(is_uphill),
        *_near_edges(equation, len(tree.level), near_cells, facets),
    )


def _varying_transfers(
    equation: Equation, tree: CellTree, cells: Integers, facets: Integers
) -> Floats:
    """For every cell, α on a near facet where it varies. From pairs of a cell and a near facet."""
    transfers = np.zeros(len(tree.level))
    varies = np.isnan(equation.constant_transfers[facets])
    if varies.any():
        closest = closest_points(tree, facets[varies], tree.centres(cells[varies]))
        transfers[cells[varies]] = equation.transfers(closest, facets[varies])
    return transfers


def _is_open(tree: CellTree, cells: Integers) -> Booleans:
    """Whether no facet is near each leaf, and no coarser leaf.

    Beside a coarser leaf the splines are that one's, and so is the scale of the error.
    """
    is_open = tree.near_start[cells] == tree.near_start[cells + 1]
    # The centres of the cells that lie two away along each diagonal.
    for corner_offsets in itertools.product((-1.5, 2.5), repeat=tree.dim):
        local = np.array([*corner_offsets, 0.0][:3])
        others = cells_at(tree, tree.points(cells, local).clip(0, 1 - SKIN))
        is_open &= ~(tree.is_leaf[others] & (tree.level[others] < tree.level[cells]))
    return is_open


def _overshoots(equation: Equation) -> tuple[Booleans, Floats]:
    """P ≤ 1 while t (1/kᵢ − 1/kⱼ) ≤ Ω."""
    facets = np.flatnonzero(equation.is_interface)
    centres = equation.boundary.corners[facets].mean(axis=1)
    excess = np.zeros(len(equation.is_interface))
    excess[facets] = 1 / equation.diffusivity_on(centres, facets)
    excess[facets] -= excess[equation.surface.twins[facets]]
    return excess > 0, equation.resistances / np.where(excess > 0, excess, 1.0)


def _near_edges(
    equation: Equation, n_cells: int, cells: Integers, facets: Integers
) -> tuple[Integers, Floats]:
    """From pairs of a cell and a facet near it. An edge belongs to the lower of its two facets."""
    boundary = equation.boundary
    neighbours = boundary.neighbours
    is_wall = ~equation.is_dirichlet
    is_edge = boundary.reentrant_edges(_EDGE_COSINE) & (is_wall[:, None] | is_wall[neighbours])
    # An interface ends wherever the condition changes. Its own creases are re-entrant on one side.
    labels = equation.condition_labels
    is_edge |= (labels[:, None] != labels[neighbours]) & (
        equation.is_interface[:, None] | equation.is_interface[neighbours]
    )
    is_edge &= neighbours > np.c_[: len(neighbours)]
    rows, first = np.nonzero(is_edge[facets])
    ends = np.column_stack([first, (first + boundary.dim - 2) % 3])
    starts = np.searchsorted(cells[rows], np.arange(n_cells + 1))
    return starts, boundary.corners[facets[rows, None], ends]


@dataclass(frozen=True, eq=False)
class GridSamples(Record):
    """Weighted points on their facets, or inside where the facet is NONE.

    On an interface, `depths` has the t of the residual there.
    """

    owners: Integers
    points: Floats
    facets: Integers
    weights: Floats
    pieces: Integers
    depths: Floats

    def is_on(self, is_chosen: Booleans) -> Booleans:
        """Whether each lies on one of the facets in a mask."""
        return (self.facets != NONE) & is_chosen[self.facets]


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
        materials: Integers,
        keys: Words,
        n_walks: int = 1,
        shells: Floats | None = None,
        for_gradient: bool = False,
    ) -> None:
        self._tree = tree
        self._law = law
        self._starts = starts, materials, keys, np.ones(len(starts)) if shells is None else shells
        self._n_walks = n_walks
        self.steps = np.zeros(len(starts), np.int64)
        self.scores = np.zeros((len(starts) * n_walks if for_gradient else 0, 3))

    def __iter__(self) -> Iterator[GridSamples]:
        owners, facets, materials = np.empty((3, _ROOM), np.int64)
        weights, depths = np.empty((2, _ROOM))
        points = np.empty((_ROOM, 3))
        out = _Buffers(owners, points, facets, materials, weights, depths, self.steps, self.scores)
        done = 0
        while done < len(self.steps) * self._n_walks:
            done, n = _walk(self._tree, self._law, self._starts, self._n_walks, done, out)
            pieces = locate(self._tree, points[:n], facets[:n], materials[:n])
            yield GridSamples(owners[:n], points[:n], facets[:n], weights[:n], pieces, depths[:n])


class _Buffers(NamedTuple):
    """`materials` are written only for samples inside, and `depths` only on interfaces."""

    owners: Integers
    points: Floats
    facets: Integers
    materials: Integers
    weights: Floats
    depths: Floats
    steps: Integers
    scores: Floats


@inlined
def _emit(out: _Buffers, n: int, x: Vector, facet: int, weight: float) -> int:
    out.points[n, 0], out.points[n, 1], out.points[n, 2] = x
    out.facets[n] = facet
    out.weights[n] = weight
    return n + 1


@inlined
def _drift(law: Law, piece: int) -> Vector:
    return law.pieces[piece, _DRIFT], law.pieces[piece, _DRIFT + 1], law.pieces[piece, _DRIFT + 2]


@inlined
def _radius_by_edges(law: Law, cell: int, x: Vector, longest: float) -> float:
    least = longest * longest
    for edge in range(law.edge_start[cell], law.edge_start[cell + 1]):
        gap = minus(closest_on_edge(corner(law.edges, edge, 0), corner(law.edges, edge, 1), x), x)
        least = min(least, dot(gap, gap))
    return longest if least == longest * longest else max(math.sqrt(least), _LEAST_STEP * longest)


@inlined
def _step(
    law: Law, piece: int, radius: float, word: np.uint64, dim: int
) -> tuple[Vector, float, float]:
    """The direction, the discounted time and the survival of a step, for Δ + drift·∇ − killing."""
    drift = _drift(law, piece)
    direction = uniform_direction(word, dim)
    time = radius * radius * (1 / 4 if dim == 2 else 1 / 6)
    if dot(drift, drift) > 0:
        tilt = 0.5 * radius * math.sqrt(dot(drift, drift))
        while low_uniform(branch(word, _ACCEPTANCE)) > exp(
            0.5 * radius * dot(drift, direction) - tilt
        ):
            word = branch(word, _REDRAW)
            direction = uniform_direction(word, dim)
        # The mean move over the drift, from the continued fraction of a ratio of Bessel functions.
        square = tilt * tilt
        time *= dim / (dim + square / (dim + 2 + square / (dim + 4 + square / (dim + 6))))
    killed = time * law.pieces[piece, _KILLING]
    if killed == 0:
        return direction, time, 1.0
    # 1/survival is the mean of exp(√killing · R ξ₁), to second order in the killing.
    growth = 1 + killed * dim / (2 * dim + 4)
    survival = 1 / (1 + killed * growth)
    return direction, time * growth * survival, survival


def _green_quantiles(n: int) -> Floats:
    """For 2-d and 3-d: distances from the unit ball's centre, spread as its Green's function is."""
    r = np.linspace(0, 1, 20 * n)[1:]
    within = r * r * (1 - 2 * np.log(r)), r * r * (3 - 2 * r)
    return np.array([np.interp((np.arange(n) + 0.5) / n, each, r) for each in within])


_GREEN_FRACTIONS = _green_quantiles(256)


@inlined
def _green_fraction(word: np.uint64, dim: int) -> float:
    """From eight bits that neither the direction nor `low_uniform` reads."""
    return _GREEN_FRACTIONS[dim - 2, word >> np.uint64(32) & np.uint64(255)]


@inlined
def _transfer(law: Law, piece: int, facet: int, outward: Vector) -> float:
    """α, and for the adjoint problem α + v·n."""
    transfer = law.transfers[facet]
    if math.isnan(transfer):
        transfer = law.pieces[piece, _TRANSFER]
    for axis in range(3):
        transfer += law.pieces[piece, _VELOCITY + axis] * outward[axis]
    return transfer


@inlined
def _trace(
    tree: CellTree,
    law: Law,
    piece: int,
    ray: tuple[Vector, Vector, float],
    source: tuple[float, float],
    walker: tuple[float, int],
    word: np.uint64,
    mirrors_dirichlet: bool,
    out: _Buffers,
    n: int,
) -> tuple[Vector, float, int, int]:
    """Move along a ray of (start, direction, length), with a source sample at (distance, weight).

    Returns the end, the walker's weight and material, and the number of samples.
    """
    planes = tree.boundary.planes
    cell = tree.piece_cell[piece]
    x, direction, length = ray
    to_source, source_weight = source
    weight, material = walker
    k = law.pieces[piece, _DIFFUSIVITY]
    for reflection in range(_MOST_REFLECTIONS):
        facet, t = first_hit(tree, cell, x, direction, length)
        if 0 <= to_source < t:
            out.materials[n] = material
            n = _emit(out, n, moved(x, to_source, direction), NONE, weight * source_weight / k)
        if facet == NONE:
            return moved(x, t, direction), weight, material, n
        to_source -= t
        length -= t
        rate = dot(normal(planes, facet), direction)
        depth = length * rate
        incoming = direction
        across = moved(x, t + SKIN / rate, direction)
        x, direction = bounce(planes, facet, x, direction, t)
        if law.is_dirichlet[facet]:
            if not mirrors_dirichlet:
                return x, 0.0, material, _emit(out, n, x, facet, weight)
            n = _emit(out, n, x, facet, 2 * weight)
            weight = -weight
            continue
        transfer = _transfer(law, piece, facet, normal(planes, facet))
        twin = tree.boundary.twins[facet]
        if twin == NONE:
            loss = max(transfer * depth, -0.5 * k)  # An adjoint's inflow may triple the weight.
            n = _emit(out, n, x, facet, weight * 2 * depth / (k + loss))
            weight *= (k - loss) / (k + loss)
            continue
        beyond = piece_of(tree, cell_at(tree.children, across), tree.boundary.materials[twin])
        other_k = law.pieces[beyond, _DIFFUSIVITY] or k
        resistance = depth / k + law.resistances[facet] + depth / other_k
        chance = min(2 * depth / k / resistance, 1.0)
        out.depths[n] = depth
        n = _emit(out, n, x, facet, weight * chance * resistance)
        # The two sides' v·n cancel, but for the jump in u across a contact resistance.
        weight *= exp(min(-chance * law.resistances[facet] * transfer, 1.0))
        # Importance sampling: a crossing into a poor conductor is rare, but has a large effect.
        raised = max(chance, min(chance * k / other_k, _LEAST_CHANCE))
        if low_uniform(branch(word, _CROSSING + reflection)) >= raised:
            weight *= (1 - chance) / (1 - raised)
        else:
            weight *= chance / raised
            x = across
            direction = incoming
            k = other_k
            material = tree.boundary.materials[twin]
    return x, weight, material, n


@inlined
def _radius(
    tree: CellTree, law: Law, piece: int, x: Vector, shell: float, sees_dirichlet: bool
) -> tuple[float, int, Vector]:
    """A step's radius, and the Dirichlet facet and point that limit it, if any do."""
    cell = tree.piece_cell[piece]
    radius = _radius_by_edges(law, cell, x, law.pieces[piece, _LONGEST])
    if law.is_near_uphill[cell]:
        distance, facet, _ = nearest_facet(tree, law.is_uphill, cell, x, radius)
        if facet != NONE:
            radius = min(radius, distance + max(_OVERSHOOT * shell, law.overshoots[facet]))
    if law.is_near_dirichlet[cell] and sees_dirichlet:
        return nearest_facet(tree, law.is_dirichlet, cell, x, radius)
    return radius, NONE, x


@kernel
def _walk(
    tree: CellTree,
    law: Law,
    starts: tuple[Floats, Integers, Words, Floats],
    n_walks: int,
    first: int,
    out: _Buffers,
) -> tuple[int, int]:
    """Run walks from the `first` until the buffers are full. Returns the next, and the samples."""
    tree, law, starts, out = borrowed((tree, law, starts, out))
    points, materials, keys, shells = starts
    dim = tree.boundary.dim
    n = 0
    for walk in range(first, len(keys) * n_walks):
        if n > _ROOM - _MOST_STEPS * (_MOST_REFLECTIONS + 1):
            return walk, n
        start = walk // n_walks
        key = branch(keys[start], walk % n_walks)
        x = row(points, start)
        material = materials[start]
        weight = 1.0
        spent = 0.0
        before = n
        cell = cell_at(tree.children, x)
        for step in range(_MOST_STEPS):
            if spent >= 1 or weight == 0:
                break
            cell = cell_near(tree, cell, x)
            if not tree.is_leaf[cell]:
                break
            piece = piece_of(tree, cell, material)
            word = branch(key, step)
            longest = law.pieces[piece, _LONGEST]
            shell = min(shells[start], longest * (_SHELL / NEAR))
            is_scored = step == 0 and len(out.scores) > 0
            radius, facet, closest = _radius(tree, law, piece, x, shell, not is_scored)
            if facet != NONE and radius < shell:
                n = _emit(out, n, closest, facet, weight)
                break

            direction, time, survival = _step(law, piece, radius, word, dim)
            # A short step costs this fraction of a full one, and samples f with that probability.
            fraction = 1.0 if radius == longest else (radius / longest) ** 2
            to_source = -1.0
            if is_scored:
                direction = uniform_direction(word, dim)
                survival = 1.0
                for axis in range(3):
                    out.scores[walk, axis] = dim / radius * direction[axis]
            elif fraction == 1 or low_uniform(word) < fraction:
                to_source = radius * _green_fraction(word, dim)
            ray = (x, direction, radius)
            source = (to_source, time / fraction)
            x, weight, material, n = _trace(
                tree, law, piece, ray, source, (weight, material), word, is_scored, out, n
            )
            weight *= survival
            spent += fraction * law.pieces[piece, _COST]
            out.steps[start] += 1
        out.owners[before:n] = walk
    return len(keys) * n_walks, n


@kernel
def dipole_depths(
    tree: CellTree, law: Law, labels: Integers, points: Floats, facets: Integers
) -> Floats:
    """How far inside a facet to start, so that a difference across it is a slope.

    It is at most a quarter of a step, a tenth of the drift's length, and an eighth of the way to a
    facet with another label, or one that turns away by over 30°. It is at least a step over 256.
    """
    tree, law = borrowed((tree, law))
    planes = tree.boundary.planes
    materials = tree.boundary.materials
    depths = np.empty(len(points))
    for i, own in enumerate(facets):
        x = row(points, i)
        cell = cell_at(tree.children, x)
        piece = piece_of(tree, cell, materials[own])
        longest = law.pieces[piece, _LONGEST]
        drift = _drift(law, piece)
        depth = min(longest / 4, 0.1 / math.sqrt(dot(drift, drift)))
        for entry in range(tree.near_start[cell], tree.near_start[cell + 1]):
            facet = tree.near_facet[entry]
            is_smooth = dot(normal(planes, facet), normal(planes, own)) > 0.85
            is_alike = is_smooth and labels[facet] == labels[own]
            if materials[facet] == materials[own] and not is_alike:
                gap = minus(closest_point(tree.boundary.corners, planes, facet, x), x)
                depth = min(depth, math.sqrt(dot(gap, gap)) / 8)
        depths[i] = max(depth, longest / 256)
    return depths
