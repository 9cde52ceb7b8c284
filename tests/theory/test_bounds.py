"""The bounds and plans equal the paper's formulas, written out again, and hold on real runs."""

from math import ceil, exp, inf, log, log1p, sqrt

import numpy as np
import pytest

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance
from wossurrogate.theory import ErrorBounds, ModifiedWoSEstimator, Regularity

SQUARE = Box([0, 0], [1, 1])
UNIT = Regularity(sup=1, lipschitz=1)
# Every constant differs from the others, so no swap of two goes unseen.
d, diam, beta, L = 3, 2.6, 0.7, 1.3
h0, L10, L20, h1, L11, L21 = 1.7, 0.4, 2.3, 0.9, 1.9, 0.6
BOUNDS = ErrorBounds(
    Ball([5, 5, 5], diam / 2),
    boundary=Regularity(sup=h0, lipschitz=L20, time_lipschitz=L10),
    source=Regularity(sup=h1, lipschitz=L21, time_lipschitz=L11),
    beta=beta,
    distance_lipschitz=L,
)
SLOPE = L20 + 2 * L10 * diam / d + (2 * diam * h1 + diam**2 * (L21 + 2 * L11 * diam / d)) / d


def survival(M, delta):
    return exp(-M * log1p(beta**2 * delta**2 / (2 * diam**2)))


def test_lemmas_are_the_papers():
    M, delta = 900, 0.3
    boundary_bias = L10 * diam * delta + L20 * sqrt(d * diam * delta) + 4 * h0 * survival(M, delta)
    source_bias = h1 * diam * (2 * diam / d * survival(M, delta) + delta)
    assert BOUNDS.bias(M, delta) == pytest.approx(boundary_bias + source_bias, rel=1e-12)
    assert BOUNDS.steps_tail(M, delta) == pytest.approx(2 * survival(M, delta), rel=1e-12)
    hoeffding = 2 * exp(-500 * 3.0**2 / (2 * (h0 + 7 * diam**2 * h1 / d) ** 2))
    assert BOUNDS.deviation(500, 7, 3.0) == pytest.approx(hoeffding, rel=1e-12)
    assert BOUNDS.mean_lipschitz(7) == pytest.approx((1 + L) ** 7 * 49 * SLOPE, rel=1e-12)
    assert BOUNDS.mean_lipschitz(10**30) == inf


@pytest.mark.parametrize(("n", "M", "K"), [(1, 1, 1), (10**9, 3, 2), (10**6, 900, 40)])
def test_main_theorem_is_the_papers(n, M, K):
    delta = 0.3
    entropy = d * (log(K) + 2 * log(M) + M * log(1 + L)) + log(2)
    lines = [
        (L10 + h1) * diam * delta + L20 * sqrt(d * diam * delta),
        (4 * h0 + 2 * diam**2 * h1 / d) * survival(M, delta),
        SLOPE * sqrt(d) * diam / K,
        (L20 + (2 * M * diam * h1 + L21 * M * diam**2) / d) * sqrt(d) * diam / (K * M**2),
        3 * sqrt(2) * (sqrt(entropy) + 1) * (h0 + M * diam**2 * h1 / d) / sqrt(n),
        12 * diam**2 * (log(6 * n * M) + 1) * (L10 * d + L11 * diam**2 * M) / (d**1.5 * K * M),
    ]
    assert BOUNDS.sup_error(n, M, delta, K) == pytest.approx(sum(lines), rel=1e-12)
    assert BOUNDS.sup_error(n, M) <= sum(lines)


@pytest.mark.parametrize("eps", [0.9, 1e-3])
def test_plan_is_the_corollarys_and_meets_the_theorem(eps):
    delta = eps**2 / (9 * ((L10 + h1) * diam + L20 * sqrt(d * diam)) ** 2)
    M = log(6 * (2 * h0 * d + diam**2 * h1) / d / eps) / log1p((beta * delta / diam) ** 2 / 2)
    M = ceil(M)
    root = sqrt(d * (2 * log(M) + M * log(1 + L)) + log(2))
    C = (
        SLOPE * sqrt(d) * diam
        + (L20 + (2 * M * diam * h1 + L21 * M * diam**2) / d) * sqrt(d) * diam / M**2
        + 3 * sqrt(2) * (1 + sqrt(d) + root) * (h0 + M * diam**2 * h1 / d)
        + 12 * diam**2 * (L10 * d + L11 * diam**2 * M) * (log(6) + 3 + log(M)) / (d**1.5 * M)
    )
    plan = BOUNDS.plan(eps)
    assert plan.n_walks == plan.grid**2
    assert (plan.delta, plan.n_steps, plan.grid) == pytest.approx(
        (delta, M, 9 * C**2 / eps**2), rel=1e-12, abs=0
    )
    assert eps / 3 < BOUNDS.sup_error(plan.n_walks, plan.n_steps, plan.delta, plan.grid) <= eps


def test_printed_corollary_would_miss_its_share_on_a_wide_domain():
    """With diam ‖h₁‖ in place of diam² ‖h₁‖, the unfinished walks cost far more than ε/3."""
    bounds = ErrorBounds(Ball([0], 50), source=Regularity(1, 0))
    plan = bounds.plan(0.5)
    printed = ceil(log(6 * 100 / 0.5) / log1p(plan.delta**2 / 2e4))
    assert 1e4 * bounds.steps_tail(printed, plan.delta) > 10
    assert 1e4 * bounds.steps_tail(plan.n_steps, plan.delta) == pytest.approx(0.5 / 3)


def test_network_plan_is_the_theorems_and_polynomial():
    data = Regularity(sup=h0, lipschitz=L20, time_lipschitz=L10)
    eps = 0.01
    delta = eps**2 / (36 * (L10 * diam + L20 * sqrt(diam * d)) ** 2)
    M = ceil(log(24 * h0 / eps) / log1p(delta**2 / (18 * diam**2)))
    c = (
        (L20 + 2 * L10 * diam / d + L20 / M**2) * sqrt(d) * diam
        + 3 * sqrt(2) * h0 * (1 + sqrt(d) + sqrt(d * (2 * log(M) + M * log(1 + L)) + log(2)))
        + 12 * diam**2 * L10 * (log(6) + 3 + log(M)) / (sqrt(d) * M)
    )
    plan = ErrorBounds(Ball([0] * d, diam / 2), boundary=data, distance_lipschitz=L).plan_network(
        eps
    )
    expected = delta, M, d * eps / (2 * L10 * M), (36 * c**2 / eps**2) ** 2
    assert (plan.delta, plan.n_steps, plan.gamma, plan.n_walks) == pytest.approx(
        expected, rel=1e-12, abs=0
    )

    c1 = 3 + log(24 * h0)
    c1 += 18 * (log(24 * h0) + 1) * diam**2 * (1 + 72 * diam * (L10**2 * diam + L20**2)) ** 2
    c2 = 2 * diam * (L20 + 6 * diam * L10 * (1 + log(6)))
    c2 += 3 * sqrt(2) * h0 * (2 + sqrt(2 + log(2) + log(2)))
    for dim, eps in [(1, 0.9), (10, 0.1), (200, 1e-6)]:
        plan = ErrorBounds(Ball([0] * dim, diam / 2), boundary=data).plan_network(eps)
        assert plan.n_steps <= c1 * dim**2 * eps**-5
        assert plan.n_walks <= (3 + 2592 * c1**2 * c2**4) * dim**6 * eps**-14


def test_plans_go_beyond_floating_point():
    plan = BOUNDS.plan(1e-200)
    assert plan.n_walks > 10**5000
    assert (plan.delta, round(plan.log10_delta)) == (0.0, -403)
    assert len(repr(plan)) < 80
    assert BOUNDS.sup_error(plan.n_walks, plan.n_steps) <= 1e-200
    nothing = ErrorBounds(SQUARE).plan_network(0.1)
    assert (nothing.n_walks, nothing.n_steps, nothing.delta, nothing.gamma) == (1, 1, 1, 1)


def test_a_problem_is_whitened_and_weighted():
    problem = EllipticProblem(SQUARE, boundary="x", source=2, sigma=2, drift=[4, 0], killing=3)
    tilt, rate, speed = np.e, 3 + 2, 2  # exp(b·x/σ²) at most; r + |b/σ|²/2; |b/σ|.
    by_hand = ErrorBounds(
        Box([0, 0], [0.5, 0.5]),
        boundary=Regularity(tilt, tilt * (2 + speed), tilt * rate),
        source=Regularity(2 * tilt, 2 * tilt * speed, 2 * tilt * rate),
    )
    derived = ErrorBounds(problem, boundary=UNIT)
    assert derived.sup_error(100, 5, 0.1, 3) == pytest.approx(by_hand.sup_error(100, 5, 0.1, 3))


@pytest.mark.parametrize("sigma", [0.01, 1, 100])
def test_mean_lipschitz_is_in_the_units_of_the_domain(sigma):
    """The mean is x itself, and the bound for M steps is 2^M M² times its slope."""
    bounds = ErrorBounds(EllipticProblem(SQUARE, boundary="x", sigma=sigma), boundary=UNIT)
    assert bounds.mean_lipschitz(2) == pytest.approx(16)


def test_bounds_hold_on_real_runs():
    """On the unit disc, h₀ = x and h₁ = 1 give w = x + (1 − |x|²)/2."""
    disc = Ball([0, 0], 1)
    problem = ExitFunctional(disc, boundary="x", source=1)
    bounds = ErrorBounds(problem, boundary=UNIT)
    X = disc.sample(20, random_state=0)
    exit_time = (1 - (X**2).sum(axis=1)) / 2
    assert (exit_time <= [bounds.mean_exit_time(r) for r in disc.distance(X)]).all()

    def run(n_walks, n_steps, seed=0):
        settings = {"n_walks": n_walks, "n_steps": n_steps, "random_state": seed}
        return ModifiedWoSEstimator(extension="given", **settings).fit(problem).predict(X)

    for n_steps in (1, 4, 30):
        mean = run(4000, n_steps)
        assert np.abs(mean - X[:, 0] - exit_time).max() <= bounds.bias(n_steps)
        slopes = np.abs(np.diff(mean)) / np.linalg.norm(np.diff(X, axis=0), axis=1)
        assert slopes.max() <= bounds.mean_lipschitz(n_steps)
    mean, runs = run(20_000, 2), np.array([run(400, 2, seed) for seed in range(40)])
    assert bounds.deviation(400, 2, 0.6) < 0.12
    assert (np.abs(runs - mean) >= 0.6).mean() <= bounds.deviation(400, 2, 0.6)
    assert np.abs(runs - X[:, 0] - exit_time).max(axis=1).mean() <= bounds.sup_error(400, 2)


def test_tail_of_the_step_count_holds_for_a_short_radius():
    interval, delta = Box(0, 1), 0.2
    bounds = ErrorBounds(interval, beta=0.5)

    def stopped_radius(X):
        return np.where(interval.distance(X) >= delta, 0.5 * interval.distance(X), 0.0)

    unfinished = EllipticProblem(interval, boundary=f"min(x, 1 - x) >= {delta}")
    for n_steps in (5, 200):
        estimator = ModifiedWoSEstimator(
            n_steps=n_steps - 1, distance=stopped_radius, extension="given", random_state=0
        )
        share = estimator.fit(unfinished).predict([[0.5]])[0]
        assert (share > 0) == (n_steps == 5)
        assert share <= bounds.steps_tail(n_steps, delta)
    assert bounds.steps_tail(200, delta) < 1


TETRAHEDRON = Mesh(np.vstack([[0, 0, 0], np.eye(3)]), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])


@pytest.mark.parametrize(
    ("domain", "diameter"),
    [
        (Box([0, 0], [3, 4]), 5),
        (Ball([0] * 50, 2), 4),
        (Polygon([(0, 1), (1, 0), (0, -1), (-1, 0)]), 2),
        (TETRAHEDRON, sqrt(2)),
        (Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), sqrt(2)),
        (Ball([0, 0], 1) & Box([-2, -2], [2, 0.9]), 2),
        (Box([0, 0], [1, 4]) | Box([1, 0], [3, 4]), 5),
    ],
)
def test_diameter_comes_from_the_domain(domain, diameter):
    assert ErrorBounds(domain).diameter == pytest.approx(diameter)


DISC_FUNCTION = SignedDistance(lambda X: np.linalg.norm(X, axis=1) - 1, [-1, -1], [1, 1])


def bounds_for(boundary):
    return ErrorBounds(ExitFunctional(SQUARE, boundary=boundary), boundary=UNIT)


def test_convexity_and_diameter_can_be_vouched_for():
    assert ErrorBounds(DISC_FUNCTION, assume_convex=True, diameter=2).diameter == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ErrorBounds(Polygon([(0, 0), (2, 0), (2, 2), (1, 1.99), (0, 2)])), "not convex"),
        (lambda: ErrorBounds(SQUARE - Ball([0.5, 0.5], 0.2), assume_convex=True), "not convex"),
        (lambda: ErrorBounds(SQUARE - Box([0, 0], 1e-7), assume_convex=True), "not convex"),
        (lambda: ErrorBounds(DISC_FUNCTION), "assume_convex"),
        (lambda: ErrorBounds(SQUARE, beta=1.5), "beta"),
        (lambda: ErrorBounds(SQUARE, beta=0), "beta"),
        (lambda: ErrorBounds(SQUARE, diameter=0.5), "diameter"),
        (lambda: ErrorBounds(ExitFunctional(SQUARE, horizon=1)), "horizon"),
        (lambda: ErrorBounds(EllipticProblem(SQUARE, source="x")), "source=Regularity"),
        (lambda: ErrorBounds(EllipticProblem(SQUARE, boundary=3), boundary=UNIT), "its sup"),
        (lambda: bounds_for(boundary="x*y"), "its lipschitz is at least 1.[0-4]"),
        (lambda: bounds_for(boundary="x == 1"), "its lipschitz"),
        (lambda: bounds_for(boundary="exp(-t)"), "its time_lipschitz is at least 0.99"),
        (lambda: bounds_for(boundary={"x0_max": 1, "default": 0}), "part to part"),
        (lambda: ErrorBounds(SQUARE, boundary=UNIT, min_delta=0.1).plan(0.1), "min_delta"),
        (lambda: ErrorBounds(SQUARE, min_delta=0.1).bias(5, 0.01), "min_delta"),
        (lambda: Regularity(sup=inf, lipschitz=1), "sup"),
        (lambda: Regularity(sup=1, lipschitz=-1), "lipschitz"),
        (lambda: BOUNDS.plan(1), "accuracy"),
        (lambda: BOUNDS.plan_network(0.1), "source is zero"),
        (lambda: BOUNDS.bias(5, delta=0), "delta"),
        (lambda: BOUNDS.sup_error(0, 5), "n_walks"),
    ],
)
def test_inputs_outside_the_hypotheses_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
