"""Regions of the plane bounded by straight sides."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, brief, frozen
from .._kernels import BoundKernel, as_tuple, inlined, kernel
from ..sampling import TILE
from ..tables import counted
from ._charts import Charts, Simplices
from ._domain import as_bounds
from ._faceted import FacetedDomain, as_labels
from ._geometry import Frame, Geometry, larger
from ._index._facets import normals
from ._index._tree import OBLIQUE, TreeGeometry, cast, contacts
from ._simplices import (
    box_round,
    diagonal_of,
    dots,
    lengths,
    off_centre,
    ring_sides,
    shown,
    signed_area,
)

# Up to this many sides, trying them all beats any index.
_FEW_SIDES = 32
# Sides touch if they are this many roundings of a coordinate apart.
_ROUNDINGS = 16
_FIX = "Put the vertices in order along each ring, or repair the shape (shapely.make_valid does)."


class Polygon(FacetedDomain):
    """A polygon, with any number of holes.

    Parameters
    ----------
    vertices : array-like of shape (n, 2)
        The outline, in either direction, with or without the first vertex repeated at the end.
        Repeated and collinear vertices are fine. It may touch itself, but not cross itself.
    holes : sequence of array-like of shape (k, 2), default=()
        The outlines of the holes. They lie inside, and may touch at single points.
    name : str, optional
        A name for the whole boundary.
    parts : array-like of shape (n_sides,), optional
        The name, or number, of the part that each side belongs to: the outline's sides, then each
        hole's. Side k of a ring goes from its vertex k to the next.

    Attributes
    ----------
    vertices : ndarray of shape (n, 2)
    holes : tuple of ndarray of shape (k, 2)
        As given, less the repeats.
    parts : tuple of str
        The labels given, sorted; or ``"outline"``, ``"hole_0"``, ``"hole_1"``, ...

    Examples
    --------
    >>> l_shape = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    >>> l_shape.contains([(0.5, 1.5), (1.5, 1.5)]).tolist()
    [True, False]
    >>> Polygon([(0, 0), (4, 0), (4, 1), (0, 1)], parts=["wall", "outlet", "wall", "inlet"]).parts
    ('inlet', 'outlet', 'wall')
    """

    # Each ring has no repeats, and runs with the domain on its left. Side k of a ring goes from
    # its vertex k to the next, and _edge_parts holds the part index of each side.
    _rings: tuple[Floats, ...]
    _edge_parts: tuple[Integers, ...]

    def __init__(
        self,
        vertices: ArrayLike,
        holes: Iterable[ArrayLike] = (),
        *,
        name: str | None = None,
        parts: ArrayLike | None = None,
    ) -> None:
        if isinstance(holes, str) or not isinstance(holes, Iterable):
            raise TypeError(f"holes must be a list of outlines; got {brief(holes)}.")
        rings = [vertices, *holes]
        labels = ["vertices", *(f"holes[{index}]" for index in range(len(rings) - 1))]
        edge_parts = groups = None
        if parts is not None:
            names, edge_parts = _named_sides(parts, rings, labels)
            groups = {str(part): (index,) for index, part in enumerate(names)}
        is_outline = self._assemble(rings, labels, edge_parts, groups, name)
        if not is_outline[0] or is_outline[1:].any():
            index = int(np.argmax(is_outline[1:])) + 1
            raise ValueError(
                f"{labels[index]}, which starts at {shown(self._given[index][0])}, is outside the "
                "outline or inside another hole. A hole must be cut from the polygon itself; "
                "join separate pieces with a | b."
            )
        self._state = {"vertices": self.vertices, "holes": self.holes, "name": name}
        if parts is not None:
            sides = np.empty_like(self._exact.parts)
            sides[self._exact.order] = self._exact.parts
            self._state["parts"] = names[sides]

    @classmethod
    def _from_rings(
        cls,
        rings: Sequence[ArrayLike],
        edge_parts: Sequence[Any] | None = None,
        part_groups: Mapping[str, Sequence[int]] | None = None,
        name: str | None = None,
    ) -> Self:
        """Any number of outlines and holes, in any order, by the even-odd rule.

        `edge_parts` holds part indices: for each ring one number, or one for each side from vertex
        k to the next; or one flat array for all sides. `part_groups` maps names to indices.
        By default every outline is in the part "outline", and the holes are "hole_0", ...
        """
        polygon = cls.__new__(cls)
        if len(rings) == 0:
            raise ValueError("A polygon needs at least one outline; got none.")
        labels = [f"ring {index}" for index in range(len(rings))]
        polygon._assemble(rings, labels, edge_parts, part_groups, name)
        polygon._state = {
            "rings": polygon._rings,
            "edge_parts": polygon._edge_parts,
            "part_groups": polygon.part_groups(),
            "name": name,
        }
        return polygon

    def _assemble(
        self,
        rings: Sequence[ArrayLike],
        labels: list[str],
        edge_parts: Sequence[Any] | None,
        part_groups: Mapping[str, Sequence[int]] | None,
        name: str | None,
    ) -> Booleans:
        """Check the rings and define the domain. Returns which rings enclose it, unlike holes."""
        raw = [_as_ring(label, ring) for label, ring in zip(labels, rings, strict=True)]
        kept = [_true_sides(label, ring) for label, ring in zip(labels, raw, strict=True)]
        self._given = tuple(frozen(ring[keep]) for ring, keep in zip(raw, kept, strict=True))
        vertices = np.concatenate(self._given)
        sizes = np.array([len(ring) for ring in self._given])
        ends = np.cumsum(sizes)
        following = np.arange(1, len(vertices) + 1)
        following[ends - 1] = ends - sizes
        sides = np.stack([np.arange(len(vertices)), following], axis=1)

        # Default parts depend on the nesting, which needs the tree: they are filled in below.
        bounds = box_round(vertices)
        if not np.ptp(bounds, axis=0).all():
            _refuse_flat(labels[0])
        as_bounds(bounds)
        frame = Frame(bounds.mean(axis=0))
        self._exact = TreeGeometry(frame, vertices, sides, np.zeros(len(sides), np.intp))
        on_left = _domain_is_on_left(self._exact, self._given, labels)
        is_outline = on_left == np.array([signed_area(ring) > 0 for ring in self._given])
        if edge_parts is None:
            edge_parts = list(np.where(is_outline, 0, np.cumsum(~is_outline)))
        parts = _parts_of_sides(edge_parts, kept)
        self._exact.parts[:] = np.concatenate(parts)[self._exact.order]
        turned = map(_turned, self._given, parts, on_left)
        self._rings, self._edge_parts = zip(*turned, strict=True)
        self._smallest_piece = min(map(diagonal_of, self._rings))
        self.vertices = self._given[int(np.argmax(is_outline))]
        self.holes = tuple(self._given[index] for index in np.flatnonzero(~is_outline))
        names = ["outline", *(f"hole_{index}" for index in range(self._exact.parts.max()))]
        self._define(bounds, names if part_groups is None else part_groups, name)
        return is_outline

    def _arguments(self) -> dict[str, Any]:
        return dict(self._state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._from_rings(**state) if "rings" in state else cls(**state)

    def _summary(self) -> dict[str, str]:
        summary = {"vertices": super()._summary().get("vertices", "")}
        if not summary["vertices"]:
            count = len(self._exact.facets)
            outlines = len(self._rings) - len(self.holes)
            summary["vertices"] = f"<{count} sides, {counted(outlines, 'outline')}>"
        if self.holes:
            summary["holes"] = f"<{counted(len(self.holes), 'hole')}>"
        return summary if self.name is None else {**summary, "name": repr(self.name)}

    def _build_geometry(self, frame: Frame) -> Geometry:
        if len(self._exact.facets) > _FEW_SIDES:
            return super()._build_geometry(frame)
        return FewSidesGeometry(self._exact_in(frame))

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        return np.concatenate([*map(ring_sides, self._rings)]), np.concatenate(self._edge_parts)

    def inner_charts(self) -> Charts:
        from manifold3d import triangulate

        size = np.ptp(self.bounds, axis=0).max()
        triangles = np.array(triangulate([(ring - self._centre) / size for ring in self._rings]))
        corners = np.concatenate(self._rings)[triangles.astype(np.intp)]
        charts = Simplices(corners, np.zeros(len(corners), np.intp))
        # Where rings touch, the library's triangles can overlap.
        is_tiling = math.isclose(charts.measures.sum(), self.volume, rel_tol=1e-11)
        return charts if is_tiling else super().inner_charts()


def _as_ring(label: str, value: ArrayLike) -> Floats:
    ring = as_floats(label, value)
    if ring.ndim != 2 or ring.shape[1] != 2:
        hint = " For a single hole write holes=[hole]." if label.startswith("holes") else ""
        raise ValueError(
            f"{label} must have shape (n, 2), one row for each vertex; got shape {ring.shape}."
            + hint
        )
    return ring


def _turned(ring: Floats, parts: Integers, has_domain_on_left: bool) -> tuple[Floats, Integers]:
    """The ring and the parts of its sides, in the direction that has the domain on its left."""
    if has_domain_on_left:
        return ring, frozen(parts)
    return frozen(ring[::-1]), frozen(np.roll(parts[::-1], -1))


def _true_sides(label: str, ring: Floats) -> Booleans:
    """Which sides have a length."""
    keep = (ring != np.roll(ring, -1, axis=0)).any(axis=1)
    if keep.sum() < 3:
        raise ValueError(f"{label} needs at least 3 different vertices; got {brief(ring)}.")
    return keep


def _named_sides(
    parts: ArrayLike, rings: list[ArrayLike], labels: list[str]
) -> tuple[np.ndarray, list[Integers]]:
    """The names, and each side's index among them. Sides of no length may have a name or not."""
    kept = [_true_sides(x, _as_ring(x, ring)) for x, ring in zip(labels, rings, strict=True)]
    is_side = np.concatenate(kept)
    is_padded = np.shape(parts) == is_side.shape
    given = as_labels(parts, len(is_side) if is_padded else int(is_side.sum()), "sides")
    names, own = np.unique(given[is_side] if is_padded else given, return_inverse=True)
    indices = np.zeros(len(is_side), dtype=np.intp)
    indices[is_side] = own
    return names, np.split(indices, np.cumsum([len(keep) for keep in kept])[:-1])


def _parts_of_sides(edge_parts: Sequence[Any], kept: list[Booleans]) -> list[Integers]:
    if len(edge_parts) != len(kept):
        edge_parts = np.split(np.asarray(edge_parts), np.cumsum([len(keep) for keep in kept])[:-1])
    # A closed ring may come without a part for the empty side that its repeated vertex adds.
    return [
        np.resize(np.asarray(part, dtype=np.intp), len(keep))[keep]
        for part, keep in zip(edge_parts, kept, strict=True)
    ]


polygon_from_rings = Polygon._from_rings


def rings_of(polygon: Polygon) -> tuple[Floats, ...]:
    """The outlines and holes, each running with the domain on its left."""
    return polygon._rings


def _domain_is_on_left(
    surface: TreeGeometry, rings: Sequence[Floats], labels: Sequence[str]
) -> Booleans:
    """For each ring, whether the domain is on its left. Raises if rings cross or overlap."""
    sides = _RingSides(surface, rings, labels)
    for label, ring in zip(labels, rings, strict=True):
        if _is_straight(ring, sides.tolerance):
            _refuse_flat(label)
    touching, doubled = sides.find_contacts()

    # A ring can also cross at a vertex. The domain then changes from one side of it to the other.
    usable = np.flatnonzero(~doubled & (sides.length > 8 * sides.tolerance))
    usable = usable[np.argsort(-sides.length[usable], kind="stable")]
    present, longest = np.unique(sides.ring[usable], return_index=True)
    if len(present) < len(rings):
        _refuse_flat(labels[np.setdiff1d(np.arange(len(rings)), present)[0]])
    on_left = sides.has_domain_on_left(usable[longest])
    suspects = usable[np.isin(sides.ring[usable], sides.ring[touching])]
    suspects = suspects[np.argsort(surface.order[suspects])]
    found = sides.has_domain_on_left(suspects)
    changes = np.flatnonzero((found[1:] != found[:-1]) & (np.diff(sides.ring[suspects]) == 0))
    if len(changes):
        side = suspects[changes[0] + 1]
        raise ValueError(
            f"{labels[sides.ring[side]]} crosses itself or another ring at or near "
            f"{sides.place(side, 0.0)}. {_FIX}"
        )
    return on_left


def _refuse_flat(label: str) -> NoReturn:
    """Raise the error for a ring without an inside."""
    raise ValueError(
        f"{label} encloses no area: it lies on one line, retraces itself, or is too small for "
        "its distance from the origin. Give each corner once, in order."
    )


def _is_straight(ring: Floats, tolerance: float) -> bool:
    offsets = ring - ring[0]
    x, y = offsets[lengths(offsets).argmax()]
    return bool(np.abs(offsets @ [-y, x]).max() <= tolerance * np.hypot(x, y))


class _RingSides:
    """The sides of all rings, in the order of the surface's tree."""

    def __init__(self, surface: TreeGeometry, rings: Sequence[Floats], labels: Sequence[str]):
        self.surface = surface
        self.labels = labels
        self.ring = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])[surface.order]
        self.start, self.end = surface.walk_vertices[surface.facets.T]
        self.length = lengths(self.end - self.start)
        self.right = normals(surface.tree.table)[:, :2]
        self.tolerance = _ROUNDINGS * np.finfo(np.float64).eps * np.abs(surface.vertices).max()

    def place(self, side: int, fraction: float) -> str:
        start, end = self.surface.vertices[self.surface.facets[side]]
        return shown(start + fraction * (end - start))

    def find_contacts(self) -> tuple[Booleans, Booleans]:
        """Which sides touch more than their neighbours, and which lie along another side."""
        touching, doubled = np.zeros((2, len(self.ring)), dtype=bool)
        tree = self.surface.tree
        ends = self.surface.facets
        tolerance = self.tolerance
        for side, other, span in contacts(tree, self.start, self.end, tolerance, tolerance):
            side, other, span = (column[side != other] for column in (side, other, span))
            mine = self._heights(side, other)
            theirs = self._heights(other, side)
            crosses = _straddles(mine, tolerance) & _straddles(theirs, tolerance)
            overlaps = (np.abs(mine).max(axis=0) <= tolerance) & (
                (span[:, 1] - span[:, 0]) * self.length[side] > 8 * tolerance
            )
            # A ring may go back along itself, which cuts a slit. Any other overlap is a mistake.
            is_slit = (self.ring[side] == self.ring[other]) & (
                dots(self.right[side], self.right[other]) < 0
            )
            for verb, faults in (("crosses", crosses), ("runs along", overlaps & ~is_slit)):
                for pair in np.flatnonzero(faults)[:1]:
                    self._refuse(verb, side[pair], other[pair], span[pair].mean())
            doubled[side[overlaps]] = doubled[other[overlaps]] = True
            apart = (ends[side, 1] != ends[other, 0]) & (ends[side, 0] != ends[other, 1])
            touching[side[apart]] = touching[other[apart]] = True
        return touching, doubled

    def has_domain_on_left(self, sides: Integers) -> Booleans:
        starts = off_centre(self.surface.walk_vertices[self.surface.facets[sides]])
        right = self.right[sides]
        forward = right[:, ::-1] * [-1, 1]
        leftward = OBLIQUE[1] * forward - OBLIQUE[2] * right
        return cast(self.surface.tree, starts, leftward, own=sides)[0] % 2 == 1

    def _heights(self, side: Integers, other: Integers) -> Floats:
        """How far both ends of `side` are to the right of `other`."""
        ends = np.stack([self.start[side], self.end[side]])
        return dots(ends - self.start[other], self.right[other])

    def _refuse(self, verb: str, side: int, other: int, fraction: float) -> NoReturn:
        first, second = sorted((self.ring[side], self.ring[other]))
        target = (
            "itself" if first == second else self.labels[first].replace("vertices", "the outline")
        )
        fix = _FIX if first == second else "Rings may only touch at points: move or merge them."
        subject = self.labels[second].replace("vertices", "The outline in vertices")
        raise ValueError(f"{subject} {verb} {target} at {self.place(side, fraction)}. {fix}")


def _straddles(heights: Floats, tolerance: float) -> Booleans:
    return (heights.min(axis=0) < -tolerance) & (heights.max(axis=0) > tolerance)


class FewSidesGeometry(Geometry):
    """Exact distances, from loops over the lanes that vectorise."""

    def __init__(self, surface: TreeGeometry) -> None:
        self.frame = surface.frame
        self._exact = surface
        self.cost = 10.0
        start, end = surface.walk_vertices[surface.facets.T]
        length = np.hypot(*(end - start).T)[:, None]
        direction = np.where(length > 0, end - start, [1, 0]) / np.where(length > 0, length, 1)
        self._sides = np.hstack([(start + end) / 2, direction, length / 2]).ravel()
        self.compiled_radius = BoundKernel(_distances, self._sides)
        self._ends = np.hstack([start, end])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        _distances(lanes, n, self._sides, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        _distances(lanes, n, self._sides, out)
        _negate_outside(self._ends, lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        chosen = np.zeros(n, dtype=np.int64)
        _nearest_sides(lanes, n, self._sides, np.empty(n), chosen)
        return self._exact.project(lanes, chosen)


@kernel
def _distances(lanes: Floats, n: int, sides: Floats, out: Floats) -> None:
    _nearest_sides(lanes, n, sides, out, np.empty(0, np.int64))


@kernel
def _nearest_sides(lanes: Floats, n: int, sides: Floats, out: Floats, chosen: Integers) -> None:
    """The distance to the nearest side and, unless `chosen` is empty, its number."""
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        best = out[start:stop]
        winner = chosen[start:stop]
        for i in range(len(best)):
            best[i] = np.inf
        for k in range(len(sides) // 5):
            side = as_tuple(sides[5 * k :], 5)
            for i in range(len(winner)):
                winner[i] = max(winner[i], k * (_squared_distance(side, x[i], y[i]) < best[i]))
            for i in range(len(best)):
                # Without abs, LLVM stores only where the value changes, and masked stores are slow.
                best[i] = abs(min(best[i], _squared_distance(side, x[i], y[i])))
        for i in range(len(best)):
            best[i] = np.sqrt(best[i])


@inlined
def _squared_distance(side: tuple[float, ...], x: float, y: float) -> float:
    """To a side that is given by its middle, its direction and half its length."""
    x = x - side[0]
    y = y - side[1]
    past = larger(abs(x * side[2] + y * side[3]) - side[4], 0.0)
    across = x * side[3] - y * side[2]
    return past * past + across * across


@kernel
def _negate_outside(ends: Floats, lanes: Floats, n: int, out: Floats) -> None:
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        signed = out[start:stop]
        for i in range(len(signed)):
            signed[i] = -signed[i]
        for k in range(len(ends)):
            x0 = ends[k, 0]
            y0 = ends[k, 1]
            y1 = ends[k, 3]
            slope = (ends[k, 2] - x0) / (y1 - y0)
            for i in range(len(signed)):
                crosses = ((y0 > y[i]) != (y1 > y[i])) & (x[i] < x0 + slope * (y[i] - y0))
                signed[i] *= -1.0 if crosses else 1.0
