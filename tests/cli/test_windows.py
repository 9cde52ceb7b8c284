"""Open domains and point sources in the command and in plots."""

from pathlib import Path

import joblib
import numpy as np
import pytest
from matplotlib.figure import Figure

from wossurrogate import SurrogateRegressor, WoSEstimator, load_problem, plot

OUTSIDE = """
[domain]
shape = "outside"
operands = [{shape = "ball", center = [0, 0, 0], radius = 1}]
[equation]
boundary = {sphere = 1, infinity = 2}
"""
BANK = """
domain = {shape = "box", lower = [-inf, 0], upper = [inf, inf]}
equation = {form = "poisson", source = [{position = [0, 1]}]}
"""


@pytest.fixture(autouse=True)
def _files(run):
    Path("outside.toml").write_text(OUTSIDE)
    Path("bank.toml").write_text(BANK)


def test_check_lists_the_parts_and_the_sources(run):
    lines = [line.split() for line in run("check outside.toml").out.splitlines()]
    assert ["sphere", "12.5664"] in [line[:2] for line in lines]
    assert ["boundary", "on", "infinity", "2"] in lines
    report = run("check bank.toml").out
    assert "x1_min    inf" in report
    assert "PointSource(position=[0.0, 1.0], strength=1.0)" in report


def test_a_grid_asks_for_a_window_and_keeps_to_it(run):
    assert "unbounded in x, y, so this needs a window" in run("solve bank.toml --grid 3").err
    assert "as x=-3:3; got 'x=3'" in run("solve bank.toml --grid 3 --window x=3").err
    table = run("solve outside.toml --grid 3 --slice z=0 --window x=-2:2,y=0:4 --plot u.png").table
    with np.errstate(divide="ignore"):
        truth = 2 - 1 / np.hypot(table["x"], table["y"])
    np.testing.assert_allclose(table["u"], np.where(truth < 1, np.nan, truth), rtol=1e-5)
    assert Path("u.png").exists()


def test_a_point_beyond_the_trained_window_is_refused(run):
    model = SurrogateRegressor(window=[[-2] * 3, [2] * 3], method="compile", max_iter=1)
    joblib.dump(model.set_params(n_holdout=4).fit(load_problem("outside.toml")), "m.joblib")
    assert "outside the window that the model was" in run("predict m.joblib --at 0,0,3").err
    assert np.isnan(run("predict m.joblib --at 0,0,3 --outside nan").table["u"]).all()


def test_a_point_source_is_one_nan_on_a_grid(run):
    table = run("solve bank.toml --grid 3 --window x=-1:1 --window y=0:2").table
    assert list(np.flatnonzero(np.isnan(table["u"]))) == [4]
    assert "is on a point source" in run("solve bank.toml --at 0,1").err


def test_plots_take_a_window_and_pass_over_a_point_source():
    model = WoSEstimator(n_walks=16, random_state=0).fit(load_problem("bank.toml"))
    with pytest.raises(ValueError, match="needs a window"):
        plot.solution(model)
    with pytest.raises(ValueError, match="start and end"):
        plot.profile(model)
    ax, window = Figure().add_subplot(), [[-1, -5], [1, 2]]
    shown = plot.solution(model, ax=ax, window=window, resolution=5)
    (x, y), corners = shown.points_.T, [shown.points_.min(axis=0), shown.points_.max(axis=0)]
    np.testing.assert_allclose(corners, [[-1, 0], [1, 2]], atol=1e-9)
    truth = np.log(np.hypot(x, y + 1) / np.hypot(x, y - 1)) / (2 * np.pi)
    np.testing.assert_allclose(shown.values_, truth, atol=1e-5)
    assert np.isnan(plot.profile(model, [0, 0], [0, 2], ax=ax, n_points=5).values_).sum() == 1
    assert not plot.walks(model, [0, 1], ax=ax, window=window).points_[:, 1].round(2).any()
