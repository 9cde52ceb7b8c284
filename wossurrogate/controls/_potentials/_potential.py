"""The sum of the potentials of a problem's concentrated sources."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats
from ...domains import (
    Ball,
    Box,
    Domain,
    Polygon,
    rings_of,
    shapes_of,
)
from ...problems import ConcentratedSource, GaussianSource, PointSource, RegionSource, volume_of
from ._background import Background
from ._outlines import UniformEllipse, UniformIntervals, UniformPolygon
from ._sampled import SampledRegion
from ._space import FreeSpace, Shape
from ._time_integrals import Gaussian, SpreadingShape, UniformBall, UniformBox

# A polygon's quadrature takes about 3 µs a side. With more sides it is sampled.
_MOST_SIDES = 64
# So is an ellipse with a larger logarithm of the ratio of its axes.
_FLATTEST = 3.0
_N_END_PROBES = 4096


class Term(NamedTuple):
    """A shape about a centre in the user's coordinates, and its strength in y."""

    shape: Shape
    centre: Floats
    strength: float


class Potential:
    """A function u_p that solves the equation for some sources, with no regard to the boundary.

    With a horizon it solves the backward equation, and is 0 at the horizon.

    Attributes
    ----------
    centres : ndarray of shape (k, d)
        Where its terms are.
    accuracy : float
        Its relative error, apart from any noise.
    is_random : bool
        Whether its values are unbiased random estimates.
    """

    def __init__(
        self,
        space: FreeSpace,
        terms: Sequence[Term],
        horizon: float | None,
        background: Background | None = None,
    ) -> None:
        self._space = space
        self._terms = tuple(terms)
        self._horizon = horizon
        self._background = background
        self.centres = np.array([term.centre for term in terms]).reshape(-1, space.dim)
        self._rng: np.random.Generator | None = None
        self.accuracy = max((term.shape.accuracy for term in terms), default=2e-15)
        self.is_random = any(isinstance(term.shape, SampledRegion) for term in terms)

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        """u_p at points of shape (n, d). The times are 0 if not given."""
        return self._with_background(self._total(points, times, False), points, False)[0]

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        """∇u_p at points of shape (n, d), with the same shape."""
        total = np.einsum("ij,in->jn", self._space.whitening, self._total(points, times, True))
        return self._with_background(total, points, True).T

    def split(self, rng: np.random.Generator) -> tuple[Potential, Potential]:
        """The exact terms, and the random ones, which then draw from the generator."""
        exact = copy(self)
        random = copy(self)
        random._terms = tuple(x for x in self._terms if isinstance(x.shape, SampledRegion))
        exact._terms = tuple(x for x in self._terms if not isinstance(x.shape, SampledRegion))
        exact.is_random = False
        random._rng = rng
        random._background = None
        return exact, random

    def _with_background(self, total: Floats, points: Floats, gradient: bool) -> Floats:
        return total if self._background is None else total + self._background.at(points, gradient)

    def _total(self, points: Floats, times: Floats | None, gradient: bool) -> Floats:
        total = np.zeros((self._space.dim if gradient else 1, len(points)))
        for shape, centre, strength in self._terms:
            lanes = self._space.offsets(points, centre)
            if self._horizon is not None:
                assert isinstance(shape, SpreadingShape)
                left = self._horizon - (np.zeros(len(points)) if times is None else times)
                total += strength * shape.until(lanes, left, gradient)
            elif self._rng is not None and isinstance(shape, SampledRegion):
                total += strength * shape.drawn(lanes, gradient, self._rng)
            else:
                total += strength * shape.potential(lanes, gradient)
        return total


def term_of(source: ConcentratedSource, space: FreeSpace) -> Term:
    centre = source.bounds.mean(axis=0)
    shape: Shape
    if isinstance(source, RegionSource):
        shape = _region_shape(source, centre, space)
    else:
        assert isinstance(source, PointSource | GaussianSource)
        shape = Gaussian(space, source.width if isinstance(source, GaussianSource) else 0.0)
        centre = source.position
    return Term(shape, centre, source.strength / float(space.spreads.prod()))


def spreading_term_of(source: ConcentratedSource, space: FreeSpace) -> Term | None:
    """The term for a problem with a horizon, if the source has one."""
    term = term_of(source, space)
    if (
        isinstance(source, RegionSource)
        and isinstance(source.domain, Box | Ball)
        and space.dim == 1
    ):
        return term._replace(shape=_box(source.domain, space))
    return term if isinstance(term.shape, SpreadingShape) else None


def _region_shape(source: RegionSource, centre: Floats, space: FreeSpace) -> Shape:
    region, *others = shapes_of(source.domain)  # A Boolean of flat shapes may have merged into one.
    region = source.domain if others else region
    if space.dim == 1:
        return UniformIntervals(space, np.sort(space.offsets(_ends_of(region), centre)[0]))
    if isinstance(region, Box) and space.is_diagonal:
        return _box(region, space)
    if isinstance(region, Ball) and space.is_isotropic:
        return UniformBall(space, region.radius / float(space.spreads[0]))
    if isinstance(region, Ball) and space.dim == 2 and np.ptp(np.log(space.spreads)) < _FLATTEST:
        return UniformEllipse(space, region.radius / space.spreads)
    rings: Sequence[Floats] = rings_of(region) if isinstance(region, Polygon) else []
    if isinstance(region, Box) and space.dim == 2:
        rings = [region.bounds[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]]
    if 0 < sum(map(len, rings)) <= _MOST_SIDES:
        starts = np.vstack(rings)
        ends = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
        return UniformPolygon(space, *(space.offsets(each, centre).T for each in (starts, ends)))
    return SampledRegion(space, region, centre, *volume_of(source))


def _box(region: Domain, space: FreeSpace) -> UniformBox:
    return UniformBox(space, np.ptp(region.bounds, axis=0) / (2 * space.spreads))


def _ends_of(region: Domain) -> Floats:
    """The boundary of a region of the line, in which every end is as likely as any other."""
    ends = np.sort(region.sample_boundary(_N_END_PROBES, 0), axis=0)
    return ends[np.diff(ends[:, 0], prepend=-np.inf) > 1e3 * region.rounding]
