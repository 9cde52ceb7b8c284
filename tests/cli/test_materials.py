"""Materials, only fluxes and time on the command line."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest

# Resistances of 1, 1/2 and 1/4 in series: the flux is 4, and u falls from 7 to 3, 1 and 0.
WALL = """
[domain]
shape = "box"
lower = [0, 0]
upper = [2, 1]
[equation]
form = "convection_diffusion"
boundary = { x0_min = 7, x0_max = 0, default = "insulated" }
[equation.materials.brick]
region = { shape = "box", lower = [1, -1], upper = [3, 2] }
diffusivity = 4
[equation.contacts]
brick.default = 0.5
"""
# u = exp(-t) sin(x), whatever y is.
COOLING = """
[domain]
shape = "box"
lower = [0{}]
upper = [3.141592653589793{}]
[equation]
form = "transient"
duration = 2
diffusivity = 3
capacity = 3
initial = "sin(x)"
boundary = "exp(-t) * sin(x)"
"""


def rows_of(outcome):
    assert outcome.code == 0, outcome.err
    return list(csv.DictReader(outcome.out.splitlines()))


def test_materials_are_reported_and_drawn(run):
    Path("wall.toml").write_text(WALL)
    rows = [line.split() for line in run("check wall.toml --plot parts.svg").out.splitlines()]
    assert ["brick", "1", "diffusivity", "=", "4"] in rows
    assert ["default,", "brick", "1", "0.5"] in rows
    assert "<!-- brick -->" in Path("parts.svg").read_text()
    Path("wall.toml").write_text(WALL.replace("= 4", '= 4\nsource = "sqrt(1.5 - x)"'))
    assert "source returned NaN" in run("check wall.toml").err


def test_means_in_materials_extrema_and_the_surface(run):
    Path("wall.toml").write_text(WALL)
    totals = "--mean-in brick --mean-in default --flux x0_min --max --min x1_max"
    rows = rows_of(run(f"solve wall.toml {totals} --surface --spacing 0.5 -o a.vtu --plot a.png"))
    assert list(rows[0]) == ["quantity", "part", "material", "value", "std", "x", "y"]
    assert [row["material"] for row in rows] == ["", "brick", "default", "", ""]
    assert [float(row["value"]) for row in rows] == pytest.approx([4, 0.5, 5, 7, 0], abs=1e-4)
    assert [float(row["x"]) for row in rows[3:]] == pytest.approx([0, 2], abs=1e-3)
    surface = meshio.read("a.vtu")
    ends = surface.cells[0].data
    x = surface.points[ends, 0]
    expected = np.where(surface.cell_data["material"][0][:, None] == 1, 2 - x, 7 - 4 * x)
    assert surface.point_data["u"].ravel()[ends] == pytest.approx(expected, abs=1e-4)
    assert "Did you mean 'brick'" in run("solve wall.toml --mean-in bricks").err


def test_a_body_with_only_fluxes_is_reported_or_refused(run):
    head = WALL.partition("boundary")[0] + "[equation.boundary]\ndefault = 'insulated'\n"
    Path("a.toml").write_text(head + "x0_min = { flux = 1 }\nx0_max = { flux = -1 }")
    assert "has only fluxes" in run("check a.toml").out
    assert run("solve a.toml --at 0.5,0.5").table["u"] == pytest.approx([0.5], abs=1e-4)
    Path("a.toml").write_text(head + "x0_min = { flux = 1 }")
    assert run("check a.toml").code == 2


def test_points_and_totals_at_several_times(run):
    Path("rod.toml").write_text(COOLING.format("", ""))
    assert "C du/dt" in run("check rod.toml").out
    table = run("solve rod.toml --at 1 --at 2 --time 0:2:3 --plot curves.png").table
    assert table["t"].tolist() == [0, 0, 1, 1, 2, 2]
    assert table["u"] == pytest.approx(np.exp(-table["t"]) * np.sin(table["x"]), abs=1e-5)
    Path("log.csv").write_text("Time (s);x\n0,5;1\n1,5;2\n")
    found = [float(row["u"]) for row in rows_of(run("solve rod.toml --points log.csv"))]
    assert found == pytest.approx(np.exp([-0.5, -1.5]) * np.sin([1, 2]), abs=1e-5)
    rows = rows_of(run("solve rod.toml --flux x0_min --mean --max --time 1,2 --plot a.svg"))
    assert [row["t"] for row in rows] == ["1.0", "2.0"] * 3
    expected = np.outer([-3, 2 / np.pi, 1], np.exp([-1, -2])).ravel()
    assert [float(row["value"]) for row in rows] == pytest.approx(expected, abs=1e-4)
    assert "<!-- flux x0_min -->" in Path("a.svg").read_text()


def test_a_map_and_a_surface_at_one_time(run):
    Path("plate.toml").write_text(COOLING.format(", 0", ", 1"))
    for where in ("--grid 4", "--surface --spacing 1"):
        table = run(f"solve plate.toml {where} --time 1 --tol 0.01 --plot a.png").table
        assert table["u"] == pytest.approx(np.exp(-1) * np.sin(table["x"]), abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("plate.toml --at 1,0.5", "Give --time"),
        ("plate.toml --mean", "need --time"),
        ("plate.toml --mean --time 3", "beyond the duration"),
        ("plate.toml --mean --time 0:2", "FIRST:LAST:COUNT"),
        ("plate.toml --mean --time 1,x", "FIRST:LAST:COUNT"),
        ("plate.toml --grid 5 --time 1,2 -o a.vtu", "holds one time"),
        ("plate.toml --grid 5 --time 1,2 --plot a.png", "shows one time"),
        ("square.toml --at 1,0.5 --time 1", "transient"),
    ],
)
def test_mistakes_about_time(run, options, message):
    Path("plate.toml").write_text(COOLING.format(", 0", ", 1"))
    code, _, error = run(f"solve {options}")
    assert code == 2
    assert message in error
