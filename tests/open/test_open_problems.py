"""Problems in unbounded domains, against closed forms and series."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from scipy.special import k0, ndtr
from surfaces import torus

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    ModifiedWoSEstimator,
    Neumann,
    PointSource,
    Robin,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box, Mesh

inf, flow = np.inf, EllipticProblem.convection_diffusion
DISC, BALL = Ball([0, 0], 1), Ball([0, 0, 0], 1)
HALF_PLANE, STRIP, PLANE = Box([-inf, 0], inf), Box([-inf, 0], [inf, 1]), Box([-inf] * 2, inf)
HALF_SPACE, SLAB = Box([-inf, -inf, 0], inf), Box([-inf, -inf, 0], [inf, inf, 1])


def outside_ball(dim):
    problem = flow(~Ball([0] * dim, 1), boundary={"sphere": "1 + x0", "infinity": 2})
    return problem, [1.5, 0.5] + [0] * (dim - 2), 2 - 2.5 ** (1 - dim / 2) + 1.5 / 2.5 ** (dim / 2)


def cylinder(reaction):
    return flow(~DISC, velocity=[4, 0], reaction=reaction, boundary=1)


# Each problem, a point, u there, and the relative error that the defaults reach.
CONTROLLED = {
    "ball": (*outside_ball(3), 1e-6),
    "ball in 10-d": (*outside_ball(10), 1e-8),
    "cylinder": (cylinder(0), [3, 0], 0.8351992711, 1e-7),
    "cylinder with reaction": (cylinder(1), [-1.5, 0], 0.09071179306, 1e-7),
    "half-space": (
        flow(HALF_SPACE, velocity=[2, 0, 1], reaction=0.5, boundary="exp(-x**2 - y**2)"),
        [1, 0, 0.5],
        0.3290701558,
        1e-4,
    ),
    "slab": (flow(SLAB, source=PointSource([0, 0, 0.3])), [0.5, 0, 0.6], 0.042089528, 1e-4),
    "source outside a disc": (
        flow(~DISC, source=PointSource([2, 0])),
        [0, 3],
        np.log(37 / 13) / (4 * np.pi),
        1e-7,
    ),
    "river bank": (
        flow(HALF_PLANE, velocity=[5, 0], source=PointSource([0, 1])),
        [3, 1],
        np.exp(7.5) * (k0(7.5) - k0(2.5 * 13**0.5)) / (2 * np.pi),
        1e-9,
    ),
    "step": (flow(HALF_PLANE, boundary="x > 0"), [1, 1], 0.75, 1e-9),
    "channel": (
        flow(STRIP, velocity=[3, 0], source=2, boundary={"x1_min": 0, "x1_max": 1}),
        [50, 0.25],
        0.4375,
        1e-9,
    ),
    "buried pipe": (
        flow(HALF_PLANE - Ball([0, 1.25], 0.75), boundary={"sphere": 1, "default": 0}),
        [0, 3],
        np.log(2) / np.log(3),
        1e-6,
    ),
    "bump": (flow(HALF_SPACE - BALL, boundary="z"), [0, 1, 1], 2**-1.5, 1e-3),
    "leaving a wall": (
        EllipticProblem(HALF_PLANE, drift=[1, 0.5], boundary={"x1_min": 3, "infinity": 1}),
        [0, 1],
        1 + 2 / np.e,
        1e-9,
    ),
    "uniform source": (flow(~BALL, reaction=4, source=8), [0, 2, 0], 2 - np.exp(-2), 1e-7),
}


@pytest.mark.parametrize("name", CONTROLLED)
def test_with_and_without_a_control(name):
    problem, x, truth, accuracy = CONTROLLED[name]
    model = WoSEstimator(random_state=0).fit(problem)
    u, std = model.predict([x], return_std=True)
    assert_agrees(u, np.hypot(std, 5e-11), truth, max(accuracy * truth, 1e-10))
    assert pickle.loads(pickle.dumps(model)).predict([x]) == u
    assert_agrees(*plain(problem, n_walks=20_000).predict([x], return_std=True), truth, truth / 40)


OTHERS = {
    "plain source": (
        flow(Box([-inf] * 3, inf), source="exp(-x*x - y*y - z*z)"),
        [0, 0, 0],
        0.5,
    ),
    "two half-lines": (flow(~Box([0], [1]), reaction=1, boundary="1 + x"), [2], 2 / np.e),
    "discounted ruin": (
        ExitFunctional(Box([0], inf), drift=0.5, boundary="exp(-t)"),
        [0.3],
        0.5488,
    ),
    "discounted hit": (ExitFunctional(~BALL, boundary="exp(-t/2)"), [1.3, 0, 0], 0.5699),
    "call": (
        ExitFunctional(
            Box([-inf], inf), sigma=0.2, drift=-0.02, horizon=1, terminal="max(exp(x) - 100, 0)"
        ),
        [np.log(100)],
        100 * (2 * ndtr(0.1) - 1),
    ),
    "cooled ball": (flow(~BALL, boundary={"sphere": Robin(2, 5), "infinity": 1}), [0, 2, 0], 7 / 3),
    "cooled plane": (flow(HALF_PLANE, boundary=Robin(2, "cos(x)")), [0, 0.5], 2 / 3 / np.e**0.5),
    "heated spot": (flow(HALF_SPACE, boundary=Neumann("exp(-x*x - y*y)")), [0, 0, 0], 0.8862),
    "earth rod": (
        flow(HALF_SPACE - BALL, boundary={"sphere": 1, "default": "insulated"}),
        [1.25, 0, 0],
        0.8,
    ),
    "stream": (
        flow(
            STRIP,
            velocity=[4, 0],
            boundary={"default": "insulated", "infinity": 1},
            source=PointSource([0, 0.3], 2),
        ),
        [3, 0.9],
        1.4983,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_plain_sources_times_and_walls(name):
    problem, x, truth = OTHERS[name]
    assert_agrees(*plain(problem, n_walks=1024).predict([x], return_std=True), truth, truth / 9)


def test_a_uniform_source_needs_no_walk_where_the_drift_ends_them():
    passage = ExitFunctional(Box([0], inf), drift=-2, source=1)
    assert plain(passage, n_walks=16).predict([[3]]) == pytest.approx(1.5, rel=1e-12)


@pytest.mark.parametrize("reduced", [True, False])
def test_gradients_outside_a_mesh_with_a_full_sigma(reduced):
    sigma, pole = np.array([[1, 0.3, 0], [0, 0.8, 0], [0.2, 0, 1.1]]), np.array([1.0, 0, 0])
    inverse = np.linalg.inv(sigma @ sigma.T)

    def solution(X):
        return ((X - pole) @ inverse * (X - pole)).sum(axis=1) ** -0.5

    problem = EllipticProblem(~Mesh(*torus()), sigma=sigma, boundary=solution)
    model = WoSEstimator(n_walks=2048, variance_reduction=reduced, random_state=0).fit(problem)
    X = np.array([[0, 0, 0], [2, 1, 1], [-3, 0, 0.5]])
    assert_agrees(*model.predict(X, return_std=True), solution(X), 0.03)
    slopes = -(X - pole) @ inverse * solution(X)[:, None] ** 3
    assert_agrees(*model.predict_gradient(X, return_std=True), slopes, 0.08)


def test_an_escape_that_no_walk_makes_is_in_the_error_bar():
    u, std = plain(flow(~BALL, boundary=1), n_walks=100).predict([[1.0005, 0, 0]], return_std=True)
    assert u == 1
    assert 0.0005 < 2 * std < 0.05


def test_the_window_finds_data_far_from_the_origin():
    problem = flow(HALF_PLANE, boundary="1 / (1 + (x - 300)**2)")
    u, std = WoSEstimator(random_state=0).fit(problem).predict([[300, 1]], return_std=True)
    assert_agrees(u, std, 0.5, 1e-4)


def test_workers_change_no_bit():
    X, problem = [[3, 0], [0, 2]], CONTROLLED["cylinder"][0]
    one, two = (plain(problem, n_walks=2**19, n_jobs=n_jobs).predict(X) for n_jobs in (1, 2))
    assert np.array_equal(one, two)


FAR = {"default": 1, "infinity": 0}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: flow(~DISC, boundary=FAR), "every path returns"),
        (lambda: flow(~BALL, boundary=FAR, reaction=1), "source over r"),
        (lambda: flow(HALF_SPACE, boundary=FAR), "every path ends on a face"),
        (lambda: flow(SLAB, boundary=FAR, velocity=[1, 0, 1]), "every path ends on a face"),
        (lambda: ExitFunctional(~BALL, boundary=FAR, horizon=1), "before the horizon"),
        (lambda: flow(~BALL, boundary={"sphere": 0, "infinity": "x"}), "must be a number"),
        (lambda: flow(~BALL, boundary={"infinity": 1}), "no value for the part.*'sphere'"),
        (lambda: flow(BALL, boundary=FAR), "unknown part"),
        (lambda: flow(~BALL, source=1), "u is infinite"),
        (lambda: flow(~BALL, source="1 / (x*x + y*y + z*z)"), "does not fall off"),
        (lambda: flow(HALF_SPACE, boundary=Neumann(1)), "flux does not fall off"),
        (lambda: flow(HALF_PLANE, boundary="x"), "grows without bound"),
        (lambda: flow(STRIP, boundary="exp(x)"), "grows exponentially"),
        (lambda: flow(PLANE, source=PointSource([0, 0])), "no steady solution"),
        (lambda: flow(~DISC, boundary="insulated"), "no unique solution"),
        (lambda: flow(HALF_SPACE, boundary="insulated", velocity=[1, 0, 1]), "supported only"),
        (lambda: ExitFunctional(~DISC, boundary="exp(-t)"), "too long to simulate"),
        (lambda: flow(~BALL, reaction="1 + x*x"), "coefficients must be constant"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        WoSEstimator(n_walks=16).fit(make())


def test_the_papers_estimator_refuses():
    with pytest.raises(ValueError, match="the paper's domains are bounded"):
        ModifiedWoSEstimator().fit(flow(~BALL, boundary=1))
