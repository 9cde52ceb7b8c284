"""`method="compile"` and "auto": precise, with no favoured axes, and honest at the worst point."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, ReluNetwork, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball, Box
from wossurrogate.surrogate._labeller import Labeller
from wossurrogate.surrogate._measure import measure
from wossurrogate.surrogate._settings import Deadline, Hyperparameters
from wossurrogate.surrogate._sources import ProblemSource
from wossurrogate.surrogate._tensor_train import TrainModel, train_budget
from wossurrogate.surrogate._trained import TrainingPlan

SQUARE = Box([0, 0], [1, 1])
ROD = EllipticProblem(Box([0], [1]), boundary="x", killing=2)
HOT_SPOT = EllipticProblem(
    Box([0] * 3, [1] * 3), boundary="14 * exp(-((x - 0.3)**2 + (y - 0.6)**2 + z**2) / 8e-6)"
)
NARROW = "ignore:.*too narrow for the walks"


def fitted(problem, walks=None, **settings):
    settings = {"method": "compile", "n_holdout": 32, "random_state": 0, **settings}
    return SurrogateRegressor(WoSEstimator(problem, **(walks or {})), **settings).fit()


def largest_error(surrogate, solution):
    domain = surrogate.domain_
    X = np.vstack([domain.sample(5000, 1), domain.sample_boundary(5000, 1)])
    return np.abs(surrogate.predict(X) - solution(X)).max()


def rod(X):
    return np.sinh(2 * X[:, 0]) / np.sinh(2)


def report_on(network, problem, n_walks=3e4, directions=()):
    rng = np.random.default_rng(0)
    estimator = WoSEstimator(variance_reduction=False)
    labeller = Labeller(problem, None, estimator, np.zeros((1, 0)), Deadline(), rng)
    labeller.directions = np.reshape(directions, (-1, problem.domain.dim))
    return measure(network, labeller, 100, n_walks, 1.0, Deadline(), rng)


def test_a_few_steps_are_far_more_precise_than_training():
    surrogate = fitted(EllipticProblem(SQUARE, boundary="exp(2*x) * sin(2*y)"), max_iter=48)
    error = largest_error(surrogate, lambda X: np.exp(2 * X[:, 0]) * np.sin(2 * X[:, 1]))
    assert 0.9 * error < surrogate.sup_error_ < 3 * error < 3e-3
    assert (surrogate.method_, surrogate.n_iter_ <= 48) == ("compile", True)


PLAIN = {"n_walks": 8, "variance_reduction": False}


def test_an_oblique_quadratic_is_found_and_its_error_is_not_hidden_by_noise():
    matrix = np.random.default_rng(0).normal(size=(12, 12)) * 0.7

    def solution(X):
        return np.sum((X @ matrix.T) ** 2, axis=1)

    box = Box([-1] * 12, [1] * 12)
    problem = EllipticProblem.poisson(box, boundary=solution, source=-2 * np.sum(matrix**2))
    surrogate = fitted(problem, PLAIN, method="auto", n_samples=500)
    error = largest_error(surrogate, solution)
    assert error < surrogate.sup_error_ < 3 * error < 1e-4  # The labels' noise is about 10.
    assert "The labels come from the smooth model" in str(surrogate.error_report_)


def test_in_a_ball_the_data_s_direction_and_the_distance_from_it_are_all_that_count():
    """u = (1 − |x|²) w·x + exp(w·x), whose source has |x|² only in a multiple of w·x."""
    wave = np.random.default_rng(0).normal(size=12) * 0.4

    def solution(X):
        return (1 - np.sum(X**2, axis=1)) * (X @ wave) + np.exp(X @ wave)

    def source(X):
        along = X @ wave
        return 14 * along - wave @ wave / 2 * np.exp(along)

    problem = EllipticProblem(Ball([0] * 12, 1), boundary=solution, source=source)
    surrogate = fitted(problem, PLAIN, n_samples=500, max_iter=30)
    X = surrogate.domain_.sample(2000, 1) * np.random.default_rng(1).random((2000, 1))
    assert np.abs(surrogate.predict(X) - solution(X)).max() < 2e-5
    assert largest_error(surrogate, solution) < surrogate.sup_error_ < 1e-3


def test_a_train_that_misses_the_equation_is_not_taken_for_the_solution():
    problem = EllipticProblem.poisson(Ball([0] * 4, 1), source="30 * cos(9*x0*x1)", boundary="x0")
    report = fitted(problem, PLAIN, max_iter=2).error_report_
    assert report.model_bound is None
    assert "lower estimate" in str(report)


def test_a_target_error_drives_the_fit_both_ways():
    coarse, fine = (fitted(ROD, method="auto", target_error=target) for target in (1e-2, 1e-6))
    assert largest_error(fine, rod) < 1e-6 < largest_error(coarse, rod) < 1e-2
    assert coarse.network_.width < fine.network_.width / 2
    with pytest.warns(ConvergenceWarning, match="1e-15 was not reached.*max_iter is used up"):
        fitted(ROD, target_error=1e-15, max_iter=12)


@pytest.mark.parametrize(("spoilt", "method"), [(0, "compile"), (0.1, "train")])
def test_auto_takes_the_network_that_validates_better(monkeypatch, spoilt, method):
    compiled, plan = TrainModel.network, TrainingPlan.of

    def shifted(self, points, tolerance):
        return compiled(replace(self, level=self.level + spoilt), points, tolerance)

    monkeypatch.setattr(TrainModel, "network", shifted)
    monkeypatch.setattr(TrainingPlan, "of", lambda *given: replace(plan(*given), n_steps=200))
    surrogate = fitted(ROD, method="auto", n_samples=4000)
    assert surrogate.method_ == method
    assert largest_error(surrogate, rod) < 0.02


def test_rows_are_compiled_too():
    X = np.random.default_rng(0).random((600, 2))
    surrogate = SurrogateRegressor(method="compile", max_iter=60, random_state=0)
    surrogate.fit(X[:400], np.sin(3 * X[:400, 0]) * X[:400, 1])
    assert np.std(surrogate.predict(X[400:]) - np.sin(3 * X[400:, 0]) * X[400:, 1]) < 1e-3


def test_the_search_finds_a_corner_in_ten_dimensions():
    signs = np.array([1, -1] * 5)
    spike = ReluNetwork([[signs], [[1]]], [[-9.5], [0]])  # 0.5 at one of 1024 corners.
    ramp = ReluNetwork([[signs, signs], [[1, 1e-3]]], [[-9.5, 10], [0]])
    report = report_on(ramp, EllipticProblem(Box([-1] * 10, [1] * 10)))
    assert report.holdout_sup < 0.03 < 0.5 < report.sup
    assert spike([report.worst_point]) == pytest.approx(0.5, abs=0.01)


def test_the_search_finds_a_bump_inside_that_lies_far_along_the_ridges():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    offsets = axes @ (0.5 * axes[0] + 0.4 * axes[1])
    # 1 less three times the distance from that point in a 1-norm, so 0 on all of the boundary.
    weights = [np.vstack([axes, -axes]), np.full((1, 40), -3), [[1]]]
    bump = ReluNetwork(weights, [np.append(-offsets, offsets), [1], [0]])
    report = report_on(bump, EllipticProblem(Ball([0] * 20, 1)), directions=axes[:2])
    assert report.holdout_sup == 0 < 0.8 < report.sup


@pytest.mark.filterwarnings(NARROW)
def test_the_search_finds_a_hot_spot_and_a_narrow_source():
    zero = ReluNetwork([np.zeros((1, 3))], [[0]])
    assert report_on(zero, HOT_SPOT).sup == pytest.approx(14, rel=0.01)
    # Of unit mass and width w, it raises u at its centre by about (2π)^-1.5 / w.
    source = "exp(-((x - 0.3)**2 + y**2 + z**2) / 2e-4) / (2e-4 * pi)**1.5"
    report = report_on(zero, EllipticProblem.poisson(Ball([0] * 3, 1), source=source), 2e6)
    assert report.sup == pytest.approx(6.26, rel=0.2)


def test_each_warning_of_the_walks_comes_once():
    walks = {"n_walks": 16, "variance_reduction": False}
    with pytest.warns(UserWarning, match="too narrow for the walks") as caught:
        fitted(HOT_SPOT, walks, max_iter=1, n_samples=20, n_holdout=3)
    assert len([one for one in caught if "too narrow" in str(one.message)]) == 1


@pytest.mark.filterwarnings(NARROW)
def test_a_hot_spot_is_learned():
    surrogate = fitted(HOT_SPOT, {"tol": 0.5}, max_iter=36)
    assert surrogate.predict([[0.3, 0.6, 0], [0.32, 0.6, 0]]) == pytest.approx([14, 0], abs=1)


@pytest.mark.filterwarnings(NARROW)
def test_labels_beside_a_hot_spot_are_many_and_precise():
    rng, estimator = np.random.default_rng(0), WoSEstimator(variance_reduction=False)
    labeller = Labeller(HOT_SPOT, None, estimator, np.zeros((1, 0)), Deadline(), rng)
    budget = replace(train_budget(labeller, 1.0), seconds=0, n_boundary=0)
    settings = Hyperparameters.of(SurrogateRegressor(n_samples=3000))
    source = ProblemSource(labeller, budget, settings, Deadline(), rng)
    source.extend(Deadline(), reserve=0)
    labels = source.rows
    offsets = labels.points - [0.3, 0.6, 0]
    distances = np.linalg.norm(offsets, axis=1)
    under = labels.take((distances < 0.004) & (offsets[:, 2] > 4e-4))
    precise = estimator.fit(HOT_SPOT).predict(under.points)
    assert len(precise) > 30
    assert np.abs(under.values - precise).max() < 1  # Eight walks would be off by 5.
    # At its foot, most labels of eight walks would miss the spot, and the fit would follow them.
    is_at_foot = (distances > 0.02) & (distances < 0.04) & (offsets[:, 2] > distances / 3)
    far_field = 14 * 0.002**2 * offsets[is_at_foot, 2] / distances[is_at_foot] ** 3
    assert len(far_field) > 5
    assert np.median(labels.values[is_at_foot] / far_field) == pytest.approx(1, abs=0.35)


def test_the_error_away_from_a_jump_is_reported_too():
    surrogate = fitted(EllipticProblem(SQUARE, boundary={"x0_min": 1, "default": 0}), max_iter=48)
    report, X = surrogate.error_report_, SQUARE.sample(20_000, 0)
    X = X[np.hypot(X[:, 0], 0.5 - np.abs(X[:, 1] - 0.5)) > 1.5 * report.jump_radius]
    exact = WoSEstimator(random_state=0).fit(surrogate.problem_).set_params(n_walks=4).predict(X)
    error = np.abs(surrogate.predict(X) - exact).max()
    assert 0.8 * error < report.sup_away_from_jump < 0.25 < 0.5 <= report.sup
    assert "away from the jump" in str(report)
