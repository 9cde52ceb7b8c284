"""A case's shape as a model in netgen.occ, with its singular corners and edges marked."""

from __future__ import annotations

import numpy as np
from netgen import occ

from .case import Case, Transient
from .shapes import Circle, Prism, Region, Sheet, Solid

# A transient has boundary layers. Its edges get this fraction of the corners' graded layers.
EDGE_LAYERS = 0.5


def geometry(case: Case) -> occ.OCCGeometry:
    """The model in the shape's own coordinates. A heater is the material "heater"."""
    is_flat = isinstance(case.shape, Sheet)
    model = _sheet(case.shape, case.heater) if is_flat else _solid(case.shape)
    if case.inserts:
        model = _divided(model, case)
    if not is_flat:
        _mark_edges(model, case)
    elif case.inserts:
        model.vertices.hpref = 1
    if is_flat and isinstance(case, Transient):
        model.edges.hpref = EDGE_LAYERS
    return occ.OCCGeometry(model, dim=case.shape.dim)


def _divided(model: occ.TopoDS_Shape, case: Case) -> occ.TopoDS_Shape:
    pieces = []
    for insert in reversed(case.inserts):
        region = _region(insert.region)
        piece = model * region
        model -= region
        (piece.faces if case.shape.dim == 2 else piece.solids).name = insert.name
        pieces.append(piece)
    return occ.Glue([model, *pieces])


def _region(region: Region) -> occ.TopoDS_Shape:
    return _prism(region) if isinstance(region, Prism) else _face(occ.WorkPlane(), region)


def _face(pen: occ.WorkPlane, section: Region) -> occ.TopoDS_Shape:
    if isinstance(section, Circle):
        return pen.Circle(*section.centre, section.radius).Face()
    pen.MoveTo(*section[0])
    for corner in section[1:]:
        pen.LineTo(*corner)
    return pen.Close().Face()


def _sheet(sheet: Sheet, heater: Circle | None) -> occ.TopoDS_Shape:
    pen = occ.WorkPlane().MoveTo(*sheet.corners[0])
    ends = sheet.corners[1:] + sheet.corners[:1]
    for end, part in zip(ends, sheet.side_parts, strict=True):
        pen.LineTo(*end, name=part)
    face = pen.Face()
    face.vertices.hpref = 1
    for hole, part in zip(sheet.holes, sheet.hole_parts, strict=True):
        disc = _region(hole)
        disc.edges.name = part
        face -= disc
    if heater is None:
        return face
    disc = _region(heater)
    face -= disc
    disc.faces.name = "heater"
    return occ.Glue([face, disc])


def _prism(prism: Prism) -> occ.TopoDS_Shape:
    first, _, along = np.eye(3)[prism.axes]
    plane = occ.Axes(occ.Pnt(*prism.low * along), n=occ.Dir(*along), h=occ.Dir(*first))
    face = _face(occ.WorkPlane(plane), prism.section)
    return occ.Prism(face, occ.Vec(*(prism.high - prism.low) * along))


def _named(prism: Prism) -> occ.TopoDS_Shape:
    solid = _prism(prism)
    solid.faces.name = prism.part
    return solid


def _solid(solid: Solid) -> occ.TopoDS_Shape:
    model = _named(solid.bodies[0])
    for body in solid.bodies[1:]:
        model += _named(body)
    for cut in solid.cuts:
        model -= _named(cut)
    return model


def _mark_edges(model: occ.TopoDS_Shape, case: Case) -> None:
    for edge in model.edges:
        if _is_reentrant(edge, case):
            edge.hpref = 1
    model.faces["hot"].edges.hpref = 1


def _is_reentrant(edge: occ.TopoDS_Shape, case: Case) -> bool:
    """Whether the solid fills clearly more than half of a small ball round the edge's middle."""
    middle = edge.Value(np.mean(edge.parameter_interval))
    offsets = np.random.default_rng(0).normal(0, 1e-3, (512, 3))
    around = np.array([middle.x, middle.y, middle.z]) + np.vstack([offsets, -offsets])
    return bool(case.problem.domain.contains(case.place(around)).mean() > 0.55)
