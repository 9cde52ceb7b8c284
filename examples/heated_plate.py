"""A steel plate, held at 20 °C around its edge, with two hot pipes and a chilled slot."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator, plot
from wossurrogate.domains import Polygon

quick = "--quick" in sys.argv


def rounded(center, half_size, radius):
    """The outline of a rectangle with round corners; a circle if `half_size` is 0."""
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False) + np.pi / 128
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return center + np.sign(directions) * half_size + radius * directions


plate = Polygon(
    rounded([100, 55], [86, 41], 14),
    holes=[rounded([48, 64], 0, 17), rounded([108, 50], [0, 20], 6), rounded([158, 42], 0, 12)],
)
temperatures = {"outline": 20, "hole_0": 100, "hole_1": 0, "hole_2": 80}
problem = EllipticProblem.poisson(plate, boundary=temperatures)
estimator = WoSEstimator(n_walks=64 if quick else 1024, n_jobs=-1, random_state=0).fit(problem)

(u,), (std,) = estimator.predict([[82, 55]], return_std=True)
print(f"Temperature at (82, 55) mm: {u:.4f} ± {std:.1g} °C")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), sharey=True, layout="constrained")
plot.walks(problem, [80, 36], ax=left, n_walks=4, random_state=3)
left.set(title="Random walks jump from circle to circle", xlabel="x (mm)", ylabel="y (mm)")
levels = np.linspace(0, 100, 26)
heat = plot.solution(
    estimator, ax=right, resolution=20 if quick else 110, cmap="inferno", levels=levels
)
heat.colorbar_.set_label("temperature (°C)")
right.set(title="The temperature is the mean of what they reach", xlabel="x (mm)", ylabel="")
for place, part in [((48, 64), "hole_0"), ((108, 50), "hole_1"), ((158, 42), "hole_2")]:
    left.text(*place, f"{temperatures[part]}°", ha="center", va="center")
figure.savefig("heated_plate.png", dpi=50 if quick else 110)
