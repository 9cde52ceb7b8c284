"""Behind `Polytope`: its linear programs, its geometry and its samplers."""
