"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from ._ball import Ball
from ._box import Box
from ._domain import Domain
from ._files._load import load_domain
from ._mesh import Mesh
from ._polygon import Polygon

__all__ = [
    "Ball",
    "Box",
    "Domain",
    "Mesh",
    "Polygon",
    "load_domain",
]
