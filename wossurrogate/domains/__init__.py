"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from ._ball import Ball
from ._boolean import Boolean as Boolean  # Not public, but pickles find it here.
from ._booleans._box_complex import BoxComplex as BoxComplex  # Likewise.
from ._box import Box
from ._domain import Domain
from ._files._load import load_domain
from ._mesh import Mesh
from ._polygon import Polygon
from ._polytope import Polytope
from ._signed_distance import SignedDistance

__all__ = [
    "Ball",
    "Box",
    "Domain",
    "Mesh",
    "Polygon",
    "Polytope",
    "SignedDistance",
    "load_domain",
]
