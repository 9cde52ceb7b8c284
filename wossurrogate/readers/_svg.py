"""SVG drawings, read by svgelements, in their own coordinates: y points down."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._arguments import Floats
from .._optional import import_extra
from ..geometry import in_space
from ..tables import decode
from ._curves import Arc, Curve, cut_curves
from ._elements import Elements, Section
from ._limits import MAX_COPIES, blaming, expanded_size, refuse_more
from ._units import Sizing

_METRES = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "pt": 0.0254 / 72, "pc": 0.0254 / 6}
_LABEL = "{http://www.inkscape.org/namespaces/inkscape}label"
_MADE_UP_NAME = re.compile(
    r"((svg|g|layer|path|rect|circle|ellipse|line|polyline|polygon|use)[ _]?\d[\d-]*)?", re.I
)
# These are drawn only where something else refers to them.
_TEMPLATES = {"symbol", "marker", "mask"}


def read_svg(data: bytes, sizing: Sizing) -> Elements:
    """The outlines of the visible shapes, named by their ids and those of their groups."""
    svgelements = import_extra("svgelements", "cad", "Reading SVG")
    text = decode(data).strip()
    with blaming("the XML parser"):  # It limits entities, and opens no other file.
        root = ElementTree.fromstring(text)
    if _tag(root) != "svg":
        raise ValueError(f"the file holds <{_tag(root)}>, where <svg> was expected.")
    _check_uses(root)
    with blaming("svgelements"):
        metres = _remove_viewport(root)
        _inner_viewports_as_transforms(root)
        _hide_templates(root)
        source = io.BytesIO(ElementTree.tostring(root))
        page = svgelements.SVG.parse(source, reify=False, on_error="raise")
        shapes = list(_shapes(page, ()))
        shapes = [item for item in shapes if _is_painted(item[0])] or shapes
        if len(shapes) > 1 and _is_background(shapes[0][0], page):
            del shapes[0]
        curves = [curve for shape, names in shapes for curve in _curves(shape, names)]
    for key, effect in (("clip-path", "clip paths"), ("mask", "masks")):
        if any(shape.values.get(key, "none") != "none" for shape, _ in shapes):
            warnings.warn(
                f"The drawing's {effect} are not applied: shapes are whole.", stacklevel=2
            )
    return cut_curves(curves, metres, sizing)


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _check_uses(root: ElementTree.Element) -> None:
    by_id = {element.get("id"): element for element in root.iter()}
    members = {element: [(child, 1) for child in element] for element in root.iter()}
    for element in root.iter():
        for key, link in element.items() if _tag(element) == "use" else ():
            if key.endswith("href") and not link.startswith("#"):
                raise ValueError(f"the drawing uses {link!r}, and other files are never opened.")
            if key.endswith("href") and link[1:] in by_id:
                members[element].append((by_id[link[1:]], 1))
    # An element's cost is about that of 200 characters of a path.
    sizes = {x: 1 + len(x.get("d", "") + x.get("points", "")) // 200 for x in members}
    limit = MAX_COPIES + sum(sizes.values())
    refuse_more(expanded_size(root, sizes, members), limit, "elements, with its copies")


def _remove_viewport(root: ElementTree.Element) -> float | None:
    """Make the page the viewBox, so that coordinates stay. Returns their unit in metres."""
    sizes = [
        re.fullmatch(r"\s*([\d.e+-]+)\s*(\w*)\s*", root.get(x, "")) for x in ("width", "height")
    ]
    box = root.attrib.pop("viewBox", "").replace(",", " ").split()
    if not box:  # The coordinates are then CSS pixels.
        return 0.0254 / 96 if any(size and size[2] in _METRES for size in sizes) else None
    root.attrib.update(width=box[2], height=box[3], viewBox=f"0 0 {box[2]} {box[3]}")
    units = [
        float(size[1]) * _METRES[size[2]] / float(span)
        for size, span in zip(sizes, box[2:], strict=True)
        if size and size[2] in _METRES
    ]
    may_stretch = root.attrib.pop("preserveAspectRatio", "") == "none"
    unit = min(units, default=0)
    return None if not unit or (may_stretch and max(units) > 1.001 * unit) else unit


def _inner_viewports_as_transforms(root: ElementTree.Element) -> None:
    """svgelements ignores a symbol's viewBox, and hands an inner <svg>'s place on to its shapes."""
    from svgelements import Length, Viewbox

    by_id = {f"#{element.get('id')}": element for element in root.iter()}
    page = 2 * [Length(root.get(key, "1000")).value(ppi=96) for key in ("width", "height")]
    for element in list(root.iter())[1:]:
        link = next((link for key, link in element.items() if key.endswith("href")), "")
        inner = by_id.get(link, root) if _tag(element) == "use" else element
        if inner is root or not (
            _tag(element) == "svg" or _tag(inner) == "symbol" != _tag(element)
        ):
            continue
        defaults = {"x": "0", "y": "0", "width": "100%", "height": "100%"}
        x, y, *size = (
            Length(element.attrib.pop(key, inner.get(key, default))).value(96, side)
            for (key, default), side in zip(defaults.items(), page, strict=True)
        )
        moves = [element.get("transform", ""), f"translate({x}, {y})"]
        if box := list(map(float, inner.get("viewBox", "").replace(",", " ").split())):
            aspect = inner.get("preserveAspectRatio")
            moves.append(Viewbox.viewbox_transform(0, 0, *size, *box, aspect))
        element.set("transform", " ".join(moves))
        if inner is element:
            element.tag = element.tag.removesuffix("svg") + "g"


def _hide_templates(root: ElementTree.Element) -> None:
    """svgelements would draw them where they are defined."""
    for parent in list(root.iter()):
        for index, child in enumerate(parent):
            if _tag(child) in _TEMPLATES:
                parent[index] = ElementTree.Element(child.tag.replace(_tag(child), "defs"))
                parent[index].append(child)


def _shapes(node: Any, names: tuple[str, ...]) -> Iterator[tuple[Any, tuple[str, ...]]]:
    """Each visible shape, with its name and those of the groups round it, nearest first."""
    from svgelements import Group, Shape, Use

    for child in node:
        attributes = child.values.get("attributes", {})
        name = attributes.get(_LABEL) or attributes.get("id", "")
        inner = names if _MADE_UP_NAME.fullmatch(name) else (name, *names)
        if isinstance(child, Group | Use):
            yield from _shapes(child, inner)
        elif isinstance(child, Shape) and child.values.get("visibility") != "hidden":
            yield child, inner


def _is_painted(shape: Any) -> bool:
    has_colour = any(x.value is not None and x.alpha for x in (shape.fill, shape.stroke))
    return has_colour and not re.fullmatch(r"0*\.?0+", str(shape.values.get("opacity")).strip())


def _is_background(shape: Any, page: Any) -> bool:
    if not (shape.fill == "white" and shape.stroke.value is None):
        return False
    left, top, right, bottom = shape.bbox() or (0, 0, 0, 0)
    return bool(right - left > 0.95 * page.width and bottom - top > 0.95 * page.height)


def _curves(shape: Any, names: tuple[str, ...]) -> Iterator[Curve]:
    from svgelements import Close, Linear, Move

    m = shape.transform
    matrix = np.array([[m.a, m.b], [m.c, m.d], [m.e, m.f]], np.float64)

    def moved(points: Any) -> Floats:
        return in_space(np.asarray(points, np.float64) @ matrix[:2] + matrix[2])

    def along(segment: Any, parameters: Floats) -> Floats:
        return moved(segment.npoint(parameters))

    section = Section("".join(names[:1]), "", names)
    pieces: list[Arc | Floats] = []
    # Painting closes a path, though not one that is drawn as a line.
    is_filled = shape.fill.value is not None and shape.stroke.value is None
    for segment in [*shape.segments(transformed=False), Move()]:
        if isinstance(segment, Move | Close):
            is_line = len(pieces) == 1 and not isinstance(pieces[0], Arc)
            yield Curve(section, pieces, not is_line and (is_filled or isinstance(segment, Close)))
            pieces = []
        elif isinstance(segment, Linear):
            pieces.append(moved([tuple(segment.start), tuple(segment.end)]))
        else:
            pieces.append(Arc(partial(along, segment), np.linspace(0, 1, 3)))
