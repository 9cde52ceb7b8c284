"""Values on the boundary: their mesh, VTK files and pictures. Nothing here solves anything."""

from ._mesh import BoundaryMesh, Foci, shown_parts
from ._surface import SurfaceSolution, draw_surface
from ._views import EYES, View, draw_outline, rims
from ._vtk import VTK_SUFFIXES, Dataset, write_vtk
