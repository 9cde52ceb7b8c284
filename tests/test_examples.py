"""Each script in examples/ runs with --quick, and gives the right value.

Values marked FEM are from NGSolve, at two orders that agree to the digits given.
"""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from scipy.special import i0
from skfem.helpers import dot, grad

from known_solutions.horizons import band
from wossurrogate import EllipticProblem, WoSEstimator

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(request, tmp_path, monkeypatch, capsys):
    """Runs the script that the test is named after. Gives its variables, and `printed`."""
    path = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name, "--quick"])
    variables = runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    for picture in re.findall(r'savefig\("(.+?)"', path.read_text("utf-8")):
        assert plt.imread(picture).std() > 0
    return SimpleNamespace(**variables, printed=capsys.readouterr().out)


def assert_agrees(value, std, truth, largest_std, truth_error=0.0):
    assert np.all(np.abs(np.subtract(value, truth)) <= 4 * np.asarray(std) + truth_error)
    assert np.max(std) < largest_std


def numbers(pattern, text):
    """One row for each match, and one column for each # in the pattern."""
    return np.array(
        re.findall(pattern.replace("#", r"([-+]?\d[\d.]*\d(?:e[-+]\d+)?)"), text), float
    )


def test_every_example_has_a_test():
    assert [
        path.stem for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()
    ] == []


def test_architecture_search(example):
    x, y = example.X.T
    k = np.pi * np.arange(1, 200, 2)[:, None]
    ends = (np.exp(-k * x) + np.exp(-k * (2 - x))) / (1 + np.exp(-2 * k))
    torsion = y * (1 - y) / 2 - (4 / k**3 * np.sin(k * y) * ends).sum(axis=0)
    exact = 4 * torsion + np.sin(np.pi * x) * np.sinh(np.pi * y) / np.sinh(np.pi)
    assert np.abs(example.y - exact).max() < 5 * example.labeller.tol
    assert example.search.score(example.X, exact) > -np.ptp(exact) / 10


def test_barrier_surface(example):
    x, ends = np.log([100]), np.log([80, 130])
    for expiry, prices, stds in zip(example.expiries, example.prices, example.stds, strict=True):
        pieces = [[(1, 1, np.log(k), np.inf), (-k, 0, np.log(k), np.inf)] for k in example.strikes]
        means = [band(x, ends, each, 0.0625 * expiry, 0.01875 * expiry)[0] for each in pieces]
        assert_agrees(prices, stds, np.exp(-0.05 * expiry) * np.array(means), 0.25)


def test_calibrate_velocity(example):
    assert_agrees(example.fit.x, example.errors, example.truth, 0.02)


def test_capacitance_matrix(example):
    fem = [[0.8263, -0.1964], [-0.1964, 0.4442]]
    assert_agrees(example.capacitance, example.std, fem, 0.02, truth_error=5e-4)


def test_cellular_flow(example):
    value, std = numbers("= # ± (\\S+)", example.printed).T
    assert_agrees(value, std, [0.2, 0.2351412], 1e-3, truth_error=1e-7)  # FEM at Péclet 20.


def test_committor(example):
    plain, controlled = numbers(": #", example.printed)
    assert plain < 0.25
    assert controlled < 1e-9


def test_demo(example):
    plain, plain_std, value, std, published = numbers("# ± # +# ± # +#", example.printed).T
    assert len(published) == 4
    assert_agrees(plain, plain_std, published, 0.03, truth_error=1e-4)
    assert_agrees(value, std, published, 1e-3, truth_error=1e-12)
    # u ranges from 0 to 4.
    assert abs(example.near_corner - published[0]) <= example.surrogate.sup_error_ < 4 * 2e-4


def test_design_optimisation(example):
    walked = example.solver.set_params(n_walks=4096).predict(example.SENSORS)
    predicted = example.surrogate.predict(example.rows(example.best))
    assert np.abs(predicted - walked).max() < min(example.surrogate.sup_error_, walked.min() / 2)
    assert example.best[0] > 1  # The source is stronger on the right.


def test_double_well(example):
    assert_agrees(example.u, example.std, example.exact(example.line), 0.4)
    error = np.abs(example.predicted - example.exact(example.X)).max()
    assert error < min(example.surrogate.sup_error_, 0.1)


def test_down_and_out_call(example):
    assert list(example.results.values()) == pytest.approx(example.exact, rel=1e-3)


def test_heat_sink(example):
    ((value, std),) = numbers("# ± # °C", example.printed)
    assert_agrees(value, std, example.AIR + 29.8846, 0.05, truth_error=1e-3)  # FEM
    flows, stds = numbers("# ± # W", example.printed).T
    assert_agrees(flows, stds, [example.POWER, -example.POWER], 0.2, truth_error=1e-3)


def test_heated_plate(example):
    assert_agrees(example.u, example.std, 43.91417, 0.5, truth_error=1e-5)  # FEM


def test_label_budgets(example):
    """At the centre, u is the source's mean against Green's function, 2 (I₀(1) − 1)."""
    error = abs(example.surrogate.predict([[0, 0]])[0] - 2 * (i0(1) - 1))
    assert error < min(example.surrogate.sup_error_, 0.25)


def test_lake_discharge(example):
    assert_agrees(example.u, example.std, 0.5854833, 0.02, truth_error=1e-7)  # FEM


def test_lake_pollutant(example):
    assert_agrees(example.u, example.std, 0.774463, 0.2, truth_error=1e-6)  # FEM


def test_narrow_escape(example):
    """The closed form is the round disc's, and the polygon's area is 1e-4 less."""
    assert_agrees(example.time, example.std, example.exact, 0.05, truth_error=1e-3)


def test_option_greeks(example):
    for name, largest in {"price": 0.02, "delta": 0.2, "vega": 0.5, "theta": 0.5}.items():
        ours, exact = example.curves[name]
        assert np.abs(ours - exact).max() < largest * np.abs(exact).max()


def test_paper_constructed_network(example):
    assert max(example.worst_errors.values()) < example.exact.max() / 2


def test_paper_dimension(example):
    errors = numbers("error #", example.printed)
    assert len(errors) >= len(example.dimensions)
    assert errors.max() < 1.5 * example.accuracy


def test_paper_error_bound(example):
    bounds = [example.bounds.sup_error(n, example.most_steps) for n in example.walk_counts]
    assert np.all(np.less(example.by_walks, bounds))
    assert example.by_walks[-1] < 3 / np.sqrt(example.most_walks)


def test_pipeline_cross_validation(example):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP4())
    form = skfem.BilinearForm(
        lambda u, v, _: dot(grad(u), grad(v)) / 2 + (2 * u - 5 * u.grad[0]) * v
    )
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)
    x, y = basis.doflocs
    system = skfem.condense(form.assemble(basis), load, x=np.sin(np.pi * x) * y, D=basis.get_dofs())
    exact = basis.probes(example.X.T) @ skfem.solve(*system)
    assert np.all(np.abs(example.y - exact) < 5 * example.std + 1e-3)
    assert example.errors.max() < np.ptp(exact) / 5


def test_save_and_load(example):
    assert example.same
    on_the_pipe = example.plate.sample_boundary(50, part="pipe", random_state=0)
    error = np.abs(example.surrogate.predict(on_the_pipe) - 1).max()
    assert error < 1.25 * example.surrogate.sup_error_ < 2e-3


def test_survival_curve(example):
    """The three coordinates are independent, so their chances of lasting multiply."""
    axes = list(zip(example.start[:, None], [2, 1.5, 1], example.draught, strict=True))

    def lasting(t):
        return [band(x, (0, side), [(1, 0, 0, side)], t, speed * t)[0] for x, side, speed in axes]

    exact = np.prod([lasting(t) for t in example.times[1:]], axis=1)
    assert_agrees(example.survival[1:], np.sqrt(exact * (1 - exact) / example.n), exact, 0.006)
    floor = EllipticProblem(
        example.room, boundary={"x2_min": 1, "default": 0}, drift=example.draught
    )
    walks = WoSEstimator(n_walks=200_000, variance_reduction=False, random_state=0).fit(floor)
    chance = walks.predict([example.start])
    assert_agrees(example.chances["x2_min"], 0.005, chance, 0.006)


def test_two_asset_barrier(example):
    assert_agrees(example.price, example.std, 2.67244, 0.01, truth_error=1e-5)  # FEM
