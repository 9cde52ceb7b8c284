"""What is left for the walks once concentrated sources, and the value far away, are taken out.

Their `Potential` u_p solves the equation with no regard to the boundary. Walks estimate u − u_p,
whose data are g − u_p and the rest of the source.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..domains import Ball, Box, Domain, Polygon, obstacle_of, rings_of
from ..problems import (
    ConcentratedSource,
    Field,
    GaussianSource,
    PointSource,
    PreparedProblem,
    Problem,
    RegionSource,
    prepare,
    volume_of,
    with_densities,
)
from ..walks import walk_problem
from ._free_space import (
    FreeSpace,
    Gaussian,
    RandomShape,
    SampledRegion,
    Shape,
    SpreadingShape,
    UniformBall,
    UniformBox,
    UniformEllipse,
    UniformIntervals,
    UniformPolygon,
)
from ._spots import Spot, SpotCorrection, find_spots


@dataclass(frozen=True)
class RemainderTuning:
    #: A polygon's quadrature takes about 3 µs a side. With more sides it is sampled.
    most_sides: int = 64
    #: So is an ellipse with a larger logarithm of the ratio of its axes.
    flattest: float = 3.0
    #: A source whose gap to the boundary is under this fraction of the domain gets an image.
    near: float = 0.05
    #: Beyond this drift across the gap, in powers of e, its mark is no sharper than the flow's.
    strong_drift: float = 3.0
    #: Walks meet a source often enough if it is spread over this fraction of so many points.
    broad: float = 0.004
    n_probes: int = 4096


TUNING = RemainderTuning()


def remainder_of(given: Problem | PreparedProblem) -> PreparedProblem:
    """The problem that u − u_p solves, with u_p as its `potential`. u − u_p is 0 far away."""
    problem = prepare(given)
    data = problem.data
    has_background = data.far is not None and not Background(problem).is_zero
    if problem.potential is not None or not (data.concentrated or has_background):
        return problem
    return problem.derived(_subtracted)


def without_spots(given: Problem | PreparedProblem) -> PreparedProblem | None:
    """`remainder_of`, with narrow peaks of the source and the walls' fluxes in u_p too, if any."""
    return prepare(given).derived(_subtracted_with_spots)


def _subtracted_with_spots(problem: PreparedProblem) -> PreparedProblem | None:
    regions = []
    if problem.horizon is not None:  # Some regions have no potential under a horizon.
        space = FreeSpace.of(problem.sigma, problem.drift, problem.killing)
        peaks = problem.features.peaks("concentrated")
        for source, peak in zip(problem.data.concentrated, peaks, strict=True):
            if spreading_term_of(source, space) is None and not is_broad(source, problem.domain):
                regions.append(peak)
    spots = find_spots(problem, regions)
    return _subtracted(problem, spots) if spots else None


def _subtracted(problem: PreparedProblem, spots: Sequence[Spot] = ()) -> PreparedProblem:
    data = problem.data
    horizon = problem.horizon
    plain = _less_spots(problem, spots)
    if data.varying is not None:
        return _with_frozen_coefficients(problem, plain, spots)
    space = FreeSpace.of(problem.sigma, problem.drift, problem.killing)
    build = term_of if horizon is None else spreading_term_of
    terms = {source: build(source, space) for source in data.concentrated}
    known = [x for x in terms.values() if x is not None]
    background = None
    known += image_terms(problem, space, terms)
    known += [term_of(blob, space) for spot in spots for blob in spot.blobs]
    if data.far is not None:
        known += balancing_terms(known, space, problem.domain)
        background = Background(problem)
        plain = plain if plain.constant is None else Field("source", 0, space.dim)
    known += [_correction(spot, space) for spot in spots]
    potential = Potential(space, known, horizon, background)
    walked = [source for source, term in terms.items() if term is None]
    source = with_densities(plain, walked, space.dim, problem.is_timed)
    return problem.less(potential, source)


def _less_spots(problem: PreparedProblem, spots: Sequence[Spot]) -> Field:
    """The plain source without its peaks."""
    plain = problem.data.plain_source
    if all(spot.is_on_wall for spot in spots):
        return plain

    def rest(*call: Floats) -> Floats:
        *times, points = call
        peaks = sum(spot.source(points) for spot in spots)
        return plain(points, *times) - peaks

    return Field("source", rest, problem.domain.dim, problem.is_timed)


def _correction(spot: Spot, space: FreeSpace) -> Term:
    return Term(SpotCorrection(space, spot), spot.blob.position, 1 / float(space.spreads.prod()))


def _with_frozen_coefficients(
    problem: PreparedProblem, plain: Field, spots: Sequence[Spot]
) -> PreparedProblem:
    """A broad source stays with the walks: its density is far cheaper than its potential."""
    data = problem.data
    dim = problem.domain.dim
    walked = [source for source in data.concentrated if is_broad(source, problem.domain)]
    frozen = [FrozenSource(problem, each) for each in data.concentrated if each not in walked]
    frozen += [FrozenSource(problem, spot.blob, spot) for spot in spots]
    if not frozen:
        return problem.less(None, data.source)
    plain = with_densities(plain, walked, dim, False)
    source = Field("source", lambda X: sum(each(X) for each in frozen) + plain(X), dim)
    potential = Potential(frozen[0].space, [term for each in frozen for term in each.terms], None)
    return problem.less(potential, source)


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
    peaks : list of Peak
        The narrow peaks of the data that it samples.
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
        self.peaks = [x.shape.peak for x in terms if isinstance(x.shape, SpotCorrection)]
        self._rng: np.random.Generator | None = None
        self.accuracy = max((term.shape.accuracy for term in terms), default=2e-15)
        self.is_random = any(isinstance(term.shape, RandomShape) for term in terms)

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
        random._terms = tuple(x for x in self._terms if isinstance(x.shape, RandomShape))
        exact._terms = tuple(x for x in self._terms if not isinstance(x.shape, RandomShape))
        exact.is_random = False
        random._rng = rng
        random._background = None
        return exact, random

    def _with_background(self, total: Floats, points: Floats, gradient: bool) -> Floats:
        return total if self._background is None else total + self._background.at(points, gradient)

    def _total(self, points: Floats, times: Floats | None, gradient: bool) -> Floats:
        total = np.zeros((self._space.dim if gradient else 1, len(points)))
        left = None
        if self._horizon is not None:
            left = self._horizon - (np.zeros(len(points)) if times is None else times)
        for shape, centre, strength in self._terms:
            lanes = self._space.offsets(points, centre)
            if isinstance(shape, RandomShape):
                rng = self._rng or shape.generator(lanes)
                total += strength * shape.drawn(lanes, left, gradient, rng)
            elif left is not None:
                assert isinstance(shape, SpreadingShape)
                total += strength * shape.until(lanes, left, gradient)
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
    region, *others = source.domain.shapes()  # A Boolean of flat shapes may have merged into one.
    region = source.domain if others else region
    if space.dim == 1:
        return UniformIntervals(space, np.sort(space.offsets(_ends_of(region), centre)[0]))
    if isinstance(region, Box) and space.is_diagonal:
        return _box(region, space)
    if isinstance(region, Ball) and space.is_isotropic:
        return UniformBall(space, region.radius / float(space.spreads[0]))
    outlined = _plane_shape(region, centre, space) if space.dim == 2 else None
    return outlined or SampledRegion(space, region, centre, *volume_of(source))


def _plane_shape(region: Domain, centre: Floats, space: FreeSpace) -> Shape | None:
    """The shape whose potential is an integral over its outline, if that is cheap."""
    if isinstance(region, Ball) and np.ptp(np.log(space.spreads)) < TUNING.flattest:
        return UniformEllipse(space, region.radius / space.spreads)
    rings: Sequence[Floats] = rings_of(region) if isinstance(region, Polygon) else []
    if isinstance(region, Box):
        rings = [region.bounds[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]]
    if not 0 < sum(map(len, rings)) <= TUNING.most_sides:
        return None
    starts = np.vstack(rings)
    ends = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    return UniformPolygon(space, space.offsets(starts, centre).T, space.offsets(ends, centre).T)


def _box(region: Domain, space: FreeSpace) -> UniformBox:
    return UniformBox(space, np.ptp(region.bounds, axis=0) / (2 * space.spreads))


def _ends_of(region: Domain) -> Floats:
    """The boundary of a region of the line, in which every end is as likely as any other."""
    ends = np.sort(region.sample_boundary(TUNING.n_probes, 0), axis=0)
    return ends[np.diff(ends[:, 0], prepend=-np.inf) > 1e3 * region.rounding]


class Background:
    """In an open domain, the solution for the value far away and for a uniform source.

    It varies along one axis at most, and no faster than linearly.
    """

    def __init__(self, problem: PreparedProblem) -> None:
        data = problem.data
        assert data.far is not None
        self._axis = data.far.confining_axis
        source = data.plain_source.constant or 0.0
        self._slope = 0.0
        self._level = data.boundary.far_value or 0.0
        self._slab = None
        self.is_zero = not (source or self._level)
        if not source:
            self._axis = None
        ends = problem.domain.whole.bounds[:, self._axis or 0]
        self._middle = ends[np.isfinite(ends)].mean() if self._axis is not None else 0.0
        if self._axis is not None and np.isfinite(ends).all():
            axis = self._axis
            self._spread = np.sqrt(problem.covariance[axis, axis])
            line = FreeSpace.of(np.array([[self._spread]]), problem.drift[[axis]], problem.killing)
            self._slab = UniformIntervals(line, (ends - self._middle) / self._spread)
            self._source = source
        elif problem.killing:
            self._level += source / problem.killing
        elif self._axis is not None:
            self._slope = -source / problem.drift[self._axis]

    def at(self, points: Floats, gradient: bool) -> Floats:
        """Values of shape (1, n), or gradients in the user's coordinates, of shape (d, n)."""
        out = np.zeros(points.shape[::-1]) if gradient else np.full((1, len(points)), self._level)
        if self._axis is not None:
            places = points[:, self._axis] - self._middle
            values = self._slope * places
            slopes = np.full(len(places), self._slope)
            if self._slab is not None:
                values, slopes = self._slab.particular(places[None] / self._spread)
                sign = self._slab.direction[0] / self._spread
                values = self._source * values
                slopes = self._source * sign * slopes
            out[self._axis if gradient else 0] += slopes if gradient else values
        return out


def image_terms(
    problem: PreparedProblem, space: FreeSpace, terms: Mapping[ConcentratedSource, Term | None]
) -> list[Term]:
    """Mirror images of small sources near the boundary, which would leave a spike on it."""
    domain = problem.domain
    boundary = problem.data.boundary
    images = []
    for source, term in terms.items() if domain.part_groups() else ():
        if term is None:
            continue
        (closest,), (part,) = domain.closest_points(term.centre[None])
        gap = float(np.linalg.norm(term.centre - closest))
        size = np.ptp(source.bounds, axis=0).max()
        if not size / 8 < gap < TUNING.near * np.ptp(domain.bounds, axis=0).min():
            continue
        normal = (term.centre - closest) / gap
        conormal = problem.covariance @ normal / (normal @ problem.covariance @ normal)
        image = term.centre - 2 * gap * conormal
        exponent = float(space.drift @ space.whitening @ (term.centre - image))
        inside, outside = domain.signed_distance_bound(np.array([term.centre, image]))
        if inside <= 0 or outside > -gap / 4 or abs(exponent) > TUNING.strong_drift:
            continue
        factor = -1.0
        if boundary.is_wall[part]:
            biot = (
                2 * gap * boundary.constant_transfers[part] / (normal @ problem.covariance @ normal)
            )
            factor = float(np.nan_to_num((1 - biot) / (1 + biot), nan=1.0))
        images.append(
            Term(Gaussian(space, 0.0), image, factor * math.exp(exponent) * term.strength)
        )
    return images


def balancing_terms(terms: Sequence[Term], space: FreeSpace, domain: Domain) -> list[Term]:
    """A sink outside an open domain, where the potential would otherwise grow without bound."""
    strength = sum(term.strength for term in terms)
    if space.kappa or space.dim > 2 or not strength:
        return []
    if (obstacle := obstacle_of(domain)) is not None:
        inner = np.vstack([obstacle.bounds.mean(axis=0), obstacle.sample(256, 0)])
        sink = inner[np.argmax(obstacle.signed_distance_bound(inner))]
    else:
        middle = domain.bounds.mean(axis=0)
        sink = 2 * domain.closest_points(middle[None])[0][0] - middle
    return [Term(Gaussian(space, 0.0), sink, -strength)]


class FrozenSource:
    """Under variable coefficients, one source's `terms` of the potential u_p.

    Its coefficients are frozen at the source's centre. In the form k (½Δu + β·∇u − cu) + f = 0,
    that leaves the source which a call returns,

        f (1 − k/k₀) + k [(β − β₀)·∇u_p − (c − c₀) u_p].

    For a point this is as singular as u_p and no more, so it has a finite variance up to 3-d.
    With a `spot`, the source is only its blob.
    """

    def __init__(
        self, problem: PreparedProblem, source: ConcentratedSource, spot: Spot | None = None
    ) -> None:
        whitened = walk_problem(problem)
        domain = problem.domain
        assert whitened.majorants is not None
        self._operator = whitened.majorants.coefficients.operator
        self._time_scale = whitened.time_scale
        self._matrix = whitened.geometry.frame.matrix
        centre = source.bounds.mean(axis=0)[None]
        if spot is not None:
            centre = spot.peak.point[None]
        elif not (isinstance(source, PointSource) or domain.contains(centre)[0]):
            inner = domain.sample(TUNING.n_probes, 0)
            centre = inner[[np.argmin(np.linalg.norm(inner - centre, axis=1))]]
        self._frozen = k, advection, killing = self._operator(centre)
        # Divided by k₀, every source's equation has the same whitening.
        drift = self._time_scale * self._matrix @ advection[:, 0]
        self.space = FreeSpace.of(problem.sigma, drift, self._time_scale * float(killing[0]))
        terms = [term_of(source, self.space)]
        if spot is not None:
            terms += [term_of(image, self.space) for image in spot.blobs[1:]]
            terms.append(_correction(spot, self.space))
        self.terms = [term._replace(strength=term.strength / float(k[0])) for term in terms]
        self.potential = Potential(self.space, self.terms, None)
        self._density = partial(_density, source) if spot is None else spot.source
        if isinstance(terms[0].shape, SampledRegion):
            raise ValueError(
                f"Under variable coefficients, walks must meet the region of {source!r}, and it is "
                "too small for that. Give a box, a PointSource or a GaussianSource in its place."
            )

    def __call__(self, points: Floats) -> Floats:
        k, advection, killing = self._operator(points)
        frozen = self._frozen
        total = np.zeros(len(points))
        if (excess := advection - frozen.advection).any():
            total += np.einsum("in,ij,nj->n", excess, self._matrix, self.potential.gradient(points))
        if (excess := killing - frozen.killing).any():
            total -= excess * self.potential(points)
        excess = self._density(points) * (1 - k / frozen.diffusivity)
        return self._time_scale * k * total + excess


def is_broad(source: ConcentratedSource, domain: Domain) -> bool:
    """Whether it is spread over enough of the domain for walks to meet it often."""
    values = np.abs(_density(source, domain.sample(TUNING.n_probes, 0)))
    return bool(values.sum() > TUNING.broad * TUNING.n_probes * values.max())


def _density(source: ConcentratedSource, points: Floats) -> Floats:
    n, dim = points.shape
    if isinstance(source, PointSource):
        return np.zeros(n)
    return with_densities(Field("source", 0, dim), [source], dim, False)(points)
