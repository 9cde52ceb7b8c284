"""The TOML problem file."""

import pickle

import numpy as np
import pytest
from geometry_files import binary_stl

from wossurrogate import EllipticProblem, ExitFunctional, load_problem
from wossurrogate.domains import Box

BOX = '[domain]\nshape = "box"\nlower = [0, 0]\nupper = [1, 1]\n'
SQUARE = Box([0, 0], [1, 1])


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return load_problem(tmp_path / "problem.toml")

    return write_and_load


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        (
            'boundary = "sin(pi*x) * y"\ndrift = [5, 0]\nsigma = [[1, 0], [1, 2]]\nkilling = 2',
            EllipticProblem(
                SQUARE, boundary="sin(pi*x) * y", drift=[5, 0], sigma=[[1, 0], [1, 2]], killing=2
            ),
        ),
        ('form = "elliptic"\ncovariance = [4, 9]', EllipticProblem(SQUARE, sigma=[2, 3])),
        ('form = "Poisson"\nsource = 1', EllipticProblem.poisson(SQUARE, source=1)),
        (
            'form = "convection_diffusion"\ndiffusivity = 2\nvelocity = [1, 0]\nreaction = 3',
            EllipticProblem(SQUARE, sigma=2, drift=[-1, 0], killing=3),
        ),
        (
            'form = "functional"\nboundary = "t"\nhorizon = 2\nterminal = "x"',
            ExitFunctional(SQUARE, boundary="t", horizon=2, terminal="x"),
        ),
        (
            '[equation.boundary]\nx0_min = 100\ndefault = "y"',
            EllipticProblem(SQUARE, boundary={"x0_min": 100, "default": "y"}),
        ),
    ],
)
def test_equations_match_python(load, equation, expected):
    problem = load(f"version = 1\n{BOX}[equation]\n{equation}")
    assert type(problem) is type(expected)
    for name in ("covariance", "drift", "killing"):
        np.testing.assert_allclose(getattr(problem, name), getattr(expected, name))
    for name in ("boundary", "source", "horizon", "terminal"):
        assert getattr(problem, name, None) == getattr(expected, name, None)


DISC = '{shape = "ball", center = [0, 0], radius = 1, name = "disc"}'
BAR = '{shape = "box", lower = [0.5, -0.1], upper = [2, 0.1]}'
PROBES = [[0.1, 0.3], [0.7, 0.05], [1.5, 0]]


@pytest.mark.parametrize(
    ("domain", "inside"),
    [
        ('shape = "ball"\ncenter = [1, 0]\nradius = 0.6', [0, 1, 1]),
        ('shape = "polytope"\nA = [[-1, 0], [0, -1], [1, 1]]\nb = [0, 0, 0.5]', [1, 0, 0]),
        (
            'shape = "polygon"\nvertices = [[0, -1], [2, 0], [0, 1]]\n'
            "holes = [[[0.6, 0], [0.8, 0], [0.7, 0.2]]]",
            [1, 0, 1],
        ),
        (
            'shape = "signed_distance"\nfunction = "hypot(x, y) - 1"\n'
            "lower = [-1, -1]\nupper = [1, 1]",
            [1, 1, 0],
        ),
        (f'shape = "difference"\noperands = [{DISC}, {BAR}]', [1, 0, 0]),
        (f'shape = "intersection"\noperands = [{DISC}, {BAR}]', [0, 1, 0]),
        (f'shape = "union"\noperands = [{DISC}, {BAR}]', [1, 1, 1]),
        (
            f'shape = "difference"\n[[domain.operands]]\nshape = "union"\n'
            f'operands = [{DISC}, {BAR}]\n[[domain.operands]]\nshape = "ball"\n'
            "center = [0.1, 0.3]\nradius = 0.1",
            [0, 1, 1],
        ),
    ],
)
def test_shapes(load, domain, inside):
    problem = pickle.loads(pickle.dumps(load(f"[domain]\n{domain}\n[equation]\nsource = 1")))
    assert problem.domain.contains(PROBES).tolist() == list(map(bool, inside))


@pytest.mark.parametrize("path", ['"cad/part.stl"', r"'cad\part.stl'"])
def test_a_file_is_found_beside_the_problem(load, tmp_path, path):
    (tmp_path / "cad").mkdir()
    (tmp_path / "cad" / "part.stl").write_bytes(binary_stl())
    problem = load(f'[domain]\nfile = {path}\ncrease_angle = 100\nname = "all"\n[equation]')
    assert problem.domain.parts == ("patch_0", "all")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_notepad_saves_it(load, encoding):
    text = f"# 20 °C\n{BOX}[equation]\nboundary = 20".replace("\n", "\r\n")
    assert load(text, encoding).boundary == 20


EQUATION = BOX + "[equation]\n"
NESTED = "{shape = 'union', operands = [" * 40 + DISC + f", {DISC}]}}" * 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (BOX, "'equation' is missing"),
        (BOX + "[equations]", "Did you mean 'equation'"),
        ("version = 2\n[future]", "version = 2.*Upgrade"),
        ('version = "1.0"\n' + EQUATION, "version must be a whole number"),
        (EQUATION + "boundry = 1", r"\[equation\]: unknown key 'boundry'.*mean 'boundary'"),
        (EQUATION + "Drift = [1, 0]", "Did you mean 'drift'"),
        (EQUATION + "velocity = [1, 0]", 'form = "convection_diffusion"'),
        (EQUATION + 'form = "poison"', "Did you mean 'poisson'"),
        (EQUATION + "drift = [true, false]", "drift takes no true or false"),
        (EQUATION + "source = [[1]]", r"source\[0\] must be a number"),
        (EQUATION + "source = 2024-01-01", "source must be a number"),
        (EQUATION + "killing = nan", "NaN"),
        (EQUATION + "boundary = {left = 1}", "'left'.*x0_min"),
        (EQUATION + "boundary = sin(x)", "line 6.*in quotes"),
        (EQUATION + "boundary = “x”", "straight quotes"),
        (EQUATION + "boundary = .5", "like 0.5"),
        (EQUATION.replace("upper", "uper"), r"\[domain\]: unknown key 'uper'.*mean 'upper'"),
        (EQUATION.replace("shape", "shpe"), "Did you mean 'shape'"),
        (EQUATION.replace("upper = [1, 1]", ""), "'upper' is missing"),
        (EQUATION.replace("box", "cylinder"), "unknown shape 'cylinder'.*box, ball"),
        (BOX + "source = 1\n[equation]", r"belongs under \[equation\]"),
        (BOX + 'file = "a.stl"\n[equation]', "not both"),
        ('domain = "box"\n[equation]', "expected one table"),
        ('[domain]\nfile = "a.stl"\nfeture = 1\n[equation]', "Did you mean 'feature'"),
        ('[domain]\nfile = "C:\\part.stl"\n[equation]', "single quotes"),
        (f'[domain]\nshape = "union"\noperands = [{DISC}]\n[equation]', "two or more"),
        (
            f'[domain]\nshape = "union"\noperands = [{DISC}, {{shape = "ball"}}]\n[equation]',
            r"\[domain.operands\[1\]\]: 'center' is missing",
        ),
        (f"domain = {NESTED}\n[equation]", "nested 32 deep"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_placed_and_explained(load, text, message):
    with pytest.raises(ValueError, match=rf"problem\.toml: .*{message}"):
        load(text)


def test_it_runs_no_code(load, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(ValueError, match="boundary"):
        load(EQUATION + f"boundary = \"open('{marker.as_posix()}', 'w')\"")
    assert not marker.exists()


@pytest.mark.parametrize("in_problem", ["entr\u00e9e", "entre\u0301e"])
def test_accented_part_names_match_however_they_are_encoded(load, tmp_path, in_problem):
    outline = "v 0 0\nv 1 0\nv 0 1\ng entre\u0301e\nl 1 2\ng wall\nl 2 3 1\n"
    (tmp_path / "a.obj").write_text(outline, "utf-8")
    problem = load(f'domain.file = "a.obj"\n[equation.boundary]\nwall = 0\n"{in_problem}" = 1')
    assert dict(problem.boundary) == {"wall": 0, "entr\u00e9e": 1}


def test_a_dotted_part_name_needs_no_quotes(load):
    fin = 'shape = "box"\nlower = [1, 0.4]\nupper = [2, 0.6]\nname = "fin"\n'
    domain = BOX.replace("[domain]", '[domain]\nshape = "union"\n[[domain.operands]]')
    text = f"{domain}[[domain.operands]]\n{fin}[equation.boundary]\nfin.x0_max = 1\ndefault = 0\n"
    assert dict(load(text).boundary) == {"fin.x0_max": 1, "default": 0}


def test_a_geometry_file_is_not_a_problem():
    with pytest.raises(ValueError, match=r'geometry file.*file = "part.STL"'):
        load_problem("part.STL")
