"""A domain divided among materials: closure, twins, volumes and junctions."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from wossurrogate.domains import Ball, Box, Mesh, Partition, Polygon, SignedDistance


def checked(partition, sag=None):
    """The facets, once they are seen to keep every promise."""
    facets = partition.facets(sag)
    dim = partition.domain.dim
    inner = np.flatnonzero(facets.other >= 0)
    twins = facets.twin[inner]
    assert np.array_equal(facets.corners[twins], facets.corners[inner, ::-1])
    assert np.array_equal(facets.material[twins], facets.other[inner])
    assert np.array_equal(facets.twin < 0, facets.other < 0)
    assert np.array_equal(facets.part < 0, facets.other >= 0)
    assert np.array_equal(facets.material[facets.neighbours].T, [facets.material] * dim)
    for material in np.unique(facets.material):
        faces = facets.faces[facets.material == material]
        if dim == 2:
            assert sorted(faces[:, 0]) == sorted(faces[:, 1])
        else:
            edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2)
            assert sorted(edges.tolist()) == sorted(edges[:, ::-1].tolist())
    return facets


def placed(lower, upper, rotation, shift, precision):
    """A box, turned, moved and then rounded."""
    corners, _ = Box(lower, upper).facets()
    corners = (corners @ rotation.T + shift).astype(precision).astype(float)
    if len(lower) == 2:
        middle = corners.mean(axis=(0, 1))
        return Polygon(sorted(corners[:, 0], key=lambda x: math.atan2(*(x - middle))))
    return Mesh(corners.reshape(-1, 3), np.arange(36).reshape(-1, 3))


def lattice_case(seed, dim, precision):
    """Boxes with corners on a lattice, so that most are flush; and each cell's material."""
    rng = np.random.default_rng(seed)
    levels = np.cumsum(rng.choice([1e-5, 1e-3, 2e-3, 3e-3], (dim, 7), p=[0.1, 0.3, 0.3, 0.3]), 1)
    if dim == 3:
        rotation = Rotation.random(random_state=seed).as_matrix()
    else:
        rotation = Rotation.from_euler("z", rng.uniform(0, 7)).as_matrix()[:2, :2]
    shift = rng.uniform(-0.01, 0.01, dim)
    spans = [np.tile([1, 5], (dim, 1))]
    spans += [np.sort([rng.choice(7, 2, replace=False) for _ in range(dim)]) for _ in range(4)]
    cells = np.full((6,) * dim, -1)
    shapes = []
    for material, span in enumerate(spans):
        lower, upper = np.take_along_axis(levels, span, axis=1).T
        shapes.append(placed(lower, upper, rotation, shift, precision))
        block = cells[tuple(slice(*ends) for ends in span)]
        block[(block >= 0) | (material == 0)] = material
    sizes = math.prod(np.ix_(*np.diff(levels)))
    volumes = np.bincount(cells.ravel() + 1, sizes.ravel(), 6)[1:]
    middles = np.stack(np.meshgrid(*(levels[:, 1:] + levels[:, :-1]) / 2, indexing="ij"), axis=-1)
    return shapes, volumes, middles[cells >= 0] @ rotation.T + shift, cells


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("dim", [2, 3])
def test_flush_turned_boxes_leave_no_slivers(dim, precision):
    for seed in range(12):
        shapes, volumes, points, cells = lattice_case(seed, dim, precision)
        partition = Partition(shapes[0], shapes[1:])
        checked(partition)
        error = 1e-12 if precision is np.float64 else 2e-5
        assert partition.volumes == pytest.approx(volumes, abs=error * volumes.sum())
        assert np.array_equal(partition.volumes == 0, volumes == 0)
        assert np.array_equal(partition.material_at(points), cells[cells >= 0])
        touching = np.zeros((6, 6), bool)
        for axis in range(dim):
            touching[cells, np.roll(cells, 1, axis)] = True
        touching = (touching | touching.T)[:5, :5] & ~np.eye(5, dtype=bool)
        assert np.array_equal(partition.contact_areas > 0, touching)


@pytest.mark.parametrize("dim", [2, 3])
def test_balls_and_boxes_anywhere_give_the_volumes_of_sampling(dim):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        domain = Box(np.zeros(dim), np.ones(dim)) - Ball(rng.random(dim), 0.25)
        regions = [Ball(rng.random(dim), rng.uniform(0.2, 0.6)) for _ in range(3)]
        regions.insert(1, Box(rng.random(dim) - 0.5, rng.random(dim) + 0.5))
        partition = Partition(domain, regions)
        facets = checked(partition, sag=3e-3)
        volumes = np.bincount(facets.material, np.linalg.det(facets.corners), 5)
        counts = np.bincount(partition.material_at(domain.sample(20_000, seed)), minlength=5)
        assert volumes / volumes.sum() == pytest.approx(counts / 20_000, abs=0.015)


def test_a_coated_sphere_has_its_true_volumes_and_closest_points():
    core = Ball([0, 0, 0], 0.5)
    partition = Partition(Ball([0, 0, 0], 1), [core, Ball([0, 0, 0], 1) - core])
    assert partition.volumes == pytest.approx(np.array([0, 1, 7]) * math.pi / 6, rel=1e-6)
    assert partition.junctions == []
    facets = partition.facets()
    closest = partition.closest_points(facets.corners.mean(axis=1), facets.shape)
    assert np.linalg.norm(closest, axis=1) == pytest.approx(np.where(facets.other < 0, 1, 0.5))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_checkerboard_has_its_junction_and_keeps_its_squares_apart(dim):
    def block(x, y, size):
        return Box([x, y, 0][:dim], [x + size, y + size, 1][:dim])

    partition = Partition(block(0, 0, 2), [block(0, 0, 1) | block(1, 1, 1)])
    facets = checked(partition)
    assert partition.volumes == pytest.approx([2, 2])
    squares = np.floor(facets.corners.mean(axis=1) - 0.01 * facets.normals)[:, :2] @ [1, 2]
    assert (squares[facets.neighbours] == squares[:, None]).all()
    for junction in partition.junctions:
        assert junction.angles.sum() == pytest.approx(2 * math.pi)
        if (junction.corners[:, :2] == 1).all():
            assert junction.angles == pytest.approx([math.pi / 2] * 4)
            assert junction.materials.tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
        else:
            assert junction.angles[junction.materials < 0] == pytest.approx([math.pi])
            assert (junction.parts >= 0).sum() == 2
    assert any(len(junction.angles) == 4 for junction in partition.junctions)


def test_a_wedge_that_touches_a_face_along_a_line_makes_a_junction():
    corners = [(x, y, z) for y in (0.3, 0.6) for x, z in [(0.5, 0.5), (0.3, 0.7), (0.7, 0.7)]]
    faces = [(0, 1, 2), (3, 4, 5), (0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4), (2, 0, 3), (2, 3, 5)]
    partition = Partition(Box([0] * 3, [1] * 3), [Box([0] * 3, [1, 1, 0.5]), Mesh(corners, faces)])
    checked(partition)
    assert partition.contact_areas[1, 2] == 0
    lines = [junction for junction in partition.junctions if len(junction.angles) == 4]
    assert sum(np.ptp(line.corners[:, 1]) for line in lines) == pytest.approx(0.3)
    assert sorted(lines[0].angles / math.pi) == pytest.approx([0.25, 0.25, 0.5, 1])


def test_the_boundary_keeps_its_parts_and_its_own_material():
    board = Box([0, 0, 0], [0.04, 0.04, 0.002])
    chip = Box([0.015, 0.015, 0.002], [0.025, 0.025, 0.003])
    domain = (board | chip).with_parts(top=Box([0, 0, 0.003], [1, 1, 1]))
    air = Box([0.03, -np.inf, 0.002], [np.inf] * 3)
    partition = pickle.loads(pickle.dumps(Partition(domain, [chip, air])))
    facets = checked(partition)
    assert partition.volumes == pytest.approx([3.2e-6, 1e-7, 0], rel=1e-12, abs=0)
    assert partition.contact_areas[0, 1] == pytest.approx(1e-4)
    is_top = (facets.part >= 0) & domain.part_mask("top")[facets.part]
    assert facets.areas[is_top].sum() == pytest.approx(1e-4)
    points = np.array([[0.035, 0.02, 0.002], [0.02, 0.02, 0.002], [0.02, 0.02, 0.003 + 1e-12]])
    assert partition.material_at(points).tolist() == [0, 1, 1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_film_between_boxes_is_kept_and_rounding_is_not(dim):
    lower, upper = np.zeros(dim), np.full(dim, 0.01)
    for top, film in [(0.01 - 1e-8, 1e-6), (np.float32(0.01), 0)]:
        partition = Partition(Box(lower, upper), [Box(lower, [*upper[1:], top])])
        assert partition.volumes[0] == pytest.approx(film * 0.01**dim, rel=1e-6, abs=0)


def test_a_wall_in_one_dimension():
    layers = [Box(-np.inf, 0.02), Box(0.02, 0.02 + 0.1), Box(0.12, 0.32), Box(0.2, 0.2 + 1e-8)]
    partition = Partition(Box(0, 0.32), layers)
    assert partition.volumes == pytest.approx([0, 0.02, 0.1, 0.2 - 1e-8, 1e-8], rel=1e-6, abs=0)
    facets = partition.facets()
    outer = facets.other < 0
    assert facets.normals[outer, 0].tolist() == [-1, 1]
    assert facets.part[outer].tolist() == [0, 1]
    touching = [
        pair for pair in itertools.combinations(range(5), 2) if partition.contact_areas[pair]
    ]
    assert touching == [(1, 2), (2, 3), (3, 4)]
    assert partition.material_at(np.array([[0], [0.02], [0.32]])).tolist() == [1, 2, 3]


def test_what_cannot_be_divided_is_refused():
    with pytest.raises(ValueError, match="bounded domain in up to 3-d"):
        Partition(Ball([0] * 4, 1), [])
    with pytest.raises(ValueError, match="is 2-d, but the region"):
        Partition(Ball([0, 0], 1), [Ball([0, 0, 0], 1)])
    disc = SignedDistance(lambda x: np.linalg.norm(x, axis=1) - 0.5, [-1, -1], [1, 1])
    with pytest.raises(ValueError, match="no triangles or sides"):
        Partition(Ball([0, 0], 1), [disc]).facets()
