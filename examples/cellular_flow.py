"""An eddy stirs a square between a cold wall and a hot one, and evens out its core."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator, plot
from wossurrogate.domains import Box

quick = "--quick" in sys.argv


def stirred(peclet):
    return EllipticProblem.convection_diffusion(
        Box([0, 0], [1, 1]),
        velocity=[f"{peclet} * sin(pi*x) * cos(pi*y)", f"-{peclet} * cos(pi*x) * sin(pi*y)"],
        boundary="x",
    )


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for peclet in (0, 20) if quick else (0, 20, 100):
    # The fit takes its effort from n_walks. It is so close that a few walks a point then suffice.
    estimator = WoSEstimator(n_walks=64 if quick else 4096, n_jobs=-1, random_state=0)
    (u,), (std,) = estimator.fit(stirred(peclet)).predict([[0.2, 0.3]], return_std=True)
    print(f"Péclet {peclet:3}: u(0.2, 0.3) = {u:.8f} ± {std:.0e}")
    estimator.set_params(n_walks=8)
    plot.profile(estimator, [0, 0.5], [1, 0.5], ax=right, n_points=60, label=f"Péclet {peclet}")
right.set(title="Across the middle", xlabel="x", ylabel="temperature")
right.legend()

heat = plot.solution(estimator, ax=left, resolution=12 if quick else 60, cmap="coolwarm")
heat.colorbar_.set_label("temperature")
x, y = np.meshgrid(*[np.linspace(0, 1, 50)] * 2)
left.contour(x, y, np.sin(np.pi * x) * np.sin(np.pi * y), 5, colors="black", linewidths=0.4)
left.set(title=f"Péclet {peclet}, with streamlines")
figure.savefig("cellular_flow.png", dpi=90)
