"""Unites the closed shells of a surface where they overlap or touch."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ._closing import close_surface
from ._edges import Edges, components, first_equal_row
from ._solids import Solid, combine_solids, oriented_alike, unite_solids

# A shell lies within another if no more than this share of its volume is outside.
_STICKING_OUT = 1e-4


def closed_shells(vertices: Floats, faces: Integers) -> list[Solid]:
    """The shells, each repaired by itself and labelled with its faces' rows in the input.

    There are none if they cannot be told apart. Where shells share an edge,
    its faces are paired in their order: files list body after body.
    """
    faces = first_equal_row(vertices)[faces]
    rows = np.flatnonzero((faces != np.roll(faces, 1, axis=1)).all(axis=1))
    if len(rows) == 0:
        return []
    edges = Edges(faces[rows])
    is_odd = edges.counts % 2 == 1
    pairs = edges.slots_of(np.flatnonzero(~is_odd))[0].reshape(-1, 2) // 3
    pieces = components(len(rows), *pairs.T)
    pieces[np.isin(pieces, pieces[np.flatnonzero(is_odd[edges.of_slot]) // 3])] = -1  # Seams.
    shells = []
    for piece in _groups(pieces):
        whole = _compact(Solid(vertices, faces[rows[piece]], rows[piece]))
        try:
            points, triangles, origins, own_edges = close_surface(whole.vertices, whole.faces)
        except ValueError:
            return []
        turned, sheets = oriented_alike(triangles, own_edges)
        shells += [
            _compact(Solid(points, turned[sheet], whole.labels[origins[sheet]]))
            for sheet in _groups(sheets)
        ]
    return [] if any(len(Edges(shell.faces).open) for shell in shells) else shells


def unite_shells(
    shells: list[Solid], objects: Integers | None, are_solids: bool, tolerance: float
) -> Solid:
    """The union. A shell that lies within a body and faces the other way is a cavity in it.

    Where no shell does, faces may point either way, and any shell that floats freely within a
    body of its own object is a cavity.
    """
    shells = sorted(shells, key=lambda shell: -abs(shell.volume))
    volumes = np.array([shell.volume for shell in shells])
    shells = [x if size > 0 else x.inverted() for x, size in zip(shells, volumes, strict=True)]
    owners = [0 if objects is None else objects[shell.labels[0]] for shell in shells]
    lower = np.array([shell.vertices.min(axis=0) for shell in shells])
    upper = np.array([shell.vertices.max(axis=0) for shell in shells])
    bodies, sizes = [shell.manifold(-lower[0]) for shell in shells], np.abs(volumes)

    def share_within(i: int, j: int) -> float:
        return float((bodies[i] ^ bodies[j]).volume() / sizes[i])

    def floats_freely(i: int, host: int) -> bool:
        near = np.flatnonzero(((lower < upper[i]) & (upper > lower[i])).all(axis=1))
        shares = [share_within(*sorted((i, j), reverse=True)) for j in near.tolist() if j != i]
        hollowed = combine_solids(shells[host], "-", shells[i], tolerance)
        is_apart = hollowed.area > shells[host].area + 0.999 * shells[i].area
        return is_apart and all(min(share, 1 - share) < _STICKING_OUT for share in shares)

    nearest: dict[int, int] = {}  # The smallest shell round each, of its own object if possible.
    for i in range(len(shells)):
        may_hold = ((lower <= lower[i] + tolerance) & (upper >= upper[i] - tolerance)).all(axis=1)
        larger = np.flatnonzero(may_hold & (sizes > (1 + _STICKING_OUT) * sizes[i])).tolist()
        around = [j for j in larger if share_within(i, j) > 1 - _STICKING_OUT]
        if around:
            nearest[i] = ([j for j in around if owners[j] == owners[i]] or around)[-1]
    opposed = {i for i, j in nearest.items() if volumes[i] * volumes[j] < 0}
    hosts = [-1] * len(shells)
    for i, j in nearest.items():
        is_cavity = i in opposed
        if not opposed and not are_solids and owners[i] == owners[j]:
            is_cavity = floats_freely(i, j)
        hosts[i] = j if is_cavity and hosts[j] < 0 else -1
    return unite_solids(shells, hosts, tolerance)


def _groups(labels: Integers) -> list[Integers]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _compact(solid: Solid) -> Solid:
    used, faces = np.unique(solid.faces, return_inverse=True)
    return Solid(solid.vertices[used], faces.reshape(-1, 3), solid.labels)
