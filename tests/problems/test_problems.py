import dataclasses
import warnings

import numpy as np
import pytest
from manufactured import assert_agrees, plain

from wossurrogate import EllipticProblem, ExitFunctional, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball, Box

SQUARE = Box([0, 0], [1, 1])
PLATE = SQUARE - Ball([0.5, 0.5], 0.2, name="pipe")


def test_convection_diffusion_has_the_engineers_signs():
    K, v, c = np.array([[2, 0.5], [0.5, 1]]), np.array([3, -1]), 2
    # u = x² + x y, so div(K grad u) = 5.
    problem = EllipticProblem.convection_diffusion(
        SQUARE,
        diffusivity=K,
        velocity=v,
        reaction=c,
        boundary="x*x + x*y",
        source="-5 + 3*(2*x + y) - x + 2*(x*x + x*y)",
    )
    np.testing.assert_allclose(problem.covariance, 2 * K)
    assert_agrees(*plain(problem, n_walks=20_000).predict([[0.4, 0.5]], True), 0.36, 5e-3)


def test_only_the_covariance_matters():
    turned = np.diag([2.0, 0.5]) @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    forms = [
        {"sigma": [2, 0.5]},
        {"sigma": [-2, 0.5]},
        {"sigma": turned},
        {"covariance": [4, 0.25]},
    ]
    values = [
        plain(EllipticProblem(SQUARE, boundary="x*x", **form), n_walks=64).predict([[0.3, 0.6]])
        for form in forms
    ]
    np.testing.assert_allclose(values, [values[0]] * 4, rtol=1e-9)


def test_problems_are_immutable_and_readable():
    drift = np.array([5.0, 0])
    problem = EllipticProblem(SQUARE, boundary="x*y", drift=drift, killing=2)
    drift[0] = 1
    assert repr(problem).endswith("boundary='x*y', drift=[5.0, 0.0], killing=2.0)")
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.killing = 3
    with pytest.raises(ValueError, match="read-only"):
        problem.drift[0] = 3
    changed = dataclasses.replace(problem, killing=3)
    assert (changed.killing, changed.boundary, problem.killing) == (3, "x*y", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": [[1, 2], [2, 4]]}, r"sigma is singular.*\[\[1, 2\], \[2, 4\]\]"),
        ({"sigma": 0}, "sigma is singular"),
        ({"sigma": [1, 2, 3]}, r"sigma must be .* 2 × 2 .* shape \(3,\)"),
        ({"sigma": 1, "covariance": 1}, "not both"),
        ({"covariance": [[1, 2], [2, 1]]}, "covariance must be positive definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "covariance must be symmetric"),
        ({"killing": -1}, "killing must be at least 0; got -1"),
        ({"killing": np.nan}, "killing contains NaN"),
        ({"sigma": "x"}, "sigma must be constant"),
        ({"drift": 2}, "drift .* a number has no direction; got 2"),
        ({"drift": [1, 2, 3]}, "drift .* the domain is 2-d"),
        ({"drift": [1, np.inf]}, r"drift contains infinity at index \[1\]"),
        ({"boundary": np.nan}, "boundary contains NaN"),
        ({"boundary": [1, 2]}, "boundary must be a number, a formula"),
        ({"boundary": "z"}, "unknown name 'z'"),
        ({"boundary": "t"}, "Only .* ExitFunctional"),
        ({"boundary": lambda x, y: x}, r"called as f\(X\)"),
        ({"source": {"pipe": 1}}, "Only boundary takes values by part"),
        ({"boundary": {"pip": 1, "default": 0}}, "unknown part.* 'pip'.*'x0_min'.*'pipe'"),
        ({"boundary": {"pipe": 1, "x0_min": 0}}, "no value for .*'x0_max', 'x1_min', 'x1_max'"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EllipticProblem(PLATE, **arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: EllipticProblem("part.stl"), "load_domain"),
        (lambda: EllipticProblem.convection_diffusion(SQUARE, diffusivity=-1), "diffusivity"),
        (lambda: EllipticProblem.convection_diffusion(SQUARE, velocity=1), "velocity"),
        (lambda: EllipticProblem.convection_diffusion(SQUARE, reaction=-1), "reaction"),
        (lambda: ExitFunctional(SQUARE, horizon=0), "horizon must be greater than 0"),
        (lambda: ExitFunctional(SQUARE, terminal=1), "Give horizon"),
        (lambda: ExitFunctional(SQUARE, horizon=1, terminal="t"), "unknown name 't'"),
        (lambda: ExitFunctional(SQUARE, boundary=lambda X: X[:, 0]), r"h\(t, X\)"),
    ],
)
def test_other_forms_use_their_own_names(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("field", ["boundary", "source"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X: X[0], r"returned shape \(2,\).*X\[:, 0\]"),
        (lambda X: X, r"returned shape \(\d+, 2\)"),
        (lambda X: 1.0, "give the number itself"),
        (lambda X: X[:, 0] * 1j, "complex128"),
        (lambda X: np.where(X[:, 0] > 0.5, np.nan, 0), r"NaN at the point \[(0\.[5-9]|1)"),
    ],
)
def test_bad_callables_are_found_by_fit(field, function, message):
    with pytest.raises(ValueError, match=f"{field} .*{message}"):
        WoSEstimator().fit(EllipticProblem(SQUARE, **{field: function}))


def test_callables_may_return_columns_or_truth_values_or_spoil_their_argument():
    def spoiling(X):
        X -= 0.5
        return X[:, 0] > 0

    fields = ["x > 0.5", lambda X: X[:, :1] > 0.5, spoiling]
    for reduced in (False, True):
        values = [
            plain(EllipticProblem(SQUARE, boundary=f, source=f), variance_reduction=reduced)
            .predict([[0.3, 0.6], [1, 0.5]])
            .tolist()
            for f in fields
        ]
        assert values == [values[0]] * 3


def test_a_face_carries_its_exact_coordinate_under_any_sigma():
    box, terms = Box([0.1, -0.3], [0.7, 0.9]), {"sigma": [[1, 0.3], [-0.2, 0.7]], "drift": [1, 2]}
    values = [
        plain(EllipticProblem(box, boundary=g, **terms)).predict([[0.5, 0.2]])[0]
        for g in ("x == 0.7", {"x0_max": 1, "default": 0})
    ]
    assert values[0] == values[1] > 0.5


def test_a_value_for_a_part_that_is_not_on_the_boundary_warns():
    astray = SQUARE - Ball([5, 0.5], 0.1, name="pipe")
    with pytest.warns(UserWarning, match=r"value to \['pipe'\], none of which was found"):
        WoSEstimator().fit(EllipticProblem(astray, boundary={"pipe": 100, "default": 0}))


@pytest.mark.parametrize(
    ("domain", "part"),
    [
        (SQUARE, "x0_max"),
        (SQUARE - Ball([0.8, 0.5], 0.1, name="pipe"), "pipe"),
        (Box([0, -np.inf], [1, np.inf]), "x0_max"),
        (Box([0, -np.inf], [np.inf, np.inf]) - Ball([0.8, 0.5], 0.1, name="pipe"), "pipe"),
    ],
)
def test_a_part_beyond_a_window_is_still_on_the_boundary(domain, part):
    problem = EllipticProblem(domain, boundary={part: 1, "default": 0}, killing=1)
    surrogate = SurrogateRegressor(
        WoSEstimator(problem, n_walks=16, variance_reduction=False),
        **{"method": "compile", "max_iter": 1, "n_samples": 40, "n_holdout": 8},
        window=[[0, 0.2], [0.4, 0.8]],
        random_state=0,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surrogate.fit()
    assert not [each for each in caught if "none of which" in str(each.message)]


@pytest.mark.filterwarnings("error")
def test_a_default_for_buried_parts_costs_nothing():
    half_disc = Ball([0, 0], 1) & Box([-2, 0], [2, 2])
    problem = EllipticProblem(half_disc, boundary={"sphere": 1, "x1_min": 0, "default": 50})
    value, std = WoSEstimator(random_state=0).fit(problem).predict([[0, 0.5]], return_std=True)
    assert_agrees(value, std, 4 / np.pi * np.arctan(0.5), 1e-6)


def test_a_varying_sigma_gets_advice_that_can_be_followed():
    line = Box([1], [2])
    with pytest.raises(
        ValueError, match=r"sigma must be constant.*under a horizon.*log S"
    ) as error:
        ExitFunctional(line, sigma="0.2*x", horizon=1)
    assert "EllipticProblem" not in str(error.value)
    with pytest.raises(ValueError, match=r"diffusion_scale=k.*subtract"):
        EllipticProblem(line, sigma="x")
    # ½x²u″ + 1 = 0 has the solution 2 log x.
    advised = EllipticProblem(
        line, diffusion_scale="x*x", drift="-x", source=1, boundary="2*log(x)"
    )
    u, std = WoSEstimator(random_state=0).fit(advised).predict([[1.5]], return_std=True)
    assert abs(u - 2 * np.log(1.5)) <= 4 * std < 0.01
