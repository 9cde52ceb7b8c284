"""Gmsh and VTK meshes, read by meshio and reduced to their boundaries."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import Floats, Integers, brief
from .._optional import import_extra
from ..domains import first_equal_row
from ..tables import decode
from ._elements import Elements, Section, check_mesh
from ._features import Feature, listed, pick_feature
from ._limits import run_apart
from ._triangulate import triangulate

_MEMORY = 2**29
_MEMORY_PER_BYTE = 200
_SIGNS = {"gmsh": b"$MeshFormat", "vtk": b"# vtk DataFile", "vtu": b"<VTKFile"}
# The corners of each kind of cell, which come before its other nodes, and its dimension.
_KINDS = {
    **{"vertex": (1, 0), "line": (2, 1), "triangle": (3, 2), "quad": (4, 2), "polygon": (None, 2)},
    **{"tetra": (4, 3), "pyramid": (5, 3), "wedge": (6, 3), "hexahedron": (8, 3)},
    **{"pixel": (4, 2), "voxel": (8, 3)},
}
# Pixels and voxels list their corners row by row.
_ROUND_THE_CELL = {"pixel": [0, 1, 3, 2], "voxel": [0, 1, 3, 2, 4, 5, 7, 6]}
# The faces of a solid cell, by its number of corners.
_FACES = {
    4: "021 013 123 032",
    5: "0321 014 124 234 304",
    6: "021 345 0143 1254 2035",
    8: "0321 4567 0154 1265 2376 3047",
}
# Arrays in which programs number the groups of cells.
_GROUP_ARRAYS = "gmsh:physical", "part", "cellentityids", "modelfaceid", "medit:ref", "materialids"
_TRIANGLE = 5
_POLYGON = 7
_UNREAD = {
    rb'<VTKFile[^>]*"PolyData"': "VTK's PolyData in XML is not read. Save it as .vtk or .ply.",
    rb"<VTKFile[^>]*vtkLZ4": "VTK's LZ4 compression is not read. Save it with zlib, or with none.",
    rb'Name="face_connectivity"': "polyhedra are not read. Export tetrahedra.",
    rb"\$PartitionedEntities": "a partitioned mesh is read only in Gmsh's format 2.2. Save it so.",
}


def read_cells(data: bytes, module: str) -> Any:
    """The file as meshio's `module` reads it."""
    import_extra("meshio", "mesh", "Reading Gmsh and VTK")
    is_binary = re.search(rb'\$MeshFormat\s+\S+ 1 |\nBINARY\s|encoding="raw"', data) is not None
    if not is_binary:
        data = decode(data).lstrip().encode()
    if _SIGNS[module] not in data[:4096]:
        raise ValueError(
            f"the file should start with {_SIGNS[module].decode()}; it starts {brief(data[:20])}."
        )
    if module == "gmsh" and b"$EndElements" not in data:
        raise ValueError("the file is cut short, or has no mesh: there is no $EndElements.")
    for sign, message in _UNREAD.items():
        if re.search(sign, data):
            raise ValueError(message)
    if module == "vtk":
        data = _as_unstructured(_as_meshio_knows(data), is_binary)
    elif module == "vtu":  # Later versions differ only in polyhedra, and in a cell's inner nodes.
        data = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1)
    mesh = run_apart("read_cells", data, _MEMORY + _MEMORY_PER_BYTE * len(data), module)
    _check_counts(data, mesh)
    return mesh


def _check_counts(data: bytes, mesh: Any) -> None:
    """meshio passes over cells of types that it does not know, and reads what a cut file holds."""
    claimed = sum(map(int, re.findall(rb'(?:CELL_TYPES +|NumberOfCells=")(\d+)', data)))
    if claimed and claimed != (held := sum(map(len, mesh.cells))):
        raise ValueError(
            f"the file claims {claimed} cells, and has {held} that can be read: it is cut short, "
            "or has an unusual type of cell. Export tetrahedra, or triangles."
        )
    nodes = re.search(rb"\nCELLS +\d+ +(\d+)\s+OFFSETS", data)
    if nodes and int(nodes[1]) != sum(np.size(block.data) for block in mesh.cells):
        raise ValueError("the file is cut short or damaged: its cells do not fit their types.")


def _as_meshio_knows(data: bytes) -> bytes:
    """A legacy VTK file without the attributes that stop meshio, none of which is geometry."""
    data = re.sub(rb"\nPOINT_DATA +\d+\s.*?(?=\nCELL_DATA +\d|\Z)", b"", data, flags=re.DOTALL)
    data = re.sub(rb"\nNORMALS ", b"\nVECTORS ", data) + b"\n"
    return data if b"OFFSETS" in data else data.replace(b"Version 5.1", b"Version 4.2", 1)


def _as_unstructured(data: bytes, is_binary: bool) -> bytes:
    """meshio does not take POLYDATA, whose polygons lack only their types to be cells."""
    if not re.search(rb"DATASET\s+POLYDATA", data[:4096]):
        return data
    lists = list(re.finditer(rb"(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS) +(\d+) +(\d+)", data))
    if [found[1] for found in lists] != [b"POLYGONS"]:
        raise ValueError("POLYDATA must hold polygons and nothing else. Save it as .vtu.")
    start, end = lists[0].span(1)
    has_offsets = b"Version 5" in data[:40]
    count = min(int(lists[0][2]) - has_offsets, len(data))
    # meshio keeps the cells' data only for triangles.
    kind = _TRIANGLE if int(lists[0][3]) == count * (4 - has_offsets) else _POLYGON
    types = count * (kind.to_bytes(4, "big") if is_binary else b"%d " % kind)
    head = data[:start].replace(b"POLYDATA", b"UNSTRUCTURED_GRID", 1)
    return head + b"CELL_TYPES %d\n%s\nCELLS" % (count, types) + data[end:]


def from_meshio(mesh: Any, feature: Feature | None) -> Elements:
    """The boundary of the cells of the highest dimension, or a curved surface's own cells.

    Groups of one dimension less name the parts. `feature` picks among the others.
    """
    points = np.asarray(mesh.points, np.float64)
    if points.ndim != 2 or not 0 < points.shape[1] <= 3:
        raise ValueError("the mesh has no nodes: the file is damaged.")
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    blocks = _Blocks(mesh, points)
    dim = max(blocks.dims, default=0)
    if dim == 0:
        raise ValueError(
            "the mesh has no cells. Gmsh saves only those in physical groups, if there are any."
        )
    cells, groups = blocks.of_dimension(dim)
    if feature is not None:
        names = sorted({name for group in groups for name in group}) or [""]
        chosen = {names[pick_feature(one, [[x] for x in names])] for one in listed(feature)}
        kept = [index for index, group in enumerate(groups) if chosen.intersection(group or [""])]
        cells = cells[kept]
        groups = [groups[index] for index in kept]
    spread = np.ptp(points[np.unique(cells[cells >= 0])], axis=0)
    if dim == 1 or (dim == 2 and spread.min() > 1e-6 * spread.max()):
        return _as_elements(points, cells, [(group, ()) for group in groups])

    facets, owners = boundary_of(cells, points, dim)
    tagged, tags = blocks.of_dimension(dim - 1)
    firsts = first_equal_row(_sorted_rows([tagged, facets]))[len(tagged) :]
    is_several = len(set(groups)) > 1
    pairs = [
        (tags[first] if first < len(tags) else (), groups[owner] if is_several else ())
        for first, owner in zip(firsts.tolist(), owners.tolist(), strict=True)
    ]
    return _as_elements(points, facets, pairs)


def boundary_of(cells: Integers, points: Floats, dim: int) -> tuple[Integers, Integers]:
    """The facets that only one cell has, and that cell. Rows are padded with -1."""
    sizes = (cells >= 0).sum(axis=1)
    blocks = []
    owners = []
    for size in np.unique(sizes).tolist():
        rows = np.flatnonzero(sizes == size)
        if dim == 3:
            patterns = [list(map(int, face)) for face in _FACES[size].split()]
        else:
            patterns = [[corner, (corner + 1) % size] for corner in range(size)]
        blocks += [cells[rows[:, None], pattern] for pattern in patterns]
        owners += [rows] * len(patterns)
    firsts = first_equal_row(_sorted_rows(blocks))
    is_outer = np.bincount(firsts)[firsts] == 1
    facets = _stacked(blocks)[is_outer]
    owner = np.concatenate(owners)[is_outer]
    if dim == 3:  # Programs differ in the order of a cell's corners.
        a, b, c = points[facets[:, :3].T]
        inner = (points[cells[owner]] * (cells[owner] >= 0)[..., None]).sum(axis=1)
        inward = inner / sizes[owner, None] - a
        faces_in = np.einsum("ij,ij->i", np.cross(b - a, c - a), inward) > 0
        facets[faces_in, :3] = facets[faces_in, 2::-1]
    return facets, owner


def _stacked(blocks: list[Integers]) -> Integers:
    width = max(block.shape[1] for block in blocks)
    return np.vstack(
        [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=-1) for x in blocks]
    )


def _sorted_rows(blocks: list[Integers]) -> Integers:
    return np.sort(_stacked(blocks), axis=1)


def _as_elements(
    points: Floats, facets: Integers, names: list[tuple[tuple[str, ...], tuple[str, ...]]]
) -> Elements:
    """`names` holds each facet's own groups, and those of the cell behind it."""
    numbers = {pair: index for index, pair in enumerate(dict.fromkeys(names))}
    sections = [Section("", "".join(own[:1]), own + behind) for own, behind in numbers]
    section_of = np.array([numbers[pair] for pair in names])
    if facets.shape[1] > 2:
        facets, rows = triangulate(points, facets[facets >= 0], (facets >= 0).sum(axis=1))
        section_of = section_of[rows]
    return Elements(points, facets, section_of, sections)


class _Blocks:
    """The corners of a mesh's cells, and the names of the groups that hold each."""

    def __init__(self, mesh: Any, points: Floats) -> None:
        self._mesh = mesh
        self._corners = []
        self.dims = []
        for block in mesh.cells:
            kind = re.sub(r"^vtk_lagrange_|hedron$|rilateral$|\d+$", "", block.type.lower())
            kind = "hexahedron" if kind == "hexa" else kind
            if kind not in _KINDS:
                raise ValueError(f"cells of the type {block.type} are not read. Export tetrahedra.")
            corners = _ROUND_THE_CELL.get(kind, slice(_KINDS[kind][0]))
            self._corners.append(np.asarray(block.data, np.intp)[:, corners])
            self.dims.append(_KINDS[kind][1] if len(block.data) else 0)
            check_mesh(points, self._corners[-1])

    def of_dimension(self, dim: int) -> tuple[Integers, list[tuple[str, ...]]]:
        """The distinct cells and their groups. Gmsh 2 repeats a cell for each group."""
        chosen = [index for index, own in enumerate(self.dims) if own == dim]
        cells = _stacked([self._corners[index] for index in chosen] or [np.empty((0, 2), np.intp)])
        firsts = first_equal_row(np.sort(cells, axis=1))
        start = 0
        groups: list[tuple[str, ...]] = [()] * len(cells)
        for index in chosen:
            for name, rows in self._groups(index):
                for row in firsts[start + rows].tolist():
                    groups[row] += (name,) * (name not in groups[row])
            start += len(self._corners[index])
        distinct = np.unique(firsts)
        return cells[distinct], [groups[row] for row in distinct.tolist()]

    def _groups(self, index: int) -> Iterator[tuple[str, Integers]]:
        mesh = self._mesh
        names = {
            int(value[0]): name
            for name, value in mesh.field_data.items()
            if np.shape(value) == (2,) and value[1] == self.dims[index]
        }
        arrays = {key.lower(): x for key, x in mesh.cell_data.items() if len(x) == len(self.dims)}
        for key in [key for key in _GROUP_ARRAYS if key in arrays][:1]:
            numbers = np.ravel(arrays[key][index]).astype(np.intp)
            for number in np.unique(numbers[numbers >= (key == "gmsh:physical")]).tolist():
                yield names.get(number, str(number)), np.flatnonzero(numbers == number)
        for name, rows in getattr(mesh, "cell_sets", {}).items():
            if not name.startswith("gmsh:") and rows[index] is not None:
                yield name, np.asarray(rows[index], np.intp)
