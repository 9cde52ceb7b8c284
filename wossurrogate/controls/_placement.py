"""Where poles go: outside the domain, nearer to it wherever the fit is still poor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..domains import obstacle_of, outer_box, shapes_of
from ..geometry import OBLIQUE
from ._boundary import Boundary, BoundaryPoints
from ._profiles import NEAREST

# Each visit to a corner adds poles at these fractions of the distance to its nearest pole so far.
_CORNER_CHAIN = 0.42 ** np.arange(1, 5)
# Points whose share of the variance is below this fraction of the worst one's can wait.
_PRIORITY_RANGE = 1e-2
_MOST_IMAGES = 32
_REFLECTIONS = 6
_N_GAP_PROBES = 4096
_GAP_PROBE_HEIGHT = 0.4
_GAP_SPACING = 0.33
_MOST_IN_GAPS = 500


class Poles(NamedTuple):
    """Points that are proven to be at least `depths` outside the domain, and their `feet` on it."""

    points: Floats
    depths: Floats
    feet: Floats

    @classmethod
    def none(cls, dim: int) -> Poles:
        return cls(np.empty((0, dim)), np.empty(0), np.empty((0, dim)))

    @classmethod
    def checked(cls, boundary: Boundary, points: Floats, feet: Floats) -> Poles:
        """Those of the points that are outside by far more than rounding."""
        depths = boundary.depth(points)
        outside = depths > max(1e3 * boundary.resolution, 16 * NEAREST)
        outside &= depths > boundary.least_depths(points)
        return cls(points[outside], depths[outside], feet[outside])

    @classmethod
    def joined(cls, *several: Poles) -> Poles:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, rows: Integers | slice) -> Poles:
        return Poles(*(array[rows] for array in self))

    def distances_from(self, points: Floats) -> Floats:
        """The distance from each point to the nearest pole, up to 1."""
        return _least_distances(np.array(points.T, order="C"), np.array(self.points, order="C"))

    def samples(self, boundary: Boundary, each: int) -> BoundaryPoints:
        """Boundary points graded finer than each pole's distance, on both sides of any gap."""
        centres = np.vstack([self.feet, self.points])
        return boundary.around(centres, np.tile(self.depths, 2), each)

    def deepest(self) -> Poles:
        """Those that overlap no deeper pole. Every hole that has a pole keeps at least one."""
        ranked = self.take(np.argsort(-self.depths, kind="stable"))
        gaps = np.linalg.norm(ranked.points[:, None] - ranked.points, axis=2)
        overlaps = gaps < ranked.depths[:, None] + ranked.depths
        return ranked.take(np.flatnonzero(~np.tril(overlaps, -1).any(axis=1)))


def refine(
    boundary: Boundary,
    poles: Poles,
    points: Floats,
    errors: Floats,
    count: int,
    n_walks: float,
    junctions: Floats,
) -> Poles:
    """About `count` more poles at most, behind the boundary points whose errors matter most."""
    equation = boundary.equation
    scales = poles.distances_from(points)
    # An error counts by the share of walks that meet it, and by at least one walk.
    priority = errors**2 * (scales ** min(equation.dim - 1, 2) + 16 / n_walks)
    order = np.argsort(-priority, kind="stable")
    order = order[priority[order] > _PRIORITY_RANGE * priority.max()]
    heights = scales * (0.5 if equation.dim <= 3 else 0.8)
    rows = order[thinned(points[order], _spacing(equation.kappa, heights[order]), count)]
    added = _along_normals(boundary, points[rows], heights[rows])
    if equation.dim == 2:
        chains = _at_corners(boundary, poles, points[rows], heights[rows], count // 3, junctions)
        added = Poles.joined(chains, added)
    every = Poles.joined(poles, added)
    old = len(poles.depths)
    radii = 0.4 * _spacing(equation.kappa, every.depths)
    radii[:old] = 0.0
    kept = thinned(every.points, radii, len(radii))
    return every.take(kept[kept >= old])


def along_gaps(boundary: Boundary) -> Poles:
    """Poles down the middle of thin gaps between walls, unless that would take too many.

    u differs across such a gap, and no fit comes near it until the whole gap is lined.
    """
    even = boundary.uniform(_N_GAP_PROBES)
    feet = even.points[even.is_wall]
    poles = _along_normals(boundary, feet, np.full(len(feet), _GAP_PROBE_HEIGHT))
    # Thinned in order along the gap, they are spaced evenly.
    poles = poles.take(np.argsort(poles.points @ OBLIQUE[: feet.shape[1]], kind="stable"))
    poles = poles.take(np.flatnonzero(poles.depths < _GAP_PROBE_HEIGHT / 4))
    poles = front = poles.take(thinned(poles.points, _GAP_SPACING * poles.depths, _MOST_IN_GAPS))
    # The line goes on through the gap's mouth, with the spacing growing as the room does.
    while len(front.depths) and len(poles.depths) < _MOST_IN_GAPS:
        ahead = front.depths[:, None] * boundary.outward(front.points, 2 * front.depths)
        widens = (boundary.depth(front.points + 2 * ahead) > 1.3 * front.depths) & (
            front.depths < 1
        )
        added = Poles.checked(
            boundary, (front.points + _GAP_SPACING * ahead)[widens], front.feet[widens]
        )
        every = Poles.joined(poles, added)
        old = len(poles.depths)
        radii = np.append(np.zeros(old), 0.6 * _GAP_SPACING * added.depths)
        kept = thinned(every.points, radii, len(radii))
        poles = every.take(kept)
        front = every.take(kept[old:])
    return poles if len(poles.depths) < _MOST_IN_GAPS else Poles.none(boundary.equation.dim)


def beyond_faces(boundary: Boundary) -> Poles:
    """Poles in line with the middle of each face of the bounding box, and one at its centre."""
    normals = boundary.equation.face_normals()
    supports = boundary.equation.support(normals, boundary.domain.bounds)[:, None]
    points = np.vstack([2 * supports * normals, np.zeros(boundary.equation.dim)])
    return Poles.checked(boundary, points, boundary.nearest(points).points)


def mirror_images(boundary: Boundary) -> Poles:
    """The sources' images in the nearest piece of the boundary, nearest first.

    A source that is itself outside the domain is its own image.
    """
    if not len(sources := boundary.sources):
        return Poles.none(boundary.equation.dim)
    feet = boundary.nearest(sources).points
    points = np.where(boundary.depth(sources)[:, None] > 0, sources, 2 * feet - sources)
    images = Poles.checked(boundary, points, feet)
    images = images.take(np.argsort(images.depths, kind="stable"))
    return images.take(thinned(images.points, 1e-6 * images.depths, _MOST_IMAGES))


def behind_faces(boundary: Boundary, points: Floats) -> Poles:
    """The points' images in the faces of an infinite box, and the images of those."""
    equation = boundary.equation
    box = outer_box(boundary.domain)
    if box is None:
        return Poles.none(equation.dim)
    normals = equation.face_normals()[np.isfinite(box.bounds[::-1]).ravel()][:, None]
    levels = equation.support(normals[:, 0], boundary.domain.bounds)[:, None, None]
    images = np.empty((0, equation.dim))
    for _ in range(_REFLECTIONS):
        heights = levels - (normals * points).sum(axis=2, keepdims=True)
        points = (points + 2 * heights * normals)[heights[..., 0] > 0][:_MOST_IMAGES]
        images = np.vstack([images, points])
    images = images[:_MOST_IMAGES]
    return Poles.checked(boundary, images, boundary.nearest(images).points)


def under_peak(boundary: Boundary) -> Poles:
    """A row of poles behind the most unusual value on an infinite face."""
    points, values = boundary.spread[:2]
    foot = points[np.argmax(np.abs(values - np.median(values)))]
    heights: Floats = np.exp2(-np.arange(_REFLECTIONS))
    return _along_normals(boundary, np.tile(foot, (len(heights), 1)), heights)


def within_obstacle(boundary: Boundary) -> Poles:
    """The deepest of some points in each piece of what an open domain lies outside of."""
    equation = boundary.equation
    obstacle = obstacle_of(boundary.domain)
    if obstacle is None:
        return Poles.none(equation.dim)
    centres = [shape.bounds.mean(axis=0) for shape in shapes_of(obstacle)[:_MOST_IMAGES]]
    points = equation.to_lanes(np.vstack([*centres, obstacle.sample(256, boundary.rng)])).T
    poles = Poles.checked(boundary, points, points).deepest().take(slice(_MOST_IMAGES))
    return poles._replace(feet=boundary.nearest(poles.points).points)


def thinned(points: Floats, radii: Floats, limit: int) -> Integers:
    """The first rows, up to a limit, that have no earlier chosen row within their radius."""
    return _thinned(np.array(points, order="C"), np.array(radii), limit)


def _spacing(kappa: float, heights: Floats) -> Floats:
    """Strong drift or killing narrows a pole's mark on the boundary to about √(height/κ)."""
    return 0.7 * heights / np.sqrt(1 + kappa * heights / 4)


def _along_normals(boundary: Boundary, feet: Floats, heights: Floats) -> Poles:
    equation = boundary.equation
    normals = boundary.outward(feet, 1e-3 * heights)
    # Against the drift, a pole's influence dies within a few times 1/|b|.
    against = equation.speed - normals @ equation.drift
    heights = heights / np.maximum(1.0, heights * against / 6)
    best_heights = np.zeros(len(feet))
    best_depths = np.zeros(len(feet))
    pending = np.arange(len(feet))
    for _ in range(8):
        height = heights[pending]
        depth = boundary.depth(feet[pending] + height[:, None] * normals[pending])
        better = (depth > 0.3 * height) & (depth > best_depths[pending])
        best_heights[pending[better]] = height[better]
        best_depths[pending[better]] = depth[better]
        # This is the middle of a straight gap, and the centre of a round hole.
        heights[pending] = np.fmax((height + depth) / 2, height / 4)
        pending = pending[heights[pending] > 1.01 * best_depths[pending]]
        if not len(pending):
            break
    return Poles.checked(boundary, feet + best_heights[:, None] * normals, feet)


def _at_corners(
    boundary: Boundary, poles: Poles, points: Floats, heights: Floats, limit: int, junctions: Floats
) -> Poles:
    """Solutions are singular at corners and junctions, and poles that cluster there fit them."""
    is_near = np.linalg.norm(junctions[:, None] - points, axis=2) <= 2 * heights
    corners = np.vstack(
        [junctions[is_near.any(axis=1)], boundary.corners(points, heights)[1].points]
    )
    corners = corners[thinned(corners, np.full(len(corners), 100 * boundary.resolution), limit)]
    scales = poles.distances_from(corners)
    bisectors = boundary.outward(corners, 1e-2 * scales)
    steps = np.multiply.outer(scales, _CORNER_CHAIN)[..., None] * bisectors[:, None]
    feet = np.repeat(corners, len(_CORNER_CHAIN), axis=0)
    return Poles.checked(boundary, feet + steps.reshape(-1, 2), feet)


@kernel
def _least_distances(lanes: Floats, poles: Floats) -> Floats:
    dim, n = lanes.shape
    least = np.empty(n)
    squares = np.empty(n)
    for i in range(n):
        least[i] = 1.0
    for pole in range(len(poles)):
        for i in range(n):
            squares[i] = 0.0
        for axis in range(dim):
            y = lanes[axis]
            centre = poles[pole, axis]
            for i in range(n):
                squares[i] += (y[i] - centre) * (y[i] - centre)
        for i in range(n):
            least[i] = squares[i] if squares[i] < least[i] else least[i]
    for i in range(n):
        least[i] = np.sqrt(least[i])
    return least


@kernel
def _thinned(points: Floats, radii: Floats, limit: int) -> Integers:
    chosen = np.empty(len(points), np.int64)
    count = 0
    for row in range(len(points)):
        if count == limit:
            break
        is_free = True
        for other in range(count):
            square = 0.0
            for axis in range(points.shape[1]):
                gap = points[row, axis] - points[chosen[other], axis]
                square += gap * gap
            if square < radii[row] * radii[row]:
                is_free = False
                break
        if is_free:
            chosen[count] = row
            count += 1
    return chosen[:count]
