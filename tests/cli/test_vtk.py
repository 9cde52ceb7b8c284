"""VTK output, read back by the formats' published layouts."""

import base64
import io
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest


def read_vtu(path):
    arrays = {}
    for node in ElementTree.parse(path).iter("DataArray"):
        raw = base64.b64decode(node.text)
        assert int.from_bytes(raw[:8], "little") == len(raw) - 8
        arrays[node.get("Name")] = np.frombuffer(raw[8:], node.get("type").lower())
    return arrays | {"cells": np.split(arrays["connectivity"], arrays["offsets"][:-1])}


def read_vtk(path):
    file, arrays = io.BytesIO(Path(path).read_bytes()), {}
    assert [file.readline() for _ in range(4)][2:] == [b"BINARY\n", b"DATASET UNSTRUCTURED_GRID\n"]
    while line := file.readline():
        match line.decode().split():
            case ["POINTS", n, "double"]:
                name, count, kind = "points", 3 * int(n), ">f8"
            case ["CELLS", _, n] | ["CELL_TYPES", n]:
                name, count, kind = "types" if "sized" in arrays else "sized", int(n), ">i4"
            case ["LOOKUP_TABLE", _]:
                name, count, kind = "u", len(arrays["points"]) // 3, ">f8"
            case [name, width, n, "double"]:
                count, kind = int(width) * int(n), ">f8"
            case _:
                continue
        arrays[name] = np.frombuffer(file.read(count * int(kind[-1])), kind)
    sized = iter(arrays["sized"])
    return arrays | {"cells": [[next(sized) for _ in range(size)] for size in sized]}


@pytest.fixture(params=[read_vtk, read_vtu])
def solve(request, run):
    def solve_and_read(arguments):
        path = f"out.{request.param.__name__[-3:]}"
        assert run(f"solve {arguments} --walks 8 -o {path}").code == 0
        return request.param(path)

    return solve_and_read


def test_values_are_those_of_the_table(solve, run):
    table = run("solve disc.toml --grid 6 --walks 8 --gradient").table
    saved = solve("disc.toml --grid 6 --gradient")
    for name, columns in (("points", ["x", "y"]), ("gradient", ["du_dx", "du_dy"])):
        np.testing.assert_array_equal(saved[name].reshape(-1, 3)[:, :2], table[columns].tolist())
    for name in ("u", "std"):
        np.testing.assert_array_equal(saved[name], table[name])
    assert saved["types"].tolist() == [9] * 9
    assert np.isfinite(saved["u"][np.array(saved["cells"])]).all()


def test_a_hexahedrons_corners_are_in_vtks_order(solve):
    saved = solve("cube.toml --grid 2")
    base = [(0, 0), (1, 0), (1, 2), (0, 2)]
    corners = saved["points"].reshape(-1, 3)[saved["cells"][0]]
    assert corners.tolist() == [[x, y, z] for z in (0, 3) for x, y in base]


@pytest.mark.parametrize(
    ("arguments", "types"),
    [
        ("square.toml --at 0,0 --at 1,1", [1, 1]),
        ("rod.toml --grid 3", [3, 3]),
        ("disc.toml --grid 3", [1] * 5),
        ("four.toml --grid 2 --slice x1=0.5,x2=0.5", [9]),
    ],
)
def test_cell_types(solve, arguments, types):
    assert solve(arguments)["types"].tolist() == types
