"""`fit(problem)` learns known solutions, and its report tells the truth about them."""

import time

import numpy as np
import pytest
from manufactured import manufactured
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, ExitFunctional, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball, Box
from wossurrogate.surrogate import _labeller, _settings
from wossurrogate.surrogate._trained import TrainedLearner

SQUARE = Box([0, 0], [1, 1])
SADDLE = EllipticProblem(SQUARE, boundary="x*y")
TINY = {"max_iter": 20, "n_holdout": 16, "hidden_layer_sizes": (8,)}


def fitted(problem, walks=None, **settings):
    estimator = WoSEstimator(variance_reduction=False, **(walks or {}))
    return SurrogateRegressor(estimator, **{"random_state": 0, **settings}).fit(problem)


def true_errors(surrogate, solution, n=20_000):
    X = surrogate.domain_.sample(n, random_state=1)
    return np.abs(surrogate.predict(X) - solution(X))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def case():
    """Every term at once, off the origin, with data that are NaN where none may be read."""
    return manufactured(Box([10, -300], [30, -290]))


def test_it_learns_values_and_gradients_in_raw_units(case):
    surrogate = fitted(case.problem, max_iter=500, n_holdout=8)
    X = case.problem.domain.sample(2000, random_state=1)
    assert true_errors(surrogate, case.solution).max() < 0.01 * np.ptp(case.solution(X))
    assert rms(surrogate.predict_gradient(X) - case.gradient(X)) < 0.1 * rms(case.gradient(X))
    np.testing.assert_array_equal(surrogate.network_(X), surrogate.predict(X))
    assert surrogate.n_iter_ == surrogate.curve_steps_[-1] == 500


def test_the_report_measures_the_network_and_not_the_noise(case):
    # One narrow layer errs by enough for the labels to resolve its RMS error.
    surrogate = fitted(case.problem, max_iter=500, hidden_layer_sizes=10)
    report, errors = surrogate.error_report_, true_errors(surrogate, case.solution)
    assert surrogate.sup_error_ == report.sup > 0.9 * errors.max()
    assert report.holdout_sup == pytest.approx(errors.max(), rel=0.35)
    assert report.rms == pytest.approx(rms(errors), rel=0.3)
    size = rms(case.solution(case.problem.domain.sample(2000, random_state=1)))
    assert report.relative_l2 == pytest.approx(report.rms / size, rel=0.1)
    assert (1 - report.uncovered_fraction) ** report.n_uniform == pytest.approx(0.05)
    assert np.mean(errors > report.sup) < report.uncovered_fraction
    assert (report.noise_dominates, report.jump, report.jump_point) == (False, 0, None)

    actual = surrogate.predict(report.points) - case.solution(report.points)
    assert np.abs(actual[np.abs(report.errors).argmax()]) == pytest.approx(report.sup, rel=0.35)
    # The labels with the worst luck get more walks, so the noise that is left is a little less.
    assert 0.8 < report.label_std / rms((report.errors - actual)[: report.n_points]) < 1.6
    np.testing.assert_allclose(report.errors[report.n_points :], actual[report.n_points :], 0, 1e-9)
    assert f"sup error           {report.sup:.3g} at (" in str(report)


def test_held_out_points_are_fresh_and_reach_into_the_boundary_layer(monkeypatch):
    seen, as_table = [], TrainedLearner._as_table

    def spy(self, labels):
        seen.append(labels.points)
        return as_table(self, labels)

    monkeypatch.setattr(TrainedLearner, "_as_table", spy)
    report = fitted(SADDLE, **TINY | {"n_holdout": 400}).error_report_
    inner = report.points[: report.n_points]
    assert len(inner) == 400
    assert not {*map(tuple, inner.round(12))} & {*map(tuple, np.vstack(seen).round(12))}
    # Of 400 uniform points, about 5 would be this close.
    assert np.sum(SQUARE.distance(inner) < 0.003) > 15


def test_it_says_when_label_noise_dominates():
    surrogate = fitted(SADDLE, {"n_walks": 16, "max_walks": 16}, max_iter=100)
    assert surrogate.sup_error_ > 3 * true_errors(surrogate, lambda X: X.prod(axis=1)).max()
    assert "Label noise dominates" in str(surrogate.error_report_)


@pytest.mark.parametrize(
    ("domain", "boundary", "places"),
    [
        (SQUARE, {"x0_min": 3, "default": 1}, [[0, 0], [0, 1]]),
        (Ball([0, 0], 1), "where(y > 0.6, 2, 0)", [[-0.8, 0.6], [0.8, 0.6]]),
    ],
)
def test_a_jump_in_the_data_is_named(domain, boundary, places):
    with pytest.warns(ConvergenceWarning, match="the solution jumps by 2"):
        surrogate = fitted(EllipticProblem(domain, boundary=boundary), target_error=0.1, **TINY)
    report = surrogate.error_report_
    assert np.abs(report.jump_point - places).max(axis=1).min() < 1e-8
    assert report.jump == 2
    assert report.sup > 0.999
    assert "The solution jumps by 2 at" in str(report)


def test_steep_data_are_no_jump():
    steep = EllipticProblem(SQUARE, boundary="tanh(1e4 * (x - 0.5)) + sqrt(abs(y - 0.3))")
    assert fitted(steep, **TINY).error_report_.jump == 0


def test_it_learns_the_heat_equation_in_one_dimension():
    cooling = ExitFunctional(Box([0], [1]), horizon=0.1, terminal="sin(pi*x)")
    surrogate = fitted(cooling, max_iter=150, n_holdout=32)
    errors = true_errors(surrogate, lambda X: np.sin(np.pi * X[:, 0]) * np.exp(-(np.pi**2) / 20))
    assert errors.max() < 0.02
    assert 0.5 < surrogate.sup_error_ / errors.max() < 2


def test_the_stated_share_holds_in_fifty_dimensions():
    def solution(X):
        return np.einsum("ij,ij->i", X, X)

    problem = EllipticProblem.poisson(Box([0] * 50, [1] * 50), boundary=solution, source=-100)
    settings = {"max_iter": 450, "n_samples": 200, "n_holdout": 100, "hidden_layer_sizes": (102,)}
    surrogate = fitted(problem, {"n_walks": 8}, **settings)
    errors = true_errors(surrogate, solution, 5000)
    assert rms(errors) < 0.5 * np.sqrt(50 / 180)  # Half the error of the best linear function.
    assert np.mean(errors > surrogate.sup_error_) < surrogate.error_report_.uncovered_fraction


@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_is_exact(level):
    surrogate = SurrogateRegressor(**TINY).fit(EllipticProblem(SQUARE, boundary=level))
    assert surrogate.predict([[0.3, 0.4]]) == level
    assert surrogate.sup_error_ == surrogate.error_report_.relative_l2 == 0


def test_a_target_error_adds_rounds_until_it_is_met():
    settings = {"max_iter": 40, "n_holdout": 64}
    assert fitted(SADDLE, target_error=1, **settings).n_iter_ == 40
    surrogate = fitted(SADDLE, target_error=0.018, **settings)
    assert surrogate.n_iter_ > 40
    assert true_errors(surrogate, lambda X: X.prod(axis=1)).max() < 0.018


def test_a_target_out_of_reach_warns_the_caller():
    with pytest.warns(ConvergenceWarning, match="target_error=1e-09 was not reached") as caught:
        fitted(SADDLE, target_error=1e-9, **TINY)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("target", [None, 1e-9])
@pytest.mark.filterwarnings("ignore:.*max_time is used up")
def test_max_time_covers_labels_training_and_the_report(monkeypatch, target):
    """On a clock that only walks and training steps advance."""
    now, label, batches = [0.0], _labeller.label_points, TrainedLearner._batches

    def slow_label(estimator, X, n_walks, *options):
        now[0] += 1e-4 * len(X) * n_walks
        return label(estimator, X, n_walks, *options)

    def slow_batches(self, steps_per_draw):
        for batch in batches(self, steps_per_draw):
            now[0] += 0.25
            yield batch

    monkeypatch.setattr(_labeller, "label_points", slow_label)
    monkeypatch.setattr(TrainedLearner, "_batches", slow_batches)
    monkeypatch.setattr(_settings, "perf_counter", lambda: now[0])
    surrogate = fitted(SADDLE, method="train", max_time=100, target_error=target)
    assert 70 < now[0] <= 100
    assert true_errors(surrogate, lambda X: X.prod(axis=1)).max() < 0.05


def test_a_seed_repeats_and_nothing_of_the_callers_is_changed():
    import torch

    threads, state = torch.get_num_threads(), torch.get_rng_state()
    estimator = WoSEstimator(n_walks=32, variance_reduction=False)
    torch.set_num_threads(3)
    try:
        first, again, other = (
            SurrogateRegressor(estimator, random_state=seed, **TINY).fit(SADDLE)
            for seed in (1, 1, 2)
        )
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(state, torch.get_rng_state())
    assert vars(estimator) == vars(WoSEstimator(n_walks=32, variance_reduction=False))
    X = SQUARE.sample(50, random_state=0)
    np.testing.assert_array_equal(first.predict(X), again.predict(X))
    assert first.sup_error_ == again.sup_error_ != other.sup_error_


def test_points_outside_the_domain():
    surrogate, X = fitted(SADDLE, **TINY), [[0.5, 1], [0.5, 1.5]]
    with pytest.raises(ValueError, match=r"1 of 2 points are outside the domain.*row 1"):
        surrogate.predict(X)
    surrogate.set_params(outside="nan")
    assert np.isnan(surrogate.predict(X)).tolist() == [False, True]
    assert np.isnan(surrogate.predict_gradient(X)).tolist() == [[False, False], [True, True]]
    surrogate.set_params(outside="extrapolate")
    np.testing.assert_array_equal(surrogate.predict(X), surrogate.network_(X))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hidden_layer_sizes": ()}, "hidden_layer_sizes must be 'auto' or the widths"),
        ({"hidden_layer_sizes": (8, 0)}, "Each of hidden_layer_sizes.*got 0"),
        ({"hidden_layer_sizes": (10**5, 10**5)}, "too large to train"),
        ({"n_samples": 5}, "n_samples.*at least 10; got 5"),
        ({"n_holdout": 10**9}, "n_holdout must be at most"),
        ({"max_iter": 2.5}, "max_iter.*got 2.5"),
        ({"max_time": 0}, "max_time must be greater than 0"),
        ({"target_error": np.nan}, "target_error contains NaN"),
        ({"method": "guess"}, "method must be one of"),
        ({"method": "compile", "hidden_layer_sizes": 8}, "no use for hidden_layer_sizes"),
        ({"outside": "clip"}, "outside must be one of"),
        ({"device": "abacus"}, "device must be one that this torch can use.*abacus"),
        ({"estimator": "walks"}, "estimator must be a WoSEstimator"),
    ],
)
def test_bad_settings_are_refused_before_any_walk(monkeypatch, settings, message):
    monkeypatch.delattr(WoSEstimator, "fit")
    with pytest.raises((ValueError, TypeError), match=message):
        SurrogateRegressor(**settings).fit(SADDLE)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_named_part_with_next_to_no_area_is_in_the_report(seed):
    domain = Box([0] * 3, [1] * 3) - Ball([0.3, 0.4, 0], 1e-3, name="spot")
    problem = EllipticProblem(domain, boundary={"spot": 100, "default": 0})
    assert fitted(problem, {"n_walks": 16}, **TINY, n_samples=50, random_state=seed).sup_error_ > 45


def test_max_time_stops_walks_that_would_run_far_beyond_it():
    estimator = WoSEstimator(SADDLE, n_walks=10**10, max_walks=10**10, variance_reduction=False)
    fitted(SADDLE, method="compile", max_iter=1, n_holdout=4)  # Compiles the kernels.
    start = time.perf_counter()
    with pytest.raises(TimeoutError, match=r"max_time=1 ran out.*Raise max_time"):
        SurrogateRegressor(estimator, method="compile", max_time=1).fit()
    assert time.perf_counter() - start < 30  # Two such labels take half an hour.


@pytest.mark.parametrize(("per_call", "per_walk"), [(0.0, 0.02), (1.0, 1e-3)])
def test_max_time_holds_however_slow_the_walks_are(monkeypatch, per_call, per_walk):
    """On a clock that only walks advance. A call lasts at least as long as its longest walk."""
    now, label = [0.0], _labeller.label_points

    def slow_label(estimator, X, n_walks, *options):
        now[0] += per_call + per_walk * len(X) * n_walks
        return label(estimator, X, n_walks, *options)

    monkeypatch.setattr(_labeller, "label_points", slow_label)
    monkeypatch.setattr(_labeller, "walk_seconds", lambda estimator: per_walk / 3)
    monkeypatch.setattr(_settings, "perf_counter", lambda: now[0])
    rod = EllipticProblem(Box([0], [1]), boundary="x", killing=2)
    surrogate = fitted(rod, method="compile", max_time=60)
    assert 20 < now[0] <= 60
    # So few walks give a rough network, and its report must say so.
    errors = true_errors(surrogate, lambda X: np.sinh(2 * X[:, 0]) / np.sinh(2))
    assert 0.7 * errors.max() < surrogate.sup_error_ < 0.5
