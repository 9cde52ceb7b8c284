import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    RobustScaler,
    StandardScaler,
)
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_array

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box

SQUARE = Box([0, 0], [1, 1])
PROBLEM = EllipticProblem(SQUARE, boundary=lambda X: X[:, 0] * X[:, 1])
X = SQUARE.sample(60, random_state=0)
Y = X[:, 0] * X[:, 1]


class AnyWidth(WoSEstimator):
    """The checks feed many widths, so this builds a domain to match X."""

    def fit(self, X, y=None):
        dim, given = check_array(X).shape[1], self.problem
        self.problem = EllipticProblem(Box([-1e3] * dim, [1e3] * dim), boundary="x0 / 1e3")
        try:
            return super().fit(X, y)
        except ValueError as error:
            if "X looks scaled" not in str(error):
                raise
            return super().fit(X)  # Some checks standardise X, and their y solves no problem.
        finally:
            self.problem = given


@parametrize_with_checks([AnyWidth(n_walks=4, variance_reduction=False)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_clone_keeps_the_problem_and_gives_the_same_values():
    estimator = WoSEstimator(PROBLEM, n_walks=64, random_state=0).fit()
    twin = clone(estimator)
    assert not hasattr(twin, "problem_")
    np.testing.assert_array_equal(twin.fit(X, Y).predict(X), estimator.predict(X))
    assert (twin.problem_, twin.n_features_in_) == (PROBLEM, 2)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_passes_std_through(routing):
    estimator = WoSEstimator(PROBLEM, random_state=0)
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            estimator.set_predict_request(return_std=True)
        pipeline = make_pipeline(FunctionTransformer(lambda mm: mm / 1000), estimator)
        value, std = pipeline.fit(1000 * X).predict(1000 * X, return_std=True)
    assert np.all(np.abs(value - Y) < 4 * std)


def test_a_scaler_in_front_is_pointed_out():
    with pytest.raises(ValueError, match="no scaler in front"):
        make_pipeline(StandardScaler(), WoSEstimator(PROBLEM)).fit(X).predict(X)


def test_grid_search_over_settings_and_problems():
    problems = [EllipticProblem(SQUARE, boundary="x*y", killing=5), PROBLEM]
    estimator = WoSEstimator(variance_reduction=False, random_state=0)
    search = GridSearchCV(estimator, {"problem": problems, "n_walks": [4, 1024]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"problem": PROBLEM, "n_walks": 1024}


def test_data_frames():
    estimator, frame = WoSEstimator(PROBLEM, n_walks=16).fit(), pd.DataFrame(X, columns=["x", "y"])
    np.testing.assert_array_equal(estimator.predict(frame), estimator.predict(X))
    with pytest.raises(ValueError, match=r"Pass X\[\['x', 'y'\]\]"):
        estimator.predict(frame[["y", "x"]])
    assert estimator.fit(frame).feature_names_in_.tolist() == ["x", "y"]
    with pytest.raises(ValueError, match="feature names"):
        estimator.predict(frame.rename(columns={"y": "depth"}))
    with pytest.raises(ValueError, match="the domain is 2-d"):
        estimator.fit(frame.assign(z=0))


@pytest.mark.parametrize("reduced", [True, False])
@pytest.mark.parametrize(
    "scaler",
    [MinMaxScaler(), MinMaxScaler((0.1, 0.9)), MaxAbsScaler(), Normalizer(), RobustScaler()],
    ids=repr,
)
def test_a_scaler_that_moves_the_points_is_refused_if_y_shows_it(scaler, reduced):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (100, 2))
    pipeline = make_pipeline(
        scaler, WoSEstimator(PROBLEM, variance_reduction=reduced, random_state=0)
    )
    with pytest.raises(ValueError, match=r"X looks scaled.*y is not the solution"):
        pipeline.fit(points, points.prod(axis=1))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_grid_on_the_unit_square_is_not_taken_for_a_scalers_work(noise):
    grid = np.mgrid[0:1:12j, 0:1:12j].reshape(2, -1).T
    y = grid.prod(axis=1) + noise * np.random.default_rng(0).standard_normal(len(grid))
    for reduced in (True, False):
        assert (
            WoSEstimator(PROBLEM, variance_reduction=reduced, random_state=0)
            .fit(grid, y)
            .score(grid, y)
            > 0.9
        )
