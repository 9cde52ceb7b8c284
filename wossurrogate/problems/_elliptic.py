"""The elliptic equation with diffusion, drift and killing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from .._arguments import as_number
from ..domains import Domain
from ._boundary import BoundaryLike
from ._coefficients import as_vector, square_root
from ._field import Field, FieldLike
from ._problem import DEFAULT_SIGMA, Problem, dimension_of
from ._source import SourceLike
from ._varying import Drift, is_field, opposite


@dataclass(frozen=True, eq=False, init=False, repr=False)
class EllipticProblem(Problem):
    """½ tr(σσᵀD²u) + b·∇u − r u + f = 0 in a domain, with u = g on its boundary.

    A field is a number, a formula such as ``"sin(pi*x) * y"``, or a vectorised function from
    points of shape (n, d) to values of shape (n,). Problems are immutable:
    ``dataclasses.replace(problem, killing=2)`` gives a changed copy.

    Parameters
    ----------
    domain : Domain
    boundary : field or mapping from part name to field, default=0
        g. In a mapping, ``"default"`` covers the parts that are not named.
    source : field, PointSource, GaussianSource, RegionSource or a list of these, default=0
        f. A list is summed.
    sigma : float, array of shape (d,) or invertible array of shape (d, d), default=1
        σ, as a number, a diagonal or a matrix.
    drift : array of shape (d,), list of d fields, or function, default=0
        b. A function maps points of shape (n, d) to vectors of shape (n, d).
    killing : field, default=0
        r ≥ 0.
    covariance : float, array of shape (d,) or (d, d), optional
        σσᵀ, in place of `sigma`.
    diffusion_scale : field, default=1
        A smooth k(x) > 0, which makes the first term ½∇·(kσσᵀ∇u).

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> EllipticProblem(Box([0], [1]), boundary="x", drift=2, killing=0.5)
    EllipticProblem(Box(lower=[0.0], upper=[1.0]), boundary='x', drift=[2.0], killing=0.5)
    """

    diffusion_scale: FieldLike

    def __init__(
        self,
        domain: Domain,
        *,
        boundary: BoundaryLike = 0,
        source: SourceLike = 0,
        sigma: ArrayLike = DEFAULT_SIGMA,
        drift: Any = 0,
        killing: FieldLike = 0,
        covariance: ArrayLike | None = None,
        diffusion_scale: FieldLike = 1,
    ) -> None:
        self._define(
            domain, boundary, source, sigma, covariance, drift, killing, False, 0, diffusion_scale
        )

    @classmethod
    def poisson(cls, domain: Domain, *, boundary: BoundaryLike = 0, source: SourceLike = 0) -> Self:
        """−Δu = f, with u = g on the boundary."""
        return cls(domain, boundary=boundary, source=source, sigma=math.sqrt(2))

    @classmethod
    def convection_diffusion(
        cls,
        domain: Domain,
        *,
        diffusivity: ArrayLike | FieldLike = 1,
        velocity: Any = 0,
        reaction: FieldLike = 0,
        boundary: BoundaryLike = 0,
        source: SourceLike = 0,
    ) -> Self:
        """−∇·(K∇u) + v·∇u + c u = f, with u = g on the boundary.

        Parameters
        ----------
        domain : Domain
        diffusivity : field, array of shape (d,) or (d, d), default=1
            K: a smooth positive field, a diagonal or a symmetric positive definite matrix.
        velocity : array of shape (d,), list of d fields, or function, default=0
            v, the direction in which the flow carries u.
        reaction : field, default=0
            c ≥ 0.
        boundary, source : default=0
            g and f, as in `EllipticProblem`.
        """
        dim = dimension_of(domain)
        scale: FieldLike = 1
        if isinstance(diffusivity, str) or callable(diffusivity):
            constant = Field("diffusivity", diffusivity, dim).constant
            diffusivity, scale = (1, diffusivity) if constant is None else (constant, 1)
        if is_field(velocity):
            drift = opposite(Drift("velocity", velocity, domain).stored)
        else:
            drift = 0.0 - as_vector("velocity", velocity, dim)
        if not is_field(reaction):
            reaction = as_number("reaction", reaction, at_least=0)
        return cls(
            domain,
            boundary=boundary,
            source=source,
            sigma=math.sqrt(2) * square_root("diffusivity", diffusivity, dim),
            drift=drift,
            killing=reaction,
            diffusion_scale=scale,
        )
