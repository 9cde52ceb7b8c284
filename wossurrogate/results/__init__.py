"""Values on the boundary: their mesh, VTK files and pictures. Nothing here solves anything."""

from ._mesh import VTK_SUFFIXES, BoundaryMesh, Dataset, Foci, shown_parts, write_vtk
from ._surface import EYES, SurfaceSolution, View, draw_outline, draw_surface, rims
