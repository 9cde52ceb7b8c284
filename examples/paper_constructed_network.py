"""The paper's constructed network beside a trained one, on the torsion of a square."""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, ModifiedWoSEstimator, SurrogateRegressor
from wossurrogate.domains import Box

quick = "--quick" in sys.argv
problem = EllipticProblem.poisson(Box([0, 0], [1, 1]), source=1)
side = np.linspace(0, 1, 12 if quick else 100)
x, y = np.meshgrid(side, side)
X = np.column_stack([x.ravel(), y.ravel()])

k = np.pi * np.arange(1, 200, 2)[:, None, None]
modes = 4 / k**3 * np.sin(k * x) * np.cosh(k * (y - 0.5)) / np.cosh(k / 2)
exact = x * (1 - x) / 2 - modes.sum(axis=0)


def construct():
    estimator = ModifiedWoSEstimator(n_walks=32 if quick else 512, n_steps=12, random_state=0)
    return estimator.fit(problem).to_network()


def train():
    budget = {"n_samples": 200, "n_holdout": 32, "max_iter": 20} if quick else {"max_iter": 1000}
    return SurrogateRegressor(random_state=0, **budget).fit(problem).network_


worst_errors = {}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained")
for axis, name, make in zip(axes, ["Constructed", "Trained"], [construct, train], strict=True):
    start = time.perf_counter()
    network = make()
    seconds = time.perf_counter() - start
    error = network(X).reshape(x.shape) - exact
    worst = worst_errors[name] = np.abs(error).max()
    print(f"{name} in {seconds:.1f} s: {network}, sup-error {worst:.1e}")
    picture = axis.pcolormesh(x, y, error, cmap="RdBu_r", vmin=-worst, vmax=worst)
    figure.colorbar(picture, shrink=0.8, label="network − exact")
    size = f"{network.n_nonzero:,} non-zero parameters"
    axis.set(title=f"{name}: depth {network.depth}\n{size}", aspect="equal")
figure.savefig("paper_constructed_network.png", dpi=80)
