"""The coordinates that walks move in."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._kernels import kernel

# Kernels that pass over the lanes once for each axis take this many at a time, to stay in cache.
TILE = 1024


class Frame:
    """The map x = origin + matrix @ y from walk coordinates y to the user's x.

    `matrix` is symmetric positive definite with largest eigenvalue 1, so a distance between walk
    coordinates is never less than the user's. It is exactly the identity for isotropic diffusion.

    Walk coordinates are kept in *lanes*: a C-contiguous array of shape (d, capacity) whose first
    n columns are in use. The capacity is often larger than n.
    """

    def __init__(self, origin: Floats, matrix: Floats | None = None) -> None:
        identity = np.eye(len(origin))
        self.origin = np.array(origin, dtype=np.float64)
        self.matrix = identity if matrix is None else np.array(matrix, np.float64, order="C")
        self.inverse = np.array(np.linalg.inv(self.matrix), np.float64, order="C")
        self.is_isotropic = np.array_equal(self.matrix, identity)
        self.is_diagonal = np.array_equal(self.matrix, np.diag(np.diag(self.matrix)))

    def to_lanes(self, points: Floats) -> Floats:
        """Users' points of shape (n, d) as new lanes of shape (d, n)."""
        centred = np.subtract(points.T, self.origin[:, None], order="C")
        if self.is_isotropic:
            return centred
        return affine(self.inverse, np.zeros_like(self.origin), centred, len(points))

    def to_points(self, lanes: Floats, n: int) -> Floats:
        """The first n lanes as new users' points of shape (n, d), with contiguous columns."""
        if self.is_isotropic:
            return np.add(lanes[:, :n], self.origin[:, None], order="C").T
        return affine(self.matrix, self.origin, lanes, n).T


@kernel
def affine(matrix: Floats, shift: Floats, lanes: Floats, n: int) -> Floats:
    """shift + matrix @ lanes for the first n lanes, as a new array."""
    # Not BLAS, whose rounding depends on a point's place in the batch.
    out = np.empty((len(shift), n))
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        for row in range(len(shift)):
            target = out[row, start:stop]
            for i in range(len(target)):
                target[i] = 0.0
            for column in range(len(lanes)):
                factor = matrix[row, column]
                if factor != 0.0:
                    source = lanes[column, start:stop]
                    for i in range(len(target)):
                        target[i] += factor * source[i]
            offset = shift[row]
            for i in range(len(target)):
                target[i] += offset
    return out
