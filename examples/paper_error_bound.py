"""The sup-error of the paper's estimator against n and against M, beside the paper's bound."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, ModifiedWoSEstimator
from wossurrogate.domains import Ball
from wossurrogate.theory import ErrorBounds, Regularity

quick = "--quick" in sys.argv
disc = Ball([0, 0], 1)
problem = EllipticProblem(disc, boundary="x", source=1)
bounds = ErrorBounds(problem, boundary=Regularity(sup=1, lipschitz=1))
X = disc.sample(16 if quick else 64, random_state=0)
exact = X[:, 0] + (1 - (X**2).sum(axis=1)) / 2


def sup_error(n_walks, n_steps):
    """The mean over a few seeds of the largest error on X."""
    estimator = ModifiedWoSEstimator(n_walks=n_walks, n_steps=n_steps, extension="given")
    fits = (estimator.set_params(random_state=s).fit(problem) for s in range(1 if quick else 3))
    return np.mean([np.abs(fit.predict(X) - exact).max() for fit in fits])


walk_counts, step_counts = 4 ** np.arange(1, 6 if quick else 8), [1, 2, 4, 6, 10, 20]
most_walks, most_steps = walk_counts[-1], step_counts[-1]
by_walks = [sup_error(n, most_steps) for n in walk_counts]
by_steps = [sup_error(most_walks, M) for M in step_counts]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
left.loglog(walk_counts, by_walks, "o-", label="measured")
left.loglog(walk_counts, [bounds.sup_error(n, most_steps) for n in walk_counts], label="bound")
left.loglog(walk_counts, walk_counts**-0.5, ":", color="grey", label="1/√n")
left.set(xlabel="walks n", ylabel="mean sup-error", title=f"M = {most_steps}")
right.loglog(step_counts, by_steps, "o-", label="measured")
right.loglog(step_counts, [bounds.sup_error(most_walks, M) for M in step_counts], label="bound")
right.loglog(step_counts, [bounds.bias(M) for M in step_counts], "--", label="its bias part")
right.set(xlabel="steps M", title=f"n = {most_walks}")
right.set_xticks(step_counts, step_counts)
right.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
left.legend(loc="center right")
right.legend()
figure.savefig("paper_error_bound.png", dpi=80)

print(f"n = {most_walks}, M = {most_steps}: sup-error {by_walks[-1]:.2g},", end=" ")
print(f"bound {bounds.sup_error(most_walks, most_steps):.2g}")
print(f"To guarantee that error: {bounds.plan(by_walks[-1])}")
