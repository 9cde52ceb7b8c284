"""Writes the files of the present format version. Run it once for each new version."""

from pathlib import Path

import joblib
from scipy.spatial import ConvexHull

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    GaussianSource,
    ModifiedWoSEstimator,
    Neumann,
    PointSource,
    Robin,
    SurrogateRegressor,
    WoSEstimator,
    load_problem,
)
from wossurrogate._storage import FORMAT_VERSION
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope

STEM = Path(__file__).with_name(f"version_{FORMAT_VERSION}")
if STEM.with_suffix(".joblib").exists():
    raise SystemExit("These files stand for what users have stored, and must never be replaced.")

square, corners = Box([0, 0], [1, 1]), Ball([0, 0, 0], 1).sample_boundary(12, random_state=0)
holed = Polygon([(0, 0), (3, 0), (3, 2), (0, 2)], [[(1, 0.8), (2, 0.7), (1.6, 1.5)]])
roof = Polytope([[0, -1], [1, 1], [-1, 1]], [-0.99, 2, 1])
problems = [
    EllipticProblem(square, boundary="x > y", source="exp(x)", drift=[1, 0], killing=1),
    EllipticProblem(holed, boundary={"hole_0": 1, "default": "x"}, sigma=[[1, 0.3], [0, 1]]),
    EllipticProblem.poisson(Mesh(corners, ConvexHull(corners).simplices), source=1),
    EllipticProblem(Box([0, 0], [2, 2]) - Box([1, 1], [2, 2]), boundary="x*x"),
    ExitFunctional(square | roof, boundary="t", source="x", horizon=0.1, terminal="y"),
    load_problem(Path(__file__).with_name("version_1.toml")),
    EllipticProblem(square, boundary={"x0_min": 1, "x0_max": Neumann("y"), "default": Robin(2, 3)}),
    EllipticProblem(square, source=[PointSource([0.3, 0.4]), GaussianSource([0.6, 0.5], 0.1), "x"]),
    EllipticProblem(square, boundary="x", killing="1 + x * y"),
    ExitFunctional(Box([0], [1]), horizon=0.1, terminal="max(x - 0.5, 0)"),
]
solvers = [WoSEstimator(n_walks=256, random_state=0).fit(problem) for problem in problems]
chequers = EllipticProblem.poisson(holed, source="sin(5*x + 2*y) * sin(5*y - 2*x) > 0")
solvers.append(WoSEstimator(tol=2e-3, random_state=0).fit(chequers))
paper = EllipticProblem(square, boundary="x*y", source=1)
solvers.append(ModifiedWoSEstimator(n_walks=256, n_steps=20, random_state=0).fit(paper))
points = [solver.problem_.domain.sample(4, random_state=0) for solver in solvers]
surrogate = SurrogateRegressor(
    hidden_layer_sizes=(8, 8), n_samples=100, n_holdout=10, max_iter=20, random_state=0
).fit(paper)

contents = {
    "solvers": [
        (s, X, s.predict(X, return_std=True)) for s, X in zip(solvers, points, strict=True)
    ],
    "estimate": solvers[0].estimate(points[0]),
    "surrogate": (surrogate, points[-1], surrogate.predict(points[-1]), surrogate.sup_error_),
}
joblib.dump(contents, STEM.with_suffix(".joblib"), compress=9)
surrogate.network_.save(STEM.with_suffix(".npz"))
