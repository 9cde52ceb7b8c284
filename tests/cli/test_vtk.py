"""VTK output, read back by meshio."""

import re
from pathlib import Path
from urllib.parse import unquote

import meshio
import numpy as np
import pytest

from wossurrogate import load_domain


@pytest.fixture(params=["vtk", "vtu"])
def solve(request, run):
    def solve_and_read(arguments):
        outcome = run(f"solve {arguments} --walks 8 -o out.{request.param}")
        assert outcome.code == 0, outcome.err
        mesh = meshio.read(f"out.{request.param}")
        arrays = mesh.point_data | {name: own[0] for name, own in mesh.cell_data.items()}
        return {name: np.squeeze(values) for name, values in arrays.items()} | {
            "points": mesh.points,
            "cells": mesh.cells[0].data,
            "types": [block.type for block in mesh.cells for _ in block.data],
        }

    return solve_and_read


def test_values_are_those_of_the_table(solve, run):
    table = run("solve disc.toml --grid 6 --walks 8 --gradient").table
    saved = solve("disc.toml --grid 6 --gradient")
    for name, columns in (("points", ["x", "y"]), ("gradient", ["du_dx", "du_dy"])):
        np.testing.assert_array_equal(saved[name].reshape(-1, 3)[:, :2], table[columns].tolist())
    for name in ("u", "std"):
        np.testing.assert_array_equal(saved[name], table[name])
    assert saved["types"] == ["quad"] * 9
    assert np.isfinite(saved["u"][np.array(saved["cells"])]).all()


def test_a_hexahedrons_corners_are_in_vtks_order(solve):
    saved = solve("cube.toml --grid 2")
    base = [(0, 0), (1, 0), (1, 2), (0, 2)]
    corners = saved["points"].reshape(-1, 3)[saved["cells"][0]]
    assert corners.tolist() == [[x, y, z] for z in (0, 3) for x, y in base]


@pytest.mark.parametrize(
    ("arguments", "types"),
    [
        ("square.toml --at 0,0 --at 1,1", ["vertex"] * 2),
        ("rod.toml --grid 3", ["line"] * 2),
        ("disc.toml --grid 3", ["vertex"] * 5),
        ("four.toml --grid 2 --slice x1=0.5,x2=0.5", ["quad"]),
    ],
)
def test_cell_types(solve, arguments, types):
    assert solve(arguments)["types"] == types


def test_a_grid_by_spacing(solve, run):
    assert solve("cube.toml --spacing 0.5")["types"] == ["hexahedron"] * 48
    table = run("solve square.toml --spacing 0.8 --walks 8").table
    np.testing.assert_allclose(np.unique(table["x"]), [0.1, 0.9])
    np.testing.assert_allclose(np.unique(table["y"]), [0.2, 1, 1.8])
    assert "limit is 50,000,000" in run("solve cube.toml --spacing 1e-300").err


def test_the_surface_has_each_parts_own_values(solve):
    text = Path("cube.toml").read_text().replace('"x0"', '{ x2_max = 7, default = "x" }')
    Path("lid.toml").write_text(text)
    assert solve("lid.toml --surface --spacing 9")["types"] == ["triangle"] * 12
    saved = solve("lid.toml --surface --spacing 0.6")
    corners, values = saved["points"][saved["cells"]], saved["u"][saved["cells"]]
    is_lid = (corners[..., 2] == 3).all(axis=1)
    np.testing.assert_array_equal(saved["x2_max"], is_lid)
    np.testing.assert_allclose(values, np.where(is_lid[:, None], 7, corners[..., 0]), atol=1e-5)
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max() <= 0.6


@pytest.mark.parametrize("dim", [2, 3])
def test_the_surface_of_a_boolean_opens_again_and_is_drawn(run, dim):
    box = f'{{ shape = "box", lower = {[0] * dim}, upper = {[2] * dim} }}'
    ball = f'{{ shape = "ball", center = {[2] * dim}, radius = 1, name = "Γ <1>" }}'
    domain = f'[domain]\nshape = "difference"\noperands = [{box}, {ball}]\n'
    Path("bite.toml").write_text(domain + '[equation]\nboundary = "x"', "utf-8")
    assert run("solve bite.toml --surface -o a.vtu --plot a.png").code == 0
    again = load_domain("a.vtu")
    assert {"Γ <1>", "x0_min"} < set(again.parts)
    area = {2: 6 + np.pi / 2, 3: 24 - np.pi / 4}[dim]
    assert again.area() == pytest.approx(area, rel=1e-3)
    assert Path("a.png").stat().st_size > 10_000


def test_a_surface_needs_two_or_three_dimensions(run):
    assert "--surface: only a bounded boundary" in run("solve four.toml --surface").err


def test_long_names_fit_the_legacy_format(run):
    for name, is_whole in (("热 " + "热" * 30, True), ("热" * 90, False)):
        text = Path("disc.toml").read_text().replace("radius", f'name = "{name}"\nradius')
        Path("named.toml").write_text(text, "utf-8")
        outcome = run("solve named.toml --surface -o a.vtk")
        words = re.findall(rb"(\S+) 1 \d+ int\n", Path("a.vtk").read_bytes())
        assert 90 < max(map(len, words)) < 256
        assert (name in [unquote(word) for word in words]) == is_whole
        assert ("too long for .vtk" in outcome.err) != is_whole


def test_the_surface_shows_the_peak_within_a_face(solve):
    boundary = '{ x2_max = "sin(pi*x) * sin(pi*y/2)", default = 0 }'
    Path("lid.toml").write_text(Path("cube.toml").read_text().replace('"x0"', boundary))
    assert solve("lid.toml --surface")["u"].max() == pytest.approx(1, rel=0.005)
