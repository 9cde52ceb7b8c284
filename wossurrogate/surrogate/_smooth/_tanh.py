"""A small tanh network of a few directions, and of logarithmic distances from the faces."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._arguments import Floats
from ...networks import SmoothLayer, SmoothNetwork, identity
from .._faces import Quadric
from .._scaling import Scaling, scaled_directions
from ._features import feature_layers

# A face with equation q gives the input _FACE_SCALE × asinh(q × exp(s) + t). s and t are fitted.
_FACE_SCALE = 0.3
_MOST_SHARPNESS = 16.0
# How far beyond the sample points' range a compiled unit holds, as a share of that range.
_MARGIN = 0.15


class TanhModel:
    """A `Model`. `directions`, as rows, are where its trainable projection starts; None keeps x."""

    def __init__(
        self,
        units: Scaling,
        directions: Floats | None,
        faces: Sequence[Quadric],
        hidden: Sequence[int],
        sample: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.units = units
        self._dim = sample.shape[1]
        self._is_projected = directions is not None
        self._arguments = directions, faces, hidden, sample, rng
        self._faces = [face.normalised(sample) for face in faces]
        projection = np.zeros((0, self._dim)) if directions is None else directions
        blocks = [scaled_directions(projection, units.stretch), np.zeros((2, len(faces)))]
        blocks[1][0] = [_first_sharpness(face, sample) for face in self._faces]
        units_in = self._features(blocks, self.inputs(sample[:: len(sample) // 2000 + 1]))[0]
        for width in hidden:
            # Each unit starts with its steepest part among the points.
            weight = rng.normal(size=(width, len(units_in) - 1))
            weight *= 0.7 / (np.std(weight @ units_in[:-1], axis=1, keepdims=True) + 1e-3)
            centres = units_in[:-1, rng.integers(units_in.shape[1], size=width)]
            blocks.append(np.column_stack([weight, -0.7 * np.einsum("ij,ji->i", weight, centres)]))
            units_in = _with_ones(np.tanh(blocks[-1] @ units_in))
        blocks.append(0.1 * rng.normal(size=(1, len(units_in))))
        self._shapes = [block.shape for block in blocks]
        self._slices = [slice(*p) for p in pairwise(np.cumsum([0, *(b.size for b in blocks)]))]
        self.parameters = np.concatenate([block.ravel() for block in blocks])

    @classmethod
    def of_size(
        cls,
        size: int,
        units: Scaling,
        directions: Floats | None,
        faces: Sequence[Quadric],
        sample: Floats,
        rng: np.random.Generator,
    ) -> TanhModel:
        """One whose layers have about this many parameters."""
        n_inputs = len(faces) + (sample.shape[1] if directions is None else len(directions))
        return cls(units, directions, faces, _widths(size, n_inputs), sample, rng)

    def grown(self, size: int = 0, face: Quadric | None = None) -> TanhModel:
        """The same function, with wider layers or one more input."""
        directions, faces, hidden, sample, rng = self._arguments
        hidden = np.maximum(hidden, _widths(size, self._shapes[2][1] - 1)).tolist()
        faces = [*faces, *([] if face is None else [face])]
        larger = TanhModel(self.units, directions, faces, hidden, sample, rng)
        old = self._blocks(self.parameters)
        new = larger._blocks(larger.parameters)
        new[0][:], new[1][:, : old[1].shape[1]] = old[:2]
        for before, after in zip(old[2:], new[2:], strict=True):
            after[: len(before)] = 0.0
            after[: len(before), : before.shape[1] - 1] = before[:, :-1]
            after[: len(before), -1] = before[:, -1]
        return larger

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), *(face(points) for face in self._faces)])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        blocks = self._blocks(parameters)
        values = self._features(blocks, inputs)[0][:-1]
        for layer in blocks[2:-1]:
            values = layer[:, :-1] @ values
            values += layer[:, -1:]
            np.tanh(values, out=values)
        return blocks[-1][0, :-1] @ values + blocks[-1][0, -1]

    def jacobian(self, inputs: Floats) -> Floats:
        blocks = self._blocks(self.parameters)
        n = inputs.shape[1]
        features, arguments = self._features(blocks, inputs)
        layers = [features]
        for layer in blocks[2:-1]:
            layers.append(_with_ones(np.tanh(layer @ layers[-1])))
        out = np.empty((len(self.parameters), n))
        adjoint = np.ones((1, n))
        views = [
            out[s].reshape(*shape, n) for s, shape in zip(self._slices, self._shapes, strict=True)
        ]
        for k in range(len(layers) - 1, -1, -1):
            np.multiply(adjoint[:, None], layers[k], out=views[k + 2])
            adjoint = blocks[k + 2][:, :-1].T @ adjoint
            if k:
                adjoint *= 1 - layers[k][:-1] ** 2
        np.multiply(adjoint[: len(blocks[0]), None], inputs[: self._dim], out=views[0])
        views[1][1] = (
            adjoint[len(adjoint) - len(arguments) :] * _FACE_SCALE / np.hypot(1, arguments)
        )
        is_free = blocks[1][0, :, None] < _MOST_SHARPNESS
        views[1][0] = views[1][1] * (arguments - blocks[1][1, :, None]) * is_free
        return out

    def network(self) -> SmoothNetwork:
        projection, (sharpness, offsets), *hidden, last = self._blocks(self.parameters)
        projection = projection if self._is_projected else np.eye(self._dim)
        layers, matrix, shift = feature_layers(self.units, projection, self._faces)
        factors = np.append(np.ones(len(projection)), _steepness(sharpness))
        matrix = factors[:, None] * matrix
        shift = factors * shift
        if self._faces:
            shift[len(projection) :] += offsets
            curves = [identity] * len(projection) + [_face_input] * len(self._faces)
            layers.append(SmoothLayer(matrix, shift, curves, _MARGIN / 3))
            matrix = np.eye(len(shift))
            shift = 0 * shift
        for layer in hidden:
            weight = layer[:, :-1] @ matrix
            bias = layer[:, :-1] @ shift + layer[:, -1]
            layers.append(SmoothLayer(weight, bias, [np.tanh] * len(layer), _MARGIN))
            matrix = np.eye(len(layer))
            shift = np.zeros(len(layer))
        size = self.units.size
        level = self.units.level
        return SmoothNetwork(layers, size * last[0, :-1], size * last[0, -1] + level)

    def _blocks(self, parameters: Floats) -> list[Floats]:
        """The projection, the faces' s and t, and the layers with their biases last."""
        pairs = zip(self._slices, self._shapes, strict=True)
        return [parameters[rows].reshape(shape) for rows, shape in pairs]

    def _features(self, blocks: list[Floats], inputs: Floats) -> tuple[Floats, Floats]:
        """The first layer's inputs with a row of ones, and the arguments of asinh."""
        linear = blocks[0] @ inputs[: self._dim] if self._is_projected else inputs[: self._dim]
        arguments = inputs[self._dim :] * _steepness(blocks[1][0, :, None]) + blocks[1][1, :, None]
        return _with_ones(linear, _face_input(arguments)), arguments


def _first_sharpness(face: Quadric, sample: Floats) -> float:
    return 9.0 if face.is_point else 11.0 if face.cuts_through(sample) else 3.0


def _widths(size: int, n_inputs: int) -> tuple[int, ...]:
    """Three layers in the ratio 1 : 1 : 0.7."""
    linear = n_inputs + 3.4
    width = max(round((np.sqrt(linear**2 + 6.8 * size) - linear) / 3.4), 3)
    return width, width, round(0.7 * width)


def _steepness(sharpness: Floats) -> Floats:
    return np.exp(np.minimum(sharpness, _MOST_SHARPNESS))


def _face_input(arguments: Floats) -> Floats:
    return _FACE_SCALE * np.arcsinh(arguments)


def _with_ones(*rows: Floats) -> Floats:
    return np.vstack([*rows, np.ones(rows[0].shape[1])])
