"""GeoJSON, WKT and `__geo_interface__` mappings, made valid by shapely."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from .._arguments import Floats, as_floats, brief
from .._optional import import_extra
from ._features import Feature, describe_features, listed, pick_feature

MAX_NESTING = 32
# The share of its area by which mending may change a polygon whose outline crosses itself.
_MENDABLE = 1e-4
# In degrees of longitude: a longer side is meant to go the other way round the world.
_LONGEST_SIDE = 200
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


def read_rings(mapping: Any, feature: Feature | None) -> list[Floats]:
    """The outlines and holes of a feature. Pieces that overlap or share an edge are joined."""
    shapely = _shapely()
    given = [rings for item in _chosen(mapping, feature) for rings in _polygons(item, depth=0)]
    _warn_of_date_line([rings[0] for rings in given])
    polygons = [_mended(shapely.Polygon(rings[0], rings[1:])) for rings in given]
    pieces = [piece for polygon in polygons for piece in _areas(polygon)]
    if not pieces:
        raise ValueError("there is no polygon with any area.")
    if not shapely.MultiPolygon(pieces).is_valid:
        pieces = _areas(shapely.union_all(pieces))
    return [
        np.array(ring.coords) for piece in pieces for ring in (piece.exterior, *piece.interiors)
    ]


def _warn_of_date_line(outlines: list[Floats]) -> None:
    """Warn if the coordinates may be degrees, and a side or a cut seems to cross 180°."""
    if not outlines or (np.abs(np.vstack(outlines)) > [180.001, 90.001]).any():
        return
    longitudes = [outline[:, 0] for outline in outlines]
    # A side from -180° to 180° itself, as along a pole, is meant to go round the world.
    jumps = np.concatenate([np.abs(x - np.roll(x, 1)) for x in longitudes])
    crosses = ((jumps > _LONGEST_SIDE) & (jumps < 359.999)).any()
    west = min(map(min, longitudes))
    east = max(map(max, longitudes))
    is_cut = east - west > 359.999 and max(map(np.ptp, longitudes)) < 359.999
    if crosses or is_cut:
        warnings.warn(
            f"The shape seems to cross the date line. Longitude is read as x in a plane, so it "
            f"is {east - west:.4g}° wide. Add 360 to the negative longitudes, or project the map.",
            stacklevel=2,
        )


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
