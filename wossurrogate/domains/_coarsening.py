"""Fewer triangles for walks to measure and to reflect in, by manifold3d's simplification.

Where a surface is cut into very many slivers, a cell of the index would have to list hundreds of
them, although they are all but one plane. Steps then measure a coarser surface that lies close.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._geometry import Frame, Geometry
from ._index._facets import lengths, measures, normals
from ._index._tree import OBLIQUE, TreeGeometry, cast, nearest
from ._repair._closing import Edges
from ._repair._solids import Solid, oriented_alike

# Within this many margins, what is left of the coarse distance is too small a part of it.
_NEAR = 1.75


@dataclass(frozen=True)
class CoarseningRule:
    """The tuned numbers of `coarsened` and `fewest_facets`."""

    # Coarsening is tried on this many triangles that are this many times longer than wide.
    fewest_slivers: int = 20_000
    sliver_aspect: float = 200
    # As a fraction of the diagonal: well below the usual shell, so that few steps need the slivers.
    tolerance: float = 3e-6
    # Distances are measured at corners and centres, and may be this many times larger between them.
    safety: float = 2.0
    # Merging is tried on this many triangles, if so many have each direction on average.
    fewest_to_merge: int = 256
    triangles_in_a_plane: int = 8
    # Either must leave under this fraction of the triangles.
    worthwhile: float = 0.4


_RULE = CoarseningRule()


class CoarseSurface(NamedTuple):
    """Triangles, and a bound on the distance from either surface to the other."""

    vertices: Floats
    faces: Integers
    margin: float


def coarsened(
    fine: TreeGeometry, faces: Integers, rule: CoarseningRule = _RULE
) -> CoarseSurface | None:
    """A coarser surface for one in an isotropic frame, if it helps and is found to lie close."""
    if len(faces) < rule.fewest_slivers:
        return None
    points = fine.walk_vertices
    origin = fine.frame.origin
    corners = points[fine.facets]
    bases = lengths(corners[:, 1] - corners[:, 0])
    if (bases**2 > 2 * rule.sliver_aspect * measures(corners)).sum() < rule.fewest_slivers:
        return None
    centres = corners.mean(axis=1)
    del corners
    tolerance = rule.tolerance * float(lengths(np.ptp(points, axis=0)))
    solid = Solid(points, faces, np.zeros(len(faces), np.intp))
    vertices, triangles, labels = _simplified(solid, tolerance)
    if not 0 < len(triangles) < rule.worthwhile * len(faces):
        return None
    # The library removes features that are thinner than the tolerance, however long they are.
    coarse = TreeGeometry(Frame(np.zeros(3)), vertices, triangles, labels)
    probes = (coarse, points), (coarse, centres), (fine, vertices[triangles].mean(axis=1))
    error = max(surface.largest_distance(own) for surface, own in probes)
    if error > 5 * tolerance:
        return None
    return CoarseSurface(origin + vertices, triangles, rule.safety * max(error, tolerance / 2))


def fewest_facets(fine: TreeGeometry, rounding: float, rule: CoarseningRule = _RULE) -> Solid:
    """The same surface and parts to within rounding, with as few triangles as its planes allow."""
    given = Solid(fine.vertices, fine.facets, fine.parts)
    count = len(fine.facets)
    if fine.facets.shape[1] != 3 or count < rule.fewest_to_merge:
        return given
    directions = np.abs(normals(fine.tree.table) @ OBLIQUE).round(9)
    if len(np.unique(directions)) * rule.triangles_in_a_plane > count:
        return given
    few = _simplified(given, rounding)
    if not 0 < len(few.faces) < rule.worthwhile * count:
        return given
    before, after = (
        np.bincount(each.labels, measures(each.vertices[each.faces]), fine.parts.max() + 1)
        for each in (given, few)
    )
    error = TreeGeometry(fine.frame, *few).largest_distance(fine.walk_vertices)
    return few if error <= 8 * rounding and np.allclose(before, after, 1e-9, 0) else given


def _simplified(solid: Solid, tolerance: float) -> Solid:
    """Faces may point either way. The result has none if the library refuses the surface."""
    solid = solid._replace(faces=oriented_alike(solid.faces, Edges(solid.faces))[0])
    try:
        return Solid.of(solid.manifold(np.zeros(3)).simplify(tolerance))
    except ValueError:  # Shells meet at an edge.
        return solid._replace(faces=solid.faces[:0], labels=solid.labels[:0])


class CoarsenedGeometry(Geometry):
    """Each surface is within `margin` of the other. Only lanes that near ask the fine one."""

    def __init__(self, fine: TreeGeometry, coarse: Geometry, margin: float) -> None:
        self.frame = fine.frame
        self.cost = coarse.cost + 0.5 * fine.cost
        self._fine = fine
        self._coarse = coarse
        self._margin = margin

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.radius(lanes, n, out)
        self._tighten(lanes, out[:n])

    def clearance_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.clearance_outside(lanes, n, out)
        out[self._tighten(lanes, out[:n])] *= -1.0

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.clearance(lanes, n, out)
        near = self._tighten(lanes, out[:n])
        out[near] *= np.where(cast(self._fine.tree, lanes[:, near].T)[0] % 2, 1.0, -1.0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        rough = np.empty(n)
        self._coarse.radius(lanes, n, rough)
        return self._fine.project(lanes, self._nearest(lanes[:, :n].T, rough)[0])

    def _tighten(self, lanes: Floats, out: Floats) -> Integers:
        """Make bounds for the fine surface. Returns the lanes that get its unsigned distance."""
        near = np.flatnonzero(np.abs(out) < _NEAR * self._margin)
        rough = np.abs(out[near])
        out -= np.copysign(self._margin, out)
        if len(near):
            out[near] = self._nearest(lanes[:, near].T, rough)[1]
        return near

    def _nearest(self, points: Floats, rough: Floats) -> tuple[Integers, Floats]:
        """A search that knows about how far to look takes half the time."""
        limits = 1.02 * rough + self._margin
        facets, distances = nearest(self._fine.tree, points, limits)
        missed = np.flatnonzero(distances > 0.999 * limits)
        if len(missed):
            facets[missed], distances[missed] = nearest(self._fine.tree, points[missed])
        return facets, distances
