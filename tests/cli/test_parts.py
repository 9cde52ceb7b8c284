"""Choosing parts in a problem file, and seeing them."""

from pathlib import Path

import pytest

PLATE = """
[domain]
shape = "box"
lower = [0, 0, 0]
upper = [4, 2, 1]
[domain.with_parts]
ends = ["x0_min", "x0_max"]
chip = {shape = "box", lower = [1, 0.5, 1], upper = [2, 1, 2]}
[equation.boundary]
chip = {total = 3}
ends = 0
default = {flux = 1}
"""


def test_chosen_parts_are_reported_drawn_and_totalled(run):
    Path("plate.toml").write_text(PLATE)
    rows = [line.split() for line in run("check plate.toml --plot parts.svg").out.splitlines()]
    assert ["chip", "0.5"] in [row[:2] for row in rows]
    assert ["boundary", "on", "chip", "Neumann(total=3)"] in rows
    picture = Path("parts.svg").read_text()
    assert all(f"<!-- {part} -->" in picture for part in ("chip", "ends", "x2_min", "x1_max"))
    assert "Hidden" not in picture
    lines = run("solve plate.toml --walks 64 --flux default --flux chip,x2_min").out.splitlines()
    assert [float(line.split(",")[-2]) for line in lines[1:]] == pytest.approx([23.5, 11])


def test_an_outline_is_drawn_and_other_dimensions_are_refused(run):
    assert run("check square.toml --plot parts.svg").code == 0
    assert "<!-- x1_max -->" in Path("parts.svg").read_text()
    assert "2-d or 3-d" in run("check four.toml --plot parts.png").err


def test_a_mistake_in_a_selection_names_its_place(run):
    Path("plate.toml").write_text(PLATE.replace('"x0_max"', '"x0_mux"'))
    assert "[domain.with_parts]: the part 'ends'" in (error := run("check plate.toml").err)
    assert "Did you mean 'x0_max'" in error
