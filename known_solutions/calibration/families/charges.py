"""The charge on a ball or a box in open space, beside a point source and perhaps another body."""

import numpy as np

from wossurrogate import EllipticProblem, PointSource
from wossurrogate.domains import Ball, Box

from .. import Case, directions

LEAST_MEDIAN = 0.2


def case(rng: np.random.Generator) -> Case:
    """Only the pole inside the bodies adds to their flux, so g is free to have one outside too."""
    dim = int(rng.choice([3, 3, 4]))
    sigma = np.eye(dim) + rng.uniform(-0.2, 0.2, (dim, dim))
    first = (
        Ball(np.zeros(dim), 1, name="a") if rng.integers(2) else Box(-0.6, [0.6] * dim, name="a")
    )
    second = Ball(3 * np.eye(dim)[0], 0.5, name="b")
    pole, source = 0.3 * directions(rng, 1, dim), -2 * np.eye(dim)[0]
    scale = {3: 2 * np.pi, 4: 2 * np.pi**2}[dim] * abs(np.linalg.det(sigma))

    def solution(X: np.ndarray) -> np.ndarray:
        inner, outer = (np.linalg.solve(sigma, (X - each).T) for each in (pole, source))
        near, far = (np.linalg.norm(each, axis=0) ** (2 - dim) for each in (inner, outer))
        return (2 * near + far) / scale

    domain = ~(first | second) if dim == 3 and rng.integers(2) else ~first
    problem = EllipticProblem(domain, sigma=sigma, boundary=solution, source=PointSource(source))

    def ask(model, _, return_std):
        parts = [part for part in ("a", "b") if part in domain.parts]
        return np.transpose([model.flux(part, return_std) for part in parts])

    truth = np.array([2.0, 0.0][: 1 + ("b" in domain.parts)])
    return Case(problem, None, truth, ask, {"n_walks": 1024})
