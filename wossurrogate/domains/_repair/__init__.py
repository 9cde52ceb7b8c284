"""Closes the triangles of a mesh, and checks that its shells have one clear inside."""
