"""Charges and other fluxes in open domains and with concentrated sources."""

import numpy as np
import pytest
from manufactured import assert_agrees

from wossurrogate import EllipticProblem, PointSource, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box

inf, flow = np.inf, EllipticProblem.convection_diffusion
BALL, SMALL = Ball([0, 0, 0], 1, name="large"), Ball([2, 0, 0], 0.5, name="small")
SHELL = Ball([0, 0, 0], 3, name="outer") - BALL
# Each problem, a part, its flux, and the relative errors with a control and without.
CASES = {
    "mutual capacitance": (
        flow(~(BALL | SMALL), boundary={"large": 1, "small": 0}),
        "small",
        -0.3059837337 * 4 * np.pi,
        (1e-5, 0.1),
    ),
    "cube": (
        flow(~Box([0, 0, 0], 1, name="cube"), boundary=1),
        "cube",
        0.66067815 * 4 * np.pi,
        (1e-3, 0.02),
    ),
    "ball in 5-d": (
        flow(~Ball([0] * 5, 2), diffusivity=3, boundary={"sphere": 1, "infinity": 3}),
        "sphere",
        -2 * 3 * 3 * 8 * 8 * np.pi**2 / 3,
        (1e-9, 0.02),
    ),
    "stretched disc": (  # Whitening makes it an ellipse, and the induced charge is still all of it.
        flow(~Ball([0, 0], 1), diffusivity=[4, 1], source=PointSource([2, 1], 5)),
        "sphere",
        -5,
        (1e-5, 0.02),
    ),
    "cooled ball": (flow(~BALL, boundary=Robin(2, 5)), "large", 40 * np.pi / 3, (1e-8, 0.05)),
    "buried pipe": (
        flow(Box([-inf, 0], inf) - Ball([0, 1.25], 0.75), boundary={"sphere": 1, "default": 0}),
        "sphere",
        2 * np.pi / np.log(3),
        (1e-6, 0.05),
    ),
    "bump": (  # u = z / |x|³ on a hemisphere that stands on the ground.
        flow(Box([-inf, -inf, 0], inf) - BALL, boundary="z"),
        "large",
        2 * np.pi,
        (1e-2, 0.2),
    ),
    "source in a shell": (
        flow(SHELL, source=PointSource([1.5, 0, 0])),
        "outer",
        -0.5,
        (1e-4, 0.05),
    ),
    "source in a shell, with decay": (
        flow(SHELL, reaction=1, source=PointSource([1.5, 0, 0])),
        "large",
        -np.sinh(1.5) / (1.5 * np.sinh(2)),
        (1e-3, 0.2),
    ),
}


@pytest.mark.parametrize("reduced", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_fluxes(name, reduced):
    problem, part, truth, accuracies = CASES[name]
    model = WoSEstimator(n_walks=8192, variance_reduction=reduced, random_state=0).fit(problem)
    value, std = model.flux(part, return_std=True)
    assert_agrees([value], [np.hypot(std, 1e-10)], truth, accuracies[not reduced] * abs(truth))


def test_infinite_faces_have_no_total():
    problem = CASES["buried pipe"][0]
    assert problem.domain.area("sphere") == pytest.approx(1.5 * np.pi)
    assert problem.domain.area("x1_min") == problem.domain.volume == inf
    model = WoSEstimator(n_walks=16).fit(problem)
    with pytest.raises(ValueError, match="infinite face"):
        model.flux("x1_min")
    with pytest.raises(ValueError, match="no mean over it"):
        model.mean()
