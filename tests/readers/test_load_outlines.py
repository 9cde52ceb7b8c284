"""Outlines from GeoJSON, WKT, shapely, OBJ polylines and tables."""

import json
import pickle
import re
import sys

import numpy as np
import pytest
import shapely

from wossurrogate.domains import load_domain

OUTER, HOLE = [[0, 0], [4, 0], [4, 3], [0, 3], [0, 0]], [[1, 1], [1, 2], [2, 1], [1, 1]]
PLATE = shapely.Polygon(OUTER, [HOLE])
GEOMETRY = {"type": "Polygon", "coordinates": [OUTER, HOLE]}
ROWS = "".join(f"{x},{y}\n" for x, y in OUTER + HOLE)
VERTICES = "".join(f"v {x} {y} 0\n" for x, y in OUTER[:4] + HOLE[:3])


def feature(geometry, **properties):
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.fixture
def load(tmp_path):
    def write_and_load(file, text, encoding="utf-8", **options):
        (tmp_path / file).write_bytes(text.encode(encoding))
        return load_domain(str(tmp_path / file), **options)

    return write_and_load


def assert_same_shape(domain, expected):
    low, high = np.reshape(expected.bounds, (2, 2))
    X = np.random.default_rng(0).uniform(low - 0.5, high + 0.5, (400, 2))
    np.testing.assert_array_equal(domain.contains(X), shapely.contains_xy(expected, *X.T))
    distances = expected.boundary.distance(shapely.points(X))
    np.testing.assert_allclose(domain.distance(X), distances, atol=1e-6)


PLATES = {
    "bare.geojson": json.dumps(GEOMETRY),
    "feature.json": json.dumps(feature(GEOMETRY)),
    "collection.GeoJSON": collection(feature(GEOMETRY)),
    "heights.geojson": json.dumps(GEOMETRY).replace("[4, 0]", "[4, 0, 7]"),
    "quoted.geojson": json.dumps(GEOMETRY).replace("[4, 0]", '["4", "0.0"]'),
    "spike.geojson": json.dumps(GEOMETRY).replace("[4, 3]", "[4, 3], [6, 5], [4, 3]"),
    "polygon (1).wkt": PLATE.wkt,
    "extended.wkt": f"SRID=4326;{shapely.force_3d(PLATE).wkt.lower()}\n",
    "empty member.wkt": PLATE.wkt.replace("POLYGON ", "MULTIPOLYGON (EMPTY, ") + ")",
    "flat mesh.obj": VERTICES + "f 1 2 7 5\nf 2 3 6 7\nf 3 4 6\nf 4 1 5 6\n",
    "wkt.txt": PLATE.wkt,
    "closed rings.csv": "x,y\n" + ROWS,
    "no header.txt": ROWS.replace(",", " ").replace("0 0\n1", "0 0\n\n1"),
    "ring column.csv": "ring;X;Y\n0;0;0\n0;4,0;0\n0;4;3\n\n0;0;3\n1;1;1\n1;1;2\n1;2;1\n",
    "polylines.obj": f"o boundary\n{VERTICES}l 1 2 3 4 1\nl 5 6 7 5\n",
    "shuffled.obj": f"{VERTICES}v 4 0 0\nl 6 5\nl 3 4\nl 2 8\nl 7 5\nl 2 1\nl 3 8\nl 7 6\nl 1 4 1",
    "seam.obj": f"{VERTICES}v 1e-8 0 0\nl 1 2 3 4 8\nl 5 6 7 5\n",
    "y up.obj": re.sub(r"(\d) 0\n", r"5 \1\n", VERTICES) + "l 1 2 3 4 1\nl 5 6 7 5\n",
}


@pytest.mark.parametrize("file", PLATES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_format_gives_the_plate(load, file, encoding):
    plate = load(file, PLATES[file], encoding)
    assert_same_shape(plate, PLATE)
    assert plate.parts == ("outline", "hole_0")


@pytest.mark.parametrize("source", [PLATE, PLATE.wkt, GEOMETRY, feature(GEOMETRY)])
def test_objects_and_text(source):
    plate = load_domain(source, name="plate")
    assert_same_shape(pickle.loads(pickle.dumps(plate)), PLATE)
    assert "plate" in plate.parts


def test_an_island_in_a_hole():
    ring = shapely.box(0, 0, 5, 5) - shapely.box(1, 1, 4, 4)
    pieces = shapely.MultiPolygon([shapely.box(2, 2, 3, 3), ring, shapely.box(6, 0, 7, 1)])
    assert_same_shape(load_domain(pieces), pieces)


@pytest.mark.parametrize("start", [1, 2])
def test_pieces_that_overlap_or_touch_are_joined(start):
    pieces = shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(start, 0, 3, 1)])
    assert_same_shape(load_domain(pieces), shapely.box(0, 0, 3, 1))


MAP = collection(
    feature({"type": "Point", "coordinates": [0, 0]}, name="Well", kind="water"),
    feature(GEOMETRY, NAME="Côte", code="CT", kind="land"),
    feature(shapely.box(5, 5, 6, 6).__geo_interface__, name="Isle", kind="land", near="Côte"),
)


@pytest.mark.parametrize("choice", ["Côte", "co\u0302te", "CT", 1, np.int64(1), -2])
def test_feature_by_name_or_index(load, choice):
    assert_same_shape(load("map.geojson", MAP, feature=choice), PLATE)


def test_an_index_that_is_another_features_id(load):
    boxes = [shapely.box(i, 0, i + 1, 1) for i in (1, 2, 3)]
    text = collection(
        *(feature(x.__geo_interface__, rank="1") | {"id": i + 1} for i, x in enumerate(boxes))
    )
    with pytest.warns(UserWarning, match="feature='1'"):
        assert_same_shape(load("a.json", text, feature=1), boxes[1])
    assert_same_shape(load("a.json", text, feature="1"), boxes[0])
    assert_same_shape(load("a.json", text, feature=["1", "2"]), shapely.box(1, 0, 3, 1))


@pytest.mark.parametrize(
    "shape", [shapely.box(178, -17, -178, -16), shapely.box(160, 0, -160, 1).__geo_interface__]
)
def test_a_side_across_the_date_line_is_refused(shape):
    with pytest.raises(ValueError, match=r"date line.*add 360"):
        load_domain(shape)


def test_a_map_that_is_cut_at_the_date_line_is_put_together():
    cut = shapely.box(178, 0, 180, 1) | shapely.box(-180, 0, -179, 1)
    with pytest.warns(UserWarning, match="360 is added"):
        assert_same_shape(load_domain(cut.__geo_interface__), shapely.box(178, 0, 181, 1))
    with pytest.warns(UserWarning, match="date line"):
        assert_same_shape(load_domain(cut), cut)


@pytest.mark.filterwarnings("error")
def test_a_plate_is_no_map():
    assert load_domain(shapely.box(-150, -50, 150, 50)).volume == pytest.approx(30_000)


@pytest.mark.filterwarnings("error")
def test_a_cap_round_a_pole_does_not_cross_the_date_line():
    load_domain(shapely.box(-180, -90, 180, -70))


UPPER = [(x, round(0.2 * x**0.5 * (1 - x), 5)) for x in (0, 0.02, 0.1, 0.3, 0.5, 0.8, 1)]
LOWER = [(x, -y / 2) for x, y in UPPER]


def rows(points):
    return "".join(f" {x:.5f}  {y:.6f}\n" for x, y in points)


SELIG = rows(UPPER[::-1] + LOWER[1:])
LEDNICER = f"WING 12%\n 7.  7.\n\n{rows(UPPER)}\n{rows(LOWER)}"


@pytest.mark.parametrize(
    "text",
    [
        LEDNICER,
        f"NACA 0012\n{SELIG}",
        f"63 A108 rev 2\n-2 3 -2.5 3.5\n{SELIG}\nSmoothed, 12 % thick.\n1998, page 4\n",
    ],
)
def test_airfoils(load, text):
    assert_same_shape(load("a.dat", text), shapely.Polygon(UPPER[::-1] + LOWER[1:]))


def test_several_wkt_shapes(load):
    assert_same_shape(load("a.wkt", f"POINT (1 1)\n{PLATE.wkt}\n", feature=1), PLATE)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (None, "3 features.*feature=.*'Well', 'Côte', 'Isle'"),
        ("Isel", "Did you mean 'Isle'"),
        ("land", r"fits 2 features.*\[1, 2\]"),
        (3, "out of range"),
        (0, "Point is not a region"),
    ],
)
def test_a_wrong_feature(load, choice, message):
    with pytest.raises(ValueError, match=message):
        load("map.geojson", MAP, feature=choice)


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("a.obj", f"{VERTICES}g wall\nl 4 1 2\ng outlet\nl 3 2\ng wall\nl 3 4\n"),
        ("a.csv", "x,y,Part\n0,0,wall\n4,0,wall\n4,0,outlet\n4,3,Wall\n0,3,wall\n"),
    ],
)
def test_named_sides_are_parts(load, file, text):
    box = load(file, text)
    _, parts = box.closest_points(np.array([[2, 0], [4, 1.5], [2, 3], [0, 1.5]], float))
    assert [box.parts[index] for index in parts] == ["wall", "outlet", "wall", "wall"]


def test_a_part_typed_in_several_ways_takes_its_commonest_spelling(load):
    text = "x,y,part\n0,0,Paroi.\n4,0,entre\u0301e\n4,3,paroi\n0,3,paroi\n"
    assert load("a.csv", text).parts == ("entr\u00e9e", "paroi")


def test_polylines_that_touch_at_a_vertex(load):
    text = "v 0 0\nv 1 0\nv 1 1\nv 2 1\nv 2 2\nl 1 2 3 4 5 3 1\n"
    pair = [shapely.Polygon([(i, i), (i + 1, i), (i + 1, i + 1)]) for i in (0, 1)]
    assert_same_shape(load("a.obj", text), shapely.MultiPolygon(pair))


BAD = {
    "empty.geojson": ("", "empty"),
    "short.geojson": (json.dumps(GEOMETRY)[:-9], "cut short"),
    "deep.geojson": ("[" * 100_000, "nested too deeply"),
    "other.json": ('{"a": 1}', "not GeoJSON"),
    "nan.geojson": (json.dumps(GEOMETRY).replace("[4, 3]", "[4, NaN]"), "NaN"),
    "flat.geojson": (json.dumps({"type": "Polygon", "coordinates": OUTER}), "must be a list"),
    "null.geojson": (collection(feature(None)), "no geometry"),
    "wkt.geojson": (PLATE.wkt, "looks like WKT"),
    "short.wkt": (PLATE.wkt[:-5], "cut short"),
    "nan.wkt": (PLATE.wkt.replace("4 3", "4 NaN"), "NaN"),
    "deep.wkt": ("GEOMETRYCOLLECTION(" * 9999 + ")" * 9999, "nested"),
    "none.wkt": ("POLYGON EMPTY", "no polygon"),
    "bow tie.wkt": ("POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))", r"Self-intersection\[1 1\]"),
    "line.wkt": ("LINESTRING (0 0, 1 0, 1 1)", "not closed"),
    "open.obj": (VERTICES + "l 1 2 3 4\n", r"2 loose ends.*\[0.0, 0.0\]"),
    "space.obj": ("v 0 0 0\nv 1 0 1\nv 0 1 0\nl 1 2 3 1\n", "all vary"),
    "miscounted.dat": (LEDNICER.replace("7.  7.", "7.  9."), "7 and 9, but 7 and 7"),
    "bad tail.dat": (f"WING\n{SELIG}0.99 O.001\n", "line 15"),
    "two rows.csv": ("x,y\n0,0\n1,1\n", "line 2 has fewer than 3"),
    "nan.csv": ("0,0\n1,nan\n1,1\n", "line 2, column y"),
    "unclosed hole.csv": ("0,0\n4,0\n4,3\n0,3\n\n1,1\n1,2\n2,1\n", "line 6.*may start a hole"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_file_is_named_with_the_cause(load, file):
    text, cause = BAD[file]
    with pytest.raises(ValueError, match=f"{re.escape(file)}: .*{cause}"):
        load(file, text)


def test_a_missing_package_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match="pip install shapely"):
        load_domain(GEOMETRY)
