"""What walks could be paid, and where: the data at many points, and at their narrow features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Windowed
from ._contributions import Contribution, contributions
from ._search import Places, Region, bisect, climb
from ._solver import Solver

FEWEST_POINTS = 1024
MOST_POINTS = 65_536
# Where the area is only estimated, as for a distance function, each point takes a search.
_MOST_COORDINATES = 2**18
_N_EXTREMES = 256
_N_OTHERS = 1536
_FEWEST_TO_CLIMB = 64
# A part is tiny if it has less than this share of the mean area of a part. Its landmarks may then
# draw far more walks than their area would.
_TINY = 0.05
# A ball of this many times the measure of one place holds some place, all but surely.
_CELLS = 8.0
# A found place must keep its value when moved by these shares of its radius and of the domain.
_NUDGE_OF_RADIUS = 0.01
_NUDGE_OF_DOMAIN = 1e-9


class Survey(NamedTuple):
    """One field, less the control variate, at some places in rising order of its values.

    Attributes
    ----------
    points, times : ndarray of shape (m, d) and (m,)
        In the user's units.
    values, delays : ndarray of shape (m,)
        What a walk is paid there, and minus the logarithm of the share that lasts until then.
    log_measures : ndarray of shape (m,)
        Of the area or volume that each place stands for, in walk coordinates. It is infinite for
        one whose chance of a visit is unrelated to its area.
    spacings : ndarray of shape (m,)
        How far from each place like values may lie, in walk coordinates.
    log_total : float
        Of the area or volume of all places that are paid.
    width : float or None
        For a feature that a search found, about the radius within which it is half as high as its
        peak. None for a uniform sample.
    """

    contribution: Contribution
    points: Floats
    times: Floats
    values: Floats
    delays: Floats
    log_measures: Floats
    spacings: Floats
    log_total: float
    width: float | None = None

    @property
    def peak(self) -> int:
        """The index of the value that is largest in size."""
        return int(np.argmax(np.abs(self.values)))


def survey(solver: Solver, n_points: int, search: bool) -> tuple[list[Survey], list[str]]:
    """The surveys of each field, and the named parts that were not found.

    This is also where the user's functions are first tried out.
    """
    problem = solver.problem
    scales = solver.walker.scales
    rng = np.random.default_rng(0)
    domain = problem.domain
    dim = problem.domain.dim
    affordable = _MOST_COORDINATES // (dim if domain.has_exact_area else 8 * dim**2)
    # With as many points as coordinates, X[0] would pass for X[:, 0].
    n = max(min(n_points, affordable), FEWEST_POINTS, dim + 1)
    spread = domain.draw_boundary(n, rng)
    landmarks = domain.landmarks(rng)
    outer = np.vstack([landmarks[0], spread[0]])
    parts = np.append(landmarks[1], spread[1])

    varies = solver.constant_source is None or getattr(problem, "horizon", None) is not None
    inner = np.vstack([scales.points, domain.sample(n, rng)]) if varies else scales.points

    part_ranks = np.unique(parts, return_inverse=True)[1]
    is_landmark = np.arange(len(parts)) < len(landmarks[1])
    areas = np.bincount(part_ranks, ~is_landmark)
    on_tiny_part = is_landmark & (areas[part_ranks] * len(areas) < _TINY * areas.sum())

    def look(contribution: Contribution) -> list[Survey]:
        region = Region(solver, contribution)
        (first, last) = contribution.times
        points = outer
        on = parts
        is_tiny = on_tiny_part
        if not contribution.is_on_boundary:
            points = inner
            on = np.zeros(len(inner), int)
            is_tiny = np.zeros(len(inner), bool)
        rows = np.empty((len(points), dim + 1), order="F")
        rows[:, :-1] = points
        rows[:, -1] = rng.uniform(first, last, len(points)) if last else 0.0
        sample = region.at(rows, on)
        if not (is_paid := ~np.isnan(sample.values)).any():
            return []
        if not is_paid.all():
            sample = sample.take(is_paid)
            is_tiny = is_tiny[is_paid]
        log_each = region.log_total - math.log(len(points))
        log_total = log_each + math.log(len(sample.values))
        kept, shares = _extremes_and_first(sample.values, _N_OTHERS + len(landmarks[1]))
        log_measures = np.where(is_tiny[kept], np.inf, log_each + np.log(shares))
        surveys = [_survey_of(region, sample.take(kept), log_measures, log_each, log_total)]
        if search:
            surveys += _features(region, sample, sample.take(kept), log_total, rng)
        return surveys

    surveys = []
    for contribution in contributions(solver):
        with _where_undefined_is_no_error() if contribution.is_late else nullcontext():
            surveys += look(contribution)
    boundary = problem.data.boundary
    if isinstance(domain, Windowed) and boundary.names_apart_from(parts):
        parts = np.append(parts, domain.parts_anywhere(n, rng))
    return surveys, boundary.names_apart_from(parts)


@contextmanager
def _where_undefined_is_no_error() -> Iterator[None]:
    """For places and times that no walk may ever reach: there, data that fail end the looking.

    Only what functions raise outside their range of validity is passed over.
    """
    with suppress(ValueError, LookupError, ArithmeticError), np.errstate(all="ignore"):
        yield


def _features(
    region: Region, sample: Places, kept: Places, log_total: float, rng: np.random.Generator
) -> Iterator[Survey]:
    """The narrow peaks and troughs."""
    if region.dim == 0 and not np.ptp(region.contribution.times):
        return
    level = float(np.median(kept.values))
    control = region.solver.control
    searches = [bisect(region, *formula, kept, rng) for formula in region.formulas()]
    for sign in (1, -1) if len(kept.values) >= _FEWEST_TO_CLIMB else ():
        heights = np.sort(sign * kept.values)[::-1]
        first, sixteenth, last = heights[[0, 15, min(255, len(heights) - 1)]]
        # Below a broad peak the heights fall off ever faster with the logarithm of their rank.
        is_narrow = first - sixteenth > 1.5 * (sixteenth - last)
        if is_narrow and first - last > 1e-12 * abs(first) + (control.rounding if control else 0):
            searches.append(climb(region, sample, log_total, sign, rng))
    for search in searches:
        found = []
        with _where_undefined_is_no_error():
            for places, log_measures in search:
                found.append((_off_edges(region, places, log_measures, level, rng), log_measures))
        if found:
            places = Places.joined(*(places for places, _ in found))
            log_measures = np.concatenate([logs for _, logs in found])
            yield _feature(region, places, log_measures, level, log_total)


def _off_edges(
    region: Region, places: Places, log_measures: Floats, level: float, rng: np.random.Generator
) -> Places:
    """The places, each with the less extreme of the values just to either side of it.

    Projection lands exactly on edges and corners. They have no area, and at a jump their value may
    be that of neither side.
    """
    if not region.contribution.is_on_boundary:
        return places
    extent = np.append(np.ptp(region.bounds, axis=0)[:-1], 0.0)
    lengths = _NUDGE_OF_RADIUS * _radius(region, log_measures)[:, None]
    nudges = np.minimum(lengths, _NUDGE_OF_DOMAIN * extent) * rng.normal(size=places.rows.shape)
    sides, is_paid = region.near(np.vstack([places.rows + nudges, places.rows - nudges]))
    values = np.tile(places.values, 2)
    values[is_paid] = sides.values
    first, second = values.reshape(2, -1)
    return places._replace(values=np.where(abs(first - level) < abs(second - level), first, second))


def _feature(
    region: Region, places: Places, log_measures: Floats, level: float, log_total: float
) -> Survey:
    """Places that a search found, in runs of like values for each of which one stands."""
    order = np.argsort(places.values, kind="stable")
    firsts = np.unique(np.linspace(0, len(order), _N_EXTREMES, endpoint=False).astype(int))
    lasts = np.append(firsts[1:], len(order)) - 1
    places = places.take(order[np.where(places.values[order[firsts]] < level, firsts, lasts)])
    log_measures = np.logaddexp.reduceat(log_measures[order], firsts)
    heights = np.abs(places.values - level)
    width = _radius(region, np.logaddexp.reduce(log_measures[heights >= heights.max() / 2]))
    return _survey_of(region, places, log_measures, 0.0, log_total)._replace(width=float(width))


def _survey_of(
    region: Region, places: Places, log_measures: Floats, log_each: float, log_total: float
) -> Survey:
    """The places in walk coordinates. Those of infinite measure are spaced by `log_each`."""
    contribution = region.contribution
    frame = region.solver.walker.problem.geometry.frame
    stretch = float(np.linalg.slogdet(frame.inverse)[1])
    finite = np.where(np.isfinite(log_measures), log_measures, log_each) + stretch
    spacings = _radius(region, finite + math.log(_CELLS)) * (region.dim > 0)
    delays = np.maximum(contribution.decay_rate * places.rows[:, -1] - 1, 0.0)
    measures = log_measures + stretch, spacings, log_total + stretch
    return Survey(
        contribution, places.rows[:, :-1], places.rows[:, -1], places.values, delays, *measures
    )


def _radius(region: Region, log_measures: Floats) -> Floats:
    """Of balls of these measures, on the boundary or inside."""
    k = max(region.dim, 1)
    return np.exp((log_measures - k / 2 * math.log(math.pi) + math.lgamma(k / 2 + 1)) / k)


def _extremes_and_first(values: Floats, n_first: int) -> tuple[Integers, Floats]:
    """The rows to keep, in rising order of their values, and how many rows each stands for."""
    is_first = np.arange(len(values)) < n_first
    is_extreme = np.zeros(len(values), bool)
    if not is_first.all():
        ends = [_N_EXTREMES, len(values) - 1 - _N_EXTREMES]
        low, high = np.partition(values, ends)[ends]
        is_extreme = (values < low) | (values > high)
    rows = np.flatnonzero(is_first | is_extreme)
    rows = rows[np.argsort(values[rows], kind="stable")]
    share = (~is_extreme).sum() / max((is_first & ~is_extreme).sum(), 1)
    return rows, np.where(is_extreme[rows], 1.0, share)
