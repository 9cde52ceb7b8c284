"""A transient's data as a few *drives*: fixed data in space, each times an amplitude g(t).

Let ū be a constant: the initial value, if that is one. Then u − ū has the data f − cū, H − αū
and g − ū. It starts from u₀ − ū, which is the source C (u₀ − ū) as an impulse at t = 0.

The data are sampled at many places and times. Gaussian elimination with complete pivoting picks m
of each, such that the data at any time are a sum of those at the m times (cross approximation).
That is exact for a sum of m products. Data that move through the domain are no such sum.

An amplitude is held as a broken line, so a mode of the decay rate λ follows it exactly:

    y(λ, t) = ∫₀ᵗ exp(−λ(t − s)) g(s) ds.

If C ∂u/∂t + L u = g(t) d from u = 0, then u's Laplace transform at a real *shift* s is ĝ(s) times
the solution of (L + sC) U = d. That is a steady problem with more killing, which the grid solves
and corrects like any other.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..problems import Field
from ._equation import Coefficient, Equation, value_of
from ._facets import UnfitError
from ._splines import VALUE
from ._tree import NONE


@dataclass(frozen=True)
class _Sampling:
    #: Points inside the domain, and facets of each condition.
    n_points: int = 1024
    n_facets: int = 256
    #: A function may hide a small region with a history of its own. So this many times more places
    #: are screened at a few times, which meets one that fills 10⁻⁴ of the domain.
    screening: int = 32
    n_screening_times: int = 16
    #: Times that find the drives, and as many of the restarts and the times between them.
    n_times: int = 256
    #: Data may die away at any rate after the start or a switch. So the first few of those are
    #: followed by more times, at delays that grow by about 3, up to 1% of the duration.
    n_restarts: int = 8
    n_delays: int = 21
    #: Each drive has grids of its own. With more of them, whole walks are the better method.
    most_drives: int = 8
    #: What the drives may leave of the data, and a broken line of an amplitude: under any bar.
    accuracy: float = 1e-6
    #: A broken line starts with this many nodes, and has at most enough for a hundred periods.
    n_nodes: int = 2048
    most_nodes: int = 2**18
    #: As a fraction of the duration: a time so near to a jump is taken for that of the jump.
    resolution: float = 1e-12
    #: A node is a kink if it bends the line this many times more than a neighbour does, and by this
    #: fraction of the greatest amplitude over the duration.
    kink_over_bend: float = 30.0
    least_kink: float = 0.1
    #: For this fraction of the duration after a kink, which rounding may mean, it is not counted.
    youngest_kink: float = 1e-7


@dataclass(frozen=True)
class _Shifts:
    #: The least, times the duration, and the ratio of each to the next. They then give a decaying
    #: mode to about a tenth, with weights under 5.
    least: float = 0.5
    ratio: float = 3.0
    #: The greatest, times the age of a time that it serves.
    greatest: float = 3.0
    #: The first *window* of times has this many, and serves ages down to 1/120 of the duration.
    n_first: int = 7
    #: Each further window has three more, and serves ages that are 27 times less.
    n_more: int = 3
    #: The probes share this many times, as each distinct one costs far more than a point.
    n_times: int = 512


_SAMPLING = _Sampling()
_SHIFTS = _Shifts()
N_SHIFTS = _SHIFTS.n_first


@dataclass(frozen=True, eq=False)
class History:
    """An amplitude: an `impulse` at t = 0, and a broken line, in which a jump is a double node."""

    times: Floats
    values: Floats
    impulse: float = 0.0

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @cached_property
    def jumps(self) -> Floats:
        """Their times, starting with 0."""
        sizes = np.abs(self.values[1:]) + np.abs(self.values[:-1])
        is_jump = np.abs(np.diff(self.values)) > _SAMPLING.accuracy * sizes
        is_jump &= np.diff(self.times) == 0
        return np.append(0.0, self.times[1:][is_jump])

    @cached_property
    def kinks(self) -> Floats:
        """The times at which g's slope jumps, starting with 0. A new layer begins at each."""
        steps = np.diff(self.times)
        is_long = steps > 0
        slopes = np.diff(self.values)[is_long] / steps[is_long]
        bends = np.pad(np.abs(np.diff(slopes)), 1)
        # Where g is smooth, neighbouring nodes bend it alike.
        is_kink = bends[1:-1] > _SAMPLING.kink_over_bend * np.minimum(bends[:-2], bends[2:])
        is_kink &= bends[1:-1] * self.duration > _SAMPLING.least_kink * np.abs(self.values).max()
        return np.append(0.0, self.times[1:][is_long][:-1][is_kink])

    def snapped(self, times: Floats) -> Floats:
        """At a jump, and so soon after it that only rounding can be meant, u is as just before."""
        last = self.jumps[np.searchsorted(self.jumps, times, side="right") - 1]
        is_near = (last > 0) & (times - last <= _SAMPLING.resolution * self.duration)
        return np.where(is_near, last, times)

    def at(self, times: Floats) -> Floats:
        """g just before these times."""
        return np.interp(np.nextafter(times, 0), self.times, self.values, left=0.0)

    def ages(self, times: Floats) -> Floats:
        """The shortest time scale of the response: since a jump or a kink, or of g's change."""
        ages = times - self.jumps[np.searchsorted(self.jumps, times) - 1]
        size = np.abs(self.values).max()
        if not size:
            return ages
        youngest = _SAMPLING.youngest_kink * self.duration
        last = np.maximum(np.searchsorted(self.kinks, times - youngest) - 1, 0)
        ages = np.minimum(ages, np.maximum(times - self.kinks[last], youngest))
        now = self.at(times)
        for lag in self.duration * 0.5 ** np.arange(-np.log2(_SAMPLING.resolution)):
            changes = np.abs(now - np.interp(times - lag, self.times, self.values, left=0.0)) / size
            ages = np.minimum(ages, lag / np.maximum(changes, 1e-100))
        return ages

    def responses(self, rates: NDArray[np.complex128], times: Floats) -> NDArray[np.complex128]:
        """y, with a row for each of the times, which are in order."""
        return _convolve(self.times, self.values, self.impulse, rates.astype(complex), times)


@kernel
def _convolve(
    nodes: Floats, values: Floats, impulse: float, rates: NDArray[np.complex128], times: Floats
) -> NDArray[np.complex128]:
    out = np.empty((len(times), len(rates)), np.complex128)
    for k, rate in enumerate(rates):
        y = complex(impulse)
        n = 0
        for i, time in enumerate(times):
            while n + 2 < len(nodes) and nodes[n + 1] < time:
                y = _advance(y, rate, nodes[n + 1] - nodes[n], values[n], values[n + 1] - values[n])
                n += 1
            step = time - nodes[n]
            rise = (values[n + 1] - values[n]) * step / (nodes[n + 1] - nodes[n])
            out[i, k] = _advance(y, rate, step, values[n], rise)
    return out


@kernel
def _advance(y: complex, rate: complex, step: float, start: float, rise: float) -> complex:
    """y after a step in which g rises linearly, by φ₁ = (1 − e⁻ᶻ)/z and φ₂ = (1 − φ₁)/z."""
    z = rate * step
    if abs(z) < 0.01:  # The series, where the differences would cancel.
        second = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z / 720)))
        first = 1 - z * second
    else:
        first = (1 - np.exp(-z)) / z
        second = (1 - first) / z
    return (1 - z * first) * y + step * (start * first + rise * second)


class Drive(NamedTuple):
    """The data of u − `level` at one `time`, or for None the initial values, and their g."""

    time: float | None
    level: float
    history: History


@dataclass(frozen=True, eq=False)
class _Places(Record):
    """Points on their facets, or inside where the facet is NONE."""

    points: Floats
    facets: Integers
    materials: Integers

    def data(self, equation: Equation, times: Floats) -> Floats:
        """With a row for each place, and a column for each time."""
        each = self.take(np.arange(len(self)).repeat(len(times)))
        found = equation.data(each.points, each.facets, each.materials, np.tile(times, len(self)))
        return found.reshape(len(self), len(times))


def drives_of(equation: Equation, rng: np.random.Generator) -> list[Drive]:
    """There is one at least, even if it has no data."""
    problem = equation.problem
    assert problem.transient is not None
    places = _places(equation, 1, rng)
    if any(field.formula is None for field in problem.timed_fields):
        places = _Places.joined(places, _screened_places(equation, rng))
    # A constant ū adds this times ū to the data: −c, −α or −1.
    factors = equation.forms(places.points, places.facets, places.materials)[:, VALUE]
    level = problem.transient.initial.constant
    if level is None:
        # The value that the data hold u at, as an ambient one does, leaves the fewest drives.
        is_held = factors != 0
        held = -places.data(equation, np.zeros(1))[is_held, 0] / factors[is_held]
        typical = held if len(held) else equation.initial_values(places.points)
        level = float(np.quantile(typical, 0.5, method="lower"))
    of_level = level * factors

    def data(rows: Integers, times: Floats) -> Floats:
        return places.take(rows).data(equation, times) + of_level[rows, None]

    def amplitude(weights: Floats, times: Floats) -> Floats:
        return weights @ data(distinct[rows], times)

    edges = np.union1d(problem.restarts, (problem.restarts[1:] + problem.restarts[:-1]) / 2)
    times = _times(problem.restarts, edges, rng) if problem.timed_fields else edges[1:2]
    distinct = _distinct_places(equation, places, of_level)
    table = data(distinct, times)
    # Data that ū meets leave only rounding, which is no drive.
    table[np.abs(table).max(axis=1) < 1e-9 * np.abs(of_level[distinct])] = 0.0
    rows, columns = _pivots(table)
    inverse = np.linalg.inv(table[np.ix_(rows, columns)])

    drives = [
        Drive(time, level, _broken_line(partial(amplitude, weights), edges))
        for weights, time in zip(inverse, times[columns].tolist(), strict=True)
    ]
    if problem.transient.initial.constant is None or not drives:
        drives.append(Drive(None, level, History(edges[[0, -1]], np.zeros(2), impulse=1.0)))
    return drives


def _times(restarts: Floats, edges: Floats, rng: np.random.Generator) -> Floats:
    """Those at which the data are sampled: some edges, soon after restarts, and at random."""
    duration = restarts[-1]
    chosen = rng.permutation(edges[1:-1])[: _SAMPLING.n_times]
    delays = duration * np.geomspace(_SAMPLING.resolution, 0.01, _SAMPLING.n_delays)
    soon = (restarts[: _SAMPLING.n_restarts, None] + delays).ravel()
    return np.concatenate([chosen, soon[soon < duration], duration * rng.random(_SAMPLING.n_times)])


def _distinct_places(equation: Equation, places: _Places, of_level: Floats) -> Integers:
    """The rows of the places, but only one of any whose data are sure to be the same."""
    facets = places.facets
    is_inside = facets == NONE
    is_uniform = np.where(
        is_inside, _has_uniform_sources(equation), _uniform_facets(equation)[facets]
    )
    own_numbers = np.where(is_uniform, -1, np.arange(len(facets)))
    labels = np.where(is_inside, places.materials, equation.condition_labels[facets])
    scales = np.where(is_inside, 0.0, equation.stretch[facets]).astype(np.float32)
    keys = np.column_stack([own_numbers, is_inside, labels, scales, of_level.astype(np.float32)])
    return np.sort(np.unique(keys, axis=0, return_index=True)[1])


def _screened_places(equation: Equation, rng: np.random.Generator) -> _Places:
    """Of many places, a few whose data span those of all the others."""
    n = _SAMPLING.n_screening_times
    times = equation.problem.restarts[-1] * (np.arange(n) + rng.random(n)) / n
    places = _places(equation, _SAMPLING.screening, rng)
    return places.take(_pivots(places.data(equation, times))[0])


def _places(equation: Equation, factor: int, rng: np.random.Generator) -> _Places:
    """Inside and on the boundary, this many times the usual number; and on narrow features."""
    labels = equation.condition_labels * equation.n_materials + equation.surface.materials
    chosen = []
    for label in np.unique(labels):
        areas = equation.areas * (labels == label)
        chosen.append(rng.choice(len(areas), factor * _SAMPLING.n_facets, p=areas / areas.sum()))
    facets = np.concatenate(chosen)
    barycentric = rng.dirichlet(np.ones(equation.dim), len(facets))
    points = np.einsum("nk,nki->ni", barycentric, equation.boundary.corners[facets, : equation.dim])

    centres = equation.narrow_features()[0]
    inside = np.vstack([equation.probes(factor * _SAMPLING.n_points, rng), centres])
    outer = np.flatnonzero(~equation.is_interface)
    for centre in centres:
        # A feature that lies on a facet has the height 0 there, and no coordinate below 0.
        height, *coordinates = (equation.boundary.planes[outer] @ np.append(centre, 1.0)).T
        nearest = np.argmin(np.abs(height) - np.min(coordinates, axis=0).clip(max=0))
        normal = equation.normals[outer[nearest]]
        points = np.vstack([points, centre - height[nearest] * normal])
        facets = np.append(facets, outer[nearest])
    # Each point of the boundary reads the source too, so that no small material is missed.
    materials = equation.surface.materials[facets]
    return _Places(
        np.vstack([inside, points, points]),
        np.concatenate([np.full(len(inside) + len(points), NONE), facets]),
        np.concatenate([equation.materials_at(inside), materials, materials]),
    )


def _pivots(table: Floats) -> tuple[Integers, Integers]:
    """Rows and columns that span the table. Each row counts relative to its own size."""
    rest = table / np.maximum(np.abs(table).max(axis=1, keepdims=True), 1e-300)
    pivots: list[tuple[np.intp, np.intp]] = []
    while np.abs(rest).max() > _SAMPLING.accuracy:
        if len(pivots) == _SAMPLING.most_drives:
            raise UnfitError("its data move through the domain")
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        rest -= np.outer(rest[:, column], rest[row] / rest[row, column])
        pivots.append((row, column))
    rows, columns = np.array(pivots, int).reshape(-1, 2).T
    return rows, columns


def _broken_line(amplitude: Callable[[Floats], Floats], edges: Floats) -> History:
    """Segments are halved until they fit. One that never does holds a jump."""
    shortest = _SAMPLING.resolution * edges[-1] / 4
    times = np.union1d(np.linspace(0, edges[-1], _SAMPLING.n_nodes), edges)
    values = amplitude(times)
    segments = np.arange(len(times) - 1)
    while len(segments):
        if len(times) > _SAMPLING.most_nodes:
            raise UnfitError("its data change too often")
        middles = (times[segments] + times[segments + 1]) / 2
        found = amplitude(middles)
        misses = np.abs(found - (values[segments] + values[segments + 1]) / 2)
        # Beside a brief flash, the largest value would be far too lax a scale.
        mean_size = np.trapezoid(np.abs(values), times) / edges[-1]
        is_halved = misses > _SAMPLING.accuracy * np.maximum(np.abs(found), mean_size)
        is_halved &= middles - times[segments] > shortest / 2
        halved = segments[is_halved]
        times = np.insert(times, halved + 1, middles[is_halved])
        values = np.insert(values, halved + 1, found[is_halved])
        segments = (halved + np.arange(len(halved)) + np.c_[[0, 1]]).T.ravel()
    if times[-1] - times[-2] <= shortest:  # A switch at the very end has no effect.
        values[-1] = values[-2]
    # The shortest segments become jumps, and nodes within a level stretch are dropped.
    for segment in np.flatnonzero(np.diff(times[:-1]) <= shortest):
        times[segment + 1] = times[segment]
    is_level = (values[1:-1] == values[2:]) & (values[1:-1] == values[:-2])
    is_kept = np.concatenate([[True], ~is_level, [True]]) & (np.append(times[1:], 1.0) > 0)
    return History(times[is_kept], values[is_kept])


def windows_of(drive: Drive, times: Floats) -> Integers:
    """The first window that serves each time."""
    history = drive.history
    distinct, places = np.unique(history.snapped(times), return_inverse=True)
    ages = history.ages(distinct)[places]
    needed = _SHIFTS.greatest * history.duration / (_SHIFTS.least * ages)
    n_shifts = 1 + np.log(needed) / np.log(_SHIFTS.ratio)
    return np.ceil((n_shifts - _SHIFTS.n_first) / _SHIFTS.n_more).clip(0).astype(np.int64)


class DrivenEquation(Equation):
    """L U = d, for one drive and window. A point may have its time in a fourth column."""

    def __init__(self, given: Equation, drive: Drive, window: int) -> None:
        vars(self).update(vars(given))
        self.drive = drive
        self.window = window
        powers = np.arange(_SHIFTS.n_first + _SHIFTS.n_more * window)
        self.shifts = _SHIFTS.least / drive.history.duration * _SHIFTS.ratio**powers
        self.given = given
        if drive.time is None:
            self.source = self._initial_source
            self.constant_data = np.zeros_like(self.constant_data)
            self.bumps = None
            return
        self.source = _sum(self._frozen_source(drive.time), -drive.level, self.reaction)
        self.constant_data = self._frozen_constants()
        self.bumps = self.given.bumps

    def shifted(self, shift: float) -> Self:
        assert self.capacity is not None
        shifted = copy(self)
        shifted.shift = shift
        shifted.reaction = _sum(self.reaction, shift, self.capacity)
        return shifted

    def _initial_source(self, points: Floats, materials: Integers) -> Floats:
        assert self.capacity is not None
        excess = self.initial_values(points) - self.drive.level
        return value_of(self.capacity, points, materials) * excess

    def _frozen_source(self, time: float) -> Coefficient:
        source = self.given.source
        if not callable(source):
            return source

        def frozen(points: Floats, materials: Integers) -> Floats:
            return source(points, materials, np.full(len(points), time))

        if not _has_uniform_sources(self):
            return frozen
        return frozen(np.zeros((self.n_materials, 3)), np.arange(self.n_materials))

    def _frozen_constants(self) -> Floats:
        """Data that depend on t alone need no quadrature."""
        is_uniform = _uniform_facets(self)
        if self.drive.level:
            is_uniform &= ~np.isnan(self.constant_transfers)
        facets = np.flatnonzero(is_uniform)
        constants = np.full(len(is_uniform), np.nan)
        constants[facets] = self._data_less_level(self.boundary.corners[facets, 0], facets)
        return constants

    def boundary_data(self, points: Floats, facets: Integers, *times: Floats) -> Floats:
        values = self.constant_data[facets]
        rows = np.flatnonzero(np.isnan(values))
        if len(rows):
            values[rows] = self._data_less_level(points[rows], facets[rows])
        return values

    def _data_less_level(self, points: Floats, facets: Integers) -> Floats:
        given = self.given.boundary_data(points, facets, np.full(len(points), self.drive.time))
        factors = np.where(self.is_dirichlet[facets], 1.0, self.transfers(points, facets))
        return given - self.drive.level * factors

    def from_user(self, points: Floats) -> Floats:
        return np.hstack([super().from_user(points[:, : self.dim]), points[:, self.dim :]])

    def probes(self, n: int, rng: np.random.Generator) -> Floats:
        points = super().probes(n, rng)
        return np.column_stack([points, np.resize(self.probe_times(_SHIFTS.n_times, rng), n)])

    def probe_times(self, n: int, rng: np.random.Generator) -> Floats:
        """Times that the window serves, with log-uniform delays after jumps and kinks."""
        history = self.drive.history
        shortest = _SHIFTS.greatest / self.shifts[-1]
        times = np.empty(0)
        while len(times) < n:
            delays = shortest * (history.duration / shortest) ** rng.random(n)
            drawn = rng.choice(np.union1d(history.jumps, history.kinks), n) + delays
            drawn = drawn[drawn <= history.duration]
            is_served = windows_of(self.drive, drawn) <= self.window
            times = np.append(times, drawn[is_served] if is_served.any() else drawn)
        return times[:n]


def _has_uniform_sources(equation: Equation) -> bool:
    return not equation.problem.data.concentrated and all(map(_is_uniform, equation.sources))


def _uniform_facets(equation: Equation) -> Booleans:
    """Those whose g or H depends on t alone."""
    conditions = equation.problem.data.boundary
    fields = [*conditions.fields, *(wall.inflow for wall in conditions.walls)]
    is_uniform = np.array([_is_uniform(field) for field in fields])
    return equation.is_interface | is_uniform[equation.condition_labels.clip(0)]


def _is_uniform(field: Field) -> bool:
    """Whether it is known to depend on t alone."""
    if field.formula is None:
        return field.constant is not None
    return set(field.formula.program.reads) <= {len(field.formula.variables) - 1}


def _sum(first: Coefficient, factor: float, second: Coefficient) -> Coefficient:
    if callable(first) or callable(second):
        return partial(_sum_at, first, factor, second)
    return first + factor * second


def _sum_at(
    first: Coefficient, factor: float, second: Coefficient, points: Floats, materials: Integers
) -> Floats:
    return value_of(first, points, materials) + factor * value_of(second, points, materials)
