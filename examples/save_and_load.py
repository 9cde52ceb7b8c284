"""Train a surrogate once, then predict with it in a new process, which does not import torch."""

import subprocess
import sys

import joblib
import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import EllipticProblem, SurrogateRegressor, plot
from wossurrogate.domains import Ball, Box

quick = "--quick" in sys.argv

plate = Box([0, 0], [2, 1]) - Ball([0.6, 0.5], 0.2, name="pipe")
problem = EllipticProblem.poisson(plate, boundary={"pipe": 1, "default": 0})
budget = {"target_error": 1e-3, "n_holdout": 16} if quick else {}
surrogate = SurrogateRegressor(n_jobs=-1, random_state=0, **budget).fit(problem)
print(surrogate.error_report_)

X = plate.sample(1000, random_state=0)
joblib.dump((surrogate, X), "plate.joblib")
elsewhere = """
import sys, joblib
surrogate, X = joblib.load("plate.joblib")
joblib.dump(surrogate.predict(X), "predictions.joblib")
print("The new process imported torch:", "torch" in sys.modules)
"""
subprocess.run([sys.executable, "-c", elsewhere], check=True)
same = np.array_equal(joblib.load("predictions.joblib"), surrogate.predict(X))
print("Its predictions are identical:", same)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
plot.solution(surrogate, ax=left, resolution=20 if quick else 300)
plot.training_curve(surrogate, ax=right)
figure.savefig("save_and_load.png")
