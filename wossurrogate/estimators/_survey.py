"""What walks could be paid, and where: the data at many points, and at their narrow features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..domains import boundary_sample, has_exact_area, landmarks_of
from ..problems import data_of
from ._payments import Payment, payments
from ._search import Places, Region, bisect, climb
from ._solver import Solver

FEWEST_POINTS, MOST_POINTS = 1024, 65_536
# Where the area is only estimated, as for a distance function, each point takes a search.
_MOST_COORDINATES = 2**18
_N_EXTREMES, _N_OTHERS, _FEWEST_TO_CLIMB = 256, 1536, 64


class Survey(NamedTuple):
    """One field, less the control variate, at some places in rising order of its values.

    Attributes
    ----------
    points : ndarray of shape (m, d)
        In the user's coordinates.
    values, delays : ndarray of shape (m,)
        What a walk is paid there, and minus the logarithm of the share that lasts until then.
    spacing : float
        How far a place with like values may be from the nearest one listed, in walk coordinates.
    sizes : ndarray of shape (m,), or None for a uniform sample
        For places that a search found: the radius of a ball, in walk coordinates and on the
        boundary or inside, that is as large as the set where the values are as extreme.
    """

    payment: Payment
    points: Floats
    values: Floats
    delays: Floats
    spacing: float
    sizes: Floats | None = None

    @property
    def peak(self) -> Floats:
        """The place of the value that is largest in size."""
        return self.points[np.argmax(np.abs(self.values))]

    @property
    def width(self) -> float:
        """A found feature's size where it is half as high as its peak."""
        assert self.sizes is not None
        heights = np.abs(self.values - self.values[np.argmax(self.sizes)])
        return float(self.sizes[heights >= heights.max() / 2].max())


def survey(solver: Solver, n_points: int, search: bool) -> tuple[list[Survey], list[str]]:
    """The surveys of each field, and the named parts that were not found.

    This is also where the user's functions are first tried out.
    """
    problem, scales, rng = solver.problem, solver.walker.scales, np.random.default_rng(0)
    domain, dim = problem.domain, problem.domain.dim
    affordable = _MOST_COORDINATES // (dim if has_exact_area(domain) else 8 * dim**2)
    # With as many points as coordinates, X[0] would pass for X[:, 0].
    n = max(min(n_points, affordable), FEWEST_POINTS, dim + 1)
    spread, landmarks = boundary_sample(domain, n, rng), landmarks_of(domain, rng)
    outer, parts = np.vstack([landmarks[0], spread[0]]), np.append(landmarks[1], spread[1])

    varies = solver.constant_source is None or getattr(problem, "horizon", None) is not None
    inner = np.vstack([scales.points, domain.sample(n, rng)]) if varies else scales.points

    def look(payment: Payment) -> list[Survey]:
        region, (first, last) = Region(solver, payment), payment.times
        points, on = (
            (outer, parts) if payment.is_on_boundary else (inner, np.zeros(len(inner), int))
        )
        rows = np.empty((len(points), dim + 1), order="F")
        rows[:, :-1], rows[:, -1] = points, rng.uniform(first, last, len(points)) if last else 0.0
        sample = region.at(rows, on)
        if (is_unpaid := np.isnan(sample.values)).all():
            return []
        sample = sample.take(~is_unpaid) if is_unpaid.any() else sample
        kept = sample.take(_extremes_and_first(sample.values, _N_OTHERS + len(landmarks[0])))
        density = min(len(points), _N_OTHERS) ** (-1 / max(region.dim, 0.1))

        def survey_of(places: Places, sizes: Floats | None) -> Survey:
            delays = np.maximum(payment.decay_rate * places.rows[:, -1] - 1, 0.0)
            spacing = 2 * solver.walker.problem.diameter * density
            return Survey(payment, places.rows[:, :-1], places.values, delays, spacing, sizes)

        found = _features(region, sample, kept, rng) if search else ()
        return [survey_of(kept, None), *(survey_of(*feature) for feature in found)]

    surveys = []
    for payment in payments(solver):
        with _where_undefined_is_no_error() if payment.is_late else nullcontext():
            surveys += look(payment)
    return surveys, data_of(problem).boundary.names_apart_from(parts)


@contextmanager
def _where_undefined_is_no_error() -> Iterator[None]:
    """For places and times that no walk may ever reach: there, data that fail end the looking.

    Only what functions raise outside their range of validity is passed over.
    """
    with suppress(ValueError, LookupError, ArithmeticError), np.errstate(all="ignore"):
        yield


def _features(
    region: Region, sample: Places, kept: Places, rng: np.random.Generator
) -> Iterator[tuple[Places, Floats]]:
    """The narrow peaks and troughs, each as sorted places with their sizes."""
    if region.dim == 0 and not np.ptp(region.payment.times):
        return
    level, control = float(np.median(kept.values)), region.solver.control
    searches = [bisect(region, *formula, kept, rng) for formula in region.formulas()]
    for sign in (1, -1) if len(kept.values) >= _FEWEST_TO_CLIMB else ():
        heights = np.sort(sign * kept.values)[::-1]
        first, sixteenth, last = heights[[0, 15, min(255, len(heights) - 1)]]
        # Below a broad peak the heights fall off ever faster with the logarithm of their rank.
        is_narrow = first - sixteenth > 1.5 * (sixteenth - last)
        if is_narrow and first - last > 1e-12 * abs(first) + (control.rounding if control else 0):
            searches.append(climb(region, sample, sign, rng))
    for search in searches:
        found = []
        with _where_undefined_is_no_error():
            for places, log_measures in search:
                found.append((places, log_measures))
        if found:
            places = Places.joined(*(places for places, _ in found))
            yield _sized(region, places, np.concatenate([logs for _, logs in found]), level)


def _sized(
    region: Region, places: Places, log_measures: Floats, level: float
) -> tuple[Places, Floats]:
    """Some of the places in rising order, with the size of the set beyond each from the level."""
    order = np.argsort(places.values, kind="stable")
    values, log_measures = places.values[order], log_measures[order]
    below = np.logaddexp.accumulate(log_measures)[np.searchsorted(values, values, "right") - 1]
    above = np.logaddexp.accumulate(log_measures[::-1])[::-1][np.searchsorted(values, values)]
    k, frame = max(region.dim, 1), region.solver.walker.problem.geometry.frame
    log_unit_ball = k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1)
    logs = np.where(values < level, below, above) + np.linalg.slogdet(frame.inverse)[1]
    ranks = np.unique(np.linspace(0, len(order) - 1, _N_EXTREMES).round().astype(int))
    return places.take(order[ranks]), np.exp((logs[ranks] - log_unit_ball) / k)


def _extremes_and_first(values: Floats, n_first: int) -> Integers:
    """The rows to keep, in rising order of their values."""
    is_kept = np.arange(len(values)) < n_first
    if not is_kept.all():
        ends = [_N_EXTREMES, len(values) - 1 - _N_EXTREMES]
        low, high = np.partition(values, ends)[ends]
        # Equal values count up to the same number, taken in the order of the rows.
        for beyond, level in ((values < low, low), (values > high, high)):
            is_kept[beyond] = is_kept[np.flatnonzero(values == level)[:_N_EXTREMES]] = True
    rows = np.flatnonzero(is_kept)
    return rows[np.argsort(values[rows], kind="stable")]
