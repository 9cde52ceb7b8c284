"""A transient's data as a few *drives*: fixed data in space, each times an amplitude g(t).

Let ū be a constant: the initial value, if that is one. Then u − ū has the data f − cū, H − αū
and g − ū. It starts from u₀ − ū, which is the source C (u₀ − ū) as an impulse at t = 0.

The data are sampled at many places and times. Gaussian elimination with complete pivoting picks m
of each, such that the data at any time are a sum of those at the m times (cross approximation).
That is exact for a sum of m products. Data that move through the domain are no such sum.

An amplitude is held as a broken line, so a mode of the decay rate λ follows it exactly:

    y(λ, t) = ∫₀ᵗ exp(−λ(t − s)) g(s) ds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, Integers
from .._kernels import kernel
from ._equation import Equation
from ._splines import VALUE
from ._surface import UnfitError
from ._tree import NONE


@dataclass(frozen=True)
class _Sampling:
    #: Points inside the domain, and facets of each condition.
    n_points: int = 1024
    n_facets: int = 256
    #: Times that find the drives, and as many of the restarts and the times between them.
    n_times: int = 256
    #: The restarts after which more times follow closely.
    n_restarts: int = 8
    #: Each drive has grids of its own. With more of them, whole walks are the better method.
    most_drives: int = 8
    #: What the drives may leave of the data, and a broken line of an amplitude: under any bar.
    accuracy: float = 1e-6
    #: A broken line starts with this many nodes, and has at most enough for a hundred periods.
    n_nodes: int = 2048
    most_nodes: int = 2**18
    #: As a fraction of the duration: a time so near to a jump is taken for that of the jump.
    resolution: float = 1e-12


_SAMPLING = _Sampling()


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

    def snapped(self, times: Floats) -> Floats:
        """At a jump, and so soon after it that only rounding can be meant, u is as just before."""
        last = self.jumps[np.searchsorted(self.jumps, times, side="right") - 1]
        is_near = (last > 0) & (times - last <= _SAMPLING.resolution * self.duration)
        return np.where(is_near, last, times)

    def at(self, times: Floats) -> Floats:
        """g just before these times."""
        return np.interp(np.nextafter(times, 0), self.times, self.values, left=0.0)

    def ages(self, times: Floats) -> Floats:
        """The shortest time scale of the response: that since a jump, or of g's recent change."""
        ages = times - self.jumps[np.searchsorted(self.jumps, times) - 1]
        size = np.abs(self.values).max()
        for lag in self.duration * 0.5 ** np.arange(-np.log2(_SAMPLING.resolution) if size else 0):
            earlier = np.interp(times - lag, self.times, self.values, left=0.0)
            changes = np.abs(self.at(times) - earlier) / size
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
    if abs(z) < 0.01:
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


def drives_of(equation: Equation, rng: np.random.Generator) -> list[Drive]:
    """There is one at least, even if it has no data."""
    problem = equation.problem
    assert problem.transient is not None
    duration = problem.transient.duration
    places = _places(equation, rng)
    points, facets, materials = places
    factors = equation.forms(*places)[:, VALUE]
    level = problem.transient.initial.constant
    if level is None:
        # The value that the data hold u at, as an ambient one does, leaves the fewest drives.
        is_held = factors != 0
        held = -equation.data(*places, np.zeros(len(factors)))[is_held] / factors[is_held]
        typical = held if len(held) else equation.initial_values(points)
        level = float(np.quantile(typical, 0.5, method="lower"))
    of_level = level * factors

    def data(rows: Integers, times: Floats) -> Floats:
        """With a row for each of these places, and a column for each time."""
        chosen = rows.repeat(len(times))
        found = equation.data(
            points[chosen], facets[chosen], materials[chosen], np.tile(times, len(rows))
        )
        return found.reshape(len(rows), len(times)) + of_level[rows, None]

    def amplitude(weights: Floats, times: Floats) -> Floats:
        return weights @ data(rows, times)

    edges = np.union1d(problem.restarts, (problem.restarts[1:] + problem.restarts[:-1]) / 2)
    times = edges[1:2]
    if problem.timed_fields:
        times = rng.permutation(edges[1:-1])[: _SAMPLING.n_times]
        # Data may also die away at any rate after the start or a switch.
        delays = duration * np.geomspace(_SAMPLING.resolution, 0.01, 21)
        soon = (problem.restarts[: _SAMPLING.n_restarts, None] + delays).ravel()
        times = np.concatenate(
            [times, soon[soon < duration], duration * rng.random(_SAMPLING.n_times)]
        )
    every = np.arange(len(points))
    table = data(every, times)
    # Data that ū meets leave only rounding, which is no drive.
    table[np.abs(table).max(axis=1) < 1e-9 * np.abs(of_level)] = 0.0
    rows, columns = _pivots(table)
    inverse = np.linalg.inv(table[np.ix_(rows, columns)])

    drives = [
        Drive(time, level, _broken_line(partial(amplitude, weights), edges))
        for weights, time in zip(inverse, times[columns].tolist(), strict=True)
    ]
    if problem.transient.initial.constant is None or not drives:
        drives.append(Drive(None, level, History(edges[[0, -1]], np.zeros(2), impulse=1.0)))
    return drives


def _places(equation: Equation, rng: np.random.Generator) -> tuple[Floats, Integers, Integers]:
    """Points, with their facets and materials: inside, on the boundary, and on narrow features."""
    labels = equation.condition_labels * equation.n_materials + equation.surface.materials
    chosen = []
    for label in np.unique(labels):
        areas = equation.areas * (labels == label)
        chosen.append(rng.choice(len(areas), _SAMPLING.n_facets, p=areas / areas.sum()))
    facets = np.concatenate(chosen)
    barycentric = rng.dirichlet(np.ones(equation.dim), len(facets))
    points = np.einsum("nk,nki->ni", barycentric, equation.boundary.corners[facets, : equation.dim])

    centres = equation.narrow_features()[0]
    inside = np.vstack([equation.probes(_SAMPLING.n_points, rng), centres])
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
    return (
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
    for segment in np.flatnonzero(np.diff(times[:-1]) <= shortest):
        times[segment + 1] = times[segment]
    is_level = (values[1:-1] == values[2:]) & (values[1:-1] == values[:-2])
    is_kept = np.concatenate([[True], ~is_level, [True]]) & (np.append(times[1:], 1.0) > 0)
    return History(times[is_kept], values[is_kept])
