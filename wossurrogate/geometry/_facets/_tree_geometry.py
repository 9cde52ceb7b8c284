"""The geometry of a polygon or a mesh."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import kernel
from .._frame import Frame
from .._geometry import Geometry
from ._table import nearest_weights
from ._tree import build_tree
from ._tree_search import cast, nearest


class TreeGeometry(Geometry):
    """Exact distances from a search of the facet tree; inside by the even-odd rule.

    `facets` and `parts` are in the tree's order, and `order` holds their rows in the input.
    """

    def __init__(self, frame: Frame, vertices: Floats, facets: Integers, parts: Integers) -> None:
        self.frame = frame
        self.cost = 300.0
        self.vertices = np.array(vertices, dtype=np.float64, order="C")
        self.walk_vertices = frame.to_lanes(self.vertices).T
        self.tree, self.facets, self.order = build_tree(self.walk_vertices, facets.astype(np.int64))
        self.parts = parts[self.order].astype(np.intp)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.radius(lanes, n, out)
        out[:n] *= np.where(cast(self.tree, lanes[:, :n].T)[0] % 2, 1.0, -1.0)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        out[:n] = nearest(self.tree, lanes[:, :n].T)[1]

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.project(lanes, nearest(self.tree, lanes[:, :n].T)[0])

    def largest_distance(self, points: Floats) -> float:
        """Over points in walk coordinates, of shape (n, d), each best near the one before."""
        return float(nearest(self.tree, points, in_order=True)[1].max())

    def project(self, lanes: Floats, chosen: Integers) -> tuple[Floats, Integers]:
        """`exits` for the first lanes, given the nearest facet of each."""
        points = np.empty((len(lanes), len(chosen)))
        _project(self.tree.table, self.vertices, self.facets, lanes, chosen, points)
        return points.T, self.parts[chosen]


@kernel
def _project(
    table: Floats, vertices: Floats, facets: Integers, lanes: Floats, chosen: Integers, out: Floats
) -> None:
    # Built from the user's corners, so a coordinate that they all share comes out exactly.
    dim = len(lanes)
    for i in range(len(chosen)):
        facet = chosen[i]
        point = (lanes[0, i], lanes[1, i], lanes[2, i] if dim == 3 else 0.0)
        second, apex = nearest_weights(table, facet, point)
        for axis in range(dim):
            a = vertices[facets[facet, 0], axis]
            b = vertices[facets[facet, 1], axis]
            c = vertices[facets[facet, dim - 1], axis]
            value = a + (second * (b - a) + apex * (c - a))
            out[axis, i] = min(max(value, min(a, b, c)), max(a, b, c))
