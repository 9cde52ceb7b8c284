import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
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
