"""The potential of a region that has no formula, as an unbiased random estimate."""

from __future__ import annotations

import math
import zlib

import numpy as np

from ..._arguments import Floats
from ...domains import Domain
from ._space import FreeSpace, Shape, lengths

#: The points of the region behind one estimate. They take about as long as a few walks.
_DRAWS = 8
_ROWS_IN_A_BLOCK = 2**12


class SampledRegion(Shape):
    """The mean of Φ(y − Z) over random points Z of the region.

    Φ has no variance near its pole, so the share from a small ball about y is drawn instead at a
    uniform distance from y. Only that share needs the region's volume.
    """

    def __init__(
        self, space: FreeSpace, region: Domain, centre: Floats, volume: float, volume_error: float
    ) -> None:
        self.accuracy = 1e-14 + volume_error / volume
        self.space = space
        self._region = region
        self._centre = centre
        dim = space.dim
        self._log_volume = math.log(volume) - float(np.log(space.spreads).sum())
        self._log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        equivalent = math.exp((self._log_volume + math.log(dim) - self._log_sphere) / dim)
        self._ball = equivalent * 0.25 ** (1 / max(dim - 2, 1))
        self._half_widths = np.abs(space.whitening) @ np.ptp(region.bounds, axis=0) / 2
        self._colouring = np.linalg.inv(space.whitening)

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        """The points themselves seed the draws: they are random, as walks end there."""
        return self.drawn(lanes, gradient, np.random.default_rng(zlib.crc32(lanes.tobytes())))

    def drawn(self, lanes: Floats, gradient: bool, rng: np.random.Generator) -> Floats:
        """Independent estimates at each of the lanes."""
        out = np.empty((len(lanes) if gradient else 1, lanes.shape[1]))
        for start in range(0, lanes.shape[1], _ROWS_IN_A_BLOCK):
            block = slice(start, start + _ROWS_IN_A_BLOCK)
            terms = self._terms(np.repeat(lanes[:, block], _DRAWS, axis=1), gradient, rng)
            out[:, block] = terms.reshape(len(out), -1, _DRAWS).mean(axis=2)
        return out

    def _terms(self, lanes: Floats, gradient: bool, rng: np.random.Generator) -> Floats:
        space = self.space
        dim = self.space.dim
        offsets = lanes - space.offsets(self._region.sample(lanes.shape[1], rng), self._centre)
        terms = np.where(lengths(offsets) > self._ball, space.fundamental(offsets, gradient), 0.0)
        gaps = lengths(np.maximum(np.abs(lanes) - self._half_widths[:, None], 0.0))
        if len(near := np.flatnonzero(gaps < self._ball)):
            steps = rng.standard_normal((dim, len(near)))
            distances = rng.random(len(near))
            steps *= self._ball * distances / lengths(steps)
            points = self._centre + (self._colouring @ (lanes[:, near] - steps)).T
            log_scale = self._log_sphere + dim * math.log(self._ball) - self._log_volume
            weights = math.exp(log_scale) * distances ** (dim - 1) * self._region.contains(points)
            terms[:, near] += weights * space.fundamental(steps, gradient)
        return terms
