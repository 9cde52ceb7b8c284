"""Boundary data: one field, or one for each named part."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from ..domains import FAR_PART, Domain, is_open, part_groups
from ._field import Field, FieldLike

BoundaryLike: TypeAlias = FieldLike | Mapping[str, FieldLike]


class BoundaryValues:
    """The fields on a domain's boundary.

    Attributes
    ----------
    fields : tuple of Field
        Those that cover some part.
    constant : float or None
        The value, if it is known to be the same everywhere.
    far_value : float or None
        The value given to an open domain's part "infinity".
    stored : object
        What a pickle holds.
    """

    def __init__(self, given: Any, domain: Domain, timed: bool) -> None:
        self.fields: tuple[Field, ...]
        self._names: list[str] = []
        self.far_value: float | None = None
        if isinstance(given, Mapping):
            named = {
                str(name): Field(f"boundary[{name!r}]", value, domain.dim, timed)
                for name, value in given.items()
            }
            self.stored: Any = {name: field.stored for name, field in named.items()}
            if is_open(domain) and FAR_PART in named:
                self.far_value = _far_value(named.pop(FAR_PART))
            used, self._field_of_part = np.unique(_owners(list(named), domain), return_inverse=True)
            self._names = used.tolist()
            self.fields = tuple(named[name] for name in self._names)
        else:
            self.fields = (Field("boundary", given, domain.dim, timed),)
            self.stored = self.fields[0].stored
        constants = [field.constant for field in self.fields]
        self.constant = (constants or [0.0])[0] if len(set(constants)) <= 1 else None
        self._constants = np.array([constant or 0.0 for constant in constants])

    def __call__(self, points: Floats, parts: Integers, times: Floats | None = None) -> Floats:
        """The values at boundary points that lie on the parts with these indices."""
        if len(self.fields) == 1:
            return self.fields[0](points, times)
        owners = self._field_of_part[parts]
        values = self._constants[owners]
        for index, field in enumerate(self.fields):
            if field.constant is None and (rows := np.flatnonzero(owners == index)).size:
                values[rows] = field(points[rows], None if times is None else times[rows])
        return values

    def field_indices(self, parts: Integers) -> Integers:
        """Which of `fields` gives the values on each of these parts."""
        return self._field_of_part[parts] if self._names else np.zeros_like(parts)

    def names_apart_from(self, parts: Integers) -> list[str]:
        """The names, other than "default", whose values none of these part indices takes."""
        met = set(self._field_of_part[parts].tolist()) if self._names else set()
        return [name for i, name in enumerate(self._names) if i not in met and name != "default"]


def _far_value(field: Field) -> float:
    if field.constant is None:
        raise ValueError(
            f"{field.name} must be a number; got {field.stored!r}. For a field that grows far "
            "away, such as E*x, solve for u less that field: subtract it from the boundary values."
        )
    return field.constant


def _owners(names: list[str], domain: Domain) -> list[str]:
    """For each part index, the name that gives its values. A smaller group beats a larger one."""
    groups = part_groups(domain)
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
    n_parts = 1 + max(index for group in groups.values() for index in group)
    spare = "default" if "default" in names else names[0]  # For indices that no surface carries.
    return [owners.get(index, spare) for index in range(n_parts)]


def _listed(names: list[str], limit: int = 50) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more
