"""SVG drawings, in their own coordinates: y points down.

The tree is walked here, by the SVG 1.1 and SVG 2 specifications. Each element is drawn, or has no
outline, or is refused. svgelements parses paths, transforms and colours, and tinycss2 and
cssselect2 the style sheets.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from ..._arguments import Floats, brief
from ..._optional import import_extra
from ...tables import decode
from .._simplices import signed_area
from ._drawing import Arc, Clip, Curve, Drawing, Piece, rough_points, transformed
from ._elements import (
    MAX_COPIES,
    Feature,
    Section,
    blaming,
    chosen_sections,
    expanded_size,
    refuse_more,
)

_NAMESPACE = "{http://www.w3.org/2000/svg}"
_LABEL = "{http://www.inkscape.org/namespaces/inkscape}label"
_MADE_UP_NAME = re.compile(
    r"((svg|g|layer|path|rect|circle|ellipse|line|polyline|polygon|use)[ _]?\d[\d-]*)?", re.I
)
_SHAPES = {"path", "rect", "circle", "ellipse", "line", "polyline", "polygon"}
_GROUPS = {"g", "a", "svg", "switch", "use"}
# Descriptions, text and pictures, and what is drawn only where something else refers to it.
_NO_OUTLINE = re.compile(
    r"title|desc|metadata|style|script|view|cursor|color-profile|font.*|text|flowRoot|image"
    r"|foreignObject|defs|symbol|marker|mask|clipPath|pattern|filter|.*[gG]radient|solid[cC]olor"
)
_INHERITED = {"fill", "fill-opacity", "fill-rule", "color", "visibility"}
_INHERITED |= {"stroke", "stroke-opacity", "stroke-width"}
# Properties that move or hide a shape, and are not applied.
_UNREAD = "mask", "mask-image", "rotate", "scale", "translate", "offset-path"
_HIDING = "display", "visibility", "opacity"
_INVISIBLE = "hidden", "collapse"
# The size of each unit in CSS pixels.
_PIXELS = {"": 1, "px": 1, "in": 96, "cm": 96 / 2.54, "mm": 96 / 25.4, "pt": 96 / 72, "pc": 16}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TRANSFORMS = re.compile(
    r"([\s,]*(matrix|rotate|skew[XY]|(translate|scale)[XY]?)\s*\([^)%]*\))*\s*"
)
_ORIGINS = {"left": "0", "top": "0", "center": "50%", "right": "100%", "bottom": "100%"}

# An element's attributes, overridden by its CSS declarations.
_Style = dict[str, str]


class _Context(NamedTuple):
    """What an element takes from those round it. Percentages refer to the `viewport`'s size."""

    matrix: Floats
    viewport: tuple[float, float]
    style: _Style
    names: tuple[str, ...] = ()
    clips: tuple[Clip, ...] = ()
    is_transparent: bool = False

    def length(self, key: str, default: str = "0") -> float:
        width, height = self.viewport
        whole = np.hypot(width, height) / 2**0.5
        if key != "r":
            whole = width if "x" in key or key == "width" else height
        text = self.style.get(key, "auto")
        return _length(default if text == "auto" else text, whole)

    def moved(self, transform: str) -> _Context:
        return self._replace(matrix=self.matrix @ _matrix(transform))


def read_svg(data: bytes, feature: Feature | None) -> Drawing:
    """The outlines of the visible shapes, named by their ids and those of their groups."""
    for library in ("svgelements", "cssselect2"):
        import_extra(library, "cad", "Reading SVG")
    text = decode(data).strip()
    with blaming("the XML parser"):  # It limits entities, and opens no other file.
        root = fromstring(text)
    if _tag(root) != "svg":
        raise ValueError(f"the file holds <{_tag(root)}>, where <svg> was expected.")
    if "<?xml-stylesheet" in text:
        raise ValueError("the drawing's style sheet is another file, which is never opened.")
    try:
        tree = _Tree(root)
        page, metres = _page(tree.styles[root])
        shapes = list(tree.shapes(root, _Context(np.eye(4), (page[2], page[3]), {})))
    except RecursionError:
        raise ValueError("the drawing's groups or clips are nested too deeply.") from None
    curves = _shown_curves(shapes, page)
    if feature is not None and curves:
        curves = [curves[x] for x in chosen_sections([x.section for x in curves], feature)]
    return Drawing(curves, [], metres)


def _shown_curves(shapes: list[tuple[str, _Context]], page: list[float]) -> list[Curve]:
    """The curves of the shapes that are painted, if any are, less a white background."""
    shapes = [item for item in shapes if _is_painted(item[1])] or shapes
    drawn = [list(_curves(tag, context)) for tag, context in shapes]
    while len(drawn) > 1 and _is_background(drawn[0], shapes[0][1], page):
        del drawn[0], shapes[0]
    return [curve for own in drawn for curve in own if curve.pieces]


def _tag(element: Element) -> str:
    """The name of an SVG element. Those of other namespaces keep theirs in braces."""
    return element.tag.removeprefix(_NAMESPACE)


def _length(text: str, whole: float) -> float:
    found = re.fullmatch(rf"\s*({_NUMBER})\s*(\w*|%)\s*", text)
    if found is None or found[2] not in (*_PIXELS, "%"):
        raise ValueError(f"the length {brief(text)} is not read. Give a number, in px, mm or %.")
    return float(found[1]) * _PIXELS.get(found[2], whole / 100)


def _matrix(transform: str) -> Floats:
    from svgelements import Matrix

    if not _TRANSFORMS.fullmatch(transform):
        raise ValueError(f"the transform {brief(transform)} is not read. Write it as a matrix().")
    with blaming("svgelements"):
        m = Matrix(transform, ppi=96)
        return np.array([[m.a, m.c, 0, m.e], [m.b, m.d, 0, m.f], [0, 0, 1, 0], [0, 0, 0, 1]], float)


def _view_box(style: _Style) -> list[float]:
    box = [float(number) for number in re.findall(_NUMBER, style.get("viewBox", ""))]
    if box and (len(box) != 4 or min(box[2:]) <= 0):
        raise ValueError(f"a viewBox needs x, y, width and height; got {style['viewBox']!r}.")
    return box


def _page(style: _Style) -> tuple[list[float], float | None]:
    """The page's x, y, width and height in the drawing's coordinates, and their unit in metres."""
    texts = [style.get(key, "").strip() for key in ("width", "height")]
    is_physical = [text.endswith(("in", "cm", "mm", "pt", "pc")) for text in texts]
    box = _view_box(style)
    if not box:  # The coordinates are then CSS pixels.
        sizes = [_length(text if text[:1].isdigit() else "100%", 1000) for text in texts]
        return [0, 0, *sizes], 0.0254 / 96 if any(is_physical) else None
    units = [
        0.0254 / 96 * _length(text, 0) / span
        for text, span, is_stated in zip(texts, box[2:], is_physical, strict=True)
        if is_stated
    ]
    aspect = style.get("preserveAspectRatio", "")
    if not units or ("none" in aspect and max(units) > 1.001 * min(units)):
        return box, None
    return box, max(units) if "slice" in aspect else min(units)


def _rules(sheet: str) -> Iterator[tuple[Any, Any]]:
    """The selectors and declarations of a style sheet's rules."""
    import cssselect2
    import tinycss2

    for rule in tinycss2.parse_stylesheet(sheet, skip_comments=True, skip_whitespace=True):
        if rule.type == "qualified-rule":
            try:
                selectors = cssselect2.compile_selector_list(rule.prelude)
            except cssselect2.SelectorError:
                selector = tinycss2.serialize(rule.prelude).strip()
                raise ValueError(f"the CSS selector {selector!r} is not read. Remove it.") from None
            yield from ((x, rule.content) for x in selectors if x.pseudo_element is None)
        elif rule.type == "at-rule":
            text = rule.serialize()
            shaping = r"display|visibility|opacity|transform|clip|mask|none|@import"
            if re.search(shaping, text) and not re.match(r"@font-face|@import.*font", text):
                raise ValueError(f"the CSS rule {brief(text[:40])} is not read. Remove it.")


def _styles(root: Element) -> dict[Element, _Style]:
    """The cascade: attributes, then rules by specificity, then ``style``; then all !important."""
    import cssselect2
    import tinycss2

    matcher = cssselect2.Matcher()
    for sheet in root.iterfind(".//{*}style"):
        for selector, content in _rules("".join(sheet.itertext())):
            matcher.add_selector(selector, content)
    styles = {}
    for wrapper in cssselect2.ElementWrapper.from_xml_root(root).iter_subtree():
        element = wrapper.etree_element
        blocks = [*(match[3] for match in matcher.match(wrapper)), element.get("style", "")]
        found = [x for block in blocks for x in tinycss2.parse_blocks_contents(block)]
        if any(x.type.endswith("rule") for x in found):
            raise ValueError("nested CSS rules are not read. Write each rule by itself.")
        declarations = [x for x in found if x.type == "declaration"]
        styles[element] = {key: value.strip() for key, value in element.items()}
        for declaration in sorted(declarations, key=lambda x: x.important):
            value = [token for token in declaration.value if token.type != "comment"]
            styles[element][declaration.lower_name] = tinycss2.serialize(value).strip()
    return styles


class _Tree:
    """A drawing's elements, with their styles and their references to each other."""

    def __init__(self, root: Element) -> None:
        self._root = root
        self._by_id = {f"#{x.get('id')}": x for x in reversed(list(root.iter()))}
        members = {x: [(child, 1) for child in self._children(x)] for x in root.iter()}
        # An element's cost is about that of 200 characters of a path.
        sizes = {x: 1 + len(x.get("d", "") + x.get("points", "")) // 200 for x in members}
        self._limit = MAX_COPIES + sum(sizes.values())
        refuse_more(expanded_size(root, sizes, members), self._limit, "elements, with its copies")
        self._count = 0
        self.styles = _styles(root)

    def _children(self, element: Element) -> list[Element]:
        if _tag(element) != "use":
            return list(element)
        link = next((link for key, link in element.items() if key.endswith("href")), "#").strip()
        if not link.startswith("#"):
            raise ValueError(f"the drawing uses {link!r}, and other files are never opened.")
        return [self._by_id[link]] if link in self._by_id else []

    def shapes(
        self, element: Element, outer: _Context, is_used: bool = False
    ) -> Iterator[tuple[str, _Context]]:
        """The tag and context of each visible shape. An element `is_used` by a ``<use>``."""
        tag = "svg" if is_used and _tag(element) == "symbol" else _tag(element)
        own = self.styles[element]
        if tag[0] == "{" or _NO_OUTLINE.fullmatch(tag) or not _is_displayed(own):
            return
        if tag not in _SHAPES | _GROUPS:
            raise ValueError(f"<{tag}> is not read. Remove it, or save the drawing as plain paths.")
        self._count += 1
        refuse_more(self._count, self._limit, "elements or more, with its clips")
        context = self._entered(element, outer)
        children = self._children(element)
        if tag == "use":
            context = context.moved(f"translate({context.length('x')}, {context.length('y')})")
        context = self._clipped(context)
        if tag == "svg" and element is not self._root:
            context = _in_viewport(context, outer.style if is_used else {})
        elif tag == "switch":
            children = list(filter(_is_chosen, children))[:1]
        elif tag in _SHAPES and context.style.get("visibility", "").lower() not in _INVISIBLE:
            yield tag, context
        for child in children:
            yield from self.shapes(child, context, tag == "use")

    def _entered(self, element: Element, outer: _Context) -> _Context:
        """The context within an element, after its style and its transform."""
        style = {key: value for key, value in outer.style.items() if key in _INHERITED}
        style |= {key: value for key, value in self.styles[element].items() if value != "inherit"}
        unread = [key for key in _UNREAD if style.get(key, "none") != "none"]
        unread += [key for key in _HIDING if "(" in style.get(key, "")]  # As var() or calc().
        if unread:
            raise ValueError(
                f"the {unread[0]} of a <{_tag(element)}> is not read. Apply it to the paths, or "
                "remove it."
            )
        name = element.get(_LABEL) or element.get("id", "")
        is_unnamed = element is self._root or _MADE_UP_NAME.fullmatch(name)
        context = outer._replace(
            style=style,
            names=outer.names if is_unnamed else (name, *outer.names),
            is_transparent=outer.is_transparent or _is_zero(style.get("opacity", "1")),
        )
        if style.get("transform", "none") == "none":
            return context
        x, y = _origin(context)
        return context.moved(f"translate({x}, {y}) {style['transform']} translate({-x}, {-y})")

    def _clipped(self, context: _Context) -> _Context:
        """The context, with any clip path of its element."""
        link = context.style.get("clip-path", "none")
        found = re.fullmatch(r"""url\(\s*['"]?(#[^'")]*?)['"]?\s*\)""", link)
        element = self._by_id.get(found[1]) if found else None
        if link == "none" or (found and element is None):
            return context
        refusal = ValueError(
            f"the clip-path {brief(link)} is not read. Intersect the paths with it."
        )
        if element is None or element.get("clipPathUnits") == "objectBoundingBox":
            raise refusal
        inner = self._clipped(self._entered(element, context._replace(style={})))
        outlines = []
        for child in element:
            for tag, own in self.shapes(child, inner._replace(clips=())):
                subpaths = [curve.pieces for curve in _curves(tag, own) if curve.pieces]
                if own.clips or len(subpaths) > 1:
                    raise refusal
                outlines += subpaths
        return context._replace(clips=(*inner.clips, Clip(f"the clip-path {link}", (*outlines,))))


def _is_chosen(element: Element) -> bool:
    """Whether a ``<switch>`` may take this child."""
    is_description = _tag(element) in ("title", "desc", "metadata") or _tag(element)[0] == "{"
    return not is_description and _conditions_hold(element.attrib)


def _conditions_hold(style: _Style) -> bool:
    """As in an English viewer that has no extensions."""
    languages = style.get("systemLanguage", "en")
    return "requiredExtensions" not in style and re.search(r"\ben\b", languages) is not None


def _is_displayed(style: _Style) -> bool:
    return style.get("display", "").lower() != "none" and _conditions_hold(style)


def _origin(context: _Context) -> tuple[float, float]:
    """The point that a transform leaves in place."""
    if context.style.get("transform-box", "view-box") != "view-box":
        raise ValueError("transform-box is not read. Write the transform as a matrix().")
    words = [*context.style.get("transform-origin", "0 0").split(), "center", "center"][:2]
    if words[0] in ("top", "bottom") or words[1] in ("left", "right"):
        words.reverse()
    x, y = (_ORIGINS.get(word, word) for word in words)
    return _length(x, context.viewport[0]), _length(y, context.viewport[1])


def _in_viewport(context: _Context, use: _Style) -> _Context:
    """The context within an inner ``<svg>`` or a symbol, which hides what overflows it.

    The size that a ``<use>`` gives it overrides its own.
    """
    size = {key: use[key] for key in ("width", "height") if key in use}
    context = context._replace(style=context.style | size)
    x = context.length("x")
    y = context.length("y")
    width = context.length("width", "100%")
    height = context.length("height", "100%")
    if context.style.get("overflow") not in ("visible", "auto"):
        corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) * [width, height, 0]
        frame = transformed(corners + np.array([x, y, 0]), context.matrix)
        context = context._replace(clips=(*context.clips, Clip("an inner viewport", ([frame],))))
    box = _view_box(context.style) or [0, 0, width, height]
    aspect = context.style.get("preserveAspectRatio", "xMidYMid")
    scales = np.array([width / box[2], height / box[3]]) if min(box[2:]) > 0 else np.zeros(2)
    if "none" not in aspect:
        scales[:] = scales.max() if "slice" in aspect else scales.min()
    # The spare room lies after the box, round it or before it.
    spare = np.array([width, height]) - scales * box[2:]
    before = [
        0 if f"{axis}Min" in aspect else 1 if f"{axis}Max" in aspect else 0.5 for axis in "xY"
    ]
    left, top = np.array([x, y]) + before * spare - scales * box[:2]
    transform = f"matrix({scales[0]}, 0, 0, {scales[1]}, {left}, {top})"
    return context.moved(transform)._replace(viewport=(box[2], box[3]))


def _is_zero(text: str) -> bool:
    return re.fullmatch(r"0*\.?0+(%|px|pt|mm)?", text) is not None


def _paint(context: _Context, key: str) -> str | None:
    """The fill or the stroke: "white", "coloured", or None if it cannot be seen."""
    from svgelements import Color

    style = context.style
    text = style.get(key, "black" if key == "fill" else "none").lower()
    if text == "currentcolor":
        text = style.get("color", "black")
    amounts = [style.get(f"{key}-{name}", "1") for name in ("opacity", "width")]
    if text == "none" or context.is_transparent or any(map(_is_zero, amounts)):
        return None
    if text.startswith(("url", "var")):
        return "coloured"
    with blaming("svgelements"):
        colour = Color(text)
    if not colour.alpha:
        return None
    return "white" if min(colour.red, colour.green, colour.blue) >= 250 else "coloured"


def _is_painted(context: _Context) -> bool:
    return bool(_paint(context, "fill") or _paint(context, "stroke"))


def _is_background(curves: list[Curve], context: _Context, page: list[float]) -> bool:
    """Whether a shape is all white, and is a box that fills the page."""
    pieces = [piece for curve in curves for piece in curve.pieces]
    if not pieces or "coloured" in (_paint(context, "fill"), _paint(context, "stroke")):
        return False
    points = rough_points(pieces)[:, :2]
    area = abs(signed_area(points))
    spans = np.ptp(points, axis=0)
    return bool((spans > 0.95 * np.array(page[2:])).all() and area > 0.95 * spans.prod())


def _segments(tag: str, context: _Context) -> list[Any]:
    """A shape as svgelements' path segments."""
    import svgelements as library

    length = context.length
    style = context.style
    if tag == "line":
        return _path("M {} {} L {} {}".format(*map(length, ("x1", "y1", "x2", "y2"))))
    if tag == "path":
        return _path(re.sub(r"""^path\(\s*['"]|['"]\s*\)$|^none$""", "", style.get("d", "")))
    if tag in ("polyline", "polygon"):
        ending = " Z" if tag == "polygon" else ""
        return _path(f"M {style['points']}{ending}") if style.get("points") else []
    # One radius stands for both.
    rx = length("r") if tag == "circle" else length("rx", str(length("ry")))
    ry = length("r") if tag == "circle" else length("ry", str(rx))
    if tag == "rect":
        x, y, width, height = map(length, ("x", "y", "width", "height"))
        shape = library.Rect(x, y, width, height, min(rx, width / 2), min(ry, height / 2))
        return list(shape.segments()) if min(width, height) > 0 else []
    shape = library.Ellipse(length("cx"), length("cy"), rx, ry)
    return list(shape.segments()) if min(rx, ry) > 0 else []


def _path(text: str) -> list[Any]:
    from svgelements import Path, QuadraticBezier

    if stray := re.search(r"[^\s,\d.eE+\-MmZzLlHhVvCcSsQqTtAa]", text):
        raise ValueError(f"a path has {brief(text[stray.start() :][:20])} among its numbers.")
    try:
        segments = list(Path(text))
    except (ValueError, TypeError, AttributeError, IndexError):
        raise ValueError(f"the path {brief(text[:40])} lacks a number, or its first M.") from None
    # S and T mirror a control point only after a curve of their own degree. svgelements errs.
    for before, segment in pairwise(segments):
        if segment.smooth and isinstance(segment, QuadraticBezier):
            is_mirrored = isinstance(before, QuadraticBezier)
            segment.control = segment.start * 2 - before.control if is_mirrored else segment.start
        elif segment.smooth and isinstance(before, QuadraticBezier):
            segment.control1 = segment.start
    return segments


def _curves(tag: str, context: _Context) -> Iterator[Curve]:
    from svgelements import Close, Linear, Move

    def along(segment: Any, parameters: Floats) -> Floats:
        return np.pad(np.asarray(segment.npoint(parameters), np.float64), [(0, 0), (0, 1)])

    section = Section("".join(context.names[:1]), "", context.names)
    fill = _paint(context, "fill")
    # Painting closes a path, though not one that is drawn as a line.
    is_filled = fill is not None and _paint(context, "stroke") is None
    rule = (id(context), context.style.get("fill-rule", "nonzero")) if fill else None
    pieces: list[Piece] = []
    for segment in [*_segments(tag, context), Move()]:
        if isinstance(segment, Move | Close):
            is_line = len(pieces) == 1 and not isinstance(pieces[0], Arc)
            is_closed = not is_line and (is_filled or isinstance(segment, Close))
            moved = [transformed(piece, context.matrix) for piece in pieces]
            yield Curve(section, moved, is_closed, context.clips, fill == "white", rule)
            pieces = []
        elif segment.start is None:
            raise ValueError("a path does not start with M.")
        elif isinstance(segment, Linear):
            pieces.append(np.array([(*segment.start, 0), (*segment.end, 0)], float))
        else:
            pieces.append(Arc(partial(along, segment), np.linspace(0, 1, 3)))
