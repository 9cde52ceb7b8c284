"""What the theorems assume of a problem, its Girsanov weights, and the constants that follow.

The theorems' numbers leave the range of floating point, so they are held as `Decimal`s.
"""

from __future__ import annotations

import decimal
import math
import numbers
from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, as_count, as_number, brief
from ..domains import Ball, Domain
from ..problems import Field, Problem, prepare, refuse_materials_and_time

_N_PROBES = 128
_ROUNDING = 1e-9
# Past this the weights leave the range of floating point.
MAX_SPREAD = 700.0
_DIGITS = 80
_LONGEST_INTEGER = 10**5


@dataclass(frozen=True)
class Regularity:
    """Bounds on a field h over all times and the whole closed domain.

    They say that |h| ≤ sup and |h(t, x) − h(s, y)| ≤ time_lipschitz |t − s| + lipschitz |x − y|.
    The theorems need Lipschitz data: a Hölder exponent below 1 is outside them.

    Examples
    --------
    >>> print(Regularity(sup=1, lipschitz=3).lipschitz == 3)  # Such as sin(3x).
    True
    """

    sup: float
    lipschitz: float
    time_lipschitz: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update({k: as_number(k, value, at_least=0) for k, value in vars(self).items()})


class Constants(NamedTuple):
    """The paper's d, diam(D), and ‖hᵢ‖, L₁ⁱ and L₂ⁱ for i = 0, 1. Use them in `wide_range`."""

    d: Decimal
    diam: Decimal
    h0: Decimal
    time0: Decimal
    space0: Decimal
    h1: Decimal
    time1: Decimal
    space1: Decimal

    def decay_rate(self, beta: Decimal, delta: Decimal) -> Decimal:
        """The rate in M at which the chance of staying δ away from the boundary falls."""
        return log1p((beta * delta / self.diam) ** 2 / 2)

    def bias_factors(self) -> tuple[Decimal, Decimal, Decimal]:
        """The bias's coefficients of δ, of √δ and of exp(−M × decay rate)."""
        return (
            (self.time0 + self.h1) * self.diam,
            self.space0 * (self.d * self.diam).sqrt(),
            4 * self.h0 + 2 * self.diam**2 * self.h1 / self.d,
        )

    def largest_walk(self, M: int) -> Decimal:
        """The most that one walk can contribute."""
        return self.h0 + M * self.diam**2 * self.h1 / self.d

    def mean_slope(self) -> Decimal:
        """The Lipschitz constant of E w̄, over M²(1 + L)^M."""
        d = self.d
        diam = self.diam
        source = 2 * diam * self.h1 + diam**2 * (self.space1 + 2 * self.time1 * diam / d)
        return self.space0 + 2 * self.time0 * diam / d + source / d

    def grid_factor(self, M: int) -> Decimal:
        """K times what moving to the nearest grid point costs, apart from the random clocks."""
        d = self.d
        diam = self.diam
        sample_slope = self.space0 + M * (2 * diam * self.h1 + self.space1 * diam**2) / d
        return (self.mean_slope() + sample_slope / Decimal(M) ** 2) * d.sqrt() * diam

    def clock_factor(self, M: int) -> Decimal:
        """K times what the random clocks cost, apart from a logarithm."""
        d = self.d
        diam = self.diam
        return 12 * diam**2 * (self.time0 * d + self.time1 * diam**2 * M) / (d * d.sqrt() * M)


def constants_of(
    problem: Any, boundary: Any, source: Any, diameter: float | None, assume_convex: bool
) -> Constants:
    """The constants of a domain with h₀ and h₁, or of a problem after the paper's transforms."""
    if not isinstance(problem, Domain | Problem):
        raise TypeError(f"problem must be a domain or a problem; got {brief(problem)}.")
    domain = problem if isinstance(problem, Domain) else problem.domain
    refuse_open(domain)
    _check_convex(domain, assume_convex)
    sigma = problem.sigma if isinstance(problem, Problem) else np.eye(domain.dim)
    stretches = np.linalg.svd(sigma, compute_uv=False)
    whitened = domain.stretched_diameter(np.linalg.inv(sigma).astype(np.float64))
    if diameter is not None:
        widest = float(np.ptp(domain.sample(256, random_state=0), axis=0).max())
        whitened = min(whitened, as_number("diameter", diameter, at_least=widest) / stretches[-1])

    rate = spread = speed = 0.0
    if isinstance(problem, Problem):
        girsanov = Girsanov.of(problem)
        rate = girsanov.rate
        spread = girsanov.high - girsanov.low
        speed = float(np.linalg.norm(sigma.T @ girsanov.tilt))
        data = [
            _regularity_of("boundary", boundary, boundary_field(problem), domain, whitened**2),
            _regularity_of("source", source, problem.data.source, domain, whitened**2),
        ]
    else:
        data = [_as_regularity("boundary", boundary), _as_regularity("source", source)]
    numbers = [Decimal(domain.dim), Decimal(float(whitened))]
    with wide_range():
        # With the tilt measured from its least value, the error in u is at most that in w.
        factor = Decimal(spread).exp()
        for h in data:
            in_time = h.time_lipschitz + rate * h.sup
            in_space = h.lipschitz * float(stretches[0]) + speed * h.sup
            numbers += [factor * Decimal(number) for number in (h.sup, in_time, in_space)]
    return Constants(*numbers)


def boundary_field(problem: Problem) -> Field:
    """The one field that stands for the whole boundary, and extends it to the inside."""
    boundary = problem.data.boundary
    given = [field.stored for field in boundary.fields]
    if boundary.constant is None and any(other != given[0] for other in given):
        raise ValueError(
            "boundary differs from part to part, so it can jump, and the paper's bounds and "
            "networks need continuous data. Give one formula for the whole boundary."
        )
    return boundary.fields[0]


def _as_regularity(name: str, given: Any) -> Regularity:
    if given is not None and not isinstance(given, Regularity):
        raise TypeError(f"{name} must be Regularity(sup=…, lipschitz=…); got {brief(given)}.")
    return given or Regularity(0.0, 0.0)


def _regularity_of(
    name: str, given: Any, field: Field, domain: Domain, lifetime: float
) -> Regularity:
    """The stated bounds on a field, unless samples refute them."""
    if given is None:
        if field.constant is None:
            raise ValueError(
                f"The problem's {name} is not constant, so the theorems need its bounds. Give "
                f"{name}=Regularity(sup=…, lipschitz=…)."
            )
        return Regularity(abs(field.constant), 0.0)
    from scipy.spatial.distance import pdist

    stated = _as_regularity(name, given)
    rng = np.random.default_rng(0)
    points = np.vstack([domain.sample(_N_PROBES, rng), domain.sample_boundary(_N_PROBES, rng)])
    times = lifetime * np.geomspace(1e-4, 10, len(points))
    at_start = field(points.copy(), 0 * times)
    later = field(points.copy(), times.copy())
    sizes = np.abs([at_start, later])
    gaps = pdist(points)
    rounding = _ROUNDING * sizes.max()
    seen = {
        "sup": sizes.max() - rounding,
        "lipschitz": ((pdist(at_start[:, None]) - rounding)[gaps > 0] / gaps[gaps > 0]).max(),
        "time_lipschitz": ((np.abs(later - at_start) - rounding) / times).max(),
    }
    for key, least in seen.items():
        if least > getattr(stated, key):
            raise ValueError(
                f"{name} has {key}={getattr(stated, key):g}, but samples show that its {key} is at "
                f"least {least:.6g}. The bounds must hold at all times on the whole closed domain."
            )
    return stated


def _check_convex(domain: Domain, is_assumed: bool) -> None:
    if domain.convex_pieces() is not None:
        return
    ends = domain.sample(4096, random_state=0).reshape(2, -1, domain.dim)
    first, *others = domain.shapes()
    is_decided = first.has_flat_faces and not others
    if is_decided or not domain.contains(ends.mean(axis=0)).all():
        raise ValueError(f"The theorems assume a convex domain, and {brief(domain)} is not convex.")
    if not is_assumed:
        raise ValueError(
            f"The theorems assume a convex domain, and {brief(domain)} cannot be shown to be "
            "convex. If you know that it is, give assume_convex=True."
        )


class Girsanov(NamedTuple):
    """A path from x to y in time t has the weight exp(tilt · (y − x) − rate × t).

    Everything is in the user's units. `low` and `high` bound tilt · x on the domain.
    """

    tilt: Floats
    rate: float
    low: float
    high: float

    @classmethod
    def of(cls, problem: Problem) -> Girsanov:
        refuse_materials_and_time(problem, "The paper's method")
        if prepare(problem).horizon is not None:
            raise ValueError(
                "The problem has a horizon, and the paper's functional has none. Leave horizon "
                "out, or use WoSEstimator."
            )
        refuse_open(problem.domain)
        if problem.data.boundary.walls:
            raise ValueError(
                "The problem has an insulated, Neumann or Robin wall, and the paper has values on "
                "the whole boundary. Use WoSEstimator."
            )
        varying = problem.data.varying
        if varying is not None:
            raise ValueError(
                f"The problem's {varying.names} varies, and the paper's coefficients are constant. "
                "Use WoSEstimator."
            )
        whitened = np.linalg.solve(problem.sigma, problem.drift)
        tilt = np.linalg.solve(problem.sigma.T, whitened).astype(np.float64)
        domain = problem.domain
        middle = float(tilt @ domain.bounds.mean(axis=0))
        if isinstance(domain, Ball):
            half = domain.radius * float(np.linalg.norm(tilt))
        else:
            half = float(np.abs(tilt) @ np.ptp(domain.bounds, axis=0)) / 2
        if not 2 * half <= MAX_SPREAD:
            raise ValueError(
                f"drift is too strong for the paper's Girsanov weights, which would span a factor "
                f"of exp({2 * half:.3g}); the limit is exp({MAX_SPREAD:g}). Use WoSEstimator."
            )
        rate = problem.killing + float(whitened @ whitened) / 2
        return cls(tilt, rate, middle - half, middle + half)


def refuse_open(domain: Domain) -> None:
    if domain.is_open:
        raise ValueError(
            f"{domain!r} is unbounded, and the paper's domains are bounded. Use WoSEstimator."
        )


def wide_range() -> AbstractContextManager[decimal.Context]:
    """Decimal arithmetic to 80 digits, with no practical limit on the exponent."""
    return decimal.localcontext(decimal.Context(_DIGITS, Emin=-(10**17), Emax=10**17))


def log(x: Decimal | int) -> Decimal:
    return (+Decimal(x)).ln()


def log1p(x: Decimal) -> Decimal:
    return log(1 + x) if x.adjusted() > -_DIGITS // 4 else x - x**2 / 2 + x**3 / 3 - x**4 / 4


def ceiling(x: Decimal) -> int:
    """The least whole number that is at least x and at least 1."""
    if x.adjusted() > _LONGEST_INTEGER:
        raise ValueError(
            f"The plan needs a count of about 1e{x.adjusted()}, and plans stop at "
            f"1e{_LONGEST_INTEGER}. Use a weaker drift or smaller constants."
        )
    return max(math.ceil(x), 1)


def as_large_count(name: str, value: Any) -> int:
    """A whole number of at least 1, which may be too large for a float."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return int(value) if is_whole and value >= 1 else as_count(name, value)


def short(count: int) -> str:
    """A count in full if it has at most 12 digits, and otherwise to three."""
    return str(count) if count < 10**12 else f"{Decimal(count):.2e}"
