"""The triangles or segments that a file lists, with the objects and groups that hold them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers, brief
from ._features import Feature, composed, folded, listed, pick_feature


class Section(NamedTuple):
    """The names of an object and of a group within it, which may be empty, and further names."""

    owner: str = ""
    group: str = ""
    others: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Elements:
    """Triangles of shape (m, 3) or segments of shape (m, 2), as indices into `vertices`.

    Element i lies in `sections[section_of[i]]`. `metres` is the file's unit, if it states one.
    If its objects `are_solids`, one that lies within another is buried in it, and is no cavity.
    Triangles that were cut from curved faces are within `chord_error` of them.
    A drawing's segments follow its curves, and `curve_of` numbers these.
    """

    vertices: Floats
    corners: Integers
    section_of: Integers
    sections: Sequence[Section]
    metres: float | None = None
    are_solids: bool = False
    curve_of: Integers | None = None
    chord_error: float = 0.0

    @classmethod
    def unnamed(cls, vertices: Floats, corners: Integers) -> Elements:
        return cls(vertices, corners, np.zeros(len(corners), np.intp), [Section()])

    @classmethod
    def from_objects(cls, objects: Sequence[tuple[Section, Floats, Integers]]) -> Elements:
        """Join objects that each have names, vertices and elements."""
        if not objects:
            raise ValueError("there are no triangles.")
        sections, vertices, faces = zip(*objects, strict=True)
        for own_vertices, own_faces in zip(vertices, faces, strict=True):
            check_mesh(own_vertices, own_faces)
        offsets = np.cumsum([0, *map(len, vertices[:-1])])
        return cls(
            np.concatenate(vertices),
            np.concatenate([own + offset for own, offset in zip(faces, offsets, strict=True)]),
            np.repeat(np.arange(len(objects)), list(map(len, faces))),
            sections,
        )

    def rows(self, which: Integers) -> Elements:
        curves = None if self.curve_of is None else self.curve_of[which]
        corners = self.corners[which]
        section_of = self.section_of[which]
        return replace(self, corners=corners, section_of=section_of, curve_of=curves)

    def select(self, feature: Feature) -> Elements:
        """The elements of some objects, or of some groups if there are not several objects."""
        used = np.unique(self.section_of).tolist()
        keys = [section.owner or index for index, section in enumerate(self.sections)]
        if len({self.sections[index].owner for index in used}) == 1:
            keys = [section.group or key for section, key in zip(self.sections, keys, strict=True)]
        choices = list(dict.fromkeys(keys[index] for index in used))
        names = [[key if isinstance(key, str) else ""] for key in choices]
        main = {folded(name) for (name,) in names}
        kept = []
        for one in listed(feature):
            is_other = isinstance(one, str) and folded(one) not in main
            found = [i for i in used if is_other and folded(str(one)) in self._all_names(i)]
            chosen = None if found else choices[pick_feature(one, names)]
            kept += found or [index for index in used if keys[index] == chosen]
        return self.rows(np.flatnonzero(np.isin(self.section_of, kept)))

    def _all_names(self, index: int) -> set[str]:
        owner, group, others = self.sections[index]
        return {folded(name) for name in (owner, group, *others) if name}

    def labels(self) -> tuple[list[str], Integers] | None:
        """The part names and each element's index among them, unless all would share one."""
        names = list(map(_label, self.sections))
        distinct = dict.fromkeys(names[index] for index in np.unique(self.section_of))
        if len(distinct) < 2:
            return None
        position = {name: index for index, name in enumerate(distinct)}
        return list(distinct), np.array([position.get(name, 0) for name in names])[self.section_of]

    def aliases(self) -> dict[str, list[int]]:
        """The sections that each further name covers. One of several objects is such a name."""
        used = {index: self.sections[index] for index in np.unique(self.section_of).tolist()}
        labels = {index: _label(section) for index, section in used.items()}
        owners = {section.owner for section in used.values()}
        taken = set(labels.values())
        aliases: dict[str, list[int]] = {}
        for index, (owner, _, others) in used.items():
            is_new = len(owners) > 1 and composed(owner) not in taken
            for name in filter(_is_name, [owner] * is_new + list(others)):
                aliases.setdefault(composed(name), []).append(index)
        for index, label in labels.items():
            aliases.get(label, []).append(index)
        return aliases

    def objects(self) -> Integers:
        """For each element, the number of its object."""
        owners = [section.owner for section in self.sections]
        return np.unique(owners, return_inverse=True)[1][self.section_of]


def _is_name(name: str) -> bool:
    # A boundary mapping reserves "default", which is also OBJ's word for no group.
    return name not in ("", "default")


def _label(section: Section) -> str:
    return composed(next(filter(_is_name, (section.group, section.owner)), "unnamed"))


def check_mesh(vertices: Floats, indices: Integers) -> None:
    """Refuse coordinates that are not finite, and indices of vertices that are not there."""
    finite = np.isfinite(vertices).all(axis=1)
    if not finite.all():
        index = int(np.argmin(finite))
        raise ValueError(
            f"vertex {index} has a NaN or infinite coordinate: {brief(vertices[index])}."
        )
    outside = (indices < 0) | (indices >= len(vertices))
    if outside.any():
        raise ValueError(
            f"a face has the vertex index {indices[outside][0]}, which is out of range: there are "
            f"{len(vertices)} vertices, numbered from 0."
        )
