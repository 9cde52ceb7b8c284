"""Geometry files to domains.

Each reader lists what it understands and what cannot change the shape. All else is refused.
"""

from ._elements import composed
from ._load import is_geometry_file, load_domain, noting_units
