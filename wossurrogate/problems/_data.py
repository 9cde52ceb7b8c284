"""A problem's data: fields, and the Dirichlet, Neumann and Robin conditions of each part.

A *field* is a number, a formula or a function, behind one checked call. A *wall* is a part with a
Neumann or Robin condition.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Protocol, Self, TypeAlias, cast

import numpy as np

from .._arguments import Booleans, Floats, Integers, as_number, brief
from .._storage import StoredFunction, stored
from ..domains import FAR_PART, Domain, nearest_names, outer_box
from ..formulas import Formula

FieldLike: TypeAlias = float | str | Callable[..., Any]


class Field:
    """A function of position, and of time if `timed`.

    Attributes
    ----------
    constant : float or None
        The value, if it is known to be the same everywhere.
    formula : Formula or None
    stored : float, str or StoredFunction
        What a pickle holds.
    region : Domain or None
        That of its material. If it fails beyond that, as an interpolant does, it is read within.
    """

    def __init__(self, name: str, given: Any, dim: int, timed: bool = False) -> None:
        self.region: Domain | None = None
        self.name = name
        self._timed = timed
        self._is_tried = False
        self.constant: float | None = None
        self.formula: Formula | None = None
        self.stored: Any
        if isinstance(given, str):
            self.formula = Formula(name, given, dim, timed)
            self.constant = self.formula.constant
            self.stored = str(given)
        elif isinstance(given, StoredFunction):
            self.stored = given
        elif callable(given):
            self._check_signature(given)
            self.stored = StoredFunction(given)
        elif isinstance(given, numbers.Number) or getattr(given, "shape", None) == ():
            self.constant = self.stored = as_number(name, given)
        else:
            hint = " Only boundary takes values by part." if isinstance(given, Mapping) else ""
            raise TypeError(
                f"{name} must be a number, a formula such as 'x0**2' or a function {self._call}; "
                f"got {brief(given)}.{hint}"
            )

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        """Finite values of shape (n,), which may share the arguments' memory. No times mean 0."""
        if self.region is None:
            return self._values(points, times)
        try:
            with np.errstate(invalid="ignore"):
                return self._values(points.copy(), times)
        except ValueError:
            return self._values(_moved_into(self.region, points), times)

    def _values(self, points: Floats, times: Floats | None) -> Floats:
        if self.constant is not None:
            return np.full(len(points), self.constant)
        if times is None and self._timed:
            times = np.zeros(len(points))
        if self.formula is not None:
            return self._checked(self.formula(points, times), points, times)
        # A few rows go first: a wrong shape such as (n, n) would otherwise fill the memory.
        if not self._is_tried and len(points) > (few := points.shape[1] + 2):
            self._values(points[:few].copy(), None if times is None else times[:few].copy())
            self._is_tried = True
        try:
            values = self.stored(times, points) if self._timed else self.stored(points)
        except Exception as error:
            error.add_note(
                f"Raised by {self.name}, called as {self._call}. {self._contract(points)}"
            )
            raise
        return self._checked(values, points, times)

    @property
    def is_symbolic(self) -> bool:
        """Whether it is a number or a formula."""
        return self.formula is not None or self.constant is not None

    @property
    def may_vary_in_time(self) -> bool:
        if self.formula is not None:
            return self.formula.has_time
        return self._timed and self.constant is None

    @property
    def _call(self) -> str:
        return "h(t, X)" if self._timed else "f(X)"

    def _contract(self, points: Floats) -> str:
        return (
            f"X has shape {points.shape}, one point in each row, and the result must have shape "
            f"({len(points)},). The first coordinate is X[:, 0], not X[0]."
        )

    def _check_signature(self, function: Callable[..., Any]) -> None:
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(*[None] * (1 + self._timed))
        except TypeError:
            times = "times t of shape (n,) and " if self._timed else ""
            raise TypeError(
                f"{self.name} is called as {self._call}, with {times}points X of shape (n, d); "
                f"got a function of {signature}."
            ) from None

    def _checked(self, result: Any, points: Floats, times: Floats | None) -> Floats:
        values = np.asanyarray(result)
        if values.shape not in ((len(points),), (len(points), 1)):
            hint = " For a constant, give the number itself." if values.shape == () else ""
            raise ValueError(
                f"{self.name} returned shape {values.shape}. {self._contract(points)}{hint}"
            )
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} returned {values.dtype} values. Return real numbers.")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values = np.require(values, np.float64, ["C", "W", "E", "A"]).reshape(-1)
        finite = np.isfinite(values)
        if not finite.all():
            row = int(np.argmin(finite))
            bad = "NaN" if np.isnan(values[row]) else "infinity"
            when = f" and t = {times[row]:g}" if self._timed and times is not None else ""
            raise ValueError(
                f"{self.name} returned {bad} at the point {brief(points[row])}{when}. "
                "Make it finite there."
            )
        return values


def _moved_into(region: Domain, points: Floats) -> Floats:
    """A copy, in which those that are outside have moved to just within the boundary."""
    points = points.copy()
    rows = np.flatnonzero(region.signed_distance_bound(points) < 0)
    if len(rows):
        closest = region.closest_points(points[rows])[0]
        inward = closest - points[rows]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-300
        points[rows] = closest + 8 * region.rounding * inward
    return points


INSULATED = "insulated"
# A total is spread over an area that is known to this relative error, or better.
_ROUGHEST_AREA = 1e-5


class StoredByName:
    """The base of a user's frozen dataclass, which is shown and stored as its arguments."""

    def _arguments(self) -> dict[str, Any]:
        given = {each.name: getattr(self, each.name) for each in fields(cast("Any", self))}
        return {name: value for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        shown = (
            f"{name}={value!r}" if isinstance(value, Domain) else f"{name}={brief(value)}"
            for name, value in self._stored_arguments().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _stored_arguments(self) -> dict[str, Any]:
        return {name: storable(value) for name, value in self._arguments().items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", self._stored_arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


@dataclass(frozen=True, repr=False)
class _Wall(StoredByName):
    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.name != "total" and not (isinstance(value, str) or callable(value)):
                Field(each.name, value, 1)


def storable(value: Any) -> Any:
    """An argument as a pickle holds it."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return tuple(map(storable, value))
    is_plain_function = callable(value) and not isinstance(value, StoredFunction)
    return StoredFunction(value) if is_plain_function else value


@dataclass(frozen=True, repr=False)
class Neumann(_Wall):
    """A wall with a given flux: n·K∇u = flux, where K = ½σσᵀ and n is the outward normal.

    It stands wherever a boundary value does. ``"insulated"`` is short for ``Neumann(0)``.

    Parameters
    ----------
    flux : field, default=0
        What flows into the domain through a unit of area.
    total : float or formula in t, optional
        In place of `flux`, what flows in altogether. It is spread evenly over the piece of the
        boundary on which this condition holds.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> rod = EllipticProblem.poisson(Box([0], [2]), boundary={"x0_min": 0, "x0_max": Neumann(3)})
    >>> WoSEstimator().fit(rod).predict([[2.0]]).round(9)
    array([6.])
    """

    flux: FieldLike = 0
    _: KW_ONLY
    total: float | str | None = None

    def __post_init__(self) -> None:
        if self.total is not None:
            _check_total(self.total)
            if not (isinstance(self.flux, numbers.Number) and self.flux == 0):
                raise ValueError(
                    f"Give flux or total, not both; got flux={brief(self.flux)} and "
                    f"total={brief(self.total)}."
                )
        super().__post_init__()

    def _arguments(self) -> dict[str, Any]:
        return {"flux": self.flux} if self.total is None else {"total": self.total}


def _check_total(total: Any) -> None:
    if not isinstance(total, str):
        as_number("total", total)
    elif set(Formula("total", total, 3, timed=True).program.reads) - {3}:
        raise ValueError(
            f"total must be a number or a formula in t alone; got {brief(total)}. For a flow that "
            "varies over the wall, give flux."
        )


@dataclass(frozen=True, repr=False)
class Robin(_Wall):
    """A convective wall: n·K∇u = h (ambient − u) + flux, with K = ½σσᵀ and n the outward normal.

    It stands wherever a boundary value does.

    Parameters
    ----------
    h : field
        The transfer coefficient, at least 0.
    ambient : field, default=0
        The value towards which the wall draws u.
    flux : field, default=0
        What also flows into the domain through a unit of area.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Ball
    >>> pellet = EllipticProblem.poisson(Ball([0, 0, 0], 1), source=6, boundary=Robin(2, 20))
    >>> WoSEstimator(n_walks=256).fit(pellet).predict([[0, 0, 0]]).round(9)
    array([22.])
    """

    h: FieldLike
    ambient: FieldLike = 0
    flux: FieldLike = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.h, str) or callable(self.h)) and self.h < 0:
            raise ValueError(_negative("h", self.h))


def is_wall(value: Any) -> bool:
    return isinstance(value, _Wall) or (
        isinstance(value, str) and value.strip().lower() == INSULATED
    )


class WallFields:
    """A Neumann or Robin condition as n·K∇u + h u = inflow, checked and ready to call.

    `inflow` is h · ambient + flux: what would flow in if u were 0.
    """

    def __init__(self, name: str, wall: Any, dim: int, timed: bool, timed_h: bool) -> None:
        self.h = _Transfer(f"h of {name}", getattr(wall, "h", 0), dim, timed_h)
        self.ambient = Field(f"ambient of {name}", getattr(wall, "ambient", 0), dim, timed)
        self.flux = Field(f"flux of {name}", getattr(wall, "flux", 0), dim, timed)
        if (self.h.constant or 0) < 0:
            raise ValueError(_negative(self.h.name, self.h.constant))
        self.inflow = self.flux
        if 0 not in (self.h.constant, self.ambient.constant):
            total: Any = self._total
            if self.h.is_symbolic and self.ambient.is_symbolic and self.flux.is_symbolic:
                total = f"({self.h.stored}) * ({self.ambient.stored}) + ({self.flux.stored})"
            self.inflow = Field(f"h * ambient + flux of {name}", total, dim, timed)

    def _total(self, *call: Floats) -> Floats:
        """Called as f(X) or h(t, X). Each field gets its own copy, as it may write on it."""
        times = call[0] if len(call) == 2 else None
        points = call[-1]
        gain = self.h(points, times) * self.ambient(points.copy(), times)
        return gain + self.flux(points.copy(), times)


class _Transfer(Field):
    """h ≥ 0."""

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        values = super().__call__(points.copy(), times)
        if (values < 0).any():
            row = int(np.argmin(values))
            raise ValueError(_negative(f"{self.name} at {brief(points[row])}", values[row]))
        return values


def _negative(name: str, value: Any) -> str:
    return (
        f"{name} must be at least 0; got {brief(value)}. With h < 0 a wall feeds u in proportion "
        "to u, and there may be no unique solution. The condition is n·K∇u = h (ambient − u) + "
        "flux, with n the outward normal: check the sign."
    )


def no_unique_solution(what: str) -> str:
    return (
        f"{what} has no Dirichlet part, no h and no killing, so walks never end, and there is no "
        "unique solution. Give some part of its boundary a value or a Robin wall with h > 0, or "
        "add killing. The solution of mean zero is for an EllipticProblem in a bounded domain of "
        "up to 3 dimensions, and needs variance_reduction=True, and no shell or max_steps."
    )


Condition: TypeAlias = FieldLike | Neumann | Robin
BoundaryLike: TypeAlias = Condition | Mapping[str, Condition]


class KnownFunction(Protocol):
    """A function of points (n, d) and times, such as a potential or a control variate."""

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats: ...

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats: ...


class BoundaryValues:
    """The values and the walls on a domain's boundary.

    Attributes
    ----------
    fields : tuple of Field
        The values that cover some part.
    walls : tuple of WallFields
        The walls that cover some part.
    constant : float or None
        The value, if there is no wall and it is known to be the same everywhere.
    far_value : float or None
        The value given to an open domain's part "infinity".
    is_wall : ndarray of bool
        For each part index.
    constant_transfers, constant_inflows : ndarray
        For each part index, `transfer` and `inflow`: NaN where they vary, and 0 off the walls.
    potential : KnownFunction or None
        What `less` has subtracted from the solution.
    stored : object
        What a pickle holds.
    """

    def __init__(self, given: Any, domain: Domain, timed: bool, timed_h: bool) -> None:
        by_part = isinstance(given, Mapping)
        named = {str(name): x for name, x in given.items()} if by_part else {"default": given}
        labels = {name: f"boundary[{name!r}]" if by_part else "boundary" for name in named}
        fields = {
            name: Field(labels[name], value, domain.dim, timed)
            for name, value in named.items()
            if not is_wall(value)
        }
        stored = {name: fields[name].stored if name in fields else x for name, x in named.items()}
        self.stored: Any = stored if by_part else stored["default"]

        self.potential: KnownFunction | None = None
        self.far_value: float | None = None
        if domain.is_open and FAR_PART in named:
            self.far_value = _far_value(fields.get(FAR_PART), named.pop(FAR_PART))
        owners = _owners(list(named), domain)
        self._domain = domain
        self._owners = np.array(owners, object)
        walls = {
            name: WallFields(labels[name], self._spread(name, value), domain.dim, timed, timed_h)
            for name, value in named.items()
            if name not in fields
        }
        self._names = sorted(set(owners), key=lambda name: (name in walls, name))
        ranks = {name: rank for rank, name in enumerate(self._names)}
        self._rank_of_part = np.array([ranks[name] for name in owners], np.intp)
        self.fields = tuple(fields[name] for name in self._names if name in fields)
        self.walls = tuple(walls[name] for name in self._names if name in walls)
        self.is_wall = self._rank_of_part >= len(self.fields)
        self._tabulate_constants()

    def _held_by(self, name: str) -> Booleans:
        """The part indices that take their condition from this name."""
        is_real = self._domain.part_mask(None)
        return is_real & (self._owners == name) if is_real.any() else is_real

    def _spread(self, name: str, wall: Any) -> Any:
        """The wall, with any total as a flux."""
        if getattr(wall, "total", None) is None:
            return wall
        area, error = self._domain.measure_area(self._held_by(name))
        if not 0 < area < np.inf or error > _ROUGHEST_AREA * area:
            margin = f" ± {error:.1g}" if error else ""
            raise ValueError(
                f"{wall!r} needs a finite area above 0 that is known to five digits, and {name!r} "
                f"holds on an area of {area:.6g}{margin}. Give the flux through a unit of area."
            )
        if isinstance(wall.total, str):
            return Neumann(f"({wall.total}) / {float(area)!r}")
        return Neumann(wall.total / area)

    def part_mask(self, part: Any) -> Booleans:
        """`Domain.part_mask`, where "default" is all that the boundary mapping leaves out."""
        names = list(part) if isinstance(part, list | tuple) else [part]
        others = [name for name in names if not isinstance(name, str) or name != "default"]
        if len(others) == len(names):
            return self._domain.part_mask(part)
        is_chosen = self._held_by("default")
        if not is_chosen.any():
            raise ValueError(
                "'default' covers none of the boundary, as every part has a condition of its own. "
                "Name the parts."
            )
        return is_chosen | self._domain.part_mask(others) if others else is_chosen

    def _tabulate_constants(self) -> None:
        constants = [field.constant for field in self.fields]
        off_walls = [0.0] * len(self.fields)
        is_level = len(set(constants)) <= 1 and not self.walls
        self.constant = (constants or [0.0])[0] if is_level else None
        self._constants = self._by_part(constants + [None] * len(self.walls))
        self.constant_transfers = self._by_part([*off_walls, *(x.h.constant for x in self.walls)])
        self._given_inflows = self._by_part([*off_walls, *(x.inflow.constant for x in self.walls)])
        self.constant_inflows = self._given_inflows

    def __call__(self, points: Floats, parts: Integers, times: Floats | None = None) -> Floats:
        """The values at boundary points that lie on the parts with these indices; NaN on walls."""
        # The potential goes first, as a user's function may write on the points.
        known = None if self.potential is None else self.potential(points, times)
        if len(self.fields) == 1 and not self.walls:
            values = self.fields[0](points, times)
        else:
            values = self._evaluate(self._constants, self.fields, 0, points, parts, times)
        return values if known is None else values - known

    def less(self, potential: KnownFunction) -> BoundaryValues:
        """The conditions that u − potential meets. The `fields` and `walls` stay those of u."""
        changed = copy(self)
        changed.potential = potential
        changed.constant = None
        changed.constant_inflows = np.where(self.is_wall, np.nan, 0.0)
        return changed

    def transfer(self, points: Floats, parts: Integers, times: Floats | None = None) -> Floats:
        """h, at points on walls."""
        functions = [wall.h for wall in self.walls]
        first = len(self.fields)
        return self._evaluate(self.constant_transfers, functions, first, points, parts, times)

    def inflow(
        self, points: Floats, parts: Integers, times: Floats | None, conormals: Floats
    ) -> Floats:
        """What n·K∇u + h u must equal at points on walls, where K n is `conormals`."""
        functions = [wall.inflow for wall in self.walls]
        first = len(self.fields)
        values = self._evaluate(self._given_inflows, functions, first, points, parts, times)
        if self.potential is not None:
            values -= self.inflow_of(self.potential, points, parts, times, conormals)
        return values

    def inflow_of(
        self,
        known: KnownFunction,
        points: Floats,
        parts: Integers,
        times: Floats | None,
        conormals: Floats,
    ) -> Floats:
        """n·K∇v + h v for a `known` function v, which has a `gradient`."""
        total = np.einsum("ni,ni->n", conormals, known.gradient(points, times))
        transfers = self.transfer(points, parts, times)
        return total + transfers * known(points, times) if transfers.any() else total

    def constants(self, parts: Integers) -> Floats:
        """Each part's value, or on a wall its inflow; NaN where that varies."""
        return np.where(self.is_wall, self._given_inflows, self._constants)[parts]

    def field_indices(self, parts: Integers) -> Integers:
        """Each part's place among `fields` followed by `walls`."""
        return self._rank_of_part[parts]

    def names_apart_from(self, parts: Integers) -> list[str]:
        """The names, other than "default", whose values none of these part indices takes."""
        met = set(self._rank_of_part[parts].tolist())
        return [name for i, name in enumerate(self._names) if i not in met and name != "default"]

    def _by_part(self, constants: Sequence[float | None]) -> Floats:
        return np.array(constants, np.float64)[self._rank_of_part]

    def _evaluate(
        self,
        constants: Floats,
        functions: Sequence[Callable[[Floats, Floats | None], Floats]],
        first_rank: int,
        points: Floats,
        parts: Integers,
        times: Floats | None,
    ) -> Floats:
        values = constants[parts]
        if len(varying := np.flatnonzero(np.isnan(values))):
            ranks = self._rank_of_part[parts[varying]]
            for rank, function in enumerate(functions, first_rank):
                if len(rows := varying[ranks == rank]):
                    values[rows] = function(points[rows], None if times is None else times[rows])
        return values


def _far_value(field: Field | None, given: Any) -> float:
    if field is None or field.constant is None:
        raise ValueError(
            f"boundary[{FAR_PART!r}] must be a number; got {brief(given)}. For a field that grows "
            "far away, such as E*x, solve for u less that field: subtract it from the boundary "
            "values."
        )
    return field.constant


def _owners(names: list[str], domain: Domain) -> list[str]:
    """For each part index, the name that gives its values.

    A part from `with_parts` beats every older one. Otherwise a smaller group beats a larger one.
    """
    groups = domain.part_groups()
    unknown = [name for name in names if name != "default" and name not in groups]
    if unknown:
        raise ValueError(
            f"boundary names the unknown part(s) {_listed(unknown)}."
            f"{nearest_names(unknown[0], domain.parts)} The domain's parts are "
            f"{_listed(list(domain.parts))}, and 'default' stands for the rest."
        )
    chosen = [name for name in domain.chosen_parts if name in names]
    own = sorted(groups.keys() & set(names) - set(chosen), key=lambda x: (-len(groups[x]), x))
    owners: dict[int, str] = {}
    for name in own + chosen:
        group = set(groups[name])
        for rival in sorted({owners[index] for index in group if index in owners}):
            # A newer part may take some of an older one, but a value must not be lost whole.
            is_clash = group >= set(groups[rival])
            if is_clash or not (name in chosen or group < set(groups[rival])):
                raise ValueError(
                    f"boundary gives values for both {rival!r} and {name!r}, which name the same "
                    "piece of the boundary. Remove one of them."
                )
        owners |= dict.fromkeys(group, name)
    uncovered = [name for name, group in groups.items() if not owners.keys() >= set(group)]
    if uncovered and "default" not in names:
        raise ValueError(
            f"boundary has no value for the part(s) {_listed(uncovered)}. Add them, or add "
            f"'default' for the rest. The domain's parts are {_listed(list(groups))}."
        )
    if not groups:
        return []
    carried = {index: owners.get(index, "default") for group in groups.values() for index in group}
    spare = next(iter(carried.values()))  # For indices that no surface carries.
    n_parts = max(1 + max(carried), 0 if outer_box(domain) is None else 2 * domain.dim)
    return [carried.get(index, spare) for index in range(n_parts)]


def _listed(names: list[str], limit: int = 50) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more
