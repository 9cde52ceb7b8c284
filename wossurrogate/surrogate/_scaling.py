"""The change of units between a user's data and the network that is trained."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ._labels import root_mean_square

_MOST_ROWS = 50_000
# A linear term rides through the layers on two units, which narrower ones cannot spare.
_NARROWEST_WITH_LINEAR_TERM = 8


def has_linear_term(hidden_sizes: tuple[int, ...]) -> bool:
    return min(hidden_sizes) >= _NARROWEST_WITH_LINEAR_TERM


def diverged(symptom: str) -> ValueError:
    return ValueError(
        f"Training diverged: {symptom}. Look for extreme values among the points and labels, "
        "change their units, or use fewer layers."
    )


def refuse_overflow(*arrays: Any) -> None:
    # Floating-point flags cannot be trusted: some BLAS libraries raise them on finite input.
    if not all(np.isfinite(array).all() for array in arrays):
        raise diverged("the data are too large or too small to scale")


def scaled_directions(directions: Floats, stretch: Floats) -> Floats:
    """Unit rows w such that w·(stretch × x) is a multiple of direction·x."""
    rows = directions / np.where(stretch > 0, stretch, np.inf)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


class Scaling(NamedTuple):
    """With z = (x - centre) * stretch, u = level + slope·z + size * (the trained function of z)."""

    centre: Floats
    stretch: Floats
    level: float
    slope: Floats
    size: float

    @classmethod
    def of(cls, points: Floats, values: Floats, linear: bool) -> Scaling:
        stride = len(points) // _MOST_ROWS + 1
        refuse_overflow(np.abs(points).sum(axis=0), np.abs(values).sum())
        varies = np.ptp(points, axis=0) > 0
        centre = points[::stride].mean(axis=0)
        spread = np.array([root_mean_square(c - c.mean()) for c in points.T])
        stretch = np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
        level = float(values[::stride].mean())
        slope = np.zeros(len(centre))
        if linear and len(points) >= 2 * len(centre):
            inputs = (points[::stride] - centre) * stretch
            slope = np.linalg.lstsq(inputs, values[::stride] - level, rcond=1e-6)[0]
        trend = points @ (slope * stretch) - centre @ (slope * stretch)
        return cls(centre, stretch, level, slope, root_mean_square(values - level - trend))

    def scaled(self, points: Floats) -> Floats:
        """z, with one column for each point."""
        return np.ascontiguousarray(((points - self.centre) * self.stretch).T)

    def table(self, points: Floats, values: Floats) -> NDArray[np.float32]:
        """Rows of z, then 1 for the biases, then the value to be learned."""
        table = np.ones((len(points), len(self.centre) + 2), np.float32)
        for start in range(0, len(points), _MOST_ROWS):
            rows = slice(start, start + _MOST_ROWS)
            table[rows, :-2] = inputs = (points[rows] - self.centre) * self.stretch
            table[rows, -1] = (values[rows] - self.level - inputs @ self.slope) / (self.size or 1)
        return table

    def layers(
        self, layers: list[Floats], linear: Floats | None
    ) -> tuple[list[Floats], list[Floats]]:
        """The weights and biases from x to u. Given matrices have their biases last."""
        weights = [layer[:, :-1] for layer in layers]
        biases = [layer[:, -1] for layer in layers]
        weights[-1] = self.size * weights[-1]
        biases[-1] = self.size * biases[-1] + self.level
        if linear is not None:
            # A linear term s passes each layer as relu(s) and relu(-s).
            slope = self.slope + self.size * linear[:-1]
            signs = np.array([1.0, -1.0])
            length = root_mean_square(slope) or 1.0
            weights[0] = np.vstack([weights[0], np.outer(signs, slope / length)])
            for k in range(1, len(weights) - 1):
                weights[k] = np.pad(weights[k], (0, 2))
                weights[k][-2:, -2:] = np.outer(signs, signs)
            weights[-1] = np.hstack([weights[-1], length * signs[None]])
            biases = [np.pad(b, (0, 2)) for b in biases[:-1]] + [
                biases[-1] + self.size * linear[-1]
            ]
        weights[0] = weights[0] * self.stretch
        biases[0] = biases[0] - weights[0] @ self.centre
        return weights, biases
