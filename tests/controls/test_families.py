"""Each kind of solution solves the equation, and its three forms agree."""

import mpmath
import numpy as np
import pytest

from wossurrogate import EllipticProblem
from wossurrogate.controls._angles import Angles
from wossurrogate.controls._equation import Equation
from wossurrogate.controls._exponentials import Exponentials
from wossurrogate.controls._harmonics import Harmonics, leads_up_to
from wossurrogate.controls._poles import Dipoles, Monopoles
from wossurrogate.controls._polynomials import to_table
from wossurrogate.controls._profiles import log_profile, profile_table
from wossurrogate.domains import Ball


def unit_ball_equation(dim, speed, killing):
    ball = Ball(np.zeros(dim), 1)
    drift = np.cos(np.arange(dim) + 0.4)
    problem = EllipticProblem(ball, drift=speed * drift / np.linalg.norm(drift), killing=killing)
    return Equation.of(problem, ball.sample_boundary(500, random_state=0)), ball


def families(equation, ball):
    dim = equation.dim
    leads = leads_up_to(6 if dim <= 3 else 1, dim) + [(0,) * 4, (0, 0, dim - 1)] * (dim > 3)
    poles, depths = 1.4 * ball.sample_boundary(5, random_state=1), np.full(5, 0.4)
    found = [Harmonics(equation, to_table(leads))]
    if equation.kappa:
        found.append(Exponentials.for_box(equation, ball.bounds))
    if dim > 1:
        found.append(Monopoles.at(equation, poles, depths))
    if dim == 2:
        found.append(Dipoles.at(equation, poles, depths))
        inverse_lengths = np.arange(5.0) * (equation.kappa == 0)
        centres = poles / 1.4
        found.append(Angles(equation, centres, centres, inverse_lengths, depths * 1e-12, depths))
    return found


def evaluate(family, lanes):
    out = np.zeros((1, lanes.shape[1]))
    family.add_to(lanes, out)
    return out[0]


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 11])
@pytest.mark.parametrize(("speed", "killing"), [(0, 0), (0, 3), (2, 0), (1.5, 2), (1e-9, 1e-12)])
def test_solutions_solve_the_equation(dim, speed, killing):
    equation, ball = unit_ball_equation(dim, speed, killing)
    lanes = np.ascontiguousarray(0.9 * ball.sample(300, random_state=2).T)
    rng, step = np.random.default_rng(3), 1e-5
    for bare in families(equation, ball):
        family = bare.with_coefficients(rng.normal(size=bare.size))
        values, gradients = evaluate(family, lanes), family.gradient(lanes)
        size = np.abs(values).max() + np.abs(gradients).max()
        assert np.abs(values - family.coefficients @ family.columns(lanes)).max() < 1e-13 * size

        laplacian = np.zeros_like(values)
        for axis, shift in enumerate(step * np.eye(dim)[:, :, None]):
            slope = (evaluate(family, lanes + shift) - evaluate(family, lanes - shift)) / (2 * step)
            assert np.abs(slope - gradients[axis]).max() < 1e-7 * size, family.kind
            change = family.gradient(lanes + shift) - family.gradient(lanes - shift)
            laplacian += change[axis] / (2 * step)
        residual = laplacian / 2 + equation.drift @ gradients - equation.killing * values
        assert np.abs(residual).max() < 1e-6 * size, family.kind


@pytest.mark.parametrize("dim", [2, 3, 4, 101, 102])
@pytest.mark.parametrize("kappa", [1e-12, 1.0, 1e4])
def test_profiles_match_bessel_functions(dim, kappa):
    distances, order = np.geomspace(1e-8, 40, 7), mpmath.mpf(dim) / 2 - 1
    exact = [
        float(mpmath.log(mpmath.besselk(order, kappa * mpmath.mpf(rho)) * (kappa / rho) ** order))
        for rho in map(mpmath.mpf, distances)
    ]
    np.testing.assert_allclose(log_profile(dim, kappa, distances), exact, rtol=1e-14, atol=1e-13)
    tabulated = profile_table(dim, kappa)(distances**2)
    np.testing.assert_allclose(tabulated, exact, rtol=1e-14, atol=4e-14 * dim)


@pytest.mark.parametrize("dim", [2, 3, 100])
@pytest.mark.parametrize(("speed", "killing"), [(0, 0), (1e4, 0), (0, 1e6), (1e4, 1e6)])
def test_poles_and_exponentials_stay_bounded_under_any_coefficients(dim, speed, killing):
    equation, ball = unit_ball_equation(dim, speed, killing)
    feet = ball.sample_boundary(5, random_state=1)
    lanes = np.ascontiguousarray(np.vstack([feet, ball.sample(200, random_state=2)]).T)
    bounded = [Monopoles.at(equation, 1.001 * feet, np.full(5, 0.001))]
    bounded.append(Exponentials.for_box(equation, ball.bounds))
    for family in bounded:
        columns = family.columns(lanes)
        assert 0 <= columns.min() <= columns.max() <= 1 + 1e-9
    assert bounded[0].columns(lanes).max() > np.exp(-0.0021 * speed) * 0.999


def test_the_angle_is_the_library_angle_all_round():
    equation, _ = unit_ball_equation(2, 0, 0)
    west, zero = np.array([[-1.0, 0.0]]), np.zeros(1)
    family = Angles(equation, np.zeros((1, 2)), west, zero, zero + 1e-12, zero)
    lanes = np.random.default_rng(0).normal(size=(2, 5000))
    lanes[:, 0] = 0
    angles, at_centre = family.columns(lanes)
    np.testing.assert_allclose(angles, np.arctan2(lanes[1], lanes[0]), rtol=0, atol=1e-15)
    assert at_centre.tolist() == [1] + [0] * 4999
