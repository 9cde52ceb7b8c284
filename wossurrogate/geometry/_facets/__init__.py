"""Behind `Polygon` and `Mesh`: distances to flat facets, by a tree and by an index of cells."""
