"""Materials and transients as objects: their checks, files, pickles and switches."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from wossurrogate import (
    EllipticProblem,
    Material,
    ModifiedWoSEstimator,
    Neumann,
    PointSource,
    Robin,
    TransientProblem,
    WoSEstimator,
    load_problem,
)
from wossurrogate.domains import Ball, Box, SignedDistance
from wossurrogate.problems import prepare

SQUARE = Box([0, 0], [1, 1])
LEFT = Material(Box([0, 0], [0.3, 1]), diffusivity=2)
RIGHT = Material(Box([0.7, 0], [1, 1]), diffusivity=3)
BOTH = {"left": LEFT, "right": RIGHT}


def steady(materials=BOTH, domain=SQUARE, **arguments):
    return EllipticProblem.convection_diffusion(domain, materials=materials, **arguments)


def transient(**arguments):
    return TransientProblem(SQUARE, **{"duration": 20} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: steady(contacts={("lefd", "default"): 1}), "Did you mean 'left'"),
        (lambda: steady(contacts={("left", "right"): 1}), r"do not touch.*\['default'\]"),
        (lambda: steady(contacts={("left", "default"): -1}), "at least 0; got -1"),
        (lambda: steady(contacts={"left": 1}), "pairs of two different"),
        (lambda: steady(contacts={("left", "default"): 1, ("default", "left"): 2}), "both orders"),
        (lambda: steady(None, contacts={("a", "default"): 1}), "no material 'a'"),
        (lambda: steady({"far": Material(Ball([3, 3], 1))}), "'far' has none of the domain"),
        (lambda: steady({"left": LEFT, "all": Material(SQUARE)}), "'left' has none"),
        (lambda: steady({"default": LEFT}), "No material can be called 'default'"),
        (lambda: steady([LEFT]), "must map names to Materials"),
        (lambda: steady({"a": Material("chip")}), "no solid or region called 'chip'"),
        (lambda: steady({"a": Material(Ball([0], 1))}), "region is 1-d"),
        (lambda: steady(diffusivity=[1, 2]), "cannot differ in their anisotropy"),
        (lambda: steady(domain=~Ball([5, 5], 1)), "this one is unbounded"),
        (lambda: steady(domain=Ball([0] * 4, 1)), "this one is 4-d"),
        (
            lambda: steady(domain=SignedDistance(lambda X: np.hypot(*X.T) - 1, [-1, -1], [1, 1])),
            "materials need shapes with facets",
        ),
        (lambda: Material(SQUARE, diffusivity=0), "diffusivity must be greater than 0"),
        (lambda: Material(SQUARE, capacity=-1), "capacity must be greater than 0"),
        (lambda: Material(SQUARE, source=PointSource([0, 0])), "sources to the problem"),
        (lambda: Material([0, 1]), "region must be a shape"),
        (lambda: transient(duration=0), "duration must be greater than 0"),
        (lambda: transient(capacity=0), "capacity must be greater than 0"),
        (lambda: transient(diffusivity="1 + t"), "diffusivity.*unknown name 't'"),
        (lambda: transient(boundary=Robin("t")), "h of boundary.*unknown name 't'"),
        (lambda: transient(source=lambda X: X[:, 0]), r"called as h\(t, X\)"),
        (lambda: Neumann(total="x * t"), "formula in t alone"),
        (lambda: ModifiedWoSEstimator().fit(steady()), "materials"),
        (lambda: ModifiedWoSEstimator().fit(transient()), "TransientProblem"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_material_takes_what_it_leaves_out_from_the_problem():
    own = {"left": Material(LEFT.region, diffusivity="4 + x", source=0), "right": RIGHT}
    problem = prepare(transient(diffusivity=2, reaction=5, source=7, capacity=9, materials=own))
    X = np.array([[0.1, 0.5], [0.5, 0.5], [0.7, 0.5]])
    assert_allclose(2 * problem.coefficient_at("diffusivity", X), [4.1, 2, 3])
    assert_allclose(problem.source_at(X), [0, 7, 7])
    assert_allclose(problem.coefficient_at("reaction", X), 5)
    assert_allclose(problem.coefficient_at("capacity", X), 9)


@pytest.mark.parametrize("make", [steady, transient])
def test_problems_are_immutable_and_stored_by_public_name(make):
    materials = {"left": Material(LEFT.region, diffusivity=lambda X: 1 + X[:, 0])}
    problem = make(materials=materials, contacts={("left", "default"): 0.5})
    materials.clear()
    with pytest.raises(TypeError):
        problem.materials["right"] = RIGHT
    with pytest.raises(dataclasses.FrozenInstanceError):
        LEFT.diffusivity = 5
    stored = pickle.dumps(problem)
    assert b"wossurrogate:Material" in stored
    assert b"wossurrogate.problems" not in stored
    assert repr(pickle.loads(stored)) == repr(problem)
    assert "Material(region=Box(" in repr(problem)
    changed = dataclasses.replace(problem, source=3)
    assert changed.data.materials.resistances[0, 1] == 0.5
    assert changed.data.materials.data[1].source.constant == 3


def test_a_problem_file(tmp_path):
    path = tmp_path / "wall.toml"
    text = """
        domain = { shape = "box", lower = [0], upper = [1] }
        [equation]
        form = "transient"
        duration = 5
        capacity = 2
        boundary = { x0_min = { total = "3 * (t < 1)" }, x0_max = "insulated" }
        contacts.coat.default = 0.5
        [equation.materials.coat]
        region = { shape = "box", lower = [0], upper = [0.25] }
        capacity = 6
    """
    path.write_text(text)
    problem = load_problem(path)
    assert problem.contacts == {("coat", "default"): 0.5}
    model = WoSEstimator().fit(problem)
    heats = [1.5 * model.mean(material=name, time=[0.5, 5]) for name in ("coat", "default")]
    assert_allclose(sum(heats), [1.5, 3], rtol=1e-9)
    path.write_text(text.replace("capacity = 6", "capasity = 6"))
    with pytest.raises(ValueError, match=r"materials\.coat.*Did you mean 'capacity'"):
        load_problem(path)


@pytest.mark.parametrize(
    ("source", "switches"),
    [
        ("50 * (t < 10)", [10]),
        ("(x < 0.5 and t >= 0.1) + min(t, 1 / 3) + abs(t - 7)", [0.1, 1 / 3, 7]),
        ("t % 8 < 1", [1, 8, 9, 16, 17]),
        ("t % 0.4 < 0.1", (np.arange(50)[:, None] * 0.4 + [0, 0.1]).ravel()[1:]),
        ("max(sin(t / 2), 0)", [2 * np.pi, 4 * np.pi, 6 * np.pi]),
        ("(x < t) + sin(t) + (t > 0) + (t < 20) + (t * t - 2 * t + 2 < 0)", []),
        (lambda t, X: X[:, 0] * (t > 3.35) + np.abs(t - 3.3) + np.sin(t), [3.3, 3.35]),
        (lambda t, X: (X[:, 0] < t / 9) * 1.0, []),
        (lambda t, X: np.sin(t) + (np.abs(t - 6.2831) < 5e-5), [6.28305, 6.28315]),
        (lambda t, X: t * 15 % 1 < 0.1, (np.arange(300)[:, None] + [0, 0.1]).ravel()[1:] / 15),
    ],
)
def test_the_times_at_which_data_switch(source, switches):
    assert_allclose(prepare(transient(source=source)).switches, switches, rtol=1e-10)


def quadrants(*diffusivities, contacts=None):
    lows = np.array([[0.5, 0.5], [0, 0.5], [0, 0], [0.5, 0]])
    materials = {
        name: Material(Box(low, low + 0.5), diffusivity=k)
        for name, low, k in zip("abcd", lows, diffusivities, strict=True)
    }
    return steady(materials, boundary={"x0_min": 0, "default": Robin(1, 1)}, contacts=contacts)


def test_the_exponent_of_a_checkerboard_is_kelloggs():
    exponent = prepare(quadrants(10, 1, 10, 1)).least_exponent
    assert_allclose(exponent, 4 / np.pi * np.arctan(10**-0.5), rtol=0.01)


@pytest.mark.parametrize("variance_reduction", [True, False])
def test_good_conductors_that_touch_at_a_point_or_along_an_edge_are_refused(variance_reduction):
    estimator = WoSEstimator(variance_reduction=variance_reduction)
    with pytest.raises(ValueError, match=r"only at the point \[0.5, 0.5\]"):
        estimator.fit(quadrants(1000, 1, 1000, 1))
    bars = Box([0, 0, 0], [1, 1, 2]), Box([1, 1, 0], [2, 2, 2])
    materials = {name: Material(bar, diffusivity=100) for name, bar in zip("ab", bars, strict=True)}
    with pytest.raises(ValueError, match=r"along the edge from \[1.0, 1.0, "):
        estimator.fit(steady(materials, Box([0, 0, 0], [2, 2, 2])))


def test_the_rim_of_a_potted_contact_is_refused_and_both_remedies_serve():
    """Nearly all the heat passes the contact, so the jump is about 0.25 × 0.2."""
    chip = Material(Box([0.25, 0.5], [0.75, 0.75]), diffusivity=1000, source=1)
    spreader = Material(Box([0, 0], [1, 0.5]), diffusivity=1000)
    glue = Material(Box([0.25, 0.5], [0.75, 0.51]), diffusivity=0.05, source=1)
    both = {"chip": chip, "spreader": spreader}
    joint = {("chip", "spreader"): 0.2}

    def chip_mean(materials, contacts):
        boundary = {"x1_min": 0, "default": "insulated"}
        problem = steady(materials, diffusivity=1e-3, boundary=boundary, contacts=contacts)
        return WoSEstimator(random_state=0).fit(problem).mean(material="chip")

    with pytest.raises(ValueError, match=r"ends in the poor conductor 'default' at .* of 1.1 or"):
        chip_mean(both, joint)
    parted = joint | {("spreader", "default"): 1.1}
    assert_allclose(chip_mean(both, parted), 0.05, rtol=0.01)
    assert_allclose(chip_mean(both | {"glue": glue}, None), 0.049, rtol=0.01)


def test_a_contact_resistance_parts_good_conductors():
    contacts = {("a", "b"): 0.1, ("a", "d"): 0.1}
    assert prepare(quadrants(1000, 1, 1000, 1, contacts=contacts)).least_exponent > 0.5
