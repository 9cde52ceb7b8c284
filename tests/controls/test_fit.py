"""Fitted controls are exact solutions in all of the domain, and are kept only where they pay."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, full_coefficients, manufactured
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, Robin, WoSEstimator
from wossurrogate.controls import fit_control, restore_control
from wossurrogate.controls._stages import least_squares
from wossurrogate.domains import Ball, Box, Polygon, Polytope, SignedDistance

SQUARE = Box([0, 0], [1, 1])
L_SHAPE = Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
# A gap of 0.002, behind which a pole on the normal would be inside again.
NOTCHED = Polygon(
    [[0, 0], [2, 0], [2, 1], [1.001, 1], [1.001, 0.3], [0.999, 0.3], [0.999, 1], [0, 1]]
)
HOLED = Polygon([[0, 0], [3, 0], [3, 2], [0, 2]], [[[1, 0.8], [2, 0.7], [1.6, 1.5]]])


def fit(problem, n_walks=1024, seed=0, **options):
    steps, rng = 8 * problem.domain.dim, np.random.default_rng(seed)
    return fit_control(problem, n_walks=n_walks, steps_per_walk=steps, rng=rng, **options)


def basis(control, kind):
    return next(each for each in control.bases if type(each).__name__ == kind)


def to_user(control, points):
    return control.operator.to_points(points)


def size(control):
    return sum(each.size for each in control.bases)


@pytest.mark.parametrize("domain", [NOTCHED, HOLED, SQUARE - Ball([1, 0.5], 0.3)], ids=repr)
@pytest.mark.parametrize("sigma", [1, [[1, 0.6], [0, 0.5]]])
def test_poles_and_cuts_are_outside(domain, sigma):
    control = fit(EllipticProblem(domain, boundary="x*y + (y > 0.74)", sigma=sigma))
    for kind in ("Monopoles", "Dipoles"):
        assert not domain.contains(to_user(control, basis(control, kind).poles)).any()
    angles = basis(control, "Angles")
    lengths = 1 / np.maximum(angles.inverse_lengths, 0.1)
    along = np.geomspace(1e-6, 1, 3000)[:, None, None] * lengths[:, None] * angles.directions
    assert not domain.contains(to_user(control, (angles.centres + along).reshape(-1, 2))).any()
    np.testing.assert_allclose(to_user(control, angles.centres)[:, 1], 0.74, atol=1e-11)


@pytest.mark.parametrize(
    "domain",
    [
        Box([0], [2]),
        Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2]),
        SignedDistance(lambda X: np.hypot(X[:, 0], X[:, 1]) - 1, [-1, -1], [1, 1]),
        SQUARE | Ball([1, 0.5], 0.3),
        Polygon(1e-6 * L_SHAPE.vertices),
        Polygon(50 * L_SHAPE.vertices + 5e6),
        Ball([0, 0, 0], 1e6),
        Box([0] * 5, [1] * 5),
    ],
    ids=lambda domain: type(domain).__name__,
)
def test_every_term_at_once_with_data_that_are_nan_elsewhere(domain):
    case, X = manufactured(domain), domain.sample(8, random_state=1)
    estimator = WoSEstimator(n_walks=1024, random_state=0).fit(case.problem)
    # Plain walks have errors of about 0.02. In 5-d, so few walks buy only a small control.
    largest = 1e-3 if domain.dim <= 3 else 7e-3
    assert_agrees(*estimator.predict(X, return_std=True), case.solution(X), largest)
    slope, std = estimator.predict_gradient(X, return_std=True)
    assert_agrees(slope, std, case.gradient(X), 30 * largest / domain.distance(X)[:, None])


@pytest.mark.parametrize(
    ("domain", "data", "solution"),
    [
        (L_SHAPE, {}, lambda X: 1e3 + X[:, 0] ** 3 - 3 * X[:, 0] * X[:, 1] ** 2),
        (L_SHAPE, {"source": "-3*x"}, lambda X: X[:, 0] ** 3),
        (SQUARE, {"drift": [50, 0]}, lambda X: np.exp(-100 * X[:, 0])),
        (Box([0], [1]), {"drift": -3, "killing": 8}, lambda X: np.exp(8 * X[:, 0] - 8)),
        (Box([0] * 30, [1] * 30), {"source": -30}, lambda X: (X**2).sum(axis=1)),
    ],
)
def test_an_exact_control_claims_no_digits_that_are_not_there(domain, data, solution):
    X = domain.sample(50, random_state=0)
    estimator = WoSEstimator(n_walks=256, random_state=0)
    estimator.fit(EllipticProblem(domain, boundary=solution, **data))
    value, std = estimator.predict(X, return_std=True)
    assert np.all(np.abs(value - solution(X)) <= 4 * std)
    assert std.max() < 1e-9


@pytest.mark.parametrize("dim", [1, 2, 3, 100])
@pytest.mark.parametrize(("speed", "killing"), [(1e4, 0), (0, 1e6), (1e4, 1e6), (30, 1e-9)])
def test_extreme_coefficients_do_not_overflow(dim, speed, killing):
    ball = Ball(np.zeros(dim), 0.5)
    problem = EllipticProblem(
        ball, boundary="1 + x0**3", source=1, drift=np.full(dim, speed / dim**0.5), killing=killing
    )
    control, X = fit(problem, n_walks=16), ball.sample_boundary(500, random_state=0)
    if dim == 1:
        np.testing.assert_allclose(control(X), 1 + X[:, 0] ** 3, atol=4 * control.rounding)
    elif control is not None:
        assert np.abs(control(X)).max() < 10
        assert np.isfinite(control.gradient(X)).all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_size_of_the_data_does_not_matter(scale):
    problem = EllipticProblem(SQUARE, boundary=f"{scale}*x**3", source=f"{scale}*sin(y)")
    assert fit(problem).largest_misfit < 1e-4 * scale


@pytest.mark.parametrize(
    "data",
    [
        {"boundary": "sin(3e4*x + 2e4*y)"},
        {"boundary": "1e-3*x", "source": "1e2*sin(3e4*x + 2e4*y)"},
        {"boundary": "sin(3*x + 2*y)", "drift": [7000, 30]},
        {"boundary": 3, "drift": [1, 2]},
        {"boundary": lambda X: np.zeros(len(X))},
    ],
)
def test_it_turns_itself_off_where_it_does_not_pay(data):
    estimator = WoSEstimator(n_walks=1024, random_state=0).fit(EllipticProblem(SQUARE, **data))
    assert estimator._fitted_method.engine.solver.control is None


def test_effort_follows_the_settings():
    problem = EllipticProblem(HOLED, boundary="x*y**2")
    few, many = fit(problem, n_walks=16), fit(problem, n_walks=16384)
    assert many.largest_misfit < few.largest_misfit / 10
    assert size(fit(problem, n_walks=16384, has_tolerance=True)) < size(many)


@pytest.mark.parametrize("domain", [L_SHAPE, HOLED, Box([0, 0, 0], [1, 2, 1])], ids=repr)
def test_the_largest_misfit_is_about_the_largest_anywhere(domain):
    problem = EllipticProblem(domain, boundary="x*y**2", **full_coefficients(domain))
    control, rng = fit(problem), np.random.default_rng(1)
    X = domain.project(
        rng.uniform(domain.bounds[0] - 0.1, domain.bounds[1] + 0.1, (50_000, domain.dim))
    )
    largest = np.abs(X[:, 0] * X[:, 1] ** 2 - control(X)).max()
    assert largest / 3 < control.largest_misfit < 8 * largest  # Its own points crowd the corners.


def test_the_state_is_plain_and_restores_every_bit():
    problem = EllipticProblem(SQUARE, boundary="x > y", source="exp(x)", drift=[1, 0], killing=1)
    control, X = fit(problem), SQUARE.sample(700, random_state=0)
    payload = pickle.dumps(control.to_state())
    assert b"wossurrogate" not in payload
    restored = restore_control(problem, pickle.loads(payload))
    assert len({type(each) for each in restored.bases}) == 6
    assert (restored.method, restored.verdict) == ("fundamental solutions", control.verdict)
    assert (restored.largest_misfit, restored.rounding) == (
        control.largest_misfit,
        control.rounding,
    )
    np.testing.assert_array_equal(restored(X), control(X))
    np.testing.assert_array_equal(restored.gradient(X), control.gradient(X))
    np.testing.assert_array_equal(restored.source(X), control.source(X))
    np.testing.assert_allclose(control(X[::-3]), control(X)[::-3], rtol=0, atol=control.rounding)
    with pytest.raises(ValueError, match="2-d and the problem is 1-d"):
        restore_control(EllipticProblem(Box([0], [1])), control.to_state())


def test_the_fit_does_not_depend_on_blas_threads():
    problem, X = EllipticProblem(HOLED, boundary="x*y**2"), HOLED.sample(20, random_state=0)
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(fit(problem, n_walks=4096)(X))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("domain", [SQUARE, Box([0, 0, 0], [1, 1, 1])], ids=repr)
def test_g_may_be_undefined_at_a_corner_and_may_write_on_its_argument(domain):
    def angle(X):
        X[:, 1] /= np.hypot(X[:, 0], X[:, 1])
        return np.arcsin(X[:, 1])

    X = domain.sample(8, random_state=0)
    estimator = WoSEstimator(n_walks=1024, random_state=0).fit(
        EllipticProblem(domain, boundary=angle)
    )
    largest = 1e-7 if domain.dim == 2 else 5e-3
    assert_agrees(*estimator.predict(X, return_std=True), np.arctan2(X[:, 1], X[:, 0]), largest)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "domain", [Polygon([[0, 0], [1, 0.1], [1, 0.15]]), Box([0, 0, 0], [1, 1, 1])], ids=repr
)
def test_g_may_be_undefined_at_a_sharp_tip_or_along_an_edge(domain, seed):
    assert fit(EllipticProblem(domain, boundary="y / (x + y)"), seed=seed) is not None


def test_g_that_is_undefined_on_a_stretch_is_still_an_error():
    with pytest.raises(ValueError, match="boundary returned NaN"):
        fit(EllipticProblem(SQUARE, boundary="sqrt(x - 0.1)"))


def test_rounding_decays_with_the_solution_under_killing():
    control = fit(EllipticProblem(Box([-1], [1]), boundary=1, killing=5000))
    X = np.linspace(0, 1, 9)[:, None]
    weights, exact = 1 / np.cosh(100 * (1 - X[:, 0])), np.cosh(100 * X[:, 0]) / np.cosh(100)
    assert np.all(np.abs(control(X) - exact) <= control.rounding_at(weights))
    assert np.all(control.rounding_at(weights) < 1e-11 * exact)


def plate(n_holes, seed):
    """Discs of random sizes at random places, at least 0.02 from each other and from the sides."""
    rng = np.random.default_rng(seed)
    domain = Box([0, 0], [2, 1])
    holes = []
    while len(holes) < n_holes:
        radius = rng.uniform(0.01, 0.15)
        centre = rng.uniform(radius + 0.02, np.array([2, 1]) - radius - 0.02)
        if all(np.hypot(*(centre - hole.center)) > radius + hole.radius + 0.02 for hole in holes):
            holes.append(Ball(centre, radius))
            domain = domain - holes[-1]
    return domain


def star(n_corners):
    turns = 2 * np.pi * np.arange(n_corners) / n_corners
    radii = np.random.default_rng(0).uniform(0.85, 1, n_corners)
    return Polygon(radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]))


@pytest.mark.parametrize(
    "build",
    [lambda: plate(4, 0), lambda: plate(9, 1), lambda: plate(20, 2), lambda: star(24)],
    ids=["4 holes", "9 holes", "20 holes", "24 corners"],
)
def test_many_holes_or_corners_get_five_digits(build):
    problem = EllipticProblem.poisson(build(), source=1)
    X = problem.domain.sample(8, random_state=0)
    (value, std), (other, other_std) = (
        WoSEstimator(random_state=seed).fit(problem).predict(X, return_std=True) for seed in (0, 1)
    )
    assert_agrees(value, np.hypot(std, other_std), other, 1e-5 * value.max())
    rough = WoSEstimator(variance_reduction=False, random_state=0).fit(problem)
    assert_agrees(*rough.predict(X, return_std=True), value, 0.05 * value.max())


def test_a_cap_on_operations_is_kept_and_the_verdict_is_true():
    problem = EllipticProblem.poisson(star(40), source=1)
    loose, tight = (fit(problem, n_walks=4096, max_operations=cap) for cap in (2e8, 1e7))
    assert tight.verdict.fit_cost < 2e7 < loose.verdict.fit_cost < 3e8
    assert loose.verdict.deviation < tight.verdict.deviation < tight.verdict.plain_deviation
    misfits = tight(problem.domain.sample_boundary(2000, random_state=0))
    assert 0.2 < tight.verdict.deviation / misfits.std() < 2


def test_a_narrow_spot_of_g_is_fitted_in_the_plane():
    """From afar it acts as a point: its integral times the half-plane's Poisson kernel."""
    width, X = 3e-5, np.array([[0.2, 0.5], [0.01, 0.36]])
    spot = f"exp(-((y - 0.37) / {width})**2) / {width * np.pi**0.5}"
    problem = EllipticProblem(SQUARE, boundary={"x0_min": f"y + {spot}", "default": "y"})
    waves = np.pi * np.arange(1, 3000)
    decay = np.exp(-waves * X[:, :1]) * np.expm1(2 * waves * (X[:, :1] - 1)) / np.expm1(-2 * waves)
    weights = 2 * np.sin(0.37 * waves) * np.exp(-((waves * width) ** 2) / 4)
    exact = X[:, 1] + decay * np.sin(waves * X[:, 1:]) @ weights
    estimator = WoSEstimator(random_state=0).fit(problem)
    assert_agrees(*estimator.predict(X, return_std=True), exact, 0.01 * exact)


def test_a_spot_that_cannot_be_fitted_does_not_cost_the_control():
    spot = "50 * exp(-((y - 0.37)**2 + (z - 0.41)**2) / 1e-9)"
    problem = EllipticProblem(Box([0] * 3, 1), boundary={"x0_min": f"y + {spot}", "default": "y"})
    X = problem.domain.sample(100, random_state=0)
    assert np.abs(fit(problem)(X) - X[:, 1]).max() < 3e-3


def test_corners_between_walls_do_not_spoil_the_fit_elsewhere():
    verdict = fit(EllipticProblem.poisson(star(30), source=1, boundary=Robin(0.05))).verdict
    assert verdict.deviation < 6e-4 * verdict.plain_deviation


@pytest.mark.parametrize("is_rough", [False, True])
def test_least_squares_gives_the_residual_after_each_column(is_rough):
    system = np.random.default_rng(0).standard_normal((7, 40))
    fits = [np.linalg.lstsq(system[:k].T, system[-1]) for k in range(1, 7)]
    coefficients, residuals = least_squares(system.copy(), 1e-8, is_rough)
    assert np.allclose(coefficients, fits[-1][0], rtol=0, atol=1e-12)
    assert np.allclose(residuals[1:] ** 2, [fit[1][0] for fit in fits], rtol=1e-12)
