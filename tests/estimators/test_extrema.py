"""Maxima, minima and the solution on the surface, against closed forms."""

import pickle

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from on_grid import on_grid

from wossurrogate import (
    EllipticProblem,
    GaussianSource,
    Neumann,
    PointSource,
    ProblemFamily,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box
from wossurrogate.estimators._extrema import find_extremum
from wossurrogate.estimators._method import blank_estimate

SQUARE = Box([0, 0], [1, 1])
CUBE = Box([0, 0, 0], [1, 1, 1])
# u = sin(πx) sinh(πy) / (π cosh π), whose peak is in the middle of the heated side.
HEATED = EllipticProblem.poisson(SQUARE, boundary={"x1_max": Neumann("sin(pi*x)"), "default": 0})
HOTTEST = np.tanh(np.pi) / np.pi


def fitted(problem, **settings):
    return WoSEstimator(random_state=0, **settings).fit(problem)


def assert_found(found, value, point, most_std, distance):
    assert abs(found.value - value) <= 4 * found.std < 4 * most_std
    assert np.linalg.norm(found.point - point) < distance


@pytest.fixture(scope="module")
def heated():
    return on_grid(HEATED)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_a_peak_inside(dim):
    model = fitted(EllipticProblem.poisson(Ball([1] * dim, 1), source=1))
    assert_found(model.maximum(), 1 / (2 * dim), 1, 1e-6, 1e-2)
    assert model.minimum().value == 0


@pytest.mark.parametrize("part", [None, "x1_max", ["x1_max", "default"]])
def test_a_peak_on_a_wall(heated, part):
    assert_found(heated.maximum(part), HOTTEST, [0.5, 1], 1e-3, 0.03)


def test_a_small_heater_on_a_board():
    """Climbers from afar must arrive. u is the sum of the board's cosine modes."""
    board = Box([0, 0, 0], [4, 4, 1]).with_parts(chip=Box([1.75, 1.75, 1], [2.25, 2.25, 2]))
    boundary = {"chip": Neumann(total=1), "x2_min": 0, "default": Neumann(0)}
    model = on_grid(EllipticProblem.poisson(board, boundary=boundary), tol=0.005)
    waves = np.arange(2000) * np.pi / 2
    weights = np.where(waves > 0, 2, 1) * np.sinc(waves / (4 * np.pi)) / 4
    decays = np.maximum(np.hypot(waves, waves[:, None]), 1e-9)
    hottest = weights @ (np.tanh(decays) / decays) @ weights
    assert_found(model.maximum(), hottest, [2, 2, 1], 0.01, 0.05)


def test_a_narrow_sink():
    width = 1e-3
    problem = EllipticProblem.poisson(Ball([0, 0], 1), source=GaussianSource([0, 0], width, -1))
    depth = (np.euler_gamma - np.log(2 * width**2)) / (4 * np.pi)
    assert_found(fitted(problem).minimum(), -depth, 0, 5e-3, width)


def test_a_peak_on_the_rim_of_a_part_needs_no_smooth_solution():
    problem = EllipticProblem(CUBE, boundary={"x2_max": "x - (y - 0.3)**2", "default": 5})
    model = fitted(problem, variance_reduction=False)
    assert_found(model.maximum("x2_max"), 1, [1, 0.3, 1], 1e-6, 1e-2)
    assert model.maximum().value == 5


@pytest.mark.parametrize(("dim", "noise"), [(2, 1e-5), (2, 1e-2), (6, 1e-4)])
def test_std_holds_the_error_of_a_search_on_a_poor_smooth_solution(dim, noise):
    """u = 1 − |x|², and v has its summit 0.1 away, where u is 0.01 too low."""
    problem = EllipticProblem.poisson(Ball([0] * dim, 1), source=2 * dim)

    def smooth(points):
        return 1 - (points**2).sum(axis=1) + 0.2 * np.sin(points[:, 0]) - 0.02

    def solve(points, _):
        result = blank_estimate((len(points),), "")
        result.value[:] = 1 - (points**2).sum(axis=1) + rng.normal(0, noise, len(points))
        result.std[:] = noise
        return result

    rng = np.random.default_rng(0)
    found = [find_extremum(problem, None, 1, smooth, solve, seed) for seed in range(6)]
    assert np.sqrt(np.mean([((x.value - 1) / x.std) ** 2 for x in found])) < 1.7
    assert np.median([x.std for x in found]) < 4 * noise


def test_refusals():
    outside = fitted(EllipticProblem(~Ball([0, 0, 0], 1), boundary=1), variance_reduction=False)
    with pytest.raises(ValueError, match="maximum needs a bounded domain"):
        outside.maximum()
    charged = fitted(EllipticProblem.poisson(Ball([0, 0], 1), source=PointSource([0, 0])))
    with pytest.raises(ValueError, match="infinite at PointSource"):
        charged.maximum()
    plain = fitted(EllipticProblem.poisson(SQUARE, source=1), variance_reduction=False)
    with pytest.raises(ValueError, match="needs a smooth solution"):
        plain.maximum()
    with pytest.raises(ValueError, match="x0_min"):
        plain.minimum("x0_mni")
    with pytest.raises(ValueError, match="spacing must be greater than 0"):
        plain.on_surface(0)
    family = fitted(ProblemFamily(lambda a: EllipticProblem(SQUARE, boundary=a), a=(0, 1)))
    for method in (family.maximum, family.on_surface):
        with pytest.raises(ValueError, match="has a ProblemFamily"):
            method()


def test_the_surface_shows_a_heated_sides_peak(heated, tmp_path):
    surface = heated.on_surface()
    x, y = surface.points.T
    exact = np.sin(np.pi * x) * np.sinh(np.pi * y) / (np.pi * np.cosh(np.pi))
    assert (np.abs(surface.value - exact) < 5 * surface.std + 1e-6).all()
    assert surface.value.max() == pytest.approx(HOTTEST, rel=3e-3)
    assert len(heated.on_surface(0.5).facets) == 8
    surface.save(tmp_path / "u.vtu")
    saved = meshio.read(tmp_path / "u.vtu").point_data
    np.testing.assert_array_equal(saved["std"].ravel(), surface.std)
    with pytest.raises(ValueError, match=r"must end in \.vtu"):
        surface.save(tmp_path / "u.txt")
    figure = surface.plot()
    assert figure.axes[0].collections[0].get_array().max() == pytest.approx(HOTTEST, rel=3e-3)
    plt.close(figure)


def test_the_surface_shows_narrow_peaks_and_stays_closed():
    spot = "exp(-((x - {})**2 + (y - 0.37)**2) / 0.003**2)"
    lid = f"{spot.format(0.21)} - 2 * {spot.format(0.77)}"
    problem = EllipticProblem(CUBE, boundary={"x2_max": lid, "default": 0})
    surface = fitted(problem, variance_reduction=False).on_surface()
    assert (surface.value.min(), surface.value.max()) == pytest.approx((-2, 1), rel=0.01)
    assert len(surface.facets) < 30_000
    corners = np.unique(surface.points, axis=0, return_inverse=True)[1][surface.facets]
    sides = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2))
    assert set(np.unique(sides, axis=0, return_counts=True)[1]) == {2}


def test_results_are_immutable_and_stored_by_public_name(heated):
    for result, array in ((heated.maximum(), "point"), (heated.on_surface(0.5), "points")):
        data = pickle.dumps(result)
        assert f"wossurrogate:{type(result).__name__}".encode() in data
        copy = pickle.loads(data)
        np.testing.assert_array_equal(copy.value, result.value)
        assert not getattr(copy, array).flags.writeable
        with pytest.raises(AttributeError):
            copy.value = 0
