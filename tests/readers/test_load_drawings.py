"""Outlines from DXF and SVG."""

import io
import pickle
import re

import ezdxf
import numpy as np
import pytest
from shape_checks import parts_at

from wossurrogate import load_domain
from wossurrogate.domains import rings_of
from wossurrogate.domains._repair._ring_checks import signed_area

PLATE = [(0, 0), (8, 0), (8, 4), (0, 4)]


def area(polygon):
    return sum(map(signed_area, rings_of(polygon)))


@pytest.fixture
def drawing():
    return ezdxf.new(setup=["linetypes"], units=4)


@pytest.fixture
def load(tmp_path):
    def save_and_load(source, fmt="asc", **options):
        if isinstance(source, str):
            (tmp_path / "a.svg").write_text(source)
            return load_domain(tmp_path / "a.svg", **options)
        source.saveas(tmp_path / "a.dxf", fmt=fmt)
        return load_domain(tmp_path / "a.dxf", **options)

    return save_and_load


@pytest.mark.parametrize("fmt", ["asc", "bin"])
def test_dxf_curves_blocks_and_layers(load, drawing, fmt):
    model, holes = drawing.modelspace(), {"layer": "Löcher"}
    model.add_lwpolyline([(8, 0, 1), (8, 4, 0), (0, 4, 0)], "xyb", dxfattribs={"layer": "wall"})
    model.add_line((0, 0), (8, 1e-7), {"layer": "wall"})
    model.add_arc((0, 2), 2, 270, 90, dxfattribs={"layer": "inlet", "extrusion": (0, 0, -1)})
    drawing.blocks.new("bolt").add_circle((0, 0), 0.25)
    model.add_blockref("bolt", (1, 1), holes).grid((1, 3), (0, 1))
    model.add_blockref("bolt", (1, 3), holes | {"xscale": -2, "rotation": 30})
    corners = [(6, 2), (6, 3), (5, 3)]  # A quarter of a circle, exactly.
    model.add_rational_spline(corners, [1, 0.5**0.5, 1], degree=2, dxfattribs=holes)
    model.add_polyline2d([(5, 3), (5, 2), (6, 2)], dxfattribs=holes)
    model.add_text("Plate")
    model.add_circle((2, 1), 1, {"linetype": "CENTER"})
    drawing.layers.add("sketch").off()
    model.add_circle((0, 0), 1, {"layer": "sketch"})

    plate = pickle.loads(pickle.dumps(load(drawing, fmt, unit="cm", tolerance=1e-7)))
    assert area(plate) == pytest.approx((32 + np.pi * (4 - 5 / 16 - 1 / 4)) / 100, rel=1e-6)
    assert set(plate.parts) == {"wall", "inlet", "Löcher", "bolt"}
    assert parts_at(plate, [-0.3, 0.2]) == {"inlet"}
    assert parts_at(plate, [0.3, 0.1]) == {"Löcher", "bolt"}
    assert area(load(drawing, feature=["wall", "inlet"])) == pytest.approx(32 + 4 * np.pi, rel=1e-4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_sides_keep_within_the_tolerance(load, drawing, tolerance):
    drawing.modelspace().add_circle((0, 0), 1)
    for source in (drawing, svg('<circle r="1"/>')):
        error = 3 - load(source, scale=3, tolerance=tolerance).distance([[0, 0]])[0]
        assert tolerance / 5 < error <= tolerance
    with pytest.raises(ValueError, match="too many pieces"):
        load(drawing, tolerance=1e-14)


def test_a_small_hole_stays_round(load, drawing):
    drawing.modelspace().add_lwpolyline(PLATE, close=True)
    drawing.modelspace().add_circle((1, 1), 1e-3)
    assert 32 - area(load(drawing)) == pytest.approx(np.pi * 1e-6, rel=0.003)


def test_what_is_not_read_is_named(load, drawing):
    drawing.modelspace().add_hatch().paths.add_polyline_path(PLATE)
    with pytest.raises(ValueError, match="HATCH is not read"):
        load(drawing)


def test_gaps_and_stray_lines(load, drawing):
    model = drawing.modelspace()
    model.add_lwpolyline([*PLATE, (0, 0.5)], dxfattribs={"layer": "edge"})
    model.add_line((-1, 2), (9, 2))
    refusal = pytest.raises(ValueError, match=r"2 loose ends.*'edge'.*fill_holes=True")
    with pytest.warns(UserWarning, match="1 straight line"), refusal:
        load(drawing)
    model.delete_entity(model[-1])
    with pytest.warns(UserWarning, match="Filled 1 gap with a length of 0.5"):
        plate = load(drawing, fill_holes=True)
    assert parts_at(plate, [-1, 0.2]) == {"filled"}


def test_blocks_that_expand_without_bound(load, drawing):
    for level in range(12):
        block = drawing.blocks.new(f"b{level}")
        for x in range(10):
            block.add_blockref(f"b{level + 1}", (x, 0))
    drawing.modelspace().add_blockref("b0", (0, 0))
    with pytest.raises(ValueError, match="expands to"):
        load(drawing)
    drawing.blocks.new("b12").add_blockref("b0", (0, 0))
    with pytest.raises(ValueError, match="contains itself"):
        load(drawing)


def test_a_dxf_file_that_is_padded_or_cut_short(tmp_path, drawing):
    drawing.modelspace().add_lwpolyline(PLATE, close=True)
    drawing.write(text := io.StringIO())
    (tmp_path / "a.dxf").write_text(text.getvalue().replace("\n", " \n"))
    assert area(load_domain(tmp_path / "a.dxf")) == 32
    (tmp_path / "a.dxf").write_text(text.getvalue()[:9000])
    with pytest.raises(ValueError, match=r"a\.dxf: the file is damaged"):
        load_domain(tmp_path / "a.dxf")


def svg(body, attributes='width="16cm" height="8cm" viewBox="-4 -2 16 8"'):
    return f'<svg xmlns="http://www.w3.org/2000/svg" {attributes}>{body}</svg>'


def test_svg_shapes_transforms_and_names(load):
    text = svg(
        '<rect width="100%" height="100%" fill="#fff"/><symbol id="s"><circle r=".5"/></symbol>'
        '<path id="edge" d="M0 0H8A2 2 0 0 1 8 4H0Q-3 2 0 0"/><text>Plate</text>'
        '<rect x="-4" y="-2" width="16" height="8" fill="none"/>'
        '<g id="holes" transform="translate(2 2) skewX(20) scale(1 2)"><use href="#s"/>'
        '<rect id="slot" x="2" width="1" height=".5"/></g><circle r="3" display="none"/>'
    )
    plate = load(text)
    assert area(plate) == pytest.approx(32 + 2 * np.pi + 4 - np.pi / 2 - 1, rel=1e-4)
    np.testing.assert_allclose(plate.bounds, [[-1.5, 0], [10, 4]], atol=1e-3)
    assert parts_at(plate, [4.7, 2.5]) == {"slot", "holes"}
    assert area(load(text, unit="mm", feature="slot")) == pytest.approx(100)


def test_svg_shapes_that_touch_or_overlap_are_united(load):
    left = '<rect id="a" width="2" height="2"/><rect x=".5" y=".5" width="1" height="1"/>'
    pair = load(svg(left + '<rect id="b" x="2" width="2" height="2"/>'))
    assert (area(pair), parts_at(pair, [2.1, 1.8])) == (7, {"b"})
    with pytest.warns(UserWarning, match="overlap, and are united"):
        assert area(load(svg(left + '<rect x="1.75" y="1" width="2" height="2"/>'))) == 6.75


ENTITIES = "".join(f'<!ENTITY e{i} "{f"&e{i + 1};" * 10}">' for i in range(12))
COPIES = "".join(f'<g id="u{i}">' + f'<use href="#u{i + 1}"/>' * 10 + "</g>" for i in range(12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'<!DOCTYPE svg [{ENTITIES}<!ENTITY e12 "x">]>' + svg("&e0;"), "amplification"),
        ('<!DOCTYPE svg [<!ENTITY e SYSTEM "a.svg">]>' + svg("&e;"), "undefined entity"),
        (svg(COPIES), "expands to"),
        (svg('<use href="b.svg#a"/>'), "never opened"),
        (svg("<text>Plate</text>"), "no lines or curves"),
        (svg('<circle r="1"/>')[:-9], "damaged"),
        (svg('<path d="M0 0L1 1L1 0L0 1Z"/>'), "crosses itself"),
        (svg('<circle r="1"/>', ""), "states no unit"),
    ],
    ids=range(8),
)
def test_a_bad_svg_file_is_named_with_the_cause(load, text, cause):
    with pytest.raises(ValueError, match=f"{re.escape('a.svg')}: .*{cause}"):
        load(text, unit="m")


def test_an_outline_that_is_drawn_twice_is_no_hole(load, drawing):
    model = drawing.modelspace()
    model.add_lwpolyline(PLATE, close=True)
    for start, end in zip(PLATE, np.roll(PLATE, -1, axis=0), strict=True):
        model.add_line(start, end)
    model.add_circle((2, 2), 1)
    assert area(load(drawing)) == pytest.approx(32 - np.pi, rel=1e-4)


UNIT = '<rect width="1" height="1"/>'
PLACE = 'x="10" y="30" width="20" height="20"'


@pytest.mark.parametrize(
    "body",
    [
        f'<svg {PLACE} viewBox="0 0 1 1">{UNIT}</svg>',
        f'<symbol id="s" viewBox="0 0 1 1">{UNIT}</symbol><use href="#s" {PLACE}/>',
        f'<rect {PLACE} fill="white"/><circle cx="20" cy="40" r="2"/>',
    ],
    ids=["an inner svg", "a symbol", "a white plate"],
)
def test_svg_shapes_are_where_a_browser_draws_them(load, body):
    square = load(f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 99 99">{body}</svg>')
    np.testing.assert_allclose(square.bounds, [[10, 30], [30, 50]])
