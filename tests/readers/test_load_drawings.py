"""Outlines from DXF and SVG."""

import io
import pickle
import re

import ezdxf
import ezdxf.render.forms
import numpy as np
import pytest
from ezdxf.xclip import XClip
from shape_checks import parts_at

from wossurrogate import load_domain

PLATE = [(0, 0), (8, 0), (8, 4), (0, 4)]


def area(polygon):
    return round(polygon.volume, 12)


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
    assert set(plate.parts) == {"wall", "inlet", "Löcher", "bolt", *(f"hole_{i}" for i in range(5))}
    assert parts_at(plate, [-0.3, 0.2]) == {"inlet"}
    assert parts_at(plate, [0.3, 0.1]) == {"Löcher", "bolt", "hole_2"}
    assert area(load(drawing, feature=["wall", "inlet"])) == pytest.approx(32 + 4 * np.pi, rel=1e-4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_sides_keep_within_the_tolerance(load, drawing, tolerance):
    drawing.modelspace().add_circle((0, 0), 1)
    for source in (drawing, svg('<circle r="1"/>')):
        disc = load(source, scale=3, tolerance=tolerance)
        errors = np.linalg.norm(disc.vertices, axis=1).max() - 3, 3 - disc.distance([[0, 0]])[0]
        assert tolerance / 20 < min(errors) < max(errors) <= tolerance
        # Chords between points of the circle would lose 4π times their depth.
        assert area(disc) == pytest.approx(9 * np.pi, abs=0.02 * tolerance)
    with pytest.raises(ValueError, match="too many pieces"):
        load(drawing, tolerance=1e-14)


def test_a_small_hole_stays_round(load, drawing):
    drawing.modelspace().add_lwpolyline(PLATE, close=True)
    drawing.modelspace().add_circle((1, 1), 1e-3)
    assert 32 - area(load(drawing)) == pytest.approx(np.pi * 1e-6, rel=0.003)


def test_what_is_not_read_is_named_unless_its_layer_is_left_out(load, drawing):
    drawing.modelspace().add_lwpolyline(PLATE, close=True, dxfattribs={"layer": "plate"})
    drawing.modelspace().add_helix(1, 1, 2, dxfattribs={"layer": "spring"})
    with pytest.raises(ValueError, match=r"HELIX on the layer 'spring' is not read.*feature="):
        load(drawing)
    assert area(load(drawing, feature="plate")) == 32
    drawing.write(text := io.StringIO())
    unknown = ezdxf.read(io.StringIO(text.getvalue().replace("\nHELIX\n", "\nAEC_WALL\n")))
    with pytest.raises(ValueError, match="AEC_WALL on the layer 'spring'"):
        load(unknown)


def hatch(model):
    model.add_hatch().paths.add_polyline_path(PLATE)


def solids(model):
    model.add_solid([(0, 0), (5, 0), (0, 4), (5, 4)])
    model.add_trace([(5, 0), (8, 0), (5, 4), (8, 4)])


def mesh(model):
    with model.add_mesh().edit_data() as data:
        data.add_face([(x, y, 0) for x, y in PLATE])


def polyface(model):
    model.add_polyface().append_face([(x, y, 0) for x, y in PLATE])


@pytest.mark.parametrize("fill", [hatch, solids, mesh, polyface, lambda x: x.add_3dface(PLATE)])
def test_a_filled_plate_alone_with_a_hole_and_with_its_outline(load, drawing, fill):
    model = drawing.modelspace()
    fill(model)
    assert area(load(drawing)) == pytest.approx(32)
    model.add_circle((2, 2), 1)
    assert area(load(drawing)) == pytest.approx(32 - np.pi)
    model.add_lwpolyline(PLATE, close=True)
    assert area(load(drawing)) == pytest.approx(32 - np.pi)


def test_a_hatch_of_edges_with_an_island(load, drawing):
    paths = drawing.modelspace().add_hatch().paths
    edges = paths.add_edge_path()
    edges.add_line((0, 0), (8, 0))
    edges.add_arc((8, 2), 2, 90, 270, ccw=False)
    edges.add_line((8, 4), (0, 4))
    edges.add_ellipse((0, 2), (0, 2), 0.5, 0, 180)
    paths.add_edge_path().add_arc((2, 2), 1)
    expected = pytest.approx(32 - 2 * np.pi + np.pi - np.pi, rel=1e-6)
    assert area(load(drawing)) == expected
    drawing.modelspace().add_circle((2, 2), 1)
    assert area(load(drawing)) == expected


def test_shading_within_an_outline_changes_nothing(load, drawing):
    drawing.modelspace().add_lwpolyline(PLATE, close=True)
    drawing.modelspace().add_hatch().paths.add_polyline_path([(0, 0), (3, 0), (3, 4), (0, 4)])
    assert area(load(drawing)) == 32


def test_faces_in_space_are_a_solid(load, drawing):
    ezdxf.render.forms.cube().scale(1, 2, 3).render_mesh(drawing.modelspace())
    assert load(drawing, unit="cm").volume == pytest.approx(0.006)


def test_a_wide_polyline_is_a_band_or_is_refused(load, drawing):
    model = drawing.modelspace()
    model.add_lwpolyline(PLATE, close=True, dxfattribs={"const_width": 0.5})
    model.add_lwpolyline([(20, 0, 0), (24, 0, 1), (24, 4, 0)], "xyb", dxfattribs={"const_width": 1})
    assert area(load(drawing)) == pytest.approx(12 + 4 + 2 * np.pi, rel=1e-5)
    model.add_circle((2, 2), 1)
    with pytest.raises(ValueError, match="has a width"):
        load(drawing)


def test_what_a_block_takes_from_its_reference(load, drawing):
    model = drawing.modelspace()
    model.add_lwpolyline(PLATE, close=True)
    drawing.blocks.new("pitch").add_circle((0, 0), 1, {"linetype": "BYBLOCK"})
    model.add_blockref("pitch", (2, 2), {"linetype": "CENTER"})
    drawing.blocks.new("hole").add_circle((0, 0), 0.25, {"layer": "holes"})
    drawing.blocks.new("row").add_blockref("hole", (0, 0)).grid((1, 3), (0, 0.75))
    drawing.layers.add("off").off()
    drawing.layers.add("frozen").freeze()
    model.add_blockref("row", (4, 1), {"xscale": 2, "yscale": 2, "layer": "off"})
    model.add_blockref("row", (4, 3), {"layer": "frozen"})
    centres = [(hole.min(axis=0) + hole.max(axis=0)) / 2 for hole in load(drawing).holes]
    np.testing.assert_allclose(centres, [(4, 1), (5.5, 1), (7, 1)], atol=1e-6)


def test_a_clipped_block(load, drawing):
    block = drawing.blocks.new("plate")
    block.add_lwpolyline(PLATE, close=True)
    block.add_circle((4, 2), 1)
    reference = drawing.modelspace().add_blockref("plate", (3, 1), {"rotation": 20, "xscale": 2})
    XClip(reference).set_block_clipping_path([(-1, -1), (4, 5)])
    assert area(load(drawing)) == pytest.approx(2 * (16 - np.pi / 2), rel=1e-6)
    block.add_line((1, 1), (7, 1))
    with pytest.raises(ValueError, match="XCLIP of 'plate' cuts a curve that is not closed"):
        load(drawing)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("angle", [0, 10, 37, 90])
def test_holes_and_neighbours_that_touch_an_outline(load, drawing, angle):
    block = drawing.blocks.new("all")
    block.add_lwpolyline(PLATE, close=True)
    block.add_lwpolyline([(1, 0), (3, 0), (3, 1), (1, 1)], close=True)
    block.add_lwpolyline([(8, 1), (9, 1), (9, 3), (8, 3)], close=True)
    block.add_circle((5, 3), 1)
    block.add_circle((20, 0), 5)
    block.add_circle((20 + 3 * np.cos(1), 3 * np.sin(1)), 2)
    drawing.modelspace().add_blockref("all", (1.1, 2.3), {"rotation": angle})
    shape = load(drawing)
    assert area(shape) == pytest.approx(32 + 20 * np.pi, rel=3e-5)
    assert shape.area() == pytest.approx(28 + 16 * np.pi, rel=0.01)


@pytest.mark.parametrize(("start", "end"), [(0, 6.2832), (0, 6.283), (-3.1416, 3.1416)])
def test_a_whole_turn_that_is_rounded(load, drawing, start, end):
    drawing.modelspace().add_lwpolyline(PLATE, close=True)
    drawing.modelspace().add_ellipse((3, 2), (2, 0), 0.5, start, end)
    drawing.modelspace().add_arc((7, 2), 0.5, np.degrees(start), np.degrees(end))
    assert area(load(drawing)) == pytest.approx(32 - 2.25 * np.pi, rel=1e-6)


def test_a_drawing_on_paper_in_its_own_code_page(load):
    drawing = ezdxf.new("R2000")
    drawing.encoding = "cp1251"
    drawing.paperspace().add_lwpolyline(PLATE, close=True, dxfattribs={"layer": "Контур"})
    plate = load(drawing)
    assert (area(plate), plate.parts) == (32, ("outline", "Контур"))


def test_a_branch_is_not_told_to_fill_holes(load, drawing):
    model = drawing.modelspace()
    model.add_lwpolyline([*PLATE, (0, 0), (8, 4)])
    with pytest.raises(ValueError, match="branches at") as refusal:
        load(drawing, fill_holes=True)
    assert "fill_holes" not in str(refusal.value).partition(".dxf")[2]


def test_one_drawing_to_a_patch(tmp_path):
    for name, path in (("floor", "M0 0H2"), ("roof", "M0 0A1 1 0 0 0 2 0")):
        (tmp_path / f"{name}.svg").write_text(svg(f'<path d="{path}" stroke="red"/>'))
    half = load_domain({name: tmp_path / f"{name}.svg" for name in ("floor", "roof")})
    assert (half.area("floor"), half.area("roof")) == pytest.approx((2, np.pi), rel=1e-5)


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
        '<rect width="100%" height="100%" fill="#fff"/>'
        '<symbol id="s" overflow="visible"><circle r=".5"/></symbol>'
        '<path id="edge" d="M0 0H8A2 2 0 0 1 8 4H0Q-3 2 0 0"/><text>Plate</text>'
        '<rect x="-4" y="-2" width="16" height="8" fill="none"/>'
        '<g id="holes" transform="translate(2 2) skewX(20) scale(1 2)"><use href="#s"/>'
        '<rect id="slot" x="2" width="1" height=".5"/></g><circle r="3" display="none"/>'
    )
    plate = load(text)
    assert area(plate) == pytest.approx(32 + 2 * np.pi + 4 - np.pi / 2 - 1, rel=1e-4)
    np.testing.assert_allclose(plate.bounds, [[-1.5, 0], [10, 4]], atol=1e-3)
    assert parts_at(plate, [4.7, 2.5]) == {"slot", "holes", "hole_1"}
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
        (svg('<g mask="url(#m)"><circle r="1"/></g>'), "mask of a <g> is not read"),
        (svg('<circle r="1"><set attributeName="r" to="2"/></circle>'), "<set> is not read"),
        (svg('<circle r="1em"/>'), "'1em' is not read"),
        (svg('<circle r="1" style="transform: translate3d(1px,0,0)"/>'), "translate3d"),
        (svg('<circle r="1" style="scale: 2"/>'), "scale of a <circle>"),
        (svg('<circle r="1" clip-path="inset(10%)"/>'), "clip-path.*not read"),
        (svg('<style>@media screen {circle {display: none}}</style><circle r="1"/>'), "@media"),
        (svg('<path d="M0 0H1V1 oops"/>'), "among its numbers"),
        (svg('<path d="M0 0L4 0 4 4 0"/>'), "lacks a number"),
        ('<?xml-stylesheet href="a.css"?>' + svg('<circle r="1"/>'), "never opened"),
        (svg('<style>g { circle {display: none} }</style><g><circle r="1"/></g>'), "nested CSS"),
        (svg('<circle r="1" style="display: var(--a)"/>'), "display of a <circle>"),
        (svg('<path fill-rule="evenodd" d="M0 0h4v4h-4zM2 2h4v4h-4z"/>'), "cancel at"),
        (svg('<path d="M0 0h4v4h-4zM2 2v4h4v-4z"/>'), "cancel at"),
    ],
    ids=range(22),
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


SQUARE = f"<rect {PLACE}/>"
OTHER = '<rect class="guide" x="60" y="60" width="9" height="9"{}/>'
SAME_SQUARE = {
    "an inner svg": f'<svg {PLACE} viewBox="0 0 1 1">{UNIT}</svg>',
    "a symbol": f'<symbol id="s" viewBox="0 0 1 1">{UNIT}</symbol><use href="#s" {PLACE}/>',
    "a used svg": f'<defs><svg id="s" width="5" viewBox="0 0 1 1">{UNIT}</svg></defs>'
    f'<use href="#s" {PLACE}/>',
    "a slice": f'<svg {PLACE} viewBox="0 0 2 1" preserveAspectRatio="xMinYMid slice">'
    '<rect width="2" height="1"/></svg>',
    "room to spare": '<svg x="10" width="20" height="50" viewBox="0 0 1 1" '
    f'preserveAspectRatio="xMidYMax">{UNIT}</svg>',
    "a white page": f'<rect width="99" height="99" fill="white" stroke="#fff"/>{SQUARE}',
    "no pen": '<circle r="70" fill="NONE" stroke="red" stroke-width="0"/>' + SQUARE,
    "a white plate": f'<rect {PLACE} fill="white"/>{OTHER.format(" opacity=" + repr("0"))}',
    "a white cover": '<rect x="10" y="30" width="30" height="20"/>'
    '<rect x="30" y="20" width="20" height="40" fill="white"/>',
    "a clip": '<clipPath id="c" transform="translate(10)"><rect width="20" height="25"/></clipPath>'
    '<g transform="scale(1 2)" clip-path="url(#c)"><rect y="15" width="90" height="30"/></g>',
    "a switch": f'<switch><circle r="5" requiredExtensions="x"/>{SQUARE}<circle r="7"/></switch>',
    "a selector": f"<style>#a > .guide {{display: none}}</style>{SQUARE}"
    f'<g id="a">{OTHER.format("")}</g>',
    "important": f"<style>.guide {{display: none !important}}</style>{SQUARE}"
    + OTHER.format(' style="display: inline"'),
    "specificity": "<style>rect.guide {visibility: collapse} rect {visibility: visible}</style>"
    + SQUARE
    + OTHER.format(""),
    "an origin": '<rect x="15" y="35" width="10" height="10" transform="scale(2)" '
    'transform-origin="20 40"/>',
    "geometry in css": '<rect x="1" y="30" height="20" style="x: 10px; width: 20px"/>',
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", SAME_SQUARE)
def test_svg_shapes_are_where_a_browser_draws_them(load, case):
    square = load(svg(SAME_SQUARE[case], 'viewBox="0 0 99 99"'))
    np.testing.assert_allclose(square.bounds, [[10, 30], [30, 50]])
    assert area(square) == pytest.approx(400)


def test_a_black_hole_in_a_white_plate(load):
    text = svg(
        f'<rect {PLACE} fill="white"/><circle cx="20" cy="40" r="2"/>', 'viewBox="0 0 99 99"'
    )
    assert area(load(text)) == pytest.approx(400 - 4 * np.pi)


def test_a_sliced_page_has_the_larger_unit(load):
    page = 'width="4mm" height="2mm" viewBox="0 0 1 1" preserveAspectRatio="xMidYMid slice"'
    assert area(load(svg(UNIT, page), unit="mm")) == pytest.approx(16)


@pytest.mark.parametrize(
    ("smooth", "plain"),
    [
        ("Q1-4 4-2S8-4 8 0", "Q1-4 4-2C4-2 8-4 8 0"),
        ("C0-3 2-3 3-2T5-1T8 0", "C0-3 2-3 3-2Q3-2 5-1Q7 0 8 0"),
    ],
)
def test_a_smooth_curve_after_one_of_another_degree(load, smooth, plain):
    first, second = (area(load(svg(f'<path d="M0 0{x}V4H0z"/>'))) for x in (smooth, plain))
    assert first == pytest.approx(second)
