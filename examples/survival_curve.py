"""How long a particle stays in a room with a draught, and by which wall it leaves.

One set of walks gives the whole survival curve, and the chance and mean time of every exit.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box

n = 10_000 if "--quick" in sys.argv else 1_000_000

room = Box([0, 0, 0], [2, 1.5, 1])
draught, start = np.array([1.5, 0, -0.5]), np.array([0.6, 0.9, 0.5])
estimator = WoSEstimator(n_jobs=-1, random_state=0).fit(EllipticProblem(room, drift=draught))
exits = estimator.sample_exits([start], n)
time, part = exits.time[0], exits.part[0]

times = np.linspace(0, 1, 41)
survival = (time > times[:, None]).mean(axis=1)
chances = {name: np.mean(part == name) for name in np.unique(part)}
print(f"{'wall':8}{'chance':>18}{'mean time':>12}")
for name, chance in chances.items():
    std = np.sqrt(chance * (1 - chance) / n)
    print(f"{name:8}{chance:9.4f} ± {std:.4f}{time[part == name].mean():12.4f}")

figure, ax = plt.subplots(figsize=(5.6, 4), layout="constrained")
ax.semilogy(times, survival, "k", label="still inside")
for name in chances:
    ax.semilogy(times, (time[part == name] > times[:, None]).sum(axis=1) / n, label=f"later {name}")
ax.set(xlabel="time", ylabel="chance")
ax.legend()
figure.savefig("survival_curve.png", dpi=90)
