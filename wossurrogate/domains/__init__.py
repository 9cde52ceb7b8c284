"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from importlib import import_module
from typing import Any

from ._ball import Ball
from ._booleans._boolean import MAX_SHAPES, Boolean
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
from ._surface import MOST_REFLECTIONS, CompiledLimit, Contacts, Limit, Surface, mirror
from ._window import Windowed, WindowLike, as_window, within

# Pickles also find Boolean, BoxComplex, Outside and Windowed here.
__all__ = ["Ball", "Box", "Domain", "Mesh", "Polygon", "Polytope", "SignedDistance", "load_domain"]


def __getattr__(name: str) -> Any:
    # Users import it from here, although the readers come after the domains.
    if name == "load_domain":
        return import_module("..readers", __name__).load_domain
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
