"""Geometry files to domains, one format to a module."""

from ._features import composed
from ._formats import is_geometry_file
from ._load import load_domain, noting_units
