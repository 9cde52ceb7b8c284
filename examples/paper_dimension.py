"""What a fixed accuracy costs as the dimension grows: measured, and as the paper plans it."""

import bisect
import math
import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, ModifiedWoSEstimator
from wossurrogate.domains import Ball
from wossurrogate.theory import ErrorBounds, Regularity, distance_network

quick = "--quick" in sys.argv
accuracy = 0.1 if quick else 0.05
dimensions = [2, 4] if quick else [2, 4, 8, 16, 32]


def cheapest_estimator(problem, X):
    """Spend half the accuracy on the bias, and half on two standard errors."""
    longest = 16 * problem.domain.dim
    estimator = ModifiedWoSEstimator(
        n_walks=512, n_steps=longest, extension="given", random_state=0
    )
    settled, std = estimator.fit(problem).predict(X, return_std=True)

    def is_enough(n_steps):
        # Shorter walks are the starts of the long ones, so most of the noise cancels.
        bias = estimator.set_params(n_steps=n_steps).predict(X) - settled
        return np.abs(bias).max() <= accuracy / 2

    n_steps = bisect.bisect_left(range(longest), True, lo=1, key=is_enough)
    n_walks = math.ceil(512 * (4 * std.max() / accuracy) ** 2)
    return estimator.set_params(n_walks=n_walks, n_steps=n_steps)


rows = []
for d in dimensions:
    # u = x0 + 1 − |x|² on the unit ball. Uniform points would all hug the boundary.
    ball = Ball(np.zeros(d), 1)
    problem = EllipticProblem(ball, boundary="x0", source=d)
    X = ball.sample_boundary(8, random_state=0) * np.linspace(0.2, 0.9, 8)[:, None]
    estimator = cheapest_estimator(problem, X)
    error = np.abs(estimator.predict(X) - (X[:, 0] + 1 - (X**2).sum(axis=1))).max()
    estimator.set_params(distance=distance_network(ball, tolerance=1e-3))
    size = estimator.network_size(tolerance=accuracy / 10)
    plan = ErrorBounds(problem, boundary=Regularity(sup=1, lipschitz=1)).plan(accuracy)
    planned = math.log10(plan.n_walks * plan.n_steps * d)
    rows.append([estimator.n_walks, estimator.n_steps, size.n_weights, size.n_parameters, planned])
    print(f"d = {d}: n = {estimator.n_walks}, M = {estimator.n_steps}, error {error:.3f}")
    print(f"  {size}\n  {plan}")

walks, steps, weights, parameters, planned = np.array(rows, dtype=float).T
figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
axes[0].loglog(dimensions, walks * steps * dimensions, "o-", label="cost n × M × d")
axes[0].loglog(dimensions, walks, "o-", label="walks n")
axes[0].loglog(dimensions, steps, "o-", label="steps M")
axes[0].set(title=f"Measured, for sup-error {accuracy}")
axes[0].legend(loc=(0.4, 0.56))
axes[1].loglog(dimensions, parameters, "o-", label="parameters")
axes[1].loglog(dimensions, weights, "o-", label="stored weights")
axes[1].set(title="The network of those walks")
axes[1].legend()
axes[2].semilogx(dimensions, planned, "o-")
axes[2].set(ylabel="log₁₀ of the cost", title="The paper's plan")
for axis in axes:
    axis.set(xlabel="dimension d", xticks=dimensions, xticklabels=dimensions)
    axis.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
figure.savefig("paper_dimension.png", dpi=80)
