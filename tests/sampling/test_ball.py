"""The ball's survival, mass and occupation, against Bessel functions in 40 digits."""

import mpmath
import numpy as np
import pytest

from wossurrogate.sampling._ball import FreeBall, ScreenedBall

COEFFICIENTS = [
    (0, 2),
    (3, 0),
    (3, 4),
    (3, 1e-9),
    (1e-4, 1e-6),
    (40, 0),
    (40, 9),
    (5, 900),
    (2e3, 5),
]


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(60):
        yield


def c(dim, z):
    return mpmath.hyp0f1(mpmath.mpf(dim) / 2, z * z / 4)


def survival_and_mass(dim, speed, killing, radius):
    speed, killing = mpmath.mpf(speed), mpmath.mpf(killing or 1e-30)
    survival = c(dim, speed * radius) / c(dim, mpmath.sqrt(speed**2 + 2 * killing) * radius)
    return float(survival), float((1 - survival) / killing)


def discounted(ball, radii):
    survival, mass = np.ones(len(radii)), np.zeros(len(radii))
    ball.discount(radii, len(radii), survival, mass)
    return survival, mass


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100])
@pytest.mark.parametrize(("speed", "killing"), COEFFICIENTS)
def test_survival_and_mass(dim, speed, killing):
    radii = np.array([1e-9, 1e-4, 0.013, 0.2, 0.61, 1])
    expected = np.transpose([survival_and_mass(dim, speed, killing, radius) for radius in radii])
    survival, mass = discounted(ScreenedBall(dim, speed, killing, 1.0), radii)
    np.testing.assert_allclose([survival, mass], expected, rtol=2e-9)
    assert survival.max() <= 1


@pytest.mark.parametrize("dim", [1, 2, 10])
@pytest.mark.parametrize("speed", [0, 0.6])
def test_short_and_long_series_keep_twelve_digits(dim, speed):
    lengths = set()
    for largest in np.geomspace(0.5, 5, 24):
        ball, radii = ScreenedBall(dim, speed, 0.3, largest), largest * np.linspace(1e-3, 1, 7)
        expected = [survival_and_mass(dim, speed, 0.3, radius)[1] for radius in radii]
        np.testing.assert_allclose(discounted(ball, radii)[1], expected, rtol=2e-12)
        lengths.add(len(ball.discounting.parameters))
    assert len(lengths) == 2


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100])
@pytest.mark.parametrize(("speed", "killing"), [(0, 0), *COEFFICIENTS[:3], *COEFFICIENTS[5:8]])
def test_the_occupation_integrates_a_known_source(dim, speed, killing):
    """u = exp(-b·x) c(k|x|) has the source (κ² - k²) u / 2, and both average in closed form."""
    ball = ScreenedBall(dim, speed, killing, 1.0) if speed or killing else FreeBall(dim)
    n, k = 20_000, 1.5 * dim**0.5
    radii = np.ones(n)
    survival, mass = discounted(ball, radii)
    ball.occupy(radii, mass, *np.random.default_rng(0).random((2, n)))
    assert 0 < radii.min() <= radii.max() <= 1

    grid = np.linspace(0, 1, 401)
    logs = [float(mpmath.log(c(dim, k * s) / c(dim, speed * s))) for s in grid]
    terms = mass * (speed**2 + 2 * killing - k * k) / 2 * np.exp(np.interp(radii, grid, logs))
    expected = 1 - survival[0] * np.exp(logs[-1])
    assert abs(terms.mean() - expected) < 4 * terms.std() / np.sqrt(n) + 3e-4 * abs(expected)
