"""Coefficients that vary in space, the derivatives that walks need of them, and their checks.

A formula is differentiated exactly, and a function by differences that stay in the domain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, as_floats, as_number, brief
from .._storage import StoredFunction
from ..domains import Domain
from ..formulas import Graph, Jet, Program, Term, apply
from ..search import locate_jumps, probe_of
from ._data import Field

# The central rule of fourth order.
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
# The steps that are tried, as powers of 2 of the domain's size, and the points they are tried at.
_OCTAVES = np.arange(-8, -22, -1)
_N_POINTS = 128
# A step of fewer of the domain's roundings than this gives noise.
_FEWEST_ROUNDINGS = 64

#: Values at points of shape (n, d): of shape (n,), or (d, n) for a vector.
Function = Callable[[Floats], Floats]


class Differences:
    """Differentiates one function, with the step at which truncation and rounding balance.

    At a distance δ from the boundary the step is at most δ/2. Rounding errors then grow like 1/δ,
    but a walk's time there shrinks faster.
    """

    def __init__(self, function: Function, domain: Domain) -> None:
        self._function = function
        self._domain = domain

    def steps(self, points: Floats) -> Floats:
        """Powers of 2 that fit around the points; 0 on the boundary."""
        return self._fitted(np.minimum(self._room(points), self._calibration[0]))

    def along(self, points: Floats, directions: Floats, steps: Floats) -> Floats:
        """The derivative along directions of shape (d, n) or (d, 1), none longer than 1."""
        n, dim = points.shape
        stencil = points.T[:, None] + _OFFSETS[:, None] * (steps * directions)[:, None]
        values = self._function(stencil.reshape(dim, -1).T)
        a, b, c, d = np.moveaxis(values.reshape(*values.shape[:-1], len(_OFFSETS), n), -2, 0)
        return (8 * (c - b) - (d - a)) / (12 * np.where(steps > 0, steps, 1.0))

    def roughly(self, points: Floats, directions: Floats, room: Floats) -> tuple[Floats, Floats]:
        """The value and the derivative from two points, given bounds on the clearance.

        Their error, about 1e-8, is one in the walk's law. It counts against the walks' scatter.
        """
        steps = np.minimum(room / 1.001, self._calibration[0] / 8)
        steps *= steps > self._least_step
        moves = steps * directions
        values = self._function(np.concatenate([points.T - moves, points.T + moves], axis=1).T)
        behind = values[..., : len(steps)]
        ahead = values[..., len(steps) :]
        return (ahead + behind) / 2, (ahead - behind) / np.maximum(2 * steps, self._least_step)

    @property
    def relative_error(self) -> float:
        """The typical error of a derivative, times the domain's size, over the function's size."""
        return self._calibration[1]

    def _room(self, points: Floats) -> Floats:
        return self._domain.signed_distance_bound(points) / 2.001

    def _fitted(self, room: Floats) -> Floats:
        return np.ldexp(0.5 * (room > self._least_step), np.frexp(room)[1])

    @cached_property
    def _least_step(self) -> float:
        return _FEWEST_ROUNDINGS * self._domain.rounding

    @cached_property
    def _calibration(self) -> tuple[float, float]:
        rng = np.random.default_rng(0)
        points = self._domain.sample(_N_POINTS, rng)
        directions = rng.normal(size=points.T.shape)
        directions /= np.linalg.norm(directions, axis=0)
        size = float(np.ptp(self._domain.bounds, axis=0).max())
        room = self._room(points)
        candidates = min(size, 64 * float(np.median(room))) * 2.0**_OCTAVES
        slopes = [
            self.along(points, directions, self._fitted(np.minimum(room, step)))
            for step in candidates
        ]
        sizes = np.abs(self._function(points.copy())).reshape(-1, _N_POINTS).max(axis=0)
        changes = np.abs(np.diff(slopes, axis=0)).reshape(len(candidates) - 1, -1, _N_POINTS)
        changes = changes.max(axis=1) * size / np.maximum(sizes, 1e-300)
        # Rounded values may agree by chance, so a step is no better than its rounding.
        errors = np.maximum(np.quantile(changes, 0.9, axis=1), 2e-16 * size / candidates[1:])
        best = int(np.argmin(errors))
        return float(candidates[best + 1]), float(errors[best])


# Rounding may leave a rate such as 1 − x² − y² this far below 0, relative to its size or to 1.
_ROUNDING = 1e-13


class Killing(Field):
    """r(x) ≥ 0."""

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        values = super().__call__(points.copy("K"))
        if values.min(initial=0.0) < -_ROUNDING * values.max(initial=1.0):
            row = int(np.argmin(values))
            raise ValueError(
                f"{self.name} must be at least 0, and is negative, {values[row]:g}, at the point "
                f"{brief(points[row])}. Growth may leave the equation with no solution."
            )
        return np.maximum(values, 0.0)


class Positive(Field):
    """A coefficient that is above 0."""

    def __init__(self, name: str, given: Any, dim: int) -> None:
        super().__init__(name, given, dim)
        if self.constant is not None:
            as_number(name, self.constant, above=0)

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        values = super().__call__(points.copy("K"))
        if values.min(initial=1.0) <= 0:
            row = int(np.argmin(values))
            raise ValueError(
                f"{self.name} must be positive, and is {values[row]:g} at the point "
                f"{brief(points[row])}. Keep it above 0 in the domain and on its boundary."
            )
        return values


class Diffusivity(Positive):
    """k(x) > 0. Gradients have shape (d, n)."""

    def __init__(self, given: Any, domain: Domain) -> None:
        super().__init__("diffusivity", given, domain.dim)
        self._dim = domain.dim
        self._differences = Differences(self, domain)

    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        if self.formula is None:
            steps = self._differences.steps(points)
            axes = np.eye(self._dim)[:, :, None]
            slopes = [self._differences.along(points, axis, steps) for axis in axes]
            return self(points), np.array(slopes)
        rows = self._program(points.T)
        if not (np.isfinite(rows).all() and rows[0].min(initial=1.0) > 0):
            rows[0] = self(points)
            rows[np.isnan(rows)] = 0.0  # 0/0, at the tip of a cone.
        return rows[0], rows[1:]

    def with_slope(self, points: Floats, directions: Floats, room: Floats) -> tuple[Floats, Floats]:
        """For walks: k, and its derivative along directions (d, n) that are no longer than 1."""
        if self.formula is None:
            return self._differences.roughly(points, directions, room)
        values, gradients = self.with_gradient(points)
        return values, np.einsum("in,in->n", directions, gradients)

    @property
    def relative_error(self) -> float:
        """That of the derivatives, beyond rounding."""
        return self._differences.relative_error if self.formula is None else 0.0

    @cached_property
    def _program(self) -> Program:
        graph = Graph(self._dim)
        value, slopes = _jet(self, _by_axis(graph.variables))
        return Program(
            graph.variables, [value, *(slopes.get(axis, 0.0) for axis in range(self._dim))]
        )

    def _checked(self, result: Any, points: Floats, times: Floats | None) -> Floats:
        if np.ndim(result) > 1 and len(result) == len(points) < np.size(result):
            raise ValueError(tensor_refusal(f"a function that returned shape {np.shape(result)}"))
        return super()._checked(result, points, times)


class Drift:
    """b(x), from one field for each axis or from one function. Values have shape (d, n).

    Attributes
    ----------
    components : tuple of Field
        Empty for one function.
    constant : list of float, or None
    stored : tuple or StoredFunction
        What a pickle holds.
    """

    def __init__(self, name: str, given: Any, domain: Domain) -> None:
        self.name = name
        self._dim = domain.dim
        self._differences = Differences(self, domain)
        self.components: tuple[Field, ...] = ()
        self.constant: list[float] | None = None
        if callable(given):
            self.stored: Any = Field(name, given, self._dim).stored
            return
        listed = [given] if isinstance(given, str) else list(given)
        if len(listed) != self._dim:
            raise ValueError(
                f"{name} must list {self._dim} numbers or formulas, one for each axis of the "
                f"domain, or be a function from (n, d) to (n, d); got {brief(given)}."
            )
        self.components = tuple(
            Field(f"{name}[{axis}]", each, self._dim) for axis, each in enumerate(listed)
        )
        self.stored = tuple(field.stored for field in self.components)
        values = [field.constant for field in self.components if field.constant is not None]
        self.constant = values if len(values) == self._dim else None

    def __call__(self, points: Floats) -> Floats:
        if self.components:
            return np.array([field(points.copy("K")) for field in self.components])
        try:
            values = np.asarray(self.stored(points.copy("K")))
        except Exception as error:
            error.add_note(f"Raised by {self.name}, called as b(X). {self._contract(points)}")
            raise
        values = values[:, None] if self._dim == values.ndim == 1 else values
        if values.shape != points.shape or values.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.name} returned {values.dtype} values of shape {values.shape}. "
                f"{self._contract(points)} Join real components with np.column_stack."
            )
        if not (finite := np.isfinite(values)).all():
            place = brief(points[np.argmin(finite.all(axis=1))])
            raise ValueError(f"{self.name} is not finite at the point {place}. Make it so there.")
        return np.array(values.T, np.float64, order="C")

    @property
    def scalar_fields(self) -> tuple[Field, ...]:
        """The components, or for one function the speed."""
        if self.components:
            return self.components
        return (Field(self.name, lambda X: np.linalg.norm(self(X), axis=0), self._dim),)

    def divergence(self, points: Floats, room: Floats) -> Floats:
        """For walks, at points that are at least `room` from the boundary."""
        if self._program is not None:
            # 0/0, at the tip of a cone.
            return np.nan_to_num(self._program(points.T)[0], nan=0.0, posinf=np.inf, neginf=-np.inf)
        axes = np.eye(self._dim)[:, :, None]
        terms = [self._differences.roughly(points, unit, room)[1][i] for i, unit in enumerate(axes)]
        return np.sum(terms, axis=0)

    def jets(self, point: Sequence[Term]) -> tuple[list[Term], Term]:
        """The components and the divergence, as terms."""
        jets = [_jet(field, _by_axis(point)) for field in self.components]
        divergence = sum((jet[1].get(axis, 0.0) for axis, jet in enumerate(jets)), 0.0)
        return [value for value, _ in jets], divergence

    @cached_property
    def _program(self) -> Program | None:
        if not self.components or not all(x.is_symbolic for x in self.components):
            return None
        graph = Graph(self._dim)
        return Program(graph.variables, [self.jets(graph.variables)[1]])

    def _contract(self, points: Floats) -> str:
        return f"X has shape {points.shape}, one point in each row, and so must the result."


class VaryingCoefficients(NamedTuple):
    """Those of ½∇·(kσσᵀ∇u) + b·∇u − ru + f = 0, if any varies. None stands for 1, 0 and 0."""

    diffusivity: Diffusivity | None
    drift: Drift | None
    killing: Killing | None

    @property
    def names(self) -> str:
        """Those that vary, for a message."""
        varying = [each.name for each in self if each is not None and each.constant is None]
        return " and ".join(varying)

    def along_ray(self, origin: Floats, matrix: Floats, time_scale: float) -> Program | None:
        """ξ·∇log k, ξ·b/k, div b/k and r/k as a program in y and ξ, unless one is a function.

        The coordinates y have x = origin + matrix @ y. Where k ≤ 0 the first is infinite.
        """
        if not all(field.is_symbolic for field in self._fields_used):
            return None
        if self.drift is not None and not self.drift.components:
            return None
        dim = len(origin)
        graph = Graph(2 * dim)
        place = graph.variables[:dim]
        direction = graph.variables[dim:]
        point = [_dot(row, place) + float(x) for row, x in zip(matrix, origin, strict=True)]
        ray: list[Jet] = [
            (x, {0: _dot(row, direction)}) for x, row in zip(point, matrix, strict=True)
        ]
        k, slopes = (1.0, {}) if self.diffusivity is None else _jet(self.diffusivity, ray)
        slope = apply("where", apply("less", 0.0, k), slopes.get(0, 0.0) / k, np.inf)
        vector: list[Term] = [0.0] * dim
        divergence: Term = 0.0
        if self.drift is not None:
            vector, divergence = self.drift.jets(point)
        flow = _dot([_dot(row, vector) for row in np.linalg.inv(matrix)], direction)
        killing = 0.0 if self.killing is None else _jet(self.killing, ray)[0]
        scale = (1 / time_scale) / k
        return Program(graph.variables, [slope, flow * scale, divergence * scale, killing * scale])

    @property
    def _fields_used(self) -> list[Field]:
        components = () if self.drift is None else self.drift.components
        return [each for each in (self.diffusivity, *components, self.killing) if each is not None]


def _jet(field: Field, coordinates: Sequence[Jet]) -> Jet:
    if field.formula is None:
        return field.constant or 0.0, {}
    return field.formula.differentiate(coordinates)


def _by_axis(point: Sequence[Term]) -> list[Jet]:
    return [(x, {axis: 1.0}) for axis, x in enumerate(point)]


def _dot(a: Any, b: Sequence[Term]) -> Term:
    factors = a.tolist() if isinstance(a, np.ndarray) else a
    return sum((x * y for x, y in zip(factors, b, strict=True)), 0.0)


def is_field(value: Any) -> bool:
    """Whether it is, or holds, a formula or a function."""
    if isinstance(value, str) or callable(value):
        return True
    is_list = isinstance(value, list | tuple)
    return (is_list or (isinstance(value, np.ndarray) and value.dtype.kind in "OU")) and any(
        map(is_field, value if is_list else value.ravel())
    )


def as_matrix(name: str, value: Any, dim: int) -> Floats:
    if is_field(value):
        raise ValueError(f"{name} must be constant. {tensor_refusal(brief(value))}")
    array = as_floats(name, value)
    if array.shape in ((), (dim,)):
        return np.diag(np.broadcast_to(array, dim))
    if array.shape != (dim, dim):
        raise ValueError(
            f"{name} must be a number, a diagonal of length {dim} or a {dim} × {dim} matrix for "
            f"this {dim}-d domain; got shape {array.shape}."
        )
    return array


def tensor_refusal(received: str) -> str:
    return (
        f"A diffusivity that varies must be a scalar field, not a tensor; got {received}. For a "
        "constant tensor times a scalar field, give EllipticProblem a covariance and a "
        "diffusion_scale."
    )


def opposite(stored: Any) -> Any:
    """Minus a field or a `Drift`, from and in its stored form."""
    if isinstance(stored, tuple):
        return tuple(map(opposite, stored))
    if isinstance(stored, StoredFunction):
        return partial(negated, stored)
    return f"-({stored})" if isinstance(stored, str) else 0.0 - stored


def negated(function: Callable[[Floats], Any], points: Floats) -> Any:
    """Pickles refer to this function by name, so it may not move."""
    return np.multiply(function(points), -1.0)


# A relative change below this may be the rounding of single precision.
_LEAST_JUMP = 1e-5
# A change within this fraction of the domain's size is a jump, to walks.
_SHARPEST = 1e-8


def refuse_jumps(coefficients: VaryingCoefficients, domain: Domain, points: Floats) -> None:
    """Search chords through these interior points, each along one axis."""
    if (diffusivity := coefficients.diffusivity) is not None:
        place = _find_jump(partial(_logarithm, diffusivity), domain, points, _LEAST_JUMP)
        if place is not None:
            raise ValueError(
                f"diffusivity jumps at the point {brief(place)}, as between two materials. Give "
                "each its region, as in materials={'chip': Material(region, diffusivity=150)}."
            )
    if (drift := coefficients.drift) is not None and drift.constant is None:
        least = _LEAST_JUMP * float(np.abs(drift(points)).max())
        place = _find_jump(partial(_component, drift), domain, points, least)
        if place is not None:
            raise ValueError(
                f"{drift.name} jumps or is singular at the point {brief(place)}, so walks cannot "
                "bound it and its divergence. Smooth it over a short length w: a jump as with "
                "tanh(s/w) for the distance s to it, and a vortex by adding w² to r²."
            )


def _logarithm(diffusivity: Diffusivity, rows: Floats) -> Floats:
    return np.log(diffusivity(rows[:, :-1]))


def _component(drift: Drift, rows: Floats) -> Floats:
    """The one along the chord. A jump in another is a shear, which has no divergence."""
    return drift(rows[:, :-1])[rows[:, -1].astype(np.intp), np.arange(len(rows))]


def _find_jump(function: Function, domain: Domain, points: Floats, least: float) -> Floats | None:
    """The largest on chords through the points. A last coordinate names each chord's axis."""
    axes = np.random.default_rng(0).integers(domain.dim, size=len(points))
    room = 0.999 * np.maximum(domain.signed_distance_bound(points) - domain.rounding, 0.0)
    halves = room[:, None] * np.eye(domain.dim + 1)[axes]
    centres = np.column_stack([points, axes])
    probe = probe_of(function)
    resolution = max(_SHARPEST * np.ptp(domain.bounds, axis=0).max(), 8 * domain.rounding)
    jumps = locate_jumps(probe, probe(centres - halves), probe(centres + halves), resolution, least)
    return jumps.first.points[np.argmax(jumps.sizes), :-1].round(7) if len(jumps) else None
