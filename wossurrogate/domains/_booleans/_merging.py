"""Adds an operand to a chain, and removes the seams that it makes with the shapes near it.

The clearance of a Boolean is the least or the greatest of its shapes'. It vanishes on a *seam*, a
face that two shapes share away from the result's boundary, so walks would stop there. It is tiny
where they barely overlap, so walks would crawl. Surfaces that only cross or touch do no harm, and
neither does a shared face that is boundary, such as a common floor.

Flush boxes and polygons are known by their bounds, and other seams are found by probing. Shapes
with flat faces are then replaced by their exact combination. Any others are refused, unless walks
can still get through.

To merge two shapes, the later operation moves back to the earlier. Where it does not commute with
one between them, that one's operand takes a copy of it, as in (A - H) | B = (A | B) - (H - B).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers, brief
from .._ball import Ball
from .._box import Box, Rectilinear
from .._box_complex import merge_boxes
from .._closing import close_soup, close_surface
from .._domain import Domain
from .._index._boxes import meeting
from .._index._facets import normals
from .._index._tree import contacts, tree_of
from .._mesh import closed_mesh
from .._polygon import Polygon
from .._polytope import Polytope
from .._simplices import box_round, dots, lengths, measures, unit
from .._solids import Solid, combine_manifolds, combine_solids
from ._chain import (
    Chain,
    ChainStep,
    Leaf,
    are_apart,
    as_chain,
    bounds_of,
    boxes_of,
    clearance_of,
    fold,
    join,
    leaves_of,
    shift_labels,
)
from ._polygon_merging import Outline, combine_sides, merge_polygons

# How two operands combine, when they are applied one after the other by these operators.
_FUSED = {"||": "|", "--": "|", "&&": "&", "&-": "-"}
# The pairs of operators that do not commute, and how the second's operand joins the first's.
_CARRIED = {"-|": "-", "&|": "|", "|-": "-", "|&": "&"}


@dataclass(frozen=True)
class SeamRule:
    """The tuned numbers of the search for seams. *Size* is the least width of the two shapes."""

    # Boxes whose faces are further apart than this fraction of it are fast and right unmerged.
    nearly_flush: float = 1e-2
    # Coordinates such as 0.1 + 0.2 and 0.3 are meant to be the same: up to this fraction of it.
    # Where probes have found a shared face, it is what a text file or single precision can leave.
    rounding: float = 1e-11
    snap: float = 3e-6
    # Patches are looked for at these fractions of the size.
    scales: tuple[float, ...] = (0.3, 0.03, 3e-3, 3e-4)
    # Where a shape is not flat, shared faces are also looked for at these, if rounding lets them be
    # told from tangent ones.
    fine_scales: tuple[float, ...] = (3e-5, 1e-5)
    # Over a patch of size r, faces are shared if their gap is under this times r² / size. Tangent
    # surfaces part far faster than that, and float32 files still pass at the largest scale.
    shared: float = 1e-5
    # Flat facets are compared exactly: they are flush within this fraction of the size, over a
    # strip that is wider than the next.
    flush: float = 1e-6
    narrowest: float = 1e-6
    # An overlap is thin under this fraction of the patch's size. Under the next, walks would run
    # out of steps in it.
    thin: float = 0.03
    too_thin: float = 1e-3
    # Shapes are in contact within this fraction of the size. With the next between their bounds,
    # they share no face.
    contact: float = 0.01
    apart: float = 1e-5
    # So many suspects are probed so many times each, and confirmed if most probes are like them.
    suspects: int = 24
    probes: int = 24
    majority: float = 0.6
    facet_probes: int = 2048


_RULE = SeamRule()


def has_facets(shape: Domain) -> bool:
    """Whether the boundary is made of segments or of triangles."""
    return shape.has_flat_faces and shape.dim in (2, 3)


def need_merging(a: Domain, b: Domain) -> bool:
    """Whether a polygon meets a box or a polygon, or two boxes have faces in nearly one plane."""
    if not (isinstance(a, Rectilinear | Polygon) and isinstance(b, Rectilinear | Polygon)):
        return False
    margins = _RULE.nearly_flush * np.minimum(a.bounds[1] - a.bounds[0], b.bounds[1] - b.bounds[0])
    if ((a.bounds[0] > b.bounds[1] + margins) | (b.bounds[0] > a.bounds[1] + margins)).any():
        return False
    if isinstance(a, Box) and isinstance(b, Box):
        return bool((np.abs(a.bounds[:, None] - b.bounds) <= margins).any())
    return True


class ChainBuilder:
    """A `chain` that has just gained the leaves of `added`. It is empty if the result is.

    `known_boxes` are the `boxes_of` its first operations. If `is_checked`, the new leaves have no
    seams among themselves.
    """

    def __init__(
        self, chain: Chain, known_boxes: Floats, added: Chain, is_checked: bool, noise: float
    ) -> None:
        self.chain = chain
        self.boxes = np.concatenate([known_boxes, boxes_of(chain[len(known_boxes) :])])
        self._place = bounds_of(added)
        self._noise = noise
        new = set(leaves_of(added))
        self._old = set(self._near_leaves()) - new
        self._checked = new if is_checked else set()
        # Merging past other shapes copies one, and the copies can have seams in turn.
        self._merges_left = 4 * (len(self._old) + len(new))

    def merge_flush(self) -> None:
        """Merge the boxes that are flush, and the polygons that meet a box or a polygon."""
        merger = Merger(is_seam=False)
        while any(
            need_merging(a.shape, b.shape) and self._merge(merger, a, b) for a, b in self._pairs()
        ):
            pass

    def remove_seams(self) -> float:
        """Merge or refuse each seam, and return the depth of the thinnest overlap that is left."""
        depths: dict[tuple[Leaf, Leaf], float] = {}
        while True:
            for pair in self._pairs():
                if pair in depths:
                    continue
                seam = self._find_seam(pair[0].shape, pair[1].shape)
                if seam is not None and self._merge(Merger(is_seam=True), *pair):
                    break
                if seam is not None and seam.refusal:
                    raise ValueError(seam.refusal)
                depths[pair] = math.inf if seam is None else seam.depth
            else:
                return min(depths.values(), default=math.inf)

    def _merge(self, merger: Merger, a: Leaf, b: Leaf) -> bool:
        if self._merges_left == 0:
            return False
        try:
            self.chain = merger.merged(self.chain, a, b)
        except ValueError:
            return False
        self._merges_left -= 1
        self.boxes = boxes_of(self.chain) if self.chain else self.boxes[:0]
        return True

    def _near(self, box: Floats, margin: float) -> Chain:
        """A chain that has the same clearance round the box, wherever that is small."""
        rows = meeting(self.boxes[1:], box, margin + self._noise).tolist()
        return (*self.chain[:1], *(self.chain[1 + row] for row in rows))

    def _near_leaves(self) -> list[Leaf]:
        return leaves_of(self._near(self._place, _RULE.contact * np.ptp(self._place, axis=0).max()))

    def _pairs(self) -> Iterator[tuple[Leaf, Leaf]]:
        """The pairs of leaves whose bounds all but meet, and that have not been together before."""
        leaves = self._near_leaves()
        boxes = np.array([leaf.shape.bounds for leaf in leaves])
        for index, leaf in enumerate(leaves):
            if leaf in self._old:
                continue
            margin = _RULE.contact * np.ptp(boxes[index], axis=0).max() + self._noise
            for row in meeting(boxes, boxes[index], margin).tolist():
                other = leaves[row]
                is_unseen = row < index and not {leaf, other} <= self._checked
                if is_unseen or other in self._old:
                    yield other, leaf

    def _find_seam(self, a: Domain, b: Domain) -> _Seam | None:
        size = min(np.ptp(x.bounds, axis=0).min() for x in (a, b))
        common = np.array([np.maximum(a.bounds, b.bounds)[0], np.minimum(a.bounds, b.bounds)[1]])
        gap = _RULE.apart * np.ptp(b.bounds, axis=0).min() + self._noise
        if (common[0] - common[1] > gap).any() or not _can_share_a_face(a, b):
            return None
        chain = self._near(common, _RULE.scales[0] * size)
        found = []
        for shape, other in ((a, b), (b, a)):
            for seam in _Contact(chain, shape, other, size, self._noise).seams():
                if seam.refusal:
                    return seam
                found.append(seam)
        return min(found, default=None)


def _can_share_a_face(a: Domain, b: Domain) -> bool:
    if a.dim == 1:
        return True
    if isinstance(a, Ball) and isinstance(b, Ball):
        return bool(np.abs(a.bounds - b.bounds).max() < _RULE.contact * a.radius)
    if isinstance(a, Box) and isinstance(b, Box):
        return need_merging(a, b)
    # A sphere parts quickly from a few flat faces, unless it is far larger than they are.
    ball, other = sorted((a, b), key=lambda shape: not isinstance(shape, Ball))
    if isinstance(ball, Ball) and isinstance(other, Rectilinear | Polytope):
        return bool(_RULE.contact * ball.radius >= np.ptp(other.bounds, axis=0).min())
    return True


def _coplanar_points(
    a: Domain, b: Domain, flush: float, inset: float
) -> tuple[Floats, Floats, Floats]:
    """Points of a's facets, `inset` from where their edges lie on a facet of b in the same plane.

    Each comes with the normal there, and its height over that plane.
    """
    dim = a.dim
    mine, theirs = (x._corners() for x in (a, b))
    mine = mine[meeting(box_round(mine), b.bounds, flush)]
    theirs = theirs[meeting(box_round(theirs), a.bounds, flush)]
    if not len(mine) or not len(theirs):
        return np.empty((0, dim)), np.empty((0, dim)), np.empty(0)
    tree, order = tree_of(theirs)
    starts = mine.reshape(-1, dim)
    ends = np.roll(mine, 1, axis=1).reshape(-1, dim)
    found = contacts(tree, starts, ends, flush, 1e-3 * flush)
    edges, hit, spans = map(np.concatenate, zip(*found, strict=True))
    corners = mine[edges // dim]
    normal = normals(tree.table)[hit, :dim]
    origins = theirs[order[hit], 0]
    points = starts[edges] + spans.mean(axis=1)[:, None] * (ends - starts)[edges]
    # Towards the facet's middle, by the fraction that takes a point `inset` from its edge.
    widths = measures(corners) / (lengths((ends - starts)[edges]) ** (dim - 2) + 1e-300)
    points += (corners.mean(axis=1) - points) * np.minimum(inset / (widths + 1e-300), 1)[:, None]
    rows = np.abs(dots(corners - origins[:, None], normal[:, None])).max(axis=1) <= 2 * flush
    return points[rows], normal[rows], np.abs(dots(points - origins, normal))[rows]


class _Seam(NamedTuple):
    """The clearance on a shared face or in a thin overlap, and the error if it is not merged."""

    depth: float
    refusal: str = ""


class _Probes(NamedTuple):
    points: Floats
    depths: Floats
    is_seam: Booleans
    is_thin: Booleans


class _Contact:
    """Probes one shape's boundary around the places where another's meets it."""

    def __init__(
        self, chain: Chain, shape: Domain, other: Domain, size: float, noise: float
    ) -> None:
        self._chain = chain
        self._shape = shape
        self._other = other
        self._size = size
        self._noise = noise
        self._rng = np.random.default_rng(0)

    def seams(self) -> Iterator[_Seam]:
        """What is found at each scale, from the largest down."""
        scales = list(_RULE.scales)
        if has_facets(self._shape) and has_facets(self._other):
            yield from self._coplanar_seams()
        else:
            scales += [x for x in _RULE.fine_scales if x**2 * self._size > 1e3 * self._noise]
        touching = self._contacts()
        if not len(touching):
            return
        for scale in scales:
            radius = scale * self._size
            thin = _RULE.thin * radius if scale in _RULE.scales else 0.0
            gaps = _RULE.shared * scale * radius + 4 * self._noise, thin
            if radius < 100 * gaps[0] and scale < _RULE.scales[0]:
                return  # The patch is too small to tell a shared face from rounding.
            first = self._probe(touching, radius, *gaps)
            for is_suspect in (first.is_seam, first.is_thin):
                suspects = self._rng.permutation(first.points[is_suspect])[: _RULE.suspects]
                if len(suspects):
                    around = self._probe(suspects.repeat(_RULE.probes, axis=0), radius / 4, *gaps)
                    yield from self._confirmed(suspects, around, scale)

    def _confirmed(self, suspects: Floats, around: _Probes, scale: float) -> Iterator[_Seam]:
        shape = len(suspects), _RULE.probes
        is_seam = around.is_seam.reshape(shape).mean(axis=1) > _RULE.majority
        if is_seam.any():
            yield self._shared_face(suspects[is_seam.argmax()])
        is_thin = around.is_thin.reshape(shape).mean(axis=1) > _RULE.majority
        depths = np.where(is_thin, np.median(around.depths.reshape(shape), axis=1), np.inf)
        depth = float(depths.min())
        # A smaller patch, as where a curved face dips into a flat one, traps few walks.
        if depth < _RULE.too_thin * scale * self._size and scale >= _RULE.scales[1]:
            fault = (
                f"overlap by only about {depth:.1g} near {brief(suspects[depths.argmin()])}, and "
                "walks would be trapped there. Overlap them further"
            )
            yield _Seam(depth, self._refusal(fault))
        elif is_thin.any():
            yield _Seam(depth)

    def _coplanar_seams(self) -> Iterator[_Seam]:
        """Where an edge of a flat shape runs over a facet of the other, however narrow the seam."""
        flush = _RULE.flush * self._size + 4 * self._noise
        points, normal, heights = _coplanar_points(
            self._shape, self._other, flush, _RULE.narrowest * self._size
        )
        gaps = self._other._distance(points)
        # Beside the other's facet, or buried by a third shape, a point is further off than that.
        furthest = np.maximum(gaps, np.abs(clearance_of(self._chain, points)))
        is_shared = furthest <= 1.01 * heights + 4 * self._noise
        ahead, behind = self._sides_inside(points, normal, gaps)
        for point in points[is_shared & (ahead == behind)][:1]:
            yield self._shared_face(point)

    def _sides_inside(self, points: Floats, normal: Floats, gaps: Floats) -> list[Booleans]:
        """Whether the result lies ahead of each point, well beyond its gap; and whether behind."""
        steps = 20 * np.maximum(gaps, self._noise)[:, None] * normal
        return [clearance_of(self._chain, points + side * steps) > 0 for side in (1, -1)]

    def _shared_face(self, point: Floats) -> _Seam:
        fault = (
            f"share a face near {brief(point)} that is not part of the result's boundary, and it "
            "cannot be merged. Overlap them"
        )
        return _Seam(0.0, self._refusal(fault))

    def _refusal(self, fault: str) -> str:
        first, second = (
            type(x).__name__.replace("BoxComplex", "Box") + (f" {x.name!r}" if x.name else "")
            for x in (self._shape, self._other)
        )
        return (
            f"A {first} and a {second} {fault}, by {self._size / 10:.1g} or more if there is room: "
            "extend one into the other for a union, or let a cut reach beyond the face for a "
            "difference."
        )

    def _contacts(self) -> Floats:
        """Points of the shape near the other's boundary: uniform, or projected to and fro."""
        count = max(64, 1024 // self._shape.dim)
        points = led = self._shape.draw_boundary(count, self._rng)[0]
        for _ in range(3):
            led = self._shape.closest_points(self._other.closest_points(led)[0])[0]
        points = np.concatenate([points, led])
        points = points[self._other._distance(points) < _RULE.contact * self._size]
        return np.concatenate([points, self._touching_facets()])

    def _touching_facets(self) -> Floats:
        """The middles of facets that lie on the other's boundary, as a small foot's sole does."""
        if not has_facets(self._shape):
            return np.empty((0, self._shape.dim))
        middles = self._shape._corners().mean(axis=1)
        gap = _RULE.thin * _RULE.contact * self._size
        lower, upper = self._other.bounds
        middles = middles[((middles > lower - gap) & (middles < upper + gap)).all(axis=1)]
        middles = self._rng.permutation(middles[self._other._distance(middles) < gap])
        return np.tile(middles[: _RULE.facet_probes], (4, 1))[: _RULE.facet_probes]

    def _probe(self, centers: Floats, radius: float, shared: float, thin: float) -> _Probes:
        shape = self._shape
        scattered = centers + radius * self._rng.standard_normal(centers.shape)
        points = shape.closest_points(scattered)[0]
        normals = unit(scattered - points)
        gaps = self._other._distance(points)
        depths = clearance_of(self._chain, points)
        is_seam = (gaps <= shared) & (np.abs(depths) <= shared)
        is_thin = (gaps <= thin) & (depths > self._noise) & (depths <= thin)

        rows = np.flatnonzero(is_seam | is_thin)
        suspects = points[rows]
        normals = normals[rows]
        # On a face, unlike an edge, a point is the nearest one from both sides.
        back = shape.closest_points(suspects - 0.01 * radius * normals)[0]
        on_face = np.linalg.norm(back - suspects, axis=1) <= 1e-4 * radius + 4 * self._noise
        ahead, behind = self._sides_inside(suspects, normals, gaps[rows])
        is_seam[rows] &= on_face & (ahead == behind)
        is_thin[rows] &= on_face & ahead & behind
        return _Probes(points, depths, is_seam, is_thin)


class Merger(NamedTuple):
    """Merges boxes and polygons where that is cheap or, if probes found a seam, any flat shapes."""

    is_seam: bool

    def merged(self, chain: Chain, a: Leaf, b: Leaf) -> Chain:
        """An equal chain in which the two leaves are one. It is empty if the result is.

        It raises a ValueError if they cannot be merged.
        """
        leaves = leaves_of(chain)
        if not self._can_merge([a, b]):
            raise ValueError("Only shapes with flat faces can be merged.")
        if not self.is_seam and self._can_merge(leaves):
            with suppress(ValueError):
                return self._as_one(chain)
        places = [index for index, step in enumerate(chain) for _ in leaves_of(step.operand)]
        i, j = sorted(places[leaves.index(leaf)] for leaf in (a, b))
        operations = list(chain)
        if i == j:
            operator, inner = chain[i]
            operations[i] = ChainStep(operator, self.merged(as_chain(inner), a, b))
            return _tidied(operations)
        mover = operations.pop(j)
        near = meeting(boxes_of(chain), boxes_of((mover,))[0], 0.0).tolist()
        for k in near:
            carried = _CARRIED.get(chain[k].operator + mover.operator)
            if i < k < j and carried:
                inner = join(as_chain(chain[k].operand), carried, self._copy(mover.operand))
                operations[k] = ChainStep(chain[k].operator, inner)
        operations[i : i + 1] = self._arrived(chain[: i + 1], mover, a, b)
        return _tidied(operations)

    def _arrived(self, chain: Chain, mover: ChainStep, a: Leaf, b: Leaf) -> list[ChainStep]:
        """What stands for the chain's last operation, once the mover has joined it."""
        operator, operand = chain[-1]
        pair = operator + mover.operator
        if len(chain) == 1 or pair in _FUSED:
            inner = mover.operator if len(chain) == 1 else _FUSED[pair]
            return [ChainStep(operator, self._fused(operand, inner, mover.operand, a, b))]
        if pair == "-&":
            return [ChainStep("&", self._fused(mover.operand, "-", operand, a, b))]
        if pair == "|-" and are_apart(chain[:-1], bounds_of(mover.operand)):
            before = []
        else:
            before = [ChainStep(mover.operator, self._copy(mover.operand))]
        return [
            *before,
            ChainStep(operator, self._fused(operand, _CARRIED[pair], mover.operand, a, b)),
        ]

    def _fused(
        self, left: Leaf | Chain, operator: str, right: Leaf | Chain, a: Leaf, b: Leaf
    ) -> Chain:
        """`left operator right`, of which each holds one of the two leaves, with those merged."""
        chain = (*as_chain(left), ChainStep(operator, right))
        if self._can_merge(leaves_of(chain)):
            return self._as_one(chain)
        if isinstance(left, Leaf) and operator == "-":
            return self._less_bracket(left, as_chain(right), a, b)
        if isinstance(left, Leaf):
            chain = (*as_chain(right), ChainStep(operator, left))
        return self.merged(chain, a, b)

    def _less_bracket(self, leaf: Leaf, bracket: Chain, a: Leaf, b: Leaf) -> Chain:
        """`_fused` for A - (R op X). By De Morgan's laws, A meets R and X one at a time."""
        operator, last = bracket[-1]
        joint, with_last = {"|": ("&", "-"), "-": ("|", "&"), "&": ("|", "-")}[operator]
        operations = []
        for outer, inner, operand in (("|", "-", bracket[:-1]), (joint, with_last, as_chain(last))):
            if a in leaves_of(operand) or b in leaves_of(operand):
                operations.append(ChainStep(outer, self._fused(leaf, inner, operand, a, b)))
            else:
                operations.append(ChainStep(outer, join(self._copy(leaf), inner, operand)))
        return _tidied(operations)

    def _can_merge(self, leaves: Sequence[Leaf]) -> bool:
        if self.is_seam and all(has_facets(leaf.shape) for leaf in leaves):
            return True
        return all(isinstance(leaf.shape, Rectilinear | Polygon) for leaf in leaves)

    def _copy(self, operand: Leaf | Chain) -> Chain:
        if not self.is_seam:
            raise ValueError("Another shape changes their common place.")
        return shift_labels(as_chain(operand), 0)

    def _as_one(self, chain: Chain) -> Chain:
        leaf = fold(chain, lambda leaf: leaf, self._merge_pair)
        return () if leaf is None else as_chain(leaf)

    def _merge_pair(self, a: Leaf | None, operator: str, b: Leaf | None) -> Leaf | None:
        """`a operator b` as one shape. None stands for the empty set."""
        if a is None:
            return b if operator == "|" else None
        if b is None:
            return None if operator == "&" else a
        tolerance = flush_tolerance(
            [a.shape, b.shape], _RULE.snap if self.is_seam else _RULE.rounding
        )
        if isinstance(a.shape, Rectilinear) and isinstance(b.shape, Rectilinear):
            return merge_boxes(a, operator, b, tolerance)
        merge = merge_polygons if a.shape.dim == 2 else _merge_meshes
        return merge(a, operator, b, tolerance)


def merge_numbered(chain: Chain, pairs: Sequence[tuple[int, int]]) -> Chain:
    """The chain with these pairs of its leaves merged, where they can be."""
    labels = [leaf.labels for leaf in leaves_of(chain)]
    for pair in pairs:
        # A leaf that has been merged is known by its part indices.
        leaves = leaves_of(chain)
        a, b = (next((x for x in leaves if np.isin(x.labels, labels[i]).any()), None) for i in pair)
        if a and b and a is not b:
            with suppress(ValueError):
                chain = Merger(is_seam=True).merged(chain, a, b)
    return chain


def _tidied(operations: Sequence[ChainStep]) -> Chain:
    """An equal chain with no empty operand, no bracket round one leaf, and a leaf first."""
    result: list[ChainStep] = []
    for operator, operand in operations:
        inner = as_chain(operand)
        if not inner:
            result = [] if operator == "&" else result
        elif result:
            result.append(ChainStep(operator, inner[0].operand if len(inner) == 1 else inner))
        elif operator == "|":
            result = list(inner)
    return tuple(result)


def flush_tolerance(shapes: Sequence[Domain], fraction: float = _RULE.snap) -> float:
    """How near faces must be to count as flush."""
    size = min(np.ptp(shape.bounds, axis=0).min() for shape in shapes)
    return min(fraction * size + 4 * max(shape.rounding for shape in shapes), 1e-3 * size)


def _merge_meshes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. Faces within `tolerance` count as flush."""
    solid = combine_solids(solid_of(a), operator, solid_of(b), tolerance)
    if len(solid.faces) == 0:
        return None
    vertices, faces, origins, _ = close_surface(solid.vertices, solid.faces)
    return leaf_of_triangles(vertices, faces, solid.labels[origins])


def leaf_of_triangles(vertices: Floats, faces: Integers, labels: Integers) -> Leaf:
    """A closed surface, with the Boolean's part index of each face."""
    labels, parts = np.unique(labels, return_inverse=True)
    mesh = closed_mesh(vertices, faces, parts)
    # A part that lies on several bodies has an index for each.
    return Leaf(mesh, labels.repeat([len(mesh._groups[part]) for part in mesh._names]))


def solid_of(leaf: Leaf, sag: float | None = None) -> Solid:
    """A shape's triangles, facing outwards, labelled with the Boolean's part indices."""
    corners, parts = leaf.shape._facets(sag)
    vertices, faces, origins = close_soup(corners)
    return Solid(vertices, faces, leaf.labels[parts[origins]])


def facets_of(chain: Chain, sag: float | None) -> tuple[Floats, Integers]:
    """`Domain.facets` of a chain: the Boolean of its shapes' facets."""
    leaves = leaves_of(chain)
    if len(leaves) == 1:
        corners, parts = leaves[0].shape._facets(sag)
        return corners, leaves[0].labels[parts]
    centre = bounds_of(chain).mean(axis=0)
    if len(centre) == 2:
        tolerance = flush_tolerance([leaf.shape for leaf in leaves], _RULE.rounding)
        apply = partial(combine_sides, tolerance=tolerance)
        sides = fold(chain, lambda leaf: Outline.of(leaf, sag), apply)
        return sides.corners, sides.labels
    manifold = fold(chain, lambda leaf: solid_of(leaf, sag).manifold(-centre), combine_manifolds)
    solid = Solid.of(manifold)
    return centre + solid.corners, solid.labels
