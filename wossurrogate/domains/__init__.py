"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from ._ball import Ball
from ._booleans._boolean import MAX_SHAPES, Boolean
from ._box import Box
from ._box_complex import BoxComplex
from ._charts import BoundaryPieces, Charts, Spots
from ._cubature import Cubature, Density, measure_of
from ._domain import FAR_PART, BoundarySample, Domain, Part, nearest_names
from ._geometry import (
    MOST_REFLECTIONS,
    CompiledLimit,
    Contacts,
    Frame,
    Geometry,
    Limit,
    Surface,
    affine,
    mirror,
)
from ._index._facets import squared_distance
from ._index._tree import OBLIQUE, STACK_SIZE, Tree, build_tree, cast, nearest, squared_gap, tree_of
from ._mesh import Mesh, mesh_from_file
from ._outside import Outside, Windowed, WindowLike, as_window, obstacle_of, outer_box, within
from ._partition import Junction, MaterialFacets, Partition
from ._polygon import Polygon, rings_of
from ._polytope import Polytope
from ._signed_distance import SignedDistance
from ._simplices import (
    centring_moves,
    first_equal_row,
    following,
    in_space,
    side_lengths,
    unit_normals,
)
from ._solids import FileStructure
from .readers import composed, is_geometry_file, load_domain, noting_units

# Pickles also find Boolean, BoxComplex, Outside and Windowed here.
__all__ = ["Ball", "Box", "Domain", "Mesh", "Polygon", "Polytope", "SignedDistance", "load_domain"]
