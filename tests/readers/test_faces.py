"""The names by which a CAD file's faces and a drawing's holes are chosen."""

import numpy as np
import pytest
from step_files import Step

from wossurrogate import load_domain


def named(file, face, name):
    row = int(face[1:]) - 1
    file.lines[row] = file.lines[row].replace("''", f"'{name}'", 1)
    return face


def pin(file, solid, top_name):
    wall, low, high = file.wall(1, (0, 3))
    base = file.face(f"PLANE('',{file.axes(0)})", "F", [(low, "F")])
    top = file.face(f"PLANE('',{file.axes(3)})", "T", [(high, "T")])
    return file.solid(solid, wall, named(file, base, "NONE"), named(file, top, top_name)), top


def paint(file, item, colour):
    style = file.add(f"FILL_AREA_STYLE_COLOUR('',{file.add(colour)})")
    style = file.add(f"FILL_AREA_STYLE('',({style}))")
    style = file.add(f"SURFACE_SIDE_STYLE('',({file.add(f'SURFACE_STYLE_FILL_AREA({style})')}))")
    style = file.add(f"SURFACE_STYLE_USAGE(.BOTH.,{style})")
    return f"'',({file.add(f'PRESENTATION_STYLE_ASSIGNMENT(({style}))')}),{item}"


def test_names_follow_faces_through_an_assembly_of_like_parts_with_colours(tmp_path):
    file = Step(False)
    first, top = pin(file, "", r"K\X2\00FC\X0\hler''s")
    black = "COLOUR_RGB('',0.,0.,0.)"
    body = file.add(f"STYLED_ITEM({paint(file, first, black)})")
    red = "DRAUGHTING_PRE_DEFINED_COLOUR('red')"
    styles = [file.add(f"OVER_RIDING_STYLED_ITEM({paint(file, top, red)},{body})"), body]
    listed = f"'',({','.join(styles)}),{file.context}"
    file.add(f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION({listed})")
    a = file.product("a", [first])
    b = file.product("b", [pin(file, "steel", "tip")[0]])
    up = (0, 0, 1)
    file.assembly("all", [("p", b, (10, 0), up), ("q", a, (0, 0), up), ("r", a, (-10, 0), up)])
    (path := tmp_path / "pins.step").write_bytes(file.data())
    domain = load_domain(path)

    assert domain.parts.count("face_8") == 1
    assert {"face_9", "NONE"}.isdisjoint(domain.parts)
    areas = [domain.area(x) for x in ("Kühler's", "tip", "steel", [f"face_{i}" for i in range(9)])]
    assert areas == pytest.approx(np.pi * np.array([2, 1, 8, 24]), rel=2e-3)
    assert np.allclose(domain.sample_boundary(50, 0, part="tip"), [10, 0, 3], atol=1.01)
    points = domain.sample_boundary(50, 0, part="Kühler's")
    assert np.allclose(points[:, 2], 3)
    assert points[:, 0].max() < 1.01


def test_a_drawing_with_layers_numbers_its_holes(tmp_path):
    ezdxf = pytest.importorskip("ezdxf")
    drawing = ezdxf.new()
    for layer, x, size in [("edge", 0, 9), ("pins", 1, 1), ("pins", 4, 2)]:
        square = x + size * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        drawing.modelspace().add_lwpolyline(square, close=True, dxfattribs={"layer": layer})
    drawing.saveas(tmp_path / "plate.dxf")
    plate = load_domain(tmp_path / "plate.dxf")
    assert plate.parts == ("edge", "pins", "hole_0", "hole_1")
    assert [plate.area(part) for part in plate.parts] == pytest.approx([36, 12, 4, 8])
