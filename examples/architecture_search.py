"""Choose a surrogate's layers by its largest cross-validated error."""

import sys

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator, make_dataset
from wossurrogate.domains import Box

quick = "--quick" in sys.argv

# A largest error needs precise labels, or it measures their noise, and points near the boundary.
problem = EllipticProblem.poisson(Box([0, 0], [2, 1]), boundary="sin(pi*x) * y", source=4)
labeller = WoSEstimator(problem, n_walks=64, tol=1e-2 if quick else 2e-4, n_jobs=-1)
X, y = make_dataset(labeller, 200 if quick else 4000, boundary_layer=0.4, random_state=0)

layers = [(4,), (32, 32)] if quick else [(16,), (64,), (16, 16), (32, 32, 32), (64, 64, 64)]
search = GridSearchCV(
    SurrogateRegressor(max_iter=200 if quick else "auto", random_state=0),
    {"hidden_layer_sizes": layers},
    scoring="neg_max_error",
    cv=2 if quick else 3,
).fit(X, y)
print(f"Best: {search.best_params_}, with a largest error of {-search.best_score_:.2g}")

figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
results = search.cv_results_
ax.barh(list(map(str, layers)), -results["mean_test_score"], xerr=results["std_test_score"])
ax.set(xlabel="largest error, mean over the folds", ylabel="hidden layers")
figure.savefig("architecture_search.png")
