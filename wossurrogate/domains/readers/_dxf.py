"""DXF drawings, as text or binary, parsed by ezdxf.

Each entity is read, or is annotation, or is refused. It is read in the coordinates of its block,
and moved by the product of the references round it: ezdxf's own copies lose a scaled array's
spacing, a clip, and whatever they cannot transform.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._optional import import_extra
from ...tables import decode
from ._drawing import Arc, Clip, Curve, Drawing, Piece, transformed
from ._elements import (
    MAX_COPIES,
    Elements,
    Feature,
    Section,
    blaming,
    chosen_sections,
    expanded_size,
    placed,
    refuse_more,
)
from ._surfaces import triangulate

BINARY_SIGN = b"AutoCAD Binary DXF"
# By the header's $INSUNITS.
_METRES = {
    **{1: 0.0254, 2: 0.3048, 3: 1609.344, 4: 1e-3, 5: 1e-2, 6: 1.0, 7: 1e3, 8: 2.54e-8},
    **{9: 2.54e-5, 10: 0.9144, 11: 1e-10, 12: 1e-9, 13: 1e-6, 14: 0.1, 15: 10.0, 16: 100.0},
    21: 1200 / 3937,
}
_CURVES = {"LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE"}
_AREAS = {"HATCH", "MPOLYGON", "SOLID", "TRACE"}
_FACES = {"3DFACE", "MESH"}
_ANNOTATION = re.compile(
    r"M?TEXT|ATTDEF|ATTRIB|\w*DIMENSION|(M|MULTI)?LEADER|TOLERANCE|ACAD_TABLE|POINT|XLINE|RAY"
    r"|IMAGE|\w+UNDERLAY|PDFREFERENCE|OLE2?FRAME|WIPEOUT|VIEWPORT|LIGHT|ARCALIGNEDTEXT|RTEXT"
)
# Flags of a polyline's vertex that only steers its spline, and of a gap round text in a hatch.
_CONTROL_VERTEX = 16
_TEXT_BOX = 8
# An angle is printed to as few as four decimals, so a whole turn may be off by this many radians.
_ROUNDED_TURN = 2e-3
# The sides of half a circle on a wide polyline, which keep within 5e-6 of its radius.
_BAND_SIDES = 512


class _Insertion(NamedTuple):
    """What an entity takes from the block references round it."""

    matrix: Floats
    layer: str = "0"
    linetype: str = "CONTINUOUS"
    blocks: tuple[str, ...] = ()
    clips: tuple[Clip, ...] = ()

    @property
    def section(self) -> Section:
        from ezdxf.lldxf.encoding import decode_dxf_unicode

        layer, *blocks = map(decode_dxf_unicode, (self.layer, *self.blocks))
        return Section(layer, "", tuple(blocks if layer == "0" else [*blocks, layer]))

    def curve(self, pieces: Iterable[Piece], is_closed: bool) -> Curve:
        moved = [transformed(piece, self.matrix) for piece in pieces]
        return Curve(self.section, moved, is_closed, self.clips)


_Item = tuple[Any, _Insertion]


def read_dxf(data: bytes, feature: Feature | None) -> Drawing | Elements:
    """The visible curves and filled areas, by layer; or a surface, if there are only faces."""
    document = _document(data)
    # ezdxf gives the oldest files, which state no unit, a header of its own.
    is_stated = b"$INSUNITS" in data.replace(b"\0", b"")
    with blaming("ezdxf", ValueError):
        items = _drawn_items(document)
    if feature is not None and items:
        chosen = chosen_sections([context.section for _, context in items], feature)
        items = [items[index] for index in chosen]
    with blaming("ezdxf", ValueError):
        metres = _METRES.get(document.units) if is_stated else None
        return _content(_by_role(document, items), metres)


def _by_role(document: Any, items: list[_Item]) -> dict[str, list[_Item]]:
    by_role: dict[str, list[_Item]] = {"curve": [], "band": [], "area": [], "faces": []}
    for entity, context in items:
        by_role[_role(entity, context)].append((entity, context))
    # Dashes mark centre lines and hidden edges, unless they are all there is.
    solid = [item for item in by_role["curve"] if not _is_dashed(document, item[1].linetype)]
    if solid or len(by_role["curve"]) < len(items):
        by_role["curve"] = solid
    if solid and by_role["band"]:
        raise ValueError(
            f"a polyline on the layer {by_role['band'][0][1].layer!r} has a width, among curves "
            "that have none, so it may be a band or a thick pen. Set its width to 0, draw the "
            "band's outline, or choose layers with feature=."
        )
    return by_role


def _content(by_role: dict[str, list[_Item]], metres: float | None) -> Drawing | Elements:
    surfaces = [
        (context.section, *placed(context.matrix, *_triangles(entity)))
        for entity, context in by_role["faces"]
    ]
    if surfaces and len(surfaces) == sum(map(len, by_role.values())):
        return replace(Elements.from_objects(surfaces), metres=metres)
    areas = [
        [Curve(section, [corners], True)]
        for section, vertices, faces in surfaces
        for corners in vertices[faces]
    ]
    for entity, context in by_role["area"]:
        areas.append([context.curve(loop, True) for loop in _loops(entity) if loop])
    for entity, context in by_role["band"]:
        areas += [[context.curve([quad], True)] for quad in _band(entity)]
    curves = [context.curve(*_pieces(entity)) for entity, context in by_role["curve"]]
    return Drawing(curves, areas, metres)


def _document(data: bytes) -> Any:
    ezdxf = import_extra("ezdxf", "cad", "Reading DXF")
    from ezdxf.tools.codepage import toencoding

    if not data.startswith(BINARY_SIGN):
        stated = re.search(rb"\$DWGCODEPAGE\s+3\s+(\w+)", data)
        code_page = toencoding(stated[1].decode() if stated else "")
        text = decode(data) if code_page == "cp1252" else decode(data, (code_page,))
        with blaming("ezdxf"):
            lines = map(str.rstrip, text.strip().split("\n"))
            return ezdxf.read(io.StringIO("\n".join([*lines, ""])))
    with TemporaryDirectory() as folder, blaming("ezdxf"):
        Path(folder, "binary.dxf").write_bytes(data)
        return ezdxf.readfile(Path(folder, "binary.dxf"))


def _drawn_items(document: Any) -> list[_Item]:
    """What the model shows or, if that is empty, the one sheet of paper that shows anything."""
    sizes = {}
    members = {}
    for block in document.blocks:
        name = block.name.lower()
        # An entity's cost is about that of 20 vertices.
        sizes[name] = sum(1 + len(getattr(x, "lwpoints", ())) // 20 for x in block) or 1
        members[name] = [(x.dxf.name.lower(), max(x.mcount, 1)) for x in block.query("INSERT")]
    sheets = {}
    for layout in sorted(document.layouts, key=lambda layout: not layout.is_modelspace):
        count = expanded_size(layout.block_record_name.lower(), sizes, members)
        refuse_more(count, MAX_COPIES + sum(sizes.values()), "entities, with its blocks")
        items = list(_visible(document, layout, _Insertion(np.eye(4))))
        if items and layout.is_modelspace:
            return items
        if items:
            sheets[layout.name] = items
    if len(sheets) > 1:
        raise ValueError(
            f"the model is empty, and the layouts {', '.join(sheets)} each hold a drawing. Move "
            "the one that is meant to the model."
        )
    return next(iter(sheets.values()), [])


def _visible(document: Any, entities: Iterable[Any], outer: _Insertion) -> Iterator[_Item]:
    """Each entity that is shown and is no annotation, with blocks resolved."""
    for entity in entities:
        kind = entity.dxftype()
        if _ANNOTATION.fullmatch(kind):
            continue
        is_known = hasattr(entity, "graphic_properties") and entity.dxf.is_supported("layer")
        tags = entity.dxfattribs() if is_known else getattr(entity, "graphic_properties", dict)()
        context, layer = _inherited(document, tags, outer)
        if tags.get("invisible") or context.layer.lower() == "defpoints":
            continue
        # A layer that is off hides its own entities. A frozen one hides its references whole.
        if layer is not None and (layer.is_frozen() or (layer.is_off() and kind != "INSERT")):
            continue
        if kind == "INSERT":
            for placement in _placements(entity, context):
                yield from _visible(document, entity.block(), placement)
        elif kind == "MLINE":
            yield from ((line, context) for line in entity.virtual_entities())
        else:
            yield entity, context


def _inherited(document: Any, tags: dict[str, Any], outer: _Insertion) -> tuple[_Insertion, Any]:
    """An entity's context, and its layer's entry, if any. Layer 0 and BYBLOCK are the outer's."""
    name = tags.get("layer", "0")
    name = outer.layer if name == "0" else name
    layer = document.layers.get(name) if name in document.layers else None
    linetype = tags.get("linetype", "BYLAYER").upper()
    if linetype == "BYBLOCK":
        linetype = outer.linetype
    elif linetype == "BYLAYER":
        linetype = "CONTINUOUS" if layer is None else layer.dxf.linetype.upper()
    return outer._replace(layer=name, linetype=linetype), layer


def _placements(insert: Any, context: _Insertion) -> Iterator[_Insertion]:
    """The context within each copy of a block reference."""
    from ezdxf.xclip import XClip

    name = insert.dxf.name
    if insert.block() is None or insert.block().block.is_xref:
        raise ValueError(f"the block {name!r} is missing, or is another file. Bind it first.")
    clip = XClip(insert)
    if clip.is_clipping_enabled and clip.is_inverted_clip:
        raise ValueError(f"the block {name!r} has an inverted XCLIP. Explode it, and trim it.")
    blocks = context.blocks if name.startswith("*") else (*context.blocks, name)
    for copy in insert.multi_insert() if insert.mcount > 1 else [insert]:
        matrix = context.matrix @ np.reshape(list(copy.matrix44()), (4, 4)).T
        clips = context.clips
        if clip.is_clipping_enabled:
            corners = np.array([x.vec3.xyz for x in clip.get_block_clipping_path().vertices])
            clips += (Clip(f"the XCLIP of {name!r}", ([transformed(corners, matrix)],)),)
        yield context._replace(matrix=matrix, blocks=blocks, clips=clips)


def _role(entity: Any, context: _Insertion) -> str:
    kind = entity.dxftype()
    is_mesh = kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh)
    if kind in _FACES or is_mesh:
        if context.clips or (kind == "MESH" and entity.dxf.subdivision_levels):
            raise ValueError(f"a {kind} that is smoothed or clipped is not read. Explode it.")
        return "faces"
    if kind in _CURVES:
        return "band" if getattr(entity, "has_width", False) else "curve"
    if kind in _AREAS:
        return "area"
    raise ValueError(
        f"the {kind} on the layer {context.layer!r} is not read. Explode it into lines and curves, "
        "leave its layer out with feature=, or export a solid as STEP or STL."
    )


def _is_dashed(document: Any, linetype: str) -> bool:
    if linetype in document.linetypes:
        return len(document.linetypes.get(linetype).simplified_line_pattern()) > 1
    return linetype.startswith(("CENTER", "DASH", "HIDDEN", "PHANTOM", "DOT"))


def _corners(points: Iterable[Any]) -> Floats:
    return np.array([(*point, 0)[:3] for point in points], float).reshape(-1, 3)


def _from_own_plane(entity: Any) -> Floats:
    """The transform from a flat entity's own x and y."""
    axes = entity.ocs()
    elevation = entity.dxf.elevation
    matrix = np.eye(4)
    matrix[:3, :3] = _corners([axes.ux, axes.uy, axes.uz]).T
    matrix[:3, 3] = matrix[:3, 2] * getattr(elevation, "z", elevation)
    return matrix


def _pieces(entity: Any) -> tuple[list[Piece], bool]:
    """A curve's pieces, and whether it is closed."""
    from ezdxf.math import ConstructionEllipse

    kind = entity.dxftype()
    attributes = entity.dxf
    if kind == "LINE":
        return [_corners([attributes.start, attributes.end])], False
    if kind == "SPLINE":
        return [_spline(entity.construction_tool())], False
    if kind == "ELLIPSE":
        angles = attributes.start_param, attributes.end_param
        if angles[0] == angles[1]:
            angles = 0, 2 * np.pi
        return [_ellipse(entity.construction_tool(), *angles)], False
    if kind in ("ARC", "CIRCLE"):
        if attributes.radius == 0:
            return [], False
        circle = ConstructionEllipse.from_arc(
            attributes.center, attributes.radius, attributes.extrusion
        )
        angles = (attributes.start_angle, attributes.end_angle) if kind == "ARC" else (0, 360)
        return [_ellipse(circle, *np.radians(angles))], False
    return _polyline_pieces(entity), entity.is_closed


def _polyline_pieces(entity: Any) -> list[Piece]:
    if entity.dxftype() == "LWPOLYLINE":
        rows = list(entity.get_points("xyb"))
    else:
        vertices = [x.dxf for x in entity.vertices if not x.dxf.flags & _CONTROL_VERTEX]
        is_straight = not any(vertex.bulge for vertex in vertices)
        if entity.is_3d_polyline or (is_straight and not entity.dxf.elevation):
            points = _corners(entity.ocs().points_to_wcs(vertex.location for vertex in vertices))
            return [points] if len(points) > 1 else []
        rows = [(*vertex.location.vec2, vertex.bulge) for vertex in vertices]
    matrix = _from_own_plane(entity)
    return [transformed(x, matrix) for x in _polyline(rows, entity.is_closed)]


def _polyline(rows: list[Any], is_closed: bool) -> list[Piece]:
    """The sides between rows of x, y and bulge: the tangent of a quarter of a side's turn."""
    if len(rows) < 2:
        return []
    table = np.array([*rows, rows[0]] if is_closed else rows, float)
    points = table * [1, 1, 0]
    if not table[:-1, 2].any():
        return [points]
    pieces: list[Piece] = []
    for start, end, bulge in zip(points, points[1:], table[:, 2], strict=False):
        if abs(bulge) < 1e-7:
            pieces.append(np.array([start, end]))
            continue
        centre = (start + end) / 2 + np.cross([0, 0, 1], end - start) * (1 - bulge**2) / (4 * bulge)
        axes = np.array([start - centre, np.cross([0, 0, 1], start - centre)])
        angles = np.linspace(0, 4 * np.arctan(bulge), 5)
        pieces.append(Arc(partial(_on_ellipse, centre, axes), angles))
    return pieces


def _on_ellipse(centre: Floats, axes: Floats, angles: Floats) -> Floats:
    return centre + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes


def _ellipse(ellipse: Any, start: float, end: float) -> Arc:
    """The arc that runs anticlockwise between two angles."""
    is_whole = abs(abs(end - start) - 2 * np.pi) < _ROUNDED_TURN
    span = 2 * np.pi if is_whole else (end - start) % (2 * np.pi)
    axes = _corners([ellipse.major_axis, ellipse.minor_axis])
    along = partial(_on_ellipse, np.array(ellipse.center.xyz), axes)
    return Arc(along, start + np.linspace(0, span, 5))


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


def _loops(entity: Any) -> Iterator[list[Piece]]:
    """The closed outlines of a filled area."""
    if entity.dxftype() in ("SOLID", "TRACE"):
        yield [_corners(entity.wcs_vertices())]
        return
    matrix = _from_own_plane(entity)
    for path in entity.paths:
        if path.path_type_flags & _TEXT_BOX:
            continue
        pieces = (
            map(_edge, path.edges) if hasattr(path, "edges") else _polyline(path.vertices, True)
        )
        yield [transformed(piece, matrix) for piece in pieces]


def _edge(edge: Any) -> Piece:
    """An edge of a hatch. ezdxf holds every arc anticlockwise, and notes if it runs backwards."""
    from ezdxf.math import ConstructionEllipse

    kind = edge.type.name
    if kind == "LINE":
        return _corners([edge.start, edge.end])
    if kind == "SPLINE":
        return _spline(edge.construction_tool())
    if kind == "ARC":
        circle = ConstructionEllipse.from_arc(edge.center, edge.radius)
        arc = _ellipse(circle, *np.radians([edge.start_angle, edge.end_angle]))
    elif abs(edge.end_angle - edge.start_angle) > 359.9:
        arc = _ellipse(edge.construction_tool(), 0, 2 * np.pi)
    else:
        arc = _ellipse(edge.construction_tool(), edge.start_param, edge.end_param)
    return arc if edge.ccw else arc._replace(knots=arc.knots[::-1])


def _band(polyline: Any) -> Iterator[Piece]:
    """The quadrilaterals that a wide polyline covers."""
    from ezdxf.render.trace import TraceBuilder

    matrix = _from_own_plane(polyline)
    for quad in TraceBuilder.from_polyline(polyline, _BAND_SIDES).faces():
        yield transformed(_corners(quad), matrix)


def _triangles(entity: Any) -> tuple[Floats, Integers]:
    from ezdxf.render import MeshBuilder

    if entity.dxftype() == "3DFACE":
        vertices = entity.wcs_vertices()
        faces: list[Any] = [range(len(vertices))]
    else:
        build = MeshBuilder.from_mesh if entity.dxftype() == "MESH" else MeshBuilder.from_polyface
        mesh = build(entity)
        vertices = mesh.vertices
        faces = list(mesh.open_faces())
    points = _corners(vertices)
    sizes = np.array([len(face) for face in faces])
    return points, triangulate(points, np.concatenate(faces), sizes)[0]
