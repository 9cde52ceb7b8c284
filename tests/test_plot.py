"""The plots, judged by their data and by their pixels."""

import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    Material,
    TransientProblem,
    WoSEstimator,
    plot,
)
from wossurrogate.domains import Ball, Box, Polygon

SQUARE, HOLE = [(0, 0), (4, 0), (4, 4), (0, 4)], [(1, 1), (2, 1), (2, 2), (1, 2)]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def fitted(domain, boundary="x0", n_walks=64):
    estimator = WoSEstimator(n_walks=n_walks, variance_reduction=False, random_state=0)
    return estimator.fit(EllipticProblem(domain, boundary=boundary))


def colours_at(display, points):
    canvas = FigureCanvasAgg(display.figure_)
    canvas.draw()
    columns, rows = display.ax_.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns, :3] / 255


@pytest.mark.parametrize(
    "make", [lambda: Polygon(SQUARE, [HOLE]), lambda: Box([0, 0], [4, 4]) - Ball([1.5, 1.5], 0.6)]
)
def test_solution_is_coloured_by_value_and_clipped(ax, make):
    display = plot.solution(fitted(make(), n_walks=400), ax=ax, resolution=12, cmap="gray")
    greys = colours_at(display, [(1.5, 1.5), (0.1, 0.1), (1, 3), (3, 3)])[:, 0]
    assert display.ax_ is ax
    assert display.colorbar_.ax.get_ylabel() == "u"
    assert greys[0] == 1
    np.testing.assert_allclose(greys[1:], [0.025, 0.25, 0.75], atol=0.07)


def test_a_slice_has_its_own_outline(ax):
    estimator = fitted(Ball([0, 0, 0, 0], 1), boundary=7)
    display = plot.solution(estimator, ax=ax, resolution=5, plane=(3, 0), through=[0, 0.6, 0, 0])
    radii = np.linalg.norm(display.outline_.get_path().vertices, axis=1)
    np.testing.assert_allclose(radii, 0.8, atol=1e-3)
    np.testing.assert_allclose(display.points_[:, 1], 0.6, atol=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x3", "x0")
    assert ax.get_title() == "Slice at x1 = 0.6, x2 = 0"


def test_a_slice_may_lie_in_a_face(ax):
    estimator = fitted(Box([0, 0, 0], [3, 1, 2]))
    display = plot.solution(estimator, ax=ax, resolution=5, through=[0, 1, 0], colorbar=False)
    np.testing.assert_array_equal(display.values_, display.points_[:, 0])
    assert (ax.get_ylabel(), display.colorbar_) == ("z", None)


def test_a_plateau_has_no_holes(ax):
    shell = Ball([0, 0], 2) - Ball([0, 0], 1)
    estimator = fitted(shell, boundary="hypot(x, y) > 1.5", n_walks=2)
    display = plot.solution(estimator, ax=ax, resolution=20)
    inside = shell.sample(4000, random_state=0)
    assert colours_at(display, inside[shell.distance(inside) > 0.05]).min(axis=1).max() < 0.9


def test_std(ax):
    estimator = fitted(Ball([0, 0], 1))
    display = plot.std(estimator, ax=ax, resolution=5)
    np.testing.assert_allclose(display.values_, estimator.predict(display.points_, True)[1])
    assert display.values_.max() == pytest.approx(np.sqrt(0.5 / 64), rel=0.25)


def test_profile_has_a_band_and_a_gap(ax):
    estimator = fitted(Polygon(SQUARE, [HOLE]))
    display = plot.profile(estimator, [0, 1.5], [4, 1.5], ax=ax, n_points=9, n_std=3)
    x, u = display.artist_.get_data()
    assert x[np.isnan(u)].tolist() == [1.5]
    value, std = estimator.predict([[3, 1.5]], return_std=True)
    band = np.vstack([path.vertices for path in display.band_.get_paths()])
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 3, 1]), value + std * [-3, 3])


def test_a_surrogates_error_and_training_curve(ax):
    from wossurrogate import SurrogateRegressor

    surrogate = SurrogateRegressor(
        WoSEstimator(n_walks=8, variance_reduction=False),
        hidden_layer_sizes=(8,),
        n_samples=128,
        n_holdout=50,
        max_iter=20,
        random_state=0,
    ).fit(EllipticProblem(Ball([0, 0], 1), boundary="x*y"))
    for reference, noise in (("x*y", 1e-12), (None, 0.03)):
        display = plot.error(surrogate, reference, ax=ax, resolution=5)
        X = display.points_
        np.testing.assert_allclose(display.values_, surrogate.predict(X) - X.prod(1), atol=noise)
    curve = plot.training_curve(surrogate, ax=Figure().add_subplot())
    np.testing.assert_array_equal(curve.artist_.get_ydata(), surrogate.loss_curve_)
    assert plot.profile(surrogate, ax=ax).band_ is not None
    with pytest.raises(TypeError, match=r"plot\.error"):
        plot.std(surrogate, ax=ax)


def test_walks_step_to_the_largest_circle_and_end_on_the_boundary(ax):
    domain = Polygon(SQUARE, [HOLE])
    display = plot.walks(EllipticProblem(domain), [3, 3], ax=ax, n_walks=4, random_state=0)
    paths = display.artist_.get_segments()
    assert len({tuple(path[1]) for path in paths}) == 4
    for path in paths:
        assert path[0].tolist() == [3, 3]
        steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
        np.testing.assert_allclose(steps, domain.distance(path[:-1]), rtol=1e-5)
    assert domain.distance(display.points_).max() < 1e-3


@pytest.mark.parametrize("kind", [EllipticProblem, ExitFunctional])
def test_each_ellipse_passes_through_the_next_point(ax, kind):
    problem = kind(Box([0, 0], [1, 1]), sigma=[[1, 0], [0.8, 0.5]])
    display = plot.walks(problem, [0.5, 0.5], ax=ax, n_walks=1, random_state=1, color="red")
    path, ellipses = display.artist_.get_segments()[0], ax.collections[1].get_segments()
    for start, end, ellipse in zip(path[:-1], path[1:], ellipses, strict=True):
        assert (
            np.linalg.norm(ellipse - end, axis=1).min() < 0.06 * np.abs(ellipse - start).max() * 2
        )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda e: plot.solution(e.problem_), TypeError, "fitted estimator"),
        (lambda e: plot.solution(WoSEstimator()), NotFittedError, "not fitted"),
        (lambda e: plot.solution(e, plane=(1, 1)), ValueError, "two different axes"),
        (lambda e: plot.solution(e, through=[0, 0]), ValueError, "3 coordinate"),
        (lambda e: plot.solution(e, through=[0, 0, 5]), ValueError, "z = 5 misses"),
        (lambda e: plot.solution(e, resolution=1e6), ValueError, "at most"),
        (lambda e: plot.solution(fitted(Box([0], [1]))), ValueError, "profile"),
        (lambda e: plot.profile(e, [2, 0, 0], [3, 0, 0]), ValueError, "no length inside"),
        (lambda e: plot.walks(e, [2, 0, 0]), ValueError, "start must be inside"),
        (lambda e: plot.training_curve(e), ValueError, "SurrogateRegressor"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call(fitted(Box([0, 0, 0], [1, 1, 1])))


def test_missing_matplotlib_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.profile(fitted(Box([0], [1])))


def test_a_map_keeps_the_jump_at_a_contact_sharp():
    brick = Material(Box([1, -1, -1], [3, 2, 2]), diffusivity=4)
    problem = EllipticProblem.convection_diffusion(
        Box([0, 0, 0], [2, 1, 0.5]),
        materials={"brick": brick},
        contacts={("brick", "default"): 0.5},
        boundary={"x0_min": 7, "x0_max": 0, "default": "insulated"},
    )
    display = plot.solution(
        WoSEstimator(random_state=0).fit(problem), ax=Figure().add_subplot(), resolution=6
    )
    x = display.points_[:, 0]
    is_clear = np.abs(x - 1) > 1e-4
    expected = np.where(x > 1, 2 - x, 7 - 4 * x)
    assert display.values_[is_clear] == pytest.approx(expected[is_clear], abs=1e-3)
    assert {-1, 1} <= set(np.sign(x - 1)[np.abs(x - 1) < 1e-3])
    segments = np.array(display.ax_.collections[-1].get_segments())
    assert np.allclose(segments[..., 0], 1)
    assert np.ptp(segments[..., 1], axis=1).sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="materials"):
        plot.walks(problem, [0.5, 0.5, 0.2])


def test_a_transient_is_drawn_at_a_time():
    rod = TransientProblem(Box([0], [np.pi]), duration=2, initial="sin(x)")
    model = WoSEstimator(random_state=0).fit(rod)
    display = plot.profile(model, ax=Figure().add_subplot(), n_points=9, time=1)
    assert display.values_ == pytest.approx(np.sin(display.points_[:, 0]) / np.e, abs=1e-5)
    with pytest.raises(ValueError, match="needs time="):
        plot.profile(model)
