"""Booleans of closed surfaces of triangles, by manifold3d."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import lengths, measures
from ._edges import Edges, components

# Faces that are meant to be flush are apart by rounding, and the library would keep the gap.
# Solids then grow by the least of these shares of the tolerance that closes it.
_GROWTHS = (0.0, 1e-6, 1e-3, 0.1, 1.0)


class Solid(NamedTuple):
    """Triangles that face outwards, each with a label."""

    vertices: Floats
    faces: Integers
    labels: Integers

    @property
    def volume(self) -> float:
        """Negative if the faces point inwards."""
        return float(np.linalg.det(self.vertices[self.faces] - self.vertices[0]).sum()) / 6

    @property
    def area(self) -> float:
        return float(measures(self.vertices[self.faces]).sum())

    def inverted(self) -> Solid:
        return self._replace(faces=self.faces[:, ::-1])

    def manifold(self, shift: Floats) -> Any:
        """The library's form of the solid, with its vertices moved by `shift`."""
        from manifold3d import Manifold, ManifoldError, Mesh64

        points = np.ascontiguousarray(self.vertices + shift)
        labels = self.labels.astype(np.uint64)
        try:
            return Manifold(
                Mesh64(points, np.array(self.faces, np.uint64, order="C"), face_id=labels)
            )
        except ManifoldError:
            raise ValueError("A part has no clear inside: its surface is one-sided.") from None


def oriented_alike(faces: Integers, edges: Edges) -> tuple[Integers, Integers]:
    """The faces, turned to agree across each edge between just two; and each one's sheet."""
    first, second = edges.slot_pairs()
    count = len(faces)
    disagrees = faces.ravel()[first] == faces.ravel()[second]
    # Node f is one side of face f, and node count + f is the other.
    first = first // 3
    second = second // 3 + count * disagrees
    links = np.append(first, first + count), np.append(second, (second + count) % (2 * count))
    fronts, backs = components(2 * count, *links).reshape(2, -1)
    sheets = np.unique(np.minimum(fronts, backs), return_inverse=True)[1]
    return np.where((fronts > backs)[:, None], faces[:, ::-1], faces), sheets


def combine_solids(a: Solid, operator: str, b: Solid, tolerance: float) -> Solid:
    """`a operator b`, which may have no faces. Faces within `tolerance` count as flush."""

    def build(make: Callable[[int, int], Any]) -> Any:
        first = make(0, 0)
        second = make(1, -1 if operator == "&" else 1)
        return {"|": first.__add__, "-": first.__sub__, "&": first.__xor__}[operator](second)

    return _without_gaps([a, b], build, tolerance)


def unite_solids(solids: Sequence[Solid], hosts: Sequence[int], tolerance: float) -> Solid:
    """The union. A solid whose host is not -1 is instead a cavity in the solid of that number."""
    from manifold3d import Manifold, OpType

    def build(make: Callable[[int, int], Any]) -> Any:
        bodies = {index: make(index, 1) for index, host in enumerate(hosts) if host < 0}
        for index, host in enumerate(hosts):
            if host >= 0:
                bodies[host] -= make(index, -1)
        return Manifold.batch_boolean(list(bodies.values()), OpType.Add)

    return _without_gaps(solids, build, tolerance)


def _without_gaps(solids: Sequence[Solid], build: Callable[..., Any], tolerance: float) -> Solid:
    """What `build(make)` gives. `make(i, sign)` is solid i, grown a little, or shrunk for -1."""
    corners = np.concatenate([solid.vertices for solid in solids])
    size = np.ptp(corners, axis=0).max()
    middle = corners.mean(axis=0)
    # Taken only from coordinates that are far larger than the size, this is exact.
    origin = np.where(np.abs(middle) > 4 * size, middle, 0.0)
    solids = _levelled([x._replace(vertices=x.vertices - origin) for x in solids], tolerance)
    offsets = [vertex_offsets(solid) for solid in solids]

    def attempt(growth: float) -> Any:
        return build(lambda index, sign: solids[index].manifold(sign * growth * offsets[index]))

    # Growth changes the area by about this much. A gap that closes takes far more away.
    slack = tolerance * (50 * size + 10 * sum(np.sqrt(solid.area) for solid in solids))
    closed = attempt(tolerance)
    for growth in tolerance * np.array(_GROWTHS):
        result = attempt(growth) if growth < tolerance else closed
        gain = abs(result.surface_area() - closed.surface_area())
        if gain <= slack and result.genus() == closed.genus():
            break
    mesh = result.simplify(3 * growth).to_mesh64()
    faces, labels = (np.array(x, np.int64) for x in (mesh.tri_verts, mesh.face_id))
    grown = Solid(np.array(mesh.vert_properties[:, :3]), faces, labels)
    return Solid(_levelled([*solids, grown], 3 * growth)[-1].vertices + origin, faces, labels)


def _levelled(solids: list[Solid], tolerance: float) -> list[Solid]:
    """Faces across an axis take the coordinate of an earlier solid's that is all but the same."""
    levels = [np.array([np.inf])] * 3
    for vertices, faces, _ in solids:
        for axis, values in enumerate(vertices.T):
            known = levels[axis]
            nearest = known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, values)]
            np.copyto(values, nearest, where=np.abs(nearest - values) <= tolerance)
            corners = values[faces]
            levels[axis] = np.union1d(known, corners[np.ptp(corners, axis=1) == 0, 0])
    return solids


def vertex_offsets(solid: Solid, distances: Floats | float = 1.0) -> Floats:
    """For each vertex, the move that best takes the faces round it outwards by `distances`."""
    corners = solid.vertices[solid.faces]
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal /= np.maximum(lengths(normal), 1e-300)[:, None]
    # The small diagonal keeps a needle's tip from flying off.
    matrices = np.tile(1e-3 * np.eye(3), (len(solid.vertices), 1, 1))
    sums = np.zeros(solid.vertices.shape)
    for corner in solid.faces.T:
        np.add.at(matrices, corner, normal[:, :, None] * normal[:, None])
        np.add.at(sums, corner, normal * np.reshape(distances, (-1, 1)))
    return np.linalg.solve(matrices, sums[..., None])[..., 0].astype(np.float64)
