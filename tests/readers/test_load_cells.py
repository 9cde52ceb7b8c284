"""The boundaries of Gmsh and VTK meshes."""

import struct

import meshio
import numpy as np
import pytest
import skfem
import trimesh
from geometry_files import CUBE_FACES, CUBE_QUADS, CUBE_VERTICES, words
from shape_checks import parts_at

from wossurrogate import load_domain


@pytest.fixture
def load(tmp_path):
    def write_and_load(file, data, **options):
        (tmp_path / file).write_bytes(data)
        return load_domain(tmp_path / file, **options)

    return write_and_load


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


TWO_TETRAHEDRA = (
    "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 float\n"
    f"{words(CUBE_VERTICES.ravel())}\nCELLS 2 10\n4 0 1 2 4\n4 7 1 2 4\nCELL_TYPES 2\n10\n10\n"
).encode()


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
    with pytest.raises(ValueError, match=r"polyhedra.*not read"):
        load("a.vtu", file(42))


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


def test_a_groups_sign_and_a_name_in_two_dimensions(load):
    data = SQUARE.replace(b"1 0 1 5 0", b"1 0 1 -5 0").replace(b"1 1 0 0 0", b"1 1 0 1 6 0")
    data = data.replace(b'1\n1 5 "inlet"', b'2\n1 5 "plate"\n2 6 "plate"')
    assert load("a.msh", data).area("plate") == 1


CUBE = skfem.MeshTet.init_tensor(*[np.arange(3.0)] * 3)


@pytest.mark.parametrize(
    ("file", "write"),
    [
        ("a.msh", lambda *x, **y: meshio.gmsh.write(*x, "2.2", **y)),
        ("a.msh", lambda *x, **y: meshio.gmsh.write(*x, "4.0", **y)),
        ("a.msh", lambda *x, **y: meshio.gmsh.write(*x, "4.1", **y)),
        ("a.vtk", lambda *x, **y: meshio.vtk.write(*x, "4.2", **y)),
        ("a.vtk", lambda *x, **y: meshio.vtk.write(*x, "5.1", **y)),
        ("a.vtu", lambda *x, **y: meshio.vtu.write(*x, compression="lzma", **y)),
        ("a.vtu", lambda *x, **y: meshio.vtu.write(*x, compression=None, **y)),
    ],
)
@pytest.mark.parametrize("binary", [False, True])
def test_each_version_whole_and_damaged(tmp_path, load, file, write, binary):
    write(tmp_path / file, meshio.Mesh(CUBE.p.T, [("tetra", CUBE.t.T)]), binary=binary)
    data = (tmp_path / file).read_bytes()
    assert load(file, data).volume == pytest.approx(8)
    for end in np.linspace(10, len(data) - 20, 15).astype(int):
        with pytest.raises(ValueError, match=file):
            load(file, data[:end])


def test_appended_polydata(load):
    arrays = [CUBE_VERTICES.astype(">f4"), np.array(CUBE_QUADS, ">i4"), np.arange(4, 25, 4, ">i4")]
    chunks = [struct.pack(">I", x.nbytes) + x.tobytes() for x in arrays]
    array = '<DataArray type="{}" Name="{}" format="appended" offset="{}"/>'.format
    head = (
        '<VTKFile type="PolyData" byte_order="BigEndian"><PolyData>'
        f'<Piece NumberOfPoints="8" NumberOfPolys="6"><Points>{array("Float32", "", 0)}</Points>'
        f"<Polys>{array('Int32', 'connectivity', 100)}{array('Int32', 'offsets', 200)}</Polys>"
        '</Piece></PolyData><AppendedData encoding="raw">\n_'
    )
    data = head.encode() + b"".join(chunks) + b"\n</AppendedData></VTKFile>"
    assert load("a.vtp", data).volume == pytest.approx(1)


GRID = b"# vtk DataFile Version 5.1\na\nASCII\nDATASET STRUCTURED_POINTS\n"
GRID += b"FIELD FieldData 1\nTitle 1 2 string\nmy%20part\n\n\n"
GRID += b"DIMENSIONS 4 2 2\nSPACING 1 2 1\nORIGIN 5 0 0\n"
METADATA = b"METADATA\nCOMPONENT_NAMES\nvx\n\n\nINFORMATION 1\nNAME A LOCATION b\nDATA 2 0 1\n\n"


@pytest.mark.parametrize(
    ("attributes", "upper"),
    [
        (b"CELL_DATA 3\nVECTORS v float\n" + b"0 " * 9 + b"\n" + METADATA, 8),
        (b"CELL_DATA 3\nFIELD a 1\nvtkGhostType 1 3 unsigned_char\n0 1 32\n", 7),
        (b"POINT_DATA 16\nSCALARS vtkGhostType unsigned_char\n0 0 0 2" + b" 0" * 12, 7),
    ],
)
def test_a_grid_with_strings_metadata_and_blanked_cells(load, attributes, upper):
    assert load("a.vtk", GRID + attributes).bounds.tolist() == [[5, 0, 0], [upper, 2, 1]]


def apart(*meshes):
    """One mesh of several, each with nodes of its own."""
    starts = np.cumsum([0, *(mesh.p.shape[1] for mesh in meshes)])
    cells = np.vstack([mesh.t.T + start for mesh, start in zip(meshes, starts, strict=False)])
    points = np.vstack([mesh.p.T for mesh in meshes])
    return meshio.Mesh(points, [("triangle" if points.shape[1] == 2 else "tetra", cells)])


@pytest.mark.parametrize("angle", [0, 0.3])
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTet])
def test_an_inclusion_and_a_neighbour_with_their_own_nodes(kind, n, angle):
    dim = kind().dim()
    frame = kind.init_tensor(*[np.arange(4.0)] * dim)
    centre = np.abs(frame.p[:, frame.t].mean(axis=1) - 1.5).max(axis=0) < 0.5
    cube = kind.init_tensor(*[np.linspace(1, 2, n)] * dim)
    beside = cube.translated(2 * np.eye(dim)[0])
    mesh = apart(frame.remove_elements(np.flatnonzero(centre)), cube, beside)
    mesh.points[:, :2] @= [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    whole = load_domain(mesh)
    assert (whole.volume, whole.area()) == pytest.approx((10, 14) if dim == 2 else (28, 58))


def test_slivers_between_two_meshes_of_one_circle_are_filled():
    angles = np.arange(32) * np.pi / 16
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    turn = np.arange(32)
    ring = np.column_stack([turn, turn + 32, (turn + 1) % 32 + 32, (turn + 1) % 32])
    cells = [("quad", ring), ("polygon", [64 + np.arange(16)])]
    with pytest.warns(UserWarning, match="16 slivers"):
        disc = load_domain(meshio.Mesh(np.vstack([circle, 2 * circle, circle[::2]]), cells))
    assert (disc.volume, disc.holes) == (pytest.approx(64 * np.sin(np.pi / 16)), ())


def test_two_meshes_of_one_sphere_are_refused():
    sphere = trimesh.creation.icosphere(2)
    n = len(sphere.vertices)
    turned = sphere.vertices @ trimesh.transformations.euler_matrix(0.3, 0.2, 0.1)[:3, :3]
    shell = np.hstack([sphere.faces, sphere.faces + n])
    core = np.column_stack([sphere.faces + 2 * n, np.full(len(shell), 3 * n)])

    def nested(radius):
        points = np.vstack([sphere.vertices, 2 * sphere.vertices, radius * turned, [(0, 0, 0)]])
        return load_domain(meshio.Mesh(points, [("wedge", shell), ("tetra", core)]))

    with pytest.raises(ValueError, match=r"meshed apart.*BooleanFragments"):
        nested(1)
    assert nested(0.98).volume == pytest.approx(sphere.volume * (7 + 0.98**3))


def test_cells_of_the_second_order_are_curved(load):
    # Each bulging edge adds a parabolic segment: 2/3 of its length times its height.
    points = [(0, 0, 0), (2, 0, 0), (0, 2, 0), (1, -0.3, 0), (1, 1, 0), (0, 1, 0)]
    assert load("a.msh", gmsh_2(points, [(9, 1, range(6))], {})).volume == pytest.approx(2.4, 1e-4)
    corners = CUBE_VERTICES[[0, 4, 6, 2, 1, 5, 7, 3]]
    edges = "01 03 04 12 15 23 26 37 45 47 56 67"
    middles = np.array([corners[list(map(int, edge))].mean(axis=0) for edge in edges.split()])
    middles[[0, 8], 1] = -0.15
    brick = load("a.msh", gmsh_2([*corners, *middles], [(17, 1, range(20))], {}))
    assert brick.volume == pytest.approx(1.1, 2e-4)


BAD = {
    "short.msh": (BLOCK[:-30], "cut short"),
    "huge.msh": (SQUARE.replace(b"2 1 0 4\n", b"2 1 0 400000000\n"), "counts claim"),
    "short.vtk": (TWO_TETRAHEDRA[:-3], "cut short"),
    "fluent.msh": (b'(0 "Fluent mesh")', r"should start with \$MeshFormat"),
    "lost node.msh": (SQUARE.replace(b"3 1 3 4", b"3 1 3 9"), "node 9 is used but not listed"),
    "order 9.msh": (SQUARE.replace(b"2 1 2 2", b"2 1 45 2"), "type 45 are not read"),
    "unknown.vtk": (TWO_TETRAHEDRA + b"FACES 1 2\n", "'FACES' is not read"),
    "huge.vtk": (GRID.replace(b"4 2 2", b"4000 2000 2000"), "expands to"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_file_is_named_with_the_cause(load, file):
    with pytest.raises(ValueError, match=f"{file}: .*{BAD[file][1]}"):
        load(file, BAD[file][0])
