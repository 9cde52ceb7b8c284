"""The tutorial's commands, against finite elements of order 6. Its Python runs with the manual."""

import csv
import re
import shutil
from pathlib import Path

import meshio
import pytest

DOCS = Path(__file__).parents[2] / "docs"


def test_the_module_from_its_file_to_its_picture(run):
    shutil.copy(DOCS / "tutorial/module.step", ".")
    page = (DOCS / "tutorial.md").read_text("utf-8")
    for text, name in re.findall(r"^```toml\n(# (\S+)\n.*?)^```", page, re.M | re.S):
        Path(name).write_text(text)
    outcomes = [run(line) for line in re.findall(r"^wossurrogate (.*)", page, re.M)]
    assert [(code, error) for code, _, error in outcomes] == [(0, "")] * 3
    report, steady, warm_up = (outcome.out.splitlines() for outcome in outcomes)

    assert ["die,", "spreader", "6.4e-05", "2e-05"] in map(str.split, report)
    totals = {(row["quantity"], row["part"]): row for row in csv.DictReader(steady)}
    found = [totals["flux", "fins"], totals["flux", "default"], totals["mean", ""]]
    found += [totals["maximum", ""], *list(csv.DictReader(warm_up))[1::18]]
    for row, value in zip(found, [-9.4526, -0.5474, 83.660, 83.992, 56.450, 83.565], strict=True):
        assert float(row["value"]) == pytest.approx(value, abs=4 * float(row["std"]) + 0.003)
        assert float(row["std"]) < 0.03
    assert meshio.read("module.vtu").point_data["u"].max() == pytest.approx(83.992, abs=0.05)
    assert all(Path(f"{name}.png").exists() for name in ("parts", "module", "warm_up"))
