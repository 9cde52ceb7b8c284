"""GeoJSON, WKT and `__geo_interface__` mappings, made valid by shapely."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from .._arguments import Floats, as_floats, brief
from .._optional import import_extra
from ._features import describe_features, pick_feature

MAX_NESTING = 32
# The share of its area by which mending may change a polygon whose outline crosses itself.
_MENDABLE = 1e-4
WKT_START = re.compile(
    r"\s*\"?(SRID=\d+\s*;\s*)?((MULTI)?(POLYGON|LINESTRING|POINT|SURFACE)|LINEARRING|CURVEPOLYGON"
    r"|GEOMETRYCOLLECTION)\s*+(ZM?|M)?\s*(\(|EMPTY\b)",
    re.IGNORECASE,
)


def parse_geojson(text: str) -> Any:
    """The mapping in a GeoJSON file. A file with a feature on each line gives a collection."""
    decoder, filled = json.JSONDecoder(strict=False), re.compile(r"\S")
    values, position = [], 0
    try:
        while start := filled.search(text, position):
            value, position = decoder.raw_decode(text, start.start())
            values += value if isinstance(value, list) else [value]
    except json.JSONDecodeError as error:
        cause = "is cut short" if error.pos >= len(text.rstrip()) else "is not valid JSON"
        raise ValueError(
            f"the file {cause}: {error.msg.removesuffix(' at')} at line {error.lineno}, column "
            f"{error.colno}."
        ) from None
    except RecursionError:
        raise ValueError("the file's brackets are nested too deeply for GeoJSON.") from None
    return values[0] if len(values) == 1 else {"type": "FeatureCollection", "features": values}


def parse_wkt(text: str) -> dict[str, Any]:
    """Well-known text as a GeoJSON collection, with a feature for each shape in it."""
    shapely = _shapely()
    text = re.sub(r"(?m)^[ \t]*#.*|SRID=\d+\s*;|\"", "", text.replace("\xa0", " "), flags=re.I)
    if not WKT_START.match(text):
        raise ValueError(
            f"well-known text starts like POLYGON ((0 0, …; this starts {brief(text.strip()[:30])}."
        )
    brackets = list(re.finditer(r"[()]", text))
    depths = list(accumulate(1 if bracket[0] == "(" else -1 for bracket in brackets))
    if depths and depths[-1] > 0:
        raise ValueError("the text is cut short: a bracket is never closed.")
    if max(depths, default=0) > MAX_NESTING:
        raise ValueError(f"the brackets are nested more than {MAX_NESTING} deep.")
    ends = [bracket.end() for bracket, depth in zip(brackets, depths, strict=True) if depth == 0]
    shapes = [text[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]
    features = []
    for shape in filter(None, (shape.strip(" \t\n,;") for shape in shapes)):
        if re.search(r"\b(nan|inf)", shape, re.IGNORECASE):
            raise ValueError("a coordinate is NaN or infinite. Give finite numbers.")
        try:
            with np.errstate(all="ignore"):
                features.append(shapely.from_wkt(shape).__geo_interface__)
        except (shapely.errors.ShapelyError, NotImplementedError) as error:
            raise ValueError(f"this is not valid well-known text: {str(error).strip()}.") from None
    return {"type": "FeatureCollection", "features": features}


def read_rings(mapping: Any, feature: str | int | None) -> list[Floats]:
    """The outlines and holes of a feature. Pieces that overlap or share an edge are joined."""
    shapely = _shapely()
    polygons = [
        _mended(shapely.Polygon(rings[0], rings[1:]))
        for rings in _polygons(_chosen(mapping, feature), depth=0)
    ]
    pieces = [piece for polygon in polygons for piece in _areas(polygon)]
    if not pieces:
        raise ValueError("there is no polygon with any area.")
    if not shapely.MultiPolygon(pieces).is_valid:
        pieces = _areas(shapely.union_all(pieces))
    return [
        np.array(ring.coords) for piece in pieces for ring in (piece.exterior, *piece.interiors)
    ]


def _shapely() -> Any:
    return import_extra("shapely", "geo", "Reading GeoJSON and WKT")


def _kind(item: Any) -> str:
    if not isinstance(item, Mapping) or not isinstance(item.get("type"), str):
        raise ValueError(
            f'this is not GeoJSON: expected an object with a "type"; got {brief(item)}.'
        )
    return item["type"].strip().lower()


def _members(item: Mapping[str, Any], key: str) -> Any:
    return _as_list(item.get(key), f'the "{key}" of a {item["type"]}')


def _as_list(value: Any, what: str) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        raise ValueError(f"{what} must be a list; got {brief(value)}.")
    return value


def _chosen(mapping: Any, feature: str | int | None) -> Any:
    is_collection = _kind(mapping) == "featurecollection"
    features = _members(mapping, "features") if is_collection else [mapping]
    if len(features) == 0:
        raise ValueError("there are no features.")
    names = [_names(item) for item in features]
    if feature is not None:
        return features[pick_feature(feature, names)]
    if len(features) > 1:
        raise ValueError(
            f"there are {len(features)} features. Choose one with feature=, as "
            f"{describe_features(names)}."
        )
    return features[0]


def _names(item: Any) -> list[str]:
    """A feature's name, then its id and every other property that is text."""
    _kind(item)
    properties = item.get("properties")
    texts = {
        str(key).lower(): value
        for key, value in (properties.items() if isinstance(properties, Mapping) else ())
        if isinstance(value, str)
    }
    identifier = str(item.get("id", ""))
    return [texts.get("name", identifier), identifier, *texts.values()]


def _polygons(item: Any, depth: int) -> Iterator[list[Floats]]:
    if depth > MAX_NESTING:
        raise ValueError(f"the collections are nested more than {MAX_NESTING} deep.")
    kind = _kind(item)
    if kind == "feature":
        if item.get("geometry") is None:
            raise ValueError("the feature has no geometry.")
        yield from _polygons(item["geometry"], depth + 1)
    elif kind == "geometrycollection":
        for member in _members(item, "geometries"):
            if not re.search("point|line", _kind(member)):
                yield from _polygons(member, depth + 1)
    elif kind in ("polygon", "multipolygon"):
        coordinates = _members(item, "coordinates")
        for polygon in [coordinates] if kind == "polygon" else coordinates:
            if rings := [_ring(ring) for ring in _as_list(polygon, "a polygon")]:
                yield rings
    elif kind in ("linestring", "linearring"):
        ring = _ring(_members(item, "coordinates"))
        if not np.array_equal(ring[0], ring[-1]):
            raise ValueError(f"the {item['type']} is not closed. Give a Polygon.")
        yield [ring]
    else:
        raise ValueError(f"a {item['type']} is not a region. Give a Polygon or a MultiPolygon.")


def _ring(positions: Any) -> Floats:
    """A ring's x and y. Heights are dropped."""
    plane = [_as_list(position, "a position")[:2] for position in _as_list(positions, "a ring")]
    ring = as_floats("a ring", np.array(plane, dtype=object))  # Objects may be numbers in quotes.
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise ValueError(f"a ring needs 3 or more positions [x, y]; got {brief(positions)}.")
    return ring


def _mended(polygon: Any) -> Any:
    """The polygon without the spikes and tiny loops that simplifying a map leaves."""
    if polygon.is_valid:
        return polygon
    shapely = _shapely()
    mended = shapely.make_valid(polygon)
    if not abs(mended.area - polygon.area) <= _MENDABLE * mended.area:
        raise ValueError(
            f"the polygon is not valid ({shapely.is_valid_reason(polygon)}): its rings cross, or "
            "a hole is not inside it. Correct it, for instance with shapely.make_valid."
        )
    return mended


def _areas(shape: Any) -> list[Any]:
    """The polygons in a shape, without its lines and points."""
    if hasattr(shape, "geoms"):
        return [polygon for member in shape.geoms for polygon in _areas(member)]
    return [shape] if shape.area > 0 else []
