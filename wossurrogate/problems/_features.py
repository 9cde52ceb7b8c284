"""The narrow peaks and the jumps of a problem's data. Each is sought once, when first needed.

The searches are seeded, so they give the same in every run and in every worker.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, Integers
from ..domains import Domain, Spots, within
from ..search import (
    Boxes,
    Jumps,
    Probe,
    Probes,
    ignoring_undefined,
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
            names = ("concentrated", *_ON_BOUNDARY, *_INSIDE)
            return [peak for each in names for peak in self.peaks(each, until)]
        key = (name, self._until(name, until, self._length))
        if key not in self._peaks:
            self._peaks[key] = self._search(*key)
        return self._peaks[key]

    def spots(self, *names: str) -> Spots:
        """For cubature, a few points on each peak of these data, or of all, and its thickness."""
        centres = [np.empty((0, self.domain.dim))]
        sizes = [np.empty(0)]
        for peak in (peak for name in names or [None] for peak in self.peaks(name)):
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
            names = ("concentrated", *_ON_BOUNDARY, *_INSIDE)
            raise ValueError(f"name must be one of {names}; got {name!r}.")
        if name == "terminal":
            return (data.terminal if data.transient is None else data.transient.initial,)
        materials = () if data.materials is None or name == "drift" else data.materials.data[1:]
        own = tuple(getattr(each, "reaction" if name == "killing" else name) for each in materials)
        if name == "source":
            return (*data.source_terms, *own)
        coefficient = getattr(data.varying, name, None)
        if coefficient is None:
            return own
        return coefficient.scalar_fields if name == "drift" else (coefficient, *own)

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
