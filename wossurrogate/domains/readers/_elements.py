"""The triangles or segments that a file lists, and the names by which they are chosen."""

from __future__ import annotations

import difflib
import numbers
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers, brief
from .._faceted import is_numbered_face

Feature = str | int | Sequence[str | int]

_LISTED = 8


class Section(NamedTuple):
    """The names of an object and of a group within it, which may be empty, and further names.

    `regions` are the names of the solid that it bounds.
    """

    owner: str = ""
    group: str = ""
    others: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Elements:
    """Triangles of shape (m, 3) or segments of shape (m, 2), as indices into `vertices`.

    Element i lies in `sections[section_of[i]]`. `metres` is the file's unit, if it states one.
    If its objects `are_solids`, one that lies within another is buried in it, and is no cavity.
    Triangles that were cut from curved faces are within `chord_error` of them.
    The boundary of a mesh of cells has `body_of`: the connected set of cells behind each element.
    Its `interior` is the boundary of each of its regions, with the same vertices.
    """

    vertices: Floats
    corners: Integers
    section_of: Integers
    sections: Sequence[Section]
    metres: float | None = None
    are_solids: bool = False
    body_of: Integers | None = None
    chord_error: float = 0.0
    interior: Elements | None = None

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
        bodies = None if self.body_of is None else self.body_of[which]
        corners = self.corners[which]
        return replace(self, corners=corners, section_of=self.section_of[which], body_of=bodies)

    def select(self, feature: Feature | None) -> Elements:
        if feature is None:
            return self
        used = np.unique(self.section_of)
        kept = used[chosen_sections([self.sections[index] for index in used], feature)]
        return self.rows(np.flatnonzero(np.isin(self.section_of, kept)))

    def objects(self) -> Integers:
        """For each element, the number of its object."""
        owners = [section.owner for section in self.sections]
        return np.unique(owners, return_inverse=True)[1][self.section_of]


def placed(matrix: Floats, vertices: Any, faces: Any) -> tuple[Floats, Integers]:
    """A mesh under a 4 × 4 transform. Mirrored, it still faces the same way, in or out."""
    with np.errstate(all="ignore"):
        moved = np.asarray(vertices, np.float64) @ matrix[:3, :3].T + matrix[:3, 3]
        step = -1 if np.linalg.det(matrix[:3, :3]) < 0 else 1
    return moved, np.asarray(faces, np.intp)[:, ::step]


def labels_of(
    sections: Sequence[Section], section_of: Integers
) -> tuple[list[str], Integers] | None:
    """The part names and each element's index among them, unless all would share one."""
    names = list(map(_label, sections))
    distinct = dict.fromkeys(names[index] for index in np.unique(section_of))
    if len(distinct) < 2:
        return None
    position = {name: index for index, name in enumerate(distinct)}
    return list(distinct), np.array([position.get(name, 0) for name in names])[section_of]


def aliases_of(sections: Sequence[Section], section_of: Integers) -> dict[str, list[int]]:
    """The sections that each further name covers. One of several objects is such a name."""
    used = {index: sections[index] for index in np.unique(section_of).tolist()}
    labels = {index: _label(section) for index, section in used.items()}
    owners = {section.owner for section in used.values()}
    taken = set(labels.values())
    aliases: dict[str, list[int]] = {}
    for index, (owner, _, others, _) in used.items():
        is_new = len(owners) > 1 and composed(owner) not in taken
        for name in filter(_is_name, (owner, *others) if is_new else others):
            aliases.setdefault(composed(name), []).append(index)
    for index, label in labels.items():
        aliases.get(label, []).append(index)
    return dict(sorted(aliases.items(), key=lambda item: is_numbered_face(item[0])))


def chosen_sections(sections: Sequence[Section], feature: Feature) -> list[int]:
    """The sections of some objects, or of some groups if there are not several objects."""
    is_one_object = len({section.owner for section in sections}) == 1
    # An object without a name is known by its index alone.
    keys = [(is_one_object and x.group) or x.owner or index for index, x in enumerate(sections)]
    choices = list(dict.fromkeys(keys))
    names = [[key if isinstance(key, str) else ""] for key in choices]
    main = {folded(name) for (name,) in names}
    kept: set[int] = set()
    for one in listed(feature):
        is_alias = isinstance(one, str) and folded(one) not in main
        found = _called(str(one), sections) if is_alias else []
        if not found:
            chosen = choices[pick_feature(one, names)]
            found = [index for index, key in enumerate(keys) if key == chosen]
        kept.update(found)
    return sorted(kept)


def _called(name: str, sections: Sequence[Section]) -> list[int]:
    wanted = folded(name)
    every_name = ((x.owner, x.group, *x.others) for x in sections)
    return [index for index, names in enumerate(every_name) if wanted in map(folded, names)]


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


def listed(feature: Feature) -> list[str | int]:
    """One feature or several, as a list."""
    if isinstance(feature, list | tuple) and feature:
        return list(feature)
    return [feature]  # type: ignore[list-item]


def pick_feature(feature: str | int, names: Sequence[Sequence[str]]) -> int:
    """The index of `feature`. `names` has each shape's name, or "", its id, and other aliases."""
    if isinstance(feature, numbers.Integral) and not isinstance(feature, bool):
        return _checked_index(int(feature), names)
    if not isinstance(feature, str):
        raise TypeError(f"feature must be a name or an index; got {brief(feature)}.")
    # The name as it is; then, in any case, the name, the id too, and every alias.
    for spelling, count in ((str, 1), (folded, 1), (folded, 2), (folded, None)):
        wanted = spelling(feature)
        matches = [i for i, known in enumerate(names) if wanted in map(spelling, known[:count])]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"feature={feature!r} fits {len(matches)} features, with the indices "
                f"{brief(matches)}. Give one of those."
            )
    close = difflib.get_close_matches(feature, [known[0] for known in names], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Give {describe_features(names)}."
    raise ValueError(f"no feature is called {brief(feature)}. {hint}")


def _checked_index(feature: int, names: Sequence[Sequence[str]]) -> int:
    if not -len(names) <= feature < len(names):
        raise ValueError(f"feature={feature} is out of range. Give {describe_features(names)}.")
    index = feature % len(names)
    namesakes = [i for i, known in enumerate(names) if str(feature) in known[:2]]
    if namesakes and index not in namesakes:
        warnings.warn(
            f"feature={feature} is an index, counted from 0, but another feature has the id or "
            f"name {feature}. For that one give feature='{feature}', as text.",
            stacklevel=2,
        )
    return index


def describe_features(names: Sequence[Sequence[str]]) -> str:
    """The choices, for a message."""
    indices = f"an index from 0 to {len(names) - 1}"
    named = [brief(known[0]) for known in names if known[0]]
    if not named:
        return indices
    more = ", …" if len(named) > _LISTED else ""
    return f"{indices}, or a name: {', '.join(named[:_LISTED])}{more}"


def composed(text: str) -> str:
    """Text with each accented letter as one character, as it is typed. macOS may save two."""
    return unicodedata.normalize("NFC", text)


def folded(name: str) -> str:
    """A name without the differences in case, spacing and encoding that readers overlook."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
