"""Unites the closed shells of a surface where they overlap or touch."""

from __future__ import annotations

import warnings

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import dots, lengths
from ._closing import close_surface
from ._edges import Edges, components, first_equal_row
from ._solids import Solid, combine_solids, oriented_alike, unite_solids, vertex_offsets

# A shell lies within another if no more than this share of its volume is outside.
_STICKING_OUT = 1e-4
# The least and the most by which a curved face bends between its triangles, in radians.
_BENDS = 1e-3, 0.7
# A safety factor on the estimated depth of a triangle below its curved face.
_SWELLING = 1.5
# The chord error of a coarse export, as a share of the diagonal.
_COARSE = 2e-3
# Swelling has closed slivers if it hides this many times the area that it adds to the parts.
_SLIVERS = 5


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


def unite_fitted(
    shells: list[Solid],
    objects: Integers | None,
    are_solids: bool,
    tolerance: float,
    chord_error: float,
) -> Solid:
    """`_unite_shells`, with shafts tight in their bores if the triangles' error is known."""
    if chord_error:
        return _unite_shells(_tight_fits(shells, chord_error), objects, are_solids, tolerance)
    united = _unite_shells(shells, objects, are_solids, tolerance)
    fitted = _tight_fits(shells, _COARSE * float(lengths(np.ptp(united.vertices, axis=0))))
    changes = [abs(x.area - y.area) for x, y in zip(fitted, shells, strict=True) if x is not y]
    if changes:
        slivers = united.area - _unite_shells(fitted, objects, are_solids, tolerance).area
        if slivers > _SLIVERS * sum(changes):
            warnings.warn(
                f"Curved parts seem to fit one another, but their triangles leave slivers of air "
                f"with an area of about {slivers:.2g}, and these are boundary. Export the assembly "
                "as STEP, or unite its parts first.",
                stacklevel=7,
            )
    return united


def _tight_fits(shells: list[Solid], chord_error: float) -> list[Solid]:
    """The shells, with convex faces moved out to their true places where they may lie in a bore.

    A shaft and its bore are cut into different triangles, which would leave slivers of air.
    """
    depths = [_chord_depths(shell) for shell in shells]

    def box_round(index: int, is_concave: bool) -> Floats:
        corners = shells[index].vertices[shells[index].faces[depths[index][is_concave] > 0].ravel()]
        return np.array([corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)])

    bores = np.array([box_round(index, True) for index in range(len(shells))])
    fitted = []
    for index, shell in enumerate(shells):
        low, high = box_round(index, False)
        meets = ((low < bores[:, 1] - chord_error) & (high > bores[:, 0] + chord_error)).all(axis=1)
        if np.delete(meets, index).any():
            moves = vertex_offsets(shell, _SWELLING * np.minimum(depths[index][0], chord_error))
            shell = shell._replace(vertices=shell.vertices + moves)
        fitted.append(shell)
    return fitted


def _chord_depths(shell: Solid) -> list[Floats]:
    """About how far each triangle reaches below the curved face that it stands for, and above."""
    corners = shell.vertices[shell.faces]
    slots = np.array(Edges(shell.faces).slot_pairs())
    sides = (np.roll(corners, -1, axis=1) - corners).reshape(-1, 3)[slots[0]]
    crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[slots // 3]
    bends = np.arctan2(dots(np.cross(*crosses), sides) / lengths(sides), dots(*crosses))
    bends[(np.abs(bends) < _BENDS[0]) | (np.abs(bends) > _BENDS[1])] = 0
    widths = lengths(crosses) / lengths(sides)
    # A chord of width w is w θ / 8 below its arc. A flat face beside a fillet is no such chord.
    depths = np.minimum(widths, 3 * widths[::-1]) * bends / 8
    both = np.maximum([depths.ravel(), -depths.ravel()], 0)
    return [np.bincount(slots.ravel() // 3, x, len(corners)).astype(np.float64) for x in both]


def _unite_shells(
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
    bodies = [shell.manifold(-lower[0]) for shell in shells]
    sizes = np.abs(volumes)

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
