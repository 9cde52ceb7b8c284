"""The result of a Boolean between two solids with flat faces, as a mesh."""

from __future__ import annotations

import numpy as np

from ...geometry import OBLIQUE, cast, lengths
from .._faceted import labelled_facets
from .._mesh import Mesh, closed_mesh
from .._repair._closing import close_surface
from .._repair._solids import Solid, combine_solids, oriented_alike
from ._chain import Leaf


def merge_meshes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. Faces within `tolerance` count as flush."""
    solid = combine_solids(solid_of(a), operator, solid_of(b), tolerance)
    if len(solid.faces) == 0:
        return None
    vertices, faces, origins, _ = close_surface(solid.vertices, solid.faces)
    labels, parts = np.unique(solid.labels[origins], return_inverse=True)
    mesh = closed_mesh(vertices, faces, parts)
    # A part that lies on several bodies has an index for each.
    return Leaf(mesh, labels.repeat([len(mesh._groups[part]) for part in mesh._names]))


def solid_of(leaf: Leaf) -> Solid:
    """A shape's triangles, facing outwards, labelled with the Boolean's part indices."""
    corners, parts = labelled_facets(leaf.shape)
    soup = corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(-1, 3)
    vertices, faces, origins, edges = close_surface(*soup)
    faces, sheets = oriented_alike(faces, edges)
    mesh = leaf.shape if isinstance(leaf.shape, Mesh) else closed_mesh(vertices, faces, 0 * sheets)
    # A ray from each sheet's largest face tells which side is outside.
    corners = vertices[faces] - mesh._surface.frame.origin
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    order = np.argsort(-lengths(normals))
    largest = order[np.unique(sheets[order], return_index=True)[1]]
    normals = normals[largest] / lengths(normals[largest])[:, None]
    starts = [0.2718281828, 0.3141592654, 0.4140125518] @ corners[largest]
    starts += 1e-11 * np.ptp(mesh.bounds, axis=0).max() * normals
    is_inward = cast(mesh._surface.tree, starts, normals + OBLIQUE / 2)[0] % 2 == 1
    faces = np.where(is_inward[sheets, None], faces[:, ::-1], faces)
    return Solid(vertices, faces, leaf.labels[parts[origins]])
