"""The Object File Format, OFF, as text."""

from __future__ import annotations

import re
from array import array

import numpy as np

from .._arguments import brief
from ..tables import decode, lines_of
from ._elements import Elements, check_mesh
from ._triangulate import triangulate

KEYWORD = re.compile(r"(ST)?C?N?OFF", re.IGNORECASE)


def read_off(data: bytes) -> Elements:
    """The file's faces as triangles. Colours and normals are passed over."""
    uncommented = (line.partition("#")[0].strip() for line in lines_of(decode(data)))
    rows = ((number, line) for number, line in enumerate(uncommented, start=1) if line)
    first = next(rows, (0, ""))[1]
    keyword = KEYWORD.match(first)
    if keyword is None and not re.fullmatch(r"\d+(\s+\d+){1,2}", first):
        raise ValueError(
            f"an OFF file starts with the word OFF, or its counts; this one starts {brief(first)}."
        )
    counts = first[keyword.end() if keyword else 0 :].strip() or next(rows, (0, ""))[1]
    if not (found := re.match(r"(\d{1,18})\s+(\d{1,18})\b", counts)):
        raise ValueError(
            f"the numbers of vertices and faces should follow OFF; got {brief(counts)}."
        )
    n_vertices, n_faces = map(int, found.groups())

    coordinates = array("d")
    indices = array("q")
    sizes = array("q")
    for number, line in rows:
        words = line.split()
        is_vertex = len(coordinates) < 3 * n_vertices
        try:
            if is_vertex:
                x, y, z = map(float, words[:3])
                coordinates.extend((x, y, z))
            else:
                sizes.append(int(words[0]))
                indices.extend([int(words[corner + 1]) for corner in range(sizes[-1])])
        except (ValueError, IndexError, OverflowError):
            raise ValueError(
                f"line {number}: {brief(line)} is not a {'vertex' if is_vertex else 'face'}. The "
                f"file is cut short, or its header wrongly claims {n_vertices} vertices and "
                f"{n_faces} faces."
            ) from None
    if len(coordinates) < 3 * n_vertices or len(sizes) < n_faces:
        raise ValueError(
            f"the file is cut short: its header claims {n_vertices} vertices and {n_faces} faces, "
            f"and it holds {len(coordinates) // 3} and {len(sizes)}."
        )
    vertices = np.asarray(coordinates).reshape(-1, 3)
    face_sizes = np.asarray(sizes)
    if len(sizes) > n_faces and (face_sizes[n_faces:] == 2).all():  # A list of edges.
        face_sizes = face_sizes[:n_faces]
    corners = np.asarray(indices)[: face_sizes.sum()]
    check_mesh(vertices, corners)
    return Elements.unnamed(vertices, triangulate(vertices, corners, face_sizes)[0])
