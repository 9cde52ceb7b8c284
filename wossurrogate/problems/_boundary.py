"""Boundary data: one value or wall, or one for each named part."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._arguments import Floats, Integers, brief
from ..domains import FAR_PART, Domain, outer_box
from ._field import Field, FieldLike
from ._walls import Neumann, Robin, WallFields, is_wall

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

    def __init__(self, given: Any, domain: Domain, timed: bool) -> None:
        by_part = isinstance(given, Mapping)
        named = {str(name): x for name, x in given.items()} if by_part else {"default": given}
        labels = {name: f"boundary[{name!r}]" if by_part else "boundary" for name in named}
        fields = {
            name: Field(labels[name], value, domain.dim, timed)
            for name, value in named.items()
            if not is_wall(value)
        }
        walls = {
            name: WallFields(labels[name], value, domain.dim, timed)
            for name, value in named.items()
            if name not in fields
        }
        stored = {name: fields[name].stored if name in fields else x for name, x in named.items()}
        self.stored: Any = stored if by_part else stored["default"]

        self.potential: KnownFunction | None = None
        self.far_value: float | None = None
        if domain.is_open and FAR_PART in named:
            self.far_value = _far_value(fields.get(FAR_PART), named.pop(FAR_PART))
        owners = _owners(list(named), domain)
        self._names = sorted(set(owners), key=lambda name: (name in walls, name))
        ranks = {name: rank for rank, name in enumerate(self._names)}
        self._rank_of_part = np.array([ranks[name] for name in owners], np.intp)
        self.fields = tuple(fields[name] for name in self._names if name in fields)
        self.walls = tuple(walls[name] for name in self._names if name in walls)
        self.is_wall = self._rank_of_part >= len(self.fields)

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
    """For each part index, the name that gives its values. A smaller group beats a larger one."""
    groups = domain.part_groups()
    unknown = [name for name in names if name != "default" and name not in groups]
    if unknown:
        raise ValueError(
            f"boundary names the unknown part(s) {_listed(unknown)}. The domain's parts are "
            f"{_listed(list(domain.parts))}, and 'default' stands for the rest."
        )
    owners: dict[int, str] = {}
    for name in sorted(set(names) & set(groups), key=lambda name: (-len(groups[name]), name)):
        for index in groups[name]:
            rival = owners.get(index)
            if rival is not None and not set(groups[name]) < set(groups[rival]):
                raise ValueError(
                    f"boundary gives values for both {rival!r} and {name!r}, which name the same "
                    "piece of the boundary. Remove one of them."
                )
            owners[index] = name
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
