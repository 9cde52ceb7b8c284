"""The solids and regions of a file, as the regions of materials."""

import pickle
import zipfile

import meshio
import numpy as np
import pytest
import skfem
from geometry_files import CUBE_FACES, CUBE_VERTICES, glb
from manifold3d import Manifold
from step_files import Step

from wossurrogate import load_domain
from wossurrogate.domains import Ball, Box, FileStructure, Partition, mesh_from_file


def volumes(domain, *names):
    return Partition(domain, names).volumes


@pytest.mark.parametrize("ends", [(-3, 6), (0.5, 1.5)])
def test_a_pin_joins_its_bore_and_keeps_its_radius(tmp_path, ends):
    file = Step(is_inches=False)
    plate = file.product("plate", [file.tube(1, 4, 2)])
    file.east = file.add("DIRECTION('',(0.8,0.6,0.))")  # The seam, and so the triangles, differ.
    place = file.axes(0)
    file.east = file.add("DIRECTION('',(1.,0.,0.))")
    pin = file.product("pin", [file.cylinder("steel", 1, *ends)])
    file.assembly("all", [("", plate, (0, 0), (0, 0, 1)), ("", pin, (0, 0), (0, 0, 1))])
    moves = [row for row, line in enumerate(file.lines) if "ITEM_DEFINED" in line]
    file.lines[moves[1]] = f"{file.lines[moves[1]].rpartition(',')[0]},{place});\n"
    (path := tmp_path / "a.step").write_bytes(file.data())
    domain = load_domain(path, unit="m")
    assert set(domain.regions) == {"plate", "pin", "steel", "solid_0", "solid_1"}

    length = ends[1] - ends[0]
    expected = 1e-9 * np.pi * np.array([30, length])
    partition = Partition(domain, ["steel", "plate"])
    assert partition.volumes[0] == 0
    assert partition.volumes[:0:-1] == pytest.approx(expected, rel=2e-4, abs=0)
    assert partition.contact_areas[1, 2] == pytest.approx(2e-6 * np.pi * min(length, 2), rel=1e-3)
    assert volumes(domain, "pin") == pytest.approx(expected, rel=2e-4, abs=0)
    assert volumes(domain, "plate") == pytest.approx(expected[::-1], rel=2e-4, abs=0)


def test_the_solids_of_one_part_survive_parts_booleans_and_pickling(tmp_path):
    file = Step(is_inches=False)
    file.product("stack", [file.cylinder("board", 4, 0, 1), file.cylinder("chip", 1, 1, 3)])
    (path := tmp_path / "a.step").write_bytes(file.data())
    stack = load_domain(path, scale=2).with_parts(spot=Box([5, 0, 1], [6, 1, 3]))
    stack = pickle.loads(pickle.dumps(stack - Ball([0, 0, 4], 0.5)))
    assert volumes(stack, "chip") == pytest.approx(np.pi * np.array([128, 16 - 1 / 6]), rel=2e-4)
    with pytest.raises(ValueError, match=r"no solid or region called 'Chips'. Did you mean 'chip'"):
        stack.region("Chips")
    with pytest.raises(ValueError, match="Only a STEP"):
        Box(0, 1).region("chip")


def test_gltf_nodes_meshes_and_parents(tmp_path):
    turn = [0, 0, np.sin(0.3), np.cos(0.3)]
    nodes = [
        {"children": [1, 2], "rotation": turn},
        {"name": "board", "mesh": 0, "scale": [4, 4, 1]},
        {"name": "chips", "children": [3, 4], "translation": [0, 0, 1]},
        {"name": "cpu", "mesh": 1, "scale": [2, 2, 0.1]},
        {"mesh": 1, "translation": [2, 0, 0]},
    ]
    cube = {"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}
    (path := tmp_path / "a.glb").write_bytes(
        glb(nodes=nodes, meshes=[cube, cube | {"name": "die"}])
    )
    domain = load_domain(path)
    assert volumes(domain, "die", "cpu") == pytest.approx([16, 1, 0.4])
    assert volumes(domain, "chips", "board") == pytest.approx([0, 1.4, 16])
    assert "cpu" not in load_domain(path, feature=["board", "die"]).regions


def test_a_3mf_object_buried_in_another(tmp_path):
    points = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in CUBE_VERTICES)
    faces = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in CUBE_FACES)
    mesh = f"<mesh><vertices>{points}</vertices><triangles>{faces}</triangles></mesh>"
    objects = f'<object id="1" name="Kühler">{mesh}</object><object id="2">{mesh}</object>'
    items = '<item objectid="1"/><item objectid="2" transform="3 0 0 0 3 0 0 0 3 -1 -1 -1"/>'
    with zipfile.ZipFile(tmp_path / "a.3mf", "w") as archive:
        model = f"<model><resources>{objects}</resources><build>{items}</build></model>"
        archive.writestr("3D/3dmodel.model", model)
    domain = load_domain(tmp_path / "a.3mf", unit="cm")
    assert volumes(domain, "Kühler") == pytest.approx([0.026, 0.001])


@pytest.mark.parametrize(
    ("kind", "shape"),
    [(skfem.MeshTri, "triangle"), (skfem.MeshTet, "tetra"), (skfem.MeshHex, "hexahedron")],
)
def test_physical_groups_of_gmsh(tmp_path, kind, shape):
    dim = 2 if shape == "triangle" else 3
    grid = kind.init_tensor(*[np.arange(5.0)] * dim)
    cells = grid.t.T[:, [0, 3, 6, 2, 1, 5, 7, 4]] if shape == "hexahedron" else grid.t.T
    centres = grid.p.T[cells].mean(axis=1)
    # Two squares that touch at a corner, and a layer.
    groups = np.where(centres[:, 0] > 3, 3, 1)
    for middle in (0.5, 1.5):
        groups[np.abs(centres[:, :2] - middle).max(axis=1) < 0.5] = 2
    points = np.pad(grid.p.T, [(0, 0), (0, 3 - dim)])
    is_inner = ((grid.p > 0) & (grid.p < 4)).all(axis=0)
    points[is_inner, :dim] += np.random.default_rng(0).uniform(-0.02, 0.02, (is_inner.sum(), dim))
    tags = {"gmsh:physical": [groups], "gmsh:geometrical": [groups]}
    names = {"air": np.array([1, dim]), "copper": np.array([2, dim])}
    source = meshio.Mesh(points, [(shape, cells)], cell_data=tags, field_data=names)
    source.write(tmp_path / "a.msh", "gmsh22", binary=False)
    domain = load_domain(tmp_path / "a.msh", scale=0.5)
    assert domain.regions == ("3", "air", "copper")
    found = volumes(domain, "air", "copper", "3") * 2**dim / 4 ** (dim - 2)
    assert found[0] == 0
    assert found.sum() == pytest.approx(16)
    assert found == pytest.approx([0, 10, 2, 4], abs=0.1)


def test_a_pipe_in_a_groove_leaves_no_slit_at_its_lips():
    plate = Manifold.cube((4, 2, 5)).translate((-2, -2, 0)) - Manifold.cylinder(5, 1, quality=48)
    pipe = Manifold.cylinder(7, 1, quality=48).rotate((0, 0, 6)).translate((0, 0, -1))
    meshes = [solid.to_mesh64() for solid in (plate, pipe)]
    corners = np.vstack([np.array(x.vert_properties)[np.array(x.tri_verts, int)] for x in meshes])
    faces = np.arange(3 * len(corners)).reshape(-1, 3)
    structure = FileStructure(are_solids=True, chord_error=0.003)
    corners = mesh_from_file(corners.reshape(-1, 3), faces, structure).facets()[0]
    x, y, z = corners.mean(axis=1).T
    assert not ((np.hypot(x, y) < 1.01) & (y < -1e-6) & (np.abs(z - 2.5) < 2.499)).any()
