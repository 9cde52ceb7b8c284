"""Published problems with error bars, then a default surrogate, which is saved and loaded."""

import sys
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

quick = "--quick" in sys.argv

l_shape = EllipticProblem(
    Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]), boundary="x**2"
)
boundary_layer = EllipticProblem.convection_diffusion(
    Box([0, 0], [1, 1]),
    diffusivity=0.01,
    velocity=[1, 0],
    boundary={"x0_min": "sin(pi*y)", "default": 0},
)
barrier_option = EllipticProblem(
    Box([np.log(80)], [np.log(120)]),
    boundary={"x0_min": 0, "x0_max": 1},
    sigma=0.2,
    drift=0.03,
    killing=0.05,
)
committor = EllipticProblem(
    Ball(np.zeros(10), 2, name="outer") - Ball(np.zeros(10), 1, name="inner"),
    boundary={"inner": 0, "outer": 1},
)
cases = [
    ("L-shape", l_shape, [0.99, 0.99], 1.0267919261073),
    ("Eriksson-Johnson", boundary_layer, [0.99, 0.5], 0.5739906758259871),
    ("Barrier option", barrier_option, [np.log(100)], 0.5958658618923876),
    ("Committor, 10-d", committor, 1.2 * np.eye(10)[0], (1 - 1.2**-8) / (1 - 2.0**-8)),
]

print("The first run compiles the kernels, so it is slower than the next.\n", flush=True)
print(f"{'Problem':<18}{'Plain walks':<20}{'With control variates':<28}Published")
for name, problem, point, published in cases:
    plain, reduced = (
        WoSEstimator(n_walks=1024 if quick else 16_384, variance_reduction=on, random_state=0)
        .fit(problem)
        .estimate([point])
        for on in (False, True)
    )
    print(
        f"{name:<18}{plain.value[0]:.4f} ± {plain.std[0]:.1e}    "
        f"{reduced.value[0]:.13f} ± {reduced.std[0]:.1e}   {published:.13f}",
        flush=True,
    )

print("\nFitting a ReLU network to the L-shape, with default settings ...", flush=True)
surrogate = SurrogateRegressor(n_jobs=-1, random_state=0).fit(l_shape)
print(surrogate.error_report_)

with tempfile.TemporaryDirectory() as folder:
    joblib.dump(surrogate, Path(folder, "l_shape.joblib"))
    loaded = joblib.load(Path(folder, "l_shape.joblib"))
X = l_shape.domain.sample(100_000, random_state=0)
start = time.perf_counter()
values = loaded.predict(X)
microseconds = 1e6 * (time.perf_counter() - start) / len(X)
assert np.array_equal(values, surrogate.predict(X))
print(f"\nSaved and loaded, it gives the same values, in {microseconds:.1f} µs a point.")
(near_corner,) = loaded.predict([[0.99, 0.99]])
print(f"Beside the corner, u(0.99, 0.99) = {near_corner:.6f}; published: {cases[0][3]:.6f}.")
