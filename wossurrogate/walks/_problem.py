"""A problem in the coordinates and the clock that turn its constant σ into the identity.

`Walls` are its Neumann and Robin parts, and say how far a step may pass them.

The mirror step has a bias of order ρ², where ρ = θℓ is the radius of a step beside a wall. ℓ is
the shortest length on which the solution can bend there, and the *step ratio* θ falls like
N^(-1/4), so that the bias stays a small, fixed fraction of the standard error of N walks.

Each part has its own ℓ, from its data. The surface shortens it for curvature and edges, and
*patches* shorten it where h is far above its usual value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..domains import Domain, Geometry, Limit
from ..problems import Operator, Peak, PreparedProblem, Problem, prepare
from ._majorants import Majorants, WalkCoefficients

# In an open domain, the longest step in diameters of the window.
_LONGEST_STEP = 2.0**44


@dataclass(frozen=True, eq=False)
class WalkProblem:
    """A problem for the generator ½Δ + drift·∇ - killing, in walk coordinates and walk time.

    Attributes
    ----------
    horizon : float
        In walk time, and infinite if there is none.
    diameter : float
        A bound on every distance in the domain or, if that is open, in its window.
    data_reach : float
        In such diameters, how far the source and the faces' fluxes add anything to u.
    majorants : Majorants or None
        The coefficients that vary, if any does. `drift` and `killing` are then 0.
    """

    domain: Domain
    geometry: Geometry
    operator: Operator
    is_timed: bool
    horizon: float
    diameter: float
    can_escape: bool
    is_confined: bool
    data_reach: float
    majorants: Majorants | None
    walls: Walls | None = None

    @classmethod
    def of(cls, problem: PreparedProblem) -> WalkProblem:
        domain = problem.domain
        operator = problem.operator
        geometry = domain.geometry(operator.matrix)
        majorants = None
        if problem.data.varying is not None:
            coefficients = WalkCoefficients(problem.data.varying, geometry, operator.time_scale)
            majorants = Majorants(coefficients, domain, geometry.frame, problem.features)
        sides = np.abs(geometry.frame.inverse) @ np.ptp(domain.bounds, axis=0)
        whitened = cls(
            domain,
            geometry,
            operator,
            problem.is_timed,
            horizon=math.inf if problem.horizon is None else problem.horizon * operator.time_scale,
            diameter=float(np.linalg.norm(sides)),
            can_escape=problem.can_escape,
            is_confined=problem.is_confined,
            data_reach=problem.data_reach,
            majorants=majorants,
        )
        if not problem.data.boundary.walls:
            return whitened
        return replace(whitened, walls=Walls(whitened, problem, WallTuning()))

    @property
    def dim(self) -> int:
        return self.operator.dim

    @property
    def drift(self) -> Floats:
        return self.operator.drift

    @property
    def killing(self) -> float:
        return self.operator.killing

    @property
    def time_scale(self) -> float:
        """Walk time over the user's."""
        return self.operator.time_scale

    @property
    def speed(self) -> float:
        return self.operator.speed

    @property
    def screening(self) -> float:
        """κ = √(|drift|² + 2·killing)."""
        return self.operator.kappa

    @property
    def largest_radius(self) -> float:
        return self.diameter * (_LONGEST_STEP if self.domain.is_open else 0.5)

    @property
    def diffusivity_varies(self) -> bool:
        majorants = self.majorants
        return majorants is not None and majorants.coefficients.given.diffusivity is not None

    def raised_at(self, point: Floats) -> WalkProblem:
        """The problem with higher majorants, after a walk broke one here."""
        assert self.majorants is not None
        return replace(self, majorants=self.majorants.raised_at(point))

    def relative_diffusivity(self, points: Floats) -> Floats | float:
        """The factor by which the diffusivity at users' points exceeds ½σσᵀ."""
        if self.majorants is None or not len(points):
            return 1.0
        return self.majorants.coefficients.diffusivity(points)

    def distances(self, points: Floats) -> Floats:
        """Bounds on the distance to the boundary, in walk coordinates, from users' points."""
        radius = np.empty(len(points))
        self.geometry.radius(self.geometry.frame.to_lanes(points), len(points), radius)
        return np.maximum(radius, 0.0, out=radius)

    def room_at(self, points: Floats, step_ratio: Floats | float) -> Floats:
        """`distances`, but passing the walls as far as a step with this θ may."""
        gaps = self.distances(points)
        if self.walls is None:
            return gaps
        ratios = np.full(len(gaps), step_ratio)
        return self.walls.limit.radii(self.geometry.frame.to_lanes(points), gaps, ratios)


def walk_problem(problem: Problem | PreparedProblem) -> WalkProblem:
    """The problem in walk coordinates. It is kept, with its index, as long as the problem is."""
    return prepare(problem).derived(WalkProblem.of)


@dataclass(frozen=True)
class WallTuning:
    """The tuned numbers of the mirror step."""

    #: θ N^(1/4). The bias is at most about θ²/2 of one walk's scatter: ¼ of the final error.
    ratio_factor: float = 0.7
    #: Fewer walks get no larger θ than so many, as callers average over many points.
    fewest_walks: int = 1024
    #: Data that ripple within a step bias it to first order, but only until the walks have spread
    #: over a ripple. So where data vary, θ starts at this fraction and grows by this factor a step.
    first_fraction: float = 1 / 8
    growth: float = 1.3
    #: Where data vary, ℓ is also at most this many lengths 1/|drift|, whichever way that flows.
    drift_lengths: float = 2.5
    #: The ℓ of a re-entrant edge over the least other ℓ: the error there is of lower order. In the
    #: plane a control's poles come so close that longer steps would add noise.
    edge_fraction: float = 1 / 400
    plane_edge_fraction: float = 2e-5
    #: ℓ is at most this many times the mean distance to the boundary, which bounds the reflections.
    most_depths: float = 1000.0
    #: The points at which the walls are looked at, and those at which an h that varies is.
    n_probes: int = 1024
    n_transfer_probes: int = 2**14
    #: Each step looks at every patch. After so many, further peaks of h shorten whole parts.
    most_patches: int = 64
    #: A patch's ℓ is at least its radius over this. Beyond that h only makes the patch a Dirichlet
    #: part, for which the step is an odd reflection, and exact away from the rim.
    patch_resolution: float = 64.0
    #: Roulette starts under this weight. Misfits have a mean near 0, so the length of a walk that
    #: collects them adds little variance.
    least_weight: float = 0.25
    least_weight_for_misfits: float = 0.5
    #: Where αℓ jumps by less than this between parts, h is read at the hit itself.
    slight_jump: float = 0.05
    #: Contacts that are shallower than this fraction of ρ are located only at random.
    thinning: float = 0.1
    #: The fraction of contacts at which the source beside the wall is sampled.
    source_fraction: float = 0.25
    #: A walk that stops at a junction is pushed so often, each time this much further, until the
    #: nearest part is a Dirichlet one.
    n_nudges: int = 64
    nudge_growth: float = 1.1


# The depths at which varying coefficients are compared, over a part's length.
_SKIN_DEPTHS = np.logspace(-6, -0.5, 12)
_NONE = np.empty(0)


def step_ratio(n_walks: Integers | int, tuning: WallTuning = WallTuning()) -> Floats:
    """θ = ρ/ℓ, for a point that gets so many walks."""
    return tuning.ratio_factor * np.maximum(n_walks, tuning.fewest_walks) ** -0.25


class StepLimit(NamedTuple):
    """How long steps may be. `longest` is the largest ℓ, and `edge` that of re-entrant edges.

    A row of `patches` holds the corners of a box in walk coordinates and time, and then its ℓ.
    """

    lower: Limit
    longest: float
    largest_radius: float
    edge: float
    patches: Floats

    def radii(self, lanes: Floats, gaps: Floats, ratios: Floats, clocks: Floats = _NONE) -> Floats:
        """For lanes that are at least `gaps` from the boundary. Without clocks, at any time."""
        radii = np.minimum(ratios * self.longest, self.largest_radius)
        self.lower(lanes, gaps, ratios, self.edge, radii)
        if len(self.patches):
            _lower_to_patches(self.patches, lanes, clocks, ratios, radii)
        return np.maximum(radii, gaps, out=radii)


class Conormals:
    """A boundary's normals in walk coordinates, and what they mean in the user's.

    A flux n·½σσᵀ∇u of 1 is a slope of c along the normal in walk coordinates.

    Attributes
    ----------
    surface : Surface
    tolerance : float
        How far from the boundary rounding can put a point of it.
    steepest : float
        The largest c.
    """

    def __init__(self, problem: WalkProblem) -> None:
        self._problem = problem
        self._frame = problem.geometry.frame
        self.surface = problem.domain.surface(self._frame)
        self.tolerance = problem.domain.wall_tolerance(self._frame)
        self.steepest = 2 * float(np.linalg.norm(self._frame.inverse, 2)) / problem.time_scale

    def slope_factors(self, normals: Floats) -> Floats:
        """c, for normals of shape (d, n) in walk coordinates."""
        if self._frame.is_isotropic:
            return np.full(normals.shape[1], 2 / self._problem.time_scale)
        slopes = np.einsum("ij,jn->in", self._frame.inverse, normals)
        return 2 / self._problem.time_scale * np.sqrt(np.einsum("in,in->n", slopes, slopes))

    def conormals(self, normals: Floats) -> Floats:
        """½σσᵀn in the user's coordinates, of shape (n, d)."""
        frame = self._frame
        turned = normals if frame.is_isotropic else np.einsum("ij,jn->in", frame.matrix, normals)
        return (turned / self.slope_factors(normals)).T

    def skin_rates(self, points: Floats, parts: Integers, lengths: Floats) -> Floats:
        """For each part, the inverse depth over which the coefficients change by 1/its length.

        A step past a wall, or a difference, misreads a layer that is thinner than itself.
        """
        majorants = self._problem.majorants
        rates = np.zeros(len(lengths))
        if majorants is None or not len(parts):
            return rates
        own = lengths[parts]
        lanes = self._frame.to_lanes(points)
        counts = np.bincount(parts, minlength=len(lengths)).clip(1)
        normals = self.surface.normals(lanes, parts)
        found = []
        for depth in _SKIN_DEPTHS:
            below = self.surface.fold(lanes, -depth * own * normals)
            _, drift, killing = majorants.coefficients.operator(
                self._frame.to_points(below, len(parts))
            )
            found.append(np.vstack([drift, killing * own]))
            changes = np.linalg.norm(found[-1] - found[0], axis=0) / depth
            # The mean passes over the few points at which a jump crosses the wall.
            rates = np.maximum(rates, np.bincount(parts, changes, len(rates)) / counts)
        return rates


class Walls(Conormals):
    """On a wall ∂ₙu + αu = c · inflow, where α = c h.

    Attributes
    ----------
    data : BoundaryValues
    lengths : ndarray
        Each part's ℓ by its data, and 0 for a Dirichlet part.
    limit : StepLimit
    biot : float
        The mean of α over the walls, times the domain's radius.
    dirichlet_fraction : float
        Of the boundary's area.
    """

    def __init__(self, problem: WalkProblem, given: PreparedProblem, tuning: WallTuning) -> None:
        super().__init__(problem)
        self.data = data = given.data.boundary
        self.tuning = tuning
        rng = np.random.default_rng(0)
        probes = problem.domain.probe_boundary(tuning.n_probes, rng)
        self.dirichlet_fraction = float(np.average(~data.is_wall[probes.parts], 0, probes.weights))
        probes = probes.take(data.is_wall[probes.parts])
        self._depth = depth = float(problem.distances(problem.domain.sample(64, rng)).mean())
        least_rate = max(
            2 / problem.diameter,
            1 / (tuning.most_depths * depth),
            1 / math.sqrt(problem.horizon),
            math.sqrt(2 * abs(problem.killing)),
        )
        self.patches, usual = self._split_transfers(
            given.features.peaks("transfer"), least_rate, rng
        )
        rates = self._rates(probes.points, probes.parts, usual)
        self.lengths = np.where(data.is_wall, 1 / rates, 0.0)
        self.longest = float(self.lengths.max())
        shortest = min([self.lengths[data.is_wall].min(), *self.patches[:, -1]])
        edge = shortest * (tuning.plane_edge_fraction if problem.dim == 2 else tuning.edge_fraction)
        lower = self.surface.limit(self.lengths)
        self.limit = StepLimit(lower, self.longest, np.inf, edge, self.patches)

        alphas = self._alphas(probes.points, probes.parts, self._span * rng.random(len(probes)))
        self.biot = float(alphas.sum() / max(len(alphas), 1)) * problem.diameter / 2

    @cached_property
    def long_limit(self) -> StepLimit:
        """The limit for walks that collect the problem's own data, if those are constant.

        u's mirror image in a flat Neumann wall then solves the same equation, less a known linear
        term, unless there is a drift, or killing and a flux. So a step of any length is exact.
        """
        problem = self._problem
        is_exact = self.data.is_wall & (self.data.constant_transfers == 0)
        if problem.killing:
            is_exact &= self.data.constant_inflows == 0
        if problem.speed or problem.majorants or problem.domain.is_open or not is_exact.any():
            return self.limit
        lower = self.surface.limit(self.lengths, is_exact)
        most = self.tuning.most_depths * self._depth * float(step_ratio(1, self.tuning))
        largest = min(problem.largest_radius, most)
        return self.limit._replace(lower=lower, longest=np.inf, largest_radius=largest)

    @property
    def _span(self) -> float:
        """The walk time over which h is looked at."""
        problem = self._problem
        return min(problem.horizon, problem.diameter**2) if problem.is_timed else 0.0

    def _alphas(self, points: Floats, parts: Integers, times: Floats) -> Floats:
        """α at users' points and walk times, for a wall that faces the worst way."""
        problem = self._problem
        user_times = times / problem.time_scale if problem.is_timed else None
        transfers = self.data.transfer(points, parts, user_times)
        return transfers * self.steepest / problem.relative_diffusivity(points)

    def _split_transfers(
        self, peaks: list[Peak], least: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Patches round the peaks of an h that varies, and each part's largest α beside them."""
        problem = self._problem
        varies = np.isnan(self.data.constant_transfers)
        usual = np.full(len(varies), least)
        patches = np.empty((0, 2 * problem.dim + 3))
        if not varies.any():
            return patches, usual
        probes = problem.domain.probe_boundary(self.tuning.n_transfer_probes, rng)
        probes = probes.take(varies[probes.parts])
        # All walks meet a pulse at the start or at the horizon, so most of the times are there.
        lags = 10 ** rng.uniform(-10, 0, len(probes))
        choices = [rng.random(len(probes)), lags, 1 - lags]
        times = self._span * np.choose(rng.integers(3, size=len(probes)), choices)
        samples = [(probes.points, probes.parts, times)]
        for peak in peaks:
            rows = peak.sample.points
            parts = np.asarray(peak.sample.labels)
            samples.append((rows[:, :-1], parts, problem.time_scale * rows[:, -1]))
            found = self._patches_of(peak, *samples[-1], least)
            patches = np.vstack([patches, found])[: self.tuning.most_patches]

        points, parts, times = map(np.concatenate, zip(*samples, strict=True))
        places = np.vstack([self._frame.to_lanes(points), times]).T
        alphas = self._alphas(points, parts, times)
        for patch in patches:
            lower, upper = patch[:-1].reshape(2, -1)
            alphas[((lower <= places) & (places <= upper)).all(axis=1)] = 0.0
        # A small part has few probes, so it takes the largest α of all the parts with its h.
        fields = self.data.field_indices(np.arange(len(varies)))
        largest = np.zeros(fields.max() + 1)
        np.maximum.at(largest, fields[parts], alphas)
        return patches, np.maximum(usual, largest[fields])

    def _patches_of(
        self, peak: Peak, points: Floats, parts: Integers, times: Floats, least: float
    ) -> Floats:
        """Nested boxes round a sample of the peak, in each of which α falls to a quarter."""
        places = np.vstack([self._frame.to_lanes(points), times]).T
        alphas = self._alphas(points, parts, times)
        # A level adds nothing once it is near the α of the peak's surroundings.
        transfers = self.data.transfer(points, parts, times / self._problem.time_scale)
        is_raised = peak.sample.values > transfers / 2
        patches = [np.empty((0, 2 * places.shape[1] + 1))]
        level = alphas[is_raised].max(initial=0.0)
        while level > least:
            inside = places[is_raised & (alphas > level / 4)]
            # The margin is for what the sample has missed.
            margins = 0.05 * (np.ptp(inside, axis=0) + np.append([peak.width] * points.shape[1], 0))
            lower = inside.min(axis=0) - margins
            upper = inside.max(axis=0) + margins
            if upper[-1] >= self._span or not upper[-1]:
                upper[-1] = np.inf
            length = max(1 / level, peak.width / self.tuning.patch_resolution)
            patches.append(np.array([[*lower, *upper, length]]))
            level = alphas[is_raised & (alphas <= level / 4)].max(initial=0.0)
        return np.vstack(patches)

    def _rates(self, points: Floats, parts: Integers, least: Floats) -> Floats:
        """Each part's 1/ℓ, from these points of the walls."""
        problem = self._problem
        transfers = np.nan_to_num(self.data.constant_transfers)
        normals = self.surface.normals(self._frame.to_lanes(points), parts)
        k = problem.relative_diffusivity(points)
        rates = least.copy()
        np.maximum.at(rates, parts, transfers[parts] * self.slope_factors(normals) / k)
        np.maximum.at(rates, parts, np.abs(problem.drift @ normals))
        # A part with few points may face any way, and lie where the coefficients are steepest.
        is_unsure = np.bincount(parts, minlength=len(rates)) < 2
        worst = np.maximum(transfers * self.steepest / np.min(k, initial=np.inf), problem.speed)
        if problem.majorants is not None:  # Λ is at least twice the speed.
            np.maximum.at(rates, parts, problem.majorants.rates_at(points) / 2)
            worst = np.maximum(worst, problem.majorants.largest_rate / 2)
        rates[is_unsure] = np.maximum(rates, worst)[is_unsure]
        return np.maximum(rates, self.skin_rates(points, parts, 1 / rates))

    def scales(self, lanes: Floats, edge: float = 0.0) -> Floats:
        """About ℓ near lanes on a wall, or the distance to a Dirichlet part or re-entrant edge."""
        n = lanes.shape[1]
        return self.limit._replace(edge=edge).radii(lanes, np.zeros(n), np.ones(n))

    def conditions_at(self, points: Floats, parts: Integers) -> tuple[Floats, Floats, Floats]:
        """At users' points on walls: the normals, K n, and about how far a unit of flux moves u."""
        lanes = self._frame.to_lanes(points)
        normals = self.surface.normals(lanes, parts)
        k = self._problem.relative_diffusivity(points)
        lengths = self.slope_factors(normals) * self.scales(lanes) / k
        return normals, (k * self.conormals(normals).T).T, lengths

    def onto_dirichlet(self, points: Floats, parts: Integers) -> tuple[Floats, Integers]:
        """Move the boundary points that are on a wall, at its junction, onto the Dirichlet part.

        A walk that stops at a junction may be nearer to the wall than to the part that stopped it.
        """
        rows = np.flatnonzero(self.data.is_wall[parts])
        if not len(rows):
            return points, parts
        lanes = self._frame.to_lanes(points[rows])
        distances = self.scales(lanes, self.longest)
        is_left = distances < self.limit.edge * step_ratio(1, self.tuning)
        distances = np.maximum(distances, self.tolerance)
        for count, direction in enumerate(_nudges(self.tuning.n_nudges, len(lanes))):
            if not is_left.any():
                break
            rows = rows[is_left]
            lanes = lanes[:, is_left]
            distances = distances[is_left]
            pushes = self.tuning.nudge_growth**count * distances
            moved = np.ascontiguousarray(lanes + pushes * direction)
            found, own = self._problem.geometry.exits(moved, len(rows))
            is_left = self.data.is_wall[own]
            points[rows[~is_left]] = found[~is_left]
            parts[rows[~is_left]] = own[~is_left]
        return points, parts


@kernel
def _lower_to_patches(
    patches: Floats, lanes: Floats, clocks: Floats, ratios: Floats, radii: Floats
) -> None:
    """A step stops short of each patch, in space or in time, unless it is as short as θℓ there."""
    dim = len(lanes)
    for patch in patches:
        lower = patch[: dim + 1]
        upper = patch[dim + 1 : -1]
        for i in range(len(radii)):
            square = 0.0
            for axis in range(dim):
                square += max(lower[axis] - lanes[axis, i], lanes[axis, i] - upper[axis], 0.0) ** 2
            if len(clocks):  # A moving sphere of radius ρ closes after the time e ρ²/d.
                wait = lower[dim] - clocks[i] if clocks[i] <= upper[dim] else np.inf
                square = max(square, wait * dim / math.e)
            radii[i] = min(radii[i], max(math.sqrt(square), ratios[i] * patch[-1]))


@cache
def _nudges(count: int, dim: int) -> Floats:
    return np.random.default_rng(0).standard_normal((count, dim, 1))
