"""Pieces of a domain with only fluxes: the balance of their data, and the solution of mean zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from wossurrogate import EllipticProblem, Material, Neumann, PointSource, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box
from wossurrogate.problems import prepare

SQUARE = Box([0, 0], [1, 1])
steady = EllipticProblem.convection_diffusion


def test_the_solution_of_mean_zero():
    problem = steady(SQUARE, source=2, boundary={"x0_min": Neumann(-2), "default": "insulated"})
    model = WoSEstimator(random_state=0).fit(problem)
    assert_allclose(model.predict([[0, 0.5], [1, 0.2]]), [-2 / 3, 1 / 3], atol=1e-5)
    with pytest.raises(ValueError, match="walks never end"):
        model.set_params(variance_reduction=False).predict([[0.5, 0.5]])


def test_an_imbalance_is_refused_with_its_size():
    problem = steady(SQUARE, source=PointSource([0.5, 0.5], 3), boundary=Neumann(total=-2.99))
    with pytest.raises(ValueError, match=r"imbalance is 0.01: the source makes 3, .* -2.99"):
        WoSEstimator().fit(problem)


def test_a_small_material_counts_in_the_balance():
    spot = {"spot": Material(Ball([0.3, 0.4], 1e-3), source=1e6 / np.pi)}
    assert prepare(steady(SQUARE, materials=spot, boundary=Neumann(total=-1))).floating
    with pytest.raises(ValueError, match="imbalance"):
        _ = prepare(steady(SQUARE, materials=spot, boundary=Neumann(total=-0.9))).floating


@pytest.mark.parametrize(
    "arguments",
    [
        {"boundary": Robin("x > 0.9 and y > 0.9")},
        {"boundary": "insulated", "reaction": "x > 0.9"},
        {"boundary": "insulated", "materials": {"a": Material(Ball([0, 0], 1e-3), reaction=1)}},
    ],
)
def test_any_sink_will_do(arguments):
    assert not prepare(steady(SQUARE, source=1, **arguments)).floating


def test_a_thin_material_whose_reaction_varies_is_a_sink():
    film = {"film": Material(Box([0.5, 0], [0.5 + 1e-6, 1]), reaction="1 + y")}
    assert not prepare(steady(SQUARE, source=1, boundary="insulated", materials=film)).floating


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cavity_belongs_to_its_host_and_an_island_within_it_does_not(dim):
    def cube(half, name):
        return Box([-half] * dim, [half] * dim, name=name)

    host = cube(3, "outer") - cube(2, "cavity")
    assert not prepare(steady(host, source=1, boundary={"cavity": 0, "outer": Neumann()})).floating
    both = steady(host | cube(1, "island"), source=1, boundary={"cavity": 0, "default": Neumann()})
    with pytest.raises(ValueError, match=f"imbalance is {2**dim}:"):
        _ = prepare(both).floating


def test_what_has_no_solution_of_mean_zero_here():
    with pytest.raises(ValueError, match=r"drift \(velocity\) does not allow"):
        WoSEstimator().fit(steady(SQUARE, velocity=[1, 0], boundary="insulated"))
    with pytest.raises(ValueError, match="up to 3 dimensions"):
        steady(Ball([0] * 4, 1), boundary="insulated")
