"""The chance that Brownian motion in 10 dimensions reaches |x| = 2 before |x| = 1."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator, plot
from wossurrogate.domains import Ball

quick = "--quick" in sys.argv

centre, axis = np.zeros(10), np.eye(10)[0]
shell = Ball(centre, 2, name="product") - Ball(centre, 1, name="reactant")
problem = EllipticProblem.poisson(shell, boundary={"reactant": 0, "product": 1})
estimator = WoSEstimator(n_walks=64 if quick else 2048, n_jobs=-1, random_state=0).fit(problem)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot.solution(estimator, ax=left, resolution=10 if quick else 50)
line = plot.profile(estimator, axis, 2 * axis, ax=right, n_points=40, label="walks, ± 2 std")

radius = line.points_[:, 0]
exact = (1 - radius**-8) / (1 - 2.0**-8)
right.plot(radius, exact, "k:", label="exact")
right.set(xlabel="|x|", ylabel="committor")
right.legend()
figure.savefig("committor.png")
print(f"Largest error along the radius: {np.abs(line.values_ - exact).max():.2g}")
