"""Brownian motion in the unit cube, by images: solutions that are singular at its edges."""

import numpy as np
from scipy.special import ndtr

TIMES = np.exp(np.arange(-30, 2, 0.2))
SHIFTS = 2.0 * np.arange(-12, 13)[:, None, None]


def survivals(X, times=TIMES):
    """The chance that each coordinate is still within (0, 1), of shape (d, n, times)."""
    root = np.sqrt(times)

    def mass(x):
        return (ndtr((1 - x - SHIFTS) / root) - ndtr((-x - SHIFTS) / root)).sum(axis=0)

    return np.array([mass(x[:, None]) - mass(-x[:, None]) for x in X.T])


def exit_time(X):
    return survivals(X).prod(axis=0) @ (0.2 * TIMES)


def chance_of_top(X):
    """That of leaving through x0 = 1."""
    gaps = 1 - X[:, :1] + SHIFTS
    density = (gaps * np.exp(-(gaps**2) / (2 * TIMES))).sum(axis=0) / np.sqrt(2 * np.pi * TIMES**3)
    return (density * survivals(X[:, 1:]).prod(axis=0)) @ (0.2 * TIMES)
