"""The exit time and the occupation pair against their closed-form moments, tails and transforms."""

import mpmath
import numpy as np
import pytest
from scipy import special

from wossurrogate.sampling import sample_exit_time, sample_occupation
from wossurrogate.sampling._times import exponential_means, remainder_law

N_DRAWS = 10**6
DIMENSIONS = [1, 2, 3, 10, 50]


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4.2 * samples.std() / np.sqrt(len(samples))


def bessel_zeros(d, count):
    if d == 1:
        return (np.arange(count) + 0.5) * np.pi
    order = d / 2 - 1
    grid = order + 0.5 + np.arange(4 * count + 100.0)
    zeros = grid[np.flatnonzero(np.diff(np.sign(special.jv(order, grid))))][:count] + 0.5
    for _ in range(8):
        zeros -= special.jv(order, zeros) / special.jvp(order, zeros)
    return zeros


def survival_series(d):
    """P(ζ ≥ t) = Σ weight × exp(−rate × t)."""
    order, zeros = d / 2 - 1, bessel_zeros(d, 200)
    weights = (zeros / 2) ** (order - 1) / special.gamma(order + 1) / special.jv(order + 1, zeros)
    return weights, zeros**2 / 2


def green_ratio(d, kappa, s):
    """G_κ(s)/G_0(s) for the unit ball's Green's function from the centre."""
    order = d / 2 - 1
    reflected = special.kv(order, kappa) / special.iv(order, kappa) * special.iv(order, kappa * s)
    screened = (kappa / 2 / s) ** order * (special.kv(order, kappa * s) - reflected)
    if d == 2:
        return screened / -np.log(s)
    return screened / (special.gamma(order) / 2 * (s ** (2.0 - d) - 1))


@pytest.mark.parametrize("d", DIMENSIONS)
def test_exit_time_has_its_moments_transform_and_tails(d):
    times = sample_exit_time(d, N_DRAWS, random_state=d)
    assert times.shape == (N_DRAWS,)
    assert times.min() > 0
    assert_mean(times, 1 / d)
    assert_mean(times**2, (d + 4) / (d**2 * (d + 2)))
    for rate in (0.3 * d, 2.0 * d, 10.0 * d):
        assert_mean(np.exp(-rate * times), 1 / special.hyp0f1(d / 2, rate / 2))
    weights, rates = survival_series(d)
    for t in np.array([0.7, 1.0, 1.5, 2.0]) / d:
        assert_mean(times >= t, weights @ np.exp(-rates * t))
    for t in np.array([2.0, 4.0, 8.0]) / d:
        assert np.mean(times >= t) <= 2 * np.exp(-d * t / 2)
    # The two-sided bound on the moment generating function, at γ = d/4.
    assert 1.25 <= np.exp(d / 4 * times).mean() <= 1 / 0.75


@pytest.mark.parametrize("d", DIMENSIONS)
def test_occupation_has_its_moments_tails_and_conditional_transform(d):
    times, places = sample_occupation(d, N_DRAWS, random_state=d)
    assert (times.shape, places.shape) == ((N_DRAWS,), (N_DRAWS, d))
    radii = np.sqrt(np.einsum("ij,ij->i", places, places))
    assert radii.max() <= 1
    assert times.min() > 0
    assert_mean(times, (d + 4) / (2 * d * (d + 2)))
    assert_mean(radii**2, d / (2 * (d + 2)))
    assert_mean(places[:, 0], 0)
    assert_mean(places[:, -1] ** 2, 1 / (2 * (d + 2)))
    weights, rates = survival_series(d)
    for t in np.array([0.7, 1.0, 1.5]) / d:
        assert_mean(times >= t, d * (weights / rates) @ np.exp(-rates * t))
    assert np.mean(times >= 4 / d) <= 4 * np.exp(-2)

    knots = np.linspace(1e-4, 1 - 1e-6, 20_001)
    for rate in (1.0 * d, 8.0 * d):
        conditional = np.interp(radii, knots, green_ratio(d, np.sqrt(2 * rate), knots))
        residual = np.exp(-rate * times) - conditional
        for low, high in [(0.0, 0.3), (0.3, 0.7), (0.7, 1.0)]:
            assert_mean(residual[(radii > low) & (radii <= high)], 0)
    assert np.corrcoef(times, radii)[0, 1] > 0.1


@pytest.mark.parametrize("d", [*DIMENSIONS, 301])
def test_exponential_means_come_from_bessel_zeros(d):
    np.testing.assert_allclose(exponential_means(d), 2 / bessel_zeros(d, 32) ** 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("d", "stated"), [(1, 2e-12), (2, 8e-12), (3, 2e-11), (10, 7e-10), (50, 3e-7), (1000, 6e-5)]
)
def test_distribution_function_is_as_accurate_as_stated(d, stated):
    """By the inversion formula, |F − G| ≤ ∫ |φ_F − φ_G| / (πω) dω."""
    frequencies = d * np.geomspace(0.3, 1000 if d <= 10 else 250, 120)
    exact = np.array([complex(1 / mpmath.hyp0f1(d / 2, -0.5j * w)) for w in frequencies])
    shift, shape, scale = remainder_law(d, np.ones(1))
    sampled = np.exp(1j * frequencies * shift) * (1 - 1j * frequencies * scale) ** -shape
    sampled /= np.prod(1 - 1j * frequencies[:, None] * exponential_means(d), axis=1)
    gaps = np.abs(exact - sampled)
    assert max(gaps[0], gaps[-1]) < stated / 100
    assert np.trapezoid(gaps, np.log(frequencies)) / np.pi < stated


def test_seeds_repeat_and_empty_draws_have_the_right_shape():
    np.testing.assert_array_equal(sample_exit_time(3, 5, 1), sample_exit_time(3, 5, 1))
    assert not np.array_equal(sample_exit_time(3, 5, 1), sample_exit_time(3, 5, 2))
    assert sample_exit_time(3, 0).shape == (0,)
    assert [part.shape for part in sample_occupation(3, 0)] == [(0,), (0, 3)]


@pytest.mark.parametrize("sampler", [sample_exit_time, sample_occupation])
@pytest.mark.parametrize(("d", "n", "name"), [(0, 5, "d"), (2.5, 5, "d"), (2, -1, "n")])
def test_bad_arguments_are_named(sampler, d, n, name):
    with pytest.raises(ValueError, match=f"^{name} must be a whole number"):
        sampler(d, n)
