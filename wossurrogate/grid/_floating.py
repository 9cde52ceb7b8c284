"""The solution of mean zero, on each body that has only fluxes on its boundary and no killing.

The matrix of such a *floating* body has the constants in its null space. Doubling one diagonal
entry makes it definite, and changes no solution whose load sums to 0. So a uniform source first
takes the load's sum away, and the mean is subtracted afterwards.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Floats
from ._elements import LeafElements
from ._equation import Equation
from ._quadrature import summing
from ._splines import Splines
from ._surface import UnfitError

# A sink below this fraction of the matrix's trace is lost in its rounding.
_WEAKEST_SINK = 1e-12


class FloatingBodies:
    """Found from the matrix, whose diagonal it then changes in place.

    Attributes
    ----------
    constants : ndarray of shape (n_nodes, n_bodies)
        The function that is 1 on each.
    means : ndarray of shape (n_nodes, n_bodies)
        The mean of each node's spline over each.
    volumes : ndarray
        The user's.
    """

    def __init__(
        self, equation: Equation, splines: Splines, elements: LeafElements, matrix: sparse.csr_array
    ) -> None:
        labels = connected_components(matrix, directed=False)[1]
        diagonal = matrix.diagonal()
        losses = np.bincount(labels, matrix.sum(axis=1))
        bodies = np.flatnonzero(np.abs(losses) <= _WEAKEST_SINK * np.bincount(labels, diagonal))
        is_within = labels[:, None] == bodies
        self.constants = splines.prolongation @ is_within.astype(float)

        def at_nodes(pieces: np.ndarray, loads: Floats) -> Floats:
            return summing(splines.nodes[pieces].ravel(), splines.n_nodes) @ loads.ravel()

        blocks = elements.plain, elements.penalties
        sinks = sum(at_nodes(each.pieces, np.abs(each.sinks)) for each in blocks)
        if (sinks @ self.constants).any():
            raise UnfitError("a piece of it has next to no sink")
        if len(bodies) and not equation.problem.floating:
            raise UnfitError("a piece of it has no sink")

        terms = elements.terms.take(elements.terms.totals < equation.n_materials)
        integrals = at_nodes(terms.pieces, terms.weights)[:, None] * self.constants
        self.volumes = integrals.sum(axis=0)
        self.means = integrals / self.volumes
        for pinned in np.argmax(diagonal[:, None] * is_within, axis=0):
            matrix[pinned, pinned] *= 2

    def solve(self, solve: Callable[[Floats], Floats], loads: Floats) -> Floats:
        values = solve(loads - self.means @ (self.constants.T @ loads))
        return values - self.constants @ (self.means.T @ values)
