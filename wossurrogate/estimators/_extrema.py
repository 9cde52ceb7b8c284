"""Where the solution is largest or least, and a mesh of the boundary that shows such places.

Walks are too noisy to search on, so the search climbs the method's smooth solution v, and g on
Dirichlet parts. Walks then measure e = u − v at v's summits. As u's own summit lies where v is
within about 2|e| of its top, they are also sent to points spread over that set. A plane fitted to
e there tilts v, and the search climbs again, until that gains no more than the noise.

The largest of many noisy values is too large, so the value comes from fresh walks. Its `std` joins
theirs with the search's error: the last gains of the climbs, and the lead that any rival point
has in the fresh walks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, frozen
from .._storage import stored
from ..domains import Part
from ..problems import PointSource, Problem, prepare
from ..results import BoundaryMesh, Foci
from ..search import Probe, Probes, maximise, random_steps, spread_out
from ._method import Estimate

Function: TypeAlias = Callable[[Floats], Floats]
#: Gives u at points. Calls with different numbers have independent noise.
Solve: TypeAlias = Callable[[Floats, int], Estimate]
# The label of a point off the boundary. Others have their part index.
_INSIDE = -1


@dataclass(frozen=True)
class ExtremumTuning:
    #: The points drawn inside, and on the parts of each boundary condition, however small.
    n_points: int = 2048
    #: A point starts a climb if it is the highest of this many neighbours.
    n_neighbours: int = 12
    #: The separate peaks that are climbed, highest first.
    n_climbers: int = 48
    #: The rounds of a climb double until they gain under `resolution` of u's range.
    rounds: tuple[int, ...] = (16, 16, 32, 64, 128, 256)
    resolution: float = 1e-8
    #: Climbers have met within this fraction of the sample's least spacing.
    meeting: float = 0.01
    #: Halvings that find a part's rim to that resolution, from a point of its sample.
    n_halvings: int = 22
    #: The points about a summit that get walks, beyond two for each axis, and how often at most.
    n_ring_points: int = 12
    n_tilts: int = 6
    #: A point displaces another only by a lead of this many standard errors.
    caution: float = 2.0
    #: A mesh's longest side in 2-d and 3-d, over the diagonal: about 500 and 2,000 corners.
    spacing: tuple[float, float] = (1 / 128, 1 / 24)
    #: A facet at a summit spans this fraction of u's range, unless that takes more halvings.
    facet_drop: float = 0.005
    n_levels: int = 12
    #: Where v is not known, so many sides span a peak of the data or a wall's condition.
    sides_across: int = 16


TUNING = ExtremumTuning()


@dataclass(frozen=True, eq=False)
class Extremum:
    """What `WoSEstimator.maximum` and `minimum` give.

    Attributes
    ----------
    value : float
    std : float
        The standard error of `value`, which includes what the search may have missed.
    point : ndarray of shape (d,)
        Where u has that value. If u is as high elsewhere to within `std`, it is one such place.
    """

    value: float
    std: float
    point: Floats

    def __post_init__(self) -> None:
        vars(self)["point"] = frozen(self.point)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", dict(vars(self)))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


class _Landscape:
    """sign × v, or sign × g on Dirichlet parts, on the chosen parts and inside the domain."""

    def __init__(
        self,
        problem: Problem,
        smooth: Function | None,
        sign: int,
        is_chosen: Booleans,
        seed: int,
        time: float | None,
    ) -> None:
        self.time = time or 0.0
        self.domain = problem.domain
        self.boundary = problem.data.boundary
        self.smooth = smooth
        self.sign = sign
        self.is_chosen = is_chosen
        self.rng = np.random.default_rng(seed)
        self.peaks = prepare(problem).features.peaks()
        self.landmarks = np.array([x.point for x in self.peaks]).reshape(-1, self.domain.dim)
        #: Points of the chosen parts: an array for each boundary condition.
        self.patches = []
        conditions = self.boundary.field_indices(np.arange(len(is_chosen)))
        for condition in np.unique(conditions[is_chosen]):
            is_own = is_chosen & (conditions == condition)
            charts = self.domain.boundary_charts(is_own)
            if len(charts.measures):
                drawn = charts.draw_images(TUNING.n_points, self.rng)[0].points
                points, parts = self.domain.closest_points(drawn)
                if is_own[parts].any():
                    self.patches.append(points[is_own[parts]])
        if not self.patches:
            raise ValueError("None of that part was found on the boundary.")
        self.anchors = KDTree(np.vstack(self.patches))

    def is_given(self, points: Probes) -> Booleans:
        assert points.labels is not None
        return (points.labels != _INSIDE) & ~self.boundary.is_wall[points.labels]

    def _valued(self, points: Floats, labels: Any) -> Probes:
        values = np.full(len(points), np.nan)
        is_given = self.is_given(Probes(points, values, labels))
        if is_given.any():
            times = np.full(is_given.sum(), self.time)
            values[is_given] = self.boundary(points[is_given], labels[is_given], times)
        if self.smooth is not None and not is_given.all():
            with np.errstate(all="ignore"):  # At a point source.
                values[~is_given] = self.smooth(points[~is_given])
        return Probes(points, np.where(np.isfinite(values), self.sign * values, np.nan), labels)

    def inside(self, points: Floats) -> Probes:
        """A point that is outside moves to the boundary."""
        points = points.copy()
        labels = np.full(len(points), _INSIDE)
        is_out = self.domain.signed_distance_bound(points) <= self.domain.rounding
        if is_out.any():
            points[is_out], labels[is_out] = self.domain.closest_points(points[is_out])
        return self._valued(points, labels)

    def on_parts(self, points: Floats) -> Probes:
        """A point that lands on another part moves to the rim, so that a climb can follow it."""
        points, parts = self.domain.closest_points(points)
        if len(rows := np.flatnonzero(~self.is_chosen[parts])):
            beyond = points[rows]
            anchors = self.anchors.data[self.anchors.query(beyond)[1]]
            points[rows], parts[rows] = self.domain.closest_points(anchors)
            for _ in range(TUNING.n_halvings):
                middles, found = self.domain.closest_points((points[rows] + beyond) / 2)
                is_on = self.is_chosen[found]
                points[rows[is_on]] = middles[is_on]
                parts[rows[is_on]] = found[is_on]
                beyond[~is_on] = middles[~is_on]
        return self._valued(points, parts)

    def boundary_sample(self) -> Probes:
        return self.on_parts(np.vstack([self.anchors.data, self.landmarks])).defined()

    def summits(self, probe: Probe, sample: Probes, resolution: float) -> tuple[Probes, Floats]:
        """The tops of the sample's separate peaks, highest first, and what each may still lack."""
        ranks = np.arange(1, min(TUNING.n_neighbours, len(sample)) + 1)
        distances, neighbours = KDTree(sample.points).query(sample.points, ranks)
        rows = np.flatnonzero(sample.values >= sample.values[neighbours].max(axis=1))
        # On a plateau every point is a top, and one stands for them all.
        rows = rows[np.unique(-sample.values[rows], return_index=True)[1][: TUNING.n_climbers]]
        lengths = distances[rows, -1]
        tops, gains = self.climbed(probe, sample.take(rows), lengths, resolution)
        # Of the climbers that have met, the highest stays.
        order = np.argsort(-tops.values)
        gaps = np.linalg.norm(tops.points[order, None] - tops.points[order], axis=2)
        kept = order[~np.tril(gaps <= TUNING.meeting * lengths.min(), -1).any(axis=1)]
        return tops.take(kept), gains[kept]

    def climbed(
        self, probe: Probe, starts: Probes, lengths: Floats, resolution: float
    ) -> tuple[Probes, Floats]:
        """Also each one's gain in the last half of its rounds, which bounds what is left to gain.

        Steps are up to each start's length, so that a climber keeps to its own peak. One that
        goes further than that is on a long slope, and its steps grow to match.
        """
        unit_steps = random_steps(np.ones(self.domain.dim), TUNING.resolution)
        lengths = lengths.copy()
        gains = np.full(len(starts), np.inf)
        rows = np.arange(len(starts))

        def propose(points: Floats, rng: np.random.Generator) -> Floats:
            scales = lengths[rows].repeat(len(points) // len(rows))
            return points + scales[:, None] * unit_steps(np.zeros_like(points), rng)

        for n_rounds in TUNING.rounds:
            ends = maximise(probe, starts.take(rows), propose, self.rng, n_rounds, n_trials=16)
            gains[rows] = ends.values - starts.values[rows]
            moves = np.linalg.norm(ends.points - starts.points[rows], axis=1)
            lengths[rows] = np.maximum(lengths[rows], moves)
            starts = starts.overwritten(rows, ends)
            rows = np.flatnonzero(gains > resolution)
        # One that came late to a summit on which another has settled has nothing left to gain.
        settled = starts.take(gains <= resolution)
        for row in rows:
            is_near = np.linalg.norm(settled.points - starts.points[row], axis=1) <= lengths[row]
            if (settled.values[is_near] >= starts.values[row] - resolution).any():
                gains[row] = resolution
        return starts, gains

    def measured(self, solve: Solve, points: Probes, replicate: int) -> tuple[Floats, Floats]:
        """sign × u by walks, and its standard error."""
        values = points.values.copy()
        std = np.zeros(len(points))
        if len(rows := np.flatnonzero(~self.is_given(points))):
            estimate = solve(points.points[rows], replicate)
            values[rows] = self.sign * estimate.value
            std[rows] = estimate.std
        return values, std

    def ring(self, probe: Probe, centre: Probes, depth: float) -> Probes:
        """The centre, and points spread over the set in which v is under `depth` below it."""
        steps = random_steps(np.ptp(self.domain.bounds, axis=0))
        trials = probe(steps(centre.points.repeat(TUNING.n_points, axis=0), self.rng))
        near = Probes.joined(centre, trials.take(np.abs(trials.values - centre.values) <= depth))
        return near.take(spread_out(near.points, TUNING.n_ring_points + 2 * self.domain.dim))

    def tilted_top(self, probe: Probe, ring: Probes, errors: Floats, resolution: float) -> Probes:
        """The summit of v plus the plane that fits these errors, within the ring's radius."""
        centre = ring.points[0]
        offsets = ring.points - centre
        radius = np.linalg.norm(offsets, axis=1).max()
        slope = np.linalg.lstsq(offsets - offsets.mean(axis=0), errors, rcond=1e-6)[0]

        def tilted(points: Floats) -> Probes:
            found = probe(points)
            moves = found.points - centre
            is_near = np.linalg.norm(moves, axis=1) <= radius
            return found.replace(values=np.where(is_near, found.values + moves @ slope, np.nan))

        top = self.climbed(tilted, ring.take(slice(1)), np.array([radius]), resolution)[0]
        return top.replace(values=top.values - (top.points - centre) @ slope)


def find_extremum(
    problem: Problem,
    part: Part | None,
    sign: int,
    smooth: Function | None,
    solve: Solve,
    seed: int,
    time: float | None = None,
) -> Extremum:
    """The maximum for the sign 1, and the minimum for −1."""
    is_chosen = problem.data.boundary.part_mask(part)
    may_be_inside = part is None and not _peaks_on_boundary(problem, sign)
    needs_smooth = may_be_inside or bool(problem.data.boundary.is_wall[is_chosen].any())
    _refuse_unsearchable(problem, part, sign, lacks_smooth=needs_smooth and smooth is None)

    land = _Landscape(problem, smooth, sign, is_chosen, seed, time)
    samples: list[tuple[Probe, Probes]] = [(land.on_parts, land.boundary_sample())]
    if may_be_inside:
        points = np.vstack([problem.domain.sample(TUNING.n_points, land.rng), land.landmarks])
        samples.append((land.inside, land.inside(points).defined()))
    heights = np.concatenate([sample.values for _, sample in samples])
    resolution = TUNING.resolution * np.ptp(heights) + 1e-14 * np.abs(heights).max()
    climbs = [land.summits(probe, sample, resolution) for probe, sample in samples]
    summits = Probes.joined(*(tops for tops, _ in climbs))
    gains = np.concatenate([gains for _, gains in climbs])

    values, std = land.measured(solve, summits, 1)
    best = int(np.nanargmax(values - TUNING.caution * std))
    top = summits.take([best])
    shortfall = max(np.nanmax(values + gains) - np.nanmax(values), resolution)
    # A lower summit is a rival if its own error, or that of v, could hide a higher value near it.
    margins = TUNING.caution * (std + std[best] + np.abs(values - summits.values))
    is_rival = values + margins >= values[best]
    is_rival[best] = False
    rivals = summits.take(is_rival)
    if needs_smooth:
        depth = max(margins[best], np.max(margins[is_rival], initial=resolution))
        top, nearby, last_gain = _polished(land, samples[-1][0], solve, top, depth, resolution)
        rivals = Probes.joined(rivals, nearby)
        shortfall = math.hypot(shortfall, last_gain)

    values, std = land.measured(solve, Probes.joined(top, rivals), 0)
    lead = np.nanmax(values + std) - (values[0] + std[0])
    return Extremum(float(sign * values[0]), math.hypot(std[0], lead, shortfall), top.points[0])


def _polished(
    land: _Landscape, probe: Probe, solve: Solve, top: Probes, depth: float, resolution: float
) -> tuple[Probes, Probes, float]:
    """Move from v's summit to u's. Also the best points beside it, and the last move's gain."""
    for count in range(1, 1 + TUNING.n_tilts):
        ring = land.ring(probe, top, depth)
        values, std = land.measured(solve, ring, 2 * count)
        errors = np.nan_to_num(values - ring.values)
        tilted = land.tilted_top(probe, ring, errors, resolution)
        values, std = np.hstack([(values, std), land.measured(solve, tilted, 2 * count + 1)])
        ring = Probes.joined(ring, tilted)
        leads = values - values[0] - TUNING.caution * np.hypot(std, std[0])
        # The tilted summit, and the highest of the others.
        nearby = ring.take([len(ring) - 1, 1 + np.nanargmax(values[1:])])
        if np.nanmax(leads) <= resolution:
            return top, nearby, 0.0
        best = np.nanargmax(leads)
        top = ring.take([best])
        gain = float(values[best] - values[0])
    return top, nearby, gain


def _peaks_on_boundary(problem: Problem, sign: int) -> bool:
    """Whether the maximum principle puts the largest of sign × u on the boundary."""
    data = problem.data
    if data.materials is not None or data.transient is not None:
        return False
    if problem.is_timed or data.varying is not None or data.concentrated or problem.killing:
        return False
    return data.source.constant is not None and sign * data.source.constant <= 0


def _refuse_unsearchable(
    problem: Problem, part: Part | None, sign: int, lacks_smooth: bool
) -> None:
    name = "maximum" if sign > 0 else "minimum"
    if problem.domain.is_open:
        raise ValueError(
            f"{name} needs a bounded domain, and {problem.domain!r} is open. Use predict at "
            "points of your choice."
        )
    has_poles = part is None and problem.domain.dim > 1
    for source in problem.data.concentrated:
        if has_poles and isinstance(source, PointSource) and sign * source.strength > 0:
            raise ValueError(
                f"u has no {name}, as it is infinite at {source!r}. Give the source a size with "
                "GaussianSource, or name a part of the boundary."
            )
    if lacks_smooth:
        raise ValueError(
            f"{name} needs a smooth solution to search on, and this estimator has neither a grid "
            "nor a control variate: see method_. Fit it with variance_reduction=True, and with a "
            "tol or more walks, or name a Dirichlet part."
        )


def peak_mesh(problem: Problem, smooth: Function | None, time: float | None = None) -> BoundaryMesh:
    """The boundary's facets, cut finer towards the peaks and troughs of v and of the data."""
    domain = problem.domain
    corners = domain.facets()[0]
    diagonal = float(np.linalg.norm(np.ptp(corners, axis=(0, 1))))
    spacing = TUNING.spacing[domain.dim - 2] * diagonal
    foci = []
    for sign in (1, -1):
        land = _Landscape(problem, smooth, sign, domain.part_mask(None), seed=0, time=time)
        if len(sample := land.boundary_sample()):
            foci.append(_summit_foci(land, sample, spacing))
    if smooth is None:
        foci += _data_foci(land)
    if not foci:
        return BoundaryMesh.of(domain, spacing, problem.data.materials)
    points, lengths = map(np.concatenate, zip(*foci, strict=True))
    shortest = spacing / 2**TUNING.n_levels
    lengths = np.maximum(lengths, shortest)
    return BoundaryMesh.of(domain, spacing, problem.data.materials, Foci(points, lengths))


def _data_foci(land: _Landscape) -> Iterator[Foci]:
    """Without v, the data alone tell where a wall may have a peak."""
    for peak in land.peaks:
        yield Foci(peak.point[None], np.array([2 * peak.width / TUNING.sides_across]))
    for patch in land.patches:
        length = np.linalg.norm(np.ptp(patch, axis=0)) / TUNING.sides_across
        points = patch[spread_out(patch, TUNING.sides_across**2, length)]
        yield Foci(points, np.full(len(points), length))


def _summit_foci(land: _Landscape, sample: Probes, spacing: float) -> Foci:
    """Each summit, and the length over which its own part falls by `facet_drop`."""
    drop = TUNING.facet_drop * np.ptp(sample.values) + 1e-9 * np.abs(sample.values).max()
    tops = land.summits(land.on_parts, sample, drop / 10)[0]
    around = tops.take(np.arange(len(tops)).repeat(TUNING.n_neighbours))
    directions = land.rng.standard_normal(around.points.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = np.full(len(tops), spacing)
    for _ in range(TUNING.n_levels):
        steps = lengths.repeat(TUNING.n_neighbours)[:, None] * directions
        found = land.on_parts(around.points + steps)
        is_steep = (around.values - found.values > drop) & (found.labels == around.labels)
        lengths[is_steep.reshape(len(tops), -1).any(axis=1)] /= 2
    return Foci(tops.points, lengths)
