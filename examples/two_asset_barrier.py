"""A call on the average of two assets, void once either leaves the corridor from 80 to 130.

The logarithms of the prices move with constant drift and covariance, so the corridor is a box.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from wossurrogate import ExitFunctional, WoSEstimator, plot
from wossurrogate.domains import Box

quick = "--quick" in sys.argv

rate, volatility, correlation = 0.05, np.array([0.20, 0.25]), 0.5
option = ExitFunctional(
    Box(np.log([80, 80]), np.log([130, 130])),
    covariance=np.outer(volatility, volatility) * [[1, correlation], [correlation, 1]],
    drift=rate - volatility**2 / 2,
    killing=rate,
    horizon=0.5,
    terminal="max((exp(x) + exp(y)) / 2 - 100, 0)",
)
estimator = WoSEstimator(n_walks=64 if quick else 4096, n_jobs=-1, random_state=0).fit(option)

figure, ax = plt.subplots(figsize=(5.6, 4.6), layout="constrained")
levels = np.linspace(0, 3.25, 14)
prices = plot.solution(estimator, ax=ax, resolution=10 if quick else 24, levels=levels)
prices.colorbar_.set_label("price")
ticks = np.arange(80, 131, 10)
ax.set_xticks(np.log(ticks), ticks)
ax.set_yticks(np.log(ticks), ticks)
ax.set(xlabel="first asset", ylabel="second asset", title="Double knock-out call, six months")
figure.savefig("two_asset_barrier.png", dpi=90)

spot = np.array([100.0, 100.0])
estimator.set_params(n_walks=4096 if quick else 1_000_000)
(price,), (std,) = estimator.predict([np.log(spot)], return_std=True)
print(f"Price with both assets at 100: {price:.5f} ± {std:.5f}")
