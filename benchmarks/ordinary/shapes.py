"""Shapes as plain data, from which both a domain and a CAD model are built.

Each is about 1 long, and lies along the axes. `domain(place)` gives the domain at its real size
and place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from manifold3d import CrossSection, Manifold

from wossurrogate.domains import Ball, Domain, Mesh, Polygon

Point = tuple[float, float]

# A bore is given to us as an STL file would have it, and to NGSolve as a cylinder. A regular n-gon
# of the circle's area acts as the circle to order 1/n³ if it is insulated or has Dirichlet data.
BORE_SIDES = 96


@dataclass(frozen=True)
class Placement:
    """The map x = origin + size · rotation ξ from a shape's own coordinates to metres."""

    size: float
    rotation: np.ndarray
    origin: np.ndarray

    def __call__(self, local: object) -> np.ndarray:
        return self.origin + self.size * np.asarray(local) @ self.rotation.T


@dataclass(frozen=True)
class Circle:
    centre: Point
    radius: float

    def distance(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.norm(points - self.centre, axis=1) - self.radius)

    def corners(self) -> np.ndarray:
        """Those of the regular polygon with the same area."""
        step = 2 * np.pi / BORE_SIDES
        angles = step * np.arange(BORE_SIDES)
        radius = self.radius * np.sqrt(step / np.sin(step))
        return self.centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Sheet:
    """A counter-clockwise outline less round holes, with the name of each side's or hole's part."""

    corners: tuple[Point, ...]
    side_parts: tuple[str, ...]
    holes: tuple[Circle, ...] = ()
    hole_parts: tuple[str, ...] = ()
    dim = 2

    @property
    def bounds(self) -> np.ndarray:
        return np.array([np.min(self.corners, axis=0), np.max(self.corners, axis=0)])

    def distance_to_curves(self, points: np.ndarray) -> np.ndarray:
        distances = np.full(len(points), np.inf)
        for hole in self.holes:
            distances = np.minimum(distances, hole.distance(points))
        return distances

    def domain(self, place: Placement) -> Domain:
        domain: Domain = Polygon(place(self.corners), parts=self.side_parts)
        for hole, part in zip(self.holes, self.hole_parts, strict=True):
            domain -= Ball(place(hole.centre), place.size * hole.radius, name=part)
        return domain


@dataclass(frozen=True)
class Prism:
    """A section swept along `axis`. The section's coordinates are the next two axes, cyclically."""

    section: tuple[Point, ...] | Circle
    axis: int
    low: float
    high: float
    part: str = "air"

    @property
    def axes(self) -> list[int]:
        return [(self.axis + 1) % 3, (self.axis + 2) % 3, self.axis]

    def manifold(self) -> Manifold:
        corners = self.section.corners() if isinstance(self.section, Circle) else self.section
        upright = CrossSection([np.array(corners)]).extrude(self.high - self.low)
        turn = np.eye(3)[:, self.axes]
        return upright.transform(np.column_stack([turn, self.low * turn[:, 2]])).as_original()


@dataclass(frozen=True)
class Solid:
    """The union of `bodies` less `cuts`. A face belongs to the part of the prism that made it."""

    bodies: tuple[Prism, ...]
    cuts: tuple[Prism, ...]
    dim = 3

    @property
    def bounds(self) -> np.ndarray:
        boxes = np.array([body.manifold().bounding_box() for body in self.bodies])
        return np.array([boxes[:, :3].min(axis=0), boxes[:, 3:].max(axis=0)]).round(6)

    def distance_to_curves(self, points: np.ndarray) -> np.ndarray:
        distances = np.full(len(points), np.inf)
        for cut in self.cuts:
            if isinstance(cut.section, Circle):
                distances = np.minimum(distances, cut.section.distance(points[:, cut.axes[:2]]))
        return distances

    def domain(self, place: Placement) -> Domain:
        prisms = self.bodies + self.cuts
        pieces = [prism.manifold() for prism in prisms]
        part_of = {piece.original_id(): p.part for piece, p in zip(pieces, prisms, strict=True)}
        solid = sum(pieces[: len(self.bodies)], Manifold())
        for cut in pieces[len(self.bodies) :]:
            solid -= cut
        mesh = solid.to_mesh64()
        run_parts = [part_of[run] for run in mesh.run_original_id]
        parts = np.repeat(run_parts, np.diff(mesh.run_index).astype(int) // 3)
        return Mesh(place(mesh.vert_properties), np.array(mesh.tri_verts, dtype=int), parts=parts)


#: What a material fills: a polygon's corners, a disc or a prism.
Region = tuple[Point, ...] | Circle | Prism


def region_domain(region: Region, place: Placement) -> Domain:
    if isinstance(region, Circle):
        return Ball(place(region.centre), place.size * region.radius)
    if isinstance(region, Prism):
        return Solid((region,), ()).domain(place)
    return Polygon(place(region))
