"""The problem in the grid's coordinates, in which the domain lies within the unit cube.

With x = origin + M y and ½σσᵀ = s M Mᵀ, dividing the user's equation by s gives

    L u = −∇·(k∇u) + v·∇u + c u = f,    k ∂ₙu + α u = H on walls,    u = g on Dirichlet parts.

At any point, the residual of a function is *data* + *form* · jet: f − L u inside, H − k ∂ₙu − α u
on a wall, and g − u on a Dirichlet part. The adjoint problem has −v for v, c − div v for c, and
α + v·n for α.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from .._arguments import Floats, Integers
from ..problems import PointSource, PreparedProblem, with_densities
from ._facets import area_vectors, planes_of
from ._point_sources import Bumps
from ._splines import GRADIENT, LAPLACIAN, VALUE
from ._surface import Facets, UnfitError
from ._tree import NONE, FacetedBoundary

#: A function of points of shape (n, 3), or its value if that is constant.
Coefficient = Callable[[Floats], Floats] | float
Result = TypeVar("Result")

# The domain's lowest corner, in cells of the first grid. No face then lies on a cell's side.
_OFFSET = np.array([0.3719271, 0.4381966, 0.2928932])
# Of the root cell, or of the length over which a coefficient acts.
_BUMP_RADIUS = 2.0**-9


class Placement(NamedTuple):
    """The root cell's lowest corner and whitened width, and the level of the first grid."""

    origin: Floats
    width: float
    first_level: int

    @classmethod
    def of(cls, problem: PreparedProblem, surface: Facets, n_cells: int) -> Placement:
        """Choose the coordinates, so that a whole level of the tree has about `n_cells` cells."""
        dim = problem.domain.dim
        operator = problem.operator
        centre = surface.corners[:, :, :dim].mean(axis=(0, 1))
        corners = np.zeros_like(surface.corners)
        corners[:, :, :dim] = (surface.corners[:, :, :dim] - centre) @ operator.whitening.T
        vectors = area_vectors(corners, dim)
        volume = np.sum(vectors * corners[:, 0]) / dim
        if volume <= 0:
            raise UnfitError("its facets enclose no volume")
        lowest = corners.min(axis=(0, 1))[:dim]
        extent = np.ptp(corners, axis=(0, 1)).max()
        # A cell of width h meets the domain if its centre is within half its shadow of it.
        shadow = np.abs(vectors).sum() / 2
        width = brentq(
            lambda h: volume / h**dim + shadow / h ** (dim - 1) - n_cells,
            1e-9 * extent,
            1e3 * extent,
            xtol=1e-12 * extent,
        )
        width = min(width, extent / 4)
        level = int(np.ceil(np.log2(extent / width + 1)))
        origin = centre + operator.matrix @ (lowest - width * _OFFSET[:dim])
        return cls(origin, width * 2**level, level)


class Equation:
    """A prepared problem on a surface.

    Attributes
    ----------
    boundary : FacetedBoundary
    first_level : int
    diffusivity, reaction, source : Coefficient
        k, c and f.
    velocity : list of Coefficient
        One for each axis.
    is_dirichlet : ndarray of bool
        For each facet, like all that follow.
    stretch : ndarray
        The user's area for a unit of the grid's.
    constant_data, constant_transfers : ndarray
        g or H, and α, where they are constant on the facet's part; else NaN.
    volume : float
        The user's.
    volume_scale, flux_scale : float
        The user's volume and flux for a unit of the grid's.
    """

    def __init__(self, problem: PreparedProblem, surface: Facets, placement: Placement) -> None:
        self.problem = problem
        self.surface = surface
        self.dim = problem.domain.dim
        self._is_curved = bool(surface.ripples.any())
        self.placement = placement
        self.first_level = placement.first_level
        self._operator = problem.operator.rescaled(placement.width)
        self._origin = placement.origin
        corners = self.from_user(surface.corners[:, :, : self.dim].reshape(-1, self.dim))
        corners = corners.reshape(-1, 3, 3)
        planes = planes_of(corners, self.dim)
        self.boundary = FacetedBoundary(corners, planes, surface.neighbours, self.dim)
        self.normals = planes[:, 0, :3]
        self.areas = np.linalg.norm(area_vectors(corners, self.dim), axis=1)
        self.stretch = surface.areas / np.maximum(self.areas, 1e-300)
        self._scale = self._operator.time_scale / 2
        self.volume_scale = abs(float(np.linalg.det(self._operator.matrix)))
        self.volume = self.volume_scale * float(-planes[:, 0, 3] @ self.areas) / self.dim
        self.flux_scale = self.volume_scale * self._scale
        self._define_coefficients()

        conditions = problem.data.boundary
        self.is_dirichlet = ~conditions.is_wall[surface.parts]
        self._data_scales = np.where(self.is_dirichlet, 1.0, self.stretch / self.flux_scale)
        self.constant_data = conditions.constants(surface.parts) * self._data_scales
        self.constant_transfers = conditions.constant_transfers[surface.parts] * self._data_scales

    def _define_coefficients(self) -> None:
        data = self.problem.data
        varying = data.varying
        self._diffusivity = None if varying is None else varying.diffusivity
        self._drift = None if varying is None else varying.drift
        killing = None if varying is None else varying.killing

        self._point_sources = [x for x in data.concentrated if isinstance(x, PointSource)]
        others = [x for x in data.concentrated if not isinstance(x, PointSource)]
        spread = with_densities(data.plain_source, others, self.dim, False)
        self._spread = self._coefficient(spread, 1 / self._scale)
        self.source: Coefficient = self._with_bumps if self._point_sources else self._spread
        self.diffusivity = self._coefficient(self._diffusivity, 1.0, default=1.0)
        self.reaction = self._coefficient(killing, 1 / self._scale, 2 * self._operator.killing)
        drift = 2 * self._operator.drift
        if self._drift is not None and self._drift.constant is not None:
            drift = self._operator.whitening @ self._drift.constant / self._scale
            self._drift = None
        self._constant_velocity = np.pad(-drift, (0, 3 - self.dim))
        self.velocity: list[Coefficient] = (-drift).tolist()
        if self._drift is not None:
            self.velocity = [partial(self._velocity_along, axis) for axis in range(self.dim)]
        self.is_symmetric = self._drift is None and not drift.any()
        coefficients = self.diffusivity, self.reaction, *self.velocity
        self.has_variable_coefficients = any(map(callable, coefficients))

    def _with_bumps(self, points: Floats) -> Floats:
        assert self.bumps is not None
        return value_of(self._spread, points) + self.bumps.density(points)

    def _coefficient(self, field: object, factor: float, default: float = 0.0) -> Coefficient:
        if not callable(field):
            return default
        constant = getattr(field, "constant", None)
        if constant is not None:
            return constant * factor
        return lambda points: self._evaluate(field, points) * factor

    # Coordinates.

    def from_user(self, points: Floats) -> Floats:
        y = np.zeros((len(points), 3))
        # Not by BLAS, whose last bit depends on a row's place in the call.
        y[:, : self.dim] = np.einsum("ni,ji->nj", points - self._origin, self._operator.whitening)
        return y

    def to_user(self, points: Floats) -> Floats:
        return self._origin + np.einsum("ni,ji->nj", points[:, : self.dim], self._operator.matrix)

    def gradients_to_user(self, gradients: Floats) -> Floats:
        """For gradients along the last axis."""
        return np.einsum("...i,ij->...j", gradients[..., : self.dim], self._operator.whitening)

    def length_from_user(self, lengths: Floats) -> Floats:
        """The least that these lengths can become."""
        return lengths / np.linalg.norm(self._operator.matrix, 2)

    def _evaluate(self, field: Callable[[Floats], Result], points: Floats) -> Result:
        """A field may be undefined in the sliver between a curved face and its facets."""
        try:
            with np.errstate(invalid="ignore" if self._is_curved else None):
                return field(self.to_user(points))
        except ValueError:
            if not self._is_curved:
                raise
        x = self.to_user(points)
        is_beyond = self.problem.domain.signed_distance_bound(x) < 0
        x[is_beyond] = self.problem.domain.closest_points(x[is_beyond])[0]
        return field(x)

    def ripples(self, points: Floats, for_gradient: bool) -> Floats:
        """The error of a value or gradient that facets leave near a curved face, over |∇u|."""
        if not self._is_curved:
            return np.zeros(len(points))
        wavenumber = 2 * np.pi / self.surface.wavelength
        depths = np.maximum(self.problem.domain.signed_distance_bound(self.to_user(points)), 0.0)
        ripples = self.surface.ripples.max() * np.exp(-wavenumber * depths)
        return ripples * wavenumber if for_gradient else ripples

    def narrow_features(self) -> tuple[Floats, Floats]:
        """The centres and half-widths of the data's narrow peaks, and of the bumps."""
        spots = self.problem.features.spots()
        is_spread = spots.sizes > 0
        centres = self.from_user(spots.centres[is_spread])
        radii = self.length_from_user(spots.sizes[is_spread])
        if self.bumps is None:
            return centres, radii
        return np.vstack([centres, self.bumps.centres]), np.append(radii, self.bumps.radii / 4)

    @cached_property
    def bumps(self) -> Bumps | None:
        if not self._point_sources:
            return None
        positions = np.array([source.position for source in self._point_sources])
        centres = self.from_user(positions)
        forms = self.inner_forms(centres, is_adjoint=False)
        k = forms[:, LAPLACIAN]
        rates = np.linalg.norm(forms[:, GRADIENT], axis=1) / k + np.sqrt(-forms[:, VALUE] / k)
        depths = self.length_from_user(self.problem.domain.signed_distance_bound(positions))
        radii = np.minimum(_BUMP_RADIUS / np.maximum(rates, 1.0), depths / 2)
        strengths = np.array([source.strength for source in self._point_sources]) / self.flux_scale
        return Bumps(self.dim, centres, radii, strengths, k)

    # Data and forms.

    def velocity_at(self, points: Floats) -> Floats:
        velocities = np.tile(self._constant_velocity, (len(points), 1))
        if self._drift is not None:
            drift = self._evaluate(self._drift, points)
            velocities[:, : self.dim] = -np.einsum("ji,in->nj", self._operator.whitening, drift)
            velocities /= self._scale
        return velocities

    def _velocity_along(self, axis: int, points: Floats) -> Floats:
        return self.velocity_at(points)[:, axis]

    def boundary_data(self, points: Floats, facets: Integers) -> Floats:
        """g on Dirichlet parts, and H on walls."""
        values = self.constant_data[facets]
        conditions = self.problem.data.boundary
        varies = np.isnan(values)
        rows = np.flatnonzero(varies & self.is_dirichlet[facets])
        if len(rows):
            values[rows] = conditions(*self._on_boundary(points[rows], facets[rows]))
        rows = np.flatnonzero(varies & ~self.is_dirichlet[facets])
        if len(rows):
            x, parts = self._on_boundary(points[rows], facets[rows])
            conormals = np.zeros_like(x)  # Only a subtracted potential needs them.
            inflows = conditions.inflow(x, parts, None, conormals)
            values[rows] = inflows * self._data_scales[facets[rows]]
        return values

    def largest_jump(self, is_chosen: np.ndarray) -> tuple[Floats, float, float] | None:
        """Where g differs most between these facets and their neighbours, and its two values."""
        neighbours = self.boundary.neighbours
        is_own = is_chosen & self.is_dirichlet
        facets, edges = np.nonzero(is_own[:, None] & (self.is_dirichlet & ~is_chosen)[neighbours])
        if not len(facets):
            return None
        corners = self.boundary.corners
        points = (corners[facets, edges] + corners[facets, (edges + self.dim - 2) % 3]) / 2
        own = self.boundary_data(points, facets)
        other = self.boundary_data(points, neighbours[facets, edges])
        worst = np.argmax(np.abs(own - other))
        return self.to_user(points)[worst], float(own[worst]), float(other[worst])

    def transfers(self, points: Floats, facets: Integers) -> Floats:
        """α, which is 0 on Dirichlet parts."""
        values = self.constant_transfers[facets]
        rows = np.flatnonzero(np.isnan(values))
        if len(rows):
            given = self.problem.data.boundary.transfer(
                *self._on_boundary(points[rows], facets[rows])
            )
            values[rows] = given * self._data_scales[facets[rows]]
        return values

    def _on_boundary(self, points: Floats, facets: Integers) -> tuple[Floats, Integers]:
        x = self.to_user(points)
        is_curved = self.surface.ripples[facets] > 0
        if is_curved.any():
            x[is_curved] = self.problem.domain.closest_points(x[is_curved])[0]
        return x, self.surface.parts[facets]

    def data(self, points: Floats, facets: Integers) -> Floats:
        """At points on these facets, or inside where the facet is NONE."""
        is_inside = facets == NONE
        values = np.empty(len(points))
        values[is_inside] = self.source(points[is_inside]) if callable(self.source) else self.source
        rows = np.flatnonzero(~is_inside)
        values[rows] = self.boundary_data(points[rows], facets[rows])
        return values

    def forms(self, points: Floats, facets: Integers, is_adjoint: bool = False) -> Floats:
        """Of shape (n, 5), at points on these facets, or inside where the facet is NONE."""
        forms = np.empty((len(points), 5))
        if self.has_variable_coefficients:
            is_inside = facets == NONE
            forms[is_inside] = self.inner_forms(points[is_inside], is_adjoint)
        else:
            forms[:] = self.inner_forms(np.zeros((1, 3)), is_adjoint)
        rows = np.flatnonzero(facets != NONE)
        forms[rows] = self._boundary_forms(points[rows], facets[rows], is_adjoint)
        return forms

    def inner_forms(self, points: Floats, is_adjoint: bool) -> Floats:
        """−L = kΔ + (∇k − v)·∇ − c."""
        forms = np.empty((len(points), 5))
        forms[:, VALUE] = -value_of(self.reaction, points)
        forms[:, GRADIENT] = self.velocity_at(points) * (1 if is_adjoint else -1)
        forms[:, LAPLACIAN] = value_of(self.diffusivity, points)
        if self._diffusivity is not None and callable(self.diffusivity):
            slopes = self._evaluate(self._diffusivity.with_gradient, points)[1]
            forms[:, 1 : 1 + self.dim] += np.einsum("in,ij->nj", slopes, self._operator.matrix)
        if is_adjoint and self._drift is not None:
            forms[:, VALUE] -= self._evaluate(self._divergence, points) / self._scale
        return forms

    def _divergence(self, x: Floats) -> Floats:
        assert self._drift is not None
        room = np.maximum(self.problem.domain.signed_distance_bound(x), 0.0)
        return self._drift.divergence(x, room)

    def _boundary_forms(self, points: Floats, facets: Integers, is_adjoint: bool) -> Floats:
        normals = self.normals[facets]
        is_wall = ~self.is_dirichlet[facets]
        transfers = self.transfers(points, facets)
        if is_adjoint and not self.is_symmetric:
            transfers += np.einsum("ni,ni->n", self.velocity_at(points), normals)
        forms = np.zeros((len(points), 5))
        forms[:, VALUE] = np.where(is_wall, -transfers, -1.0)
        forms[:, GRADIENT] = -(is_wall * value_of(self.diffusivity, points))[:, None] * normals
        return forms


def value_of(coefficient: Coefficient, points: Floats) -> Floats:
    return coefficient(points) if callable(coefficient) else np.full(len(points), coefficient)
