"""Wavefront OBJ: faces or polylines, with their objects and groups."""

from __future__ import annotations

import math
import warnings
from array import array
from collections.abc import Iterator

import numpy as np

from .._arguments import Integers, brief
from ..tables import decode, lines_of
from ._elements import Elements, Section
from ._triangulate import triangulate

# Exports often hold a few vertices that no face uses.
_FEW_LOOSE = 8
_LOOSE_SHARE = 0.05


class _Statements:
    """The ``f`` or the ``l`` statements of a file."""

    def __init__(self) -> None:
        self.indices, self.sizes, self.sections, self.lines = (array("q") for _ in range(4))

    def add(self, words: list[str], n_vertices: int, section: int, line: int) -> None:
        indices = [int(word.partition("/")[0]) for word in words]
        if min(indices) < 0:  # Counted back from the latest vertex.
            indices = [index + n_vertices + 1 if index < 0 else index for index in indices]
        self.indices.extend(indices)
        self.sizes.append(len(indices))
        self.sections.append(section)
        self.lines.append(line)

    def checked_indices(self, n_vertices: int) -> Integers:
        """The indices, numbered from 0."""
        indices = np.asarray(self.indices)
        outside = (indices < 1) | (indices > n_vertices)
        if outside.any():
            first = int(np.argmax(outside))
            raise ValueError(
                f"line {np.repeat(self.lines, self.sizes)[first]}: the vertex index "
                f"{indices[first]} is out of range: the {n_vertices} vertices count from 1."
            )
        return indices - 1


def read_obj(data: bytes) -> Elements:
    """The file's triangles or, if it has none, its segments. Materials are never opened."""
    coordinates = array("d")
    faces = _Statements()
    polylines = _Statements()
    sections = {Section(): 0}
    owner = ""
    section = 0
    for line, (keyword, *words) in _statements(decode(data)):
        try:
            if keyword == "v":
                coordinates.extend(_vertex(words))
            elif keyword in ("f", "l"):
                if len(words) < (3 if keyword == "f" else 2):
                    raise ValueError
                target = faces if keyword == "f" else polylines
                target.add(words, len(coordinates) // 3, section, line)
        except (ValueError, OverflowError):
            needs = {
                "v": "2 or 3 finite numbers, and no NaN",
                "f": "3 or more vertex indices",
                "l": "2 or more vertex indices",
            }
            raise ValueError(
                f"line {line}: {brief(' '.join([keyword, *words]))} is cut short or damaged: "
                f"it needs {needs[keyword]}."
            ) from None
        if keyword in ("o", "g"):
            name = " ".join(words)
            owner, group = (name, "") if keyword == "o" else (owner, name)
            # "g cube left" is two groups by the standard, but many programs mean one name.
            others = tuple(words) if keyword == "g" and len(words) > 1 else ()
            section = sections.setdefault(Section(owner, group, others), len(sections))
        elif keyword in ("curv", "surf"):
            raise ValueError(f"line {line}: free-form curves are not read. Export polygons.")

    vertices = np.asarray(coordinates).reshape(-1, 3)
    if faces.sizes:
        indices = faces.checked_indices(len(vertices))
        _warn_if_cut_short(len(vertices), np.append(indices, np.asarray(polylines.indices) - 1))
        triangles, face_of = triangulate(vertices, indices, np.asarray(faces.sizes))
        return Elements(vertices, triangles, np.asarray(faces.sections)[face_of], list(sections))
    if polylines.sizes:
        indices = polylines.checked_indices(len(vertices))
        sizes = np.asarray(polylines.sizes)
        starts = np.delete(np.arange(len(indices)), np.cumsum(sizes) - 1)
        segments = np.column_stack([indices[starts], indices[starts + 1]])
        return Elements(
            vertices, segments, np.repeat(polylines.sections, sizes - 1), list(sections)
        )
    cause = "it is cut short, or a point cloud" if len(vertices) else "it is not an OBJ file"
    raise ValueError(f"the file has no faces (f) and no polylines (l): {cause}.")


def _warn_if_cut_short(n_vertices: int, used: Integers) -> None:
    """The format has no count and no end mark, but an object's vertices come before its faces."""
    n_loose = n_vertices - np.count_nonzero(np.bincount(used[used >= 0].clip(max=n_vertices)))
    if n_loose >= max(_FEW_LOOSE, _LOOSE_SHARE * n_vertices):
        warnings.warn(
            f"{n_loose} of the file's {n_vertices} vertices belong to no face, so it may have "
            "been cut short.",
            stacklevel=2,
        )


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each statement, which a backslash may carry on to the next line."""
    carried: list[str] = []
    for number, line in enumerate(lines_of(text), start=1):
        words = line.split()
        if "#" in line:  # A name such as Body#2 is no comment.
            is_name = words[0] in ("o", "g")
            words = line.partition(" #" if is_name else "#")[0].split()
        if words and words[-1].endswith("\\"):
            carried += " ".join(words)[:-1].split()
        elif carried or words:
            yield number, carried + words
            carried = []


def _vertex(words: list[str]) -> tuple[float, float, float]:
    x, y, z = map(float, words[:3] if len(words) > 2 else [*words, "0"])
    if not math.isfinite(x + y + z):
        raise ValueError
    return x, y, z
