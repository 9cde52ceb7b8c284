"""The narrow peaks, jumps and switches of a problem's data. Each is sought once, if it is needed.

A *switch* is a time at which a transient's data jump or kink everywhere at once. A formula has one
where a comparison, `min`, `max`, `abs`, `//` or `%` of t alone changes its branch. Bisection finds
those times to rounding, and interval arithmetic tells it where to look. A function is searched for
kinks in time, and scanned finely for jumps. A front that moves through the domain is no switch.

The searches are seeded, so they give the same in every run and in every worker.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, Integers
from ..domains import Domain, Spots, within
from ..formulas import Formula, Interval, Node, Program, Term, apply, on_intervals
from ..search import (
    Boxes,
    Jumps,
    Probe,
    Probes,
    ignoring_undefined,
    kinks_on_segments,
    locate_jumps,
    spread_out,
)
from . import _window
from ._data import Field
from ._peaks import Peak, PeakSearch, Region
from ._problem import Problem
from ._sources import ConcentratedSource

_ON_BOUNDARY = ("boundary", "wall", "transfer")
_INSIDE = ("source", "terminal", "diffusivity", "drift", "killing")
_IN_TIME = (*_ON_BOUNDARY, "source")
_NAMES = ("concentrated", *_ON_BOUNDARY, *_INSIDE)


@dataclass(frozen=True)
class FeatureTuning:
    #: The boundary points among which jumps are sought. In many dimensions, a quarter as many.
    n_boundary_points: int = 2048
    #: With this many neighbours of each point, some pair all but surely brackets each jump.
    n_neighbours: int = 16
    #: Enough for an outline with a hundred jumps, each of which gets about four.
    most_brackets: int = 512
    #: Relative to the data's range. A smaller jump may be the rounding of single precision.
    least_jump: float = 1e-5
    #: In an open domain, the octaves of distance over which a formula and a function are searched.
    formula_octaves: int = 32
    function_octaves: int = 16
    #: They meet the tail of a Gaussian in 3-d whose width is over a 600th of its distance.
    n_octave_points: int = 2**15
    #: With more brackets of switches, loose bounds are at fault, and only sure changes are kept.
    most_switches: int = 2**14
    #: A function's switches are sought at this many points, on so many overlapping spans at first.
    n_switch_points: int = 128
    n_spans: int = 128
    #: A span gives one kink, and is then split there. This many rounds find 2ⁿ − 1 in each.
    n_rounds: int = 4
    #: Brief pulses, and long trains of them, are sought at so many times and at a few points.
    n_scanned_times: int = 2**18
    n_scanned_points: int = 2
    #: As fractions of the duration: how well a formula's and a function's switches are placed.
    formula_resolution: float = 1e-13
    function_resolution: float = 1e-7


class Features:
    """What is narrow or sudden in the data as the user gave them."""

    def __init__(self, problem: Problem, tuning: FeatureTuning = FeatureTuning()) -> None:
        self._problem = problem
        self._data = problem.data
        self._tuning = tuning
        self._peaks: dict[tuple[str, float], list[Peak]] = {}
        self._distant: dict[str, list[tuple[Peak, Booleans]]] = {}
        self._regions: dict[tuple[bool, float], Region] = {}

    @cached_property
    def domain(self) -> Domain:
        """The domain, and if it is open, within a window about its shapes and the features."""
        problem = self._problem
        if np.isfinite(problem.domain.bounds).all():
            return problem.domain
        # A saved problem must load even if its functions cannot run on this Python.
        with suppress(RuntimeError, ImportError):
            return within(problem.domain, _window.natural_window(problem, self._anchors))
        return within(problem.domain, _window.first_window(problem))

    def peaks(self, name: str | None = None, until: float | None = None) -> list[Peak]:
        """The narrow peaks and troughs of some data, or of all.

        Parameters
        ----------
        name : str, optional
            "boundary" for Dirichlet values, "wall" for h·ambient + flux, "transfer" for h, "source"
            for the plain source, "concentrated", "terminal", "diffusivity", "drift" or "killing".
        until : float, optional
            The latest time to search: by default the horizon, or the time to cross the domain.
        """
        if name is None:
            return [peak for each in _NAMES for peak in self.peaks(each, until)]
        key = (name, self._until(name, until, self._length))
        if key not in self._peaks:
            self._peaks[key] = self._search(*key)
        return self._peaks[key]

    def spots(self, *names: str) -> Spots:
        """For cubature, a few points on each peak of these data, or of all, and its thickness."""
        centres = [np.empty((0, self.domain.dim))]
        sizes = [np.empty(0)]
        for peak in [peak for name in names or _NAMES for peak in self.peaks(name)]:
            high = peak.sample.points[np.abs(peak.sample.values) >= abs(peak.height) / 2, :-1]
            points = np.vstack([peak.point, high])
            size = min(peak.width, np.median(peak.cells.widths[:, :-1].min(axis=1)) / 2)
            # Cubature follows a strip for some hundred times its thickness from each point.
            centres.append(points[spread_out(points, 256, max(100 * size, peak.width))])
            sizes.append(np.full(len(centres[-1]), size))
        return Spots(np.vstack(centres), np.concatenate(sizes))

    def dirichlet_probe(self, points: Floats) -> Probes:
        """The nearest boundary points, with their parts, and g there at time 0: NaN on walls."""
        points, parts = self.domain.closest_points(points)
        values = np.full(len(parts), np.nan)
        with ignoring_undefined():
            values = self._data.boundary(points.copy(), parts, np.zeros(len(parts)))
        return Probes(points, values, parts)

    @cached_property
    def least_jump(self) -> float:
        """A smaller change in g is not taken for a jump."""
        values = self._dirichlet_sample.defined().values
        if not len(values):
            return 0.0
        return float(max(self._tuning.least_jump * np.ptp(values), 1e-12 * np.abs(values).max()))

    @cached_property
    def jumps(self) -> Jumps:
        """Distinct places at which g jumps at time 0, the largest first."""
        constants = {field.constant for field in self._data.boundary.fields}
        if len(constants) <= 1 and None not in constants:
            return self._no_jumps
        return self._located(self.dirichlet_probe, self._dirichlet_sample, self.least_jump)

    @cached_property
    def junctions(self) -> Jumps:
        """Distinct places at which a Neumann or Robin part meets a part with another condition."""
        boundary = self._data.boundary

        def probe(points: Floats) -> Probes:
            points, parts = self.domain.closest_points(points)
            ranks = np.where(boundary.is_wall[parts], 1.0 + boundary.field_indices(parts), 0.0)
            return Probes(points, ranks, parts)

        if not boundary.walls or len(boundary.walls) + len(boundary.fields) == 1:
            return self._no_jumps
        return self._located(probe, probe(self._boundary_points), 0.5)

    @cached_property
    def switches(self) -> Floats:
        """In order, strictly between 0 and a transient's duration."""
        assert self._data.transient is not None
        duration = self._data.transient.duration
        tuning = self._tuning
        timed = [
            pair for name in _IN_TIME for pair in self._fields(name) if pair[0].may_vary_in_time
        ]
        found = [np.empty(0)]
        resolution = tuning.formula_resolution * duration
        for field, own in timed:
            if field.formula is not None:
                found += [
                    _changes(x, duration, tuning.most_switches) for x in _branches(field.formula)
                ]
                continue
            # A function switches if two sets of points both see it.
            resolution = tuning.function_resolution * duration
            first, second = (
                _kinks(field, self._held_at(own, seed), duration, tuning) for seed in (0, 1)
            )
            gaps = KDTree(second[:, None]).query(first[:, None])[0]
            found.append(first[gaps <= resolution])
        times = np.sort(np.concatenate(found))
        is_new = np.diff(times, prepend=0.0) > resolution
        _check_switches(is_new.sum(), tuning.most_switches)
        return times[is_new & (times < duration - resolution)]

    def _held_at(self, own: Booleans | None, seed: int) -> Floats:
        """Points of these parts, or else inside, with some on each narrow peak of the source."""
        rng = np.random.default_rng(seed)
        n = self._tuning.n_switch_points
        if own is None:
            return np.vstack([self.domain.sample(n, rng), self.spots("source").centres])
        sample = self.domain.probe_boundary(4 * n, rng)
        return sample.points[own[sample.parts]][-n:]

    @property
    def _length(self) -> float:
        return float(np.ptp(self.domain.bounds, axis=0).max())

    def _fields(self, name: str) -> list[tuple[Field, Booleans | None]]:
        """Those that vary, each with the parts on which it holds."""
        boundary = self._data.boundary
        if name not in _ON_BOUNDARY:
            return [
                (x, None) for x in dict.fromkeys(self._inner_fields(name)) if x.constant is None
            ]
        fields = list(boundary.fields)
        if name != "boundary":
            fields = [wall.h if name == "transfer" else wall.inflow for wall in boundary.walls]
        first = 0 if name == "boundary" else len(boundary.fields)
        owners = boundary.field_indices(np.arange(len(boundary.is_wall)))
        return [(x, owners == i) for i, x in enumerate(fields, first) if x.constant is None]

    def _inner_fields(self, name: str) -> tuple[Field, ...]:
        data = self._data
        if name not in _INSIDE:
            raise ValueError(f"name must be one of {_NAMES}; got {name!r}.")
        if name == "terminal":
            return (data.terminal if data.transient is None else data.transient.initial,)
        coefficient = getattr(data.varying, name, None)
        if name == "drift":
            return () if coefficient is None else coefficient.scalar_fields
        materials = () if data.materials is None else data.materials.data[1:]
        own = tuple(getattr(each, "reaction" if name == "killing" else name) for each in materials)
        if name == "source":
            return (*data.source_terms, *own)
        return own if coefficient is None else (coefficient, *own)

    def _until(self, name: str, until: float | None, length: float) -> float:
        """The span of time to search, which is 0 for data that cannot depend on it."""
        if name not in _IN_TIME or not any(x.may_vary_in_time for x, _ in self._fields(name)):
            return 0.0
        if self._data.transient is not None:
            return until or self._data.transient.duration
        slowest = self._problem.covariance.diagonal().min()
        return until or self._problem.horizon or length**2 / slowest

    def _search(self, name: str, until: float) -> list[Peak]:
        if name == "concentrated":
            return [_peak_of(source, self.domain) for source in self._data.concentrated]
        fields = self._fields(name)
        if not fields:
            return []
        key = (name in _ON_BOUNDARY, until)
        region = self._regions.setdefault(key, Region(self.domain, *key, self._length))
        peaks = [x for field, own in fields for x in PeakSearch(name, region, own).peaks(field)]
        if not self.domain.is_open:
            return peaks
        # What fills the window is still narrow in the whole domain. It is not listed twice.
        distant = [peak for peak, is_bounded in self._distant_peaks(name) if is_bounded.all()]
        return distant + [x for x in peaks if not any(_are_alike(x, y) for y in distant)]

    def _distant_peaks(self, name: str) -> list[tuple[Peak, Booleans]]:
        """Those of all of an open domain, each with the axes along which it ends."""
        if name not in self._distant:
            found = [self._without_window(name, *each) for each in self._fields(name)]
            self._distant[name] = [peak for peaks in found for peak in peaks]
        return self._distant[name]

    def _without_window(
        self, name: str, field: Field, own: Booleans | None
    ) -> list[tuple[Peak, Booleans]]:
        domain = self._problem.domain.whole
        is_on_boundary = own is not None
        if own is not None and not own[_window.infinite_faces(domain)].any():
            return []
        if field.formula is None and domain.dim > 3:
            return []
        tuning = self._tuning
        octaves = tuning.function_octaves if field.formula is None else tuning.formula_octaves
        first = _window.first_window(self._problem)
        length = float(np.ptp(first, axis=0).max())
        box = first.mean(axis=0) + 2.0**octaves * length * np.array([[-1], [1]])
        region = Region(
            within(domain, box), is_on_boundary, self._until(name, None, length), length
        )
        search = PeakSearch(name, region, own)

        def draw() -> Probes:
            rng = np.random.default_rng(0)
            points = _window.log_uniform_points(
                first, domain.bounds, octaves, tuning.n_octave_points
            )
            return region.place(np.column_stack([points, region.until * rng.random(len(points))]))

        if field.formula is None:
            peaks = search.of_function(field, draw, region.small_sample)
        else:
            peaks = search.peaks(field)
        # One that spans an eighth of so large a box has no end along that axis.
        return [(x, np.ptp(x.bounds, axis=0) < np.ptp(box, axis=0) / 8) for x in peaks]

    def _anchors(self, name: str) -> Floats:
        """Points that the window must hold, in which NaN leaves a coordinate free."""
        anchors = [np.empty((0, self._problem.domain.dim))]
        for peak, is_bounded in self._distant_peaks(name):
            is_high = np.abs(peak.sample.values) > 0.1 * abs(peak.height)
            anchors.append(np.where(is_bounded, peak.sample.points[is_high, :-1], np.nan))
        return np.vstack(anchors)

    @cached_property
    def _boundary_points(self) -> Floats:
        n = self._tuning.n_boundary_points // (1 if self.domain.dim <= 3 else 4)
        return self.domain.probe_boundary(n, np.random.default_rng(0)).points

    @cached_property
    def _dirichlet_sample(self) -> Probes:
        if not len(self._boundary_points):
            return self._no_jumps.first
        on_peaks = [peak.sample.points[:, :-1] for peak in self.peaks("boundary")]
        on_peaks = [points[:: max(len(points) // 64, 1)] for points in on_peaks]
        return self.dirichlet_probe(np.vstack([self._boundary_points, *on_peaks]))

    @property
    def _no_jumps(self) -> Jumps:
        none = Probes(np.empty((0, self.domain.dim)), np.empty(0), np.empty(0, np.intp))
        return Jumps(none, none, np.empty(0, np.intp))

    def _located(self, probe: Probe, sample: Probes, least: float) -> Jumps:
        sample = sample.defined()
        if len(sample) < 2 or self.domain.dim == 1:
            return self._no_jumps
        resolution = max(1e-14 * self._length, 8 * self.domain.rounding)
        firsts, seconds = self._steepest_pairs(sample, resolution, least)
        jumps = locate_jumps(probe, sample.take(firsts), sample.take(seconds), resolution, least)
        jumps = jumps.take(np.argsort(-jumps.sizes, kind="stable"))
        return jumps.take(np.sort(spread_out(jumps.first.points, len(jumps), 1e3 * resolution)))

    def _steepest_pairs(
        self, sample: Probes, resolution: float, least: float
    ) -> tuple[Integers, Integers]:
        """Each point with the neighbour towards which the values change fastest."""
        count = min(self._tuning.n_neighbours + 1, len(sample))
        gaps, neighbours = KDTree(sample.points).query(sample.points, count)
        changes = np.abs(sample.values[neighbours] - sample.values[:, None])
        slopes = np.where(changes > least, changes / (gaps + resolution), 0.0)
        rows = np.arange(len(sample))
        partners = neighbours[rows, slopes.argmax(axis=1)]
        steepest = slopes.max(axis=1)
        # The points behind one jump share their partner. Two of them are enough.
        order = np.lexsort((-steepest, partners))
        ranks = rows - np.searchsorted(partners[order], partners[order])
        firsts = order[(ranks < 2) & (steepest[order] > 0)]
        firsts = firsts[np.argsort(-steepest[firsts], kind="stable")[: self._tuning.most_brackets]]
        return firsts, partners[firsts]


def _are_alike(first: Peak, second: Peak) -> bool:
    """Whether two searches have found the same peak, whose width each knows only roughly."""
    is_near = np.linalg.norm(first.point - second.point) < 4 * second.width
    return bool(is_near and first.width > second.width / 4)


def _peak_of(source: ConcentratedSource, domain: Domain) -> Peak:
    """A point source has the width 0 and an infinite height."""
    points = source.draw(256, np.random.default_rng(0))
    centre = source.bounds.mean(axis=0)
    top = int(np.argmin(np.linalg.norm(points - centre, axis=1)))
    values = np.full(len(points), np.copysign(np.inf, source.strength))
    if source.radius:
        values = source.density(points)
    with np.errstate(all="ignore"):
        log_measures = np.log(source.strength / (len(points) * values))
    rows = np.column_stack([points, np.zeros(len(points))])
    sample = Probes(rows, values, np.zeros(len(rows), np.intp), log_measures)
    box = np.column_stack([source.bounds, [0.0, 0.0]])
    return Peak(
        "concentrated",
        point=points[top],
        time=0.0,
        part=0,
        height=float(values[top]),
        width=source.radius,
        mass=source.strength,
        box=box,
        cells=Boxes.of(box),
        sample=sample.take(domain.signed_distance_bound(points) > 0),
        _function=lambda rows: source.density(rows[:, :-1]),
    )


# Switches.


def _branches(formula: Formula) -> Iterator[Program]:
    """Functions of t alone with whole values, one of which changes at each switch."""
    nodes: list[Node] = []
    formula.fold(formula.variables, lambda node, _: nodes.append(node))
    for node in nodes:
        branch: Term
        if node.name in ("less", "less_equal", "floor_divide"):
            branch = node
        elif node.name in ("minimum", "maximum"):
            branch = apply("less", *node.operands)
        elif node.name == "absolute":
            branch = apply("less", *node.operands, 0.0)
        elif node.name == "remainder":
            branch = apply("floor_divide", *node.operands)
        else:
            continue
        if Program(formula.variables, [branch]).reads == [len(formula.variables) - 1]:
            yield Program(formula.variables[-1:], [branch])


def _changes(branch: Program, duration: float, most: int) -> Floats:
    """By bisection of every bracket that may hold one. 64 halvings reach neighbouring floats."""
    low = np.zeros(1)
    high = np.full(1, duration)
    for remaining in reversed(range(64)):
        middle = (low + high) / 2
        low = np.concatenate([low, middle])
        high = np.concatenate([middle, high])
        is_kept = branch(low[None])[0] != branch(high[None])[0]
        if remaining and len(low) <= most:
            bounds = branch.fold([Interval(low, high)], on_intervals)[0]
            is_kept |= (bounds.low != bounds.high) & (low < high)
        _check_switches(is_kept.sum(), most)
        low = low[is_kept]
        high = high[is_kept]
    # Of two neighbouring floats, the one with fewer digits is what the user wrote.
    ends = zip(low.tolist(), high.tolist(), strict=True)
    return np.array([min(pair, key=lambda time: len(repr(time))) for pair in ends])


def _check_switches(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"The data switch more than {most:,} times within the duration. "
            "Give their mean over a cycle."
        )


def _table(field: Field, points: Floats, times: Floats) -> Floats:
    """With a row for each time."""
    values = field(np.tile(points, (len(times), 1)), np.repeat(times, len(points)))
    return values.reshape(len(times), -1)


def _total(field: Field, points: Floats, times: Floats) -> Floats:
    return _table(field, points, times) @ np.random.default_rng(0).uniform(1, 2, len(points))


def _scanned_jumps(field: Field, points: Floats, duration: float, tuning: FeatureTuning) -> Floats:
    """Where the field varies most: the steps in time whose change is unlike those beside them."""
    coarse = duration * np.random.default_rng(0).random(tuning.n_spans)
    ranges = np.ptp(_table(field, points, coarse), axis=0)
    total = partial(_total, field, points[np.argsort(ranges)[-tuning.n_scanned_points :]])
    times, step = np.linspace(0, duration, tuning.n_scanned_times, retstep=True)
    values = total(times)
    changes = np.diff(values)
    least = tuning.least_jump * np.ptp(values) + 1e-6 * np.abs(values).max()
    is_odd = np.abs(changes - median_filter(changes, 5, mode="mirror")) > least
    centres = times[:-1][is_odd][: 2 * tuning.most_switches, None] + step / 2
    has_kink, places, _ = kinks_on_segments(total, centres, np.full_like(centres, step / 2))
    return places[has_kink, 0]


def _kinks(field: Field, points: Floats, duration: float, tuning: FeatureTuning) -> Floats:
    """Those of a random sum of the field over the points."""
    total = partial(_total, field, points)
    edges = np.linspace(0, duration, tuning.n_spans + 1)
    low = edges[:-2]
    high = edges[2:]
    margin = tuning.function_resolution * duration
    found = [_scanned_jumps(field, points, duration, tuning)]
    for _ in range(tuning.n_rounds):
        centres = (low + high)[:, None] / 2
        has_kink, places, _ = kinks_on_segments(total, centres, high[:, None] - centres)
        times = places[has_kink, 0]
        found.append(times)
        low = np.concatenate([low[has_kink], times + margin])
        high = np.concatenate([times - margin, high[has_kink]])
        high = np.maximum(high, low)
    return np.concatenate(found)
