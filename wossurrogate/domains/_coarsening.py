"""Fewer triangles for walks to measure, where a surface is cut into very many slivers.

A cell of the index would have to list hundreds of them, although they are all but one plane.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..geometry import OBLIQUE, Frame, TreeGeometry, lengths, measures, normals
from ._repair._edges import Edges
from ._repair._solids import Solid, oriented_alike

# It is tried on this many triangles that are this many times longer than wide.
_FEWEST_SLIVERS = 20_000
_SLIVER_ASPECT = 200
# As a share of the diagonal: well below the usual shell, so that few steps need the slivers.
_TOLERANCE = 3e-6
# The result must have under this share of the triangles.
_WORTHWHILE = 0.4
# Distances are measured at corners and centres, and may be this many times larger between them.
_SAFETY = 2.0
# Merging is tried on this many triangles, if so many share each direction on average.
_FEWEST_TO_MERGE = 256
_TRIANGLES_IN_A_PLANE = 8


class CoarseSurface(NamedTuple):
    """Triangles, and a bound on the distance from either surface to the other."""

    vertices: Floats
    faces: Integers
    margin: float


def coarsened(fine: TreeGeometry, faces: Integers) -> CoarseSurface | None:
    """A coarser surface for one in an isotropic frame, if it helps and is found to lie close."""
    if len(faces) < _FEWEST_SLIVERS:
        return None
    points = fine.walk_vertices
    origin = fine.frame.origin
    corners = points[fine.facets]
    bases = lengths(corners[:, 1] - corners[:, 0])
    if (bases**2 > 2 * _SLIVER_ASPECT * measures(corners)).sum() < _FEWEST_SLIVERS:
        return None
    centres = corners.mean(axis=1)
    del corners
    tolerance = _TOLERANCE * float(lengths(np.ptp(points, axis=0)))
    solid = Solid(points, faces, np.zeros(len(faces), np.intp))
    vertices, triangles, _ = _simplified(solid, tolerance)
    if not 0 < len(triangles) < _WORTHWHILE * len(faces):
        return None
    # The library removes features that are thinner than the tolerance, however long they are.
    coarse = TreeGeometry(
        Frame(np.zeros(3)), vertices, triangles, np.zeros(len(triangles), np.intp)
    )
    probes = (coarse, points), (coarse, centres), (fine, vertices[triangles].mean(axis=1))
    error = max(surface.largest_distance(own) for surface, own in probes)
    if error > 5 * tolerance:
        return None
    return CoarseSurface(origin + vertices, triangles, _SAFETY * max(error, tolerance / 2))


def merged(fine: TreeGeometry, rounding: float) -> Solid:
    """The same surface and parts to within rounding, with as few triangles as its planes allow."""
    given = Solid(fine.vertices, fine.facets, fine.parts)
    count = len(fine.facets)
    if fine.facets.shape[1] != 3 or count < _FEWEST_TO_MERGE:
        return given
    directions = np.abs(normals(fine.tree.table) @ OBLIQUE).round(9)
    if len(np.unique(directions)) * _TRIANGLES_IN_A_PLANE > count:
        return given
    few = _simplified(given, rounding)
    if not 0 < len(few.faces) < _WORTHWHILE * count:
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
        mesh = solid.manifold(np.zeros(3)).simplify(tolerance).to_mesh64()
    except ValueError:  # Shells meet at an edge.
        return solid._replace(faces=solid.faces[:0], labels=solid.labels[:0])
    faces, labels = (np.array(each, np.intp) for each in (mesh.tri_verts, mesh.face_id))
    return Solid(np.array(mesh.vert_properties[:, :3]), faces, labels)
