"""What makes walks between walls fast leaves their results alone."""

import numpy as np
import pytest
import trimesh

from wossurrogate.domains import Mesh
from wossurrogate.domains._mesh import fewest_facets


@pytest.mark.parametrize("dent", [0, 1e-9])
def test_coplanar_triangles_are_merged_within_each_part(dent):
    cube = trimesh.creation.box().subdivide().subdivide().subdivide()
    is_patch = (np.abs(cube.triangles_center - [0, 0, 0.5]) < [0.25, 0.25, 1e-9]).all(axis=1)
    vertices = np.array(cube.vertices)
    vertices[(vertices == [0, 0, -0.5]).all(axis=1), 2] += dent
    mesh = Mesh(vertices, cube.faces, np.where(is_patch, "patch", "rest"))
    few = fewest_facets(mesh._exact, mesh.rounding)
    assert (len(few.faces) < 64) == (not dent)  # A merging that would flatten it is dropped.
    assert (few.vertices[:, 2] == -0.5 + 1e-9).any() == bool(dent)
    assert few._replace(faces=few.faces[few.labels == mesh.parts.index("patch")]).area == 0.25
