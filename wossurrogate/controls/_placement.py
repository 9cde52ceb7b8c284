"""Where poles go: outside the domain, and nearer to it wherever the fit is still poor.

A pole at depth h marks the boundary over a length of about h. So each new pole goes behind a place
of large misfit, at a fraction of that place's distance from the poles so far, and the poles grade
themselves towards corners, gaps and small holes. Only distances are asked of the domain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..domains import OBLIQUE, obstacle_of, outer_box
from ._basis import Basis, FitOperator
from ._poles import NEAREST, Dipoles, Monopoles, PolePairs
from ._rows import Boundary, Rows, compass, unit_vectors


@dataclass(frozen=True)
class PlacementTuning:
    #: A new pole's height over its place's distance from the poles so far.
    height: float = 0.5
    #: New poles are this fraction of their height apart.
    spacing: float = 0.7
    #: Each visit to a corner adds so many poles, each this fraction as far from it as the last.
    corner_poles: int = 4
    corner_ratio: float = 0.42
    #: Places whose part in the variance is below this fraction of the worst one's can wait.
    priority_range: float = 1e-2
    #: As a fraction of the length of the steps beside a wall, how near a pole may come. Such steps
    #: would turn a finer misfit into noise.
    nearest_to_walls: float = 2e-4
    #: The images of concentrated sources, and the reflections behind them in infinite faces.
    most_images: int = 32
    reflections: int = 6
    #: Hollows are sought from this height down: a shallower one is a hole or a gap.
    probe_height: float = 0.4
    #: The radius of the cluster about a hole's centre, as a fraction of its depth.
    cluster_radius: float = 0.3
    #: Above 3-d a pole is so sharp that only a tighter one acts as a dipole.
    cluster_radius_in_many_dimensions: float = 1e-3
    most_holes: int = 100
    #: Gaps between walls are sought from so many places, and lined at this fraction of their depth.
    gap_probes: int = 4096
    gap_spacing: float = 0.33
    most_in_gaps: int = 500


TUNING = PlacementTuning()


@dataclass(frozen=True, eq=False)
class Poles(Record):
    """Places proven to be at least `depths` outside the domain, and `anchors` on it beside them."""

    places: Floats
    depths: Floats
    anchors: Floats

    @classmethod
    def none(cls, dim: int) -> Poles:
        return cls(np.empty((0, dim)), np.empty(0), np.empty((0, dim)))

    @classmethod
    def checked(cls, boundary: Boundary, places: Floats, anchors: Floats | None = None) -> Poles:
        """Those of the places that are outside by far more than rounding."""
        depths = boundary.depths(places)
        is_outside = depths > max(1e3 * boundary.resolution, 16 * NEAREST)
        if boundary.walls is not None and len(places):
            steps = boundary.walls.scales(boundary.walk_lanes(places)) / boundary.operator.length
            is_outside &= depths > TUNING.nearest_to_walls * steps
        anchors = boundary.closest(places) if anchors is None else anchors
        return cls(places, depths, anchors).take(is_outside)

    def bases(self, operator: FitOperator, with_flux: Poles) -> list[Basis]:
        """Their fundamental solutions.

        In the plane those are dipoles. They carry no flux, so there are monopoles too: one in each
        hole, and one at each pole `with_flux`.
        """
        if not len(self):
            return []
        if operator.dim > 2:
            return [Monopoles.at(operator, self.places, self.depths)]
        dipoles = Dipoles.at(operator, self.places, self.depths)
        few = Poles.joined(with_flux, self.deepest())
        if operator.is_open and not operator.kappa:
            return [dipoles, PolePairs(operator, few.places)] if len(few) > 1 else [dipoles]
        return [dipoles, Monopoles.at(operator, few.places, few.depths)]

    def distances_from(self, places: Floats) -> Floats:
        """The distance from each place to the nearest pole, up to 1."""
        return np.minimum(KDTree(self.places).query(places)[0], 1.0)

    def graded_rows(self, boundary: Boundary, each: int) -> Rows:
        """Rows graded finer than each pole's depth, on both sides of any gap."""
        centres = np.vstack([self.anchors, self.places])
        return boundary.around(centres, np.tile(self.depths, 2), each)

    def deepest(self) -> Poles:
        """Those that overlap no deeper pole. Every hole that has a pole keeps at least one."""
        ranked = self.take(np.argsort(-self.depths, kind="stable"))
        gaps = np.linalg.norm(ranked.places[:, None] - ranked.places, axis=2)
        overlaps = gaps < ranked.depths[:, None] + ranked.depths
        return ranked.take(~np.tril(overlaps, -1).any(axis=1))

    def apart_from(self, earlier: Poles, radii: Floats) -> Poles:
        """Those that have no earlier pole, and none of these before them, within their radius."""
        places = np.vstack([earlier.places, self.places])
        kept = thinned(places, np.append(np.zeros(len(earlier)), radii), len(places))
        return self.take(kept[len(earlier) :] - len(earlier))


def worst_places(misfits: Floats, areas: Floats, rarity: float) -> Integers:
    """The places whose misfits matter, the worst first.

    A misfit counts by the fraction of walks that meet it, which is about its area, and by at least
    a few walks in `rarity`.
    """
    priorities = (misfits / (np.abs(misfits).max() or 1.0)) ** 2 * (areas + 16 / rarity)
    order = np.argsort(-priorities, kind="stable")
    return order[priorities[order] > TUNING.priority_range * priorities.max()]


def refine(
    boundary: Boundary, poles: Poles, places: Floats, misfits: Floats, count: int, rarity: float
) -> Poles:
    """Up to `count` more poles behind the worst boundary places, and more at corners there."""
    dim = boundary.operator.dim
    kappa = boundary.operator.kappa
    scales = poles.distances_from(places)
    heights = TUNING.height * scales
    worst = worst_places(misfits, scales ** min(dim - 1, 2), rarity)
    chosen = worst[thinned(places[worst], _spacing(kappa, heights[worst]), count)]
    added = _along_normals(boundary, places[chosen], heights[chosen])
    if dim == 2:
        chains = _at_corners(boundary, poles, places[chosen], heights[chosen], count // 3)
        added = Poles.joined(chains, added)
    return added.apart_from(poles, 0.4 * _spacing(kappa, added.depths))


def in_holes(boundary: Boundary) -> Poles:
    """A cluster about the deepest place of each hole that is not long.

    No function that is smooth inside a hole carries a flux into it, so a fit gains little until
    every hole has a pole.
    """
    dim = boundary.operator.dim
    anchors = np.vstack([boundary.survey.places, boundary.landmarks])
    found = _along_normals(boundary, anchors, np.full(len(anchors), TUNING.probe_height))
    found = found.take(found.depths < 0.9 * TUNING.probe_height)
    found = found.take(np.argsort(-found.depths, kind="stable"))
    places = found.places[thinned(found.places, found.depths, 4 * TUNING.most_holes)]
    # Climb the depth by a pattern search. In a hole that ends at a peak, and elsewhere it does not.
    steps = np.vstack([np.zeros(dim), compass(dim, 12)])
    for fraction in (0.8, 0.8, 0.4, 0.2, 0.1, 0.05):
        probes = places[:, None] + fraction * boundary.depths(places)[:, None, None] * steps
        places = probes[np.arange(len(places)), boundary.depths(probes).argmax(axis=1)]
    centres = Poles.checked(boundary, places).deepest()
    # One depth away, a round or square hole is much shallower all round. A slot or a bore is not.
    directions = unit_vectors(boundary.rng.standard_normal((128, dim)))
    around = centres.places[:, None] + centres.depths[:, None, None] * directions
    ratios = boundary.depths(around).max(axis=1) / centres.depths
    return _clustered(boundary, centres.take(ratios <= 0.7).take(slice(TUNING.most_holes)))


def _clustered(boundary: Boundary, centres: Poles) -> Poles:
    """The centres and a tight cluster about each, which spans its multipoles of low order."""
    dim = boundary.operator.dim
    radius = TUNING.cluster_radius if dim <= 3 else TUNING.cluster_radius_in_many_dimensions
    spokes = radius * centres.depths[:, None, None] * compass(dim, 6)
    cluster = (centres.places[:, None] + spokes).reshape(-1, dim)
    return Poles.joined(centres, Poles.checked(boundary, cluster))


def along_gaps(boundary: Boundary) -> Poles:
    """Poles down the middle of thin gaps between walls, unless that would take too many.

    u differs across such a gap, and no fit comes near it until the whole gap is lined.
    """
    dim = boundary.operator.dim
    even = boundary.uniform(TUNING.gap_probes)
    anchors = even.places[~even.is_value]
    poles = _along_normals(boundary, anchors, np.full(len(anchors), TUNING.probe_height))
    poles = poles.take(poles.depths < TUNING.probe_height / 4)
    # Thinned in order along the gap, they are spaced evenly.
    poles = poles.take(np.argsort(poles.places @ OBLIQUE[:dim], kind="stable"))
    poles = poles.take(
        thinned(poles.places, TUNING.gap_spacing * poles.depths, TUNING.most_in_gaps)
    )
    # The line goes on through the gap's mouth, with the spacing growing as the room does.
    front = poles
    while len(front) and len(poles) < TUNING.most_in_gaps:
        ahead = front.depths[:, None] * boundary.outward(front.places, 2 * front.depths)
        widens = boundary.depths(front.places + 2 * ahead) > 1.3 * front.depths
        widens &= front.depths < 1
        places = front.places + TUNING.gap_spacing * ahead
        front = Poles.checked(boundary, places[widens], front.anchors[widens])
        front = front.apart_from(poles, 0.6 * TUNING.gap_spacing * front.depths)
        poles = Poles.joined(poles, front)
    return poles if len(poles) < TUNING.most_in_gaps else Poles.none(dim)


def under_peaks(boundary: Boundary) -> Poles:
    """Behind each narrow peak of the data, poles at every scale from its width upwards."""
    several = [Poles.none(boundary.operator.dim)]
    for peak in boundary.peaks():
        heights = peak.width / boundary.operator.length * np.exp2(np.arange(32))
        heights = heights[heights < TUNING.probe_height]
        anchors = boundary.operator.to_places(np.tile(peak.point, (len(heights), 1)))
        several.append(_along_normals(boundary, anchors, heights))
    return Poles.joined(*several)


def beyond_faces(boundary: Boundary) -> Poles:
    """Poles in line with the middle of each face of the bounding box, and one at its centre."""
    normals = boundary.operator.face_normals()
    supports = boundary.operator.support(normals, boundary.domain.bounds)[:, None]
    return Poles.checked(boundary, np.vstack([2 * supports * normals, 0 * normals[0]]))


def _within_obstacle(boundary: Boundary) -> Poles:
    """The deepest of some places in each piece of what an open domain lies outside of."""
    obstacle = obstacle_of(boundary.domain)
    if obstacle is None:
        return Poles.none(boundary.operator.dim)
    centres = [shape.bounds.mean(axis=0) for shape in obstacle.shapes()[: TUNING.most_images]]
    places = boundary.operator.to_places(np.vstack([*centres, obstacle.sample(256, boundary.rng)]))
    return Poles.checked(boundary, places).deepest().take(slice(TUNING.most_images))


def images(boundary: Boundary) -> Poles:
    """The poles of the method of images, for the concentrated sources and for obstacles.

    An open domain with neither gets a row of poles behind the most unusual value on its faces.
    """
    cores = _within_obstacle(boundary)
    potential = boundary.problem.potential
    sources = cores.places[:0]
    if potential is not None:
        sources = boundary.operator.to_places(potential.centres)
    behind = _behind_faces(boundary, np.vstack([sources, cores.places]))
    if boundary.operator.dim > 3:  # Below, the later stages' poles do as well.
        cores = _clustered(boundary, cores)
    poles = Poles.joined(_mirror_images(boundary, sources), behind, cores)
    if boundary.operator.is_open and not len(poles):
        values = boundary.survey.values
        peak = boundary.survey.places[np.argmax(np.abs(values - np.median(values)))]
        heights = np.exp2(-np.arange(TUNING.reflections))
        poles = _along_normals(boundary, np.tile(peak, (len(heights), 1)), heights)
    return poles.take(thinned(poles.places, 1e-6 * poles.depths, len(poles)))


def _mirror_images(boundary: Boundary, sources: Floats) -> Poles:
    """In the closest piece of the boundary, nearest first. A source outside is its own image."""
    closest = boundary.closest(sources)
    places = np.where(boundary.depths(sources)[:, None] > 0, sources, 2 * closest - sources)
    poles = Poles.checked(boundary, places, closest)
    poles = poles.take(np.argsort(poles.depths, kind="stable"))
    return poles.take(thinned(poles.places, 1e-6 * poles.depths, TUNING.most_images))


def _behind_faces(boundary: Boundary, places: Floats) -> Poles:
    """The places' images in the faces of an infinite box, and the images of those."""
    operator = boundary.operator
    box = outer_box(boundary.domain)
    if box is None:
        return Poles.none(operator.dim)
    normals = operator.face_normals()[np.isfinite(box.bounds[::-1]).ravel()][:, None]
    levels = operator.support(normals[:, 0], boundary.domain.bounds)[:, None, None]
    generations = []
    for _ in range(TUNING.reflections):
        heights = levels - (normals * places).sum(axis=2, keepdims=True)
        places = (places + 2 * heights * normals)[heights[..., 0] > 0][: TUNING.most_images]
        generations.append(places)
    return Poles.checked(boundary, np.vstack(generations)[: TUNING.most_images])


def _spacing(kappa: float, heights: Floats) -> Floats:
    """Strong drift or killing narrows a pole's mark on the boundary to about √(height/κ)."""
    return TUNING.spacing * heights / np.sqrt(1 + kappa * heights / 4)


def _along_normals(boundary: Boundary, anchors: Floats, heights: Floats) -> Poles:
    """Poles at these heights behind boundary places, or lower where there is no such room."""
    heights = heights.copy()
    normals = boundary.outward(anchors, 1e-3 * heights)
    best_heights = np.zeros(len(anchors))
    best_depths = np.zeros(len(anchors))
    pending = np.arange(len(anchors))
    for _ in range(8):
        height = heights[pending]
        depth = boundary.depths(anchors[pending] + height[:, None] * normals[pending])
        better = (depth > 0.3 * height) & (depth > best_depths[pending])
        best_heights[pending[better]] = height[better]
        best_depths[pending[better]] = depth[better]
        # This is the middle of a straight gap, and the centre of a round hole.
        heights[pending] = np.fmax((height + depth) / 2, height / 4)
        pending = pending[heights[pending] > 1.01 * best_depths[pending]]
        if not len(pending):
            break
    return Poles.checked(boundary, anchors + best_heights[:, None] * normals, anchors)


def _at_corners(
    boundary: Boundary, poles: Poles, places: Floats, heights: Floats, limit: int
) -> Poles:
    """Solutions are singular at corners and junctions, and poles that cluster there fit them."""
    junctions = boundary.junctions
    is_near = np.linalg.norm(junctions[:, None] - places, axis=2) <= 2 * heights
    corners = boundary.operator.to_places(boundary.corners(places, heights)[1])
    corners = np.vstack([junctions[is_near.any(axis=1)], corners])
    corners = corners[thinned(corners, np.full(len(corners), 100 * boundary.resolution), limit)]
    scales = poles.distances_from(corners)
    bisectors = boundary.outward(corners, 1e-2 * scales)
    chain = TUNING.corner_ratio ** np.arange(1, TUNING.corner_poles + 1)
    steps = np.multiply.outer(scales, chain)[..., None] * bisectors[:, None]
    anchors = np.repeat(corners, len(chain), axis=0)
    return Poles.checked(boundary, anchors + steps.reshape(-1, 2), anchors)


def thinned(places: Floats, radii: Floats, limit: int) -> Integers:
    """The first rows, up to a limit, that have no earlier chosen row within their radius."""
    return _thinned(np.array(places, order="C"), np.array(radii), limit)


@kernel
def _thinned(places: Floats, radii: Floats, limit: int) -> Integers:
    chosen = np.empty(len(places), np.int64)
    count = 0
    for row in range(len(places)):
        if count == limit:
            break
        is_free = True
        for other in range(count):
            square = 0.0
            for axis in range(places.shape[1]):
                gap = places[row, axis] - places[chosen[other], axis]
                square += gap * gap
            if square < radii[row] * radii[row]:
                is_free = False
                break
        if is_free:
            chosen[count] = row
            count += 1
    return chosen[:count]
