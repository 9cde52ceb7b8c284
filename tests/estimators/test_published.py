"""Published and closed-form values, by plain walks and with the defaults."""

import numpy as np
import pytest
import skfem
from manufactured import assert_agrees
from skfem.helpers import dot, grad, mul

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

SQUARE = Box([0, 0], [1, 1])
L_SHAPE = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
ENDS = {"x0_min": 1, "x0_max": 1, "default": 0}
RADII = np.array([1.05, 1.2, 1.5])


def eriksson_johnson(epsilon):
    inflow = {"x0_min": "sin(pi*y)", "default": 0}
    problem = EllipticProblem.convection_diffusion(
        SQUARE, diffusivity=epsilon, velocity=[1, 0], boundary=inflow
    )
    return problem, [[0.5, 0.5], [0.9, 0.5], [0.99, 0.5]]


CASES = {
    "L-shape": (EllipticProblem(L_SHAPE, boundary="x**2"), [[0.99, 0.99]], 1.0267919261073),
    "2 × 1": (EllipticProblem(Box([0, 0], [2, 1]), boundary=ENDS), [[1, 0.5]], 0.1097697994142071),
    "√3 × 1": (EllipticProblem(Box([0, 0], [3**0.5, 1]), boundary=ENDS), [[0.75**0.5, 0.5]], 1 / 6),
    "square torsion": (EllipticProblem.poisson(SQUARE, source=1), [[0.5] * 2], 0.07367135328151382),
    "cube torsion": (
        EllipticProblem.poisson(Box([0] * 3, [1] * 3), source=1),
        [[0.5] * 3],
        0.05621282982943536,
    ),
    "Eriksson–Johnson 0.1": (
        *eriksson_johnson(0.1),
        [0.6342916146882892, 0.3069051006760736, 0.04547121521396001],
    ),
    "Eriksson–Johnson 0.01": (
        *eriksson_johnson(0.01),
        [0.9518960766214329, 0.9150436970883084, 0.5739906758259871],
    ),
    "barrier option": (
        EllipticProblem(
            Box([np.log(80)], [np.log(120)]),
            boundary={"x0_min": 0, "x0_max": 1},
            sigma=0.2,
            drift=0.03,
            killing=0.05,
        ),
        [[np.log(100)]],
        0.5958658618923876,
    ),
    "screened heat": (
        EllipticProblem.convection_diffusion(
            Box([-1, -1], [1, 1]), reaction=1, boundary={"x0_max": 5, "default": 0}
        ),
        [[0, 0]],
        0.9489506329694553,
    ),
    "committor": (
        EllipticProblem(
            Ball([0] * 10, 2) - Ball([0] * 10, 1),
            boundary=lambda X: np.linalg.norm(X, axis=1) > 1.5,
        ),
        np.outer(RADII, np.full(10, 0.1**0.5)),
        (1 - RADII**-8) / (1 - 2.0**-8),
    ),
}


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_value(name, reduced):
    problem, X, published = CASES[name]
    n_walks = 2**15 if name == "committor" else 2**18
    estimator = WoSEstimator(n_walks=n_walks, variance_reduction=reduced, random_state=0)
    largest_std = 2 / np.sqrt(n_walks) * np.max(published) ** 0.5
    assert_agrees(*estimator.fit(problem).predict(X, return_std=True), published, largest_std)


def test_the_l_shape_to_six_digits():
    problem, X, published = CASES["L-shape"]
    estimator = WoSEstimator(tol=2e-7, random_state=0).fit(problem)
    assert_agrees(*estimator.predict(X, return_std=True), published, 2.5e-7)


def finite_elements(K, v, c, X):
    """Cubic elements on [0, 3]² without [1, 2]², graded towards the hole's corners."""
    ramp = np.linspace(0, 1, 9) ** 3
    ticks = np.unique([1 - ramp, 1 + ramp / 2, 2 - ramp / 2, 2 + ramp])
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: abs(x - 1.5).max(axis=0) < 0.5))
    basis = skfem.Basis(mesh, skfem.ElementTriP3())

    @skfem.BilinearForm
    def operator(u, w, _):
        flux = mul(K[..., None, None], grad(u))
        return dot(flux, grad(w)) + (dot(v[:, None, None], grad(u)) + c * u) * w

    load = skfem.LinearForm(lambda w, at: (2 + np.cos(at.x[0] * at.x[1])) * w).assemble(basis)
    x, y = basis.doflocs
    system = skfem.condense(operator.assemble(basis), load, x=np.sin(x) * y, D=basis.get_dofs())
    return basis.probes(X.T) @ skfem.solve(*system)


@pytest.mark.parametrize("reduced", [False, True])
def test_a_polygon_with_a_hole_against_scikit_fem(reduced):
    K, v, c = np.array([[1, 0.3], [0.3, 0.6]]), np.array([1.5, -1]), 0.7
    ring = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    problem = EllipticProblem.convection_diffusion(
        Polygon(3 * ring, [1 + ring]),
        diffusivity=K,
        velocity=v,
        reaction=c,
        boundary="sin(x) * y",
        source="2 + cos(x*y)",
    )
    X = np.array([[0.5, 0.6], [2.3, 1.4], [1.2, 2.5], [2.6, 2.7], [1.7, 0.8]])
    estimator = WoSEstimator(n_walks=2**12 if reduced else 2**17, variance_reduction=reduced)
    value, std = estimator.set_params(random_state=0).fit(problem).predict(X, return_std=True)
    element_error = 3e-4
    assert_agrees(value, np.hypot(std, element_error), finite_elements(K, v, c, X), 4e-3)
