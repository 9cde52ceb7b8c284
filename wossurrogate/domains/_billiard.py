"""Triangulates and samples a polytope {normals @ x <= slacks} that holds the origin.

Both work in coordinates that make it round. In many dimensions, points come from the billiard walk
of E. Gryazina and B. Polyak, "Random sampling: billiard walk algorithm", EJOR 238 (2014).
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._kernels import inlined, kernel

# Flights between two samples. Each lasts about three standard deviations.
_FLIGHTS = 4
_BLOCK = 2**18
_LARGEST_GRAM = 2000


def _rounding_map(normals: Floats, slacks: Floats) -> tuple[Floats, Floats]:
    """The analytic centre c, and a matrix T that makes the polytope round in z = T⁻¹(x - c)."""
    center = np.zeros(normals.shape[1])
    for _ in range(500):
        weighted = normals / (slacks - normals @ center)[:, None]
        left, values, right = np.linalg.svd(weighted, full_matrices=False)
        matrix = right.T / values
        newton = -left.sum(axis=0)
        decrement = float(np.linalg.norm(newton))
        if decrement < 0.1:
            break
        center += matrix @ newton / (1 + decrement)
    return center, matrix


def triangulate_polytope(normals: Floats, slacks: Floats) -> Floats:
    """The corners, of shape (m, d, d), of simplices that tile the boundary."""
    from scipy.spatial import ConvexHull

    center, matrix = _rounding_map(normals, slacks)
    # The polytope's vertices are the facets of its polar, the hull of these points.
    duals = normals @ matrix / (slacks - normals @ center)[:, None]
    if len(center) == 1:
        corners = 1 / np.array([duals.min(), duals.max()]).reshape(2, 1, 1)
    else:
        planes = ConvexHull(duals).equations
        vertices = planes[:, :-1] / -planes[:, -1:]
        corners = vertices[ConvexHull(vertices).simplices]
    return center + corners @ matrix.T


class BilliardWalk:
    """Well-spaced states of a ball that bounces around, and gets a new velocity now and then.

    Its place is uniform in the polytope, and its bounces are uniform on the boundary. In
    coordinates where the polytope's covariance is about the identity, it mixes in a few flights.
    """

    def __init__(self, normals: Floats, slacks: Floats) -> None:
        rng = np.random.default_rng(0)
        dim = normals.shape[1]
        self._use(normals, slacks, *_rounding_map(normals, slacks))
        for _ in range(12):
            points = self._fly(np.zeros(dim), 20 * dim + 200, rng)[0][20:]
            variances, axes = np.linalg.eigh(np.cov(points.T))
            center = self._center + self._matrix @ points.mean(axis=0)
            self._use(normals, slacks, center, self._matrix @ (axes * np.sqrt(variances)))
            if variances[0] > 0.2 and variances[-1] < 4:
                break
        flights = 100 + _FLIGHTS * dim
        self._weight_per_flight = self._fly(np.zeros(dim), flights, rng)[2] / flights

    def _use(self, normals: Floats, slacks: Floats, center: Floats, matrix: Floats) -> None:
        self._center = center
        self._matrix = matrix
        lengths = np.linalg.norm(normals @ matrix, axis=1)
        self._normals = np.ascontiguousarray(normals @ matrix / lengths[:, None])
        self._slacks = (slacks - normals @ center) / lengths
        # How much a face's area grows on the way back to the user's coordinates.
        self._weights = lengths.min() / lengths
        is_small = len(normals) <= _LARGEST_GRAM
        self._gram = self._normals @ self._normals.T if is_small else np.empty((0, 0))

    def sample(self, n: int, rng: np.random.Generator, on_boundary: bool) -> Floats:
        dim = len(self._center)
        place = self._fly(np.zeros(dim), 10 * _FLIGHTS, rng)[0][-1]
        spacing = max(_FLIGHTS * self._weight_per_flight, 1.0) if on_boundary else np.inf
        blocks = [np.empty((0, dim))]
        missing = n
        while missing > 0:
            flights = _FLIGHTS * min(missing, _BLOCK // dim)
            ends, bounces, _ = self._fly(place, flights, rng, spacing)
            place = ends[-1]
            blocks.append(bounces if on_boundary else ends[_FLIGHTS - 1 :: _FLIGHTS])
            missing -= len(blocks[-1])
        return self._center + np.concatenate(blocks)[:n] @ self._matrix.T

    def _fly(
        self, start: Floats, flights: int, rng: np.random.Generator, spacing: float = np.inf
    ) -> tuple[Floats, Floats, float]:
        """Where each flight ends; a bounce for each `spacing` of weight; and the whole weight."""
        moves = rng.standard_normal((flights, len(start))) * rng.uniform(1.5, 4.5, (flights, 1))
        bounces = np.empty_like(moves)
        first = spacing * (1 - rng.random())
        table = self._normals, self._slacks, self._gram, self._weights
        count, weight = _bounce(*table, start.copy(), moves, first, spacing, bounces)
        return moves, bounces[:count], weight


@kernel
def _bounce(
    normals: Floats,
    slacks: Floats,
    gram: Floats,
    weights: Floats,
    place: Floats,
    moves: Floats,
    mark: float,
    spacing: float,
    bounces: Floats,
) -> tuple[int, float]:
    """Fly along each move in turn, reflecting, and replace the move by where it ends."""
    count, dim = normals.shape
    gaps = np.empty(count)
    rates = np.empty(count)
    urgency = np.empty(count)
    across = np.empty(count)
    recorded = 0
    weight = 0.0
    for flight in range(len(moves)):
        velocity = moves[flight]
        left = 1.0
        _multiply(normals, place, gaps)
        _multiply(normals, velocity, rates)
        for face in range(count):
            gaps[face] = slacks[face] - gaps[face]
        for _ in range(1000 * count):
            hit, time = _next_face(gaps, rates, left, urgency)
            for axis in range(dim):
                place[axis] += time * velocity[axis]
            if hit < 0:
                break
            left = max(left - time, 0.0)
            kick = 2 * rates[hit]
            weight = weight + weights[hit]
            if len(gram) == 0:
                _multiply(normals, normals[hit], across)
            cosines = gram[hit] if len(gram) else across
            for face in range(count):
                gaps[face] -= time * rates[face]
                rates[face] -= kick * cosines[face]
            for axis in range(dim):
                velocity[axis] -= kick * normals[hit, axis]
            if weight >= mark and recorded < len(bounces):
                for axis in range(dim):
                    bounces[recorded, axis] = place[axis]
                recorded = recorded + 1
                mark = mark + spacing
        for axis in range(dim):
            velocity[axis] = place[axis]
    return recorded, weight


@inlined
def _next_face(gaps: Floats, rates: Floats, left: float, urgency: Floats) -> tuple[int, float]:
    """The face that is met first and the time until then; or -1 and all the time that is left."""
    for face in range(len(gaps)):  # A loop of its own, so that the divisions vectorise.
        urgency[face] = rates[face] / max(gaps[face], 1e-100)
    hit = -1
    soonest = 1.0 / left
    for face in range(len(gaps)):
        if urgency[face] > soonest:
            hit = face
            soonest = urgency[face]
    return hit, 1.0 / soonest


@kernel
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for row in range(len(out)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        out[row] = total
