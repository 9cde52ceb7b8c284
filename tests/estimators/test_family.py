"""A `ProblemFamily` stands for a problem in `WoSEstimator`, with the parameters as columns."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from manufactured import assert_agrees, plain
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, ModifiedWoSEstimator, ProblemFamily, WoSEstimator
from wossurrogate.domains import Ball, Box


def disc(radius, heat):
    return EllipticProblem.poisson(Ball([0, 0], radius), source=4 * heat, boundary="x")


def solution(X):
    x, y, radius, heat = np.transpose(X)
    return x + heat * (radius**2 - x**2 - y**2)


DISCS = ProblemFamily(disc, radius=(1, 2), heat=(0, 3))
X = np.array([[0.5, 0, 1, 3], [1.5, 0, 2, 1], [0, 0.2, 1, 3], [0.3, -1, 1.5, 0]])


def test_each_row_is_solved_at_its_own_parameters_for_any_n_jobs():
    estimator = plain(DISCS)
    value, std = estimator.predict(X, return_std=True)
    assert_agrees(value, std, solution(X), largest_std=0.05)
    np.testing.assert_array_equal(estimator.set_params(n_jobs=2).predict(X), value)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(X[1:]), value[1:])


def test_gradients_go_on_to_the_parameters_also_at_the_ends_of_their_ranges():
    family = ProblemFamily(
        lambda rate: EllipticProblem(Box([0], [1]), boundary="1 - x", killing=rate**2 / 2),
        rate=(1, 9),
    )
    x, rate = np.array([[0.3, 0.6, 0.5], [1, 4, 9]])
    estimator = WoSEstimator(random_state=0).fit(family)
    value, std = estimator.predict_gradient(np.column_stack([x, rate]), return_std=True)
    u, slope = (f(rate * (1 - x)) / np.sinh(rate) for f in (np.sinh, np.cosh))
    np.testing.assert_allclose(value[:, 0], -rate * slope, rtol=1e-6)
    errors = np.abs(value[:, 1] - ((1 - x) * slope - u / np.tanh(rate)))
    assert (errors < std[:, 1]).all()
    assert std.max() < 1e-3


def test_a_derivative_is_refused_where_the_boundary_moves_over_the_point():
    rods = ProblemFamily(lambda end: EllipticProblem(Box([0], [end]), source=1), end=(1, 3))
    estimator = WoSEstimator(random_state=0).fit(rods)
    assert estimator.predict_gradient([[1.98, 2]])[0, 1] == pytest.approx(1.98)
    with pytest.raises(ValueError, match="The boundary moves over the point"):
        estimator.predict_gradient([[2 - 1e-6, 2]])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0, 0, 2.5, 1], r"1 of 2 rows are outside the family's ranges.*row 1, with radius=2.5"),
        ([1.2, 0, 1.1, 1], r"outside the domain that their parameters give.*row 1"),
    ],
)
def test_rows_outside_a_range_or_their_own_domain(row, message):
    estimator = plain(DISCS, n_walks=16)
    with pytest.raises(ValueError, match=message):
        estimator.predict([X[0], row])
    assert np.isnan(estimator.set_params(outside="nan").predict([X[0], row])).tolist() == [0, 1]
    assert np.isnan(estimator.predict([row]))


def test_columns_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=["x", "y", "radius", "heat"])
    assert len(plain(DISCS, n_walks=16).predict(frame)) == 4
    for order in (["x", "y", "heat", "radius"], ["y", "x", "radius", "heat"]):
        with pytest.raises(ValueError, match="columns are read by position"):
            plain(DISCS).predict(frame[order])
        with pytest.raises(ValueError, match="columns are read by position"):
            WoSEstimator(DISCS).fit(frame[order])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ProblemFamily(disc), "needs the ranges of 1 to"),
        (lambda: ProblemFamily(disc(1, 1), heat=(0, 1)), "build must be a function"),
        (lambda: ProblemFamily(disc, radius=1, heat=(0, 1)), r"radius must be a range.*got 1"),
        (lambda: ProblemFamily(disc, radius=(2, 1), heat=(0, 1)), "with low < high"),
        (lambda: ProblemFamily(disc, radius=(1, 2)), r"family's build\(radius=1.5\)"),
        (lambda: ProblemFamily(lambda a: a, a=(0, 1)), "must return an EllipticProblem"),
        (lambda: DISCS(radius=3, heat=1), r"radius must lie in \[1, 2\]; got 3"),
        (lambda: WoSEstimator(DISCS).fit(X[:, :2]), "but the family has 4"),
        (lambda: ModifiedWoSEstimator().fit(DISCS), "needs an EllipticProblem.*ProblemFamily"),
        (
            lambda: ProblemFamily(lambda d: EllipticProblem(Ball([0] * int(d), 1)), d=(1, 3))(d=1),
            "Keep the dimension fixed",
        ),
    ],
)
def test_bad_families_are_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def rod(diffusivity):
    return EllipticProblem.convection_diffusion(Box([0], [1]), diffusivity=diffusivity, source=1)


@pytest.mark.parametrize(("reduced", "relative_std"), [(True, 3e-3), (False, 0.1)])
@pytest.mark.parametrize("offset", [0, 0.1], ids=["of one sign", "from zero"])
def test_a_derivative_on_a_scale_far_below_the_range(reduced, relative_std, offset):
    family = ProblemFamily(lambda p: rod(p + offset), p=(0.1 - offset, 400))
    diffusivity = np.array([0.1, 0.5, 30, 400])
    X = np.column_stack([np.full(4, 0.3), diffusivity - offset])
    value, std = plain(family, variance_reduction=reduced).predict_gradient(X, return_std=True)
    truth = -0.105 / diffusivity**2
    assert_agrees(value[:, 1] / truth, -std[:, 1] / truth, 1, relative_std)


def test_threads_that_share_a_family_leave_warnings_as_they_were():
    estimator = plain(DISCS, n_walks=64, max_steps=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(estimator.predict, [X] * 8))
        warnings.warn("still shown", ConvergenceWarning, stacklevel=1)
    assert len(caught) == 9
    assert str(caught[-1].message) == "still shown"
