"""GeoJSON, WKT and `__geo_interface__` mappings, made valid by shapely."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from ..._arguments import Floats, as_floats, brief
from ._elements import Feature, describe_features, listed, pick_feature
from ._outlines import import_shapely, polygons_in

MAX_NESTING = 32
# The fraction of its area by which mending may change a polygon whose outline crosses itself.
_MENDABLE = 1e-4
# Where x may be a longitude or a length, a side this long is more likely to cross the date line.
_LONGEST_SIDE = 340
_WHOLE_TURN = 359.999
WKT_START = re.compile(
    r"\s*\"?(SRID=\d+\s*;\s*)?((MULTI)?(POLYGON|LINESTRING|POINT|SURFACE)|LINEARRING|CURVEPOLYGON"
    r"|GEOMETRYCOLLECTION)\s*+(ZM?|M)?\s*(\(|EMPTY\b)",
    re.IGNORECASE,
)


def parse_geojson(text: str) -> Any:
    """The mapping in a GeoJSON file. A file with a feature on each line gives a collection."""
    decoder = json.JSONDecoder(strict=False)
    filled = re.compile(r"\S")
    values = []
    position = 0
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
    shapely = import_shapely()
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
                features.append(as_mapping(shapely.from_wkt(shape)))
        except (shapely.errors.ShapelyError, NotImplementedError) as error:
            raise ValueError(f"this is not valid well-known text: {str(error).strip()}.") from None
    return {"type": "FeatureCollection", "features": features}


def as_mapping(shape: Any) -> Any:
    """An object's `__geo_interface__`, which shapely cannot give if a member is empty."""
    if str(getattr(shape, "geom_type", "")) not in ("MultiPolygon", "GeometryCollection"):
        return getattr(shape, "__geo_interface__", shape)
    members = [as_mapping(member) for member in shape.geoms if not member.is_empty]
    return {"type": "GeometryCollection", "geometries": members}


def read_rings(mapping: Any, feature: Feature | None, in_degrees: bool) -> list[Floats]:
    """The outlines and holes of a feature. Pieces that overlap or share an edge are joined.

    GeoJSON is `in_degrees` by its standard. Other sources may be in degrees or in a plane.
    """
    shapely = import_shapely()
    given = [rings for item in _chosen(mapping, feature) for rings in _polygons(item, depth=0)]
    every_ring = [ring for rings in given for ring in rings]
    if every_ring and (np.abs(np.vstack(every_ring)) <= [180.001, 90.001]).all():
        _refuse_crossing(every_ring, 180 if in_degrees else _LONGEST_SIDE)
        given = _across_date_line(given, in_degrees)
    polygons = [_mended(shapely.Polygon(rings[0], rings[1:])) for rings in given]
    pieces = [piece for polygon in polygons for piece in polygons_in(polygon)]
    if not pieces:
        raise ValueError("there is no polygon with any area.")
    if not shapely.MultiPolygon(pieces).is_valid:
        pieces = polygons_in(shapely.union_all(pieces))
    return [np.array(ring.coords) for ring in shapely.get_rings(pieces)]


def _refuse_crossing(rings: list[Floats], longest: float) -> None:
    """A long side may be meant to go the other way round the world."""
    for ring in rings:
        jumps = np.abs(ring[:, 0] - np.roll(ring[:, 0], 1))
        # A side from -180° to 180° itself, as along a pole, does go round.
        for index in np.flatnonzero((jumps > longest) & (jumps < _WHOLE_TURN))[:1]:
            raise ValueError(
                f"the side from x = {ring[index - 1, 0]:g} to {ring[index, 0]:g} may cross the "
                "date line. If it does, add 360 to the negative longitudes, or project the map. "
                "If not, add a vertex in its middle."
            )


def _across_date_line(polygons: list[list[Floats]], in_degrees: bool) -> list[list[Floats]]:
    """Put together a shape that was cut at 180°, by moving its western pieces on by 360°."""
    spans = np.array([(rings[0][:, 0].min(), rings[0][:, 0].max()) for rings in polygons])
    west, east = spans[np.argsort(spans[:, 0])].T
    gaps = west[1:] - np.maximum.accumulate(east)[:-1]
    if np.ptp(spans) < _WHOLE_TURN or gaps.max(initial=0) <= 0:
        return polygons
    if not in_degrees:
        warnings.warn(
            "The shape has pieces at x = -180 and at 180. If it crosses the date line, add 360 to "
            "the negative longitudes, or project the map.",
            stacklevel=2,
        )
        return polygons
    limit = west[1:][gaps.argmax()]
    warnings.warn(
        f"The shape crosses the date line, so 360 is added to its longitudes below {limit:g}. Do "
        "the same to your points.",
        stacklevel=2,
    )
    shifts = np.outer(spans[:, 0] < limit, [360, 0])
    return [[ring + shift for ring in x] for x, shift in zip(polygons, shifts, strict=True)]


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


def _chosen(mapping: Any, feature: Feature | None) -> Any:
    is_collection = _kind(mapping) == "featurecollection"
    features = _members(mapping, "features") if is_collection else [mapping]
    if len(features) == 0:
        raise ValueError("there are no features.")
    names = [_names(item) for item in features]
    if feature is not None:
        return [features[pick_feature(one, names)] for one in listed(feature)]
    if len(features) > 1:
        raise ValueError(
            f"there are {len(features)} features. Choose one with feature=, as "
            f"{describe_features(names)}."
        )
    return features


def _names(item: Any) -> list[str]:
    """A feature's name, then its id and every other property that is text."""
    _kind(item)
    properties = item.get("properties")
    pairs = properties.items() if isinstance(properties, Mapping) else ()
    values = {str(key).lower(): value for key, value in pairs}
    texts = {key: value for key, value in values.items() if isinstance(value, str)}
    identifiers = item.get("id"), values.get("id"), values.get("fid")
    identifier = next((str(value) for value in identifiers if value is not None), "")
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
    shapely = import_shapely()
    mended = shapely.make_valid(polygon)
    if not abs(mended.area - polygon.area) <= _MENDABLE * mended.area:
        raise ValueError(
            f"the polygon is not valid ({shapely.is_valid_reason(polygon)}): its rings cross, or "
            "a hole is not inside it. Correct it, for instance with shapely.make_valid."
        )
    return mended
