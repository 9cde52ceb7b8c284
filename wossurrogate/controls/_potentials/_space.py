"""The equation in all of space, and its fundamental solution."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._arguments import Floats
from ...geometry import affine
from .._profiles import log_profile

# Distances are raised to this, so that a point on a pole gets a huge number and no warning.
NEAREST = 1e-150


class FreeSpace:
    """½Δ + drift·∇ − killing in y = whitening @ x, in the user's time.

    The axes of y are the principal axes of the diffusion, and the user's own if it is diagonal.
    """

    def __init__(self, sigma: Floats, drift: Floats, killing: float) -> None:
        covariance = sigma @ sigma.T
        self.dim = len(sigma)
        self.spreads = np.sqrt(np.diag(covariance))
        axes = np.eye(self.dim)
        correlations = covariance / np.outer(self.spreads, self.spreads) - axes
        self.is_diagonal = bool(np.abs(correlations).max() < 1e-14)
        if not self.is_diagonal:
            axes, self.spreads, _ = np.linalg.svd(sigma)
        self.is_isotropic = bool(np.ptp(self.spreads) < 1e-14 * self.spreads.max())
        self.whitening = np.array(axes.T / self.spreads[:, None], order="C")
        self.drift = self.whitening @ drift
        self.killing = killing
        self.speed = float(np.linalg.norm(self.drift))
        self.kappa = math.hypot(self.speed, math.sqrt(2 * max(killing, 0.0)))

    def offsets(self, points: Floats, centre: Floats) -> Floats:
        """Users' points (n, d) as lanes of y about the centre, of shape (d, n)."""
        lanes = np.subtract(points.T, centre[:, None], order="C")
        return affine(self.whitening, np.zeros(self.dim), lanes, len(points))

    def fundamental(self, lanes: Floats, gradient: bool, log_factor: float = 0.0) -> Floats:
        """The solution for a unit source at 0, of shape (1, n), or its gradient, (d, n)."""
        dim = self.dim
        distances = np.maximum(lengths(lanes), NEAREST)
        exponent: float | Floats = math.log(2) - dim / 2 * math.log(2 * math.pi) + log_factor
        if self.speed:
            exponent = exponent - along(self.drift, lanes)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.kappa or dim > 2:
                values = np.exp(exponent + log_profile(dim, self.kappa, distances))
            else:
                values = -np.log(distances) / math.pi if dim == 2 else -distances
            if not gradient:
                return values[None]
            exponent = exponent + log_profile(dim + 2, self.kappa, distances) + np.log(distances)
            return -lanes / distances * np.exp(exponent) - self.drift[:, None] * values


class Shape(ABC):
    """A source of unit strength about the origin of y.

    Attributes
    ----------
    accuracy : float
        The relative error of its potential.
    """

    space: FreeSpace
    accuracy: float

    @abstractmethod
    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        """The steady solution, of shape (1, n), or its gradient, of shape (d, n)."""


def along(direction: Floats, lanes: Floats) -> Floats:
    """direction @ lanes, but not by BLAS, whose rounding depends on a point's place."""
    return sum((entry * row for entry, row in zip(direction, lanes, strict=True)), np.zeros(1))


def lengths(lanes: Floats) -> Floats:
    return np.sqrt(sum(row * row for row in lanes))
