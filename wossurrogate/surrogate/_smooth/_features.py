"""The inputs of smooth models: scaled coordinates, and the equations of the boundary's faces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arguments import Floats
from ...networks import SmoothLayer, identity
from .._faces import Quadric
from .._scaling import Scaling

# How far beyond the sample points' range a compiled square holds, as a share of it.
_MARGIN = 0.25


def feature_layers(
    units: Scaling, projections: Floats, faces: Sequence[Quadric]
) -> tuple[list[SmoothLayer], Floats, Floats]:
    """Layers, then a matrix and a shift, that take x to projections @ z and the faces' values."""
    linear = np.vstack([projections * units.stretch, *(face.slope for face in faces)])
    origins = np.vstack([np.tile(units.centre, (len(projections), 1)), *(f.origin for f in faces)])
    shift = -np.einsum("ij,ij->i", linear, origins)
    levels = np.append(np.zeros(len(projections)), [face.level for face in faces])
    n_squares = sum(len(face.signs) for face in faces)
    if not n_squares:
        return [], linear, shift + levels
    layer = SmoothLayer(
        np.vstack([linear, *(face.axes for face in faces)]),
        np.concatenate([shift, *(-face.axes @ face.origin for face in faces)]),
        [identity] * len(linear) + [np.square] * n_squares,
        _MARGIN,
    )
    matrix = np.eye(len(linear), len(linear) + n_squares)
    first = len(linear)
    for row, face in zip(matrix[len(projections) :], faces, strict=True):
        row[first : first + len(face.signs)] = face.signs
        first += len(face.signs)
    return [layer], matrix, levels
