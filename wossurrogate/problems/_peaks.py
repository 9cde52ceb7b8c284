"""Finds the narrow peaks and troughs of one field, which a uniform sample would miss.

A function's *usual* values are the range of a uniform sample without its extreme 2%. A peak is a
connected set on which it lies far beyond that range.

A formula is searched summand by summand, so that no term hides behind a larger one. Interval
arithmetic covers the peaks of each with boxes, however narrow they are. Where a term has
none, its operands are tried. A Python function shows only its values: the sample's outliers are
climbed, and a box is grown about each summit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, Integers
from ..domains import Domain
from ..formulas import Formula, Interval, Node, Program, Term, on_arrays, on_intervals
from ..search import (
    Boxes,
    Cover,
    CoverTuning,
    Probe,
    Probes,
    climb,
    ignoring_undefined,
    interval_search,
    maximise,
    random_steps,
    spread_out,
)
from ._data import Field

#: Values at rows of coordinates followed by a time.
Function: TypeAlias = Callable[[Floats], Floats]
# A sample's shape is judged from its 1st, 16th and 256th highest values.
_LEAST_SAMPLE = 256


@dataclass(frozen=True)
class PeakTuning:
    #: What fills more of a region than this is met often by a sample of a thousand.
    rare: float = 0.02
    #: A peak exceeds the usual range by this many times its length: more than smooth data do.
    ranges: float = 4.0
    #: The points that give a formula's usual values, and those that must meet a function's peaks.
    n_formula_points: int = 1024
    n_function_points: int = 2**16
    #: The points that measure one peak: a compact one to about 10%.
    n_peak_points: int = 4096
    #: A third of the points about an edge project onto each side, so all miss it once in 17,000.
    n_part_probes: int = 24
    #: Above this many axes, boxes and uniform points no longer resolve a peak.
    most_axes: int = 4
    #: There, a term gets this many rounds of roulette over its `cost`, but from 8 to 60.
    high_dimensional_cost: float = 8000.0
    #: Intervals overestimate, so some searches find nothing. After so many, no operand is tried.
    most_vain_searches: int = 4
    #: A function's separate peaks that can be found, and the rounds that reach a summit.
    n_climbers: int = 64
    n_climbing_rounds: int = 48
    #: A box about a summit grows from this many steps a round, until a round adds under 1%.
    n_growing_steps: int = 512
    #: A box is wider by this fraction, on each side, than the points that were found in a peak.
    margin: float = 0.15
    covers: CoverTuning = field(default_factory=CoverTuning)


@dataclass(frozen=True, eq=False)
class Peak:
    """One narrow peak or trough of a problem's data.

    Attributes
    ----------
    name : str
        The data that have it, as in `Features.peaks`.
    point : ndarray of shape (d,)
    time, part : float and int
        Where its summit is. Off the boundary, `part` is 0.
    height : float
        The `excess` there.
    width : float
        The radius of a ball as large as the set on which it is over half as high.
    mass : float
        Roughly the integral of `excess`, averaged over the span of time that was searched.
        For a very thin peak, or one beside an edge, it may be out by a factor of two.
    box : ndarray of shape (2, d + 1)
        It holds the peak, down to a millionth of its height. The last coordinate is time.
    cells : Boxes
        Disjoint boxes that cover it. For a formula they are about as thick as it is.
    sample : Probes
        Points and times in the box, with the `excess`, the part, and the measure of each.
    """

    name: str
    point: Floats
    time: float
    part: int
    height: float
    width: float
    mass: float
    box: Floats
    cells: Boxes
    sample: Probes
    _function: Function
    _is_own_part: Booleans | None = None
    _is_brief: bool = False

    @property
    def bounds(self) -> Floats:
        return self.box[:, :-1]

    @property
    def times(self) -> Floats:
        return self.box[:, -1]

    def excess(
        self, points: Floats, parts: Integers | None = None, times: Floats | None = None
    ) -> Floats:
        """What the peak adds to the data at points of their region: 0 outside its box or parts."""
        rows = np.column_stack([points, np.zeros(len(points)) if times is None else times])
        # A peak that lasts throughout the search is taken to last for ever.
        is_in = _is_in(self.box, rows) if self._is_brief else _is_in(self.bounds, points)
        if parts is not None and self._is_own_part is not None:
            is_in &= self._is_own_part[parts]
        values = np.zeros(len(rows))
        if is_in.any():
            values[is_in] = self._function(rows[is_in])
        return values


def _is_in(bounds: Floats, points: Floats) -> Booleans:
    return ((bounds[0] <= points) & (points <= bounds[1])).all(axis=1)


@dataclass(frozen=True, eq=False)
class Region:
    """A domain's inside or its boundary, within its bounds, from time 0 `until` some time.

    Attributes
    ----------
    is_on_boundary : bool
    length : float
        That of the problem, far below which no feature is sought.
    """

    domain: Domain
    is_on_boundary: bool
    until: float
    length: float
    tuning: PeakTuning = PeakTuning()

    @cached_property
    def box(self) -> Floats:
        return np.column_stack([self.domain.bounds, [0.0, self.until]])

    @cached_property
    def small_sample(self) -> Probes:
        return self._sample(self.tuning.n_formula_points)

    def large_sample(self) -> Probes:
        """It is not kept, as a family would hold one for each member."""
        dim = self.domain.dim
        n = min(self.tuning.n_function_points, 4 * self.tuning.n_function_points // dim)
        # Without an exact area, as for a distance function, such points each take a search.
        if not self.domain.has_exact_area and (self.is_on_boundary or dim > 3):
            n //= 2 * dim
        return self._sample(max(n, self.tuning.n_formula_points))

    @cached_property
    def log_measure(self) -> float:
        """The logarithm of its area or, from above, of its volume."""
        if self.is_on_boundary and self.domain.has_exact_area:
            return self.domain.log_area()
        # In many dimensions a shape fills next to none of its bounding box. A uniform point has no
        # more entropy than a normal one of the same variances, which bounds the volume.
        spreads = self.small_sample.points[:, :-1].std(axis=0)
        extent = np.ptp(self.domain.bounds, axis=0)
        extent = np.minimum(extent, math.sqrt(2 * math.pi * math.e) * spreads + 1e-9 * extent)
        log_volume = float(np.log(extent).sum())
        return log_volume + math.log((2 / extent).sum()) if self.is_on_boundary else log_volume

    def _sample(self, n: int) -> Probes:
        rng = np.random.default_rng(0)
        if self.is_on_boundary:
            points, parts = self.domain.draw_boundary(n, rng)
        else:
            points = self.domain.sample(n, rng)
            parts = np.zeros(n, np.intp)
        rows = np.column_stack([points, self.until * rng.random(len(points))])
        return Probes(rows, np.zeros(len(rows)), parts)

    def place(self, rows: Floats) -> Probes:
        """The rows, moved onto any boundary, with the value NaN if they are not in the region."""
        rows = rows.copy()
        parts = np.zeros(len(rows), np.intp)
        is_in = (rows[:, -1] >= 0) & (rows[:, -1] <= self.until)
        if self.is_on_boundary:
            points = np.clip(rows[:, :-1], *self._bounds)
            rows[:, :-1], parts[:] = self.domain.closest_points(points)
        else:
            is_in &= self.domain.signed_distance_bound(rows[:, :-1]) > 0
        if self.domain.is_open:
            is_in &= _is_in(self._bounds, rows[:, :-1])
        return Probes(rows, np.where(is_in, 0.0, np.nan), parts)

    @cached_property
    def _bounds(self) -> Floats:
        """The bounds, with a margin for rounding."""
        return self.domain.bounds + np.array([[-4.0], [4.0]]) * self.domain.rounding

    def may_meet(self, boxes: Boxes) -> Booleans:
        distances = self.domain.signed_distance_bound(boxes.centres[:, :-1])
        gaps = np.abs(distances) if self.is_on_boundary else -distances
        # Half the diagonal, with a margin for rounding.
        return gaps <= 0.501 * np.linalg.norm(boxes.widths[:, :-1], axis=1)

    def units(self, reads: list[int]) -> Floats:
        """For `interval_search`. Inside, no cut is needed along an axis that is not read."""
        units = np.full(self.domain.dim + 1, self.length if self.is_on_boundary else np.inf)
        units[reads] = self.length
        units[-1] = self.until if self.until and self.domain.dim in reads else np.inf
        return units

    def box_about(self, rows: Floats, extent: Floats) -> Floats:
        """One that likely holds the whole set, of this extent, in which the rows were drawn."""
        margins = self.tuning.margin * extent + 4 * self.domain.rounding
        box = np.array([rows.min(axis=0) - margins, rows.max(axis=0) + margins])
        box[:, -1] = np.clip(box[:, -1], 0.0, self.until)
        return box

    def within(self, cells: Boxes, rng: np.random.Generator) -> Probes:
        """Points of the region, evenly many from each cell, with their measures."""
        count = max(self.tuning.n_peak_points // len(cells), 1)
        rows = cells.draw(count, rng)
        widths = cells.widths[:, :-1]
        log_measures = cells.log_weights + np.log(widths).sum(axis=1) - math.log(count)
        if self.until:
            log_measures += np.log(cells.widths[:, -1] / self.until)
        places = self.place(rows)
        is_kept = ~np.isnan(places.values)
        if self.is_on_boundary:
            # The points in a thin layer under the boundary are uniform by area once projected.
            depths = widths.min(axis=1) / 4
            log_measures -= np.log(depths)
            is_kept &= np.linalg.norm(places.points - rows, axis=1) < depths.repeat(count)
            is_kept &= self.domain.signed_distance_bound(rows[:, :-1]) > 0
        return places.replace(log_measures=log_measures.repeat(count)).take(is_kept)


class _Usual(NamedTuple):
    """A function's median and usual range, and by how much a peak must exceed that."""

    level: float
    low: float
    high: float
    slack: float

    @classmethod
    def of(cls, values: Floats, tuning: PeakTuning) -> _Usual:
        values = np.sort(values[np.isfinite(values)])
        if not len(values):
            return cls(0.0, -np.inf, np.inf, np.inf)
        n_rare = int(tuning.rare * len(values))
        low = float(values[n_rare])
        high = float(values[-1 - n_rare])
        # Single precision is noise to a millionth of the values' size.
        slack = max(tuning.ranges * (high - low), 1e-6 * max(-low, high))
        return cls(float(values[len(values) // 2]), low, high, slack)

    def beyond(self, low: Floats, high: Floats) -> Floats:
        """How far these bounds reach out of the usual range."""
        return np.maximum(high - self.high, self.low - low)


@dataclass(frozen=True, eq=False)
class PeakSearch:
    """The search of a region for one field, which on a boundary holds only on its own parts."""

    name: str
    region: Region
    is_own_part: Booleans | None = None

    def peaks(self, field: Field) -> list[Peak]:
        if field.constant is not None or not len(self.region.small_sample):
            return []
        with np.errstate(all="ignore"):
            if field.formula is not None:
                return self._of_formula(field.formula)
            return self.of_function(field, self.region.large_sample)

    def of_function(
        self, field: Field, draw: Callable[[], Probes], typical: Probes | None = None
    ) -> list[Peak]:
        """The peaks that a sample leads to. If it is not uniform, give `typical` places too."""

        def function(rows: Floats) -> Floats:
            return field(rows[:, :-1].copy("F"), rows[:, -1].copy())

        sample = self._evaluated(function, draw() if typical is None else typical)
        usual = _Usual.of(sample.values, self.region.tuning)
        if np.isinf(usual.slack):
            return []
        if typical is not None:
            sample = self._evaluated(function, draw())

        def excess(rows: Floats) -> Floats:
            return function(rows) - usual.level

        if self.region.domain.dim >= self.region.tuning.most_axes:
            return self._climbed(function, excess, usual, sample)
        boxes = self._boxes_about_summits(function, usual, sample)
        return self._peaks_in([Cover(box, Boxes.of(box)) for box in boxes], excess)

    def _of_formula(self, formula: Formula) -> list[Peak]:
        suspects = self._suspects(formula)
        if not suspects:
            return []
        peaks: list[Peak] = []
        for factor, summand in formula.summands():
            # Each term comes with the number of terms above it that were searched in vain.
            pending = [(summand, 0)]
            listed: set[Node] = set()
            while pending:
                node, n_vain = pending.pop()
                found = []
                if node in suspects and not _is_sum(node, suspects):
                    found = self._of_term(formula, factor, summand, node, suspects[node])
                    n_vain += 1
                peaks += found
                if not found and n_vain < self.region.tuning.most_vain_searches:
                    operands = {x: None for x in node.operands if isinstance(x, Node)}
                    pending += [(x, n_vain) for x in operands if x not in listed]
                    listed.update(operands)
        return peaks

    def _suspects(self, formula: Formula) -> dict[Node, _Usual]:
        """The terms that bounds on a few hundred boxes do not keep near their usual values."""
        region = self.region
        units = region.units(formula.program.reads)
        if np.isinf(units).all():
            return {}
        rng = np.random.default_rng(0)
        boxes = Boxes.of(region.box).halved(units, rng, region.tuning.covers.batch)
        boxes = boxes.take(self._may_meet(boxes))
        # A peak is rare on the whole boundary, or else on the field's own parts.
        samples = [region.small_sample.points, self._own_rows]
        usuals = [self._usual_terms(formula, rows, rng) for rows in samples if len(rows)]
        suspects = {}
        for node, bounds in formula.program.trace(_intervals(boxes), on_intervals):
            usual = min((each[node] for each in usuals), key=lambda x: x.slack)
            if (usual.beyond(bounds.low, bounds.high) > usual.slack).any():
                suspects[node] = usual
        return suspects

    def _usual_terms(
        self, formula: Formula, rows: Floats, rng: np.random.Generator
    ) -> dict[Node, _Usual]:
        region = self.region
        if region.domain.dim >= region.tuning.most_axes:
            # There a shape's points crowd together, and even x₀² would seem to have peaks.
            rows = np.vstack([rows, Boxes.of(region.box).draw(len(rows), rng)])
        moves = 0.02 * np.ptp(region.box, axis=0) * rng.standard_normal(rows.shape)
        usuals = {}
        for node, values in formula.program.trace([*np.vstack([rows, rows + moves]).T], on_arrays):
            here, beside = values.reshape(2, -1)
            usual = _Usual.of(here, region.tuning)
            # A term that is constant only on the region, as r − 1 is on a sphere, has loose bounds.
            # Its change under the moves, at the lower quartile, shows that. A peak's is 0.
            change = np.sort(np.nan_to_num(np.abs(beside - here)))[len(here) // 4]
            slack = max(usual.slack, 20 * change, abs(usual.level) / 2)
            usuals[node] = usual._replace(slack=np.inf if np.isinf(here).any() else slack)
        return usuals

    @cached_property
    def _own_rows(self) -> Floats:
        """Points and times all over the field's own parts, or none if it holds everywhere."""
        region = self.region
        if self.is_own_part is None or self.is_own_part.all():
            return np.empty((0, region.domain.dim + 1))
        rng = np.random.default_rng(0)
        n = region.tuning.n_formula_points
        points = np.empty((0, region.domain.dim))
        if region.domain.is_open:
            points, parts = region.domain.draw_boundary(8 * n, rng)
            points = points[self.is_own_part[parts]]
        elif len((charts := region.domain.boundary_charts(self.is_own_part)).measures):
            points = charts.draw_images(n, rng)[0].points
        return np.column_stack([points, region.until * rng.random(len(points))])

    def _may_meet(self, boxes: Boxes) -> Booleans:
        """Whether each may meet the region, on the field's own parts.

        No distance to a part is known. A box is taken to be near one if the box, made three times
        as wide, holds one of its points or a point that projects onto it.
        """
        may_meet = self.region.may_meet(boxes)
        if self.is_own_part is None or not len(self._own_rows):
            return may_meet
        centres = boxes.centres[may_meet, :-1]
        radii = 1.5 * boxes.widths[may_meet, :-1].max(axis=1)
        is_near = KDTree(self._own_rows[:, :-1]).query(centres, p=np.inf)[0] <= radii
        rng = np.random.default_rng(0)
        for count in (1, self.region.tuning.n_part_probes):
            rows = np.flatnonzero(~is_near).repeat(count)
            if len(rows):
                offsets = radii[rows, None] * rng.uniform(-1, 1, (len(rows), centres.shape[1]))
                parts = self.region.domain.closest_points(centres[rows] + offsets)[1]
                is_near[rows[self.is_own_part[parts]]] = True
        may_meet[np.flatnonzero(may_meet)] = is_near
        return may_meet

    def _of_term(
        self, formula: Formula, factor: float, summand: Node, node: Node, usual: _Usual
    ) -> list[Peak]:
        """The peaks of one term. Their excess is what the summand loses if the term is levelled."""
        region = self.region
        term = Program(formula.variables, [node])
        rest = Program([*formula.variables, node], [summand])

        def function(rows: Floats) -> Floats:
            return term(rows.T)[0]

        def excess(rows: Floats) -> Floats:
            raised = rest(np.vstack([rows.T, function(rows)]))[0]
            levelled = rest(np.vstack([rows.T, np.full(len(rows), usual.level)]))[0]
            return factor * (raised - np.where(np.isfinite(levelled), levelled, 0.0))

        def bound(boxes: Boxes) -> Floats:
            bounds = term.fold(_intervals(boxes), on_intervals)[0]
            upper = usual.beyond(bounds.low, bounds.high)
            rows = np.flatnonzero(upper > usual.slack)
            upper[rows[~self._may_meet(boxes.take(rows))]] = -np.inf
            return upper

        units = region.units(term.reads)
        tuning = region.tuning.covers
        if np.isinf(units).all():
            return []
        if np.isfinite(units).sum() > region.tuning.most_axes:
            sample = self._evaluated(function, region.small_sample)
            if peaks := self._climbed(function, excess, usual, sample):
                return peaks
            n_rounds = int(np.clip(region.tuning.high_dimensional_cost / term.cost, 8, 60))
            tuning = replace(tuning, most_boxes=tuning.batch, most_roulette_rounds=n_rounds)
        rng = np.random.default_rng(0)
        probe = partial(self._heights, function, usual)
        covers = interval_search(probe, bound, region.box, units, usual.slack, rng, tuning)
        return self._peaks_in(covers, excess)

    def _boxes_about_summits(
        self, function: Function, usual: _Usual, sample: Probes
    ) -> list[Floats]:
        tuning = self.region.tuning
        rng = np.random.default_rng(0)
        probe = partial(self._heights, function, usual)
        heights = np.nan_to_num(usual.beyond(sample.values, sample.values), nan=-np.inf)
        if heights.max() <= usual.slack and _is_broad(heights[np.isfinite(heights)]):
            return []
        # The outliers start the climbs, or failing those the highest few.
        count = int(np.clip(np.count_nonzero(heights > usual.slack), 8, len(heights) // 16))
        highest = np.argpartition(-heights, count)[:count]
        highest = highest[np.argsort(-heights[highest], kind="stable")]
        starts = sample.replace(values=heights).take(highest[~np.isnan(sample.values[highest])])
        starts = starts.take(spread_out(starts.points, tuning.n_climbers))
        propose = random_steps(np.ptp(self.region.box, axis=0))
        # A short climb shows whether the highest values are the foot of a peak.
        tops = maximise(probe, starts, propose, rng, tuning.n_climbing_rounds // 6)
        tops = tops.take(tops.values > usual.slack)
        tops = maximise(probe, tops, propose, rng, tuning.n_climbing_rounds)
        boxes: list[Floats] = []
        for row in np.argsort(-tops.values, kind="stable"):
            if not any(_is_in(box, tops.points[[row]])[0] for box in boxes):
                threshold = max(usual.slack, tuning.covers.tail * tops.values[row])
                boxes.append(self._grown(probe, tops.points[row], threshold, rng))
        if not boxes:
            return []
        found = Boxes.joined(*map(Boxes.of, boxes))
        groups = found.groups()
        return [found.take(groups == group).hull for group in np.unique(groups)]

    def _grown(
        self, probe: Probe, summit: Floats, threshold: float, rng: np.random.Generator
    ) -> Floats:
        """A box about the points above the threshold that short steps lead to from the summit."""
        region = self.region
        hits = summit[None]
        propose = random_steps(np.ptp(region.box, axis=0), region.tuning.covers.resolution)
        extent = np.zeros(len(summit))
        for _ in range(region.tuning.n_climbing_rounds):
            outermost = np.concatenate([hits.argmin(axis=0), hits.argmax(axis=0)])
            starts = hits[rng.choice(outermost, region.tuning.n_growing_steps)]
            ends = probe(propose(starts, rng))
            # A step whose middle is low has leapt to another peak.
            middles = probe((starts + ends.points) / 2)
            is_hit = np.minimum(ends.values, middles.values) > threshold
            hits = np.vstack([hits[outermost], ends.points[is_hit]])
            before = extent
            extent = np.ptp(hits, axis=0)
            # No axis is left with steps so short that it could not catch up.
            extent[:-1] = np.maximum(extent[:-1], 0.1 * extent[:-1].max())
            if (extent <= 1.01 * before).all():
                break
            propose = random_steps(extent, 0.02)
        return region.box_about(hits, extent)

    def _climbed(
        self, function: Function, excess: Function, usual: _Usual, sample: Probes
    ) -> list[Peak]:
        """The highest peak and the deepest trough, by subset simulation from a uniform sample."""
        region = self.region
        rng = np.random.default_rng(0)
        n_drawn = len(sample)
        sample = sample.defined()
        if len(sample) < _LEAST_SAMPLE:
            return []
        log_measure = region.log_measure + math.log(len(sample) / n_drawn)
        peaks: list[Peak] = []
        for sign in (1, -1):
            if _is_broad(sign * sample.values):
                continue
            probe = partial(self._signed, function, sign)
            starts = sample.replace(values=sign * sample.values)
            _, *levels = climb(probe, starts, log_measure, np.ptp(region.box, axis=0), rng)
            found = Probes.joined(*levels) if levels else starts.take(slice(0))
            heights = usual.beyond(sign * found.values, sign * found.values)
            threshold = max(usual.slack, region.tuning.covers.tail * heights.max(initial=0.0))
            found = found.take(heights > threshold)
            if len(found):
                box = region.box_about(found.points, np.ptp(found.points, axis=0))
                peaks += self._peak(Cover(box, Boxes.of(box)), found, excess)
        return peaks

    def _heights(self, function: Function, usual: _Usual, rows: Floats) -> Probes:
        found = self._evaluated(function, self.region.place(rows))
        return found.replace(values=usual.beyond(found.values, found.values))

    def _signed(self, function: Function, sign: int, rows: Floats) -> Probes:
        found = self._evaluated(function, self.region.place(rows))
        return found.replace(values=sign * found.values)

    def _evaluated(self, function: Function, places: Probes) -> Probes:
        """The function at those places that are in the region and on its parts; elsewhere NaN."""
        is_own = ~np.isnan(places.values)
        if self.is_own_part is not None:
            is_own &= self.is_own_part[places.labels]
        values = np.full(len(places), np.nan)
        if not is_own.any():
            return places.replace(values=values)
        # Walks report any true fault of the data.
        with ignoring_undefined():
            values[is_own] = function(places.points.compress(is_own, axis=0))
        return places.replace(values=np.where(np.isfinite(values), values, np.nan))

    def _peaks_in(self, covers: list[Cover], excess: Function) -> list[Peak]:
        rng = np.random.default_rng(0)
        samples = [self.region.within(cover.cells, rng) for cover in covers]
        return [x for pair in zip(covers, samples, strict=True) for x in self._peak(*pair, excess)]

    def _peak(self, cover: Cover, places: Probes, excess: Function) -> Iterator[Peak]:
        """The peak that these places measure, unless it adds nothing at any of them."""
        region = self.region
        sample = self._evaluated(excess, places).defined()
        if region.is_on_boundary and len(sample):
            sample = self._off_edges(excess, sample, np.ptp(cover.bounds[:, :-1], axis=0).max())
        sizes = np.abs(sample.values)
        if not sizes.any():
            return
        assert sample.labels is not None
        assert sample.log_measures is not None
        top = int(np.argmax(sizes))
        duration = cover.bounds[1, -1] - cover.bounds[0, -1]
        log_measure = np.logaddexp.reduce(sample.log_measures[sizes >= sizes[top] / 2])
        log_measure -= math.log(duration / region.until) if duration else 0.0
        dim = max(region.domain.dim - 1, 1) if region.is_on_boundary else region.domain.dim
        log_unit_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
        box = cover.bounds.copy()
        box[:, :-1] += np.array([[-4], [4]]) * np.spacing(np.abs(box[:, :-1]).max())
        yield Peak(
            self.name,
            point=sample.points[top, :-1],
            time=float(sample.points[top, -1]),
            part=int(sample.labels[top]),
            height=float(sample.values[top]),
            width=math.exp((log_measure - log_unit_ball) / dim),
            mass=float(sample.values @ np.exp(sample.log_measures)),
            box=box,
            cells=cover.cells,
            sample=sample,
            _function=excess,
            _is_own_part=self.is_own_part,
            _is_brief=duration < 0.9 * region.until,
        )

    def _off_edges(self, excess: Function, sample: Probes, size: float) -> Probes:
        """Each place with the smaller of the values just to either side of it.

        Projection lands exactly on edges and corners. They have no area, and at a jump their value
        may be that of neither side.
        """
        nudges = np.random.default_rng(0).standard_normal(sample.points.shape)
        nudges *= min(1e-3 * size, 1e-9 * self.region.length)
        nudges[:, -1] = 0.0
        rows = np.vstack([sample.points + nudges, sample.points - nudges])
        sides = self._evaluated(excess, self.region.place(rows)).values.reshape(2, -1)
        first, second = np.where(np.isnan(sides), sample.values, sides)
        return sample.replace(values=np.where(np.abs(first) < np.abs(second), first, second))


def _is_broad(heights: Floats) -> bool:
    """Whether a sample's highest values show that they are not the foot of a narrow peak.

    Below a broad summit the heights fall off ever faster with the logarithm of their rank.
    """
    if len(heights) < _LEAST_SAMPLE:
        return False
    ranks = [0, 15, _LEAST_SAMPLE - 1]
    first, sixteenth, last = -np.partition(-heights, ranks)[ranks]
    return bool(first - sixteenth <= 1.5 * (sixteenth - last))


def _is_sum(node: Term, suspects: dict[Node, _Usual]) -> bool:
    """Whether it is a sum, or one times terms with no peak: its summands are searched apart."""
    while isinstance(node, Node) and node.name == "multiply":
        factors = [x for x in node.operands if x in suspects]
        node = factors[0] if len(factors) == 1 else 0.0
    return isinstance(node, Node) and node.name in ("add", "subtract")


def _intervals(boxes: Boxes) -> list[Interval]:
    return [Interval(low, high) for low, high in zip(boxes.low.T, boxes.high.T, strict=True)]
