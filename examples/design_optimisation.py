"""Place and size a cooling pipe in a heated plate, by gradient descent through a surrogate."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

from wossurrogate import EllipticProblem, ProblemFamily, SurrogateRegressor, WoSEstimator, plot
from wossurrogate.domains import Ball, Box

quick = "--quick" in sys.argv
SENSORS, PRICE_OF_RADIUS = np.array([[0.3, 0.5], [1.7, 0.5]]), 4


def cooled_plate(position, radius):
    plate = Box([0, 0], [2, 1]) - Ball([position, 0.5], radius)
    return EllipticProblem.poisson(plate, source="10 + 10*x")


family = ProblemFamily(cooled_plate, position=(0.7, 1.3), radius=(0.05, 0.3))
budget = {"method": "compile", "max_iter": 12, "n_holdout": 8} if quick else {}
surrogate = SurrogateRegressor(family, n_jobs=-1, random_state=0, **budget).fit()


def rows(design):
    return np.hstack([SENSORS, np.tile(design, (len(SENSORS), 1))])


def cost(design):
    """The sensors' squared temperatures plus the price of the pipe, and the gradient of that."""
    u, by_design = surrogate.predict(rows(design)), surrogate.predict_gradient(rows(design))[:, 2:]
    return u @ u + PRICE_OF_RADIUS * design[1], 2 * u @ by_design + [0, PRICE_OF_RADIUS]


best = minimize(cost, family.bounds.mean(axis=0), jac=True, bounds=family.bounds.T).x
print(f"The best pipe is at x = {best[0]:.3f}, with radius {best[1]:.3f}.")
print(f"Surrogate: {surrogate.predict(rows(best)).round(4)} ± {surrogate.sup_error_:.2g}")

solver = WoSEstimator(n_walks=16, random_state=0).fit(cooled_plate(*best))
print(f"Walks:     {solver.set_params(n_walks=4096).predict(SENSORS).round(4)}")

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
plot.solution(solver.set_params(n_walks=16), ax=ax, resolution=20 if quick else 200)
ax.plot(*SENSORS.T, "w+")
figure.savefig("design_optimisation.png")
