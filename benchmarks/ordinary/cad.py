"""A case's shape as a model in netgen.occ, with its singular corners and edges marked."""

from __future__ import annotations

import numpy as np
from netgen import occ

from .case import Case
from .shapes import Circle, Prism, Sheet, Solid


def geometry(case: Case) -> occ.OCCGeometry:
    """The model in the shape's own coordinates. A heater is the material "heater"."""
    if isinstance(case.shape, Sheet):
        return occ.OCCGeometry(_sheet(case.shape, case.heater), dim=2)
    return occ.OCCGeometry(_solid(case.shape, case))


def _disc(circle: Circle) -> occ.TopoDS_Shape:
    return occ.WorkPlane().Circle(*circle.centre, circle.radius).Face()


def _sheet(sheet: Sheet, heater: Circle | None) -> occ.TopoDS_Shape:
    pen = occ.WorkPlane().MoveTo(*sheet.corners[0])
    ends = sheet.corners[1:] + sheet.corners[:1]
    for end, part in zip(ends, sheet.side_parts, strict=True):
        pen.LineTo(*end, name=part)
    face = pen.Face()
    face.vertices.hpref = 1
    for hole, part in zip(sheet.holes, sheet.hole_parts, strict=True):
        disc = _disc(hole)
        disc.edges.name = part
        face -= disc
    if heater is None:
        return face
    disc = _disc(heater)
    face -= disc
    disc.faces.name = "heater"
    return occ.Glue([face, disc])


def _prism(prism: Prism) -> occ.TopoDS_Shape:
    first, _, along = np.eye(3)[prism.axes]
    plane = occ.Axes(occ.Pnt(*prism.low * along), n=occ.Dir(*along), h=occ.Dir(*first))
    pen = occ.WorkPlane(plane)
    if isinstance(prism.section, Circle):
        pen.Circle(*prism.section.centre, prism.section.radius)
    else:
        pen.MoveTo(*prism.section[0])
        for corner in prism.section[1:]:
            pen.LineTo(*corner)
        pen.Close()
    solid = occ.Prism(pen.Face(), occ.Vec(*(prism.high - prism.low) * along))
    solid.faces.name = prism.part
    return solid


def _solid(solid: Solid, case: Case) -> occ.TopoDS_Shape:
    model = _prism(solid.bodies[0])
    for body in solid.bodies[1:]:
        model += _prism(body)
    for cut in solid.cuts:
        model -= _prism(cut)
    for edge in model.edges:
        if _is_reentrant(edge, case):
            edge.hpref = 1
    model.faces["hot"].edges.hpref = 1
    return model


def _is_reentrant(edge: occ.TopoDS_Shape, case: Case) -> bool:
    """Whether the solid fills clearly more than half of a small ball round the edge's middle."""
    middle = edge.Value(np.mean(edge.parameter_interval))
    offsets = np.random.default_rng(0).normal(0, 1e-3, (512, 3))
    around = np.array([middle.x, middle.y, middle.z]) + np.vstack([offsets, -offsets])
    return bool(case.problem.domain.contains(case.place(around)).mean() > 0.55)
