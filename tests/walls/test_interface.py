"""Walls as users give, store and misuse them."""

import pickle

import numpy as np
import pytest

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    ModifiedWoSEstimator,
    Neumann,
    Robin,
    WoSEstimator,
    load_problem,
)
from wossurrogate.domains import Ball, Box, Polygon

poisson, SQUARE = EllipticProblem.poisson, Box([0, 0], [1, 1])
COOLED = poisson(SQUARE, boundary={"x0_min": Neumann(lambda X: X[:, 1]), "default": Robin(2, 20)})


@pytest.mark.parametrize("wall", ["insulated", Neumann("x - 0.5"), Robin(0, 3)])
def test_walks_refuse_a_domain_with_no_sink(wall):
    message = r"no Dirichlet part, no h and no killing.*no unique"
    with pytest.raises(ValueError, match=message):
        ExitFunctional(SQUARE, boundary=wall)
    with pytest.raises(ValueError, match=message):
        WoSEstimator(variance_reduction=False).fit(poisson(SQUARE, boundary=wall))


def test_a_piece_with_no_sink_is_refused_and_a_narrow_passage_is_not():
    walls = {"x0_min": 0, "default": "insulated"}
    cut = poisson(SQUARE - Box([0.5, -1], [0.55, 2]), boundary=walls, source=1)
    with pytest.raises(ValueError, match=r"around \[0\.[5-9].*no unique solution"):
        WoSEstimator(variance_reduction=False).fit(cut)
    joined = poisson(SQUARE - Box([0.5, 0.002], [0.55, 2]), boundary=walls, source=1)
    assert WoSEstimator(n_walks=2, variance_reduction=False).fit(joined).n_features_in_ == 2


def test_negative_h_is_refused():
    with pytest.raises(ValueError, match="h must be at least 0; got -1"):
        Robin(-1)
    with pytest.raises(ValueError, match=r"h of boundary at \[.*must be at least 0"):
        WoSEstimator().fit(poisson(SQUARE, boundary=Robin("x - 0.5")))


def test_other_bad_walls():
    with pytest.raises(TypeError, match="flux must be a number, a formula"):
        Neumann([1, 2])
    with pytest.raises(ValueError, match="the paper has values on the whole boundary"):
        ModifiedWoSEstimator().fit(COOLED)
    slit = Polygon([(0, 0), (1, 0), (1, 1), (0.5, 1), (0.5, 0.5), (0.5, 1), (0, 1)])
    with pytest.raises(ValueError, match="slit of zero width"):
        WoSEstimator().fit(poisson(slit, boundary=Robin(1)))


def test_long_walks_are_announced_with_their_cause():
    with pytest.warns(UserWarning, match="Walks will be long.*Biot number is about 0.0002"):
        WoSEstimator(variance_reduction=False).fit(poisson(Ball([0, 0], 1), boundary=Robin(1.4e-4)))


def test_a_fitted_model_is_stored_and_the_same_on_any_number_of_jobs():
    model = WoSEstimator(n_walks=64, random_state=0).fit(COOLED)
    copy, X = pickle.loads(pickle.dumps(model)).set_params(n_jobs=2), SQUARE.sample(600, 0)
    np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    assert copy.flux("x1_max", return_std=True) == model.flux("x1_max", return_std=True)
    assert "Robin(h=2, ambient=20, flux=0)" in repr(copy.problem_)


def test_walls_in_a_problem_file(tmp_path):
    def boundary(text, name="outer"):
        domain = f"shape = 'box'\nlower = [0]\nupper = [1]\nname = '{name}'"
        (tmp_path / "rod.toml").write_text(f"[domain]\n{domain}\n[equation]\nkilling = 1\n{text}")
        return load_problem(tmp_path / "rod.toml").boundary

    by_part = "boundary.x0_min = { flux = 4e4 }\nboundary.default = { h = 25, ambient = '20' }"
    assert boundary(by_part) == {"x0_min": Neumann(4e4), "default": Robin(25, "20")}
    assert boundary("boundary = { h = 2 }") == Robin(2)
    assert boundary("boundary = { flux = 2 }", name="flux") == {"flux": 2}
    assert boundary("boundary = 'insulated'") == "insulated"
    with pytest.raises(ValueError, match=r"'ambiant'. Did you mean 'ambient'"):
        boundary("boundary.default = { h = 2, ambiant = 1 }")
    with pytest.raises(ValueError, match="'h' is missing"):
        boundary("boundary.default = { ambient = 1 }")
