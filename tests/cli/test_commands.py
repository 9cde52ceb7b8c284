"""The command line, run as a user would."""

import csv
import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import matplotlib.image
import numpy as np
import pytest
from geometry_files import CUBE_VERTICES, binary_stl

from wossurrogate import ReluNetwork, WoSEstimator, load_problem
from wossurrogate.cli import _output, main


def assert_is_x(table):
    inside = np.isfinite(table["u"])
    assert inside.any()
    assert (np.abs(table["u"] - table["x"]) <= 5 * table["std"] + 1e-9)[inside].all()


def test_solve_gives_the_estimators_bits(run):
    Path("p.toml").write_text(Path("square.toml").read_text().replace("x0", "abs(x - 0.3)"))
    outcome = run("solve p.toml --at 0.3,0.4 --at 0.5,1 --walks 1e2 --seed 7 --jobs 2")
    estimator = WoSEstimator(n_walks=100, random_state=7).fit(load_problem("p.toml"))
    u, std = estimator.predict([[0.3, 0.4], [0.5, 1]], return_std=True)
    assert outcome.table.tolist() == [(0.3, 0.4, u[0], std[0]), (0.5, 1, u[1], std[1])]
    assert (outcome.table.dtype.names, outcome.err) == (("x", "y", "u", "std"), "")


def test_tol_and_negative_coordinates(run):
    Path("p.toml").write_text(Path("disc.toml").read_text().replace("x0", "100 * (x > 0)"))
    table = run("solve p.toml --at -0.5,0 --tol 0.05").table
    exact = 50 - 200 / np.pi * np.arctan(0.5)
    assert abs(table["u"] - exact) < 5 * table["std"] + 1e-9 < 5 * 0.075


def test_gradient(run):
    outcome = run("solve square.toml --at 0.5,1 --at 0,1 --gradient")
    row = outcome.table[0]
    assert abs(row["du_dx"] - 1) <= 5 * row["du_dx_std"] + 1e-9
    assert abs(row["du_dy"]) <= 5 * row["du_dy_std"] + 1e-9
    assert np.isnan(outcome.table["du_dx"][1])
    assert "1 point(s) are on a Dirichlet part" in outcome.err


def test_grid_has_nan_outside(run):
    table = run("solve disc.toml --grid 4 --walks 64").table
    np.testing.assert_allclose(table["y"][:5], [-1, -1 / 3, 1 / 3, 1, -1])
    np.testing.assert_array_equal(np.isnan(table["u"]), np.hypot(table["x"], table["y"]) > 1)
    assert_is_x(table)


def test_slice(run):
    table = run("solve cube.toml --grid 3 --slice y=0.25 --walks 64").table
    assert table[["x", "y", "z"]].tolist() == [
        (x, 0.25, z) for x in (0, 0.5, 1) for z in (0, 1.5, 3)
    ]


def test_columns_are_carried_and_text_stays_text(run):
    text = 'Wells\r\n\r\n=Name;Y;X;u\r\n=1+1;2;0,25;-3\r\n"@Süd; ""A""";0;0,5;-x\r\n'
    Path("p.csv").write_bytes(text.encode("utf-16"))
    assert run("solve square.toml --points p.csv -o out.CSV").out == ""
    assert list(csv.reader(io.StringIO(Path("out.CSV").read_text("utf-8")))) == [
        ["'=Name", "Y", "X", "u_input", "u", "std"],
        ["'=1+1", "2.0", "0.25", "-3", "0.25", "0.0"],
        ['\'@Süd; "A"', "0.0", "0.5", "'-x", "0.5", "0.0"],
    ]


def test_standard_input_and_chosen_columns(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a,b,c\n9,0,0.5\n9,0,7\n")))
    table = run("solve square.toml --points - --columns c,b --outside nan").table
    np.testing.assert_array_equal(table["u"], [0.5, np.nan])


def test_npz(run):
    Path("p.csv").write_text("x,y,file\n0.25,0,a\n0.5,1,b\n")
    run("solve square.toml --points p.csv --gradient -o out.npz")
    with np.load("out.npz") as saved:
        assert saved["points"].tolist() == [[0.25, 0], [0.5, 1]]
        assert (saved["u"][0], saved["std"][0], saved["gradient"].shape) == (0.25, 0, (2, 2))
        assert saved["file_input"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "arguments",
    [
        "disc.toml --grid 6",
        "disc.toml --at 0,0",
        "cube.toml --grid 3",
        "cube.toml --grid 4 --slice x=0.5,y=1",
        "rod.toml --grid 5",
    ],
)
def test_plot(run, arguments):
    assert run(f"solve {arguments} --walks 8 --plot u.png").code == 0
    pixels = matplotlib.image.imread("u.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.2).mean() > 0.002


def test_check_gives_each_parts_area_and_place(run):
    Path("part.stl").write_bytes(binary_stl(CUBE_VERTICES * [1, 2, 3]))
    Path("p.toml").write_text(
        '[domain]\nfile = "part.stl"\n[equation]\nform = "convection_diffusion"\n'
        'diffusivity = 3\nvelocity = [1, 0, 0]\nboundary = {patch_0 = 5, default = "z"}'
    )
    report = " ".join(run("check p.toml").out.split())
    for fact in ("6 (1, 1, 1.5) (0, 2, 3)", "2 (0.5, 1, 0) (1, 2, 0)", "/ 2) 3 ", "(-1, 0, 0)"):
        assert fact in report
    assert "patch_0 5 boundary on default z" in report
    assert "patch_5" in run("check part.stl").out
    assert "x1_max 3 (0.5, 2, 1.5) (1, 0, 3)" in " ".join(run("check cube.toml").out.split())
    assert "6.28319" in run("check disc.toml").out


def test_check_estimates_the_parts_of_a_boolean(run):
    Path("p.toml").write_text(
        '[domain]\nshape = "difference"\n'
        'operands = [{shape = "box", lower = [0, 0], upper = [4, 4]},'
        '{shape = "ball", center = [4, 2], radius = 1, name = "bite"}]\n'
        '[equation]\nform = "functional"'
    )
    line = next(line for line in run("check p.toml").out.splitlines() if line.startswith("bite"))
    numbers = [float(word.strip("~(),")) for word in line.split()[1:]]
    np.testing.assert_allclose(numbers, [np.pi, 4 - 2 / np.pi, 2, 1, 2], rtol=0.04)


def test_train_then_predict(run):
    training = "train square.toml --samples 256 --walks 8 --layers 8 --max-iter 60 -o"
    outcome = run(f"{training} m.joblib")
    surrogate = joblib.load("m.joblib")
    assert re.search(f"sup error +{surrogate.sup_error_:.3g}", outcome.out)
    table = run("predict m.joblib --at 0.3,1 --gradient").table
    assert table["u"] == surrogate.predict([[0.3, 1]]) == pytest.approx(0.3, abs=0.1)
    assert table["du_dx"] == surrogate.predict_gradient([[0.3, 1]])[0, 0]
    assert run("predict m.joblib --grid 5 --plot u.svg").table.shape == (25,)
    assert "outside the domain" in run("predict m.joblib --at 3,1").err

    run(f"{training} m.npz")
    assert run("predict m.npz --at 0.3,1").table["u"] == pytest.approx(table["u"])
    assert "does not hold a domain" in run("predict m.npz --grid 3").err


MISTAKES = [
    ("solv square.toml", "solve"),
    ("solve", "PROBLEM"),
    ("solve absent.toml --grid 3", "absent.toml"),
    ("solve typo.toml --grid 3", "Did you mean 'boundary'"),
    ("check root.toml", "NaN"),
    ("solve square.toml", "exactly one"),
    ("solve square.toml --grid 3 --at 0,0", "exactly one"),
    ("solve square.toml --grid 3 --walks 9 --tol 1", "not both"),
    ("solve square.toml --grid 3 --tol nan", "--tol"),
    ("solve square.toml --grid 3 --walks 0", "--walks"),
    ("solve square.toml --grid 3 --jobs 0", "--jobs"),
    ("solve square.toml --grid 1e6", "limit"),
    ("solve disc.toml --grid 2", "no point of the grid"),
    ("solve cube.toml --grid 3 --slice w=1", "--slice"),
    ("solve square.toml --at 0,5,0,5", "2 finite number"),
    ("solve square.toml --at 0,nan", "2 finite number"),
    ("solve square.toml --points absent.csv", "absent.csv"),
    ("solve square.toml --points .", "."),
    ("solve square.toml --points far.csv", "1 of 2 points are outside.*line 4"),
    ("solve cube.toml --points far.csv", "far.csv: .*needs x, y, z"),
    ("solve square.toml --points far.csv -o far.csv", "overwrite an input"),
    ("solve square.toml --grid 3 -o out.xlsx", ".csv, .npz"),
    ("solve square.toml --grid 3 -o absent/out.csv", "no folder absent"),
    ("solve square.toml --grid 3 --plot out.doc", ".png"),
    ("solve four.toml --grid 3 -o out.vtk", "VTK has 3 dimensions"),
    ("train square.toml", "--output"),
    ("train square.toml -o square.toml", "overwrite an input"),
    ("train square.toml -o m.joblib --layers wide", "--layers"),
    ("predict square.toml --at 0,0", "not a model file"),
    ("predict list.joblib --at 0,0", "not a fitted model"),
    ("predict short.joblib --at 0,0", "cannot be loaded"),
    ("predict list.npz --at 0,0", "list.npz"),
]


@pytest.mark.parametrize(("line", "message"), MISTAKES)
def test_a_mistake_is_one_line_and_code_2(run, line, message):
    Path("typo.toml").write_text(Path("square.toml").read_text().replace("boundary", "bondary"))
    Path("root.toml").write_text(Path("disc.toml").read_text().replace("x0", "sqrt(x)"))
    Path("far.csv").write_text("x,y\n0,0\n\n5,5\n")
    for name in ("list.joblib", "list.npz"):
        joblib.dump([1, 2], name)
    Path("short.joblib").write_bytes(Path("list.joblib").read_bytes()[:-4])
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert re.fullmatch(f"error: .*{message}.*\n", err)


def test_missing_matplotlib_is_found_before_solving(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, out, err = run("solve square.toml --grid 3 --plot u.png")
    assert (code, out) == (2, "")
    assert "pip install matplotlib" in err


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = run("solve square.toml --at 0.5,0.5")
    assert "walk" in outcome.err
    assert_is_x(outcome.table)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_the_old_file_whole(run, monkeypatch, number):
    def interrupted(file, *_):
        file.write("half")
        file.flush()
        signal.raise_signal(number)

    monkeypatch.setattr(_output, "_write_csv", interrupted)
    Path("out.csv").write_text("old")
    before = set(os.listdir())
    code = run("solve square.toml --at 0,0 -o out.csv").code
    assert (code, Path("out.csv").read_text(), set(os.listdir())) == (128 + number, "old", before)


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "wossurrogate", "solve", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--points" in result.stdout
    assert imported & {"click", "numpy", "numba", "sklearn", "torch"} == {"click"}


def test_a_bare_network_refuses_to_look_for_points_outside(run):
    ReluNetwork([np.ones((1, 2))], [np.zeros(1)]).save("bare.npz")
    code, _, err = run("predict bare.npz --at 5,5 --outside nan")
    assert code == 2
    assert "does not hold a domain" in err


def test_a_model_under_a_tables_name_gives_a_warning(run):
    outcome = run("train square.toml --samples 50 --max-iter 1 -o model.csv")
    assert (outcome.code, "model.csv will hold a pickled model" in outcome.err) == (0, True)


def test_check_writes_any_name_to_a_pipe_with_a_code_page(run, tmp_path, monkeypatch):
    disc = 'shape = "ball"\nname = "Γ1"\ncenter = [0, 0]\nradius = 1'
    (tmp_path / "greek.toml").write_text(f"[domain]\n{disc}\n[equation]\nboundary = 1\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    assert run("check greek.toml").code == 0
    assert "Γ1" in pipe.getvalue().decode()


def test_results_outlive_an_output_that_is_open_elsewhere(run, tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError(13, "Access is denied")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("pathlib.Path.replace", refuse)
    outcome = run("solve square.toml --at 0.5,0.5 -o out.csv")
    (kept,) = tmp_path.glob("out-*.csv")
    assert (outcome.code, kept.name in outcome.err) == (2, True)
    assert kept.read_text().startswith("x,y,u,std")
    assert (tmp_path / "out.csv").read_text() == "old"


def test_totals(run):
    header, *rows = run("solve square.toml --flux x0_max --mean --mean x0_max").out.splitlines()
    assert header == "quantity,part,value,std"
    assert [row.split(",")[:2] for row in rows] == [
        ["flux", "x0_max"],
        ["mean", ""],
        ["mean", "x0_max"],
    ]
    np.testing.assert_allclose([float(row.split(",")[2]) for row in rows], [1, 0.5, 1], atol=1e-7)
    assert "give -o FILE" in run("solve square.toml --mean --at 0.5,1").err
    assert "The choices are" in run("solve square.toml --flux top").err


@pytest.mark.parametrize("name", ["=1+1", "+5V", "-x", "@a", "\tb"])
def test_a_parts_name_stays_text_in_a_spreadsheet(run, capsys, name):
    text = Path("disc.toml").read_text().replace("radius", f'name = "{name}"\nradius')
    Path("named.toml").write_text(text)
    assert f",'{name}," in run("solve named.toml --surface").out
    with pytest.raises(SystemExit):
        main(["solve", "named.toml", "--walks", "16", f"--flux={name}"])
    assert capsys.readouterr().out.splitlines()[1].startswith(f"flux,'{name},")


def test_solve_names_its_method_when_asked(run):
    estimator = WoSEstimator(random_state=0).fit(load_problem("square.toml"))
    assert run("solve square.toml --at 0.5,1 -v").err == f"method: {estimator.method_}\n"
    assert run("solve square.toml --at 0.5,1").err == ""
