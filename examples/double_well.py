"""A network for the committor of a double well in 10 dimensions, beside the exact one.

Overdamped dynamics in a potential V, in units of the temperature, have ∇·(exp(−V) ∇u) = 0. The
barrier here lies across x0. Every face of the box is given the committor of the 1-d well, so that
is the solution, though the solver is not told.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_simpson

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Box

quick = "--quick" in sys.argv

x = np.linspace(-1, 1, 4001)
profile = cumulative_simpson(100 ** ((x**2 - 1) ** 2), x=x, initial=0)


def exact(X):
    return np.interp(X[:, 0], x, profile / profile[-1])


potential = "log(100) * (x0**2 - 1)**2" + "".join(f" + x{axis}**2 / 2" for axis in range(1, 10))
problem = EllipticProblem.convection_diffusion(
    Box([-1] * 10, [1] * 10), diffusivity=f"exp(-({potential}))", boundary=exact
)
surrogate = SurrogateRegressor(problem, method="compile", n_jobs=-1, random_state=0)
surrogate.set_params(max_time=1 if quick else None).fit()

X = problem.domain.sample(2000, random_state=1)
predicted = surrogate.predict(X)
print(f"Reported sup-error {surrogate.sup_error_:.1e}")
print(f"Largest true error at 2,000 points {np.abs(predicted - exact(X)).max():.1e}")

line = np.outer(np.linspace(-0.9, 0.9, 4 if quick else 13), np.eye(10)[0])
walks = WoSEstimator(n_walks=16 if quick else 512, n_jobs=-1, random_state=0).fit(problem)
u, std = walks.predict(line, return_std=True)
figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.plot(
    X[:, 0], predicted, ".", color="tab:orange", markersize=3, label="network, all over the box"
)
ax.plot(x, profile / profile[-1], "k:", label="exact")
ax.errorbar(line[:, 0], u, 2 * std, fmt="o", markersize=3, label="walks on the axis, ± 2 std")
ax.set(xlabel="x0", ylabel="committor")
ax.legend()
figure.savefig("double_well.png", dpi=90)
