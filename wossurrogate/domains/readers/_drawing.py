"""A drawing's curves, cut into sides, and the region that they enclose.

Open curves are chained into rings. A ring's depth is the number of rings round it, and the region
is built depth by depth: rings of even depth are added, and those of odd depth are cut away. So a
ring that lies within another is a hole even if it touches that one, and rings side by side unite.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from operator import xor
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers, brief
from .._polygon import Polygon
from .._simplices import diagonal_of, first_equal_row, ring_sides
from ._elements import OUTLINE_TOLERANCE, ROUNDING, Elements, Section, Sizing, refuse_more
from ._outlines import (
    DRAWING_SEAMS,
    Ring,
    chained_rings,
    import_shapely,
    joined,
    named_polygon,
    plane_axes,
    polygons_in,
    rings_round,
    snapped,
    without_stray_lines,
)

MAX_SEGMENTS = 5_000_000
# Unless a tolerance is given, a chord also stays within this fraction of its length of its arc, so
# that a small circle in a large drawing still has 64 sides.
_SAGITTA = 0.02


class Arc(NamedTuple):
    """A smooth piece: `points` maps parameters to shape (n, 3). Between `knots` it bends little."""

    points: Callable[[Floats], Floats]
    knots: Floats


# An arc, or the corners of a straight run, of shape (n, 3).
Piece = Arc | Floats


class Clip(NamedTuple):
    """What shows through: the union of some closed outlines. `name` is for messages."""

    name: str
    outlines: tuple[Sequence[Piece], ...]


class Curve(NamedTuple):
    """Pieces that follow each other. A blank shape is cut from the earlier ones that it meets.

    The subpaths of one filled path have the same `fill`: a number for the path, and its fill rule.
    """

    section: Section
    pieces: Sequence[Piece]
    is_closed: bool
    clips: tuple[Clip, ...] = ()
    is_blank: bool = False
    fill: tuple[int, str] | None = None


class Drawing(NamedTuple):
    """Curves, and filled areas, each of which is the inside of some loops by the even-odd rule."""

    curves: Sequence[Curve]
    areas: Sequence[Sequence[Curve]]
    metres: float | None


def transformed(piece: Piece, matrix: Floats) -> Piece:
    """A piece under a 4 × 4 transform."""

    def moved(points: Floats) -> Floats:
        return points @ matrix[:3, :3].T + matrix[:3, 3]

    if isinstance(piece, Arc):
        return Arc(lambda parameters: moved(piece.points(parameters)), piece.knots)
    return moved(piece)


def rough_points(pieces: Sequence[Piece]) -> Floats:
    """The corners, and a few points of each arc."""
    return np.vstack([x.points(x.knots) if isinstance(x, Arc) else x for x in pieces])


def polygon_from_drawing(
    drawing: Drawing, sizing: Sizing, name: str | None, fill_holes: bool
) -> Polygon:
    """The region that a drawing shows, in the domain's unit."""
    cutter = _Cutter(drawing, sizing)
    rings, curves, sections = _rings(cutter, fill_holes)
    shapely = import_shapely()
    shapes = [shapely.Polygon(ring.points) for ring in rings]
    if not shapely.is_valid(shapes).all():
        # `Polygon` takes slits and rings that touch themselves, and says where one crosses itself.
        polygon = named_polygon(rings, sections, name)
        if drawing.areas or any(curve.clips for curve in curves):
            raise ValueError("an outline touches itself. Draw it as separate closed shapes.")
        return polygon._standing_for_curves(cutter.chord_error)
    for ring in _rings_of_areas(cutter, shapes):
        rings.append(ring)
        curves.append(Curve(Section(), [], True))
        shapes.append(shapely.Polygon(ring.points))
    outlines = shapely.boundary(shapes)
    touching = shapely.STRtree(outlines).query(outlines, "dwithin", cutter.slack) if rings else []
    if np.size(touching) > 2 * len(rings) or any(curve.clips for curve in curves):
        whole = _nested(np.array(shapes), curves, cutter)
        rings = rings_round(whole, *_sides(rings))
    return named_polygon(rings, sections, name)._standing_for_curves(cutter.chord_error)


def drawing_as_segments(drawing: Drawing, sizing: Sizing) -> Elements:
    """The curves alone, in the domain's unit, for a file that is one stretch of a boundary."""
    if drawing.areas or any(curve.clips for curve in drawing.curves):
        raise ValueError("filled or clipped shapes cannot be a patch. Give only lines and curves.")
    cutter = _Cutter(drawing, sizing)
    objects = []
    for curve in cutter.curves:
        points, is_closed = cutter.cut(curve.pieces, curve.is_closed)
        starts = np.arange(len(points) if is_closed else len(points) - 1)
        objects.append((Section(), points, np.column_stack([starts, (starts + 1) % len(points)])))
    return replace(Elements.from_objects(objects), metres=drawing.metres)


class _Cutter:
    """Cuts one drawing's curves into sides, in the domain's unit.

    Outlines that were drawn to coincide come out within `slack` of each other.
    """

    def __init__(self, drawing: Drawing, sizing: Sizing) -> None:
        self.curves = [curve for curve in drawing.curves if curve.pieces]
        self.areas = drawing.areas
        everything = [*self.curves, *(loop for area in self.areas for loop in area)]
        pieces = list(chain.from_iterable(curve.pieces for curve in everything))
        if not pieces:
            raise ValueError(
                "the drawing has no lines or curves. Convert text and images to paths."
            )
        self._rough = rough_points(pieces)
        if not np.abs(self._rough).max() < 1e100:
            raise ValueError("a coordinate is NaN or infinite. Give finite numbers.")
        self._size = diagonal_of(self._rough)
        self._factor = sizing.factor(drawing.metres)
        self._tolerance = sizing.chord_error(drawing.metres, self._size, OUTLINE_TOLERANCE)
        self._sagitta = _SAGITTA if sizing.tolerance is None else np.inf
        self._count = 0
        self._regions: dict[int, Any] = {}
        self._axes: Integers | None = None
        chord_error = self._tolerance if any(isinstance(x, Arc) for x in pieces) else 0
        self.slack = self._factor * (ROUNDING * self._size + chord_error)
        self.chord_error = self._factor * chord_error
        numbers = dict.fromkeys(curve.section for curve in everything)
        self.numbers = {section: index for index, section in enumerate(numbers)}

    def cut(self, pieces: Sequence[Piece], is_closed: bool) -> tuple[Floats, bool]:
        """The vertices, of shape (n, 3), and whether the last one joins the first."""
        runs = [
            _cut(x, self._tolerance, self._sagitta) if isinstance(x, Arc) else x for x in pieces
        ]
        # Each piece ends where the next begins, but for rounding.
        points = np.vstack([*(run[:-1] for run in runs), runs[-1][-1:]])
        if len(points) > 3 and np.abs(points[0] - points[-1]).max() <= 1e-9 * self._size:
            points = points[:-1]
            is_closed = True
        self._count += len(points)
        refuse_more(self._count, MAX_SEGMENTS, "segments or more at this tolerance")
        return self._factor * points, is_closed

    def flat(self, pieces: Sequence[Piece], is_closed: bool) -> tuple[Floats, bool]:
        """`cut`, in the drawing's plane."""
        if self._axes is None:
            self._axes = plane_axes(self._rough)
        points, is_closed = self.cut(pieces, is_closed)
        return points[:, self._axes], is_closed

    def filled(self, pieces: Sequence[Piece]) -> Any:
        """The inside of a closed outline, as a valid shape."""
        shapely = import_shapely()
        points = self.flat(pieces, True)[0]
        shape = shapely.make_valid(shapely.Polygon(points if len(points) > 2 else None))
        return shapely.MultiPolygon(polygons_in(shape))

    def region(self, clip: Clip) -> Any:
        if id(clip) not in self._regions:
            shapes = [self.filled(outline) for outline in clip.outlines if outline]
            self._regions[id(clip)] = import_shapely().union_all(shapes)
        return self._regions[id(clip)]

    def clipped(self, shape: Any, clips: Sequence[Clip]) -> Any:
        for clip in clips:
            shape = import_shapely().MultiPolygon(polygons_in(shape & self.region(clip)))
        return shape

    def cutting(self, clips: Sequence[Clip], points: Floats) -> tuple[Clip, ...]:
        """The clips that hide any of a curve. Most only repeat the page."""
        if not clips:
            return ()
        hull = import_shapely().MultiPoint(points).convex_hull
        return tuple(x for x in clips if not self.region(x).buffer(self.slack).covers(hull))


def _cut(arc: Arc, tolerance: float, sagitta: float) -> Floats:
    """Halve each chord until the points at its quarters are near enough to it."""
    knots = arc.knots
    is_open = np.ones(len(arc.knots) - 1, dtype=bool)
    while is_open.any() and len(knots) <= MAX_SEGMENTS:
        rows = np.flatnonzero(is_open)
        probes = np.linspace(knots[rows], knots[rows + 1], 5)
        start, *inner, end = arc.points(probes.ravel()).reshape(5, -1, 3)
        errors = np.linalg.norm(_off_chord(np.array(inner), start, end), axis=2).max(axis=0)
        lengths = np.maximum(np.linalg.norm(end - start, axis=1), 1e-300)
        # Between the probes the error can be a little larger.
        is_open[rows] = errors > 0.95 * np.clip(sagitta * lengths, tolerance / 1e3, tolerance)
        knots = np.insert(knots, np.flatnonzero(is_open) + 1, probes[2, is_open[rows]])
        is_open = is_open.repeat(1 + is_open)
    return _centred(arc.points(knots), arc.points((knots[:-1] + knots[1:]) / 2))


def _off_chord(points: Floats, start: Floats, end: Floats) -> Floats:
    """The vectors to points from the nearest points of their chords."""
    chords = end - start
    squares = np.maximum((chords**2).sum(axis=-1), 1e-300)
    along = np.clip(((points - start) * chords).sum(axis=-1) / squares, 0, 1)
    return points - start - along[..., None] * chords


def _centred(points: Floats, middles: Floats) -> Floats:
    """Vertices moved out by their chords' mean depth, which is 2/3 of that at the middle.

    Chords between points of a curve all lie on one side of it, and would bias u. These do not.
    """
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)[:, None] + 1e-300
    moments = 2 / 3 * lengths * _off_chord(middles, points[:-1], points[1:])
    moves = (moments + np.roll(moments, 1, axis=0)) / (lengths + np.roll(lengths, 1, axis=0))
    if np.linalg.norm(points[-1] - points[0]) > 1e-9 * lengths.sum():
        # The ends meet other pieces and must stay, so their neighbours make up for them.
        moves[0] = 0
        np.add.at(moves, [1 % len(moves), -1], moves[[1 % len(moves), -1]] / 2)
    return points + np.vstack([moves, moves[:1]])


def _rings(cutter: _Cutter, fill_holes: bool) -> tuple[list[Ring], list[Curve], Sequence[Section]]:
    """The distinct closed curves, then the chains of open ones; each ring's curve; the sections."""
    closed = {}
    sides = []
    for curve in cutter.curves:
        points, is_closed = cutter.flat(curve.pieces, curve.is_closed)
        ring = Ring(points, np.full(len(points), cutter.numbers[curve.section]))
        clips = cutter.cutting(curve.clips, points)
        distinct = frozenset(map(tuple, points.tolist()))
        if is_closed and len(distinct) > 2:
            closed[distinct, *map(id, clips)] = ring, curve._replace(clips=clips)
        elif clips:
            raise ValueError(
                f"{clips[0].name} cuts a curve that is not closed, at {brief(points[0])}. Join the "
                "curves into closed shapes, or trim them and remove the clip."
            )
        else:
            sides.append((np.stack([points[:-1], points[1:]], axis=1), ring.sections[1:]))
    rings = [ring for ring, _ in closed.values()]
    curves = [curve for _, curve in closed.values()]
    sections: Sequence[Section] = list(cutter.numbers)
    if sides:
        ends, section_of = map(np.concatenate, zip(*sides, strict=True))
        # The closed curves count towards the size, to which the gaps that are joined are held.
        points = np.vstack([ends.reshape(-1, 2), *(ring.points for ring in rings)])
        corners = first_equal_row(points)[: 2 * len(ends)].reshape(-1, 2)
        segments = joined(Elements(points, corners, section_of, sections), DRAWING_SEAMS)
        chains, sections = chained_rings(without_stray_lines(segments), fill_holes)
        rings += chains
        curves += [Curve(Section(), [], True)] * len(chains)
    return rings, curves, sections


def _sides(rings: Sequence[Ring]) -> tuple[Floats, Integers]:
    sides = [ring_sides(ring.points) for ring in rings]
    return np.vstack(sides), np.concatenate([ring.sections for ring in rings])


def _rings_of_areas(cutter: _Cutter, outlines: list[Any]) -> list[Ring]:
    """The rings of the union of the filled areas, less any that only shade an outline."""
    shapely = import_shapely()
    shapes = []
    originals = []
    for loops in filter(None, cutter.areas):
        shape = reduce(xor, [cutter.filled(loop.pieces) for loop in loops])
        for polygon in polygons_in(cutter.clipped(shape, loops[0].clips)):
            shapes.append(polygon)
            for ring in shapely.get_rings(polygon):
                points = shapely.get_coordinates(ring)[:-1]
                originals.append(
                    Ring(points, np.full(len(points), cutter.numbers[loops[0].section]))
                )
    if not shapes:
        return []
    kept = []
    grown = shapely.buffer(np.array(outlines, object), cutter.slack)
    for polygon in polygons_in(shapely.union_all(snapped(shapes, cutter.slack))):
        outer = shapely.Polygon(polygon.exterior)
        around = np.array(outlines, object)[shapely.covers(grown, outer)]
        # An area that fills a whole outline still tells of its islands.
        if shapely.covers(outer.buffer(cutter.slack), around).all():
            kept.append(polygon)
    return rings_round(shapely.MultiPolygon(kept), *_sides(originals))


def _nested(shapes: Any, curves: list[Curve], cutter: _Cutter) -> Any:
    """The region of shapes that may touch, overlap or be drawn twice."""
    shapely = import_shapely()
    holders, copies = _holders(shapes, curves, cutter.slack)
    depths: dict[int, int] = {}
    try:
        for index in TopologicalSorter(holders).static_order():
            depths[index] = max((depths[holder] + 1 for holder in holders[index]), default=0)
    except CycleError:
        raise ValueError("white and coloured shapes overlap in a circle. Merge them.") from None
    visible = np.array([cutter.clipped(x, y.clips) for x, y in zip(shapes, curves, strict=True)])
    shown = [index for index in depths if index not in copies and visible[index].area > 0]
    visible[shown] = snapped(visible[shown], cutter.slack)
    whole = shapely.Polygon()
    for depth in sorted(set(depths.values())):
        level = shapely.union_all([visible[index] for index in shown if depths[index] == depth])
        whole = whole - level if depth % 2 else whole | level
    return whole


def _holders(
    shapes: Any, curves: list[Curve], slack: float
) -> tuple[dict[int, set[int]], set[int]]:
    """For each shape, those that it is a hole in; and the shapes that repeat an earlier one."""
    shapely = import_shapely()
    areas = shapely.area(shapes)
    grown = shapely.buffer(shapes, slack)
    shapely.prepare(grown)
    holders: dict[int, set[int]] = {index: set() for index in range(len(shapes))}
    copies = set()
    overlaps = False
    pairs = shapely.STRtree(shapes).query(shapes, "intersects").T
    for earlier, later in pairs[pairs[:, 0] < pairs[:, 1]].tolist():
        small, large = sorted((earlier, later), key=areas.__getitem__)
        common = (shapes[small] & shapes[large]).area
        if common > areas[small] / 2 and grown[large].covers(shapes[small]):
            # Two cuts of one curve meet. The two sides of a very thin wall do not.
            is_same = grown[small].covers(shapes[large])
            if is_same and shapes[small].boundary.distance(shapes[large].boundary) < slack / 20:
                copies.add(later)
            else:
                holders[small].add(large)
        elif common > 0 and curves[later].is_blank and not curves[earlier].is_blank:
            holders[later].add(earlier)
        elif common > slack * shapes[small].length:  # Shapes that touch overlap by a thin skin.
            _refuse_cancelling(shapes[[small, large]], curves[small], curves[large])
            overlaps = True
    if overlaps:
        warnings.warn(
            "Closed shapes of the drawing overlap, and are united. To cut one from another, load "
            "each with feature=, and write a - b.",
            stacklevel=2,
        )
    return {index: own - copies for index, own in holders.items()}, copies


def _refuse_cancelling(shapes: Any, first: Curve, second: Curve) -> None:
    """Two subpaths of one path may leave their overlap empty, which a union would fill."""
    if first.fill is None or first.fill != second.fill:
        return
    if first.fill[1] == "evenodd" or shapes[0].exterior.is_ccw != shapes[1].exterior.is_ccw:
        place = brief((shapes[0] & shapes[1]).point_on_surface().coords[0])
        raise ValueError(
            f"two outlines of one path cross, and cancel at {place}. Redraw the path without "
            "crossings, as Inkscape's Path > Union does."
        )
