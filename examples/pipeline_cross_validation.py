"""Label points with walks, then compare regressors by their largest cross-validated error."""

import sys

import matplotlib.pyplot as plt
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator, make_dataset
from wossurrogate.domains import Box

quick = "--quick" in sys.argv

problem = EllipticProblem(
    Box([0, 0], [1, 1]), boundary="sin(pi*x) * y", source=1, drift=[5, 0], killing=2
)
labeller = WoSEstimator(problem, n_walks=64 if quick else 4096, n_jobs=-1)
X, y, std = make_dataset(
    labeller, 300 if quick else 5000, boundary_layer=0.3, random_state=0, return_std=True
)

regressors = {
    "nearest neighbours": KNeighborsRegressor(weights="distance"),
    "surrogate": SurrogateRegressor(max_iter=200 if quick else "auto", random_state=0),
}
folds = {"cv": 2} if quick else {"cv": 5, "n_jobs": 2}
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for name, regressor in regressors.items():
    pipeline = make_pipeline(StandardScaler(), regressor)
    scores = cross_validate(pipeline, X, y, scoring="neg_max_error", **folds)
    errors = -scores["test_score"]
    ax.semilogy(range(1, len(errors) + 1), errors, "o", label=name)
    print(f"{name}: largest error {errors.max():.2g}")
ax.axhline(std.max(), color="k", linestyle=":", label="largest std of a label")
ax.set(xlabel="fold", xticks=range(1, len(errors) + 1), ylabel="largest error")
ax.legend()
figure.savefig("pipeline_cross_validation.png")
