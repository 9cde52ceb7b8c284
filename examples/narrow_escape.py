"""How long a particle takes to find a small window in the reflecting wall of a disc."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator, plot
from wossurrogate.domains import Polygon

quick = "--quick" in sys.argv
half_angle, n_window, n_wall = 0.1, 8, 248

window = np.linspace(-half_angle, half_angle, n_window, endpoint=False)
angles = np.append(window, np.linspace(half_angle, 2 * np.pi - half_angle, n_wall, endpoint=False))
outline = np.column_stack([np.cos(angles), np.sin(angles)])
disc = Polygon(outline, parts=["window"] * n_window + ["wall"] * n_wall)
# With unit diffusivity, the mean time to escape solves −Δu = 1.
problem = EllipticProblem.poisson(disc, source=1, boundary={"window": 0, "wall": "insulated"})
model = WoSEstimator(n_walks=16 if quick else 256, n_jobs=-1, random_state=0).fit(problem)

(time,), (std,) = model.predict([[0, 0]], return_std=True)
exact = 0.25 - np.log(np.sin(half_angle / 2))
print(f"From the centre: {time:.4f} ± {std:.1g}; in the round disc, {exact:.4f}.")
print("From a random start: {:.4f} ± {:.1g}.".format(*model.mean(return_std=True)))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plot.walks(problem, [0, 0], ax=left, n_walks=1, random_state=1)
left.set_title("A walk, reflected until it finds the window")
plot.solution(model.set_params(n_walks=4), ax=right, resolution=12 if quick else 50)
right.set_title("The mean time to escape")
figure.savefig("narrow_escape.png", dpi=50 if quick else 100)
