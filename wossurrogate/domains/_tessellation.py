"""The boundary as segments or triangles, on which to show a solution."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ._ball import Ball
from ._boolean import Boolean
from ._booleans._chain import Chain, Leaf
from ._booleans._merging import has_facets
from ._booleans._mesh_merging import solid_of
from ._booleans._polygon_merging import outlines_of
from ._domain import Domain
from ._faceted import labelled_facets
from ._outside import Outside

# The sides of a circle, and of a sphere's equator.
_CIRCLE_SIDES = 128
_SPHERE_SIDES = 48
_OPERATIONS = {"|": operator.add, "-": operator.sub, "&": operator.xor}


def boundary_facets(domain: Domain) -> tuple[Floats, Integers]:
    """Corners of shape (m, d, d), and each facet's part index. Spheres are approximated."""
    shape = domain.whole
    if isinstance(shape, Outside) and shape.box is None:
        shape = shape.obstacle
    if shape.dim not in (2, 3) or shape.is_open:
        raise ValueError("only a bounded boundary in 2-d or 3-d can be shown.")
    if has_facets(shape):
        return labelled_facets(shape)
    whole = shape._chain if isinstance(shape, Boolean) else Leaf(shape, np.zeros(1, np.intp))
    centre = shape._centre
    size = float(np.ptp(shape.bounds, axis=0).max())
    solid = _solid(whole, centre, size)
    if shape.dim == 2:
        corners = np.vstack([np.stack([x, np.roll(x, -1, 0)], 1) for x in solid.to_polygons()])
    else:
        mesh = solid.to_mesh64()
        corners = np.array(mesh.vert_properties)[np.array(mesh.tri_verts, np.intp), :3]
    corners = centre + size * corners
    return corners, shape.closest_points(corners.mean(axis=1))[1]


def _solid(operand: Leaf | Chain, centre: Floats, size: float) -> Any:
    """manifold3d's form of the operand, in the coordinates (x - centre) / size."""
    from manifold3d import CrossSection, Manifold

    if not isinstance(operand, Leaf):
        solid = _solid(operand[0].operand, centre, size)
        for sign, other in operand[1:]:
            solid = _OPERATIONS[sign](solid, _solid(other, centre, size))
        return solid
    shape = operand.shape
    if isinstance(shape, Ball):
        radius = shape.radius / size
        place = (shape.center - centre) / size
        if shape.dim == 2:
            return CrossSection.circle(radius, _CIRCLE_SIDES).translate(place)
        return Manifold.sphere(radius, _SPHERE_SIDES).translate(place)
    if not has_facets(shape):
        raise ValueError(f"a {type(shape).__name__} has no triangles or sides to show.")
    if shape.dim == 2:
        return CrossSection([(ring - centre) / size for ring in outlines_of(operand)])
    return solid_of(operand).manifold(-centre).scale([1 / size] * 3)
