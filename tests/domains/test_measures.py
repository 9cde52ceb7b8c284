"""Volumes, areas and uniform points of one part."""

import math

import numpy as np
import pytest
from scipy.stats import kstest
from surfaces import box, joined

from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance

CAP = 0.25  # Two unit balls 1.5 apart each lose a cap of this height.


@pytest.mark.parametrize(
    ("make", "volume", "area", "tolerance"),
    [
        (lambda: Box([0] * 3, [1, 2, 3]), 6, 22, 1e-14),
        (lambda: Box([0], [3]), 3, 2, 1e-14),
        (lambda: Ball([0] * 4, 2), 8 * math.pi**2, 16 * math.pi**2, 1e-14),
        (
            lambda: Polytope([*-np.eye(8), [1] * 8], [0] * 8 + [1]),
            1 / 40320,
            (8 + 8**0.5) / 5040,
            1e-11,
        ),
        (
            lambda: Polygon([(0, 0), (0, 3), (4, 0)], holes=[[(1, 1), (2, 1), (1, 2)]]),
            5.5,
            14 + 2**0.5,
            1e-14,
        ),
        (
            lambda: Mesh(*joined(box((0, 0, 0), (3, 3, 3)), box((1, 1, 1), (2, 2, 2)))),
            26,
            60,
            1e-14,
        ),
        (lambda: Box([0, 0], [2, 1]) | Box([0, 0], [1, 2]), 3, 8, 1e-14),
        (lambda: Box([0, 0], [2, 2]) - Ball([0, 0], 1), 4 - math.pi / 4, 6 + math.pi / 2, 1e-4),
        (
            lambda: Ball([0] * 3, 1) | Ball([1.5, 0, 0], 1),
            2 * math.pi * (4 - CAP**2 * (3 - CAP)) / 3,
            4 * math.pi * (2 - CAP),
            2e-3,
        ),
        (
            lambda: SignedDistance(lambda X: np.hypot(*X.T) - 1, [-1, -1], [1, 1]),
            math.pi,
            2 * math.pi,
            1e-4,
        ),
    ],
)
def test_volume_and_area(make, volume, area, tolerance):
    assert make().volume == pytest.approx(volume, rel=tolerance)
    assert make().area() == pytest.approx(area, rel=tolerance)


def test_parts():
    domain = Box([0, 0, 0], [2, 2, 2]) - Ball([0, 0, 0], 1, name="dent")
    assert domain.area("x0_min") == pytest.approx(4 - math.pi / 4, rel=1e-4)
    points = domain.sample_boundary(2000, 0, part="dent")
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    assert min(kstest(heights, "uniform").pvalue for heights in points.T) > 1e-3
    assert ((~Ball([0, 0], 1)).volume, (~Ball([0, 0], 1)).area()) == (
        math.inf,
        pytest.approx(2 * math.pi),
    )
    with pytest.raises(ValueError, match=r"got 'hole'. The choices are"):
        domain.area("hole")


def test_thin_shapes_are_measured_as_well_as_thick_ones():
    shell = Ball([0, 0, 0], 1) - Ball([0, 0, 0], 0.999)
    assert shell.volume == pytest.approx(4 * math.pi * (1 - 0.999**3) / 3, rel=1e-4)

    def finned(X):  # A disc of radius 0.5, and round it a ring that is 2e-5 thick.
        radii = np.hypot(*X.T)
        return np.minimum(radii - 0.5, np.abs(radii - 0.9) - 1e-5)

    length = 2 * math.pi * (0.5 + 2 * 0.9)
    assert SignedDistance(finned, -1, [1, 1]).area() == pytest.approx(length, rel=1e-3)


def test_boundary_samples_of_a_function_are_uniform_up_to_its_corners():
    square = SignedDistance(lambda X: np.abs(X).max(axis=1) - 1, -1.5, [1.5, 1.5])
    from_corners = 1 - np.abs(square.sample_boundary(100_000, 0)).min(axis=1)
    assert (from_corners < 0.01).sum() == pytest.approx(1000, abs=4 * 1000**0.5)


def test_a_buried_part_has_no_area_and_no_points():
    domain = Box([0, 0], [2, 2]) | Polytope([[-1, 0], [0, -1], [1, 1]], [-1, -1, 5])
    domain |= Polytope([[-1, 0], [0, -1], [1, 1]], [-0.2, -0.2, 1], name="buried")
    assert domain.area("buried") == 0
    with pytest.raises(ValueError, match="None of the part 'buried' was found"):
        domain.sample_boundary(1, part="buried")
