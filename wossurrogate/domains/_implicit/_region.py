"""Uniform points in, and on the boundary of, a region that is known by its clearance."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._arguments import Floats
from ...geometry import Clearance, find_crossings
from ._swarm import Swarm, find_swarm, sample_from_swarm

Draw = Callable[[int, np.random.Generator], Floats]

# Rejection gives way to Markov chains where a sample would cost more random numbers than this.
_REJECTION_BUDGET = 20_000
_BLOCK = 2**19


class Region:
    """Samples by rejection where that works, and otherwise by Markov chains.

    Parameters
    ----------
    clearance : callable
        Negative outside `bounds`, as well as in the rest of the outside.
    bounds : ndarray of shape (2, d)
    noise : float
        The rounding error of `clearance`.
    cover : (callable, float), optional
        Draws uniform points of a set that holds the region, and the logarithm of its volume. It
        may return fewer points than were asked for, if the volume counts them all.
    """

    def __init__(
        self,
        clearance: Clearance,
        bounds: Floats,
        noise: float,
        cover: tuple[Draw, float] | None = None,
    ) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._noise = noise
        self._dim = bounds.shape[1]
        box = (self._draw_in_bounds, float(np.log(bounds[1] - bounds[0]).sum()))
        self._draw, self._log_cover = box if cover is None or box[1] < cover[1] else cover

    def is_empty(self) -> bool:
        """Whether a search finds no point deeper than rounding."""
        return self._acceptance == 0 and self._swarm is None

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """n uniform points of the inside."""
        if self._acceptance == 0:
            return sample_from_swarm(self._found_swarm, self._signed_distance, self._bounds, n, rng)
        return collect(self._accepted, n, self._acceptance, self._dim, rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Floats:
        """n points where short needles, dropped at random, leave the region.

        They are uniform by area, but for a slight deficit within a needle's length of an edge.
        """
        length, rate = self._needles
        return collect(lambda size, rng: self._exits(size, length, rng), n, rate, self._dim, rng)

    def log_area(self) -> float:
        """An estimate by Buffon's argument: needles leave in proportion to area over volume."""
        length, rate = self._needles
        return self.log_volume() + math.log(rate * math.sqrt(2 * math.pi) / length)

    def log_volume(self) -> float:
        if self._acceptance == 0:
            return self._found_swarm.log_volume
        count = math.ceil(min(10_000 / self._acceptance, 8 * _BLOCK / self._dim))
        hits = len(self._accepted(count, np.random.default_rng(1)))
        return self._log_cover + math.log(hits / count)

    @property
    def relative_error(self) -> float:
        """Roughly that of the area and the volume. Each level of a subset simulation adds to it."""
        return 0.1 * math.sqrt(
            1 + (self._acceptance == 0) * abs(self._log_cover - self.log_volume())
        )

    def _draw_in_bounds(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(self._bounds[0], self._bounds[1], (n, self._dim))

    def _accepted(self, n: int, rng: np.random.Generator) -> Floats:
        points = self._draw(n, rng)
        return points[self._signed_distance(points) > self._noise]

    @cached_property
    def _acceptance(self) -> float:
        """The share of the cover that is inside, or 0 if it is too small for rejection."""
        rng = np.random.default_rng(0)
        for count in (256, 4096, 32 * _REJECTION_BUDGET // self._dim):
            hits = len(self._accepted(count, rng))
            if hits >= 32:
                return hits / count
        return 0.0

    @cached_property
    def _swarm(self) -> Swarm | None:
        return find_swarm(self._signed_distance, self._bounds, self._noise)

    @property
    def _found_swarm(self) -> Swarm:
        if self._swarm is None:
            raise ValueError(
                "The domain fills too little of its bounds to be sampled. Build it from shapes "
                "that fit it more closely."
            )
        return self._swarm

    @cached_property
    def _needles(self) -> tuple[float, float]:
        """The needles' standard deviation along each axis, and the share of them that leave."""
        rng = np.random.default_rng(0)
        is_cheap = self._acceptance > 0.02 * self._dim
        # Longer needles waste fewer points, but are less even near edges.
        target, count = (0.02, 50_000) if is_cheap else (0.15, 1000)
        points = self.sample(count, rng)
        needles = rng.standard_normal(points.shape)
        length = float(np.quantile(self._signed_distance(points), target))
        for _ in range(50):
            rate = float(np.mean(self._signed_distance(points + length * needles) < 0))
            if target / 1.5 < rate < 1.5 * target:
                break
            length *= target / max(rate, target / 8)
        return length, max(rate, 1 / count)

    def _exits(self, n: int, length: float, rng: np.random.Generator) -> Floats:
        starts = self.sample(n, rng)
        ends = starts + length * rng.standard_normal(starts.shape)
        at_ends = self._signed_distance(ends)
        starts, ends, at_ends = (x[at_ends < 0] for x in (starts, ends, at_ends))
        values = self._signed_distance(starts), at_ends
        return find_crossings(self._signed_distance, starts, ends, values, self._noise)


def collect(draw: Draw, n: int, rate: float, width: int, rng: np.random.Generator) -> Floats:
    """n rows from a `draw` that returns about `rate` of what it is asked for, in small blocks."""
    blocks = [np.empty((0, width))]
    missing = n
    while missing > 0:
        blocks.append(draw(math.ceil(min((1.1 * missing + 8) / rate, _BLOCK / width)), rng))
        missing -= len(blocks[-1])
    return np.concatenate(blocks)[:n]
