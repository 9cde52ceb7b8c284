"""A pipe discharges into a lake whose shores let nothing through, so only decay removes the load.

Lengths are in km and times in days. The lake is 10 m deep and well mixed over its depth.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, PointSource, WoSEstimator, plot
from wossurrogate.domains import Polygon

quick = "--quick" in sys.argv

shore = [(0, 0), (4, -0.6), (7, 0), (8, 2), (6.5, 3.6), (4, 2.6), (1.5, 3.4), (-0.5, 2)]
lake, outfall, intake = Polygon(shore), [1.0, 0.1], [6.0, 2.5]
load, depth, decay = 50.0, 0.01, 0.1  # kg a day, km, and the fraction that decays in a day

problem = EllipticProblem.convection_diffusion(
    lake,
    diffusivity=0.5,
    reaction=decay,
    source=PointSource(outfall, strength=load / depth / 1000),  # 1,000 kg/km³ is 1 mg/m³.
    boundary="insulated",
)
estimator = WoSEstimator(n_walks=16 if quick else 256, n_jobs=-1, random_state=0).fit(problem)

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
plume = plot.solution(estimator, ax=ax, resolution=12 if quick else 60, cmap="YlGnBu", vmax=6)
plume.colorbar_.set_label("mg/m³")
ax.plot(*np.transpose([outfall, intake]), "o", color="tab:red")
ax.set(title="A discharge into a lake with insulated shores", xlabel="x (km)", ylabel="y (km)")
figure.savefig("lake_discharge.png", dpi=90)

(u,), (std,) = estimator.predict([intake], return_std=True)
print(f"Concentration at the intake: {u:.4f} ± {std:.0e} mg/m³")
