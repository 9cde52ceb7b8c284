"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from importlib import import_module
from typing import Any

from ._ball import Ball
from ._booleans._boolean import MAX_SHAPES, Boolean  # Pickles find it, and BoxComplex, here.
from ._box import Box
from ._box_complex import BoxComplex
from ._charts import BoundaryPieces, Charts, Images, Spots
from ._cubature import Cubature, Density, measure_of
from ._domain import FAR_PART, BoundarySample, Domain
from ._faceted import with_aliases
from ._geometry import Frame, Geometry, affine
from ._index._facets import in_space
from ._index._tree import OBLIQUE, build_tree, cast
from ._mesh import FileStructure, Mesh, mesh_from_file
from ._outside import Outside, obstacle_of, outer_box
from ._polygon import Polygon, polygon_from_rings, rings_of
from ._polytope import Polytope
from ._repair._closing import close_seams, components, first_equal_row, rings_of_segments
from ._repair._solids import Solid, combine_solids
from ._signed_distance import SignedDistance
from ._surface import MOST_REFLECTIONS, CompiledLimit, Contacts, Hits, Limit, Surface, mirror
from ._window import Windowed, WindowLike, as_window, within

__all__ = ["Ball", "Box", "Domain", "Mesh", "Polygon", "Polytope", "SignedDistance", "load_domain"]

# Functions that are now methods, for as long as other packages call them.
boundary_facets = lambda domain, *arguments: domain.facets(*arguments)  # noqa: E731
shapes_of = lambda domain, *arguments: domain.shapes(*arguments)  # noqa: E731
surface_of = lambda domain, *arguments: domain.surface(*arguments)  # noqa: E731
wall_tolerance = lambda domain, *arguments: domain.wall_tolerance(*arguments)  # noqa: E731
part_mask = lambda domain, *arguments: domain.part_mask(*arguments)  # noqa: E731
boundary_charts = lambda domain, *arguments: domain.boundary_charts(*arguments)  # noqa: E731
inner_charts = lambda domain, *arguments: domain.inner_charts(*arguments)  # noqa: E731
boundary_pieces = lambda domain, *arguments: domain.boundary_pieces(*arguments)  # noqa: E731


def __getattr__(name: str) -> Any:
    # Users import it from here, although the readers come after the domains.
    if name == "load_domain":
        return import_module("..readers", __name__).load_domain
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
