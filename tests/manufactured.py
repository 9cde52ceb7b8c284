"""Problems with known solutions, and the check that estimates agree with them."""

from dataclasses import dataclass

import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator


@dataclass
class Manufactured:
    problem: EllipticProblem
    solution: object
    gradient: object


def full_coefficients(domain, seed=0):
    """A full σ, a drift and a killing rate that all matter at the domain's size."""
    rng = np.random.default_rng(seed)
    dim, size = domain.dim, np.ptp(domain.bounds, axis=0).max()
    sigma = np.diag(np.linspace(1.3, 0.8, dim)) + 0.3 * rng.uniform(-1, 1, (dim, dim)) / dim**0.5
    return {"sigma": sigma, "drift": 3 * rng.normal(size=dim) / size, "killing": 4 / size**2}


def manufactured(domain, level=2, **coefficients):
    """u = level + sin(k·y) + |y|², with y scaled. Its data are NaN where none may be read."""
    bare = EllipticProblem(domain, **(coefficients or full_coefficients(domain)))
    centre, size = domain.bounds.mean(axis=0), np.ptp(domain.bounds, axis=0).max()
    wave = np.linspace(3.0, -2.0, domain.dim) / domain.dim**0.25
    slack = 1e-9 * size + 1e-14 * np.abs(domain.bounds).max()

    def solution(X):
        y = (np.asarray(X) - centre) / size
        return level + np.sin(y @ wave) + (y**2).sum(axis=1)

    def gradient(X):
        y = (np.asarray(X) - centre) / size
        return (np.cos(y @ wave)[:, None] * wave + 2 * y) / size

    def boundary(X):
        return np.where(domain.distance(X) <= slack, solution(X), np.nan)

    def source(X):
        curvature = -np.sin((X - centre) / size @ wave) * (wave @ bare.covariance @ wave)
        diffusion = (curvature + 2 * np.trace(bare.covariance)) / (2 * size**2)
        values = bare.killing * solution(X) - gradient(X) @ bare.drift - diffusion
        return np.where(domain.contains(X), values, np.nan)

    problem = EllipticProblem(
        domain,
        boundary=boundary,
        source=source,
        sigma=bare.sigma,
        drift=bare.drift,
        killing=bare.killing,
    )
    return Manufactured(problem, solution, gradient)


def plain(problem, **settings):
    """A fitted estimator with independent walks and a fixed seed."""
    return WoSEstimator(**{"variance_reduction": False, "random_state": 0, **settings}).fit(problem)


def assert_agrees(value, std, truth, largest_std):
    """Each error, and their sum, is within 4 standard errors that are small enough to tell."""
    value, std, truth = np.broadcast_arrays(value, std, truth)
    assert np.all(std > 0)
    assert np.all(std <= largest_std), f"std up to {std.max():.3g}"
    scores = (value - truth) / std
    assert np.abs(scores).max() < 4, f"errors of {scores} standard errors"
    pooled = scores.sum(axis=0) / np.sqrt(len(scores))
    assert np.abs(pooled).max() < 4, f"a common error of {pooled} standard errors"


def assert_solves(domain, n_points=8, n_walks=4096, **coefficients):
    """Plain walks reproduce a manufactured solution, by default with every term at once."""
    case = manufactured(domain, **coefficients)
    X = domain.sample(n_points, random_state=1)
    value, std = plain(case.problem, n_walks=n_walks).predict(X, return_std=True)
    assert_agrees(value, std, case.solution(X), largest_std=4 / np.sqrt(n_walks))
