"""Walks in an open domain, which end when they have left the boundary and the source behind."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from ..domains import Ball, obstacle_of
from ..sampling import FAR_DIRECTION, FAR_RETURN, FAR_TIME, Words, uniform_pairs
from ._lanes import Lanes, branched, unit_vectors
from ._loop import FirstStep, Samples, StepLaw
from ._problem import WalkProblem

# A discounted chance below this is lost in rounding.
_LOG_NEGLIGIBLE = math.log(1e-17)
# Without drift or killing the chance falls slowly, and a walk is followed until it is this.
_LOG_SLIGHT = math.log(1e-12)
# From this many of its radii, a walk returns to the enclosing sphere in one step.
_BEYOND = 1.05
# In lengths 1/|drift|. Further downstream, the exponents of solutions cancel with no digit left.
# About one walk in a million would land there, where data that decay are a millionth of their size.
_FARTHEST_DRIFT = 1e12


class _Faces(NamedTuple):
    """The domain's infinite faces, as normals · x > levels in walk coordinates."""

    normals: Floats
    levels: Floats
    #: The drift away from each.
    outflows: Floats
    is_wall: Booleans
    #: Whether it is a wall that ends no walk, in a problem where nothing else ends those far away.
    reflects: Booleans

    @classmethod
    def of(cls, problem: WalkProblem) -> _Faces:
        frame = problem.geometry.frame
        bounds = problem.domain.whole.bounds
        sides, axes = np.nonzero(np.isfinite(bounds))
        scales = (1 - 2 * sides) / np.linalg.norm(frame.matrix[axes], axis=1)
        normals = frame.matrix[axes] * scales[:, None]
        levels = (bounds[sides, axes] - frame.origin[axes]) * scales
        outflows = normals @ problem.drift
        outflows[np.abs(outflows) < 1e-14 * problem.speed] = 0.0
        is_wall, reflects = np.zeros((2, len(axes)), bool)
        if problem.walls is not None:
            data = problem.walls.data
            is_wall = data.is_wall[2 * axes + sides]
            if not (problem.killing or problem.is_confined):
                reflects = is_wall & (data.constant_transfers[2 * axes + sides] == 0)
        return cls(normals, levels, outflows, is_wall, reflects)


class OpenLaw(StepLaw):
    """Another law's steps, each followed by a look at the walks that are far away.

    The obstacle, and any source that is sampled, lie within an enclosing sphere. Without drift or
    killing a walk outside it returns to it in one exact step, or escapes. Otherwise a walk escapes
    when the sphere and every face are out of its reach, and if just one face is not, goes to that.

    An infinite face that only reflects is never left behind, but pays nothing far from the sphere.
    """

    def __init__(self, inner: StepLaw) -> None:
        super().__init__(inner.problem, inner.need)
        problem = inner.problem
        self._inner = inner
        self.step_cost = inner.step_cost + 4.0 + 2.0 * problem.dim
        self.contact_width = inner.contact_width
        self.first_fraction = inner.first_fraction
        # Kernels find the weight in the first row, and what a source needs in the last.
        names = list(inner.rows)
        names.insert(len(names) if self.need == "nothing" else -1, "escaped")
        self.rows = {name: inner.rows.get(name, 0.0) for name in names}

        self._faces = _Faces.of(problem)
        self._centre, self._core = enclosing_sphere(problem)
        self._radius = self._core
        if self.samples_source or self._faces.reflects.any():
            middle = problem.domain.bounds.mean(axis=0)
            self._centre = self.geometry.frame.to_lanes(middle[None])[:, 0]
            self._core = problem.diameter / 2
            self._radius = max(self._core, problem.data_reach * problem.diameter)
        is_harmonic = not (problem.screening or problem.is_timed)
        self._returns = is_harmonic and problem.dim > 1 and not len(self._faces.levels)

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        self._inner.step(lanes, visits)
        if not self._radius and not len(self._faces.levels):
            self._escape(lanes, np.flatnonzero(lanes.shell[: lanes.n] < np.inf))
        elif self._returns:
            is_far = self._squares(lanes) > (_BEYOND * self._radius) ** 2
            self._return(lanes, np.flatnonzero(is_far))
        else:
            self._leave(lanes)

    def measure(self, lanes: Lanes) -> None:
        faces = self._faces
        only_reflects = faces.reflects.any() and (faces.is_wall == faces.reflects).all()
        if only_reflects and not self.problem.screening:
            self._measure_with_growing_ratio(lanes)
        else:
            self._inner.measure(lanes)
        radius = lanes.radius[: lanes.n]
        np.minimum(radius, self.problem.largest_radius, out=radius)

    def _measure_with_growing_ratio(self, lanes: Lanes) -> None:
        """Without drift, a mirror step of any length is exact in faces that meet squarely."""
        assert self.problem.walls is not None
        normals = self._faces.normals[self._faces.is_wall]
        is_exact = np.abs(normals @ normals.T - np.eye(len(normals))).max() < 1e-12
        ratios = lanes["step_ratio"][: lanes.n]
        finals = lanes["final_ratio"][: lanes.n]
        own = finals.copy()
        room = np.sqrt(self._squares(lanes)) - 2 * self._core
        wanted = (0.5 if is_exact else own) * room / self.problem.walls.longest
        np.maximum(own, wanted, out=finals)
        np.copyto(ratios, finals, where=wanted > own)
        self._inner.measure(lanes)
        finals[:] = own

    def wall_samples(self, lanes: Lanes) -> Iterable[Samples]:
        return self._inner.wall_samples(lanes)

    def source_samples(self, visits: Lanes) -> Samples:
        return self._inner.source_samples(visits)

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        kept = np.flatnonzero(ends["escaped"][: ends.n] == 0)
        if len(kept) < ends.n:
            ends.state[:, : len(kept)] = ends.state.take(kept, axis=1)
            ends.n = len(kept)
            ends.walks[: len(kept)] = ends.walks[kept]
        return self._inner.end_samples(ends) if len(kept) else iter(())

    def largest_weight(self, radius: Floats) -> Floats:
        return self._inner.largest_weight(radius)

    def first_step(self, lanes: Lanes) -> FirstStep:
        return self._inner.first_step(lanes)

    def _squares(self, lanes: Lanes) -> Floats:
        return _squared_distances(lanes.position, lanes.n, self._centre)

    def _escape(self, lanes: Lanes, rows: Integers) -> None:
        lanes["escaped"][rows] = 1.0
        lanes.shell[rows] = np.inf

    def _return(self, lanes: Lanes, rows: Integers) -> None:
        """The sphere is hit where a uniform chord through the walk's inverse point meets it."""
        if not len(rows):
            return
        radius = self._radius
        offsets = lanes.position.take(rows, axis=1) - self._centre[:, None]
        ratios = radius**2 / sum(offsets**2, np.zeros(1))
        chance, side = uniform_pairs(lanes.words[rows], len(rows), FAR_RETURN)
        returns = chance < ratios ** (lanes.dim / 2 - 1)
        self._escape(lanes, rows[~returns])
        rows = rows[returns]
        ratios = ratios[returns]
        side = side[returns]
        inverse = offsets.compress(returns, axis=1) * ratios
        chord = unit_vectors(branched(lanes.words[rows], FAR_DIRECTION), lanes.dim)
        along = sum(inverse * chord)
        half = np.sqrt(along**2 + radius**2 * (1 - ratios))
        lengths = np.where(2 * half * side < half + along, half, -half) - along
        lanes.position[:, rows] = self._centre[:, None] + inverse + lengths * chord

    def _leave(self, lanes: Lanes) -> None:
        problem = self.problem
        n = lanes.n
        least = np.full(n, _LOG_NEGLIGIBLE)
        if "weight" in lanes:
            least -= np.log(np.abs(lanes["weight"][:n]) + 1e-300)
        if "clock" in lanes:
            least += problem.killing * lanes["clock"][:n]
        faces = self._faces
        rates = faces.outflows + np.sqrt(faces.outflows**2 + 2 * problem.killing)
        heights = np.array([_along(normal, lanes) for normal in faces.normals]).reshape(-1, n)
        heights -= faces.levels[:, None]
        may_meet = (-rates[:, None] * heights > least) & ~faces.reflects[:, None]
        is_clear = (self._log_chance_of_sphere(lanes) <= least) & (lanes.shell[:n] < np.inf)
        counts = may_meet.sum(axis=0)
        self._escape(lanes, np.flatnonzero(is_clear & (counts == 0)))
        if problem.is_timed or faces.reflects.any():
            return
        for face, height in enumerate(heights):
            near = problem.walls.longest if problem.walls and faces.is_wall[face] else 0.0
            is_alone = is_clear & (counts == 1) & may_meet[face]
            rows = np.flatnonzero(is_alone & (height > lanes.shell[:n] + near))
            if len(rows):
                self._land(lanes, rows, face, height[rows])

    def _log_chance_of_sphere(self, lanes: Lanes) -> Floats | float:
        """A bound on the logarithm of the discounted chance of reaching it."""
        problem = self.problem
        radius = self._radius
        if not 0 < radius < np.inf:
            return 0.0 if radius else -np.inf
        distances = np.sqrt(self._squares(lanes))
        if not problem.screening:
            chances = min(2 - problem.dim, 0) * np.log(np.maximum(distances / self._core, 1.0))
            return np.where((distances > radius) & (chances < _LOG_SLIGHT), -np.inf, 0.0)
        carried = _along(problem.drift, lanes) - float(problem.drift @ self._centre)
        if self._faces.reflects.any():
            return np.minimum(2 * (problem.speed * radius - carried), 0.0)
        exponents = problem.speed * radius - carried - problem.screening * (distances - radius)
        return np.minimum(exponents, 0.0)

    def _land(self, lanes: Lanes, rows: Integers, face: int, heights: Floats) -> None:
        """The exact step to a plane. Its time is inverse Gaussian."""
        normal = self._faces.normals[face]
        outflow = self._faces.outflows[face]
        speed = math.sqrt(outflow**2 + 2 * self.problem.killing)
        words = lanes.words[rows]
        first, second = uniform_pairs(words, len(rows), FAR_TIME)
        rate = ndtri(first / 2) ** 2 / (2 * heights)
        times = heights / (speed + rate + np.sqrt(rate * (rate + 2 * speed)))
        if speed:
            is_late = second * (heights + speed * times) > heights
            times = np.where(is_late, (heights / speed) ** 2 / times, times)
        if self.problem.speed:
            times = np.minimum(times, _FARTHEST_DRIFT / self.problem.speed**2)
        steps = np.sqrt(times) * _gaussians(words, lanes.dim) + np.outer(self.problem.drift, times)
        steps -= np.outer(normal, sum(normal[:, None] * steps) + heights)
        lanes.position[:, rows] += steps
        survival = np.exp(-heights * (speed + outflow))
        if not self._faces.is_wall[face]:
            lanes.shell[rows] = np.inf
        if "weight" in lanes:
            lanes["weight"][rows] *= survival
        else:
            self._escape(lanes, rows[uniform_pairs(words, len(rows), FAR_RETURN)[0] > survival])


def enclosing_sphere(problem: WalkProblem) -> tuple[Floats, float]:
    """The centre and radius, in walk coordinates, of a sphere about the obstacle; 0 for none."""
    frame = problem.geometry.frame
    obstacle = obstacle_of(problem.domain)
    if obstacle is None:
        return np.zeros(problem.dim), 0.0
    bounds = obstacle.bounds
    centre = frame.to_lanes(bounds.mean(axis=0)[None])[:, 0]
    half_widths = np.ptp(bounds, axis=0) / 2
    stretch = np.linalg.norm(frame.inverse, 2)
    radius = min(
        np.linalg.norm(np.abs(frame.inverse) @ half_widths),
        stretch * (obstacle.radius if isinstance(obstacle, Ball) else np.linalg.norm(half_widths)),
    )
    return centre, float(radius)


@kernel
def _squared_distances(position: Floats, n: int, centre: Floats) -> Floats:
    out = np.zeros(n)
    for axis in range(len(centre)):
        row = position[axis]
        middle = centre[axis]
        for i in range(n):
            out[i] += (row[i] - middle) * (row[i] - middle)
    return out


def _along(direction: Floats, lanes: Lanes) -> Floats:
    terms = zip(direction, lanes.position[:, : lanes.n], strict=True)
    return sum((entry * row for entry, row in terms if entry), np.zeros(lanes.n))


def _gaussians(words: Words, dim: int) -> Floats:
    words = branched(words, FAR_DIRECTION)
    pairs = [uniform_pairs(words, len(words), 1 + k) for k in range((dim + 1) // 2)]
    return ndtri(np.concatenate(pairs)[:dim])
