"""DXF drawings, as text or binary, read by ezdxf."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .._arguments import Floats
from .._optional import import_extra
from ..tables import decode
from ._curves import Arc, Curve, cut_curves
from ._elements import Elements, Section
from ._limits import MAX_COPIES, blaming, expanded_size, refuse_more
from ._units import Sizing

BINARY_SIGN = b"AutoCAD Binary DXF"
# By the header's $INSUNITS.
_METRES = {
    **{1: 0.0254, 2: 0.3048, 3: 1609.344, 4: 1e-3, 5: 1e-2, 6: 1.0, 7: 1e3, 8: 2.54e-8},
    **{9: 2.54e-5, 10: 0.9144, 11: 1e-10, 12: 1e-9, 13: 1e-6, 14: 0.1, 15: 10.0, 16: 100.0},
    21: 1200 / 3937,
}
_CURVES = {"LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE"}
_UNREAD = {"3DSOLID", "BODY", "REGION", "MESH", "3DFACE", "HATCH"}
_CONTROL_VERTEX = 16


def read_dxf(data: bytes, sizing: Sizing) -> Elements:
    """The model's visible, unbroken lines and curves, by layer. Annotation is passed over."""
    ezdxf = import_extra("ezdxf", "cad", "Reading DXF")
    document = _document(ezdxf, data)
    _check_blocks(document)
    with blaming("ezdxf"):
        entities = list(_visible(document, document.modelspace(), "0", ()))
        drawn = [item for item in entities if _is_curve(item[0])]
        # Dashes mark centre lines and hidden edges.
        solid = [item for item in drawn if not _is_dashed(document, *item[:2])]
        curves = [
            Curve(Section(layer, "", (*blocks, *[layer] * (layer != "0"))), *_pieces(entity))
            for entity, layer, blocks in solid or drawn
        ]
    unread = {entity.dxftype() for entity, _, _ in entities} & {*_UNREAD, "POLYLINE"}
    if unread and (not curves or "REGION" in unread):
        raise ValueError(
            f"the drawing's {min(unread)} is not read. Draw its outline with lines and curves, or "
            "export a solid as STEP or STL."
        )
    # ezdxf gives the oldest files, which state no unit, a header of its own.
    is_stated = b"$INSUNITS" in data.replace(b"\0", b"")
    return cut_curves(curves, _METRES.get(document.units) if is_stated else None, sizing)


def _document(ezdxf: Any, data: bytes) -> Any:
    if not data.startswith(BINARY_SIGN):
        text = "\n".join(map(str.rstrip, decode(data).strip().split("\n")))
        with blaming("ezdxf"):
            return ezdxf.read(io.StringIO(text + "\n"))
    with TemporaryDirectory() as folder, blaming("ezdxf"):
        Path(folder, "binary.dxf").write_bytes(data)
        return ezdxf.readfile(Path(folder, "binary.dxf"))


def _check_blocks(document: Any) -> None:
    sizes = {}
    members = {}
    for block in document.blocks:
        name = block.name.lower()
        # An entity's cost is about that of 20 vertices.
        sizes[name] = sum(1 + len(getattr(x, "lwpoints", ())) // 20 for x in block) or 1
        members[name] = [(x.dxf.name.lower(), max(x.mcount, 1)) for x in block.query("INSERT")]
    model = document.modelspace().block_record.dxf.name.lower()
    limit = MAX_COPIES + sum(sizes.values())
    refuse_more(expanded_size(model, sizes, members), limit, "entities, with its blocks")


def _visible(
    document: Any, entities: Iterable[Any], outer_layer: str, blocks: tuple[str, ...]
) -> Iterator[tuple[Any, str, tuple[str, ...]]]:
    """Each entity with its layer and the blocks round it, whose layer it takes if its own is 0."""
    from ezdxf.lldxf.encoding import decode_dxf_unicode

    for entity in entities:
        name = entity.dxf.layer if entity.dxf.is_supported("layer") else "0"
        name = outer_layer if name == "0" else name
        layer = document.layers.get(name) if name in document.layers else None
        is_hidden = layer is not None and (layer.is_off() or layer.is_frozen())
        if is_hidden or name.lower() == "defpoints" or entity.dxf.get("invisible"):
            continue
        if entity.dxftype() != "INSERT":
            yield entity, decode_dxf_unicode(name), blocks
            continue
        if entity.block().block.is_xref:
            raise ValueError(f"the block {entity.dxf.name!r} is another file: bind it first")
        names = blocks if entity.dxf.name.startswith("*") else (*blocks, entity.dxf.name)
        for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
            yield from _visible(document, copy.virtual_entities(), name, names)


def _is_curve(entity: Any) -> bool:
    is_mesh = entity.dxftype() == "POLYLINE" and (
        entity.is_poly_face_mesh or entity.is_polygon_mesh
    )
    return entity.dxftype() in _CURVES and not is_mesh


def _is_dashed(document: Any, entity: Any, layer: str) -> bool:
    name = entity.dxf.linetype
    if name.upper() == "BYLAYER" and layer in document.layers:
        name = document.layers.get(layer).dxf.linetype
    if name in document.linetypes:
        return len(document.linetypes.get(name).simplified_line_pattern()) > 1
    return name.upper().startswith(("CENTER", "DASH", "HIDDEN", "PHANTOM", "DOT"))


def _pieces(entity: Any) -> tuple[list[Arc | Floats], bool]:
    """The entity's pieces, and whether it is closed."""
    from ezdxf.math import ConstructionEllipse

    kind = entity.dxftype()
    attributes = entity.dxf
    if kind == "LINE":
        return [np.array([attributes.start.xyz, attributes.end.xyz])], False
    if kind == "SPLINE":
        return [_spline(entity.construction_tool())], False
    if kind == "ELLIPSE":
        return [_ellipse(entity.construction_tool())], False
    if kind in ("ARC", "CIRCLE"):
        angles = (attributes.start_angle, attributes.end_angle) if kind == "ARC" else (0, 360)
        place = attributes.center, attributes.radius, attributes.extrusion
        is_point = attributes.radius == 0
        return [] if is_point else [_ellipse(ConstructionEllipse.from_arc(*place, *angles))], False
    if kind == "LWPOLYLINE":
        corners = list(entity.vertices_in_wcs())
        bulges = [x for (x,) in entity.get_points("b")]
    else:
        pairs = zip(entity.points_in_wcs(), entity.vertices, strict=True)
        kept = [(point, x.dxf.bulge) for point, x in pairs if not x.dxf.flags & _CONTROL_VERTEX]
        corners = [point for point, _ in kept]
        bulges = [bulge for _, bulge in kept]
    points = np.array([corner.xyz for corner in corners + corners[: entity.is_closed]])
    if len(points) < 2 or not any(bulges):
        return [points] * (len(points) > 1), entity.is_closed
    normal = np.array(attributes.extrusion.normalize().xyz)
    sides = zip(points, points[1:], bulges, strict=False)
    return [_bulged(*side, normal) for side in sides], entity.is_closed


def _on_ellipse(centre: Floats, axes: Floats, angles: Floats) -> Floats:
    return centre + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes


def _ellipse(ellipse: Any) -> Arc:
    axes = np.array([ellipse.major_axis.xyz, ellipse.minor_axis.xyz])
    angles = ellipse.start_param + np.linspace(0, ellipse.param_span, 5)
    return Arc(partial(_on_ellipse, np.array(ellipse.center.xyz), axes), angles)


def _bulged(start: Floats, end: Floats, bulge: float, normal: Floats) -> Arc | Floats:
    """A polyline's side. Its bulge is the tangent of a quarter of the angle that it turns by."""
    if abs(bulge) < 1e-7:
        return np.array([start, end])
    centre = (start + end) / 2 + np.cross(normal, end - start) * (1 - bulge**2) / (4 * bulge)
    axes = np.array([start - centre, np.cross(normal, start - centre)])
    return Arc(partial(_on_ellipse, centre, axes), np.linspace(0, 4 * np.arctan(bulge), 5))


def _spline(spline: Any) -> Arc:
    from scipy.interpolate import BSpline

    knots = np.array(spline.knots())
    degree = spline.degree
    points = np.array([(*point.xyz, 1) for point in spline.control_points])
    curve = BSpline(knots, points * np.reshape(spline.weights() or 1, (-1, 1)), degree)

    def points_at(parameters: Floats) -> Floats:
        weighted = curve(parameters)
        return weighted[:, :3] / weighted[:, 3:]

    return Arc(points_at, np.unique(knots[degree:-degree]))
