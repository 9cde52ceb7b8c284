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

# The control variates hold this solution exactly, so plain walks show what the method itself does.
controlled = WoSEstimator(n_walks=64, n_jobs=-1, random_state=0).fit(problem)
plain = WoSEstimator(n_walks=64 if quick else 512, variance_reduction=False, random_state=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
heat = plot.solution(controlled, ax=left, resolution=10 if quick else 50)
heat.colorbar_.set_label("committor")
line = plot.profile(
    plain.fit(problem), axis, 2 * axis, ax=right, n_points=40, label="plain walks, ± 2 std"
)
radius = line.points_[:, 0]
exact = (1 - radius**-8) / (1 - 2.0**-8)
right.plot(radius, exact, "k:", label="exact")
right.set(title="Along a radius", xlabel="|x|", ylabel="committor")
right.legend()
figure.savefig("committor.png", dpi=90)

for name, estimator in [("plain walks", plain), ("control variates", controlled)]:
    error = np.abs(estimator.predict(line.points_) - exact).max()
    print(f"Largest error along the radius, with {name}: {error:.1e}")
