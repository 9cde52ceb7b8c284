"""A problem's Neumann and Robin walls in walk coordinates, and how far a step may pass them.

The mirror step has a bias of order ρ², where ρ = θℓ is the radius of a step beside a wall. ℓ is
the shortest length on which the solution can bend there, and the *step ratio* θ falls like
N^(-1/4), so that the bias stays a small, fixed fraction of the standard error of N walks.

Each part has its own ℓ, from its data. The surface shortens it for curvature and edges, and
*patches* shorten it where h is far above its usual value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..domains import Limit
from ..problems import BoundaryValues
from ._problem import WalkProblem


@dataclass(frozen=True)
class WallTuning:
    """The tuned numbers of the mirror step."""

    #: θ N^(1/4). The bias is at most about θ²/2 of one walk's scatter: ¼ of the final error.
    ratio_factor: float = 0.7
    #: Fewer walks get no larger θ than so many, as callers average over many points.
    fewest_walks: int = 1024
    #: The ℓ of a re-entrant edge over the least other ℓ: the error there is of lower order. In the
    #: plane a control's poles come so close that longer steps would add noise.
    edge_fraction: float = 1 / 400
    plane_edge_fraction: float = 2e-5
    #: ℓ is at most this many times the mean distance to the boundary, which bounds the reflections.
    most_depths: float = 1000.0
    #: The points at which the walls are looked at, and those at which an h that varies is.
    n_probes: int = 1024
    n_transfer_probes: int = 2**16
    #: h is usual up to twice this quantile. After so many patches, the rest shortens whole parts.
    usual_quantile: float = 0.9
    most_patches: int = 32
    #: A patch's ℓ is at least its width over this. Beyond that h only makes the patch a Dirichlet
    #: part, for which the step is an odd reflection, and exact away from the rim.
    patch_resolution: float = 128.0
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


# The depths at which varying coefficients are compared, over a part's length.
_SKIN_DEPTHS = np.logspace(-4, -0.5, 8)
_N_NUDGES = 64
_NUDGE_GROWTH = 1.1
# A patch is explored in rounds of so many trials, over so many decades of length, until so many
# rounds in a row have not enlarged it.
_PATCH_TRIALS = 512
_PATCH_DECADES = 4
_IDLE_ROUNDS = 4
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
    edge: float
    patches: Floats

    def radii(self, lanes: Floats, gaps: Floats, ratios: Floats, clocks: Floats = _NONE) -> Floats:
        """For lanes that are at least `gaps` from the boundary. Without clocks, at any time."""
        radii = ratios * self.longest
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
    amplification : float
        Roughly how many times more than `longest` a slope of 1 on all the walls moves u.
    """

    def __init__(self, problem: WalkProblem, data: BoundaryValues, tuning: WallTuning) -> None:
        super().__init__(problem)
        self.data = data
        self.tuning = tuning
        rng = np.random.default_rng(0)
        probes = problem.domain.probe_boundary(tuning.n_probes, rng)
        self.dirichlet_fraction = float(np.average(~data.is_wall[probes.parts], 0, probes.weights))
        probes = probes.take(data.is_wall[probes.parts])
        depth = float(problem.distances(problem.domain.sample(64, rng)).mean())
        least_rate = max(
            2 / problem.diameter,
            1 / (tuning.most_depths * depth),
            1 / math.sqrt(problem.horizon),
            math.sqrt(2 * abs(problem.killing)),
        )
        search = _PatchSearch(problem, self, least_rate, rng)
        rates = self._rates(probes.points, probes.parts, search.usual_rates, least_rate)
        self.lengths = np.where(data.is_wall, 1 / rates, 0.0)
        self.patches = search.patches
        self.longest = float(self.lengths.max())
        shortest = min([self.lengths[data.is_wall].min(), *self.patches[:, -1]])
        edge = shortest * (tuning.plane_edge_fraction if problem.dim == 2 else tuning.edge_fraction)
        self.limit = StepLimit(self.surface.limit(self.lengths), self.longest, edge, self.patches)

        times = search.duration * rng.random(len(probes)) / problem.time_scale
        transfers = data.transfer(probes.points, probes.parts, times if problem.is_timed else None)
        normals = self.surface.normals(self._frame.to_lanes(probes.points), probes.parts)
        alphas = (
            transfers * self.slope_factors(normals) / problem.relative_diffusivity(probes.points)
        )
        self.biot = float(alphas.sum() / max(len(alphas), 1)) * problem.diameter / 2
        losses = 2 * (self.biot + self.dirichlet_fraction) / problem.diameter
        losses += 4 * abs(problem.killing) * depth
        self.amplification = 1 / max(losses * self.longest, 1e-300)

    def _rates(self, points: Floats, parts: Integers, varying: Floats, least: float) -> Floats:
        """Each part's 1/ℓ, from these points of the walls. `varying` is α where h is no number."""
        problem = self._problem
        transfers = np.nan_to_num(self.data.constant_transfers)
        normals = self.surface.normals(self._frame.to_lanes(points), parts)
        k = problem.relative_diffusivity(points)
        rates = np.maximum(varying, least)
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
        for count, direction in enumerate(_nudges(len(lanes))):
            if not is_left.any():
                break
            rows = rows[is_left]
            lanes = lanes[:, is_left]
            distances = distances[is_left]
            moved = np.ascontiguousarray(lanes + _NUDGE_GROWTH**count * distances * direction)
            found, own = self._problem.geometry.exits(moved, len(rows))
            is_left = self.data.is_wall[own]
            points[rows[~is_left]] = found[~is_left]
            parts[rows[~is_left]] = own[~is_left]
        return points, parts


@dataclass(frozen=True, eq=False)
class _Readings(Record):
    """α at points of the walls. A place is a row of walk coordinates, and then the walk time."""

    places: Floats
    parts: Integers
    rates: Floats


class _PatchSearch:
    """Splits an h that varies into each part's usual α, and boxes round the places far above that.

    The largest reading that no box covers starts the next. Random moves along the wall then spread
    from it over all that has a quarter of its α.
    """

    def __init__(
        self, problem: WalkProblem, walls: Walls, least_rate: float, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._walls = walls
        self._rng = rng
        self._varies = np.isnan(walls.data.constant_transfers)
        self.duration = min(problem.horizon, problem.diameter**2) if problem.is_timed else 0.0
        self.usual_rates = np.zeros(len(self._varies))
        self.patches = np.empty((0, 2 * problem.dim + 3))
        if not self._varies.any():
            return
        left, usual = self._survey()
        self._limits = 2 * np.maximum(usual, least_rate)
        while len(self.patches) < walls.tuning.most_patches:
            unusual = np.flatnonzero(left.rates > self._limits[left.parts])
            if not len(unusual):
                break
            seed = left.take([unusual[np.argmax(left.rates[unusual])]])
            members, width = self._spread(seed)
            lower, upper = self._add_patch(members, width, seed.rates[0])
            left = _Readings.joined(left, members)
            is_inside = ((lower <= left.places) & (left.places <= upper)).all(axis=1)
            left = left.take(~is_inside | (left.rates > 2 * seed.rates[0]))
        self.usual_rates = usual
        np.maximum.at(self.usual_rates, left.parts, left.rates)

    def _survey(self) -> tuple[_Readings, Floats]:
        """Readings all over the walls, and each part's usual α."""
        problem = self._problem
        data = self._walls.data
        tuning = self._walls.tuning
        probes = problem.domain.probe_boundary(tuning.n_transfer_probes, self._rng)
        probes = probes.take(self._varies[probes.parts])
        n = len(probes)
        readings = self._read(probes.points, probes.parts, self.duration * self._rng.random(n))
        usual = np.zeros(len(self._varies))
        fields = data.field_indices(np.arange(len(usual)))
        for field in np.unique(fields[readings.parts]):
            rates = readings.rates[fields[readings.parts] == field]
            usual[fields == field] = np.quantile(rates, tuning.usual_quantile)
        if problem.is_timed:  # All walks meet a pulse at the start, or at the horizon.
            lags = self.duration * 10 ** self._rng.uniform(-10, 0, n)
            times = np.where(self._rng.random(n) < 0.5, lags, self.duration - lags)
            readings = _Readings.joined(readings, self._read(probes.points, probes.parts, times))
        return readings, usual

    def _read(self, points: Floats, parts: Integers, times: Floats) -> _Readings:
        """At those of the users' boundary points where h varies."""
        problem = self._problem
        rows = self._varies[parts]
        points = points[rows]
        places = np.column_stack([problem.geometry.frame.to_lanes(points).T, times[rows]])
        user_times = times[rows] / problem.time_scale if problem.is_timed else None
        transfers = self._walls.data.transfer(points, parts[rows], user_times)
        rates = transfers * self._walls.steepest / problem.relative_diffusivity(points)
        return _Readings(places, parts[rows], rates)

    def _spread(self, seed: _Readings) -> tuple[_Readings, float]:
        """Readings all over the seed's patch, and the length of moves of which half stay on it."""
        problem = self._problem
        rng = self._rng
        least = np.maximum(seed.rates[0] / 4, self._limits)
        members = seed
        sizes = np.array([1e-9 * problem.diameter, 1e-12 * self.duration])
        n_idle = 0
        while n_idle < _IDLE_ROUNDS:
            # Space and time each get a scale of their own, up to 10 times the patch's size.
            scales = sizes * 10 ** rng.uniform(1 - _PATCH_DECADES, 1, (_PATCH_TRIALS, 2))
            trials = rng.choice(members.places, _PATCH_TRIALS)
            trials += np.repeat(scales, [problem.dim, 1], axis=1) * rng.normal(size=trials.shape)
            lanes = np.ascontiguousarray(trials[:, :-1].T)
            points, parts = problem.geometry.nearby(lanes, _PATCH_TRIALS)
            found = self._read(points, parts, trials[:, -1].clip(0, self.duration))
            found = found.take(found.rates > least[found.parts])
            members = _Readings.joined(members, found)
            extents = np.ptp(members.places, axis=0)
            grown = np.maximum(sizes, [extents[:-1].max(), extents[-1]])
            n_idle = 0 if (grown > 1.02 * sizes).any() else n_idle + 1
            sizes = grown
        return members, sizes[0] * 10 ** (1 - _PATCH_DECADES * (1 - len(found) / _PATCH_TRIALS))

    def _add_patch(self, members: _Readings, width: float, rate: float) -> tuple[Floats, Floats]:
        """The box's corners. Its margin is for what the members have missed."""
        extents = np.ptp(members.places, axis=0)
        width = min(width, extents[:-1].max())
        margins = 0.05 * np.append(extents[:-1] + width, extents[-1])
        lower = members.places.min(axis=0) - margins
        upper = members.places.max(axis=0) + margins
        if upper[-1] >= self.duration:
            upper[-1] = np.inf
        length = max(1 / rate, width / self._walls.tuning.patch_resolution)
        self.patches = np.vstack([self.patches, [*lower, *upper, length]])
        return lower, upper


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
def _nudges(dim: int) -> Floats:
    return np.random.default_rng(0).standard_normal((_N_NUDGES, dim, 1))
