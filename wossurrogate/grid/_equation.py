"""The problem in the grid's coordinates, in which the domain lies within the unit cube.

With x = origin + M y and ½σσᵀ = s M Mᵀ, dividing the user's equation by s gives

    L u = −∇·(k∇u) + v·∇u + c u = f,    k ∂ₙu + α u = H on walls,    u = g on Dirichlet parts.

Each material has its own k, c and f. On an interface, with each side's outward normal,

    kᵢ∂ₙuᵢ + kⱼ∂ₙuⱼ = 0,    uⱼ − uᵢ = Ω kᵢ∂ₙuᵢ.

At any point, the residual of a function is *data* + *form* · jet: f − L u inside, H − k ∂ₙu − α u
on a wall, and g − u on a Dirichlet part. The adjoint problem has −v for v, c − div v for c, and
α + v·n for α. Either side of an interface has the data and form of an insulated wall, from which
`_interfaces` makes its residual.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from ..domains import Part
from ..problems import Field, PointSource, PreparedProblem, with_densities
from ._facets import Facets, UnfitError, area_vectors, facets_of, planes_of
from ._splines import GRADIENT, LAPLACIAN, VALUE
from ._tree import NONE, FacetedBoundary

#: A function of points of shape (n, 3) and their materials, or else its value in each material.
#: A source also takes times.
Coefficient = Callable[..., Floats] | Floats
Result = TypeVar("Result")

# The domain's lowest corner, in cells of the first grid. No face then lies on a cell's side.
_OFFSET = np.array([0.3719271, 0.4381966, 0.2928932])
# A bump's radius, as a fraction of the root cell, or of the length over which a coefficient acts.
_BUMP_RADIUS = 2.0**-9
_PROFILE = Polynomial([1, 0, -1]) ** 2
_SPHERE_AREAS = {2: 2 * np.pi, 3: 4 * np.pi}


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
        width = min(width, extent / 4)  # Four cells across, at least.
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
    capacity : Coefficient or None
        A transient's C, for the user's time. A `DrivenEquation` has added `shift` times it to c.
    velocity : list of Coefficient
        One for each axis.
    is_dirichlet : ndarray of bool
        For each facet, like all that follow.
    stretch : ndarray
        The user's area for a unit of the grid's.
    constant_data, constant_transfers : ndarray
        g or H, and α, where they are constant on the facet's part; else NaN.
    resistances : ndarray
        Ω, on interfaces.
    volumes : ndarray
        The user's volume of each material.
    volume_scale, flux_scale : float
        The user's volume and flux for a unit of the grid's.
    """

    shift = 0.0

    def __init__(self, problem: PreparedProblem, surface: Facets, placement: Placement) -> None:
        self.problem = problem
        self.surface = surface
        self.dim = problem.domain.dim
        self.is_curved = bool(surface.ripples.any())
        self.placement = placement
        self.first_level = placement.first_level
        self._operator = problem.operator.rescaled(placement.width)
        corners = self.from_user(surface.corners[:, :, : self.dim].reshape(-1, self.dim))
        corners = corners.reshape(-1, 3, 3)
        planes = planes_of(corners, self.dim)
        # Twins agree to the last bit, so that a ray meets both at once.
        seconds = np.flatnonzero(surface.twins > np.arange(len(planes)))
        planes[seconds] = planes[surface.twins[seconds]] * np.c_[[-1, 1, 1, 1]]
        self.boundary = FacetedBoundary(
            corners, planes, surface.neighbours, surface.materials, surface.twins, self.dim
        )
        self.normals = planes[:, 0, :3]
        self.areas = np.linalg.norm(area_vectors(corners, self.dim), axis=1)
        self.stretch = surface.areas / np.maximum(self.areas, 1e-300)
        self._scale = self._operator.time_scale / 2
        self.volume_scale = abs(float(np.linalg.det(self._operator.matrix)))
        self.flux_scale = self.volume_scale * self._scale
        self.n_materials = len(problem.material_data)
        cones = -planes[:, 0, 3] * self.areas / self.dim
        self.volumes = self.volume_scale * np.bincount(surface.materials, cones, self.n_materials)
        self._define_coefficients()
        self._define_velocity()
        self._define_conditions()
        coefficients = self.diffusivity, self.reaction, self.capacity, *self.velocity
        self.has_variable_coefficients = any(map(callable, coefficients))

    @classmethod
    def of(cls, problem: PreparedProblem, first_cells: tuple[int, int]) -> Equation:
        """With about that many cells in the first grid, in 2-d and in 3-d."""
        surface = facets_of(problem)
        n_cells = first_cells[problem.domain.dim - 2]
        return cls(problem, surface, Placement.of(problem, surface, n_cells))

    def _define_conditions(self) -> None:
        surface = self.surface
        conditions = self.problem.data.boundary
        self.is_interface = surface.twins != NONE
        self.has_interfaces = bool(self.is_interface.any())
        is_outer = ~self.is_interface
        self.is_dirichlet = is_outer & ~conditions.is_wall[surface.parts]
        self._data_scales = np.where(self.is_dirichlet, 1.0, self.stretch / self.flux_scale)
        self.constant_data = np.where(
            is_outer, conditions.constants(surface.parts) * self._data_scales, 0.0
        )
        self.constant_transfers = np.where(
            is_outer, conditions.constant_transfers[surface.parts] * self._data_scales, 0.0
        )
        beyond = surface.materials[surface.twins]
        self.resistances = np.zeros(len(beyond))
        if self.problem.materials is not None:
            given = self.problem.materials.resistances[surface.materials, beyond]
            self.resistances = self.is_interface * given / np.maximum(self._data_scales, 1e-300)
        # Facets with one label have one condition, or one material beyond them.
        self.condition_labels = np.where(
            is_outer, conditions.field_indices(surface.parts), -1 - beyond
        )

    def _define_coefficients(self) -> None:
        data = self.problem.data
        materials = self.problem.material_data
        self._diffusivities = [each.diffusivity for each in materials]
        self.diffusivity = self._coefficient(self._diffusivities, 1.0)
        self.reaction = self._coefficient([each.reaction for each in materials], 1 / self._scale)
        self.capacity: Coefficient | None = None
        if data.transient is not None:
            self.capacity = self._coefficient([x.capacity for x in materials], 1 / self._scale)

        self._point_sources = [x for x in data.concentrated if isinstance(x, PointSource)]
        others = [x for x in data.concentrated if not isinstance(x, PointSource)]
        is_timed = data.transient is not None
        self.sources = [with_densities(x.source, others, self.dim, is_timed) for x in materials]
        self._spread = self._coefficient(self.sources, 1 / self._scale)
        self.source: Coefficient = self._with_bumps if self._point_sources else self._spread

    def _define_velocity(self) -> None:
        varying = self.problem.data.varying
        self._drift = None if varying is None else varying.drift
        drift = 2 * self._operator.drift
        if self._drift is not None and self._drift.constant is not None:
            drift = self._operator.whitening @ self._drift.constant / self._scale
            self._drift = None
        self._constant_velocity = np.pad(-drift, (0, 3 - self.dim))
        self.velocity: list[Coefficient] = [np.full(self.n_materials, -each) for each in drift]
        if self._drift is not None:
            self.velocity = [partial(self._velocity_along, axis) for axis in range(self.dim)]
        self.is_symmetric = self._drift is None and not drift.any()

    def _with_bumps(self, points: Floats, materials: Integers, *times: Floats) -> Floats:
        assert self.bumps is not None
        return value_of(self._spread, points, materials, *times) + self.bumps.density(points)

    def _coefficient(self, fields: Sequence[Field], factor: float) -> Coefficient:
        """From each material's field."""
        constants = np.array([each.constant for each in fields], float)
        varying = np.flatnonzero(np.isnan(constants)).tolist()

        def at(points: Floats, materials: Integers, *times: Floats) -> Floats:
            if len(fields) == 1:
                return self._evaluate(fields[0], points, *times) * factor
            values = constants[materials]
            for material in varying:
                rows = np.flatnonzero(materials == material)
                values[rows] = self._evaluate(
                    fields[material], points[rows], *(t[rows] for t in times)
                )
            return values * factor

        return at if len(varying) else constants * factor

    def materials_at(self, points: Floats) -> Integers:
        """By the true shapes, from which the facets of a curved interface stray."""
        if self.problem.materials is None:
            return np.zeros(len(points), np.int64)
        return self.problem.materials.partition.material_at(self.to_user(points))

    def initial_values(self, points: Floats) -> Floats:
        assert self.problem.transient is not None
        return self._evaluate(self.problem.transient.initial, points)

    def probes(self, n: int, rng: np.random.Generator) -> Floats:
        """Random points of the domain."""
        return self.from_user(self.problem.domain.sample(n, rng))

    # Coordinates.

    def from_user(self, points: Floats) -> Floats:
        y = np.zeros((len(points), 3))
        _transform(
            self._operator.whitening.copy(), np.ascontiguousarray(points - self.placement.origin), y
        )
        return y

    def to_user(self, points: Floats) -> Floats:
        x = np.tile(self.placement.origin, (len(points), 1))
        _transform(self._operator.matrix.copy(), np.ascontiguousarray(points), x)
        return x

    def gradients_to_user(self, gradients: Floats) -> Floats:
        """For gradients along the last axis."""
        return np.einsum("...i,ij->...j", gradients[..., : self.dim], self._operator.whitening)

    @property
    def slope_scale(self) -> float:
        """The user's steepest slope for a unit of the grid's."""
        return float(np.linalg.norm(self._operator.whitening, 2))

    def length_from_user(self, lengths: Floats) -> Floats:
        """The least that these lengths can become."""
        return lengths / np.linalg.norm(self._operator.matrix, 2)

    def _evaluate(self, field: Callable[..., Result], points: Floats, *times: Floats) -> Result:
        """A field may be undefined in the sliver between a curved face and its facets."""
        try:
            with np.errstate(invalid="ignore" if self.is_curved else None):
                return field(self.to_user(points), *times)
        except ValueError:
            if not self.is_curved:
                raise
        x = self.to_user(points)
        is_beyond = self.problem.domain.signed_distance_bound(x) < 0
        x[is_beyond] = self.problem.domain.closest_points(x[is_beyond])[0]
        return field(x, *times)

    def ripples(self, points: Floats, gradients: Floats, for_gradient: bool) -> Floats:
        """The error that facets leave near a curved face, as a column, given the user's ∇u."""
        wavenumber = 2 * np.pi / self.surface.wavelength
        depths = self._depths(self.to_user(points))
        ripples = self.surface.ripples.max() * np.exp(-wavenumber * depths)
        errors = (ripples * np.linalg.norm(gradients, axis=1))[:, None]
        return errors * wavenumber if for_gradient else errors

    def _depths(self, x: Floats) -> Floats:
        """Lower bounds on the user's distances to the boundary and the interfaces."""
        depths = np.maximum(self.problem.domain.signed_distance_bound(x), 0.0)
        if self.problem.materials is not None:
            for region in self.problem.materials.partition.regions:
                depths = np.minimum(depths, np.abs(region.signed_distance_bound(x)))
        return depths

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
        forms = self.inner_forms(centres, self.materials_at(centres), is_adjoint=False)
        k = forms[:, LAPLACIAN]
        rates = np.linalg.norm(forms[:, GRADIENT], axis=1) / k + np.sqrt(-forms[:, VALUE] / k)
        if self.problem.transient is not None and self.capacity is not None:
            capacities = value_of(self.capacity, centres, self.materials_at(centres))
            rates += np.sqrt(capacities / (k * self.problem.transient.duration))
        depths = self.length_from_user(self._depths(positions))
        if not depths.all():
            raise UnfitError("a point source lies on an interface")
        radii = np.minimum(_BUMP_RADIUS / np.maximum(rates, 1.0), depths / 2)
        strengths = np.array([source.strength for source in self._point_sources]) / self.flux_scale
        return Bumps(self.dim, centres, radii, strengths, k)

    def excess(self, points: Floats, for_gradient: bool) -> Floats | float:
        """What point sources add to the solution for their bumps, or to the user's gradient."""
        if self.bumps is None:
            return 0.0
        excess = self.bumps.excess(points, for_gradient)
        return self.gradients_to_user(excess) if for_gradient else excess

    # Data and forms.

    def velocity_at(self, points: Floats) -> Floats:
        velocities = np.tile(self._constant_velocity, (len(points), 1))
        if self._drift is not None:
            drift = self._evaluate(self._drift, points)
            velocities[:, : self.dim] = -np.einsum("ji,in->nj", self._operator.whitening, drift)
            velocities /= self._scale
        return velocities

    def _velocity_along(self, axis: int, points: Floats, materials: Integers) -> Floats:
        return self.velocity_at(points)[:, axis]

    def boundary_data(self, points: Floats, facets: Integers, *times: Floats) -> Floats:
        """g on Dirichlet parts, and H on walls."""
        values = self.constant_data[facets]
        conditions = self.problem.data.boundary
        varies = np.isnan(values)
        rows = np.flatnonzero(varies & self.is_dirichlet[facets])
        if len(rows):
            values[rows] = conditions(
                *self._on_boundary(points[rows], facets[rows]), *(t[rows] for t in times)
            )
        rows = np.flatnonzero(varies & ~self.is_dirichlet[facets])
        if len(rows):
            x, parts = self._on_boundary(points[rows], facets[rows])
            conormals = np.zeros_like(x)  # Only a subtracted potential needs them.
            inflows = conditions.inflow(x, parts, times[0][rows] if times else None, conormals)
            values[rows] = inflows * self._data_scales[facets[rows]]
        return values

    def largest_jump(self, part: Part) -> tuple[Floats, float, float] | None:
        """Where g differs most between a part and its neighbours, and its two values."""
        is_chosen = self._facets_of(part)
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

    def data(self, points: Floats, facets: Integers, materials: Integers, *times: Floats) -> Floats:
        """At points on these facets, or inside where the facet is NONE."""
        if callable(self.source):
            values = np.empty(len(points))
            rows = np.flatnonzero(facets == NONE)
            values[rows] = self.source(points[rows], materials[rows], *(t[rows] for t in times))
        else:
            values = self.source[materials]
        rows = np.flatnonzero(facets != NONE)
        values[rows] = self.boundary_data(points[rows], facets[rows], *(t[rows] for t in times))
        return values

    def forms(
        self, points: Floats, facets: Integers, materials: Integers, is_adjoint: bool = False
    ) -> Floats:
        """Of shape (n, 5), at points on these facets, or inside where the facet is NONE."""
        if self.has_variable_coefficients:
            forms = np.empty((len(points), 5))
            rows = np.flatnonzero(facets == NONE)
            forms[rows] = self.inner_forms(points[rows], materials[rows], is_adjoint)
        else:
            every = np.arange(self.n_materials)
            forms = self.inner_forms(np.zeros((len(every), 3)), every, is_adjoint)
            forms = forms.take(materials, axis=0)
        rows = np.flatnonzero(facets != NONE)
        forms[rows] = self.boundary_forms(points[rows], facets[rows], is_adjoint)
        return forms

    def inner_forms(self, points: Floats, materials: Integers, is_adjoint: bool) -> Floats:
        """−L = kΔ + (∇k − v)·∇ − c."""
        forms = np.empty((len(points), 5))
        forms[:, VALUE] = -value_of(self.reaction, points, materials)
        forms[:, GRADIENT] = self.velocity_at(points) * (1 if is_adjoint else -1)
        forms[:, LAPLACIAN] = value_of(self.diffusivity, points, materials)
        for material, field in enumerate(self._diffusivities):
            if field.constant is None:
                rows = np.flatnonzero(materials == material)
                slopes = self._evaluate(field.with_gradient, points[rows])[1]
                forms[rows, 1 : 1 + self.dim] += np.einsum(
                    "in,ij->nj", slopes, self._operator.matrix
                )
        if is_adjoint and self._drift is not None:
            forms[:, VALUE] -= self._evaluate(self._divergence, points) / self._scale
        return forms

    def _divergence(self, x: Floats) -> Floats:
        assert self._drift is not None
        room = np.maximum(self.problem.domain.signed_distance_bound(x), 0.0)
        return self._drift.divergence(x, room)

    def boundary_forms(self, points: Floats, facets: Integers, is_adjoint: bool) -> Floats:
        normals = self.normals[facets]
        is_wall = ~self.is_dirichlet[facets]
        transfers = self.transfers(points, facets)
        if is_adjoint and not self.is_symmetric:
            transfers += np.einsum("ni,ni->n", self.velocity_at(points), normals)
        forms = np.zeros((len(points), 5))
        forms[:, VALUE] = np.where(is_wall, -transfers, -1.0)
        forms[:, GRADIENT] = -(is_wall * self.diffusivity_on(points, facets))[:, None] * normals
        return forms

    def diffusivity_on(self, points: Floats, facets: Integers) -> Floats:
        return value_of(self.diffusivity, points, self.surface.materials[facets])

    # Totals: ∫u over each material, and then ∫u and ∫ n·K∇u over the interfaces and each part.

    def total_rows(self, parts: Integers) -> tuple[Integers, Integers]:
        """The places of the two totals of each part."""
        integrals = self.n_materials + 2 * (parts + 1)
        return integrals, integrals + 1

    @cached_property
    def n_totals(self) -> int:
        return int(self.total_rows(self.surface.parts)[1].max()) + 1

    def flow(self, totals: Floats) -> float:
        """All that flows in through the parts, or out: half the sum of the fluxes' sizes."""
        _, rows = self.total_rows(np.unique(self.surface.parts))
        return float(np.abs(totals[rows]).sum() / 2)

    def _facets_of(self, part: Part) -> Booleans:
        is_chosen = self.problem.data.boundary.part_mask(part)[self.surface.parts]
        is_chosen &= ~self.is_interface
        if not is_chosen.any():
            raise ValueError(f"None of the part {part!r} was found on the boundary.")
        return is_chosen

    def flux_weights(self, part: Part) -> Floats:
        """The w for which the flux is w @ totals."""
        weights = np.zeros(self.n_totals)
        weights[self.total_rows(self.surface.parts[self._facets_of(part)])[1]] = 1.0
        return weights

    def mean_weights(self, part: Part | None, material: int | None) -> Floats:
        """The same for the mean over a part, or else over a material, or else over the domain."""
        weights = np.zeros(self.n_totals)
        if part is not None:
            is_chosen = self._facets_of(part)
            rows = self.total_rows(self.surface.parts[is_chosen])[0]
            weights[rows] = 1 / self.surface.areas[is_chosen].sum()
        elif material is not None:
            weights[material] = 1 / self.volumes[material]
        else:
            weights[: self.n_materials] = 1 / self.volumes.sum()
        return weights


@kernel
def _transform(matrix: Floats, points: Floats, out: Floats) -> None:
    """Add matrix @ point to each row. Not by BLAS, whose last bit depends on the row's place."""
    for n in range(len(points)):
        for i in range(len(matrix)):
            total = 0.0
            for j in range(len(matrix)):
                total += matrix[i, j] * points[n, j]
            out[n, i] += total


def value_of(
    coefficient: Coefficient, points: Floats, materials: Integers, *times: Floats
) -> Floats:
    return (
        coefficient(points, materials, *times) if callable(coefficient) else coefficient[materials]
    )


@dataclass(frozen=True, eq=False)
class Bumps:
    """Point sources, spread into bumps that a grid can resolve. `diffusivities` are k there.

    By the mean value property, a radial bump of radius a and a point of the same strength Q give
    the same solution outside the bump. Inside, the point's exceeds the bump's by

        Q / (k |S| aᵈ⁻²) ∫ (1 − M(s)) / sᵈ⁻¹ ds    from ρ = r/a to 1,

    where M(s) is the fraction of the bump within s, and |S| the area of the unit sphere. The bump's
    density is (1 − ρ²)². Drift, killing and the slope of k change this by a fraction (rate · a)²,
    and a is chosen to make that negligible.
    """

    dim: int
    centres: Floats
    radii: Floats
    strengths: Floats
    diffusivities: Floats

    @property
    def _within(self) -> Polynomial:
        """∫ profile · sᵈ⁻¹ ds from 0."""
        return (_PROFILE * Polynomial.basis(self.dim - 1)).integ()

    def _pairs(self, points: Floats) -> tuple[Integers, Integers, Floats]:
        """Each point in each bump: the row, the bump, and the offset over the bump's radius."""
        distances = KDTree(self.centres).query(points, distance_upper_bound=self.radii.max())[0]
        near = np.flatnonzero(np.isfinite(distances))
        found = KDTree(points[near]).query_ball_point(self.centres, self.radii)
        bumps = np.repeat(np.arange(len(found)), [len(each) for each in found])
        rows = near[np.concatenate(found).astype(int)]
        return rows, bumps, (points[rows] - self.centres[bumps]) / self.radii[bumps, None]

    def density(self, points: Floats) -> Floats:
        rows, bumps, offsets = self._pairs(points)
        volumes = _SPHERE_AREAS[self.dim] * self._within(1.0) * self.radii**self.dim
        values = (self.strengths / volumes)[bumps] * _PROFILE(np.linalg.norm(offsets, axis=1))
        return np.bincount(rows, values, len(points)).astype(float)

    def excess(self, points: Floats, for_gradient: bool) -> Floats:
        """The points' solution less the bumps', of shape (n, 1), or its gradient, (n, 3)."""
        dim = self.dim
        rows, bumps, offsets = self._pairs(points)
        rho = np.linalg.norm(offsets, axis=1)
        inner = self._within / self._within(1.0)
        sizes = self.strengths / (self.diffusivities * _SPHERE_AREAS[dim] * self.radii ** (dim - 2))
        if for_gradient:
            slopes = -(sizes / self.radii)[bumps] * (1 - inner(rho)) / rho**dim
            terms = slopes[:, None] * offsets
        else:
            smooth = (inner // Polynomial.basis(dim - 1)).integ(lbnd=1)
            singular = -np.log(rho) if dim == 2 else 1 / rho - 1
            terms = (sizes[bumps] * (singular + smooth(rho)))[:, None]
        result = np.zeros((len(points), terms.shape[1]))
        np.add.at(result, rows, terms)
        return result
