"""Solids from STEP and 3MF."""

import io
import re
import sys
import zipfile

import numpy as np
import pytest
from geometry_files import CUBE_FACES, CUBE_VERTICES, words
from shape_checks import parts_at
from step_files import Step, step

from wossurrogate import EllipticProblem, WoSEstimator, load_domain
from wossurrogate.domains import noting_units


@pytest.fixture
def load(tmp_path):
    def write_and_load(file, data, **options):
        (tmp_path / file).write_bytes(data)
        return load_domain(tmp_path / file, **options)

    return write_and_load


def test_a_step_assembly_in_its_own_unit(load, capfd):
    parts = {"base": [("", 2, 0, 1.1)], "pin": [("", 0.5, 1.1, 3)], "core": [("", 1, 0.3, 0.6)]}
    with noting_units() as notes:
        sink = load("a.STP", step(parts, is_inches=True))
    assert notes == ["a.STP: the unit is in"]
    assert sink.bounds[:, 2].tolist() == [0, 3]
    assert sink.parts[:7] == (*(f"patch_{index}" for index in range(5)), "base", "pin")
    assert sink.parts[7:] == tuple(f"face_{index}" for index in (0, 1, 2, 3, 5))  # One is buried.
    assert parts_at(sink, [0, 0, 4]) == {"pin", "patch_4", "face_5"}
    assert sink.distance([[0, 0, 1.1], [0, 0, 0.5]]) == pytest.approx([0.5, 0.5], rel=0.01)
    assert capfd.readouterr().out == ""


def test_a_nested_step_assembly_far_from_the_origin(load):
    file, up = Step(is_inches=False), (0, 0, 1)
    pin = file.product("pin", [file.cylinder("", 1, 0, 5)])
    disc = file.product("disc", [file.cylinder("", 6, -1, 1)])
    row = file.assembly("row", [("a", pin, (-3, 1), up), ("b", pin, (3, 1), up)])
    rows = [("top", row, (0, 0), up), ("bottom", row, (0, 0), (0, 0, -1))]
    sink = file.assembly("sink", [("base", disc, (0, 0), up), *rows])
    file.assembly("plant", [("", sink, (9000, 7000), (0, 0.6, 0.8))])
    mesh = load("a.step", file.data())
    assert (mesh.volume, mesh.area()) == pytest.approx((92 * np.pi, 136 * np.pi), rel=2e-3)
    assert sum(part.startswith("patch") for part in mesh.parts) == 11
    assert parts_at(mesh, [9003, -4.2, 6994.4]) >= {"bottom", "pin"}
    assert mesh.area("top") == pytest.approx(22 * np.pi, rel=2e-3)


def test_step_tolerance_is_in_the_unit_asked_for(load):
    rod = load("a.step", step({"rod": [("", 20, -50, 50)]}), unit="m", tolerance=2e-6)
    assert 1e-7 < 0.02 - rod.distance([[0, 0, 0]])[0] < 2e-6


def test_the_unit_is_the_assemblys(load):
    file = Step(is_inches=True)
    pin = file.product("pin", [file.cylinder("", 1, 0, 6)])
    file.use_unit(is_inches=False)
    file.assembly("all", [("", pin, (0, 0), (0, 0, 1))])
    assert load("a.step", file.data()).bounds[1, 2] == pytest.approx(152.4)


@pytest.mark.parametrize("inner", [4.9, 4.998])
def test_a_thin_tube_is_cut_finely_and_without_bias(load, inner):
    file = Step(is_inches=False)
    file.product("tube", [file.tube(inner, 5, 2000)])
    tube = load("a.step", file.data())
    # Triangles between points of the true faces would all lie inside, by 3e-4 of the wall or more.
    for part, radius in (("patch_0", 5), ("patch_1", inner)):
        radii = np.linalg.norm(tube.sample_boundary(20_000, 0, part=part)[:, :2], axis=1)
        assert np.abs(radii - radius).max() < 3e-3 * (5 - inner)
        assert abs(radii.mean() - radius) < 1e-4 * (5 - inner)
    problem = EllipticProblem(tube, boundary={"patch_1": 1, "default": 0})
    radii = 5 - (5 - inner) * np.linspace(0.2, 0.8, 12)
    points = np.column_stack([radii * np.cos(range(12)), radii * np.sin(range(12)), 200 * radii])
    estimator = WoSEstimator(random_state=0, variance_reduction=False).fit(problem)
    u, std = estimator.predict(points, return_std=True)
    assert (np.abs(u - np.log(5 / radii) / np.log(5 / inner)) < 3 * std).all()
    assert std.max() < 0.01


ROD = step({"rod": [("", 1, 0, 1)]})
TWO_RODS = step({"a": [("", 1, 0, 1)], "b": [("", 1, 2, 3)]})


def model(objects, items):
    return (
        '<model xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02" '
        f'unit="centimeter"><resources>{objects}</resources><build>{items}</build></model>'
    )


def three_mf(objects, items, prologue="", files=None):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (files or {}).items():
            archive.writestr(name, text)
        archive.writestr("3D/3dmodel.model", prologue + model(objects, items))
    return data.getvalue()


def cube(number, name, points=CUBE_VERTICES, triangles=CUBE_FACES):
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in points)
    faces = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in triangles)
    mesh = f"<mesh><vertices>{vertices}</vertices><triangles>{faces}</triangles></mesh>"
    return f'<object id="{number}" name="{name}">{mesh}</object>'


def group(number, *members):
    components = "".join(f'<component objectid="{member}"/>' for member in members)
    return f'<object id="{number}"><components>{components}</components></object>'


def test_3mf_objects_are_placed_and_united(load):
    items = '<item objectid="1"/><item objectid="3" transform="-1 0 0 0 1 0 0 0 1 1.5 0 0"/>'
    data = three_mf(cube(1, "left") + cube(2, "101") + group(3, 2), items)
    bar = load("a.3mf", data, unit="mm")
    assert bar.area() == pytest.approx(800)
    assert (parts_at(bar, [-1, 5, 5]), parts_at(bar, [16, 5, 5])) == ({"left"}, {"101"})


def box(number, scale, shift):
    return (
        f'<component objectid="{number}" transform="{words([*np.diag(scale).ravel(), *shift])}"/>'
    )


@pytest.mark.parametrize(
    ("subtype", "volume"), [("normal_part", 1.25), ("negative_part", 0.75), ("modifier_part", 1)]
)
def test_bambu_parts(load, subtype, volume):
    whole = (
        f'<components><component objectid="1"/>{box(2, [0.5, 0.5, 2], [0, 0.2, -0.5])}</components>'
    )
    settings = f'<config><object id="3"><part id="2" subtype="{subtype}"/></object></config>'
    objects = cube(1, "a") + cube(2, "b") + f'<object id="3">{whole}</object>'
    data = three_mf(
        objects, '<item objectid="3"/>', files={"Metadata/model_settings.config": settings}
    )
    assert load("a.3mf", data).volume == pytest.approx(volume)


@pytest.mark.parametrize(("kind", "volume"), [("NegativeVolume", 0.875), ("SupportBlocker", 1)])
def test_prusa_volumes(load, kind, volume):
    vertices = np.vstack([CUBE_VERTICES, 0.25 + CUBE_VERTICES / 2])
    both = cube(1, "a", vertices, [*CUBE_FACES, *np.add(CUBE_FACES, 8)])
    settings = (
        '<config><object id="1"><volume firstid="0" lastid="11"/><volume firstid="12" lastid="23">'
        f'<metadata type="volume" key="volume_type" value="{kind}"/></volume></object></config>'
    )
    data = three_mf(
        both, '<item objectid="1"/>', files={"Metadata/Slic3r_PE_model.config": settings}
    )
    assert load("a.3mf", data).volume == pytest.approx(volume)


def test_a_3mf_item_in_another_model_with_the_same_id(load):
    other = model(cube(1, "large", 2 * CUBE_VERTICES), "")
    items = '<item objectid="1" p:path="/3D/a.model" xmlns:p="production"/><item objectid="2"/>'
    support = cube(2, "prop", CUBE_VERTICES - 5).replace("name=", 'type="support" name=')
    data = three_mf(cube(1, "small") + support, items, files={"3D/a.model": other})
    assert load("a.3mf", data).volume == pytest.approx(8)


ENTITIES = "".join(f'<!ENTITY e{i} "{f"&e{i + 1};" * 10}">' for i in range(12))
NESTED = "".join(group(level, *[level - 1] * 10) for level in range(2, 12))
BAD = {
    "short.step": (ROD[:900], "cut short"),
    "broken.step": (ROD.replace(b"DATA;", b"DATA"), "OpenCASCADE cannot read it"),
    "linked.step": (ROD.replace(b"#1=", b"#999=DOCUMENT_FILE('../b.stp');#1="), "never opened"),
    "lost.step": (TWO_RODS.replace(b"=CLOSED_SHELL", b"0=CLOSED_SHELL", 1), "which is missing"),
    "empty body.step": (
        re.sub(rb"(BREP\('',)#\d+", rb"\g<1>#1", TWO_RODS, count=1),
        "6 faces, and 3",
    ),
    "swept.step": (TWO_RODS.replace(b"MANIFOLD_SOLID_BREP", b"SWEPT_DISK_SOLID", 1), "SWEPT_DISK"),
    "far.step": (step({"rod": [("", 1, 1e5, 1e5 + 1)]}), "single precision"),
    "step.stl": (ROD, "looks like STEP"),
    "3mf.stl": (three_mf("", ""), "looks like 3MF"),
    "short.3mf": (three_mf(cube(1, "a"), "")[:-40], "damaged"),
    "packed.3mf": (three_mf(" " * 2**25, ""), "would unpack to"),
    "entities.3mf": (three_mf("&e0;", "", f'<!DOCTYPE a [{ENTITIES}<!ENTITY e12 "">]>'), "amplif"),
    "nested.3mf": (three_mf(cube(1, "a") + NESTED, '<item objectid="11"/>'), "expands to"),
    "lattice.3mf": (
        three_mf(cube(1, "a").replace("</mesh>", "<beamlattice/></mesh>"), '<item objectid="1"/>'),
        "<beamlattice>",
    ),
    "sliced.3mf": (
        three_mf("", "", files={"a.model": '<model xmlns:s="a/slice/1" requiredextensions="s"/>'}),
        "extension a/slice/1 is not read",
    ),
    "loop.3mf": (three_mf(group(1, 1), '<item objectid="1"/>'), "contains itself"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_file_is_named_with_the_cause(load, file, capfd):
    with pytest.raises(ValueError, match=f"{file}: .*{BAD[file][1]}"):
        load(file, BAD[file][0])
    assert capfd.readouterr().out == ""


def test_an_obj_file_cut_short_within_its_second_object(load):
    vertices = "".join(f"v {words(vertex)}\n" for vertex in CUBE_VERTICES)
    faces = "".join(f"f {words(np.add(face, 1))}\n" for face in CUBE_FACES)
    with pytest.warns(UserWarning, match="8 of the file's 16 vertices belong to no face"):
        load("a.obj", (vertices + faces + vertices).encode())


def test_a_missing_package_names_its_install_command(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "cascadio", None)
    with pytest.raises(ImportError, match="pip install cascadio"):
        load("a.step", ROD)
