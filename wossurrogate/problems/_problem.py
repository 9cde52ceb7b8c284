"""The problems that users pose: a domain, a diffusion with drift and killing, and data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_floats, as_number, brief, frozen
from .._storage import stored
from ..domains import Domain
from ._data import BoundaryLike, BoundaryValues, Field, FieldLike, no_unique_solution, storable
from ._far_field import FarField, refuse_far_value
from ._materials import Material, MaterialData, Materials
from ._sources import ConcentratedSource, PointSource, SourceLike, source_terms
from ._varying import (
    Diffusivity,
    Drift,
    Killing,
    Positive,
    VaryingCoefficients,
    as_matrix,
    is_field,
    opposite,
)

MAX_CONDITION = 1e12
# Negative killing may raise a path's weight by up to e to this power.
MAX_GROWTH = 100.0
# A problem does not remember in which form it was given, so messages name both.
DRIFT = "drift (velocity)"
KILLING = "killing (reaction)"
_ONE_BY_DEFAULT = ("sigma", "diffusion_scale", "diffusivity", "capacity")

Contacts: TypeAlias = Mapping[tuple[str, str], float]


class Transient(NamedTuple):
    """What a `TransientProblem` adds to the steady problem. Materials have capacities too."""

    duration: float
    initial: Field
    capacity: Positive


class ProblemData(NamedTuple):
    """A problem's fields, checked and ready to call. Without a horizon, `terminal` is 0.

    `source` is all of f: the sum of `plain_source` and the `concentrated` sources.
    `plain_source` is in turn the sum of the `source_terms`. `varying` is None if all the
    coefficients are constant.
    """

    boundary: BoundaryValues
    source: Field
    terminal: Field
    plain_source: Field
    concentrated: tuple[ConcentratedSource, ...]
    stored_source: Any
    source_terms: tuple[Field, ...]
    varying: VaryingCoefficients | None = None
    #: In an open domain with no horizon.
    far: FarField | None = None
    materials: Materials | None = None
    transient: Transient | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """The base of `EllipticProblem`, `TransientProblem` and `ExitFunctional`."""

    domain: Domain
    boundary: BoundaryLike
    source: SourceLike

    # With no annotations, as they would become arguments of `dataclasses.replace`.
    horizon = cast("float | None", None)
    is_timed = False

    if TYPE_CHECKING:
        sigma: Floats
        drift: Any
        killing: Any
        diffusion_scale: FieldLike

        @property
        def data(self) -> ProblemData: ...

    def _define(
        self,
        domain: Domain,
        boundary: BoundaryLike,
        source: SourceLike,
        sigma: ArrayLike | None,
        drift: Any,
        killing: FieldLike,
        covariance: ArrayLike | None = None,
        terminal: FieldLike = 0,
        diffusion_scale: FieldLike = 1,
        transient: Transient | None = None,
    ) -> None:
        dim = dimension_of(domain)
        timed = self.is_timed or transient is not None
        horizon = self.horizon
        matrix = self._as_sigma(domain, sigma, covariance)
        terms = source_terms(source, domain, timed)
        coefficients, varying = _as_coefficients(domain, drift, killing, diffusion_scale, horizon)
        conditions = BoundaryValues(boundary, domain, timed, timed_h=self.is_timed)
        if varying is not None:
            self._refuse_pairings(varying, domain, terms.concentrated)
        far = None
        if domain.is_open and not (horizon or transient):
            far = FarField(domain, conditions, coefficients["drift"], coefficients["killing"])
            far.check(terms.plain.constant, timed)
        else:
            when = "in a finite time" if transient else "before the horizon"
            refuse_far_value(conditions, f"no path gets there {when}")
        if isinstance(boundary, Mapping):
            boundary = MappingProxyType(dict(boundary))
        vars(self).update(
            coefficients,
            domain=domain,
            sigma=frozen(matrix),
            data=ProblemData(
                conditions,
                terms.whole,
                Field("terminal", terminal, dim),
                terms.plain,
                terms.concentrated,
                terms.stored,
                terms.fields,
                varying=varying,
                far=far,
                transient=transient,
            ),
            boundary=boundary,
            source=tuple(source) if isinstance(source, list) else source,
        )
        # Only an elliptic problem in up to 3-d has a method for the solution of mean zero.
        if not self.has_sink and (self.is_timed or dim > 3):
            raise ValueError(no_unique_solution("The domain"))

    @property
    def has_sink(self) -> bool:
        """Whether anything ends a path, apart from a material's reaction.

        :meta private:
        """
        boundary = self.data.boundary
        if self.domain.is_open or self.horizon or self.data.transient or self.killing:
            return True
        return bool(boundary.fields or boundary.constant_transfers.any())

    def _add_materials(self, materials: Any, contacts: Any) -> None:
        vars(self).update(materials=None, contacts=None)
        if not (materials or contacts):
            return
        data = self.data
        checked = Materials(
            self.domain,
            materials or {},
            contacts,
            default_material(self),
            self.covariance / 2,
            timed=data.transient is not None,
        )
        vars(self).update(
            data=data._replace(materials=checked),
            materials=MappingProxyType(dict(materials)),
            contacts=MappingProxyType(dict(contacts)) if contacts else None,
        )

    def _as_sigma(self, domain: Domain, sigma: Any, covariance: Any) -> Floats:
        if sigma is not None and covariance is not None:
            raise ValueError(
                f"Give sigma or covariance (σσᵀ), not both; got sigma={brief(sigma)} and "
                f"covariance={brief(covariance)}."
            )
        name = "sigma" if covariance is None else "covariance"
        given = sigma if covariance is None else covariance
        if is_field(given):
            advice = self._advice_on_varying(domain)
            advice = advice or (
                "For ½k(x)·tr(σσᵀD²u) with a scalar k, give diffusion_scale=k, which makes the "
                "first term ½∇·(kσσᵀ∇u), and subtract ½σσᵀ∇k from the drift."
            )
            raise ValueError(f"{name} must be constant; got {brief(given)}. {advice}")
        if covariance is not None:
            return _square_root(name, covariance, domain.dim)
        return _as_invertible(name, 1 if sigma is None else sigma, domain.dim)

    def _advice_on_varying(self, domain: Domain) -> str:
        """The way out, if this kind of problem can have no variable coefficient."""
        if self.horizon is not None:
            return (
                "No coefficient may vary under a horizon. Change coordinates so that all are "
                "constant, as x = log S does for a price S, if that is possible."
            )
        if domain.is_open:
            return "No coefficient may vary in an unbounded domain. Cut it off where u is known."
        if self.is_timed:
            return "If the data do not depend on time, pose it as an EllipticProblem."
        return ""

    def _refuse_pairings(
        self, varying: VaryingCoefficients, domain: Domain, sources: tuple[Any, ...]
    ) -> None:
        if self.is_timed:
            raise ValueError(
                f"In an ExitFunctional, with or without a horizon, the {varying.names} must be "
                f"constant. {self._advice_on_varying(domain)}"
            )
        if domain.dim > 3 and any(isinstance(source, PointSource) for source in sources):
            raise ValueError(
                f"Above 3-d a PointSource needs constant coefficients, and the {varying.names} "
                "varies. Give a GaussianSource in its place."
            )

    @property
    def covariance(self) -> Floats:
        """σσᵀ, of shape (d, d)."""
        return self.sigma @ self.sigma.T

    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the problem: all that a pickle holds."""
        arguments = {field.name: storable(getattr(self, field.name)) for field in fields(self)}
        arguments |= {"boundary": self.data.boundary.stored, "source": self.data.stored_source}
        return {name: value for name, value in arguments.items() if value is not None}

    def __repr__(self) -> str:
        arguments = self._arguments()
        domain = arguments.pop("domain")
        diagonal = np.diag(self.sigma)
        if "sigma" in arguments and np.array_equal(self.sigma, np.diag(diagonal)):
            arguments["sigma"] = diagonal[0] if np.ptp(diagonal) == 0 else diagonal
        shown = [
            f"{name}={value!r}" if name == "materials" else f"{name}={brief(value)}"
            for name, value in arguments.items()
            if np.any(value != (1 if name in _ONE_BY_DEFAULT else 0))
        ]
        return f"{type(self).__name__}({', '.join([repr(domain), *shown])})"

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", self._arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Immutable, so clones share it and its geometry.


def default_material(problem: Problem) -> MaterialData:
    """The problem's own values."""
    dim = problem.domain.dim
    transient = problem.data.transient
    return MaterialData(
        Diffusivity(problem.diffusion_scale, problem.domain),
        Killing(KILLING, problem.killing, dim),
        problem.data.plain_source,
        Positive("capacity", 1, dim) if transient is None else transient.capacity,
    )


def refuse_materials_and_time(problem: Any, what: str) -> None:
    """For a feature that serves neither. Anything but a `Problem` passes."""
    if isinstance(problem, Problem) and (problem.data.materials or problem.data.transient):
        kind = "materials" if problem.data.materials else "a TransientProblem"
        raise ValueError(f"{what} cannot take {kind}. Use WoSEstimator or SurrogateRegressor.")


def dimension_of(domain: Any) -> int:
    if not isinstance(domain, Domain):
        raise TypeError(
            f"domain must be a shape from wossurrogate.domains, such as Box([0, 0], [1, 1]); got "
            f"{brief(domain)}. For a file or a trimesh or shapely object, use load_domain."
        )
    return domain.dim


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
    sigma : float, array of shape (d,) or invertible array of shape (d, d), optional
        σ, as a number, a diagonal or a matrix. Without it or `covariance`, σ is 1.
    drift : array of shape (d,), list of d fields, or function, default=0
        b. A function maps points of shape (n, d) to vectors of shape (n, d).
    killing : field, default=0
        r ≥ 0.
    covariance : float, array of shape (d,) or (d, d), optional
        σσᵀ, in place of `sigma`.
    diffusion_scale : field, default=1
        A smooth k(x) > 0, which makes the first term ½∇·(kσσᵀ∇u).
    materials, contacts : optional
        As in `convection_diffusion`, with K = ½σσᵀ.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> EllipticProblem(Box([0], [1]), boundary="x", drift=2, killing=0.5)
    EllipticProblem(Box(lower=[0.0], upper=[1.0]), boundary='x', drift=[2.0], killing=0.5)
    """

    sigma: Floats
    drift: Any
    killing: Any
    diffusion_scale: FieldLike
    materials: Mapping[str, Material] | None
    contacts: Contacts | None

    def __init__(
        self,
        domain: Domain,
        *,
        boundary: BoundaryLike = 0,
        source: SourceLike = 0,
        sigma: ArrayLike | None = None,
        drift: Any = 0,
        killing: FieldLike = 0,
        covariance: ArrayLike | None = None,
        diffusion_scale: FieldLike = 1,
        materials: Mapping[str, Material] | None = None,
        contacts: Contacts | None = None,
    ) -> None:
        self._define(
            domain, boundary, source, sigma, drift, killing, covariance, 0, diffusion_scale
        )
        self._add_materials(materials, contacts)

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
        materials: Mapping[str, Material] | None = None,
        contacts: Contacts | None = None,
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
        materials : mapping from name to Material, optional
            Regions with values of their own, in a bounded domain of up to 3 dimensions. The rest
            has the values above, and is the material ``"default"``.
        contacts : mapping from a pair of names to float, optional
            Across the interface of two materials, u jumps by this resistance times the flux.
        """
        return cls(
            domain,
            boundary=boundary,
            source=source,
            materials=materials,
            contacts=contacts,
            **_as_diffusion(domain, diffusivity, velocity, reaction),
        )


def _as_diffusion(domain: Domain, diffusivity: Any, velocity: Any, reaction: Any) -> dict[str, Any]:
    """The arguments of an `EllipticProblem` for K, v and c."""
    dim = dimension_of(domain)
    scale: FieldLike = 1
    if isinstance(diffusivity, str) or callable(diffusivity):
        constant = Field("diffusivity", diffusivity, dim).constant
        if constant is None:
            scale = diffusivity
        diffusivity = 1 if constant is None else constant
    if is_field(velocity):
        drift = opposite(Drift("velocity", velocity, domain).stored)
    else:
        drift = 0.0 - _as_vector("velocity", velocity, dim)
    return {
        "sigma": math.sqrt(2) * _square_root("diffusivity", diffusivity, dim),
        "drift": drift,
        "killing": reaction if is_field(reaction) else as_number("reaction", reaction, at_least=0),
        "diffusion_scale": scale,
    }


@dataclass(frozen=True, eq=False, init=False, repr=False)
class TransientProblem(Problem):
    """capacity · ∂u/∂t = ∇·(K∇u) − v·∇u − c u + f, from u = `initial` at t = 0.

    Estimators take rows of X that end with t, and totals take `time`.

    Parameters
    ----------
    domain : Domain
    duration : float
        The latest time at which u is wanted.
    diffusivity, velocity, reaction : default=1, 0, 0
        K, v and c, as in `EllipticProblem.convection_diffusion`.
    capacity : field, default=1
        Above 0. For heat, the density times the specific heat.
    source, boundary : default=0
        As in `EllipticProblem`. Their formulas may use ``t``, and their functions are ``h(t, X)``.
        A wall's h is a coefficient, and like the others it does not depend on time.
    initial : field, default=0
        A number, a formula without ``t``, or a function ``f(X)``.
    materials, contacts : optional
        As in `EllipticProblem.convection_diffusion`.

    Examples
    --------
    A rod that is heated for ten seconds:

    >>> from wossurrogate.domains import Box
    >>> TransientProblem(Box([0], [1]), duration=60, source="50 * (t < 10)")
    TransientProblem(Box(lower=[0.0], upper=[1.0]), source='50 * (t < 10)', duration=60.0)
    """

    duration: float
    diffusivity: ArrayLike | FieldLike
    capacity: FieldLike
    velocity: Any
    reaction: FieldLike
    initial: FieldLike
    materials: Mapping[str, Material] | None
    contacts: Contacts | None

    def __init__(
        self,
        domain: Domain,
        *,
        duration: float,
        diffusivity: ArrayLike | FieldLike = 1,
        capacity: FieldLike = 1,
        velocity: Any = 0,
        reaction: FieldLike = 0,
        source: SourceLike = 0,
        initial: FieldLike = 0,
        boundary: BoundaryLike = 0,
        materials: Mapping[str, Material] | None = None,
        contacts: Contacts | None = None,
    ) -> None:
        dim = dimension_of(domain)
        transient = Transient(
            as_number("duration", duration, above=0),
            Field("initial", initial, dim),
            Positive("capacity", capacity, dim),
        )
        diffusion = _as_diffusion(domain, diffusivity, velocity, reaction)
        self._define(domain, boundary, source, transient=transient, **diffusion)
        self._add_materials(materials, contacts)
        vars(self).update(
            duration=transient.duration,
            diffusivity=_immutable(diffusivity),
            capacity=capacity,
            velocity=_immutable(velocity),
            reaction=reaction,
            initial=initial,
        )


def _immutable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(_immutable, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ExitFunctional(Problem):
    """E[exp(−rτ) h₀(τ, X_τ) + ∫₀^τ exp(−rs) h₁(s, X_s) ds] for X_s = x + bs + σB_s.

    τ is the time at which X leaves the domain. With a horizon T, a path that is still inside at
    T stops there and is paid exp(−rT) terminal(X_T).

    Parameters
    ----------
    domain : Domain
    boundary : field or mapping from part name to field, default=0
        h₀: a number, a formula that may use ``t``, or a vectorised function ``h(t, X)`` of times
        of shape (n,) and points of shape (n, d).
    source : field, PointSource, GaussianSource, RegionSource or a list of these, default=0
        h₁. Its fields have the same forms.
    sigma, drift, killing, covariance
        As in `EllipticProblem`. With a horizon, `killing` may be negative, as an interest rate may.
    horizon : float, optional
        T > 0.
    terminal : field, default=0
        A number, a formula without ``t``, or a function ``f(X)``. It needs a horizon.

    Examples
    --------
    The chance of staying in an interval until time 1:

    >>> from wossurrogate.domains import Box
    >>> survival = ExitFunctional(Box([-1], [1]), horizon=1, terminal=1)
    """

    sigma: Floats
    drift: Any
    killing: Any
    horizon: float | None
    terminal: FieldLike

    is_timed = True

    def __init__(
        self,
        domain: Domain,
        *,
        boundary: BoundaryLike = 0,
        source: SourceLike = 0,
        sigma: ArrayLike | None = None,
        drift: ArrayLike = 0,
        killing: float = 0,
        horizon: float | None = None,
        terminal: FieldLike = 0,
        covariance: ArrayLike | None = None,
    ) -> None:
        vars(self).update(
            horizon=None if horizon is None else as_number("horizon", horizon, above=0),
            terminal=terminal,
        )
        self._define(domain, boundary, source, sigma, drift, killing, covariance, terminal)
        if horizon is None and self.data.terminal.constant != 0:
            raise ValueError(
                f"terminal={brief(terminal)} is paid at the horizon, but there is none. "
                "Give horizon=T, or leave terminal out."
            )


def _as_coefficients(
    domain: Domain, drift: Any, killing: Any, scale: Any, horizon: float | None
) -> tuple[dict[str, Any], VaryingCoefficients | None]:
    """The problem's attributes, with numbers for whatever is constant, and any that vary."""
    k = Diffusivity(scale, domain)
    if k.constant not in (None, 1):
        raise ValueError(
            f"diffusion_scale must be a field that varies; got {brief(scale)}. Put a constant "
            "factor into sigma or covariance."
        )
    r = Killing(
        KILLING, killing if is_field(killing) else _as_killing(killing, horizon), domain.dim
    )
    if r.constant is not None:
        killing = _as_killing(r.constant, horizon)
    b = Drift(DRIFT, drift if is_field(drift) else _as_vector("drift", drift, domain.dim), domain)
    if b.constant is not None:
        drift = frozen(np.array(b.constant))
    elif not callable(drift):
        drift = (drift,) if isinstance(drift, str) else tuple(drift)
    attributes = {"drift": drift, "killing": killing, "diffusion_scale": 1 if k.constant else scale}
    if k.constant == 1 and b.constant is not None and r.constant is not None:
        return attributes, None
    if domain.is_open:
        raise ValueError(
            f"In an unbounded domain, such as {domain!r}, the coefficients must be constant. Cut "
            "the domain off where u is known."
        )
    return attributes, VaryingCoefficients(
        None if k.constant == 1 else k,
        b if b.constant is None or any(b.constant) else None,
        None if r.constant == 0 else r,
    )


def _as_killing(value: Any, horizon: float | None) -> float:
    """A constant rate, which a horizon allows to be negative."""
    rate = as_number("killing", value)
    if rate < 0 and horizon is None:
        raise ValueError(
            f"killing must be at least 0; got {rate:g}. Below 0 the solution may be infinite, so "
            "it needs an ExitFunctional with a horizon."
        )
    if horizon is not None and -rate * horizon > MAX_GROWTH:
        raise ValueError(
            f"killing={rate:g} with horizon={horizon:g} makes values grow by a factor of "
            f"exp({-rate * horizon:.3g}); the limit is exp({MAX_GROWTH:g}). Check that "
            "both use the same unit of time."
        )
    return rate


def _as_vector(name: str, value: Any, dim: int) -> Floats:
    """A constant vector of shape (dim,)."""
    vector = as_floats(name, value)
    if vector.ndim == 0 and (dim == 1 or vector == 0):
        return np.full(dim, float(vector))
    if vector.shape != (dim,):
        cause = "a number has no direction" if vector.ndim == 0 else f"the domain is {dim}-d"
        raise ValueError(
            f"{name} must be a vector of {dim} number(s), as {cause}; got {brief(value)}."
        )
    return vector


def _as_invertible(name: str, value: Any, dim: int) -> Floats:
    """A matrix of shape (dim, dim) from a number, a diagonal or a matrix."""
    matrix = as_matrix(name, value, dim)
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    if not singular_values[-1] * MAX_CONDITION > singular_values[0]:
        raise ValueError(
            f"{name} is singular, or nearly so (the limit on its condition number is "
            f"{MAX_CONDITION:g}); got {brief(value)}. Give an invertible {name}, with diffusion "
            "in every direction."
        )
    return matrix


def _square_root(name: str, value: Any, dim: int) -> Floats:
    """The symmetric root of a positive number, positive diagonal or positive definite matrix."""
    matrix = as_matrix(name, value, dim)
    scales = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-10 * np.outer(scales, scales)).any():
        raise ValueError(f"{name} must be symmetric; got {brief(value)}. Use (A + A.T) / 2.")
    is_diagonal = np.array_equal(matrix, np.diag(np.diag(matrix)))
    variances, axes = np.linalg.eigh(matrix)
    # Rounding hides the small eigenvalues of a full matrix, but not those of a diagonal.
    if not variances[0] * (MAX_CONDITION**2 if is_diagonal else 1e14) > abs(variances[-1]):
        raise ValueError(
            f"{name} must be positive definite, not singular or negative; got {brief(value)}, "
            f"whose smallest eigenvalue is {variances[0]:g}."
        )
    return np.diag(scales) if is_diagonal else (axes * np.sqrt(variances)) @ axes.T
