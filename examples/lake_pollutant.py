"""An outfall leaks into a lake. The current carries the pollutant east while it spreads and decays.

Lengths are in km and times in days. The shore absorbs what reaches it, and the current is taken
to be uniform.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator, plot
from wossurrogate.domains import Polygon

quick = "--quick" in sys.argv

angle = np.linspace(0, 2 * np.pi, 160, endpoint=False)
circle = np.column_stack([np.cos(angle), np.sin(angle)])
bays = 1 + 0.12 * np.sin(3 * angle + 1) + 0.07 * np.cos(5 * angle) + 0.03 * np.sin(9 * angle)
lake = Polygon(circle * bays[:, None] * [5, 2.6], holes=[circle[::4] * [0.6, 0.35] + [0.6, 0.7]])

problem = EllipticProblem.convection_diffusion(
    lake,
    diffusivity=0.25,
    velocity=[1.0, 0.15],
    reaction=0.15,
    source="20 * exp(-((x + 3)**2 + (y + 0.3)**2) / 0.3)",  # mg/m³ a day
)
estimator = WoSEstimator(n_walks=32 if quick else 8192, n_jobs=-1, random_state=0).fit(problem)
outfall, intake = [-3.0, -0.3], [3.0, -0.3]

figure, (above, below) = plt.subplots(
    2, figsize=(7, 6.4), height_ratios=[2, 1], layout="constrained"
)
plume = plot.solution(estimator, ax=above, resolution=16 if quick else 60, cmap="YlGnBu")
plume.colorbar_.set_label("mg/m³")
above.plot(*np.transpose([outfall, intake]), "o--", color="tab:red", linewidth=0.8)
above.set(title="A plume in a lake with an island", xlabel="x (km)", ylabel="y (km)")

# A few points can afford a tolerance: each gets as many walks as it needs.
estimator.set_params(n_walks=256, tol=0.5 if quick else 0.01)
plot.profile(estimator, outfall, intake, ax=below, n_points=10 if quick else 50, color="tab:red")
below.set(title="From the outfall to the intake", xlabel="x (km)", ylabel="mg/m³", ylim=0)
figure.savefig("lake_pollutant.png", dpi=90)

(u,), (std,) = estimator.predict([intake], return_std=True)
print(f"Concentration at the intake: {u:.3f} ± {std:.3f} mg/m³")
