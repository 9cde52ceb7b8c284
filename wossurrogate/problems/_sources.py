"""A problem's source: a field, one given by its place and total strength, or a list of both."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_floats, as_number, brief, frozen
from ..domains import Domain
from ._data import Field, FieldLike, StoredByName

# Beyond this many widths a Gaussian has less than 1e-15 of its strength.
_GAUSSIAN_REACH = 8.0
_N_OVERLAP_PROBES = 4096
_VOLUME_TOLERANCE = 1e-5
_N_VOLUME_PROBES = 2**18


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ConcentratedSource(StoredByName, ABC):
    """The base of `PointSource`, `GaussianSource` and `RegionSource`."""

    if TYPE_CHECKING:
        strength: float

    @property
    @abstractmethod
    def bounds(self) -> Floats:
        """The corners, of shape (2, d), of a box that holds all of the source to rounding."""

    @property
    @abstractmethod
    def radius(self) -> float:
        """About the distance from its centre at which f has fallen to half."""

    @abstractmethod
    def density(self, points: Floats) -> Floats:
        """f at points of shape (n, d)."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """n points with the density f / strength, of shape (n, d). Some may miss the domain."""

    @abstractmethod
    def _check_within(self, domain: Domain) -> None:
        """Refuse a source that has no effect in the domain."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PointSource(ConcentratedSource):
    """The source f = strength × δ(x − position).

    Parameters
    ----------
    position : array-like of shape (d,)
        A point strictly inside the domain. Except in 1-d, u is infinite there.
    strength : float, default=1
        ∫f. A sink has a negative strength.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> rod = EllipticProblem.poisson(Box([0], [1]), source=PointSource([0.5], strength=8))
    >>> WoSEstimator(random_state=0).fit(rod).predict([[0.25]]).round(9)
    array([1.])
    """

    position: Floats
    strength: float

    def __init__(self, position: ArrayLike, strength: float = 1) -> None:
        vars(self).update(position=_as_position(position), strength=as_number("strength", strength))

    @property
    def bounds(self) -> Floats:
        return np.array([self.position, self.position])

    @property
    def radius(self) -> float:
        return 0.0

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.tile(self.position, (n, 1))

    def density(self, points: Floats) -> Floats:
        raise ValueError(
            f"{self!r} has no value at a point, which this method needs. Use WoSEstimator, or a "
            "GaussianSource."
        )

    def _check_within(self, domain: Domain) -> None:
        clearance = domain.signed_distance_bound(self.position[None])[0]
        rounding = domain.rounding
        if clearance < -rounding:
            raise ValueError(
                f"{self!r} is outside the domain, whose bounds are {brief(domain.bounds)}. Move "
                "it inside."
            )
        if clearance <= rounding:
            raise ValueError(
                f"{self!r} is on the boundary. Move it inside, if only by a thousandth of the "
                "domain's size, or give that piece of the boundary a flux."
            )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class GaussianSource(ConcentratedSource):
    """A source with the shape of a normal density. What lies outside the domain is lost.

    Parameters
    ----------
    position : array-like of shape (d,)
        The centre.
    width : float
        The standard deviation along each axis.
    strength : float, default=1
        ∫f over all of space.

    Examples
    --------
    >>> GaussianSource([3, 1], width=0.1, strength=50)
    GaussianSource(position=[3.0, 1.0], width=0.1, strength=50.0)
    """

    position: Floats
    width: float
    strength: float

    def __init__(self, position: ArrayLike, width: float, strength: float = 1) -> None:
        vars(self).update(
            position=_as_position(position),
            width=as_number("width", width, above=0),
            strength=as_number("strength", strength),
        )

    @property
    def bounds(self) -> Floats:
        return self.position + np.array([[-1], [1]]) * _GAUSSIAN_REACH * self.width

    @property
    def radius(self) -> float:
        return math.sqrt(2 * math.log(2)) * self.width

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.position + self.width * rng.standard_normal((n, len(self.position)))

    def density(self, points: Floats) -> Floats:
        squares = (((points - self.position) / self.width) ** 2).sum(axis=1)
        log_peak = -len(self.position) * math.log(math.sqrt(2 * math.pi) * self.width)
        return self.strength * np.exp(log_peak - squares / 2)

    def _check_within(self, domain: Domain) -> None:
        if domain.signed_distance_bound(self.position[None])[0] < -_GAUSSIAN_REACH * self.width:
            raise ValueError(
                f"{self!r} is more than {_GAUSSIAN_REACH:g} widths outside the domain, whose "
                f"bounds are {brief(domain.bounds)}. Move it inside."
            )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class RegionSource(ConcentratedSource):
    """A source that is uniform on a region. What lies outside the problem's domain is lost.

    Parameters
    ----------
    domain : Domain
        The region: any bounded domain.
    strength : float, default=1
        ∫f over the whole region.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> RegionSource(Box([0, 0], [1, 2]), strength=5)
    RegionSource(domain=Box(lower=[0.0, 0.0], upper=[1.0, 2.0]), strength=5.0)
    """

    domain: Domain
    strength: float

    def __init__(self, domain: Domain, strength: float = 1) -> None:
        if not isinstance(domain, Domain):
            raise TypeError(
                f"A RegionSource needs a shape, such as Box([0, 0], [1, 1]); got {brief(domain)}."
            )
        if domain.is_open:
            raise ValueError(
                f"A RegionSource needs a bounded region to spread its strength over; got "
                f"{domain!r}. For a uniform source everywhere, give a number."
            )
        vars(self).update(domain=domain, strength=as_number("strength", strength))

    @property
    def bounds(self) -> Floats:
        return self.domain.bounds

    @property
    def radius(self) -> float:
        return float(np.ptp(self.bounds, axis=0).max()) / 2

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.domain.sample(n, rng)

    @cached_property
    def _volume(self) -> tuple[float, float]:
        """The region's volume, and its standard error."""
        return self.domain.measure_volume(_VOLUME_TOLERANCE, _N_VOLUME_PROBES)

    def density(self, points: Floats) -> Floats:
        return np.where(self.domain.contains(points), self.strength / self._volume[0], 0.0)

    def _check_within(self, domain: Domain) -> None:
        for count in (16, _N_OVERLAP_PROBES):
            if (domain.signed_distance_bound(self.domain.sample(count, 0)) > 0).any():
                return
        if domain.is_open or not self.domain.contains(domain.sample(_N_OVERLAP_PROBES, 0)).any():
            raise ValueError(
                f"{self!r} lies outside the domain, whose bounds are {brief(domain.bounds)}. "
                "Move it inside. For heat that enters through a surface, give that part a flux."
            )


def volume_of(source: RegionSource) -> tuple[float, float]:
    return source._volume


def _as_position(position: ArrayLike) -> Floats:
    point = np.atleast_1d(as_floats("position", position))
    if point.ndim != 1 or point.size == 0:
        raise ValueError(
            f"position must be one point, such as [3, 1]; got shape {point.shape}. For several "
            "sources, give a list of them."
        )
    return frozen(point)


SourceLike: TypeAlias = FieldLike | ConcentratedSource | Sequence[FieldLike | ConcentratedSource]


class SourceTerms(NamedTuple):
    """The whole source as one field, and the same as a plain field plus concentrated sources.

    `stored` is what a pickle holds.
    """

    whole: Field
    plain: Field
    concentrated: tuple[ConcentratedSource, ...]
    stored: Any
    fields: tuple[Field, ...]


def source_terms(given: Any, domain: Domain, timed: bool) -> SourceTerms:
    is_list = isinstance(given, list | tuple)
    fields = []
    concentrated = []
    stored = []
    for index, term in enumerate(given if is_list else [given]):
        name = f"source[{index}]" if is_list else "source"
        if isinstance(term, ConcentratedSource):
            if term.bounds.shape[1] != domain.dim:
                raise ValueError(
                    f"{name} = {term!r} is {term.bounds.shape[1]}-d, but the domain is "
                    f"{domain.dim}-d. Give it {domain.dim} coordinate(s)."
                )
            term._check_within(domain)
            concentrated.append(term)
            stored.append(term)
        else:
            fields.append(Field(name, term, domain.dim, timed))
            stored.append(fields[-1].stored)
    plain = _summed(fields, domain.dim, timed)
    return SourceTerms(
        with_densities(plain, concentrated, domain.dim, timed),
        plain,
        tuple(concentrated),
        stored if is_list else stored[0],
        tuple(fields),
    )


def with_densities(
    plain: Field, sources: Sequence[ConcentratedSource], dim: int, timed: bool
) -> Field:
    """The field plus the values of these sources."""
    return Field("source", partial(_total, [plain], sources), dim, timed) if sources else plain


def _summed(fields: list[Field], dim: int, timed: bool) -> Field:
    if len(fields) == 1:
        return fields[0]
    if not all(isinstance(field.stored, str | float) for field in fields):
        return Field("source", partial(_total, fields, ()), dim, timed)
    # As one formula, a sum of polynomials is still read as a polynomial.
    return Field("source", " + ".join(f"({field.stored})" for field in fields) or 0, dim, timed)


def _total(fields: list[Field], sources: Sequence[ConcentratedSource], *call: Floats) -> Floats:
    """Called as f(X) or h(t, X). Each field gets its own copy, as it may write on its argument."""
    times = call[0] if len(call) == 2 else None
    points = call[-1]
    total = sum((source.density(points) for source in sources), np.zeros(len(points)))
    return sum((field(points.copy(), times) for field in fields), total)
