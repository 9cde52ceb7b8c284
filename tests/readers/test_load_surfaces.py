"""Surfaces from STL, OBJ, PLY, OFF and GLB files, and from trimesh."""

import base64
import builtins
import io
import pickle
import re
import tracemalloc

import numpy as np
import pytest
import trimesh
from geometry_files import (
    CUBE_FACES,
    CUBE_QUADS,
    CUBE_VERTICES,
    binary_stl,
    glb,
    obj,
    off,
    ply,
    text_stl,
)
from shape_checks import parts_at

from wossurrogate import load_problem
from wossurrogate.domains import Box, load_domain

MIXED = [*CUBE_FACES[:2], *CUBE_QUADS[1:4], *CUBE_FACES[8:]]
CAMERA = {"type": "perspective", "perspective": {"yfov": 1, "znear": 1, "aspectRatio": 1}}
PRIMITIVE = {"attributes": {"POSITION": 0}, "indices": 1}
TEXT_CUBES = {
    "text.stl": text_stl(name="vertex normal solid"),
    "quads.obj": obj(),
    "quads.off": off(),
    "mixed.ply": ply(faces=MIXED),
}
CUBES = TEXT_CUBES | {
    "solid header.STL": binary_stl(),
    "padded.stl": binary_stl() + b"\0\0",
    "capitals.stl": text_stl().upper(),
    "no suffix": binary_stl(),
    "little.ply": ply(faces=MIXED, order="<"),
    "big.ply": ply(order=">"),
    "colours.off": off()
    .replace(b"OFF\n", b"# made by hand\nCOFF ")
    .replace(b" 3\n", b" 3 .5 1 1\n"),
    "relative.obj": obj(faces=np.array(CUBE_QUADS) - 9),
    "textured.obj": b"mtllib a.mtl\nvt 0 0\n" + re.sub(rb"( \d)(?=[ \n])", rb"\1/1/1", obj()),
    "continued.obj": obj().replace(b"f 1 2", b"f 1 \\\n 2").replace(b"1.0\n", b"1.0 # one\n"),
    "scene.glb": glb(),
    "camera.glb": glb(nodes=[{"mesh": 0, "camera": 0}], cameras=[CAMERA]),
    "lines.glb": glb(meshes=[{"primitives": [PRIMITIVE | {"mode": m} for m in (1, 4, 0, 3)]}]),
    "bare.off": off().removeprefix(b"OFF\n"),
    "comment.ply": ply().replace(b"ply\n", b"ply\ncomment was format binary\n"),
    "strips.ply": ply(faces=[[0, 1, 2, 3, 6, 7, 4, 5, 0, 1, -1, 0, 2, 4, 6], [1, 5, 3, 7]]).replace(
        b"element face", b"element tristrips"
    ),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(file, data, **options):
        (tmp_path / file).write_bytes(data)
        return load_domain(tmp_path / file, **options)

    return write_and_load


def assert_same_shape(domain, expected):
    low, high = expected.bounds
    X = np.random.default_rng(0).uniform(low - 0.3, high + 0.3, (500, 3))
    np.testing.assert_array_equal(domain.contains(X), expected.contains(X))
    np.testing.assert_allclose(domain.distance(X), expected.distance(X), atol=1e-6)


@pytest.mark.parametrize("file", CUBES)
def test_every_format_gives_the_cube(load, file):
    cube = load(file, CUBES[file])
    assert_same_shape(cube, Box([0] * 3, [1] * 3))
    assert cube.parts == tuple(f"patch_{index}" for index in range(6))


@pytest.mark.parametrize("file", TEXT_CUBES)
@pytest.mark.parametrize(("encoding", "ending"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_encodings_and_line_ends(load, file, encoding, ending):
    data = TEXT_CUBES[file].decode().replace("\n", ending).encode(encoding)
    assert len(load(file, data).faces) == 12


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply", "off", "glb"])
def test_what_trimesh_writes(tmp_path, suffix):
    sphere = trimesh.creation.icosphere(1)
    sphere.export(tmp_path / f"sphere.{suffix}")
    assert_same_shape(load_domain(tmp_path / f"sphere.{suffix}"), load_domain(sphere))


@pytest.mark.parametrize("write", [obj, off, ply])
@pytest.mark.parametrize("turn", range(0, 9, 2))
def test_a_concave_face_is_not_fanned(load, write, turn):
    u_shape = [(0, 0), (1.5, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]
    vertices = np.array([(x, y, z) for z in (0, 1) for x, y in np.roll(u_shape, turn, axis=0)])
    walls = [[i, (i + 1) % 9, (i + 1) % 9 + 9, i + 9] for i in range(9)]
    faces = [list(range(8, -1, -1)), list(range(9, 18)), *walls]
    prism = load(f"u.{write.__name__}", write(vertices, faces))
    assert prism.area() == pytest.approx(2 * 5 + 12)
    assert prism.distance([[1.5, 1.6, 1]]) == pytest.approx(0.5)


def part_at(domain, point):
    return domain.parts[domain.closest_points(np.array([point], float))[1][0]]


def test_obj_groups_are_parts(load):
    data = obj().replace(b"f 1 2", b"g hot wall\nf 1 2").replace(b"f 5 7", b"g default\nf 5 7")
    cube = load("a.obj", data.replace(b"f 2 6", b"g Lid#2\nf 2 6"), name="cube")
    assert set(cube.parts) == {"hot wall", "hot", "wall", "unnamed", "Lid#2", "cube"}
    assert [part_at(cube, [0, 0.5, 0.5]), part_at(cube, [0.5, 0.5, 1])] == ["hot wall", "Lid#2"]
    assert len(load("a.obj", data, crease_angle=45).parts) == 6
    assert load("a.obj", data, parts=["a"] * 4 + ["b"] * 8).parts == ("a", "b")


def test_stl_solids_are_parts(load):
    data = text_stl(faces=CUBE_FACES[:2], name="inlet") + text_stl(
        faces=CUBE_FACES[2:], name="wall"
    )
    cube = load("a.stl", data)
    assert [part_at(cube, [x, 0.5, 0.5]) for x in (0, 1)] == ["inlet", "wall"]


@pytest.mark.parametrize("feature", ["far", "FAR", 1, -1])
def test_feature_picks_an_object(load, feature):
    far = obj(CUBE_VERTICES + 5, np.array(CUBE_QUADS) + 8)
    data = b"o near\n" + obj() + b"o far\n" + far
    assert load("a.obj", data).parts == ("far", "near")
    assert_same_shape(load("a.obj", data, feature=feature), Box([5] * 3, [6] * 3))


def test_glb_nodes_are_moved_to_their_places(load):
    quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
    nodes = [
        {"children": [1, 2], "translation": [10, 0, 0]},
        {"mesh": 0, "name": "beam", "scale": [3, 1, 1], "rotation": quarter_turn},
        {"mesh": 0, "name": "block", "translation": [5, 0, 0]},
    ]
    assert load("a.glb", glb(nodes=nodes)).parts == ("beam", "block")
    assert_same_shape(load("a.glb", glb(nodes=nodes), feature="beam"), Box([9, 0, 0], [10, 3, 1]))
    assert_same_shape(load("a.glb", glb(nodes=nodes), feature=1), Box([15, 0, 0], [16, 1, 1]))


def test_obj_faces_may_be_in_several_groups(load):
    data = obj().replace(b"f 1 2", b"g cube left\nf 1 2").replace(b"f 5 7", b"g cube\nf 5 7")
    cube = pickle.loads(pickle.dumps(load("a.obj", data)))
    assert parts_at(cube, [-1, 0.5, 0.5]) == {"cube", "left", "cube left"}
    assert parts_at(cube, [2, 0.5, 0.5]) == {"cube"}


def test_glb_names_come_from_parents_too(load):
    nodes = [
        {"children": [1, 2], "name": "scene"},
        {"children": [3], "name": "left"},
        {"children": [4, 5], "name": "right", "translation": [2, 0, 0]},
        {"mesh": 0},
        {"mesh": 0, "name": "101"},
        {"mesh": 0, "name": "102", "translation": [0.5, 0, 0]},
    ]
    scene = load("a.glb", glb(nodes=nodes))
    assert set(scene.parts) == {"left", "right", "101", "102"}
    assert parts_at(scene, [4, 0.5, 0.5]) == {"right", "102"}
    right = load("a.glb", glb(nodes=nodes), feature="right", unit="dm")
    assert_same_shape(right, Box([20, 0, 0], [35, 10, 10]))


def test_glb_morph_weights_apply(load):
    meshes = [{"primitives": [PRIMITIVE | {"targets": [{"POSITION": 0}]}], "weights": [0.5]}]
    assert_same_shape(load("a.glb", glb(meshes=meshes)), Box(0, [1.5] * 3))
    nodes = [{"mesh": 0, "weights": [2]}]
    assert_same_shape(load("a.glb", glb(meshes=meshes, nodes=nodes)), Box(0, [3] * 3))


def test_glb_extensions_that_are_read(load):
    hidden = {"KHR_node_visibility": {"visible": False}}
    nodes = [{"mesh": 0, "children": [1]}, {"mesh": 0, "scale": [2, 2, 2], "extensions": hidden}]
    required = ["KHR_node_visibility", "KHR_materials_unlit", "KHR_texture_transform"]
    assert load("a.glb", glb(nodes=nodes, extensionsRequired=required)).volume == pytest.approx(1)


def test_glb_quantized_and_sparse_positions(load):
    shorts = (CUBE_VERTICES * 65535).astype("<u2").tobytes()
    order = np.arange(8, dtype="<u4")
    uri = "data:;base64," + base64.b64encode(shorts + order.tobytes()).decode()
    buffers = [{"byteLength": 240}, {"uri": uri}]
    views = [{"buffer": 1, "byteLength": 48}, {"buffer": 0, "byteOffset": 96, "byteLength": 144}]
    views.append({"buffer": 1, "byteOffset": 48, "byteLength": 32})
    rows = {"bufferView": 2, "componentType": 5125}
    points = {"componentType": 5123, "normalized": True, "count": 8, "type": "VEC3"}
    points["sparse"] = {"count": 8, "indices": rows, "values": {"bufferView": 0}}
    faces = {"bufferView": 1, "componentType": 5125, "count": 36, "type": "SCALAR"}
    data = glb(buffers=buffers, bufferViews=views, accessors=[points, faces])
    assert_same_shape(load("a.glb", data), Box(0, [1] * 3))


def test_glb_fans(load):
    # A fan round each of two opposite corners covers a cube.
    indices = [[0, 1, 3, 2, 6, 4, 5, 1], [7, 1, 5, 4, 6, 2, 3, 1]]
    fan = {"bufferView": 1, "componentType": 5125, "count": 8, "type": "SCALAR"}
    points = {"bufferView": 0, "componentType": 5126, "count": 8, "type": "VEC3"}
    primitives = [PRIMITIVE | {"mode": 6, "indices": index} for index in (1, 2)]
    changes = {
        "accessors": [points, fan, fan | {"byteOffset": 32}],
        "meshes": [{"primitives": primitives}],
    }
    assert_same_shape(load("a.glb", glb(faces=indices, **changes)), Box(0, [1] * 3))


def test_gltf_opens_buffers_only_within_its_folder(tmp_path):
    files = trimesh.exchange.gltf.export_gltf(
        trimesh.Scene(trimesh.creation.box()), merge_buffers=True
    )
    (tmp_path / "in").mkdir()
    for name, data in files.items():
        (tmp_path / "in" / name).write_bytes(data)
    assert_same_shape(load_domain(tmp_path / "in/model.gltf"), Box(-0.5, [0.5] * 3))
    (buffer,) = (tmp_path / "in").glob("*.bin")
    buffer.symlink_to(buffer.rename(tmp_path / "out.bin"))
    with pytest.raises(ValueError, match="outside its own folder"):
        load_domain(tmp_path / "in/model.gltf")


def test_one_file_to_a_patch(tmp_path):
    (tmp_path / "a.stl").write_bytes(binary_stl(faces=CUBE_FACES[:2]))
    (tmp_path / "b.obj").write_bytes(obj(faces=CUBE_QUADS[1:5]))
    (tmp_path / "p.toml").write_text(
        '[domain]\nfile = { inlet = "a.stl", wall = "b.obj" }\nscale = 2\nfill_holes = true\n'
        "[equation]\nboundary = 1"
    )
    with pytest.warns(UserWarning, match="Filled 1 hole with an area of 4,"):
        cube = load_problem(tmp_path / "p.toml").domain
    assert_same_shape(cube, Box(0, [2] * 3))
    assert [part_at(cube, x) for x in ([0, 1, 1], [2, 1, 1], [1, 1, 2])] == [
        "inlet",
        "wall",
        "filled",
    ]
    with pytest.raises(ValueError, match=r"a\.stl: the file states no unit.*scale="):
        load_domain({"inlet": tmp_path / "a.stl"}, unit="m")


def test_trimesh_scene():
    scene = trimesh.Scene()
    for name, x in (("left", -2), ("right", 2)):
        moved = trimesh.transformations.translation_matrix([x, 0, 0])
        scene.add_geometry(trimesh.creation.box(), node_name=name, transform=moved)
    pair = load_domain(scene)
    assert pair.contains([[-2, 0, 0], [0, 0, 0], [2, 0, 0]]).tolist() == [True, False, True]
    assert part_at(pair, [3, 0, 0]) == "right"


WITH_NAN = np.where(np.arange(24).reshape(8, 3) == 10, np.nan, CUBE_VERTICES)
TOO_FAR = [*CUBE_FACES[:-1], [1, 7, 99]]
HUGE = 10**9
BAD = {
    "empty.stl": (b"", "empty"),
    "blank.obj": (b" \n", "empty"),
    "no triangles.stl": (binary_stl(faces=[]), "no triangles"),
    "short.stl": (binary_stl()[:-30], "claims 12 triangles.*hold 11.*cut short"),
    "short text.stl": (text_stl()[:700], "cut short"),
    "short.obj": (obj()[:-6], "line 14.*cut short"),
    "short.off": (off()[:-10], "cut short"),
    "short.ply": (ply(order="<")[:-9], "cut short"),
    "short text.ply": (ply()[:-20], "cut short"),
    "short header.ply": (ply()[:50], "cut short"),
    "short.glb": (glb()[:-9], "cut short"),
    "huge.stl": (binary_stl(count=HUGE), f"claims {HUGE} triangles"),
    "huge.off": (off(count=HUGE), f"claims 8 vertices and {HUGE} faces"),
    "huge.ply": (ply(order="<", count=HUGE), f"claims {HUGE} rows"),
    "huge text.ply": (ply(count=HUGE), f"claims {HUGE} rows"),
    "huge.glb": (glb(accessors=[{"count": HUGE, "type": "VEC3"}] * 2), f"claims {HUGE} entries"),
    "nan.stl": (binary_stl(WITH_NAN), "NaN"),
    "nan text.stl": (text_stl(WITH_NAN), "line 6.*NaN"),
    "nan.obj": (obj(WITH_NAN), "line 4.*NaN"),
    "nan.off": (off(WITH_NAN), "vertex 3.*NaN"),
    "nan.ply": (ply(WITH_NAN), "vertex 3.*NaN"),
    "nan.glb": (glb(WITH_NAN), "vertex 3.*NaN"),
    "range.obj": (obj(faces=TOO_FAR), "line 20.*100 is out of range"),
    "zero.obj": (obj(faces=np.array(CUBE_QUADS) - 1), "line 9.*0 is out of range"),
    "range.off": (off(faces=TOO_FAR), "99, which is out of range"),
    "range.ply": (ply(faces=TOO_FAR, order=">"), "99, which is out of range"),
    "range.glb": (glb(faces=TOO_FAR), "99, which is out of range"),
    "word.ply": (ply().replace(b"\n10 1.0", b"\n10 one", 1), "'one'"),
    "ply.stl": (ply(), "looks like PLY"),
    "stl.obj": (binary_stl(), "looks like STL"),
    "obj.ply": (obj(), "looks like OBJ"),
    "glb.off": (glb(), "looks like GLB"),
    "page.stl": (b"<!DOCTYPE html>" + b"<p>Sign in</p>\n" * 20, "not an STL file"),
    "pointer.glb": (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    "part.sldprt": (b"SolidWorks", "not one of stl"),
    "cloud.obj": (obj(faces=[]), "point cloud"),
    "cloud.ply": (ply(faces=[]), "only points"),
    "crossed.obj": (b"v 0 0\nv 4 0\nv 4 3\nv 1 -1\nv 0 3\nf 1 2 3 4 5", "edges cross"),
    "open.obj": (obj(faces=CUBE_QUADS[1:]), r"\b4\b.*fill_holes=True"),
    "loop.glb": (glb(nodes=[{"mesh": 0, "children": [0]}]), "tree"),
    "draco.glb": (glb(extensionsUsed=["KHR_draco_mesh_compression"]), "draco"),
    "linked.glb": (glb(buffers=[{"uri": "../data.bin", "byteLength": 240}]), "never opened"),
    "alone.glb": (glb(buffers=[{"uri": "data.bin", "byteLength": 240}]), "not beside it"),
    "required.glb": (glb(extensionsRequired=["EXT_bent_space"]), "EXT_bent_space"),
    "call.obj": (obj() + b"call more.obj\n", "line 15.*'call' is not read"),
    "cells.ply": (ply().replace(b"element face", b"element cell"), "'cell' is not read"),
    "long.ply": (ply() + b"3 0 1 2 0.5\n", "more rows"),
    "outside.stl": (text_stl() + text_stl()[11:-14], "outside every solid"),
    "skin.glb": (glb(nodes=[{"mesh": 0, "skin": 0}]), "has a skin"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_file_is_named_with_the_cause(load, file):
    data, cause = BAD[file]
    with pytest.raises(ValueError, match=f"{re.escape(file)}: .*{cause}"):
        load(file, data)


@pytest.mark.parametrize("file", [file for file in BAD if file.startswith("huge")])
def test_a_huge_count_allocates_nothing(load, file):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims"):
            load(file, BAD[file][0])
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("file", CUBES)
def test_damage_anywhere_is_harmless_or_a_value_error(load, file):
    data, rng = CUBES[file], np.random.default_rng(0)
    for place in rng.integers(len(data), size=12):
        for damaged in (data[:place], data[:place] + rng.bytes(1) + data[place + 1 :]):
            try:
                outcome = str(load(file, damaged).dim)
            except ValueError as error:
                outcome = str(error)
            is_one_face = outcome == "2" and len(damaged) < len(data)
            assert outcome == "3" or is_one_face or file in outcome


def test_no_other_file_is_opened(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for companion in ("a.mtl", "skin.png"):
        (tmp_path / companion).write_text("newmtl a")
    opened = set()
    for module in (builtins, io):
        real = module.open
        monkeypatch.setattr(
            module, "open", lambda f, *a, real=real, **k: opened.add(f) or real(f, *a, **k)
        )
    load("a.obj", CUBES["textured.obj"])
    load("a.ply", ply())
    load("a.glb", glb(images=[{"uri": "skin.png"}], textures=[{"source": 0}], materials=[{}]))
    suffixes = {str(file).rpartition(".")[2] for file in opened}
    assert suffixes & {"obj", "ply", "glb", "mtl", "png"} == {"obj", "ply", "glb"}


def test_a_foil_is_no_flat_mesh(load):
    assert load("a.obj", obj(CUBE_VERTICES * [1, 1, 1e-7])).dim == 3


def test_format_overrides_the_suffix(load):
    assert len(load("a.stl", ply(), format="ply").faces) == 12


def test_wrong_arguments(tmp_path, load):
    with pytest.raises(FileNotFoundError, match=r"absent\.stl"):
        load_domain(tmp_path / "absent.stl")
    with pytest.raises(IsADirectoryError):
        load_domain(tmp_path)
    with pytest.raises(TypeError, match="Mesh or Polygon"):
        load_domain([[0, 0], [1, 0], [0, 1]])
    with pytest.raises(ValueError, match="unit must be one of"):
        load("a.glb", glb(), unit="furlong")
    with pytest.raises(ValueError, match="columns= has no meaning"):
        load("a.obj", obj(), columns=[0, 1])
