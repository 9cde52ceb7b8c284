"""The moments of a problem's data on the pieces and cuts of a batch of leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, kernel
from .._records import Record
from ._equation import Coefficient, Equation, value_of
from ._facets import UnfitError
from ._quadrature import (
    SURFACE_ORDER,
    Masses,
    Summing,
    adaptive_masses,
    fragment_moments,
    moments,
    on_simplex,
    piece_moments,
    quintic_terms,
    simplex_rule,
    tables,
    volume_terms,
)
from ._queries import anchors, closest_points, is_in_material, pieces_at
from ._tree import SKIN, CellTree, fragments_of, in_root, members, piece_at

# Gauss's points along each axis of a stratum of a cell.
_VOLUME_ORDER = 3
# This much of the whole cell's stiffness is added, for splines that barely reach the domain.
_STIFFENING = 1e-9
# In a piece that fills less of its cell than this, rounding shows in the moments' ratios.
_SLIVER = 1e-6
# Of a cell, for a coefficient's slope.
_STEP = 1e-4
# Points along each axis, for the mean of what a tangent leaves.
_N_TICKS = 4


@dataclass(frozen=True, eq=False)
class Moments:
    """A row for each piece or cut, and a sample of its error of quadrature."""

    value: Floats
    error: Floats

    @classmethod
    def exact(cls, value: Floats) -> Moments:
        return cls(value, np.broadcast_to(0.0, value.shape))

    @property
    def is_exact(self) -> bool:
        """Whether the error is `exact`'s, which takes no memory."""
        return self.error.strides == (0, 0)

    def __add__(self, other: Moments) -> Moments:
        if self.is_exact and other.is_exact:
            return Moments.exact(self.value + other.value)
        return Moments(self.value + other.value, self.error + other.error)

    @property
    def inexact_rows(self) -> Booleans:
        if self.is_exact:
            return np.zeros(len(self.value), bool)
        return np.asarray(self.error.any(axis=1))

    def summed(self, matrix: Summing) -> Moments:
        if self.is_exact:
            return Moments.exact(matrix @ self.value)
        return Moments(matrix @ self.value, matrix @ self.error)


@dataclass(frozen=True, eq=False)
class Tangent(Record):
    """A linear model of a coefficient on each piece: level + slopes · (2x − 1), in its cell."""

    levels: Floats
    slopes: Floats

    def times(self, moments: Floats) -> Floats:
        """The moments of the model times a datum, from the datum's, in a row for each piece."""
        product = self.levels[:, None] * moments
        for slope, table in zip(self.slopes.T, tables(self.slopes.shape[1]).times_t, strict=True):
            if slope.any():
                product += slope[:, None] * (moments @ table)
        return product


class _Size(NamedTuple):
    """Of |datum|."""

    integral: float
    largest: float


class DataSizes:
    """Rough sizes of data over the domain or its boundary, from one point of each cell."""

    def __init__(self, tree: CellTree) -> None:
        self._tree = tree
        self._known: dict[object, _Size] = {}

    def inside(self, coefficient: Callable[[Floats, Integers], Floats]) -> _Size:
        if coefficient not in self._known:
            tree = self._tree
            pieces = members(tree.piece_start, tree.leaves)[0]
            volumes = tree.widths(tree.piece_cell[pieces]) ** tree.dim
            sizes = np.abs(coefficient(anchors(tree, pieces), tree.piece_material[pieces]))
            self._known[coefficient] = _Size(float(sizes @ volumes), sizes.max())
        return self._known[coefficient]

    def on_boundary(self, datum: Callable[[Floats, Integers], Floats], facets: Booleans) -> _Size:
        """Over the facets in a mask."""
        key = datum, facets.tobytes()
        if key not in self._known:
            tree = self._tree
            fragments, cuts, places, areas = fragments_of(tree, tree.leaves)
            cells = tree.leaves[places]
            facet = tree.cut_facet[cuts]
            centres = tree.points(cells, tree.fragments[fragments, : tree.dim].mean(axis=1))
            areas *= tree.widths(cells) ** (tree.dim - 1)
            sizes = np.abs(datum(centres, facet)) * facets[facet]
            self._known[key] = _Size(float(sizes @ areas), sizes.max())
        return self._known[key]


@kernel
def _tangents_at(
    tree: CellTree, pieces: Integers, rows: Integers, local: Floats, levels: Floats, slopes: Floats
) -> tuple[Floats, Floats, Booleans]:
    """For points in the unit coordinates of these rows' pieces: where each is, a `Tangent` there,
    and whether it is within its piece. Beyond the cell, any piece of the same material will do.
    """
    tree = borrowed(tree)
    points = np.empty((len(rows), 3))
    models = np.empty(len(rows))
    is_within = np.empty(len(rows), np.bool_)
    for i, row in enumerate(rows):
        cell = tree.piece_cell[pieces[row]]
        x = in_root(tree, cell, (local[i, 0], local[i, 1], local[i, -1]))
        points[i, 0], points[i, 1], points[i, 2] = x
        models[i] = levels[row]
        is_in_cell = True
        for axis in range(local.shape[1]):
            models[i] += slopes[row, axis] * (2 * local[i, axis] - 1)
            is_in_cell &= 0 <= local[i, axis] <= 1
        if is_in_cell:
            is_within[i] = piece_at(tree, cell, x) == pieces[row]
        else:
            is_within[i] = is_in_material(tree, x, tree.piece_material[pieces[row]])
    return points, models, is_within


class LeafBatch:
    """Some leaves, with a row for each of their pieces, and one for each of their cuts.

    Attributes
    ----------
    volume, surface : ndarray
        The moments of 1 on each piece and each cut, in the cell's unit coordinates.
    h, anchors : ndarray
        Each piece's cell's width, and a point at which its coefficients are read.
    cut_owner : ndarray
        The row of each cut's piece.
    """

    def __init__(
        self,
        equation: Equation,
        tree: CellTree,
        leaves: Integers,
        sizes: DataSizes,
        accuracy: float,
        rng: np.random.Generator,
    ) -> None:
        self.equation = equation
        self.tree = tree
        self.sizes = sizes
        self.accuracy = accuracy
        self.rng = rng
        self.dim = tree.dim
        self._has_tangents = equation.has_variable_coefficients or callable(equation.source)
        self.tables = tables(self.dim)

        self.pieces, places = members(tree.piece_start, leaves)
        self.cells = leaves[places]
        self.materials = tree.piece_material[self.pieces]
        self.h = tree.widths(self.cells)
        self.is_cut = tree.is_cut(self.cells)
        cuts = members(tree.cut_start, leaves)[0]
        self.facets = tree.cut_facet[cuts]
        self.cut_owner = np.searchsorted(self.pieces, tree.cut_piece[cuts])
        self.normals = equation.normals[self.facets]
        fragments, owners, _, self.areas = fragments_of(tree, leaves)
        self.fragment_owner = np.searchsorted(cuts, owners)
        self.fragments = tree.fragments[fragments]

        rule = simplex_rule(self.dim)
        self.surface = fragment_moments(
            self.fragments, self.areas, self.fragment_owner, len(cuts), rule, self.dim
        )
        self.volume = self._volume_moments()
        self.anchors = self._anchors()

    def _volume_moments(self) -> Floats:
        volume = piece_moments(
            self.surface, self.normals, self.cut_owner, len(self.pieces), self.tables.divergence
        )
        normals = self.normals[self.fragment_owner]
        terms = volume_terms(self.fragments, self.areas, normals, self.dim)
        owners = self.cut_owner[self.fragment_owner]
        at_origin = pieces_at(self.tree, self.cells, np.zeros((len(self.cells), 3)))
        volume[:, 0] = np.bincount(owners, terms, len(self.pieces)) + (at_origin == self.pieces)
        if self._has_tangents:
            terms = quintic_terms(self.fragments, self.areas, normals, self.dim)
            volume[:, 5 * 6 ** np.arange(self.dim)] = Summing(owners, len(volume)) @ terms
        if not ((volume[:, 0] > -1e-6) & (volume[:, 0] < 1 + 1e-6)).all():
            raise UnfitError("its facets cross each other")
        return volume

    def _anchors(self) -> Floats:
        """Each piece's centroid or, if that is not within it, a point of its boundary."""
        points = anchors(self.tree, self.pieces)
        if not self._has_tangents:
            return points
        centroids = np.zeros_like(points)
        first_moments = self.volume[:, 6 ** np.arange(self.dim)]
        centroids[:, : self.dim] = 0.5 + first_moments / 2 / np.maximum(self.volume[:, :1], 1e-9)
        centroids = centroids.clip(0, 1)
        is_within = pieces_at(self.tree, self.cells, centroids) == self.pieces
        points[is_within] = self.tree.points(self.cells, centroids)[is_within]
        return points

    def tangent(self, coefficient: Coefficient, is_positive: bool = False) -> Tangent:
        """If it `is_positive`, the model keeps a tenth of the anchor's value all over the cell."""
        levels = value_of(coefficient, self.anchors, self.materials)
        if not callable(coefficient):
            return Tangent(levels, np.zeros((len(levels), self.dim)))
        local = self.anchors / self.h[:, None] - self.tree.position[self.cells]
        slopes = np.column_stack(
            [self._slopes(coefficient, levels, local, axis) for axis in range(self.dim)]
        )
        if is_positive:  # Across the cell the model falls by 2 Σ|slopes|, which is cut to 0.8.
            slopes /= np.maximum(2.5 * np.abs(slopes).sum(axis=1) / levels, 1.0)[:, None]
        tangent = Tangent(levels - np.sum(slopes * (2 * local[:, : self.dim] - 1), axis=1), slopes)
        # On a cut piece, the model takes in the mean of what it leaves.
        rests = self._mean_rests(coefficient, tangent)
        if is_positive:
            rests = np.maximum(rests, -0.1 * levels)
        return tangent.replace(levels=tangent.levels + rests)

    def _slopes(self, coefficient: Coefficient, levels: Floats, local: Floats, axis: int) -> Floats:
        """The gentler of the one-sided slopes, so that a jump gives none.

        It is 0 where the anchor has no room about it in its piece.
        """
        step = _STEP * np.eye(3)[axis]
        ends = local + step, local - step
        is_within = [pieces_at(self.tree, self.cells, end) == self.pieces for end in ends]
        rows = np.flatnonzero(np.all(is_within, axis=0))
        points = [self.tree.points(self.cells[rows], end[rows]) for end in ends]
        above, below = (value_of(coefficient, x, self.materials[rows]) for x in points)
        rise = above - levels[rows]
        fall = levels[rows] - below
        slopes = np.zeros(len(levels))
        slopes[rows] = np.where(np.abs(rise) < np.abs(fall), rise, fall) / (2 * _STEP)
        return slopes

    def _mean_rests(self, coefficient: Coefficient, tangent: Tangent) -> Floats:
        """Of the coefficient less its tangent, over each cut piece, from a shifted lattice."""
        lattice = np.indices((_N_TICKS,) * self.dim).reshape(self.dim, -1).T
        cut = np.flatnonzero(self.is_cut)
        local = (lattice + self.rng.random((len(cut), 1, self.dim))) / _N_TICKS
        owners = cut.repeat(len(lattice))
        rests, is_within = self._rests(coefficient, tangent, owners, local.reshape(-1, self.dim))
        counts = np.bincount(owners, is_within, len(self.pieces))
        return np.bincount(owners, rests, len(counts)) / np.maximum(counts, 1)

    def _rests(
        self, coefficient: Coefficient, tangent: Tangent, owners: Integers, local: Floats
    ) -> tuple[Floats, Booleans]:
        """The coefficient less its tangent, or 0 outside the owner's piece; and which are in."""
        points, models, is_within = _tangents_at(
            self.tree, self.pieces, owners, local, tangent.levels, tangent.slopes
        )
        rows = np.flatnonzero(is_within)
        rests = np.zeros(len(owners))
        values = value_of(coefficient, points.take(rows, axis=0), self.materials[owners[rows]])
        rests[rows] = values - models[rows]
        return rests, is_within

    # A coefficient's moments, times h to a power, are exact for its tangent. Quadrature adds the
    # rest. In a cut piece's matrix, the error of that could outweigh a sliver's stiffness.

    def of_source(self, coefficient: Coefficient, power: int) -> Moments:
        linear, rest = self._in_pieces(coefficient, self.tangent(coefficient), power, may_jump=True)
        return linear + rest

    def of_diffusivity(self, tangent: Tangent) -> Moments:
        """It cannot jump, so a cut piece has only the tangent."""
        k = self.equation.diffusivity
        linear, rest = self._in_pieces(k, tangent, self.dim - 2, may_jump=False)
        return linear + rest

    def of_rate(self, coefficient: Coefficient, power: int, is_positive: bool = True) -> Moments:
        """For c, C and v. A cut piece's rest is spread evenly, and what that misses is an error."""
        linear, rest = self._in_pieces(coefficient, self.tangent(coefficient), power, may_jump=True)
        if not callable(coefficient):
            return linear
        cut = np.flatnonzero(self.is_cut)
        volumes = np.maximum(self.volume[cut, :1], _SLIVER)
        # A sliver's few random points may give a mean that the coefficient cannot have.
        most = 2 * self.sizes.inside(coefficient).largest * self.h[cut, None] ** power
        least = -0.9 * linear.value[cut, :1] / volumes if is_positive else -most
        even = np.clip(rest.value[cut, :1] / volumes, least, most) * self.volume[cut]
        rest.error[cut] += rest.value[cut] - even
        rest.value[cut] = even
        return linear + rest

    def _in_pieces(
        self, coefficient: Coefficient, tangent: Tangent, power: int, may_jump: bool
    ) -> tuple[Moments, Moments]:
        """The moments of the tangent, and of the rest: in cut pieces, only if it `may_jump`."""
        scales = self.h**power
        linear = Moments.exact(scales[:, None] * tangent.times(self.volume))
        chosen = np.flatnonzero(~self.is_cut | may_jump)
        if not (callable(coefficient) and len(chosen)):
            return linear, Moments.exact(linear.error)

        def rest(owners: Integers, local: Floats) -> Floats:
            return self._rests(coefficient, tangent, chosen[owners], local)[0]

        integral, largest = self.sizes.inside(coefficient)
        tolerance = self.accuracy * integral
        measures = self.h[chosen] ** self.dim
        around = rest if may_jump else None
        rule = adaptive_masses(
            rest, measures, self.dim, _VOLUME_ORDER, tolerance, self.rng, around, largest
        )
        local = np.pad(rule.points, ((0, 0), (0, 3 - self.dim)))
        owners = chosen[rule.owners]
        masses = Masses(owners, local, rule.masses * scales[owners], rule.signs)
        return linear, self._of_masses(masses, len(scales))

    def _of_masses(self, found: Masses, n_rows: int) -> Moments:
        return Moments(
            moments(found.points, found.masses, found.owners, n_rows, self.dim),
            moments(found.points, found.masses * found.signs, found.owners, n_rows, self.dim),
        )

    def on_cuts(
        self, datum: Callable[[Floats, Integers], Floats], constants: Floats, is_used: Booleans
    ) -> Moments:
        """A boundary datum's, on the facets in a mask. Its `constants` are NaN where it varies."""
        levels = np.where(is_used, constants, 0.0)[self.facets]
        varies = np.isnan(levels)
        if not varies.any():
            return Moments.exact(levels[:, None] * self.surface)
        chosen = np.flatnonzero(varies[self.fragment_owner])
        cuts = self.fragment_owner[chosen]
        cells = self.cells[self.cut_owner[cuts]]

        def place(owners: Integers, parameters: Floats) -> Floats:
            barycentric = on_simplex(parameters)[0]
            return np.einsum("nk,nki->ni", barycentric, self.fragments.take(chosen[owners], axis=0))

        def at(owners: Integers, parameters: Floats) -> Floats:
            points = self.tree.points(cells[owners], place(owners, parameters))
            return datum(points, self.facets[cuts[owners]])

        def rest(owners: Integers, parameters: Floats) -> Floats:
            return at(owners, parameters) - levels[cuts[owners]]

        def around(owners: Integers, parameters: Floats) -> Floats:
            facets = self.facets[cuts[owners]]
            points = self.tree.points(cells[owners], place(owners, parameters))
            return datum(self._onto_condition(points, facets), facets) - levels[cuts[owners]]

        levels[cuts] = at(np.arange(len(chosen)), np.full((len(chosen), self.dim - 1), 0.5))
        integral, largest = self.sizes.on_boundary(datum, is_used)
        tolerance = self.accuracy * integral
        measures = self.areas[chosen] * self.tree.widths(cells) ** (self.dim - 1)
        beyond = around if self.dim == 3 else None  # Nothing enters a segment but at its ends.
        rule = adaptive_masses(
            rest, measures, self.dim - 1, SURFACE_ORDER, tolerance, self.rng, beyond, largest
        )
        scales = on_simplex(rule.points)[1] * self.areas[chosen[rule.owners]]
        local = place(rule.owners, rule.points)
        masses = Masses(cuts[rule.owners], local, rule.masses * scales, rule.signs)
        return Moments.exact(levels[:, None] * self.surface) + self._of_masses(masses, len(levels))

    def _onto_condition(self, points: Floats, facets: Integers) -> Floats:
        """The nearest points of these facets, or of their neighbours with the same condition."""
        labels = self.equation.condition_labels
        nearest = closest_points(self.tree, facets, points)
        gaps = np.linalg.norm(nearest - points, axis=1)
        rows = np.flatnonzero(gaps > SKIN)
        for others in self.tree.boundary.neighbours[facets[rows]].T.copy():
            found = closest_points(self.tree, others, points[rows])
            distances = np.linalg.norm(found - points[rows], axis=1)
            is_better = (distances < gaps[rows]) & (labels[others] == labels[facets[rows]])
            nearest[rows[is_better]] = found[is_better]
            gaps[rows[is_better]] = distances[is_better]
        return nearest


class Stiffness:
    """The diffusivity k on a batch's pieces.

    Attributes
    ----------
    tangent : Tangent
    conductance : ndarray
        k hᵈ⁻² at each anchor: the scale of a whole cell's matrix.
    moments : Moments
        Those of k hᵈ⁻².
    """

    def __init__(self, batch: LeafBatch) -> None:
        diffusivity = batch.equation.diffusivity
        self._tables = batch.tables
        self.conductance = value_of(diffusivity, batch.anchors, batch.materials)
        self.conductance *= batch.h ** (batch.dim - 2)
        self.tangent = batch.tangent(diffusivity, is_positive=True)
        self.moments = batch.of_diffusivity(self.tangent)
        self.moments.value[:, 0] += _STIFFENING * self.conductance * batch.is_cut

    def definite(self, rows: Integers) -> Floats:
        """These pieces' stiffness matrices, made definite on constants, which have no flux."""
        matrices = self._tables.symmetric(self.moments.value[rows])
        return matrices + self.conductance[rows, None, None] / matrices.shape[1]
