"""What a walk asks of a shape: frames, distances and indexes. It knows no `Domain`."""

from ._ball import EllipsoidGeometry, SphereGeometry
from ._box import AlignedBoxGeometry, ShearedBoxGeometry
from ._box_complex import BoxComplexGeometry
from ._box_index import MOST_DIMENSIONS
from ._clusters import (
    BallClusterGeometry,
    BoxClusterGeometry,
    ClusterGeometry,
    MixedClusterGeometry,
)
from ._crossings import Clearance, find_crossings
from ._facets._cell_geometry import IndexedGeometry
from ._facets._coarsened import CoarsenedGeometry
from ._facets._few_sides import MOST_SIDES, FewSidesGeometry
from ._facets._table import (
    dots,
    facet_table,
    in_space,
    lengths,
    longest_edge_first,
    measures,
    normals,
    shown,
)
from ._facets._tree import build_tree
from ._facets._tree_geometry import TreeGeometry
from ._facets._tree_search import OBLIQUE, cast, contacts
from ._frame import TILE, Frame, affine
from ._geometry import Geometry
from ._open import OutsideGeometry, WalledOutsideGeometry, WholeSpaceGeometry
from ._polytope import PolytopeGeometry
from ._signed_distance import SignedDistanceGeometry
from ._walls._ellipsoid import EllipsoidSurface
from ._walls._facets import FacetSurface
from ._walls._flat_boxes import FlatBoxSurface
from ._walls._implicit import ImplicitSurface
from ._walls._slabs import SlabSurface
from ._walls._surface import (
    MOST_REFLECTIONS,
    CompiledLimit,
    Contacts,
    Hits,
    Limit,
    Placement,
    Surface,
    mirror,
)
