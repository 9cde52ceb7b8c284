"""Expectations that depend on the time as well as the place of exit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._arguments import as_number, brief
from ..domains import Domain
from ._boundary import BoundaryLike
from ._field import FieldLike
from ._problem import DEFAULT_SIGMA, Problem
from ._source import SourceLike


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

    horizon: float | None
    terminal: FieldLike

    is_timed = True

    def __init__(
        self,
        domain: Domain,
        *,
        boundary: BoundaryLike = 0,
        source: SourceLike = 0,
        sigma: ArrayLike = DEFAULT_SIGMA,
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
        self._define(domain, boundary, source, sigma, covariance, drift, killing, True, terminal)
        if horizon is None and self.data.terminal.constant != 0:
            raise ValueError(
                f"terminal={brief(terminal)} is paid at the horizon, but there is none. "
                "Give horizon=T, or leave terminal out."
            )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"terminal": self.data.terminal.stored}
