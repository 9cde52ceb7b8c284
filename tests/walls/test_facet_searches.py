"""The searches of a reflecting polygon's trees give what trying every side gives."""

import numpy as np
import pytest
from surfaces import revolved, star
from walled_problems import SHAPES

from wossurrogate.domains import Frame, Mesh, Polygon
from wossurrogate.domains._faceted import CreaseRule, FacetSurface
from wossurrogate.domains._geometry import ShapePlace


def answers(domain, size, few_sides):
    rng, frame = np.random.default_rng(0), Frame(np.zeros(domain.dim))
    exact, place = domain._exact, ShapePlace(frame, domain.wall_tolerance(frame))
    rule = CreaseRule(few_sides=few_sides)
    surface = FacetSurface(exact.vertices, exact.facets, exact.parts, place, rule)
    starts = frame.to_lanes(domain.sample(4000, rng))
    hits = surface.first_hits(starts, rng.normal(0, size, starts.shape))
    is_hit, radii = hits.fractions <= 1, np.full(4000, np.inf)
    lengths = np.append(0.0, np.ones(len(domain.parts) - 1))
    surface.limit(lengths)(starts, np.zeros(4000), np.full(4000, size), 0.01, radii)
    assert 20 < is_hit.sum() < 3980
    assert len(np.unique(radii)) > 20
    return hits.fractions[is_hit], hits.normals[:, is_hit], hits.parts[is_hit], radii


@pytest.mark.parametrize("size", [0.02, 0.2])
@pytest.mark.parametrize("domain", [SHAPES["polygon"]()[0], Polygon(star(200), [0.3 * star(40)])])
def test_hits_and_radii_are_those_of_every_side(domain, size):
    *hits, radii = answers(domain, size, 0)
    *true_hits, true_radii = answers(domain, size, 1000)
    for ours, theirs in zip(hits, true_hits, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)
    # The tree rounds each feature's length down to six bits.
    assert 31 / 32 <= (radii / true_radii).min() <= (radii / true_radii).max() <= 1 + 1e-10


def test_a_point_on_an_edge_gets_the_normal_of_its_own_part():
    vertices, faces = revolved([(0, 0), (1, 0), (1, 1), (0, 1)], 100)
    heights = vertices[faces, 2]
    is_lid = heights.min(axis=1) == 1
    is_tab = np.arange(len(faces)) == is_lid.argmax()  # One triangle of a fan of 100.
    can = Mesh(vertices, faces, parts=np.where(is_tab, "tab", np.where(is_lid, "lid", "rest")))
    frame = Frame(np.zeros(3))
    lanes = frame.to_lanes(np.array([[1, 0, 1], [1, 0, 1], [0, 0, 1.0]]))
    parts = np.array([can.parts.index(name) for name in ("lid", "rest", "tab")])
    normals = can.surface(frame).normals(lanes, parts)
    np.testing.assert_allclose(normals.T, [[0, 0, 1], [1, 0, 0], [0, 0, 1]], atol=0.04)
