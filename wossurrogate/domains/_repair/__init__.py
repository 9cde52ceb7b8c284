"""Closes the triangles of a mesh, and checks that shells and rings have one clear inside."""
