"""Divides a boundary where it enters another domain, so that the piece within can be named.

Flat faces are cut along the selector's flat faces, and in 2-d along its circles. Each piece then
lies wholly inside or outside, and gets a part index to match. The result is an ordinary polygon or
mesh, so walks, integrals and pictures all see the same pieces. Any other face is taken whole, and
refused if probes find it on both sides.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._ball import Ball
from .._domain import Domain, PartGroups
from .._index._boxes import meeting
from .._simplices import box_round, crosses, following, lengths, shown
from ._boolean import Boolean, as_boolean
from ._chain import Leaf, leaves_of, map_leaves
from ._merging import flush_tolerance, has_facets, leaf_of_triangles, solid_of
from ._polygon_merging import Outline, cut_at_circle, cut_at_meetings, leaf_of_sides

# The points drawn on a shape, and on the selector, to see which side each face lies on.
_N_PROBES = 4096
# So many of them on both boundaries show a common area. One or two may be on a common edge.
_FEWEST_FLUSH = 8


def imprint(domain: Domain, selector: Domain) -> tuple[Domain, Integers]:
    """The bounded domain, cut where it must be, and the part indices within the bounded selector.

    A part index that is divided becomes two in a row, of which the second is within.
    """
    whole = as_boolean(domain)
    divider = _Divider(whole, selector)
    chain = map_leaves(whole._chain, divider.divided)
    marks = np.concatenate([leaf.labels for leaf in leaves_of(chain)])
    n_indices = 1 + max(whole._members[-1].indices)
    is_marked = np.bincount(marks, minlength=2 * n_indices).reshape(-1, 2) > 0
    is_split = is_marked.all(axis=1)
    lasts = np.cumsum(1 + is_split) - 1
    indices = np.column_stack([lasts - is_split, lasts])
    within = lasts[is_marked[:, 1] & divider.is_found]
    if not (divider.is_found and is_split.any()):
        return domain, within

    def renumbered(groups: Mapping[str, tuple[int, ...]]) -> PartGroups:
        return {name: tuple(np.unique(indices[list(x)]).tolist()) for name, x in groups.items()}

    chain = map_leaves(chain, lambda leaf: Leaf(leaf.shape, indices.ravel()[leaf.labels]))
    members = [member._replace(groups=renumbered(member.groups)) for member in whole._members]
    result = Boolean(chain, members, whole._thinnest, whole._text, whole.bounds)
    return result._with_chosen(renumbered(domain._chosen)), within


class _Divider:
    """Marks each piece of a leaf with twice its part index, plus 1 if it is within the selector."""

    def __init__(self, domain: Boolean, selector: Domain) -> None:
        self._domain = domain
        self._selector = selector
        self._tolerance = flush_tolerance([domain, selector])
        self._rng = np.random.default_rng(0)
        #: Whether any piece within the selector is on the domain's boundary, and not buried.
        self.is_found = False
        self._targets = np.vstack(
            [
                selector.probe_boundary(_N_PROBES, self._rng).points,
                selector._sample(_N_PROBES, self._rng),
            ]
        )

    def divided(self, leaf: Leaf) -> Leaf:
        shape = leaf.shape
        if not len(meeting(shape.bounds[None], self._selector.bounds, self._tolerance)):
            return Leaf(shape, 2 * leaf.labels)
        if has_facets(shape):
            leaf = self._cut_outline(leaf) if shape.dim == 2 else self._cut_surface(leaf)
        points, parts, is_by_area = self._probes(leaf.shape)
        is_out = ~self._is_within(points)
        if not has_facets(shape):
            is_within = np.isin(np.arange(len(leaf.labels)), np.setdiff1d(parts, parts[is_out]))
            leaf = Leaf(shape, 2 * leaf.labels + is_within)
        is_chosen = leaf.labels[parts] % 2 == 1
        depths = self._selector.signed_distance_bound(points)
        is_wrong = np.where(is_chosen, -depths, depths) > 10 * self._tolerance
        is_flush = is_by_area & ~is_out & ~is_chosen
        if is_flush.sum() >= _FEWEST_FLUSH:
            is_wrong |= is_flush
        if is_wrong.any():
            raise self._refusal(shape, points[is_wrong.argmax()])
        self.is_found |= bool(is_chosen.any())
        return leaf

    def _is_within(self, points: Floats) -> Booleans:
        return self._selector.signed_distance_bound(points) >= -self._tolerance

    def _probes(self, shape: Domain) -> tuple[Floats, Integers, Booleans]:
        """The shape's points on the domain's boundary, their parts, and which were drawn there.

        The others are projections of the selector's points, and gather on edges.
        """
        sample = shape.probe_boundary(_N_PROBES, self._rng)
        nearest, own = shape.closest_points(self._targets)
        points = np.vstack([sample.points, nearest])
        is_exposed = np.abs(self._domain.signed_distance_bound(points)) <= self._tolerance
        is_drawn = np.append(
            ~sample.is_landmark, lengths(nearest - self._targets) <= self._tolerance
        )
        return points[is_exposed], np.append(sample.parts, own)[is_exposed], is_drawn[is_exposed]

    def _cut_outline(self, leaf: Leaf) -> Leaf:
        sides = Outline.of(leaf)
        rounding = 4 * (leaf.shape.rounding + self._selector.rounding)
        for shape in self._selector.shapes():
            if isinstance(shape, Ball):
                sides = cut_at_circle(sides, complex(*shape.center), shape.radius, self._tolerance)
            elif has_facets(shape):
                cutter = Outline.of(Leaf(shape, np.arange(len(shape.part_mask(None)))))
                sides = cut_at_meetings(sides, cutter, rounding)[0]
        marks = 2 * sides.labels + self._is_within(sides.corners.mean(axis=1))
        result = leaf_of_sides(sides.replace(labels=marks))
        assert result is not None
        return result

    def _cut_surface(self, leaf: Leaf) -> Leaf:
        vertices, faces, labels = solid_of(leaf)
        for shape in filter(has_facets, self._selector.shapes()):
            cutters = shape._corners()
            centres = cutters.mean(axis=1)
            radii = lengths(cutters - centres[:, None]).max(axis=1)
            for cutter in cutters[leaf.shape._distance(centres) <= radii]:
                vertices, faces, origins = _cut_triangles(vertices, faces, cutter, self._tolerance)
                labels = labels[origins]
        marks = 2 * labels + self._is_within(vertices[faces].mean(axis=1))
        return leaf_of_triangles(vertices, faces, marks)

    def _refusal(self, shape: Domain, place: Floats) -> ValueError:
        return ValueError(
            f"{self._selector!r} takes only a piece of a face of {shape!r}, as at {shown(place)}, "
            "and that face cannot be cut there. The flat faces of 2-d and 3-d shapes can be cut by "
            "a Box, Polytope, Polygon or Mesh, and in 2-d by a Ball. Use those, take in the whole "
            "face, or give a boundary formula that varies over it."
        )


def _cut_triangles(
    vertices: Floats, faces: Integers, cutter: Floats, tolerance: float
) -> tuple[Floats, Integers, Integers]:
    """The surface, cut along the plane of a triangle where it is near; and each face's old row.

    Both faces at an edge are split with it, so the surface stays closed.
    """
    normal = crosses(cutter[None])[0]
    heights = (vertices - cutter[0]) @ normal
    signs = np.sign(heights) * (np.abs(heights) > tolerance * lengths(normal))
    near = meeting(box_round(vertices[faces]), box_round(cutter), tolerance)
    base = len(vertices) + 3 * len(faces)

    def edges_of(faces: Integers) -> Integers:
        return np.minimum(faces, following(faces)) * base + np.maximum(faces, following(faces))

    edges = np.unique(edges_of(faces[near]))
    edges = edges[signs[edges // base] * signs[edges % base] < 0]
    a, b = np.divmod(edges, base)
    fractions = heights[a] / (heights[a] - heights[b])
    crossings = vertices[a] + fractions[:, None] * (vertices[b] - vertices[a])
    origins = np.arange(len(faces))
    for _ in range(2):  # A plane crosses at most two edges of a triangle.
        own = edges_of(faces)
        is_crossed = np.isin(own, edges)
        rows = np.flatnonzero(is_crossed.any(axis=1))
        slots = is_crossed[rows].argmax(axis=1)
        middles = len(vertices) + np.searchsorted(edges, own[rows, slots])
        halves = faces[rows]
        halves[np.arange(len(rows)), slots] = middles
        faces = np.vstack([faces, halves])
        faces[rows, (slots + 1) % 3] = middles
        origins = np.append(origins, origins[rows])
    return np.vstack([vertices, crossings]), faces, origins
