"""The triangles or segments that a file lists, with the objects and groups that hold them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._arguments import Floats, Integers, brief
from ._features import composed, pick_feature

# A scene can repeat a mesh any number of times, so a small file may stand for a huge surface.
MAX_TRIANGLES = 50_000_000


@dataclass(frozen=True, eq=False)
class Elements:
    """Triangles of shape (m, 3) or segments of shape (m, 2), as indices into `vertices`.

    Element i lies in the section `sections[section_of[i]]`: the names of an object and of a group
    within it, either of which may be empty.
    """

    vertices: Floats
    corners: Integers
    section_of: Integers
    sections: Sequence[tuple[str, str]]

    @classmethod
    def unnamed(cls, vertices: Floats, corners: Integers) -> Elements:
        return cls(vertices, corners, np.zeros(len(corners), np.intp), [("", "")])

    @classmethod
    def from_objects(cls, objects: Sequence[tuple[str, Floats, Integers]]) -> Elements:
        """Join objects that each have a name, vertices and triangles."""
        if not objects:
            raise ValueError("there are no triangles.")
        names, vertices, faces = zip(*objects, strict=True)
        for own_vertices, own_faces in zip(vertices, faces, strict=True):
            check_mesh(own_vertices, own_faces)
        offsets = np.cumsum([0, *map(len, vertices[:-1])])
        return cls(
            np.concatenate(vertices),
            np.concatenate([own + offset for own, offset in zip(faces, offsets, strict=True)]),
            np.repeat(np.arange(len(objects)), list(map(len, faces))),
            [(name, "") for name in names],
        )

    def select(self, feature: str | int) -> Elements:
        """The elements of one object, or of one group if there are not several objects."""
        used = np.unique(self.section_of)
        keys = [owner or index for index, (owner, _) in enumerate(self.sections)]
        if len({self.sections[index][0] for index in used}) == 1:
            keys = [group or keys[index] for index, (_, group) in enumerate(self.sections)]
        choices = list(dict.fromkeys(keys[index] for index in used))
        names = [[key if isinstance(key, str) else ""] for key in choices]
        chosen = choices[pick_feature(feature, names)]
        kept = np.array([key == chosen for key in keys])[self.section_of]
        return replace(self, corners=self.corners[kept], section_of=self.section_of[kept])

    def labels(self) -> tuple[list[str], Integers] | None:
        """The part names and each element's index among them, unless all would share one."""
        # A boundary mapping reserves "default", which is also OBJ's word for no group.
        names = [
            composed(next((n for n in (group, owner) if n not in ("", "default")), "unnamed"))
            for owner, group in self.sections
        ]
        distinct = dict.fromkeys(names[index] for index in np.unique(self.section_of))
        if len(distinct) < 2:
            return None
        position = {name: index for index, name in enumerate(distinct)}
        return list(distinct), np.array([position.get(name, 0) for name in names])[self.section_of]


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
