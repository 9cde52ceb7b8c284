"""What makes walks between walls fast leaves their results alone."""

import numpy as np
import pytest
import trimesh

from wossurrogate import EllipticProblem, Robin
from wossurrogate.domains import Box, Mesh, Polygon
from wossurrogate.domains._coarsening import fewest_facets
from wossurrogate.walks import Walker, _wall_law, walk_problem


def paid_by_walls(domain, n_walks, watch=None):
    """Each walk's steps, and its payoff for a flux of 1 into walls with h = 2: 1/2 on average."""
    walker = Walker(walk_problem(EllipticProblem.poisson(domain, boundary=Robin(2))), "nothing")
    assert walker.law.mirror is not None
    starts = walker.starts(domain.sample(1, 0), 0)
    walks, totals = walker.run(starts, np.array([n_walks]), 10**6, watch=watch), np.zeros(n_walks)
    count = 0
    for samples in walks:
        if samples.field == "wall":
            np.add.at(totals, samples.walks, samples.weights)
            count += len(samples.walks)
    return walks.steps, totals, count


@pytest.mark.parametrize(
    "domain", [Box([0, 0, 0], [1, 1, 0.01]), Polygon([(0, 0), (1, 0), (0, 1)])]
)
def test_compiled_rounds_give_the_bits_of_plain_ones(domain):
    compiled, plain = paid_by_walls(domain, 1000), paid_by_walls(domain, 1000, lambda lanes: None)
    for first, second in zip(compiled, plain, strict=True):
        np.testing.assert_array_equal(first, second)


def test_thinned_contacts_pay_as_much(monkeypatch):
    counts = []
    for share in (0.0, 4.0):
        monkeypatch.setattr(_wall_law, "_THINNING", share)
        _, totals, count = paid_by_walls(Box([0, 0, 0], [1, 1, 1]), 4096)
        assert abs(totals.mean() - 0.5) < 4 * totals.std() / 64
        counts.append(count)
    assert counts[1] < counts[0] / 4


@pytest.mark.parametrize("dent", [0, 1e-9])
def test_coplanar_triangles_are_merged_within_each_part(dent):
    cube = trimesh.creation.box().subdivide().subdivide().subdivide()
    is_patch = (np.abs(cube.triangles_center - [0, 0, 0.5]) < [0.25, 0.25, 1e-9]).all(axis=1)
    vertices = np.array(cube.vertices)
    vertices[(vertices == [0, 0, -0.5]).all(axis=1), 2] += dent
    mesh = Mesh(vertices, cube.faces, np.where(is_patch, "patch", "rest"))
    few = fewest_facets(mesh._exact, mesh.rounding)
    assert (len(few.faces) < 64) == (not dent)  # A merging that would flatten it is dropped.
    assert (few.vertices[:, 2] == -0.5 + 1e-9).any() == bool(dent)
    assert few._replace(faces=few.faces[few.labels == mesh.parts.index("patch")]).area == 0.25
