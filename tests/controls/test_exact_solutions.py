"""Each kind of exact solution solves the equation, and its columns, sums and forms agree."""

import mpmath
import numpy as np
import pytest

from wossurrogate import EllipticProblem
from wossurrogate.controls._basis import FitOperator
from wossurrogate.controls._poles import (
    Angles,
    Dipoles,
    Monopoles,
    PolePairs,
    log_profile,
    profile_table,
)
from wossurrogate.controls._polynomials import Exponentials, Harmonics, harmonic_monomials, to_table
from wossurrogate.domains import Ball
from wossurrogate.problems import prepare


def unit_ball_operator(dim, speed, killing):
    ball = Ball(np.zeros(dim), 1)
    drift = np.cos(np.arange(dim) + 0.4)
    problem = EllipticProblem(ball, drift=speed * drift / np.linalg.norm(drift), killing=killing)
    return FitOperator.around(prepare(problem), ball.sample_boundary(500, random_state=0)), ball


def bases(operator, ball):
    dim = operator.dim
    monomials = harmonic_monomials(6 if dim <= 3 else 1, dim)
    if dim > 3:
        monomials += [(0,) * 4, (0, 0, dim - 1)]
    poles = 1.4 * ball.sample_boundary(5, random_state=1)
    depths = np.full(5, 0.4)
    yield Harmonics(operator, to_table(monomials))
    if operator.kappa:
        yield Exponentials.for_box(operator, ball.bounds)
    if dim > 1:
        yield Monopoles.at(operator, poles, depths)
    if dim == 2:
        yield Dipoles.at(operator, poles, depths)
        inverse_lengths = np.zeros(5) if operator.kappa else np.arange(5.0)
        yield Angles(operator, poles / 1.4, poles / 1.4, inverse_lengths, 1e-12)
    if dim == 2 and not operator.kappa:
        yield PolePairs(operator, poles)


def gradient(basis, lanes):
    dim, n = lanes.shape
    forms = [np.outer(row, np.ones(n)) for row in np.eye(dim + 2)[1:-1]]
    return np.vstack([basis.apply(lanes, form) for form in forms])


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 11])
@pytest.mark.parametrize(("speed", "killing"), [(0, 0), (0, 3), (2, 0), (1.5, 2), (1e-9, 1e-12)])
def test_solutions_solve_the_equation(dim, speed, killing):
    operator, ball = unit_ball_operator(dim, speed, killing)
    lanes = np.ascontiguousarray(0.9 * ball.sample(300, random_state=2).T)
    rng = np.random.default_rng(3)
    form = rng.normal(size=(dim + 2, 300))
    step = 1e-5
    for bare in bases(operator, ball):
        name = type(bare).__name__
        basis = bare.combined(rng.normal(size=bare.size))
        (values,) = basis.apply(lanes)
        gradients = gradient(basis, lanes)
        size = np.abs(values).max() + np.abs(gradients).max()
        assert np.abs(values - basis.coefficients @ bare.apply(lanes)).max() < 1e-13 * size, name
        applied = form[0] * values + (form[1:-1] * gradients).sum(axis=0)
        for found in (basis.apply(lanes, form), basis.coefficients @ bare.apply(lanes, form)):
            assert np.abs(found - applied).max() < 1e-12 * size, name

        laplacian = np.zeros_like(values)
        for axis, shift in enumerate(step * np.eye(dim)[:, :, None]):
            slope = (basis.apply(lanes + shift) - basis.apply(lanes - shift)) / (2 * step)
            assert np.abs(slope - gradients[axis]).max() < 1e-7 * size, name
            change = gradient(basis, lanes + shift) - gradient(basis, lanes - shift)
            laplacian += change[axis] / (2 * step)
        residual = laplacian / 2 + operator.drift @ gradients - operator.killing * values
        assert np.abs(residual).max() < 1e-6 * size, name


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
    operator, ball = unit_ball_operator(dim, speed, killing)
    feet = ball.sample_boundary(5, random_state=1)
    lanes = np.ascontiguousarray(np.vstack([feet, ball.sample(200, random_state=2)]).T)
    bounded = [Monopoles.at(operator, 1.001 * feet, np.full(5, 0.001))]
    bounded.append(Exponentials.for_box(operator, ball.bounds))
    for basis in bounded:
        columns = basis.apply(lanes)
        assert 0 <= columns.min() <= columns.max() <= 1 + 1e-9
    assert bounded[0].apply(lanes).max() > np.exp(-0.0021 * speed) * 0.999


def test_the_angle_is_the_library_angle_all_round():
    operator, _ = unit_ball_operator(2, 0, 0)
    west, zero = np.array([[-1.0, 0.0]]), np.zeros(1)
    basis = Angles(operator, np.zeros((1, 2)), west, zero, 1e-12)
    lanes = np.random.default_rng(0).normal(size=(2, 5000))
    lanes[:, 0] = 0
    angles, at_centre = basis.apply(lanes)
    np.testing.assert_allclose(np.e * angles, np.arctan2(lanes[1], lanes[0]), rtol=0, atol=2e-15)
    assert at_centre.tolist() == [1] + [0] * 4999
