"""Geometry files to domains, one format to a module."""

from ._features import composed
from ._load import is_geometry_file, load_domain
