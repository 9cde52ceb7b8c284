"""The fluxes through two faces of a box and the mean over it, with variable coefficients."""

import numpy as np

from wossurrogate import WoSEstimator
from wossurrogate.domains import Box

from .. import Case
from ..graded import Graded


def case(rng: np.random.Generator) -> Case:
    sides = rng.uniform(0.3, 1, 2)
    graded = Graded(rng, Box([0, 0], sides), strength=0.6)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x, y = np.outer(sides, (nodes + 1) / 2)
    inside = graded.solution(np.column_stack([x.repeat(len(y)), np.tile(y, len(x))]))
    mean = np.outer(weights, weights).ravel() @ inside / 4

    def flux_through(face: np.ndarray, conormal: np.ndarray, length: float) -> float:
        return length / 2 * weights @ (graded.k(face) * (graded.gradient(face) @ conormal))

    conormals = graded.covariance / 2
    left = flux_through(np.column_stack([0 * y, y]), -conormals[0], sides[1])
    top = flux_through(np.column_stack([x, 0 * x + sides[1]]), conormals[1], sides[0])

    def ask(model: WoSEstimator, _: None, return_std: bool) -> np.ndarray:
        fluxes = [model.flux(part, return_std) for part in ("x0_min", "x1_max")]
        return np.transpose([*fluxes, model.mean(None, return_std)])

    problem = graded.problem(graded.solution)
    return Case(problem, None, np.array([left, top, mean]), ask, {"n_walks": 1024})
