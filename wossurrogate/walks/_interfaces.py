"""Plain walks through several materials.

Away from all facets a walk takes the usual step on a sphere, with its material's k, c and f. From a
small depth δ it moves to the facet, and steps from there onto a half sphere of radius R. The mean
depth of that half sphere is μR, so it stands behind the resistance r = μR/k:

- On an interface the walk first changes sides with the chance (rᵢ − δ/kᵢ)/(rᵢ + Ω + rⱼ). That is a
  voltage divider, and it is exact if u is linear on each side.
- On a wall with k ∂ₙu + h u = H it collects λH, with λ = (r − δ/k)/(1 + h r), and its weight is
  multiplied by 1 − λh.

R is θ times the length on which u can bend, which is at most a few times the distance to any facet
of another kind or direction. So the bias is of order θ², and steps shrink towards edges. Within ε
of an edge a walk jumps away within its own material. Where u varies like r^α, that leaves a bias of
order ε^(2α), and the walls' flux within ε is lost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import hyp0f1

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..domains import STACK_SIZE, Tree, build_tree, in_space, nearest, squared_distance, squared_gap
from ..problems import PreparedProblem
from ..sampling import ACCEPTANCE, LENGTHS, RETRY, SOURCE, Words, branch_words, uniform_pairs


@dataclass(frozen=True)
class InterfaceTuning:
    #: R is at most this many times θ of the distance to an unlike facet, ...
    edge_factor: float = 4.0
    #: ... which is one that has turned by this many radians. On a curve R is then θ radii.
    turn: float = 0.25
    #: A walk moves to a facet from a depth of up to this many times θR.
    depth_factor: float = 2.0
    #: θ starts at this fraction and grows, so that a start beside rough wall data resolves them.
    first_fraction: float = 1 / 8
    growth: float = 1.3
    #: ε is this fraction of the least volume over area of any material, times θ^max(2, 1/α).
    core_fraction: float = 0.08
    #: A jump is up to this many ε long, and a walk stops at a value within this many.
    jump: float = 4.0
    shell: float = 0.1
    #: Where a source varies, it is sampled as if nothing were killed, so κR is at most so many θ.
    screened_factor: float = 3.0
    #: Roulette starts under this weight.
    least_weight: float = 0.25


TUNING = InterfaceTuning()
# The mean of |ξ·n| over unit vectors ξ, in each dimension.
_MEAN_DEPTHS = {1: 1.0, 2: 2 / math.pi, 3: 0.5}


class Payoffs(NamedTuple):
    """For each walk: what it collected, its steps, and whether the limit on those ended it."""

    values: Floats
    steps: Integers
    is_truncated: Booleans


@dataclass(frozen=True, eq=False)
class _Lanes(Record):
    """The walks that are running. Positions are whitened, and have three coordinates."""

    walks: Integers
    words: Words
    positions: Floats
    materials: Integers
    weights: Floats

    def uniforms(self, tag: int) -> tuple[Floats, Floats]:
        return uniform_pairs(self.words, len(self.words), tag)


class InterfaceWalker:
    """For constant k and c in each material, and no drift. Each interface has one facet here."""

    def __init__(self, problem: PreparedProblem) -> None:
        self._problem = problem
        self._boundary = problem.data.boundary
        self._dim = dim = problem.domain.dim
        self._frame = problem.domain.geometry(problem.operator.matrix).frame
        materials = problem.material_data
        self._k = np.array([x.diffusivity.constant for x in materials], float)
        self._k *= problem.operator.time_scale / 2
        self._c = np.array([x.reaction.constant for x in materials], float)
        self._f = np.array([x.source.constant for x in materials], float)

        facets = problem.partition.facets()
        vertices = self._whitened(facets.vertices)
        rows = np.flatnonzero(facets.material > facets.other)
        self._tree, faces, order = build_tree(vertices, facets.faces[rows][:, [0, 1 % dim, -1]])
        rows = rows[order]
        self._anchors = vertices[faces[:, 0]]
        self._inner = facets.material[rows]
        self._outer = facets.other[rows]
        self._parts = facets.part[rows]
        normals = in_space(facets.normals[rows] @ self._frame.matrix)
        #: The flux through a facet is k times this, times the slope along the whitened normal.
        self._flux_factors = np.linalg.norm(normals, axis=1)
        self._normals = normals / self._flux_factors[:, None]
        self._is_dirichlet = (self._outer < 0) & ~self._boundary.is_wall[self._parts]
        conditions = np.where(self._outer < 0, self._boundary.field_indices(self._parts), -1)
        kinds = np.column_stack([self._inner, self._outer, conditions])
        self._kinds = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()

        #: For each material, the longest length on which u may bend. The last is for the outside.
        self._lengths = np.full(len(materials) + 1, np.inf)
        present = np.unique(facets.material)
        for material in present:
            own = vertices[facets.faces[facets.material == material].ravel()]
            self._lengths[material] = np.linalg.norm(np.ptp(own, axis=0)) / 2
        with np.errstate(divide="ignore"):
            self._screening_lengths = np.sqrt(self._k / self._c)
        self._lengths[:-1] = np.minimum(self._lengths[:-1], self._screening_lengths)
        areas = np.bincount(facets.material, facets.areas)[present]
        self._thinnest = float((problem.partition.volumes[present] / areas).min())

    def _whitened(self, points: Floats) -> Floats:
        return in_space(self._frame.to_lanes(points).T)

    def _to_user(self, positions: Floats) -> Floats:
        lanes = np.ascontiguousarray(positions[:, : self._dim].T)
        return self._frame.to_points(lanes, len(positions))

    def run(
        self,
        starts: Floats,
        words: Words,
        ratio: float,
        shell: float | None,
        max_steps: int,
        check: Callable[[], None],
    ) -> Payoffs:
        """One walk from each of the users' points, with θ = `ratio`."""
        n = len(starts)
        materials = self._problem.partition.material_at(starts)
        lanes = _Lanes(np.arange(n), words.copy(), self._whitened(starts), materials, np.ones(n))
        power = max(2.0, 1 / self._problem.least_exponent)
        core = TUNING.core_fraction * self._thinnest * ratio**power
        result = Payoffs(np.zeros(n), np.full(n, max_steps), np.zeros(n, bool))
        present_ratio = TUNING.first_fraction * ratio
        for count in range(max_steps):
            check()
            branch_words(lanes.words, len(lanes), LENGTHS)
            self._step(lanes, result.values, present_ratio, core, shell or TUNING.shell * core)
            present_ratio = min(TUNING.growth * present_ratio, ratio)
            has_ended = lanes.weights == 0
            if has_ended.any():
                result.steps[lanes.walks[has_ended]] = count
                lanes = lanes.take(~has_ended)
                if not len(lanes):
                    break
        result.is_truncated[lanes.walks] = True
        return result

    def _step(self, lanes: _Lanes, totals: Floats, ratio: float, core: float, shell: float) -> None:
        """Move each walk once, and add to its total. One that ends gets the weight 0."""
        facets, radii = self._measure(lanes)
        rows = np.flatnonzero(self._is_dirichlet[facets] & (radii <= shell))
        if len(rows):
            points = self._on_boundary(lanes.positions[rows])
            values = self._boundary(points, self._parts[facets[rows]])
            totals[lanes.walks[rows]] += lanes.weights[rows] * values
            lanes.weights[rows] = 0.0

        longest = ratio * np.minimum(self._lengths[self._inner], self._lengths[self._outer])[facets]
        rows = np.flatnonzero(radii <= np.maximum(TUNING.depth_factor * ratio * longest, core))
        fraction = TUNING.edge_factor * ratio
        room = np.maximum(longest[rows] / fraction, core)
        tree = self._tree, self._kinds, self._normals, math.cos(TUNING.turn)
        _lower_to_unlike(*tree, lanes.positions[rows], facets[rows], room)
        contact_radii = np.minimum(fraction * room, longest[rows])
        at_edge = rows[room < core]
        is_contact = radii[rows] <= TUNING.depth_factor * ratio * contact_radii
        is_contact &= (room >= core) & ~self._is_dirichlet[facets[rows]]
        rows = rows[is_contact]

        directions = self._directions(*lanes.uniforms(RETRY))
        inward = np.zeros_like(directions)
        self._meet(lanes, totals, rows, facets[rows], radii[rows], contact_radii[is_contact])
        inward[rows] = self._normals[facets[rows]]
        inward[rows[lanes.materials[rows] == self._inner[facets[rows]]]] *= -1.0
        radii[rows] = contact_radii[is_contact]
        radii[at_edge] = 0.0
        radii = self._collect(lanes, totals, radii, inward, ratio)
        lanes.positions[:] += radii[:, None] * _folded(directions, inward)
        if len(at_edge):
            lengths = TUNING.jump * core * lanes.uniforms(ACCEPTANCE)[0][at_edge]
            self._jump(lanes, at_edge, lengths[:, None] * directions[at_edge])

    def _sides(self, positions: Floats) -> tuple[Integers, Floats, Floats, Booleans]:
        """The nearest facet, its distance, the height over it, and whether that tells the side."""
        facets, distances = nearest(self._tree, positions)
        heights = np.einsum("ni,ni->n", positions - self._anchors[facets], self._normals[facets])
        return facets, distances, heights, np.abs(heights) > (1 - 1e-4) * distances

    def _measure(self, lanes: _Lanes) -> tuple[Integers, Floats]:
        """The nearest facets and distances. A step that has passed a curved face is mirrored."""
        facets, distances, heights, is_sure = self._sides(lanes.positions)
        behind = np.where(heights > 0, self._inner[facets], self._outer[facets])
        rows = np.flatnonzero(is_sure & (behind == lanes.materials))
        lanes.positions[rows] -= 2 * heights[rows, None] * self._normals[facets[rows]]
        return facets, distances

    def _jump(self, lanes: _Lanes, rows: Integers, moves: Floats) -> None:
        """Make those of the moves that surely end in the walk's own material."""
        ends = lanes.positions[rows] + moves
        facets, _, heights, is_sure = self._sides(ends)
        found = np.where(heights > 0, self._outer[facets], self._inner[facets])
        is_made = is_sure & (found == lanes.materials[rows])
        lanes.positions[rows[is_made]] = ends[is_made]

    def _meet(
        self,
        lanes: _Lanes,
        totals: Floats,
        rows: Integers,
        facets: Integers,
        depths: Floats,
        radii: Floats,
    ) -> None:
        """Move these walks to their facets, and there let them cross, or pay them for the wall."""
        normals = self._normals[facets]
        heights = np.einsum("ni,ni->n", lanes.positions[rows] - self._anchors[facets], normals)
        lanes.positions[rows] -= heights[:, None] * normals
        own = lanes.materials[rows]
        other = np.where(own == self._inner[facets], self._outer[facets], self._inner[facets])
        lengths = _MEAN_DEPTHS[self._dim] * radii / self._flux_factors[facets]
        resistances = lengths / self._k[own]
        nearer = resistances - depths / (self._flux_factors[facets] * self._k[own])

        assert self._problem.materials is not None
        beyond = self._problem.materials.resistances[own, other] + lengths / self._k[other]
        draws = lanes.uniforms(ACCEPTANCE)[0][rows]
        crosses = (other >= 0) & (draws * (resistances + beyond) < nearer)
        lanes.materials[rows[crosses]] = other[crosses]

        is_wall = other < 0
        rows = rows[is_wall]
        parts = self._parts[facets[is_wall]]
        h = self._boundary.constant_transfers[parts]
        inflows = self._boundary.constant_inflows[parts]
        if np.isnan(h + inflows).any():
            points = self._on_boundary(lanes.positions[rows])
            h = self._boundary.transfer(points, parts)
            inflows = self._boundary.inflow(points, parts, None, points)
        factors = nearer[is_wall] / (1 + h * resistances[is_wall])
        totals[lanes.walks[rows]] += lanes.weights[rows] * factors * inflows
        lanes.weights[rows] *= 1 - factors * h

    def _collect(
        self, lanes: _Lanes, totals: Floats, radii: Floats, inward: Floats, ratio: float
    ) -> Floats:
        """Pay the source within each ball, and kill. Returns the radii, which may be shorter."""
        materials = lanes.materials
        sources = self._f[materials]
        rows = np.flatnonzero(np.isnan(sources) & (lanes.weights != 0))
        if len(rows):
            longest = TUNING.screened_factor * ratio * self._screening_lengths[materials[rows]]
            radii[rows] = np.minimum(radii[rows], longest)
            first, second = lanes.take(rows).uniforms(SOURCE + 8)
            # The Green's function's radial law.
            lengths = radii[rows] * first ** (1 / self._dim) * np.sqrt(second)
            directions = _folded(self._directions(*lanes.take(rows).uniforms(SOURCE)), inward[rows])
            points = self._in_domain(lanes.positions[rows] + lengths[:, None] * directions)
            sources[rows] = self._problem.coefficient_at("source", points, None, materials[rows])

        times = radii**2 / (2 * self._dim * self._k[materials])
        rows = np.flatnonzero(self._c[materials] * times > 1e-8)
        rates = self._c[materials[rows]]
        survivals = 1 / hyp0f1(self._dim / 2, rates * times[rows] * self._dim / 2)
        times[rows] = (1 - np.nan_to_num(survivals)) / rates
        totals[lanes.walks] += lanes.weights * times * np.nan_to_num(sources)
        lanes.weights[:] *= np.maximum(1 - self._c[materials] * times, 0.0)

        rows = np.flatnonzero(lanes.weights < TUNING.least_weight)
        raised = 2 * TUNING.least_weight
        goes_on = raised * lanes.uniforms(ACCEPTANCE)[1][rows] < lanes.weights[rows]
        lanes.weights[rows] = np.where(goes_on, raised, 0.0)
        return radii

    def _directions(self, first: Floats, second: Floats) -> Floats:
        if self._dim == 1:
            return in_space(np.sign(first - 0.5)[:, None])
        heights = 2 * second - 1 if self._dim == 3 else np.zeros(len(second))
        widths = np.sqrt(1 - heights**2)
        angles = 2 * np.pi * first
        return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])

    def _on_boundary(self, positions: Floats) -> Floats:
        return self._problem.domain.closest_points(self._to_user(positions))[0]

    def _in_domain(self, positions: Floats) -> Floats:
        """A half ball reaches past a curved face, where the source may be undefined."""
        points = self._to_user(positions)
        is_outside = self._problem.domain.signed_distance_bound(points) < 0
        if is_outside.any():
            points[is_outside] = self._on_boundary(positions[is_outside])
        return points

    def __reduce__(self) -> tuple[Any, ...]:
        return InterfaceWalker, (self._problem,)


def _folded(directions: Floats, inward: Floats) -> Floats:
    """The directions, mirrored where they oppose these unit vectors, which may also be 0."""
    against = np.minimum(np.einsum("ni,ni->n", directions, inward), 0.0)
    return directions - 2 * against[:, None] * inward


@kernel
def _lower_to_unlike(
    tree: Tree,
    kinds: Integers,
    normals: Floats,
    least_cosine: float,
    points: Floats,
    facets: Integers,
    distances: Floats,
) -> None:
    """Lower each distance to that of the nearest facet of another kind or direction."""
    table, boxes, links = tree
    stack = np.empty(STACK_SIZE, np.int64)
    for i in range(len(points)):
        point = (points[i, 0], points[i, 1], points[i, 2])
        own = facets[i]
        best = distances[i] ** 2
        stack[0] = 0
        top = 1
        while top > 0:
            top -= 1
            node = stack[top]
            if squared_gap(boxes, node, point) >= best:
                continue
            first = links[node, 0]
            size = links[node, 1]
            for facet in range(first, first + size):
                cosine = 0.0
                for axis in range(3):
                    cosine += normals[own, axis] * normals[facet, axis]
                if kinds[facet] != kinds[own] or cosine < least_cosine:
                    best = min(best, squared_distance(table, facet, point))
            if size == 0:
                stack[top] = first
                stack[top + 1] = first + 1
                top += 2
        distances[i] = math.sqrt(best)
