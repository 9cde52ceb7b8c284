"""Solids from STEP and 3MF, and the boundaries of Gmsh and VTK meshes."""

import io
import zipfile

import meshio
import numpy as np
import pytest
import skfem
from geometry_files import CUBE_FACES, CUBE_QUADS, CUBE_VERTICES, words
from shape_checks import parts_at
from step_files import Step, step

from wossurrogate import load_domain
from wossurrogate.readers import noting_units


@pytest.fixture
def load(tmp_path):
    def write_and_load(file, data, **options):
        (tmp_path / file).write_bytes(data)
        return load_domain(tmp_path / file, **options)

    return write_and_load


def test_a_step_assembly_in_its_own_unit(load, capfd):
    parts = {"base": [("", 2, 0, 1.1)], "pin": [("", 0.5, 1.1, 3)], "core": [("", 1, 0.3, 0.6)]}
    with noting_units() as notes:
        sink = load("a.STP", step(parts, is_inches=True))
    assert notes == ["a.STP: the unit is in"]
    assert sink.bounds[:, 2].tolist() == [0, 3]
    assert sink.parts == (*(f"patch_{index}" for index in range(5)), "base", "pin")
    assert parts_at(sink, [0, 0, 4]) == {"pin", "patch_4"}
    assert sink.distance([[0, 0, 1.1], [0, 0, 0.5]]) == pytest.approx([0.5, 0.5], rel=0.01)
    assert capfd.readouterr().out == ""


def test_a_nested_step_assembly_far_from_the_origin(load):
    file, up = Step(is_inches=False), (0, 0, 1)
    pin = file.product("pin", [file.cylinder("", 1, 0, 5)])
    disc = file.product("disc", [file.cylinder("", 6, -1, 1)])
    row = file.assembly("row", [("a", pin, (-3, 1), up), ("b", pin, (3, 1), up)])
    rows = [("top", row, (0, 0), up), ("bottom", row, (0, 0), (0, 0, -1))]
    sink = file.assembly("sink", [("base", disc, (0, 0), up), *rows])
    file.assembly("plant", [("", sink, (9000, 7000), (0, 0.6, 0.8))])
    mesh = load("a.step", file.data())
    assert (mesh.volume, mesh.area()) == pytest.approx((92 * np.pi, 136 * np.pi), rel=2e-3)
    assert sum(part.startswith("patch") for part in mesh.parts) == 11
    assert parts_at(mesh, [9003, -4.2, 6994.4]) >= {"bottom", "pin"}
    assert mesh.area("top") == pytest.approx(22 * np.pi, rel=2e-3)


def test_step_tolerance_is_in_the_unit_asked_for(load):
    rod = load("a.step", step({"rod": [("", 20, -50, 50)]}), unit="m", tolerance=2e-6)
    assert 2e-7 < 0.02 - rod.distance([[0, 0, 0]])[0] < 2e-6


ROD = step({"rod": [("", 1, 0, 1)]})


def three_mf(objects, items, prologue=""):
    model = (
        f'{prologue}<model xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02" '
        f'unit="centimeter"><resources>{objects}</resources><build>{items}</build></model>'
    )
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("3D/3dmodel.model", model)
    return data.getvalue()


def cube(number, name):
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in CUBE_VERTICES)
    faces = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in CUBE_FACES)
    mesh = f"<mesh><vertices>{vertices}</vertices><triangles>{faces}</triangles></mesh>"
    return f'<object id="{number}" name="{name}">{mesh}</object>'


def group(number, *members):
    components = "".join(f'<component objectid="{member}"/>' for member in members)
    return f'<object id="{number}"><components>{components}</components></object>'


def test_3mf_objects_are_placed_and_united(load):
    items = '<item objectid="1"/><item objectid="3" transform="-1 0 0 0 1 0 0 0 1 1.5 0 0"/>'
    data = three_mf(cube(1, "left") + cube(2, "101") + group(3, 2), items)
    bar = load("a.3mf", data, unit="mm")
    assert bar.area() == pytest.approx(800)
    assert (parts_at(bar, [-1, 5, 5]), parts_at(bar, [16, 5, 5])) == ({"left"}, {"101"})


def gmsh_2(points, cells, names):
    """`cells` holds each one's Gmsh type, physical number and corners."""
    sections = {
        "PhysicalNames": [f'{dim} {number} "{name}"' for name, (dim, number) in names.items()],
        "Nodes": [words([i + 1, *point]) for i, point in enumerate(points)],
        "Elements": [
            words([i + 1, kind, 2, number, 1, *np.add(corners, 1)])
            for i, (kind, number, corners) in enumerate(cells)
        ],
    }
    texts = (f"${key}\n{len(x)}\n" + "\n".join(x) + f"\n$End{key}\n" for key, x in sections.items())
    return ("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(texts)).encode()


BLOCK = gmsh_2(
    [*CUBE_VERTICES, (0.5, 0.5, 1.5)],
    [(5, 1, [0, 4, 6, 2, 1, 5, 7, 3]), (7, 2, [1, 5, 7, 3, 8])]
    + [(3, number, CUBE_QUADS[face]) for number, face in ((1, 4), (2, 4), (2, 0), (3, 5))],
    {"house": (3, 1), "roof": (3, 2), "floor": (2, 1), "cold": (2, 2), "ceiling": (2, 3)},
)
# Only the first curve is in a physical group.
SQUARE = b"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 5 "inlet"\n$EndPhysicalNames
$Entities\n0 1 1 0\n1 0 0 0 0 1 0 1 5 0\n1 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes
$Elements\n2 3 1 3\n1 1 1 1\n1 4 1\n2 1 2 2\n2 1 2 3\n3 1 3 4\n$EndElements\n"""


def test_gmsh_groups_are_parts(load):
    block = load("a.msh", BLOCK)
    assert block.area() == pytest.approx(5 + 2**0.5)
    assert parts_at(block, [0.5, 0.5, -1]) == {"floor", "cold", "house"}
    assert parts_at(block, [0.5, 0.5, 2]) == {"unnamed", "roof"}
    assert "ceiling" not in block.parts
    assert parts_at(load("a.msh", BLOCK, feature="house"), [0.5, 0.5, 2]) == {"ceiling"}
    square = load("a.msh", SQUARE.replace(b"\n", b"\r\n"))
    assert [parts_at(square, [x, 0.5]) for x in (0, 1)] == [{"inlet"}, {"unnamed"}]


@pytest.mark.parametrize("suffix", ["vtk", "vtu", None])
def test_tetrahedra_round_a_cavity(tmp_path, suffix):
    grid = skfem.MeshTet.init_tensor(*[np.arange(4.0)] * 3)
    is_wall = np.abs(grid.p[:, grid.t].mean(axis=1) - 1.5).max(axis=0) > 0.5
    source = meshio.Mesh(grid.p.T, [("tetra", grid.t.T[is_wall])])
    if suffix:
        source.write(source := tmp_path / f"a.{suffix}")
    hollow = load_domain(source)
    assert hollow.area() == pytest.approx(60)
    assert hollow.contains([[1.5] * 3, [0.5] * 3]).tolist() == [False, True]


def test_vtk_polygons(load):
    text = (
        "# vtk DataFile Version 3.0\ncube\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n"
        f"{words(CUBE_VERTICES.ravel())}\nPOLYGONS 12 48\n"
        + "".join(f"3 {words(face)}\n" for face in CUBE_FACES)
        + "CELL_DATA 12\nSCALARS part int 1\nLOOKUP_TABLE default\n7 7 0 0 0 0 0 0 0 0 0 0\n"
    )
    assert parts_at(load("a.vtk", text.encode()), [-1, 0.5, 0.5]) == {"7"}


ENTITIES = "".join(f'<!ENTITY e{i} "{f"&e{i + 1};" * 10}">' for i in range(12))
NESTED = "".join(group(level, *[level - 1] * 10) for level in range(2, 12))
TWO_TETRAHEDRA = (
    "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 float\n"
    f"{words(CUBE_VERTICES.ravel())}\nCELLS 2 10\n4 0 1 2 4\n4 7 1 2 4\nCELL_TYPES 2\n10\n10\n"
).encode()
BAD = {
    "short.step": (ROD[:900], "cut short"),
    "broken.step": (ROD.replace(b"DATA;", b"DATA"), "OpenCASCADE cannot read it"),
    "linked.step": (ROD.replace(b"#1=", b"#999=DOCUMENT_FILE('../b.stp');#1="), "never opened"),
    "far.step": (step({"rod": [("", 1, 1e5, 1e5 + 1)]}), "single precision"),
    "step.stl": (ROD, "looks like STEP"),
    "3mf.stl": (three_mf("", ""), "looks like 3MF"),
    "short.3mf": (three_mf(cube(1, "a"), "")[:-40], "damaged"),
    "packed.3mf": (three_mf(" " * 2**25, ""), "would unpack to"),
    "entities.3mf": (three_mf("&e0;", "", f'<!DOCTYPE a [{ENTITIES}<!ENTITY e12 "">]>'), "amplif"),
    "nested.3mf": (three_mf(cube(1, "a") + NESTED, '<item objectid="11"/>'), "expands to"),
    "loop.3mf": (three_mf(group(1, 1), '<item objectid="1"/>'), "contains itself"),
    "short.msh": (BLOCK[:-30], "cut short"),
    "huge.msh": (SQUARE.replace(b"1 4 1 4\n", b"1 400000000 1 4\n"), "claims, or expands to"),
    "short.vtk": (TWO_TETRAHEDRA[:-3], "claims 2 cells, and has 1"),
    "fluent.msh": (b'(0 "Fluent mesh")', r"should start with \$MeshFormat"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_file_is_named_with_the_cause(load, file, capfd):
    with pytest.raises(ValueError, match=f"{file}: .*{BAD[file][1]}"):
        load(file, BAD[file][0])
    assert capfd.readouterr().out == ""


def test_an_obj_file_cut_short_within_its_second_object(load):
    vertices = "".join(f"v {words(vertex)}\n" for vertex in CUBE_VERTICES)
    faces = "".join(f"f {words(np.add(face, 1))}\n" for face in CUBE_FACES)
    with pytest.warns(UserWarning, match="8 of the file's 16 vertices belong to no face"):
        load("a.obj", (vertices + faces + vertices).encode())


def test_vtu_pieces_of_pixels(load):
    piece = """<Piece NumberOfPoints="4" NumberOfCells="1"><Points>
    <DataArray type="Float64" NumberOfComponents="3" format="ascii">0 {0} 0 1 {0} 0 0 {1} 0 1 {1} 0
    </DataArray></Points><Cells>
    <DataArray type="Int32" Name="connectivity" format="ascii">0 1 2 3</DataArray>
    <DataArray type="Int32" Name="offsets" format="ascii">4</DataArray>
    <DataArray type="Int32" Name="types" format="ascii">{2}</DataArray></Cells></Piece>"""

    def file(kind):
        body = f"<UnstructuredGrid>{piece.format(0, 1, kind)}{piece.format(1, 3, 8)}"
        head = '<VTKFile type="UnstructuredGrid" version="2.2">'
        return f"{head}{body}</UnstructuredGrid></VTKFile>".encode()

    assert load("a.vtu", file(8)).volume == pytest.approx(3)
    with pytest.raises(ValueError, match="claims 2 cells, and has 1"):
        load("a.vtu", file(6))


VOXEL_AND_TETRAHEDRON = (
    "# vtk DataFile Version 5.1\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 9 float\n"
    f"{words(CUBE_VERTICES.ravel())} 0 0 -6\nCELLS 3 12\nOFFSETS vtktypeint64\n0 8 12\n"
    "CONNECTIVITY vtktypeint64\n0 1 2 3 4 5 6 7 0 2 4 8\nCELL_TYPES 2\n11\n10\n"
).encode()


def test_vtk_as_paraview_saves_it(load):
    voxel = VOXEL_AND_TETRAHEDRON.replace(b"3 12", b"2 8").replace(b" 12\n", b"\n")
    voxel = voxel.replace(b" 0 2 4 8\nCELL_TYPES 2\n11\n10", b"\nCELL_TYPES 1\n11")
    attributes = (
        b"CELL_DATA 1\nNORMALS n float\n0 0 1\nSCALARS a long\nLOOKUP_TABLE default\n1\n"
        b"POINT_DATA 9\nTEXTURE_COORDINATES t 1 float\n" + b"0 " * 9
    )
    assert load("a.vtk", voxel + attributes).volume == pytest.approx(1)
    with pytest.raises(ValueError, match="cut short"):
        load("a.vtk", VOXEL_AND_TETRAHEDRON[:-2])
