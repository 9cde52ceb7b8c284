"""Meshes of several bodies, and meshes with gaps."""

import pickle

import numpy as np
import pytest
from shape_checks import parts_at
from surfaces import box, joined, revolved, rotation, soup, subdivided, torus

from wossurrogate.domains import FileStructure, Mesh, mesh_from_file

VERTICES, FACES = box()
BIPYRAMID = revolved([(0, -1), (1, 0), (0, 1)], 4)


def inward(vertices, faces):
    return vertices, faces[:, ::-1]


def shuffled(vertices, faces):
    faces = np.random.default_rng(0).permutation(faces)
    return vertices, np.vstack([faces[::2], faces[1::2, ::-1]])


HOLLOW = box(upper=(3, 3, 3)), box((1, 1, 1), (2, 2, 2))
PEG = box((2.5, 0, 0), (4, 1, 1))
# Each surface, with the area of the union.
UNIONS = {
    "edges through diagonals": (joined(box(), box((0.5,) * 3, (1.5,) * 3)), 10.5),
    "faces in any order": (shuffled(*joined(box(), box((0.5,) * 3, (1.5,) * 3))), 10.5),
    "edges through edges": (
        joined(subdivided(*box()), subdivided(*box((0.5,) * 3, (1.5,) * 3))),
        10.5,
    ),
    "common sides": (joined(box(), box((0.5, 0, 0), (1.5, 1, 1))), 8),
    "a common end": (soup(*joined(box(), box(upper=(2, 1, 1)))), 10),
    "a post on a face": (joined(box(), box((0.2, 0.2, 1), (0.4, 0.4, 2))), 6.8),
    "a wall cut in two ways": (
        soup(*joined(box(), (VERTICES * (1, -1, 1) + (1, 1, 0), FACES))),
        10,
    ),
    "a gap of rounding": (joined(box(), box((1 + 1e-7, 0.2, 0.2), (2, 0.7, 0.7))), 8),
    "a waist in a face": (
        joined(box(), (0.1 * BIPYRAMID[0] + (0.3, 0.6, 1), BIPYRAMID[1])),
        6 + 0.02 * (3**0.5 - 1),
    ),
    "a cavity": (joined(HOLLOW[0], inward(*HOLLOW[1]), PEG), 64),
    "a cavity that faces outwards": (joined(*HOLLOW, PEG), 64),
    "a core in its cavity": (joined(HOLLOW[0], inward(*HOLLOW[1]), HOLLOW[1], PEG), 58),
    "a rod into a cavity": (
        joined(HOLLOW[0], inward(*HOLLOW[1]), box((1.2, 1.2, 1.5), (1.7, 1.7, 4))),
        63,
    ),
}


@pytest.mark.parametrize("name", UNIONS)
@pytest.mark.parametrize("turn", [np.eye(3), rotation(3)])
def test_parts_that_overlap_or_touch_are_united(name, turn):
    (vertices, faces), area = UNIONS[name]
    mesh = Mesh(vertices @ turn, faces)
    assert mesh.area() == pytest.approx(area, rel=1e-5)
    assert mesh.contains(np.array([[0.75, 0.6, 0.75]]) @ turn)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mesh)).faces, mesh.faces)


def test_united_parts_keep_their_names():
    bodies = joined(box(), box((0.5,) * 3, (1.5,) * 3), box((0.9, 0.6, 0.6), (1.1, 0.8, 0.8)))
    mesh = Mesh(*bodies, parts=np.repeat(["low", "high", "buried"], 12))
    assert mesh.parts == ("high", "low")
    assert (parts_at(mesh, [0, 0, 0]), parts_at(mesh, [2, 2, 2])) == ({"low"}, {"high"})


def test_a_part_that_crosses_itself_is_refused_in_an_assembly_too():
    tangled = np.vstack([VERTICES[:7], (0.3, 0.4, -1)]), FACES
    with pytest.raises(ValueError, match="crosses or lies on itself"):
        Mesh(*joined(tangled, box((-1, -1, -1), (0.2, 0.2, 0.2))))


def test_separate_bodies_have_names():
    surface = joined(box(), box((2, 0, 0), (4, 2, 2)))
    mesh = pickle.loads(pickle.dumps(Mesh(*surface)))
    assert mesh.parts == (*(f"patch_{index}" for index in range(12)), "body_0", "body_1")
    assert parts_at(mesh, [5, 1, 1]) == {"patch_5", "body_0"}
    labelled = Mesh(*surface, parts=(["side"] * 10 + ["top"] * 2) * 2)
    assert parts_at(labelled, [0.5, 0.5, 2]) == {"top", "body_1"}
    assert [labelled.parts[index] for index in labelled.face_parts[[0, -1]]] == ["side", "top"]
    assert Mesh(*surface, parts=["a"] * 12 + ["b"] * 12).parts == ("a", "b")


def test_holes_are_filled_and_reported():
    with pytest.warns(UserWarning, match="Filled 2 holes with an area of 2, 33.33% of") as caught:
        tube = Mesh(*soup(VERTICES, FACES[:8]), fill_holes=True)
    assert caught[0].filename == __file__
    assert tube.parts == ("patch_0", "patch_1", "patch_2", "patch_3", "filled")
    assert parts_at(pickle.loads(pickle.dumps(tube)), [0.5, 0.5, 2]) == {"filled"}
    assert Mesh(VERTICES, FACES, fill_holes=True).parts == Mesh(VERTICES, FACES).parts


@pytest.mark.filterwarnings("ignore:Filled")
def test_the_end_of_a_pipe_is_filled_with_a_ring():
    vertices, faces = revolved([(1, 0), (2, 0), (2, 1), (1, 1)], 12)
    walls = faces[np.ptp(vertices[faces, 2], axis=1) > 0]
    pipe = Mesh(vertices @ rotation(3), walls, parts=[7] * len(walls), fill_holes=True)
    assert pipe.parts == ("7", "filled")
    assert pipe.area() == pytest.approx(Mesh(vertices, faces).area())


@pytest.mark.filterwarnings("ignore:Filled")
def test_ragged_holes_in_a_curved_scan_are_filled():
    vertices, faces = torus(60)
    middles, whole = vertices[faces].mean(axis=1), Mesh(vertices, faces)
    is_lost = np.linalg.norm(middles - [1.3, 0, 0.4], axis=1) < 0.3
    is_lost |= np.random.default_rng(0).random(len(faces)) < 0.03
    scan = Mesh(vertices, faces[~is_lost], fill_holes=True)
    assert whole.distance(scan.sample_boundary(2000, 0)).max() < 0.1
    assert scan.area() == pytest.approx(whole.area(), rel=0.01)


def test_a_shaft_and_its_bore_with_different_triangles():
    shaft = revolved([(0, -2), (1, -2), (1, 2), (0, 2)], 24)
    fit = joined(shaft, revolved([(1, -1), (3, -1), (3, 1), (1, 1), (1, -1)], 32))
    tight = mesh_from_file(*fit, FileStructure(are_solids=True, chord_error=0.02))
    assert tight.area() == pytest.approx(34 * np.pi, rel=0.01)
    with pytest.warns(UserWarning, match="slivers of air"):
        Mesh(*fit)
