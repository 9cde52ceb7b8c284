"""The boundary's segments or triangles, cut finely enough to carry a solution, and VTK files."""

from __future__ import annotations

import re
import warnings
from base64 import b64encode
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self
from urllib.parse import quote
from xml.sax.saxutils import quoteattr
from zlib import crc32

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Floats, Integers
from .._storage import atomic_path
from ..domains import Domain, first_equal_row, following, in_space, side_lengths
from ..problems import Materials

MAX_FACETS = 10_000_000
# A corner's value is taken this fraction of the way to its facet's centre. Where two parts meet,
# each so gets its own value.
_INWARDS = 1e-6
# Up to this many parts each get an array that is 1 on them.
_MOST_MASKS = 100
VTK_SUFFIXES = (".vtk", ".vtu")
# VTK's numbers for cells, by their number of corners.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 9, 8: 12}
# VTK reads a legacy file's names into a buffer of 256 bytes.
_LONGEST_NAME = 255


class Foci(NamedTuple):
    """Places about which facets are small, and the longest side at each."""

    points: Floats
    lengths: Floats

    def lengths_for(self, corners: Floats, longest: float) -> Floats:
        """What each side may measure: about a focus's length plus half the distance from it."""
        middles = (corners + following(corners)) / 2
        # With twice its length as a further coordinate, a focus is at hypot(distance, 2 length).
        tree = KDTree(np.column_stack([self.points, 2 * self.lengths]))
        distances = tree.query(np.pad(middles, [(0, 0), (0, 0), (0, 1)]))[0]
        return np.minimum(distances / 2, longest)


class BoundaryMesh(NamedTuple):
    """Facets as rows of vertices. Each has a part index, and the number of its name in `groups`.

    Parts and materials have vertices of their own. `points` holds the boundary point that stands
    for each vertex.
    """

    vertices: Floats
    points: Floats
    facets: Integers
    names: Integers
    indices: Integers
    groups: dict[str, tuple[int, ...]]
    materials: Integers | None = None

    @classmethod
    def of(
        cls,
        domain: Domain,
        spacing: float,
        materials: Materials | None = None,
        foci: Foci | None = None,
    ) -> Self:
        """The domain's facets, with no side longer than `spacing`."""
        corners, indices = domain.facets()
        numbers = np.zeros_like(indices)
        if materials is not None:
            cut = materials.partition.facets()
            corners = cut.corners[cut.other < 0]
            indices = cut.part[cut.other < 0]
            numbers = cut.material[cut.other < 0]
        corners, rows = bisected(corners, spacing, MAX_FACETS, foci)
        if side_lengths(corners).max() > spacing:
            raise ValueError(
                f"spacing {spacing:g} would cut the surface into over {MAX_FACETS:,} pieces. "
                "Raise it."
            )
        indices = indices[rows]
        dim = domain.dim
        keys = np.column_stack(
            [corners.reshape(-1, dim), indices.repeat(dim), numbers[rows].repeat(dim)]
        )
        first, facets = np.unique(first_equal_row(keys), return_inverse=True)
        vertices = keys[first, :dim]
        inner = vertices + _INWARDS * (corners[first // dim].mean(axis=1) - vertices)
        points = domain.closest_points(inner)[0]
        names = shown_parts(domain)[indices]
        mesh = cls(vertices, points, facets.reshape(-1, dim), names, indices, domain.part_groups())
        return mesh if materials is None else mesh._replace(materials=numbers[rows])

    def dataset(self, fields: dict[str, Floats]) -> Dataset:
        """With these columns of values at the vertices."""
        groups = self.groups
        dim = self.facets.shape[1]
        masked = groups if len(groups) <= _MOST_MASKS else {}
        masks: dict[str, Integers] = {
            name: np.isin(self.indices, masked[name]).astype(np.intp) for name in masked
        }
        names = {name: np.array([number, dim - 1]) for number, name in enumerate(groups)}
        vertices = in_space(self.vertices)
        masks["part"] = self.names
        if self.materials is not None:
            masks["material"] = self.materials
        return Dataset(vertices, [self.facets], fields, masks, names)


def shown_parts(domain: Domain) -> Integers:
    """For each part index, the place in `parts` of its newest chosen name, or its most specific."""
    groups = domain.part_groups()
    names = np.zeros(len(domain.part_mask(None)), np.intp)
    by_size = sorted(enumerate(groups.values()), key=lambda item: (-len(item[1]), -item[0]))
    chosen = [(domain.parts.index(name), groups[name]) for name in domain.chosen_parts]
    for number, group in by_size + chosen:
        names[list(group)] = number
    return names


def bisected(
    corners: Floats, length: float, most: int, foci: Foci | None = None
) -> tuple[Floats, Integers]:
    """Halve the longest sides down to `length`, while under `most` facets. Also their origins.

    Whether a side is halved depends on that side alone, so neighbours end with the same corners.
    Columns past the coordinates hold values, which are interpolated.
    """
    origins = np.arange(len(corners))
    dim = corners.shape[1]
    while True:
        sides = side_lengths(corners[..., :dim])
        limits = length if foci is None else foci.lengths_for(corners, length)
        sides[sides <= limits] = 0
        rows = np.flatnonzero(sides.any(axis=1))
        # A side that is n times too long ends in at least n pieces.
        if len(rows) == 0 or len(corners) + len(rows) > most or sides.max() > most * length:
            return corners, origins
        start = sides[rows].argmax(axis=1)
        halves = corners[rows]
        corners = corners.copy()
        middles = (corners[rows, start] + corners[rows, (start + 1) % dim]) / 2
        corners[rows, start] = halves[np.arange(len(rows)), (start + 1) % dim] = middles
        corners = np.concatenate([corners, halves])
        origins = np.append(origins, origins[rows])


class Dataset(NamedTuple):
    """`cells` holds the corners of the cells of each kind.

    `names` gives each part's number in the cell field ``part``, and its dimension, as Gmsh does.
    """

    points: Floats
    cells: list[Integers]
    fields: dict[str, Floats]
    cell_fields: dict[str, Integers]
    names: dict[str, Integers]

    def per_cell(self, values: list[int]) -> Integers:
        return np.repeat(values, [len(block) for block in self.cells])

    @property
    def types(self) -> Integers:
        return self.per_cell([_CELL_TYPES[block.shape[1]] for block in self.cells])


def write_vtk(path: Path, dataset: Dataset) -> None:
    """Write in the format that the suffix names. The file is replaced only once it is complete."""
    suffix = path.suffix.lower()
    if suffix not in VTK_SUFFIXES:
        raise ValueError(f"path must end in .vtu or .vtk; got {str(path)!r}.")
    write = _write_legacy if suffix == ".vtk" else _write_xml
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        write(file, dataset)


def _legacy_name(name: str) -> str:
    """A name as one word of UTF-8. One that is too long is cut, and ends in a checksum."""
    word = re.sub(r'[\s%"\x00-\x1f]', lambda found: quote(found[0]), name).encode()
    if len(word) <= _LONGEST_NAME:
        return word.decode()
    start = word[: _LONGEST_NAME - 9].decode(errors="ignore")
    short = re.sub(r"%\w?$", "", start) + f"~{crc32(word):08x}"
    warnings.warn(
        f"The name {name!r} is too long for .vtk, and is written as {short!r}. Write .vtu to keep "
        "it whole.",
        stacklevel=1,
    )
    return short


def _write_legacy(file: BinaryIO, dataset: Dataset) -> None:
    """The legacy format. It is binary, as its text form has no NaN."""

    def section(title: str, array: Any, dtype: str) -> None:
        file.write(f"{title}\n".encode())
        file.write(array.astype(dtype).tobytes() + b"\n")

    def whole_numbers(title: str, arrays: dict[str, Integers]) -> None:
        file.write(f"{title} {len(arrays)}\n".encode() if arrays else b"")
        for name, values in arrays.items():
            section(f"{_legacy_name(name)} 1 {len(values)} int", values, ">i4")

    n_points = len(dataset.points)
    types = dataset.types
    sized = [np.insert(block, 0, block.shape[1], axis=1).ravel() for block in dataset.cells]
    file.write(b"# vtk DataFile Version 3.0\nwossurrogate\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
    whole_numbers("FIELD parts", dataset.names)
    section(f"POINTS {n_points} double", dataset.points, ">f8")
    section(f"CELLS {len(types)} {sum(map(len, sized))}", np.concatenate(sized), ">i4")
    section(f"CELL_TYPES {len(types)}", types, ">i4")
    file.write(f"POINT_DATA {n_points}\n".encode())
    others = dict(dataset.fields)
    section("SCALARS u double 1\nLOOKUP_TABLE default", others.pop("u"), ">f8")
    if others:
        file.write(f"FIELD results {len(others)}\n".encode())
    for name, values in others.items():
        section(f"{name} {values.shape[1]} {n_points} double", values, ">f8")
    whole_numbers(f"CELL_DATA {len(types)}\nFIELD parts", dataset.cell_fields)


def _write_xml(file: BinaryIO, dataset: Dataset) -> None:
    """The XML format, with each array in base 64."""

    def array(name: str, values: Any, kind: str) -> None:
        raw = values.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        shape = f'NumberOfTuples="{len(values)}"{width}'
        file.write(
            f'<DataArray type="{kind}" Name={quoteattr(name)} {shape} format="binary">'.encode()
        )
        file.write(b64encode(len(raw).to_bytes(8, "little") + raw) + b"</DataArray>\n")

    types = dataset.types
    file.write(
        b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
    )
    for name, numbers in dataset.names.items():
        array(name, numbers, "Int32")
    file.write(
        "</FieldData>\n"
        f'<Piece NumberOfPoints="{len(dataset.points)}" NumberOfCells="{len(types)}">\n'
        '<PointData Scalars="u">\n'.encode()
    )
    for name, values in dataset.fields.items():
        array(name, values, "Float64")
    file.write(b"</PointData>\n<CellData>\n")
    for name, numbers in dataset.cell_fields.items():
        array(name, numbers, "Int32")
    file.write(b"</CellData>\n<Points>\n")
    array("points", dataset.points, "Float64")
    file.write(b"</Points>\n<Cells>\n")
    array("connectivity", np.concatenate([block.ravel() for block in dataset.cells]), "Int64")
    array(
        "offsets", dataset.per_cell([block.shape[1] for block in dataset.cells]).cumsum(), "Int64"
    )
    array("types", types, "UInt8")
    file.write(b"</Cells>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
