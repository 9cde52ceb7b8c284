"""What readers share: a file's triangles or segments, their names and unit, and limits."""

from __future__ import annotations

import difflib
import math
import numbers
import unicodedata
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._arguments import Floats, Integers, as_number, brief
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


# Units of length, and the options that turn a file's coordinates into the domain's.


# Each unit's name, its length in metres, and its other spellings.
_UNITS = {
    "nm": (1e-9, "nanometre nanometer"),
    "um": (1e-6, "micrometre micrometer micron μm"),
    "mm": (1e-3, "millimetre millimeter"),
    "cm": (1e-2, "centimetre centimeter"),
    "dm": (1e-1, "decimetre decimeter"),
    "m": (1.0, "metre meter"),
    "km": (1e3, "kilometre kilometer"),
    "mil": (2.54e-5, "thou"),
    "in": (0.0254, "inch inches"),
    "ft": (0.3048, "foot feet"),
    "yd": (0.9144, "yard"),
    "mi": (1609.344, "mile"),
}
_METRES = {word: size for name, (size, words) in _UNITS.items() for word in (name, *words.split())}


# As a fraction of a shape's size: what six printed digits or single precision can leave.
ROUNDING = 1e-6


class Tolerance(NamedTuple):
    """How far facets may be from curves, as fractions of the diagonal: by default, and at least."""

    usual: float
    least: float


SOLID_TOLERANCE = Tolerance(1e-4, 1e-6)
OUTLINE_TOLERANCE = Tolerance(1e-5, 1e-10)


def metres_in(unit: str) -> float | None:
    """The length of a unit, or None if the word is not known."""
    word = folded(unit)
    return _METRES.get(word) or (_METRES.get(word.removesuffix("s")) if len(word) > 3 else None)


def unit_name(metres: float) -> str:
    names = (name for name, row in _UNITS.items() if math.isclose(row[0], metres, rel_tol=1e-6))
    return next(names, f"{metres:.6g} m")


class Sizing(NamedTuple):
    """The unit that is asked for, in metres; a further scale; and the tolerance for curves."""

    metres: float | None
    scale: float
    tolerance: float | None

    @classmethod
    def checked(cls, unit: str | None, scale: float, tolerance: float | None) -> Sizing:
        metres = metres_in(unit) if isinstance(unit, str) else None
        if unit is not None and metres is None:
            raise ValueError(f"unit must be one of {', '.join(_UNITS)}; got {brief(unit)}.")
        if tolerance is not None:
            tolerance = as_number("tolerance", tolerance, above=0)
        return cls(metres, as_number("scale", scale, above=0), tolerance)

    def factor(self, stated: float | None) -> float:
        """What multiplies the coordinates of a file whose unit is `stated` metres."""
        if self.metres is None:
            return self.scale
        if stated is None:
            raise ValueError(
                f"the file states no unit, so it cannot be converted to {unit_name(self.metres)}. "
                "Give scale= instead, such as scale=0.001 from millimetres to metres."
            )
        return self.scale * float(f"{stated / self.metres:.15g}")

    def chord_error(self, stated: float | None, size: float, fractions: Tolerance) -> float:
        """The tolerance in the file's unit, for a shape whose diagonal is `size`."""
        usual, least = fractions
        if self.tolerance is None:
            return usual * size
        smallest = least * size * self.factor(stated)
        if self.tolerance < smallest:
            raise ValueError(
                f"tolerance={self.tolerance:g} would cut the curves into too many pieces. Give "
                f"{1.1 * smallest:.2g} or more, which is {least:g} of the shape's size."
            )
        return self.tolerance / self.factor(stated)


# What keeps a small or damaged file from costing unbounded time or memory in a library.


Key = TypeVar("Key", bound=Hashable)

# A scene can repeat a mesh any number of times, so a small file may stand for a huge surface.
MAX_TRIANGLES = 50_000_000
MAX_COPIES = 200_000


def expanded_size(
    root: Key, sizes: Mapping[Key, int], members: Mapping[Key, Sequence[tuple[Key, int]]]
) -> int:
    """The size of `root` with all that it refers to. `members` gives keys and numbers of copies."""
    graph = {key: [member for member, _ in own] for key, own in members.items()}
    totals: dict[Key, int] = {}
    try:
        for key in TopologicalSorter({root: [], **graph}).static_order():
            inner = sum(totals[member] * count for member, count in members.get(key, ()))
            totals[key] = min(sizes.get(key, 0) + inner, 10**18)
    except CycleError:
        raise ValueError("the file is damaged: one of its objects contains itself.") from None
    return totals[root]


def refuse_more(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"the file expands to {count:,} {what}, and the limit is {limit:,}.")


@contextmanager
def blaming(library: str, *passed: type[Exception]) -> Iterator[None]:
    """Libraries let out whatever a damaged file causes. Errors of the `passed` types are ours."""
    try:
        yield
    except passed:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"the file is damaged, and {library} stopped at {cause}") from None
