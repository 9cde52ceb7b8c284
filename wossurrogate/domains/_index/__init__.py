"""Spatial indexes: a tree over facets, an octree of cells over that, and cells over boxes."""
