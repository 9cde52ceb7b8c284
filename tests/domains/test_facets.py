"""Every domain that can be triangulated gives a closed boundary that faces outwards."""

import math
from collections import Counter

import numpy as np
import pytest
from shape_checks import block
from surfaces import box, joined, rectangle, rotation

from wossurrogate.domains import Ball, Box, Mesh, Polygon, SignedDistance


def hollow_mesh():
    vertices, faces = joined(box((0, 0, 0), (3, 3, 3)), box((1, 1, 1), (2, 2, 2)))
    faces[::3] = faces[::3, ::-1]
    return Mesh(vertices, faces)


def plate_with_holes():
    plate = Polygon(rectangle(0, 0, 6, 2), parts=["a", "b", "a", "c"])
    for x in range(6):
        plate -= Ball([x, 1], 0.25)
    return plate


# Each with its volume.
DOMAINS = {
    "rectangle": lambda: (Box([0, 0], [1, 2]), 2),
    "box": lambda: (Box(0, [1, 2, 3]), 6),
    "disc": lambda: (Ball([5, 0], 1), math.pi),
    "ball": lambda: (Ball([5, 0, 0], 1), 4 * math.pi / 3),
    "turned square": lambda: (block([0, 0], [1, 2], rotation(2)), 2),
    "turned box": lambda: (block([0, 0, 0], [1, 2, 3], rotation(3)), 6),
    "frame": lambda: (Polygon(rectangle(0, 0, 3, 3)[::-1], [rectangle(1, 1, 2, 2)]), 8),
    "hollow mesh": lambda: (hollow_mesh(), 26),
    "notched box": lambda: (Box(0, [3, 3, 3]) - Box([1, 1, 2], [2, 3, 3]), 25),
    "plate": lambda: (plate_with_holes(), 12 - 5.5 * math.pi / 16),
    "common floor": lambda: (Box([0, 0], [2, 1]) | block([1, 0], [3, 2]), 5),
    "dented": lambda: (Box(0, [2, 2, 2]) - Ball([0, 0, 0], 1), 8 - math.pi / 6),
    "mixed": lambda: (
        (hollow_mesh() | Box([2.5, 1, 1], [4, 2, 2])) - (Ball([0, 0, 0], 1) & Box(-2, [2, 2, 2])),
        27 - math.pi / 6,
    ),
    "outside": lambda: (~Ball([0, 0], 1), -math.pi),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_facets_are_closed_outward_and_labelled(name):
    domain, volume = DOMAINS[name]()
    sag = 1e-3
    corners, parts = domain.facets(sag)
    enclosed = np.linalg.det(corners).sum() / math.factorial(domain.dim)
    assert enclosed == pytest.approx(volume, abs=15 * sag)

    points = [[tuple(corner) for corner in facet] for facet in corners.tolist()]
    if domain.dim == 2:
        assert Counter(a for a, _ in points) == Counter(b for _, b in points)
    else:
        edges = Counter((facet[k - 1], facet[k]) for facet in points for k in range(3))
        assert all(edges[b, a] == count for (a, b), count in edges.items())

    middles = corners.mean(axis=1)
    closest, own = domain.closest_points(middles)
    assert np.linalg.norm(closest - middles, axis=1).max() <= sag
    # A sliver beside a sphere's rim may be nearer to the sphere than to its own face.
    is_clear = np.ptp(corners, axis=1).max(axis=1) > 20 * sag
    assert (own == parts)[is_clear].mean() > 0.98


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("sag", [0.3, 0.02, 1e-3, 1e-4])
def test_a_sphere_is_cut_as_finely_as_asked(dim, sag):
    corners = Ball(np.zeros(dim), 2).facets(sag)[0]
    # Each facet lies in a plane n · x = 1, at the distance 1 / |n| from the centre.
    normals = np.linalg.solve(corners, np.ones((len(corners), dim, 1)))
    assert sag / 3 < 2 - 1 / np.linalg.norm(normals, axis=1).max() <= sag


def test_what_has_no_facets_is_refused():
    disc = SignedDistance(lambda X: np.hypot(*X.T) - 1, [-1, -1], [1, 1])
    with pytest.raises(ValueError, match="a SignedDistance has no triangles"):
        (Box(-2, [2, 2]) - disc).facets()
    for domain in (Box(0, np.ones(4)), Box([0, 0], [np.inf, 1])):
        with pytest.raises(ValueError, match="only a bounded boundary in 2-d or 3-d"):
            domain.facets()
