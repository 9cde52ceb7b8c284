"""What every problem has: a domain, a diffusion with drift and killing, and data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, brief, frozen
from .._storage import stored
from ..domains import Domain
from ._boundary import BoundaryLike, BoundaryValues
from ._coefficients import as_coefficients, as_invertible, square_root
from ._concentrated import ConcentratedSource, PointSource
from ._far_field import FarField, refuse_far_value
from ._field import Field, FieldLike
from ._source import SourceLike, source_terms
from ._varying import VaryingCoefficients
from ._walls import no_unique_solution


class _Default(int):
    """A default that can be told from the same number given by the caller."""


DEFAULT_SIGMA = _Default(1)


class ProblemData(NamedTuple):
    """A problem's fields, checked and ready to call. Without a horizon, `terminal` is 0.

    `source` is all of f: the sum of `plain_source` and the `concentrated` sources. `potential` is
    what `controls.remainder_of` has subtracted from the solution. `varying` is None if all the
    coefficients are constant.
    """

    boundary: BoundaryValues
    source: Field
    terminal: Field
    plain_source: Field
    concentrated: tuple[ConcentratedSource, ...]
    stored_source: Any
    source_terms: tuple[Field, ...]
    potential: Any = None
    varying: VaryingCoefficients | None = None
    #: In an open domain with no horizon.
    far: FarField | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """The base of `EllipticProblem` and `ExitFunctional`."""

    domain: Domain
    boundary: BoundaryLike
    source: SourceLike
    sigma: Floats
    drift: Any
    killing: Any

    horizon = None
    is_timed = False

    if TYPE_CHECKING:

        @property
        def data(self) -> ProblemData: ...

    def _define(
        self,
        domain: Domain,
        boundary: BoundaryLike,
        source: SourceLike,
        sigma: ArrayLike,
        covariance: ArrayLike | None,
        drift: Any,
        killing: FieldLike,
        timed: bool,
        terminal: FieldLike = 0,
        diffusion_scale: FieldLike = 1,
    ) -> None:
        dim = dimension_of(domain)
        if covariance is None:
            matrix = as_invertible("sigma", sigma, dim)
        elif sigma is DEFAULT_SIGMA:
            matrix = square_root("covariance", covariance, dim)
        else:
            raise ValueError(
                f"Give sigma or covariance (σσᵀ), not both; got sigma={brief(sigma)} and "
                f"covariance={brief(covariance)}."
            )
        terms = source_terms(source, domain, timed)
        horizon = self.horizon
        coefficients, varying = as_coefficients(domain, drift, killing, diffusion_scale, horizon)
        conditions = BoundaryValues(boundary, domain, timed)
        if varying is not None:
            _refuse_pairings(varying, domain, timed, terms.concentrated)
        far = None
        if domain.is_open and horizon is None:
            far = FarField(domain, conditions, coefficients["drift"], coefficients["killing"])
            far.check(terms.plain.constant, timed)
        else:
            refuse_far_value(conditions, "no path gets there before the horizon")
        has_sink = domain.is_open or conditions.fields or conditions.constant_transfers.any()
        if not (has_sink or horizon or coefficients["killing"]):
            raise ValueError(no_unique_solution("The domain"))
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
            ),
            boundary=MappingProxyType(dict(boundary))
            if isinstance(boundary, Mapping)
            else boundary,
            source=tuple(source) if isinstance(source, list) else source,
        )

    @property
    def covariance(self) -> Floats:
        """σσᵀ, of shape (d, d)."""
        return self.sigma @ self.sigma.T

    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the problem: all that a pickle holds."""
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.data.varying is not None:
            arguments |= self.data.varying.stored
        return arguments | {
            "boundary": self.data.boundary.stored,
            "source": self.data.stored_source,
        }

    def __repr__(self) -> str:
        arguments = self._arguments()
        domain = arguments.pop("domain")
        diagonal = np.diag(self.sigma)
        if np.array_equal(self.sigma, np.diag(diagonal)):
            arguments["sigma"] = diagonal[0] if np.ptp(diagonal) == 0 else diagonal
        shown = [
            f"{name}={brief(value)}"
            for name, value in arguments.items()
            if value is not None and np.any(value != (name in ("sigma", "diffusion_scale")))
        ]
        return f"{type(self).__name__}({', '.join([repr(domain), *shown])})"

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", self._arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Immutable, so clones share it and its geometry.


def _refuse_pairings(
    varying: VaryingCoefficients, domain: Domain, timed: bool, sources: tuple[Any, ...]
) -> None:
    if timed:
        raise ValueError(
            f"In an ExitFunctional, with or without a horizon, the {varying.names} must be "
            "constant: variable coefficients have no timed walks. If nothing depends on time, "
            "pose it as an EllipticProblem."
        )
    if domain.dim > 3 and any(isinstance(source, PointSource) for source in sources):
        raise ValueError(
            f"Above 3-d a PointSource needs constant coefficients, and the {varying.names} varies. "
            "Give a GaussianSource in its place."
        )


def dimension_of(domain: Any) -> int:
    if not isinstance(domain, Domain):
        raise TypeError(
            f"domain must be a shape from wossurrogate.domains, such as Box([0, 0], [1, 1]); got "
            f"{brief(domain)}. For a file or a trimesh or shapely object, use load_domain."
        )
    return domain.dim
