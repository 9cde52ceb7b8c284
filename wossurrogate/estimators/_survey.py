"""What walks could be paid, and where: the data at many points, of which the extremes are kept."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..domains import boundary_sample, has_exact_area, landmarks_of
from ..problems import ExitFunctional, data_of
from ..walks import Samples, Scales, WalkProblem, walk_problem
from ._solver import Solver

FEWEST_POINTS, MOST_POINTS = 1024, 65_536
# Where the area is only estimated, as for a distance function, each point takes a search.
_MOST_COORDINATES = 2**18
_N_EXTREMES, _N_OTHERS = 256, 1536
# Fewer than one walk in a million lasts this many of `Scales.duration`.
_LATEST = 14.0
# A place's share of the walks is known only roughly, so it is taken to be this much larger.
_MARGIN = 10.0

FieldName = Literal["boundary", "source", "terminal"]


class Survey(NamedTuple):
    """One field at some places, in rising order of its values.

    Attributes
    ----------
    places : ndarray of shape (m, d)
        In walk coordinates.
    values, delays : ndarray of shape (m,)
        What a walk is paid there, and minus the logarithm of the share that lasts until then.
    spacing : float
        How far a place with like values may be from the nearest one listed.
    is_late : bool
        Whether its times are beyond a typical walk's.
    """

    field: FieldName
    places: Floats
    values: Floats
    delays: Floats
    spacing: float
    is_late: bool

    def shortfall(
        self,
        whitened: WalkProblem,
        depth: float,
        starts: Floats,
        weights: Floats,
        counts: Integers,
        seen: tuple[Floats, Floats],
    ) -> Floats:
        """How far the lowest and highest payoffs seen fall short of those within reach."""
        # Walks also die out along a channel, over a few of its widths.
        decay = math.hypot(whitened.screening, 0.5 / depth)
        return _shortfall(
            self.places, self.values, self.delays, self.spacing, starts, weights, counts, *seen,
            whitened.drift, decay, whitened.horizon,
        )  # fmt: skip


def survey(solver: Solver, scales: Scales, n_points: int) -> tuple[list[Survey], list[str]]:
    """Each field's surveys, and the parts that were given a value but were not found.

    This is also where the user's functions are first tried out.
    """
    problem, rng = solver.problem, np.random.default_rng(0)
    domain, dim = problem.domain, problem.domain.dim
    affordable = _MOST_COORDINATES // (dim if has_exact_area(domain) else 8 * dim**2)
    # With as many points as coordinates, X[0] would pass for X[:, 0].
    n = max(min(n_points, affordable), FEWEST_POINTS, dim + 1)
    spread, landmarks = boundary_sample(domain, n, rng), landmarks_of(domain, rng)
    outer, parts = np.vstack([landmarks[0], spread[0]]), np.append(landmarks[1], spread[1])

    horizon = getattr(problem, "horizon", None)
    is_timed = isinstance(problem, ExitFunctional)
    varies = solver.constant_source is None or horizon is not None
    inner = np.vstack([scales.points, domain.sample(n, rng)]) if varies else scales.points

    def look(field: FieldName, first: float, last: float) -> Survey:
        points, on = (outer, parts) if field == "boundary" else (inner, None)
        times = rng.uniform(first, last, len(points))
        values = solver.field(
            Samples(field, np.arange(len(points)), None, points.copy(), times, on)
        )
        # A functional's data are discounted here. An equation's weights are bounded per point.
        values = values * np.exp(-problem.killing * times) if is_timed else values
        rows = _extremes_and_first(values, _N_OTHERS + len(landmarks[0]))
        extent = max(dim - (field == "boundary"), 0.1)
        return Survey(
            field,
            np.ascontiguousarray(walk_problem(problem).geometry.frame.to_lanes(points[rows]).T),
            values[rows],
            np.maximum(times[rows] / scales.duration - 1, 0.0),
            2 * walk_problem(problem).diameter * min(len(points), _N_OTHERS) ** (-1 / extent),
            is_late=0 < first < last,
        )

    fields: list[FieldName] = ["boundary"]
    if solver.constant_source != 0:
        fields.append("source")
    surveys = [look(field, 0, scales.lifetime) for field in fields]
    if horizon is not None:
        surveys.append(look("terminal", horizon, horizon))
    if (
        is_timed
        and (latest := min(horizon or math.inf, _LATEST * scales.duration)) > scales.lifetime
    ):
        # No walk may ever last so long, so the data need not be defined then. A field
        # raises ValueError for a value that is not finite, as interpolators do beyond their range.
        with suppress(ValueError, ArithmeticError, LookupError), np.errstate(all="ignore"):
            surveys += [look(field, scales.lifetime, latest) for field in fields]
    return surveys, data_of(problem).boundary.names_apart_from(parts)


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


@kernel
def _shortfall(
    places: Floats,
    values: Floats,
    delays: Floats,
    spacing: float,
    starts: Floats,
    weights: Floats,
    counts: Integers,
    lows: Floats,
    highs: Floats,
    drift: Floats,
    decay: float,
    horizon: float,
) -> Floats:
    """A place at offset z gets a share of about exp(drift·z - decay·|z|) of the walks' weight.

    It counts in full if that is one walk's worth or more, and in proportion if it is less.
    """
    out, n_places, speed = np.zeros(len(weights)), len(places), 0.0
    for component in drift:
        speed += component * component
    speed = math.sqrt(speed)
    for point in range(len(weights)):
        budget = math.log(_MARGIN * counts[point]) - math.log(max(weights[point], 1e-300))
        for side in range(2):
            for rank in range(n_places):
                place = n_places - 1 - rank if side else rank
                payoff = weights[point] * values[place]
                excess = payoff - highs[point] if side else lows[point] - payoff
                if excess <= out[point]:
                    break
                along = square = 0.0
                for row in range(len(drift)):
                    offset = places[place, row] - starts[row, point]
                    along += drift[row] * offset
                    square += offset * offset
                distance = math.sqrt(square)
                cost = decay * distance - along - (decay + speed) * spacing
                if horizon < math.inf:
                    beyond = max(distance - spacing - speed * horizon, 0.0)
                    cost = max(cost, beyond * beyond / (2.0 * horizon))
                # Data that vary never leave an error bar of exactly 0.
                exponent = min(max(budget - max(cost, 0.0) - delays[place], -100.0), 0.0)
                out[point] = max(out[point], excess * math.exp(exponent))
    return out
