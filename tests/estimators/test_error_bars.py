"""`std` is honest: for values and gradients, under `tol`, and where walks see too little."""

import warnings

import numpy as np
import pytest
from manufactured import assert_agrees, manufactured, plain
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from known_solutions.calibration import scores_of
from wossurrogate import EllipticProblem, ExitFunctional, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box

SQUARE = Box([0, 0], [1, 1])
SADDLE = EllipticProblem(SQUARE, boundary="x*x - y*y")
ENDS = {"x0_min": 1, "x0_max": 1, "default": 0}


def saddle(X):
    return X[:, 0] ** 2 - X[:, 1] ** 2


def assert_covers(value, std, truth):
    scores = ((value - truth) / std).reshape(len(value), -1)
    assert np.all(np.abs(np.mean(np.abs(scores) <= 1.96, axis=0) - 0.96) <= 0.03)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(len(scores))


@pytest.mark.parametrize("domain", [SQUARE, Ball([0, 0, 0], 1)], ids=["square", "ball"])
def test_coverage_of_values_and_gradients(domain):
    case, X = manufactured(domain), domain.sample(1000, random_state=0)
    estimator = plain(case.problem, n_walks=1024 // domain.dim)
    assert_covers(*estimator.predict(X, return_std=True), case.solution(X))
    assert_covers(*estimator.predict_gradient(X, return_std=True), case.gradient(X))


@pytest.mark.parametrize("n_walks", [1024, 3000])
def test_quasi_random_walks_gain_and_cover(n_walks):
    """With t and no horizon there is no control. The last of 3000 walks are in a partial group."""
    problem = ExitFunctional(SQUARE, boundary="x*x - y*y + 1e-12*t")
    X = SQUARE.sample(1000, random_state=0)
    value, std = plain(problem, n_walks=n_walks, variance_reduction=True).predict(X, True)
    assert_covers(value, std, saddle(X))
    independent = plain(problem, n_walks=n_walks).predict(X)
    assert np.mean((value - saddle(X)) ** 2) < np.mean((independent - saddle(X)) ** 2) / 1.7


def test_quasi_random_groups_that_agree_exactly_still_have_an_error_bar():
    """Half of each group goes left, bar one walk in a few thousand groups."""
    problem = ExitFunctional(Box([0], [1]), boundary="x + 1e-12*t")
    X = 0.5 + 1e-5 * np.arange(1, 9)[:, None]
    estimator = WoSEstimator(random_state=0).fit(problem)
    assert_agrees(*estimator.predict(X, return_std=True), X[:, 0], 1e-3)


def test_errors_are_normal_and_independent_between_close_points():
    X = np.column_stack([0.3 + 1e-13 * np.arange(2000), np.full(2000, 0.6)])
    value, std = plain(SADDLE, n_walks=512).predict(X, return_std=True)
    scores = (value - saddle(X)) / std
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 4 / np.sqrt(len(X))


def test_the_error_falls_as_the_root_of_the_walks():
    X, counts = SQUARE.sample(400, random_state=0), [16, 256, 4096]
    errors = [np.std(plain(SADDLE, n_walks=n).predict(X) - saddle(X)) for n in counts]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.04)


def test_the_bias_is_linear_in_the_shell_and_a_coarse_one_warns():
    torsion, shells = EllipticProblem.poisson(SQUARE, source=1), [0.04, 0.02, 0.01]
    with pytest.warns(UserWarning, match="shell=0.0[124] is coarse"):
        values = [plain(torsion, n_walks=2**21, shell=s).predict([[0.5, 0.5]])[0] for s in shells]
    biases = 0.07367135328151382 - np.array(values)
    assert np.polyfit(np.log(shells), np.log(biases), 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("reduced", [False, True])
def test_siam_problem_10_is_not_reported_as_zero_with_no_error(reduced):
    problem = EllipticProblem(Box([0, 0], [10, 1]), boundary=ENDS)
    value, std = plain(problem, variance_reduction=reduced).predict([[5, 0.5]], return_std=True)
    assert_agrees(value, std, 3.8375879792512261e-7, 1e-3)


def test_rare_exits_are_covered_however_few_walks_make_them():
    X = np.column_stack([np.linspace(1.5, 4, 500), np.full(500, 0.5)])
    problem = EllipticProblem(Box([0, 0], [20, 1]), boundary={"x0_min": 1, "default": 0})
    value, std = plain(problem, n_walks=1024).predict(X, return_std=True)
    scores = np.abs(value - 2 / np.pi * np.arctan(1 / np.sinh(np.pi * X[:, 0]))) / std
    assert np.mean(scores < 1.96) > 0.92
    assert np.mean(scores > 4) < 0.01


def needle(X):
    return (X[:, 0] == 0) & (np.abs(X[:, 1] - 0.5) < 1e-8)


def test_data_that_differ_where_no_survey_looks_give_a_warning():
    problem = EllipticProblem(SQUARE, boundary=needle)
    with pytest.warns(UserWarning, match="every walk returned the same value"):
        plain(problem).predict([[0.5, 0.5]])


def assert_honest(estimator, X, truth):
    value, std = estimator.predict(X, return_std=True)
    assert np.mean(np.abs(value - truth) < 1.96 * std) >= 0.9
    assert np.all(np.abs(value - truth) < 6 * std)
    return std


@pytest.mark.parametrize("radius", [0.02, 0.01])
def test_a_small_source_beside_one_that_the_control_covers(radius):
    disc, centre = Ball([0, 0], 1), 0.3 + 0.2j
    source = f"1 + (hypot(x - 0.3, y - 0.2) < {radius}) / (pi * {radius}**2)"
    X = disc.sample(100, random_state=0)
    z = X @ [1, 1j]
    green = np.log(np.abs((1 - z * centre.conjugate()) / (z - centre))) / (2 * np.pi)
    estimator = WoSEstimator(random_state=0).fit(EllipticProblem.poisson(disc, source=source))
    assert_honest(estimator, X, (1 - np.abs(z) ** 2) / 4 + green)


def test_a_small_hot_arc_on_data_that_the_control_covers():
    disc = Ball([0, 0], 1)
    problem = EllipticProblem(disc, boundary="x + (abs(atan2(y, x)) < 1e-3)")
    z = 0.9 * disc.sample(100, random_state=0) @ [1, 1j]
    arc = np.angle((np.exp(1e-3j) - z) / (np.exp(-1e-3j) - z)) / np.pi - 1e-3 / np.pi
    X = np.column_stack([z.real, z.imag])
    assert_honest(WoSEstimator(random_state=0).fit(problem), X, z.real + arc)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("radius", [1e-2, 1e-3])
def test_a_hot_bead_with_next_to_no_area(radius, seed):
    domain = Ball([0, 0, 0], 1) - Ball([0, 0, 0], radius, name="bead")
    problem = EllipticProblem(domain, boundary={"bead": 1, "default": 0})
    X = domain.sample(60, random_state=0)
    truth = (1 / np.linalg.norm(X, axis=1) - 1) / (1 / radius - 1)
    assert_honest(WoSEstimator(random_state=seed).fit(problem), X, truth)
    assert_honest(plain(problem, n_walks=512, random_state=seed), X, truth)


def test_a_gradient_that_rests_on_one_walk_is_doubted_in_every_component():
    angles = np.linspace(2, 4, 300)
    z = 0.999 * np.exp(1j * angles)
    slope = (1 / (z - 1j) - 1 / (z + 1j)) / np.pi
    estimator = plain(EllipticProblem(Ball([0, 0], 1), boundary="x > 0"), n_walks=2048)
    X = np.column_stack([z.real, z.imag])
    gradient, std = estimator.predict_gradient(X, return_std=True)
    assert np.all(np.abs(gradient + np.column_stack([slope.imag, slope.real])) < 7 * std)


def test_a_narrow_terminal_payoff():
    box = Box([-3, -3], [3, 3])
    problem = ExitFunctional(box, horizon=0.05, terminal="exp(-(x*x + y*y) / 0.0018)")
    X = box.sample(200, random_state=0) / 4
    truth = 0.0009 / 0.0509 * np.exp(-(X**2).sum(axis=1) / 0.1018)
    assert_honest(WoSEstimator(random_state=0).fit(problem), X, truth)


def test_data_that_begin_later_than_most_walks_last():
    X = np.linspace(0.02, 0.98, 60)[:, None]
    estimator = WoSEstimator(random_state=0).fit(ExitFunctional(Box([0], [1]), boundary="t > 1.5"))
    assert_honest(estimator, X, 4 / np.pi * np.exp(-0.75 * np.pi**2) * np.sin(np.pi * X[:, 0]))


def test_data_out_of_reach_do_not_widen_the_error_bar():
    """The call pays 22,000 at the far end of its box, a hundred standard deviations away."""
    option = ExitFunctional(
        Box([0], [10]), sigma=0.2, drift=-0.02, horizon=0.25, terminal="max(exp(x) - 100, 0)"
    )
    spots = np.array([40, 70, 75, 80, 100])
    scores = np.log(spots / 100) / 0.1 + 0.05
    prices = spots * stats.norm.cdf(scores) - 100 * stats.norm.cdf(scores - 0.1)
    estimator = WoSEstimator(random_state=0).fit(option)
    assert assert_honest(estimator, np.log(spots)[:, None], prices)[:3].max() < 0.02
    assert estimator.set_params(tol=0.01).estimate([[np.log(40)]]).n_walks == 4096


@pytest.mark.parametrize("n_walks", [2, 4, 16])
def test_a_handful_of_walks(n_walks):
    problem = EllipticProblem.poisson(SQUARE, source="2 * pi**2 * sin(pi*x) * sin(pi*y)")
    X = SQUARE.sample(1000, random_state=0)
    value, std = plain(problem, n_walks=n_walks).predict(X, return_std=True)
    scores = np.abs(value - np.sin(np.pi * X).prod(axis=1)) / std
    assert np.mean(scores < 1.96) > 0.85  # Student's t and the skew cost a few per cent.
    assert np.mean(scores > 6) < 0.01


def test_a_feature_that_only_some_points_walks_meet_gives_a_warning():
    problem = EllipticProblem(SQUARE, boundary=lambda X: X[:, 0] + 1e3 * needle(X))
    with pytest.warns(UserWarning, match=r"paid 1e\+03 beyond .* At 1 of 2 points no walk met it"):
        WoSEstimator(random_state=0).fit(problem).predict([[1e-8, 0.5], [0.5, 0.5]])


def test_the_control_can_be_switched_off_after_fit():
    estimator, X = WoSEstimator(random_state=0).fit(SADDLE), [[0.3, 0.6]]
    expected = plain(SADDLE).predict(X, return_std=True)
    assert estimator.set_params(variance_reduction=False).predict(X, return_std=True) == expected


def test_constant_data_are_exact():
    value, std = WoSEstimator().fit(EllipticProblem(SQUARE, boundary=3)).predict([[0.2, 0.7]], True)
    assert (value, std) == (3, 0)


def test_strong_killing_neither_underflows_nor_hides_its_few_walks():
    problem = EllipticProblem(SQUARE, boundary="exp(-1000*x)", killing=5e5)
    value, std = plain(problem).predict([[0.45, 0.5]], return_std=True)
    assert_agrees(value, std, np.exp(-450), np.exp(-450) / 5)
    with pytest.warns(UserWarning, match="killing leaves a few walks"):
        value, std = plain(problem, n_walks=64).predict([[0.45, 0.5]], return_std=True)
    assert_agrees(value, std, np.exp(-450), 10 * np.exp(-450))


def test_an_exact_control_keeps_relative_accuracy_under_strong_killing():
    problem = EllipticProblem(Box([0], [1]), boundary=1, killing=5000)
    value, std = WoSEstimator(random_state=0).fit(problem).predict([[0.4]], return_std=True)
    assert_agrees(value, std, np.exp(-40) + np.exp(-60), 1e-8 * np.exp(-40))


def test_truncated_walks_are_counted_and_paid():
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 8192 walks reached max_steps=6"):
        result = plain(SADDLE, max_steps=6).estimate([[0.5, 0.3], [1e-9, 0.5]])
    assert result.n_truncated.min() > 2000
    assert result.n_walks.tolist() == [4096, 4096]
    assert np.all(result.mean_steps <= 6)
    assert abs(result.value[0] - 0.16) < 0.03


@pytest.mark.parametrize("kind", [EllipticProblem, ExitFunctional])
def test_tol_gives_each_point_the_walks_that_it_needs(kind):
    X = SQUARE.sample(1000, random_state=0)
    problem = kind(SQUARE, boundary="x*x - y*y" + " + 1e-12*t" * (kind is ExitFunctional))
    estimator = plain(problem, n_walks=64, tol=6e-3, variance_reduction=kind is ExitFunctional)
    result = estimator.estimate(X)
    assert np.mean(result.std <= 1.2 * 6e-3) > 0.9
    assert np.median(result.std) > 0.5 * 6e-3
    assert 64 <= result.n_walks.min() < result.n_walks.max() / 10
    assert_covers(result.value, result.std, saddle(X))


def test_tol_allows_for_the_floor_under_few_walks():
    estimator = plain(EllipticProblem(SQUARE, boundary="x*y"), n_walks=16, tol=0.02)
    X = SQUARE.sample(1000, random_state=0)
    assert np.mean(estimator.predict(X, return_std=True)[1] <= 1.2 * 0.02) > 0.9


def test_tol_does_not_bias_a_skewed_payoff():
    """Stopping once the sample's own std is small would favour the runs with few hits."""
    X = 0.05 + 1e-13 * np.arange(4000)[:, None]
    problem = EllipticProblem(Box([0], [1]), boundary="x")
    values = plain(problem, n_walks=16, tol=0.02).predict(X)
    assert abs(values.mean() - 0.05) < 4 * values.std() / np.sqrt(len(X))


def test_tol_shrinks_the_shell_and_applies_to_gradients():
    X = [[0.3, 0.6]]
    steps = [plain(SADDLE, tol=tol).estimate(X).mean_steps[0] for tol in (1e-2, 3e-4)]
    assert steps[1] > steps[0] + 3
    gradient, std = plain(SADDLE, tol=5e-3).predict_gradient(X, return_std=True)
    assert_agrees(gradient, std, [[0.6, -1.2]], 6e-3)


def test_max_walks_warns_with_the_std_reached():
    with pytest.warns(ConvergenceWarning, match=r"1 of 1 .* max_walks=10000 with std up to 0\.00"):
        result = plain(SADDLE, tol=1e-5, max_walks=10_000).estimate([[0.3, 0.6]])
    assert result.n_walks == 10_000


def test_a_tol_below_rounding_warns_and_ends():
    with pytest.warns(ConvergenceWarning, match="because of rounding"):
        result = WoSEstimator(tol=1e-20, random_state=0).fit(SADDLE).estimate([[0.3, 0.6]])
    assert_agrees(result.value, result.std, -0.27, 1e-12)


def test_std_holds_the_bias_of_steps_beside_walls():
    rod = EllipticProblem.poisson(Box([0], [1]), source=1, boundary=Robin(5))
    X = 0.1 + 1e-12 * np.arange(4000)[:, None]
    value, std = plain(rod, n_walks=1024).predict(X, return_std=True)
    bias = value.mean() - 0.145
    assert bias > 4 * value.std() / np.sqrt(len(X))
    assert 1.05 < std.mean() / np.hypot(value.std(), bias) < 1.2


def test_the_summit_of_a_peak_that_was_found_is_no_surprise():
    spot = "14 * exp(-((x - 0.3)**2 + (y - 0.6)**2 + z**2) / 8e-6)"
    model = plain(EllipticProblem(Box([0] * 3, [1] * 3), boundary=spot), n_walks=256)
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = model.predict([[0.3, 0.6, 1e-5], [0.9, 0.1, 0.999]])
    assert value[0] == pytest.approx(14, rel=0.03)
    assert not [each for each in caught if "beyond anything" in str(each.message)]


@pytest.mark.parametrize("seed", [0, 14])
def test_a_controls_misfit_at_a_corner_is_no_surprise(seed):
    scores = scores_of("corners", [seed])
    assert not scores.warned.any()
    assert scores.worst_unwarned < 4
