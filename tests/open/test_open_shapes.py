"""`~domain`, infinite boxes, their Booleans, and windows."""

import pickle

import numpy as np
import pytest
from scipy.stats import kstest

from wossurrogate.domains import Ball, Box, Polygon

inf = np.inf
DISC, PLATE = Ball([0, 0.5], 1, name="disc"), Box([0.5, -1], [3, 1.2], name="plate")
HALF, STRIP = Box([-inf, 0], inf), Box([-inf, -2], [inf, 2])
WINDOW = [[-4, -3], [4, 3]]


def test_parts_bounds_and_repr():
    assert (~PLATE).parts == (*PLATE.parts, "infinity")
    assert HALF.parts == ("x1_min", "infinity")
    assert Box([-inf] * 3, inf).parts == ("infinity",)
    assert (STRIP - DISC).parts == ("x1_min", "x1_max", "disc", "infinity")
    assert np.isinf((~DISC).bounds).all()
    assert repr(~DISC) == f"~{DISC!r}"
    assert ~~DISC is DISC


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b, half, strip: ~a,
        lambda a, b, half, strip: ~(a | b),
        lambda a, b, half, strip: ~a & ~b,
        lambda a, b, half, strip: ~a | ~b,
        lambda a, b, half, strip: b | ~a,
        lambda a, b, half, strip: b & ~a,
        lambda a, b, half, strip: a & half,
        lambda a, b, half, strip: half & strip & ~a,
        lambda a, b, half, strip: ~(b & ~(a & half)) & strip,
    ],
)
def test_expressions_hold_the_points_that_logic_says(build):
    X, shapes = np.random.default_rng(0).uniform(-4, 4, (3000, 2)), (DISC, PLATE, HALF, STRIP)
    domain = pickle.loads(pickle.dumps(build(*shapes)))
    inside = build(*(shape.contains(X) for shape in shapes))
    assert np.array_equal(domain.contains(X), inside)
    feet = domain.project(X[:300])
    assert domain.distance(feet).max() < 1e-12
    assert (domain.distance(X[:300]) <= np.linalg.norm(feet - X[:300], axis=1) + 1e-12).all()


def test_differences_with_open_domains():
    X = np.random.default_rng(0).uniform(-4, 4, (3000, 2))
    for a, b in [(HALF, DISC), (DISC, HALF), (PLATE, ~DISC), (~DISC, PLATE), (PLATE, HALF - DISC)]:
        assert np.array_equal((a - b).contains(X), a.contains(X) & ~b.contains(X))


def test_samples_are_uniform_in_a_window():
    radii = np.linalg.norm((~Ball([0, 0], 1)).sample(2000, 0, window=Ball([0, 0], 2)), axis=1)
    assert kstest((radii**2 - 1) / 3, "uniform").pvalue > 0.01
    bumpy = HALF - Ball([0, 0], 1)
    assert bumpy.contains(bumpy.sample(100, 0, window=WINDOW)).all()
    feet = bumpy.sample_boundary(4000, 0, window=WINDOW)
    assert bumpy.distance(feet).max() < 1e-12
    assert np.mean(feet[:, 1] > 0) == pytest.approx(np.pi / (np.pi + 6), abs=0.03)
    assert np.array_equal((~DISC).sample_boundary(5, 0), DISC.sample_boundary(5, 0))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: (~DISC).sample(5), r"needs a window.*window=\[\[-3.0, -2.5\], \[3.0, 3.5\]\]"),
        (lambda: HALF.sample_boundary(5), "needs a window"),
        (lambda: HALF.sample(5, window=[[0, -2], [1, -1]]), "holds none of"),
        (lambda: (~DISC).sample(5, window=[[0, 0], [0.1, 0.1]]), "holds none of"),
        (lambda: HALF.sample_boundary(5, window=[[0, 1], [1, 2]]), "no boundary there"),
        (lambda: HALF.sample(5, window=STRIP), "window must be a bounded 2-d domain"),
        (lambda: HALF.sample(5, window=[1, 2, 3]), "lower and upper corners"),
        (lambda: ~HALF, "takes a bounded domain"),
        (lambda: HALF | DISC, "unbounded boundary that is no box"),
        (lambda: HALF - Ball([0, -5], 1), "lies outside"),
        (lambda: HALF - Ball([0, 0, 0], 1), "same dimension"),
        (lambda: ~Ball([0, 0], 1, name="infinity"), "what lies far away"),
        (lambda: Box([inf, 0], inf), "the box is empty"),
        (lambda: Box([-inf] * 2, inf).project([[0, 0]]), "no boundary"),
        (lambda: Polygon([(0, 0), (inf, 0), (0, 1)]), "infinity"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
