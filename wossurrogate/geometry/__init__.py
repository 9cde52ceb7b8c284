"""Names that other packages have yet to import from `domains`."""

from ..domains import (
    MOST_REFLECTIONS,
    OBLIQUE,
    CompiledLimit,
    Contacts,
    Frame,
    Geometry,
    affine,
    in_space,
    mirror,
)
