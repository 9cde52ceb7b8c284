"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from importlib import import_module
from typing import Any

from ..geometry import (
    MOST_REFLECTIONS,
    OBLIQUE,
    CompiledLimit,
    Contacts,
    Frame,
    Geometry,
    Hits,
    Limit,
    Surface,
    affine,
    in_space,
    mirror,
)
from ._ball import Ball
from ._boolean import MAX_SHAPES, Boolean
from ._booleans._box_complex import BoxComplex  # Pickles find it, and Boolean, here.
from ._box import Box
from ._convexity import check_convex, convex_pieces, faces_of, stretched_diameter
from ._domain import FAR_PART, BoundarySample, Domain
from ._faceted import with_aliases
from ._integrals._atlas import boundary_charts, inner_charts
from ._integrals._charts import Charts, Images
from ._integrals._cubature import Cubature, Density
from ._integrals._measures import measure_of, part_mask
from ._mesh import FileStructure, Mesh, mesh_from_file
from ._outside import Outside, obstacle_of, outer_box
from ._pieces import boundary_pieces
from ._polygon import Polygon, polygon_from_rings, rings_of
from ._polytope import Polytope
from ._queries import shapes_of
from ._reflection import surface_of, wall_tolerance
from ._repair._closing import close_seams
from ._repair._edges import first_equal_row, rings_of_segments
from ._signed_distance import SignedDistance
from ._tessellation import boundary_facets
from ._window import Windowed, WindowLike, as_window, within

__all__ = ["Ball", "Box", "Domain", "Mesh", "Polygon", "Polytope", "SignedDistance", "load_domain"]

Domain._answers.update(
    surface=surface_of,
    part_mask=part_mask,
    boundary_charts=boundary_charts,
    inner_charts=inner_charts,
    facets=boundary_facets,
    shapes=shapes_of,
)


def __getattr__(name: str) -> Any:
    # Users import it from here, although the readers come after the domains.
    if name == "load_domain":
        return import_module("..readers", __name__).load_domain
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
