"""From the triangles that a user gives to a solid with one clear inside, and Booleans of solids.

A solid's shells must neither cross nor coincide. Those that overlap or touch are united, by
manifold3d. That library is exact, so it would keep the gap between faces that are flush but for
rounding: solids first grow by the least amount that closes such gaps.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arguments import Floats, Integers
from ._closing import Edges, GapError, close_surface, fill_gaps
from ._domain import as_bounds
from ._geometry import Frame, rows_by_label
from ._index._boxes import hull_of, meeting
from ._index._facets import normals
from ._index._tree import Tree, TreeGeometry, contacts, meetings, tree_of
from ._simplices import (
    are_single,
    box_round,
    compacted,
    components,
    crosses,
    diagonal_of,
    dots,
    enclosed_volume,
    first_equal_row,
    following,
    is_proper,
    lengths,
    measures,
    shown,
    unit_normals,
)


@dataclass(frozen=True)
class RepairRule:
    """The tuned numbers by which shells are checked and united."""

    # Faces touch if they are this fraction of the diagonal apart.
    touching: float = 1e-9
    # A shell may dip into itself by this fraction of the diagonal: the rounding of a text file.
    shallow: float = 1e-5
    # Scans often have a few tangled triangles. Up to this fraction of the area they get a warning.
    tolerated_area: float = 1e-3
    # The growths that are tried, as fractions of the tolerance.
    growths: tuple[float, ...] = (0.0, 1e-6, 1e-3, 0.1, 1.0)
    # A shell lies within another if no more than this fraction of its volume is outside.
    sticking_out: float = 1e-4
    # The least and the most by which a curved face bends between its triangles, in radians.
    bends: tuple[float, float] = 1e-3, 0.7
    # A safety factor on the estimated depth of a triangle below its curved face.
    swelling: float = 1.5
    # Curved faces fit if they come within this fraction of that depth, and face each other so well.
    touch: float = 0.1
    facing: float = 0.8
    # The chord error of a coarse export, as a fraction of the diagonal.
    coarse: float = 2e-3
    # Swelling has closed slivers if it hides this many times the area that it adds to the parts.
    slivers: float = 5


_RULE = RepairRule()


class FileStructure(NamedTuple):
    """What a file tells of its faces, beyond a label for each."""

    # A number for each face, and further names, each for the faces with any of these numbers.
    sections: Integers | None = None
    aliases: Mapping[str, Sequence[int]] = {}
    # The number of the object that each face is from. If these are solids, as in a CAD file, one
    # that lies within another is buried in it, and is no cavity.
    objects: Integers | None = None
    are_solids: bool = False
    # How far faces that were cut from curved ones may be from them.
    chord_error: float = 0.0


class Solid(NamedTuple):
    """Triangles that face outwards, each with a label."""

    vertices: Floats
    faces: Integers
    labels: Integers

    @property
    def corners(self) -> Floats:
        return self.vertices[self.faces]

    @property
    def volume(self) -> float:
        """Negative if the faces point inwards."""
        return enclosed_volume(self.corners)

    @property
    def area(self) -> float:
        return float(measures(self.corners).sum())

    def inverted(self) -> Solid:
        return self._replace(faces=self.faces[:, ::-1])

    def manifold(self, shift: Floats) -> Any:
        """The library's form of the solid, with its vertices moved by `shift`."""
        from manifold3d import Manifold, ManifoldError, Mesh64

        points = np.ascontiguousarray(self.vertices + shift)
        faces = np.array(self.faces, np.uint64, order="C")
        try:
            return Manifold(Mesh64(points, faces, face_id=self.labels.astype(np.uint64)))
        except ManifoldError:
            raise ValueError("A part has no clear inside: its surface is one-sided.") from None

    @classmethod
    def of(cls, manifold: Any) -> Solid:
        mesh = manifold.to_mesh64()
        faces, labels = (np.array(x, np.int64) for x in (mesh.tri_verts, mesh.face_id))
        return cls(np.array(mesh.vert_properties[:, :3]), faces, labels)


def combine_manifolds(a: Any, operator: str, b: Any) -> Any:
    return {"|": a.__add__, "-": a.__sub__, "&": a.__xor__}[operator](b)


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
        return combine_manifolds(make(0, 0), operator, make(1, -1 if operator == "&" else 1))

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
    offsets = [_vertex_offsets(x, np.ones(len(x.faces)), np.ones(x.faces.shape)) for x in solids]

    def attempt(growth: float) -> Any:
        return build(lambda index, sign: solids[index].manifold(sign * growth * offsets[index]))

    # Growth changes the area by about this much. A gap that closes takes far more away.
    slack = tolerance * (50 * size + 10 * sum(np.sqrt(solid.area) for solid in solids))
    closed = attempt(tolerance)
    for growth in tolerance * np.array(_RULE.growths):
        result = attempt(growth) if growth < tolerance else closed
        gain = abs(result.surface_area() - closed.surface_area())
        if gain <= slack and result.genus() == closed.genus():
            break
    grown = _levelled([*solids, Solid.of(result.simplify(3 * growth))], 3 * growth)[-1]
    return grown._replace(vertices=grown.vertices + origin)


def _levelled(solids: list[Solid], tolerance: float) -> list[Solid]:
    """Faces across an axis take the coordinate of an earlier solid's that is all but the same."""
    levels = [np.array([np.inf])] * 3
    for vertices, faces, _ in solids:
        for axis, values in enumerate(vertices.T):
            snap_to(values, levels[axis], tolerance)
            corners = values[faces]
            levels[axis] = np.union1d(levels[axis], corners[np.ptp(corners, axis=1) == 0, 0])
    return solids


def snap_to(values: Floats, levels: Floats, tolerance: float) -> None:
    """Move each value to the nearest of the sorted levels, if that is within the tolerance."""
    closest = levels[np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, values)]
    np.copyto(values, closest, where=np.abs(closest - values) <= tolerance)


def _vertex_offsets(solid: Solid, distances: Floats, weights: Floats) -> Floats:
    """For each vertex, the move that best takes the faces round it outwards by `distances`.

    It is by least squares, with a weight for each corner of each face.
    """
    normals = unit_normals(solid.corners)
    # The small diagonal keeps a needle's tip from flying off.
    matrices = np.tile(1e-3 * np.eye(3), (len(solid.vertices), 1, 1))
    sums = np.zeros(solid.vertices.shape)
    np.add.at(matrices, solid.faces, np.einsum("fc,fi,fj->fcij", weights, normals, normals))
    np.add.at(sums, solid.faces, np.einsum("fc,f,fi->fci", weights, distances, normals))
    return np.linalg.solve(matrices, sums[..., None])[..., 0].astype(np.float64)


def closed_shells(vertices: Floats, faces: Integers) -> list[Solid]:
    """The shells, each repaired by itself and labelled with its faces' rows in the input.

    There are none if they cannot be told apart. Where shells share an edge,
    its faces are paired in their order: files list body after body.
    """
    faces = first_equal_row(vertices)[faces]
    rows = np.flatnonzero(is_proper(faces))
    if len(rows) == 0:
        return []
    edges = Edges(faces[rows])
    is_odd = edges.counts % 2 == 1
    pairs = edges.slots_of(np.flatnonzero(~is_odd))[0].reshape(-1, 2) // 3
    pieces = components(len(rows), *pairs.T)
    pieces[np.isin(pieces, pieces[np.flatnonzero(is_odd[edges.of_slot]) // 3])] = -1  # Seams.
    shells = []
    for _, piece in rows_by_label(pieces):
        own = rows[piece]
        try:
            points, triangles, origins, own_edges = close_surface(*compacted(vertices, faces[own]))
        except ValueError:
            return []
        turned, sheets = oriented_alike(triangles, own_edges)
        shells += [
            Solid(*compacted(points, turned[sheet]), own[origins[sheet]])
            for _, sheet in rows_by_label(sheets)
        ]
    return [] if any(len(Edges(shell.faces).open) for shell in shells) else shells


def _unite_fitted(shells: list[Solid], structure: FileStructure, tolerance: float) -> Solid:
    """`_unite_shells`, with shafts tight in their bores if the triangles' error is known."""
    if structure.chord_error:
        return _unite_shells(tight_fits(shells, structure.chord_error)[0], structure, tolerance)
    united = _unite_shells(shells, structure, tolerance)
    fitted = tight_fits(shells, _RULE.coarse * diagonal_of(united.vertices))[0]
    changes = [abs(x.area - y.area) for x, y in zip(fitted, shells, strict=True) if x is not y]
    if changes:
        slivers = united.area - _unite_shells(fitted, structure, tolerance).area
        if slivers > _RULE.slivers * sum(changes):
            warnings.warn(
                f"Curved parts seem to fit one another, but their triangles leave slivers of air "
                f"with an area of about {slivers:.2g}, and these are boundary. Export the assembly "
                "as STEP, or unite its parts first.",
                stacklevel=8,
            )
    return united


def tight_fits(
    shells: list[Solid], chord_error: float
) -> tuple[list[Solid], list[tuple[int, int]]]:
    """The shells, with shafts and bores overlapping; and the pairs (swollen, kept) that so fit.

    A shaft and its bore are cut into different triangles, which would leave slivers of air. Those
    that touch swell, on the side where they have less area: there they are hidden in the other.
    """
    curved = [_CurvedFaces(shell) for shell in shells]
    boxes = np.array([own.box for own in curved])
    distances = [np.zeros(len(shell.faces)) for shell in shells]
    fits = []
    for i, box in enumerate(boxes):
        for j in meeting(boxes[:i], box, chord_error).tolist():
            own, theirs = np.hstack(
                [curved[i].touching(curved[j]), curved[j].touching(curved[i])[::-1]]
            )
            if not len(own):
                continue
            depths = np.maximum(curved[i].depths[own], curved[j].depths[theirs])
            is_less = curved[i].area(own) < curved[j].area(theirs)
            swollen, kept, rows = (i, j, own) if is_less else (j, i, theirs)
            np.maximum.at(
                distances[swollen], rows, _RULE.swelling * np.minimum(depths, chord_error)
            )
            fits.append((swollen, kept))
    return list(map(_swollen, shells, distances)), fits


def _swollen(shell: Solid, distances: Floats) -> Solid:
    """The shell with some faces moved outwards. At a crease they slide along the next face."""
    if not distances.any():
        return shell
    is_moved = np.repeat(distances[:, None] > 0, 3, axis=1)
    directions = _vertex_offsets(shell, np.ones(len(distances)), is_moved.astype(np.float64))
    is_across = (
        np.abs(dots(directions[shell.faces], unit_normals(shell.corners)[:, None])) < _RULE.facing
    )
    # A face across a crease must stay in its plane, so its weight is as good as a constraint.
    weights = np.where(is_moved, 1.0, 1e6 * is_across)
    return shell._replace(vertices=shell.vertices + _vertex_offsets(shell, distances, weights))


class _CurvedFaces:
    """The triangles of a shell that stand for curved faces, in `rows`."""

    def __init__(self, shell: Solid) -> None:
        self._corners = shell.corners
        self._normals = unit_normals(self._corners)
        self._convex, self._concave = _chord_depths(shell)
        self.depths = np.maximum(self._convex, self._concave)
        self.rows = np.flatnonzero(self.depths)
        points = self._corners[self.rows].reshape(-1, 3)
        self.box = np.array(
            [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        )

    def area(self, rows: Integers) -> float:
        return float(measures(self._corners[np.unique(rows)]).sum())

    @cached_property
    def _tree(self) -> tuple[Tree, Integers]:
        return tree_of(self._corners[self.rows])

    def touching(self, other: _CurvedFaces) -> Integers:
        """Two rows: its triangles, and those of the other whose edges lie on them as in a bore."""
        tree, order = self._tree
        corners = other._corners[other.rows]
        edges = corners.reshape(-1, 3), following(corners).reshape(-1, 3)
        thickness = _RULE.touch * float(np.median(self.depths[self.rows]))
        slots, found = meetings(tree, *edges, thickness, 0.0)
        i = self.rows[order[found]]
        j = other.rows[slots // 3]
        fits = self._convex[i] * other._concave[j] + self._concave[i] * other._convex[j] > 0
        fits &= dots(self._normals[i], other._normals[j]) < -_RULE.facing
        return np.array([i[fits], j[fits]])


def _chord_depths(shell: Solid) -> list[Floats]:
    """About how far each triangle reaches below the curved face that it stands for, and above."""
    corners = shell.corners
    slots = np.array(Edges(shell.faces).slot_pairs())
    sides = (following(corners) - corners).reshape(-1, 3)[slots[0]]
    both = crosses(corners)[slots // 3]
    bends = np.arctan2(dots(np.cross(*both), sides) / lengths(sides), dots(*both))
    is_level = np.abs(bends) < _RULE.bends[0]
    bends[is_level | (np.abs(bends) > _RULE.bends[1])] = 0
    widths = lengths(both) / lengths(sides)
    # A chord of width w is w θ / 8 below its arc. A flat face beside a fillet is no such chord.
    depths = np.minimum(widths, 3 * widths[::-1]) * bends / 8
    signed = np.maximum([depths.ravel(), -depths.ravel()], 0)
    found = [np.bincount(slots.ravel() // 3, x, len(corners)).astype(np.float64) for x in signed]
    # The last triangle of a cylinder has no bent edge, but lies in one plane with its neighbour.
    level = slots[:, is_level] // 3
    for own in found:
        np.maximum.at(own, level, own[level[::-1]])
    return found


def _unite_shells(shells: list[Solid], structure: FileStructure, tolerance: float) -> Solid:
    """The union. A shell that lies within a body and faces the other way is a cavity in it.

    Where no shell does, faces may point either way, and any shell that floats freely within a
    body of its own object is a cavity.
    """
    nest = _Nesting(shells, structure.objects, tolerance)
    holders = nest.holders()
    opposed = {i for i, j in holders.items() if nest.volumes[i] * nest.volumes[j] < 0}
    hosts = [-1] * len(shells)
    for i, j in holders.items():
        is_cavity = i in opposed
        if not opposed and not structure.are_solids and nest.owners[i] == nest.owners[j]:
            is_cavity = nest.floats_freely(i, j)
        if is_cavity and hosts[j] < 0:
            hosts[i] = j
    return unite_solids(nest.shells, hosts, tolerance)


class _Nesting:
    """Which shells lie within which. They are sorted, largest first, and turned outwards."""

    def __init__(self, shells: list[Solid], objects: Integers | None, tolerance: float) -> None:
        shells = sorted(shells, key=lambda shell: -abs(shell.volume))
        self.volumes = np.array([shell.volume for shell in shells])
        self.shells = [x if x.volume > 0 else x.inverted() for x in shells]
        self.owners = [0 if objects is None else objects[shell.labels[0]] for shell in shells]
        self._boxes = np.array([box_round(shell.vertices) for shell in shells])
        self._bodies = [shell.manifold(-self._boxes[0, 0]) for shell in self.shells]
        self._tolerance = tolerance

    def holders(self) -> dict[int, int]:
        """The smallest shell round each that has one, of its own object if possible."""
        lower, upper = self._boxes.swapaxes(0, 1)
        sizes = np.abs(self.volumes)
        found = {}
        for i, (low, high) in enumerate(self._boxes):
            may_hold = (lower <= low + self._tolerance) & (upper >= high - self._tolerance)
            is_larger = may_hold.all(axis=1) & (sizes > (1 + _RULE.sticking_out) * sizes[i])
            larger_ones = np.flatnonzero(is_larger).tolist()
            around = [
                j for j in larger_ones if self._fraction_within(i, j) > 1 - _RULE.sticking_out
            ]
            if around:
                found[i] = ([j for j in around if self.owners[j] == self.owners[i]] or around)[-1]
        return found

    def floats_freely(self, i: int, host: int) -> bool:
        """Whether shell i neither touches its host nor crosses any other."""
        for j in meeting(self._boxes, self._boxes[i], 0.0).tolist():
            fraction = self._fraction_within(max(i, j), min(i, j)) if j != i else 1.0
            if _RULE.sticking_out <= fraction <= 1 - _RULE.sticking_out:
                return False
        hollowed = combine_solids(self.shells[host], "-", self.shells[i], self._tolerance)
        # Where the two touch, some of the cavity's area is lost.
        return hollowed.area > self.shells[host].area + 0.999 * self.shells[i].area

    def _fraction_within(self, i: int, j: int) -> float:
        return float((self._bodies[i] ^ self._bodies[j]).volume() / abs(self.volumes[i]))


class ClosedSurface:
    """Closed triangles, with the input row of each: -1 for one that fills a gap."""

    def __init__(self, vertices: Floats, faces: Integers, origins: Integers, edges: Edges) -> None:
        if not np.ptp(vertices, axis=0).all():
            raise ValueError("The mesh encloses no volume: its vertices all lie in one plane.")
        self.vertices = vertices
        self.faces = faces
        self.origins = origins
        self.edges = edges
        self.bounds = as_bounds(box_round(vertices))
        self.areas = measures(vertices[faces] / np.ptp(self.bounds, axis=0).max())
        self.shells = components(len(faces), *(slots // 3 for slots in edges.slot_pairs()))

    @cached_property
    def geometry(self) -> TreeGeometry:
        frame = Frame(self.bounds.mean(axis=0))
        return TreeGeometry(frame, self.vertices, self.faces, np.zeros(len(self.faces), np.intp))

    @cached_property
    def smallest_shell(self) -> float:
        """The least diagonal of the box round a shell."""
        order = np.argsort(self.shells, kind="stable")
        starts = 3 * np.flatnonzero(np.diff(self.shells[order], prepend=-1))
        corners = self.vertices[self.faces[order].ravel()]
        extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
        return float(lengths(extents).min())

    def check(self) -> None:
        """Raise if a shell crosses itself, or plainly crosses another."""
        _check_branches(self.vertices, self.edges, self.shells)
        _check_contacts(self.geometry, self.faces, self.edges, self.shells, self.areas)


def repair(
    vertices: Floats, faces: Integers, structure: FileStructure, fill_holes: bool
) -> ClosedSurface:
    """Close the seams, and unite the shells that overlap or touch."""
    try:
        return _as_one_solid(vertices, faces, structure)
    except GapError:
        if not fill_holes:
            raise
    vertices, faces, origins = fill_gaps(vertices, faces)
    objects = structure.objects
    objects = None if objects is None or (origins < 0).any() else objects[origins]
    try:
        filled = _as_one_solid(vertices, faces, structure._replace(objects=objects))
    except GapError as error:
        fix = "Filling could not close this gap: export the part again as a watertight solid."
        raise ValueError(f"{error.fault} {fix}") from None
    filled.origins = origins[filled.origins]
    return filled


def _as_one_solid(vertices: Floats, faces: Integers, structure: FileStructure) -> ClosedSurface:
    def united(shells: list[Solid]) -> ClosedSurface:
        smallest = min(diagonal_of(shell.vertices) for shell in shells)
        tolerance = _touching_distance(np.vstack([shell.vertices for shell in shells]), smallest)
        solid = _unite_fitted(shells, structure, tolerance)
        surface = ClosedSurface(*close_surface(solid.vertices, solid.faces))
        surface.origins = solid.labels[surface.origins]
        return surface

    try:
        whole = ClosedSurface(*close_surface(vertices, faces))
        whole.check()
    except ValueError as error:  # Unless there is a gap, the shells may be sound one by one.
        shells = [] if isinstance(error, GapError) else closed_shells(vertices, faces)
        if len(shells) < 2:
            raise
        for shell in shells:
            ClosedSurface(*shell, Edges(shell.faces)).check()
        return united(shells)
    may_overlap = whole.shells.max() > 0 and (structure.are_solids or _shells_touch(whole))
    shells = closed_shells(vertices, faces) if may_overlap else []
    if len(shells) < 2:
        return whole
    union = united(shells)
    return whole if np.isclose(union.areas.sum(), whole.areas.sum(), rtol=1e-9, atol=0) else union


def _touching_distance(vertices: Floats, smallest: float) -> float:
    """How near shells must be to touch: what six printed digits or single precision can leave."""
    rounding = 1e-6 * diagonal_of(vertices)
    if are_single(vertices):
        rounding = max(rounding, float(np.finfo(np.float32).eps * np.abs(vertices).max()))
    return min(rounding, 1e-3 * smallest)


def _shells_touch(surface: ClosedSurface) -> bool:
    """Whether an edge of one shell comes within the touching distance of another."""
    gap = _touching_distance(surface.vertices, surface.smallest_shell)
    exact = surface.geometry
    shells = surface.shells
    owners = np.empty(len(surface.edges.ends), dtype=np.int64)
    owners[surface.edges.of_slot] = shells.repeat(3)
    starts, ends = exact.walk_vertices[surface.edges.ends.T]
    # Most edges of the largest shell are far from all the others.
    boxes = box_round(np.stack([starts, ends], axis=1))
    near = meeting(boxes, hull_of(boxes[owners != np.bincount(shells).argmax()]), gap)
    found = contacts(exact.tree, starts[near], ends[near], gap, gap)
    return any((owners[near[i]] != shells[exact.order[j]]).any() for i, j, _ in found)


def _refuse(fault: str, point: Floats) -> NoReturn:
    raise ValueError(
        f"The mesh has no clear inside: {fault} at {shown(point)}. "
        "Export each part as a closed surface of its own."
    )


def _check_branches(vertices: Floats, edges: Edges, shells: Integers) -> None:
    """Where four or more faces meet, each shell must be closed by itself."""
    crowded = np.flatnonzero(edges.counts > 2)
    slots, places = edges.slots_of(crowded)
    pairs, counts = np.unique(np.stack([places, shells[slots // 3]]), axis=1, return_counts=True)
    for place in pairs[0, counts % 2 == 1][:1]:
        middle = vertices[edges.ends[crowded[place]]].mean(axis=0)
        _refuse("parts share a wall or pass through each other", middle)


def _check_contacts(
    surface: TreeGeometry, faces: Integers, edges: Edges, shells: Integers, areas: Floats
) -> None:
    """Look for edges that enter a face."""
    points = surface.walk_vertices
    order = surface.order
    diagonal = diagonal_of(points)
    rounding = 16 * np.finfo(np.float64).eps * float(np.abs(surface.vertices).max())
    tolerance = max(_RULE.touching * diagonal, rounding)
    starts, ends = points[edges.ends.T]
    tangled = np.zeros(len(faces), dtype=bool)
    for edge, facet, span in contacts(surface.tree, starts, ends, tolerance, -4 * tolerance):
        slots, rows = edges.slots_of(edge)
        edge = edge[rows]
        facet = facet[rows]
        fraction = span[rows].mean(axis=1)
        face = slots // 3
        # The heights over the facet of the edge's two ends, then of its face's third corner.
        corners = points[faces[face, (slots + np.arange(3)[:, None]) % 3]]
        normal = normals(surface.tree.table)[facet]
        heights = dots(corners - points[surface.facets[facet, 0]], normal)
        depth = np.minimum(heights[:2].max(axis=0), -heights[:2].min(axis=0))
        coincides = np.abs(heights).max(axis=0) <= tolerance
        is_own = shells[face] == shells[order[facet]]
        crosses = depth > np.where(is_own, max(_RULE.shallow * diagonal, tolerance), tolerance)
        faults = np.flatnonzero(coincides | crosses)
        if len(faults) == 0:
            continue
        worst = faults[is_own[faults].argmin()]
        start, end = surface.vertices[edges.ends[edge[worst]]]
        place = start + fraction[worst] * (end - start)
        if not is_own[worst]:
            _refuse("two parts " + ("share a wall" if coincides[worst] else "overlap"), place)
        tangled[face[faults]] = True
        if areas[tangled].sum() > _RULE.tolerated_area * areas.sum():
            raise ValueError(
                f"The mesh has no clear inside: its surface crosses or lies on itself at "
                f"{shown(place)}. Remove the self-intersections in a mesh editor."
            )
    if tangled.any():
        warnings.warn(
            f"{tangled.sum()} triangles of the mesh cross or lie on others, as at {shown(place)}. "
            "What they enclose twice counts as outside, so values near them are unreliable.",
            stacklevel=7,
        )
