"""Sums of functions of one direction each (projection pursuit), of which a quadratic is one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from ..._arguments import Floats
from ...networks import SmoothLayer, SmoothNetwork, identity
from .._faces import Quadric
from .._scaling import Scaling, scaled_directions
from ._features import feature_layers

# Polynomials grow fast outside their interval, so it is this much wider than the points' range,
_ROOM = 1.03
# and the compiled profiles hold only this share of the range beyond it.
_MARGIN = 0.01
#: A quadratic in more columns has too many coefficients to solve for in a few seconds.
MOST_QUADRATIC_COLUMNS = 70
# A square is as cheap to compile on any range.
_MARGIN_OF_SQUARES = 1.0


class RidgeModel:
    """A `Model`: a linear term, and a Chebyshev series in each direction and each face's equation.

    The directions are fitted too. `sample` must reach the domain's extremes along them.
    """

    def __init__(
        self,
        units: Scaling,
        directions: Floats,
        faces: Sequence[Quadric],
        degree: int,
        sample: Floats,
    ) -> None:
        self.units = units
        self._faces = faces
        self._degree = degree
        self._dim = sample.shape[1]
        self._n_directions = len(directions)
        self._n_terms = len(directions) + len(faces)
        self._centres = np.zeros((self._n_terms, 1))
        self._radii = np.ones((self._n_terms, 1))
        weights = scaled_directions(directions, units.stretch)
        arguments = self._arguments(weights, self.inputs(sample))
        self._radii = _ROOM * np.ptp(arguments, axis=1, keepdims=True) / 2 + 1e-300
        self._centres = arguments.min(axis=1, keepdims=True) + self._radii / _ROOM
        n_linear = self._n_terms * degree + self._dim + 1
        self.parameters = np.append(weights, np.zeros(n_linear))

    @property
    def directions(self) -> Floats:
        return self._blocks(self.parameters)[0] * self.units.stretch

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), *(face(points) for face in self._faces)])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        weights, series, linear = self._blocks(parameters)
        with np.errstate(over="ignore", invalid="ignore"):  # A wild trial step is then refused.
            terms = chebval(self._arguments(weights, inputs), series[:, :, None], tensor=False)
            total = terms.sum(axis=0) + linear[:-1] @ inputs[: self._dim] + linear[-1]
        return np.clip(np.nan_to_num(total, nan=1e100), -1e100, 1e100)

    def jacobian(self, inputs: Floats) -> Floats:
        (weights, series, _) = self._blocks(self.parameters)
        z = inputs[: self._dim]
        arguments = self._arguments(weights, inputs)
        slopes = chebval(arguments, chebder(series)[:, :, None], tensor=False) / self._radii
        basis = np.moveaxis(chebvander(arguments, self._degree), -1, 0)[1:]
        rows = [slopes[: len(weights), None] * z, basis, z, np.ones_like(z[:1])]
        return np.vstack([block.reshape(-1, z.shape[1]) for block in rows])

    def network(self) -> SmoothNetwork:
        weights, series, linear = self._blocks(self.parameters)
        projections = np.vstack([linear[:-1], weights])
        layers, matrix, shift = feature_layers(self.units, projections, self._faces)
        centres = np.append(0, self._centres)
        radii = np.append(1, self._radii)
        curves: list[Any] = [identity, *map(Chebyshev, series.T)]
        layer = SmoothLayer(matrix / radii[:, None], (shift - centres) / radii, curves, _MARGIN)
        size = self.units.size
        level = self.units.level
        return SmoothNetwork(
            [*layers, layer], np.full(len(curves), size), size * linear[-1] + level
        )

    def _blocks(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The directions, the series with one column for each term, and the linear term."""
        first = self._n_directions * self._dim
        weights, series, linear = np.split(parameters, [first, len(parameters) - self._dim - 1])
        series = np.pad(series.reshape(self._degree, self._n_terms), ((1, 0), (0, 0)))
        return weights.reshape(-1, self._dim), series, linear

    def _arguments(self, weights: Floats, inputs: Floats) -> Floats:
        raw = np.vstack([weights @ inputs[: self._dim], inputs[self._dim :]])
        return (raw - self._centres) / self._radii


class QuadraticModel:
    """A `Model`: any polynomial of degree 2. Its network is a sum of squares along its axes."""

    def __init__(self, units: Scaling) -> None:
        self.units = units
        self._pairs = np.triu_indices(len(units.centre) + 1)
        self.parameters = np.zeros(len(self._pairs[0]))

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), np.ones(len(points))])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        return np.einsum("in,in->n", self._matrix(parameters) @ inputs, inputs)

    def jacobian(self, inputs: Floats) -> Floats:
        return np.vstack([row * inputs[k:] for k, row in enumerate(inputs)])

    def network(self) -> SmoothNetwork:
        matrix = self._matrix(self.parameters)
        units = self.units
        signs, axes = np.linalg.eigh(matrix[:-1, :-1])
        weight = np.vstack([2 * matrix[-1, :-1], axes.T]) * units.stretch
        curves = [identity] + [np.square] * len(signs)
        layer = SmoothLayer(weight, -weight @ units.centre, curves, _MARGIN_OF_SQUARES)
        level = units.size * matrix[-1, -1] + units.level
        return SmoothNetwork([layer], units.size * np.append(1.0, signs), level)

    def _matrix(self, parameters: Floats) -> Floats:
        upper = np.zeros((len(self.units.centre) + 1,) * 2)
        upper[self._pairs] = parameters / 2
        return upper + upper.T
