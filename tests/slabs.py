"""Transient references for layered slabs, by finite volumes that are exact in time."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal


class Slab:
    """Layers of (thickness, k, capacity, resistance to the next), from x = 0.

    Each end has a transfer coefficient: inf holds it at 0, and 0 insulates it.
    """

    def __init__(self, layers, ends, n=600):
        thickness, k, capacity, contact = np.transpose(layers)
        self.edges = np.append(0, np.cumsum(thickness))
        self.layer = np.repeat(np.arange(len(layers)), n)
        widths = (thickness / n)[self.layer]
        self.x = np.cumsum(widths) - widths / 2
        self.widths = widths
        self.masses = capacity[self.layer] * widths
        halves = widths / (2 * k[self.layer])
        between = halves[1:] + halves[:-1] + np.diff(self.layer) * contact[self.layer[:-1]]
        with np.errstate(divide="ignore"):
            self.ends = 1 / (halves[[0, -1]] + 1 / np.array(ends, float))
        links = np.concatenate([self.ends[:1], 1 / between, self.ends[1:]])
        roots = np.sqrt(self.masses)
        self.rates, vectors = eigh_tridiagonal(
            (links[1:] + links[:-1]) / self.masses, -links[1:-1] / (roots[1:] * roots[:-1])
        )
        self.modes = vectors / roots[:, None]

    def step(self, times, source=0.0, left=0.0):
        """The cells' values after a source, and a value beyond the left end, are switched on."""
        load = source * self.widths
        load[0] += self.ends[0] * left
        rates = np.maximum(self.rates, 1e-300)
        growth = -np.expm1(-np.outer(np.maximum(times, 0), rates)) / rates
        return growth * (load @ self.modes) @ self.modes.T

    def decay(self, times, initial):
        amplitudes = (initial * self.masses) @ self.modes
        return np.exp(-np.outer(times, self.rates)) * amplitudes @ self.modes.T

    def at(self, cells, x):
        """Of shape (n_times, n_points)."""
        layers = np.searchsorted(self.edges[1:-1], x)
        values = np.empty((len(cells), len(x)))
        for layer in np.unique(layers):
            is_own = self.layer == layer
            spline = CubicSpline(self.x[is_own], cells[:, is_own], axis=1)
            values[:, layers == layer] = spline(x[layers == layer])
        return values
