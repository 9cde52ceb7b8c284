"""STL, as text or binary. The file is checked before trimesh reads it."""

from __future__ import annotations

import io
import re

import numpy as np

from .._arguments import Floats, Integers, brief
from .._optional import import_extra
from ..tables import decode
from ._elements import Elements, Section

_HEADER_BYTES = 84
_TRIANGLE_BYTES = 50
_SOLID = re.compile(r"^[ \t]*(end[ \t]?)?solid\b(.*)", re.IGNORECASE | re.MULTILINE)
_NUMBER = r"[^\S\n]+[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?"
_BAD_VERTEX = re.compile(rf"vertex(?!({_NUMBER}){{3}}[^\S\n]*$).*", re.MULTILINE)


def is_binary_stl(data: bytes) -> bool:
    """Whether the size fits the count in the header. The word "solid" there proves nothing."""
    return len(data) > _HEADER_BYTES and len(data) == _claimed_size(data)


def read_stl(data: bytes) -> Elements:
    """The file's triangles. Each solid of a text file is an object."""
    if not is_binary_stl(data):
        # No text file has a count in bytes 80 to 83 that its size could bear out.
        is_padded = _HEADER_BYTES < _claimed_size(data) < len(data)
        if is_padded and not data[_claimed_size(data) :].strip(b"\x00\x1a \r\n"):
            data = data[: _claimed_size(data)]
        else:
            return _read_text(data)
    return Elements.from_objects([(Section(), *_triangles(data))])


def _claimed_size(data: bytes) -> int:
    return _HEADER_BYTES + _TRIANGLE_BYTES * int.from_bytes(data[80:_HEADER_BYTES], "little")


def _read_text(data: bytes) -> Elements:
    try:
        text = decode(data)
    except ValueError:
        text = ""
    if "facet" not in text[:4096].lower() and (not text or b"\x00" in data[80:]):
        claimed = (_claimed_size(data) - _HEADER_BYTES) // _TRIANGLE_BYTES
        held = max(len(data) - _HEADER_BYTES, 0) // _TRIANGLE_BYTES
        if claimed == held == 0:
            raise ValueError("the file has no triangles: it is empty or cut short.")
        raise ValueError(
            f"the header claims {claimed} triangles, and the file's {len(data)} bytes hold {held}: "
            f"it is {'cut short, ' * (claimed > held)}damaged or not an STL file."
        )
    marks = list(_SOLID.finditer(text))
    if not marks:
        raise ValueError(f"this is not an STL file: it starts {brief(text.lstrip()[:30])}.")
    if [bool(mark[1]) for mark in marks] != [False, True] * (len(marks) // 2):
        raise ValueError("the file is cut short or damaged: a solid has no endsolid line.")

    solids = []
    for start, end in zip(marks[::2], marks[1::2], strict=True):
        body = text[start.end() : end.start()].lower().replace("\xa0", " ")
        if bad := _BAD_VERTEX.search(body):
            line = text.count("\n", 0, start.end() + bad.start()) + 1
            raise ValueError(f"line {line}: {brief(bad[0])} needs 3 finite numbers, and no NaN.")
        n_facets = body.count("endfacet")
        n_vertices = body.count("vertex")
        if n_vertices != 3 * n_facets:
            raise ValueError(f"the file is damaged: {n_facets} facets have {n_vertices} vertices.")
        if n_facets:
            # Normals are not needed, and programs write anything for those of flat triangles.
            plain = f"solid\n{body.replace('normal', '')}\nendsolid".encode("ascii", "replace")
            solids.append((Section(start[2].strip()), *_triangles(plain)))
    return Elements.from_objects(solids)


def _triangles(data: bytes) -> tuple[Floats, Integers]:
    reader = import_extra("trimesh.exchange.stl", "mesh", "Reading STL")
    mesh = reader.load_stl(io.BytesIO(data))
    with np.errstate(invalid="ignore"):
        return np.asarray(mesh["vertices"], np.float64), np.asarray(mesh["faces"], np.intp)
