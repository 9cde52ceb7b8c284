"""A distance function as a reflecting boundary."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from .._geometry import Geometry
from ._surface import Hits, Limit, Placement, Surface

_BISECTIONS = 5
_SECANTS = 3
# A ball outside the wall fits if the function at its centre is at least this share of what a
# plane would give. It is shrunk at most this often.
_FITS = 0.9
_SHRINKINGS = 6
_CURVATURE_STEP = 0.05  # As a share of that ball's radius.


class ImplicitSurface(Surface):
    """The zero set of a `geometry`'s clearance, whose domain has this `size`.

    Steps are limited by the nearest wall's curvature, and by the largest ball that fits behind it.
    That is the radius of a hole, half the width of a slot, or about the distance to a re-entrant
    edge. So a move that ends inside has not passed through a gap.
    """

    separates_parts = True

    def __init__(self, geometry: Geometry, size: float, place: Placement) -> None:
        self._geometry = geometry
        self._place = place
        self._step = max(1e-7 * size, np.sqrt(place.tolerance * size) / 10)
        self.cost = geometry.cost * (_BISECTIONS + _SECANTS + 4 * len(place.frame.origin))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        n = starts.shape[1]
        hits = Hits(np.full(n, 2.0), np.zeros(starts.shape), np.zeros(n, np.int64))
        outer = self._values(starts + moves)
        if not len(rows := np.flatnonzero(outer < 0)):
            return hits
        starts = starts[:, rows]
        moves = moves[:, rows]
        outer = outer[rows]
        low = np.zeros(len(rows))
        high = np.ones(len(rows))
        inner = self._values(starts)
        # A hit is found only roughly, so a move that starts from one may start just outside.
        is_met = self._place.is_alone | (inner > -self._step)
        inner = np.maximum(inner, 0.0)
        for count in range(_BISECTIONS + _SECANTS):
            weight = 0.5 if count < _BISECTIONS else inner / (inner - outer)
            share = low + weight * (high - low)
            value = self._values(starts + share * moves)
            is_inside = value >= 0
            low = np.where(is_inside, share, low)
            inner = np.where(is_inside, value, inner)
            high = np.where(is_inside, high, share)
            outer = np.where(is_inside, outer, value)
        normals = self.normals(starts + share * moves, rows)
        # At a crease, or where it grazes, a move may seem to enter. It is then sent straight back.
        is_entering = (normals * moves).sum(axis=0) <= 0
        normals[:, is_entering] = _unit(moves[:, is_entering])
        hits.shares[rows] = np.where(is_met, share, 2.0)
        hits.normals[:, rows] = normals
        return hits

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return _unit(-self._slopes(lanes))

    def limit(self, lengths: Floats) -> Limit:
        length = float(lengths[0])

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            rows = np.flatnonzero(gaps < out)
            values = self._values(points := lanes[:, rows])
            floors = np.zeros(len(rows))
            near = np.abs(values) < length * reach[rows]
            if near.any():
                feet, radii = self._outer_balls(points[:, near], values[near], length)
                bends = self._curvatures(feet, _CURVATURE_STEP * radii + self._step) * length
                # A wall that curves round the domain matters less than one that curves away.
                bends = np.where(bends > 0, bends, np.sqrt(np.abs(bends)))
                steps = np.minimum(reach[rows[near]] * length / np.maximum(bends, 1.0), radii / 2)
                floors[near] = np.maximum(steps, max(edge, self._step) * reach[rows[near]])
            out[rows] = np.minimum(out[rows], np.maximum(np.abs(values), floors))

        return lower

    def _outer_balls(self, points: Floats, values: Floats, longest: float) -> tuple[Floats, Floats]:
        """The nearest points of the wall, and the radius of a ball that fits behind each."""
        slopes = self._slopes(points)
        rates = np.maximum(np.linalg.norm(slopes, axis=0), 1e-3)
        outward = -slopes / rates
        feet = points + outward * values / rates
        radii = np.full(len(values), longest)
        rows = np.arange(len(values))
        for _ in range(_SHRINKINGS):
            depths = -self._values(feet[:, rows] + radii[rows] * outward[:, rows]) / rates[rows]
            is_tight = depths < _FITS * radii[rows]
            rows = rows[is_tight]
            depths = depths[is_tight]
            radii[rows] = np.where(depths > 0, depths, radii[rows] / 6)
        return feet, radii

    def _curvatures(self, feet: Floats, steps: Floats) -> Floats:
        """The sum of the principal curvatures, which is positive on a hole."""
        values = self._around(feet, steps)
        slopes = np.linalg.norm(values[0] - values[1], axis=0) / (2 * steps)
        bends = (values.sum(axis=(0, 1)) - 2 * len(feet) * self._values(feet)) / steps**2
        return bends / np.maximum(slopes, 1e-3)

    def _values(self, lanes: Floats) -> Floats:
        out = np.empty(lanes.shape[1])
        if len(out):
            self._geometry.clearance(np.ascontiguousarray(lanes), len(out), out)
        return self._place.sign * out

    def _slopes(self, lanes: Floats) -> Floats:
        return np.subtract(*self._around(lanes, self._step)) / (2 * self._step)

    def _around(self, lanes: Floats, steps: Floats | float) -> Floats:
        """The values one step up and down each axis, of shape (2, d, n)."""
        dim, n = lanes.shape
        offsets = np.hstack([np.eye(dim), -np.eye(dim)])[:, :, None] * steps
        return self._values((lanes[:, None] + offsets).reshape(dim, -1)).reshape(2, dim, n)


def _unit(vectors: Floats) -> Floats:
    return np.ascontiguousarray(vectors / (np.linalg.norm(vectors, axis=0) + 1e-300))
