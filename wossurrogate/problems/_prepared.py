"""A problem as the solvers see it: within a window, and in coordinates that whiten its diffusion.

If σσᵀ = s² M Mᵀ, then x = x₀ + M y and a clock that runs s² times as fast turn

    ½ tr(σσᵀD²) + b·∇ − r    into    ½Δ + (M⁻¹b/s²)·∇ − r/s².

That leaves a length and a rotation free, which `rescaled` and `rotated` choose.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import (
    OBLIQUE,
    Cubature,
    Domain,
    MaterialFacets,
    Partition,
    Spots,
    WindowLike,
    build_tree,
    cast,
    nearest,
    within,
)
from . import _window
from ._data import Field, KnownFunction
from ._features import Features
from ._materials import MaterialData, Materials, least_exponent
from ._problem import Problem, ProblemData, Transient, default_material
from ._sources import PointSource

_ROUNDING = 64 * np.finfo(np.float64).eps
# The relative tolerance of an `integral`, and the most points spent on it.
_INTEGRAL_EFFORT = 1e-7, 300_000
# An imbalance is real beyond this many errors of its cubature, and this fraction of all the flows.
# The facets of a file's curves have an area that is off by far more.
_N_ERRORS = 5.0
_TOLERANCE = 1e-6
_TOLERANCE_OF_CURVES = 2e-3
# The points at which a killing or an h that varies is looked for.
_N_PROBES = 4096


@dataclass(frozen=True, eq=False)
class Operator:
    """½Δ + drift·∇ − killing in y, where x = x₀ + matrix @ y for any origin x₀.

    Its time is `time_scale` times the user's, so the user's source f becomes f / `time_scale`.
    """

    matrix: Floats
    drift: Floats
    killing: float
    time_scale: float

    @classmethod
    def of(cls, sigma: Floats, drift: Floats, killing: float) -> Operator:
        """The user's operator in walk coordinates: `matrix` is symmetric, with norm 1.

        Only σσᵀ matters, and this root of it leaves a box a box whenever σσᵀ is diagonal.
        """
        lengths = np.linalg.norm(sigma, axis=1)
        rows = sigma / lengths[:, None]
        if np.abs(rows @ rows.T - np.eye(len(sigma))).max() <= _ROUNDING:
            scale = float(lengths.max())
            ratios = lengths / scale
            matrix = np.diag(np.where(ratios < 1 - _ROUNDING, ratios, 1.0))
        else:
            axes, stretches, _ = np.linalg.svd(sigma)
            scale = float(stretches[0])
            matrix = (axes * (stretches / scale)) @ axes.T
            matrix = (matrix + matrix.T) / 2
        time_scale = scale**2
        walk_drift = np.linalg.inv(matrix) @ drift / time_scale
        return cls(matrix, walk_drift, killing / time_scale, time_scale)

    def rescaled(self, length: float) -> Operator:
        """The operator in y / length."""
        return Operator(
            self.matrix * length,
            self.drift * length,
            self.killing * length**2,
            self.time_scale / length**2,
        )

    def rotated(self) -> Operator:
        """The operator along the diffusion's principal axes: the user's own, if it is diagonal."""
        if self.is_diagonal:
            return self
        rotation = np.linalg.svd(self.matrix)[2]
        drift = rotation @ self.drift
        return Operator(self.matrix @ rotation.T, drift, self.killing, self.time_scale)

    def in_user_time(self) -> Operator:
        """The operator rescaled so that `time_scale` is 1."""
        return self.rescaled(math.sqrt(self.time_scale))

    @property
    def dim(self) -> int:
        return len(self.drift)

    @cached_property
    def whitening(self) -> Floats:
        """The inverse of `matrix`: y = whitening @ (x − x₀)."""
        return np.ascontiguousarray(np.linalg.inv(self.matrix))

    @cached_property
    def spreads(self) -> Floats:
        """The user's length of a unit step along each axis of y."""
        return np.linalg.norm(self.matrix, axis=0)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the axes of y are the user's."""
        return np.array_equal(self.matrix, np.diag(np.diag(self.matrix)))

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether the user's balls are balls in y."""
        return self.is_diagonal and bool(np.ptp(self.spreads) == 0)

    @cached_property
    def speed(self) -> float:
        return float(np.linalg.norm(self.drift))

    @cached_property
    def kappa(self) -> float:
        """κ = √(|drift|² + 2·killing), the inverse of the length over which the two act.

        Negative killing, which only a horizon allows, screens nothing and is left out.
        """
        return math.hypot(self.speed, math.sqrt(2 * max(self.killing, 0.0)))


Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    """What `prepare` makes of a problem. Its parts are computed when they are first asked for.

    Attributes
    ----------
    given : Problem
        A `TransientProblem` is prepared as the steady one of its data at time 0: see `transient`.
    domain : Domain
        With finite `bounds`: an open domain is sampled only within its `window`.
    data : ProblemData
        Those of u − `potential`.
    is_timed : bool
        Whether walks must keep time, as for an `ExitFunctional`.
    horizon : float or None
    features : Features
        Those of the given data, in the whole domain.
    """

    given: Problem
    domain: Domain
    data: ProblemData
    is_timed: bool
    horizon: float | None
    features: Features
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def sigma(self) -> Floats:
        return self.given.sigma

    @property
    def covariance(self) -> Floats:
        return self.given.covariance

    @property
    def drift(self) -> Any:
        """b in the user's units. If it varies, see `data.varying`."""
        return self.given.drift

    @property
    def killing(self) -> Any:
        """r in the user's units. If it varies, see `data.varying`."""
        return self.given.killing

    @property
    def materials(self) -> Materials | None:
        """If there are any, their data replace the diffusivity, killing and plain source."""
        return self.data.materials

    @cached_property
    def material_data(self) -> tuple[MaterialData, ...]:
        """Without materials, that of "default" alone."""
        return (default_material(self.given),) if self.materials is None else self.materials.data

    def material_number(self, name: Any) -> int | None:
        """That of a material which has some of the domain. It is None if there is no other."""
        if self.materials is None:
            if name != "default":
                raise ValueError(f"material={brief(name)}, but the problem has no materials.")
            return None
        number = self.materials.number(name)
        if not self.partition.volumes[number] > 0:
            raise ValueError(f"The other materials leave none of the domain to {name!r}.")
        return number

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.domain, []) if self.materials is None else self.materials.partition

    def facets_in(self, part: Any) -> Booleans:
        """Which of the partition's facets belong to a part, or to a list of parts."""
        parts = self.partition.facets().part
        is_chosen = self.data.boundary.part_mask(part)[parts] & (parts >= 0)
        if not is_chosen.any():
            raise ValueError(f"None of the part {part!r} was found on the boundary.")
        return is_chosen

    @cached_property
    def least_exponent(self) -> float:
        """The least α, up to 1, for which u varies like r^α where materials meet.

        It refuses good conductors that touch only at a point or along an edge.
        """
        if self.materials is None:
            return 1.0
        unit = float(np.trace(self.covariance)) / (2 * self.domain.dim)
        return least_exponent(self.materials, self.data.boundary.is_wall, unit)

    @cached_property
    def floating_points(self) -> Floats:
        """One in each *floating* piece: one with only fluxes on its boundary and no killing.

        Such a piece has a solution only if ∫ f + ∮ flux = 0, and any other is refused. A constant
        may be added to that solution, and the solvers give the one of mean zero.
        """
        boundary = self.data.boundary
        has_flux = (boundary.is_wall & ~(boundary.constant_transfers > 0)).any()
        if self.transient is not None or not has_flux:
            return np.empty((0, self.domain.dim))
        facets = self.partition.facets()
        pieces, piece_at = _pieces(facets)
        floating = np.setdiff1d(pieces, pieces[_facets_at_sinks(self)])
        floating = np.setdiff1d(floating, piece_at(_points_at_sinks(self)))
        places = facets.corners[[np.argmax(pieces == piece) for piece in floating]].mean(axis=1)
        for piece, place in zip(floating, places, strict=True):
            subject = "The domain"
            if np.ptp(pieces):
                subject = f"The piece of the domain around {brief(place.round(12))}"
            _refuse_imbalance(self, piece_at, piece, subject)
        return places

    @property
    def floating(self) -> bool:
        return bool(len(self.floating_points))

    def coefficient_at(
        self,
        name: str,
        points: Floats,
        times: Floats | None = None,
        materials: Integers | None = None,
    ) -> Floats:
        """A field of `MaterialData`, at points whose materials may be known."""
        if self.materials is None:
            return getattr(self.material_data[0], name)(points.copy(), times)
        if materials is None:
            materials = self.partition.material_at(points)
        values = np.empty(len(points))
        for number, data in enumerate(self.material_data):
            rows = np.flatnonzero(materials == number)
            if len(rows):
                own_times = None if times is None else times[rows]
                values[rows] = getattr(data, name)(points[rows], own_times)
        return values

    def source_at(
        self, points: Floats, times: Floats | None = None, materials: Integers | None = None
    ) -> Floats:
        """All of f but its point sources."""
        spread = (x for x in self.data.concentrated if not isinstance(x, PointSource))
        plain = self.coefficient_at("source", points, times, materials)
        return sum((source.density(points) for source in spread), plain)

    def integral(
        self, integrand: Callable[[Floats, Integers], Floats], is_chosen: Booleans | None = None
    ) -> tuple[float, float, float]:
        """Over the domain or the marked parts: its value, its error, and about ∫|integrand|."""
        domain = self.domain
        charts = domain.inner_charts() if is_chosen is None else domain.boundary_charts(is_chosen)
        spots = self.features.spots()
        spots = spots.take(spots.sizes > 0)
        regions = () if self.materials is None else self.partition.regions
        for region in regions:  # A small material is a narrow feature too.
            lower, upper = np.clip(region.bounds, *domain.bounds)
            own = Spots((lower + upper)[None] / 2, np.array([(upper - lower).max() / 4]))
            spots = Spots.joined(spots, own)
        rng = np.random.default_rng(0)
        sizes = Cubature(charts, lambda *at: np.abs(integrand(*at)), rng, spots)
        size = sizes.integral(np.inf, 0)[0]
        tolerance, most_points = _INTEGRAL_EFFORT
        value, error = Cubature(charts, integrand, rng, spots).integral(
            tolerance * size, most_points
        )
        return value, math.hypot(error, charts.relative_error * size), size

    @property
    def transient(self) -> Transient | None:
        """If there is one, the sources, boundary values and inflows take times too."""
        return self.data.transient

    @cached_property
    def timed_fields(self) -> list[Field]:
        """The sources, boundary values and inflows that may depend on time."""
        boundary = self.data.boundary
        fields = [*boundary.fields, *(wall.inflow for wall in boundary.walls)]
        fields += [material.source for material in self.material_data]
        return [field for field in dict.fromkeys(fields) if field.may_vary_in_time]

    @property
    def switches(self) -> Floats:
        """The times strictly within a transient's duration at which its data jump or kink."""
        return self.features.switches

    @cached_property
    def restarts(self) -> Floats:
        """The times that no step may pass: both ends, the switches, and those of brief pulses."""
        assert self.transient is not None
        duration = self.transient.duration
        pulses = [peak.times for peak in self.features.peaks()]
        return np.unique(np.concatenate([[0, duration], self.switches, *pulses]).clip(0, duration))

    @cached_property
    def operator(self) -> Operator:
        """In walk coordinates. If any coefficient varies, its drift and killing are 0."""
        if self.data.varying is not None:
            return Operator.of(self.sigma, np.zeros(self.domain.dim), 0.0)
        return Operator.of(self.sigma, self.drift, self.killing)

    @property
    def window(self) -> Domain | None:
        """The bounded region in which the domain is sampled, or None if all of it is."""
        return self.domain.window

    @property
    def potential(self) -> Any:
        """The function that `less` has subtracted from the solution, or None."""
        return self.data.boundary.potential

    @property
    def can_escape(self) -> bool:
        """Whether a path that is not killed may go on for ever."""
        return self.data.far is not None and self.data.far.can_escape

    @property
    def is_confined(self) -> bool:
        """Whether the domain is bounded, or else ends every path soon, as a slab does."""
        far = self.data.far
        return not self.domain.is_open or (far is not None and far.confining_axis is not None)

    @property
    def conserves_weight(self) -> bool:
        """Whether adding c to the Dirichlet and terminal values adds c to u.

        It does unless paths are killed, absorbed by a Robin boundary, or escape.
        """
        has_robin = self.data.boundary.constant_transfers.any()
        return not (self.killing or has_robin or self.can_escape)

    @cached_property
    def data_reach(self) -> float:
        """In sizes of the window, how far the source and the faces' fluxes add anything to u."""
        if self.data.far is None:
            return 0.0
        window = self.domain.bounds
        reach = _window.data_reach(self.given, window)
        # The caller's window may lie far from the features.
        farthest = np.abs(self.features.domain.bounds - window.mean(axis=0)).max()
        return max(reach, float(4 * farthest / np.ptp(window, axis=0).max())) if reach else 0.0

    def check_far_data(self) -> None:
        """Refuse data that grow too fast in an open domain."""
        _window.check_far_data(self.given, self.domain.bounds)

    def less(self, potential: KnownFunction | None, source: Field) -> PreparedProblem:
        """The problem that u − potential solves, given its source, which has no concentrated term.

        The potential must be 0 at the horizon, and u − potential 0 far away.
        """
        boundary = self.data.boundary if potential is None else self.data.boundary.less(potential)
        data = self.data._replace(boundary=boundary, source=source, concentrated=())
        return replace(self, data=data)

    def steady(self) -> PreparedProblem:
        """The elliptic problem with the data at time 0. It may have no solution."""
        data = self.data._replace(terminal=Field("terminal", 0, self.domain.dim))
        return replace(self, data=data, is_timed=False, horizon=None)

    def derived(self, build: Callable[[PreparedProblem], Derived]) -> Derived:
        """`build(self)`, computed once and kept for as long as this problem is."""
        if build not in self._derived:
            self._derived.setdefault(build, build(self))
        return self._derived[build]

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get the given problem and the window, and derive the rest again."""
        is_natural = self.domain is prepare(self.given).domain
        return prepare, (self.given, None if is_natural else self.window)

    def __deepcopy__(self, memo: dict[int, Any]) -> PreparedProblem:
        return self


def prepare(
    problem: Problem | PreparedProblem, window: WindowLike | None = None, required: bool = False
) -> PreparedProblem:
    """The problem for the solvers. Without a `window`, it is the same object at every call.

    An open domain then gets a window about its shapes and its data's features, unless the caller's
    is `required`.
    """
    if isinstance(problem, PreparedProblem):
        return problem if window is None else prepare(problem.given, window)
    if window is not None or (required and not np.isfinite(problem.domain.bounds).all()):
        return _within(problem, within(problem.domain, window), prepare(problem).features)
    if "_prepared" not in vars(problem):
        features = Features(problem)
        vars(problem).setdefault("_prepared", _within(problem, features.domain, features))
    return vars(problem)["_prepared"]


def _within(problem: Problem, domain: Domain, features: Features) -> PreparedProblem:
    return PreparedProblem(
        problem, domain, problem.data, problem.is_timed, problem.horizon, features
    )


# Floating pieces.


def _facets_at_sinks(problem: PreparedProblem) -> Booleans:
    """Each is probed on its own side, so that no thin material or small part is missed."""
    facets = problem.partition.facets()
    boundary = problem.data.boundary
    centres = problem.partition.closest_points(facets.corners.mean(axis=1), facets.shape)
    within = centres - 64 * problem.domain.rounding * facets.normals
    has_sink = problem.coefficient_at("reaction", within, materials=facets.material) > 0
    outer = np.flatnonzero(facets.part >= 0)
    parts = facets.part[outer]
    has_sink[outer] |= ~boundary.is_wall[parts] | (boundary.transfer(centres[outer], parts) > 0)
    return has_sink


def _points_at_sinks(problem: PreparedProblem) -> Floats:
    """A killing or an h that varies may be 0 at every facet's centre, so it is sought further."""
    spots = problem.features.spots
    rng = np.random.default_rng(0)
    probes = problem.domain.probe_boundary(_N_PROBES, rng)
    absorbs = problem.data.boundary.transfer(probes.points.copy(), probes.parts) > 0
    inside = np.vstack([problem.domain.sample(_N_PROBES, rng), spots("killing").centres])
    kills = problem.coefficient_at("reaction", inside) > 0
    return np.vstack([probes.points[absorbs], spots("transfer").centres, inside[kills]])


def _pieces(facets: MaterialFacets) -> tuple[Integers, Callable[[Floats], Integers]]:
    """The number of the connected piece that each facet bounds, and that of any points."""
    centres = facets.corners.mean(axis=1)
    dim = centres.shape[1]
    if dim == 1:
        starts = np.sort(centres[(facets.other < 0) & (facets.normals[:, 0] < 0), 0])[1:]

        def piece_at(points: Floats) -> Integers:
            return np.searchsorted(starts, points[:, 0], "right")

        return piece_at(centres), piece_at
    outer = np.flatnonzero(facets.other < 0)
    tree, _, order = build_tree(facets.vertices, facets.faces[outer])
    outer = outer[order]
    # A ray into the domain links each facet to another of its piece, and so a cavity to its host.
    rays = -np.sign(facets.normals[outer] @ OBLIQUE[:dim])[:, None] * OBLIQUE[:dim]
    lengths = cast(tree, centres[outer], rays, own=np.arange(len(outer)))[1]
    hits = centres[outer] + np.nan_to_num(lengths, posinf=0.0)[:, None] * rays
    numbers = np.arange(len(centres))
    across = facets.twin.copy()
    across[outer] = outer[nearest(tree, hits)[0]]
    targets = np.column_stack([facets.neighbours, across])
    links = np.ones(targets.size, bool), (numbers.repeat(dim + 1), targets.ravel())
    graph = sparse.coo_array(links, shape=(len(numbers),) * 2)
    labels = connected_components(graph, directed=False)[1]
    # An inclusion touches no outer facet, and is in the piece of the nearest one.
    is_inner = ~np.isin(labels, labels[outer])
    labels[is_inner] = labels[outer[nearest(tree, centres[is_inner])[0]]]
    return labels, lambda points: labels[outer[nearest(tree, points)[0]]]


def _refuse_imbalance(
    problem: PreparedProblem, piece_at: Callable[[Floats], Integers], piece: int, subject: str
) -> None:
    subject += " has only fluxes on its boundary and no killing"
    data = problem.data
    if np.any(problem.drift):
        raise ValueError(
            f"{subject}, which a drift (velocity) does not allow. Give the part through which the "
            "flow enters a value, or a Robin wall."
        )

    def is_own(points: Floats) -> Booleans:
        return piece_at(points) == piece

    def source(points: Floats, _: Integers) -> Floats:
        return is_own(points) * problem.source_at(points)

    def inflow(points: Floats, parts: Integers) -> Floats:
        return is_own(points) * data.boundary.inflow(points.copy(), parts, None, points)

    made, made_error, made_size = problem.integral(source)
    let_in, let_in_error, let_in_size = problem.integral(inflow, data.boundary.is_wall)
    for each in data.concentrated:
        if isinstance(each, PointSource) and is_own(each.position[None])[0]:
            made += each.strength
            made_size += abs(each.strength)
    tolerance = _TOLERANCE_OF_CURVES if problem.domain.chord_error else _TOLERANCE
    slack = _N_ERRORS * math.hypot(made_error, let_in_error) + tolerance * (made_size + let_in_size)
    if abs(made + let_in) > slack:
        raise ValueError(
            f"{subject}, so it has a steady state only if they balance the source. The imbalance "
            f"is {made + let_in:.4g}: the source makes {made:.6g}, and the walls let in "
            f"{let_in:.6g}. Balance them, or give some part a value or a Robin wall with h > 0."
        )
