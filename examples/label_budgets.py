"""Share a budget of walks between many rough labels and a few precise ones."""

import sys

import matplotlib.pyplot as plt
from sklearn.model_selection import ParameterGrid

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball

quick = "--quick" in sys.argv

problem = EllipticProblem(Ball([0, 0], 1), boundary="sin(3*x) * y", source="exp(x)")
surrogate = SurrogateRegressor(
    WoSEstimator(variance_reduction=False),
    max_iter=30 if quick else 1500,
    n_holdout=16 if quick else "auto",
    n_jobs=-1,
    random_state=0,
)
counts, budgets = ([30, 300], [10**4]) if quick else ([30, 300, 3000, 30_000], [10**5, 10**7])

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for budget in budgets:
    grid = ParameterGrid([{"n_samples": [n], "estimator__n_walks": [budget // n]} for n in counts])
    errors = [surrogate.set_params(**settings).fit(problem).sup_error_ for settings in grid]
    ax.loglog(counts, errors, "o-", label=f"{budget:,} walks in all")
    print(f"{budget:,} walks:", {n: round(e, 4) for n, e in zip(counts, errors, strict=True)})
ax.set(xlabel="labelled points", ylabel="held-out sup-error")
ax.legend()
figure.savefig("label_budgets.png")
